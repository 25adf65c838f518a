//! When an order is fetched again, and when the gateway gives up. No I/O.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};

use crate::{
    jobs::Backoff,
    model::{CancelState, quota::Priority},
    notification::{normalize::Fetched, references::Expectation},
    store::{Fetch, FetchOutcome},
};

/// For an order that eBay does not know yet.
const UNKNOWN: Backoff =
    Backoff { first: Duration::from_secs(2), longest: Duration::from_mins(10) };
const MAX_UNKNOWN: TimeDelta = TimeDelta::hours(1);
/// For a pending payment or refund, a suspended seller and a budget that is used up.
const WAITING: Backoff =
    Backoff { first: Duration::from_secs(4), longest: Duration::from_hours(1) };
/// For a call that failed.
const FAILING: Backoff = Backoff { first: Duration::from_secs(1), longest: Duration::from_mins(5) };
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
    SellerSuspended,
    OverQuota(String),
    Failed(String),
}

impl FetchResult {
    pub fn of(fetched: &Fetched, expectation: Expectation) -> Self {
        let Fetched { order, settlement, .. } = fetched;
        let is_shown = match expectation {
            Expectation::Nothing => true,
            Expectation::Shipped => order.is_under_way(),
            Expectation::Cancelled => false,
        };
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

pub fn priority(fetch: &Fetch) -> Priority {
    match fetch {
        Fetch { unknown_since: Some(_), .. } => Priority::UnknownOrder,
        Fetch { is_unpaid: true, .. } => Priority::Background,
        _ => Priority::Normal,
    }
}

/// Only an answer from eBay ends the hour for an unknown order, so an outage does not.
pub fn outcome(fetch: &Fetch, attempt: FetchResult, now: DateTime<Utc>) -> FetchOutcome {
    let was_unknown = fetch.unknown_since.is_some();
    let is_hour_over = fetch.unknown_since.is_some_and(|since| now - since.0 >= MAX_UNKNOWN);
    let (backoff, is_unknown, is_unpaid, error) = match attempt {
        FetchResult::Complete => return FetchOutcome::Done,
        FetchResult::Stale if is_hour_over => return FetchOutcome::Done,
        FetchResult::Unknown if is_hour_over => return FetchOutcome::GivenUp,
        _ if now - fetch.noted_at.0 >= MAX_AGE => return FetchOutcome::GivenUp,
        FetchResult::Unknown | FetchResult::Stale => (UNKNOWN, true, false, None),
        FetchResult::Pending => (WAITING, false, true, None),
        FetchResult::SellerSuspended => (WAITING, was_unknown, fetch.is_unpaid, None),
        // Made-up ids are expected to use up their part, and that needs no attention.
        FetchResult::OverQuota(error) => {
            (WAITING, was_unknown, fetch.is_unpaid, Some(error).filter(|_| !was_unknown))
        }
        FetchResult::Failed(error) => (FAILING, was_unknown, fetch.is_unpaid, Some(error)),
    };
    FetchOutcome::Retry { wait: backoff.wait(fetch.attempts), is_unknown, is_unpaid, error }
}
