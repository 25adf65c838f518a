//! `baygate dev`: a gateway and a simulated eBay to develop against. All that it keeps is in one folder.

use std::{
    collections::BTreeMap,
    fs::{self, DirBuilder},
    io::ErrorKind,
    net::{Ipv4Addr, TcpListener},
    os::unix::fs::DirBuilderExt,
    path::Path,
    time::Duration,
};

use anyhow::{Context as _, Result};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::{
    Global, process, settings_files,
    terminal::{self, tell},
};
use crate::{
    config::{BrokerUrl, Config, Invalid, dotenv, new_webhook_secret, read_text, starter, web_url},
    context::Context,
    ebay::{notification::find_topics, scopes},
    gateway::Gateway,
    model::{Seller, Token, quota::Purpose},
    secret::{Credential, Secret},
    sellers::{
        self,
        consent::{self, Extent},
        subscriptions::{Line, Planner},
    },
    simulator::{Keyset, Signer, Simulator},
    store::{Access, EventDetail, Filter, Page, Store},
};

const FOLDER: &str = ".baygate-dev";
pub const SETTINGS: &str = ".baygate-dev/config.toml";
const STATE: &str = ".baygate-dev/state.json";
/// It is there only while the gateway is ready.
const EXPORTS: &str = ".baygate-dev/env";
const READY_WAIT: Duration = Duration::from_secs(30);
const APP_ID: &str = "Dev-SBX";
const EXCHANGE: &str = "ebay.dev";
/// The most events whose delivery is followed at one time.
const MAX_FOLLOWED: usize = 200;

/// Run a gateway and a simulated eBay to develop against. It needs no settings and no eBay account
#[derive(clap::Args)]
#[command(after_help = "\
It has the features and topics that `baygate init` turns on, and a connected seller, all on loopback.
It keeps its secrets, its destination and its store in .baygate-dev; delete that folder to start afresh. In the same folder,
`baygate simulate` and the other commands then work on it. Where you also have real settings, add
--dev to them.

Examples:
  baygate dev --webhook http://127.0.0.1:3000/ebay
  baygate dev --amqp amqp://127.0.0.1
  baygate dev --set calls.scopes=sell.fulfillment,sell.finances
  baygate dev & eval \"$(baygate dev --env)\"")]
pub struct Args {
    /// Send the events to this URL. They are signed with WEBHOOK_SECRET, or with a secret that is printed
    #[arg(long, value_name = "URL", value_parser = web_url)]
    webhook: Option<url::Url>,
    /// Publish the events to the exchange `ebay.dev` on this broker
    #[arg(long, value_name = "URL")]
    amqp: Option<String>,
    /// Change a key of the app for this run, as you would in your own settings. You can give several
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = change)]
    changes: Vec<(String, String)>,
    /// Start nothing. Print the `export` lines of the one that runs in this folder, once it is ready
    #[arg(long, conflicts_with_all = ["webhook", "amqp", "changes"])]
    env: bool,
}

/// Only these tables, since another key could lead away from the simulator.
fn change(text: &str) -> Result<(String, String), String> {
    let is_allowed = |key: &str| {
        ["calls.", "listings.", "orders.", "subscriptions."].iter().any(|it| key.starts_with(it))
            && key.bytes().all(|it| it.is_ascii_alphanumeric() || b"._-".contains(&it))
    };
    let (key, value) = text.split_once('=').filter(|(key, _)| is_allowed(key)).ok_or(
        "it must be like calls.lend_tokens=true, for a key of `calls`, `listings`, `orders` or `subscriptions`",
    )?;
    Ok((key.to_owned(), value.to_owned()))
}

