//! A parcel that the application has sent, and that eBay is to be told of.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::event::{Environment, Timestamp};

/// What the application says about it. The tracking number is the buyer's data.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Parcel {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub carrier: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tracking_number: Option<String>,
    /// With none, it has every line that is neither shipped nor refunded in full.
    pub line_items: Vec<ParcelLine>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shipped_at: Option<Timestamp>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ParcelLine {
    pub line_item_id: String,
    /// With none, the whole line.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub quantity: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ShipmentState {
    Pending,
    Sent,
    Failed,
}

#[derive(Clone, Debug, Serialize)]
pub struct Shipment {
    pub id: Uuid,
    pub order_id: String,
    pub state: ShipmentState,
    /// Why the last try did not send it, as a word and as a sentence.
    pub reason: Option<String>,
    pub error: Option<String>,
    #[serde(flatten)]
    pub parcel: Parcel,
    pub submitted_at: Timestamp,
    pub attempts: u32,
    #[serde(skip)]
    pub app: String,
    #[serde(skip)]
    pub environment: Environment,
    #[serde(skip)]
    pub seller: i64,
    /// Up to this time, eBay may have the parcel and not show it.
    #[serde(skip)]
    pub unsure_until: Option<Timestamp>,
}

impl ShipmentState {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Sent => "sent",
            Self::Failed => "failed",
        }
    }
}

impl ParcelLine {
    /// The Fulfillment API's id, which is the last part of an event's `line_item_id`.
    pub fn transaction_id(&self) -> &str {
        self.line_item_id.rsplit('-').next().unwrap_or_default()
    }
}

impl Parcel {
    fn lines(&self) -> Vec<(&str, Option<u64>)> {
        let mut lines = Vec::from_iter(
            self.line_items.iter().map(|line| (line.transaction_id(), line.quantity)),
        );
        lines.sort_unstable();
        lines
    }

    /// What tells it from the order's other parcels: its number, or with none its lines.
    pub fn key(&self) -> String {
        match &self.tracking_number {
            Some(number) => number.to_uppercase(),
            None => String::from_iter(self.lines().iter().map(|(id, _)| format!(" {id}"))),
        }
    }

    /// For two parcels with one key.
    pub fn agrees_with(&self, other: &Self) -> bool {
        let carrier = |it: &Self| it.carrier.as_deref().map(str::to_lowercase);
        self.lines() == other.lines() && carrier(self) == carrier(other)
    }
}
