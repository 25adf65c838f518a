//! Making the failures of background work visible.

use std::{fmt::Display, sync::Arc, time::Duration};

use tokio::{sync::Mutex, time::sleep};
use tracing::warn;

use super::Panicked;
use crate::store::Store;

/// Logs a lasting failure once, and keeps it in `status` until the job succeeds.
#[derive(Clone)]
pub struct JobStatus {
    /// What the job does, to follow "cannot".
    name: Arc<str>,
    store: Store,
    errors: Arc<Mutex<Errors>>,
}

#[derive(Default)]
struct Errors {
    last: Option<String>,
    /// A job's first success after a panic proves little, so the supervisor says when that is over.
    has_panicked: bool,
    recorded: Option<String>,
}

impl JobStatus {
    pub fn new(name: &str, store: &Store) -> Self {
        Self { name: name.into(), store: store.clone(), errors: Arc::default() }
    }

    pub async fn report<T>(&self, result: Result<T, impl Display>) -> Option<T> {
        let (error, value) = (result.as_ref().err().map(ToString::to_string), result.ok());
        let mut errors = self.errors.lock().await;
        if error.is_some() && error != errors.last {
            warn!(error, "cannot {}", self.name);
        }
        errors.last = error;
        self.record(&mut errors).await;
        value
    }

    /// The pause of a job that looks for work. After a failure it is not made longer, so that `status` soon recovers.
    pub async fn rest(&self, pause: Duration) {
        let is_well = {
            let errors = self.errors.lock().await;
            errors.last.is_none() && errors.recorded.is_none()
        };
        if is_well { self.store.rest(pause).await } else { sleep(pause).await }
    }

    pub(super) async fn set_panicked(&self, has_panicked: bool) {
        if has_panicked {
            warn!(error = %Panicked, "cannot {}", self.name);
        }
        let mut errors = self.errors.lock().await;
        errors.has_panicked = has_panicked;
        self.record(&mut errors).await;
    }

    async fn record(&self, errors: &mut Errors) {
        let error = errors.has_panicked.then(|| Panicked.to_string()).or(errors.last.clone());
        if error != errors.recorded
            && self.store.set_job_error(self.name.clone(), error.clone()).await.is_ok()
        {
            errors.recorded = error;
        }
    }
}
