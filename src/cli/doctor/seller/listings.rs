//! The seller's listings, and what setting their stock relies on.

use chrono::TimeDelta;

use super::{
    Probe,
    report::{Assumption, Report, unknown_words, unless},
};
use crate::{
    ebay::{
        Error,
        graphql::listings::{Filter, ListingPage, MAX_SKU, Search, Status},
        scopes,
    },
    event::Timestamp,
    notification::normalize::FetchedListing,
};

const MAX_LISTINGS: usize = 50;
const KNOWN_WORDS: [(&str, &[&str]); 2] = [
    ("listingStatus", &["ACTIVE", "ENDED", "SCHEDULED"]),
    ("listingFormat", &["AUCTION", "CLASSIFIED_AD", "FIXED_PRICE"]),
];

const SEARCH: Assumption = Assumption {
    check: "listings.search",
    text: "a search gives a page that baygate can read",
    otherwise: "No listing is read, so no `ebay.stock.sold` comes and no stock is set. Please pass this report on to baygate's developers.",
};
const FIELDS: Assumption = Assumption {
    check: "listings.fields",
    text: "each listing has its status, start, prices and quantities",
    otherwise: "Sales of such a listing give no `ebay.stock.sold`. Please pass this report on to baygate's developers.",
};
const WORDS: Assumption = Assumption {
    check: "listings.words",
    text: "baygate knows each of eBay's words for a status or format",
    otherwise: "baygate sets no stock on such a listing. Please pass this report on to baygate's developers.",
};
const BY_ID: Assumption = Assumption {
    check: "listings.by_id",
    text: "a search by id, and a read of one listing, find it",
    otherwise: "A sale is noticed only at the next poll or sweep. Please pass this report on to baygate's developers.",
};
const BY_SKU: Assumption = Assumption {
    check: "listings.by_sku",
    text: "a search by SKU finds the listing",
    otherwise: "Stock for a new listing may fail as `sku_not_found`. Please pass this report on to baygate's developers.",
};
const CHANGED: Assumption = Assumption {
    check: "listings.changed",
    text: "a search by the time of change finds listings",
    otherwise: "Changes without a notification are noticed only at the daily sweep. Please pass this report on to baygate's developers.",
};
const OFFERS: Assumption = Assumption {
    check: "stock.offers",
    text: "the Inventory API answers for a SKU",
    otherwise: "Stock cannot be set on listings that were made through that API. Please pass this report on to baygate's developers.",
};
const CONTROL: Assumption = Assumption {
    check: "stock.out_of_stock",
    text: "out-of-stock control is on",
    otherwise: "eBay may refuse a quantity of 0, or remove a variation that gets it. Turn the option on in Seller Hub's selling preferences, or send `or_end`.",
};

