//! Which listings and variations an entry means. No I/O.

use super::failure::Reason;
use crate::{
    event::Listing,
    listings::Reading,
    model::stock::StockEntry,
    store::{SkuListing, StockState},
};

/// All that is known just before the writes.
#[derive(Default)]
pub struct View {
    pub readings: Vec<Reading>,
    /// The listings that had the entries' SKUs before this read.
    pub known: Vec<SkuListing>,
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
    pub sold: u64,
}

impl<'a> Target<'a> {
    pub fn item_id(&self) -> &'a str {
        &self.reading.item_id
    }

    pub fn variation(&self) -> Option<&'a str> {
        self.sku.filter(|_| self.is_variation)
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
                sold: sold.unwrap_or(0),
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
        let had_sku = |reading: &Reading| {
            self.known.iter().any(|it| Some(&*it.sku) == sku && it.item_id == reading.item_id)
        };
        self.readings.iter().filter(|it| it.is_partial).any(|reading| {
            entry.item_id.as_ref() == Some(&reading.item_id)
                || sku.is_some_and(|sku| reading.has_sku(sku))
                || had_sku(reading)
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
    fn unseen(&self, sku: &str) -> impl Iterator<Item = &SkuListing> {
        let was_live = self
            .known
            .iter()
            .filter(move |it| it.sku == sku && !it.has_ended && it.available.is_some());
        was_live.filter(|known| self.readings.iter().all(|it| it.item_id != known.item_id))
    }

    /// Whether eBay has left out a listing that the entry meant when it was last read.
    pub fn misses_any(&self, entry: &StockEntry) -> bool {
        let mut unseen = entry.sku.iter().flat_map(|sku| self.unseen(sku));
        unseen.any(|it| entry.item_id.as_ref().is_none_or(|id| *id == it.item_id))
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
            _ if self.misses_any(entry) => (Reason::SkuNotFound, false),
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
