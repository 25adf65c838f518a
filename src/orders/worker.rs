//! Fetching the orders that notifications have named.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};
use tracing::warn;

use super::{
    Error, Orders,
    retry::{self, FetchResult},
};
use crate::{
    context::Context,
    ebay,
    jobs::{JobStatus, Limits, Pool, catch_panic},
    sellers::{profile, tokens},
    store::{self, Fetch, FetchOutcome},
    text,
};

/// The key is the seller.
const LIMITS: Limits = Limits { shared: 32, per_key: 4, total: 256 };
/// How soon a retry that has become due, or a note from another process, is noticed.
const IDLE_CHECK: Duration = Duration::from_millis(250);
/// After this many failures in a row eBay counts as down, and gets only one retry after each pause.
const OUTAGE_AFTER: usize = 64;
const OUTAGE_PAUSE: Duration = Duration::from_secs(2);

pub async fn run(context: Arc<Context>, status: JobStatus) {
    let (mut pool, mut last_seller) = (Pool::new(LIMITS), 0);
    let (mut failures, mut next_probe) = (0, Instant::now());
    loop {
        let each = pool.shared_room().max(LIMITS.per_key);
        let due = context.store.due_fetches(last_seller, each, pool.under_way()).await;
        let mut due = status.report(due).await.unwrap_or_default();
        last_seller = due.last().map_or(0, |fetch| fetch.seller);
        if failures >= OUTAGE_AFTER {
            let retries = Vec::from_iter(due.extract_if(.., |fetch| fetch.attempts > 0));
            if next_probe <= Instant::now() {
                due.extend(fastrand::choice(retries));
                next_probe = Instant::now() + OUTAGE_PAUSE;
            }
        }
        pool.start_in_turns(
            due,
            |fetch| (fetch.seller, fetch.id),
            |fetch| fetch_and_record(context.clone(), fetch),
        );
        let has_room = pool.shared_room() > 0;
        let finished = tokio::select! {
            finished = pool.finished() => finished,
            () = context.store.fetch_added(), if has_room => continue,
            () = context.store.rest(IDLE_CHECK) => continue,
        };
        for (_, result) in finished {
            let result = result.map_err(anyhow::Error::from).and_then(|it| Ok(it?));
            failures =
                if status.report(result).await == Some(Answered::Yes) { 0 } else { failures + 1 };
        }
    }
}

#[derive(PartialEq, Eq)]
enum Answered {
    Yes,
    No,
}

async fn fetch_and_record(context: Arc<Context>, fetch: Fetch) -> Result<Answered, store::Error> {
    let attempt = match catch_panic(attempt(&context, &fetch)).await {
        Ok(attempt) => attempt.unwrap_or_else(|error| Some(FetchResult::Failed(error.to_string()))),
        Err(panic) => Some(FetchResult::Failed(panic.to_string())),
    };
    let answered =
        if matches!(attempt, Some(FetchResult::Failed(_))) { Answered::No } else { Answered::Yes };
    let outcome =
        attempt.map_or(FetchOutcome::NoToken, |it| retry::outcome(&fetch, it, context.now()));
    if outcome == FetchOutcome::GivenUp {
        warn!(
            order_id = fetch.order_id,
            attempts = fetch.attempts + 1,
            "gave up fetching an order"
        );
    }
    let recorded = context.store.finish_fetch(fetch, outcome).await;
    if recorded.is_err() {
        // The fetch is still due, and must not call eBay again at once.
        sleep(10 * OUTAGE_PAUSE).await;
    }
    recorded.map(|()| answered)
}

/// `None` if no token can fetch the order.
async fn attempt(context: &Context, fetch: &Fetch) -> Result<Option<FetchResult>, store::Error> {
    let seller =
        context.store.seller(fetch.seller).await?.filter(|it| it.whole_orders_since.is_some());
    let Some(seller) = seller else { return Ok(None) };
    let Some(ebay) = context.client_of(&seller).filter(|ebay| ebay.app.whole_orders) else {
        let waits = context.store.has_orders_elsewhere(&seller.app);
        return Ok(waits.then(|| {
            FetchResult::Failed("only another gateway's settings have whole orders".to_owned())
        }));
    };
    if seller.suspended_at.is_some() {
        return Ok(Some(FetchResult::SellerSuspended));
    }
    let orders = Orders::new(context, ebay, &seller, retry::priority(fetch), None);
    let error = match orders.fetch(&fetch.order_id, fetch.caused_by).await {
        Ok(Some(reading)) => return Ok(Some(FetchResult::of(&reading.fetched, fetch.expectation))),
        Ok(None) => return Ok(Some(FetchResult::Unknown)),
        Err(Error::Ebay(error)) => error,
        Err(Error::Store(error)) => return Err(error),
    };
    let message = text::masked(&error.to_string(), seller.user.username.as_deref());
    Ok(match error {
        ebay::Error::Credential => {
            tokens::fail(context, &seller, &error).await?;
            Some(FetchResult::SellerSuspended)
        }
        _ if error.is_missing_scope() && profile::deny_orders(&context.store, &seller).await? => {
            None
        }
        _ if error.is_over_quota() => Some(FetchResult::OverQuota(message)),
        _ => Some(FetchResult::Failed(message)),
    })
}