/// What stays the same from one start to the next.
#[derive(Serialize, Deserialize)]
struct State {
    /// The public listener's, the admin listener's and the simulator's.
    ports: [u16; 3],
    /// It stands for all secrets that only the gateway and the simulator need.
    secret: String,
    api_token: String,
    webhook_secret: String,
    webhook: Option<String>,
    amqp: Option<String>,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        if self.env {
            return Ok(terminal::say(exports_when_ready().await?)?);
        }
        let (stop, changes) = (process::stop_signal()?, self.changes.clone());
        let state = self.state()?;
        let config = state.save(&changes)?;
        let keyset = Keyset {
            app_id: APP_ID.to_owned(),
            dev_id: state.secret.clone(),
            cert_id: state.secret.clone(),
        };
        let ebay =
            Simulator::start((Ipv4Addr::LOCALHOST, state.ports[2]).into(), Signer::new(keyset))?;
        ebay.world().oauth.return_url =
            config.select_one(None)?.consent_url().and_then(|it| it.parse().ok());
        // It is polled every second, so that a refund comes at once.
        ebay.world().limits.changed.insert("sell.fulfillment", 1_000_000_000);
        ebay.world().graphql.name_ample_limits();
        let store = Store::open(&config.store, Access::Create)?;
        let after =
            store.events(Filter::default(), Page::first(1)).await?.first().map_or(0, |row| row.seq);
        connect_sellers(&*Context::new(config.clone(), store.clone()).await?, &ebay).await?;

        let gateway = Gateway::start(config).await?;
        subscribe(&gateway.intake.context).await?;
        state.announce(global)?;
        let mut outcome = Ok(());
        let ended = gateway.run_until(async {
            tokio::select! { it = follow(&store, after, global) => outcome = it, () = stop => {} }
        });
        let ended = ended.await;
        let _ = fs::remove_file(EXPORTS);
        ended.and(outcome)
    }

    fn state(self) -> Result<State> {
        let random = || Secret::random().expose().to_owned();
        let mut state = match read_text(Path::new(STATE)) {
            Err(error) if error.kind() == ErrorKind::NotFound => State {
                ports: [8180, 8181, 8182],
                secret: random(),
                api_token: random(),
                webhook_secret: new_webhook_secret().expose().to_owned(),
                webhook: None,
                amqp: None,
            },
            text => {
                let state =
                    text.map_err(anyhow::Error::from).and_then(|it| Ok(serde_json::from_str(&it)?));
                let state = state.with_context(|| {
                    format!("cannot read {STATE}; delete {FOLDER} to start afresh")
                })?;
                // The settings of one that is running must stay as they are.
                let old = Config::load_alone(Path::new(SETTINGS)).ok();
                if let Some(Err(crate::store::Error::Locked(_))) =
                    old.map(|it| Store::open(&it.store, Access::Serve))
                {
                    anyhow::bail!("`baygate dev` is already running in this folder");
                }
                state
            }
        };
        if let Some(url) = &self.amqp {
            BrokerUrl::parse(url).map_err(|why| Invalid::because(format_args!("--amqp {why}")))?;
        }
        if self.webhook.is_some() || self.amqp.is_some() {
            (state.webhook, state.amqp) = (self.webhook.map(String::from), self.amqp);
        }
        state.webhook_secret = std::env::var("WEBHOOK_SECRET")
            .ok()
            .filter(|it| !it.is_empty())
            .unwrap_or(state.webhook_secret);
        let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
        let listeners = state.ports.map(|port| bind(port).or_else(|_| bind(0)));
        for (port, listener) in state.ports.iter_mut().zip(listeners) {
            *port = listener?.local_addr()?.port();
        }
        Ok(state)
    }
}

