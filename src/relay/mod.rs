//! From the store to the broker or stdout, in the order of arrival, for as long as it takes.

mod broker;
mod peers;
mod publisher;
mod stdout;
mod unrouted;

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

pub use self::broker::Broker;
use self::{peers::Peers, publisher::Publisher, stdout::Stdout, unrouted::UnroutedRetry};
use crate::{
    config::Amqp,
    metrics::Metrics,
    store::{DeliveryOutcome, Outgoing, Store},
    text,
};

/// The most events that are published before their confirms are awaited.
const WINDOW: usize = 1024;
/// How soon the work of other processes is noticed.
const TICK: Duration = Duration::from_millis(500);
/// The pause after a short batch. Each batch costs two syncs, and the broker one.
const GATHER: Duration = Duration::from_millis(10);
const FIRST_WAIT: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// After a nack, events go one by one for this long, so that none overtakes a rejected one.
const CAUTION: Duration = Duration::from_secs(10);

pub struct Relay {
    pub amqp: Amqp,
    pub store: Store,
    pub metrics: Arc<Metrics>,
    pub stop: CancellationToken,
}

enum Sink {
    Stdout(Stdout),
    Broker(Box<Publisher>),
}

/// Tells the log and the commands how the relay is, when that changes.
struct StatusReporter {
    store: Store,
    last: Option<(bool, String)>,
}

impl StatusReporter {
    async fn set(&mut self, up: bool, text: impl AsRef<str>) {
        let state = (up, text::printable(text.as_ref()));
        if self.last.as_ref() == Some(&state) {
            return;
        }
        if up {
            info!("publishing to {}", state.1);
        } else {
            warn!("events wait in the store: {}", state.1);
        }
        self.last = self.store.set_broker(up, state.1.clone()).await.ok().map(|()| state);
    }
}

/// A wait that doubles, up to [`LONGEST_WAIT`].
struct Backoff(Duration);

impl Backoff {
    async fn wait(&mut self, stop: &CancellationToken) {
        stop.run_until_cancelled(sleep(self.0)).await;
        self.0 = LONGEST_WAIT.min(self.0 * 2);
    }
}

impl Relay {
    /// Runs until `stop`. Then it offers what still waits, for as long as the caller lets it.
    pub async fn run(self) {
        let (behind, done) = (&watch::Sender::new(false), &CancellationToken::new());
        let peers = Peers { amqp: &self.amqp, store: &self.store, behind, stop: done };
        let publishing = async {
            self.publish(behind).await;
            done.cancel();
        };
        tokio::join!(biased; peers.run(), publishing);
    }

    async fn publish(&self, behind: &watch::Sender<bool>) {
        let mut health = StatusReporter { store: self.store.clone(), last: None };
        let mut backoff = Backoff(FIRST_WAIT);
        let mut turn = 0;
        while !self.stop.is_cancelled() {
            let started = Instant::now();
            let Some(sink) = self.stop.run_until_cancelled(self.open(&mut turn, behind)).await
            else {
                break;
            };
            let ended = match sink {
                Ok((sink, name)) => self.pump(sink, &name, &mut health).await,
                Err(error) => Err(error),
            };
            let Err(error) = ended else { break };
            health.set(false, text::causes(&*error)).await;
            if started.elapsed() > 4 * LONGEST_WAIT {
                backoff = Backoff(FIRST_WAIT);
            }
            backoff.wait(&self.stop).await;
        }
    }

    async fn open(&self, turn: &mut usize, behind: &watch::Sender<bool>) -> Result<(Sink, String)> {
        if self.amqp.urls.is_empty() {
            return Ok((
                Sink::Stdout(Stdout::open(std::mem::replace(turn, 1) > 0)?),
                "stdout".to_owned(),
            ));
        }
        let (broker, url) = Broker::connect_any(&self.amqp, turn).await?;
        let publisher = Publisher::open(broker, self.amqp.clone()).await?;
        // No event is to overtake an erasure that another gateway has told of meanwhile.
        let _ = timeout(2 * LONGEST_WAIT, behind.subscribe().wait_for(|behind| !behind)).await;
        Ok((Sink::Broker(publisher.into()), url.to_string()))
    }

