//! An event without a deleted user. What stays is listed, so a new field is dropped until someone
//! decides that it is harmless.

use std::collections::HashSet;

use serde_json::{Map, Value};

use super::{UserHash, names_in};
use crate::{
    event::Environment,
    notification::{catalogue, document::json},
};

const USER_KEYS: [&str; 3] = ["username", "user_id", "eias_token"];
/// Wholes that go, even though some of their fields look harmless.
const DROPPED: [&str; 11] = [
    "payload",
    "shipping_address",
    "final_address",
    "billing_address",
    "buyer_tax_id",
    "gift",
    "location",
    "compatibility",
    "tracking",
    "attachments",
    "specifics",
];
/// What stays even where it reads like a username, because it is eBay's own or an amount.
const KEPT_WHOLE: [&str; 4] = ["programs", "tax_references", "value", "currency"];
/// Texts that stay, beside ids, times and states: mostly words from eBay's enumerations.
const KEPT: [&str; 29] = [
    "relisted_from",
    "advice",
    "ship_by",
    "deliver_from",
    "deliver_by",
    "carrier",
    "fulfillment_method",
    "pickup_location",
    "cancel_reason",
    "cancel_initiator",
    "sales_record",
    "sku",
    "status",
    "state",
    "method",
    "service",
    "kind",
    "rating",
    "reason",
    "end_reason",
    "requested_by",
    "recipient_role",
    "actions",
    "buying_options",
    "availability",
    "marketplace",
    "star",
    "positive_percent",
    "id",
];

/// The event's JSON less `payload`, the erased users, addresses and free text, with whom it still
/// names.
pub fn redact(
    event: &[u8],
    environment: Environment,
    erased: &[UserHash],
) -> serde_json::Result<(Vec<u8>, Vec<UserHash>)> {
    let mut event = json::parse_own(event)?;
    let mut gone = Erased { environment, hashes: erased.iter().copied().collect() };
    gone.learn(&event["data"]);
    let seller = [&event["data"]["recipient"], &event["data"]["order"]["seller"]]
        .into_iter()
        .filter_map(Value::as_object);
    let is_seller_erased =
        seller.flat_map(|user| gone.identifiers(user)).any(|hash| gone.hashes.contains(&hash));
    let member = catalogue::family(event["type"].as_str().unwrap_or_default()).to_owned();
    if let Some(Value::Object(data)) = event.get_mut("data") {
        data.retain(|key, value| match (&**key, value) {
            ("origin", Value::Object(origin)) => {
                origin.retain(|key, _| {
                    key != "external_user_data" && !(key == "seller" && is_seller_erased)
                });
                true
            }
            (key, value) => gone.keeps(key, value) || key == member,
        });
        data.insert("redacted".to_owned(), true.into());
    }
    Ok((serde_json::to_vec(&event)?, names_in(environment, &event["data"])))
}

struct Erased {
    environment: Environment,
    hashes: HashSet<UserHash>,
}

impl Erased {
    fn hash(&self, value: &Value) -> Option<UserHash> {
        UserHash::of(self.environment, value.as_str()?)
    }

    /// The identifiers of a user. None, if the object is something else.
    fn identifiers(&self, object: &Map<String, Value>) -> Vec<UserHash> {
        USER_KEYS.iter().filter_map(|key| self.hash(object.get(*key)?)).collect()
    }

    /// A deletion may lack the username. Where the event has it beside a known id, it goes too.
    fn learn(&mut self, value: &Value) {
        match value {
            Value::Array(items) => items.iter().for_each(|item| self.learn(item)),
            Value::Object(object) => {
                let identifiers = self.identifiers(object);
                if identifiers.iter().any(|it| self.hashes.contains(it)) {
                    self.hashes.extend(identifiers);
                }
                object.values().for_each(|item| self.learn(item));
            }
            _ => {}
        }
    }

    /// Prunes a value, and says whether any of it is left.
    fn keeps(&self, key: &str, value: &mut Value) -> bool {
        match value {
            _ if DROPPED.contains(&key) => false,
            _ if KEPT_WHOLE.contains(&key) => true,
            Value::Array(items) => {
                items.retain_mut(|item| self.keeps(key, item));
                !items.is_empty()
            }
            Value::Object(object) => {
                object.retain(|key, item| self.keeps(key, item));
                !object.is_empty()
            }
            Value::String(_) => {
                let listed = KEPT.contains(&key)
                    || USER_KEYS.contains(&key)
                    || ["_id", "_at", "_state", "_status"]
                        .iter()
                        .any(|ending| key.ends_with(ending));
                listed && self.hash(value).is_none_or(|it| !self.hashes.contains(&it))
            }
            _ => true,
        }
    }
}
