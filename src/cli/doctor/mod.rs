//! `baygate doctor`: from the outside in. It publishes nothing and changes nothing.

mod broker;
mod ebay;
mod routes;
mod seller;
mod setup;
mod webhooks;

use anyhow::Result;
use serde::Serialize;

use super::{Global, done_if, terminal};
use crate::{
    config::{App, Config, web_url},
    ebay::{Budget, Client},
    event::Environment,
    operator::{Problem, SellerHealth, counted},
    store::{self, Access, Store},
};

/// A shorter URL token could be guessed.
const MIN_URL_TOKEN: usize = 16;

/// Check each step from eBay to your queue, and say how to fix what is wrong
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  baygate doctor
  baygate doctor --seller shop
  baygate doctor --portal-url https://www.example.com/ebay/marketplace/deletion")]
pub struct Args {
    /// Only this app
    #[arg(long)]
    app: Option<String>,
    /// The endpoint exactly as eBay's portal shows it [default: `commerce.endpoint`]
    #[arg(long, value_name = "URL", value_parser = |text: &str| web_url(text).map(|_| text.to_owned()))]
    portal_url: Option<String>,
    /// Instead, read this seller's real orders, listings and limits, and check what baygate assumes of eBay.
    /// It writes and publishes nothing, and its report holds no personal data or secret
    #[arg(long, value_name = "NAME", conflicts_with = "portal_url")]
    seller: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    Warn,
    Fail,
}

#[derive(Debug, Serialize)]
struct Finding {
    level: Level,
    text: String,
    cure: Option<String>,
}

fn ok(text: impl ToString) -> Finding {
    Finding { level: Level::Ok, text: text.to_string(), cure: None }
}

fn warn(text: impl ToString, cure: impl ToString) -> Finding {
    Finding { level: Level::Warn, text: text.to_string(), cure: Some(cure.to_string()) }
}

/// For a line of `status`, whose first sentence is the cause.
fn warn_with_fix(line: &str) -> Finding {
    let (cause, fix) = line.split_once(". ").unwrap_or((line, "See `baygate status`."));
    warn(cause, fix)
}

fn fail(text: impl ToString, cure: impl ToString) -> Finding {
    Finding { level: Level::Fail, ..warn(text, cure) }
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        if let Some(name) = &self.seller {
            return seller::run(global, self.app.as_deref(), name).await;
        }
        let config = global.config()?;
        let (apps, mut failures, mut warnings) = (config.select(self.app.as_deref())?, 0, 0);
        let mut print = |app: Option<&App>, check: &str, findings: Vec<Finding>| {
            findings.into_iter().try_for_each(|Finding { level, text, cure }| {
                failures += usize::from(level == Level::Fail);
                warnings += usize::from(level == Level::Warn);
                let (text, name) = (app.map_or(text.clone(), |app| app.masked(&text)), app.map(|app| &app.name));
                let row = serde_json::json!({"app": name, "check": check, "level": level, "text": text, "cure": cure});
                let label = name.filter(|_| apps.len() > 1).map(|name| format!("{name}: ")).unwrap_or_default();
                let cure = cure.map(|cure| format!("\n{:17}Fix: {cure}", "")).unwrap_or_default();
                let level = format!("{level:?}").to_lowercase();
                global.print(&row, format_args!("{level:5} {check:10} {label}{text}{cure}"))
            })
        };
        // Only creating the schema shows that the user may.
        let store = Store::open(
            &config.store,
            if config.store.database.is_some() { Access::Create } else { Access::Existing },
        );
        for &app in &apps {
            let client = Client::new(
                app.clone(),
                store
                    .clone()
                    .ok()
                    .map(|store| Budget { store, share: config.reconcile.quota_share }),
            )?;
            let sellers = match &store {
                Ok(store) => store.sellers(&app.name, app.environment).await.unwrap_or_default(),
                Err(_) => Vec::new(),
            };
            print(Some(app), "settings", settings(app))?;
            print(Some(app), "settings", Vec::from_iter(setup::ru_name(app, !sellers.is_empty())))?;
            print(Some(app), "settings", setup::features(&config, app, &sellers))?;
            print(
                Some(app),
                "challenge",
                routes::challenge(app, self.portal_url.as_deref()).await,
            )?;
            print(Some(app), "soap", routes::soap(app).await)?;
            let (keyset, is_known) = ebay::keyset(&client).await;
            print(Some(app), "keyset", keyset)?;
            print(
                Some(app),
                "dev_id",
                Vec::from_iter(ebay::dev_id(app, store.as_ref().ok()).await),
            )?;
            let topics = if is_known { client.topics().await.ok() } else { None };
            print(Some(app), "scopes", setup::scopes(app, topics.as_deref()))?;
            print(Some(app), "topics", setup::topics(app, topics.as_deref()))?;
            print(Some(app), "events", retirements(app))?;
            print(Some(app), "clock", ebay::clock(&client).await)?;
            if let Ok(store) = &store {
                if is_known {
                    client.refresh_limits().await?;
                }
                let health = SellerHealth::of(store, &config, &[app]).await?;
                print(
                    Some(app),
                    "sellers",
                    health
                        .attention
                        .iter()
                        .chain(&health.warnings)
                        .map(|line| warn_with_fix(line))
                        .collect(),
                )?;
                print(Some(app), "polling", health.polling.iter().map(ok).collect())?;
            }
            if is_known {
                print(Some(app), "marked", ebay::marks(&client, &sellers).await)?;
                print(Some(app), "applied", setup::applied(&client, &sellers).await)?;
            }
        }
        print(None, "store", vec![check_store(&config, &store).await])?;
        print(None, "store", store_risks(&config, store.as_ref().ok()).await)?;
        print(None, "types", setup::destinations(&config))?;
        if config.stream().is_some() {
            print(None, "broker", broker::connections(&config.amqp).await)?;
        }
        print(None, "webhooks", webhooks::check(&config, store.as_ref().ok()).await)?;
        for &app in &apps {
            print(
                Some(app),
                "deletions",
                Vec::from_iter(broker::deletions(&config.amqp, app, store.as_ref().ok()).await),
            )?;
        }
        terminal::tell(match (failures, warnings) {
            (0, 0) => "Nothing failed.".to_owned(),
            (0, _) => format!("Nothing failed, but read the {}.", counted(warnings, "warning")),
            _ => format!("{failures} failed."),
        });
        done_if(failures == 0)
    }
}

