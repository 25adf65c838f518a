//! The one search. An id leads to its page, and any other text to all that has it.

use std::time::Duration;

use askama::Template;
use axum::extract::{RawQuery, State};

use super::{
    Answer,
    lists::stock_rows,
    orders::{OrderRow, ShipmentRow, is_known, order_rows, shipment_rows},
    see, show,
    story::Story,
    words::{age, clock, encoded, span},
};
use crate::{
    model::stock::StockRow,
    operator::SellerRow,
    server::{Shared, query::Query},
    store::{EventRow, Filter, Page, StockFilter},
};

/// Orders are taken from this many of the newest events, and the other lists have a tenth as many rows.
const MAX_EVENTS: usize = 200;
const MAX_ROWS: usize = MAX_EVENTS / 10;

#[derive(Template)]
#[template(path = "search.html")]
struct Results {
    text: String,
    sellers: Vec<SellerRow>,
    orders: Vec<OrderRow>,
    shipments: Vec<ShipmentRow>,
    entries: Vec<(StockRow, String)>,
    /// The events that are about no order.
    rows: Vec<EventRow>,
    has_events: bool,
    retention: Duration,
}

/// For another page whose box has found nothing.
pub fn instead(text: &str) -> Answer {
    see(&format!("/search?q={}", encoded(text)))
}

pub async fn page(State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
    let (store, config) = (&intake.context.store, &intake.context.config);
    let Some(text) = Query::of(&query).get("q") else { return see("/events") };
    if let Ok(id) = text.parse()
        && store.event(id).await?.is_some()
    {
        return see(&format!("/events/{id}"));
    } else if is_known(&Story::of(store, &text).await?, store.order_traces(text.clone()).await?) {
        return see(&format!("/orders/{}", encoded(&text)));
    }
    let sellers = store.sellers_known_as(&text).await?;
    let filter = match sellers.iter().find(|it| it.name.eq_ignore_ascii_case(&text)) {
        Some(seller) => Filter { seller: Some(seller.name.clone()), ..Filter::default() },
        None => Filter { search: Some(text.clone()), ..Filter::default() },
    };
    let events = store.events(filter, Page::first(MAX_EVENTS)).await?;
    let by_sku = StockFilter { seller: None, sku: Some(text.clone()), state: None };
    let results = Results {
        has_events: !events.is_empty() && sellers.is_empty(),
        sellers: sellers.into_iter().map(|seller| SellerRow::of(seller, config)).collect(),
        orders: order_rows(store, &events).await?,
        shipments: shipment_rows(store, store.shipments_with_number(&text, MAX_ROWS).await?)
            .await?,
        entries: stock_rows(store, store.stock(by_sku, Page::first(MAX_ROWS)).await?).await?,
        rows: events.into_iter().filter(|row| row.order_id().is_none()).take(MAX_ROWS).collect(),
        retention: config.store.retention,
        text,
    };
    show(200, results)
}
