//! How large the worker's next batch is, and how long the worker pauses before it.

use std::time::Duration;

use tokio::time::Instant;

use super::sink::RECONNECT;

/// The most events that are sent before their outcomes are awaited.
pub const MAX_BATCH: usize = 1024;
/// The pause after a short batch, so that more events share the next syncs.
const BATCH_LINGER: Duration = Duration::from_millis(10);
/// After a rejection, events go one by one for this long, so that none overtakes a rejected one.
const NACK_COOLDOWN: Duration = Duration::from_secs(10);

/// What came of one turn of the worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    NothingToSend,
    /// All that waited has been sent.
    CaughtUp,
    MoreWaits,
    Rejected,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Pause {
    None,
    For(Duration),
    UntilWorkComes,
}

#[derive(Clone, Copy, Debug, Default)]
pub enum Pacing {
    #[default]
    Flowing,
    /// The sink has rejected this many turns in a row.
    Rejecting(u32),
    /// It accepts events again, but may soon be full again.
    CoolingDown { until: Instant },
}

impl Pacing {
    pub fn batch_size(self) -> usize {
        if matches!(self, Self::Flowing) { MAX_BATCH } else { 1 }
    }

    pub fn is_rejecting(self) -> bool {
        matches!(self, Self::Rejecting(_))
    }

    pub fn after(&mut self, turn: Turn) -> Pause {
        *self = match (*self, turn) {
            (Self::Rejecting(count), Turn::Rejected) => Self::Rejecting(count.saturating_add(1)),
            (_, Turn::Rejected) => Self::Rejecting(1),
            (Self::Rejecting(_), Turn::CaughtUp | Turn::MoreWaits) => {
                Self::CoolingDown { until: Instant::now() + NACK_COOLDOWN }
            }
            (Self::CoolingDown { until }, _) if until <= Instant::now() => Self::Flowing,
            (unchanged, _) => unchanged,
        };
        match (*self, turn) {
            (_, Turn::NothingToSend) => Pause::UntilWorkComes,
            (Self::Rejecting(count), _) => Pause::For(RECONNECT.wait(count - 1)),
            (_, Turn::CaughtUp) => Pause::For(BATCH_LINGER),
            _ => Pause::None,
        }
    }
}
