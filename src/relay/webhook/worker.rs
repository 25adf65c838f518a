//! Keeps one webhook's requests in flight, and records what becomes of them.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use chrono::Utc;
use tokio::{task::JoinSet, time::sleep};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::{
    Endpoint, Reply,
    retry::{Health, Tries},
};
use crate::{
    config::Webhook,
    context::Context,
    relay::{IDLE_CHECK, STORE_RETRY, reporter::StatusReporter},
    store::{self, Batch, DeliveryOutcome, Demand, Outcomes, Outgoing, Selection},
};

/// No request is started while this many, or this many bytes, are in flight.
const MAX_REQUESTS: usize = 32;
const MAX_BYTES: usize = 8 << 20;
/// The least time between two searches that find nothing to do.
const LINGER: Duration = Duration::from_millis(2);

pub struct Worker {
    name: Arc<str>,
    context: Arc<Context>,
    endpoint: Arc<Endpoint>,
    stop: CancellationToken,
    status: StatusReporter,
    health: Health,
    requests: JoinSet<(i64, Reply)>,
    in_flight: Vec<Outgoing>,
    finished: Vec<(Outgoing, Reply)>,
}

impl Worker {
    pub async fn new(
        context: &Arc<Context>,
        webhook: &Webhook,
        stop: CancellationToken,
    ) -> Result<Self> {
        let (name, store) = (webhook.name(), &context.store);
        let mut worker = Self {
            name: name.into(),
            context: context.clone(),
            endpoint: Endpoint::new(webhook)?.into(),
            stop,
            status: StatusReporter::new(name, store.clone()),
            health: Health::new(store.last_delivery(name.to_owned()).await?.map(|time| time.0)),
            requests: JoinSet::new(),
            in_flight: Vec::new(),
            finished: Vec::new(),
        };
        context.metrics.add_webhook(name);
        worker.report().await;
        Ok(worker)
    }

    /// Once stopped, it goes on until nothing more can be sent.
    pub async fn run(mut self) {
        let mut work = self.context.store.work_added();
        loop {
            work.mark_unchanged();
            let batch = self.take_turn().await;
            self.report().await;
            let (has_more, is_empty) = (batch.has_more, batch.events.is_empty());
            batch.events.into_iter().for_each(|event| self.send(event));
            let is_stopped = self.stop.is_cancelled();
            if is_stopped && self.in_flight.is_empty() && !has_more {
                return;
            }
            let has_room = self.room() > 0 && self.health.wants_new_events(Utc::now());
            if is_empty && !has_more {
                sleep(LINGER).await;
            }
            let mut ended = tokio::select! {
                biased;
                Some(ended) = self.requests.join_next() => Some(ended),
                () = std::future::ready(()), if has_more && has_room => None,
                _ = work.changed(), if has_room => None,
                () = self.stop.cancelled(), if !is_stopped => None,
                () = sleep(IDLE_CHECK) => None,
            };
            while let Some(result) = ended.take().or_else(|| self.requests.try_join_next()) {
                // After a panic the gateway stops, for its supervisor to start it again.
                let Ok((seq, reply)) = result else { return };
                let events = self.in_flight.extract_if(.., |event| event.seq == seq);
                self.finished.extend(events.map(|event| (event, reply.clone())));
            }
        }
    }

    fn room(&self) -> usize {
        let bytes: usize = self.in_flight.iter().map(|event| event.json.len()).sum();
        if bytes < MAX_BYTES { MAX_REQUESTS - self.in_flight.len() } else { 0 }
    }

    fn send(&mut self, event: Outgoing) {
        let (endpoint, Outgoing { seq, id, replays, .. }, body) =
            (self.endpoint.clone(), &event, event.json.clone());
        let (seq, id, replays) = (*seq, id.to_string(), *replays);
        self.requests.spawn(async move { (seq, endpoint.post(&id, replays, body).await) });
        self.in_flight.push(event);
    }

    /// Records the requests that have ended, and takes the events that are to follow them.
    async fn take_turn(&mut self) -> Batch {
        let is_gone =
            self.finished.iter().any(|(_, reply)| matches!(reply, Reply::Status { code: 410, .. }));
        let was_probing = self.health.is_probing();
        let outcomes = self.judge();
        let is_back = was_probing && !self.health.is_probing();
        let selection = self.health.selection(Utc::now(), self.in_flight.is_empty());
        let limit = match selection {
            Some(Selection::Due | Selection::Untried) => self.room(),
            Some(Selection::Oldest | Selection::Next) => 1,
            None => 0,
        };
        let demand = Demand {
            selection: selection.unwrap_or(Selection::Due),
            limit,
            in_flight: self.in_flight.clone().into(),
        };
        // Going on without a record would send the same events again and again.
        loop {
            match self.record(is_gone, is_back, outcomes.clone(), demand.clone()).await {
                Ok(Some(batch)) => {
                    if selection == Some(Selection::Oldest)
                        && batch.events.is_empty()
                        && !batch.has_more
                    {
                        self.health.forget_outage();
                    }
                    return batch;
                }
                Ok(None) => {
                    self.health.forget_outage();
                    return Batch::default();
                }
                Err(error) => self.status.down(&error.to_string()).await,
            }
            sleep(STORE_RETRY).await;
        }
    }

    fn judge(&mut self) -> Outcomes {
        let outcomes = self.finished.drain(..).map(|(event, reply)| {
            let (last_at, failing_since) =
                (event.tried_at.map(|it| it.0), event.failing_since.map(|it| it.0));
            let outcome = self.health.outcome(
                Tries { last_at, failures: event.failures, failing_since },
                reply,
                Utc::now(),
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
        demand: Demand,
    ) -> Result<Option<Batch>, store::Error> {
        let store = &self.context.store;
        if is_gone {
            warn!(
                destination = &*self.name,
                "paused a webhook that answers 410; `baygate webhooks resume` undoes that"
            );
            store.set_paused(self.name.to_string(), Some("it answered 410 Gone")).await?;
        } else if is_back {
            store.retry_now(self.name.clone()).await?;
        }
        store.settle_and_take(self.name.clone(), outcomes, demand).await
    }

    async fn report(&mut self) {
        match self.health.problem(Utc::now()) {
            Some(reply) => self.status.down(&reply.to_string()).await,
            None => self.status.up(&format!("the webhook {}", self.name)).await,
        }
    }
}
