//! Whole listings. A notification is a hint, and the listing at eBay is the truth.
//!
//! Every read is compared with the last, whoever has asked for it: a notification, a poll, the daily sweep or
//! the API. A listing's events, its new state and its SKUs' totals are stored in one transaction, so each
//! sold unit is reported once.

mod compare;
pub mod import;
mod pages;
pub mod read;
pub mod schedule;
mod skus;
pub mod sweep;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};

use chrono::TimeDelta;
use uuid::Uuid;

use self::compare::{Comparison, Times};
pub use self::{compare::LAG, pages::Position, skus::Found};
use crate::{
    context::Context,
    ebay::{
        self, Client, Grant,
        graphql::listings::{Filter, PAGE_SIZE, Search, Status},
    },
    event::{Listing, Timestamp},
    model::{Seller, quota::Purpose},
    notification::normalize::{FetchedListing, Source},
    store::{self, KnownListings, ListingChanges, Record, listing_task},
};

/// A transaction takes no more listings once it has this many events, or this many variations.
const EVENTS_AT_ONCE: usize = 50;
const ITEMS_AT_ONCE: usize = 1000;
/// Of the listings for which one search gives only the id, so many are asked for one by one.
const MAX_SINGLE_READS: usize = 4;
/// Ended listings are searched from this long before the last sweep, and from at most `OLDEST_END` ago.
const SWEEP_OVERLAP: TimeDelta = TimeDelta::hours(1);
const OLDEST_END: TimeDelta = TimeDelta::days(30);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Ebay(#[from] ebay::Error),
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error(
        "more listings started in one moment than eBay's search can page through. Ask for them by SKU or by id"
    )]
    TooMany,
    #[error(
        "so many listings ended between two pages that some were missed. Start again from the first page"
    )]
    Shifted,
}

type Result<T, E = Error> = std::result::Result<T, E>;

/// A listing as it is now believed to be, and what reading it gave.
pub struct Reading {
    pub item_id: String,
    pub listing: Listing,
    /// Whether an error has left a gap in it, which may hide a sale.
    pub is_partial: bool,
    /// Whether its quantities are those of this read, and not the last known ones.
    pub is_current: bool,
    pub is_from_offers: bool,
    pub has_sale: bool,
    /// The units of this listing that have ever been reported sold.
    pub reported: u64,
    pub published: usize,
}

/// Reads one seller's listings and publishes their changes.
pub struct Listings<'a> {
    context: &'a Context,
    ebay: &'a Client,
    seller: &'a Seller,
    grant: Grant,
    purpose: Purpose,
    since: Timestamp,
    /// The event that has led to the read, by the listing's id.
    causes: HashMap<&'a str, Uuid>,
}

impl<'a> Listings<'a> {
    /// `None` where whole listings do not apply to the seller.
    pub fn new(
        context: &'a Context,
        ebay: &'a Client,
        seller: &'a Seller,
        purpose: Purpose,
    ) -> Option<Self> {
        let since = seller.whole_listings_since.filter(|_| ebay.app.whole_listings)?;
        // A start in the future was set by a wrong clock.
        let since =
            if since.0 > ebay.now() + TimeDelta::minutes(1) { seller.added_at } else { since };
        let grant = ebay.grant(seller, purpose);
        Some(Self { context, ebay, seller, grant, purpose, since, causes: HashMap::new() })
    }

    /// Whatever their status. One that eBay does not show is left out.
    pub async fn by_ids(&self, item_ids: &[String]) -> Result<Vec<Reading>> {
        let mut readings = self.search_ids(item_ids).await?;
        let missing = Vec::from_iter(
            item_ids.iter().filter(|id| readings.iter().all(|it| it.item_id != **id)).cloned(),
        );
        if !missing.is_empty() {
            let known = self
                .context
                .store
                .known_listings(self.seller.id, missing, Vec::new(), self.purpose.priority())
                .await?;
            let hidden = known.states.values().filter(|state| state.is_from_offers);
            let skus = Vec::from_iter(hidden.flat_map(|state| state.skus()).map(str::to_owned));
            readings.extend(self.by_offers(&skus, &readings).await?.readings);
        }
        Ok(readings)
    }

    /// One call for each 200.
    async fn search_ids(&self, item_ids: &[String]) -> Result<Vec<Reading>> {
        let mut readings = Vec::new();
        for item_ids in item_ids.chunks(PAGE_SIZE) {
            let filter = Filter { item_ids: item_ids.to_vec(), ..Filter::default() };
            let searches = Status::ALL.map(|status| Search {
                status,
                filter: filter.clone(),
                page_size: PAGE_SIZE,
                cursor: None,
            });
            let read_at = Timestamp(self.context.now());
            let pages = self.ebay.search_listings(&self.grant, &searches).await?;
            let fetched = pages.into_iter().flat_map(|page| page.listings);
            let (mut bare, whole): (Vec<_>, Vec<_>) = fetched.partition(|it| it.payload.is_null());
            readings.extend(self.publish(whole, read_at).await?);
            for listing in bare.iter_mut().take(MAX_SINGLE_READS) {
                // If this fails too, the listing stays partial and is read again.
                let Ok(alone) = self.ebay.listing(&self.grant, &listing.item_id).await else {
                    break;
                };
                *listing = alone;
            }
            readings.extend(self.publish(bare, read_at).await?);
        }
        Ok(readings)
    }

