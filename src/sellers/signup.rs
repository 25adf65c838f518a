//! Connecting and disconnecting one seller: the token and the subscriptions together.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::timeout;
use tracing::warn;

use crate::{
    context::Context,
    ebay::Client,
    event::{Protocol, Timestamp},
    jobs::Backoff,
    model::{Seller, Token},
    sellers::{self, Error, subscriptions::Planner},
    store::{self, SellerTask},
    text,
};

/// How long a request waits for the subscriptions. They are then finished in the background.
const SUBSCRIBE_WAIT: Duration = Duration::from_secs(10);
/// If the gateway is stopped during the first attempt, it makes the next after this time.
const FIRST_ATTEMPT: Duration = Duration::from_mins(2);
const RETRY: Backoff = Backoff { first: Duration::from_secs(4), longest: Duration::from_hours(1) };

/// Checks the token, stores it, and subscribes this seller alone. A failure to subscribe stays with
/// the seller, and is tried again. Returns the seller, and whether the account is new.
pub async fn connect(
    context: &Arc<Context>,
    ebay: &Client,
    name: String,
    token: Token,
) -> Result<(Seller, bool), Error> {
    sellers::check_name(&name)?;
    let mut new = sellers::identify(ebay, name, token).await?;
    new.subscribe_at = Some(Timestamp(context.now() + FIRST_ATTEMPT));
    let (seller, is_new) = sellers::add(context, ebay, new).await?;
    let (shared, copy) = (context.clone(), seller.clone());
    let _ =
        timeout(SUBSCRIBE_WAIT, tokio::spawn(async move { subscribe(&shared, copy).await })).await;
    Ok((context.store.seller(seller.id).await?.unwrap_or(seller), is_new))
}

/// Ends the seller's subscriptions at eBay, and deletes the token. If eBay fails, the seller stays.
pub async fn disconnect(context: &Context, ebay: &Client, name: &str) -> Result<(), Error> {
    let seller = sellers::find(&context.store, ebay, name).await?;
    Planner::of_one(ebay, seller.clone()).unsubscribe().await?;
    sellers::remove(&context.store, &seller).await
}

pub async fn subscribe_due(context: &Context) -> Result<(), store::Error> {
    let due = stream::iter(context.store.sellers_due(SellerTask::Subscribe).await?).map(Ok);
    due.try_for_each_concurrent(sellers::AT_ONCE, |seller| subscribe(context, seller)).await
}

async fn subscribe(context: &Context, seller: Seller) -> Result<(), store::Error> {
    let Some(ebay) = context.client_of(&seller) else { return Ok(()) };
    let planner = Planner::of_one(ebay, seller.clone());
    let mut failure = None;
    // The topics come first, since the Trading API may hang.
    for protocol in [Protocol::Commerce, Protocol::Platform] {
        let plan = planner.plan_for(&[protocol], false).await;
        plan.warnings.iter().for_each(|line| warn!(app = line.app, "{}", line.text));
        failure = failure.or(plan.problems.first().map(|line| line.text.clone()));
        planner.apply(plan, |_, error| failure = failure.take().or(error)).await;
    }
    let retry = failure.map(|error| {
        let error = text::masked(&ebay.app.masked(&error), seller.user.username.as_deref());
        (
            text::printable(&error),
            Timestamp(
                context.now()
                    + RETRY.wait(seller.subscription.as_ref().map_or(0, |job| job.failures)),
            ),
        )
    });
    context.store.finish_subscribing(&seller, retry).await
}
