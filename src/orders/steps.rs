//! Comparing an order with what was last published of it. No I/O.

use serde::{Deserialize, Serialize};

use crate::{
    event::{Address, Order, Timestamp},
    notification::{catalogue::ORDER_PAID, dedup, normalize::Step},
};

/// What is remembered of an order. It is stored as JSON, and holds no personal data.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    modified_at: Option<Timestamp>,
    /// The steps that happen once, and have been published.
    paid: bool,
    fulfilled: bool,
    cancelled: bool,
    refund_ids: Vec<String>,
    /// The last time at which the order was known to be unpaid.
    unpaid_at: Option<Timestamp>,
    details: Details,
}

/// The fields whose change gives `ebay.order.updated`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
struct Details {
    /// 16 bits of a hash for each field: enough to notice a change, and too few to find the text.
    address: [Option<u16>; 10],
    cancel_state: Option<String>,
    fulfillment_state: Option<String>,
    ship_by: Option<Timestamp>,
}

impl State {
    pub fn has_cancel_request(&self) -> bool {
        self.details.cancel_state.is_some()
    }
}

/// The new steps in the order of publishing, and the state after them. A step from before `floor`
/// is left out, and is not remembered as published.
pub fn compare(last: &State, order: &Order, floor: Timestamp) -> (Vec<Step>, State) {
    let (mut steps, mut next) = (Vec::new(), last.clone());
    if order.modified_at < last.modified_at {
        return (steps, next);
    }
    let changed_at = order.modified_at.or(order.created_at).unwrap_or(floor);
    // eBay's times can have whole seconds.
    let is_recent =
        |time: Option<Timestamp>| time.unwrap_or(changed_at).0.timestamp() >= floor.0.timestamp();
    let mut add = |kind, key: &str, time: Option<Timestamp>| {
        if is_recent(time) {
            steps.push(Step { kind, key: key.to_owned(), time: time.unwrap_or(changed_at) });
        }
        is_recent(time)
    };
    if !last.paid && order.is_paid() && !order.is_void() {
        let paid_at = order.payment.as_ref().and_then(|it| it.paid_at).or(order.created_at);
        // A payment that was pending keeps the date on which it began.
        let was_pending = last.unpaid_at.is_some_and(|time| paid_at <= Some(time));
        next.paid = add(ORDER_PAID, "", paid_at.filter(|_| !was_pending));
    } else if !order.is_paid() {
        next.unpaid_at = Some(changed_at);
    }
    if !last.fulfilled && order.fulfillment_state.as_deref() == Some("fulfilled") {
        next.fulfilled =
            add("ebay.order.fulfilled", "", order.shipment.as_ref().and_then(|it| it.shipped_at));
    }
    let refunds = order.refunds.iter().filter(|refund| is_recent(refund.refunded_at));
    let refunds =
        refunds.filter_map(|refund| Some((refund.refund_id.as_ref()?, refund.refunded_at)));
    let new_refunds: Vec<_> = refunds.filter(|(id, _)| !last.refund_ids.contains(id)).collect();
    if let Some(&(newest, time)) = new_refunds.last() {
        add("ebay.order.refunded", newest, time);
        next.refund_ids.extend(new_refunds.into_iter().map(|(id, _)| id.clone()));
    }
    if !last.cancelled && order.cancel_state.as_deref() == Some("completed") {
        next.cancelled = add("ebay.order.cancelled", "", order.cancelled_at);
    }
    next.modified_at = order.modified_at;
    next.details = last.details.updated_by(order);
    if last.paid && steps.is_empty() && next.details != last.details && is_recent(None) {
        steps.push(Step {
            kind: "ebay.order.updated",
            key: changed_at.to_string(),
            time: changed_at,
        });
    }
    (steps, next)
}

