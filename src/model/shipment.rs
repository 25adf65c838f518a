//! A parcel that the application has sent, and that eBay is to be told of.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::task::Task;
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
    Withdrawn,
}

#[derive(Clone, Debug, Serialize)]
pub struct Shipment {
    pub id: Uuid,
    pub order_id: String,
    pub state: ShipmentState,
    /// Whether it has failed and needs no attention, because its lines have shipped since or the order is void.
    pub settled: bool,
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
    /// It is set once eBay may have the parcel. No further write begins before this time.
    #[serde(skip)]
    pub unsure_until: Option<Timestamp>,
    #[serde(skip)]
    pub progress: ShipmentProgress,
}

/// What the tries of a shipment have settled so far. Lines go by the Fulfillment API's ids.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ShipmentProgress {
    /// All of its lines, from the first write on.
    pub lines: Vec<String>,
    /// Those for which eBay has answered 201. They are not written again.
    pub taken: Vec<String>,
    /// Whether its lines had all left before its first write.
    pub adds_number: bool,
    /// Whether eBay wants a write for each line.
    pub by_line: bool,
    /// Whether eBay has refused the carrier's name.
    pub as_other: bool,
}

impl ShipmentProgress {
    pub fn of(task: &Task) -> Self {
        task.data.as_deref().and_then(|data| serde_json::from_str(data).ok()).unwrap_or_default()
    }

    pub fn to_data(&self) -> Option<String> {
        serde_json::to_string(self).ok().filter(|_| *self != Self::default())
    }
}

impl Shipment {
    /// Empty if it names no lines and has not been written.
    pub fn line_ids(&self) -> Vec<String> {
        match &self.parcel.line_items[..] {
            [] => self.progress.lines.clone(),
            named => named.iter().map(|line| line.transaction_id().to_owned()).collect(),
        }
    }
}

impl ShipmentState {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Sent => "sent",
            Self::Failed => "failed",
            Self::Withdrawn => "withdrawn",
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
    pub fn lines(&self) -> Vec<(&str, Option<u64>)> {
        let mut lines = Vec::from_iter(
            self.line_items.iter().map(|line| (line.transaction_id(), line.quantity)),
        );
        lines.sort_unstable();
        lines
    }

    /// Its number, or with none its lines.
    pub fn key(&self) -> String {
        self.tracking_number.as_ref().map_or_else(|| self.key_with_lines(), |it| it.to_uppercase())
    }

    /// What tells it from a parcel with the same number and other lines.
    pub fn key_with_lines(&self) -> String {
        let number = self.tracking_number.as_ref().map(|it| format!("{} of", it.to_uppercase()));
        number.into_iter().chain(self.lines().iter().map(|(id, _)| format!(" {id}"))).collect()
    }
}
