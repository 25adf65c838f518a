//! The calls that only an application makes through the gateway. Those that move money need a digital
//! signature, as they do for a seller in the EU.

use hyper::http::request::Parts;
use serde_json::json;

use super::{
    Action, Ebay, Instruction, World,
    oauth::SCOPE,
    rest::{self, Answer, Failure},
};
use crate::http;

pub(super) fn call(world: &mut World, head: &Parts, path: &[&str], body: &[u8]) -> Answer {
    let holder = rest::authorize(world, head, "")?;
    let answer = match (head.method.as_str(), path) {
        (_, ["sell", "inventory", ..])
            if http::header(&head.headers, "accept-language") == Some("*") =>
        {
            return Err((400, 25_709, "Invalid value for header Accept-Language"));
        }
        (_, ["sell", "inventory", "v1", path @ ..]) => {
            let (seller, now) = (rest::seller_with(holder, &["sell.inventory"])?, world.now());
            return world.listings.inventory_call(&seller, head, path, body, now);
        }
        _ if !world.has_stubs => return Err(rest::NOT_SIMULATED),
        ("GET", ["buy", "deal", "v1", "deal_item"]) => {
            let is_allowed =
                holder.seller.is_none() && holder.scopes.contains(&format!("{SCOPE}/buy.deal"));
            is_allowed.then(|| json!({"total": 0})).ok_or((403, 1100, "Access denied"))?
        }
        ("GET", ["sell", "finances", "v1", "payout"]) => {
            rest::seller_with(holder, &["sell.finances"])?;
            world.signing.verify(head, body, world.now())?;
            json!({"total": 0, "payouts": []})
        }
        ("POST", ["sell", "feed", "v1", "task", _, "upload_file"]) => {
            http::header(&head.headers, "content-length").ok_or((411, 2004, "Length required"))?;
            json!({})
        }
        _ => return Err(rest::NOT_SIMULATED),
    };
    Ok(http::json(200, &answer))
}

/// Post-Order's answer to a buyer's open request to cancel. eBay's error ids for it are not known.
pub(super) async fn decide_cancellation(
    ebay: &Ebay,
    head: &Parts,
    id: &str,
    is_approved: bool,
    body: &[u8],
) -> Answer {
    const NO_REQUEST: Failure =
        (400, 1003, "The seller has no open request to cancel with this id");
    let instruction = {
        let mut world = ebay.world();
        let seller =
            rest::authorize(&mut world, head, "")?.seller.ok_or((403, 1100, "Access denied"))?;
        http::header(&head.headers, "x-ebay-c-marketplace-id").ok_or((
            400,
            1008,
            "The marketplace is missing",
        ))?;
        if is_approved {
            world.signing.verify(head, body, world.now())?;
        }
        let mut orders = world.fulfillment.orders.get(&seller).into_iter().flatten();
        let order =
            orders.find(|it| it.cancellation_id() == id && it.cancel_request == Some("REQUESTED"));
        Instruction {
            action: Action::Cancel { request: false, decline: !is_approved },
            order_id: Some(
                order.filter(|it| it.cancelled_at.is_none()).ok_or(NO_REQUEST)?.order_id(),
            ),
            endpoint: world.notification.endpoint_for(&seller, "ORDER_CANCELLATION_ACTIVITY"),
            soap_url: None,
            seller,
        }
    };
    // The decision stands even if nobody takes its notification.
    let _ = ebay.follow(instruction).await;
    Ok(http::json(200, &json!({})))
}
