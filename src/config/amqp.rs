//! The `[amqp]` table.

use std::{fmt, path::PathBuf, sync::Arc};

use lapin::uri::AMQPUri;

use super::{
    App,
    reader::{Parsed, Table, flag},
};
use crate::notification::{
    catalogue::{SELLER_CONNECTED, SELLER_SUSPENDED},
    pattern::Pattern,
};

#[derive(Clone, Debug)]
pub struct Amqp {
    /// Tried in turn. Without any, events go to stdout.
    pub urls: Vec<BrokerUrl>,
    /// The types that need no consumer.
    pub optional: Vec<&'static str>,
    pub declare: bool,
    pub ca: Option<PathBuf>,
    /// RabbitMQ's HTTP API, through which `doctor` can see the bindings.
    pub management_url: Option<url::Url>,
    pub queues: Vec<Queue>,
    /// Every app's exchange, once.
    pub exchanges: Vec<String>,
    pub erasure_exchange: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Queue {
    pub name: String,
    pub exchange: String,
    pub bindings: Vec<Pattern>,
}

/// A broker's URL. It shows only its host and port.
#[derive(Clone)]
pub struct BrokerUrl(pub AMQPUri);

impl BrokerUrl {
    pub fn parse(text: &str) -> Parsed<Self> {
        let wrong = || {
            "must look like amqp://user:password@host:5672/%2f, with any of `/?#@,` in the \
             password percent-encoded"
                .to_owned()
        };
        let url = url::Url::parse(text).ok().filter(|url| url.fragment().is_none());
        let host = url.as_ref().and_then(url::Url::host_str).ok_or_else(wrong)?;
        let mut uri: AMQPUri = text.parse().map_err(|_| wrong())?;
        // The AMQP parser puts `localhost` for an IPv6 address.
        host.trim_matches(['[', ']']).clone_into(&mut uri.authority.host);
        // A last slash means a virtual host without a name, which RabbitMQ does not have.
        if uri.vhost.is_empty() {
            "/".clone_into(&mut uri.vhost);
        }
        if uri.vhost.len() > 255 { Err(wrong()) } else { Ok(Self(uri)) }
    }
}

impl fmt::Display for BrokerUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.0.authority.host, self.0.authority.port)
    }
}

impl fmt::Debug for BrokerUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Amqp {
    pub(super) fn read(table: &Table, apps: &[Arc<App>]) -> Self {
        let mut exchanges: Vec<_> = apps.iter().map(|app| app.exchange.clone()).collect();
        exchanges.sort();
        exchanges.dedup();
        let erasures = table.get("erasure_exchange", name).unwrap_or("baygate.erasures".to_owned());
        if exchanges.contains(&erasures) {
            table.problem("erasure_exchange", "must differ from every app's `exchange`");
        }
        let queues = table.table("queues");
        let optional = table.list("optional", str::parse::<Pattern>).unwrap_or_default();
        Self {
            urls: table.secrets("urls", BrokerUrl::parse).unwrap_or_default(),
            optional: optional
                .iter()
                .flat_map(Pattern::kinds)
                .copied()
                .chain([SELLER_CONNECTED, SELLER_SUSPENDED])
                .collect(),
            declare: table.get("declare", flag).unwrap_or(true),
            ca: table.path("ca"),
            management_url: table.private("management_url", super::web_url),
            queues: (queues.names().iter())
                .filter_map(|index| Queue::read(&queues.table(index), &exchanges))
                .collect(),
            exchanges,
            erasure_exchange: table.get("share_erasures", flag).unwrap_or(true).then_some(erasures),
        }
    }
}

impl Queue {
    fn read(table: &Table, exchanges: &[String]) -> Option<Self> {
        table.require("name", "the queue's name");
        table.require("bindings", "a list of patterns, such as [\"ebay.order.#\"]");
        if exchanges.len() > 1 {
            table.require("exchange", &format!("one of {}", exchanges.join(", ")));
        }
        let exchange = table.get("exchange", |text| {
            let known = exchanges.iter().find(|it| *it == text).cloned();
            known.ok_or_else(|| format!("must be an app's exchange: {}", exchanges.join(", ")))
        });
        let bindings = table.list("bindings", str::parse).unwrap_or_default();
        Some(Self {
            name: table.get("name", name)?,
            exchange: exchange.or_else(|| exchanges.first().cloned())?,
            bindings,
        })
    }
}

/// The name of an exchange or a queue, short enough for a suffix.
pub(super) fn name(text: &str) -> Parsed<String> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte);
    if text.len() <= 200 && text.bytes().all(allowed) {
        Ok(text.to_owned())
    } else {
        Err("must be at most 200 letters, digits and `-_.:`".to_owned())
    }
}