    /// A filter that leaves out the listings that ended before the last sweep. One can be made, sell out and end
    /// between two sweeps.
    fn with_recently_ended(&self, now: Timestamp) -> Filter {
        let last_sweep = self.seller.swept_at.unwrap_or(self.since).min(now);
        let from = (last_sweep.0 - SWEEP_OVERLAP).max(now.0 - OLDEST_END);
        Filter {
            ended: Some([from, now.0 + TimeDelta::days(1)].map(Timestamp)),
            ..Filter::default()
        }
    }

    /// Reads all that eBay has modified in this time, and returns how many events that gave.
    pub async fn poll(&self, window: [Timestamp; 2]) -> Result<usize> {
        let filter = Filter { modified: Some(window), ..Filter::default() };
        let (mut positions, mut published) = (Status::ALL.map(Position::first).to_vec(), 0);
        while !positions.is_empty() {
            let (readings, next) = self.pages(&filter, &positions, PAGE_SIZE).await?;
            published += readings.iter().map(|reading| reading.published).sum::<usize>();
            positions = next;
        }
        Ok(published)
    }

    /// A listing that comes twice has changed its status between two searches, and the later one counts.
    async fn publish(
        &self,
        mut fetched: Vec<FetchedListing>,
        read_at: Timestamp,
    ) -> Result<Vec<Reading>> {
        let mut seen = HashSet::new();
        fetched.reverse();
        fetched.retain(|it| seen.insert(it.item_id.clone()));
        fetched.reverse();
        let (store, priority, mut readings) =
            (&self.context.store, self.purpose.priority(), Vec::new());
        while let rest @ [_, ..] = &fetched[readings.len()..] {
            let item_ids = rest.iter().map(|it| it.item_id.clone()).collect();
            let skus =
                rest.iter().flat_map(|it| &it.items).filter_map(|item| item.sku.clone()).collect();
            let known = store.known_listings(self.seller.id, item_ids, skus, priority).await?;
            let (changes, compared) = self.compare_first(rest, known, read_at)?;
            let published = changes.records.len();
            if store.advance_listings(self.seller.id, changes, priority).await? {
                (0..published).for_each(|_| self.context.metrics.notification("poll", "stored"));
                readings.extend(compared);
            }
        }
        Ok(readings)
    }

    /// Compares as many as one transaction takes, and at least one.
    fn compare_first(
        &self,
        fetched: &[FetchedListing],
        KnownListings { mut states, mut sold_totals }: KnownListings,
        read_at: Timestamp,
    ) -> Result<(ListingChanges, Vec<Reading>), store::Error> {
        let now = Timestamp(self.context.now());
        let times =
            Times { since: self.since, has_baseline: self.seller.swept_at.is_some(), read_at, now };
        let (mut changes, mut readings, mut items) = (ListingChanges::default(), Vec::new(), 0);
        for fetched in fetched {
            if changes.records.len() >= EVENTS_AT_ONCE || items >= ITEMS_AT_ONCE {
                break;
            }
            let (item_id, last) = (fetched.item_id.clone(), states.remove(&fetched.item_id));
            let comparison = compare::compare(last.as_ref(), fetched, &mut sold_totals, times);
            let records = self.records(fetched, &comparison, now)?;
            let (published, Comparison { state, listing, is_current, sales, .. }) =
                (records.len(), comparison);
            changes.records.extend(records);
            for (_, stock) in &sales {
                if let (Some(sku), Some(units), Some(total)) =
                    (&stock.sku, stock.units, stock.sold_total)
                {
                    changes.sold_totals.entry(sku.clone()).or_insert((total - units, total)).1 =
                        total;
                }
            }
            let app = (&*self.seller.app, self.seller.environment);
            let recheck = listing_task(app, self.seller.id, &item_id, schedule::recheck_at(now));
            if state.is_some() && (last.is_some() || published > 0) {
                changes.rechecks.push(recheck);
            } else if fetched.has_gap() {
                changes.retries.push(recheck);
            }
            let reported = state.as_ref().or(last.as_ref()).map_or(0, |state| state.sold_total);
            if let Some(state) = state {
                items += state.items.len();
                changes.states.insert(item_id.clone(), (last, state));
            }
            let listing = Listing { seller: Some(self.seller.user.clone()), ..listing };
            readings.push(Reading {
                item_id,
                listing,
                is_partial: fetched.has_gap(),
                is_current,
                is_from_offers: fetched.is_from_offers,
                has_sale: !sales.is_empty(),
                reported,
                published,
            });
        }
        Ok((changes, readings))
    }

    /// The sales come first, since they are urgent.
    fn records(
        &self,
        fetched: &FetchedListing,
        comparison: &Comparison,
        now: Timestamp,
    ) -> Result<Vec<Record>, store::Error> {
        let Some(state) = &comparison.state else { return Ok(Vec::new()) };
        let (seller, time) = (&self.seller.user, state.read_at.unwrap_or(now));
        let caused_by = self.causes.get(&*fetched.item_id).copied();
        let source = Source { seller, caused_by, arrival: self.ebay.app.arrival(now.0) };
        let sales = comparison.sales.iter().map(|(position, stock)| {
            // A restored store that reads the same sale again gives it the same id.
            let key = serde_json::json!([
                self.seller.id,
                stock.sku,
                stock.variation_id,
                stock.units,
                stock.sold_total,
                state.sold_total
            ]);
            fetched.sold(*position, stock.clone(), &key.to_string(), time, source)
        });
        let updated = comparison.is_updated.then(|| {
            fetched.updated(
                Listing { seller: Some(seller.clone()), ..comparison.listing.clone() },
                time,
                source,
            )
        });
        sales.chain(updated).map(Record::new).collect()
    }
}