    async fn pump(&self, mut sink: Sink, name: &str, health: &mut StatusReporter) -> Result<()> {
        let mut round = UnroutedRetry::default();
        let mut backoff = Backoff(FIRST_WAIT);
        let mut careful_until = Instant::now();
        let mut rejected = false;
        loop {
            if let Sink::Broker(publisher) = &sink {
                publisher.broker.check()?;
            }
            let window = if Instant::now() < careful_until { 1 } else { WINDOW };
            let mut offered = 0;
            let mut is_caught_up = false;
            let mut nacked = false;
            for from_round in [true, false] {
                let batch = match from_round {
                    true => round.next(&self.store, window).await?,
                    false => self.store.waiting(window).await?,
                };
                is_caught_up = offered == 0 && !Outgoing::fill_a_batch(&batch, window);
                if batch.is_empty() {
                    continue;
                }
                let outcomes = self.offer(&mut sink, batch, health).await?;
                round.note(&outcomes);
                offered += outcomes.len();
                nacked |= outcomes.iter().any(|(_, outcome)| *outcome == DeliveryOutcome::Rejected);
                self.settle(outcomes, health).await;
                if nacked {
                    break;
                }
            }
            rejected = nacked || (rejected && offered == 0);
            if rejected {
                health
                    .set(false, format!("{name} rejects events, as it does when a queue is full"))
                    .await;
            } else {
                health.set(true, name).await;
                backoff = Backoff(FIRST_WAIT);
            }
            if self.stop.is_cancelled() && (offered == 0 || nacked) {
                if let Sink::Broker(publisher) = sink {
                    publisher.broker.close().await;
                }
                return Ok(());
            } else if nacked {
                backoff.wait(&self.stop).await;
                careful_until = Instant::now() + CAUTION;
            } else if offered == 0 {
                self.stop.run_until_cancelled(timeout(TICK, self.store.work_added())).await;
            } else if is_caught_up {
                sleep(GATHER).await;
            }
        }
    }

    async fn offer(
        &self,
        sink: &mut Sink,
        batch: Vec<Outgoing>,
        health: &mut StatusReporter,
    ) -> Result<Vec<(Outgoing, DeliveryOutcome)>> {
        let outcomes = match sink {
            Sink::Stdout(stdout) => stdout.write(&batch).await?,
            Sink::Broker(publisher) => {
                let status = publisher.broker.status();
                let mut publishing = std::pin::pin!(publisher.publish(&batch));
                loop {
                    match timeout(TICK, &mut publishing).await {
                        Ok(outcomes) => break outcomes?,
                        Err(_) if status.blocked() => {
                            health
                                .set(
                                    false,
                                    "the broker blocks publishers; it is short of memory or disk",
                                )
                                .await;
                        }
                        Err(_) => {}
                    }
                }
            }
        };
        let judged = batch.into_iter().zip(outcomes).map(|(event, outcome)| match outcome {
            DeliveryOutcome::Unrouted(None) if self.amqp.optional.contains(&&*event.route.kind) => {
                (event, DeliveryOutcome::Unwanted)
            }
            outcome => (event, outcome),
        });
        Ok(judged.collect())
    }

    /// Waits for a full disk. To go on would publish the same events again and again.
    async fn settle(
        &self,
        outcomes: Vec<(Outgoing, DeliveryOutcome)>,
        health: &mut StatusReporter,
    ) {
        for (event, outcome) in &outcomes {
            self.metrics.offer(outcome.as_str());
            if let DeliveryOutcome::SetAside(why) = outcome {
                warn!(id = %event.id, why, "set an event aside");
            }
        }
        let outcomes = Arc::new(outcomes);
        while let Err(error) = self.store.settle(outcomes.clone()).await {
            health.set(false, error.to_string()).await;
            sleep(2 * TICK).await;
        }
    }
}
