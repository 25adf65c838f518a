//! The Inventory API: offers, items, and bulkUpdatePriceQuantity. A listing has one offer for each of its SKUs.

use std::collections::BTreeSet;

use chrono::{DateTime, Utc};
use hyper::http::request::Parts;
use serde_json::{Value, json};

use super::{Listing, State, StockFault, writes::Refusal};
use crate::{
    http,
    simulator::{
        purchase::cents,
        rest::{Answer, Failure, NOT_SIMULATED},
    },
};

impl State {
    pub(in crate::simulator) fn inventory_call(
        &mut self,
        seller: &str,
        head: &Parts,
        path: &[&str],
        body: &[u8],
        now: DateTime<Utc>,
    ) -> Answer {
        match (head.method.as_str(), path) {
            ("GET", ["offer"]) => self.offers(
                seller,
                &http::parameter(head.uri.query().unwrap_or_default(), "sku").unwrap_or_default(),
                now,
            ),
            ("GET", ["inventory_item"]) => {
                self.inventory_items(seller, head.uri.query().unwrap_or_default())
            }
            ("GET", ["inventory_item", sku]) => {
                let sku = percent_encoding::percent_decode_str(sku).decode_utf8_lossy();
                Ok(http::json(200, &self.inventory_item(seller, &sku)?))
            }
            ("POST", ["bulk_update_price_quantity"]) => {
                http::header(&head.headers, "content-language").ok_or((
                    400,
                    25_709,
                    "Invalid value for header Content-Language",
                ))?;
                self.bulk_update(seller, &serde_json::from_slice(body).unwrap_or_default(), now)
            }
            _ => Err(NOT_SIMULATED),
        }
    }

