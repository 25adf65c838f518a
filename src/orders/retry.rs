//! When an order is fetched again, and when the gateway gives up. No I/O.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};

use crate::{
    jobs::Backoff,
    model::{
        CancelState, Priority,
        quota::Purpose,
        task::{FETCH, Task},
    },
    notification::{normalize::Fetched, references::Expectation},
    tasks::{Outcome, Plan, Setback},
};

/// The reasons for which a fetch waits: eBay does not show the order or its last change, or money is pending.
const UNKNOWN_REASON: &str = "unknown";
const UNPAID_REASON: &str = "unpaid";

/// For an order that eBay does not know yet.
const UNKNOWN: Backoff =
    Backoff { first: Duration::from_secs(2), longest: Duration::from_mins(10) };
const MAX_UNKNOWN: TimeDelta = TimeDelta::hours(1);
/// For a pending payment or refund.
const UNPAID: Backoff = Backoff { first: Duration::from_secs(4), longest: Duration::from_hours(1) };
const MAX_AGE: TimeDelta = TimeDelta::days(30);

/// What one attempt found.
#[derive(Debug, PartialEq, Eq)]
pub enum FetchResult {
    Complete,
    Unknown,
    /// eBay knows the order, but does not yet show what the notification said.
    Stale,
    /// The payment or a refund is not settled.
    Pending,
    /// The seller is gone, or has no token that can fetch orders.
    NoToken,
    Setback(Setback),
}

impl FetchResult {
    pub fn of(fetched: &Fetched, task: &Task) -> Self {
        let Fetched { order, settlement, .. } = fetched;
        let expects = |it: Expectation| task.data.as_deref() == Some(it.as_str());
        let is_shown = !expects(Expectation::Cancelled)
            && (order.is_under_way() || !expects(Expectation::Shipped));
        match () {
            () if fetched.awaits_refund() => Self::Pending,
            () if settlement.is_void() && order.cancellation() != Some(CancelState::Requested) => {
                Self::Complete
            }
            () if !settlement.was_paid() => Self::Pending,
            () if is_shown && !fetched.awaits_parcels => Self::Complete,
            () => Self::Stale,
        }
    }
}

pub fn purpose(task: &Task) -> Purpose {
    match task.reason.as_deref() {
        Some(UNKNOWN_REASON) => Purpose::UnknownOrder,
        Some(UNPAID_REASON) => Purpose::Background,
        _ => Purpose::Order,
    }
}

/// `None` if the gateway gives up. Only an answer from eBay ends the hour for an unknown order, so an outage
/// does not.
pub fn outcome(task: &Task, result: FetchResult, now: DateTime<Utc>) -> Option<Outcome> {
    let unknown_since =
        task.reason_since.filter(|_| task.reason.as_deref() == Some(UNKNOWN_REASON));
    let is_hour_over = unknown_since.is_some_and(|since| now - since.0 >= MAX_UNKNOWN);
    let wait = |backoff: Backoff, reason: &str, priority| {
        let mut outcome = Outcome::new(task, Plan::Wait(backoff.wait(task.attempts)));
        (outcome.task.reason, outcome.task.priority) = (Some(reason.to_owned()), priority);
        outcome
    };
    Some(match result {
        FetchResult::Complete | FetchResult::NoToken => Outcome::new(task, Plan::Remove),
        FetchResult::Stale if is_hour_over => Outcome::new(task, Plan::Remove),
        FetchResult::Unknown if is_hour_over => return None,
        _ if now - task.added_at.0 >= MAX_AGE => return None,
        FetchResult::Unknown | FetchResult::Stale => wait(UNKNOWN, UNKNOWN_REASON, FETCH.priority),
        FetchResult::Pending => wait(UNPAID, UNPAID_REASON, Priority::Low),
        FetchResult::Setback(setback) => {
            // Made-up ids are expected to use up their part, and that needs no attention.
            let is_expected = unknown_since.is_some() && matches!(setback, Setback::OverBudget(_));
            let mut outcome = Outcome::new(task, Plan::Retry(setback));
            outcome.task.error.take_if(|_| is_expected);
            outcome
        }
    })
}
