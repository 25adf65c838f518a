//! `baygate sellers`.

use anyhow::{Context, Result, ensure};

use super::{
    Global,
    terminal::{self, clock},
};
use crate::{
    config::{Invalid, web_url},
    context,
    ebay::Client,
    http,
    model::{Seller, Token},
    operator::SellerRow,
    secret::{Credential, Secret},
    sellers::{
        self,
        consent::{self, Extent},
        signup,
    },
};

/// Add, list and remove the sellers whose notifications you want
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  baygate sellers add shop                            through the seller's consent
  baygate sellers add shop --refresh-token - < token  with a token that you have
  baygate sellers link shop                           a link to send to the seller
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
        /// Ask only for the scopes that orders and shipments need
        #[arg(long, conflicts_with_all = ["token", "refresh_token"])]
        basic: bool,
        /// Do not ask before giving the name to another eBay account
        #[arg(long, short, alias = "replace")]
        yes: bool,
    },
    /// Print a link with which a seller connects through the running gateway. It works once, for an hour
    Link {
        /// Your name for the seller
        name: String,
        /// Where the seller goes on to afterwards
        #[arg(long, value_name = "URL", value_parser = web_url)]
        return_to: Option<url::Url>,
        /// Ask only for the scopes that orders and shipments need. Try it if eBay's page shows an error
        #[arg(long)]
        basic: bool,
    },
    /// List the sellers
    List,
    /// Print each seller with the refresh token, as one JSON object a line. Keep the output secret
    Export,
    /// Delete a seller's token
    Remove {
        name: String,
        /// Also end the seller's subscriptions at eBay. Without this they stay
        #[arg(long)]
        unsubscribe: bool,
    },
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let (context, app) = (global.context(self.app.as_deref()).await?, self.app.as_deref());
        let store = &context.store;
        match self.action {
            Action::Add { name, token, refresh_token, basic, yes } => {
                let ebay = context.select_one(app)?;
                sellers::check_name(&name).map_err(Invalid::because)?;
                let pasted = |credential| Token { credential, scopes: None, expires_at: None };
                let token = match (token, refresh_token) {
                    (Some(flag), _) => pasted(Credential::AuthNAuth(read_token(&flag)?)),
                    (_, Some(flag)) => pasted(Credential::Refresh(read_token(&flag)?)),
                    _ => ask_for_consent(ebay, &name, Extent::basic_if(basic)).await?,
                };
                add(&context, ebay, name, token, yes).await
            }
            Action::Link { name, return_to, basic } => {
                sellers::check_name(&name).map_err(Invalid::because)?;
                let (ebay, extent) = (context.select_one(app)?, Extent::basic_if(basic));
                let url = consent::link(store, ebay, name, extent, return_to).await?;
                global.print(&serde_json::json!({"url": url.as_str()}), &url)
            }
            Action::List => {
                let mut rows = Vec::new();
                for app in context.config.select(app)? {
                    let sellers = store.sellers(&app.name, app.environment).await?;
                    rows.extend(sellers.into_iter().map(|it| SellerRow::of(it, &context.config)));
                }
                let head = ["app", "name", "username", "state", "token", "polled until", "note"];
                let none = "There is no seller; add one with `baygate sellers add NAME`.";
                global.list(&rows, none, head, |row| {
                    [
                        row.app.clone(),
                        row.name.clone(),
                        row.username.clone().unwrap_or_default(),
                        row.state.to_owned(),
                        row.token.to_owned(),
                        clock(row.polled_until),
                        row.note(),
                    ]
                })
            }
            Action::Export => export(&context, app).await,
            Action::Remove { name, unsubscribe } => {
                let ebay = context.select_one(app)?;
                match unsubscribe {
                    true => signup::disconnect(&context, ebay, &name).await?,
                    false => {
                        sellers::remove(store, &sellers::find(store, ebay, &name).await?).await?
                    }
                }
                Ok(terminal::say(format_args!("Removed {name}."))?)
            }
        }
    }
}

