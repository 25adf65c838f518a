//! Fetching the orders that notifications have named.

use std::{collections::HashSet, sync::Arc, time::Duration};

use anyhow::Result;
use chrono::Utc;
use tokio::{task::JoinSet, time::sleep};
use tracing::warn;

use super::{
    Orders,
    retry::{self, Attempt},
};
use crate::{
    context::Context,
    ebay,
    jobs::JobStatus,
    sellers::{profile, tokens},
    store::{Fetch, FetchOutcome},
    text,
};

/// The orders that are fetched at one time.
const CONCURRENCY: usize = 32;
/// How soon a retry that has become due, or a note from another process, is noticed.
const IDLE_CHECK: Duration = Duration::from_millis(500);
/// After this many failures in a row eBay counts as down, and gets one call at a time with a pause.
const OUTAGE_AFTER: usize = 64;
const OUTAGE_PAUSE: Duration = Duration::from_secs(2);

pub async fn run(context: Arc<Context>) {
    let mut status = JobStatus::new("fetch orders", &context.store);
    let (mut tasks, mut under_way, mut failures) = (JoinSet::new(), HashSet::new(), 0);
    loop {
        let limit = if failures < OUTAGE_AFTER { CONCURRENCY } else { 1 };
        if under_way.len() < limit
            && let Some(due) = status.report(context.store.due_fetches(limit).await).await
        {
            for fetch in due {
                if under_way.len() < limit && under_way.insert(fetch.id) {
                    let context = context.clone();
                    tasks
                        .spawn(async move { (fetch.id, fetch_and_record(&context, &fetch).await) });
                }
            }
        }
        let finished = tokio::select! {
            Some(finished) = tasks.join_next() => finished,
            () = context.store.fetch_added() => continue,
            () = sleep(IDLE_CHECK) => continue,
        };
        // After a panic the gateway stops, for its supervisor to start it again.
        let Ok((id, result)) = finished else { return };
        under_way.remove(&id);
        failures = match result {
            Ok(Answered::Yes) => 0,
            Ok(Answered::No) => failures + 1,
            Err(_) => OUTAGE_AFTER,
        };
        status.report(result).await;
        if failures >= OUTAGE_AFTER {
            sleep(OUTAGE_PAUSE).await;
        }
    }
}

enum Answered {
    Yes,
    No,
}

async fn fetch_and_record(context: &Context, fetch: &Fetch) -> Result<Answered> {
    let attempt = attempt(context, fetch).await?;
    let answered =
        if matches!(attempt, Some(Attempt::Failed(_))) { Answered::No } else { Answered::Yes };
    let outcome = attempt.map_or(FetchOutcome::NoToken, |it| retry::outcome(fetch, it, Utc::now()));
    if outcome == FetchOutcome::GivenUp {
        warn!(
            order_id = fetch.order_id,
            attempts = fetch.attempts + 1,
            "gave up fetching an order"
        );
    }
    context.store.finish_fetch(fetch, outcome).await?;
    Ok(answered)
}

/// `None` if no token can fetch the order.
async fn attempt(context: &Context, fetch: &Fetch) -> Result<Option<Attempt>> {
    let seller =
        context.store.seller(fetch.seller).await?.filter(|it| it.whole_orders_since.is_some());
    let Some(seller) = seller else { return Ok(None) };
    let Some(ebay) = context.client_of(&seller).filter(|ebay| ebay.app.whole_orders) else {
        return Ok(None);
    };
    if seller.suspended_at.is_some() {
        return Ok(Some(Attempt::SellerSuspended));
    }
    let orders = Orders::new(context, ebay, &seller, retry::priority(fetch), None);
    let error: ebay::Error = match orders.fetch(&fetch.order_id, fetch.caused_by).await {
        Ok(Some(reading)) => return Ok(Some(Attempt::of(&reading.fetched, fetch.expectation))),
        Ok(None) => return Ok(Some(Attempt::Unknown)),
        Err(error) => error.downcast()?,
    };
    let message = text::masked(&error.to_string(), seller.user.username.as_deref());
    Ok(match error {
        ebay::Error::Credential => {
            tokens::fail(context, &seller, &error).await?;
            Some(Attempt::SellerSuspended)
        }
        _ if error.is_missing_scope() && profile::deny_orders(&context.store, &seller).await? => {
            None
        }
        _ if error.is_over_quota() => Some(Attempt::OverQuota(message)),
        _ => Some(Attempt::Failed(message)),
    })
}
