//! Erasures to and from the other gateways.
//!
//! Each gateway has a quorum queue on one fanout exchange, which keeps them while it is down. A
//! message holds only hashes: `{"gateway": "<id>", "users": [["<hash>", …], …]}`. Version 0.1 reads no
//! more than that. `usernames` and `owners` say for each user which hashes are names, and whose. This has a
//! connection of its own, so that its troubles hold up no order, nor a full queue an erasure.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::StreamExt;
use lapin::{
    BasicProperties, Channel, Consumer, ExchangeKind,
    message::Delivery,
    options::{BasicAckOptions, BasicConsumeOptions, BasicPublishOptions, BasicQosOptions},
    types::{AMQPValue, FieldTable},
};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::broker::{Broker, Failure, short};
use crate::{
    config::Amqp,
    notification::privacy::{ErasedUser, Owner, UserHash},
    relay::{missed::MissedErasures, sink::RECONNECT},
    store::{Cause, ID_RETENTION, Store},
    text,
};

const PUBLISH_EVERY: Duration = Duration::from_secs(1);
/// After this many, the messages from other gateways have their turn.
const MESSAGES_AT_ONCE: usize = 10;
/// How long the next message of the backlog is waited for.
const BACKLOG_TIMEOUT: Duration = Duration::from_secs(5);
/// Destinations wait this long for a backlog that is being applied.
const LONGEST_CATCH_UP: Duration = Duration::from_mins(5);
/// The pause after the broker has denied a request.
const DENIED_PAUSE: Duration = Duration::from_secs(20);
const PREFETCH: u16 = 16;

pub struct Peers<'a> {
    pub amqp: &'a Amqp,
    pub store: &'a Store,
    pub missed: &'a MissedErasures,
    pub stop: &'a CancellationToken,
}

struct Link<'a> {
    broker: &'a Broker,
    store: &'a Store,
    exchange: &'a str,
    gateway: String,
    channel: Channel,
    inbox: Consumer,
}

#[derive(Serialize, Deserialize)]
struct Message {
    gateway: String,
    users: Vec<Vec<String>>,
    #[serde(default)]
    usernames: Vec<Vec<String>>,
    #[serde(default)]
    owners: Vec<String>,
}

impl Message {
    fn new(gateway: String, users: &[(i64, ErasedUser)]) -> Self {
        let to_hex = |hashes: &[UserHash]| hashes.iter().map(|hash| hash.to_hex()).collect();
        Self {
            gateway,
            users: users.iter().map(|(_, user)| to_hex(&user.hashes())).collect(),
            usernames: users.iter().map(|(_, user)| to_hex(&user.usernames)).collect(),
            owners: users.iter().map(|(_, user)| hex::encode(user.owner.pack())).collect(),
        }
    }

    fn erased_users(&self) -> Vec<ErasedUser> {
        let user = |(n, all): (usize, &Vec<String>)| {
            let names = self.usernames.get(n).map_or(&[][..], Vec::as_slice);
            let hashes = |is_name| {
                all.iter()
                    .filter(|it| names.contains(it) == is_name)
                    .filter_map(|it| UserHash::from_hex(it))
                    .collect()
            };
            let owner = self.owners.get(n).and_then(|it| hex::decode(it).ok()).unwrap_or_default();
            ErasedUser {
                identifiers: hashes(false),
                usernames: hashes(true),
                owner: Owner::unpack(&owner),
            }
        };
        self.users.iter().enumerate().map(user).collect()
    }
}

impl Peers<'_> {
    pub async fn run(self) {
        let Some(exchange) = &self.amqp.erasure_exchange else { return };
        let (mut failures, mut turn, mut logged) = (0_u32, 0, None);
        while !self.stop.is_cancelled() {
            self.missed.lose_link();
            // The relay says when no broker answers.
            let connected =
                self.stop.run_until_cancelled(Broker::connect_any(self.amqp, &mut turn));
            if let Some(Ok((broker, _))) = connected.await {
                let ended = self.share(&broker, exchange, &mut logged).await;
                broker.close().await;
                let Err(error) = ended else { return };
                let cause = text::causes(&error);
                if logged.replace(cause.clone()).as_ref() != Some(&cause) {
                    warn!(
                        error = cause,
                        "cannot share erasures; if this is the only gateway, set `amqp.share_erasures = false`"
                    );
                }
                if matches!(error, Failure::Denied(_)) {
                    self.missed.catch_up();
                    self.stop.run_until_cancelled(sleep(DENIED_PAUSE)).await;
                }
            }
            self.stop.run_until_cancelled(sleep(RECONNECT.wait(failures))).await;
            failures = failures.saturating_add(1);
        }
    }

    async fn share(
        &self,
        broker: &Broker,
        exchange: &str,
        logged: &mut Option<String>,
    ) -> Result<(), Failure> {
        self.missed.expect();
        let mut link = Link::open(broker, exchange, self.store, self.missed).await?;
        self.missed.catch_up();
        let mut ticks = interval(PUBLISH_EVERY);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                next = link.inbox.next() => link.apply(next).await?,
                _ = ticks.tick() => link.publish().await?,
                () = self.stop.cancelled() => return Ok(link.publish().await?),
            }
            if logged.take().is_some() {
                info!("sharing erasures again");
            }
        }
    }
}

