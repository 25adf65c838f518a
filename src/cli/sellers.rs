//! `baygate sellers`.

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;

use super::{
    Global,
    terminal::{self, clock},
};
use crate::{
    config::Invalid,
    ebay::{self, BASE_SCOPE, Client, Grant},
    event::Timestamp,
    http,
    secret::{Credential, Secret},
    store::{NewSeller, Store},
    subscriptions::find_topic,
};

/// Keep the tokens of the sellers for whom eBay is to notify
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  baygate sellers add shop                            through the seller's consent
  baygate sellers add shop --refresh-token - < token  with a token that you have
  baygate sellers list")]
pub struct Args {
    /// The app, if there are several
    #[arg(long, global = true)]
    app: Option<String>,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Add a seller, or give one a new token
    Add {
        /// Your name for the seller
        name: String,
        /// Read an Auth'n'Auth token from stdin; the value must be -
        #[arg(long, value_name = "-", conflicts_with = "refresh_token")]
        token: Option<String>,
        /// Read an OAuth refresh token from stdin; the value must be -
        #[arg(long, value_name = "-")]
        refresh_token: Option<String>,
        /// Do not ask before giving the name to another eBay account
        #[arg(long, short, alias = "replace")]
        yes: bool,
    },
    /// List the sellers
    List,
    /// Delete a seller's token. What is subscribed at eBay stays
    Remove { name: String },
}

#[derive(Serialize)]
struct Row {
    app: String,
    name: String,
    username: Option<String>,
    state: &'static str,
    token: &'static str,
    added_at: Timestamp,
    polled_until: Timestamp,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let (intake, apps) = global.intake(self.app.as_deref()).await?;
        let store = &intake.store;
        let only = || {
            let app = intake.config.select_one(self.app.as_deref())?;
            anyhow::Ok(&intake.account(&app.name).context("the app is gone")?.ebay)
        };
        match self.action {
            Action::Add { name, token, refresh_token, yes } => {
                let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.*".contains(&byte);
                let is_name = (1..=64).contains(&name.len()) && name.bytes().all(is_plain);
                ensure!(
                    is_name,
                    Invalid::because("a seller's name has at most 64 letters, digits and `-_.*`")
                );
                let credential = match (token, refresh_token) {
                    (Some(flag), _) => Credential::AuthNAuth(read_token(&flag)?),
                    (_, Some(flag)) => Credential::Refresh(read_token(&flag)?),
                    _ => consent(only()?, &name).await?,
                };
                add(store, only()?, name, credential, yes).await
            }
            Action::List => {
                let mut rows = Vec::new();
                for app in apps.iter().map(|ebay| &ebay.app) {
                    rows.extend(store.sellers(&app.name, app.environment).await?.into_iter().map(
                        |it| Row {
                            app: app.name.clone(),
                            state: it.state(),
                            name: it.name,
                            username: it.user.username,
                            token: if matches!(it.credential, Credential::Refresh(_)) {
                                "oauth"
                            } else {
                                "auth_n_auth"
                            },
                            added_at: it.added_at,
                            polled_until: it.orders_until.min(it.listings_until),
                        },
                    ));
                }
                let head = ["app", "name", "username", "state", "token", "polled until"];
                global.list(
                    &rows,
                    "There is no seller; add one with `baygate sellers add NAME`.",
                    head,
                    |it| {
                        [
                            it.app.clone(),
                            it.name.clone(),
                            it.username.clone().unwrap_or_default(),
                            it.state.to_owned(),
                            it.token.to_owned(),
                            clock(it.polled_until),
                        ]
                    },
                )
            }
            Action::Remove { name } => {
                let app = &only()?.app;
                let sellers = store.sellers(&app.name, app.environment).await?;
                let seller = sellers.iter().find(|it| it.name.eq_ignore_ascii_case(&name));
                store
                    .remove_seller(
                        seller.context("there is no such seller; see `baygate sellers list`")?.id,
                    )
                    .await?;
                store.scrub().await?;
                Ok(terminal::say(format_args!("Removed {name}."))?)
            }
        }
    }
}

async fn add(
    store: &Store,
    ebay: &Client,
    name: String,
    credential: Credential,
    yes: bool,
) -> Result<()> {
    let user = match ebay.user(&Grant::seller(credential.clone())).await {
        Err(ebay::Error::Credential) => {
            bail!(
                "eBay rejects this token; check that it is whole, and of this keyset and environment"
            )
        }
        other => other?,
    };
    let (app, environment) = (ebay.app.name.clone(), ebay.app.environment);
    let sellers = store.sellers(&app, environment).await?;
    let namesake = sellers.iter().find(|it| it.name.eq_ignore_ascii_case(&name));
    if let Some(old) = namesake.filter(|old| !old.is_account(&user)) {
        let [old, new] = [&old.user, &user].map(|it| it.username.as_deref().unwrap_or_default());
        terminal::confirm(
            format_args!(
                "{name} is the eBay account {old}, but this token belongs to {new}. Replace {old} and delete its token?"
            ),
            yes,
        )?;
    }
    let done =
        format!("Added {name}, who is {} at eBay.", user.username.as_deref().unwrap_or_default());
    let added_at = Timestamp(ebay.now());
    let is_added =
        store.put_seller(NewSeller { app, environment, name, user, credential, added_at }).await?;
    ensure!(is_added, "this user was erased within the last 30 days, so nothing of theirs is kept");
    Ok(terminal::say(format_args!("{done} Next: `baygate subscriptions apply`."))?)
}

/// An argument would stay in the shell's history, and show in the list of processes.
fn read_token(flag: &str) -> Result<Secret> {
    ensure!(
        flag == "-",
        Invalid::because("give `-` in place of the token, and the token on stdin")
    );
    let token = terminal::read_pasted("The token:")?;
    let is_token = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
    ensure!(is_token, Invalid::because("stdin must hold the token on one line, with no spaces"));
    Ok(token.into())
}

async fn consent(ebay: &Client, name: &str) -> Result<Credential> {
    let lack = "consent needs the keyset's RuName; set `redirect_uri` (EBAY_REDIRECT_URI)";
    let redirect_uri = ebay.app.redirect_uri.as_ref().context(Invalid::because(lack))?;
    let mut scopes =
        vec![BASE_SCOPE.to_owned(), format!("{BASE_SCOPE}/commerce.notification.subscription")];
    let wished = &ebay.app.subscriptions.of_seller(name).topics;
    let known = if wished.is_empty() { Vec::new() } else { ebay.topics().await? };
    for name in wished {
        let topic = find_topic(&known, name)?;
        scopes.extend(topic.authorization_scopes.iter().filter(|_| topic.is_per_user()).cloned());
    }
    scopes.sort();
    scopes.dedup();
    let state = Secret::random();
    terminal::tell(
        "Have the seller open this page and agree. Then paste the address that eBay leads to.",
    );
    terminal::say(ebay.consent_url(redirect_uri, &scopes, state.expose()))?;
    let pasted = terminal::read_pasted("The address:")?;
    let query = pasted.trim_matches(['<', '>']).rsplit('?').next().unwrap_or_default();
    let get = |name| http::parameter(query, name);
    let code = get("code").context(
        "this address has no `code`: the seller declined, or it is not the whole address",
    )?;
    ensure!(
        get("state").as_deref() == Some(state.expose()),
        "the `state` in this address is not from this run; begin again"
    );
    match ebay.redeem(&code, redirect_uri).await {
        Err(ebay::Error::Credential) => {
            bail!("eBay rejects the code, which is good once and for a few minutes; begin again")
        }
        other => Ok(other?),
    }
}
