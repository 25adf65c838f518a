//! `/api/v1/sellers/{name}/orders`, with the shipments.

use axum::extract::{Path, RawQuery, State};
use bytes::Bytes;
use serde_json::json;

use super::{Answer, Problem, Query, Shared, json, number, seller};
use crate::{
    calls,
    ebay::fulfillment::PAGE_SIZE,
    model::Parcel,
    notification::references::is_order_id,
    operator,
    orders::{history::History, shipments},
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
    let query = Query::strict(&query, &["since", "until", "limit", "offset"])?;
    let (limit, offset) = (
        super::limit(query, USUAL_ORDERS, PAGE_SIZE)?,
        number(query, "offset")?.unwrap_or(0).max(0) as usize,
    );
    let (ebay, seller) = seller(&context, &name, query).await?;
    let history = History::new(&context, ebay, &seller);
    let span = history
        .span(query.parsed("since", operator::time)?, query.parsed("until", operator::time)?)
        .await;
    let (orders, has_more) = history.page(span, offset, limit).await?;
    let ([since, until], app, offset) = (span, &seller.app, offset + orders.len());
    let next = format!(
        "/api/v1/sellers/{}/orders?app={app}&since={since}&until={until}&limit={limit}&offset={offset}",
        seller.name
    );
    json(200, json!({"orders": orders, "next": has_more.then_some(next)}))
}

pub async fn ship(
    State(context): Shared,
    Path((name, id)): OfOrder,
    RawQuery(query): RawQuery,
    body: Bytes,
) -> Answer {
    let (ebay, seller) = seller(&context, &name, Query::strict(&query, &[])?).await?;
    let body = text::decode(&body, None).map_err(|error| error.to_string())?;
    // An empty body would ship everything, and is more likely a mistake than `{}` is.
    let parcel: Parcel = serde_json::from_str::<serde_json::Map<_, _>>(&body)
        .and_then(|fields| {
            serde_json::from_value(fields.into_iter().filter(|(_, it)| !it.is_null()).collect())
        })
        .map_err(|error| {
            format!(
                r#"the body must be like {{"carrier": "DHL", "tracking_number": "0034"}}: {error}"#
            )
        })?;
    json(202, shipments::submit(&context, ebay, &seller, &id, parcel).await?)
}

pub async fn shipments(
    State(context): Shared,
    Path((name, id)): OfOrder,
    RawQuery(query): RawQuery,
) -> Answer {
    let (ebay, seller) = seller(&context, &name, Query::strict(&query, &[])?).await?;
    calls::settings(ebay)?;
    json(200, json!({"shipments": shipments::of_order(&context, &seller, &id).await?}))
}
