//! A thread that writes. The jobs that have queued up during a commit share the next one.
//! A second thread syncs each commit and then answers its jobs, while the first runs the next.
//!
//! Notifications and all other jobs get a transaction in turns. So a notification waits for its own, and for
//! at most one other, which begins no further job after [`TIME_LIMIT`]. The other jobs go by their priority.

use std::{
    io,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
        mpsc::{Receiver, Sender, SyncSender, channel, sync_channel},
    },
    thread,
    time::{Duration, Instant},
};

use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, oneshot};

use super::{
    Record, Stored,
    db::{Db, DbContext},
    engine::{Engine, Scope},
    error::{Error, Result},
};
use crate::model::Priority;

/// The jobs of one priority that may wait. New events have a queue of their own.
const QUEUE: usize = 512;
/// Commits that may wait for the sync of an earlier one.
const UNSYNCED: usize = 2;
/// With this many new events at once, the writer is under load. It then waits for enough, in so many pauses at most.
const LOAD: usize = 2;
const ENOUGH: usize = 24;
const GATHER_PAUSE: Duration = Duration::from_micros(500);
const GATHER_PAUSES: usize = 10;
const TIME_LIMIT: Duration = Duration::from_millis(40);
/// One in this many transactions begins with the job that has waited longest, so that the lowest gets on too.
const OLDEST_FIRST: u64 = 4;

/// It is run again if another job of its transaction fails.
struct Job {
    action: Action,
    priority: Priority,
    queued_at: Instant,
    /// Its place in the queue.
    _permit: OwnedSemaphorePermit,
}

enum Action {
    /// All of a transaction's are stored in one step.
    Insert(Box<Record>, Option<Stored>, oneshot::Sender<Result<Stored>>),
    Other(Box<dyn Work>),
}

trait Work: Send {
    fn run(&mut self, db: &Db) -> Result<()>;
    /// Tells the caller how the transaction ended.
    fn finish(self: Box<Self>, ended: Result<()>);
}

impl Job {
    fn record(&self) -> Option<&Record> {
        if let Action::Insert(record, ..) = &self.action { Some(record) } else { None }
    }

    fn finish(self, ended: Result<()>) {
        match self.action {
            Action::Insert(_, stored, answer) => {
                _ = answer.send(ended.and(stored.ok_or(Error::Closed)))
            }
            Action::Other(work) => work.finish(ended),
        }
    }
}

struct Call<F, T> {
    work: F,
    value: Option<T>,
    answer: oneshot::Sender<Result<T>>,
}

impl<T: Send, F: Fn(&Db) -> Result<T> + Send> Work for Call<F, T> {
    fn run(&mut self, db: &Db) -> Result<()> {
        (self.work)(db).map(|value| self.value = Some(value))
    }

    fn finish(self: Box<Self>, ended: Result<()>) {
        let _ = self.answer.send(ended.and(self.value.ok_or(Error::Closed)));
    }
}

pub struct Writer {
    jobs: Option<Sender<Job>>,
    room_for_inserts: Arc<Semaphore>,
    room_by_priority: [Arc<Semaphore>; Priority::ALL.len()],
    threads: Vec<thread::JoinHandle<()>>,
    status: Arc<CommitStatus>,
}

/// What others can see of the commits.
#[derive(Default)]
struct CommitStatus {
    has_failed: AtomicBool,
    failures: AtomicU64,
    changed: Notify,
}

struct Committer {
    engine: Arc<dyn Engine>,
    context: Arc<DbContext>,
    /// That of the jobs other than inserts.
    scope: Scope,
    queue: Receiver<Job>,
    inserts: Vec<Job>,
    others: Vec<Job>,
    commits: SyncSender<Commit>,
}

/// The jobs of a transaction, and whether it has changed anything.
type Commit = (Vec<Job>, Result<bool>);

