//! A shipment that got a 202 reaches eBay once, or an event says why not.

use baygate::simulator::ShippingFault::{ErrorAfterWrite, ErrorBeforeWrite, KeepsNothing, Refusal};
use chrono::TimeDelta;
use futures_util::future::join_all;

use crate::harness::*;

const FULFILLED: &str = "ebay.order.fulfilled";
const FAILED: &str = "ebay.order.shipment_failed";

fn tracked(number: impl ToString) -> Value {
    json!({"carrier": "DHL", "tracking_number": number.to_string()})
}

/// A paid order, with the ids of its lines.
async fn paid_order(site: &Site) -> (u64, [Value; 2]) {
    let order = site.sell(|_, _| ()).await;
    let paid = site.until_step(order, PAID).await;
    (order, [0, 1].map(|line| paid["data"]["order"]["line_items"][line]["line_item_id"].clone()))
}

#[tokio::test]
async fn a_shipment_is_sent_once_with_whole_lines_and_comes_back_as_fulfilled() {
    let site = Site::with_calls().await;
    let (order, [mug, _]) = paid_order(&site).await;
    let (status, stored) =
        site.ship(order, json!({"carrier": "royal mail", "tracking_number": "ab 12-34 GB"})).await;
    assert_eq!((status, &stored["state"]), (202, &json!("pending")));
    let fulfilled = site.until_step(order, FULFILLED).await;
    assert_eq!(fulfilled["data"]["order"]["shipment"]["tracking"][0]["number"], "ab1234GB");

    let (status, again) =
        site.ship(order, json!({"carrier": "RoyalMail", "tracking_number": "AB1234GB"})).await;
    assert_eq!((status, &again["id"]), (202, &stored["id"]));
    assert_eq!(site.ship(order, tracked("AB1234GB")).await.0, 409);
    let other_lines = json!({"carrier": "RoyalMail", "tracking_number": "AB1234GB", "line_items": [{"line_item_id": mug}]});
    assert_eq!(site.ship(order, other_lines).await.0, 409);
    site.until_shipment(order, "state", "sent").await;
    let [parcel] = &site.parcels(order)[..] else { panic!() };
    assert_eq!(
        (parcel.carrier.as_deref(), &parcel.lines[..]),
        (Some("RoyalMail"), &[(0, 2), (1, 3)][..])
    );
    assert_eq!(site.final_steps(order).await, ["paid", "fulfilled"]);
    assert!(!site.read("log").contains("1234GB"));
}

#[tokio::test]
async fn an_order_leaves_in_parts_and_a_refunded_line_stays() {
    let site = Site::with_calls().await;
    let (order, [mug, _]) = paid_order(&site).await;
    site.run(&format!(
        "orders ship {} --line {} --carrier UPS --tracking-number 1Z1",
        order_id(order),
        text(&mug)
    ))
    .await
    .ok();
    site.until_step(order, "ebay.order.updated").await;
    site.ship(order, json!({})).await;
    site.until_step(order, FULFILLED).await;
    let parcels = Vec::from_iter(site.parcels(order).into_iter().map(|it| (it.number, it.lines)));
    assert_eq!(parcels, [(Some("1Z1".to_owned()), vec![(0, 2)]), (None, vec![(1, 3)])]);

    let refunded = site.sell(|order, now| _ = order.refund_line(now, 0)).await;
    site.ship(refunded, tracked(2)).await;
    site.until_shipment(refunded, "state", "sent").await;
    assert_eq!(site.parcels(refunded)[0].lines, [(1, 3)]);
}

