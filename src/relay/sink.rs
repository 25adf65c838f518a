//! What the worker needs of a place that takes events.

use std::time::Duration;

use anyhow::Result;

use super::reporter::StatusReporter;
use crate::{
    jobs::Backoff,
    store::{DeliveryOutcome, Outgoing},
};

/// The waits between tries to connect.
pub const RECONNECT: Backoff =
    Backoff { first: Duration::from_millis(100), longest: Duration::from_secs(5) };

/// One open connection. After an error the worker drops it and connects again.
pub trait Sink: Sized {
    /// What it takes to connect. It outlives the connections.
    type Target;

    async fn connect(target: &mut Self::Target) -> Result<Self>;

    /// What `status` and the log call it.
    fn name(&self) -> &str;

    /// Runs between batches. It fails if the connection was lost meanwhile.
    async fn maintain(&mut self) -> Result<()> {
        Ok(())
    }

    /// One outcome for each event. After an error, nothing is known about any of them.
    async fn send(
        &mut self,
        batch: &[Outgoing],
        status: &mut StatusReporter,
    ) -> Result<Vec<DeliveryOutcome>>;

    async fn close(self) {}
}
