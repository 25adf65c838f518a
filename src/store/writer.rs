//! A thread that writes. The jobs that have queued up during a commit share the next one.
//! A second thread syncs each commit and then answers its jobs, while the first runs the next.

use std::{
    io,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc::{SyncSender, sync_channel},
    },
    thread,
    time::{Duration, Instant},
};

use tokio::sync::{Notify, mpsc, oneshot};

use super::{
    Record, Stored,
    db::{Db, DbContext},
    engine::{Engine, Scope},
    error::{Error, Result},
};

/// Jobs that may wait.
const QUEUE: usize = 512;
/// Commits that may wait for the sync of an earlier one.
const UNSYNCED: usize = 2;
/// With this many jobs at once, the writer is under load. It then waits for enough, in so many pauses at most.
const LOAD: usize = 2;
const ENOUGH: usize = 20;
const ENOUGH_IF_SHARED: usize = 32;
const GATHER_PAUSE: Duration = Duration::from_micros(500);
const GATHER_PAUSES: usize = 10;
/// On a shared store each answer costs a round trip. So the jobs other than new events make way after this
/// time for each that waits, or after the longest.
const TIME_PER_JOB: Duration = Duration::from_millis(2);
const LONGEST_TIME: Duration = Duration::from_millis(50);

/// It is run again if another job of its transaction fails.
enum Job {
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
        if let Self::Insert(record, ..) = self { Some(record) } else { None }
    }

    fn finish(self, ended: Result<()>) {
        match self {
            Self::Insert(_, stored, answer) => {
                _ = answer.send(ended.and(stored.ok_or(Error::Closed)))
            }
            Self::Other(work) => work.finish(ended),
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
    jobs: Option<mpsc::Sender<Job>>,
    threads: Vec<thread::JoinHandle<()>>,
    status: Arc<CommitStatus>,
}

/// What others can see of the commits.
struct CommitStatus {
    is_healthy: AtomicBool,
    changed: Notify,
}

struct Committer {
    engine: Arc<dyn Engine>,
    context: Arc<DbContext>,
    commits: SyncSender<Commit>,
    /// That of the jobs other than inserts.
    scope: Scope,
    /// Whether the last transaction had jobs other than inserts.
    was_long: bool,
}

/// The jobs of a transaction, and whether it has changed anything.
type Commit = (Vec<Job>, Result<bool>);

impl Writer {
    pub fn start(
        engine: Arc<dyn Engine>,
        context: Arc<DbContext>,
        scope: Scope,
    ) -> io::Result<Self> {
        let (jobs, mut queue) = mpsc::channel(QUEUE);
        let status = Arc::new(CommitStatus { is_healthy: true.into(), changed: Notify::new() });
        let (commits, unsynced) = sync_channel(UNSYNCED);
        let enough = if context.is_shared { ENOUGH_IF_SHARED } else { ENOUGH };
        let mut committer =
            Committer { engine: engine.clone(), context, commits, scope, was_long: false };
        let shown = status.clone();
        let syncer = thread::Builder::new().name("store sync".to_owned()).spawn(move || {
            unsynced.into_iter().for_each(|commit| answer(&*engine, commit, &shown));
        })?;
        let writer = thread::Builder::new().name("store".to_owned()).spawn(move || {
            let mut jobs = Vec::new();
            while !jobs.is_empty() || queue.blocking_recv_many(&mut jobs, QUEUE) > 0 {
                gather(&mut queue, &mut jobs, enough);
                jobs = committer.take_turn(jobs);
                take_waiting(&mut queue, &mut jobs);
            }
        })?;
        Ok(Self { jobs: Some(jobs), threads: vec![writer, syncer], status })
    }

    pub fn is_alive(&self) -> bool {
        !self.threads.iter().any(thread::JoinHandle::is_finished)
    }

    /// False from a failed write until the next that succeeds.
    pub fn is_healthy(&self) -> bool {
        self.status.is_healthy.load(Relaxed) && self.is_alive()
    }

    /// Resolves once a commit has changed something, or has failed, since the last call. It serves one caller.
    pub async fn changed(&self) {
        self.status.changed.notified().await;
    }

    /// Resolves once the commit is durable.
    pub async fn write<T: Send + 'static>(
        &self,
        work: impl Fn(&Db) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.submit(|answer| Job::Other(Box::new(Call { work, value: None, answer }))).await
    }

    pub async fn insert(&self, record: Record) -> Result<Stored> {
        self.submit(|answer| Job::Insert(record.into(), None, answer)).await
    }

    async fn submit<T>(&self, job: impl FnOnce(oneshot::Sender<Result<T>>) -> Job) -> Result<T> {
        let (answer, answered) = oneshot::channel();
        self.jobs
            .as_ref()
            .ok_or(Error::Closed)?
            .send(job(answer))
            .await
            .map_err(|_| Error::Closed)?;
        answered.await.map_err(|_| Error::Closed)?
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
    /// Returns the jobs that have not had their turn.
    fn take_turn(&mut self, mut jobs: Vec<Job>) -> Vec<Job> {
        jobs.sort_by_key(|job| job.record().is_none());
        let inserts = jobs.partition_point(|job| job.record().is_some());
        if !self.context.is_shared {
            // Under load the inserts go ahead alone. They are then synced and answered during the other jobs.
            let later = jobs.split_off(if inserts < LOAD { 0 } else { inserts });
            self.commit(jobs, Duration::MAX);
            return self.commit(later, Duration::MAX);
        }
        let others = jobs.len() - inserts;
        // A notification waits for the rest of one transaction and for its own. Only one of them is to be long.
        let are_inserts_alone = self.was_long && inserts > 0;
        self.was_long = others > 0 && !are_inserts_alone;
        if are_inserts_alone {
            let others = jobs.split_off(inserts);
            self.commit(jobs, Duration::MAX);
            return others;
        }
        self.commit(jobs, LONGEST_TIME.min(TIME_PER_JOB * others as u32))
    }

    /// Gives the jobs other than inserts the time `limit`, but runs at least one. Returns those that are left.
    ///
    /// A job that fails takes no other with it. Undoing it alone would cost every job a savepoint, so
    /// the transaction is rolled back, and each half of its jobs gets a new one.
    fn commit(&self, mut jobs: Vec<Job>, limit: Duration) -> Vec<Job> {
        if jobs.is_empty() {
            return jobs;
        }
        let mut begun = 0;
        let are_all_inserts = jobs.iter().all(|job| job.record().is_some());
        let scope = if are_all_inserts { Scope::Inserts } else { self.scope };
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
            return halves.flat_map(|half| self.commit(half, Duration::MAX)).chain(left).collect();
        }
        // If the other thread has ended, the jobs are dropped, and so fail.
        let _ = self.commits.send((jobs, ended));
        left
    }
}

