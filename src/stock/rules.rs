//! What to write for an entry, to which listing and by which API. No I/O.
//!
//! eBay has no compare-and-set, and its answers prove little. So each decision follows a read, and only a read
//! ends an entry. One decision gives at most one write for each listing, and the next is the read back.

use std::collections::BTreeMap;

use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use super::{
    failure::{Failure, Reason},
    targets::{Target, View},
};
use crate::{
    ebay::StockAnswer,
    event::Timestamp,
    listings::LAG,
    model::{
        quota,
        stock::{PastWrite, StockEntry, WriteLog},
    },
};

/// How long a listing that is missing or has ended is waited for, since a new one may not be readable yet.
const GRACE: TimeDelta = TimeDelta::seconds(10);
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

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    /// By the listing's id.
    listings: BTreeMap<String, TargetProgress>,
    /// Once it is, no listing that turns up later is written to.
    was_applied: bool,
    /// When a read first lacked what the entry means.
    missing_since: Option<Timestamp>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct TargetProgress {
    last: Option<LastWrite>,
    /// Of writes with the quantity of the last one.
    refusals: usize,
    /// Whether GraphQL has refused a write, or has failed on one.
    has_failed: bool,
    rewrites: u32,
    /// What eBay showed when it had the quantity.
    shown: Option<PastWrite>,
    is_checked: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct LastWrite {
    quantity: u64,
    at: Timestamp,
    /// What eBay showed before it, if that is known.
    before: Option<PastWrite>,
    result: WriteResult,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum WriteResult {
    Accepted,
    Unknown,
    Refused(Reason, Option<String>),
    RevisionLimit(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    GraphQl,
    Trading,
    /// Ending the listing, in place of writing 0.
    End,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Write {
    pub item_id: String,
    pub sku: Option<String>,
    pub way: Way,
    /// Whether to look for an offer first. If the listing has one, the write goes through the Inventory API.
    pub tries_inventory: bool,
    /// Whether it gets a call of its own, since it may be what made a shared one fail.
    pub goes_alone: bool,
    /// What eBay shows now, if the read tells.
    pub available: Option<u64>,
    pub logged: PastWrite,
    /// All the listings that the entry is setting. The Inventory API shares a quantity between the offers of a SKU.
    pub meant: Vec<String>,
}

impl Write {
    pub fn is_increase(&self) -> bool {
        self.logged.quantity > self.available.unwrap_or(0)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Decision {
    Write(Vec<Write>),
    Wait(DateTime<Utc>, Waiting),
    /// With the time at which it is to be read once more.
    Applied(Option<DateTime<Utc>>),
    /// Newer entries mean all of its listings.
    Replaced,
    Fail(Failure),
}

impl Decision {
    pub fn writes(&self) -> &[Write] {
        if let Self::Write(writes) = self { writes } else { &[] }
    }
}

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
enum Step {
    Write(Way),
    Wait(DateTime<Utc>, Waiting),
    Shown { check_at: Option<DateTime<Utc>> },
    Fail(Reason, Option<String>),
}

/// What all of an entry's listings are judged by.
#[derive(Clone, Copy)]
struct Goal {
    /// The entry's quantity, less what eBay has sold since.
    quantity: u64,
    or_end: bool,
    /// Whether a gap in the read may hide a sale.
    has_gap: bool,
    now: DateTime<Utc>,
}

impl Progress {
    /// Whether the listings have been missing for long enough to look in the places that cost more calls.
    pub fn is_grace_over(&self, now: DateTime<Utc>) -> bool {
        self.missing_since.is_some_and(|since| (now - since.0).abs() >= GRACE)
    }

    /// For a dry run, which does not wait.
    pub fn after_grace(now: DateTime<Utc>) -> Self {
        Self { missing_since: Some(Timestamp(now - GRACE)), ..Self::default() }
    }

    /// Takes in eBay's answer to a write. `None` is a call whose outcome is not known.
    pub fn record(&mut self, write: &Write, answer: Option<&StockAnswer>, was_inventory: bool) {
        let state = self.listings.entry(write.item_id.clone()).or_default();
        let refused = |reason, words: &String| WriteResult::Refused(reason, Some(words.clone()));
        let result = match answer {
            Some(StockAnswer::Accepted) => WriteResult::Accepted,
            None | Some(StockAnswer::Fault(_)) => WriteResult::Unknown,
            Some(StockAnswer::Refused(words) | StockAnswer::OtherModel(words)) => {
                refused(Reason::Refused, words)
            }
            Some(StockAnswer::MissingScope(words)) => refused(Reason::MissingScope, words),
            Some(StockAnswer::SeveralWarehouses) => {
                WriteResult::Refused(Reason::SeveralWarehouses, None)
            }
            Some(StockAnswer::RevisionLimit(words)) => WriteResult::RevisionLimit(words.clone()),
        };
        // A refusal by the wrong API says nothing about the quantity.
        let is_first_by_inventory = was_inventory && state.refusals == 1 && write.goes_alone;
        if is_first_by_inventory
            || state.last.as_ref().is_some_and(|last| last.quantity != write.logged.quantity)
        {
            state.refusals = 0;
        }
        state.refusals +=
            usize::from(matches!(result, WriteResult::Refused(..) | WriteResult::RevisionLimit(_)));
        state.has_failed |= answer.is_some() && result != WriteResult::Accepted;
        let before = write.available.map(|quantity| PastWrite { quantity, ..write.logged.clone() });
        state.last = Some(LastWrite {
            quantity: write.logged.quantity,
            at: write.logged.at,
            before,
            result,
        });
    }
}

/// `position` is the entry's among the seller's entries.
pub fn decide(
    entry: &StockEntry,
    position: i64,
    progress: &mut Progress,
    view: &View,
    now: DateTime<Utc>,
) -> Decision {
    let mut targets = view.targets(entry);
    let Some(sold_since) = sold_since(entry, view.sold_total(entry, &targets)) else {
        return Decision::Fail(Reason::SoldTotalAhead.into());
    };
    let has_gap = view.has_gap(entry, &targets);
    let goal = Goal {
        quantity: entry.quantity.saturating_sub(sold_since),
        or_end: entry.or_end,
        has_gap,
        now,
    };
    if targets.is_empty() {
        return without_targets(entry, progress, view, goal);
    }
    targets.retain(|target| {
        target
            .keys()
            .all(|key| view.stored.positions.get(&key).is_none_or(|other| *other <= position))
    });
    if targets.is_empty() && !progress.was_applied {
        return Decision::Replaced;
    }
    targets
        .retain(|target| !progress.was_applied || progress.listings.contains_key(target.item_id()));

    let (mut writes, mut waits, mut checks, mut failure) =
        (Vec::new(), Vec::new(), Vec::new(), None);
    let no_writes = WriteLog::default();
    for target in &targets {
        let log = view.stored.logs.get(target.item_id()).unwrap_or(&no_writes);
        let state = progress.listings.entry(target.item_id().to_owned()).or_default();
        match step(target, state, log, goal) {
            Step::Write(way) => writes.push(Write {
                item_id: target.item_id().to_owned(),
                sku: target.sku.map(str::to_owned),
                way: if way == Way::GraphQl && view.is_ambiguous(target) {
                    Way::Trading
                } else {
                    way
                },
                tries_inventory: way != Way::End
                    && (log.is_inventory || target.reading.is_from_offers || state.has_failed),
                goes_alone: state.has_failed && !log.is_inventory,
                available: target.available,
                logged: at_ebay(target, goal.quantity, now),
                meant: targets.iter().map(|it| it.item_id().to_owned()).collect(),
            }),
            Step::Wait(until, waiting) => waits.push((until, waiting)),
            Step::Shown { check_at } => checks.extend(check_at),
            Step::Fail(reason, ebay_error) => {
                failure =
                    Some(Failure { reason, item_id: Some(target.item_id().to_owned()), ebay_error })
            }
        }
    }
    if !progress.was_applied && waits.is_empty() && (view.misses_any(entry) || has_gap) {
        progress.missing_since.get_or_insert(Timestamp(now));
        waits.extend((!progress.is_grace_over(now)).then(|| (now + GRACE / 4, Waiting::NotFound)));
    }
    let (wait, check_at) =
        (waits.into_iter().min_by_key(|(until, _)| *until), checks.into_iter().min());
    match (wait, failure) {
        _ if !writes.is_empty() => Decision::Write(writes),
        (Some((until, waiting)), _) => {
            Decision::Wait(until.min(check_at.unwrap_or(until)), waiting)
        }
        (None, Some(failure)) => Decision::Fail(failure),
        (None, None) => {
            progress.was_applied = true;
            Decision::Applied(check_at)
        }
    }
}

/// `None` if the entry allows for more sales than baygate has reported. A 0 is safe all the same.
fn sold_since(entry: &StockEntry, sold_total: u64) -> Option<u64> {
    sold_total
        .checked_sub(entry.sold_total.unwrap_or(sold_total))
        .or((entry.quantity == 0).then_some(0))
}

fn without_targets(
    entry: &StockEntry,
    progress: &mut Progress,
    view: &View,
    goal: Goal,
) -> Decision {
    let (reason, is_off_sale) = view.why_no_target(entry);
    let (now, has_written) = (goal.now, progress.listings.values().any(|it| it.last.is_some()));
    let missing_since = *progress.missing_since.get_or_insert(Timestamp(now));
    if progress.was_applied {
        Decision::Applied(None)
    } else if goal.has_gap {
        Decision::Wait(next_look(missing_since, now), Waiting::PartialRead)
    } else if matches!(reason, Reason::NotFixedPrice | Reason::HasVariations) {
        Decision::Fail(reason.into())
    } else if goal.quantity == 0 && is_off_sale && (has_written || progress.is_grace_over(now)) {
        Decision::Applied(None)
    } else if progress.is_grace_over(now) {
        Decision::Fail(reason.into())
    } else {
        let looks_soon = missing_since.0 == now && !(goal.quantity == 0 && is_off_sale);
        Decision::Wait(
            missing_since.0 + if looks_soon { GRACE / 4 } else { GRACE },
            Waiting::NotFound,
        )
    }
}

/// The pauses between reads grow with the time that has been waited.
fn next_look(since: Timestamp, now: DateTime<Utc>) -> DateTime<Utc> {
    let waited = now - since.0;
    let longest = if waited < LAG * 2 { LAG / 4 } else { LAG * 5 };
    now + waited.clamp(TimeDelta::seconds(1), longest)
}

fn at_ebay(target: &Target, quantity: u64, now: DateTime<Utc>) -> PastWrite {
    PastWrite {
        variation: target.variation().map(str::to_owned),
        quantity,
        sold: target.sold,
        at: Timestamp(now),
    }
}

fn step(target: &Target, state: &mut TargetProgress, log: &WriteLog, goal: Goal) -> Step {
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
        state.shown = Some(at_ebay(target, goal.quantity, now));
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
    if goal.has_gap && goal.quantity > 0 {
        Step::Wait(now + LAG / 4, Waiting::PartialRead)
    } else if goal.quantity > target.available.unwrap_or(0)
        && log.revisions(Timestamp(now)) >= MAX_REVISIONS_TO_INCREASE
    {
        Step::Wait(now + TimeDelta::minutes(30), Waiting::RevisionLimit)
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
    let waited = (now - last.at.0).abs();
    let (reason, words) = match last.result {
        WriteResult::Unknown => return write,
        WriteResult::Accepted => return after_acceptance(target, state, &last, log, goal),
        WriteResult::Refused(reason @ Reason::SeveralWarehouses, _) => {
            return Step::Fail(reason, None);
        }
        _ if last.quantity != goal.quantity
            && (goal.quantity == 0 || matches!(last.result, WriteResult::Refused(..))) =>
        {
            return write;
        }
        WriteResult::RevisionLimit(_) if goal.quantity > 0 => {
            let reset = quota::next_reset(last.at.0);
            return if now < reset {
                Step::Wait(reset.min(now + TimeDelta::minutes(30)), Waiting::RevisionLimit)
            } else {
                write
            };
        }
        WriteResult::RevisionLimit(words) => (Reason::Refused, Some(words)),
        WriteResult::Refused(reason, words) => (reason, words),
    };
    let refuses_zero = goal.quantity == 0 && reason == Reason::Refused;
    let has_stock = target.available.is_some_and(|available| available > 0);
    let (pause, next) = match REFUSAL_PAUSES.get(state.refusals.saturating_sub(1)) {
        Some(pause) if !refuses_zero || state.refusals < ZERO_REFUSALS => (*pause, write),
        _ if refuses_zero && !has_stock => {
            return Step::Wait(next_look(last.at, now), Waiting::Refused);
        }
        Some(_) if goal.or_end && target.is_all_that_is_left() => {
            (TimeDelta::zero(), Step::Write(Way::End))
        }
        _ => (GRACE, Step::Fail(if refuses_zero { Reason::ZeroRefused } else { reason }, words)),
    };
    if waited < pause {
        Step::Wait(now + (pause - waited).min(GRACE / 2), Waiting::Refused)
    } else {
        next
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
        (state.shown, state.is_checked) = (Some(at_ebay(target, available, now)), true);
        Step::Shown { check_at: None }
    } else if state.rewrites < MAX_REWRITES {
        state.rewrites += 1;
        Step::Write(Way::GraphQl)
    } else {
        Step::Fail(Reason::NotShown, None)
    }
}
