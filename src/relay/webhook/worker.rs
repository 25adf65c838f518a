//! Keeps one webhook's requests in flight, and records what becomes of them.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::{
    Endpoint, Reply,
    retry::{Health, Tries},
};
use crate::{
    config::Webhook,
    context::Context,
    jobs::{JobStatus, Limits, Pool},
    relay::{IDLE_CHECK, STORE_RETRY, missed::MissedErasures, reporter::StatusReporter},
    store::{self, Batch, BatchRequest, DeliveryOutcome, Outcomes, Outgoing, Selection},
};

/// No request is started while this many, or this many bytes, are in flight.
const MAX_REQUESTS: usize = 32;
const MAX_BYTES: usize = 8 << 20;
/// The least time between two searches that find nothing to do.
const LINGER: Duration = Duration::from_millis(2);

/// What a worker starts from, and starts from again.
#[derive(Clone)]
pub struct Setup {
    name: Arc<str>,
    context: Arc<Context>,
    endpoint: Arc<Endpoint>,
    missed: MissedErasures,
    stop: CancellationToken,
}

struct Worker {
    name: Arc<str>,
    context: Arc<Context>,
    status: StatusReporter,
    /// It has the errors of the store, which are not the webhook's.
    job: JobStatus,
    health: Health,
    in_flight: Vec<Outgoing>,
    finished: Vec<(Outgoing, Reply)>,
}

impl Setup {
    pub async fn new(
        webhook: &Webhook,
        (context, missed, stop): (Arc<Context>, MissedErasures, CancellationToken),
    ) -> Result<Self> {
        let name = webhook.name();
        context.metrics.add_webhook(name);
        // This replaces what an earlier run has left. If it fails, the worker's first report does.
        if !context.store.is_shared() {
            let _ = context
                .store
                .report_destination(name.to_owned(), true, Some(format!("the webhook {name}")))
                .await;
        }
        Ok(Self {
            name: name.into(),
            endpoint: Endpoint::new(webhook)?.into(),
            context,
            missed,
            stop,
        })
    }

    pub async fn run(self, job: JobStatus) {
        let (Self { name, context, .. }, (in_flight, finished)) =
            (self.clone(), Default::default());
        let succeeded_at = context.store.last_delivery(name.to_string()).await.ok().flatten();
        let health = Health::new(succeeded_at.map(|time| time.0.min(context.now())));
        let status = StatusReporter::new(&name, context.store.clone());
        Worker { name, context, status, job, health, in_flight, finished }.run(self).await;
    }
}

impl Worker {
    /// Once stopped, it goes on until nothing more can be sent.
    async fn run(mut self, Setup { endpoint, missed, stop, .. }: Setup) {
        let mut requests = Pool::new(Limits::of(MAX_REQUESTS));
        let mut work = self.context.store.work_added();
        loop {
            work.mark_unchanged();
            let is_held = missed.is_awaited();
            let Batch { events, has_more, .. } = self.take_turn(is_held).await;
            self.report().await;
            let is_empty = events.is_empty();
            self.in_flight.extend(events.iter().cloned());
            requests.start_in_turns(events, |event| (0, event.seq), |event| {
                let endpoint = endpoint.clone();
                async move { endpoint.post(&event.id.to_string(), event.replays, event.json).await }
            });
            let is_stopped = stop.is_cancelled();
            if is_stopped && self.in_flight.is_empty() && !has_more {
                return;
            }
            let has_room = self.room() > 0 && self.health.wants_new_events(self.context.now());
            if is_empty && !has_more {
                sleep(LINGER).await;
            }
            let ended = tokio::select! {
                biased;
                ended = requests.finished() => ended,
                () = missed.wait(), if is_held => continue,
                () = std::future::ready(()), if has_more && has_room => continue,
                _ = work.changed(), if has_room => continue,
                () = stop.cancelled(), if !is_stopped => continue,
                () = self.job.rest(IDLE_CHECK) => continue,
            };
            for (seq, reply) in ended {
                let reply = reply.unwrap_or_else(|panic| Reply::Unreachable(panic.to_string()));
                let events = self.in_flight.extract_if(.., |event| event.seq == seq);
                self.finished.extend(events.map(|event| (event, reply.clone())));
            }
        }
    }

    fn room(&self) -> usize {
        let bytes: usize = self.in_flight.iter().map(|event| event.json.len()).sum();
        if bytes < MAX_BYTES { MAX_REQUESTS - self.in_flight.len() } else { 0 }
    }

    /// Records the requests that have ended, and takes the events that are to follow them.
    async fn take_turn(&mut self, is_held: bool) -> Batch {
        self.health.follow_clock(self.context.now());
        let is_gone =
            self.finished.iter().any(|(_, reply)| matches!(reply, Reply::Status { code: 410, .. }));
        let was_probing = self.health.is_probing();
        let outcomes = self.judge();
        let is_back = was_probing && !self.health.is_probing();
        let selection = self
            .health
            .selection(self.context.now(), self.in_flight.is_empty())
            .filter(|_| !is_held);
        let limit = match selection {
            Some(Selection::Due | Selection::Untried) => self.room(),
            Some(Selection::Oldest | Selection::Next) => 1,
            None => 0,
        };
        let request = BatchRequest {
            selection: selection.unwrap_or(Selection::Due),
            limit,
            in_flight: self.in_flight.clone().into(),
        };
        // Going on without a record would send the same events again and again.
        loop {
            let recorded = self.record(is_gone, is_back, outcomes.clone(), request.clone()).await;
            match self.job.report(recorded).await {
                Some(Some(batch)) => {
                    let quiet_until = batch.quiet_until.map(|time| time.0);
                    self.health.set_quiet_until(quiet_until);
                    if selection == Some(Selection::Oldest)
                        && quiet_until < Some(self.context.now())
                        && batch.events.is_empty()
                        && !batch.has_more
                    {
                        self.health.forget_outage();
                    }
                    return batch;
                }
                Some(None) => {
                    self.health.forget_outage();
                    return Batch::default();
                }
                None => sleep(STORE_RETRY).await,
            }
        }
    }

    fn judge(&mut self) -> Outcomes {
        let outcomes = self.finished.drain(..).map(|(event, reply)| {
            let (last_at, failing_since) =
                (event.tried_at.map(|it| it.0), event.failing_since.map(|it| it.0));
            let outcome = self.health.outcome(
                Tries { last_at, failures: event.failures, failing_since },
                reply,
                self.context.now(),
            );
            self.context.metrics.webhook_request(&self.name, outcome.as_str());
            if let DeliveryOutcome::SetAside(why) = &outcome {
                warn!(id = %event.id, destination = &*self.name, why, "set an event aside");
            }
            (event, outcome)
        });
        Arc::new(outcomes.collect())
    }

    async fn record(
        &self,
        is_gone: bool,
        is_back: bool,
        outcomes: Outcomes,
        request: BatchRequest,
    ) -> Result<Option<Batch>, store::Error> {
        let store = &self.context.store;
        if is_gone {
            warn!(
                destination = &*self.name,
                "paused a webhook that answers 410; `baygate webhooks resume` undoes that"
            );
            store.pause(self.name.to_string(), "it answered 410 Gone").await?;
        } else if is_back {
            store.retry_now(self.name.clone()).await?;
        }
        store.settle_and_take(self.name.clone(), outcomes, request).await
    }

    async fn report(&mut self) {
        match self.health.problem(self.context.now()) {
            Some(reply) => self.status.down(&reply.to_string()).await,
            None => self.status.up(&format!("the webhook {}", self.name)).await,
        }
    }
}