#[tokio::test]
async fn a_body_that_is_wrong_is_refused_at_once() {
    let site = Site::with_calls().await;
    let order = site.ebay.place_order("a_seller", "a_buyer");
    for (body, cause) in [
        (Value::Null, "must be like"),
        (json!([]), "must be like"),
        (json!({"trackingNumber": "1"}), "unknown field"),
        (tracked("1/2"), "letters and digits"),
        (json!({"line_items": [{"line_item_id": "1", "quantity": 0}]}), "at least 1"),
        (json!({"line_items": [{"line_item_id": "1"}, {"line_item_id": "9-1"}]}), "each line once"),
        (json!({"shipped_at": "soon"}), "`shipped_at` must be a day such as"),
        (json!({"shipped_at": "2026-12-24T09:15:00"}), "`shipped_at` must be a day such as"),
        (tracked("9400111200007001100011 9400111200007001100028"), "`tracking_number` holds two"),
        (json!({"tracking_number": 1}), "`tracking_number` must be a string"),
        (json!({"carrier": ["DHL"]}), "`carrier` must be"),
        (json!({"line_items": ["1"]}), "`line_items` must be like"),
    ] {
        let (status, problem) = site.ship(order, body).await;
        assert_eq!(status, 400);
        assert_says(text(&problem["detail"]), &[cause]);
    }
    assert!(site.shipments(order).await.is_empty());
}

#[tokio::test]
async fn each_refusal_is_an_event_with_its_reason_and_the_shipment_may_be_sent_anew() {
    let (site, browser) = (Site::with_calls().await, Browser::start().await);
    let (order, [mug, _]) = paid_order(&site).await;
    let refusals = [
        (32_200, "unknown_line"),
        (32_210, "unknown_line"),
        (32_300, "tracking_refused"),
        (32_400, "account_suspended"),
        (32_500, "date_refused"),
        (32_600, "refused"),
        (34_100, "too_many_parcels"),
        (34_500, "already_shipped"),
    ];
    let by_ebay = refusals.map(|(id, reason)| (tracked(1), Some(id), reason));
    let by_baygate = [
        (json!({"line_items": [{"line_item_id": "1-2"}]}), None, "unknown_line"),
        (json!({"line_items": [{"line_item_id": mug, "quantity": 3}]}), None, "quantity_too_large"),
    ];
    let mut ids = std::collections::HashSet::new();
    for (count, (parcel, error_id, reason)) in by_ebay.into_iter().chain(by_baygate).enumerate() {
        site.ebay.world().shipping.faults.extend(error_id.map(Refusal));
        let (_, shipment) = site.ship(order, parcel).await;
        until(reason, async || site.steps(order).len() == count + 2).await;
        let event = site.steps(order).pop().unwrap();
        let failure = &event["data"]["shipment_failure"];
        assert_eq!(
            json!([
                event["type"],
                event["subject"],
                failure["shipment_id"],
                failure["reason"],
                failure["ebay_error_id"]
            ]),
            json!([FAILED, order_id(order), shipment["id"], reason, error_id])
        );
        assert!(ids.insert(event["id"].clone()) && failure["advice"].is_string());
    }
    site.run("status").await.ends(0, &["3 shipments failed"]);
    site.run("orders shipments").await.ends(0, &[&order_id(order), "Seller Hub"]);
    assert_eq!(site.metric("baygate_shipments_failed").await, 3.0);
    browser.open(&site.admin(&format!("/orders?id={}", order_id(order)))).await;
    browser.until_shown("Ship at most as many").await;

    assert!(site.parcels(order).is_empty());
    site.ship(order, tracked(1)).await;
    site.until_step(order, FULFILLED).await;
    assert_eq!(site.status().await["shipments_failed"], 0);
    assert_eq!(column(&site.shipments(order).await, "/state"), ["failed", "failed", "sent"]);
    assert!(site.rows("orders shipments").await.is_empty());
}

#[tokio::test]
async fn whatever_ebay_does_with_an_error_or_a_repeat_the_parcel_is_there_once() {
    let cases = [(ErrorBeforeWrite, 0), (ErrorAfterWrite, 0), (ErrorAfterWrite, 10)];
    let runs = cases.iter().flat_map(|&case| [(case, true), (case, false)]).map(
        async |((fault, delay), refuses_repeats)| {
            let site = Site::with_calls().await;
            site.ebay.world().shipping.refuses_repeats = refuses_repeats;
            site.ebay.world().shipping.delay = TimeDelta::seconds(delay);
            site.ebay.world().shipping.faults = vec![fault; 2];
            let orders = [site.sell(|_, _| ()).await, site.sell(|_, _| ()).await];
            for (order, parcel) in orders.into_iter().zip([tracked(1), json!({})]) {
                site.ship(order, parcel).await;
            }
            for order in orders {
                site.until_step(order, FULFILLED).await;
                site.until_shipment(order, "state", "sent").await;
                assert_eq!(site.parcels(order).len(), 1);
            }
            assert!(site.ebay.world().shipping.repeats.is_empty());
        },
    );
    join_all(runs).await;
}

