//! A running gateway: the two listeners, the relay and the jobs, started and stopped together.

use std::{
    io::ErrorKind,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use chrono::TimeDelta;
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::{
    config::{App, Config, Invalid},
    context::{Context, MAX_CALLS},
    event::Timestamp,
    http::{Acceptor, Listener},
    intake::Intake,
    jobs::{JobStatus, Supervisor},
    listings::{
        read::{Read, Recheck},
        sweep::Sweep,
    },
    model::Feed,
    orders::{fetch::Fetch, shipments::SendShipment},
    reconcile, relay,
    sellers::{self, signup::Subscribe, tokens::Check},
    server::{self, Side},
    stock::ApplyStock,
    store::{self, Access, Profile, Progress, Store, Takeover},
    tasks,
};

const SECOND: Duration = Duration::from_secs(1);
/// How long the relay may go on after the last answer. What it does not finish stays in the store.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Gateway {
    pub public: SocketAddr,
    pub admin: SocketAddr,
    pub intake: Arc<Intake>,
    listeners: (JoinSet<()>, CancellationToken),
    relay: (Supervisor, CancellationToken),
    jobs: Supervisor,
    call_counts: JoinSet<()>,
    /// On a shared store. It ends only with the reason why this gateway cannot go on.
    heartbeat: JoinSet<store::Error>,
}

impl Gateway {
    pub async fn start(config: Config) -> Result<Self> {
        config.select(None)?;
        // A shell's usual 1,024 descriptors would be fewer than `limits.connections`.
        let _ = rlimit::increase_nofile_limit(
            (config.limits.connections + 2 * MAX_CALLS + 1024) as u64,
        );
        let store = Store::open(&config.store, Access::Serve)?;
        let mut public = bind("server.listen", config.listen)?;
        let private = bind("admin.listen", config.admin.listen)?;
        let (mut listeners, stop_listening) = (JoinSet::new(), CancellationToken::new());
        if let Some(tls) = &config.tls {
            let started = Acceptor::new(tls, &config.store.dir);
            let (acceptor, renewal) =
                started.map_err(|error| Invalid::because(format_args!("{error:#}")))?;
            public.tls = Some(acceptor);
            let renewal = stop_listening.clone().run_until_cancelled_owned(renewal);
            listeners.spawn(async { _ = renewal.await });
        }
        let mut heartbeat = JoinSet::new();
        if store.is_shared() {
            store.join(&profile(&config, public.address, &store)).await?;
            heartbeat.spawn(keep_leases(store.clone()));
        // This write also syncs what a killed process left in the log, before any of it is called a
        // duplicate. On a full disk the gateway starts all the same, and answers 503.
        } else if let Err(error) = store.record_start().await.and(store.tend_space().await) {
            warn!(%error, "cannot write");
        }
        let mut call_counts = JoinSet::new();
        call_counts.spawn(save_call_counts(store.clone()));
        store.encrypt_tokens().await?;
        for app in config.apps_without_deletions() {
            warn!(app, "no destination wants ebay.account.deleted; add it to a webhook's `types`");
        }
        let intake = Arc::new(Intake::new(Context::new(config, store.clone()).await?));
        apply_settings(&intake.context).await?;
        let stop_relay = CancellationToken::new();
        let relay = (relay::start(&intake.context, &stop_relay).await?, stop_relay);
        let addresses = (public.address, private.address);
        for (listener, side) in [(public, Side::Public), (private, Side::Admin)] {
            listeners.spawn(server::serve(listener, side, intake.clone(), stop_listening.clone()));
        }
        info!(public = %addresses.0, admin = %addresses.1, "listening");
        let (jobs, listeners) = (start_jobs(&intake), (listeners, stop_listening));
        Ok(Self {
            public: addresses.0,
            admin: addresses.1,
            intake,
            listeners,
            relay,
            jobs,
            call_counts,
            heartbeat,
        })
    }

    /// Serves until `stop`, then finishes the requests under way. A listener never ends by itself, so if
    /// one does, the whole stops too, to be started again from outside.
    pub async fn run_until(mut self, stop: impl Future<Output = ()>) -> Result<()> {
        let broken = tokio::select! {
            () = stop => None,
            ended = self.listeners.0.join_next() => Some(anyhow!("a part of the gateway has ended: {ended:?}")),
            Some(ended) = self.heartbeat.join_next() => Some(ended.map_or_else(Into::into, Into::into)),
        };
        info!("stopping");
        self.listeners.1.cancel();
        while self.listeners.0.join_next().await.is_some() {}
        self.jobs.stop(Duration::ZERO).await;
        self.relay.1.cancel();
        self.relay.0.stop(DRAIN_TIMEOUT).await;
        self.heartbeat.shutdown().await;
        let store = &self.intake.context.store;
        let last_step = async {
            let _ = store.save_call_counts().await;
            if store.is_shared() { store.leave().await } else { store.scrub().await.map(drop) }
        };
        let _ = timeout(DRAIN_TIMEOUT, last_step).await;
        self.call_counts.shutdown().await;
        broken.map_or(Ok(()), Err)
    }
}

fn profile(config: &Config, address: SocketAddr, store: &Store) -> Profile {
    let apps_with = |has: fn(&App) -> bool| {
        config.apps.iter().filter(|app| has(app)).map(|app| app.name.clone()).collect()
    };
    Profile {
        name: format!(
            "{}:{}",
            rustix::system::uname().nodename().to_string_lossy(),
            address.port()
        ),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        started_at: Timestamp(store.now()),
        destinations: config.destinations(),
        apps: apps_with(|_| true),
        apps_with_orders: apps_with(|app| app.whole_orders),
        apps_with_listings: apps_with(|app| app.whole_listings),
    }
}

