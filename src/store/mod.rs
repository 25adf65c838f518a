//! What baygate keeps, by subject. All SQL is in this module, which keeps these invariants:
//!
//! - A write returns only once its transaction is durable.
//! - An event that any destination is owed has its body. Only a delivery or the operator ends that.
//! - Every personal byte is in a body, which is indexed by whom it names and is overwritten when it
//!   is dropped.
//! - No transaction does unbounded work. Long jobs go in chunks, so that intake is not held up.
//! - Reads and writes go by their [`Priority`]. It is the lowest, unless they name another.
//! - Writes that could meet take turns, so one can read, decide and write with no lock of its own.
//!
//! A subject's decisions are pure functions in its `rules`. Its other files load their inputs and apply
//! their results, through the traits in [`engine`]. Only `sqlite` and `postgres` know a database.

mod api_usage;
mod clock;
mod db;
mod delivery;
mod engine;
mod erasure;
mod error;
mod events;
mod forms;
mod gateways;
mod keys;
mod listings;
mod moving;
mod orders;
mod postgres;
mod restore;
mod retention;
mod room;
mod sealing;
mod sellers;
mod sql;
mod sqlite;
mod status;
mod stock;
mod tasks;
#[cfg(test)]
pub mod tests;
mod unverified;
mod writer;

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64},
    },
    time::{Duration, Instant},
};

use chrono::{DateTime, Utc};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::{Notify, Semaphore, watch};

use self::{
    api_usage::CallCounts,
    clock::DatabaseClock,
    db::{Db, DbContext},
    engine::{Chore, Engine, Scope},
    error::{Result, unreadable},
    gateways::Membership,
    postgres::Postgres,
    sealing::SealingKeys,
    sql::{Query, Row, new_row, params},
    sqlite::Sqlite,
    tasks::Wakers,
    writer::Writer,
};
pub use self::{
    delivery::{
        destinations::{DestinationState, DestinationStatus},
        outbox::{Batch, Hold, Selection},
        outcomes::{BatchRequest, Outcomes},
        progress::{Delivery, FailingEvent},
        rules::{DeliveryOutcome, Outgoing, Route, State},
    },
    engine::{Access, Progress},
    erasure::{Cause, Erasure, tombstones::Tombstone},
    error::Error,
    events::{
        insert::Stored,
        query::{EventDetail, EventRow, Filter, Page},
        record::Record,
    },
    gateways::{Lease, Profile, Takeover},
    listings::{
        reads::listing_task,
        state::{KnownListings, ListingChanges, SkuListing},
    },
    orders::shipments::Admission,
    orders::{fetches::WaitingFetch, state::OrderState, traces::OrderTraces},
    sellers::{
        consents::{Consent, ConsentOutcome},
        rules::Put,
    },
    status::{Hour, Status},
    stock::{StockFilter, StockState},
    tasks::{Effect, Next, TaskUpdate, due::DueTasks, status::TaskStatus},
    unverified::{Ingress, Quota, Received, RefusalFilter, RefusalRow, Unverified},
};
use crate::{
    config::StoreSettings,
    event::Environment,
    model::{Clock, Priority},
};

const ENVIRONMENTS: [Environment; 2] = [Environment::Production, Environment::Sandbox];
/// How long event ids, the hashes of erased users, and refusals are remembered.
pub const ID_RETENTION: Duration = Duration::from_hours(30 * 24);
/// The rows that a long job handles in one transaction.
const CHUNK: usize = 100;
/// The reads that run at one time. One of them is kept for work above the lowest priority.
const READERS: usize = 4;

#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    writer: Writer,
    /// On a shared store, the outcomes of deliveries are written beside new events.
    outcome_writer: Option<Writer>,
    engine: Arc<dyn Engine>,
    context: Arc<DbContext>,
    database_clock: Arc<DatabaseClock>,
    readers: Semaphore,
    low_readers: Semaphore,
    call_counts: CallCounts,
    /// Whether intake has found no room, even after giving up old content.
    is_refusing: AtomicBool,
    /// How many commits had failed when a test write last succeeded.
    probed_failures: AtomicU64,
    work_added: watch::Sender<()>,
    task_added: Wakers,
    membership: watch::Sender<Membership>,
    lease_wanted: Notify,
}

