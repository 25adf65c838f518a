//! One connection to RabbitMQ, on which no wait is endless.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use lapin::{
    Channel, Connection, ConnectionProperties, ConnectionStatus, ErrorKind, ExchangeKind,
    options::{
        ConfirmSelectOptions, ExchangeDeclareOptions, QueueBindOptions, QueueDeclareOptions,
    },
    tcp::OwnedTLSConfig,
    types::{AMQPValue, FieldTable, ShortString},
};
use tokio::time::timeout;

use crate::{
    config::{Amqp, BrokerUrl, read_text},
    text,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
const HEARTBEAT_SECONDS: u16 = 10;
/// How long an answer may take, and how long while the broker says that it blocks publishers.
const ANSWER_SECONDS: u32 = 15;
const BLOCKED_SECONDS: u32 = 600;

pub struct Broker(Connection);

/// RabbitMQ 4 drops a message after 20 deliveries, unless its queue has another limit. RabbitMQ 3 has no
/// value for "none", so this is the highest.
pub const NO_DELIVERY_LIMIT: i32 = i32::MAX;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Denied(Denied),
    #[error(transparent)]
    Other(#[from] anyhow::Error),
}

impl Failure {
    /// Passes on any failure that the connection may not have survived.
    pub fn denied(self) -> Result<Denied> {
        match self {
            Self::Denied(denied) => Ok(denied),
            Self::Other(error) => Err(error),
        }
    }
}

#[derive(PartialEq, Eq)]
pub enum QueueState {
    Missing,
    AsDeclared,
    /// It has other arguments, as a queue that version 0.2 or a consumer has declared.
    Different,
}

/// The broker has closed a channel over one request. The connection is still good.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Denied {
    code: u16,
    pub message: String,
}

impl Denied {
    /// For want of a permission or an exchange, and so not for the message's own sake.
    pub fn is_curable(&self) -> bool {
        matches!(self.code, 403 | 404)
    }
}

pub fn short(text: &str) -> Result<ShortString> {
    ShortString::try_new(text).ok().context("a name is too long for AMQP")
}

impl Broker {
    pub async fn connect(url: &BrokerUrl, settings: &Amqp) -> Result<Self> {
        let mut uri = url.0.clone();
        uri.query.heartbeat.get_or_insert(HEARTBEAT_SECONDS);
        uri.query.connection_timeout.get_or_insert(CONNECT_TIMEOUT.as_millis() as u64);
        let cert_chain =
            settings.ca.as_deref().map(read_text).transpose().context("cannot read `amqp.ca`")?;
        let connecting = Connection::connect_uri_with_config(
            uri,
            ConnectionProperties::default().with_connection_name("baygate".into()),
            OwnedTLSConfig { identity: None, cert_chain },
            lapin::runtime::default_runtime()?,
        );
        Ok(Self(
            timeout(CONNECT_TIMEOUT, connecting)
                .await
                .ok()
                .context("the broker does not answer")??,
        ))
    }

    /// The first that answers, beginning with the one after the last that did.
    pub async fn connect_any<'a>(
        settings: &'a Amqp,
        turn: &mut usize,
    ) -> Result<(Self, &'a BrokerUrl)> {
        let (urls, mut failures) = (&settings.urls, Vec::new());
        for url in urls.iter().cycle().skip(*turn).take(urls.len()) {
            *turn = (*turn + 1) % urls.len();
            match Self::connect(url, settings).await {
                Ok(broker) => return Ok((broker, url)),
                Err(error) => failures.push(format!("{url}: {}", text::causes(&*error))),
            }
        }
        failures.sort();
        bail!("{}", failures.join("; "))
    }

    pub fn status(&self) -> ConnectionStatus {
        self.0.status().clone()
    }

    pub fn check(&self) -> Result<()> {
        ensure!(self.0.status().connected(), "the connection to the broker is lost");
        Ok(())
    }

    pub async fn close(self) {
        let _ = timeout(Duration::from_secs(1), self.0.close(200, "stopping".into())).await;
    }

    /// Awaits the broker's answer.
    pub async fn ask<T>(
        &self,
        request: impl Future<Output = lapin::Result<T>>,
    ) -> Result<T, Failure> {
        let mut request = std::pin::pin!(request);
        let (mut silent, mut blocked) = (0, 0);
        while silent < ANSWER_SECONDS && blocked < BLOCKED_SECONDS {
            match timeout(Duration::from_secs(1), &mut request).await {
                Ok(Ok(answer)) => return Ok(answer),
                Ok(Err(error)) => match error.kind() {
                    ErrorKind::ProtocolError(cause) if error.is_amqp_soft_error() => {
                        return Err(Failure::Denied(Denied {
                            code: cause.get_id(),
                            message: cause.get_message().to_string(),
                        }));
                    }
                    _ => return Err(Failure::Other(error.into())),
                },
                Err(_) if self.0.status().blocked() => blocked += 1,
                Err(_) => silent += 1,
            }
        }
        Err(anyhow::anyhow!("the broker does not answer").into())
    }

    /// A channel with confirms.
    pub async fn channel(&self) -> Result<Channel> {
        let channel = self.ask(self.0.create_channel()).await?;
        self.ask(channel.confirm_select(ConfirmSelectOptions::default())).await?;
        Ok(channel)
    }

    /// With `passive`, it only asks whether the exchange is there.
    pub async fn exchange(
        &self,
        channel: &Channel,
        name: &str,
        kind: ExchangeKind,
        passive: bool,
    ) -> Result<(), Failure> {
        let options =
            ExchangeDeclareOptions { durable: true, passive, ..ExchangeDeclareOptions::default() };
        self.ask(channel.exchange_declare(short(name)?, kind, options, FieldTable::default())).await
    }

    /// Declares a quorum queue that drops nothing, or without `arguments` only asks for it. Returns its length.
    pub async fn queue(
        &self,
        channel: &Channel,
        name: &str,
        arguments: Option<FieldTable>,
    ) -> Result<u32, Failure> {
        let (passive, mut arguments) = (arguments.is_none(), arguments.unwrap_or_default());
        arguments.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
        arguments.insert("x-delivery-limit".into(), AMQPValue::LongInt(NO_DELIVERY_LIMIT));
        let options =
            QueueDeclareOptions { durable: true, passive, ..QueueDeclareOptions::default() };
        Ok(self.ask(channel.queue_declare(short(name)?, options, arguments)).await?.message_count())
    }

    /// This changes nothing.
    pub async fn queue_state(&self, name: &str) -> Result<QueueState> {
        let channel = self.channel().await?;
        for (arguments, otherwise) in
            [(None, QueueState::Missing), (Some(FieldTable::default()), QueueState::Different)]
        {
            if let Err(failure) = self.queue(&channel, name, arguments).await {
                return failure.denied().map(|_| otherwise);
            }
        }
        Ok(QueueState::AsDeclared)
    }

    pub async fn bind(
        &self,
        channel: &Channel,
        queue: &str,
        exchange: &str,
        pattern: &str,
    ) -> Result<(), Failure> {
        let (options, arguments) = (QueueBindOptions::default(), FieldTable::default());
        self.ask(channel.queue_bind(
            short(queue)?,
            short(exchange)?,
            short(pattern)?,
            options,
            arguments,
        ))
        .await
    }
}
