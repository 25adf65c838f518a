//! Retrying the events that the broker has rejected, as it does when one of their queues is full.
//!
//! Each try is a duplicate for the other queues. So only the oldest event of a route is tried, and
//! the rest follow when that succeeds.

use std::{collections::HashMap, time::Duration};

use tokio::time::Instant;

use crate::{
    jobs::Backoff,
    store::{DeliveryOutcome, Error, Hold, Outgoing, Route, Store},
};

/// Jitter takes up to half of each wait, so the first is at least 5 seconds.
const RETRY: Backoff = Backoff { first: Duration::from_secs(10), longest: Duration::from_mins(5) };
const FIRST_WAIT: Duration = Duration::from_secs(5);
/// A route that is accepted again goes one event at a time for this long, since its queue may soon
/// be full again, and no event is to overtake a rejected one.
const COOLDOWN: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct RejectedRetry {
    /// The types of the routes that are stalled.
    pub kinds: Vec<String>,
    /// Since when each of them has been accepted again.
    draining: HashMap<Route, Instant>,
}

/// The outcome for an event that the broker has rejected.
pub fn outcome(event: &Outgoing) -> DeliveryOutcome {
    DeliveryOutcome::Rejected(
        event.attempts.checked_sub(1).map_or(FIRST_WAIT, |earlier| RETRY.wait(earlier)),
    )
}

impl RejectedRetry {
    /// The next events of each stalled route that is due.
    pub async fn next(
        &mut self,
        store: &Store,
        to: &'static str,
        limit: usize,
    ) -> Result<Vec<Outgoing>, Error> {
        let heads = store.route_heads(to, Hold::Rejected).await?;
        self.draining.retain(|route, _| heads.iter().any(|head| head.route == *route));
        let rejecting = heads.iter().filter(|head| !self.draining.contains_key(&head.route));
        self.kinds = rejecting.map(|head| head.kind.clone()).collect();
        for head in heads {
            let since = self.draining.get(&head.route);
            if since.is_some() || head.is_due {
                let limit =
                    if since.is_some_and(|it| it.elapsed() >= COOLDOWN) { limit } else { 1 };
                let events =
                    store.held_on((to, Hold::Rejected), vec![head.route], i64::MAX, limit).await?;
                if !events.is_empty() {
                    return Ok(events);
                }
            }
        }
        Ok(Vec::new())
    }

    /// Takes the outcomes of what [`next`](Self::next) gave.
    pub fn record(&mut self, outcomes: &[(Outgoing, DeliveryOutcome)]) {
        let Some((first, _)) = outcomes.first() else { return };
        if outcomes.iter().any(|(_, outcome)| matches!(outcome, DeliveryOutcome::Rejected(_))) {
            self.draining.remove(&first.route);
        } else {
            self.draining.entry(first.route.clone()).or_insert_with(Instant::now);
        }
    }
}