#[tokio::test]
async fn a_shipment_waits_through_an_outage_and_a_suspension_and_the_operator_sees_it() {
    let mut site = Site::with_calls().await;
    let (order, _) = paid_order(&site).await;
    site.ebay.world().down = true;
    site.ship(order, tracked(1)).await;
    site.until_shipment(order, "reason", "call_failed").await;
    site.kill().await;
    site.sql(
        "UPDATE tasks SET added_at = added_at - 3600000; UPDATE sellers SET whole_orders_since = 0",
    )
    .await;
    site.ebay.change_order(order, |order, _| order.created_at -= TimeDelta::hours(2));
    site.start().await;
    site.run("status").await.ends(1, &["has not reached eBay"]);
    assert_eq!(site.metric("baygate_shipments_pending").await, 1.0);

    site.ebay.world().oauth.revoke("a_seller");
    site.ebay.world().down = false;
    until("the suspension", async || site.rows("sellers list").await[0]["state"] == "suspended")
        .await;
    site.add_seller("a_seller").await;
    site.until_step(order, FULFILLED).await;
    assert!(chrono::Utc::now() - site.parcels(order)[0].shipped_at > TimeDelta::hours(1));
}

#[tokio::test]
async fn a_shipment_that_can_never_be_sent_ends_with_an_event() {
    let site = Site::with_calls().await;
    let age = async |minutes: u64| {
        site.sql(&format!("UPDATE tasks SET added_at = added_at - {}", minutes * 60_000)).await
    };
    let reason = async |order| {
        site.until_step(order, FAILED).await["data"]["shipment_failure"]["reason"].clone()
    };
    site.ship(7, tracked(1)).await;
    age(2).await;
    assert_eq!(reason(7).await, "order_not_found");

    site.ebay.world().down = true;
    site.ship(8, tracked(1)).await;
    age(3 * 24 * 60).await;
    assert_eq!(reason(8).await, "gave_up");

    site.ship(9, tracked(1)).await;
    site.run("sellers remove a_seller").await.ok();
    assert_eq!(reason(9).await, "seller_removed");
}

#[tokio::test]
async fn an_erasure_takes_a_finished_shipment_at_once_and_a_waiting_one_when_it_ends() {
    let site = Site::with_calls().await;
    let [(finished, _), (waiting, _)] = [paid_order(&site).await, paid_order(&site).await];
    site.ship(finished, tracked("FINISHED1")).await;
    site.until_step(finished, FULFILLED).await;
    site.ebay.world().hanging.push(order_id(waiting));
    site.ship(waiting, tracked("WAITING1")).await;

    site.send(&deletion("a_buyer")).await;
    until("the first to go", async || !site.store_has("FINISHED1").await).await;
    assert_eq!(site.shipments(waiting).await.len(), 1);
    site.ebay.world().hanging.clear();
    until("the second to go", async || !site.store_has("WAITING1").await).await;
    assert_eq!(site.parcels(waiting)[0].number.as_deref(), Some("WAITING1"));
    assert!(!site.until_step(waiting, FULFILLED).await.to_string().contains("WAITING1"));
}

fn with_line(number: &str, line: &Value) -> Value {
    json!({"carrier": "UPS", "tracking_number": number, "line_items": [{"line_item_id": line}]})
}

/// Each parcel at eBay as `NUMBER:POSITIONS`.
fn at_ebay(site: &Site, order: u64) -> Vec<String> {
    let short = |it: baygate::simulator::Parcel| {
        format!(
            "{}:{}",
            it.number.unwrap_or_default(),
            String::from_iter(it.lines.iter().map(|(line, _)| line.to_string()))
        )
    };
    site.parcels(order).into_iter().map(short).collect()
}

async fn all_end(site: &Site) {
    site.until_status("shipments_pending", 0).await;
}

