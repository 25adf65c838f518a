//! Work for a seller that is stored, and tried until it is done.

use serde::Deserialize;
use uuid::Uuid;

use super::Priority;
use crate::event::{Environment, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TaskKind {
    /// It is stored, and `status` and the metrics show it. So a released one never changes.
    pub name: &'static str,
    /// That of a new task, unless the task has its own.
    pub priority: Priority,
    pub on_repeat: OnRepeat,
}

/// What a second task does if its seller has one of this kind with the same key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnRepeat {
    /// Nothing.
    KeepFirst,
    /// The first starts again. It keeps what the second does not give, and the earlier time and higher priority.
    Merge,
    /// It takes the place of the first.
    Replace,
}

/// Fetching an order. The key is the order's id, and the data is what the order is expected to show.
pub const FETCH: TaskKind =
    TaskKind { name: "fetch", priority: Priority::High, on_repeat: OnRepeat::Merge };
/// Reading a listing that a notification or an order names. The key is its id, and the data is [`SALE`] or nothing.
pub const LISTING: TaskKind =
    TaskKind { name: "listing", priority: Priority::High, on_repeat: OnRepeat::Merge };
/// The listing is expected to show a new sale.
pub const SALE: &str = "sale";
/// Reading a listing once more after its last change, since eBay's reads may lag. The key is its id.
pub const RECHECK: TaskKind =
    TaskKind { name: "recheck", priority: Priority::Low, on_repeat: OnRepeat::Replace };
/// Reading all of a seller's listings. The data is how far that has got.
pub const SWEEP: TaskKind =
    TaskKind { name: "sweep", priority: Priority::Low, on_repeat: OnRepeat::KeepFirst };
/// Telling eBay of a parcel. The key is the shipment's id, the body is the parcel, and the data is its progress.
pub const SHIPMENT: TaskKind =
    TaskKind { name: "shipment", priority: Priority::Medium, on_repeat: OnRepeat::KeepFirst };
/// Setting a quantity at eBay. The key and the data are those of a [`StockEntry`](super::stock::StockEntry).
pub const STOCK: TaskKind =
    TaskKind { name: "stock", priority: Priority::Medium, on_repeat: OnRepeat::Replace };
/// Checking a seller's token with eBay.
pub const CHECK: TaskKind =
    TaskKind { name: "check", priority: Priority::Low, on_repeat: OnRepeat::Replace };
/// Subscribing a seller to notifications.
pub const SUBSCRIBE: TaskKind =
    TaskKind { name: "subscribe", priority: Priority::Low, on_repeat: OnRepeat::Replace };

#[derive(Clone, Debug)]
pub struct NewTask {
    pub app: String,
    pub environment: Environment,
    pub seller: i64,
    pub key: String,
    /// What it is about, such as an order's id. A seller's tasks of one kind and subject run one after the other.
    pub subject: Option<String>,
    pub priority: Option<Priority>,
    pub due_at: Timestamp,
    /// The id of the event that asked for it.
    pub caused_by: Option<Uuid>,
    /// In a form that the kind chooses. Nothing personal may be in it: that belongs in a body.
    pub data: Option<String>,
}

impl NewTask {
    /// With an empty key, which suits a kind that has one task for each seller.
    pub fn new((app, environment): (&str, Environment), seller: i64, due_at: Timestamp) -> Self {
        let (key, subject, priority, caused_by, data) = Default::default();
        Self {
            app: app.to_owned(),
            environment,
            seller,
            key,
            subject,
            priority,
            due_at,
            caused_by,
            data,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TaskState {
    Pending,
    Done,
    Failed,
    /// It has failed, and no longer needs attention.
    Settled,
    Withdrawn,
}

impl TaskState {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Done => "done",
            Self::Failed => "failed",
            Self::Settled => "settled",
            Self::Withdrawn => "withdrawn",
        }
    }
}

/// It has the fields of the [`NewTask`], and what has come of its tries.
#[derive(Clone, Debug)]
pub struct Task {
    pub id: i64,
    /// It changes when the task is merged or replaced, so that a try which began earlier does not end it.
    pub version: i64,

    pub app: String,
    pub environment: Environment,
    pub seller: i64,
    pub key: String,
    pub subject: Option<String>,
    pub priority: Priority,
    pub caused_by: Option<Uuid>,
    pub data: Option<String>,
    /// Its personal part, which an erasure finds.
    pub body: Vec<u8>,
    pub body_seq: Option<i64>,
    pub state: TaskState,
    pub added_at: Timestamp,
    pub tried_at: Option<Timestamp>,
    /// `None` once it has ended.
    pub due_at: Option<Timestamp>,
    pub attempts: u32,
    /// Up to this time, eBay may have taken a write and not show it.
    pub unsure_until: Option<Timestamp>,
    /// The kind's word for why it waits or has failed, and since when that is the word.
    pub reason: Option<String>,
    pub reason_since: Option<Timestamp>,
    pub error: Option<String>,
    /// Whether its last try failed, so that the next is under the brake.
    pub has_failed: bool,
    /// Whether a daily limit stopped its last try.
    pub is_over_limit: bool,
}
