//! A verified notification in, an [`Event`] out. Nothing here can fail: what cannot be read is left
//! out of the typed member, and stays in `payload`.

mod fetched;
mod fetched_listing;
pub mod identity;
mod members;
mod money;
mod polled;

use chrono::{DateTime, Utc};
use serde_json::Value;
use uuid::Uuid;

use crate::{
    event::{
        Data, Environment, Event, Order, Origin, Protocol, Seller, ShipmentFailure, Stock,
        Timestamp, Typed, User, VerifiedBy,
    },
    notification::{
        catalogue, commerce,
        payload::{
            Node,
            field::{self, Field},
        },
        platform,
    },
};

pub use self::{
    fetched::{Fetched, Settlement, Step},
    fetched_listing::{FetchedListing, Source},
    polled::Poll,
};

/// Where and when a notification came in.
#[derive(Clone, Copy, Debug)]
pub struct Arrival<'a> {
    pub app: &'a str,
    pub environment: Environment,
    /// Whether the app fetches whole orders.
    pub whole_orders: bool,
    pub at: DateTime<Utc>,
}

/// The event has no `payload`: that stays XML until the event is written.
pub fn platform<'a>(
    notification: &'a platform::Notification,
    arrival: Arrival,
) -> (Event, Node<'a>) {
    let payload = Node::of_root(notification.payload());
    (read_platform(notification, Field::of_xml(payload), arrival), payload)
}

pub fn read_platform(
    notification: &platform::Notification,
    root: Field,
    arrival: Arrival,
) -> Event {
    let name = notification.envelope().event();
    let kind = match kind(Protocol::Platform, name, root) {
        // Anyone who has seen a signature can forge this, and a shop ships on `paid`.
        catalogue::ORDER_PAID if arrival.whole_orders => catalogue::ORDER_MARKED_PAID,
        kind => kind,
    };
    let recipient = members::trading_recipient(root);
    let draft = EventParts {
        id: identity::of_envelope(notification.envelope(), arrival),
        kind,
        time: root.get("Timestamp").time(),
        typed: members::from_trading(kind, root, recipient.as_ref()),
        recipient,
        origin: Origin {
            event: name.map(str::to_owned),
            schema_version: root.get("Version").text(),
            correlation_id: root.get("CorrelationID").text(),
            external_user_data: root.get("ExternalUserData").text(),
            ..arrival.origin(Protocol::Platform, notification.verified_by())
        },
    };
    draft.finish(None)
}

pub fn commerce(notification: commerce::Notification, arrival: Arrival) -> Event {
    let origin = arrival.origin(Protocol::Commerce, notification.verified_by());
    let mut body = notification.into_body();
    let metadata = Field::of(&body).get("metadata");
    let delivery = Field::of(&body).get("notification");
    let data = delivery.get("data");
    let topic = metadata.get("topic").text();
    let notification_id = delivery.get("notificationId").text();
    let kind = kind(Protocol::Commerce, topic.as_deref(), data);
    let typed = members::from_topic(kind, data);
    let draft = EventParts {
        id: identity::of_json(notification_id.as_deref(), &body, arrival),
        kind,
        time: (delivery.get("eventDate").time()).or_else(|| delivery.get("publishDate").time()),
        recipient: members::topic_recipient(kind, data, &typed),
        typed,
        origin: Origin {
            event: topic,
            notification_id,
            schema_version: metadata.get("schemaVersion").text(),
            attempt: delivery.get("publishAttemptCount").count(),
            deprecated: metadata.get("deprecated").flag(),
            ..origin
        },
    };
    // Without the usual envelope, the whole body is what eBay sent.
    let payload = body.pointer_mut("/notification/data").map(Value::take);
    draft.finish(payload.unwrap_or(body))
}

