//! Comparing an order with what was last published of it. No I/O.

use std::collections::BTreeMap;

use chrono::TimeDelta;
use serde::{Deserialize, Serialize};

use crate::{
    event::{Address, Order, Refund, Timestamp},
    model::FulfillmentState,
    notification::{
        catalogue::ORDER_PAID,
        dedup,
        normalize::{Fetched, Settlement, Step},
    },
};

pub const FULFILLED: &str = "ebay.order.fulfilled";
pub const REFUNDED: &str = "ebay.order.refunded";
pub const CANCELLED: &str = "ebay.order.cancelled";
pub const UPDATED: &str = "ebay.order.updated";

/// A refund that gets another id keeps its date within this.
const SAME_REFUND: TimeDelta = TimeDelta::minutes(1);

/// 16 bits of a hash for each field. That is enough to find a postcode, so it is personal data.
pub type AddressHashes = [Option<u16>; 10];

/// What is remembered of an order. Its JSON holds no personal data.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    modified_at: Option<Timestamp>,
    /// The steps that happen once, and have been published.
    paid: bool,
    fulfilled: bool,
    cancelled: bool,
    refund_ids: Vec<String>,
    refund_dates: BTreeMap<String, Timestamp>,
    /// The last time at which the order was known to be unpaid.
    unpaid_at: Option<Timestamp>,
    details: Details,
    /// How many times `updated` has been published.
    updates: u32,
    /// Whether the parcels could not be read when the order last changed.
    lacks_parcels: bool,
    /// Whether store format 2 wrote this. Its release read some orders differently.
    is_format_2: bool,
    /// It is stored apart, and erased with the buyer. `None` where it is not remembered.
    #[serde(skip)]
    pub address: Option<AddressHashes>,
}

/// With the address, the fields whose change gives `ebay.order.updated`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
struct Details {
    cancel_state: Option<String>,
    fulfillment_state: Option<String>,
    ship_by: Option<Timestamp>,
    /// eBay can call an order refunded before it lists the refund.
    is_refunded: bool,
    /// 16 bits of one hash over all parcels. `None` where they are not remembered.
    parcels: Option<u16>,
}

impl State {
    pub fn has_cancel_request(&self) -> bool {
        self.details.cancel_state.is_some()
    }

    /// Whether the parcels of this order are the ones that were last read.
    pub fn knows_parcels_of(&self, order: &Order) -> bool {
        !self.lacks_parcels && self.modified_at == order.modified_at
    }

    /// Takes as published whatever is new only because format 2 did not remember it, or read it wrongly.
    fn upgraded(mut self, fetched: &Fetched) -> Self {
        let order = &fetched.order;
        let is_unchanged = order.modified_at == self.modified_at;
        // It took the status of a refund for that of the payment.
        if order.is_under_way() || !order.refunds.is_empty() {
            self.paid |= is_unchanged && order.is_under_way() && self.unpaid_at.is_some();
            self.unpaid_at = None;
        }
        let unseen = order
            .refunds
            .iter()
            .filter(|it| it.refund_id.is_none() && it.refunded_at <= self.modified_at);
        let unseen = Vec::from_iter(unseen);
        unseen.into_iter().for_each(|refund| self.remember(refund));
        if is_unchanged {
            self.fulfilled |=
                order.is_fulfilled() && self.details.fulfillment_state != order.fulfillment_state;
            self.cancelled |=
                order.is_cancelled() && self.details.cancel_state != order.cancel_state;
            self.details = self.details.updated_by(fetched);
        }
        Self { is_format_2: fetched.lacks_parcels, ..self }
    }

    /// eBay can give a refund its id late, so one with the date of a refund that has gone is that refund.
    fn follow_refund_ids(&mut self, refunds: &[Refund]) {
        for refund in refunds {
            let is_former = |id: &String, date: &mut Timestamp| {
                refunds.iter().all(|it| refund_key(it) != *id)
                    && refund.refunded_at.is_some_and(|time| (time.0 - date.0).abs() <= SAME_REFUND)
            };
            if !self.refund_ids.contains(&refund_key(refund))
                && self.refund_dates.extract_if(.., is_former).next().is_some()
            {
                self.remember(refund);
            }
        }
    }

    fn remember(&mut self, refund: &Refund) {
        let key = refund_key(refund);
        if !self.refund_ids.contains(&key) {
            self.refund_dates.extend(refund.refunded_at.map(|date| (key.clone(), date)));
            self.refund_ids.push(key);
        }
    }
}

fn refund_key(refund: &Refund) -> String {
    refund.refund_id.clone().or(refund.refunded_at.map(|date| date.to_string())).unwrap_or_default()
}

