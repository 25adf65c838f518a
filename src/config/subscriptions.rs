//! What an app wants from eBay: the `[apps.<name>.subscriptions]` table.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    coverage,
    reader::{self, Parsed, Table, count},
    source::folded,
    web_url,
};
use crate::{
    event::Protocol,
    notification::{catalogue, pattern::Pattern},
    text,
};

const MAX_DELIVERY_URLS: usize = 25;

#[derive(Clone, Debug)]
pub struct Subscriptions {
    pub alert_email: Option<String>,
    /// Without the URL token.
    pub application_url: Option<String>,
    pub payload_version: usize,
    pub delivery_urls: BTreeMap<String, String>,
    /// What holds for a seller who has no table.
    pub default: DesiredSubscriptions,
    pub sellers: BTreeMap<String, DesiredSubscriptions>,
}

#[derive(Clone, Debug, Default)]
pub struct DesiredSubscriptions {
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
            .filter_map(|name| urls.private(&name, target).map(|url| (name, url)))
            .collect();
        if delivery_urls.len() > MAX_DELIVERY_URLS
            || delivery_urls.keys().any(|it| it.contains(','))
        {
            table.problem("delivery_urls", "may have 25 entries at most, with no comma in a name");
        }
        let default =
            DesiredSubscriptions::read(table, &DesiredSubscriptions::default(), &delivery_urls);
        let sellers = table.table("sellers");
        Self {
            alert_email: table.get("alert_email", |text| email(text).map(str::to_owned)),
            application_url: table.get("application_url", target),
            // Older versions have order ids of a form that eBay no longer uses.
            payload_version: table.get("payload_version", count(1113..=9999)).unwrap_or(1379),
            sellers: (sellers.names().iter())
                .map(|name| {
                    (
                        folded(name),
                        DesiredSubscriptions::read(&sellers.table(name), &default, &delivery_urls),
                    )
                })
                .collect(),
            delivery_urls,
            default,
        }
    }

    /// The default subscriptions, and those of each seller who has a table.
    pub fn all(&self) -> impl Iterator<Item = &DesiredSubscriptions> {
        self.sellers.values().chain([&self.default])
    }

    /// What to know about each subscribed SOAP event that eBay ends, or replaces by a JSON topic.
    pub fn retirements(&self) -> Vec<String> {
        let events: BTreeSet<_> = self.all().flat_map(|it| &it.events).collect();
        let entries =
            events.into_iter().flat_map(|name| catalogue::named(Protocol::Platform, name));
        entries.filter_map(catalogue::Entry::retirement).collect()
    }

    pub fn of_seller(&self, name: &str) -> &DesiredSubscriptions {
        self.sellers.get(&folded(name)).unwrap_or(&self.default)
    }
}

impl DesiredSubscriptions {
    pub fn is_empty(&self) -> bool {
        self.events.is_empty() && self.topics.is_empty()
    }

    fn read(table: &Table, default: &Self, urls: &BTreeMap<String, String>) -> Self {
        let named = |name: &str| {
            let known = urls.keys().find(|it| folded(it) == folded(name)).cloned();
            known.ok_or_else(|| format!("names `{name}`, which is not in `delivery_urls`"))
        };
        Self {
            events: table.list("events", event).unwrap_or_else(|| default.events.clone()),
            topics: table.list("topics", topic).unwrap_or_else(|| default.topics.clone()),
            deliver_to: table
                .list("deliver_to", named)
                .unwrap_or_else(|| default.deliver_to.clone()),
            external_user_data: (table.get("external_user_data", reader::text))
                .or_else(|| default.external_user_data.clone()),
        }
    }
}

fn event(name: &str) -> Parsed<String> {
    if let Some(entry) = catalogue::named(Protocol::Platform, name).next() {
        return Ok(entry.name.to_owned());
    } else if catalogue::named(Protocol::Commerce, name).next().is_some() {
        return Err(format!("has `{name}`, which is a JSON topic; move it to `topics`"));
    }
    reject_event_type(name)?;
    let events = catalogue::entries().iter().filter(|it| it.protocol == Protocol::Platform);
    let nearest = text::nearest(name, events.map(|it| it.name)).unwrap_or_default();
    Err(format!("has the unknown event `{name}`; the nearest known one is `{nearest}`"))
}

/// eBay's list of topics is open, so `subscriptions plan` checks the name against eBay's answer.
fn topic(name: &str) -> Parsed<String> {
    reject_event_type(name)?;
    reader::text(&name.to_ascii_uppercase())
}

/// These lists take eBay's names. For one of baygate's types, this names the ones that give it.
fn reject_event_type(name: &str) -> Parsed<()> {
    let Ok(pattern) = name.to_ascii_lowercase().parse::<Pattern>() else { return Ok(()) };
    let cure = coverage::subscriptions_for(pattern.kinds());
    Err(format!("has `{name}`, which is one of baygate's event types and not eBay's name. {cure}"))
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
