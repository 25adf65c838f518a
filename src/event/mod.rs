//! The events that baygate publishes, for Rust consumers to deserialize.
//!
//! ```
//! use baygate::event::Event;
//!
//! fn skus(body: &[u8]) -> serde_json::Result<Vec<String>> {
//!     let event: Event = serde_json::from_slice(body)?;
//!     let lines = event.data.typed.order.into_iter().flat_map(|order| order.line_items);
//!     Ok(lines.filter_map(|line| line.sku).collect())
//! }
//! ```
//!
//! What eBay did not say is `None` or empty. Later releases add fields and types, and change none.

/// Declares structs whose fields are all left out of the JSON when eBay did not fill them.
macro_rules! sparse {
    ($(
        $(#[$doc:meta])*
        pub struct $name:ident { $($(#[$field_doc:meta])* pub $field:ident: $kind:ty,)* }
    )*) => {$(
        $(#[$doc])*
        #[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
        #[cfg_attr(test, derive(schemars::JsonSchema))]
        #[non_exhaustive]
        pub struct $name {$(
            $(#[$field_doc])*
            #[serde(default, skip_serializing_if = "crate::event::is_empty")]
            pub $field: $kind,
        )*}
    )*};
}

mod after_sale;
mod common;
mod community;
mod listing;
mod order;

use std::fmt;

use serde::{Deserialize, Serialize};

pub use self::{after_sale::*, common::*, community::*, listing::*, order::*};

/// One eBay notification, or one change that baygate has read, as a CloudEvents 1.0 event in structured mode.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Event {
    /// The CloudEvents version, `1.0`.
    pub specversion: String,
    /// The same for every delivery of one notification, on any gateway. Drop duplicates by it.
    pub id: String,
    /// `/ebay/<environment>/<app>`.
    pub source: String,
    /// `ebay.<family>.<what happened>`, which is also the routing key.
    #[serde(rename = "type")]
    pub kind: String,
    /// eBay's time for the notification, or its arrival where eBay gives none.
    pub time: Timestamp,
    /// The id of the order, listing or other thing that the event is about. Never a user.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub subject: Option<String>,
    /// The media type of `data`, `application/json`.
    pub datacontenttype: String,
    /// What happened.
    pub data: Data,
}

/// The content of an event.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Data {
    /// How the notification came.
    pub origin: Origin,
    /// The user on whose behalf the application was notified.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recipient: Option<User>,
    /// The typed member. In the JSON it stands directly in `data`.
    #[serde(flatten)]
    pub typed: Typed,
    /// All that eBay sent, less the signature, under eBay's names. Absent when redacted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payload: Option<serde_json::Value>,
    /// The event named a deleted user, and lost `payload`, that user, addresses and free text.
    #[serde(default, skip_serializing_if = "is_empty")]
    pub redacted: bool,
}

/// eBay's facts about the delivery, and the gateway's.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Origin {
    /// Your name for the seller whose event it is, if the recipient is one of your sellers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seller: Option<String>,
    /// The way by which the gateway learnt of it.
    pub protocol: Protocol,
    /// eBay's event name or topic.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub event: Option<String>,
    /// The name of the app in the gateway's settings.
    pub app: String,
    /// The eBay environment of that app.
    pub environment: Environment,
    /// Why the gateway believes it.
    pub verified_by: VerifiedBy,
    /// When it reached the gateway.
    pub received_at: Timestamp,
    /// eBay's `notificationId` (JSON).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub notification_id: Option<String>,
    /// The topic's `schemaVersion` (JSON) or the payload's `Version` (SOAP).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schema_version: Option<String>,
    /// Which of eBay's attempts this was, counting from 1 (JSON).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub attempt: Option<u64>,
    /// Whether eBay has deprecated this version of the topic (JSON).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deprecated: Option<bool>,
    /// eBay's `CorrelationID` (SOAP). It does not identify an event.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub correlation_id: Option<String>,
    /// The `ExternalUserData` that the application set for this user (SOAP).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub external_user_data: Option<String>,
    /// For a fetched order or listing, the id of the event whose notification led to the fetch.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub caused_by: Option<String>,
}

sparse! {
    /// The typed members. An event has the one that is named after its type's family. It is empty
    /// where eBay's payload is not known.
    pub struct Typed {
        /// The user whose account it is.
        pub account: Option<User>,
        /// Beside `account` in `ebay.account.authorization_revoked`.
        pub revocation: Option<Revocation>,
        /// The auction.
        pub auction: Option<Auction>,
        /// The advertising campaign.
        pub campaign: Option<Campaign>,
        /// The request to cancel an order.
        pub cancellation: Option<Cancellation>,
        /// The Money Back Guarantee case.
        pub case: Option<Case>,
        /// The dispute.
        pub dispute: Option<Dispute>,
        /// The feedback.
        pub feedback: Option<Feedback>,
        /// The buyer's inquiry about an order.
        pub inquiry: Option<Inquiry>,
        /// The listing.
        pub listing: Option<Listing>,
        /// The message.
        pub message: Option<Message>,
        /// The offer.
        pub offer: Option<Offer>,
        /// The order.
        pub order: Option<Order>,
        /// The buyer's request for a total.
        pub quote: Option<Quote>,
        /// A user's feedback standing.
        pub reputation: Option<Reputation>,
        /// The return.
        pub r#return: Option<Return>,
        /// One of your sellers, who was connected or suspended.
        pub seller: Option<Seller>,
        /// Beside `order` in `ebay.order.shipment_failed`.
        pub shipment_failure: Option<ShipmentFailure>,
        /// The units of a listing or a variation.
        pub stock: Option<Stock>,
        /// The watched listings.
        pub watchlist: Option<Watchlist>,
    }
}

/// Declares an enum whose JSON, `Display` and stored form are one word.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[cfg_attr(test, derive(schemars::JsonSchema))]
        #[non_exhaustive]
        pub enum $name { $($(#[$variant_doc])* #[serde(rename = $word)] $variant,)* }

        impl $name {
            /// The word that stands in the JSON.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $word,)* }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.as_str())
            }
        }
    };
}

words! {
    /// The way by which the gateway learnt of an event.
    Protocol {
        /// Platform Notifications (SOAP), by HTTP or by mail.
        Platform = "platform",
        /// The Notification API (JSON).
        Commerce = "commerce",
        /// The gateway asked eBay.
        Poll = "poll",
    }
}

words! {
    /// One of eBay's two worlds, each with its own keys and users.
    Environment {
        /// The real marketplace.
        Production = "production",
        /// eBay's test marketplace.
        Sandbox = "sandbox",
    }
}

words! {
    /// Why the gateway believes a notification.
    VerifiedBy {
        /// eBay's signature was good.
        Signature = "signature",
        /// eBay sends it unsigned, and it came to the secret URL.
        UrlToken = "url_token",
        /// It was refused, and an operator released it.
        Operator = "operator",
        /// It is eBay's answer to the gateway's own call.
        Api = "api",
    }
}

pub(crate) fn is_empty<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
