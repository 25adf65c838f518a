//! Suspending a seller whose token eBay rejects.
//!
//! A rejection proves little: eBay gives the same answer during a fault of its own, and to a good
//! token that comes with the wrong keyset. So the seller's tasks only wait, and the token is checked
//! again and again.

use std::time::Duration;

use tracing::warn;

use crate::{
    context::Context,
    ebay::{self, Client},
    event::{Timestamp, User},
    model::Seller,
    notification::normalize,
    store::{self, Record},
};

const FIRST_CHECK: Duration = Duration::from_secs(2);
const LATEST_FIRST_CHECK: Duration = Duration::from_mins(5);

pub async fn suspend(
    context: &Context,
    seller: &Seller,
    error: &ebay::Error,
) -> Result<(), store::Error> {
    warn!(app = seller.app, seller = seller.name, "a seller is suspended: {error}");
    let event = context.client_of(seller).map(|ebay| {
        change_event(context, ebay, &seller.name, &seller.user, Some("token_rejected"))
    });
    // A token may pass each check and fail each call. Every such round adds a try, so the rounds grow longer.
    let tries = context.store.most_attempts(seller.id).await?;
    let check_at =
        Timestamp(context.now() + FIRST_CHECK.saturating_mul(tries.max(1)).min(LATEST_FIRST_CHECK));
    context.store.suspend_seller(seller, check_at, event.transpose()?.flatten()).await
}

/// `ebay.seller.connected`, or with a `reason` `ebay.seller.suspended`, if the settings ask for them.
pub fn change_event(
    context: &Context,
    ebay: &Client,
    name: &str,
    user: &User,
    reason: Option<&str>,
) -> Result<Option<Record>, store::Error> {
    let is_wanted = ebay.app.whole_orders
        || ebay.app.whole_listings
        || context.config.admin.api_token.is_some();
    is_wanted
        .then(|| {
            Record::new(normalize::seller_change(
                name,
                user,
                reason,
                ebay.app.arrival(context.now()),
            ))
        })
        .transpose()
}