fn take_waiting(queue: &mut mpsc::Receiver<Job>, jobs: &mut Vec<Job>) -> usize {
    let before = jobs.len();
    jobs.extend(std::iter::from_fn(|| queue.try_recv().ok()).take(QUEUE.saturating_sub(before)));
    jobs.len() - before
}

/// A commit writes some twenty pages, or has a dozen statements planned, however few jobs it has. So under
/// load it waits while more keep coming.
fn gather(queue: &mut mpsc::Receiver<Job>, jobs: &mut Vec<Job>, enough: usize) {
    for _ in 0..GATHER_PAUSES {
        if !(LOAD..enough).contains(&jobs.len()) {
            return;
        }
        thread::sleep(GATHER_PAUSE);
        if take_waiting(queue, jobs) == 0 {
            return;
        }
    }
}

/// Even a job that only read waits for the sync, since it may have seen what the one before it wrote.
fn answer(engine: &dyn Engine, (jobs, ended): Commit, status: &CommitStatus) {
    let ended = ended.and_then(|has_changed| engine.sync().map(|()| has_changed));
    // A transaction that only read says nothing about a full disk.
    if !matches!(ended, Ok(false) | Err(Error::LeaseLost)) {
        status.is_healthy.store(ended.is_ok(), Relaxed);
        status.changed.notify_one();
    }
    jobs.into_iter().for_each(|job| job.finish(ended.clone().map(drop)));
}

/// The inserts come first in `jobs`.
fn run(db: &Db, jobs: &mut [Job], limit: Duration, begun: &mut usize) -> Result<()> {
    let records = Vec::from_iter(jobs.iter().map_while(Job::record));
    let inserts = records.len();
    *begun = jobs.len().min(inserts + 1);
    let (mut stored, started) = (db.insert_all(records)?.into_iter(), Instant::now());
    for (position, job) in jobs.iter_mut().enumerate() {
        if position > inserts && started.elapsed() > limit {
            break;
        }
        *begun = (position + 1).max(*begun);
        match job {
            Job::Insert(_, outcome, _) => *outcome = stored.next(),
            Job::Other(work) => work.run(db)?,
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

        let jobs = self.jobs.as_ref().unwrap();
        let _ = jobs.send(Job::Other(Box::new(Crash))).await;
        while self.is_alive() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}