impl Writer {
    pub fn start(
        engine: Arc<dyn Engine>,
        context: Arc<DbContext>,
        scope: Scope,
    ) -> io::Result<Self> {
        let (jobs, queue) = channel();
        let (commits, unsynced) = sync_channel(UNSYNCED);
        let (inserts, others) = Default::default();
        let committer =
            Committer { engine: engine.clone(), context, scope, queue, inserts, others, commits };
        let status = Arc::<CommitStatus>::default();
        let shown = status.clone();
        let syncer = thread::Builder::new().name("store sync".to_owned()).spawn(move || {
            unsynced.into_iter().for_each(|commit| answer(&*engine, commit, &shown));
        })?;
        let writer = thread::Builder::new().name("store".to_owned()).spawn(|| committer.run())?;
        Ok(Self {
            jobs: Some(jobs),
            room_for_inserts: Semaphore::new(QUEUE).into(),
            room_by_priority: Priority::ALL.map(|_| Semaphore::new(QUEUE).into()),
            threads: vec![writer, syncer],
            status,
        })
    }

    pub fn is_alive(&self) -> bool {
        !self.threads.iter().any(thread::JoinHandle::is_finished)
    }

    /// False from a failed write until the next that succeeds.
    pub fn is_healthy(&self) -> bool {
        !self.status.has_failed.load(Relaxed) && self.is_alive()
    }

    /// How many commits have failed so far.
    pub fn failures(&self) -> u64 {
        self.status.failures.load(Relaxed)
    }

    /// Resolves once a commit has changed something, or has failed, since the last call. It serves one caller.
    pub async fn changed(&self) {
        self.status.changed.notified().await;
    }

    /// Resolves once the commit is durable.
    pub async fn write<T: Send + 'static>(
        &self,
        priority: Priority,
        work: impl Fn(&Db) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (answer, answered) = oneshot::channel();
        self.submit(priority, Action::Other(Box::new(Call { work, value: None, answer }))).await?;
        answered.await.map_err(|_| Error::Closed)?
    }

    pub async fn insert(&self, record: Record) -> Result<Stored> {
        let (answer, answered) = oneshot::channel();
        self.submit(Priority::Intake, Action::Insert(record.into(), None, answer)).await?;
        answered.await.map_err(|_| Error::Closed)?
    }

    async fn submit(&self, priority: Priority, action: Action) -> Result<()> {
        let room = match action {
            Action::Insert(..) => &self.room_for_inserts,
            Action::Other(_) => &self.room_by_priority[priority as usize],
        };
        let _permit = room.clone().acquire_owned().await.map_err(|_| Error::Closed)?;
        let job = Job { action, priority, queued_at: Instant::now(), _permit };
        self.jobs.as_ref().ok_or(Error::Closed)?.send(job).map_err(|_| Error::Closed)
    }
}

