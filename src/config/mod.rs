//! The settings. `config.toml` at the top of the repository is their reference.

mod amqp;
mod app;
mod calls;
mod coverage;
mod database;
pub mod dotenv;
mod reader;
mod source;
pub mod starter;
mod store;
mod subscriptions;
pub mod variables;
mod webhooks;

use std::{
    fmt,
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use bytesize::ByteSize;
use tracing::level_filters::LevelFilter;

use self::reader::{Reader, Table, address, count, duration, flag, one_of, size};
pub use self::{
    amqp::{Amqp, BrokerUrl},
    app::{App, Commerce, is_loopback, web_url},
    calls::Calls,
    database::{Authority, Database, Verification},
    source::{Layer, Sources, read_text, variable_of},
    store::StoreSettings,
    subscriptions::Subscriptions,
    webhooks::{AMQP, Destination, STDOUT, Webhook, new_webhook_secret},
};
use crate::{
    event::Environment,
    notification::{catalogue::ACCOUNT_DELETED, document::Bounds},
    secret::Secret,
    text,
};

const MINUTE: Duration = Duration::from_mins(1);

#[derive(Clone, Debug)]
pub struct Config {
    pub listen: SocketAddr,
    pub tls: Option<Tls>,
    pub admin: Admin,
    pub store: StoreSettings,
    pub amqp: Amqp,
    pub webhooks: Vec<Webhook>,
    /// How long one of eBay's keys is used before eBay is asked again.
    pub key_cache: Duration,
    pub reconcile: Reconcile,
    pub limits: Limits,
    pub log: Log,
    pub apps: Vec<Arc<App>>,
    /// About variables that look like a setting and are none, and settings that are unsafe.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug)]
pub enum Tls {
    Files { certificate: PathBuf, key: PathBuf },
    Acme { domains: Vec<String>, email: Option<String>, directory: String, ca: Option<PathBuf> },
}

#[derive(Clone, Debug)]
pub struct Admin {
    pub listen: SocketAddr,
    pub password: Option<Secret>,
    /// Turns the API on.
    pub api_token: Option<Secret>,
    /// Whether the public listener serves the API and `/readyz` too.
    pub public_api: bool,
    /// The names by which it may be reached, beside `localhost` and bare addresses.
    pub hosts: Vec<String>,
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub soap_body: usize,
    pub json_body: usize,
    pub bounds: Bounds,
    pub headers: usize,
    pub connections: usize,
    pub request_time: Duration,
    pub bytes_in_flight: usize,
    /// For each reason.
    pub refusals: usize,
    pub refusal_bytes: usize,
    pub held: usize,
    pub held_per_key: usize,
    pub held_bytes: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Reconcile {
    /// How often `serve` polls for orders, and for listings.
    pub every: Option<Duration>,
    pub listings_every: Option<Duration>,
    /// False where listings are `off`, which also holds for `baygate reconcile`.
    pub listings: bool,
    /// How far polling stays behind the present.
    pub lag: Duration,
    /// The part of each of eBay's daily limits that the gateway may use.
    pub quota_share: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct Log {
    pub json: bool,
    pub level: LevelFilter,
}

/// All that is wrong with the settings or with the use of a command. The exit status is then 2.
#[derive(Debug, thiserror::Error)]
pub struct Invalid(pub Vec<String>);

impl Invalid {
    pub fn because(problem: impl fmt::Display) -> Self {
        Self(vec![problem.to_string()])
    }
}

impl fmt::Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines: Vec<_> = self.0.iter().map(|line| text::printable(line)).collect();
        f.write_str(&lines.join("\n"))
    }
}

impl Config {
    pub fn load(file: Option<&Path>) -> Result<Self, Invalid> {
        Self::read(Sources::gather(file))
    }

    /// Settings from this file alone, whatever the environment says.
    pub fn load_alone(file: &Path) -> Result<Self, Invalid> {
        Self::read(Sources::of_file(file))
    }

    /// Settings from this text alone, whatever the environment says.
    pub fn from_toml(text: &str) -> Result<Self, Invalid> {
        let mut sources = Sources::default();
        sources.add_toml("the settings", text);
        Self::read(sources)
    }

    pub fn read(sources: Sources) -> Result<Self, Invalid> {
        if !sources.problems.is_empty() {
            return Err(Invalid(sources.problems));
        }
        Self::read_with(&Reader::new(sources))
    }

    fn read_with(reader: &Reader) -> Result<Self, Invalid> {
        let root = reader.root();
        let server = root.table("server");
        let apps = app::read_all(&root.table("apps"));
        let mut config = Self {
            listen: server.get("listen", address).unwrap_or(([0, 0, 0, 0], 8080).into()),
            tls: Tls::read(&server.table("tls")),
            admin: Admin::read(&root.table("admin"), &apps),
            store: StoreSettings::read(&root.table("store")),
            amqp: Amqp::read(&root.table("amqp"), &apps),
            webhooks: webhooks::read_all(&root.table("webhooks"), &apps),
            key_cache: root.table("keys").get("cache", duration(1)).unwrap_or(60 * MINUTE),
            reconcile: Reconcile::read(&root.table("reconcile")),
            limits: Limits::read(&root.table("limits")),
            log: Log::read(&root.table("log")),
            apps,
            warnings: reader.warnings(),
        };
        if config.store.database.is_some() {
            // Gateways on one store have each other's erasures already.
            config.amqp.erasure_exchange = None;
            if matches!(config.tls, Some(Tls::Acme { .. })) {
                server.table("tls").problem("acme_domains", "needs a disk, and so does not work with `store.url`; let your host end TLS, or give certificate files");
            }
        }
        let problems = reader.problems();
        // A misspelt variable is often the cause of a missing key.
        if problems.is_empty() {
            config.warnings.extend(config.webhooks.iter().filter_map(Webhook::warning));
            Ok(config)
        } else {
            Err(Invalid([problems, config.warnings].concat()))
        }
    }

    /// The broker and the webhooks, or stdout where there is neither.
    pub fn destinations(&self) -> Vec<Destination> {
        let stream = self.stream().map(|name| Destination {
            name: name.to_owned(),
            types: None,
            apps: None,
        });
        stream.into_iter().chain(self.webhooks.iter().map(|it| it.destination.clone())).collect()
    }

    /// The apps that receive account deletions which no destination wants.
    pub fn apps_without_deletions(&self) -> impl Iterator<Item = &str> {
        let destinations = self.destinations();
        let apps = self.apps.iter().filter(|app| app.commerce.is_some()).map(|app| &*app.name);
        apps.filter(move |app| !destinations.iter().any(|it| it.wants(ACCOUNT_DELETED, app)))
    }

    /// The name of the destination that is not a webhook.
    pub fn stream(&self) -> Option<&'static str> {
        if self.amqp.urls.is_empty() {
            self.webhooks.is_empty().then_some(STDOUT)
        } else {
            Some(AMQP)
        }
    }

    /// The app of that name, or without a name all of them. There is at least one.
    pub fn select(&self, name: Option<&str>) -> Result<Vec<&Arc<App>>, Invalid> {
        let apps = self.apps.iter();
        let chosen: Vec<_> = apps.filter(|app| name.is_none_or(|it| it == app.name)).collect();
        match name {
            _ if !chosen.is_empty() => Ok(chosen),
            Some(name) if !self.apps.is_empty() => Err(Invalid::because(format_args!(
                "there is no app `{name}`; the settings have {}",
                self.app_names()
            ))),
            _ => Err(Invalid::because(
                "no app is set up; run `baygate init`, or set `apps.default.app_id` and \
                 `cert_id` (EBAY_CLIENT_ID and EBAY_CLIENT_SECRET)",
            )),
        }
    }

    /// The app of that name, or the only one.
    pub fn select_one(&self, name: Option<&str>) -> Result<&Arc<App>, Invalid> {
        match self.select(name)?[..] {
            [app] => Ok(app),
            _ => {
                Err(Invalid::because(format_args!("choose with --app among {}", self.app_names())))
            }
        }
    }

    /// That of the app with this name, or the one that all apps are in.
    pub fn environment(&self, app: Option<&str>) -> Result<Environment, Invalid> {
        match &self.select(app)?[..] {
            [first, rest @ ..] if rest.iter().all(|it| it.environment == first.environment) => {
                Ok(first.environment)
            }
            _ => Err(Invalid::because(format_args!(
                "production and the sandbox have different users; choose with --app among {}",
                self.app_names()
            ))),
        }
    }

    fn app_names(&self) -> String {
        self.apps.iter().map(|app| &*app.name).collect::<Vec<_>>().join(", ")
    }
}

impl Tls {
    fn read(table: &Table) -> Option<Self> {
        let files = (table.path("certificate"), table.path("key"));
        let domains = table.list("acme_domains", |domain| match url::Host::parse(domain) {
            Ok(url::Host::Domain(domain)) if !domain.contains('*') => Ok(domain),
            _ => Err("must be host names, such as \"ebay.example.com\"".to_owned()),
        });
        let email = table.get("acme_email", reader::text);
        let directory = table.get("acme_directory", |url| web_url(url).map(String::from));
        let ca = table.path("acme_ca");
        match (files, domains.filter(|domains| !domains.is_empty())) {
            ((None, None), None) => {}
            ((Some(certificate), Some(key)), None) => {
                return Some(Self::Files { certificate, key });
            }
            ((None, None), Some(domains)) => {
                let lets_encrypt = rustls_acme::acme::LETS_ENCRYPT_PRODUCTION_DIRECTORY;
                let directory = directory.unwrap_or(lets_encrypt.to_owned());
                return Some(Self::Acme { domains, email, directory, ca });
            }
            (_, Some(_)) => table
                .problem("acme_domains", "is set together with certificate files; keep only one"),
            (_, None) => {
                table.require("certificate", "the PEM file with the certificate and its chain");
                table.require("key", "the PEM file with the private key");
            }
        }
        None
    }
}

impl Admin {
    fn read(table: &Table, apps: &[Arc<App>]) -> Self {
        let listen = table.get("listen", address).unwrap_or(([127, 0, 0, 1], 8081).into());
        if !listen.ip().is_loopback() {
            table.require("password", "a password, since `admin.listen` is not a loopback address");
        }
        if table.has("hosts") {
            table.require(
                "password",
                "a password, since `admin.hosts` lets others reach the console",
            );
        }
        let public_api = table.get("public_api", flag).unwrap_or(false);
        if public_api {
            table.require("api_token", "a token, since `admin.public_api` is on");
            let is_taken = |path: &str| path == "/readyz" || path.starts_with("/api/");
            if apps.iter().any(|app| app.paths().any(is_taken)) {
                table.problem(
                    "public_api",
                    "needs the paths /readyz and /api/; give the apps others",
                );
            }
        }
        let api_token = |text: &str| {
            match text.chars().count() {
            ..32 if public_api => Err("must have at least 32 characters with `admin.public_api`; `baygate token` makes one".to_owned()),
            _ => reader::text(text).map(Secret::from),
        }
        };
        Self {
            listen,
            public_api,
            password: table.secret("password", |text| reader::text(text).map(Secret::from)),
            api_token: table.secret("api_token", api_token),
            hosts: table.list("hosts", reader::text).unwrap_or_default(),
        }
    }
}

impl Limits {
    fn read(table: &Table) -> Self {
        let number = |name, most, usual| table.get(name, count(1..=most)).unwrap_or(usual);
        let bytes = |name, least, most, usual| {
            table.get(name, size(ByteSize::kib(least)..=ByteSize::mib(most))).unwrap_or(usual)
        };
        let usual = Bounds::default();
        let limits = Self {
            soap_body: bytes("soap_body", 1, 128, 8 << 20),
            json_body: bytes("json_body", 1, 128, 1 << 20),
            bounds: Bounds {
                // The readers recurse, so the stack sets a limit to this limit.
                depth: number("depth", 100, usual.depth),
                elements: number("elements", 10_000_000, usual.elements),
            },
            headers: bytes("headers", 8, 1, 16 << 10),
            connections: number("connections", 1_000_000, 4096),
            request_time: table.get("request_time", duration(1)).unwrap_or(MINUTE / 6),
            bytes_in_flight: bytes("bytes_in_flight", 1, 2048, 64 << 20),
            refusals: number("refusals", 10_000_000, 10_000),
            refusal_bytes: bytes("refusal_bytes", 1, 1 << 20, 64 << 20),
            held: number("held", 1_000_000, 20_000),
            held_per_key: number("held_per_key", 1_000_000, 10_000),
            held_bytes: bytes("held_bytes", 1, 1 << 20, 64 << 20),
        };
        if limits.bytes_in_flight < limits.soap_body.max(limits.json_body) {
            table.problem("bytes_in_flight", "must be at least `soap_body` and `json_body`");
        }
        limits
    }
}

impl Reconcile {
    fn read(table: &Table) -> Self {
        let every = table.get("every", duration(1));
        let listings_every =
            table.get("listings_every", |text| match text.eq_ignore_ascii_case("off") {
                true => Ok(None),
                false => duration(1)(text).map(Some).map_err(|problem| problem + ", or \"off\""),
            });
        let quota_share = table.get("quota_share", |text| {
            let share = text.parse().ok().filter(|share| *share > 0.0 && *share <= 1.0);
            share.ok_or_else(|| "must be a number above 0 and at most 1, such as 0.8".to_owned())
        });
        Self {
            every,
            listings_every: listings_every.unwrap_or(every),
            listings: listings_every != Some(None),
            lag: table.get("lag", duration(0)).unwrap_or(2 * MINUTE),
            quota_share: quota_share.unwrap_or(0.8),
        }
    }
}

impl Log {
    fn read(table: &Table) -> Self {
        let levels = [
            ("error", LevelFilter::ERROR),
            ("warn", LevelFilter::WARN),
            ("info", LevelFilter::INFO),
            ("debug", LevelFilter::DEBUG),
        ];
        Self {
            json: table.get("format", one_of([("text", false), ("json", true)])).unwrap_or(false),
            level: table.get("level", one_of(levels)).unwrap_or(LevelFilter::INFO),
        }
    }
}
