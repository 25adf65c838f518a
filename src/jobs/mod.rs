//! Background work: named jobs under a supervisor, a pool that takes turns by key, the back-off and the brake.

mod backoff;
mod brake;
mod pool;
mod status;
mod supervisor;

pub use self::{
    backoff::Backoff,
    brake::Brake,
    pool::{Limits, Pool},
    status::JobStatus,
    supervisor::Supervisor,
};

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;

/// The panic's own message may quote data, so only the standard error stream has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it panicked, which is a bug in baygate; please report it, with the log")]
pub struct Panicked;

pub async fn catch_panic<T>(work: impl Future<Output = T>) -> Result<T, Panicked> {
    AssertUnwindSafe(work).catch_unwind().await.map_err(|_| Panicked)
}
