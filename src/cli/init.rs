//! `baygate init`.

use std::{
    fs::File,
    io::{self, IsTerminal, Write},
    path::Path,
};

use anyhow::{Context, Result, bail};

use super::{
    Global,
    terminal::{self, say, tell},
    token::{VERIFICATION_TOKEN, default_sources, write_dotenv},
};
use crate::{
    config::{Config, Invalid, Layer, Sources, variable_of, web_url},
    secret::Secret,
};

const ENDPOINT: &str = "apps.default.commerce.endpoint";
const PATH: &str = "apps.default.commerce.path";
const URL_TOKEN: &str = "apps.default.platform.url_token";
const KEYSET: [&str; 3] = ["apps.default.app_id", "apps.default.dev_id", "apps.default.cert_id"];

/// Write a short config.toml and a private .env with fresh tokens. What is set already stays
#[derive(clap::Args)]
#[command(after_help = "\
On a terminal it asks for what the flags do not give.

Example:
  baygate init --url https://ebay.example.com --environment sandbox --alert-email ops@example.com")]
pub struct Args {
    /// Where eBay reaches the gateway, such as https://ebay.example.com
    #[arg(long)]
    url: Option<String>,
    /// production or sandbox
    #[arg(long)]
    environment: Option<String>,
    /// The keyset's App ID (Client ID)
    #[arg(long)]
    app_id: Option<String>,
    /// The keyset's Dev ID
    #[arg(long)]
    dev_id: Option<String>,
    /// The keyset's Cert ID (Client Secret). At the prompt it stays out of the shell's history
    #[arg(long)]
    cert_id: Option<String>,
    /// The RuName, for sellers' consent
    #[arg(long)]
    redirect_uri: Option<String>,
    /// Where eBay sends word of a failing endpoint
    #[arg(long)]
    alert_email: Option<String>,
    /// The broker. Without one, events go to stdout
    #[arg(long)]
    amqp_url: Option<String>,
    /// A stand-in for eBay, such as that of `baygate simulate --keep`
    #[arg(long)]
    api_url: Option<String>,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<()> {
        let file = global.config.as_deref().unwrap_or(Path::new("config.toml"));
        let is_new = !file.exists();
        let mut sources = default_sources(Some(file).filter(|_| !is_new))?;
        let mut values = self.values(&sources)?;
        let missing = KEYSET
            .into_iter()
            .filter(|key| !sources.has(key) && !values.iter().any(|it| it.0 == *key));
        let missing: Vec<_> = missing.map(variable_of).collect();

        // Nothing is written unless it would load. A keyset that is still to come is no obstacle.
        let text = is_new.then(|| short_config(&mut values));
        sources.add_toml("the new settings", text.as_deref().unwrap_or_default());
        let mut variables: Vec<_> =
            values.into_iter().map(|(key, value)| (variable_of(key), value)).collect();
        for (name, value) in variables
            .iter()
            .map(|(name, value)| (name, &**value))
            .chain(missing.iter().map(|name| (name, "later")))
        {
            sources.add_variable(name, value, Layer::Dotenv, name.clone());
        }
        let config = Config::read(sources)?;

        variables.extend(missing.iter().map(|name| (name.clone(), String::new())));
        if !variables.is_empty() {
            write_dotenv(&variables)?;
            tell("Wrote .env. Keep it out of version control.");
        }
        if let Some(text) = text {
            let written = File::create_new(file).and_then(|mut it| it.write_all(text.as_bytes()));
            written.with_context(|| format!("cannot write {}", file.display()))?;
            tell(format_args!("Wrote {}.", file.display()));
        }
        if !missing.is_empty() {
            tell(format_args!("Still to fill in there: {}.", missing.join(", ")));
        }
        let app = config.select_one(Some("default"))?;
        let Some(commerce) = &app.commerce else { return Ok(()) };
        let email =
            app.subscriptions.alert_email.as_deref().unwrap_or("an address that someone reads");
        Ok(say(format_args!(
            "\nStart `baygate serve` and check it with `baygate doctor`. Then, in eBay's developer portal,\n\
             open this keyset's notifications, choose Marketplace Account Deletion, and paste:\n\n  \
             Email:               {email}\n  \
             Endpoint:            {}\n  \
             Verification token:  {}",
            commerce.endpoint,
            commerce.verification_token.expose()
        ))?)
    }

