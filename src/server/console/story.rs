//! All that the store knows of one order: how it last was, what has happened, and what is awaited.

use super::{
    facts::{self, joined},
    words::{clock, money},
};
use crate::{
    event::{Event, Order},
    model::{CancelState, Shipment, ShipmentState},
    notification::{
        catalogue::{self, SHIPMENT_FAILED},
        references::named_orders,
    },
    store::{self, Delivery, EventRow, Filter, Page, State, Store, WaitingFetch},
    text::printable,
};

const MAX_EVENTS: usize = 200;
/// For this many events that are still owed, the page says why.
const MAX_EXPLAINED: usize = 10;

pub struct Story {
    /// The oldest first.
    events: Vec<(EventRow, Option<Event>)>,
    pub shipments: Vec<Shipment>,
    pub fetches: Vec<WaitingFetch>,
}

/// One event, in plain words.
pub struct Step {
    pub row: EventRow,
    pub text: String,
}

/// Something that baygate waits for, and the event that it is about.
pub struct Wait {
    pub text: String,
    pub event_id: Option<String>,
}

impl Story {
    pub async fn of(store: &Store, order_id: &str) -> Result<Self, store::Error> {
        let filter = Filter { search: Some(order_id.to_owned()), ..Filter::default() };
        let mut rows = store.events(filter, Page::first(MAX_EVENTS)).await?;
        // The search also finds what has this text as a SKU or a name.
        rows.retain(|row| row.order_id().is_none_or(|id| id == order_id));
        rows.reverse();
        let mut events = store.with_content(rows).await?;
        events.retain(|(row, event)| {
            row.order_id().is_some()
                || event.as_ref().is_some_and(|it| orders_of(it).iter().any(|id| id == order_id))
        });
        let (shipments, fetches) = (
            store.shipments_of(order_id.to_owned()).await?,
            store.fetches_of(order_id.to_owned()).await?,
        );
        Ok(Self { events, shipments, fetches })
    }

    pub fn is_empty(&self) -> bool {
        self.events.is_empty() && self.shipments.is_empty() && self.fetches.is_empty()
    }

    /// The event that shows the order best.
    pub fn latest(&self) -> Option<&Event> {
        let own = self.events.iter().filter(|(row, _)| row.order_id().is_some());
        own.max_by_key(|(row, _)| fullness(row))?.1.as_ref()
    }

    pub fn has_expired(&self) -> bool {
        self.events.iter().any(|(row, _)| row.content == "expired")
    }

    pub fn steps(&self) -> Vec<Step> {
        let mut before = None;
        let steps = self.events.iter().map(|(row, event)| {
            let text = sentence(&row.kind, event.as_ref(), before);
            if is_fetched(row) {
                before = event.as_ref().and_then(|it| it.data.typed.order.as_ref());
            }
            Step { row: row.clone(), text }
        });
        steps.collect()
    }

    pub async fn waits(&self, store: &Store) -> Result<Vec<Wait>, store::Error> {
        let fetches = self.fetches.iter().map(|fetch| {
            format!(
                "For the order from eBay: {}. The next try is at {}.",
                fetch.reason,
                clock(&fetch.next_attempt_at)
            )
        });
        let pending = self.shipments.iter().filter(|it| it.state == ShipmentState::Pending);
        let shipments = pending.map(|it| {
            let number = it.parcel.tracking_number.as_deref().unwrap_or("without a number");
            format!("For eBay to show the parcel {number}.")
        });
        let texts = fetches.chain(shipments).chain(self.next_move().map(str::to_owned));
        let mut waits = Vec::from_iter(texts.map(|text| Wait { text, event_id: None }));
        let owed = self.events.iter().filter(|(row, _)| !row.state.is_settled());
        for (row, _) in owed.take(MAX_EXPLAINED) {
            let deliveries = store.deliveries(row.seq).await?;
            waits.extend(deliveries.iter().filter(|it| !it.state.is_settled()).map(|delivery| {
                Wait {
                    text: format!(
                        "For `{}` to take {}. {}",
                        delivery.destination,
                        row.kind,
                        self.obstacle(delivery)
                    ),
                    event_id: Some(row.id.clone()),
                }
            }));
        }
        Ok(waits)
    }

