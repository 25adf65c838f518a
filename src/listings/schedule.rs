//! When a listing is read again. No I/O.

use chrono::{DateTime, TimeDelta, Utc};

use super::compare::LAG;
use crate::{
    event::Timestamp,
    model::task::{SALE, Task},
    tasks::{Outcome, Plan},
};

/// After a notification whose sale eBay does not show yet.
const REPEATS: [TimeDelta; 4] =
    [TimeDelta::seconds(2), TimeDelta::seconds(10), LAG, TimeDelta::minutes(5)];
/// Repeats fall on a multiple of this, so that those of one seller share a call.
const GRID: TimeDelta = TimeDelta::seconds(4);
/// The minutes between reads of a listing of which eBay gives only a part. After `MAX_PARTIAL`, it is left to the next sweep.
const PARTIAL: [i64; 4] = [2, 10, 30, 120];
const MAX_PARTIAL: TimeDelta = TimeDelta::days(1);

/// What one read found of one listing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    /// Also where eBay does not show the listing at all.
    NoChange,
    Partial,
    Change,
    Sale,
}

pub fn recheck_at(changed_at: Timestamp) -> Timestamp {
    Timestamp(on_grid(changed_at.0 + LAG, GRID))
}

pub fn on_grid(time: DateTime<Utc>, grid: TimeDelta) -> DateTime<Utc> {
    time + grid
        - TimeDelta::milliseconds(time.timestamp_millis().rem_euclid(grid.num_milliseconds()))
}

pub fn wait_until(time: DateTime<Utc>, now: DateTime<Utc>) -> Plan {
    Plan::Wait((on_grid(time, GRID) - now).to_std().unwrap_or_default())
}

/// For a listing that a notification has named. One that has changed gets a recheck, so this task can end.
pub fn after_read(
    task: &Task,
    found: Found,
    read_at: DateTime<Utc>,
    now: DateTime<Utc>,
) -> Outcome {
    let awaits_sale = task.data.as_deref() == Some(SALE) && found != Found::Sale;
    let repeats = match found {
        _ if awaits_sale => &REPEATS[..],
        Found::Partial => &REPEATS[..2],
        Found::NoChange => &[LAG],
        Found::Change | Found::Sale => &[],
    };
    let next = repeats.iter().map(|wait| task.added_at.0 + *wait).find(|time| *time > read_at);
    Outcome::new(task, next.map_or(Plan::Remove, |time| wait_until(time, now)))
}

/// A recheck that has found a change has been replaced by the next.
pub fn after_recheck(task: &Task, found: Found, now: DateTime<Utc>) -> Outcome {
    if found != Found::Partial || now - task.added_at.0 > MAX_PARTIAL {
        return Outcome::new(task, Plan::Remove);
    }
    // The grid is as coarse as the wait, so that a page of such listings goes on sharing one call.
    let minutes = PARTIAL[(task.attempts as usize).min(PARTIAL.len() - 1)];
    let mut outcome =
        Outcome::new(task, wait_until(on_grid(now, TimeDelta::minutes(minutes)), now));
    outcome.task.error = Some(format!("eBay gives only a part of the listing {}", task.key));
    outcome
}