fn settings(app: &App) -> Vec<Finding> {
    let mut findings =
        vec![ok(format_args!("a {} app, which publishes to `{}`", app.environment, app.exchange))];
    let cure = "Set `platform.url_token` to what `baygate token` prints, then run `baygate subscriptions apply`.";
    match app.url_token() {
        None if app.platform.is_some() => {
            findings.push(warn("without a URL token, returns and cases are refused", cure))
        }
        Some(token) if token.expose().len() < MIN_URL_TOKEN => {
            findings.push(warn("the URL token is short enough to guess", cure))
        }
        _ => {}
    }
    if app.commerce.is_none() && app.environment == Environment::Production {
        findings.push(warn(
            "the app does not receive account deletions",
            "Set `commerce.endpoint`, unless they go elsewhere or eBay has exempted you.",
        ));
    }
    findings
}

fn retirements(app: &App) -> Vec<Finding> {
    let cure = "See \"What eBay is ending\" in docs/events.md before you change `subscriptions`.";
    app.subscriptions.retirements().into_iter().map(|text| warn(text, cure)).collect()
}

async fn check_store(config: &Config, store: &Result<Store, store::Error>) -> Finding {
    let (place, is_shared) = (config.store.place(), config.store.database.is_some());
    let checked = async {
        let store = store.clone()?;
        store.try_write(1 << 20).await?;
        store.check_integrity().await
    };
    match checked.await {
        Ok(None) if is_shared => {
            ok(format_args!("{place} can be written, and its commits are durable"))
        }
        Ok(None) => ok(format_args!("{place} is undamaged and can be written")),
        Ok(Some(risk)) if is_shared => {
            fail(format_args!("in {place}, {risk}"), "Turn it on in the server's settings.")
        }
        Ok(Some(damage)) => fail(
            format_args!("{place} is damaged: {damage}"),
            "Restore a backup, or move the folder away.",
        ),
        Err(store::Error::Missing(_)) => {
            warn(format_args!("there is no store in {place} yet"), "Start `baygate serve`.")
        }
        Err(error) if is_shared => fail(error, "See docs/postgres.md."),
        Err(error) => {
            fail(error, "Check `store.dir`: its owner, its content, and the room on its disk.")
        }
    }
}

async fn store_risks(config: &Config, store: Option<&Store>) -> Vec<Finding> {
    let is_public = config.store.database.as_ref().is_some_and(|it| it.schema == "public");
    let mut findings = Vec::from_iter(is_public.then(|| {
        warn(
            "the store is in the schema `public`, which a host such as Supabase may expose through its own API",
            "Stop the gateways, move baygate's tables to a schema of their own, and set `store.schema` to that.",
        )
    }));
    if let Some(store) = store
        && let Ok(status) = store.status().await
    {
        findings.extend(
            status.restored_to.map(|time| warn_with_fix(&Problem::of_restore(time).to_string())),
        );
    }
    findings
}
