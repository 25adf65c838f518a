//! From the store to each destination, for as long as it takes. Each has a worker of its own.

pub mod amqp;
mod missed;
mod rejected;
mod reporter;
mod sink;
mod stdout;
mod unrouted;
pub mod webhook;
mod worker;

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use tokio_util::sync::CancellationToken;

use self::{missed::MissedErasures, reporter::StatusReporter, stdout::Stdout, worker::Worker};
use crate::{config::STDOUT, context::Context, jobs::Supervisor, store::Takeover};

/// How soon a worker notices a retry that has become due, or events from another process.
const IDLE_CHECK: Duration = Duration::from_millis(500);
/// The wait between tries to record outcomes while the store cannot be written.
const STORE_RETRY: Duration = Duration::from_secs(1);

/// The workers run until `stop`. Then they send what still waits, for as long as the caller lets them.
pub async fn start(context: &Arc<Context>, stop: &CancellationToken) -> Result<Supervisor> {
    let (config, store) = (&context.config, &context.store);
    let shares_erasures = !config.amqp.urls.is_empty() && config.amqp.erasure_exchange.is_some();
    // Two gateways that deliver at once, even for a moment, could mix up a subject's events.
    let mut workers = Supervisor::new(store, Takeover::WhenFree);
    let missed = MissedErasures::new(shares_erasures);
    let shared = (context.clone(), missed, stop.clone());
    if shares_erasures {
        let (context, missed, stop) = shared.clone();
        workers.keep("share erasures", move |_| {
            amqp::share_erasures(context.clone(), missed.clone(), stop.clone())
        });
    }
    for settings in &config.webhooks {
        let worker = webhook::Setup::new(settings, shared.clone()).await?;
        workers
            .keep(&format!("deliver to `{}`", settings.name()), move |job| worker.clone().run(job));
    }
    if let Some(name) = config.stream() {
        if !store.is_shared() {
            StatusReporter::new(name, store.clone()).connecting().await;
        }
        workers.keep(&format!("deliver to `{name}`"), move |job| {
            let (context, missed, stop) = shared.clone();
            let worker =
                Worker::new(name, context.store.clone(), context.metrics.clone(), job, stop);
            async move {
                match name {
                    STDOUT => worker.run::<Stdout>(Default::default()).await,
                    _ => amqp::publish(worker, &context, missed).await,
                }
            }
        });
    }
    Ok(workers)
}
