//! RabbitMQ: the sink for events, and the exchange of erasures with other gateways.

mod broker;
mod peers;
mod publisher;

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

pub use self::broker::Broker;
use self::{
    peers::Peers,
    publisher::{Publisher, Target},
};
use super::worker::Worker;
use crate::context::Context;

pub(super) async fn run(worker: Worker, context: &Context) {
    let (amqp, store) = (&context.config.amqp, &context.store);
    let (behind, done) = (&watch::Sender::new(false), &CancellationToken::new());
    let target = Target { settings: amqp.clone(), turn: 0, erasures_behind: behind.subscribe() };
    let publishing = async {
        worker.run::<Publisher>(target).await;
        done.cancel();
    };
    tokio::join!(biased; Peers { amqp, store, behind, stop: done }.run(), publishing);
}
