//! What a write of stock does to a listing, whichever API it comes through, and the Trading API's call for it.

use std::time::Duration;

use chrono::{DateTime, Utc};

use super::{Listing, State, Zero};
use crate::{
    ebay::trading::Xml,
    notification::document::xml::Element,
    simulator::request::{self, require},
};

const MAX_REVISIONS: u32 = 250;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StockFault {
    ErrorBeforeWrite,
    ErrorAfterWrite,
    /// It gets an error, and is applied after this time.
    LandsLate(Duration),
    /// With words that no document has.
    Refusal,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StockWrite {
    /// `graphql`, `trading` or `inventory`.
    pub api: &'static str,
    pub item_id: u64,
    pub sku: Option<String>,
    pub quantity: u32,
    pub at: DateTime<Utc>,
}

/// Why eBay does not take a quantity.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Refusal {
    NotFound,
    Ended,
    Auction,
    OtherModel,
    Zero,
    Revisions,
    Other,
}

pub(super) struct Change {
    id: u64,
    variation_id: u64,
    quantity: u32,
    removes: bool,
    may_end: bool,
}

impl State {
    /// How the call that begins now goes wrong, if it does.
    pub(super) fn next_fault(&mut self) -> Option<StockFault> {
        self.faults.pop().or(self.assume.fails_after_writes.then_some(StockFault::ErrorAfterWrite))
    }

    pub(super) fn own(&self, seller: &str, id: &str) -> Option<&Listing> {
        self.by_seller.get(seller)?.get(&id.parse().ok()?)
    }

    /// Sets the quantity of the item at this position of a listing.
    pub(super) fn write(
        &mut self,
        api: &'static str,
        (id, position): (u64, usize),
        quantity: u32,
        fault: Option<StockFault>,
        now: DateTime<Utc>,
    ) -> Result<(), Refusal> {
        let (_, listing) = self.find(id).ok_or(Refusal::NotFound)?;
        let item = listing.items.get(position).ok_or(Refusal::NotFound)?;
        let is_last = listing.items.iter().all(|other| other == item || other.available == 0);
        let zero = match api {
            _ if quantity > 0 || self.assume.out_of_stock_control => None,
            "graphql" => Some(self.assume.zero),
            "trading" => Some(Zero::Removes),
            _ => None,
        };
        match () {
            () if listing.status(now) != "active" => return Err(Refusal::Ended),
            () if listing.is_auction => return Err(Refusal::Auction),
            () if listing.is_inventory != (api == "inventory") => return Err(Refusal::OtherModel),
            () if listing.revisions >= MAX_REVISIONS => return Err(Refusal::Revisions),
            () if zero == Some(Zero::Refused) || (zero == Some(Zero::Removes) && is_last) => {
                return Err(Refusal::Zero);
            }
            () if listing.on_hold || fault == Some(StockFault::Refusal) => {
                return Err(Refusal::Other);
            }
            () if fault == Some(StockFault::ErrorBeforeWrite) => return Ok(()),
            () => {}
        }
        let write = StockWrite { api, item_id: id, sku: item.sku.clone(), quantity, at: now };
        let is_stuck = listing.is_inventory
            && self.assume.stays_out_of_stock
            && listing.items.iter().all(|it| it.available == 0);
        let (removes, may_end) = (zero == Some(Zero::Removes), zero == Some(Zero::Taken));
        let change = Change { id, variation_id: item.variation_id, quantity, removes, may_end };
        let delay = if let Some(StockFault::LandsLate(delay)) = fault {
            delay
        } else {
            self.assume.write_delay
        };
        self.writes.iter_mut().for_each(|all| all.push(write.clone()));
        if is_stuck {
            self.offered.insert((id, change.variation_id), quantity);
        } else {
            self.late.push((now + delay, change));
        }
        self.land(now);
        Ok(())
    }

    /// Applies the writes whose time has come.
    pub(in crate::simulator) fn land(&mut self, now: DateTime<Utc>) {
        let mut due = Vec::from_iter(self.late.extract_if(.., |(time, _)| *time <= now));
        due.sort_by_key(|(time, _)| *time);
        for (time, Change { id, variation_id, quantity, removes, may_end }) in due {
            self.change(id, now, |listing| {
                if listing.ended_at.is_some() {
                    return;
                }
                let items =
                    listing.items.iter_mut().filter(|item| item.variation_id == variation_id);
                items.for_each(|item| item.available = quantity);
                if removes && listing.items.len() > 1 {
                    listing.items.retain(|item| item.variation_id != variation_id);
                }
                listing.ended_at = (may_end
                    && listing.items.iter().all(|item| item.available == 0))
                .then_some(time);
                (listing.modified_at, listing.revisions) = (time, listing.revisions + 1);
            });
        }
    }

    pub fn has_late_writes(&self) -> bool {
        !self.late.is_empty()
    }

    /// It stops at the first entry that it refuses, since what eBay does with the rest is not known.
    pub(in crate::simulator) fn revise_inventory_status(
        &mut self,
        seller: &str,
        request: &Element,
        now: DateTime<Utc>,
    ) -> request::Answer {
        if request.all("InventoryStatus").count() > 4 {
            return Err((21_916_254, "At most 4 InventoryStatus are allowed."));
        }
        require(request.all("InventoryStatus").next().is_some(), "InventoryStatus is missing.")?;
        let (mut answer, fault) = (Xml::default(), self.next_fault());
        for entry in request.all("InventoryStatus") {
            let quantity = entry
                .text_of("Quantity")
                .and_then(|it| it.parse().ok())
                .ok_or((37, "The quantity is missing."))?;
            // No listing here is tracked by its SKU.
            let listing = entry
                .text_of("ItemID")
                .and_then(|id| self.own(seller, id))
                .ok_or((231, "The item was not found."))?;
            let position = match entry.text_of("SKU") {
                _ if !listing.has_variations() => 0,
                None => return Err((21_916_736, "A variation's SKU is needed.")),
                Some(sku) => listing
                    .position_of(sku)
                    .ok_or((21_916_799, "The SKU does not exist in this listing."))?,
            };
            let id = listing.id;
            self.write("trading", (id, position), quantity, fault, now).map_err(|refusal| {
                match refusal {
                    Refusal::NotFound => (231, "The item was not found."),
                    Refusal::Ended => (21_916_750, "The fixed price item has ended."),
                    Refusal::Auction => (291, "An auction cannot be revised so."),
                    Refusal::OtherModel => {
                        (21_919_474, "Dieses Angebot wird mit dem Inventar verwaltet.")
                    }
                    Refusal::Zero => (21_916_583, "The quantity is invalid."),
                    Refusal::Revisions => {
                        (21_919_165, "The listing has been revised too often today.")
                    }
                    Refusal::Other => (21_919_188, "This would exceed the selling limit."),
                }
            })?;
            answer = answer.nest(
                "InventoryStatus",
                Xml::default().text("ItemID", id).maybe("SKU", entry.text_of("SKU")),
            );
        }
        if fault.is_some() {
            Err((10_007, "Internal error to the application."))
        } else {
            Ok(answer)
        }
    }
}
