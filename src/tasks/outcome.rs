//! What a handler makes of a try, and the waits that follow from that. No I/O.

use std::time::Duration;

use chrono::{DateTime, Utc};

use crate::{
    jobs::{Backoff, Panicked},
    model::{
        quota,
        task::{Task, TaskState},
    },
    notification::privacy::UserHash,
    store::{Effect, Next, TaskUpdate},
};

/// For a suspended seller, and a daily limit that is used up.
const WAITING: Backoff =
    Backoff { first: Duration::from_secs(4), longest: Duration::from_hours(1) };
/// After so many tries it is hardly a short outage, and the waits grow to at least `SLOW_RETRY`.
pub const MANY_ATTEMPTS: u32 = 60;
const SLOW_RETRY: Duration = Duration::from_mins(10);

/// Why a try has not got the task any further.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Setback {
    SellerRemoved,
    /// This gateway's settings do not have the seller's app.
    NoApp,
    Suspended,
    /// The gateway has not called, to keep within its budget.
    OverBudget(String),
    /// eBay says that a daily limit is used up.
    OverLimit(String),
    Failed(String),
    /// The handler may have got to any point.
    Panicked,
}

impl Setback {
    /// `None` if it is no error of the task's.
    pub fn error(&self) -> Option<String> {
        match self {
            Self::SellerRemoved | Self::NoApp | Self::Suspended => None,
            Self::OverBudget(error) | Self::OverLimit(error) | Self::Failed(error) => {
                Some(error.clone())
            }
            Self::Panicked => Some(Panicked.to_string()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Plan {
    /// Nothing is kept of the task.
    Remove,
    /// It is kept, and is not tried again.
    End,
    /// All went well, and the handler wants to look again.
    Wait(Duration),
    /// The worker chooses when.
    Retry(Setback),
}

pub struct Outcome {
    /// With the handler's changes to its state, data, priority, attempts, doubt, reason and error.
    pub task: Task,
    pub plan: Plan,
    /// The users to whom the task's body has turned out to belong.
    pub owners: Vec<UserHash>,
    pub effects: Vec<Effect>,
}

/// What a try says about eBay, for the brake. The worst comes last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Success,
    Neutral,
    Failure,
}

impl Outcome {
    /// It counts the try, and has the setback's error.
    pub fn new(task: &Task, plan: Plan) -> Self {
        let error = if let Plan::Retry(setback) = &plan { setback.error() } else { None };
        let task = Task { attempts: task.attempts.saturating_add(1), error, ..task.clone() };
        Self { task, plan, owners: Vec::new(), effects: Vec::new() }
    }

    pub fn with(mut self, effect: Effect) -> Self {
        self.effects.push(effect);
        self
    }

    /// `retry` has the waits after a failure.
    pub(super) fn into_update(self, retry: Backoff, now: DateTime<Utc>) -> (TaskUpdate, Verdict) {
        let Self { mut task, plan, owners, effects } = self;
        let earlier_tries = task.attempts.saturating_sub(1);
        let longest = if earlier_tries < MANY_ATTEMPTS {
            retry.longest
        } else {
            retry.longest.max(SLOW_RETRY)
        };
        let after_failure = Next::Wait(Backoff { longest, ..retry }.wait(earlier_tries));
        let until_reset = (quota::next_reset(now) - now).to_std().unwrap_or_default();
        let after_limit = Next::Wait(WAITING.wait(earlier_tries).min(until_reset));
        // A look at whether eBay has taken a failed write shows nothing about the next write.
        let is_in_doubt =
            task.state == TaskState::Pending && task.unsure_until.is_some() && task.error.is_some();
        let (next, verdict) = match &plan {
            Plan::Remove => (Next::Remove, Verdict::Success),
            Plan::End => (Next::End, Verdict::Success),
            Plan::Wait(wait) => {
                (Next::Wait(*wait), if is_in_doubt { Verdict::Neutral } else { Verdict::Success })
            }
            Plan::Retry(Setback::Suspended) => {
                (Next::WaitForSeller(WAITING.wait(earlier_tries)), Verdict::Neutral)
            }
            Plan::Retry(Setback::SellerRemoved | Setback::NoApp) => {
                (after_failure, Verdict::Neutral)
            }
            Plan::Retry(Setback::OverBudget(_)) => (after_limit, Verdict::Neutral),
            Plan::Retry(Setback::OverLimit(_)) => (after_limit, Verdict::Failure),
            Plan::Retry(Setback::Failed(_) | Setback::Panicked) => {
                (after_failure, Verdict::Failure)
            }
        };
        task.has_failed =
            verdict == Verdict::Failure || (verdict == Verdict::Neutral && task.has_failed);
        task.is_over_limit =
            matches!(plan, Plan::Retry(Setback::OverBudget(_) | Setback::OverLimit(_)));
        (TaskUpdate { task, next, owners, effects }, verdict)
    }
}
