//! What to write for an entry, to which listing and by which API. No I/O.
//!
//! eBay has no compare-and-set, and its answers prove little. So each decision follows a read, and only a read
//! ends an entry. One decision gives at most one write for each listing, and the next is the read back.

use chrono::{DateTime, Utc};

use super::{
    failure::{Failure, Reason},
    progress::{GRACE, Progress},
    steps::{self, Goal, Step, Waiting, next_look},
    targets::{Target, View},
    write::{Model, Way, Write},
};
use crate::{
    event::Timestamp,
    listings::LAG,
    model::stock::{StockEntry, WriteLog},
};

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

/// `position` is the entry's among the seller's entries.
pub fn decide(
    entry: &mut StockEntry,
    position: i64,
    progress: &mut Progress,
    view: &View,
    now: DateTime<Utc>,
) -> Decision {
    let mut targets = view.targets(entry);
    let Some(quantity) = quantity_left(entry, view, &targets) else {
        return Decision::Fail(Reason::SoldTotalAhead.into());
    };
    let (has_gap, missed) = (view.has_gap(entry, &targets), view.missed(entry));
    let is_complete = !has_gap && missed.is_none() && !targets.is_empty();
    progress.missing_since =
        (!is_complete).then(|| progress.missing_since.unwrap_or(Timestamp(now)));
    let goal = Goal {
        quantity,
        or_end: entry.or_end,
        gap_since: progress.missing_since.filter(|_| has_gap),
        now,
    };
    if targets.is_empty() {
        return without_targets(entry, progress, view, goal);
    }
    let may_hide_target = view.may_hide_target(entry, &targets);
    targets.retain(|target| {
        target
            .keys()
            .all(|key| view.stored.positions.get(&key).is_none_or(|other| *other <= position))
    });
    if targets.is_empty() && !progress.was_applied && is_complete {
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
        match steps::next(target, state, log, goal) {
            Step::Write(way) => writes.push(Write {
                item_id: target.item_id().to_owned(),
                sku: target.sku.map(str::to_owned),
                way: if way == Way::GraphQl && view.is_ambiguous(target) {
                    Way::Trading
                } else {
                    way
                },
                model: match () {
                    () if log.is_inventory || target.reading.is_from_offers => Model::Inventory,
                    () if state.has_failed => Model::Doubted,
                    () => Model::Usual,
                },
                available: target.available,
                is_increase: quantity > target.last_known,
                logged: target.with_quantity(quantity, now),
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
    // A listing that this read lacks may still be for sale.
    match (progress.missing_since.filter(|_| !progress.was_applied), missed) {
        (Some(since), _) if may_hide_target => {
            waits.push((next_look(since, now), Waiting::PartialRead))
        }
        (Some(since), Some(_)) if (now - since.0).abs() < LAG => {
            waits.push((next_look(since, now), Waiting::NotFound))
        }
        (Some(_), Some(item_id)) => {
            failure = Some(Failure {
                item_id: Some(item_id.to_owned()),
                ..Reason::ListingNotFound.into()
            })
        }
        _ => {}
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

/// The entry's quantity less the sales that it does not allow for. `None` if it allows for more than baygate has
/// reported, though a 0 is safe all the same.
fn quantity_left(entry: &mut StockEntry, view: &View, targets: &[Target]) -> Option<u64> {
    let total = view.sold_total(entry, targets);
    // It has only the id of a listing that had never been read. All that listing's sales were reported since.
    if let (None, [target]) = (entry.sold_total, targets) {
        entry.sold_total = Some(total.saturating_sub(target.reading.reported));
    }
    let allowed =
        entry.sold_total.filter(|_| entry.sku.is_some() || !targets.is_empty()).unwrap_or(total);
    let sold_since = total.checked_sub(allowed).or((entry.quantity == 0).then_some(0))?;
    Some(entry.quantity.saturating_sub(sold_since))
}

fn without_targets(entry: &StockEntry, progress: &Progress, view: &View, goal: Goal) -> Decision {
    let (reason, is_off_sale) = view.why_no_target(entry);
    let (now, has_written) = (goal.now, progress.listings.values().any(|it| it.last.is_some()));
    let missing_since = progress.missing_since.unwrap_or(Timestamp(now));
    if progress.was_applied {
        Decision::Applied(None)
    } else if goal.gap_since.is_some() {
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
