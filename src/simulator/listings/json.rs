//! A listing as the GraphQL API shows it.

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::{Gap, Item, Listing};
use crate::{event::Timestamp, simulator::graphql::error};

const FAULT: &str = "INTERNAL_SERVER_ERROR";

impl Listing {
    /// A `ListingV2`.
    pub(super) fn to_json(&self, now: Timestamp, has_numbers: bool) -> Value {
        match self.gap {
            Some(Gap::Details) if self.on_hold => return Value::Null,
            Some(Gap::Details) => return error(FAULT),
            _ => {}
        }
        // A good-till-cancelled listing renews itself every 30 days.
        let renewals = (self.ended_at.unwrap_or(now.0) - self.starts_at).num_days().max(0) / 30 + 1;
        let lifecycle = json!({
            "actualEndAt": self.ended_at.map(Timestamp),
            "createdAt": Timestamp(self.created_at),
            "endListingReason": self.end_reason,
            "listingDurationInDays": "GTC",
            "listingStatus": self.status(now.0).to_uppercase(),
            "onHold": self.on_hold,
            "scheduledEndAt": Timestamp(self.starts_at + TimeDelta::days(30 * renewals)),
            "startAt": Timestamp(self.starts_at),
        });
        let terms = json!({
            "lifecycleTerms": lifecycle,
            "listingFormat": if self.is_auction { "AUCTION" } else { "FIXED_PRICE" },
            "totalQuantityAvailable": self.items.iter().map(|item| item.available).sum::<u32>(),
        });
        let image = |order| json!({"ebayImageUrl": format!("https://images.example/{}/{order}.jpg", self.id), "externalImageUrl": null, "order": order});
        let mut listing = json!({
            "__typename": if self.has_variations() { "VariationListing" } else { "SingleSkuListing" },
            "items": Value::from_iter(self.items.iter().map(|item| self.item(item, has_numbers))),
            "listingId": self.id.to_string(),
            "listingOnHoldPolicies": null,
            "listingTerms": if self.gap == Some(Gap::Terms) { error(FAULT) } else { terms },
            "marketplace": "EBAY_DE",
            "relistParentListingId": self.relisted_from.map(|id| id.to_string()),
            "sellerProduct": {
                "aspects": [],
                "categories": {"primaryCategory": {"categoryId": "20695", "name": "Mugs"}, "secondaryCategory": null},
                "ebayGeneratedTitle": null,
                "images": [image(2), image(1)],
                "title": self.title,
            },
        });
        if self.has_variations() {
            listing["sku"] = json!(self.sku);
        }
        listing
    }

    fn item(&self, item: &Item, has_numbers: bool) -> Value {
        let text = format!("{}.{:02}", item.price / 100, item.price % 100);
        let value = if has_numbers { json!(text.parse::<f64>().ok()) } else { json!(text) };
        let price = json!({"original": {"currency": "EUR", "value": value}, "converted": null});
        let count = |count: u32| Some(count).filter(|_| self.gap != Some(Gap::Quantities));
        let traits = (item.variation_id != 0).then(|| json!({"traits": [{"name": "Type", "value": format!("No. {}", item.variation_id % 1000)}]}));
        json!({
            "auctionDataSummary": null,
            "itemId": format!("item-{}", self.id ^ item.variation_id),
            "itemIdRestReference": format!("v1|{}|{}", self.id, item.variation_id),
            "itemSellerProduct": traits,
            "itemTerms": {
                "availability": {"quantityAvailable": count(item.available), "quantitySold": count(item.sold)},
                "pricingTerms": {
                    "auctionPrice": self.is_auction.then(|| json!({"reservePrice": null, "startingBidPrice": price})),
                    "fixedPrice": (!self.is_auction).then_some(&price),
                },
            },
            "sku": if self.gap == Some(Gap::Skus) { error(FAULT) } else { json!(item.sku) },
        })
    }
}
