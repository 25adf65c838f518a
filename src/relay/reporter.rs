//! Reporting each change of a destination's state to the log and to `status`.

use tracing::{info, warn};

use crate::{store::Store, text};

pub struct StatusReporter {
    destination: String,
    store: Store,
    last: Option<(bool, String)>,
    is_recorded: bool,
}

impl StatusReporter {
    pub fn new(destination: &str, store: Store) -> Self {
        Self { destination: destination.to_owned(), store, last: None, is_recorded: false }
    }

    /// Replaces what an earlier run of the gateway has left, and logs nothing.
    pub async fn connecting(&mut self) {
        self.last = Some((false, "connecting".to_owned()));
        self.down("connecting").await;
    }

    pub async fn up(&mut self, place: &str) {
        self.set(true, place).await;
    }

    pub async fn down(&mut self, reason: &str) {
        self.set(false, reason).await;
    }

    async fn set(&mut self, is_up: bool, text: &str) {
        let (text, destination) = (text::printable(text), self.destination.clone());
        if self.last.replace((is_up, text.clone())) != Some((is_up, text.clone())) {
            self.is_recorded = false;
            match is_up {
                true => info!("publishing to {text}"),
                false => warn!(destination, "events wait in the store: {text}"),
            }
        }
        if !self.is_recorded {
            self.is_recorded =
                self.store.report_destination(destination, is_up, Some(text)).await.is_ok();
        }
    }
}
