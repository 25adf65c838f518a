//! The one thread that writes. The jobs that have queued up during a sync share the next one.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
};

use rusqlite::{Connection, TransactionBehavior};
use tokio::sync::{mpsc, oneshot};

use crate::store::{
    Db, Error, Result, Sql,
    sellers::content::TokenKeys,
    sqlite::{file::Files, space::Space},
};

/// Jobs that may wait, and so the most in one transaction.
const QUEUE: usize = 512;

/// Tells a job's caller how its transaction ended.
type Reply = Box<dyn FnOnce(&Result<()>)>;
/// Gets the transaction, or why there is none. Returns its own failure and its reply.
type Work = Box<dyn FnOnce(Result<&Db>) -> (Result<()>, Reply) + Send>;

enum Job {
    Within(Work),
    /// For what SQLite allows only outside a transaction.
    Between(Box<dyn FnOnce(&mut Connection) + Send>),
}

pub struct Writer {
    jobs: Option<mpsc::Sender<Job>>,
    thread: Option<thread::JoinHandle<()>>,
    healthy: Arc<AtomicBool>,
}

impl Writer {
    pub fn start(
        connection: Connection,
        files: Arc<Files>,
        space: Arc<Space>,
        keys: Arc<TokenKeys>,
    ) -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel(QUEUE);
        let healthy = Arc::new(AtomicBool::new(true));
        let shared = healthy.clone();
        let thread = thread::Builder::new().name("store".to_owned());
        let thread =
            thread.spawn(move || run(connection, queue, &shared, &files, &space, &keys))?;
        Ok(Self { jobs: Some(jobs), thread: Some(thread), healthy })
    }

    pub fn is_healthy(&self) -> bool {
        self.healthy.load(Relaxed) && self.jobs.as_ref().is_some_and(|jobs| !jobs.is_closed())
    }

    /// Resolves after the commit, which SQLite syncs. If any job of the transaction fails, all do.
    pub async fn write<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Db) -> Sql<T> + Send + 'static,
    ) -> Result<T> {
        let (answer, answered) = oneshot::channel();
        let job = Job::Within(Box::new(|db| {
            let value = db.and_then(|db| Ok(job(db)?));
            let failure = value.as_ref().map(|_| ()).map_err(Error::clone);
            (failure, Box::new(|committed| drop(answer.send(committed.clone().and(value)))))
        }));
        self.send(job, answered).await
    }

    pub async fn between<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Connection) -> Sql<T> + Send + 'static,
    ) -> Result<T> {
        let (answer, answered) = oneshot::channel();
        let job = Job::Between(Box::new(|it| drop(answer.send(job(it).map_err(Error::from)))));
        self.send(job, answered).await
    }

    async fn send<T>(&self, job: Job, answered: oneshot::Receiver<Result<T>>) -> Result<T> {
        let jobs = self.jobs.as_ref().ok_or(Error::Closed)?;
        jobs.send(job).await.map_err(|_| Error::Closed)?;
        answered.await.map_err(|_| Error::Closed)?
    }
}

/// Waits for the connection to close, which folds the log into the database.
impl Drop for Writer {
    fn drop(&mut self) {
        self.jobs = None;
        self.thread.take().map(thread::JoinHandle::join);
    }
}

fn run(
    mut connection: Connection,
    mut queue: mpsc::Receiver<Job>,
    healthy: &AtomicBool,
    files: &Files,
    space: &Space,
    keys: &TokenKeys,
) {
    let mut batch = Vec::new();
    while queue.blocking_recv_many(&mut batch, QUEUE) > 0 {
        let mut within = Vec::new();
        for job in batch.drain(..) {
            match job {
                Job::Within(job) => within.push(job),
                Job::Between(job) => job(&mut connection),
            }
        }
        let changes = connection.total_changes();
        let transaction = files.check(&connection).and_then(|()| {
            space.measure(&connection)?;
            Ok(connection.transaction_with_behavior(TransactionBehavior::Immediate)?)
        });
        let mut replies = Vec::with_capacity(within.len());
        let db = transaction.as_ref().map(|it| Db::new(it, keys)).map_err(Error::clone);
        let db = within.into_iter().fold(db, |db, job| {
            let (failure, reply) = job(db.as_ref().map_err(Error::clone));
            replies.push(reply);
            failure.and(db)
        });
        let committed = db.map(drop).and_then(move |()| Ok(transaction?.commit()?));
        // Nothing is acknowledged that went into a file which a restart would not find.
        let committed = committed.and_then(|()| files.check(&connection));
        if connection.total_changes() != changes {
            // If this fails, so does the next transaction.
            let _ = space.measure(&connection);
        }
        // A transaction that only read says nothing about a full disk.
        if committed.is_err() || connection.total_changes() != changes {
            healthy.store(committed.is_ok(), Relaxed);
        }
        replies.into_iter().for_each(|reply| reply(&committed));
    }
}
