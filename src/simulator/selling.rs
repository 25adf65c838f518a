//! A few of the calls that an application makes through the gateway: stock, payouts, cancellations and
//! uploads. Those that move money need a digital signature, as they do for a seller in the EU.

use hyper::http::request::Parts;
use serde_json::json;

use super::{
    World,
    oauth::SCOPE,
    rest::{self, Answer},
};
use crate::http;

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
        (_, ["sell", "inventory", "v1", path @ ..]) => {
            let (seller, now) = (rest::seller_with(holder, &["sell.inventory"])?, world.now());
            return world.listings.inventory_call(&seller, head, path, body, now);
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
