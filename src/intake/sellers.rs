//! Letting go of tokens that eBay no longer takes.

use tracing::warn;

use super::Intake;
use crate::{
    ebay::{self, Grant},
    store::{self, Seller},
};

impl Intake {
    /// Removes the seller if this error is eBay's rejection of their token.
    pub async fn heed(&self, seller: &Seller, error: &ebay::Error) -> Result<(), store::Error> {
        if matches!(error, ebay::Error::Credential) {
            warn!(seller = seller.id, "eBay rejects a seller's token, so it is removed");
            self.store.reject_seller(seller.id).await?;
        }
        Ok(())
    }

    /// Tries the tokens of the sellers for whom a revocation has come.
    pub async fn check_sellers(&self) -> anyhow::Result<()> {
        if !self.store.is_any_check_due().await? {
            return Ok(());
        }
        let mut failure = Ok(());
        for ebay in self.accounts.iter().map(|account| &account.ebay) {
            let sellers = self.store.sellers(&ebay.app.name, ebay.app.environment).await?;
            for seller in sellers.iter().filter(|seller| seller.check_due) {
                match ebay.user(&Grant::seller(seller.credential.clone())).await {
                    Ok(_) => self.store.seller_checked(seller.id).await?,
                    Err(error @ ebay::Error::Credential) => self.heed(seller, &error).await?,
                    Err(error) => failure = Err(error.into()),
                }
            }
        }
        failure
    }
}
