//! A few of the calls that an application makes through the gateway: stock, payouts, cancellations and
//! uploads. Those that move money need a digital signature, as they do for a seller in the EU.

use std::collections::HashMap;

use hyper::http::request::Parts;
use serde_json::{Value, json};

use super::{
    World,
    oauth::SCOPE,
    request::{self, require},
    rest::{self, Answer},
};
use crate::{ebay::trading::Xml, http, notification::document::xml::Element};

#[derive(Default)]
pub struct State {
    /// The quantity that is available, by the seller and the SKU.
    pub stock: HashMap<(String, String), u64>,
}

pub(super) fn call(world: &mut World, head: &Parts, path: &[&str], body: &[u8]) -> Answer {
    let holder = rest::authorize(world, head, "")?;
    let check_signature = |world: &World| world.signing.verify(head, body, world.now());
    let answer = match (head.method.as_str(), path) {
        (_, ["sell", "inventory", ..])
            if http::header(&head.headers, "accept-language") == Some("*") =>
        {
            return Err((400, 25_709, "Invalid value for header Accept-Language"));
        }
        ("GET", ["buy", "deal", "v1", "deal_item"]) => {
            let is_allowed =
                holder.seller.is_none() && holder.scopes.contains(&format!("{SCOPE}/buy.deal"));
            is_allowed.then(|| json!({"total": 0})).ok_or((403, 1100, "Access denied"))?
        }
        ("POST", ["sell", "inventory", "v1", "bulk_update_price_quantity"]) => {
            let seller = rest::seller_with(holder, &["sell.inventory"])?;
            let body: Value = serde_json::from_slice(body).unwrap_or_default();
            let requests = body["requests"]
                .as_array()
                .filter(|it| (1..=25).contains(&it.len()))
                .ok_or((400, 25_002, "A user error has occurred"))?;
            let responses = requests.iter().map(|request| {
                let entry = request["sku"].as_str().zip(request["shipToLocationAvailability"]["quantity"].as_u64());
                world.selling.stock.extend(entry.map(|(sku, quantity)| ((seller.clone(), sku.to_owned()), quantity)));
                json!({"sku": request["sku"], "statusCode": if entry.is_some() { 200 } else { 400 }})
            });
            let responses = Vec::from_iter(responses);
            let status = if responses.iter().all(|it| it["statusCode"] == 200) { 200 } else { 207 };
            return Ok(http::json(status, &json!({"responses": responses})));
        }
        ("GET", ["sell", "finances", "v1", "payout"]) => {
            rest::seller_with(holder, &["sell.finances"])?;
            check_signature(world).map(|()| json!({"total": 0, "payouts": []}))?
        }
        ("POST", ["post-order", "v2", "cancellation", _, "approve"]) => {
            http::header(&head.headers, "x-ebay-c-marketplace-id").ok_or((
                400,
                1008,
                "The marketplace is missing",
            ))?;
            check_signature(world).map(|()| json!({}))?
        }
        ("POST", ["sell", "feed", "v1", "task", _, "upload_file"]) => {
            http::header(&head.headers, "content-length").ok_or((411, 2004, "Length required"))?;
            json!({})
        }
        _ => return Err((404, 2002, "Resource not found")),
    };
    Ok(http::json(200, &answer))
}

impl State {
    pub(super) fn revise_inventory_status(
        &mut self,
        seller: &str,
        request: &Element,
    ) -> request::Answer {
        require(
            (1..=4).contains(&request.all("InventoryStatus").count()),
            "It takes 1 to 4 InventoryStatus.",
        )?;
        request.all("InventoryStatus").try_fold(Xml::default(), |all, entry| {
            let quantity = entry.text_of("Quantity").and_then(|it| it.parse().ok());
            let (sku, quantity) =
                entry.text_of("SKU").zip(quantity).ok_or((37, "SKU or Quantity is missing."))?;
            self.stock.insert((seller.to_owned(), sku.to_owned()), quantity);
            Ok(all.nest(
                "InventoryStatus",
                Xml::default().text("SKU", sku).maybe("ItemID", entry.text_of("ItemID")),
            ))
        })
    }
}
