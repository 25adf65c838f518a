//! Event ids: the same for every delivery of a notification, on any gateway and in any release.
//!
//! What goes into the hash is therefore part of the stored format. In doubt it is more rather than
//! less, since a duplicate costs a consumer little and a dropped event may be a lost order.

use serde_json::Value;
use sha2::{Digest, Sha256};
use uuid::Uuid;

use super::Arrival;
use crate::notification::{document::xml::Element, platform::Envelope};

/// The bytes that `IdHasher` has room for at first.
const BUFFER: usize = 1000;

pub fn of_envelope(envelope: &Envelope, arrival: Arrival) -> Uuid {
    let payload = envelope.payload();
    let mut hash = IdHasher::new("platform", arrival);
    hash.text(envelope.event().unwrap_or_default());
    // eBay stamps a redelivery anew. Without a CorrelationID, though, the Timestamp may be all that
    // tells two events apart.
    let correlated = payload.text_of("CorrelationID").is_some();
    for child in &payload.children {
        if !(correlated && child.name == "Timestamp") {
            hash.element(child);
        }
    }
    // An unsigned reminder repeats letter for letter.
    if !envelope.is_signed() {
        hash.text(&arrival.at.date_naive().to_string());
    }
    hash.finish()
}

pub(super) fn of_json(notification_id: Option<&str>, body: &Value, arrival: Arrival) -> Uuid {
    let mut hash = IdHasher::new("commerce", arrival);
    match notification_id {
        Some(id) => hash.text(id),
        None => {
            let mut content = body.clone();
            if let Some(Value::Object(delivery)) = content.get_mut("notification") {
                delivery.retain(|key, _| key != "publishDate" && key != "publishAttemptCount");
            }
            hash.text("");
            hash.text(&content.to_string());
        }
    }
    hash.finish()
}

pub(super) fn of_polled(kind: &str, identity: &str, arrival: Arrival) -> Uuid {
    let mut hash = IdHasher::new("poll", arrival);
    hash.text(kind);
    hash.text(identity);
    hash.finish()
}

pub(super) fn of_step(kind: &str, order_id: &str, key: &str, arrival: Arrival) -> Uuid {
    let mut hash = IdHasher::new("order", arrival);
    [kind, order_id, key].into_iter().for_each(|part| hash.text(part));
    hash.finish()
}

/// `key` is what tells it from the order's other shipments.
pub fn of_shipment(order_id: &str, key: &str, arrival: Arrival) -> Uuid {
    of_step("shipment", order_id, key, arrival)
}

/// `key` is what tells it from the listing's other sales.
pub(super) fn of_sale(item_id: &str, key: &str, arrival: Arrival) -> Uuid {
    let mut hash = IdHasher::new("stock", arrival);
    [item_id, key].into_iter().for_each(|part| hash.text(part));
    hash.finish()
}

/// SHA-256 over parts that are each preceded by their length, so that no two sequences run together.
struct IdHasher {
    hash: Sha256,
    /// Hashing many small pieces one by one is slow.
    unhashed: Vec<u8>,
}

impl IdHasher {
    fn new(protocol: &str, arrival: Arrival) -> Self {
        let mut hash = Self { hash: Sha256::new(), unhashed: Vec::with_capacity(BUFFER) };
        for part in [protocol, arrival.environment.as_str(), arrival.app] {
            hash.text(part);
        }
        hash
    }

    #[inline]
    fn length(&mut self, length: usize) {
        self.unhashed.extend_from_slice(&(length as u32).to_be_bytes());
    }

    #[inline]
    fn text(&mut self, text: &str) {
        self.length(text.len());
        self.unhashed.extend_from_slice(text.as_bytes());
    }

    fn element(&mut self, element: &Element) {
        if self.unhashed.len() > BUFFER / 2 {
            self.hash.update(&self.unhashed);
            self.unhashed.clear();
        }
        self.text(element.name);
        self.text(&element.text);
        let mut attributes: Vec<_> = element.attributes.iter().collect();
        attributes.sort();
        self.length(attributes.len());
        for (name, value) in attributes {
            self.text(name);
            self.text(value);
        }
        self.length(element.children.len());
        for child in &element.children {
            self.element(child);
        }
    }

    fn finish(self) -> Uuid {
        let mut bytes = [0; 16];
        bytes.copy_from_slice(&self.hash.chain_update(self.unhashed).finalize()[..16]);
        uuid::Builder::from_custom_bytes(bytes).into_uuid()
    }
}
