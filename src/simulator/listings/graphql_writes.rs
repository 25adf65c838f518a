//! `bulkUpdateInventory` and `endListing`. eBay lists no codes for their violations, so most here are made up.

use chrono::{DateTime, Utc};
use serde_json::{Value, json};

use super::{State, StockFault, writes::Refusal};

/// The code of an error of execution, after which the result is null.
type Answer = Result<Value, &'static str>;

impl State {
    pub(in crate::simulator) fn bulk_update_inventory(
        &mut self,
        seller: &str,
        input: &Value,
        now: DateTime<Utc>,
    ) -> Answer {
        let entries = input["inventory"]
            .as_array()
            .filter(|all| (1..=4).contains(&all.len()))
            .ok_or("BAD_INPUT_VALUE")?;
        let quantity = |entry: &Value| {
            entry["availableQuantity"].as_u64().and_then(|it| u32::try_from(it).ok())
        };
        let quantities =
            entries.iter().map(quantity).collect::<Option<Vec<_>>>().ok_or("BAD_INPUT_VALUE")?;
        let (mut successes, mut failures, fault) = (Vec::new(), Vec::new(), self.next_fault());
        // No order is promised.
        for (entry, quantity) in entries.iter().zip(quantities).rev() {
            let identifier = &entry["listingItemIdentifier"];
            let item = self.identify(seller, identifier, now);
            match item.and_then(|item| self.write("graphql", item, quantity, fault, now).map(|()| item.0)) {
                Ok(id) => successes.push(json!({"listingItemIdentifier": {"listingId": id.to_string(), "sku": identifier["sku"]}, "warnings": null})),
                Err(refusal) => failures.push(json!({
                    "listingItemIdentifier": {"listingId": identifier["listingId"], "sku": identifier["sku"]},
                    "violations": violations(refusal),
                    "warnings": null,
                })),
            }
        }
        let (kind, code) = match (successes.is_empty(), failures.is_empty()) {
            _ if fault.is_some_and(|fault| fault != StockFault::Refusal) => {
                return Err("INTERNAL_SERVER_ERROR");
            }
            (_, true) => {
                return Ok(
                    json!({"__typename": "BulkUpdateInventorySuccess", "successes": successes}),
                );
            }
            (true, _) => {
                ("BulkUpdateInventoryFailure", "LSTNG_BULK_UPDATE_INVENTORY_FAILURE_ERROR")
            }
            _ => (
                "BulkUpdateInventoryPartialFailure",
                "LSTNG_BULK_UPDATE_INVENTORY_PARTIAL_FAILURE_ERROR",
            ),
        };
        Ok(
            json!({"__typename": kind, "errorCode": code, "errorMessage": "An update has failed.", "successes": successes, "failures": failures}),
        )
    }

    /// The listing's id, and the position of the item. A variation can be named only by its SKU.
    fn identify(
        &self,
        seller: &str,
        identifier: &Value,
        now: DateTime<Utc>,
    ) -> Result<(u64, usize), Refusal> {
        match (identifier["listingId"].as_str(), identifier["sku"].as_str()) {
            (Some(id), None) => {
                let listing = self.own(seller, id).ok_or(Refusal::NotFound)?;
                if listing.has_variations() { Err(Refusal::Other) } else { Ok((listing.id, 0)) }
            }
            (None, Some(sku)) => {
                let active = self
                    .by_seller
                    .get(seller)
                    .into_iter()
                    .flat_map(|all| all.values())
                    .filter(|it| it.status(now) == "active");
                let mut items =
                    active.filter_map(|listing| Some((listing.id, listing.position_of(sku)?)));
                let oldest = items.next().ok_or(Refusal::NotFound)?;
                if items.next().is_some() && self.assume.shared_sku_is_refused {
                    Err(Refusal::Other)
                } else {
                    Ok(oldest)
                }
            }
            _ => Err(Refusal::Other),
        }
    }

    pub(in crate::simulator) fn end_listing(
        &mut self,
        seller: &str,
        input: &Value,
        now: DateTime<Utc>,
    ) -> Answer {
        let identifier = &input["listingIdentifier"];
        input["endListingReason"].as_str().ok_or("BAD_INPUT_VALUE")?;
        let listing = identifier["listingId"].as_str().and_then(|id| self.own(seller, id));
        let refusal = match listing.map(|it| (it.id, it.ended_at)) {
            None => Refusal::NotFound,
            Some((_, Some(_))) => Refusal::Ended,
            Some((id, None)) => {
                self.change(id, now, |listing| {
                    listing.end(now);
                    listing.modified_at = now;
                });
                return Ok(
                    json!({"__typename": "EndListingSuccess", "listing": {"listingId": id.to_string()}, "warnings": null}),
                );
            }
        };
        Ok(
            json!({"__typename": "EndListingValidationError", "errorCode": "LSTNG_END_FAILED", "errorMessage": "It cannot be ended.", "violations": violations(refusal)}),
        )
    }
}

fn violations(refusal: Refusal) -> Value {
    let (code, description) = match refusal {
        Refusal::OtherModel => {
            ("LSTNG_INVENTORY_LISTINGS_NOT_EDITABLE", "The Inventory API manages this listing.")
        }
        Refusal::NotFound => ("LSTNG_SIMULATED_1", "There is no such item."),
        Refusal::Ended => ("LSTNG_SIMULATED_2", "The listing has ended."),
        Refusal::Auction => ("LSTNG_SIMULATED_3", "The listing has no fixed price."),
        Refusal::Zero => ("LSTNG_SIMULATED_4", "The quantity must be at least 1."),
        Refusal::Revisions => ("LSTNG_SIMULATED_5", "The listing has been revised too often."),
        Refusal::Other => ("LSTNG_SIMULATED_6", "This update is not allowed."),
    };
    json!([{"__typename": "StandardListingValidationRuleViolation", "inputPath": [], "violationCode": code, "violationDescription": description}])
}
