//! Which event types an app's settings can give, and what to set for one that they cannot.

use std::collections::BTreeSet;

use chrono::Utc;

use super::{App, Config};
use crate::{
    event::Protocol,
    notification::catalogue::{self, ACCOUNT_DELETED, Entry, ORDER_MARKED_PAID, UNKNOWN},
};

/// What polling finds where orders or listings are not whole.
const POLLED_ORDERS: [&str; 3] =
    ["ebay.order.created", "ebay.order.confirmed", "ebay.order.shipped"];
const POLLED_LISTINGS: [&str; 3] =
    ["ebay.listing.created", "ebay.listing.revised", "ebay.listing.ended"];

impl Config {
    /// Whether a subscription or a feature of this app gives this type.
    pub fn gives(&self, app: &App, kind: &str) -> bool {
        let (orders, listings) = (self.reconcile.every, self.reconcile.listings_every);
        let mut entries = catalogue::entries().iter().filter(|entry| entry.kind == kind);
        kind == UNKNOWN
            || entries.any(|entry| app.is_source(entry))
            || (orders.is_some() && !app.whole_orders && POLLED_ORDERS.contains(&kind))
            || (listings.is_some() && !app.whole_listings && POLLED_LISTINGS.contains(&kind))
    }
}

impl App {
    /// Whether the settings ask eBay for this notification, or have the feature that makes this event.
    pub fn is_source(&self, entry: &Entry) -> bool {
        let is_listed = |name| {
            let mut all = self.subscriptions.all();
            all.any(|it| it.events.iter().chain(&it.topics).any(|it| it == name))
        };
        match entry.protocol {
            _ if entry.ends.is_some_and(|day| day < Utc::now().date_naive()) => false,
            Protocol::Commerce if entry.kind == ACCOUNT_DELETED => self.commerce.is_some(),
            Protocol::Commerce => self.commerce.is_some() && is_listed(entry.name),
            Protocol::Platform => self.platform.is_some() && is_listed(entry.name),
            _ if entry.kind == ORDER_MARKED_PAID => false,
            _ => tables_for(entry).iter().all(|table| match *table {
                "orders" => self.whole_orders,
                "listings" => self.whole_listings,
                _ => self.calls.is_some(),
            }),
        }
    }

    /// A sentence that says how to get one of these types.
    pub fn cure_for(&self, kinds: &[&str]) -> String {
        let own = catalogue::entries().iter().filter(|it| kinds.contains(&it.kind));
        match own.map(tables_for).find(|tables| !tables.is_empty()) {
            Some(tables) => {
                let tables = tables.iter().map(|table| format!("`[apps.{}.{table}]`", self.name));
                format!("To get it, add {}", Vec::from_iter(tables).join(" and "))
            }
            None if kinds == [ACCOUNT_DELETED] => "To get it, set `commerce.endpoint`".to_owned(),
            None => subscriptions_for(kinds),
        }
    }
}

/// The app's tables that a type needs which the gateway makes itself.
fn tables_for(entry: &Entry) -> &'static [&'static str] {
    match entry.name {
        "getOrder" => &["orders"],
        "sellerListingSearch" => &["listings"],
        "bulkUpdateInventory" => &["listings", "calls"],
        "createShippingFulfillment" => &["calls"],
        _ => &[],
    }
}

/// A sentence that names eBay's current events and topics for these types.
pub(super) fn subscriptions_for(kinds: &[&str]) -> String {
    let lists = [(Protocol::Commerce, "topics"), (Protocol::Platform, "events")];
    let choices = lists.into_iter().filter_map(|(protocol, list)| {
        let entries = catalogue::entries().iter().filter(|entry| {
            entry.protocol == protocol && !entry.deprecated && kinds.contains(&entry.kind)
        });
        let names: BTreeSet<_> = entries.map(|entry| entry.name).collect();
        (!names.is_empty()).then(|| format!("{} in `{list}`", Vec::from_iter(names).join(", ")))
    });
    match choices.collect::<Vec<_>>().join(", or ") {
        choices if choices.is_empty() => "No current eBay notification gives it".to_owned(),
        choices => format!("To get it, put {choices}"),
    }
}
