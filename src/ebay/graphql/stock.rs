//! Setting quantities, and ending a listing. Neither has an idempotency key, so neither is repeated here.

use serde_json::{Value, json};

use super::{Client, Grant, Result};
use crate::{ebay::StockAnswer, model::quota::Api, notification::payload::field::Field, text};

/// The most quantities in one call.
pub const UPDATES_AT_ONCE: usize = 4;
const MAX_WORDS: usize = 400;

pub struct Update<'a> {
    pub item_id: &'a str,
    /// A variation can be named only by its SKU.
    pub variation: Option<&'a str>,
    pub quantity: u64,
}

impl Update<'_> {
    fn identifier(&self) -> Value {
        self.variation.map_or_else(|| json!({"listingId": self.item_id}), |sku| json!({"sku": sku}))
    }

    /// A failure repeats the identifier as it was sent, and a success always has the listing's id. No order is promised.
    fn answer(&self, result: Field) -> StockAnswer {
        let is_in_listing =
            |entry: &Field| entry.get("listingItemIdentifier/listingId").is(self.item_id);
        let is_own = |entry: &Field| match self.variation {
            Some(sku) => entry.get("listingItemIdentifier/sku").text().as_deref() == Some(sku),
            None => is_in_listing(entry),
        };
        if let Some(failure) = result.get("failures").each().find(is_own) {
            StockAnswer::of_words(words(result, failure))
        } else if result.get("successes").each().any(|success| is_in_listing(&success)) {
            StockAnswer::Accepted
        } else if result.get("__typename").is("BulkUpdateInventoryFailure") {
            StockAnswer::of_words(words(result, Field::ABSENT))
        } else {
            StockAnswer::Refused("the answer does not name this listing".to_owned())
        }
    }
}

impl Client {
    /// The answers come in the order of the updates.
    pub async fn update_inventory(
        &self,
        seller: &Grant,
        updates: &[Update<'_>],
    ) -> Result<Vec<StockAnswer>> {
        let inventory = updates.iter().map(|it| json!({"listingItemIdentifier": it.identifier(), "availableQuantity": it.quantity}));
        let variables = json!({"inventory": Value::from_iter(inventory)});
        let response = self
            .operation(seller, Api::Stock, include_str!("update_inventory.graphql"), variables)
            .await?;
        let result = Field::of(&response.data).get("bulkUpdateInventory");
        Ok(updates.iter().map(|update| update.answer(result)).collect())
    }

    pub async fn end_listing(&self, seller: &Grant, item_id: &str) -> Result<StockAnswer> {
        let response = self
            .operation(
                seller,
                Api::Stock,
                include_str!("end_listing.graphql"),
                json!({"id": item_id}),
            )
            .await?;
        let result = Field::of(&response.data).get("endListing");
        Ok(if result.get("__typename").is("EndListingSuccess") {
            StockAnswer::Accepted
        } else {
            StockAnswer::of_words(words(result, result))
        })
    }
}

/// The violations of `failure`, and then the code of the whole result.
fn words(result: Field, failure: Field) -> String {
    let violations = failure
        .get("violations")
        .each()
        .flat_map(|it| [it.get("violationCode"), it.get("violationDescription")]);
    let words = Vec::from_iter(violations.chain([result.get("errorCode")]).filter_map(Field::text))
        .join(" ");
    text::printable(&String::from_iter(words.chars().take(MAX_WORDS)))
}