async fn add(
    context: &context::Context,
    ebay: &Client,
    name: String,
    token: Token,
    yes: bool,
) -> Result<()> {
    let mut seller = sellers::identify(ebay, name.clone(), token).await?;
    if ebay.app.whole_orders && !seller.has_whole_orders {
        terminal::tell(
            "warning: this token cannot fetch whole orders. For those, add the seller through consent.",
        );
    }
    let username = seller.user.username.clone().unwrap_or_default();
    if let Some(old) = context
        .store
        .seller_named(&seller.app, seller.environment, &name)
        .await?
        .filter(|old| !old.is_account(&seller.user))
    {
        let old = old.user.username.unwrap_or_default();
        terminal::confirm(
            format_args!(
                "{name} is the eBay account {old}, but this token belongs to {username}. Replace {old} and delete its token?"
            ),
            yes,
        )?;
        seller.may_replace = true;
    }
    sellers::add(context, ebay, seller).await?;
    Ok(terminal::say(format_args!(
        "Added {name}, who is {username} at eBay. Next: `baygate subscriptions apply`."
    ))?)
}

/// A token that cannot be decrypted fails the command, after all others have been printed.
async fn export(context: &context::Context, app: Option<&str>) -> Result<()> {
    let mut locked = Vec::new();
    for app in context.config.select(app)? {
        for Seller { name, user, token, .. } in
            context.store.sellers(&app.name, app.environment).await?
        {
            let (kind, secret) = match &token.credential {
                Credential::Refresh(secret) => ("refresh_token", secret),
                Credential::AuthNAuth(secret) => ("auth_n_auth_token", secret),
                Credential::Locked { .. } => {
                    locked.push(name);
                    continue;
                }
            };
            terminal::say_json(&serde_json::json!({
                "app": app.name, "environment": app.environment, "name": name, "user": user,
                kind: secret.expose(), "scopes": token.scopes, "expires_at": token.expires_at,
            }))?;
        }
    }
    ensure!(
        locked.is_empty(),
        "the tokens of {} cannot be decrypted; set `store.key` to the key that encrypted them",
        locked.join(", ")
    );
    Ok(())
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

async fn ask_for_consent(ebay: &Client, name: &str, extent: Extent) -> Result<Token> {
    let state = Secret::random();
    let (url, scopes) = consent::begin(ebay, name, extent, &state).await?;
    terminal::tell(
        "Ask the seller to open this page and agree. Then paste the URL from the browser's address bar.",
    );
    terminal::say(url)?;
    let pasted = terminal::read_pasted("The URL:")?;
    let query = pasted.trim_matches(['<', '>']).rsplit('?').next().unwrap_or_default();
    let get = |name| http::parameter(query, name);
    let code = get("code")
        .context("this URL has no `code`: the seller declined, or the URL is incomplete")?;
    ensure!(
        get("state").as_deref() == Some(state.expose()),
        "the `state` in this URL is not from this run; start again"
    );
    Ok(consent::finish(ebay, &code, scopes).await?)
}

#[derive(clap::Args)]
pub(super) struct SellerChoice {
    /// Your name for the seller, if there are several
    #[arg(long, global = true)]
    pub seller: Option<String>,
    /// The app, if there are several
    #[arg(long, global = true)]
    pub app: Option<String>,
}

/// The seller of this name, or the app's only one.
pub(super) async fn only_seller(
    context: &context::Context,
    app: Option<String>,
    name: Option<String>,
) -> Result<(&Client, Seller)> {
    let ebay = context.select_one(app.as_deref())?;
    if let Some(name) = name {
        return Ok((ebay, sellers::find(&context.store, ebay, &name).await?));
    }
    let sellers = context.store.sellers_after(&ebay.app.name, ebay.app.environment, 0, 2).await?;
    let [seller] = sellers.try_into().map_err(|_| {
        Invalid::because("say which seller you mean with --seller; see `baygate sellers list`")
    })?;
    Ok((ebay, seller))
}
