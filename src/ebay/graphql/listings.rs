//! Reading a seller's listings.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Client, Error, Grant, Response, Result};
use crate::{
    event::Timestamp,
    model::quota::Api,
    notification::{normalize::FetchedListing, references::is_item_id},
};

/// The most listings on a page, and the most ids or SKUs in a filter.
pub const PAGE_SIZE: usize = 200;
/// The most pages of one search.
pub const MAX_PAGES: u32 = 200;
/// eBay refuses a whole search for one SKU that has more characters.
pub const MAX_SKU: usize = 50;

const SEARCH: &str =
    concat!(include_str!("search_listings.graphql"), include_str!("listing_fields.graphql"));
const ONE: &str =
    concat!(include_str!("one_listing.graphql"), include_str!("listing_fields.graphql"));
const ON_HOLD: &str = "LSTNG_LISTING_ON_HOLD";

/// In the order in which a listing goes through them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Scheduled,
    #[default]
    Active,
    Ended,
}

impl Status {
    pub const ALL: [Self; 3] = [Self::Scheduled, Self::Active, Self::Ended];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Scheduled => "scheduled",
            Self::Active => "active",
            Self::Ended => "ended",
        }
    }
}

/// All that is set must hold.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub item_ids: Vec<String>,
    pub skus: Vec<String>,
    pub started: Option<[Timestamp; 2]>,
    /// It applies only to a search of ended listings.
    pub ended: Option<[Timestamp; 2]>,
    pub modified: Option<[Timestamp; 2]>,
}

/// One page of one search.
pub struct Search {
    pub status: Status,
    pub filter: Filter,
    pub page_size: usize,
    pub cursor: Option<String>,
}

/// The listings come by the time of their start, the earliest first.
pub struct ListingPage {
    pub listings: Vec<FetchedListing>,
    pub next_cursor: Option<String>,
    /// On all pages together.
    pub total: Option<u64>,
}

impl Search {
    fn input(&self) -> Value {
        let Filter { item_ids, skus, started, ended, modified } = &self.filter;
        let ended = &ended.filter(|_| self.status == Status::Ended);
        let mut input = json!({"pagination": {"maxPageSize": self.page_size}});
        for (name, list) in [("listingIds", item_ids), ("skus", skus)] {
            if !list.is_empty() {
                input["filters"][name] = json!(list);
            }
        }
        for (name, range) in
            [("startAtRange", started), ("endAtRange", ended), ("modifiedAtRange", modified)]
        {
            if let Some([from, to]) = range {
                input["filters"][name] = json!({"startAt": from, "endAt": to});
            }
        }
        if let Some(cursor) = &self.cursor {
            input["pagination"]["pageCursor"] = json!(cursor);
            // The schema describes the cursor as a page's number, which is to be sent twice.
            if let Ok(index) = cursor.parse::<u16>() {
                input["pagination"]["pageIndex"] = json!(index);
            }
        }
        input
    }
}

impl Client {
    /// One call, for up to one search of each status. The pages come in the order of the searches.
    pub async fn search_listings(
        &self,
        seller: &Grant,
        searches: &[Search],
    ) -> Result<Vec<ListingPage>> {
        let mut variables = json!({});
        for search in searches {
            variables[search.status.as_str()] = search.input();
            variables[format!("with_{}", search.status.as_str())] = json!(true);
        }
        let mut response = self.operation(seller, Api::Listings, SEARCH, variables).await?;
        searches.iter().map(|search| self.page(&mut response, search)).collect()
    }

    /// A gap in the answer is never taken for a page with no listings, or for the last page.
    fn page(&self, response: &mut Response, search: &Search) -> Result<ListingPage> {
        let name = search.status.as_str();
        let result = response.data.pointer_mut(&format!("/sellerListingSearch/{name}"));
        let mut result = result.map(Value::take).unwrap_or_default();
        if let Some(code) = result["errorCode"].as_str() {
            let cause =
                result["validationErrors"][0]["errorDescription"].as_str().unwrap_or_default();
            return Err(self.api_error(400, None, &format!("{code} {cause}"), None));
        }
        let hits = result
            .get_mut("listings")
            .and_then(Value::as_array_mut)
            .map(std::mem::take)
            .unwrap_or_default();
        // A path is like `sellerListingSearch.active.listings.3.listing.items`. An error without one may be anywhere.
        let paths =
            response.error_paths.iter().filter(|path| path.get(1).is_none_or(|it| it == name));
        let failed_hits = Vec::from_iter(paths.map(|path| path.get(3).and_then(Value::as_u64)));
        let has_other_error = failed_hits.contains(&None);
        let (pagination, is_full) = (&result["pagination"], hits.len() >= search.page_size);
        let total = pagination["totalElements"].as_u64();
        let is_complete = result["__typename"] == "SellerListings"
            && if hits.is_empty() {
                !has_other_error
                    && (search.cursor.is_some() || total.is_none_or(|total| total == 0))
            } else {
                let says_what_follows = pagination["nextCursor"].is_string()
                    || (pagination.is_object() && !has_other_error);
                says_what_follows || !is_full || !search.filter.item_ids.is_empty()
            };
        if !is_complete {
            return Err(Error::Unreadable("it is no whole page of listings".to_owned()));
        }
        let next_cursor = pagination["nextCursor"]
            .as_str()
            .filter(|it| !it.is_empty() && !hits.is_empty())
            .map(str::to_owned);
        let listings = hits.into_iter().zip(0..).filter_map(|(mut hit, position)| {
            let item_id = id_text(&hit["listingId"]).filter(|id| is_item_id(id))?;
            let has_error = has_other_error || failed_hits.contains(&Some(position));
            Some(FetchedListing::new(
                item_id,
                hit["listing"].take(),
                has_error,
                self.app.environment,
            ))
        });
        Ok(ListingPage { listings: listings.collect(), next_cursor, total })
    }

    /// For a listing of which a search has given only the id. Only this call says whether a hold is the cause.
    pub async fn listing(&self, seller: &Grant, item_id: &str) -> Result<FetchedListing> {
        let mut response =
            self.operation(seller, Api::Listings, ONE, json!({"id": item_id})).await?;
        let result = response.data.pointer_mut("/sellerListings/listings/0");
        let mut result = result.map(Value::take).unwrap_or_default();
        let errors = result["errors"].as_array().cloned().unwrap_or_default();
        let has_error = !errors.is_empty() || !response.error_paths.is_empty();
        let payload = result.get_mut("listing").map(Value::take).unwrap_or_default();
        let mut fetched =
            FetchedListing::new(item_id.to_owned(), payload, has_error, self.app.environment);
        fetched.listing.on_hold |= errors.iter().any(|error| error["errorCode"] == ON_HOLD);
        Ok(fetched)
    }
}

fn id_text(id: &Value) -> Option<String> {
    id.as_str().map(str::to_owned).or_else(|| Some(id.as_u64()?.to_string()))
}
