use serde_json::{Value, json};

use super::*;

fn day(day: u32) -> String {
    format!("2026-11-{day:02}T00:00:00.000Z")
}

/// Each change comes a day after the last, from the 10th. Returns the steps of each.
fn steps_of(floor: u32, changes: &[Value]) -> Vec<String> {
    steps_after(json!({}), floor, changes)
}

fn fetched(order: &Value) -> Fetched {
    let settlement = match order["payment"]["state"].as_str() {
        _ if order["cancel_state"] == "completed" => Settlement::Cancelled { was_paid: true },
        Some("paid") => Settlement::Paid,
        Some("refunded") => Settlement::Refunded,
        _ => Settlement::Pending,
    };
    let (lacks_parcels, order) =
        (order["lacks_parcels"] == true, serde_json::from_value(order.clone()).unwrap());
    Fetched { order, settlement, lacks_parcels, ..Fetched::new(Value::Null) }
}

fn steps_after(state: Value, floor: u32, changes: &[Value]) -> Vec<String> {
    let mut order = json!({
        "order_id": "1", "created_at": day(10), "payment": {"state": "paid", "paid_at": day(10)},
        "shipping_address": {"name": "A", "street1": "S", "street2": "2", "city": "C"},
    });
    let (mut state, floor) = (
        serde_json::from_value(state).unwrap(),
        serde_json::from_value(day(floor).into()).unwrap(),
    );
    let steps = changes.iter().zip(10..).map(|(change, today)| {
        order["modified_at"] = day(today).into();
        order.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
        let steps;
        (steps, state) = compare(&state, &fetched(&order), floor);
        let names = steps.iter().map(|step| format!("{} {}", &step.kind[11..], step.key));
        names.map(|name| name.trim().to_owned()).collect::<Vec<_>>().join(", ")
    });
    steps.collect()
}

fn refunds(ids: &[u32]) -> Value {
    ids.iter().map(|&id| json!({"refund_id": format!("r{id}"), "refunded_at": day(id)})).collect()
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
    assert_eq!(steps_of(1, &[json!({"cancel_state": "completed"}), json!({})]), ["cancelled", ""]);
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
    let shipped = json!({"fulfillment_state": "fulfilled", "shipment": {"shipped_at": day(10)}});
    let refunded = json!({"refunds": refunds(&[10, 12])});
    assert_eq!(steps_of(12, &[shipped, json!({}), refunded]), ["", "", "refunded r12"]);
}

#[test]
fn a_payment_that_was_pending_at_the_floor_is_published_when_it_clears() {
    let [pending, paid] =
        ["pending", "paid"].map(|state| json!({"payment": {"state": state, "paid_at": day(10)}}));
    assert_eq!(steps_of(11, &[pending, paid]), ["", "paid"]);
}

#[test]
fn a_refund_is_published_once_however_its_id_changes() {
    let refund = |id: Value| json!({"refunds": [{"refund_id": id, "refunded_at": day(11)}]});
    let changes = [json!({}), refund(Value::Null), refund("reference".into()), refund("id".into())];
    assert_eq!(steps_of(1, &changes), ["paid", &format!("refunded {}", day(11)), "", ""]);
}

#[test]
fn a_refund_in_full_that_is_not_listed_yet_is_an_update() {
    let steps = steps_of(1, &[json!({}), json!({"payment": {"state": "refunded"}})]);
    assert_eq!(steps, ["paid", &format!("updated {}", day(11))]);
}

#[test]
fn parcels_that_change_at_one_time_of_the_order_give_different_updates() {
    let parcel =
        |number| json!({"shipment": {"tracking": [{"number": number}]}, "modified_at": day(11)});
    let updated = |suffix| format!("updated {}{suffix}", day(11));
    let steps = steps_of(1, &[json!({}), parcel("1"), parcel("2"), parcel("2"), parcel("1")]);
    assert_eq!(steps, ["paid", &updated(""), &updated(" 2"), "", &updated(" 3")]);
}

#[test]
fn only_shipping_waits_for_the_parcels() {
    let changes = [
        json!({"fulfillment_state": "fulfilled", "lacks_parcels": true}),
        json!({"refunds": refunds(&[11])}),
        json!({"lacks_parcels": false}),
    ];
    assert_eq!(steps_of(1, &changes), ["paid", "refunded r11", "fulfilled"]);
}

#[test]
fn an_order_of_format_2_that_did_not_change_gives_only_a_missed_payment_that_is_still_to_ship() {
    let state = |paid: bool| {
        let (details, unpaid_at) =
            (json!({"fulfillment_state": "not_started"}), (!paid).then(|| day(10)));
        json!({"is_format_2": true, "modified_at": day(10), "paid": paid, "unpaid_at": unpaid_at, "details": details})
    };
    let read_anew = json!({
        "fulfillment_state": "fulfilled", "shipment": {"tracking": [{"number": "1"}]}, "refunds": [{"refunded_at": day(10)}],
    });
    for paid in [true, false] {
        assert_eq!(steps_after(state(paid), 1, std::slice::from_ref(&read_anew)), [""]);
    }
    assert_eq!(steps_after(state(false), 1, &[json!({})]), ["paid"]);
}
