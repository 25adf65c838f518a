//! The list of orders, one order's page, and its shipments.

use std::collections::HashSet;

use askama::Template;
use axum::extract::{Path, RawQuery, State};
use uuid::Uuid;

use super::{
    Answer, Failure,
    facts::{self, Facts},
    lists::seller_names,
    missing, search, see, show,
    story::{Step, Story, Wait, fullness},
    words::{clock, encoded, money, notice},
};
use crate::{
    event::{Event, Protocol, Timestamp, VerifiedBy},
    model::{Shipment, ShipmentState},
    orders::shipments,
    server::{Shared, query::Query},
    store::{EventRow, Filter, OrderTraces, Page, Store, WaitingFetch},
    text::printable,
};

const MAX_ORDERS: usize = 50;
const MAX_SHIPMENTS: usize = 50;

#[derive(Template)]
#[template(path = "orders.html")]
struct Orders {
    orders: Vec<OrderRow>,
    fetches: Vec<WaitingFetch>,
    shipments: Vec<ShipmentRow>,
    older: Option<String>,
}

#[derive(Template)]
#[template(path = "order.html")]
struct Order {
    order_id: String,
    stage: Option<&'static str>,
    facts: Option<Facts>,
    /// Where the facts are from, or why there are none.
    source: String,
    is_erased: bool,
    has_expired: bool,
    waits: Vec<Wait>,
    shipments: Vec<ShipmentRow>,
    steps: Vec<Step>,
    notice: Option<&'static str>,
}

#[derive(Default)]
pub struct OrderRow {
    pub id: String,
    pub seller: String,
    pub buyer: String,
    pub total: String,
    pub stage: &'static str,
    pub changed_at: Option<Timestamp>,
}

#[derive(Clone)]
pub struct ShipmentRow {
    pub shipment: Shipment,
    pub seller: String,
}

impl ShipmentRow {
    /// The label of its button, if it can have one.
    pub fn action(&self) -> Option<&'static str> {
        match self.shipment.state {
            ShipmentState::Pending if self.shipment.unsure_until.is_none() => Some("Withdraw"),
            ShipmentState::Failed if !self.shipment.settled => Some("Dismiss"),
            _ => None,
        }
    }
}

pub async fn shipment_rows(
    store: &Store,
    shipments: Vec<Shipment>,
) -> Result<Vec<ShipmentRow>, Failure> {
    let names = seller_names(store, shipments.iter().map(|it| it.seller).collect()).await?;
    Ok(shipments
        .into_iter()
        .zip(names)
        .map(|(shipment, seller)| ShipmentRow { shipment, seller })
        .collect())
}

/// The orders that these events are about, as they last were. The newest comes first, among both.
pub async fn order_rows(store: &Store, found: &[EventRow]) -> Result<Vec<OrderRow>, Failure> {
    let mut seen = HashSet::new();
    let ids = found.iter().filter_map(EventRow::order_id).filter(|id| seen.insert(*id));
    let ids = Vec::from_iter(ids.take(MAX_ORDERS));
    let events =
        store.events_about(ids.iter().map(|id| id.to_string()).collect(), 40 * MAX_ORDERS).await?;
    let best = ids.iter().filter_map(|id| {
        events.iter().filter(|row| row.order_id() == Some(id)).max_by_key(|row| fullness(row))
    });
    let contents = store.with_content(best.cloned().collect()).await?;
    let rows = contents.into_iter().map(|(row, event)| {
        let changed_at =
            events.iter().find(|it| it.subject == row.subject).map(|it| it.received_at);
        let known =
            OrderRow { id: row.subject.unwrap_or_default(), changed_at, ..OrderRow::default() };
        let Some(Event { data, .. }) = event else { return OrderRow { stage: "expired", ..known } };
        let order = data.typed.order.unwrap_or_default();
        let buyer = order.buyer.as_ref().and_then(|it| it.username.as_deref());
        OrderRow {
            seller: data.origin.seller.unwrap_or_default(),
            buyer: printable(buyer.unwrap_or(if data.redacted { "erased" } else { "" })),
            total: order.total.as_ref().map(money).unwrap_or_default(),
            stage: facts::stage(&order),
            ..known
        }
    });
    Ok(rows.collect())
}