fn open_engine(
    settings: &StoreSettings,
    access: Access,
    context: &DbContext,
    clock: &DatabaseClock,
) -> Result<Arc<dyn Engine>> {
    if let Some(database) = &settings.database {
        let engine = Postgres::open(database, access)?;
        let asked_at = Instant::now();
        clock.set(engine.now()?, asked_at);
        return Ok(Arc::new(engine));
    }
    let engine = Sqlite::open(settings, access)?;
    engine.read(&mut |snapshot| match Db::new(snapshot, context).meta_text(moving::MOVED)? {
        Some(place) if access != Access::Move => Err(Error::Moved(place)),
        _ => Ok(()),
    })?;
    sellers::finish_upgrade(&engine, context).map(|()| Arc::new(engine) as _)
}

/// Makes `job` fail if the calling task's lease has been lost.
fn under_lease<T>(job: impl Fn(&Db) -> Result<T>) -> impl Fn(&Db) -> Result<T> {
    let lease = Lease::current();
    move |db| lease.iter().try_for_each(|it| it.check(db)).and_then(|()| job(db))
}

impl Store {
    pub fn open(settings: &StoreSettings, access: Access) -> Result<Self> {
        Self::with_clock(settings, access, None)
    }

    /// A test's `clock` takes the place of the database's.
    fn with_clock(settings: &StoreSettings, access: Access, clock: Option<Clock>) -> Result<Self> {
        let database_clock = Arc::<DatabaseClock>::default();
        let source = database_clock.clone();
        let clock = clock.unwrap_or_else(|| Clock::new(move || source.now()));
        let (keys, is_shared) = (SealingKeys::new(settings)?, settings.database.is_some());
        let context = Arc::new(DbContext { keys, clock, is_shared });
        // An engine may not block a thread of the runtime.
        let engine = std::thread::scope(|scope| {
            scope.spawn(|| open_engine(settings, access, &context, &database_clock)).join()
        });
        let engine = engine.map_err(|_| Error::Panicked)??;
        let writer = |scope| {
            let started = Writer::start(engine.clone(), context.clone(), scope);
            started.map_err(|error| Error::Sql(Arc::new(error)))
        };
        Ok(Self(Arc::new(Shared {
            writer: writer(Scope::Everything)?,
            outcome_writer: is_shared.then(|| writer(Scope::Outcomes)).transpose()?,
            engine,
            context,
            database_clock,
            readers: Semaphore::new(READERS),
            low_readers: Semaphore::new(READERS - 1),
            call_counts: CallCounts::default(),
            is_refusing: false.into(),
            probed_failures: 0.into(),
            work_added: watch::Sender::new(()),
            task_added: Wakers::default(),
            membership: watch::Sender::default(),
            lease_wanted: Notify::new(),
        })))
    }

    /// The time by which work is scheduled. On PostgreSQL it is the server's, so all gateways agree on it.
    pub fn now(&self) -> DateTime<Utc> {
        self.0.context.clock.now()
    }

    /// False once nothing can be written until a restart.
    pub fn is_alive(&self) -> bool {
        self.0.writer.is_alive() && self.0.outcome_writer.iter().all(Writer::is_alive)
    }

    /// Whether a `serve` has this store, in this process or another.
    pub async fn is_served(&self) -> Result<bool> {
        self.with_engine(|engine| engine.is_served()).await
    }

    /// Copies one moment of the store into the folder `target`, which can then be a `store.dir`.
    pub async fn backup(&self, target: &Path) -> Result<u64> {
        let target = target.to_owned();
        self.with_engine(move |engine| engine.backup(&target)).await
    }

    /// Why the data is not safe, if the database knows a reason.
    pub async fn check_integrity(&self) -> Result<Option<String>> {
        self.with_engine(|engine| engine.check_integrity()).await
    }

    /// Folds the log into the database if it is long. It first waits for a write, but another process's shows
    /// only after a second.
    pub async fn checkpoint(&self) -> Result<()> {
        let _ = tokio::time::timeout(Duration::from_secs(1), self.0.writer.changed()).await;
        self.maintain(Chore::Checkpoint).await.map(drop)
    }

    /// Makes the work due whose last try lies in the future, because the clock has been put back since.
    pub async fn follow_clock(&self) -> Result<()> {
        self.write_chunks(|db| db.reschedule_deliveries()).await?;
        self.write_chunks(|db| db.reschedule_tasks()).await?;
        self.announce_work();
        Ok(())
    }

