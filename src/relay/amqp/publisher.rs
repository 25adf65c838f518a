//! Publishing with confirms, and learning what became of each event.

use std::{collections::HashSet, time::Duration};

use anyhow::Result;
use futures_util::future::try_join_all;
use lapin::{
    BasicProperties, Channel, Confirmation, ExchangeKind,
    options::BasicPublishOptions,
    types::{AMQPValue, FieldTable},
};
use tokio::time::{Instant, timeout};
use tracing::warn;

use super::broker::{Broker, Failure, short};
use crate::{
    config::Amqp,
    relay::{missed::MissedErasures, rejected, reporter::StatusReporter, sink::Sink},
    store::{DeliveryOutcome, Outgoing},
};

/// How soon `status` shows that the broker blocks publishers.
const BLOCKED_CHECK: Duration = Duration::from_millis(500);

/// How often the queues of the settings are declared again, in case someone has deleted one.
const DECLARE_EVERY: Duration = Duration::from_secs(10);

/// Until it is written to the socket, a message costs lapin several kilobytes beside its body.
const QUEUED_AT_ONCE: usize = 64;

pub struct Target {
    pub settings: Amqp,
    /// The position of the URL to try first.
    pub turn: usize,
    pub missed: MissedErasures,
}

pub struct Publisher {
    broker: Broker,
    name: String,
    settings: Amqp,
    channel: Channel,
    /// The failed declarations that have been logged.
    logged: HashSet<String>,
    declared_at: Instant,
    missed: MissedErasures,
}

impl Sink for Publisher {
    type Target = Target;

    async fn connect(target: &mut Target) -> Result<Self> {
        let (broker, url) = Broker::connect_any(&target.settings, &mut target.turn).await?;
        let (name, settings) = (url.to_string(), target.settings.clone());
        let mut publisher = Self {
            channel: broker.channel().await?,
            broker,
            name,
            settings,
            logged: HashSet::new(),
            declared_at: Instant::now(),
            missed: target.missed.clone(),
        };
        publisher.declare().await?;
        target.missed.expect();
        Ok(publisher)
    }

    fn name(&self) -> &str {
        &self.name
    }

    async fn maintain(&mut self) -> Result<()> {
        self.missed.wait().await;
        self.broker.check()?;
        // A broker that blocks publishers answers nothing else either, and `send` reports that.
        if !self.settings.queues.is_empty()
            && self.declared_at.elapsed() >= DECLARE_EVERY
            && !self.broker.status().blocked()
        {
            self.declared_at = Instant::now();
            self.declare().await?;
        }
        Ok(())
    }

    async fn send(
        &mut self,
        batch: &[Outgoing],
        status: &mut StatusReporter,
    ) -> Result<Vec<DeliveryOutcome>> {
        let connection = self.broker.status();
        let mut outcomes = {
            let mut publishing = std::pin::pin!(self.publish(batch));
            loop {
                if let Ok(outcomes) = timeout(BLOCKED_CHECK, &mut publishing).await {
                    break outcomes?;
                } else if connection.blocked() {
                    status
                        .down("the broker blocks publishers; it is short of memory or disk")
                        .await;
                }
            }
        };
        for (event, outcome) in batch.iter().zip(&mut outcomes) {
            if *outcome == DeliveryOutcome::Unrouted(None)
                && self.settings.optional.contains(&&*event.kind)
            {
                *outcome = DeliveryOutcome::Unwanted;
            }
        }
        Ok(outcomes)
    }

    async fn close(self) {
        self.broker.close().await;
    }
}

impl Publisher {
    /// A declaration that is denied is no reason to stop: someone else may have made it.
    async fn declare(&mut self) -> Result<()> {
        let Amqp { declare: true, exchanges, queues, .. } = self.settings.clone() else {
            return Ok(());
        };
        for name in &exchanges {
            let declared =
                self.broker.exchange(&self.channel, name, ExchangeKind::Topic, false).await;
            self.tolerate(declared).await?;
        }
        for queue in &queues {
            // The broker refuses to declare a queue that is there with other arguments.
            if let Err(failure) = self.broker.queue(&self.channel, &queue.name, None).await {
                failure.denied()?;
                self.channel = self.broker.channel().await?;
                let declared = self
                    .broker
                    .queue(&self.channel, &queue.name, Some(FieldTable::default()))
                    .await;
                self.tolerate(declared.map(drop)).await?;
            }
            for pattern in &queue.bindings {
                let bound = self
                    .broker
                    .bind(&self.channel, &queue.name, &queue.exchange, &pattern.to_string())
                    .await;
                self.tolerate(bound).await?;
            }
        }
        Ok(())
    }

    async fn tolerate(&mut self, result: Result<(), Failure>) -> Result<()> {
        if let Err(error) = result {
            let message = error.denied()?.message;
            if self.logged.insert(message.clone()) {
                warn!(
                    error = message,
                    "cannot declare; if someone else does that, set `amqp.declare = false`"
                );
            }
            self.channel = self.broker.channel().await?;
        }
        Ok(())
    }

