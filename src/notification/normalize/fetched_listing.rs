//! A listing from the GraphQL API, in the words that a SOAP notification has for it, and its events.

use serde_json::{Value, json};
use uuid::Uuid;

use super::{Arrival, EventParts, field::Field, identity};
use crate::{
    event::{
        Environment, Event, Listing, Money, Origin, Protocol, Specific, Stock, Timestamp, Typed,
        User, Variation, VerifiedBy,
    },
    notification::catalogue::{LISTING_UPDATED, STOCK_SOLD},
};

/// GraphQL's words, and those of SOAP.
const END_REASONS: [(&str, &str); 5] = [
    ("end_auction_and_sell", "sell_to_high_bidder"),
    ("error_in_listing", "other_listing_error"),
    ("error_in_price", "incorrect"),
    ("lost", "lost_or_broken"),
    ("sold_vehicle", "sold"),
];
const FORMATS: [(&str, &str); 1] = [("classified_ad", "lead_generation")];

pub struct FetchedListing {
    pub item_id: String,
    /// It has no variations and no quantities: those are in `items`.
    pub listing: Listing,
    /// Its variations, or the one thing that it sells.
    pub items: Vec<Variation>,
    pub has_variations: bool,
    /// When it was made, or else when it started.
    pub created_at: Option<Timestamp>,
    /// Whether an error at eBay, or a hold, has left a gap in it.
    pub is_partial: bool,
    /// Whether it is only some offers of a listing that GraphQL does not show.
    pub is_from_offers: bool,
    pub payload: Value,
}

/// Whose listing an event is about, and what led to the read.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub seller: &'a User,
    pub caused_by: Option<Uuid>,
    pub arrival: Arrival<'a>,
}

impl FetchedListing {
    /// `payload` is a `ListingV2`, or null where eBay gave only the id.
    pub fn new(item_id: String, payload: Value, has_error: bool, environment: Environment) -> Self {
        let root = Field::of(&payload);
        let (product, lifecycle) =
            (root.get("sellerProduct"), root.get("listingTerms/lifecycleTerms"));
        let format = root.get("listingTerms/listingFormat").code().map(|it| renamed(it, &FORMATS));
        let is_auction = format.as_deref() == Some("auction");
        let items =
            Vec::from_iter(root.get("items").each().map(|item| variation(item, is_auction)));
        let has_variations = root.get("__typename").is("VariationListing")
            || (!root.get("__typename").is("SingleSkuListing") && items.len() > 1);
        let images = product.get("images").each();
        let image = images.min_by_key(|image| image.get("order").integer().unwrap_or(i64::MAX));
        let host =
            if environment == Environment::Sandbox { "sandbox.ebay.com" } else { "www.ebay.com" };
        let listing = Listing {
            item_id: Some(item_id.clone()),
            title: product.get("title").or(product.get("ebayGeneratedTitle")).title(),
            sku: root.get("sku").text(),
            price: items.iter().filter_map(|item| item.price.clone()).min_by(by_value),
            status: lifecycle.get("listingStatus").code(),
            buying_options: Vec::from_iter(format),
            category_id: product.get("categories/primaryCategory/categoryId").text(),
            marketplace: root.get("marketplace").text(),
            url: Some(format!("https://{host}/itm/{item_id}")),
            starts_at: lifecycle.get("startAt").time(),
            ends_at: lifecycle.get("actualEndAt").or(lifecycle.get("scheduledEndAt")).time(),
            end_reason: lifecycle
                .get("endListingReason")
                .code()
                .map(|it| renamed(it, &END_REASONS)),
            on_hold: lifecycle.get("onHold").flag() == Some(true)
                || root.get("listingOnHoldPolicies/onHoldPolicies").exists(),
            image_url: image
                .and_then(|it| it.get("ebayImageUrl").or(it.get("externalImageUrl")).text()),
            relisted_from: root.get("relistParentListingId").text(),
            ..Listing::default()
        };
        let lacks_terms = |item: Field| !item.get("itemTerms/pricingTerms").exists();
        let is_partial = has_error
            || listing.status.is_none()
            || items.is_empty()
            || items.iter().any(|item| item.quantity.is_none())
            || root.get("items").each().any(lacks_terms);
        let created_at =
            lifecycle.get("createdAt").time().into_iter().chain(listing.starts_at).min();
        Self {
            item_id,
            listing,
            items,
            has_variations,
            created_at,
            is_partial,
            is_from_offers: false,
            payload,
        }
    }