/// The new steps in the order of publishing, and the state after them. A step from before `floor`
/// is left out, and is not remembered as published. While the order lacks its parcels, so is each
/// step that is about shipping.
pub fn compare(last: &State, fetched: &Fetched, floor: Timestamp) -> (Vec<Step>, State) {
    let (order, mut steps) = (&fetched.order, Vec::new());
    if order.modified_at < last.modified_at {
        return (steps, last.clone());
    }
    let last = if last.is_format_2 { last.clone().upgraded(fetched) } else { last.clone() };
    let mut next = last.clone();
    let changed_at = order.modified_at.or(order.created_at).unwrap_or(floor);
    // eBay's times can have whole seconds.
    let is_recent =
        |time: Option<Timestamp>| time.unwrap_or(changed_at).0.timestamp() >= floor.0.timestamp();
    let mut add = |kind, key: String, time: Option<Timestamp>| {
        if is_recent(time) {
            steps.push(Step { kind, key, time: time.unwrap_or(changed_at) });
        }
        is_recent(time)
    };

    let paid_at = order.payment.as_ref().and_then(|it| it.paid_at).or(order.created_at);
    match fetched.settlement {
        Settlement::Paid if !last.paid && !last.cancelled => {
            // A payment that was pending keeps the date on which it began.
            let was_pending = last.unpaid_at.is_some_and(|time| paid_at <= Some(time));
            next.paid = add(ORDER_PAID, String::new(), paid_at.filter(|_| !was_pending));
        }
        Settlement::Pending | Settlement::Failed => next.unpaid_at = Some(changed_at),
        _ => {}
    }
    if !last.fulfilled && order.has_left() && !fetched.lacks_parcels {
        let shipped_at = order.shipment.as_ref().and_then(|it| it.shipped_at);
        let was_open = FulfillmentState::of(&last.details.fulfillment_state)
            .is_some_and(|it| it != FulfillmentState::Fulfilled);
        // With no date, an order that was never seen open may have left as soon as it was paid.
        next.fulfilled = (shipped_at.is_some() || was_open || is_recent(paid_at))
            && add(FULFILLED, String::new(), shipped_at);
    }
    next.follow_refund_ids(&order.refunds);
    let is_new = |refund: &&Refund| {
        is_recent(refund.refunded_at) && !next.refund_ids.contains(&refund_key(refund))
    };
    let new_refunds = Vec::from_iter(order.refunds.iter().filter(is_new));
    if let Some(newest) = new_refunds.last() {
        add(REFUNDED, refund_key(newest), newest.refunded_at);
        new_refunds.into_iter().for_each(|refund| next.remember(refund));
    }
    if !last.cancelled && order.is_cancelled() {
        next.cancelled = add(CANCELLED, String::new(), order.cancelled_at);
    }

    next.lacks_parcels = fetched.lacks_parcels && !last.knows_parcels_of(order);
    next.modified_at = order.modified_at;
    next.details = last.details.updated_by(fetched);
    next.address = Some(address_hashes(order, last.address));
    // What was not remembered is a baseline, and no change.
    let known = Details { parcels: last.details.parcels.or(next.details.parcels), ..last.details };
    let has_changed = next.details != known || next.address != last.address.or(next.address);
    // An order from before the floor has no `paid`, but the seller may still ship it.
    let is_followed =
        last.paid || (next.details.parcels != known.parcels && fetched.settlement.was_paid());
    if is_followed && steps.is_empty() && has_changed && is_recent(None) {
        next.updates += 1;
        // Parcels can change while the order keeps its time.
        let key = match order.modified_at == last.modified_at {
            true => format!("{changed_at} {}", next.updates),
            false => changed_at.to_string(),
        };
        steps.push(Step { kind: UPDATED, key, time: changed_at });
    }
    (steps, next)
}

impl Details {
    fn updated_by(&self, Fetched { order, settlement, lacks_parcels, .. }: &Fetched) -> Self {
        let details = Self {
            cancel_state: order.cancel_state.clone(),
            ship_by: order.shipment.as_ref().and_then(|it| it.ship_by).or(self.ship_by),
            is_refunded: *settlement == Settlement::Refunded,
            ..self.clone()
        };
        if *lacks_parcels {
            return details;
        }
        let mut parcels =
            Vec::from_iter(order.shipment.iter().flat_map(|it| &it.tracking).map(|parcel| {
                serde_json::json!([parcel.number, parcel.carrier, parcel.line_item_ids]).to_string()
            }));
        parcels.sort();
        let parcels = Some(dedup::hash(&[&parcels.concat()]) as u16);
        Self { fulfillment_state: order.fulfillment_state.clone(), parcels, ..details }
    }
}

/// eBay masks an address with age, so one that has only lost fields keeps its last hashes.
fn address_hashes(order: &Order, last: Option<AddressHashes>) -> AddressHashes {
    let Address {
        name,
        company,
        street1,
        street2,
        city,
        region,
        postal_code,
        country,
        phone,
        reference,
    } = order.shipping_address.clone().unwrap_or_default();
    let order_id = order.order_id.as_deref().unwrap_or_default();
    let fields =
        [name, company, street1, street2, city, region, postal_code, country, phone, reference];
    let hashes = fields.map(|field| field.map(|text| dedup::hash(&[order_id, &text]) as u16));
    last.filter(|last| hashes.iter().zip(last).all(|(new, old)| new.is_none() || new == old))
        .unwrap_or(hashes)
}

#[cfg(test)]
mod tests;
