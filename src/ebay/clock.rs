//! eBay's time, as its last answer gave it. Polling goes by this time, because a local clock that
//! is ahead would move a cursor past orders that do not exist yet.

use std::{
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

use chrono::{DateTime, TimeDelta, Utc};

/// A Date header has whole seconds and takes time to arrive. Within this, the local clock is better.
const TOLERANCE: TimeDelta = TimeDelta::seconds(5);
/// How long one reading is used.
const MAX_AGE: Duration = Duration::from_hours(24);

#[derive(Default)]
pub struct Clock(Mutex<Option<(DateTime<Utc>, Instant)>>);

impl Clock {
    pub fn set(&self, time: DateTime<Utc>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some((time, Instant::now()));
    }

    /// `None` if eBay has not answered lately.
    pub fn read(&self, ours: DateTime<Utc>) -> Option<DateTime<Utc>> {
        let (time, read_at) = (*self.0.lock().unwrap_or_else(PoisonError::into_inner))?;
        let age = Some(read_at.elapsed()).filter(|age| *age < MAX_AGE)?;
        let theirs = time + age;
        Some(if (ours - theirs).abs() <= TOLERANCE { ours } else { theirs })
    }
}
