//! Running named jobs. One that fails or panics shows in `status`, and starts again.

use std::{fmt::Display, pin::pin, time::Duration};

use futures_util::future::OptionFuture;
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::{Backoff, JobStatus, catch_panic};
use crate::store::{Lease, Store, Takeover};

const RESTART: Backoff =
    Backoff { first: Duration::from_secs(1), longest: Duration::from_secs(30) };
/// A job that has run this long since a panic counts as recovered.
const STABLE: Duration = Duration::from_mins(1);
/// A job that has failed is done again this soon, however long its usual pause is.
const LONGEST_RETRY: Duration = Duration::from_mins(1);

pub struct Supervisor {
    store: Store,
    takeover: Takeover,
    jobs: JoinSet<()>,
    stopping: CancellationToken,
}

impl Supervisor {
    pub fn new(store: &Store, takeover: Takeover) -> Self {
        Self {
            store: store.clone(),
            takeover,
            jobs: JoinSet::new(),
            stopping: CancellationToken::new(),
        }
    }

    /// Runs a job that has a loop of its own, until it returns. `name` follows "cannot".
    /// On a shared store, it runs only while this gateway holds the lease of that name.
    pub fn keep<F: Future<Output = ()> + Send>(
        &mut self,
        name: &str,
        job: impl Fn(JobStatus) -> F + Send + Sync + 'static,
    ) {
        let (name, store, stopping) = (name.to_owned(), self.store.clone(), self.stopping.clone());
        let (takeover, status) = (self.takeover, JobStatus::new(&name, &store));
        self.jobs.spawn(async move {
            loop {
                let lease = tokio::select! {
                    biased;
                    lease = store.lease(&name, takeover) => lease,
                    () = stopping.cancelled() => return,
                };
                let running = async {
                    tokio::select! {
                        () = restart_after_panics(&status, &job) => {}
                        never = status.keep_recorded() => never,
                    }
                };
                let lost = OptionFuture::from(lease.as_ref().map(Lease::lost));
                tokio::select! {
                    () = Lease::scope(lease.clone(), running) => return,
                    Some(()) = lost => warn!("this gateway no longer holds the lease to {name}"),
                }
                status.forget_errors().await;
            }
        });
    }

    /// Does a job now, and again after each pause.
    pub fn every<E: Display + Send, F: Future<Output = Result<(), E>> + Send>(
        &mut self,
        name: &str,
        pause: Duration,
        job: impl Fn() -> F + Clone + Send + Sync + 'static,
    ) {
        self.keep(name, move |status| {
            let job = job.clone();
            async move {
                loop {
                    let is_done = status.report(job().await).await.is_some();
                    status.rest(if is_done { pause } else { pause.min(LONGEST_RETRY) }).await;
                }
            }
        });
    }

    /// Lets the jobs return by themselves for this long, and ends the rest.
    pub async fn stop(mut self, grace: Duration) {
        self.stopping.cancel();
        let _ = timeout(grace, async { while self.jobs.join_next().await.is_some() {} }).await;
        self.jobs.shutdown().await;
    }
}

async fn restart_after_panics<F: Future<Output = ()>>(
    status: &JobStatus,
    job: &impl Fn(JobStatus) -> F,
) {
    let mut panics = 0;
    loop {
        let mut run = pin!(catch_panic(job(status.clone())));
        let recovery = async {
            sleep(STABLE).await;
            panics = 0;
            status.set_panicked(false).await;
            std::future::pending().await
        };
        if tokio::select! { ended = &mut run => ended, never = recovery => never }.is_ok() {
            return;
        }
        status.set_panicked(true).await;
        sleep(RESTART.wait(panics)).await;
        panics += 1;
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::mpsc;

    use super::*;

    #[tokio::test]
    async fn on_sqlite_a_job_that_fails_or_panics_shows_in_the_status_and_starts_again() {
        let (_dir, store) = Store::temporary();
        let (mut supervisor, (runs, mut started)) =
            (Supervisor::new(&store, Takeover::WhenFree), mpsc::unbounded_channel());
        supervisor.every("try", Duration::ZERO, move || {
            let (order, ordered) = tokio::sync::oneshot::channel();
            runs.send(order).unwrap();
            async { ordered.await.unwrap() }
        });
        let shown = async || store.status().await.unwrap().failed_jobs.remove("try");
        let mut run = started.recv().await.unwrap();
        for (outcome, expected) in [(Err("no luck"), Some("no luck")), (Ok(()), None)] {
            run.send(outcome).unwrap();
            run = started.recv().await.unwrap();
            assert_eq!(shown().await.as_deref(), expected);
        }
        drop(run);
        started.recv().await.unwrap().send(Ok(())).unwrap();
        let _run = started.recv().await.unwrap();
        assert!(shown().await.unwrap().contains("panicked"));

        tokio::time::pause();
        sleep(STABLE).await;
        tokio::time::resume();
        timeout(STABLE, async { while shown().await.is_some() {} }).await.unwrap();
    }

    #[tokio::test]
    async fn on_sqlite_a_daily_job_is_soon_tried_again_and_its_error_goes_though_writes_fail() {
        let (dir, store) = Store::temporary();
        let (mut supervisor, (runs, mut started)) =
            (Supervisor::new(&store, Takeover::WhenFree), mpsc::unbounded_channel());
        let shown = async || store.status().await.unwrap().failed_jobs.remove("try");
        // The row stands for a write that is committed, though its answer is lost.
        let beside = rusqlite::Connection::open(dir.path().join("baygate.db")).unwrap();
        let refuse_writes = "INSERT INTO failed_jobs VALUES ('try', 'no luck');
            CREATE TRIGGER no_insert BEFORE INSERT ON failed_jobs BEGIN SELECT raise(ABORT, 'no'); END;
            CREATE TRIGGER no_delete BEFORE DELETE ON failed_jobs BEGIN SELECT raise(ABORT, 'no'); END";
        beside.execute_batch(refuse_writes).unwrap();
        supervisor.every("try", Duration::from_hours(24), move || {
            let (order, ordered) = tokio::sync::oneshot::channel();
            runs.send(order).unwrap();
            async { ordered.await.unwrap() }
        });

        started.recv().await.unwrap().send(Err("no luck")).unwrap();
        sleep(Duration::from_millis(200)).await;
        tokio::time::pause();
        tokio::time::advance(LONGEST_RETRY).await;
        tokio::time::resume();
        timeout(2 * LONGEST_RETRY, started.recv()).await.unwrap().unwrap().send(Ok(())).unwrap();
        sleep(Duration::from_millis(200)).await;
        assert_eq!(shown().await.as_deref(), Some("no luck"));

        beside.execute_batch("DROP TRIGGER no_delete").unwrap();
        timeout(STABLE, async { while shown().await.is_some() {} }).await.unwrap();
    }
}