    /// From the Inventory API's published offers of one listing. It may have more than these, and nothing says
    /// when it was made. So it is always partial, and its first sight is a baseline.
    pub fn from_offers(item_id: String, offers: Vec<Value>) -> Self {
        let payload = json!({"items": offers});
        let offers = || Field::of(&payload).get("items").each();
        let is_live = |offer: Field| {
            ["ACTIVE", "OUT_OF_STOCK"].iter().any(|it| offer.get("listing/listingStatus").is(it))
        };
        let listing = Listing {
            item_id: Some(item_id.clone()),
            status: Some(if offers().any(is_live) { "active" } else { "ended" }.to_owned()),
            buying_options: Vec::from_iter(offers().find_map(|offer| offer.get("format").code())),
            ..Listing::default()
        };
        let items = Vec::from_iter(offers().map(|offer| Variation {
            sku: offer.get("sku").text(),
            // An offer shows what was written to it, even where its listing has stayed at 0.
            quantity_available: if offer.get("listing/listingStatus").is("OUT_OF_STOCK") {
                Some(0)
            } else {
                offer.get("availableQuantity").count()
            },
            quantity_sold: offer.get("listing/soldQuantity").count(),
            ..Variation::default()
        }));
        let created_at = Some(Timestamp(chrono::DateTime::UNIX_EPOCH));
        Self {
            item_id,
            listing,
            items,
            has_variations: true,
            created_at,
            is_partial: true,
            is_from_offers: true,
            payload,
        }
    }

    /// Whether reading it again may give more.
    pub fn has_gap(&self) -> bool {
        self.is_partial && !self.listing.on_hold && !self.is_from_offers
    }

    /// Each has a new id, since a listing can be revised back to what it was.
    pub fn updated(&self, listing: Listing, time: Timestamp, source: Source) -> Event {
        let typed = Typed { listing: Some(listing), ..Typed::default() };
        let payload = if self.payload.is_null() { json!({}) } else { self.payload.clone() };
        source.parts(Uuid::new_v4(), LISTING_UPDATED, time, typed).finish(payload)
    }

    /// For the item at this position. `key` tells the sale from all others of the listing.
    pub fn sold(
        &self,
        position: usize,
        stock: Stock,
        key: &str,
        time: Timestamp,
        source: Source,
    ) -> Event {
        let id = identity::of_sale(&self.item_id, key, source.arrival);
        let typed = Typed { stock: Some(stock), ..Typed::default() };
        source.parts(id, STOCK_SOLD, time, typed).finish(self.payload["items"][position].clone())
    }
}

impl Source<'_> {
    fn parts(self, id: Uuid, kind: &'static str, time: Timestamp, typed: Typed) -> EventParts {
        let origin = Origin {
            event: Some("sellerListingSearch".to_owned()),
            caused_by: self.caused_by.map(|id| id.to_string()),
            ..self.arrival.origin(Protocol::Poll, VerifiedBy::Api)
        };
        EventParts {
            id,
            kind,
            time: Some(time),
            origin,
            recipient: Some(self.seller.clone()),
            typed,
        }
    }
}

fn variation(item: Field, is_auction: bool) -> Variation {
    let (availability, prices) =
        (item.get("itemTerms/availability"), item.get("itemTerms/pricingTerms"));
    let [available, sold] =
        ["quantityAvailable", "quantitySold"].map(|name| availability.get(name).count());
    // On an auction, the fixed price is that of Buy It Now.
    let price = if is_auction {
        item.get("auctionDataSummary/leadingBid/bidAmount")
            .or(prices.get("auctionPrice/startingBidPrice"))
    } else {
        prices.get("fixedPrice")
    };
    let reference = item.get("itemIdRestReference").text();
    let variation_id = reference.and_then(|it| Some(it.splitn(3, '|').nth(2)?.to_owned()));
    Variation {
        sku: item.get("sku").text(),
        specifics: item.get("itemSellerProduct/traits").list(|pair| Specific {
            name: pair.get("name").text(),
            value: pair.get("value").text(),
        }),
        price: price.get("original").money(),
        quantity: available.zip(sold).map(|(available, sold)| available.saturating_add(sold)),
        quantity_sold: sold,
        quantity_available: available,
        variation_id: variation_id.filter(|id| !matches!(&**id, "" | "0")),
        sold_total: None,
    }
}

fn renamed(word: String, names: &[(&str, &str)]) -> String {
    names.iter().find(|(old, _)| *old == word).map_or(word, |(_, new)| (*new).to_owned())
}

fn by_value(one: &Money, other: &Money) -> std::cmp::Ordering {
    let value = |money: &Money| money.value.parse::<rust_decimal::Decimal>().ok();
    value(one).cmp(&value(other))
}
