//! Running the tasks in the store's queue.
//!
//! The worker owns what all kinds share: turns by seller, suspension, the back-off, the brake, and masking
//! errors. A kind is a [`Handler`], which only calls eBay and decides what follows.

mod outcome;
mod suspension;
#[cfg(test)]
mod tests;
mod worker;

use std::time::Duration;

pub use self::{
    outcome::{MANY_ATTEMPTS, Outcome, Plan, Setback},
    suspension::{change_event, suspend},
    worker::{run_now, start},
};
use crate::{
    context::Context,
    ebay::{self, Client},
    jobs::{Backoff, Limits},
    model::{
        Seller,
        task::{Task, TaskKind},
    },
    store, text,
};

pub trait Handler: 'static {
    const KIND: TaskKind;
    /// What its worker does. It follows "cannot" in `status`, and names the lease.
    const JOB: &str;
    /// For the batches that run at one time. The key is the seller.
    const LIMITS: Limits = Limits { shared: 32, per_key: 4, total: 256 };
    /// The most tasks in one batch. They all have the same seller.
    const BATCH: usize = 1;
    /// For a kind whose batch is one call. A seller then has one batch at a time, and after one that was not
    /// full, the next has this long to gather.
    const GATHER: Option<Duration> = None;
    /// The waits after a try that has failed.
    const RETRY: Backoff =
        Backoff { first: Duration::from_secs(1), longest: Duration::from_secs(50) };
    const RUNS_WHILE_SUSPENDED: bool = false;

    /// Tries a batch once, and gives an outcome for each of its tasks.
    fn run(
        attempt: Attempt<'_>,
        batch: &[Task],
    ) -> impl Future<Output = Result<Vec<Outcome>, store::Error>> + Send;

    /// What becomes of a task that could not run, or whose `run` has not given an outcome.
    fn after_setback(_: &Context, _: Option<&Seller>, task: &Task, setback: Setback) -> Outcome {
        Outcome::new(
            task,
            if setback == Setback::SellerRemoved { Plan::Remove } else { Plan::Retry(setback) },
        )
    }
}

/// What a handler works with.
#[derive(Clone, Copy)]
pub struct Attempt<'a> {
    pub context: &'a Context,
    pub ebay: &'a Client,
    pub seller: &'a Seller,
}

impl Attempt<'_> {
    /// eBay's message may quote the seller, or any of the `personal` texts.
    pub fn masked(self, error: &ebay::Error, personal: &[&str]) -> String {
        text::masked(
            &error.to_string(),
            self.seller.user.username.as_deref().into_iter().chain(personal.iter().copied()),
        )
    }

    /// What a failed call means for a task. A rejected token also suspends the seller.
    pub async fn setback(
        self,
        error: &ebay::Error,
        personal: &[&str],
    ) -> Result<Setback, store::Error> {
        let message = self.masked(error, personal);
        Ok(match error {
            ebay::Error::Credential => {
                suspend(self.context, self.seller, error).await.map(|()| Setback::Suspended)?
            }
            ebay::Error::OverBudget(_) | ebay::Error::FieldLimit { .. } => {
                Setback::OverBudget(message)
            }
            _ if error.is_over_quota() => Setback::OverLimit(message),
            _ => Setback::Failed(message),
        })
    }
}