#[tokio::test]
async fn one_number_reaches_each_line_that_it_is_given_for() {
    let site = Site::with_calls().await;
    let (by_hand, [_, tray]) = paid_order(&site).await;
    site.ebay.change_order(by_hand, |order, now| {
        let parcel = order.ship(now);
        (parcel.number, parcel.lines) = (Some("1Z2".into()), vec![(0, 2)]);
    });
    site.ship(by_hand, with_line("1Z2", &tray)).await;

    let (by_line, lines) = paid_order(&site).await;
    for line in lines.iter().chain(&lines) {
        assert_eq!(site.ship(by_line, with_line("1Z1", line)).await.0, 202);
    }
    let global = site.sell(|order, _| order.program = Some("globalShipping")).await;
    site.ship(global, tracked(3)).await;
    let (blank, _) = paid_order(&site).await;
    site.ship(blank, tracked("  ")).await;
    all_end(&site).await;
    site.ship(blank, tracked(4)).await;
    all_end(&site).await;

    for (order, expected) in [
        (by_hand, ["1Z2:0", "1Z2:1"]),
        (by_line, ["1Z1:0", "1Z1:1"]),
        (global, ["3:0", "3:1"]),
        (blank, [":01", "4:01"]),
    ] {
        assert_eq!(at_ebay(&site, order), expected);
        assert!(site.shipments(order).await.iter().all(|it| it["state"] == "sent"));
        site.until_step(order, FULFILLED).await;
    }
}

#[tokio::test]
async fn the_day_of_the_sale_is_a_date_and_a_parcel_that_ebay_does_not_keep_fails_and_can_be_sent_again()
 {
    let site = Site::with_calls().await;
    let (order, _) = paid_order(&site).await;
    let today = chrono::Utc::now().date_naive().to_string();
    site.ebay.world().shipping.refused_carriers.push("Bike Courier");
    site.ship(
        order,
        json!({"carrier": "Bike Courier", "tracking_number": "1", "shipped_at": today}),
    )
    .await;
    site.until_shipment(order, "state", "sent").await;
    assert_eq!(site.parcels(order)[0].carrier.as_deref(), Some("Other"));

    let (lost, _) = paid_order(&site).await;
    site.ebay.world().shipping.faults.push(KeepsNothing);
    let (_, shipment) = site.ship(lost, tracked(2)).await;
    until("the write", async || site.shipments(lost).await[0]["attempts"] == 1).await;
    assert_eq!(site.ship(lost, tracked(2)).await.1["state"], "pending");
    assert_eq!(site.withdraw(&shipment).await, 409);
    until("the failure", async || {
        site.sql("UPDATE tasks SET unsure_until = unsure_until - 120000").await;
        site.shipments(lost).await[0]["state"] == "failed"
    })
    .await;
    assert_eq!(
        site.until_step(lost, FAILED).await["data"]["shipment_failure"]["reason"],
        "not_shown"
    );
    assert_eq!(site.ebay.calls(&format!("POST /sell/fulfillment/v1/order/{}", order_id(lost))), 1);
    site.ship(lost, tracked(2)).await;
    site.until_step(lost, FULFILLED).await;
}

#[tokio::test]
async fn a_void_order_gets_no_parcel_and_one_whose_rest_is_refunded_is_fulfilled() {
    let site = Site::with_calls().await;
    type Change = fn(&mut baygate::simulator::Order, chrono::DateTime<chrono::Utc>);
    let cases: [(Change, _); 3] = [
        (|order, now| order.cancelled_at = Some(now), "order_cancelled"),
        (|order, now| order.cancel(now), "order_cancelled"),
        (|order, now| _ = order.refund_rest(now), "order_refunded"),
    ];
    for (change, reason) in cases {
        let (order, [mug, _]) = paid_order(&site).await;
        site.ebay.change_order(order, change);
        site.ship(order, with_line("1", &mug)).await;
        assert_eq!(
            site.until_step(order, FAILED).await["data"]["shipment_failure"]["reason"],
            reason
        );
        assert!(site.parcels(order).is_empty());
    }
    assert_eq!(site.status().await["shipments_failed"], 0);

    for refund_first in [true, false] {
        let (order, [_, tray]) = paid_order(&site).await;
        let refund = || site.ebay.change_order(order, |order, now| _ = order.refund_line(now, 0));
        refund_first.then(refund);
        site.ship(order, with_line(&order.to_string(), &tray)).await;
        all_end(&site).await;
        (!refund_first).then(refund);
        site.notify_of(order, CONFIRMATION).await;
        site.until_step(order, FULFILLED).await;
    }
}

