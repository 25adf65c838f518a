//! A consumer of orders and account deletions: `cargo run --example consumer`.
//!
//! In a crate of your own, depend on `baygate` with `default-features = false`.

#![allow(clippy::print_stdout)]

use std::{collections::HashSet, env, error::Error};

use baygate::event::Event;
use futures_util::StreamExt;
use lapin::{
    Connection, ConnectionProperties, ExchangeKind,
    options::{ExchangeDeclareOptions, QueueDeclareOptions},
    types::{AMQPValue, FieldTable},
};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let setting = |name, usual: &str| env::var(name).unwrap_or(usual.to_owned());
    let (exchange, queue) = (&*setting("EXCHANGE", "ebay"), &*setting("QUEUE", "shop"));
    let url = setting("AMQP_URL", "amqp://127.0.0.1");
    let connection = Connection::connect(&url, ConnectionProperties::default()).await?;
    let channel = connection.create_channel().await?;

    let none = FieldTable::default;
    let durable = ExchangeDeclareOptions { durable: true, ..Default::default() };
    channel.exchange_declare(exchange.into(), ExchangeKind::Topic, durable, none()).await?;
    let mut quorum = none();
    quorum.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
    channel.queue_declare(queue.into(), QueueDeclareOptions::durable(), quorum).await?;
    for pattern in ["ebay.order.#", "ebay.account.deleted"] {
        channel
            .queue_bind(queue.into(), exchange.into(), pattern.into(), Default::default(), none())
            .await?;
    }
    channel.basic_qos(20, Default::default()).await?;

    // In earnest, this is a unique column that is written in the same transaction as the work.
    let mut seen = HashSet::new();
    let mut inbox =
        channel.basic_consume(queue.into(), "".into(), Default::default(), none()).await?;
    while let Some(delivery) = inbox.next().await.transpose()? {
        let event: Event = serde_json::from_slice(&delivery.data)?;
        if seen.insert(event.id.clone()) {
            handle(event);
        }
        // Only now, so that a crash has it delivered again.
        delivery.ack(Default::default()).await?;
    }
    Ok(())
}

fn handle(Event { kind, data, .. }: Event) {
    if let ("ebay.account.deleted", Some(user)) = (&*kind, data.typed.account) {
        // Erase what you hold under any of `user_id`, `username` and `eias_token`.
        println!("erase {:?}", user.user_id.unwrap_or_default());
    }
    for line in data.typed.order.into_iter().flat_map(|order| order.line_items) {
        println!("{kind} {} x {:?}", line.quantity.unwrap_or(0), line.sku.unwrap_or_default());
    }
}