impl<'a> Link<'a> {
    /// Returns once the erasures that were missed are applied.
    async fn open(
        broker: &'a Broker,
        exchange: &'a str,
        store: &'a Store,
        missed: &MissedErasures,
    ) -> Result<Self, Failure> {
        let gateway = store.gateway_id().await.map_err(anyhow::Error::from)?;
        let queue = format!("{exchange}.{gateway}");
        let declared = declare(broker, exchange, &queue).await;
        let channel = broker.channel().await?;
        let backlog = match declared {
            // Someone else may have declared them for a user who may not.
            Err(denied @ Failure::Denied(_)) => {
                broker.queue(&channel, &queue, None).await.map_err(|_| denied)?
            }
            other => other?,
        };
        broker.ask(channel.basic_qos(PREFETCH, BasicQosOptions::default())).await?;
        let consume = channel.basic_consume(
            short(&queue)?,
            "".into(),
            BasicConsumeOptions::default(),
            FieldTable::default(),
        );
        let inbox = broker.ask(consume).await?;
        let mut link = Self { broker, store, exchange, gateway, channel, inbox };
        let started = Instant::now();
        for _ in 0..backlog {
            if started.elapsed() < LONGEST_CATCH_UP {
                missed.expect();
            }
            let Ok(next) = timeout(BACKLOG_TIMEOUT, link.inbox.next()).await else { break };
            link.apply(next).await?;
        }
        Ok(link)
    }

    async fn publish(&self) -> Result<()> {
        self.broker.check()?;
        for _ in 0..MESSAGES_AT_ONCE {
            let unshared = self.store.erasures_to_share().await?;
            let Some(&(last, _)) = unshared.last() else { break };
            self.send(&Message::new(self.gateway.clone(), &unshared)).await?;
            self.store.shared_up_to(last).await?;
        }
        Ok(())
    }

    async fn send(&self, message: &Message) -> Result<()> {
        let body = serde_json::to_vec(message)?;
        let properties = BasicProperties::default()
            .with_content_type("application/json".into())
            .with_delivery_mode(2);
        let options = BasicPublishOptions { mandatory: true, immediate: false };
        let publish = self.channel.basic_publish(
            short(self.exchange)?,
            "".into(),
            options,
            &body,
            properties,
        );
        let confirm = self.broker.ask(async { publish.await?.await }).await?;
        // Some gateway's queue may lack it, so it is sent again.
        ensure!(confirm.is_ack(), "the broker rejects the list of erasures");
        ensure!(confirm.take_message().is_none(), "the queue for erasures is no longer bound");
        Ok(())
    }

    async fn apply(&self, next: Option<lapin::Result<Delivery>>) -> Result<()> {
        let delivery = next.context("the queue for erasures is gone")??;
        match serde_json::from_slice::<Message>(&delivery.data) {
            Ok(notice) if notice.gateway == self.gateway => {}
            Ok(notice) => {
                self.store.erase(notice.erased_users(), Cause::Peer).await?;
            }
            Err(_) => {
                warn!(exchange = self.exchange, "dropped a message that is not a list of erasures")
            }
        }
        Ok(self.broker.ask(delivery.acker.ack(BasicAckOptions::default())).await.map(drop)?)
    }
}

/// Returns how many notices wait.
async fn declare(broker: &Broker, exchange: &str, queue: &str) -> Result<u32, Failure> {
    let channel = broker.channel().await?;
    broker.exchange(&channel, exchange, ExchangeKind::Fanout, false).await?;
    let mut arguments = FieldTable::default();
    // The queue of a gateway that is gone for good must not grow for ever.
    arguments.insert("x-expires".into(), AMQPValue::LongLongInt(ID_RETENTION.as_millis() as i64));
    let backlog = broker.queue(&channel, queue, Some(arguments)).await?;
    broker.bind(&channel, queue, exchange, "").await?;
    Ok(backlog)
}
