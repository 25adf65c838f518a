//! `baygate init`.

use std::{
    fs::File,
    io::{self, IsTerminal, Write},
    path::Path,
};

use anyhow::{Context, Result, bail};

use super::{
    Global, settings_files,
    terminal::{self, say, tell},
    token::VERIFICATION_TOKEN,
};
use crate::{
    config::{
        Config, Invalid, Layer, Sources, new_webhook_secret, read_text, starter, variable_of,
        web_url,
    },
    secret::Secret,
    text,
};

const ENDPOINT: &str = "apps.default.commerce.endpoint";
const PATH: &str = "apps.default.commerce.path";
const URL_TOKEN: &str = "apps.default.platform.url_token";
const SUBSCRIPTIONS: &str = "apps.default.subscriptions";
const APPLICATION_URL: &str = "apps.default.subscriptions.application_url";
const EVENTS: &str = "apps.default.subscriptions.events";
const SCOPES: &str = "apps.default.calls.scopes";
const TOPICS: &str = "apps.default.subscriptions.topics";
const POLLING: [(&str, &str); 2] =
    [("reconcile.every", "15m"), ("reconcile.listings_every", "15m")];
/// Its bindings take all that a new app subscribes to.
const QUEUE_EXAMPLE: &str = r#"
# Consumers usually bind their own queues. This would declare one:
# [[amqp.queues]]
# name = "shop"
# bindings = ["ebay.order.#", "ebay.cancellation.#", "ebay.listing.#", "ebay.stock.#", "ebay.account.#"]
"#;
const WEBHOOK_URL: &str = "webhooks.0.url";
const WEBHOOK_SECRET: &str = "webhooks.0.secret";
const KEYSET: [&str; 3] = ["apps.default.app_id", "apps.default.dev_id", "apps.default.cert_id"];

