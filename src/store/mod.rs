//! SQLite. All SQL is in this module, which keeps these invariants:
//!
//! - A write returns only once its transaction is synced to the disk.
//! - An event that any destination is owed has its body. Only a delivery or the operator ends that.
//! - Every personal byte is in a body, which is indexed by whom it names and is overwritten when it
//!   is dropped.
//! - No transaction does unbounded work. Long jobs go in chunks, so that intake is not held up.
//!
//! Any number of processes may have the store open. Only one of them serves.

mod api_usage;
mod delivery;
mod erasure;
mod events;
mod keys;
mod orders;
mod retention;
mod sellers;
mod sqlite;
mod status;
mod unverified;

use std::{
    cell::Cell,
    path::PathBuf,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use chrono::{DateTime, TimeDelta, Utc};
use rusqlite::{
    Connection, Params, Row, ToSql,
    types::{Assign, FromSql, FromSqlError, FromSqlResult, ValueRef},
};
use tokio::sync::{Notify, Semaphore, watch};

use self::{
    sellers::content::TokenKeys,
    sqlite::{
        file::{self, Files},
        space::Space,
        writer::Writer,
    },
};
use crate::{
    config::StoreSettings,
    event::{Environment, Timestamp},
    model::quota::Api,
    notification::{privacy::UserHash, references::Expectation},
};

pub use self::{
    delivery::{
        destinations::{DestinationState, DestinationStatus},
        outbox::{Batch, Hold, Outgoing, Route, Selection},
        outcomes::{Delivery, DeliveryOutcome, Demand, Outcomes},
    },
    erasure::{Cause, Erasure, tombstones::Tombstone},
    events::{
        insert::{Record, State, Stored},
        query::{EventDetail, EventRow, Filter, Page},
    },
    orders::{Fetch, FetchOutcome, OrderState},
    sellers::{Put, consents::Consent},
    status::{Hour, Status},
    unverified::{Ingress, Quota, Received, RefusalFilter, RefusalRow, Unverified},
};

/// How long event ids, the hashes of erased users, and refusals are remembered.
pub const ID_RETENTION: Duration = Duration::from_hours(30 * 24);
/// The rows that a long job handles in one transaction.
const CHUNK: usize = 100;
const READERS: usize = 4;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the store failed: {0}")]
    Sql(Arc<rusqlite::Error>),
    #[error("cannot use {0}: {1}; check `store.dir`, and that this user owns it")]
    File(PathBuf, Arc<std::io::Error>),
    #[error(
        "there is no store in {0}; start `baygate serve` once, or check `store.dir` and --config"
    )]
    Missing(PathBuf),
    #[error("another `baygate serve` is using {0}; stop it, or give each its own `store.dir`")]
    Locked(PathBuf),
    #[error("{0} has format {1}, which only a newer baygate can open; it is left as it is")]
    Newer(PathBuf, usize),
    #[error(
        "{0} is damaged or is not a baygate store ({1}); it is left as it is. Restore a backup, \
         or move the folder away to start with an empty store"
    )]
    Damaged(PathBuf, String),
    #[error(
        "the store is full; make room on its disk, raise `store.max_size`, or let the waiting events be delivered"
    )]
    Full,
    #[error("the files in {0} were removed or replaced while baygate had them open; restart it")]
    Replaced(PathBuf),
    #[error(
        "upgrading the store in {0} needs {1} of free space, and its disk has {2}; make room. Nothing was changed"
    )]
    NoRoomToMigrate(PathBuf, bytesize::ByteSize, bytesize::ByteSize),
    #[error("the store's thread has ended")]
    Closed,
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sql(Arc::new(error))
    }
}

type Result<T> = std::result::Result<T, Error>;
type Sql<T> = rusqlite::Result<T>;

/// How far a job is that works in chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Done,
    More,
}

impl Progress {
    fn more_if(has_more: bool) -> Self {
        if has_more { Self::More } else { Self::Done }
    }
}

/// What a process wants with the store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Creates it if need be, and keeps other servers out.
    Serve,
    /// Creates it if need be.
    Create,
    Existing,
}

#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    dir: PathBuf,
    readers: Mutex<Vec<Connection>>,
    reading: Semaphore,
    writer: Writer,
    files: Arc<Files>,
    space: Arc<Space>,
    keys: Arc<TokenKeys>,
    checkpointing: tokio::sync::Mutex<()>,
    work_added: watch::Sender<()>,
    fetch_added: Notify,
    lock: Option<std::fs::File>,
}

impl Store {
    pub fn open(settings: &StoreSettings, access: Access) -> Result<Self> {
        let dir = &*settings.dir;
        let (connection, space, lock) = file::open(dir, settings.max_size, access)?;
        let (files, space) = (Arc::new(Files::of(dir)), Arc::new(space));
        let keys = Arc::new(TokenKeys::new(settings)?);
        Ok(Self(Arc::new(Shared {
            dir: dir.to_owned(),
            readers: Mutex::default(),
            reading: Semaphore::new(READERS),
            writer: Writer::start(connection, files.clone(), space.clone(), keys.clone())
                .map_err(file::failed(dir))?,
            files,
            space,
            keys,
            checkpointing: tokio::sync::Mutex::default(),
            work_added: watch::Sender::new(()),
            fetch_added: Notify::new(),
            lock,
        })))
    }

