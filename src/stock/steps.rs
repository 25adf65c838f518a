//! What one listing needs next, from what it shows and from what has been written to it. No I/O.

use chrono::{DateTime, TimeDelta, Utc};

use super::{
    failure::Reason,
    progress::{GRACE, LastWrite, TargetProgress, WriteResult},
    targets::Target,
    write::Way,
};
use crate::{
    event::Timestamp,
    listings::{LAG, schedule::on_grid},
    model::{
        quota,
        stock::{PastWrite, WriteLog},
    },
};

/// After eBay has shown a quantity, it is read once more. That is given up `CHECK_LIMIT` later.
const CHECK: TimeDelta = TimeDelta::minutes(2);
const CHECK_LIMIT: TimeDelta = TimeDelta::minutes(10);
const MAX_REWRITES: u32 = 3;
/// The pauses after each refusal. After the last, eBay has `GRACE` to show that it applied the write all the same.
const REFUSAL_PAUSES: [TimeDelta; 3] =
    [TimeDelta::zero(), TimeDelta::seconds(3), TimeDelta::seconds(15)];
const ZERO_REFUSALS: usize = 2;
/// Of eBay's 250 for a listing and a day, the rest is kept for decreases.
const MAX_REVISIONS_TO_INCREASE: u32 = 225;
const REVISION_PAUSE: TimeDelta = TimeDelta::minutes(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waiting {
    NotFound,
    PartialRead,
    NotShown,
    Refused,
    RevisionLimit,
}

impl Waiting {
    /// As a word and as a sentence.
    pub fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::NotFound => ("not_found", "eBay does not show the listing yet"),
            Self::PartialRead => {
                ("partial_read", "eBay gives only a part of the listing, which may hide a sale")
            }
            Self::NotShown => ("not_shown", "eBay does not show the quantity yet"),
            Self::Refused => ("refused", "eBay has refused the quantity, and baygate tries again"),
            Self::RevisionLimit => {
                ("revision_limit", "the listing has had too many revisions today")
            }
        }
    }
}

/// What one listing needs.
pub enum Step {
    Write(Way),
    Wait(DateTime<Utc>, Waiting),
    Shown { check_at: Option<DateTime<Utc>> },
    Fail(Reason, Option<String>),
}

/// What all of an entry's listings are judged by.
#[derive(Clone, Copy)]
pub struct Goal {
    /// The entry's quantity, less what eBay has sold since.
    pub quantity: u64,
    pub or_end: bool,
    /// Since when a gap in the reads may hide a sale.
    pub gap_since: Option<Timestamp>,
    pub now: DateTime<Utc>,
}

/// The pauses between reads grow with the time that has been waited. Entries that wait for long share their reads.
pub fn next_look(since: Timestamp, now: DateTime<Utc>) -> DateTime<Utc> {
    match now - since.0 {
        waited if waited < LAG * 2 => now + waited.clamp(TimeDelta::seconds(1), LAG / 4),
        _ => on_grid(now, LAG * 5),
    }
}

pub fn next(target: &Target, state: &mut TargetProgress, log: &WriteLog, goal: Goal) -> Step {
    let now = goal.now;
    if let Some(step) =
        state.shown.clone().and_then(|shown| check(target, state, &shown, log, goal))
    {
        return step;
    }
    // A read that lags can show the wanted number from before a write that has changed it.
    let latest =
        log.writes(target.variation()).next_back().filter(|it| (now - it.at.0).abs() < LAG);
    if target.available == Some(goal.quantity)
        && latest.is_none_or(|it| it.left_at(target.sold) == goal.quantity)
    {
        state.shown = Some(target.with_quantity(goal.quantity, now));
        return Step::Shown { check_at: Some(now + CHECK) };
    }
    let way = match state.last.clone().map(|last| after_write(target, state, last, log, goal)) {
        None | Some(Step::Write(Way::GraphQl)) if state.has_failed && target.is_variation => {
            Way::Trading
        }
        None => Way::GraphQl,
        Some(Step::Write(way)) => way,
        Some(step) => return step,
    };
    if let Some(since) = goal.gap_since.filter(|_| goal.quantity > 0) {
        Step::Wait(next_look(since, now), Waiting::PartialRead)
    } else if goal.quantity > target.last_known
        && log.revisions(Timestamp(now)) >= MAX_REVISIONS_TO_INCREASE
    {
        Step::Wait(on_grid(now, REVISION_PAUSE), Waiting::RevisionLimit)
    } else {
        Step::Write(way)
    }
}

