//! Takes batches from the store to a sink, and records what became of each event.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::{
    pacing::{Pacing, Pause, Turn},
    sink::{RECONNECT, Sink, StatusReporter},
    unrouted::UnroutedRetry,
};
use crate::{
    metrics::Metrics,
    store::{DeliveryOutcome, Outgoing, Store},
    text,
};

/// How soon the worker notices events that another process has stored.
const IDLE_CHECK: Duration = Duration::from_millis(500);
/// After a connection that lasted this long, the back-off starts again.
const STABLE_CONNECTION: Duration = Duration::from_secs(20);
/// The wait between tries to record outcomes while the store cannot be written.
const STORE_RETRY: Duration = Duration::from_secs(1);

pub struct Worker {
    store: Store,
    metrics: Arc<Metrics>,
    stop: CancellationToken,
    status: StatusReporter,
    unrouted: UnroutedRetry,
}

impl Worker {
    pub fn new(store: Store, metrics: Arc<Metrics>, stop: CancellationToken) -> Self {
        let status = StatusReporter::new(store.clone());
        Self { store, metrics, stop, status, unrouted: UnroutedRetry::default() }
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
        let mut pacing = Pacing::default();
        loop {
            sink.check()?;
            let turn = self.take_turn(&mut sink, pacing.batch_size()).await?;
            let pause = pacing.after(turn);
            if pacing.is_rejecting() {
                let reason =
                    format!("{} rejects events, as it does when a queue is full", sink.name());
                self.status.down(&reason).await;
            } else {
                self.status.up(sink.name()).await;
            }
            if self.stop.is_cancelled() && matches!(turn, Turn::NothingToSend | Turn::Rejected) {
                sink.close().await;
                return Ok(());
            }
            match pause {
                Pause::None => {}
                Pause::For(time) => _ = self.stop.run_until_cancelled(sleep(time)).await,
                Pause::UntilWorkComes => {
                    self.stop
                        .run_until_cancelled(timeout(IDLE_CHECK, self.store.work_added()))
                        .await;
                }
            }
        }
    }

    /// Sends one batch of unrouted events that are due, and one of waiting events.
    async fn take_turn(&mut self, sink: &mut impl Sink, limit: usize) -> Result<Turn> {
        let retries = self.unrouted.next(&self.store, limit).await?;
        let has_retries = !retries.is_empty();
        if has_retries && self.send(sink, retries).await? == Turn::Rejected {
            return Ok(Turn::Rejected);
        }
        let batch = self.store.waiting(limit).await?;
        let is_full = Outgoing::fill_a_batch(&batch, limit);
        let turn =
            if batch.is_empty() { Turn::NothingToSend } else { self.send(sink, batch).await? };
        Ok(if turn != Turn::Rejected && (has_retries || is_full) { Turn::MoreWaits } else { turn })
    }

    async fn send(&mut self, sink: &mut impl Sink, batch: Vec<Outgoing>) -> Result<Turn> {
        let outcomes = sink.send(&batch, &mut self.status).await?;
        let is_rejected = outcomes.contains(&DeliveryOutcome::Rejected);
        let outcomes: Vec<_> = batch.into_iter().zip(outcomes).collect();
        self.unrouted.record(&outcomes);
        for (event, outcome) in &outcomes {
            self.metrics.offer(outcome.as_str());
            if let DeliveryOutcome::SetAside(why) = outcome {
                warn!(id = %event.id, why, "set an event aside");
            }
        }
        // Going on without a record would publish the same events again and again.
        let outcomes = Arc::new(outcomes);
        while let Err(error) = self.store.settle(outcomes.clone()).await {
            self.status.down(&error.to_string()).await;
            sleep(STORE_RETRY).await;
        }
        Ok(if is_rejected { Turn::Rejected } else { Turn::CaughtUp })
    }
}

#[cfg(test)]
mod tests;