impl State {
    fn settings(&self, changes: &[(String, String)]) -> String {
        let Self { ports: [public, admin, ebay], secret, api_token, .. } = self;
        let quoted = |text: &String| toml::Value::from(&**text);
        let broker = self
            .amqp
            .as_ref()
            .map(|url| format!("amqp.urls = [{}]\n", quoted(url)))
            .unwrap_or_default();
        let webhook = self.webhook.as_ref().map(|url| {
            format!(
                "\n[[webhooks]]\nname = \"dev\"\nurl = {}\nsecret = {}\n",
                quoted(url),
                quoted(&self.webhook_secret)
            )
        });
        let mut app =
            BTreeMap::from(starter::APP.map(|(key, value)| (key.to_owned(), value.to_owned())));
        app.insert("subscriptions.alert_email".to_owned(), "dev@example.com".to_owned());
        app.extend(changes.iter().cloned());
        let app = String::from_iter(
            app.iter().map(|(key, value)| format!("{key} = {}\n", quoted(value))),
        );
        format!(
            r#"# `baygate dev` writes this file anew at each start.
server.listen = "127.0.0.1:{public}"
admin.listen = "127.0.0.1:{admin}"
admin.api_token = "{api_token}"
reconcile = {{every = "1s", listings_every = "5s", lag = "0s"}}
amqp.share_erasures = false
{broker}
[apps.dev]
environment = "sandbox"
app_id = "{APP_ID}"
dev_id = "{secret}"
cert_id = "{secret}"
redirect_uri = "Dev-RuName"
api_url = "http://127.0.0.1:{ebay}"
exchange = "{EXCHANGE}"
{app}platform.url_token = "{secret}"
commerce.endpoint = "http://127.0.0.1:{public}/ebay/marketplace/deletion"
commerce.verification_token = "{secret}"
{}"#,
            webhook.unwrap_or_default()
        )
    }

    /// Nothing is written unless it would load.
    fn save(&self, changes: &[(String, String)]) -> Result<Config> {
        let settings = self.settings(changes);
        Config::from_toml(&settings)?;
        let _ = fs::remove_file(EXPORTS);
        let written = DirBuilder::new().recursive(true).mode(0o700).create(FOLDER).and_then(|()| {
            fs::write(Path::new(FOLDER).join(".gitignore"), "*\n")?;
            fs::write(STATE, json!(self).to_string())?;
            fs::write(SETTINGS, settings)
        });
        written.with_context(|| format!("cannot write {FOLDER}"))?;
        Ok(Config::load_alone(Path::new(SETTINGS))?)
    }

    fn announce(&self, global: &Global) -> Result<()> {
        let Self { api_token, webhook_secret, .. } = self;
        let url = format!("http://127.0.0.1:{}", self.ports[1]);
        let variables = [
            Some(("BAYGATE_URL", &*url)),
            Some(("API_TOKEN", api_token)),
            self.webhook.as_ref().map(|_| ("WEBHOOK_SECRET", &**webhook_secret)),
            self.amqp.as_ref().map(|_| ("EXCHANGE", EXCHANGE)),
        ];
        let lines = variables.into_iter().flatten().map(|(name, value)| dotenv::line(name, value));
        let exports = String::from_iter(lines.map(|line| format!("export {line}\n")));
        settings_files::edit(Path::new(EXPORTS), |_| exports.clone())?;
        if global.json {
            return terminal::say_json(
                &json!({"url": url, "api_token": api_token, "webhook_secret": webhook_secret, "seller": "shop"}),
            );
        }
        tell(format_args!(
            "baygate runs against a simulated eBay, with the seller `shop`. The console and the API are at {url}/\n"
        ));
        terminal::say(exports)?;
        tell("\nIn this folder, run `baygate simulate order new` to make a sale. Ctrl-C stops.\n");
        Ok(())
    }
}

async fn exports_when_ready() -> Result<String> {
    let ready = async || {
        let exports = read_text(Path::new(EXPORTS)).ok()?;
        let config = Config::load_alone(Path::new(SETTINGS)).ok()?;
        let is_served =
            Store::open(&config.store, Access::Existing).ok()?.is_served().await.ok()?;
        // A gateway that was killed leaves the file behind, and the next one removes it before it starts.
        Some(exports).filter(|_| is_served && Path::new(EXPORTS).exists())
    };
    let waiting = timeout(READY_WAIT, async {
        loop {
            match ready().await {
                Some(exports) => return exports,
                None => sleep(Duration::from_millis(50)).await,
            }
        }
    });
    waiting.await.ok().context("`baygate dev` is not running in this folder; start it there")
}

