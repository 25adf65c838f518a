//! eBay's event names and topics, and the type that each becomes. The table is `catalogue.tsv`.

use std::sync::LazyLock;

use chrono::{NaiveDate, Utc};

use crate::event::Protocol;

/// The type of whatever the catalogue does not name.
pub const UNKNOWN: &str = "ebay.unknown";
/// The type that sets off an erasure.
pub const ACCOUNT_DELETED: &str = "ebay.account.deleted";
/// The type that has a seller's token tried.
pub const AUTHORIZATION_REVOKED: &str = "ebay.account.authorization_revoked";
pub const SELLER_CONNECTED: &str = "ebay.seller.connected";
pub const SELLER_SUSPENDED: &str = "ebay.seller.suspended";
pub const SHIPMENT_FAILED: &str = "ebay.order.shipment_failed";
/// The type on which a shop ships.
pub const ORDER_PAID: &str = "ebay.order.paid";
/// What ItemMarkedPaid gives in an app that fetches whole orders.
pub const ORDER_MARKED_PAID: &str = "ebay.order.marked_paid";
pub const LISTING_UPDATED: &str = "ebay.listing.updated";
pub const STOCK_FAILED: &str = "ebay.stock.failed";
pub const STOCK_SOLD: &str = "ebay.stock.sold";
/// The payload root of the SOAP events that eBay does not sign.
pub const UNSIGNED_ROOT: &str = "NotificationEvent";

/// One row of the catalogue.
#[derive(Debug)]
pub struct Entry {
    pub kind: &'static str,
    pub protocol: Protocol,
    /// eBay's event name or topic.
    pub name: &'static str,
    /// The SOAP payload's root, or `data`. `None` where the payload's content is not known.
    pub payload: Option<&'static str>,
    pub deprecated: bool,
    /// The fields of the payload that choose this row, with their values.
    pub when: Vec<(&'static str, &'static str)>,
    /// The day on which eBay stops sending it. It is accepted after that day too.
    pub ends: Option<NaiveDate>,
    /// The JSON topic that covers this SOAP event.
    pub successor: Option<&'static str>,
}

static ENTRIES: LazyLock<Vec<Entry>> = LazyLock::new(|| rows().filter_map(Entry::parse).collect());

fn rows() -> impl Iterator<Item = &'static str> {
    let lines = include_str!("catalogue.tsv").lines();
    lines.filter(|line| !line.starts_with('#'))
}

impl Entry {
    fn parse(row: &'static str) -> Option<Self> {
        let [kind, protocol, name, payload, status, when, ends, successor] =
            row.split('\t').collect::<Vec<_>>().try_into().ok()?;
        Some(Self {
            kind,
            protocol: serde_json::from_value(protocol.into()).ok()?,
            name,
            payload: (payload != "-").then_some(payload),
            deprecated: status == "deprecated",
            when: when.split('&').filter_map(|c| c.split_once('=')).collect(),
            ends: (ends != "-").then(|| ends.parse()).transpose().ok()?,
            successor: (successor != "-").then_some(successor),
        })
    }

    /// Whether a consumer stops getting this row's type on moving to its successor.
    pub fn is_lost_with_json(&self) -> bool {
        self.successor.is_some_and(|topic| {
            named(Protocol::Commerce, topic).all(|entry| entry.kind != self.kind)
        })
    }

    /// When eBay ends this event, what replaces it, and what a consumer loses by that. `None` if
    /// there is no end date and nothing to lose.
    pub fn retirement(&self) -> Option<String> {
        let Self { name, kind, .. } = self;
        let end = match self.ends {
            Some(day) if day < Utc::now().date_naive() => format!("eBay ended {name} on {day}"),
            Some(day) => format!("eBay ends {name} on {day}"),
            None if self.is_lost_with_json() => format!("{name} has no end date yet"),
            None => return None,
        };
        Some(match self.successor {
            None => format!("{end}. No JSON topic replaces it or gives {kind}"),
            Some(topic) if self.is_lost_with_json() => format!(
                "{end}. Its successor is the topic {topic}; a consumer that moves to it stops getting {kind}"
            ),
            Some(topic) => {
                format!("{end}. Its successor is the topic {topic}, which gives {kind} too")
            }
        })
    }
}

/// Every row, in the order of the types.
pub fn entries() -> &'static [Entry] {
    &ENTRIES
}

/// Every type, once.
pub fn kinds() -> impl Iterator<Item = &'static str> {
    let runs = entries().chunk_by(|a, b| a.kind == b.kind);
    runs.filter_map(|run| Some(run.first()?.kind))
}

/// The rows for an event name or topic, in any letter case.
pub fn named(protocol: Protocol, name: &str) -> impl Iterator<Item = &'static Entry> {
    let name = usual_spelling(name);
    entries()
        .iter()
        .filter(move |entry| entry.protocol == protocol && entry.name.eq_ignore_ascii_case(name))
}

/// eBay spells one event in two ways.
pub fn usual_spelling(name: &str) -> &str {
    if name.eq_ignore_ascii_case("EBPMyPaymentDone") { "EBPPaymentDone" } else { name }
}

/// Whether eBay is known to sign this SOAP event.
pub fn is_signed(name: &str) -> bool {
    named(Protocol::Platform, name)
        .any(|entry| entry.payload.is_some_and(|root| root != UNSIGNED_ROOT))
}

/// `order` for `ebay.order.created`.
pub fn family(kind: &str) -> &str {
    kind.split('.').nth(1).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_is_read() {
        assert_eq!(entries().len(), rows().count());
    }

    #[test]
    fn every_successor_is_a_known_topic() {
        for topic in entries().iter().filter_map(|entry| entry.successor) {
            assert!(named(Protocol::Commerce, topic).next().is_some(), "{topic}");
        }
    }

    #[test]
    fn rows_are_sorted_by_type() {
        assert!(entries().is_sorted_by_key(|entry| entry.kind));
    }

    #[test]
    fn every_name_has_exactly_one_fallback_row() {
        for entry in entries().iter().filter(|entry| entry.protocol != Protocol::Poll) {
            let fallbacks = named(entry.protocol, entry.name).filter(|row| row.when.is_empty());
            assert_eq!(fallbacks.count(), 1, "{}", entry.name);
        }
    }

    #[test]
    fn types_are_three_lower_case_words() {
        for entry in entries().iter().filter(|entry| entry.kind != UNKNOWN) {
            let words: Vec<_> = entry.kind.split('.').collect();
            assert!(matches!(words[..], ["ebay", _, _]), "{}", entry.kind);
            let plain = |b: u8| b.is_ascii_lowercase() || b == b'_';
            assert!(words.concat().bytes().all(plain), "{}", entry.kind);
        }
    }
}
