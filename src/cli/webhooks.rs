//! `baygate webhooks`.

use anyhow::{Result, bail};
use chrono::Utc;
use serde_json::json;
use uuid::Uuid;

use super::{Global, done_if, terminal};
use crate::{
    config::{AMQP, Config, Invalid, STDOUT, Webhook},
    event::Timestamp,
    operator::{ago, counted, is_removed},
    relay::webhook::{Endpoint, Reply},
    store::{DestinationState, DestinationStatus, Store},
};

/// See, test, pause and resume the webhooks
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  baygate webhooks list
  baygate webhooks test shop
  baygate webhooks pause shop")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the webhooks, with what each is owed
    List,
    /// Send a signed event of the type baygate.webhook.test, and show the answer
    Test {
        /// The webhook [default: all]
        name: Option<String>,
    },
    /// Send nothing to a webhook until it is resumed. Its events wait
    Pause { name: String },
    /// Send to a webhook again that is paused or has asked to wait, and retry its failed events now
    Resume { name: String },
    /// Give up the events that are owed to a destination which the settings no longer have
    Discard {
        name: String,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        match self.action {
            Action::List => list(global).await,
            Action::Test { name } => test(global, name.as_deref()).await,
            Action::Pause { name } => set_paused(global, name, Some("an operator paused it")).await,
            Action::Resume { name } => set_paused(global, name, None).await,
            Action::Discard { name, yes } => discard(global, name, yes).await,
        }
    }
}

/// The webhook of this name, or without a name all of them.
fn select<'a>(config: &'a Config, name: Option<&str>) -> Result<Vec<&'a Webhook>> {
    let chosen = Vec::from_iter(
        config.webhooks.iter().filter(|it| name.is_none_or(|name| it.name() == name)),
    );
    if config.webhooks.is_empty() {
        bail!(Invalid::because(
            "the settings have no webhook; add one with `baygate init --webhook URL`"
        ));
    } else if chosen.is_empty() {
        let names = Vec::from_iter(config.webhooks.iter().map(Webhook::name)).join(", ");
        bail!(Invalid::because(format_args!(
            "there is no such webhook; the settings have {names}"
        )));
    }
    Ok(chosen)
}

async fn statuses(store: &Store) -> Result<Vec<DestinationStatus>> {
    Ok(store.status().await?.destinations)
}

async fn list(global: &Global) -> Result<()> {
    let (config, store) = global.store()?;
    let mut rows = statuses(&store).await?;
    rows.retain(|it| !matches!(&*it.name, AMQP | STDOUT) || it.state == DestinationState::Removed);
    for webhook in &config.webhooks {
        if rows.iter().all(|row| row.name != webhook.name()) {
            rows.push(DestinationStatus {
                name: webhook.name().to_owned(),
                ..DestinationStatus::default()
            });
        }
    }
    let head = ["name", "state", "waiting", "set aside", "last delivery", "problem"];
    global.list(&rows, "There is no webhook.", head, |row| {
        [
            row.name.clone(),
            row.state.as_str().to_owned(),
            (row.backlog + row.unrouted).to_string(),
            row.set_aside.to_string(),
            row.last_delivery_at.map_or("never".to_owned(), ago),
            match (row.state, &row.detail, row.waits_until) {
                (DestinationState::Up, ..) | (_, None, _) => "-".to_owned(),
                (DestinationState::Down, _, Some(time)) => {
                    format!("it has asked to wait until {}", terminal::clock(time))
                }
                (_, Some(detail), _) => detail.clone(),
            },
        ]
    })
}

async fn test(global: &Global, name: Option<&str>) -> Result<()> {
    let (config, mut all_succeed) = (global.config()?, true);
    for webhook in select(&config, name)? {
        let id = Uuid::new_v4().to_string();
        let event = json!({
            "specversion": "1.0", "id": id, "source": "/baygate", "type": "baygate.webhook.test",
            "time": Timestamp(Utc::now()), "datacontenttype": "application/json", "data": {},
        });
        let reply = Endpoint::new(webhook)?.post(&id, 0, event.to_string().into()).await;
        let status = if let Reply::Status { code, .. } = reply { Some(code) } else { None };
        let row = json!({"name": webhook.name(), "ok": reply.is_success(), "status": status, "detail": reply.to_string()});
        global.print(&row, format_args!("{}: {reply}", webhook.name()))?;
        all_succeed &= reply.is_success();
    }
    done_if(all_succeed)
}

async fn set_paused(global: &Global, name: String, reason: Option<&'static str>) -> Result<()> {
    let (config, store) = global.store()?;
    select(&config, Some(&name))?;
    match reason {
        Some(reason) => store.pause(name.clone(), reason).await?,
        None => store.resume(name.clone()).await?,
    }
    let words = if reason.is_some() { "is paused, and its events wait" } else { "is resumed" };
    global
        .print(&json!({"name": name, "paused": reason.is_some()}), format_args!("{name} {words}."))
}

async fn discard(global: &Global, name: String, yes: bool) -> Result<()> {
    let (config, store) = global.store()?;
    let Some(destination) = statuses(&store).await?.into_iter().find(|it| it.name == name) else {
        bail!(Invalid::because(
            "nothing is owed to a destination of this name; see `baygate webhooks list`"
        ));
    };
    if !is_removed(&destination, &config) {
        bail!(Invalid::because(format_args!(
            "`{name}` is still in use; remove it from the settings and restart the gateway first"
        )));
    }
    let events = counted(destination.owed(), "event");
    terminal::confirm(format_args!("Give up {events} that `{name}` has never received?"), yes)?;
    store.discard_owed(name.clone()).await?;
    global.print(
        &json!({"name": name, "discarded": destination.owed()}),
        format_args!("Discarded {events}."),
    )
}
