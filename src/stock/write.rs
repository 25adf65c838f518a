//! One write to one listing, as it has been decided.

use crate::model::stock::PastWrite;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    GraphQl,
    Trading,
    /// Ending the listing, in place of writing 0.
    End,
}

/// Whether the listing is one of the Inventory API, which no read through GraphQL tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Model {
    /// Nothing says so, and the write may share a call.
    Usual,
    /// A write has failed. So the next looks for an offer first, and has a call of its own.
    Doubted,
    Inventory,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Write {
    pub item_id: String,
    pub sku: Option<String>,
    /// The way to take unless the listing has an offer.
    pub way: Way,
    pub model: Model,
    /// What eBay shows now, if the read tells.
    pub available: Option<u64>,
    pub is_increase: bool,
    pub logged: PastWrite,
    /// All the listings that the entry is setting. The Inventory API shares a quantity between the offers of a SKU.
    pub meant: Vec<String>,
}