impl Details {
    /// eBay masks an address with age, so a field that goes missing keeps its last value.
    fn updated_by(&self, order: &Order) -> Self {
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
        let mut address =
            fields.map(|field| field.map(|text| dedup::hash(&[order_id, &text]) as u16));
        let is_masked =
            address.iter().zip(self.address).all(|(new, old)| new.is_none() || *new == old);
        if is_masked {
            address = self.address;
        }
        Self {
            address,
            cancel_state: order.cancel_state.clone(),
            fulfillment_state: order.fulfillment_state.clone(),
            ship_by: order.shipment.as_ref().and_then(|it| it.ship_by).or(self.ship_by),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn day(day: u32) -> String {
        format!("2026-11-{day:02}T00:00:00.000Z")
    }

    /// Each change comes a day after the last, from the 10th. Returns the steps of each.
    fn steps_of(floor: u32, changes: &[Value]) -> Vec<String> {
        let mut order = json!({
            "order_id": "1", "created_at": day(10), "payment": {"state": "paid", "paid_at": day(10)},
            "shipping_address": {"name": "A", "street1": "S", "street2": "2", "city": "C"},
        });
        let (mut state, floor) =
            (State::default(), serde_json::from_value(day(floor).into()).unwrap());
        let steps = changes.iter().zip(10..).map(|(change, today)| {
            order["modified_at"] = day(today).into();
            order.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
            let steps;
            (steps, state) =
                compare(&state, &serde_json::from_value(order.clone()).unwrap(), floor);
            let names = steps.iter().map(|step| format!("{} {}", &step.kind[11..], step.key));
            names.map(|name| name.trim().to_owned()).collect::<Vec<_>>().join(", ")
        });
        steps.collect()
    }

    fn refunds(ids: &[u32]) -> Value {
        ids.iter()
            .map(|&id| json!({"refund_id": format!("r{id}"), "refunded_at": day(id)}))
            .collect()
    }

    #[test]
    fn each_step_comes_once_and_steps_seen_together_come_in_order() {
        let all = json!({"fulfillment_state": "fulfilled", "refunds": refunds(&[8, 9])});
        let cancelled = json!({"cancel_state": "completed", "refunds": refunds(&[8, 9, 12])});
        assert_eq!(
            steps_of(1, &[all, json!({}), cancelled, json!({})]),
            ["paid, fulfilled, refunded r9", "", "refunded r12, cancelled", ""]
        );
    }

    #[test]
    fn an_order_that_is_first_seen_void_is_never_paid() {
        assert_eq!(
            steps_of(1, &[json!({"cancel_state": "completed"}), json!({})]),
            ["cancelled", ""]
        );
        assert_eq!(steps_of(1, &[json!({"payment": {"state": "refunded"}})]), [""]);
    }

    #[test]
    fn a_change_after_paid_is_an_update_and_a_masked_field_is_no_change() {
        let changes = [
            json!({}),
            json!({"shipping_address": {"city": "C"}}),
            json!({"shipping_address": {"name": "A", "street1": "S", "street2": "2", "city": "C"}}),
            json!({"shipping_address": {"name": "A", "street1": "T", "city": "C"}}),
            json!({"cancel_state": "requested"}),
            json!({"cancel_state": "declined", "modified_at": day(13)}),
        ];
        let updated = |on| format!("updated {}", day(on));
        assert_eq!(steps_of(1, &changes), ["paid", "", "", &updated(13), &updated(14), ""]);
    }

    #[test]
    fn steps_from_before_the_floor_are_left_out() {
        let shipped =
            json!({"fulfillment_state": "fulfilled", "shipment": {"shipped_at": day(10)}});
        let refunded = json!({"refunds": refunds(&[10, 12])});
        assert_eq!(steps_of(12, &[shipped, json!({}), refunded]), ["", "", "refunded r12"]);
    }

    #[test]
    fn a_payment_that_was_pending_at_the_floor_is_published_when_it_clears() {
        let [pending, paid] = ["pending", "paid"]
            .map(|state| json!({"payment": {"state": state, "paid_at": day(10)}}));
        assert_eq!(steps_of(11, &[pending, paid]), ["", "paid"]);
    }
}
