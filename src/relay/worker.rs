//! Takes batches from the store to a sink, and records what became of each event.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::{
    IDLE_CHECK, STORE_RETRY,
    rejected::RejectedRetry,
    reporter::StatusReporter,
    sink::{RECONNECT, Sink},
    unrouted::UnroutedRetry,
};
use crate::{
    jobs::JobStatus,
    metrics::Metrics,
    store::{self, DeliveryOutcome, Outcomes, Outgoing, Store},
    text,
};

/// The most events that are sent before their outcomes are awaited.
const MAX_BATCH: usize = 512;
/// The same where space is low, since recording a batch needs room in the store's log.
const SMALL_BATCH: usize = 64;
/// The pause after a short batch, so that more events share the next syncs.
const BATCH_LINGER: Duration = Duration::from_millis(10);
/// The same on a shared store, where each batch costs round trips.
const SHARED_LINGER: Duration = Duration::from_millis(50);
/// After a connection that lasted this long, the back-off starts again.
const STABLE_CONNECTION: Duration = Duration::from_secs(20);

pub struct Worker {
    destination: &'static str,
    store: Store,
    metrics: Arc<Metrics>,
    stop: CancellationToken,
    status: StatusReporter,
    /// It has the errors of the store, which are not the destination's.
    job: JobStatus,
    unrouted: UnroutedRetry,
    rejected: RejectedRetry,
    /// It follows the last batch, so that few events are looked at which are too large to fit in.
    batch_size: usize,
}

/// What is left after a round of sending.
enum Backlog {
    Empty,
    /// All that waited has been sent.
    CaughtUp,
    MoreWaits,
}

impl Worker {
    pub fn new(
        destination: &'static str,
        store: Store,
        metrics: Arc<Metrics>,
        job: JobStatus,
        stop: CancellationToken,
    ) -> Self {
        let (status, (unrouted, rejected)) =
            (StatusReporter::new(destination, store.clone()), Default::default());
        Self {
            destination,
            store,
            metrics,
            stop,
            status,
            job,
            unrouted,
            rejected,
            batch_size: MAX_BATCH,
        }
    }

    /// Connects, and connects again after each failure, until it is stopped.
    pub async fn run<S: Sink>(mut self, mut target: S::Target) {
        let (stop, mut failures) = (self.stop.clone(), 0);
        while let Some(connected) = stop.run_until_cancelled(S::connect(&mut target)).await {
            let connected_at = Instant::now();
            let ended = async { self.deliver(connected?).await };
            let Err(error) = ended.await else { return };
            self.status.down(&text::causes(&*error)).await;
            if connected_at.elapsed() > STABLE_CONNECTION {
                failures = 0;
            }
            stop.run_until_cancelled(sleep(RECONNECT.wait(failures))).await;
            failures = failures.saturating_add(1);
        }
    }

    /// Once stopped, it goes on until nothing more can be sent.
    async fn deliver(&mut self, mut sink: impl Sink) -> Result<()> {
        let mut work = self.store.work_added();
        let linger = if self.store.is_shared() { SHARED_LINGER } else { BATCH_LINGER };
        loop {
            sink.maintain().await?;
            work.mark_unchanged();
            let backlog = match self.take_turn(&mut sink).await {
                Ok(backlog) => Ok(backlog),
                Err(error) => Err(error.downcast::<store::Error>()?),
            };
            let Some(backlog) = self.job.report(backlog).await else {
                match self.stop.run_until_cancelled(sleep(STORE_RETRY)).await {
                    Some(()) => continue,
                    None => break,
                }
            };
            if self.rejected.kinds.is_empty() {
                self.status.up(sink.name()).await;
            } else {
                let (name, kinds) = (sink.name(), self.rejected.kinds.join(", "));
                self.status
                    .down(&format!(
                        "{name} rejects events of type {kinds}, as it does when a queue is full"
                    ))
                    .await;
            }
            match backlog {
                Backlog::MoreWaits => {}
                Backlog::CaughtUp => _ = self.stop.run_until_cancelled(sleep(linger)).await,
                Backlog::Empty if self.stop.is_cancelled() => break,
                Backlog::Empty => {
                    while let Some(Err(_)) =
                        self.stop.run_until_cancelled(timeout(IDLE_CHECK, work.changed())).await
                        && self.store.is_idle()
                    {
                        sink.maintain().await?;
                    }
                }
            }
        }
        sink.close().await;
        Ok(())
    }

    /// Sends one batch each of unrouted and of rejected events that are due, and one of waiting events.
    async fn take_turn(&mut self, sink: &mut impl Sink) -> Result<Backlog> {
        let limit = if self.store.is_low_on_space() { SMALL_BATCH } else { MAX_BATCH };
        let unrouted = self.unrouted.next(&self.store, self.destination, limit).await?;
        let unrouted = self.send(sink, unrouted).await?;
        let rejected = self.rejected.next(&self.store, self.destination, limit).await?;
        let rejected = self.send(sink, rejected).await?;
        self.rejected.record(&rejected);
        let batch = self.store.waiting(self.destination, limit.min(self.batch_size)).await?;
        self.batch_size = SMALL_BATCH + batch.events.len() * 5 / 4;
        let sent = self.send(sink, batch.events).await?;
        Ok(match () {
            () if batch.has_more || !unrouted.is_empty() || !rejected.is_empty() => {
                Backlog::MoreWaits
            }
            () if sent.is_empty() => Backlog::Empty,
            () => Backlog::CaughtUp,
        })
    }

    async fn send(&mut self, sink: &mut impl Sink, batch: Vec<Outgoing>) -> Result<Outcomes> {
        if batch.is_empty() {
            return Ok(Outcomes::default());
        }
        let outcomes = sink.send(&batch, &mut self.status).await?;
        let outcomes: Outcomes = Arc::new(batch.into_iter().zip(outcomes).collect());
        self.unrouted.record(&outcomes);
        for (event, outcome) in &*outcomes {
            self.metrics.offer(outcome.as_str());
            if let DeliveryOutcome::SetAside(why) = outcome {
                warn!(id = %event.id, why, "set an event aside");
            }
        }
        // Going on without a record would publish the same events again and again.
        while self
            .job
            .report(self.store.settle(self.destination.into(), outcomes.clone()).await)
            .await
            .is_none()
        {
            sleep(STORE_RETRY).await;
        }
        Ok(outcomes)
    }
}

#[cfg(test)]
mod tests;
