//! `/api/v1/sellers/{name}/listings`.

use axum::extract::{Path, RawQuery, State};
use clap::ValueEnum;
use serde_json::json;

use super::{Answer, Problem, Query, Shared, json, limit, next_page, seller};
use crate::{
    ebay::graphql::listings::{PAGE_SIZE, Status},
    listings::{Position, import::Import},
};

pub async fn list(
    State(context): Shared,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
) -> Answer {
    let query = Query::strict(&query, &["sku", "status", "limit", "page"])?;
    let status = query.parsed("status", |text| {
        Status::from_str(text, true).map_err(|_| "must be active, scheduled or ended".to_owned())
    })?;
    let status = status.unwrap_or_default();
    let position = query.parsed("page", |token| {
        let position = Position::from_token(token).filter(|it| it.status == status);
        position.ok_or_else(|| "must be as it is in the `next` of a page".to_owned())
    })?;
    let size = limit(query, PAGE_SIZE, PAGE_SIZE)?;
    let (ebay, seller) = seller(&context, &name, query).await?;
    let import = Import::new(&context, ebay, &seller)?;
    let (listings, next) = import
        .page(query.get("sku").as_deref(), position.unwrap_or(Position::first(status)), size)
        .await?;
    let path = format!("/api/v1/sellers/{}/listings", seller.name);
    let next = next.map(|position| next_page(&path, query, "page", position.to_token()));
    json(200, json!({"listings": listings, "next": next}))
}

pub async fn show(
    State(context): Shared,
    Path((name, item_id)): Path<(String, String)>,
    RawQuery(query): RawQuery,
) -> Answer {
    let (ebay, seller) = seller(&context, &name, Query::strict(&query, &[])?).await?;
    let listing = Import::new(&context, ebay, &seller)?.listing(&item_id).await?;
    json(
        200,
        listing.ok_or_else(|| Problem::new(404, "eBay shows no such listing of this seller"))?,
    )
}
