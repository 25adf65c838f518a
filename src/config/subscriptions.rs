//! What an app wants from eBay: the `[apps.<name>.subscriptions]` table.

use std::collections::BTreeMap;

use super::{
    reader::{self, Parsed, Table, count},
    source::folded,
    web_url,
};
use crate::{catalogue, event::Protocol, text};

const MAX_DELIVERY_URLS: usize = 25;

#[derive(Clone, Debug)]
pub struct Subscriptions {
    pub alert_email: Option<String>,
    /// Without the URL token.
    pub application_url: Option<String>,
    pub payload_version: usize,
    pub delivery_urls: BTreeMap<String, String>,
    /// What holds for a seller who has no table.
    pub usual: SellerWishes,
    pub sellers: BTreeMap<String, SellerWishes>,
}

#[derive(Clone, Debug, Default)]
pub struct SellerWishes {
    pub events: Vec<String>,
    pub topics: Vec<String>,
    /// Names from `delivery_urls`.
    pub deliver_to: Vec<String>,
    pub external_user_data: Option<String>,
}

impl Subscriptions {
    pub(super) fn read(table: &Table) -> Self {
        let urls = table.table("delivery_urls");
        let delivery_urls: BTreeMap<_, _> = (urls.names().into_iter())
            .filter_map(|name| urls.get(&name, target).map(|url| (name, url)))
            .collect();
        if delivery_urls.len() > MAX_DELIVERY_URLS
            || delivery_urls.keys().any(|it| it.contains(','))
        {
            table.problem("delivery_urls", "may have 25 entries at most, with no comma in a name");
        }
        let usual = SellerWishes::read(table, &SellerWishes::default(), &delivery_urls);
        let sellers = table.table("sellers");
        Self {
            alert_email: table.get("alert_email", |text| email(text).map(str::to_owned)),
            application_url: table.get("application_url", target),
            // Older versions have order ids of a form that eBay no longer uses.
            payload_version: table.get("payload_version", count(1113..=9999)).unwrap_or(1379),
            sellers: (sellers.names().iter())
                .map(|it| {
                    (folded(it), SellerWishes::read(&sellers.table(it), &usual, &delivery_urls))
                })
                .collect(),
            delivery_urls,
            usual,
        }
    }

    /// The usual wishes, and those of each seller who has a table.
    pub fn all(&self) -> impl Iterator<Item = &SellerWishes> {
        self.sellers.values().chain([&self.usual])
    }

    pub fn of_seller(&self, name: &str) -> &SellerWishes {
        self.sellers.get(&folded(name)).unwrap_or(&self.usual)
    }
}

impl SellerWishes {
    fn read(table: &Table, usual: &Self, urls: &BTreeMap<String, String>) -> Self {
        let named = |name: &str| {
            let known = urls.keys().find(|it| folded(it) == folded(name)).cloned();
            known.ok_or_else(|| format!("names `{name}`, which is not in `delivery_urls`"))
        };
        Self {
            events: table.list("events", event).unwrap_or_else(|| usual.events.clone()),
            // eBay's list of topics is open, so they are checked against its answer.
            topics: (table.list("topics", |topic| reader::text(&topic.to_ascii_uppercase())))
                .unwrap_or_else(|| usual.topics.clone()),
            deliver_to: table.list("deliver_to", named).unwrap_or_else(|| usual.deliver_to.clone()),
            external_user_data: (table.get("external_user_data", reader::text))
                .or_else(|| usual.external_user_data.clone()),
        }
    }
}

fn event(name: &str) -> Parsed<String> {
    let entry = catalogue::named(Protocol::Platform, name).next();
    entry.map(|entry| entry.name.to_owned()).ok_or_else(|| {
        let events = catalogue::entries().iter().filter(|it| it.protocol == Protocol::Platform);
        let nearest = text::nearest(name, events.map(|it| it.name)).unwrap_or_default();
        format!("has the unknown event `{name}`; the nearest known one is `{nearest}`")
    })
}

fn email(text: &str) -> Parsed<&str> {
    let address = text.trim_start_matches("mailto:").trim_start_matches('/');
    let plain = address.contains('@') && address.bytes().all(|byte| byte.is_ascii_graphic());
    plain.then_some(address).ok_or_else(|| "must be an e-mail address".to_owned())
}

fn target(text: &str) -> Parsed<String> {
    if text.starts_with("mailto:") {
        email(text).map(|address| format!("mailto://{address}"))
    } else {
        web_url(text).map(|_| text.to_owned())
    }
}