    #[cfg(test)]
    pub fn temporary() -> (tempfile::TempDir, Self) {
        let dir = tempfile::tempdir().unwrap();
        let settings = StoreSettings { dir: dir.path().into(), ..Default::default() };
        (dir, Self::open(&settings, Access::Create).unwrap())
    }

    /// Changes whenever this process has added to what a destination is owed.
    pub fn work_added(&self) -> watch::Receiver<()> {
        self.0.work_added.subscribe()
    }

    fn announce_work(&self) {
        self.0.work_added.send_replace(());
    }

    /// Runs `job` in a transaction that it may share with others.
    async fn write<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Db) -> Sql<T> + Send + 'static,
    ) -> Result<T> {
        self.0.writer.write(job).await
    }

    /// Runs one chunk of a job in each transaction, until the job is done.
    async fn write_chunks(
        &self,
        chunk: impl Fn(&Db) -> Sql<Progress> + Clone + Send + 'static,
    ) -> Result<()> {
        while self.write(chunk.clone()).await? == Progress::More {}
        Ok(())
    }

    /// Runs `job` on a snapshot, beside the writer.
    async fn read<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Db) -> Sql<T> + Send + 'static,
    ) -> Result<T> {
        self.0.files.last_check()?;
        let _turn = self.0.reading.acquire().await;
        let shared = self.0.clone();
        let read = tokio::task::spawn_blocking(move || {
            let idle = || shared.readers.lock().unwrap_or_else(PoisonError::into_inner);
            let spare = idle().pop();
            let mut connection = spare.map_or_else(|| file::reader(&shared.dir), Ok)?;
            let snapshot = connection.transaction()?;
            let value = job(&Db::new(&snapshot, &shared.keys));
            drop(snapshot);
            idle().push(connection);
            Ok(value?)
        });
        read.await.map_err(|_| Error::Closed)?
    }
}

/// A connection, for the length of one transaction.
struct Db<'a> {
    connection: &'a Connection,
    keys: &'a TokenKeys,
    now: Timestamp,
    wants_scrub: Cell<bool>,
    /// The bytes of the bodies that it has dropped. Each is overwritten, and so needs room in the log.
    dropped: Cell<usize>,
}

impl<'a> Db<'a> {
    fn new(connection: &'a Connection, keys: &'a TokenKeys) -> Self {
        Self {
            connection,
            keys,
            now: Timestamp(Utc::now()),
            wants_scrub: Cell::new(false),
            dropped: Cell::new(0),
        }
    }

    fn ago(&self, span: Duration) -> Timestamp {
        let time = TimeDelta::from_std(span).ok().and_then(|it| self.now.0.checked_sub_signed(it));
        Timestamp(time.unwrap_or_default())
    }

    /// The number of rows changed.
    fn run(&self, sql: &str, params: impl Params) -> Sql<usize> {
        self.connection.prepare_cached(sql)?.execute(params)
    }

    fn rows<T>(
        &self,
        sql: &str,
        params: impl Params,
        map: impl FnMut(&Row) -> Sql<T>,
    ) -> Sql<Vec<T>> {
        self.connection.prepare_cached(sql)?.query_map(params, map)?.collect()
    }

    fn row<T>(
        &self,
        sql: &str,
        params: impl Params,
        map: impl FnMut(&Row) -> Sql<T>,
    ) -> Sql<Option<T>> {
        self.connection.prepare_cached(sql)?.query_map(params, map)?.next().transpose()
    }

    fn column<T: FromSql>(&self, sql: &str, params: impl Params) -> Sql<Vec<T>> {
        self.rows(sql, params, |row| row.get(0))
    }

    /// The first column of the first row. `None` also for NULL.
    fn value<T: FromSql>(&self, sql: &str, params: impl Params) -> Sql<Option<T>> {
        Ok(self.row(sql, params, |row| row.get(0))?.flatten())
    }

    fn meta<T: FromSql>(&self, name: &str) -> Sql<Option<T>> {
        self.value("SELECT value FROM meta WHERE name = ?", [name])
    }
}

fn unreadable(error: impl std::error::Error + Send + Sync + 'static) -> rusqlite::Error {
    FromSqlError::Other(Box::new(error)).into()
}

impl ToSql for Timestamp {
    fn to_sql(&self, place: Assign) -> Sql<()> {
        place.assign_int(self.0.timestamp_millis())
    }
}

impl FromSql for Timestamp {
    fn column_result(value: ValueRef) -> FromSqlResult<Self> {
        let millis = value.as_i64()?;
        DateTime::from_timestamp_millis(millis).map(Self).ok_or(FromSqlError::OutOfRange(millis))
    }
}

impl ToSql for UserHash {
    fn to_sql(&self, place: Assign) -> Sql<()> {
        place.assign_int(self.0)
    }
}

/// Stores an enum as the word that serde has for it.
macro_rules! stored_as_word {
    ($($name:ty),*) => {$(
        impl ToSql for $name {
            fn to_sql(&self, place: Assign) -> Sql<()> {
                place.assign_transient_text(self.as_str())
            }
        }

        impl FromSql for $name {
            fn column_result(value: ValueRef) -> FromSqlResult<Self> {
                let word = serde::de::value::StrDeserializer::new(value.as_str()?);
                serde::Deserialize::deserialize(word)
                    .map_err(|error: serde::de::value::Error| FromSqlError::Other(error.into()))
            }
        }
    )*};
}

stored_as_word!(Environment, State, Ingress, Cause, Api, Expectation);
