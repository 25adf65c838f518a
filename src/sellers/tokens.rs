//! Checking sellers' tokens with eBay.
//!
//! A rejection proves little: eBay gives the same answer during a fault of its own, and to a good
//! token that comes with the wrong keyset. So it only suspends the seller, and the token is checked
//! again and again.

use std::time::Duration;

use anyhow::Result;
use chrono::{TimeDelta, Utc};
use tracing::{info, warn};

use crate::{
    backoff::Backoff,
    context::Context,
    ebay::{self, Client},
    event::Timestamp,
    store::{self, Seller, Store},
};

const BACKOFF: Backoff =
    Backoff { first: Duration::from_secs(4), longest: Duration::from_hours(1) };
/// A token that eBay still rejects after this time is deleted.
const MAX_SUSPENSION: TimeDelta = TimeDelta::days(30);

/// Checks the tokens of suspended sellers, and of those for whom a revocation has come.
pub async fn check_due(context: &Context) -> Result<()> {
    for seller in context.store.sellers_to_check().await? {
        let ebay = context.app(&seller.app).map(|client| &client.ebay);
        if let Some(ebay) = ebay.filter(|ebay| ebay.app.environment == seller.environment)
            && let Err(error) = check(&context.store, ebay, &seller).await?
            && !error.may_be_the_sellers()
        {
            // The other sellers' checks would fail in the same way.
            return Err(error.into());
        }
    }
    Ok(())
}

/// Asks eBay about the token, records what follows for the seller, and returns eBay's answer.
pub async fn check(
    store: &Store,
    ebay: &Client,
    seller: &Seller,
) -> Result<Result<(), ebay::Error>, store::Error> {
    ebay.forget_grant(seller);
    let answer = ebay.user(&ebay.grant(seller)).await.map(drop);
    match &answer {
        Ok(()) => {
            store.activate_seller(seller.id).await?;
            if seller.suspended_at.is_some() {
                info!(app = seller.app, seller = seller.name, "a seller is active again");
            }
        }
        Err(ebay::Error::Credential) => suspend(store, seller).await?,
        Err(_) => store.fail_token_check(seller.id, false, next_check(seller)).await?,
    }
    Ok(answer)
}

/// Records that eBay has rejected the seller's token.
pub async fn suspend(store: &Store, seller: &Seller) -> Result<(), store::Error> {
    let (app, name) = (&seller.app, &seller.name);
    if seller.suspended_at.is_some_and(|since| Utc::now() - since.0 > MAX_SUSPENSION) {
        warn!(app, seller = name, "removed a seller whose token eBay has rejected for 30 days");
        return store.remove_rejected_seller(seller.id).await;
    }
    warn!(app, seller = name, "a seller is suspended: {}", ebay::Error::Credential);
    store.fail_token_check(seller.id, true, next_check(seller)).await
}

fn next_check(seller: &Seller) -> Timestamp {
    Timestamp(Utc::now() + BACKOFF.wait(seller.failed_checks))
}