/// Waits until the threads have let go of the engine, so that the database is closed in good order.
impl Drop for Writer {
    fn drop(&mut self) {
        self.jobs = None;
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl Committer {
    fn run(mut self) {
        for round in 1.. {
            if self.inserts.is_empty() && self.others.is_empty() {
                let Ok(first) = self.queue.recv() else { return };
                self.add(first);
            }
            self.gather();
            let inserts = std::mem::take(&mut self.inserts);
            self.commit(inserts, Scope::Inserts, Duration::MAX);

            self.take_waiting();
            let mut others = std::mem::take(&mut self.others);
            let oldest =
                others.iter().map(|job| job.queued_at).min().filter(|_| round % OLDEST_FIRST == 0);
            others.sort_by_key(|job| (Some(job.queued_at) != oldest, job.priority, job.queued_at));
            self.others = self.commit(others, self.scope, TIME_LIMIT);
        }
    }

    fn add(&mut self, job: Job) {
        if job.record().is_some() { &mut self.inserts } else { &mut self.others }.push(job);
    }

    fn take_waiting(&mut self) {
        while let Ok(job) = self.queue.try_recv() {
            self.add(job);
        }
    }

    /// A commit writes some twenty pages, or has a dozen statements planned, however few events it has. So
    /// under load it waits while more keep coming.
    fn gather(&mut self) {
        self.take_waiting();
        for _ in 0..GATHER_PAUSES {
            let before = self.inserts.len();
            if !(LOAD..ENOUGH).contains(&before) {
                return;
            }
            thread::sleep(GATHER_PAUSE);
            self.take_waiting();
            if self.inserts.len() == before {
                return;
            }
        }
    }

    /// Begins no job after the time `limit`, but runs at least one. Returns those that are left.
    ///
    /// A job that fails takes no other with it. Undoing it alone would cost every job a savepoint, so
    /// the transaction is rolled back, and each half of its jobs gets a new one.
    fn commit(&self, mut jobs: Vec<Job>, scope: Scope, limit: Duration) -> Vec<Job> {
        if jobs.is_empty() {
            return jobs;
        }
        let mut begun = 0;
        let ended = self.engine.write_within(scope, &mut |transaction| {
            let db = Db::new(transaction, &self.context);
            catch_unwind(AssertUnwindSafe(|| run(&db, &mut jobs, limit, &mut begun)))
                .unwrap_or(Err(Error::Panicked))
        });
        let is_outage = begun == 0
            || matches!(ended, Err(Error::Unavailable(..) | Error::Busy | Error::NewerDatabase(_)));
        let left = jobs.split_off(if is_outage { jobs.len() } else { begun });
        if ended.is_err() && !is_outage && jobs.len() > 1 {
            let later = jobs.split_off(jobs.len() / 2);
            let halves = [jobs, later].into_iter();
            return halves
                .flat_map(|half| self.commit(half, scope, Duration::MAX))
                .chain(left)
                .collect();
        }
        // If the other thread has ended, the jobs are dropped, and so fail.
        let _ = self.commits.send((jobs, ended));
        left
    }
}

/// Even a job that only read waits for the sync, since it may have seen what the one before it wrote.
fn answer(engine: &dyn Engine, (jobs, ended): Commit, status: &CommitStatus) {
    let ended = ended.and_then(|has_changed| engine.sync().map(|()| has_changed));
    // A transaction that only read says nothing about a full disk.
    if !matches!(ended, Ok(false) | Err(Error::LeaseLost)) {
        status.has_failed.store(ended.is_err(), Relaxed);
        status.failures.fetch_add(ended.is_err().into(), Relaxed);
        status.changed.notify_one();
    }
    jobs.into_iter().for_each(|job| job.finish(ended.clone().map(drop)));
}

/// The jobs are all inserts, or none is.
fn run(db: &Db, jobs: &mut [Job], limit: Duration, begun: &mut usize) -> Result<()> {
    let records = Vec::from_iter(jobs.iter().filter_map(Job::record));
    *begun = records.len();
    let mut stored = db.insert_all(records)?.into_iter();
    let started = Instant::now();
    for (position, job) in jobs.iter_mut().enumerate() {
        match &mut job.action {
            Action::Insert(_, outcome, _) => *outcome = stored.next(),
            Action::Other(_) if position > 0 && started.elapsed() > limit => break,
            Action::Other(work) => {
                *begun = position + 1;
                work.run(db)?;
            }
        }
    }
    Ok(())
}

#[cfg(test)]
impl Writer {
    /// Ends a thread, as a bug outside any job would.
    pub async fn crash(&self) {
        struct Crash;

        impl Work for Crash {
            fn run(&mut self, _: &Db) -> Result<()> {
                Ok(())
            }

            fn finish(self: Box<Self>, _: Result<()>) {
                std::panic::resume_unwind(Box::new(()));
            }
        }

        let _ = self.submit(Priority::Low, Action::Other(Box::new(Crash))).await;
        while self.is_alive() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}