/// Write a short config.toml and a private .env with new tokens. Existing values are kept
#[derive(clap::Args)]
#[command(after_help = "\
On a terminal, it asks for each value that no flag gives.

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
    /// The keyset's Cert ID (Client Secret). Enter it at the prompt to keep it out of your shell's history
    #[arg(long)]
    cert_id: Option<String>,
    /// The RuName, for sellers' consent
    #[arg(long)]
    redirect_uri: Option<String>,
    /// The address to which eBay sends alerts about a failing endpoint
    #[arg(long)]
    alert_email: Option<String>,
    /// The broker. Without a broker or a webhook, events go to stdout
    #[arg(long)]
    amqp_url: Option<String>,
    /// A URL of your own that receives each event as a signed POST
    #[arg(long, value_name = "URL")]
    webhook: Option<String>,
    /// A PostgreSQL for the store, such as postgres://user:password@host/database [default: a local folder]
    #[arg(long, value_name = "URL")]
    store_url: Option<String>,
    /// The URL of a simulated eBay, such as that of `baygate simulate --keep`
    #[arg(long)]
    api_url: Option<String>,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<()> {
        let file = global.config.as_deref().unwrap_or(Path::new("config.toml"));
        let is_new = !file.exists();
        let mut sources = Sources::gather_from(file, !is_new);
        settings_files::require_default_app(&sources)?;
        let dotenv = sources.dotenv.clone();
        let mut values = self.values(&sources)?;
        let missing = KEYSET
            .into_iter()
            .filter(|key| !sources.has(key) && !values.iter().any(|it| it.0 == **key));
        let missing: Vec<_> = missing.map(variable_of).collect();

        // Nothing is written unless it would load. A keyset that is still to come is no obstacle.
        let text = toml_to_add(file, &sources, &mut values);
        sources.add_toml("the new settings", &text);
        if values.iter().any(|(key, _)| *key == TOPICS) {
            tell(format_args!(
                "The `topics` go to {}, which overrides {}.",
                dotenv.display(),
                file.display()
            ));
        }
        let mut variables: Vec<_> =
            values.into_iter().map(|(key, value)| (variable_of(&key), value)).collect();
        for (name, value) in variables
            .iter()
            .map(|(name, value)| (name, &**value))
            .chain(missing.iter().map(|name| (name, "later")))
        {
            sources.add_variable(name, value, Layer::Dotenv, name.clone());
        }
        let config = Config::read(sources)?;

        config.warnings.iter().for_each(|warning| tell(format_args!("warning: {warning}")));
        if !text.is_empty() {
            let written = match is_new {
                true => File::create_new(file)
                    .and_then(|mut it| it.write_all(text.as_bytes()))
                    .map_err(Into::into),
                false => settings_files::edit(file, |old| format!("{}\n\n{text}", old.trim_end())),
            };
            written.with_context(|| format!("cannot write {}", file.display()))?;
            tell(format_args!("Wrote {}.", file.display()));
        }
        variables.extend(missing.iter().map(|name| (name.clone(), String::new())));
        if !variables.is_empty() {
            settings_files::write_dotenv(&dotenv, &variables)?;
            tell(format_args!("Wrote {}. Keep it out of version control.", dotenv.display()));
        }
        if !missing.is_empty() {
            tell(format_args!("Still to fill in there: {}.", missing.join(", ")));
        }
        if let Some((_, secret)) =
            variables.iter().find(|(name, _)| *name == variable_of(WEBHOOK_SECRET))
        {
            say(format_args!(
                "\nYour webhook's receiver verifies each request with this secret:\n\n  {secret}"
            ))?;
        }
        if !text.is_empty() {
            tell(
                "For a host with no files, copying .env is not enough. `baygate config --env --secrets` prints all that it needs.",
            );
        }
        let app = config.select_one(Some("default"))?;
        if let Some(url) = app.consent_url() {
            say(format_args!(
                "\nFor sellers' consent, give your RuName this accepted URL and declined URL in eBay's portal:\n\n  {url}"
            ))?;
        }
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
    fn values(self, sources: &Sources) -> Result<Vec<(String, String)>> {
        let given = |flag: Option<String>, prompt: &str| match flag {
            None if io::stdin().is_terminal() && !prompt.is_empty() => terminal::read_line(prompt),
            flag => Ok(text::unquoted(&flag.unwrap_or_default()).to_owned()),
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
            ("amqp.urls", self.amqp_url, "RabbitMQ URL [none]:"),
            (WEBHOOK_URL, self.webhook, "URL of your own webhook [none]:"),
            ("store.url", self.store_url, ""),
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
        values.extend([
            (VERIFICATION_TOKEN, random()),
            (URL_TOKEN, random()),
            ("store.key", random()),
        ]);
        if values.iter().any(|(key, url)| *key == WEBHOOK_URL && !url.is_empty()) {
            values.extend([
                ("webhooks.0.name", "shop".to_owned()),
                (WEBHOOK_SECRET, new_webhook_secret().expose().to_owned()),
            ]);
        }
        if sources.has(KEYSET[1]) && !sources.has(URL_TOKEN) {
            tell(
                "The SOAP URL now ends in a token. If eBay already has the old URL, run `baygate subscriptions apply` right after the restart.",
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
            values.push((APPLICATION_URL, format!("{base}{path}")));
            warn_of_other_urls(sources, base);
        }
        let mut values =
            Vec::from_iter(values.into_iter().map(|(key, value)| (key.to_owned(), value)));
        if [EVENTS, TOPICS].iter().all(|key| sources.place(key).is_none()) {
            values.push(("admin.api_token".to_owned(), random()));
            values.extend(
                starter::APP.map(|(key, value)| (format!("apps.default.{key}"), value.to_owned())),
            );
            values.extend(POLLING.map(|(key, value)| (key.to_owned(), value.to_owned())));
        }
        values.retain(|(key, value)| !sources.has(key) && !value.is_empty());
        Ok(values)
    }
}

/// `init` changes no URL that is set, because eBay may already send to it.
fn warn_of_other_urls(sources: &Sources, base: &str) {
    for key in [ENDPOINT, APPLICATION_URL] {
        let is_elsewhere = |url: &String| !url.starts_with(&format!("{base}/"));
        if let Some((url, place)) = sources.text(key).filter(is_elsewhere).zip(sources.place(key)) {
            tell(format_args!(
                "warning: --url is not applied to `{key}`, which is set already and stays {url}. \
                 To move it to {base}, edit {place}."
            ));
        }
    }
}

/// The text to add to the settings file. It takes those of `values` that are no secrets, unless the
/// file cannot be written or has their table already. The others go to `.env`.
fn toml_to_add(file: &Path, sources: &Sources, values: &mut Vec<(String, String)>) -> String {
    if file.exists() && File::options().append(true).open(file).is_err() {
        return String::new();
    }
    let mut table = |name: &str, comment: &str, keys: &[&str]| {
        let head = format!("{comment}[{name}]\n");
        // TOML cannot reopen a table, nor add to one that is written inline.
        let old = read_text(file).unwrap_or_default();
        if sources.is_in_file(name) || toml::de::DeTable::parse(&format!("{old}\n{head}")).is_err()
        {
            return String::new();
        }
        let prefix = format!("{name}.");
        let is_here = |key: &str| key.strip_prefix(&prefix).is_some_and(|it| keys.contains(&it));
        let lines = values.extract_if(.., |(key, _)| is_here(key)).map(|(key, value)| {
            let value: toml::Value = match value.parse::<bool>() {
                _ if key == TOPICS || key == SCOPES => value.split(',').collect::<Vec<_>>().into(),
                Ok(flag) => flag.into(),
                Err(_) => value.into(),
            };
            format!("{} = {value}\n", &key[prefix.len()..])
        });
        Some(lines.collect::<String>())
            .filter(|it| !it.is_empty())
            .map_or(String::new(), |it| head + &it)
    };
    let tables = [
        table(
            "apps.default",
            "# The keyset, the tokens and the broker are in .env.\n",
            &["environment", "api_url"],
        ),
        table(
            SUBSCRIPTIONS,
            "# What `baygate subscriptions apply` asks eBay to send.\n",
            &["alert_email", "application_url", "topics"],
        ),
        table(
            "apps.default.orders",
            "# Fetch each order, and publish it whole as `ebay.order.paid`.\n",
            &["enabled"],
        ),
        table(
            "apps.default.listings",
            "# Read listings, and publish them whole and each unit sold as `ebay.stock.sold`.\n",
            &["enabled"],
        ),
        table(
            "apps.default.calls",
            "# Let whoever has the API token in .env ship orders and call eBay for your sellers.\n",
            &["enabled", "scopes", "rewrite_links"],
        ),
        table(
            "reconcile",
            "# Poll for the orders and listings whose notifications got lost.\n",
            &["every", "listings_every"],
        ),
    ];
    let text = Vec::from_iter(tables.into_iter().filter(|it| !it.is_empty())).join("\n");
    if file.exists() { text } else { text + QUEUE_EXAMPLE }
}
