//! The database's time, as this process knows it. Gateways compare the times that they store, and the
//! clocks of their machines may differ.

use std::{
    sync::{Mutex, PoisonError},
    time::Instant,
};

use chrono::{DateTime, Utc};

use crate::event::Timestamp;

/// A time of the database, and the moment at which it was that. Until it is set, it is this machine's clock.
#[derive(Default)]
pub struct DatabaseClock(Mutex<Option<(DateTime<Utc>, Instant)>>);

impl DatabaseClock {
    pub fn now(&self) -> DateTime<Utc> {
        let reading = *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        reading.map_or_else(Utc::now, |(time, instant)| time + instant.elapsed())
    }

    /// The database has just answered with `time`. The clock moves only if that shows it to be wrong, and
    /// only as far as it must. So it is off by at most one round trip, and a slow answer does not move it.
    pub fn set(&self, Timestamp(time): Timestamp, asked_at: Instant) {
        // The database rounds its time to the millisecond.
        let latest = time + asked_at.elapsed() + std::time::Duration::from_millis(1);
        let now = self.now().clamp(time, latest);
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some((now, Instant::now()));
    }
}
