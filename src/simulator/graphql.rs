//! The simulator's GraphQL API: tokens, scopes, signatures and limits, for a few root fields. It has no listings.

use std::collections::HashMap;

use chrono::TimeDelta;
use graphql_parser::query::{Definition, OperationDefinition, Selection, parse_query};
use hyper::http::request::Parts;
use serde_json::{Value, json};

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
    /// Each limit and its count, by the root fields that share it, with commas between them.
    pub limits: HashMap<&'static str, (u64, u64)>,
}

pub(super) fn call(world: &mut World, head: &Parts, body: &[u8]) -> Answer {
    let failure = |code: &str| json!({"message": "The request has failed.", "extensions": {"errorCode": code}});
    let holder = match rest::authorize(world, head, "") {
        Err(_) if world.graphql.rejects_inside_200 => {
            return Ok(http::json(200, &json!({"errors": [failure("UNAUTHENTICATED")]})));
        }
        holder => holder?,
    };
    let request: Value = serde_json::from_slice(body).unwrap_or_default();
    let document = request["query"].as_str().and_then(|query| parse_query::<&str>(query).ok());
    let selections = match document.as_ref().and_then(|it| it.definitions.first()) {
        Some(Definition::Operation(OperationDefinition::SelectionSet(set))) => set,
        Some(Definition::Operation(OperationDefinition::Query(it))) => &it.selection_set,
        Some(Definition::Operation(OperationDefinition::Mutation(it))) => &it.selection_set,
        _ => return Ok(http::json(400, &json!({"errors": [failure("GRAPHQL_PARSE_FAILED")]}))),
    };
    let (mut data, mut errors) = (json!({}), Vec::new());
    for selection in &selections.items {
        let Selection::Field(field) = selection else { continue };
        if field.name.contains("Refund") {
            world.signing.verify(head, body, world.now())?;
        }
        let result = resolve(world, &holder, field.name);
        data[field.alias.unwrap_or(field.name)] =
            result.map_err(|code| errors.push(failure(code))).unwrap_or_default();
    }
    Ok(http::json(
        200,
        &if errors.is_empty() {
            json!({"data": data})
        } else {
            json!({"data": data, "errors": errors})
        },
    ))
}

fn resolve(world: &mut World, holder: &Holder, field: &str) -> Result<Value, &'static str> {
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
    match field {
        "applicationApiRateLimits" => {
            let reset_at = Timestamp(world.now() + TimeDelta::hours(1));
            let limits = world.graphql.limits.iter().map(|(fields, (limit, count))| {
                let rate = json!({"count": count, "limit": limit, "remaining": limit.saturating_sub(*count), "resetAt": reset_at, "timeWindow": 3600});
                json!({"rateLimitTarget": fields, "rates": [rate]})
            });
            Ok(json!({"apiRateLimits": Vec::from_iter(limits)}))
        }
        "sellerListings" | "sellerListingSearch" => {
            seller_with(&["sell.listing.read", "sell.listing"])
                .map(|_| json!({"__typename": format!("S{}Output", &field[1..])}))
        }
        "processOrderInquiryRefund"
        | "processReturnRefund"
        | "proposeKeepItemWithPartialRefund" => {
            holder.seller.as_ref().map(|_| json!({})).ok_or("FORBIDDEN")
        }
        _ => Err("GRAPHQL_VALIDATION_FAILED"),
    }
}
