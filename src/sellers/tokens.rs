//! Checking sellers' tokens with eBay.
//!
//! A rejection proves little: eBay gives the same answer during a fault of its own, and to a good
//! token that comes with the wrong keyset. So it only suspends the seller, and the token is checked
//! again and again.

use std::time::Duration;

use chrono::TimeDelta;
use futures_util::{StreamExt, TryStreamExt, stream};
use tracing::{info, warn};

use super::{AT_ONCE, Error, change_event, profile};
use crate::{
    context::Context,
    ebay::{self, Client, scopes},
    event::Timestamp,
    jobs::Backoff,
    model::{
        Seller,
        quota::{Api, Priority},
    },
    store::{self, SellerTask},
};

const BACKOFF: Backoff =
    Backoff { first: Duration::from_secs(4), longest: Duration::from_hours(1) };
/// While eBay is down, the checks do not go through all sellers at full speed.
const OUTAGE_PAUSE: Duration = Duration::from_secs(10);
/// A token that eBay still rejects after this time is deleted.
const MAX_SUSPENSION: TimeDelta = TimeDelta::days(30);

/// Checks the tokens that are due: after a revocation, during a suspension, and after an upgrade.
pub async fn check_due(context: &Context) -> Result<(), Error> {
    let due = stream::iter(context.store.sellers_due(SellerTask::Check).await?).map(Ok);
    let checks = due.try_for_each_concurrent(AT_ONCE, |seller| async move {
        let Some(ebay) = context.client_of(&seller) else { return Ok(()) };
        // Any other failure would be that of all sellers.
        check(context, ebay, &seller)
            .await?
            .or_else(|error| if error.may_be_the_sellers() { Ok(()) } else { Err(error.into()) })
    });
    let checked = checks.await;
    if checked.is_err() {
        tokio::time::sleep(OUTAGE_PAUSE).await;
    }
    checked
}

/// Asks eBay about the token, records what follows for the seller, and returns eBay's answer.
pub async fn check(
    context: &Context,
    ebay: &Client,
    seller: &Seller,
) -> Result<Result<(), ebay::Error>, store::Error> {
    let store = &context.store;
    ebay.forget_grant(seller);
    let grant = ebay.grant(seller, Priority::Background);
    let (user, postponed) = match profile::owner(ebay, &grant, &seller.token).await {
        Ok(answer) => answer,
        Err(error) => return fail(context, seller, &error).await.map(|()| Err(error)),
    };
    let mut updated = Seller { user: profile::updated(&seller.user, user), ..seller.clone() };
    let learnt = profile::learn(ebay, &grant, &mut updated.user, &mut updated.token).await;
    let learnt = postponed.filter(|_| updated.user.eias_token.is_none()).map_or(learnt, Err);
    if scopes::lacks(&updated.token, scopes::ORDERS) {
        updated.whole_orders_since = None;
    }
    store.update_seller(updated).await?;
    if seller.suspended_at.is_some() || learnt.is_ok() {
        store
            .activate_seller(seller, change_event(context, ebay, &seller.name, &seller.user, None)?)
            .await?;
    }
    if seller.suspended_at.is_some() {
        info!(app = seller.app, seller = seller.name, "a seller is active again");
    }
    if let Err(error) = learnt {
        fail(context, seller, &error).await?;
    }
    Ok(Ok(()))
}

/// Records that a call with the seller's token failed. eBay's rejection suspends the seller.
pub async fn fail(
    context: &Context,
    seller: &Seller,
    error: &ebay::Error,
) -> Result<(), store::Error> {
    let (store, app, name) = (&context.store, &seller.app, &seller.name);
    let is_rejected = matches!(error, ebay::Error::Credential);
    if is_rejected
        && seller.suspended_at.is_some_and(|since| context.now() - since.0 > MAX_SUSPENSION)
    {
        warn!(app, seller = name, "removed a seller whose token eBay has rejected for 30 days");
        return store.remove_rejected_seller(seller.id).await;
    } else if is_rejected {
        warn!(app, seller = name, "a seller is suspended: {error}");
    }
    let wait = BACKOFF.wait(failed_checks(seller)).max(shortest_wait(context, seller).await?);
    let event = context
        .client_of(seller)
        .map(|ebay| change_event(context, ebay, name, &seller.user, Some("token_rejected")));
    store
        .fail_token_check(
            seller,
            is_rejected,
            Timestamp(context.now() + wait),
            event.transpose()?.flatten(),
        )
        .await
}

/// The wait at which the checks of all suspended sellers use a quarter of the budget for polling.
/// The first retries do not wait for that, since most faults pass at once.
async fn shortest_wait(context: &Context, seller: &Seller) -> Result<Duration, store::Error> {
    if failed_checks(seller) < 3 {
        return Ok(Duration::ZERO);
    }
    let api = if seller.token.credential.is_oauth() { Api::SellerTokens } else { Api::Trading };
    let usage = context.store.api_usage(&seller.app, api).await?;
    let calls = usage.budget(context.config.reconcile.quota_share, Priority::Background) / 4;
    let suspended = context.store.count_suspended_sellers().await?;
    Ok(Duration::from_secs(86_400 * suspended / calls.max(1)))
}

fn failed_checks(seller: &Seller) -> u32 {
    seller.check.as_ref().map_or(0, |job| job.failures)
}
