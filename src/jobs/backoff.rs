//! The one back-off for everything that is tried again.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};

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
        // backon's jitter adds up to the whole wait, so it starts from the halves.
        let builder = ExponentialBuilder::new()
            .with_min_delay(self.first / 2)
            .with_max_delay(self.longest / 2)
            .without_max_times()
            .with_jitter();
        builder.build().nth(earlier_failures.min(32) as usize).unwrap_or(self.longest)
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