    /// What the seller or the application has to do.
    fn next_move(&self) -> Option<&'static str> {
        let order = self.latest().filter(|it| !it.data.redacted)?.data.typed.order.as_ref()?;
        let has = |state| self.shipments.iter().any(|it| it.state == state);
        if order.is_void() {
            None
        } else if order.cancellation() == Some(CancelState::Requested) {
            Some("For the seller to answer the buyer's request to cancel.")
        } else if !order.is_paid()
            || order.has_left()
            || has(ShipmentState::Pending)
            || order.fulfillment_method.as_deref() != Some("ship")
        {
            None
        } else if has(ShipmentState::Failed) {
            Some("For a corrected shipment, since one has failed.")
        } else {
            Some("For the order to be shipped, by your application or at eBay.")
        }
    }

    fn obstacle(&self, delivery: &Delivery) -> String {
        let ahead = delivery.waits_for.map(|id| {
            let row = self.events.iter().find(|(row, _)| row.id == id.to_string());
            format!("It waits behind {}.", row.map_or("an earlier event", |(row, _)| &row.kind))
        });
        let parts = [
            delivery
                .is_paused
                .then(|| "That webhook is paused. You can resume it on the overview.".to_owned()),
            (delivery.state == State::SetAside)
                .then(|| "It is set aside until you replay it.".to_owned()),
            (delivery.state == State::Unrouted).then(|| "No queue is bound for it.".to_owned()),
            delivery.last_status.as_ref().map(|status| format!("The last try: {status}.")),
            ahead.or(delivery
                .next_attempt_at
                .map(|time| format!("The next try is at {}.", clock(&time)))),
        ];
        joined(parts.into_iter().flatten(), " ").unwrap_or("It has not been tried yet.".to_owned())
    }
}

/// The orders that an event is about.
pub fn orders_of(event: &Event) -> Vec<String> {
    named_orders(event, None).map(|it| it.order_ids).unwrap_or_default()
}

/// Whether baygate has made this event from the order as it read it at eBay.
pub fn is_fetched(row: &EventRow) -> bool {
    row.protocol == "poll" && row.kind != SHIPMENT_FAILED
}

/// Of an order's events, the greatest shows it best. A JSON notification has little more than ids. The newest
/// step counts even if it has expired, since a replay keeps an older one for longer.
pub fn fullness(row: &EventRow) -> impl Ord + use<> {
    let has_content = matches!(&*row.content, "whole" | "redacted");
    let is_step = is_fetched(row);
    (
        is_step,
        is_step || has_content,
        row.protocol == "platform",
        row.kind != SHIPMENT_FAILED,
        row.seq,
    )
}

/// What an event means. `before` is the order as the last step had it.
fn sentence(kind: &str, event: Option<&Event>, before: Option<&Order>) -> String {
    let typed = event.map(|it| &it.data.typed);
    let order = typed.and_then(|it| it.order.as_ref());
    let (text, detail) = match kind {
        "ebay.order.created" => ("eBay reported a sale", None),
        "ebay.order.confirmed" => ("eBay reported the checkout", None),
        "ebay.order.paid" => ("The buyer paid", order.and_then(|it| it.total.as_ref()).map(money)),
        "ebay.order.shipped" => ("eBay reported a shipment", order.and_then(parcel_list)),
        "ebay.order.fulfilled" => ("All of it was shipped", order.and_then(parcel_list)),
        "ebay.order.refunded" => (
            "The buyer got a refund",
            order.and_then(|it| it.refunds.last()?.amount.as_ref()).map(money),
        ),
        "ebay.order.cancelled" => ("The order was cancelled", None),
        "ebay.order.updated" => {
            ("The order changed", order.zip(before).and_then(|(now, before)| changes(now, before)))
        }
        SHIPMENT_FAILED => (
            "A shipment did not reach eBay",
            typed.and_then(|it| it.shipment_failure.as_ref()?.advice.clone()),
        ),
        "ebay.cancellation.requested" => ("The buyer asked to cancel", None),
        "ebay.cancellation.declined" => ("The seller declined to cancel", None),
        "ebay.cancellation.completed" => ("eBay reported the cancellation", None),
        "ebay.return.created" => ("The buyer asked for a return", None),
        "ebay.inquiry.created" => ("The buyer said that it has not arrived", None),
        _ => {
            let step = kind.rsplit('.').next().unwrap_or_default().replace('_', " ");
            return format!("About the {}: {step}.", catalogue::family(kind).replace('_', " "));
        }
    };
    let detail = detail.map(|it| format!(": {}", printable(it.trim_end_matches('.'))));
    format!("{text}{}.", detail.unwrap_or_default())
}

fn parcel_list(order: &Order) -> Option<String> {
    joined(facts::parcels(order).iter().map(facts::parcel), ", ")
}

fn changes(now: &Order, before: &Order) -> Option<String> {
    let changes = [
        (now.shipping_address != before.shipping_address)
            .then(|| "it has a new address".to_owned()),
        now.cancel_state
            .as_ref()
            .filter(|_| now.cancel_state != before.cancel_state)
            .map(|state| format!("its cancellation is {state}")),
        parcel_list(now)
            .filter(|_| facts::parcels(now) != facts::parcels(before))
            .map(|all| format!("its parcels are {all}")),
    ];
    joined(changes.into_iter().flatten(), ", and ")
}
