//! The simulator's GraphQL API: tokens, scopes, signatures, limits, and the root fields that it knows.

mod execution;

use std::collections::HashMap;

use chrono::TimeDelta;
use hyper::http::request::Parts;
use serde_json::{Value, json};

pub(super) use self::execution::error;
use super::{
    World,
    oauth::Holder,
    rest::{self, Answer},
};
use crate::{event::Timestamp, http};

#[derive(Default)]
pub struct State {
    /// Whether a bad token is reported inside a 200, and not with a 401. It is not known which eBay does.
    pub rejects_inside_200: bool,
    /// Whether a search of active listings that has no filter gets 504, as eBay warns that it may.
    pub times_out_without_filter: bool,
    /// Each limit for an hour and its count, by the root fields that share it, with commas between them.
    pub limits: HashMap<&'static str, (u64, u64)>,
    /// How often each root field has been asked for.
    pub counts: HashMap<&'static str, usize>,
    /// Where this is set, it gets each request with its answer.
    pub exchanges: Option<Vec<(Value, Value)>>,
}

impl State {
    /// Has eBay name a limit for the gateway's own fields, which nobody reaches.
    pub fn name_ample_limits(&mut self) {
        self.limits
            .insert("sellerListingSearch,sellerListings,bulkUpdateInventory", (1_000_000_000, 0));
    }
}

const ROOT_FIELDS: [&str; 8] = [
    "applicationApiRateLimits",
    "bulkUpdateInventory",
    "endListing",
    "processOrderInquiryRefund",
    "processReturnRefund",
    "proposeKeepItemWithPartialRefund",
    "sellerListingSearch",
    "sellerListings",
];

pub(super) fn call(world: &mut World, head: &Parts, body: &[u8]) -> Answer {
    let refusal =
        |status, code| Ok(http::json(status, &json!({"errors": [execution::error_entry(code)]})));
    let holder = match rest::authorize(world, head, "") {
        Err(_) if world.graphql.rejects_inside_200 => return refusal(200, "UNAUTHENTICATED"),
        holder => holder?,
    };
    let request: Value = serde_json::from_slice(body).unwrap_or_default();
    if request["query"].as_str().is_some_and(|query| query.contains("Refund")) {
        world.signing.verify(head, body, world.now())?;
    }
    let search = &request["variables"]["active"];
    if world.graphql.times_out_without_filter && search.is_object() && search["filters"].is_null() {
        return Ok(http::plain(504, "the search has timed out"));
    }
    // All parts of one answer lag alike.
    let shown_at = world.listings.shown_at(world.now());
    let answer = execution::execute(&request, &mut |field, arguments| {
        let Some(field) = ROOT_FIELDS.into_iter().find(|it| *it == field) else {
            let status = field
                .strip_suffix("Listings")
                .filter(|it| ["active", "ended", "scheduled"].contains(it))?;
            return Some(world.listings.search(
                holder.seller.as_ref()?,
                status,
                &arguments["searchInput"],
                shown_at,
            ));
        };
        if field.contains("Refund") && !world.has_stubs {
            return None;
        }
        Some(resolve(world, &holder, field, &arguments["input"], shown_at).unwrap_or_else(error))
    });
    match answer {
        Ok(answer) => {
            world
                .graphql
                .exchanges
                .iter_mut()
                .for_each(|all| all.push((request.clone(), answer.clone())));
            Ok(http::json(200, &answer))
        }
        Err(execution::UNKNOWN_FIELD) => Err(rest::NOT_SIMULATED),
        Err(code) => refusal(400, code),
    }
}

fn resolve(
    world: &mut World,
    holder: &Holder,
    field: &'static str,
    input: &Value,
    shown_at: Timestamp,
) -> Result<Value, &'static str> {
    *world.graphql.counts.entry(field).or_default() += 1;
    let shared = world
        .graphql
        .limits
        .iter_mut()
        .filter(|(fields, _)| fields.split(',').any(|it| it == field));
    for (_, (limit, count)) in shared {
        *count += 1;
        if count > limit {
            return Err("RATE_LIMITED");
        }
    }
    let seller_with = |scopes| rest::seller_with(holder.clone(), scopes).map_err(|_| "FORBIDDEN");
    let now = world.now();
    let reader = || seller_with(&["sell.listing.read", "sell.listing"]);
    match field {
        "applicationApiRateLimits" => Ok(rate_limits(world)),
        "sellerListingSearch" => {
            reader().map(|_| json!({"__typename": "SellerListingSearchOutput"}))
        }
        "bulkUpdateInventory" => {
            world.listings.bulk_update_inventory(&seller_with(&["sell.listing"])?, input, now)
        }
        "endListing" => world.listings.end_listing(&seller_with(&["sell.listing"])?, input, now),
        "sellerListings" => Ok(world.listings.by_id(&reader()?, input, shown_at)),
        _ => holder
            .seller
            .as_ref()
            .map(|_| json!({"__typename": "RefundSuccess"}))
            .ok_or("FORBIDDEN"),
    }
}

fn rate_limits(world: &World) -> Value {
    let reset_at = Timestamp(world.now() + TimeDelta::hours(1));
    let limits = world.graphql.limits.iter().map(|(fields, (limit, count))| {
        let rate = json!({
            "__typename": "RateLimitWindowByCount",
            "count": count,
            "limit": limit,
            "remaining": limit.saturating_sub(*count),
            "resetAt": reset_at,
            "timeWindow": 3600,
        });
        json!({"rateLimitTarget": fields, "rates": [rate]})
    });
    json!({"apiRateLimits": Vec::from_iter(limits)})
}
