//! Polling in `serve`: each seller when its turn is due, whoever has waited longest first.

use std::{collections::HashSet, sync::Arc, time::Duration};

use anyhow::Result;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::{
    CONCURRENCY, Round, intervals,
    source::{self, Source},
};
use crate::{
    context::Context,
    ebay::Client,
    jobs::{JobStatus, Limits, Pool},
    model::{Feed, Seller},
};

/// The sellers are read again this often at least, and ten times in each interval.
const LONGEST_TICK: Duration = Duration::from_secs(20);
/// The same on a database that has no other work, where each read costs traffic.
const LONGEST_REST: Duration = Duration::from_mins(5);
/// After the daily limit has ended a round, the next begins this soon at the latest.
const LONGEST_PAUSE: Duration = Duration::from_mins(15);

pub async fn run(context: Arc<Context>, ebay: Arc<Client>, status: JobStatus) {
    let settings = context.config.reconcile;
    let shortest =
        settings.every.into_iter().chain(settings.listings_every).min().unwrap_or(LONGEST_PAUSE);
    let (mut pool, mut queue) = (Pool::new(Limits::of(CONCURRENCY)), Vec::new());
    let round = Arc::new(Round::new(None, shortest.min(LONGEST_PAUSE)));
    let (mut next_tick, mut next_poll, mut is_first) = (Instant::now(), Instant::now(), true);
    loop {
        if next_tick <= Instant::now() {
            let due = due(&context, &ebay, &round, std::mem::take(&mut is_first)).await;
            let (due, wait) = status.report(due).await.unwrap_or_default();
            next_poll = Instant::now() + wait;
            // What is still queued keeps its place, so that a round always reaches its last seller.
            let queued: HashSet<_> =
                queue.iter().map(|(seller, _): &(Seller, _)| seller.id).collect();
            queue.extend(due.into_iter().filter(|(seller, _)| !queued.contains(&seller.id)));
            next_tick = Instant::now() + (shortest / 10).min(LONGEST_TICK);
        }
        context.store.wait_until_writable().await;
        queue = pool.start_in_turns(
            queue,
            |(seller, _)| (seller.id, seller.id),
            |(seller, feeds): (Seller, Vec<Feed>)| {
                let (context, ebay, round) = (context.clone(), ebay.clone(), round.clone());
                async move { round.poll(&context, &ebay, seller.id, &feeds).await }
            },
        );
        tokio::select! {
            finished = pool.finished() => {
                for (_, result) in finished {
                    status.report(result.unwrap_or_else(|panic| Err(panic.into()))).await;
                }
            }
            () = async {
                sleep_until(next_tick).await;
                let _ = timeout_at(next_poll, context.store.rest(Duration::ZERO)).await;
            } => {}
        }
    }
}

/// At the start, all is due that the limits have not slowed down. Also returns how soon to look again.
async fn due(
    context: &Context,
    ebay: &Client,
    round: &Round,
    is_start: bool,
) -> Result<(Vec<(Seller, Vec<Feed>)>, Duration)> {
    let mut sellers = context.store.sellers(&ebay.app.name, ebay.app.environment).await?;
    sellers.retain(|seller| seller.suspended_at.is_none());
    if !sellers.is_empty() {
        ebay.refresh_limits().await?;
    }
    if is_start
        && context.config.reconcile.every.is_some()
        && let Some(warning) = source::get_orders_warning(&ebay.app, &sellers)
    {
        tracing::warn!("{warning}");
    }
    let intervals = intervals(&context.store, &context.config, &ebay.app, &sellers).await?;
    let (mut due, mut wait) = (Vec::new(), LONGEST_REST);
    for seller in sellers {
        let mut feeds = Vec::new();
        for interval in intervals
            .iter()
            .filter(|it| Source::of(it.source.feed(), &ebay.app, &seller) == it.source)
        {
            let feed = interval.source.feed();
            let age =
                seller.feed(feed).polled_at.and_then(|time| (context.now() - time.0).to_std().ok());
            let time_left =
                age.map_or(Duration::ZERO, |age| interval.effective.saturating_sub(age));
            wait = wait.min(time_left);
            if !round.is_paused(interval.source.api())
                && (time_left.is_zero() || (is_start && interval.effective == interval.desired))
            {
                feeds.push(feed);
            }
        }
        if !feeds.is_empty() {
            due.push((seller, feeds));
        }
    }
    due.sort_by_key(|(seller, feeds)| feeds.iter().map(|&feed| seller.feed(feed).polled_at).min());
    Ok((due, wait))
}
