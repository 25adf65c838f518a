//! eBay's event names and topics, and the type that each becomes. The table is `catalogue.tsv`.

use std::sync::LazyLock;

use crate::event::Protocol;

/// The type of whatever the catalogue does not name.
pub const UNKNOWN: &str = "ebay.unknown";
/// The type that sets off an erasure.
pub const ACCOUNT_DELETED: &str = "ebay.account.deleted";
/// The type that has a seller's token tried.
pub const AUTHORIZATION_REVOKED: &str = "ebay.account.authorization_revoked";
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
}

static ENTRIES: LazyLock<Vec<Entry>> = LazyLock::new(|| rows().filter_map(Entry::parse).collect());

fn rows() -> impl Iterator<Item = &'static str> {
    let lines = include_str!("catalogue.tsv").lines();
    lines.filter(|line| !line.starts_with('#'))
}

impl Entry {
    fn parse(row: &'static str) -> Option<Self> {
        let [kind, protocol, name, payload, status, when] =
            row.split('\t').collect::<Vec<_>>().try_into().ok()?;
        Some(Self {
            kind,
            protocol: serde_json::from_value(protocol.into()).ok()?,
            name,
            payload: (payload != "-").then_some(payload),
            deprecated: status == "deprecated",
            when: when.split('&').filter_map(|c| c.split_once('=')).collect(),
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
    fn rows_are_sorted_by_type() {
        assert!(entries().is_sorted_by_key(|entry| entry.kind));
    }

    #[test]
    fn every_name_has_exactly_one_fallback_row() {
        for entry in entries() {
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
