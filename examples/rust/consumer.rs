//! A consumer of orders and account deletions: `cargo run --example consumer`.
//!
//! In a crate of your own, depend on `baygate` with `default-features = false`.

#![allow(clippy::print_stdout, clippy::print_stderr)]

use std::{collections::HashSet, env, time::Duration};

use baygate::event::{Event, Order, VerifiedBy};
use futures_util::StreamExt;
use lapin::{
    Channel, Connection, ConnectionProperties, ExchangeKind,
    options::{BasicRejectOptions, ExchangeDeclareOptions, QueueDeclareOptions},
    types::{AMQPValue, FieldTable},
};

/// In production, store these in the same transaction as the work.
/// A replay has the same id. To handle an event again, delete its id here before you replay it.
#[derive(Default)]
struct Shop {
    seen: HashSet<String>,
    /// The paid orders that wait for the answer to a request to cancel.
    held: HashSet<Option<String>>,
}

/// The address is in `order.shipping_address`.
fn ship(order: &Order) {
    if order.fulfillment_method.as_deref() != Some("ship") {
        return;
    }
    for line in &order.line_items {
        if !line.refunded_in_full && line.fulfillment_state.as_deref() != Some("fulfilled") {
            let sku = line.sku.as_deref().unwrap_or_default();
            println!("ship {} x {sku:?}", line.quantity.unwrap_or(0));
        }
    }
}

fn handle(shop: &mut Shop, Event { kind, data, .. }: &Event) {
    let cancel_state = data.typed.order.as_ref().and_then(|order| order.cancel_state.as_deref());
    match (&**kind, &data.typed.order, &data.typed.account) {
        ("ebay.order.paid", Some(order), _) if cancel_state == Some("requested") => {
            shop.held.insert(order.order_id.clone());
        }
        ("ebay.order.paid", Some(order), _) => ship(order),
        (_, Some(order), _)
            if cancel_state == Some("declined")
                && data.origin.verified_by == VerifiedBy::Api
                && shop.held.remove(&order.order_id) =>
        {
            ship(order);
        }
        ("ebay.account.deleted", _, Some(user)) => {
            // Erase what you hold under any of `user_id`, `username` and `eias_token`.
            println!("erase {:?}", user.user_id.as_deref().unwrap_or_default());
        }
        _ => {}
    }
}

#[tokio::main]
async fn main() {
    let mut shop = Shop::default();
    loop {
        if let Err(error) = consume(&mut shop).await {
            eprintln!("the broker failed: {error}");
        }
        eprintln!("connecting again");
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
}

/// Returns when the connection, the channel or the queue is gone.
async fn consume(shop: &mut Shop) -> lapin::Result<()> {
    let setting = |name, default: &str| env::var(name).unwrap_or(default.to_owned());
    let (url, queue) = (setting("AMQP_URL", "amqp://127.0.0.1"), &*setting("QUEUE", "shop"));
    let connection = Connection::connect(&url, ConnectionProperties::default()).await?;
    let channel = declare(&connection, &setting("EXCHANGE", "ebay"), queue).await?;
    channel.basic_qos(20, Default::default()).await?;
    let mut deliveries = channel
        .basic_consume(queue.into(), "".into(), Default::default(), Default::default())
        .await?;
    while let Some(delivery) = deliveries.next().await.transpose()? {
        let Ok(event) = serde_json::from_slice::<Event>(&delivery.data) else {
            eprintln!("cannot handle an event");
            delivery.reject(BasicRejectOptions { requeue: true }).await?;
            continue;
        };
        if !shop.seen.contains(&event.id) {
            handle(shop, &event);
            shop.seen.insert(event.id);
        }
        // Acknowledge last, so that the broker delivers it again after a crash.
        delivery.ack(Default::default()).await?;
    }
    Ok(())
}

/// After 10 failed tries, an event moves to the dead-letter queue and is kept there.
async fn declare(connection: &Connection, exchange: &str, queue: &str) -> lapin::Result<Channel> {
    let (dead, none) = (&*format!("{queue}.dead"), FieldTable::default);
    let mut channel = connection.create_channel().await?;
    let durable = ExchangeDeclareOptions { durable: true, ..Default::default() };
    channel.exchange_declare(exchange.into(), ExchangeKind::Topic, durable, none()).await?;
    channel.exchange_declare(dead.into(), ExchangeKind::Fanout, durable, none()).await?;
    let mut arguments = none();
    arguments.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
    channel.queue_declare(dead.into(), QueueDeclareOptions::durable(), arguments.clone()).await?;
    channel.queue_bind(dead.into(), dead.into(), "".into(), Default::default(), none()).await?;
    arguments.insert("x-dead-letter-exchange".into(), AMQPValue::LongString(dead.into()));
    arguments.insert("x-delivery-limit".into(), AMQPValue::LongInt(10));
    if channel.queue_declare(queue.into(), QueueDeclareOptions::durable(), arguments).await.is_err()
    {
        eprintln!("{queue} exists with other arguments; set {dead} by a policy");
        channel = connection.create_channel().await?;
    }
    for pattern in ["ebay.order.#", "ebay.cancellation.#", "ebay.account.#"] {
        let (queue, exchange) = (queue.into(), exchange.into());
        channel.queue_bind(queue, exchange, pattern.into(), Default::default(), none()).await?;
    }
    Ok(channel)
}
