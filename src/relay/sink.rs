//! What the worker needs of a place that takes events.

use std::time::Duration;

use anyhow::Result;
use tracing::{info, warn};

use crate::{
    backoff::Backoff,
    store::{DeliveryOutcome, Outgoing, Store},
    text,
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

    /// Fails if the connection was lost while nothing was being sent.
    fn check(&self) -> Result<()> {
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

/// Reports each change of a sink's state to the log and to `status`.
pub struct StatusReporter {
    store: Store,
    last: Option<(bool, String)>,
}

impl StatusReporter {
    pub fn new(store: Store) -> Self {
        Self { store, last: None }
    }

    pub async fn up(&mut self, name: &str) {
        self.set(true, name).await;
    }

    pub async fn down(&mut self, reason: &str) {
        self.set(false, reason).await;
    }

    async fn set(&mut self, is_up: bool, text: &str) {
        let state = (is_up, text::printable(text));
        if self.last.as_ref() == Some(&state) {
            return;
        } else if is_up {
            info!("publishing to {}", state.1);
        } else {
            warn!("events wait in the store: {}", state.1);
        }
        self.last = self.store.set_broker(is_up, state.1.clone()).await.ok().map(|()| state);
    }
}
