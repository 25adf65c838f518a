//! Checking sellers' tokens with eBay.
//!
//! A rejection proves little: eBay gives the same answer during a fault of its own, and to a good
//! token that comes with the wrong keyset. So it only suspends the seller, and the token is checked
//! again and again.

use std::time::Duration;

use anyhow::Result;
use chrono::{TimeDelta, Utc};
use tracing::{info, warn};

use super::Intake;
use crate::{
    ebay::{self, Client},
    event::Timestamp,
    store::{self, Seller},
};

/// The wait before the next check doubles from the first to the longest.
const FIRST_WAIT: Duration = Duration::from_secs(4);
const LONGEST_WAIT: Duration = Duration::from_hours(1);
/// A token that eBay still rejects after this time is deleted.
const MAX_SUSPENSION: TimeDelta = TimeDelta::days(30);

impl Intake {
    /// Checks the tokens of suspended sellers, and of those for whom a revocation has come.
    pub async fn check_due_tokens(&self) -> Result<()> {
        for seller in self.store.sellers_to_check().await? {
            let account = self.account(&seller.app);
            if let Some(account) =
                account.filter(|it| it.ebay.app.environment == seller.environment)
                && let Err(error) = self.check_token(&account.ebay, &seller).await?
                && !error.may_be_the_sellers()
            {
                // The other sellers' checks would fail in the same way.
                return Err(error.into());
            }
        }
        Ok(())
    }

    /// Asks eBay about the token, records what follows for the seller, and returns eBay's answer.
    pub(super) async fn check_token(
        &self,
        ebay: &Client,
        seller: &Seller,
    ) -> Result<Result<(), ebay::Error>, store::Error> {
        ebay.forget_grant(seller);
        let answer = ebay.user(&ebay.grant(seller)).await.map(drop);
        match &answer {
            Ok(()) => {
                self.store.activate_seller(seller.id).await?;
                if seller.suspended_at.is_some() {
                    info!(app = seller.app, seller = seller.name, "a seller is active again");
                }
            }
            Err(ebay::Error::Credential) => self.suspend(seller).await?,
            Err(_) => self.store.fail_token_check(seller.id, false, next_check(seller)).await?,
        }
        Ok(answer)
    }

    /// Records that eBay has rejected the seller's token.
    pub(super) async fn suspend(&self, seller: &Seller) -> Result<(), store::Error> {
        let (app, name) = (&seller.app, &seller.name);
        if seller.suspended_at.is_some_and(|since| Utc::now() - since.0 > MAX_SUSPENSION) {
            warn!(app, seller = name, "removed a seller whose token eBay has rejected for 30 days");
            return self.store.remove_rejected_seller(seller.id).await;
        }
        warn!(app, seller = name, "a seller is suspended: {}", ebay::Error::Credential);
        self.store.fail_token_check(seller.id, true, next_check(seller)).await
    }
}

fn next_check(seller: &Seller) -> Timestamp {
    let wait = FIRST_WAIT.saturating_mul(2_u32.saturating_pow(seller.failed_checks));
    Timestamp(Utc::now() + wait.min(LONGEST_WAIT))
}
