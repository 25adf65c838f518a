//! RabbitMQ: the sink for events, and the exchange of erasures with other gateways.

mod broker;
mod peers;
mod publisher;

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use self::{
    peers::Peers,
    publisher::{Publisher, Target},
};
use super::{missed::MissedErasures, worker::Worker};
use crate::context::Context;

pub use self::broker::{Broker, NO_DELIVERY_LIMIT, QueueState};

pub(super) async fn publish(worker: Worker, context: &Context, missed: MissedErasures) {
    worker
        .run::<Publisher>(Target { settings: context.config.amqp.clone(), turn: 0, missed })
        .await;
}

pub(super) async fn share_erasures(
    context: Arc<Context>,
    missed: MissedErasures,
    stop: CancellationToken,
) {
    Peers { amqp: &context.config.amqp, store: &context.store, missed: &missed, stop: &stop }
        .run()
        .await;
}