impl Probe<'_> {
    pub(super) async fn listings(&self, report: &mut Report) {
        const REST: [Assumption; 6] = [FIELDS, WORDS, BY_ID, BY_SKU, CHANGED, OFFERS];
        let app = &self.ebay.app;
        let is_off = (!app.whole_listings).then(|| "whole listings are off".to_owned());
        if let Some(why) = is_off.or_else(|| self.lack_of(scopes::LISTINGS)) {
            return report.skip(&[&[SEARCH], &REST[..], &[CONTROL]].concat(), &why);
        }
        // eBay warns that a search without a filter may time out.
        let all =
            Filter { started: Some(self.since(TimeDelta::days(30 * 365))), ..Filter::default() };
        match report.call(SEARCH, self.search(all).await) {
            Some(page) => self.check_listings(&page.listings, report).await,
            None => report.skip(&REST, "there is no page"),
        }
        if app.calls.is_none() {
            report.skip(&[CONTROL], "stock is off");
        } else if let Some(is_on) =
            report.answer(CONTROL, self.ebay.has_out_of_stock_control(&self.grant).await)
        {
            report.expect(CONTROL, unless([(is_on, "it is off")]));
        }
    }

    async fn check_listings(&self, listings: &[FetchedListing], report: &mut Report) {
        let open = Vec::from_iter(listings.iter().filter(|it| !it.listing.on_hold));
        report.judge(FIELDS, "listing", open.iter().map(|it| missing_fields(it)));
        report.judge(
            WORDS,
            "listing",
            open.iter().map(|it| unknown_words(&it.payload, &KNOWN_WORDS)),
        );
        report.judge_reads(BY_ID, "listing", open.first().map(|it| self.find_by_id(it))).await;

        // baygate does not rely on a search finding the SKU of a variation.
        let single =
            open.iter().filter(|it| !it.has_variations).find_map(|it| Some((*it, first_sku(it)?)));
        let by_sku = single.map(|(listing, sku)| {
            self.finds(Filter { skus: vec![sku.to_owned()], ..Filter::default() }, listing)
        });
        report.judge_reads(BY_SKU, "listing", by_sku).await;
        let newest = open.iter().filter_map(|it| Some((*it, it.created_at?))).max_by_key(|it| it.1);
        let by_change = newest.map(|(listing, time)| {
            let span = self.since(self.ebay.now() - time.0 + TimeDelta::minutes(1));
            self.finds(Filter { modified: Some(span), ..Filter::default() }, listing)
        });
        report.judge_reads(CHANGED, "listing", by_change).await;

        let is_off = self.ebay.app.calls.is_none().then(|| "stock is off".to_owned());
        match (
            is_off.or_else(|| self.lack_of(scopes::INVENTORY)),
            open.iter().find_map(|it| first_sku(it)),
        ) {
            (Some(why), _) => report.skip(&[OFFERS], &why),
            (None, None) => report.skip(&[OFFERS], "no listing has a SKU"),
            (None, Some(sku)) => _ = report.call(OFFERS, self.ebay.offers(&self.grant, sku).await),
        }
    }

    fn since(&self, span: TimeDelta) -> [Timestamp; 2] {
        let now = self.ebay.now();
        [now - span, now].map(Timestamp)
    }

    /// The first page of the active listings.
    async fn search(&self, filter: Filter) -> Result<ListingPage, Error> {
        let search =
            Search { status: Status::Active, filter, page_size: MAX_LISTINGS, cursor: None };
        let page = self.ebay.search_listings(&self.grant, &[search]).await?.pop();
        page.ok_or_else(|| Error::Unreadable("it has no page".to_owned()))
    }

    async fn finds(&self, filter: Filter, listing: &FetchedListing) -> Result<Vec<String>, Error> {
        let page = self.search(filter).await?;
        let is_found = page.listings.iter().any(|it| it.item_id == listing.item_id);
        Ok(unless([(is_found || page.next_cursor.is_some(), "the search does not find it")]))
    }

    async fn find_by_id(&self, listing: &FetchedListing) -> Result<Vec<String>, Error> {
        let filter = Filter { item_ids: vec![listing.item_id.clone()], ..Filter::default() };
        let single = self.ebay.listing(&self.grant, &listing.item_id).await?;
        let is_read =
            unless([(single.listing.status.is_some(), "sellerListings does not give it")]);
        Ok([self.finds(filter, listing).await?, is_read].concat())
    }
}

fn first_sku(listing: &FetchedListing) -> Option<&str> {
    let mut skus = listing.items.iter().filter_map(|item| item.sku.as_deref());
    skus.find(|sku| sku.chars().count() <= MAX_SKU)
}

fn missing_fields(fetched: &FetchedListing) -> Vec<String> {
    let (listing, items) = (&fetched.listing, &fetched.items);
    let has_ids = !fetched.has_variations || items.iter().all(|it| it.variation_id.is_some());
    let faults = unless([
        (listing.status.is_some(), "no listingStatus"),
        (!listing.buying_options.is_empty(), "no listingFormat"),
        (listing.starts_at.is_some(), "no startAt"),
        (!items.is_empty(), "no items"),
        (items.iter().all(|it| it.quantity_available.is_some()), "no quantityAvailable"),
        (items.iter().all(|it| it.quantity_sold.is_some()), "no quantitySold"),
        (has_ids, "no id of a variation"),
    ]);
    if faults.is_empty() {
        unless([(!fetched.has_gap(), "an error or no pricingTerms")])
    } else {
        faults
    }
}
