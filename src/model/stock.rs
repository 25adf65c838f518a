//! The quantities that the application has handed in, and what has been written to each listing.

use std::collections::BTreeMap;

use chrono::TimeDelta;
use serde::{Deserialize, Serialize};

use super::task::{Task, TaskState};
use crate::event::{Timestamp, is_empty};

/// How long a write is remembered, to know it again if it lands late. And how many are, for each variation.
const RECENT: TimeDelta = TimeDelta::minutes(10);
const MAX_RECENT: usize = 8;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StockEntry {
    #[serde(default, skip_serializing_if = "is_empty")]
    pub sku: Option<String>,
    #[serde(default, skip_serializing_if = "is_empty")]
    pub item_id: Option<String>,
    /// What the application has left.
    pub quantity: u64,
    /// The highest `sold_total` that `quantity` allows for. A stored entry lacks it only until its listing is first read.
    pub sold_total: Option<u64>,
    /// Whether to end the listing if eBay will not take 0.
    pub or_end: bool,
}

impl StockEntry {
    /// A SKU has no control character, so all entries of one SKU lie together.
    pub fn key_of(sku: Option<&str>, item_id: Option<&str>) -> String {
        format!("{}\t{}", sku.unwrap_or_default(), item_id.unwrap_or_default())
    }

    pub fn key(&self) -> String {
        Self::key_of(self.sku.as_deref(), self.item_id.as_deref())
    }
}

/// The data of an entry's task.
#[derive(Serialize, Deserialize)]
pub struct StockData<P> {
    pub entry: StockEntry,
    #[serde(default = "Option::default", skip_serializing_if = "Option::is_none")]
    pub progress: Option<P>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum EntryState {
    Pending,
    Applied,
    Failed,
}

impl EntryState {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Applied => "applied",
            Self::Failed => "failed",
        }
    }

    pub fn of_task(self) -> TaskState {
        match self {
            Self::Pending => TaskState::Pending,
            Self::Applied => TaskState::Done,
            Self::Failed => TaskState::Failed,
        }
    }
}

/// An entry as the API, the commands and the console show it.
#[derive(Clone, Debug, Serialize)]
pub struct StockRow {
    /// A later entry has a higher one.
    #[serde(skip)]
    pub position: i64,
    #[serde(skip)]
    pub seller: i64,
    #[serde(flatten)]
    pub entry: StockEntry,
    pub state: EntryState,
    /// Why it waits or has failed, as a word and as a sentence.
    pub reason: Option<String>,
    pub error: Option<String>,
    pub submitted_at: Timestamp,
}

impl TryFrom<&Task> for StockRow {
    type Error = serde_json::Error;

    fn try_from(task: &Task) -> serde_json::Result<Self> {
        let data: StockData<serde::de::IgnoredAny> =
            serde_json::from_str(task.data.as_deref().unwrap_or_default())?;
        let state = match task.state {
            TaskState::Pending => EntryState::Pending,
            TaskState::Done => EntryState::Applied,
            _ => EntryState::Failed,
        };
        let [reason, error] = [&task.reason, &task.error]
            .map(|it| it.clone().filter(|_| state != EntryState::Applied));
        Ok(Self {
            position: task.id,
            seller: task.seller,
            entry: data.entry,
            state,
            reason,
            error,
            submitted_at: task.added_at,
        })
    }
}

/// What has lately been written to one listing, for whichever entries.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct WriteLog {
    /// Whether it has turned out to be a listing of the Inventory API.
    pub is_inventory: bool,
    /// By the hour since 1970.
    revisions: BTreeMap<i64, u32>,
    /// The oldest first.
    recent: Vec<PastWrite>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PastWrite {
    /// The SKU, if it was for a variation.
    pub variation: Option<String>,
    pub quantity: u64,
    /// eBay's count of sold units in the read before it.
    pub sold: u64,
    pub at: Timestamp,
}

impl PastWrite {
    /// What eBay shows at this count of sold units, if all the sales since came after the write.
    pub fn left_at(&self, sold: u64) -> u64 {
        self.quantity.saturating_sub(sold.saturating_sub(self.sold))
    }

    /// Whether eBay can show this because of the write, whenever that has landed.
    pub fn explains(&self, available: u64, sold: u64) -> bool {
        (self.left_at(sold)..=self.quantity).contains(&available)
    }
}

impl WriteLog {
    /// `is_revision` says whether it counts towards eBay's daily limit for the listing.
    pub fn add(&mut self, write: PastWrite, is_revision: bool) {
        let hour = hour(write.at);
        self.revisions.retain(|earlier, _| (hour - 24..=hour).contains(earlier));
        *self.revisions.entry(hour).or_default() += u32::from(is_revision);
        self.recent.retain(|earlier| (write.at.0 - earlier.at.0).abs() < RECENT);
        let excess =
            (self.writes(write.variation.as_deref()).count() + 1).saturating_sub(MAX_RECENT);
        self.recent
            .extract_if(.., |it| it.variation == write.variation)
            .take(excess)
            .for_each(drop);
        self.recent.push(write);
    }

    /// The oldest first.
    pub fn writes(&self, variation: Option<&str>) -> impl DoubleEndedIterator<Item = &PastWrite> {
        self.recent.iter().filter(move |write| write.variation.as_deref() == variation)
    }

    /// The last write to each other variation.
    pub fn latest_of_others(&self, variation: Option<&str>) -> impl Iterator<Item = &PastWrite> {
        let others =
            self.recent.iter().filter(move |write| write.variation.as_deref() != variation);
        BTreeMap::from_iter(others.map(|write| (&write.variation, write))).into_values()
    }

    /// In the last 24 hours, since it is not known when eBay's day ends.
    pub fn revisions(&self, now: Timestamp) -> u32 {
        self.revisions.range(hour(now) - 24..=hour(now)).map(|(_, count)| count).sum()
    }
}

fn hour(time: Timestamp) -> i64 {
    time.0.timestamp() / 3600
}
