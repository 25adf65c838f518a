//! The rules of a shipment, against a small model of eBay on a clock that the test moves.

use chrono::{DateTime, TimeDelta, Utc};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{
    Error, lines, repeats, request,
    rules::{self, SendResult},
};
use crate::{
    ebay,
    event::{Environment, Order, Timestamp},
    model::{
        Priority, Shipment, ShipmentState,
        task::{Task, TaskState},
    },
    store::Admission,
    tasks::Plan,
};

const SALE: &str = "2026-12-24T15:00:00.000Z";

fn at(seconds: i64) -> DateTime<Utc> {
    SALE.parse::<DateTime<Utc>>().unwrap() + TimeDelta::seconds(60 + seconds)
}

/// An order of the lines A and B, with these parcels as `NUMBER:LINES`, and these fields.
fn order(parcels: &[String], more: &Value) -> Order {
    let parcels = Vec::from_iter(parcels.iter().map(|it| it.split_once(':').unwrap()));
    let line = |id: &str| {
        let state = if parcels.iter().any(|(_, lines)| lines.contains(id)) {
            "fulfilled"
        } else {
            "not_started"
        };
        json!({"line_item_id": format!("1-{id}"), "transaction_id": id, "quantity": 2, "fulfillment_state": state, "refunded_in_full": more["refunded"] == id})
    };
    let tracking = parcels.iter().map(|(number, lines)| {
        json!({"number": Some(number).filter(|it| !it.is_empty()), "line_item_ids": Vec::from_iter(lines.chars().map(|id| format!("1-{id}")))})
    });
    let mut order = json!({"created_at": SALE, "line_items": [line("A"), line("B")], "shipment": {"tracking": Vec::from_iter(tracking)}});
    order.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    serde_json::from_value(order).unwrap()
}

/// A new shipment, given as `NUMBER:LINES`.
fn task(short: &str, more: &Value) -> Task {
    let (number, lines) = short.split_once(':').unwrap();
    let lines = Vec::from_iter(lines.chars().map(|id| json!({"line_item_id": format!("1-{id}")})));
    let body = json!({"tracking_number": number, "line_items": lines, "carrier": more["carrier"], "shipped_at": more["shipped_at"]});
    let parcel = request::clean(request::parse(&body.to_string()).unwrap()).unwrap();
    Task {
        id: 1,
        version: 1,

        app: "a".into(),
        environment: Environment::Sandbox,
        seller: 1,
        key: Uuid::nil().to_string(),
        subject: None,
        priority: Priority::Medium,
        caused_by: None,
        data: None,
        body: serde_json::to_vec(&parcel).unwrap(),
        body_seq: None,
        state: TaskState::Pending,
        added_at: Timestamp(at(0)),
        tried_at: None,
        due_at: None,
        attempts: 0,
        unsure_until: None,
        reason: None,
        reason_since: None,
        error: None,
        has_failed: false,
        is_over_limit: false,
    }
}

/// eBay's answer to one write: its status, its error id, and after how many seconds it shows the parcel.
type Answer = (u16, u64, Option<i64>);
const TAKEN: Answer = (201, 0, Some(0));

