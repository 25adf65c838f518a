//! The one way in for a notification: verify, normalize, store. HTTP, mail and retries all pass here.

mod held;
mod refusals;
mod verify;

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::sync::Semaphore;
use tracing::debug;

pub use self::refusals::{Retried, RetryError};
use self::verify::Verified;
use crate::{
    context::{AppClient, Context},
    ebay::Need,
    notification::refusal::{Reason, Refusal},
    store::{Received, Stored},
};

/// A larger body is read on a thread of its own, so that it does not hold up the small ones.
const LARGE: usize = 64 << 10;
/// How many large bodies are read at one time. Each needs a multiple of its size in memory.
const LARGE_AT_ONCE: usize = 2;

/// eBay waits for three seconds, and a database that is cut off gives no error.
pub const DEADLINE: Duration = Duration::from_millis(2700);

pub struct Intake {
    pub context: Arc<Context>,
    large: Semaphore,
    refusals: refusals::Throttle,
    /// For each app, whether this process has recorded that its Dev ID is right.
    proven_dev_ids: HashMap<String, AtomicBool>,
}

#[derive(Debug)]
pub enum Outcome {
    /// It is on the disk.
    Stored(Stored),
    /// It is on the disk, and is verified when its key comes.
    Held,
    Refused(Refusal),
}

/// Why a notification is trusted.
#[derive(Clone, Copy)]
pub enum Trust {
    /// `max_skew` replaces the app's own.
    Proof {
        max_skew: Option<Duration>,
    },
    Operator,
}

impl Trust {
    const PROOF: Self = Self::Proof { max_skew: None };
}

impl Intake {
    pub fn new(context: Arc<Context>) -> Self {
        let apps = context.config.apps.iter();
        Self {
            proven_dev_ids: apps.map(|app| (app.name.clone(), false.into())).collect(),
            context,
            large: Semaphore::new(LARGE_AT_ONCE),
            refusals: refusals::Throttle::default(),
        }
    }

    /// Takes a notification that has just arrived.
    pub async fn receive(&self, client: &AppClient, received: Received) -> Outcome {
        let (protocol, taking) = (received.way.protocol().as_str(), self.take(client, received));
        if !self.context.store.is_shared() {
            return taking.await;
        }
        tokio::time::timeout(DEADLINE, taking).await.unwrap_or_else(|_| {
            let refusal = Reason::StoreUnavailable.because("the database has not answered in time");
            self.record_refusal(Some(&client.ebay.app.name), &refusal);
            self.context.metrics.notification(protocol, "refused");
            Outcome::Refused(refusal)
        })
    }

    async fn take(&self, client: &AppClient, received: Received) -> Outcome {
        let protocol = received.way.protocol().as_str();
        let (outcome, word) = match self.admit(client, &received, Trust::PROOF, Need::Request).await
        {
            Ok(new @ Stored::New(_)) => (Outcome::Stored(new), "stored"),
            Ok(duplicate) => (Outcome::Stored(duplicate), "duplicate"),
            Err(it)
                if it.reason == Reason::KeyUnavailable && self.hold(client, &received).await =>
            {
                (Outcome::Held, "held")
            }
            Err(refusal) => return self.refuse(client, received, refusal).await,
        };
        self.context.metrics.notification(protocol, word);
        debug!(app = client.ebay.app.name, protocol, ?outcome, "took a notification");
        outcome
    }

    /// Verifies, normalizes and stores.
    async fn admit(
        &self,
        client: &AppClient,
        received: &Received,
        trust: Trust,
        need: Need,
    ) -> Result<Stored, Refusal> {
        let key = verify::key(client, received, trust, need).await?;
        let (app, bounds) = (client.ebay.app.clone(), self.context.config.limits.bounds);
        let read = move |received: &Received| verify::read(&app, received, trust, key, bounds);
        match self.compute(received, read).await?? {
            Verified::Fresh { record, proves_dev_id } => {
                if proves_dev_id {
                    self.record_dev_id(client).await;
                }
                self.context.store.insert(*record).await.map_err(unavailable)
            }
            Verified::Late(id, _) if self.context.store.knows(id).await.map_err(unavailable)? => {
                Ok(Stored::Duplicate(id))
            }
            Verified::Late(_, refusal) => Err(refusal),
        }
    }

    /// No call to eBay checks the Dev ID, so `doctor` goes by this record.
    async fn record_dev_id(&self, client: &AppClient) {
        let app = &client.ebay.app;
        if let Some(dev_id) = &app.keyset.dev_id
            && let Some(is_proven) = self.proven_dev_ids.get(&app.name)
            && !is_proven.swap(true, Relaxed)
            && self.context.store.set_proven_dev_id(&app.name, dev_id.fingerprint()).await.is_err()
        {
            is_proven.store(false, Relaxed);
        }
    }

    /// Does work that takes time in proportion to the body.
    async fn compute<T: Send + 'static>(
        &self,
        received: &Received,
        work: impl FnOnce(&Received) -> T + Send + 'static,
    ) -> Result<T, Reason> {
        if received.body.len() <= LARGE {
            return Ok(work(received));
        }
        let (_turn, received) = (self.large.acquire().await, received.clone());
        tokio::task::spawn_blocking(move || work(&received)).await.map_err(|_| Reason::Overloaded)
    }
}

fn unavailable(error: crate::store::Error) -> Refusal {
    Reason::StoreUnavailable.because(error)
}
