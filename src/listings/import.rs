//! Listings for the application, read from eBay now. The API and the commands share this.
//!
//! These reads are compared like any other, so no sale falls between an import and the first event.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};

use super::{Listings, Position};
use crate::{
    context::Context,
    ebay::{
        Client,
        graphql::listings::{Filter, MAX_SKU, Status},
    },
    event::Listing,
    model::{Priority, Seller, quota::Purpose},
    notification::references::is_item_id,
    store,
};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("whole listings are off; add the table `[apps.{0}.listings]`, and restart the gateway")]
    Off(String),
    #[error(
        "the seller's token lacks the scope `sell.listing.read`; get new consent with `baygate sellers add NAME`"
    )]
    MissingScope,
    #[error(
        "whole listings do not apply to this seller yet; start `baygate serve` with these settings"
    )]
    NotStarted,
    #[error("eBay allows a SKU at most {MAX_SKU} characters")]
    LongSku,
    #[error(transparent)]
    Read(#[from] super::Error),
}

impl From<store::Error> for Error {
    fn from(error: store::Error) -> Self {
        Self::Read(error.into())
    }
}

pub struct Import<'a>(Listings<'a>);

/// The seller's listings, or why they cannot be read.
pub fn require<'a>(
    context: &'a Context,
    ebay: &'a Client,
    seller: &'a Seller,
    purpose: Purpose,
) -> Result<Listings<'a>, Error> {
    Listings::new(context, ebay, seller, purpose).ok_or_else(|| match () {
        () if !ebay.app.whole_listings => Error::Off(ebay.app.name.clone()),
        () if crate::ebay::scopes::lacks(&seller.token, crate::ebay::scopes::LISTINGS) => {
            Error::MissingScope
        }
        () => Error::NotStarted,
    })
}

impl<'a> Import<'a> {
    pub fn new(context: &'a Context, ebay: &'a Client, seller: &'a Seller) -> Result<Self, Error> {
        require(context, ebay, seller, Purpose::Application).map(Self)
    }

    /// `None` if eBay does not show it to this seller.
    pub async fn listing(&self, item_id: &str) -> Result<Option<Listing>, Error> {
        let item_ids = Vec::from_iter(is_item_id(item_id).then(|| item_id.to_owned()));
        let readings = self.0.by_ids(&item_ids).await?;
        Ok(readings.into_iter().find(|it| it.item_id == item_id).map(|it| it.listing))
    }

    /// A page of about `size` listings, and where the next begins if there is one.
    pub async fn page(
        &self,
        sku: Option<&str>,
        position: Position,
        size: usize,
    ) -> Result<(Vec<Listing>, Option<Position>), Error> {
        if sku.is_some_and(|sku| sku.chars().count() > MAX_SKU) {
            return Err(Error::LongSku);
        }
        let filter = Filter { skus: Vec::from_iter(sku.map(str::to_owned)), ..Filter::default() };
        let (mut readings, mut next) =
            self.0.pages(&filter, std::slice::from_ref(&position), size).await?;
        if let Some(sku) = sku {
            // It is not known whether eBay's search finds the SKU of a variation.
            if position.is_first() {
                let known = self
                    .0
                    .context
                    .store
                    .listings_with_skus(self.0.seller.id, filter.skus, Priority::Low)
                    .await?;
                let known = known
                    .into_iter()
                    .filter(|it| !it.has_ended || position.status == Status::Ended);
                let mut known = Vec::from_iter(known.map(|it| it.item_id));
                known.retain(|item_id| readings.iter().all(|it| it.item_id != *item_id));
                let more = self.0.by_ids(&known[..known.len().min(size)]).await?;
                readings.extend(
                    more.into_iter().filter(|it| {
                        it.listing.status.as_deref() == Some(position.status.as_str())
                    }),
                );
            }
            readings.retain(|it| it.has_sku(sku));
        }
        Ok((readings.into_iter().map(|it| it.listing).collect(), next.pop()))
    }
}

impl Position {
    /// For the link to the next page.
    pub fn to_token(&self) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(serde_json::json!(self).to_string())
    }

    pub fn from_token(token: &str) -> Option<Self> {
        serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(token).ok()?).ok()
    }
}
