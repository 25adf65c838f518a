//! How far an entry has got at each of its listings. It is stored with the entry. No I/O.

use std::collections::BTreeMap;

use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use super::{failure::Reason, write::Write};
use crate::{ebay::StockAnswer, event::Timestamp, model::stock::PastWrite};

/// How long a listing that is missing or has ended is waited for, since a new one may not be readable yet.
pub const GRACE: TimeDelta = TimeDelta::seconds(10);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    /// By the listing's id.
    pub listings: BTreeMap<String, TargetProgress>,
    /// Once it is, no listing that turns up later is written to.
    pub was_applied: bool,
    /// Since when the reads lack something that the entry needs.
    pub missing_since: Option<Timestamp>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TargetProgress {
    pub last: Option<LastWrite>,
    /// Of writes with the quantity of the last one, through its kind of API.
    pub refusals: usize,
    /// Those of them that may have been for the quantity, and not for the token, the request or the API.
    pub quantity_refusals: usize,
    /// Whether GraphQL has refused a write, or has failed on one.
    pub has_failed: bool,
    pub rewrites: u32,
    /// What eBay showed when it had the quantity.
    pub shown: Option<PastWrite>,
    pub is_checked: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LastWrite {
    pub quantity: u64,
    pub at: Timestamp,
    pub was_by_inventory: bool,
    /// What eBay showed before it, if that is known.
    pub before: Option<PastWrite>,
    pub result: WriteResult,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WriteResult {
    Accepted,
    Unknown,
    /// With eBay's words.
    Refused(Reason, Option<String>),
    RevisionLimit(String),
}

impl Progress {
    /// Whether the listings have been missing for long enough to look in the places that cost more calls.
    pub fn is_grace_over(&self, now: DateTime<Utc>) -> bool {
        self.missing_since.is_some_and(|since| (now - since.0).abs() >= GRACE)
    }

    /// For a dry run, which does not wait.
    pub fn after_grace(now: DateTime<Utc>) -> Self {
        Self { missing_since: Some(Timestamp(now - GRACE)), ..Self::default() }
    }

    /// Takes in eBay's answer to a write. `None` is a call whose outcome is not known.
    pub fn record(&mut self, write: &Write, answer: Option<&StockAnswer>, was_by_inventory: bool) {
        use StockAnswer::*;

        let (state, quantity) =
            (self.listings.entry(write.item_id.clone()).or_default(), write.logged.quantity);
        let result = match answer {
            Some(Accepted) => WriteResult::Accepted,
            None | Some(Fault(_)) => WriteResult::Unknown,
            Some(Refused(words) | Invalid(words) | OtherModel(words)) => {
                WriteResult::Refused(Reason::Refused, Some(words.clone()))
            }
            Some(MissingScope(words)) => {
                WriteResult::Refused(Reason::MissingScope, Some(words.clone()))
            }
            Some(SeveralWarehouses) => WriteResult::Refused(Reason::SeveralWarehouses, None),
            Some(RevisionLimit(words)) => WriteResult::RevisionLimit(words.clone()),
        };
        // What was refused before the listing's model was known says nothing about the quantity.
        if state.last.as_ref().is_some_and(|last| {
            last.quantity != quantity || (was_by_inventory && !last.was_by_inventory)
        }) {
            (state.refusals, state.quantity_refusals) = (0, 0);
        }
        state.refusals +=
            usize::from(!matches!(result, WriteResult::Accepted | WriteResult::Unknown));
        state.quantity_refusals +=
            usize::from(matches!(answer, Some(Refused(_) | RevisionLimit(_))));
        state.has_failed |= answer.is_some() && result != WriteResult::Accepted;
        let before = write.available.map(|quantity| PastWrite { quantity, ..write.logged.clone() });
        let was_by_inventory =
            was_by_inventory || state.last.as_ref().is_some_and(|last| last.was_by_inventory);
        state.last =
            Some(LastWrite { quantity, at: write.logged.at, was_by_inventory, before, result });
    }
}