    /// Each with the position of the SKU's item.
    fn with_offer<'a>(
        &'a self,
        seller: &str,
        sku: &'a str,
    ) -> impl Iterator<Item = (&'a Listing, usize)> {
        let listings = self
            .by_seller
            .get(seller)
            .into_iter()
            .flat_map(|all| all.values())
            .filter(|it| it.is_inventory);
        listings.filter_map(move |listing| Some((listing, listing.position_of(sku)?)))
    }

    fn offers(&self, seller: &str, sku: &str, now: DateTime<Utc>) -> Answer {
        let listings = self.as_they_were(seller, self.shown_at(now)).filter(|it| it.is_inventory);
        let offers = Vec::from_iter(listings.filter_map(|listing| {
            let position = listing.position_of(sku)?;
            let item = &listing.items[position];
            let status = match listing.ended_at {
                Some(_) => "ENDED",
                None if listing.items.iter().all(|item| item.available == 0) => "OUT_OF_STOCK",
                None => "ACTIVE",
            };
            Some(json!({
                "offerId": offer_id(listing, position),
                "sku": sku,
                "marketplaceId": "EBAY_DE",
                "format": if listing.is_auction { "AUCTION" } else { "FIXED_PRICE" },
                "availableQuantity": self.offered.get(&(listing.id, item.variation_id)).unwrap_or(&item.available),
                "pricingSummary": {"price": {"value": format!("{}.{:02}", item.price / 100, item.price % 100), "currency": "EUR"}},
                "status": if listing.ended_at.is_some() { "UNPUBLISHED" } else { "PUBLISHED" },
                "listing": {"listingId": listing.id.to_string(), "listingStatus": status, "soldQuantity": item.sold},
            }))
        }));
        if offers.is_empty() {
            return Err((404, 25_713, "This Offer is not available."));
        }
        Ok(http::json(200, &json!({"total": offers.len(), "size": offers.len(), "offers": offers})))
    }

    /// Here `offset` is the number of a page.
    fn inventory_items(&self, seller: &str, query: &str) -> Answer {
        let number = |name| http::parameter(query, name).and_then(|it| it.parse::<usize>().ok());
        let (limit, page) =
            (number("limit").unwrap_or(25).clamp(1, 200), number("offset").unwrap_or(0));
        let listings = self.by_seller.get(seller).into_iter().flat_map(|all| all.values());
        let items = listings.filter(|it| it.is_inventory).flat_map(|it| &it.items);
        let skus = BTreeSet::from_iter(items.filter_map(|item| item.sku.as_deref()));
        let shown = skus.iter().skip(page.saturating_mul(limit)).take(limit);
        let items =
            shown.map(|sku| self.inventory_item(seller, sku)).collect::<Result<Vec<_>, _>>()?;
        let mut answer = json!({"total": skus.len(), "size": items.len(), "limit": limit, "inventoryItems": items});
        if page.saturating_add(1).saturating_mul(limit) < skus.len() {
            let path = "https://api.ebay.com/sell/inventory/v1/inventory_item";
            answer["next"] = format!("{path}?offset={}&limit={limit}", page + 1).into();
        }
        Ok(http::json(200, &answer))
    }

    fn inventory_item(&self, seller: &str, sku: &str) -> Result<Value, Failure> {
        let (listing, position) = self.with_offer(seller, sku).last().ok_or((
            404,
            25_710,
            "We did not find the resource.",
        ))?;
        let mut availability = json!({"quantity": listing.items[position].available});
        if listing.warehouses > 0 {
            let warehouses = (0..listing.warehouses)
                .map(|n| json!({"merchantLocationKey": format!("warehouse-{n}"), "quantity": 1}));
            availability["availabilityDistributions"] = warehouses.collect();
        }
        Ok(json!({"sku": sku, "availability": {"shipToLocationAvailability": availability}}))
    }

    fn bulk_update(&mut self, seller: &str, body: &Value, now: DateTime<Utc>) -> Answer {
        let requests = body["requests"].as_array().filter(|all| !all.is_empty()).ok_or((
            400,
            25_002,
            "A user error has occurred",
        ))?;
        if requests.len() > 25 {
            return Err((400, 25_712, "There are too many requests."));
        }
        let fault = self.next_fault();
        let responses = Vec::from_iter(requests.iter().map(|request| match self.update(seller, request, fault, now) {
            Ok(()) => json!({"sku": request["sku"], "statusCode": 200}),
            Err((status, id, message)) => json!({"sku": request["sku"], "statusCode": status, "errors": [{"errorId": id, "message": message}]}),
        }));
        let status = match responses.iter().filter(|it| it["statusCode"] == 200).count() {
            _ if fault.is_some_and(|fault| fault != StockFault::Refusal) => {
                return Err((500, 25_001, "A system error has occurred."));
            }
            0 => 400,
            good if good < responses.len() => 207,
            _ => 200,
        };
        Ok(http::json(status, &json!({"responses": responses})))
    }

    /// The item's quantity reaches each offer of the SKU that the request gives no quantity of its own.
    fn update(
        &mut self,
        seller: &str,
        request: &Value,
        fault: Option<StockFault>,
        now: DateTime<Utc>,
    ) -> Result<(), Failure> {
        const UNKNOWN: Failure = (400, 25_604, "The SKU or the offer was not found.");
        let published = self
            .with_offer(seller, request["sku"].as_str().ok_or(UNKNOWN)?)
            .filter(|(it, _)| it.ended_at.is_none());
        let offers = Vec::from_iter(
            published
                .map(|(listing, position)| (offer_id(listing, position), (listing.id, position))),
        );
        let named = request["offers"].as_array().map_or(&[][..], Vec::as_slice);
        if offers.is_empty()
            || named.iter().any(|it| offers.iter().all(|(id, _)| it["offerId"] != **id))
        {
            return Err(UNKNOWN);
        }
        let mut has_zero = false;
        for (id, item) in offers {
            let offer = named.iter().find(|it| it["offerId"] == id).unwrap_or(&Value::Null);
            if !offer["price"].is_null() {
                let price = offer["price"]["value"].as_str().and_then(|it| cents(it).ok());
                let price = price.ok_or((400, 25_016, "The price is invalid."))?;
                self.change(item.0, now, |listing| {
                    (listing.items[item.1].price, listing.modified_at) = (price, now)
                });
            }
            let own = offer["availableQuantity"].as_u64();
            let Some(quantity) = own.or(request["shipToLocationAvailability"]["quantity"].as_u64())
            else {
                continue;
            };
            let quantity = quantity
                .try_into()
                .map_err(|_| (400, 25_709, "Invalid value for the quantity."))?;
            has_zero |= quantity == 0;
            self.write("inventory", item, quantity, fault, now).map_err(
                |refusal| match refusal {
                    Refusal::Revisions => (
                        400,
                        25_001,
                        "You have exceeded your maximum call limit of 250 for item per day.",
                    ),
                    _ => (400, 25_002, "A user error has occurred. This update is not allowed."),
                },
            )?;
        }
        // eBay's sandbox has refused 0, and applied it all the same.
        if has_zero && !self.assume.out_of_stock_control {
            Err((400, 25_004, "The listing has an invalid quantity."))
        } else {
            Ok(())
        }
    }
}

fn offer_id(listing: &Listing, position: usize) -> String {
    format!("{}{position:03}", listing.id)
}
