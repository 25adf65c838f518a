//! Finding the listings that have some SKUs.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;

use super::{Listings, Position, Reading, Result};
use crate::{
    ebay::{
        graphql::listings::{Filter, PAGE_SIZE, Status},
        scopes,
    },
    event::{Listing, Timestamp},
    notification::normalize::FetchedListing,
    store::SkuListing,
};

/// The Inventory API takes one SKU a call.
const OFFERS_AT_ONCE: usize = 16;

#[derive(Default)]
pub struct Found {
    pub readings: Vec<Reading>,
    /// The SKUs whose offers could not be read. They hold up no others.
    pub unanswered: Vec<String>,
}

impl Found {
    fn after(self, mut readings: Vec<Reading>) -> Self {
        readings.extend(self.readings);
        Self { readings, ..self }
    }
}

impl Reading {
    /// As its own SKU, or as that of a variation.
    pub fn has_sku(&self, sku: &str) -> bool {
        self.skus().any(|it| it == sku)
    }

    pub fn skus(&self) -> impl Iterator<Item = &str> {
        let Listing { sku, variations, .. } = &self.listing;
        variations.iter().map(|it| &it.sku).chain([sku]).filter_map(Option::as_deref)
    }
}

impl Listings<'_> {
    /// The listings that have any of up to 200 SKUs and have not ended or have just ended, and those with these ids.
    /// It is not known whether eBay's search finds the SKU of a variation, so the `known` ones that it lacks are
    /// read by id.
    pub async fn by_skus(
        &self,
        skus: &[String],
        item_ids: &[String],
        known: &[SkuListing],
    ) -> Result<Found> {
        let filter = Filter {
            skus: skus.to_vec(),
            ..self.with_recently_ended(Timestamp(self.context.now()))
        };
        let mut positions =
            if skus.is_empty() { Vec::new() } else { Status::ALL.map(Position::first).to_vec() };
        let mut readings = BTreeMap::new();
        while !positions.is_empty() {
            let (page, next) = self.pages(&filter, &positions, PAGE_SIZE).await?;
            readings.extend(page.into_iter().map(|it| (it.item_id.clone(), it)));
            positions = next;
        }
        let live = known.iter().filter(|it| !it.has_ended);
        let wanted = live.clone().map(|it| &it.item_id).chain(item_ids);
        let missing = BTreeSet::from_iter(wanted.filter(|id| !readings.contains_key(*id)).cloned());
        let mut readings = Vec::from_iter(readings.into_values());
        readings.extend(self.search_ids(&Vec::from_iter(missing)).await?);
        let hidden = live.filter(|it| {
            it.is_from_offers && readings.iter().all(|reading| reading.item_id != it.item_id)
        });
        let hidden = Vec::from_iter(hidden.map(|it| it.sku.clone()));
        Ok(self.by_offers(&hidden, &readings).await?.after(readings))
    }

    /// The last places to look for up to 200 SKUs: listings that ended long ago, and the Inventory API.
    pub async fn search_further(&self, skus: &[String], shown: &[Reading]) -> Result<Found> {
        if skus.is_empty() {
            return Ok(Found::default());
        }
        let filter = Filter { skus: skus.to_vec(), ..Filter::default() };
        let (mut readings, _) =
            self.pages(&filter, &[Position::first(Status::Ended)], PAGE_SIZE).await?;
        readings.retain(|ended| shown.iter().all(|it| it.item_id != ended.item_id));
        Ok(self.by_offers(skus, shown.iter().chain(&readings)).await?.after(readings))
    }

    /// The Inventory API's listings of these SKUs, but for those that GraphQL has `shown`.
    pub(super) async fn by_offers<'r>(
        &self,
        skus: &[String],
        shown: impl IntoIterator<Item = &'r Reading>,
    ) -> Result<Found> {
        if skus.is_empty() || scopes::lacks(&self.seller.token, scopes::INVENTORY) {
            return Ok(Found::default());
        }
        let shown = BTreeSet::from_iter(shown.into_iter().map(|it| it.item_id.clone()));
        let (read_at, skus) = (
            Timestamp(self.context.now()),
            Vec::from_iter(BTreeSet::from_iter(skus.iter().cloned())),
        );
        let (mut offers, mut unanswered) = (Vec::new(), Vec::new());
        for skus in skus.chunks(OFFERS_AT_ONCE) {
            // So many failures are an outage, which further calls would meet too.
            if unanswered.len() >= OFFERS_AT_ONCE {
                unanswered.extend_from_slice(skus);
                continue;
            }
            let answers = join_all(skus.iter().map(|sku| self.ebay.offers(&self.grant, sku))).await;
            for (sku, answer) in skus.iter().zip(answers) {
                match answer {
                    Ok(found) => offers.extend(found),
                    // The Inventory API refuses some SKUs, and some sellers. It then has no listing of theirs.
                    Err(error)
                        if matches!(error.status(), Some(400 | 403)) && !error.is_over_quota() => {}
                    Err(_) => unanswered.push(sku.clone()),
                }
            }
        }
        let mut by_listing = BTreeMap::<_, Vec<_>>::new();
        for offer in offers.into_iter().filter(|offer| !shown.contains(&offer.item_id)) {
            by_listing.entry(offer.item_id).or_default().push(offer.payload);
        }
        let fetched = by_listing
            .into_iter()
            .map(|(item_id, offers)| FetchedListing::from_offers(item_id, offers));
        Ok(Found { readings: self.publish(fetched.collect(), read_at).await?, unanswered })
    }
}