    /// Changes whenever this process has added to what a destination is owed.
    pub fn work_added(&self) -> watch::Receiver<()> {
        self.0.work_added.subscribe()
    }

    fn announce_work(&self) {
        self.0.work_added.send_replace(());
    }

    async fn write<T: Send + 'static>(
        &self,
        job: impl Fn(&Db) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.write_at(Priority::Low, job).await
    }

    /// Runs `job` in a transaction that it may share with others. It may be run more than once.
    async fn write_at<T: Send + 'static>(
        &self,
        priority: Priority,
        job: impl Fn(&Db) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.0.writer.write(priority, under_lease(job)).await
    }

    /// For a job that stays within [`Scope::Outcomes`].
    async fn write_outcomes<T: Send + 'static>(
        &self,
        job: impl Fn(&Db) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let writer = self.0.outcome_writer.as_ref().unwrap_or(&self.0.writer);
        writer.write(Priority::High, under_lease(job)).await
    }

    /// Runs `job` for each item, in this order. A transaction takes as many as it has time for.
    async fn write_each<I: Send + 'static, T: Send + 'static>(
        &self,
        items: Vec<I>,
        job: impl Fn(&Db, &I) -> Result<T> + Clone + Send + 'static,
    ) -> Result<Vec<T>> {
        let writes = items.into_iter().map(|item| {
            let job = job.clone();
            self.write(move |db| job(db, &item))
        });
        stream::iter(Vec::from_iter(writes)).buffered(CHUNK).try_collect().await
    }

    /// For a job that mostly finds nothing to change. On a shared store each round trip of a write keeps
    /// intake waiting, so the job is first tried on a snapshot.
    async fn write_if_needed<T: Send + 'static>(
        &self,
        priority: Priority,
        job: impl Fn(&Db) -> Result<T> + Clone + Send + 'static,
    ) -> Result<T> {
        if self.is_shared() {
            match self.read_at(priority, under_lease(job.clone())).await {
                Err(Error::ReadOnly) => {}
                done => return done,
            }
        }
        self.write_at(priority, job).await
    }

    /// Runs one chunk of a job in each transaction, until the job is done.
    async fn write_chunks(
        &self,
        chunk: impl Fn(&Db) -> Result<Progress> + Clone + Send + 'static,
    ) -> Result<()> {
        self.write_until_done(Priority::Low, move |db| {
            Ok((chunk(db)? == Progress::Done).then_some(()))
        })
        .await
    }

    /// Runs `attempt` in one transaction after the other, until it gives a value.
    async fn write_until_done<T: Send + 'static>(
        &self,
        priority: Priority,
        attempt: impl Fn(&Db) -> Result<Option<T>> + Clone + Send + 'static,
    ) -> Result<T> {
        let mut done = self.write_if_needed(priority, attempt.clone()).await?;
        loop {
            match done {
                Some(value) => return Ok(value),
                None => done = self.write_at(priority, attempt.clone()).await?,
            }
        }
    }

    async fn read<T: Send + 'static>(
        &self,
        job: impl Fn(&Db) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.read_at(Priority::Low, job).await
    }

    /// Runs `job` on a snapshot, beside the writer.
    async fn read_at<T: Send + 'static>(
        &self,
        priority: Priority,
        job: impl Fn(&Db) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let _low_permit = match priority {
            Priority::Low => self.0.low_readers.acquire().await.ok(),
            _ => None,
        };
        let (_permit, context) = (self.0.readers.acquire().await, self.0.context.clone());
        self.with_engine(move |engine| {
            let mut value = None;
            engine.read(&mut |snapshot| {
                job(&Db::new(snapshot, &context)).map(|it| value = Some(it))
            })?;
            value.ok_or(Error::Closed)
        })
        .await
    }

    async fn maintain(&self, chore: Chore) -> Result<Progress> {
        self.with_engine(move |engine| engine.maintain(chore)).await
    }

    async fn with_engine<T: Send + 'static>(
        &self,
        call: impl FnOnce(&dyn Engine) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let engine = self.0.engine.clone();
        tokio::task::spawn_blocking(move || call(&*engine)).await.map_err(|_| Error::Panicked)?
    }
}