/// For a listing that has shown the quantity. `None` if it has to be written again: a sale came before the
/// write, or an older write has landed late. Any other change is the seller's own, and stands.
fn check(
    target: &Target,
    state: &mut TargetProgress,
    shown: &PastWrite,
    log: &WriteLog,
    goal: Goal,
) -> Option<Step> {
    let age = (goal.now - shown.at.0).abs();
    let available = match target.available {
        _ if state.is_checked => None,
        _ if age < CHECK => return Some(Step::Shown { check_at: Some(goal.now + CHECK - age) }),
        None if age < CHECK + CHECK_LIMIT => {
            return Some(Step::Shown { check_at: Some(goal.now + LAG) });
        }
        available => available,
    };
    // A cancellation that lowers eBay's count may put its units back.
    let undisturbed = (shown.quantity + shown.sold).saturating_sub(target.sold);
    let mut writes = log.writes(target.variation()).filter(|it| shown.at.0 - it.at.0 < CHECK_LIMIT);
    let is_undone = available.is_some_and(|available| {
        available != goal.quantity
            && available != undisturbed
            && writes.any(|it| it.explains(available, target.sold))
    });
    if is_undone && state.rewrites < MAX_REWRITES {
        *state = TargetProgress { rewrites: state.rewrites + 1, ..TargetProgress::default() };
        return None;
    }
    state.is_checked = true;
    Some(Step::Shown { check_at: None })
}

/// For a listing that has had a write, and does not show the quantity.
fn after_write(
    target: &Target,
    state: &mut TargetProgress,
    last: LastWrite,
    log: &WriteLog,
    goal: Goal,
) -> Step {
    let (now, write) = (goal.now, Step::Write(Way::GraphQl));
    let (reason, words) = match last.result.clone() {
        WriteResult::Unknown => return write,
        WriteResult::Accepted => return after_acceptance(target, state, &last, log, goal),
        WriteResult::Refused(reason @ Reason::SeveralWarehouses, _) => {
            return Step::Fail(reason, None);
        }
        WriteResult::RevisionLimit(_) if goal.quantity > 0 => {
            let reset = quota::next_reset(last.at.0);
            return if now < reset {
                Step::Wait(reset.min(now + REVISION_PAUSE), Waiting::RevisionLimit)
            } else {
                write
            };
        }
        _ if last.quantity != goal.quantity => return write,
        WriteResult::RevisionLimit(words) => (Reason::Refused, Some(words)),
        WriteResult::Refused(reason, words) => (reason, words),
    };
    let (pause, next) = match REFUSAL_PAUSES.get(state.refusals.saturating_sub(1)) {
        _ if goal.quantity == 0 && state.quantity_refusals >= ZERO_REFUSALS => {
            after_refused_zero(target, state, &last, log, goal, words)
        }
        Some(pause) => (*pause, write),
        None => (GRACE, Step::Fail(reason, words)),
    };
    let waited = (now - last.at.0).abs();
    if waited < pause {
        Step::Wait(now + (pause - waited).min(GRACE / 2), Waiting::Refused)
    } else {
        next
    }
}

/// What follows, and how long after the last refusal.
fn after_refused_zero(
    target: &Target,
    state: &TargetProgress,
    last: &LastWrite,
    log: &WriteLog,
    goal: Goal,
    words: Option<String>,
) -> (TimeDelta, Step) {
    let mut restocks = log
        .latest_of_others(target.variation())
        .filter(|it| it.quantity > 0 && (goal.now - it.at.0).abs() < LAG)
        .peekable();
    let is_restocked = restocks.peek().is_some();
    let may_try = state.refusals <= REFUSAL_PAUSES.len();
    match () {
        () if target.available.is_none_or(|available| available == 0)
            || (goal.or_end && target.has_pending_restock) =>
        {
            (TimeDelta::zero(), Step::Wait(next_look(last.at, goal.now), Waiting::Refused))
        }
        // eBay may take it now that it is not the last variation.
        () if may_try && restocks.any(|it| it.at >= last.at) => {
            (TimeDelta::zero(), Step::Write(Way::GraphQl))
        }
        () if may_try && goal.or_end && !is_restocked && target.is_all_that_is_left() => {
            // The Inventory API is known to apply a 0 that it refuses, and a read may lag behind that.
            (if last.was_by_inventory { GRACE } else { TimeDelta::zero() }, Step::Write(Way::End))
        }
        () => (GRACE, Step::Fail(Reason::ZeroRefused, words)),
    }
}

fn after_acceptance(
    target: &Target,
    state: &mut TargetProgress,
    last: &LastWrite,
    log: &WriteLog,
    goal: Goal,
) -> Step {
    let now = goal.now;
    // A sale has come between the read and the write.
    if goal.quantity < last.quantity
        && target.available.is_none_or(|available| available >= goal.quantity)
    {
        return Step::Write(Way::GraphQl);
    }
    let wait = Step::Wait(next_look(last.at, now), Waiting::NotShown);
    let Some(available) = target.available else { return wait };
    let is_unchanged =
        last.before.as_ref().is_none_or(|before| before.explains(available, target.sold));
    let is_older = log
        .writes(target.variation())
        .any(|it| it.at < last.at && it.explains(available, target.sold));
    let is_urgent = is_older && !is_unchanged && available > goal.quantity && state.rewrites == 0;
    if (now - last.at.0).abs() < LAG && !is_urgent {
        wait
    } else if !is_unchanged && !is_older {
        // The seller has changed it since.
        (state.shown, state.is_checked) = (Some(target.with_quantity(available, now)), true);
        Step::Shown { check_at: None }
    } else if state.rewrites < MAX_REWRITES {
        state.rewrites += 1;
        Step::Write(Way::GraphQl)
    } else {
        Step::Fail(Reason::NotShown, None)
    }
}
