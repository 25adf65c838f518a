//! The one thread that writes. The jobs that have queued up during a commit share the next one.

use std::{
    io,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
};

use tokio::sync::{mpsc, oneshot};

use super::{
    db::{Db, Surroundings},
    engine::Engine,
    error::{Error, Result},
};

/// Jobs that may wait, and so the most in one transaction.
const QUEUE: usize = 512;

trait Job: Send {
    /// It is run again if another job of its transaction fails.
    fn run(&mut self, db: &Db) -> Result<()>;
    /// Tells the caller how the transaction ended.
    fn finish(self: Box<Self>, ended: Result<()>);
}

struct Call<F, T> {
    work: F,
    value: Option<T>,
    answer: oneshot::Sender<Result<T>>,
}

impl<T: Send, F: Fn(&Db) -> Result<T> + Send> Job for Call<F, T> {
    fn run(&mut self, db: &Db) -> Result<()> {
        let value = catch_unwind(AssertUnwindSafe(|| (self.work)(db)));
        self.value = Some(value.map_err(|_| Error::Panicked)??);
        Ok(())
    }

    fn finish(self: Box<Self>, ended: Result<()>) {
        let _ = self.answer.send(ended.and(self.value.ok_or(Error::Closed)));
    }
}

pub struct Writer {
    jobs: Option<mpsc::Sender<Box<dyn Job>>>,
    thread: Option<thread::JoinHandle<()>>,
    is_healthy: Arc<AtomicBool>,
}

struct Committer {
    engine: Arc<dyn Engine>,
    surroundings: Arc<Surroundings>,
    is_healthy: Arc<AtomicBool>,
}

impl Writer {
    pub fn start(engine: Arc<dyn Engine>, surroundings: Arc<Surroundings>) -> io::Result<Self> {
        let ((jobs, mut queue), is_healthy) =
            (mpsc::channel(QUEUE), Arc::new(AtomicBool::new(true)));
        let committer = Committer { engine, surroundings, is_healthy: is_healthy.clone() };
        let thread = thread::Builder::new().name("store".to_owned()).spawn(move || {
            let mut batch = Vec::new();
            while queue.blocking_recv_many(&mut batch, QUEUE) > 0 {
                committer.commit(std::mem::take(&mut batch));
            }
        })?;
        Ok(Self { jobs: Some(jobs), thread: Some(thread), is_healthy })
    }

    pub fn is_alive(&self) -> bool {
        self.jobs.as_ref().is_some_and(|jobs| !jobs.is_closed())
    }

    /// False from a failed write until the next that succeeds.
    pub fn is_healthy(&self) -> bool {
        self.is_healthy.load(Relaxed) && self.is_alive()
    }

    /// Resolves after the commit.
    pub async fn write<T: Send + 'static>(
        &self,
        work: impl Fn(&Db) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (answer, answered) = oneshot::channel();
        let jobs = self.jobs.as_ref().ok_or(Error::Closed)?;
        jobs.send(Box::new(Call { work, value: None, answer })).await.map_err(|_| Error::Closed)?;
        answered.await.map_err(|_| Error::Closed)?
    }
}

/// Waits until the thread has let go of the engine, so that the database is closed in good order.
impl Drop for Writer {
    fn drop(&mut self) {
        self.jobs = None;
        self.thread.take().map(thread::JoinHandle::join);
    }
}

impl Committer {
    /// A job that fails takes no other with it. Undoing it alone would cost every job a savepoint, so
    /// the transaction is rolled back, and the jobs before and after it get one each.
    fn commit(&self, mut jobs: Vec<Box<dyn Job>>) {
        while !jobs.is_empty() {
            let mut culprit = None;
            let ended = self.engine.write(&mut |transaction| {
                let db = Db::new(transaction, &self.surroundings);
                let mut each = jobs.iter_mut().enumerate();
                each.try_for_each(|(position, job)| {
                    job.run(&db).inspect_err(|_| culprit = Some(position))
                })
            });
            // A transaction that only read says nothing about a full disk.
            if !matches!(ended, Ok(false)) {
                self.is_healthy.store(ended.is_ok(), Relaxed);
            }
            let earlier = Vec::from_iter(jobs.drain(..culprit.unwrap_or(0)));
            let finished = if culprit.is_some() { 1 } else { jobs.len() };
            jobs.drain(..finished).for_each(|job| job.finish(ended.clone().map(drop)));
            self.commit(earlier);
        }
    }
}

#[cfg(test)]
impl Writer {
    /// Ends the thread, as a bug outside any job would.
    pub async fn crash(&self) {
        struct Crash;

        impl Job for Crash {
            fn run(&mut self, _: &Db) -> Result<()> {
                Ok(())
            }

            fn finish(self: Box<Self>, _: Result<()>) {
                std::panic::resume_unwind(Box::new(()));
            }
        }

        let jobs = self.jobs.as_ref().unwrap();
        let _ = jobs.send(Box::new(Crash)).await;
        jobs.closed().await;
    }
}
