//! Which lines of an order a shipment has, and which of them eBay shows. No I/O.

use super::refusal::{Refusal, TOO_MANY_UNITS, UNKNOWN_LINE};
use crate::text::compact;
use crate::{
    event::{LineItem, Order, Tracking},
    model::{FulfillmentState::Fulfilled, Shipment},
};

#[derive(Clone, Copy)]
pub struct Line<'a> {
    item: &'a LineItem,
    pub quantity: u64,
}

impl Line<'_> {
    pub fn is_shipped(&self) -> bool {
        self.item.is(Fulfilled)
    }

    pub fn id(&self) -> String {
        self.item.transaction_id.clone().unwrap_or_default()
    }
}

fn whole(item: &LineItem) -> Line<'_> {
    Line { item, quantity: item.quantity.unwrap_or(1) }
}

/// The parcels that eBay shows with this line in them. One that lists no lines has those that are shipped.
fn parcels_with<'a>(item: &'a LineItem, order: &'a Order) -> impl Iterator<Item = &'a Tracking> {
    let has_line = |parcel: &&Tracking| match &parcel.line_item_ids[..] {
        [] => item.is(Fulfilled),
        ids => ids
            .iter()
            .any(|id| [&item.line_item_id, &item.transaction_id].contains(&&Some(id.clone()))),
    };
    order.shipment.iter().flat_map(|it| &it.tracking).filter(has_line)
}

fn has_number(item: &LineItem, order: &Order) -> bool {
    parcels_with(item, order).any(|parcel| parcel.number.is_some())
}

/// Whether eBay shows the line under this number. With no number, the line has only to have left.
pub fn is_shown(number: Option<&str>, Line { item, .. }: Line, order: &Order) -> bool {
    let mut shown = parcels_with(item, order).map(|parcel| parcel.number.as_deref());
    match number {
        Some(number) => shown.flatten().any(|it| compact(it).eq_ignore_ascii_case(number)),
        None => item.is(Fulfilled) || shown.any(|it| it.is_none()),
    }
}

/// Those that the shipment names, or else the ones that it had at its first write.
///
/// Before that, it has the lines that are still to ship. If there are none, it has those that are shipped without
/// a number, or else those that are shipped under its own.
pub fn of<'a>(
    Shipment { parcel, progress, .. }: &Shipment,
    order: &'a Order,
) -> Result<Vec<Line<'a>>, Refusal> {
    let find = |id: &str| {
        order
            .line_items
            .iter()
            .find(|it| it.transaction_id.as_deref() == Some(id))
            .map(whole)
            .ok_or(UNKNOWN_LINE)
    };
    if !parcel.line_items.is_empty() {
        let named = parcel.line_items.iter().map(|named| {
            let bought = find(named.transaction_id())?;
            let quantity = named.quantity.unwrap_or(bought.quantity);
            if quantity <= bought.quantity {
                Ok(Line { quantity, ..bought })
            } else {
                Err(TOO_MANY_UNITS)
            }
        });
        return named.collect();
    } else if !progress.lines.is_empty() {
        return progress.lines.iter().map(|id| find(id)).collect();
    }
    let number = parcel.tracking_number.as_deref();
    let is_due = |line: Line| !line.item.refunded_in_full;
    let choices: [&dyn Fn(Line) -> bool; 3] = [
        &|line| is_due(line) && !line.item.is(Fulfilled),
        &|line| is_due(line) && !has_number(line.item, order),
        &|line| is_shown(number, line, order),
    ];
    let mut chosen = choices.iter().map(|is_in| {
        Vec::from_iter(order.line_items.iter().map(whole).filter(|line| is_in(*line)))
    });
    Ok(chosen.find(|lines| !lines.is_empty()).unwrap_or_default())
}

/// Whether nothing is left to do about a shipment that has failed.
pub fn is_settled(shipment: &Shipment, order: &Order) -> bool {
    let is_done = |item: &LineItem| {
        item.refunded_in_full
            || (item.is(Fulfilled) && (!shipment.progress.adds_number || has_number(item, order)))
    };
    order.is_void()
        || match of(shipment, order) {
            Ok(lines) => lines.iter().all(|line| is_done(line.item)),
            Err(_) => order.line_items.iter().all(is_done),
        }
}