    async fn publish(&mut self, batch: &[Outgoing]) -> Result<Vec<DeliveryOutcome>> {
        match self.pipeline(batch).await {
            Err(_) if !self.channel.status().connected() && self.broker.check().is_ok() => {}
            // A channel that first met a quorum queue while its leader was dead gets nacks for ever.
            Ok(outcomes)
                if outcomes.iter().any(|it| matches!(it, DeliveryOutcome::Rejected(_))) =>
            {
                self.broker.ask(self.channel.close(200, "renewing".into())).await?;
                self.channel = self.broker.channel().await?;
                return Ok(outcomes);
            }
            other => return Ok(other?),
        }
        // The broker has closed the channel over one of them, or the exchange has been deleted.
        self.channel = self.broker.channel().await?;
        self.declare().await?;
        let mut outcomes: Vec<DeliveryOutcome> = Vec::new();
        for event in batch {
            let mut earlier = batch.iter().zip(&outcomes);
            let barred = earlier.find(|(earlier, outcome)| match outcome {
                DeliveryOutcome::Rejected(_) | DeliveryOutcome::Unrouted(Some(_)) => {
                    earlier.route == event.route
                }
                _ => false,
            });
            outcomes.push(match barred {
                Some((_, outcome)) => outcome.clone(),
                None => self.alone(event).await?,
            });
        }
        Ok(outcomes)
    }

    async fn alone(&mut self, event: &Outgoing) -> Result<DeliveryOutcome> {
        let denied = match self.pipeline(std::slice::from_ref(event)).await {
            Ok(mut outcomes) => return Ok(outcomes.pop().unwrap_or(rejected::outcome(event))),
            Err(error) => error.denied()?,
        };
        self.channel = self.broker.channel().await?;
        // Someone can put that right, and it is then delivered with no more ado.
        Ok(match denied.is_curable() {
            true => DeliveryOutcome::Unrouted(Some(denied.message)),
            false => DeliveryOutcome::SetAside(denied.message),
        })
    }

    async fn pipeline(&self, batch: &[Outgoing]) -> Result<Vec<DeliveryOutcome>, Failure> {
        let options = BasicPublishOptions { mandatory: true, immediate: false };
        let mut messages = Vec::with_capacity(batch.len());
        for event in batch {
            messages.push((
                short(&event.exchange)?,
                short(&event.kind)?,
                &event.json,
                properties(event)?,
            ));
        }
        let confirms = self.broker.ask(async {
            // Each is queued when it is first polled, which is in this order. To await each by
            // itself would cost a write and two changes of thread.
            let mut publishes = messages.into_iter().map(|(exchange, key, json, properties)| {
                self.channel.basic_publish(exchange, key, options, json, properties)
            });
            let mut pending = Vec::with_capacity(batch.len());
            while publishes.len() > 0 {
                pending.extend(try_join_all(publishes.by_ref().take(QUEUED_AT_ONCE)).await?);
            }
            let mut confirms = Vec::with_capacity(pending.len());
            for confirm in pending {
                confirms.push(confirm.await?);
            }
            Ok(confirms)
        });
        // lapin hands a return to whichever confirm completes next. So only the message id inside
        // a return says whose it is, and no confirm can be judged before all are there.
        let (mut acked, mut returned) = (Vec::new(), HashSet::new());
        for confirm in confirms.await? {
            acked.push(confirm.is_ack());
            let (Confirmation::Ack(message) | Confirmation::Nack(message)) = confirm else {
                return Err(anyhow::anyhow!("the channel does not confirm").into());
            };
            returned.extend(message.and_then(|message| {
                message
                    .delivery
                    .properties
                    .message_id()
                    .as_ref()?
                    .as_str()
                    .parse::<uuid::Uuid>()
                    .ok()
            }));
        }
        let judge = |(event, acked): (&Outgoing, bool)| match acked {
            false => rejected::outcome(event),
            true if returned.contains(&event.id) => DeliveryOutcome::Unrouted(None),
            true => DeliveryOutcome::Delivered(None),
        };
        Ok(batch.iter().zip(acked).map(judge).collect())
    }
}

fn properties(event: &Outgoing) -> Result<BasicProperties> {
    let properties = BasicProperties::default()
        .with_content_type("application/cloudevents+json".into())
        .with_message_id(short(&event.id.to_string())?)
        .with_type(short(&event.kind)?)
        .with_timestamp(event.received_at.0.timestamp().try_into().unwrap_or(0))
        .with_delivery_mode(2);
    if event.replays == 0 {
        return Ok(properties);
    }
    let mut headers = FieldTable::default();
    headers.insert("x-baygate-replay".into(), AMQPValue::LongLongInt(event.replays.into()));
    Ok(properties.with_headers(headers))
}
