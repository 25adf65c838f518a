//! Making the failures of background work visible.

mod backoff;

use std::fmt::Display;

use tracing::warn;

pub use self::backoff::Backoff;
use crate::store::Store;

/// Logs a lasting failure once, and keeps it in `status` until the job succeeds.
pub struct JobStatus {
    /// What the job does, to follow "cannot".
    what: &'static str,
    store: Store,
    logged: Option<String>,
    recorded: Option<String>,
}

impl JobStatus {
    pub fn new(what: &'static str, store: &Store) -> Self {
        Self { what, store: store.clone(), logged: None, recorded: None }
    }

    pub async fn report<T>(&mut self, result: Result<T, impl Display>) -> Option<T> {
        let error = result.as_ref().err().map(ToString::to_string);
        let value = result.ok();
        if error.is_some() && error != self.logged {
            warn!(error, "cannot {}", self.what);
        }
        if error != self.recorded
            && self.store.set_job_error(self.what, error.clone()).await.is_ok()
        {
            self.recorded.clone_from(&error);
        }
        self.logged = error;
        value
    }
}