    /// The keys that are not set yet, with their values from flags, answers and chance.
    fn values(self, sources: &Sources) -> Result<Vec<(&'static str, String)>> {
        let given = |flag: Option<String>, prompt: &str| match flag {
            None if io::stdin().is_terminal() && !prompt.is_empty() => terminal::read_line(prompt),
            flag => Ok(flag.unwrap_or_default().trim().to_owned()),
        };
        let url = given(
            self.url,
            if sources.has(ENDPOINT) {
                ""
            } else {
                "Public URL, such as https://ebay.example.com:"
            },
        )?;
        let is_bare = |url: url::Url| url.query().is_none() && url.fragment().is_none();
        if !(web_url(&url).is_ok_and(is_bare) || url.is_empty() && sources.has(ENDPOINT)) {
            bail!(Invalid::because(
                "--url must say where eBay reaches the gateway, such as https://ebay.example.com"
            ));
        }
        let questions = [
            (
                "apps.default.environment",
                self.environment,
                "Environment, production or sandbox [production]:",
            ),
            (KEYSET[0], self.app_id, "App ID (Client ID):"),
            (KEYSET[1], self.dev_id, "Dev ID:"),
            (KEYSET[2], self.cert_id, "Cert ID (Client Secret):"),
            (
                "apps.default.redirect_uri",
                self.redirect_uri,
                "RuName, for sellers' consent [none]:",
            ),
            (
                "apps.default.subscriptions.alert_email",
                self.alert_email,
                "E-mail for eBay's alerts [none]:",
            ),
            ("amqp.urls", self.amqp_url, "RabbitMQ URL [none: events go to stdout]:"),
            ("apps.default.api_url", self.api_url, ""),
        ];
        let mut values = Vec::new();
        for (key, flag, prompt) in questions {
            if !sources.has(key) {
                values.push((key, given(flag, prompt)?));
            } else if flag.is_some() {
                tell(format_args!("`{key}` is set already, and stays."));
            }
        }
        let (base, random) = (url.trim_end_matches('/'), || Secret::random().expose().to_owned());
        values.extend([(VERIFICATION_TOKEN, random()), (URL_TOKEN, random())]);
        if sources.has(KEYSET[1]) && !sources.has(URL_TOKEN) {
            tell(
                "The SOAP route gets a token. If eBay has its URL already, run `baygate subscriptions apply` right after the restart.",
            );
        }
        if !sources.has(ENDPOINT) {
            let path = sources
                .text(PATH)
                .unwrap_or(format!("/ebay/marketplace/deletion/{}", &random()[..32]));
            values.extend([(ENDPOINT, format!("{base}{path}")), (PATH, path)]);
        }
        if !base.is_empty() {
            let path =
                sources.text("apps.default.platform.path").unwrap_or("/ebay/notify".to_owned());
            values.push(("apps.default.subscriptions.application_url", format!("{base}{path}")));
        }
        values.retain(|(key, value)| !sources.has(key) && !value.is_empty());
        Ok(values)
    }
}

/// Takes the values that are no secrets.
fn short_config(values: &mut Vec<(&str, String)>) -> String {
    let mut lines = |table: &str, names: &[&str]| -> String {
        let found = values.extract_if(.., |(key, _)| {
            key.strip_prefix(table).is_some_and(|it| names.contains(&it))
        });
        found
            .map(|(key, value)| format!("{} = {}\n", &key[table.len()..], toml::Value::from(value)))
            .collect()
    };
    format!(
        "# The keyset, the tokens and the broker are in .env.\n\n\
         [apps.default]\n{}\n\
         # What `baygate subscriptions apply` asks of eBay, for each seller.\n\
         [apps.default.subscriptions]\n{}\
         events = [\"FixedPriceTransaction\", \"AuctionCheckoutComplete\"]\n\
         topics = [\"AUTHORIZATION_REVOCATION\"]\n\n\
         # Consumers usually bind their own queues. This would declare one:\n\
         # [[amqp.queues]]\n# name = \"shop\"\n# bindings = [\"ebay.order.#\", \"ebay.account.#\"]\n",
        lines("apps.default.", &["environment", "api_url"]),
        lines("apps.default.subscriptions.", &["alert_email", "application_url"]),
    )
}
