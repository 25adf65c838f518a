//! What is remembered of a seller's listings. None of it is personal: a title is only part of a hash.

use std::collections::{BTreeSet, HashMap};

use serde::{Deserialize, Serialize};

use crate::event::{Timestamp, is_empty};

/// The units that have been reported sold, by SKU. One that is absent has none.
pub type SoldTotals = HashMap<String, u64>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ListingState {
    /// When the read began that last changed this.
    pub read_at: Option<Timestamp>,
    /// A hash of the fields whose change gives `ebay.listing.updated`. `None` before it was read whole.
    pub digest: Option<i64>,
    /// Whether it is from before whole listings applied, and has not been read whole yet.
    #[serde(skip_serializing_if = "is_empty")]
    pub is_baseline: bool,
    pub status: Option<String>,
    #[serde(skip_serializing_if = "is_empty")]
    pub has_variations: bool,
    /// Whether GraphQL does not show it, so that it is read through the Inventory API's offers.
    #[serde(skip_serializing_if = "is_empty")]
    pub is_from_offers: bool,
    /// The units of this listing that have been reported sold.
    #[serde(skip_serializing_if = "is_empty")]
    pub sold_total: u64,
    pub items: Vec<ItemState>,
}

/// One variation, or the one thing that a listing sells.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ItemState {
    #[serde(skip_serializing_if = "is_empty")]
    pub variation_id: Option<String>,
    pub sku: Option<String>,
    pub available: Option<u64>,
    /// eBay's count, as far as it is believed.
    pub sold: u64,
    /// The lowest count below that which eBay has shown since, and when it first did.
    #[serde(skip_serializing_if = "is_empty")]
    pub fall: Option<(u64, Timestamp)>,
    /// The listing no longer has it. It is remembered, since a read that lags can show it again.
    #[serde(skip_serializing_if = "is_empty")]
    pub is_removed: bool,
}

impl ListingState {
    pub fn skus(&self) -> BTreeSet<&str> {
        self.items.iter().filter_map(|item| item.sku.as_deref()).collect()
    }

    pub fn has_ended(&self) -> bool {
        self.status.as_deref() == Some("ended")
    }
}
