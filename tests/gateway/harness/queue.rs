use std::time::Duration;

use futures_util::StreamExt;
use lapin::{
    Channel, Connection, Consumer, ExchangeKind,
    message::Delivery,
    options::{ExchangeDeclareOptions, QueueDeclareOptions},
    types::{AMQPValue, FieldTable},
};

use super::{Rabbit, Value};

/// A consumer's quorum queue, which has the name of its exchange.
pub struct Queue {
    pub name: String,
    pub channel: Channel,
    inbox: Option<Consumer>,
    _connection: Connection,
}

impl Queue {
    pub async fn bound(rabbit: &Rabbit, exchange: &str, pattern: &str) -> Self {
        Self::with(rabbit, exchange, pattern, &[]).await
    }

    pub async fn with(
        rabbit: &Rabbit,
        exchange: &str,
        pattern: &str,
        more: &[(&str, AMQPValue)],
    ) -> Self {
        let connection = Connection::connect(&rabbit.url(), Default::default()).await.unwrap();
        let channel = connection.create_channel().await.unwrap();
        let mut arguments = FieldTable::default();
        arguments.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
        for (name, value) in more {
            arguments.insert((*name).into(), value.clone());
        }
        channel
            .queue_declare(exchange.into(), QueueDeclareOptions::durable(), arguments)
            .await
            .unwrap();
        let it = Self { name: exchange.to_owned(), channel, inbox: None, _connection: connection };
        it.bind(pattern).await;
        it
    }

    pub async fn bind(&self, pattern: &str) {
        let (name, none) = (|| (&*self.name).into(), FieldTable::default);
        let durable = ExchangeDeclareOptions { durable: true, ..Default::default() };
        self.channel.exchange_declare(name(), ExchangeKind::Topic, durable, none()).await.unwrap();
        self.channel
            .queue_bind(name(), name(), pattern.into(), Default::default(), none())
            .await
            .unwrap();
    }

    pub async fn delivery(&mut self) -> Delivery {
        if self.inbox.is_none() {
            self.channel.basic_qos(500, Default::default()).await.unwrap();
            let consume = self.channel.basic_consume(
                (&*self.name).into(),
                "".into(),
                Default::default(),
                FieldTable::default(),
            );
            self.inbox = Some(consume.await.unwrap());
        }
        let next =
            tokio::time::timeout(Duration::from_secs(90), self.inbox.as_mut().unwrap().next());
        let delivery = next.await.expect("no message came").unwrap().unwrap();
        delivery.ack(Default::default()).await.unwrap();
        delivery
    }

    pub async fn event(&mut self) -> Value {
        let event: Value = serde_json::from_slice(&self.delivery().await.data).unwrap();
        super::assert_strictly_valid(event.clone());
        event
    }
}
