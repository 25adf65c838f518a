//! The `[[webhooks]]` tables.

use std::{fmt, sync::Arc};

use aws_lc_rs::hmac;
use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD},
};
use url::{Host, Url};

use super::{
    App,
    reader::{Parsed, Table},
    web_url,
};
use crate::{notification::pattern::Pattern, secret::Secret};

/// The names of the two destinations that are not webhooks.
pub const AMQP: &str = "amqp";
pub const STDOUT: &str = "stdout";
const SECRET_PREFIX: &str = "whsec_";
const MAX_WEBHOOKS: usize = 64;

/// A place that events go to, with the types and apps that it wants. `None` means all.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Destination {
    pub name: String,
    pub types: Option<Vec<String>>,
    pub apps: Option<Vec<String>>,
}

#[derive(Clone)]
pub struct Webhook {
    pub destination: Destination,
    /// `types`, as it is written.
    pub patterns: Vec<Pattern>,
    /// It may hold a secret, so it is never shown.
    pub url: Url,
    /// The keys that sign: the current one, and during a rotation the one before.
    pub keys: Vec<hmac::Key>,
}

impl Destination {
    pub fn wants(&self, kind: &str, app: &str) -> bool {
        let has = |list: &Option<Vec<String>>, word| {
            list.as_ref().is_none_or(|words| words.iter().any(|it| it == word))
        };
        has(&self.types, kind) && has(&self.apps, app)
    }
}

impl fmt::Debug for Webhook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.destination.fmt(f)
    }
}

impl Webhook {
    pub fn name(&self) -> &str {
        &self.destination.name
    }

    /// Whether the host is on this machine or in a private network, as far as the URL shows.
    pub fn is_private(&self) -> bool {
        match self.url.host() {
            Some(Host::Ipv4(it)) => it.is_loopback() || it.is_private() || it.is_link_local(),
            Some(Host::Ipv6(it)) => {
                it.is_loopback() || it.is_unique_local() || it.is_unicast_link_local()
            }
            Some(Host::Domain(name)) => name.rsplit_once('.').is_none_or(|(_, last)| {
                ["internal", "local", "localhost", "test", "svc"].contains(&last)
            }),
            None => false,
        }
    }

    pub(super) fn warning(&self) -> Option<String> {
        (self.url.scheme() == "http" && !self.is_private()).then(|| {
            format!(
                "the webhook `{}` sends buyers' addresses unencrypted to a public host; use https",
                self.name()
            )
        })
    }

    fn read(table: &Table, apps: &[Arc<App>]) -> Option<Self> {
        table.require("name", "a short name for the webhook, such as \"shop\"");
        table.require("url", "the URL that receives the events");
        table.require("secret", "what `baygate token --webhook` prints");
        if apps.windows(2).any(|pair| pair[0].environment != pair[1].environment) {
            table.require(
                "apps",
                "a list of app names, since you have both production and sandbox apps",
            );
        }
        let app = |name: &str| match apps.iter().find(|app| app.name == name) {
            Some(app) => Ok(app.name.clone()),
            None => Err("names an app that the settings do not have".to_owned()),
        };
        let patterns = table.list("types", str::parse::<Pattern>);
        let types = patterns.as_ref().map(|patterns| {
            patterns.iter().flat_map(Pattern::kinds).map(|&it| it.to_owned()).collect()
        });
        let (name, url, apps) =
            (table.get("name", name), table.secret("url", web_url), table.list("apps", app));
        let keys = ["secret", "previous_secret"].map(|name| table.secret(name, key));
        Some(Self {
            destination: Destination { name: name?, types, apps },
            patterns: patterns.unwrap_or_default(),
            url: url?,
            keys: keys.into_iter().flatten().collect(),
        })
    }
}

pub(super) fn read_all(table: &Table, apps: &[Arc<App>]) -> Vec<Webhook> {
    let mut webhooks: Vec<Webhook> = Vec::new();
    for table in table.names().iter().map(|index| table.table(index)) {
        let Some(webhook) = Webhook::read(&table, apps) else { continue };
        if webhooks.iter().any(|other| other.name() == webhook.name()) {
            table.problem("name", "is also the name of another webhook");
        } else if webhooks.len() == MAX_WEBHOOKS {
            table.problem(
                "name",
                format_args!("is one too many; there can be {MAX_WEBHOOKS} webhooks"),
            );
        }
        webhooks.push(webhook);
    }
    webhooks
}

pub fn new_webhook_secret() -> Secret {
    let bytes = Secret::random().fingerprint().to_bytes();
    format!("{SECRET_PREFIX}{}", BASE64_STANDARD.encode(bytes)).into()
}

fn name(text: &str) -> Parsed<String> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    match text {
        AMQP | STDOUT => Err("is reserved; choose another name".to_owned()),
        _ if text.len() <= 40 && text.bytes().all(is_allowed) => Ok(text.to_owned()),
        _ => Err("must be at most 40 letters, digits, `-` and `_`".to_owned()),
    }
}

/// By Standard Webhooks, the key is the decoded bytes.
fn key(text: &str) -> Parsed<hmac::Key> {
    let bytes = text
        .strip_prefix(SECRET_PREFIX)
        .and_then(|it| BASE64_STANDARD_NO_PAD.decode(it.trim_end_matches('=')).ok());
    (bytes
        .filter(|bytes| (24..=64).contains(&bytes.len()))
        .map(|bytes| hmac::Key::new(hmac::HMAC_SHA256, &bytes)))
    .ok_or_else(|| {
        "must be `whsec_` and the base64 of 24 to 64 bytes; `baygate token --webhook` makes one"
            .to_owned()
    })
}