pub async fn list(State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
    let (store, query) = (&intake.context.store, Query::of(&query));
    if let Some(text) = query.get("id") {
        return search::instead(&text);
    }
    let filter = Filter { types: Vec::from_iter("ebay.order.#".parse().ok()), ..Filter::default() };
    let orders =
        order_rows(store, &store.events(filter, Page::first(4 * MAX_ORDERS)).await?).await?;
    let shipments = shipment_rows(store, store.unsent_shipments(MAX_SHIPMENTS).await?).await?;
    let mut fetches = store.waiting_fetches(query.page()).await?;
    let older = query.older(&mut fetches, |it| it.position);
    show(200, Orders { orders, fetches, shipments, older })
}

pub async fn one(
    State(intake): Shared,
    Path(order_id): Path<String>,
    RawQuery(query): RawQuery,
) -> Answer {
    let store = &intake.context.store;
    let (story, traces) =
        (Story::of(store, &order_id).await?, store.order_traces(order_id.clone()).await?);
    if !is_known(&story, traces) {
        return search::instead(&order_id);
    }
    let latest = story.latest();
    let is_erased = traces.is_erased || latest.is_some_and(|it| it.data.redacted);
    let source = match latest.map(|it| &it.data.origin) {
        Some(origin) if origin.verified_by == VerifiedBy::Api => format!("As baygate read it at eBay at {}.", clock(&origin.received_at)),
        Some(origin) if origin.protocol == Protocol::Commerce && !story.fetches.is_empty() => {
            "eBay's notification has only ids. The buyer, the total and the address follow once the order is paid and fetched.".to_owned()
        }
        Some(origin) => format!("From eBay's notification of {}, which may have only a part of the order.", clock(&origin.received_at)),
        None if is_erased => String::new(),
        None if story.has_expired() => "Its last event is older than `store.retention`, so the facts are gone. `baygate orders show` reads the order from eBay.".to_owned(),
        None if story.is_empty() => "baygate has fetched this order, but has no event of it any more. They were erased, or are over 30 days old.".to_owned(),
        None => "No event has the order's content yet.".to_owned(),
    };
    let page = Order {
        stage: latest.and_then(|it| it.data.typed.order.as_ref()).map(facts::stage),
        facts: latest.map(Facts::of),
        waits: story.waits(store).await?,
        steps: story.steps(),
        has_expired: story.has_expired(),
        notice: notice(&Query::of(&query)),
        shipments: shipment_rows(store, story.shipments).await?,
        order_id,
        source,
        is_erased,
    };
    show(200, page)
}

/// Whether the store has anything of an order with this id.
pub fn is_known(story: &Story, traces: OrderTraces) -> bool {
    !story.is_empty() || traces.is_erased || traces.was_fetched
}

pub async fn withdraw(State(intake): Shared, Path((order_id, id)): Path<(String, Uuid)>) -> Answer {
    let store = &intake.context.store;
    let all = store.shipments_of(order_id.clone()).await?;
    let Some(shipment) = all.iter().find(|it| it.id == id) else {
        return missing("The order has no such shipment.");
    };
    let has_failed = shipment.state == ShipmentState::Failed || shipment.unsure_until.is_some();
    let done = match shipments::withdraw(store, shipment).await {
        Ok(_) if has_failed => "dismissed",
        Ok(_) => "withdrawn",
        Err(shipments::Error::TooLate) => "too_late",
        Err(error) => return Err(error.into()),
    };
    see(&format!("/orders/{}?done={done}", encoded(&order_id)))
}
