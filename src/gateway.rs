//! A running gateway: the two listeners, the relay and the jobs, started and stopped together.

use std::{fmt::Display, io::ErrorKind, net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Result, anyhow};
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::{
    config::{Config, Invalid},
    context::Context,
    http::{Acceptor, Listener},
    intake::Intake,
    jobs::JobStatus,
    orders, reconcile, relay,
    sellers::{self, signup, tokens},
    server::{self, admin},
    store::{Access, Store},
};

const SECOND: Duration = Duration::from_secs(1);
/// How long the relay may go on after the last answer. What it does not finish stays in the store.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Gateway {
    pub public: SocketAddr,
    pub admin: SocketAddr,
    pub intake: Arc<Intake>,
    listeners: (JoinSet<()>, CancellationToken),
    relay: (JoinSet<()>, CancellationToken),
    jobs: JoinSet<()>,
}

impl Gateway {
    pub async fn start(config: Config) -> Result<Self> {
        config.select(None)?;
        // A shell's usual 1,024 descriptors would be fewer than `limits.connections`.
        let _ = rlimit::increase_nofile_limit(config.limits.connections as u64 + 1024);
        let store = Store::open(&config.store, Access::Serve)?;
        let mut public = bind("server.listen", config.listen)?;
        let private = bind("admin.listen", config.admin.listen)?;
        let mut jobs = JoinSet::new();
        if let Some(tls) = &config.tls {
            let started = Acceptor::new(tls, &config.store.dir);
            let (acceptor, renewal) =
                started.map_err(|error| Invalid::because(format_args!("{error:#}")))?;
            public.tls = Some(acceptor);
            jobs.spawn(renewal);
        }
        // This write also syncs what a killed process left in the log, before any of it is called a
        // duplicate. On a full disk the gateway starts all the same, and answers 503.
        if let Err(error) = store.record_start().await.and(store.tend_space().await) {
            warn!(%error, "cannot write");
        }
        store.set_destinations(config.destinations()).await?;
        store.encrypt_tokens().await?;
        for app in config.apps_without_deletions() {
            warn!(app, "no destination wants ebay.account.deleted; add it to a webhook's `types`");
        }
        let intake = Arc::new(Intake::new(Context::new(config, store.clone()).await?));
        for client in &intake.context.apps {
            sellers::apply_settings(&store, &client.ebay).await?;
        }
        let stop_relay = CancellationToken::new();
        let mut gateway = Self {
            public: public.address,
            admin: private.address,
            intake: intake.clone(),
            listeners: Default::default(),
            relay: (relay::start(&intake.context, &stop_relay).await?, stop_relay),
            jobs,
        };
        gateway.listeners.0.spawn(server::public::serve(
            public,
            intake.clone(),
            gateway.listeners.1.clone(),
        ));
        gateway.listeners.0.spawn(admin::serve(
            private,
            intake.clone(),
            gateway.listeners.1.clone(),
        ));

        gateway.start_jobs();
        info!(public = %gateway.public, admin = %gateway.admin, "listening");
        Ok(gateway)
    }

    fn start_jobs(&mut self) {
        self.every(
            "checkpoint",
            SECOND / 5,
            |it| async move { it.context.store.checkpoint().await },
        );
        self.every("keep room in the store", SECOND, |it| async move {
            it.context.store.tend_space().await
        });
        self.every("finish erasures", 2 * SECOND, |intake| async move {
            intake.context.store.scrub().await.map(drop)
        });
        self.every("verify held notifications", SECOND, |it| async move { it.review_held().await });
        self.every("check sellers' tokens", 2 * SECOND, |intake| async move {
            let checked = tokens::check_due(&intake.context).await;
            // While eBay is down, do not go through all sellers at full speed.
            sleep(if checked.is_ok() { Duration::ZERO } else { 10 * SECOND }).await;
            checked
        });
        self.every("subscribe sellers", 2 * SECOND, |it| async move {
            signup::subscribe_due(&it.context).await
        });
        self.every("expire events", 5 * SECOND, |intake| async move {
            intake.context.store.expire(intake.context.config.store.retention).await
        });
        self.every("forget what is old", 3600 * SECOND, |intake| async move {
            intake.context.store.forget().await
        });
        let context = self.intake.context.clone();
        self.jobs.spawn(orders::worker::run(context.clone()));
        self.every("read eBay's limits", 600 * SECOND, |intake| async move {
            let has_api = intake.context.config.admin.api_token.is_some();
            let apps = intake.context.select(None)?.into_iter();
            for ebay in apps.filter(|it| has_api || it.app.whole_orders) {
                ebay.refresh_limits().await?;
            }
            anyhow::Ok(())
        });
        if context.config.reconcile.every.or(context.config.reconcile.listings_every).is_some() {
            for client in &context.apps {
                self.jobs.spawn(reconcile::schedule::run(context.clone(), client.ebay.clone()));
            }
        }
    }

    /// Does a job now, and again after each pause.
    fn every<E: Display + Send, F: Future<Output = Result<(), E>> + Send>(
        &mut self,
        what: &'static str,
        pause: Duration,
        job: impl Fn(Arc<Intake>) -> F + Send + 'static,
    ) {
        let intake = self.intake.clone();
        self.jobs.spawn(async move {
            let mut status = JobStatus::new(what, &intake.context.store);
            loop {
                status.report(job(intake.clone()).await).await;
                sleep(pause).await;
            }
        });
    }

    /// Serves until `stop`, then finishes the requests under way. No part ends by itself, so if one
    /// does, the whole stops too, for its supervisor to start it again.
    pub async fn run_until(mut self, stop: impl Future<Output = ()>) -> Result<()> {
        let broken = tokio::select! {
            () = stop => None,
            ended = self.listeners.0.join_next() => ended,
            ended = self.relay.0.join_next() => ended,
            ended = self.jobs.join_next() => ended,
        };
        info!("stopping");
        self.listeners.1.cancel();
        while self.listeners.0.join_next().await.is_some() {}
        self.jobs.shutdown().await;
        self.relay.1.cancel();
        let _ = timeout(DRAIN_TIMEOUT, async { while self.relay.0.join_next().await.is_some() {} })
            .await;
        self.relay.0.shutdown().await;
        let _ = timeout(DRAIN_TIMEOUT, self.intake.context.store.scrub()).await;
        broken.map_or(Ok(()), |ended| Err(anyhow!("a part of the gateway has ended: {ended:?}")))
    }
}

/// A busy port is no wrong setting: it can become free, so a supervisor is to try again.
fn bind(key: &str, address: SocketAddr) -> Result<Listener> {
    Listener::bind(address).map_err(|error| {
        let problem = format!(
            "cannot listen on {address}: {error}; stop what uses it, or set `{key}` to another address"
        );
        match error.kind() {
            ErrorKind::AddrInUse | ErrorKind::AddrNotAvailable => anyhow!(problem),
            _ => Invalid::because(problem).into(),
        }
    })
}
