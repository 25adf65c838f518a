//! The one back-off for everything that is tried again.

use std::time::Duration;

/// Waits that double from `first` to `longest`. Jitter shortens each by up to a half, so that
/// things that failed together are not all tried again together.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    pub first: Duration,
    pub longest: Duration,
}

impl Backoff {
    /// The wait after a failure that follows this many others.
    pub fn wait(self, earlier_failures: u32) -> Duration {
        let full =
            self.first.saturating_mul(2_u32.saturating_pow(earlier_failures)).min(self.longest);
        full.mul_f64(0.5 + fastrand::f64() / 2.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_up_to_the_longest_and_differ() {
        let backoff = Backoff { first: Duration::from_secs(4), longest: Duration::from_secs(20) };
        for (failures, most) in [(0, 4.0), (1, 8.0), (2, 16.0), (3, 20.0), (u32::MAX, 20.0)] {
            let waits: Vec<_> = (0..50).map(|_| backoff.wait(failures).as_secs_f32()).collect();
            assert!(waits.iter().all(|wait| (most / 2.0..=most).contains(wait)), "{waits:?}");
            assert!(waits.iter().any(|wait| *wait != waits[0]));
        }
    }
}
