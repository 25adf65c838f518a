//! Events from eBay's answers to polling. They come one for each line item, as notifications do.

use serde_json::{Value, json};

use super::{Arrival, EventParts, field::Field, identity, members};
use crate::{
    event::{Event, Origin, Protocol, Timestamp, Typed, User, VerifiedBy},
    notification::{document::xml::Element, payload::Node},
};

/// One seller's answer to one call.
#[derive(Clone, Copy)]
pub struct Poll<'a> {
    pub seller: &'a User,
    pub arrival: Arrival<'a>,
}

impl Poll<'_> {
    /// Each step that each line of an `Order` has reached, in order, with the time of that step.
    ///
    /// A confirmation comes twice: under the id of a line's first, and under an id that says what
    /// the line has by now. The store takes one only if it adds a payment or an address.
    pub fn order(self, order: &Element) -> Vec<Event> {
        let mut order = Node::of_type(order, "OrderType").to_value();
        let lines = order.pointer_mut("/TransactionArray/Transaction").map(Value::take);
        let (lines, mut events) = (lines.unwrap_or_default(), Vec::new());
        for line in lines.as_array().into_iter().flatten() {
            order["TransactionArray"]["Transaction"] = json!([line]);
            let (whole, sale) = (Field::of(&order), Field::of(line));
            let Some(mut typed) = members::sale(sale, Field::ABSENT, whole) else { continue };
            members::add_sums_of_lines(&mut typed, Field::of(&lines));
            let ids = [
                sale.get("Item/ItemID"),
                sale.get("TransactionID").or(sale.get("OrderLineItemID")),
            ];
            let (identity, has_ids) = match ids.map(Field::text) {
                [Some(item), Some(sale)] => (format!("{item} {sale}"), true),
                _ => (line.to_string(), false),
            };
            let mut steps = vec![("ebay.order.created", identity.clone(), typed.created_at)];
            if whole.get("CheckoutStatus/Status").is("Complete") && !typed.is_void() {
                let time = typed.payment.as_ref().and_then(|it| it.paid_at).or(typed.created_at);
                steps.push(("ebay.order.confirmed", identity.clone(), time));
                let (paid, address) = (typed.is_paid(), typed.has_address());
                let again = format!("{identity} paid={paid} address={address}");
                steps.extend(has_ids.then_some(("ebay.order.confirmed", again, time)));
            }
            let shipped_at = typed.shipment.as_ref().and_then(|it| it.shipped_at);
            steps.extend(shipped_at.map(|time| ("ebay.order.shipped", identity, Some(time))));
            events.extend(steps.into_iter().map(|(kind, identity, time)| {
                let typed = Typed { order: Some(typed.clone()), ..Typed::default() };
                self.draft("GetOrders", kind, &identity, time, typed)
                    .finish(json!({"Order": order}))
            }));
        }
        events
    }

    /// An `Item` that has ended, or else may have been revised.
    pub fn listing(self, item: &Element) -> Option<Event> {
        let item = Node::of_type(item, "ItemType").to_value();
        let listing = members::trading_listing(Field::of(&item));
        let id = listing.item_id.clone()?;
        let (kind, identity, time) = match listing.status.as_deref() {
            Some("ended" | "completed") => ("ebay.listing.ended", id, listing.ends_at),
            // A listing can be revised back to what it was, so its content does not identify this.
            _ => ("ebay.listing.revised", format!("{id} {:?}", self.arrival.at), None),
        };
        let typed = Typed { listing: Some(listing), ..Typed::default() };
        Some(
            self.draft("GetSellerEvents", kind, &identity, time, typed)
                .finish(json!({"Item": item})),
        )
    }

    fn draft(
        self,
        call: &str,
        kind: &'static str,
        identity: &str,
        time: Option<Timestamp>,
        typed: Typed,
    ) -> EventParts {
        EventParts {
            id: identity::of_polled(kind, identity, self.arrival),
            kind,
            time,
            origin: Origin {
                event: Some(call.to_owned()),
                ..self.arrival.origin(Protocol::Poll, VerifiedBy::Api)
            },
            recipient: Some(self.seller.clone()),
            typed,
        }
    }
}
