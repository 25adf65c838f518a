//! The brake on retries. A back-off slows one thing that fails, but thousands of them still add up.
//!
//! Each retry takes a permit, and only tries that do not fail give permits back. So however much waits,
//! the failed retries are at most 64, plus one for each success, plus a probe now and then.

use std::time::Duration;

use tokio::time::Instant;

use super::Backoff;

const PERMITS: u32 = 64;
/// The pauses between retries while there is no permit.
const PROBES: Backoff = Backoff { first: Duration::from_secs(2), longest: Duration::from_secs(40) };

pub struct Brake {
    permits: u32,
    probes: u32,
    next_probe: Instant,
}

impl Default for Brake {
    fn default() -> Self {
        Self { permits: PERMITS, probes: 0, next_probe: Instant::now() }
    }
}

impl Brake {
    pub fn allows_retry(&self) -> bool {
        self.permits > 0 || self.next_probe <= Instant::now()
    }

    /// False if the retry has to wait.
    pub fn take_permit(&mut self) -> bool {
        if self.permits > 0 {
            self.permits -= 1;
        } else if self.allows_retry() {
            self.next_probe = Instant::now() + PROBES.wait(self.probes);
            self.probes = self.probes.saturating_add(1);
        } else {
            return false;
        }
        true
    }

    /// For a retry that has not failed, or has not been made after all.
    pub fn return_permit(&mut self) {
        self.permits = PERMITS.min(self.permits + 1);
    }

    /// For any try, first or not.
    pub fn record_success(&mut self) {
        self.probes = 0;
        self.return_permit();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take_all(brake: &mut Brake) -> usize {
        std::iter::from_fn(|| brake.take_permit().then_some(())).count()
    }

    #[tokio::test(start_paused = true)]
    async fn a_day_of_failures_costs_few_retries_with_no_long_gap_and_successes_soon_release_the_brake()
     {
        let (mut brake, mut retries, mut gap) = (Brake::default(), 0, 0);
        for _ in 0..86_400 {
            let taken = take_all(&mut brake);
            (retries, gap) = (retries + taken, if taken == 0 { gap + 1 } else { 0 });
            assert!(gap <= 40);
            tokio::time::advance(Duration::from_secs(1)).await;
        }
        assert!((2000..3500).contains(&retries), "{retries}");

        tokio::time::advance(Duration::from_secs(40)).await;
        let rounds = [(); 7].map(|()| {
            let taken = take_all(&mut brake);
            for _ in 0..taken {
                brake.return_permit();
                brake.record_success();
            }
            taken
        });
        assert_eq!(rounds, [1, 2, 4, 8, 16, 32, 64]);
    }
}