/// What eBay shows at first, the shipment, the order's other fields, eBay's answers, and the story.
type Case<'a> = (&'a [&'a str], &'a str, &'a Value, &'a [Answer], &'a str);

struct Run {
    writes: Vec<Value>,
    /// The writes as `NUMBER:LINES`, and then the state or the reason with the second at which it came.
    story: String,
    reads: usize,
}

fn run(shown: &[&str], short: &str, more: &Value, answers: &[Answer]) -> Run {
    let mut at_ebay = Vec::from_iter(shown.iter().map(|it| (0, (*it).to_owned())));
    let (mut task, mut second, mut writes, mut story) =
        (task(short, more), 0, Vec::new(), Vec::new());
    for reads in 1..100 {
        let mut shipment = Shipment::try_from(&task).unwrap();
        let shown = Vec::from_iter(
            at_ebay.iter().filter(|(from, _)| *from <= second).map(|(_, it)| it.clone()),
        );
        let result = rules::next_write(&shipment, &order(&shown, more), at(second), at(second))
            .map(|write| {
                let (status, id, delay) = *answers.get(writes.len()).unwrap_or(&TAKEN);
                let parcel = format!(
                    "{}:{}",
                    write.body["trackingNumber"].as_str().unwrap_or_default(),
                    write.line_ids.concat()
                );
                at_ebay.extend(delay.map(|delay| (second + delay, parcel.clone())));
                story.push(parcel);
                writes.push(write.body.clone());
                shipment.progress = write.progress.clone();
                let error = ebay::Error::Api { status, id: Some(id), message: String::new() };
                if status == 201 {
                    SendResult::Taken(write.line_ids)
                } else {
                    SendResult::of(&error, "a fault".into(), &write).unwrap()
                }
            });
        let (outcome, _) =
            rules::after(&task, shipment.progress, result.unwrap_or_else(|it| it), at(second));
        task = outcome.task;
        second += match outcome.plan {
            Plan::Wait(wait) => wait.as_secs() as i64,
            Plan::Retry(_) => 1,
            Plan::End | Plan::Remove => {
                story.push(format!("{} at {second}", task.reason.as_deref().unwrap_or("sent")));
                return Run { writes, story: story.join(", "), reads };
            }
        };
    }
    panic!("it does not end: {story:?}");
}

#[test]
fn each_shipment_has_its_writes_and_its_end() {
    let (plain, global) = (json!({}), json!({"programs": ["global_shipping"]}));
    let (cancelled, refunded) =
        (json!({"cancel_state": "completed"}), json!({"payment": {"state": "refunded"}}));
    let (asked, part) = (json!({"cancel_state": "requested"}), json!({"refunded": "A"}));
    let (nothing, refused) = ((201, 0, None), (400, 32_300, None));
    let cases: &[Case] = &[
        (&[], "1Z:", &plain, &[], "1Z:AB, sent at 0"),
        (&["1Z:A"], "1Z:B", &plain, &[], "1Z:B, sent at 0"),
        (&["1Z:A"], "1Z:", &plain, &[], "1Z:B, sent at 0"),
        (&["1Z:A"], "1Z:AB", &plain, &[], "1Z:B, sent at 0"),
        (&["1 z:AB"], "1Z:", &plain, &[], "sent at 0"),
        (&["2Z:AB"], "1Z:", &plain, &[], "nothing_to_ship at 0"),
        (&["2Z:AB"], "1Z:A", &plain, &[], "1Z:A, sent at 0"),
        (&["2Z:AB"], ":", &plain, &[], "sent at 0"),
        (&[":AB"], "1Z:", &plain, &[], "1Z:AB, sent at 0"),
        (&["2Z:A", ":B"], "1Z:", &plain, &[], "1Z:B, sent at 0"),
        (&["1Z:A", ":B"], "1Z:", &plain, &[], "1Z:B, sent at 0"),
        (&[], "1Z:", &part, &[], "1Z:B, sent at 0"),
        (&[], "1Z:C", &plain, &[], "unknown_line at 0"),
        (&[], "1Z:", &global, &[], "1Z:A, 1Z:B, sent at 0"),
        (&[], "1Z:", &global, &[(201, 0, Some(30)), TAKEN], "1Z:A, 1Z:B, sent at 32"),
        (&[], "1Z:", &global, &[nothing, TAKEN], "1Z:A, 1Z:B, not_shown at 120"),
        (&[], "1Z:", &plain, &[(400, 34_200, None)], "1Z:AB, 1Z:A, 1Z:B, sent at 0"),
        (&[], "1Z:A", &plain, &[(400, 34_300, None)], "1Z:A, global_shipping_lines at 0"),
        (&[], "1Z:", &plain, &[nothing], "1Z:AB, not_shown at 120"),
        (&[], ":", &plain, &[nothing], ":AB, not_shown at 120"),
        (&[], "1Z:", &plain, &[(201, 0, Some(119))], "1Z:AB, sent at 120"),
        (&[], "1Z:", &plain, &[(500, 30_500, Some(14))], "1Z:AB, sent at 15"),
        (&[], "1Z:", &plain, &[(500, 30_500, None)], "1Z:AB, 1Z:AB, sent at 15"),
        (&[], "1Z:", &plain, &[refused], "1Z:AB, tracking_refused at 0"),
        (&[], "1Z:A", &cancelled, &[], "order_cancelled at 0"),
        (&[], ":", &cancelled, &[], "order_cancelled at 0"),
        (&["1Z:A"], "1Z:A", &cancelled, &[], "sent at 0"),
        (&[], "1Z:AB", &refunded, &[], "order_refunded at 0"),
        (&[], "1Z:", &asked, &[], "1Z:AB, sent at 0"),
    ];
    for (shown, shipment, more, answers, expected) in cases {
        let run = run(shown, shipment, more, answers);
        assert_eq!(run.story, *expected, "{shown:?} {shipment} {more}");
        assert!(run.reads <= 10, "{expected}: {} reads", run.reads);
    }
}

#[test]
fn only_an_unknown_carrier_is_sent_again_as_other_and_only_once() {
    for (carrier, expected) in
        [("Bike Courier", &["Bike Courier", "Other"][..]), ("Evri", &["Hermes"])]
    {
        let run = run(&[], "1Z:", &json!({"carrier": carrier}), &[(400, 32_300, None); 3]);
        assert_eq!(
            Vec::from_iter(run.writes.iter().map(|it| it["shippingCarrierCode"].clone())),
            expected
        );
        assert!(run.story.ends_with("tracking_refused at 0"));
    }
}

#[test]
fn no_date_is_sent_that_lies_before_the_sale_or_later_today() {
    for (typed, expected) in [
        ("2026-12-24", json!(SALE)),
        ("2026-12-24T16:00:30+01:00", json!("2026-12-24T15:00:30.000Z")),
        ("2026-12-25", Value::Null),
        ("2027-12-24", json!("2027-12-24T00:00:00.000Z")),
    ] {
        assert_eq!(
            run(&[], "1Z:", &json!({"shipped_at": typed}), &[]).writes[0]["shippedDate"],
            expected
        );
    }
}

#[test]
fn a_request_is_a_repeat_a_conflict_or_another_shipment() {
    use ShipmentState::{Failed, Pending, Sent, Withdrawn};

    let shipment = |short| Shipment::try_from(&task(short, &json!({}))).unwrap();
    for (old, written, state, new, expected) in [
        ("1Z:A", "", Pending, "1z:A", "repeat"),
        ("1Z:", "AB", Sent, "1Z:", "repeat"),
        ("1Z:A", "", Pending, "1Z:B", "another"),
        ("1Z:A", "", Pending, "1Z:", "another"),
        ("1Z:", "A", Sent, "1Z:B", "another"),
        ("1Z:", "", Sent, "1Z:B", "another"),
        ("1Z:A", "", Sent, "1Z:AB", "conflict"),
        ("1Z:", "", Pending, "1Z:B", "conflict"),
        ("1Z:", "AB", Sent, "1Z:B", "conflict"),
        ("1Z:A", "", Failed, "1Z:AB", "in its place"),
        ("1Z:A", "", Failed, "1Z:B", "another"),
        ("1Z:", "", Withdrawn, "1Z:", "in its place"),
    ] {
        let mut stored = Shipment { state, ..shipment(old) };
        stored.progress.lines = written.chars().map(String::from).collect();
        let found = match repeats::admit(shipment(new), Uuid::max(), &[stored]) {
            Ok(Admission::Repeat(_)) => "repeat",
            Ok(Admission::New(it)) if it.id.is_nil() => "in its place",
            Ok(Admission::New(_)) => "another",
            Err(Error::Conflict(_)) => "conflict",
            Err(error) => panic!("{error}"),
        };
        assert_eq!(found, expected, "{old} {new}");
    }
}

#[test]
fn a_failure_is_settled_once_its_lines_have_left_or_the_order_is_void() {
    for (failed, shown, more, expected) in [
        ("1Z:A", "2Z:A", json!({}), true),
        ("1Z:A", "2Z:B", json!({}), false),
        ("1Z:", "2Z:B", json!({}), false),
        ("1Z:", "2Z:B", json!({"refunded": "A"}), true),
        ("1Z:C", "2Z:AB", json!({}), true),
        ("1Z:A", "2Z:B", json!({"cancel_state": "completed"}), true),
    ] {
        let shipment = Shipment::try_from(&task(failed, &more)).unwrap();
        assert_eq!(
            lines::is_settled(&shipment, &order(&[shown.to_owned()], &more)),
            expected,
            "{failed} {shown}"
        );
    }
    let mut late_number = Shipment::try_from(&task("1Z:", &json!({}))).unwrap();
    let [without, with] = [":AB", "2Z:AB"].map(|shown| order(&[shown.to_owned()], &json!({})));
    late_number.progress =
        rules::next_write(&late_number, &without, at(0), at(0)).unwrap().progress;
    assert_eq!([without, with].map(|order| lines::is_settled(&late_number, &order)), [false, true]);
}
