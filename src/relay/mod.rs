//! From the store to the broker or stdout, in the order of arrival, for as long as it takes.

pub mod amqp;
mod pacing;
mod sink;
mod stdout;
mod unrouted;
mod worker;

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use self::{stdout::Stdout, worker::Worker};
use crate::context::Context;

/// Runs until `stop`. Then it sends what still waits, for as long as the caller lets it.
pub async fn run(context: Arc<Context>, stop: CancellationToken) {
    let worker = Worker::new(context.store.clone(), context.metrics.clone(), stop);
    if context.config.amqp.urls.is_empty() {
        worker.run::<Stdout>(Default::default()).await;
    } else {
        amqp::run(worker, &context).await;
    }
}