/// A seller was connected, or for this `reason` suspended. Each change has a new id.
pub fn seller_change(name: &str, user: &User, reason: Option<&str>, arrival: Arrival) -> Event {
    let seller = Seller {
        name: Some(name.to_owned()),
        user: Some(user.clone()),
        reason: reason.map(str::to_owned),
    };
    let parts = EventParts {
        id: Uuid::new_v4(),
        kind: if reason.is_some() {
            catalogue::SELLER_SUSPENDED
        } else {
            catalogue::SELLER_CONNECTED
        },
        time: None,
        origin: arrival.origin(Protocol::Poll, VerifiedBy::Api),
        recipient: Some(user.clone()),
        typed: Typed { seller: Some(seller), ..Typed::default() },
    };
    parts.finish(Value::Object(Default::default()))
}

/// A shipment did not reach eBay. `payload` is eBay's order, where that could be read.
pub fn shipment_failure(
    order: Order,
    payload: Value,
    failure: ShipmentFailure,
    seller: Option<User>,
    arrival: Arrival,
) -> Event {
    let parts = EventParts {
        id: Uuid::new_v4(),
        kind: catalogue::SHIPMENT_FAILED,
        time: None,
        origin: Origin {
            event: Some("createShippingFulfillment".to_owned()),
            ..arrival.origin(Protocol::Poll, VerifiedBy::Api)
        },
        recipient: seller,
        typed: Typed { order: Some(order), shipment_failure: Some(failure), ..Typed::default() },
    };
    parts.finish(payload)
}

/// A quantity did not reach eBay. Each entry that fails has a new id.
pub fn stock_failure(stock: Stock, seller: Option<User>, arrival: Arrival) -> Event {
    let parts = EventParts {
        id: Uuid::new_v4(),
        kind: catalogue::STOCK_FAILED,
        time: None,
        origin: arrival.origin(Protocol::Poll, VerifiedBy::Api),
        recipient: seller,
        typed: Typed { stock: Some(stock), ..Typed::default() },
    };
    parts.finish(Value::Object(Default::default()))
}

/// The type of the catalogue's most specific row that fits.
fn kind(protocol: Protocol, name: Option<&str>, payload: Field) -> &'static str {
    catalogue::named(protocol, name.unwrap_or_default())
        .filter(|entry| {
            let holds = |(key, value): &(&str, &str)| payload.get(key).is(value);
            entry.when.iter().all(holds)
        })
        .max_by_key(|entry| entry.when.len())
        .map_or(catalogue::UNKNOWN, |entry| entry.kind)
}

impl Arrival<'_> {
    fn origin(self, protocol: Protocol, verified_by: VerifiedBy) -> Origin {
        Origin {
            seller: None,
            protocol,
            event: None,
            app: self.app.to_owned(),
            environment: self.environment,
            verified_by,
            received_at: Timestamp(self.at),
            notification_id: None,
            schema_version: None,
            attempt: None,
            deprecated: None,
            correlation_id: None,
            external_user_data: None,
            caused_by: None,
        }
    }
}

/// What has been read from a payload, while the payload itself is still borrowed.
struct EventParts {
    id: Uuid,
    kind: &'static str,
    time: Option<Timestamp>,
    origin: Origin,
    recipient: Option<User>,
    typed: Typed,
}

impl EventParts {
    fn finish(mut self, payload: impl Into<Option<Value>>) -> Event {
        // The subject is an id that eBay sent, never a derived one.
        let subject = members::subject(&self.typed);
        members::line_ids::complete(&mut self.typed);
        // A family's member is always there, even where nothing is known of it.
        if self.typed == Typed::default() {
            self.typed =
                serde_json::from_value(serde_json::json!({catalogue::family(self.kind): {}}))
                    .unwrap_or_default();
        } else if self.typed.revocation.is_some() {
            self.typed.account.get_or_insert_default();
        }
        Event {
            specversion: "1.0".to_owned(),
            id: self.id.to_string(),
            source: format!("/ebay/{}/{}", self.origin.environment, self.origin.app),
            kind: self.kind.to_owned(),
            time: self.time.unwrap_or(self.origin.received_at),
            subject,
            datacontenttype: "application/json".to_owned(),
            data: Data {
                origin: self.origin,
                recipient: self.recipient,
                typed: self.typed,
                payload: payload.into(),
                redacted: false,
            },
        }
    }
}
