//! `sellerListingSearch` and `sellerListings`. Pages go by position, so a change between two can hide a listing.

use chrono::{DateTime, Utc};
use serde_json::{Value, json};

use super::{Gap, Listing, State};
use crate::event::Timestamp;

const MAX_LIST: usize = 200;
const MAX_PAGES: usize = 200;
const MAX_SKU: usize = 50;

/// The type of a validation error, and its description.
type Refusal = (&'static str, &'static str);

impl State {
    pub(in crate::simulator) fn search(
        &self,
        seller: &str,
        status: &str,
        input: &Value,
        shown_at: Timestamp,
    ) -> Value {
        self.page(seller, status, input, shown_at).unwrap_or_else(|(kind, description)| {
            json!({
                "__typename": "SellerListingSearchInvalidInput",
                "displayableErrorMessage": description,
                "errorCode": "SELLER_LISTING_SEARCH_INVALID_INPUT",
                "errorMessage": "The search input is invalid.",
                "validationErrors": [{"__typename": kind, "errorDescription": description, "remedy": "Correct the input."}],
            })
        })
    }

    fn page(
        &self,
        seller: &str,
        status: &str,
        input: &Value,
        shown_at: Timestamp,
    ) -> Result<Value, Refusal> {
        let (size, index) = self.pagination(&input["pagination"])?;
        let is_wanted = self.filter(&input["filters"])?;
        let hits = self
            .shown(seller, shown_at)
            .filter(|it| it.status(shown_at.0) == status && is_wanted(it));
        let mut hits = Vec::from_iter(hits);
        hits.sort_by_key(|listing| listing.starts_at);
        let page = Vec::from_iter(hits.iter().skip(size * index).take(size).map(|listing| {
            json!({"listingId": listing.id.to_string(), "listing": listing.to_json(shown_at, self.assume.other_formats)})
        }));
        let cursor = |index: usize| format!("{}{index}", self.cursor_prefix());
        let pagination = (!page.is_empty()).then(|| {
            json!({
                "nextCursor": (size * (index + 1) < hits.len()).then(|| cursor(index + 1)),
                "previousCursor": index.checked_sub(1).map(cursor),
                "totalElements": hits.len(),
                "totalPages": hits.len().div_ceil(size),
            })
        });
        let listings = (!page.is_empty() || !self.assume.other_formats).then_some(page);
        Ok(json!({"__typename": "SellerListings", "listings": listings, "pagination": pagination}))
    }

    fn cursor_prefix(&self) -> &'static str {
        if self.assume.other_formats { "cGFnZQ-" } else { "" }
    }

    /// The size and the index of the page.
    fn pagination(&self, input: &Value) -> Result<(usize, usize), Refusal> {
        let size = input["maxPageSize"].as_u64().unwrap_or(5) as usize;
        if !(1..=MAX_LIST).contains(&size) {
            return Err(("PaginationPageSizeExceedError", "A page has at most 200 listings."));
        }
        let index = input["pageCursor"]
            .as_str()
            .map_or(Some(0), |it| it.strip_prefix(self.cursor_prefix())?.parse().ok());
        let index = index
            .filter(|index: &usize| input["pageIndex"].is_null() || input["pageIndex"] == *index);
        match index {
            None => {
                Err(("SellerListingSearchInvalidPageCursorError", "The page cursor is invalid."))
            }
            Some(MAX_PAGES..) => {
                Err(("PaginationTotalFetchLimitExceedError", "A search has at most 200 pages."))
            }
            Some(index) => Ok((size, index)),
        }
    }

    fn filter<'a>(&'a self, input: &'a Value) -> Result<impl Fn(&Listing) -> bool + 'a, Refusal> {
        let list = |name| {
            input[name].as_array().map(|all| Vec::from_iter(all.iter().filter_map(Value::as_str)))
        };
        let (ids, skus) = (list("listingIds"), list("skus"));
        if ids.as_ref().is_some_and(|ids| ids.len() > MAX_LIST) {
            return Err(("ListingIdsExceedMaxError", "There are too many listing ids."));
        } else if skus.as_ref().is_some_and(|skus| skus.len() > MAX_LIST) {
            return Err(("SkusExceedMaxCountError", "There are too many SKUs."));
        } else if skus.iter().flatten().any(|sku| sku.chars().count() > MAX_SKU) {
            return Err(("SkusExceedMaxLengthError", "A SKU is too long."));
        }
        let ids = ids.map(|ids| Vec::<u64>::from_iter(ids.iter().flat_map(|id| id.parse())));
        let (started, ended, modified) = (
            range(&input["startAtRange"])?,
            range(&input["endAtRange"])?,
            range(&input["modifiedAtRange"])?,
        );
        Ok(move |listing: &Listing| {
            // eBay's times have milliseconds.
            let is_within = |range: Option<[DateTime<Utc>; 2]>, time: Option<DateTime<Utc>>| {
                let millis = |time: DateTime<Utc>| time.timestamp_millis();
                range.is_none_or(|[from, to]| {
                    time.is_some_and(|time| (millis(from)..=millis(to)).contains(&millis(time)))
                })
            };
            let has_sku = |sku: &&str| {
                let is_searched =
                    !(listing.has_variations() && self.assume.search_misses_variations);
                listing.sku.as_deref() == Some(sku)
                    || (is_searched && listing.position_of(sku).is_some())
            };
            ids.as_ref().is_none_or(|ids| ids.contains(&listing.id))
                && skus.as_ref().is_none_or(|skus| skus.iter().any(has_sku))
                && is_within(started, Some(listing.starts_at))
                && is_within(ended, listing.ended_at)
                && is_within(modified, Some(listing.modified_at))
        })
    }

    pub(in crate::simulator) fn by_id(
        &self,
        seller: &str,
        input: &Value,
        shown_at: Timestamp,
    ) -> Value {
        let Some([wanted]) = input["listings"].as_array().map(Vec::as_slice) else {
            return json!({"__typename": "ListingIdsMaxLimitError", "errorCode": "BAD_INPUT_VALUE", "errorMessage": "It takes one id.", "maxAllowed": 1});
        };
        let id = &wanted["listingId"];
        let result = match self
            .shown(seller, shown_at)
            .find(|listing| id.as_str().is_some_and(|id| id.parse() == Ok(listing.id)))
        {
            Some(listing) if listing.on_hold && listing.gap == Some(Gap::Details) => {
                let error = json!({"__typename": "ListingOnHoldError", "errorCode": "LSTNG_LISTING_ON_HOLD", "errorMessage": "The listing is on hold."});
                json!({"__typename": "ListingPartialSuccess", "errors": [error], "listing": null, "listingId": id})
            }
            listing => {
                let listing = listing.map(|it| it.to_json(shown_at, self.assume.other_formats));
                json!({"__typename": "ListingSuccess", "listing": listing, "listingId": id})
            }
        };
        json!({"__typename": "ListingsSuccess", "listings": [result]})
    }
}

/// Both ends are required, and included.
fn range(input: &Value) -> Result<Option<[DateTime<Utc>; 2]>, Refusal> {
    match ["startAt", "endAt"].map(|end| input[end].as_str()?.parse().ok()) {
        _ if input.is_null() => Ok(None),
        [Some(from), Some(to)] if from <= to => Ok(Some([from, to])),
        _ => Err(("StartDateAfterEndDateError", "A range needs a start, and an end after it.")),
    }
}
