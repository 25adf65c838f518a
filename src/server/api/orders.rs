//! `/api/v1/sellers/{name}/orders`, with the shipments.

use axum::extract::{Path, RawQuery, State};
use bytes::Bytes;
use serde_json::json;

use super::{Answer, Problem, Query, Shared, json, number, seller};
use crate::{
    calls,
    ebay::fulfillment::PAGE_SIZE,
    notification::references::is_order_id,
    operator,
    orders::{
        history::{History, Position},
        shipments,
    },
    text,
};

const USUAL_ORDERS: usize = 50;

type OfOrder = Path<(String, String)>;

pub async fn show(
    State(context): Shared,
    Path((name, id)): OfOrder,
    RawQuery(query): RawQuery,
) -> Answer {
    let (ebay, seller) = seller(&context, &name, Query::strict(&query, &[])?).await?;
    let order = if is_order_id(&id) {
        History::new(&context, ebay, &seller).order(&id).await?
    } else {
        None
    };
    json(200, order.ok_or_else(|| Problem::new(404, "eBay knows no such order of this seller"))?)
}

pub async fn list(
    State(context): Shared,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
) -> Answer {
    let query = Query::strict(&query, &["since", "until", "limit", "offset", "total"])?;
    let limit = super::limit(query, USUAL_ORDERS, PAGE_SIZE)?;
    let count = |name| number(query, name).map(|it| it.map(|count| count.max(0) as usize));
    let (ebay, seller) = seller(&context, &name, query).await?;
    let position = Position {
        since: query.parsed("since", operator::time)?,
        until: query.parsed("until", operator::time)?,
        offset: count("offset")?.unwrap_or(0),
        total: count("total")?,
    };
    let (orders, next) = History::new(&context, ebay, &seller).page(position, limit).await?;
    let next = next.map(|Position { since, until, offset, total }| {
        let path = format!("/api/v1/sellers/{}/orders?app={}", seller.name, seller.app);
        let known = [
            since.map(|it| format!("&since={it}")),
            until.map(|it| format!("&until={it}")),
            total.map(|it| format!("&total={it}")),
        ];
        format!(
            "{path}{}&limit={limit}&offset={offset}",
            String::from_iter(known.into_iter().flatten())
        )
    });
    json(200, json!({"orders": orders, "next": next}))
}

pub async fn ship(
    State(context): Shared,
    Path((name, id)): OfOrder,
    RawQuery(query): RawQuery,
    body: Bytes,
) -> Answer {
    let (ebay, seller) = seller(&context, &name, Query::strict(&query, &[])?).await?;
    let body = text::decode(&body, None)
        .map_err(|error| format!("the body must be JSON in UTF-8, such as {{}}: {error}"))?;
    let parcel = shipments::parse(&body)?;
    json(202, shipments::submit(&context, ebay, &seller, &id, parcel).await?)
}

pub async fn shipments(
    State(context): Shared,
    Path((name, id)): OfOrder,
    RawQuery(query): RawQuery,
) -> Answer {
    let (ebay, seller) = seller(&context, &name, Query::strict(&query, &[])?).await?;
    calls::settings(ebay)?;
    json(200, json!({"shipments": shipments::of_order(&context.store, &seller, &id).await?}))
}

pub async fn withdraw(
    State(context): Shared,
    Path((name, id, shipment_id)): Path<(String, String, String)>,
    RawQuery(query): RawQuery,
) -> Answer {
    let (ebay, seller) = seller(&context, &name, Query::strict(&query, &[])?).await?;
    calls::settings(ebay)?;
    let all = shipments::of_order(&context.store, &seller, &id).await?;
    let shipment =
        all.iter().find(|it| shipment_id.parse() == Ok(it.id)).ok_or(shipments::Error::NotFound)?;
    json(200, shipments::withdraw(&context.store, shipment).await?)
}
