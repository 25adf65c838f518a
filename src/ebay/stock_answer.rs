//! What eBay says to a write of stock, whichever API it went through. It may have applied it all the same.

use super::{Error, Result};

/// The Trading API's errors: a fault of its own, too many revisions of the listing, and the other model.
const TRADING_FAULT: u64 = 10_007;
const TOO_MANY_REVISIONS: u64 = 21_919_165;
const INVENTORY_LISTING: u64 = 21_919_474;
/// The Inventory API's error for a fault of its own, and also for too many revisions.
const SYSTEM_ERROR: u64 = 25_001;

/// Each text is eBay's own words.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StockAnswer {
    Accepted,
    Refused(String),
    /// eBay does not take the request, whatever its quantity.
    Invalid(String),
    /// Only the Inventory API can change this listing.
    OtherModel(String),
    MissingScope(String),
    /// The listing has had all of the day's revisions.
    RevisionLimit(String),
    /// eBay says that the fault is its own, or gives no result.
    Fault(String),
    /// It was not written, since a bare total could spoil the quantities of the warehouses.
    SeveralWarehouses,
}

impl StockAnswer {
    pub fn words_mut(&mut self) -> Option<&mut String> {
        match self {
            Self::Accepted | Self::SeveralWarehouses => None,
            Self::Refused(words)
            | Self::Invalid(words)
            | Self::OtherModel(words)
            | Self::MissingScope(words)
            | Self::RevisionLimit(words)
            | Self::Fault(words) => Some(words),
        }
    }

    /// eBay lists no codes for GraphQL's stock writes. These are the ones that have been seen elsewhere.
    pub(super) fn of_words(words: String) -> Self {
        if words.contains("INVENTORY_LISTINGS_NOT_EDITABLE") {
            Self::OtherModel(words)
        } else if words.contains("INTERNAL_SERVER_ERROR") {
            Self::Fault(words)
        } else {
            Self::Refused(words)
        }
    }

    /// An error stays one if it says nothing about this write, such as an outage or a used-up limit.
    pub fn of_error(error: Error) -> Result<Self> {
        let Error::Api { status: status @ (200 | 207 | 400 | 403 | 404 | 409), id, message } =
            &error
        else {
            return Err(error);
        };
        let words = id.map_or(message.clone(), |id| format!("{id} {message}"));
        Ok(match id {
            _ if error.is_over_quota() => return Err(error),
            _ if error.is_missing_scope() => Self::MissingScope(words),
            Some(TOO_MANY_REVISIONS) => Self::RevisionLimit(words),
            Some(SYSTEM_ERROR) if message.contains("250") => Self::RevisionLimit(words),
            Some(SYSTEM_ERROR | TRADING_FAULT) => Self::Fault(words),
            Some(INVENTORY_LISTING) => Self::OtherModel(words),
            // GraphQL has given no result, which leaves open whether it has applied the write.
            None if ["INPUT", "VALIDATION", "BAD_"].iter().any(|word| words.contains(word)) => {
                Self::Invalid(words)
            }
            None if *status == 200 && !words.contains("NOT_EDITABLE") => Self::Fault(words),
            _ => Self::of_words(words),
        })
    }
}
