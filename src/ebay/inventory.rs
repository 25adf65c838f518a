//! The Inventory API, through which alone the stock of its own listings can be set.

use reqwest::Method;
use serde_json::{Value, json};

use super::{Client, Error, Grant, Result, Tries, rest::Call};
use crate::{
    http,
    model::quota::Api,
    notification::{payload::field::Field, references::is_item_id},
};

/// The errors for a SKU that this API does not have, or does not take.
const NOT_FOUND: [u64; 4] = [25_702, 25_707, 25_710, 25_713];
/// eBay wants one with each write, although a quantity has no language.
const LANGUAGES: [(&str, &str); 10] = [
    ("EBAY_AT", "de-AT"),
    ("EBAY_AU", "en-AU"),
    ("EBAY_CA", "en-CA"),
    ("EBAY_DE", "de-DE"),
    ("EBAY_ES", "es-ES"),
    ("EBAY_FR", "fr-FR"),
    ("EBAY_GB", "en-GB"),
    ("EBAY_IT", "it-IT"),
    ("EBAY_NL", "nl-NL"),
    ("EBAY_PL", "pl-PL"),
];

/// An offer that has a listing.
pub struct Offer {
    pub offer_id: String,
    pub item_id: String,
    pub is_published: bool,
    pub payload: Value,
}

impl Client {
    /// An offer gets a new id when it is relisted, so they are looked up before each write.
    pub async fn offers(&self, seller: &Grant, sku: &str) -> Result<Vec<Offer>> {
        let mut url = self.url("sell/inventory/v1/offer");
        url.query_pairs_mut().append_pair("sku", sku).append_pair("limit", "100");
        let mut answer: Value =
            match self.call(seller, Tries::Once, Call::get(Api::Inventory, url)).await {
                Err(error)
                    if error.status() == Some(404)
                        || error.id().is_some_and(|id| NOT_FOUND.contains(&id)) =>
                {
                    return Ok(Vec::new());
                }
                answer => answer?.json()?,
            };
        let offers = answer
            .get_mut("offers")
            .and_then(Value::as_array_mut)
            .map(std::mem::take)
            .unwrap_or_default();
        let offers = offers.into_iter().filter_map(|payload| {
            let offer = Field::of(&payload);
            let (offer_id, item_id) =
                (offer.get("offerId").text()?, offer.get("listing/listingId").text()?);
            let is_published = offer.get("status").is("PUBLISHED");
            (is_item_id(&item_id) && payload["sku"] == sku).then_some(Offer {
                offer_id,
                item_id,
                is_published,
                payload,
            })
        });
        Ok(offers.collect())
    }

    pub async fn warehouse_count(&self, seller: &Grant, sku: &str) -> Result<usize> {
        let url = http::with_segment(&self.url("sell/inventory/v1/inventory_item"), sku);
        let item: Value =
            self.call(seller, Tries::Once, Call::get(Api::Inventory, url)).await?.json()?;
        Ok(Field::of(&item)
            .get("availability/shipToLocationAvailability/availabilityDistributions")
            .each()
            .count())
    }

    /// With `also_item`, it sets the quantity of the inventory item too, which all offers of the SKU share.
    pub async fn set_offer_quantity(
        &self,
        seller: &Grant,
        offer: &Offer,
        quantity: u64,
        also_item: bool,
    ) -> Result<()> {
        let mut request = json!({"sku": offer.payload["sku"], "offers": [{"offerId": offer.offer_id, "availableQuantity": quantity}]});
        if also_item {
            request["shipToLocationAvailability"] = json!({"quantity": quantity});
        }
        let language = LANGUAGES
            .iter()
            .find(|(marketplace, _)| offer.payload["marketplaceId"] == *marketplace);
        let call = Call {
            method: Method::POST,
            body: Some(json!({"requests": [request]})),
            language: Some(language.map_or("en-US", |(_, language)| language)),
            ..Call::get(Api::Inventory, self.url("sell/inventory/v1/bulk_update_price_quantity"))
        };
        let answer: Value = self.call(seller, Tries::Once, call).await?.json()?;
        // Only an entry's own 200 means that it has worked.
        let mut entries = answer["responses"].as_array().into_iter().flatten();
        match entries.find(|entry| entry["statusCode"] != 200) {
            None if answer["responses"][0].is_null() => {
                Err(Error::Unreadable("it has no entry for the offer".to_owned()))
            }
            None => Ok(()),
            Some(entry) => {
                let error = &entry["errors"][0];
                Err(self.api_error(
                    207,
                    error["errorId"].as_u64(),
                    error["message"].as_str().unwrap_or_default(),
                    None,
                ))
            }
        }
    }
}