#[tokio::test]
async fn a_typo_is_withdrawn_while_ebay_is_down_and_a_failure_is_dismissed() {
    let site = Site::with_calls().await;
    let (order, _) = paid_order(&site).await;
    site.ebay.world().down = true;
    let (_, typo) = site.ship(order, tracked("TYPO123")).await;
    site.ship(order, tracked("TYPO456")).await;
    let (_, right) = site.ship(order, tracked("RIGHT123")).await;
    assert_eq!([site.withdraw(&typo).await, site.withdraw(&typo).await], [200; 2]);
    let command = format!("orders withdraw {}", order_id(order));
    site.run(&command).await.ends(2, &["which shipment", text(&right["id"])]);
    site.run(&format!("{command} typo-456")).await.ends(0, &["is withdrawn"]);
    site.ebay.world().down = false;
    all_end(&site).await;
    assert_eq!(at_ebay(&site, order), ["RIGHT123:01"]);
    assert_eq!(site.withdraw(&right).await, 409);
    site.run(&format!("{command} RIGHT123")).await.ends(1, &["CompleteSale"]);
    assert_eq!(site.withdraw(&json!({"order_id": order_id(order), "id": "1"})).await, 404);

    site.ship(order, tracked("EXTRA1")).await;
    site.until_status("shipments_failed", 1).await;
    site.run(&command).await.ok();
    assert_eq!(site.status().await["shipments_failed"], 0);
}

#[tokio::test]
async fn a_withdrawal_wins_against_a_try_that_is_still_reading_and_loses_against_a_write() {
    let site = Site::with_calls().await;
    for (method, expected, parcels) in [("GET", 200, 0), ("POST", 409, 1)] {
        let order = site.ebay.place_order("a_seller", "a_buyer");
        let call =
            format!("{method} /sell/fulfillment/v1/order/{}/shipping_fulfillment", order_id(order));
        site.ebay.world().hanging.push(call.clone());
        let (_, shipment) = site.ship(order, tracked(order)).await;
        until("the call", async || site.ebay.calls(&call) == 1).await;
        assert_eq!(site.withdraw(&shipment).await, expected);
        site.ebay.world().hanging.clear();
        // The try publishes what it has read just before it would write.
        site.until_step(order, PAID).await;
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        all_end(&site).await;
        assert_eq!(site.parcels(order).len(), parcels);
    }
}

#[tokio::test]
async fn repeats_for_an_erased_buyer_give_one_parcel_though_ebay_shows_it_late() {
    let site = Site::with_calls().await;
    let (order, _) = paid_order(&site).await;
    site.send(&deletion("a_buyer")).await;
    site.ebay.world().shipping.delay = TimeDelta::seconds(8);
    for _ in 0..3 {
        site.ship(order, tracked("LATE1")).await;
        tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    }
    all_end(&site).await;
    assert_eq!(at_ebay(&site, order), ["LATE1:01"]);
    until("no trace", async || !site.store_has("LATE1").await).await;
}

#[tokio::test]
async fn no_parcel_is_written_while_the_order_links_to_one_that_ebay_does_not_list() {
    let site = Site::with_calls().await;
    let order = site.ebay.place_order("a_seller", "a_buyer");
    site.ebay.change_order(order, |order, now| order.ship(now).number = Some("1Z1".into()));
    let shipped = site
        .call("GET", &format!("/sell/fulfillment/v1/order/{}", order_id(order)))
        .send()
        .await
        .unwrap()
        .json()
        .await
        .unwrap();
    // The list of a canned order is empty.
    site.ebay.world().fulfillment.canned.insert(order_id(order), shipped);
    site.ship(order, tracked("1Z1")).await;
    site.until_shipment(order, "reason", "parcel_not_listed").await;
    site.ebay.world().fulfillment.canned.clear();
    site.until_shipment(order, "state", "sent").await;
    assert_eq!(site.parcels(order).len(), 1);
}
