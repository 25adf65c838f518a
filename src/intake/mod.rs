//! The one way in: verify, normalize, store. HTTP, mail, retries and polling all pass here.

mod facts;
mod held;
mod reconcile;
mod refusals;
mod sellers;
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

use self::verify::Verified;
pub use self::{
    reconcile::HORIZON,
    refusals::{Retried, RetryError},
};
use crate::{
    config::Config,
    ebay::{Client, Keyring, Need},
    metrics::Metrics,
    notification::refusal::{Reason, Refusal},
    store::{Received, Store, Stored},
};

/// A larger body is read on a thread of its own, so that it does not hold up the small ones.
const LARGE: usize = 64 << 10;
/// How many large bodies are read at one time. Each needs a multiple of its size in memory.
const LARGE_AT_ONCE: usize = 2;

pub struct Intake {
    pub config: Config,
    pub store: Store,
    pub metrics: Arc<Metrics>,
    pub accounts: Vec<Account>,
    large: Semaphore,
    refusals: refusals::Throttle,
}

/// An app, with its way to eBay.
pub struct Account {
    pub ebay: Arc<Client>,
    keyring: Arc<Keyring>,
    /// Whether this process has recorded that the app's Dev ID is right.
    is_dev_id_proven: AtomicBool,
}

#[derive(Debug)]
pub enum Outcome {
    /// It is on the disk.
    Stored(Stored),
    /// It is on the disk, and is verified when its key comes.
    Held,
    Refused(Refusal),
}

/// Why a notification is to be believed.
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
    pub async fn new(config: Config, store: Store) -> anyhow::Result<Arc<Self>> {
        let metrics = Arc::new(Metrics::default());
        let mut keyrings = HashMap::new();
        let mut accounts = Vec::new();
        for app in &config.apps {
            store.register(&app.name, app.environment, &app.exchange).await?;
            let keyring =
                Keyring::load(&app.api_url, config.key_cache, store.clone(), metrics.clone())
                    .await?;
            let keyring = keyrings.entry(&app.api_url).or_insert(Arc::new(keyring)).clone();
            let ebay = Client::new(app.clone())?.into();
            accounts.push(Account { ebay, keyring, is_dev_id_proven: false.into() });
        }
        let (large, refusals) = (Semaphore::new(LARGE_AT_ONCE), refusals::Throttle::default());
        Ok(Arc::new(Self { config, store, metrics, accounts, large, refusals }))
    }

    pub fn account(&self, app: &str) -> Option<&Account> {
        self.accounts.iter().find(|it| it.ebay.app.name == app)
    }

    /// Takes a notification that has just arrived.
    pub async fn take(&self, account: &Account, received: Received) -> Outcome {
        let protocol = received.way.protocol().as_str();
        let (outcome, word) =
            match self.admit(account, &received, Trust::PROOF, Need::Request).await {
                Ok(new @ Stored::New(_)) => (Outcome::Stored(new), "stored"),
                Ok(duplicate) => (Outcome::Stored(duplicate), "duplicate"),
                Err(it)
                    if it.reason == Reason::KeyUnavailable
                        && self.hold(account, &received).await =>
                {
                    (Outcome::Held, "held")
                }
                Err(refusal) => return self.refuse(account, received, refusal).await,
            };
        self.metrics.notification(protocol, word);
        debug!(app = account.ebay.app.name, protocol, ?outcome, "took a notification");
        outcome
    }

    /// Verifies, normalizes and stores.
    async fn admit(
        &self,
        account: &Account,
        received: &Received,
        trust: Trust,
        need: Need,
    ) -> Result<Stored, Refusal> {
        let key = verify::key(account, received, trust, need).await?;
        let (app, bounds) = (account.ebay.app.clone(), self.config.limits.bounds);
        let read = move |received: &Received| verify::read(&app, received, trust, key, bounds);
        match self.compute(received, read).await?? {
            Verified::Fresh { record, proves_dev_id } => {
                if proves_dev_id {
                    self.record_dev_id(account).await;
                }
                self.store.insert(*record).await.map_err(unavailable)
            }
            Verified::Late(id, _) if self.store.knows(id).await.map_err(unavailable)? => {
                Ok(Stored::Duplicate(id))
            }
            Verified::Late(_, refusal) => Err(refusal),
        }
    }

    /// No call to eBay checks the Dev ID, so `doctor` goes by this record.
    async fn record_dev_id(&self, account: &Account) {
        let app = &account.ebay.app;
        if let Some(dev_id) = &app.keyset.dev_id
            && !account.is_dev_id_proven.swap(true, Relaxed)
            && self.store.set_proven_dev_id(&app.name, dev_id.fingerprint()).await.is_err()
        {
            account.is_dev_id_proven.store(false, Relaxed);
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
