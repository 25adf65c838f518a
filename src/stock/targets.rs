//! Which listings and variations an entry means. No I/O.

use chrono::{DateTime, Utc};

use super::failure::Reason;
use crate::{
    event::{Listing, Timestamp},
    listings::Reading,
    model::stock::{PastWrite, StockEntry},
    store::{SkuListing, StockState},
};

/// All that is known just before the writes.
#[derive(Default)]
pub struct View {
    pub readings: Vec<Reading>,
    /// The listings that had the entries' SKUs before this read.
    pub known: Vec<SkuListing>,
    /// The SKUs whose offers could not be read.
    pub unanswered: Vec<String>,
    pub stored: StockState,
    pub has_baseline: bool,
}

/// A listing, or one of its variations.
pub struct Target<'a> {
    pub reading: &'a Reading,
    pub sku: Option<&'a str>,
    pub is_variation: bool,
    /// `None` if this read does not tell.
    pub available: Option<u64>,
    /// The same, or else what an earlier read has shown.
    pub last_known: u64,
    pub sold: u64,
    /// Whether an entry waits that gives another variation of the listing some stock.
    pub has_pending_restock: bool,
}

impl<'a> Target<'a> {
    pub fn item_id(&self) -> &'a str {
        &self.reading.item_id
    }

    pub fn variation(&self) -> Option<&'a str> {
        self.sku.filter(|_| self.is_variation)
    }

    pub fn with_quantity(&self, quantity: u64, now: DateTime<Utc>) -> PastWrite {
        PastWrite {
            variation: self.variation().map(str::to_owned),
            quantity,
            sold: self.sold,
            at: Timestamp(now),
        }
    }

    /// The keys of the entries that mean another variation of its listing.
    pub fn neighbour_keys(&self) -> impl Iterator<Item = String> + use<'a> {
        neighbour_keys(self.reading, self.sku)
    }

    /// Whether ending the listing would take nothing else off sale.
    pub fn is_all_that_is_left(&self) -> bool {
        let mut others =
            self.reading.listing.variations.iter().filter(|it| it.sku.as_deref() != self.sku);
        !self.reading.is_from_offers && others.all(|it| it.quantity_available == Some(0))
    }

    /// The keys of all the entries that mean it.
    pub fn keys(&self) -> impl Iterator<Item = String> + use<'a> {
        let (sku, item_id) = (self.sku, Some(self.item_id()));
        let names = [
            sku.map(|_| (sku, None)),
            sku.map(|_| (sku, item_id)),
            (!self.is_variation).then_some((None, item_id)),
        ];
        names.into_iter().flatten().map(|(sku, item_id)| StockEntry::key_of(sku, item_id))
    }
}

fn neighbour_keys<'a>(reading: &'a Reading, sku: Option<&'a str>) -> impl Iterator<Item = String> {
    let others = reading
        .listing
        .variations
        .iter()
        .map(|it| it.sku.as_deref())
        .filter(move |other| *other != sku);
    others.flat_map(|other| {
        [None, Some(&*reading.item_id)].map(|item_id| StockEntry::key_of(other, item_id))
    })
}

fn is_writable(listing: &Listing) -> bool {
    listing.status.as_deref() == Some("active")
        && listing.buying_options.iter().any(|it| it == "fixed_price")
}