/// The simulator starts empty, so it learns the tokens of the last run. A new store gets the seller `shop`.
/// Each has agreed to just what consent would ask for.
async fn connect_sellers(context: &Context, simulator: &Simulator) -> Result<()> {
    let ebay = context.select_one(None)?;
    let known = context.store.sellers(&ebay.app.name, ebay.app.environment).await?;
    let (topics, _) = find_topics(&ebay.topics().await?, &ebay.app.subscriptions.default.topics);
    let asked = consent::scopes(&ebay.app, &topics, Extent::Full);
    let granted =
        Vec::from_iter(asked.keys().filter(|it| *it != scopes::BASE).map(|it| scopes::short(it)));
    for seller in &known {
        if let (Credential::Refresh(token), Some(username)) =
            (&seller.token.credential, &seller.user.username)
        {
            simulator.world().oauth.accept(token.expose(), username, &granted);
            // The last run may have had other scopes.
            let mut token = Token { scopes: None, ..seller.token.clone() };
            ebay.introspect(&mut token, Purpose::Request).await?;
            context.store.update_seller(Seller { token, ..seller.clone() }).await?;
        }
    }
    if known.is_empty() {
        let credential =
            Credential::Refresh(simulator.world().oauth.grant("a_seller", &granted).into());
        let seller = sellers::identify(
            ebay,
            "shop".to_owned(),
            Token { credential, scopes: None, expires_at: None },
        )
        .await?;
        context.store.put_seller(seller, None).await?;
    }
    Ok(())
}

async fn subscribe(context: &Context) -> Result<()> {
    let planner = Planner::of(&context.store, context.select_one(None)?).await?;
    let plan = planner.plan(false).await;
    plan.problems.iter().for_each(|line| tell(format_args!("warning: {}", line.text)));
    let report = |line: &Line, error: Option<String>| {
        error.inspect(|error| tell(format_args!("warning: cannot {}: {error}", line.text)));
    };
    planner.apply(plan, report).await;
    Ok(())
}

/// Prints a line for each event, and another whenever its delivery has changed.
async fn follow(store: &Store, mut after: i64, global: &Global) -> Result<()> {
    let mut followed = BTreeMap::new();
    loop {
        sleep(Duration::from_millis(100)).await;
        let (rows, position) = store.events_after(Filter::default(), after).await?;
        after = position;
        followed.extend(rows.into_iter().map(|row| (row.seq, (row.id, String::new()))));
        let mut ended = Vec::new();
        for (seq, (id, shown)) in &mut followed {
            let Some(EventDetail { row, deliveries, .. }) = store.event(id.parse()?).await? else {
                continue;
            };
            let each = deliveries.iter().map(|it| {
                let note =
                    it.last_status.as_ref().map(|note| format!(" ({note})")).unwrap_or_default();
                format!("{}: {}{note}", it.destination, it.state.as_str())
            });
            let states = Vec::from_iter(each).join(", ");
            if std::mem::replace(shown, states) != *shown {
                let (time, subject) =
                    (store.now().format("%H:%M:%S"), row.subject.as_deref().unwrap_or("-"));
                let line = format!("{time}  {:28}  {subject:20}  {shown}", row.kind);
                global.print(&json!({"id": row.id, "type": row.kind, "subject": row.subject, "deliveries": deliveries}), line)?;
            }
            ended.extend(row.state.is_settled().then_some(*seq));
        }
        followed.retain(|seq, _| !ended.contains(seq));
        while followed.len() > MAX_FOLLOWED {
            followed.pop_first();
        }
    }
}
