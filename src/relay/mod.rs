//! From the store to each destination, for as long as it takes. Each has a worker of its own.

pub mod amqp;
mod rejected;
mod reporter;
mod sink;
mod stdout;
mod unrouted;
pub mod webhook;
mod worker;

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use self::{stdout::Stdout, worker::Worker};
use crate::{config::STDOUT, context::Context};

/// How soon a worker notices a retry that has become due, or events from another process.
const IDLE_CHECK: Duration = Duration::from_millis(500);
/// The wait between tries to record outcomes while the store cannot be written.
const STORE_RETRY: Duration = Duration::from_secs(1);

/// The workers run until `stop`. Then they send what still waits, for as long as the caller lets them.
pub async fn start(context: &Arc<Context>, stop: &CancellationToken) -> Result<JoinSet<()>> {
    let mut workers = JoinSet::new();
    for webhook in &context.config.webhooks {
        workers.spawn(webhook::Worker::new(context, webhook, stop.clone()).await?.run());
    }
    if let Some(name) = context.config.stream() {
        let mut worker =
            Worker::new(name, context.store.clone(), context.metrics.clone(), stop.clone());
        worker.announce_start().await;
        let context = context.clone();
        workers.spawn(async move {
            match name {
                STDOUT => worker.run::<Stdout>(Default::default()).await,
                _ => amqp::run(worker, &context).await,
            }
        });
    }
    Ok(workers)
}