impl View {
    /// Those that the entry names, whatever their status and their format.
    fn named<'a>(&'a self, entry: &StockEntry) -> impl Iterator<Item = &'a Reading> {
        self.readings.iter().filter(|reading| {
            entry.item_id.as_ref().is_none_or(|id| *id == reading.item_id)
                && entry.sku.as_ref().is_none_or(|sku| reading.has_sku(sku))
        })
    }

    /// Every active fixed-price listing and variation that has exactly the entry's SKU and id.
    pub fn targets<'a>(&'a self, entry: &StockEntry) -> Vec<Target<'a>> {
        let mut targets = Vec::new();
        for reading in self.named(entry).filter(|it| is_writable(&it.listing)) {
            let target = |sku: &'a Option<String>,
                          is_variation,
                          available: Option<u64>,
                          sold: Option<u64>| Target {
                reading,
                sku: sku.as_deref(),
                is_variation,
                available: available.filter(|_| reading.is_current),
                last_known: available.unwrap_or(0),
                sold: sold.unwrap_or(0),
                has_pending_restock: entry.or_end
                    && neighbour_keys(reading, sku.as_deref())
                        .any(|key| self.stored.restocks.contains(&key)),
            };
            let Listing { sku, variations, quantity_available, quantity_sold, .. } =
                &reading.listing;
            if variations.is_empty() {
                targets.push(target(sku, false, *quantity_available, *quantity_sold));
            } else if let Some(it) =
                variations.iter().find(|it| entry.sku.is_some() && it.sku == entry.sku)
            {
                targets.push(target(&it.sku, true, it.quantity_available, it.quantity_sold));
            }
        }
        targets
    }

    /// baygate's `sold_total` for what the entry means.
    pub fn sold_total(&self, entry: &StockEntry, targets: &[Target]) -> u64 {
        match entry.sku.as_deref().or(targets.first().and_then(|it| it.sku)) {
            Some(sku) => self.stored.sold_totals.get(sku).copied().unwrap_or(0),
            None => self.named(entry).find_map(|it| it.listing.sold_total).unwrap_or(0),
        }
    }

    /// Whether a gap in the read may hide a sale that counts for the entry, or a listing that it means.
    pub fn has_gap(&self, entry: &StockEntry, targets: &[Target]) -> bool {
        let sku = entry.sku.as_deref().or(targets.first().and_then(|it| it.sku));
        self.is_unanswered(sku) || self.partial_readings(entry, sku).next().is_some()
    }

    /// Whether a gap may hide a listing that the entry means, beside its `targets`.
    pub fn may_hide_target(&self, entry: &StockEntry, targets: &[Target]) -> bool {
        let sku = entry.sku.as_deref();
        let is_other = |reading: &Reading| targets.iter().all(|it| it.item_id() != reading.item_id);
        let may_be_live = |reading: &Reading| reading.listing.status.as_deref() != Some("ended");
        entry.item_id.is_none()
            && (self.is_unanswered(sku)
                || self.partial_readings(entry, sku).any(|it| is_other(it) && may_be_live(it)))
    }

    fn is_unanswered(&self, sku: Option<&str>) -> bool {
        self.unanswered.iter().any(|it| Some(&**it) == sku)
    }

    fn partial_readings(
        &self,
        entry: &StockEntry,
        sku: Option<&str>,
    ) -> impl Iterator<Item = &Reading> {
        self.readings.iter().filter(|it| it.is_partial).filter(move |reading| {
            let had_sku =
                self.known.iter().any(|it| Some(&*it.sku) == sku && it.item_id == reading.item_id);
            entry.item_id.as_ref() == Some(&reading.item_id)
                || sku.is_some_and(|sku| reading.has_sku(sku))
                || had_sku
        })
    }

    /// Whether GraphQL, which names a variation only by its SKU, could take it for another listing's.
    pub fn is_ambiguous(&self, target: &Target) -> bool {
        let Some(sku) = target.variation() else { return false };
        let is_other = |item_id: &str| item_id != target.item_id();
        let is_live = |reading: &Reading| reading.listing.status.as_deref() != Some("ended");
        !self.has_baseline
            || self
                .readings
                .iter()
                .any(|it| is_other(&it.item_id) && is_live(it) && it.has_sku(sku))
            || self.unseen(sku).any(|it| is_other(&it.item_id))
    }

    /// The listings that had this SKU and are not known to have ended, but that this read lacks.
    fn unseen<'a, 'b>(
        &'a self,
        sku: &'b str,
    ) -> impl Iterator<Item = &'a SkuListing> + use<'a, 'b> {
        let was_live = self
            .known
            .iter()
            .filter(move |it| it.sku == sku && !it.has_ended && it.available.is_some());
        was_live.filter(|known| self.readings.iter().all(|it| it.item_id != known.item_id))
    }

    /// A listing that the entry means, and that eBay has left out though it has lately shown it.
    pub fn missed<'a>(&'a self, entry: &StockEntry) -> Option<&'a str> {
        let is_meant = |known: &&SkuListing| {
            known.is_recent && entry.item_id.as_ref().is_none_or(|id| *id == known.item_id)
        };
        self.unseen(entry.sku.as_deref()?).find(is_meant).map(|known| &*known.item_id)
    }

    /// For an entry with no targets. Also returns whether what it names is known not to be for sale.
    pub fn why_no_target(&self, entry: &StockEntry) -> (Reason, bool) {
        let has_status =
            |status| self.named(entry).find(|it| it.listing.status.as_deref() == Some(status));
        let is_named = |it: &&SkuListing| {
            Some(&it.sku) == entry.sku.as_ref()
                && entry.item_id.as_ref().is_none_or(|id| *id == it.item_id)
        };
        let former = Vec::from_iter(self.known.iter().filter(is_named));
        match (has_status("active"), has_status("scheduled"), has_status("ended")) {
            (Some(active), ..) if is_writable(&active.listing) => (Reason::HasVariations, false),
            (Some(_), ..) => (Reason::NotFixedPrice, false),
            (_, Some(_), _) => (Reason::ListingScheduled, false),
            _ if self.missed(entry).is_some() => (Reason::SkuNotFound, false),
            (.., Some(_)) => (Reason::ListingEnded, true),
            _ if entry.sku.is_none() => (Reason::ListingNotFound, false),
            _ if !former.is_empty() && former.iter().all(|it| it.has_ended) => {
                (Reason::ListingEnded, true)
            }
            // It was a variation that has been removed, or the listing has another SKU now.
            _ => (Reason::SkuNotFound, !former.is_empty()),
        }
    }
}
