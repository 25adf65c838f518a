//! Making the failures of background work visible.

use std::{fmt::Display, sync::Arc, time::Duration};

use tokio::{sync::Mutex, time::sleep};
use tracing::warn;

use super::Panicked;
use crate::store::Store;

/// The pause before an error, or its end, is written again that the store has not taken.
const RECORD_RETRY: Duration = Duration::from_secs(5);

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
    recorded: Recorded,
}

/// What the store says of the job.
#[derive(Default, PartialEq)]
enum Recorded {
    #[default]
    Well,
    Failed(String),
    /// A write that fails or is cut off may have been committed all the same.
    Unknown,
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
            errors.last.is_none() && errors.recorded == Recorded::Well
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

    /// An error stays in the store if this gateway gets the same lease back, and goes if another takes it.
    pub(super) async fn forget_errors(&self) {
        let mut errors = self.errors.lock().await;
        let recorded =
            if errors.recorded == Recorded::Well { Recorded::Well } else { Recorded::Unknown };
        *errors = Errors { recorded, ..Errors::default() };
    }

    /// Makes up for failed writes, since a job may have nothing more to report for hours.
    pub(super) async fn keep_recorded(&self) -> ! {
        loop {
            sleep(RECORD_RETRY).await;
            self.record(&mut *self.errors.lock().await).await;
        }
    }

    async fn record(&self, errors: &mut Errors) {
        let error = errors.has_panicked.then(|| Panicked.to_string()).or(errors.last.clone());
        let wanted = error.clone().map_or(Recorded::Well, Recorded::Failed);
        if errors.recorded != wanted {
            errors.recorded = Recorded::Unknown;
            if self.store.set_job_error(self.name.clone(), error).await.is_ok() {
                errors.recorded = wanted;
            }
        }
    }
}
