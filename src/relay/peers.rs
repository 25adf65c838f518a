//! Erasures to and from the other gateways.
//!
//! Each gateway has a quorum queue on one fanout exchange, which keeps them while it is down. A
//! message holds only hashes: `{"gateway": "<id>", "users": [["<hash>", …], …]}`.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::{FutureExt, StreamExt};
use lapin::{
    BasicProperties, Channel, Consumer, ExchangeKind,
    message::Delivery,
    options::{BasicAckOptions, BasicConsumeOptions, BasicPublishOptions, BasicQosOptions},
    types::{AMQPValue, FieldTable},
};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};
use tracing::warn;

use super::broker::{Broker, Denied, short};
use crate::{
    config::Amqp,
    privacy::Mention,
    store::{Cause, MEMORY, Store},
};

const TELL_EVERY: Duration = Duration::from_secs(1);
/// How long the next message of the backlog is waited for.
const BACKLOG_PATIENCE: Duration = Duration::from_secs(5);
const PREFETCH: u16 = 16;

pub struct Peers(Option<Link>);

struct Link {
    store: Store,
    gateway: String,
    exchange: String,
    channel: Channel,
    inbox: Consumer,
    told_at: Instant,
}

#[derive(Serialize, Deserialize)]
struct Notice {
    gateway: String,
    users: Vec<Vec<String>>,
}

impl Peers {
    /// Returns once the erasures that were missed are applied, so that no event overtakes one.
    pub async fn join(broker: &Broker, settings: &Amqp, store: &Store) -> Result<Self> {
        let Some(exchange) = &settings.erasure_exchange else { return Ok(Self(None)) };
        match Link::open(broker, exchange, store).await {
            Ok(link) => Ok(Self(Some(link))),
            Err(error) => {
                warn!(
                    error = error.downcast::<Denied>()?.message,
                    "erasures are not shared with other gateways; allow `{exchange}.*`, or with one \
                     gateway set `amqp.share_erasures = false`"
                );
                Ok(Self(None))
            }
        }
    }

    /// Applies what has come, and tells what is due. It waits for neither.
    pub async fn exchange(&mut self, broker: &Broker) -> Result<()> {
        let Some(link) = &mut self.0 else { return Ok(()) };
        while let Some(next) = link.inbox.next().now_or_never() {
            link.apply(broker, next).await?;
        }
        if link.told_at.elapsed() >= TELL_EVERY {
            self.tell(broker).await?;
        }
        Ok(())
    }

    pub async fn tell(&mut self, broker: &Broker) -> Result<()> {
        let Some(link) = &mut self.0 else { return Ok(()) };
        link.told_at = Instant::now();
        let unshared = link.store.unshared().await?;
        let Some(&(last, _)) = unshared.last() else { return Ok(()) };
        let hex = |user: &[Mention]| user.iter().map(|it| format!("{:016x}", it.0)).collect();
        let users = unshared.iter().map(|(_, user)| hex(user)).collect();
        let body = serde_json::to_vec(&Notice { gateway: link.gateway.clone(), users })?;
        let properties = BasicProperties::default()
            .with_content_type("application/json".into())
            .with_delivery_mode(2);
        let options = BasicPublishOptions { mandatory: true, immediate: false };
        let publish = link.channel.basic_publish(
            short(&link.exchange)?,
            "".into(),
            options,
            &body,
            properties,
        );
        let confirm = broker.ask(async { publish.await?.await }).await?;
        // A nack means that some gateway's queue lacks it. All are told again.
        if confirm.is_ack() {
            ensure!(confirm.take_message().is_none(), "the queue for erasures is no longer bound");
            link.store.shared_up_to(last).await?;
        }
        Ok(())
    }
}

impl Link {
    async fn open(broker: &Broker, exchange: &str, store: &Store) -> Result<Self> {
        let gateway = store.gateway_id().await?;
        let queue = format!("{exchange}.{gateway}");
        let channel = broker.channel().await?;
        broker.exchange(&channel, exchange, ExchangeKind::Fanout, false).await?;
        // The queue of a gateway that is gone for good must not grow for ever.
        let mut arguments = FieldTable::default();
        arguments
            .insert("x-expires".into(), AMQPValue::LongLongInt(MEMORY.as_millis().try_into()?));
        let backlog = broker.queue(&channel, &queue, arguments).await?;
        broker.bind(&channel, &queue, exchange, "").await?;
        broker.ask(channel.basic_qos(PREFETCH, BasicQosOptions::default())).await?;
        let consume = channel.basic_consume(
            short(&queue)?,
            "".into(),
            BasicConsumeOptions::default(),
            FieldTable::default(),
        );
        let inbox = broker.ask(consume).await?;
        let (store, exchange) = (store.clone(), exchange.to_owned());
        let mut link = Self { store, gateway, exchange, channel, inbox, told_at: Instant::now() };
        for _ in 0..backlog {
            let Ok(next) = timeout(BACKLOG_PATIENCE, link.inbox.next()).await else { break };
            link.apply(broker, next).await?;
        }
        Ok(link)
    }

    async fn apply(&self, broker: &Broker, next: Option<lapin::Result<Delivery>>) -> Result<()> {
        let delivery = next.context("the queue for erasures is gone")??;
        match serde_json::from_slice::<Notice>(&delivery.data) {
            Ok(notice) if notice.gateway == self.gateway => {}
            Ok(notice) => {
                let hash = |hex: &String| {
                    u64::from_str_radix(hex, 16).ok().map(|it| Mention(it.cast_signed()))
                };
                let users = notice.users.iter().map(|user| user.iter().filter_map(hash).collect());
                self.store.erase(users.collect(), Cause::Peer).await?;
            }
            Err(_) => {
                warn!(exchange = self.exchange, "dropped a message that is no notice of erasures")
            }
        }
        broker.ask(delivery.acker.ack(BasicAckOptions::default())).await.map(drop)
    }
}
