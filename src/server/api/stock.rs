//! `/api/v1/sellers/{name}/stock`.

use axum::extract::{Path, RawQuery, State};
use bytes::Bytes;
use clap::ValueEnum;
use serde_json::json;

use super::{Answer, MAX_ROWS, Query, Shared, USUAL_ROWS, json, limit, next_page, number, seller};
use crate::{
    model::stock::EntryState,
    stock::{self, request},
    store::{Page, StockFilter},
    text,
};

pub async fn set(
    State(context): Shared,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
    body: Bytes,
) -> Answer {
    let (ebay, seller) = seller(&context, &name, Query::strict(&query, &[])?).await?;
    let body = text::decode(&body, None)
        .map_err(|error| format!("the body must be JSON in UTF-8: {error}"))?;
    json(
        202,
        json!({"items": stock::submit(&context, ebay, &seller, request::parse(&body)?).await?}),
    )
}

pub async fn list(
    State(context): Shared,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
) -> Answer {
    let query = Query::strict(&query, &["sku", "state", "limit", "before"])?;
    let state = query.parsed("state", |text| {
        EntryState::from_str(text, true)
            .map_err(|_| "must be pending, applied or failed".to_owned())
    })?;
    let (before, limit) =
        (number(query, "before")?.unwrap_or(i64::MAX), limit(query, USUAL_ROWS, MAX_ROWS)?);
    let (_, seller) = seller(&context, &name, query).await?;
    let filter = StockFilter { seller: Some(seller.id), sku: query.get("sku"), state };
    let mut items = context.store.stock(filter, Page { before, limit: limit + 1 }).await?;
    let has_more = items.drain(limit.min(items.len())..).count() > 0;
    let path = format!("/api/v1/sellers/{}/stock", seller.name);
    let next = items
        .last()
        .filter(|_| has_more)
        .map(|last| next_page(&path, query, "before", last.position));
    json(200, json!({"items": items, "next": next}))
}