async fn keep_leases(store: Store) -> store::Error {
    let mut last_error = None;
    loop {
        let error = match store.keep_leases().await {
            Err(newer @ store::Error::NewerDatabase(_)) => return newer,
            result => result.err().map(|error| error.to_string()),
        };
        match (&error, std::mem::replace(&mut last_error, error.clone())) {
            (Some(error), last) if last.as_ref() != Some(error) => {
                warn!(error, "cannot keep the leases")
            }
            (None, Some(_)) => info!("the database answers again"),
            _ => {}
        }
    }
}

async fn apply_settings(context: &Context) -> Result<(), store::Error> {
    context.store.set_destinations(context.config.destinations()).await?;
    for client in &context.apps {
        sellers::apply_settings(&context.store, &client.ebay, &Feed::ALL).await?;
    }
    Ok(())
}

/// What only one gateway's settings have stays in force until that gateway has gone.
async fn follow_gateways(context: Arc<Context>, status: JobStatus) {
    let mut known = None;
    loop {
        let gateways = Some(context.store.gateway_ids());
        let apply =
            async { apply_settings(&context).await.and(context.store.pass_on_backlog().await) };
        if gateways != known && status.report(apply.await).await.is_some() {
            known = gateways;
        }
        sleep(SECOND).await;
    }
}

async fn expire_events(context: Arc<Context>, status: JobStatus) {
    let (store, retention) = (&context.store, context.config.store.retention);
    loop {
        status.report(store.expire(retention).await).await;
        let _ = timeout(retention.max(5 * SECOND), status.rest(5 * SECOND)).await;
    }
}

/// Each gateway has its own counts, so this needs no lease. A store that fails shows in other ways.
async fn save_call_counts(store: Store) {
    loop {
        let _ = store.keep_call_counts().await;
    }
}

/// All background work but the relay. A job's name follows "cannot" in the log and in `status`.
fn start_jobs(intake: &Arc<Intake>) -> Supervisor {
    let mut jobs = Supervisor::new(&intake.context.store, Takeover::FromFewerApps);
    macro_rules! every {
        ($pause:expr, $name:literal, |$it:ident| $job:expr) => {
            let shared = intake.clone();
            jobs.every($name, $pause, move || {
                let $it = shared.clone();
                async move { $job }
            });
        };
    }
    if !intake.context.store.is_shared() {
        // Under load the log can grow by 2 MB in this time.
        every!(SECOND / 50, "checkpoint", |it| it.context.store.checkpoint().await);
        every!(SECOND, "keep room in the store", |it| it.context.store.tend_space().await);
    }
    every!(SECOND, "verify held notifications", |it| it.review_held().await);
    every!(2 * SECOND, "finish erasures", |it| finish_erasures(&it.context.store).await);
    every!(60 * SECOND, "read eBay's limits", |it| it.context.refresh_limits().await);
    every!(60 * SECOND, "start the daily sweeps", |it| it.context.store.add_due_sweeps().await);
    every!(3600 * SECOND, "forget what is old", |it| {
        it.context.store.forget(it.context.config.store.audit_retention).await
    });

    let context = &intake.context;
    let store = context.store.clone();
    jobs.keep("follow the clock", move |status| follow_clock(store.clone(), status));
    let shared = context.clone();
    jobs.keep("apply the settings", move |status| follow_gateways(shared.clone(), status));
    let shared = context.clone();
    jobs.keep("expire events", move |status| expire_events(shared.clone(), status));
    tasks::start::<Fetch>(&mut jobs, context);
    tasks::start::<SendShipment>(&mut jobs, context);
    tasks::start::<Read>(&mut jobs, context);
    tasks::start::<Recheck>(&mut jobs, context);
    tasks::start::<Sweep>(&mut jobs, context);
    tasks::start::<ApplyStock>(&mut jobs, context);
    tasks::start::<Check>(&mut jobs, context);
    tasks::start::<Subscribe>(&mut jobs, context);
    let polls =
        context.config.reconcile.every.or(context.config.reconcile.listings_every).is_some();
    for client in context.apps.iter().filter(|_| polls) {
        let (shared, ebay) = (context.clone(), client.ebay.clone());
        let name = format!(
            "poll eBay{}",
            if context.apps.len() > 1 {
                format!(" for `{}`", ebay.app.name)
            } else {
                String::new()
            }
        );
        jobs.keep(&name, move |status| {
            reconcile::schedule::run(shared.clone(), ebay.clone(), status)
        });
    }
    jobs
}

/// Emptying a long log holds up intake. So after a slow scrub the next one comes later, but still within
/// the 10 seconds that are promised.
async fn finish_erasures(store: &Store) -> Result<(), store::Error> {
    let started = Instant::now();
    if store.scrub().await? == Progress::Done && !store.is_shared() {
        sleep((50 * started.elapsed()).min(4 * SECOND)).await;
    }
    Ok(())
}

/// Retries wait for a time on the clock. So they are made due whenever the clock has been put back, and
/// at the start, since that may have happened meanwhile.
async fn follow_clock(store: Store, status: JobStatus) {
    let mut is_due = true;
    loop {
        let (time, instant) = (store.now(), Instant::now());
        if is_due {
            is_due = status.report(store.follow_clock().await).await.is_none();
        }
        sleep(2 * SECOND).await;
        let lost = time + instant.elapsed() - store.now();
        if lost > TimeDelta::seconds(2) {
            warn!(seconds = lost.num_seconds(), "the clock has been put back");
            is_due = true;
        }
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
