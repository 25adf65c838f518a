//! How often one access token may be replaced. All sellers share a daily limit of refreshes, so neither a
//! fault at eBay nor one seller's calls may use it up.

use std::time::Duration;

use tokio::time::Instant;

use super::Error;
use crate::jobs::Backoff;

const RETRY: Backoff = Backoff { first: Duration::from_secs(1), longest: Duration::from_secs(40) };
/// Where eBay rejects a fresh token too, more will not help.
const RENEWAL_PAUSE: Duration = Duration::from_mins(2);
/// So many tokens in a row may be replaced before their time. Each further one has to last `SLOW_PAUSE`.
const QUICK_RENEWALS: u32 = 10;
const SLOW_PAUSE: Duration = Duration::from_mins(10);

#[derive(Default)]
pub struct Throttle {
    /// The last refresh's error, and the earliest time for the next.
    failure: Option<(Error, Instant)>,
    failures: u32,
    early_renewals: u32,
    /// A rejection before this time is no reason for a new token.
    keep_until: Option<Instant>,
}

impl Throttle {
    pub fn last_error(&self) -> Option<&Error> {
        self.failure.as_ref().map(|(error, _)| error)
    }

    pub fn is_backing_off(&self) -> bool {
        self.failure.as_ref().is_some_and(|(_, until)| Instant::now() < *until)
    }

    /// One that never left the gateway does not count.
    pub fn record_failure(&mut self, error: &Error) {
        if !matches!(
            error,
            Error::OverBudget(_)
                | Error::Unreachable { was_sent: false, .. }
                | Error::Locked
                | Error::NeedsOauth
        ) {
            self.failure = Some((error.clone(), Instant::now() + RETRY.wait(self.failures)));
            self.failures = self.failures.saturating_add(1);
        }
    }

    pub fn forget_failures(&mut self) {
        (self.failure, self.failures) = (None, 0);
    }

    /// Whether a token that eBay has rejected before its time may be replaced.
    pub fn allows_renewal(&self) -> bool {
        self.keep_until.is_none_or(|until| until <= Instant::now())
    }

    pub fn record_renewal(&mut self, is_early: bool) {
        self.early_renewals = if is_early { self.early_renewals.saturating_add(1) } else { 0 };
        self.keep_until =
            (self.early_renewals >= QUICK_RENEWALS).then(|| Instant::now() + SLOW_PAUSE);
    }

    pub fn pause_renewals(&mut self) {
        self.keep_until = self.keep_until.max(Some(Instant::now() + RENEWAL_PAUSE));
    }
}
