//! A shipment that got a 202 reaches eBay once, or an event says why not.

use baygate::simulator::ShippingFault::{ErrorAfterWrite, ErrorBeforeWrite, Refusal};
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
        (json!({"shipped_at": "soon"}), "must be like"),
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
        (34_200, "global_shipping_lines"),
        (34_300, "global_shipping_lines"),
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

/// `SEED` repeats a run.
#[tokio::test]
async fn through_repeats_faults_and_kills_each_shipment_is_at_ebay_once_or_has_failed() {
    let (mut site, mut random) = (Site::with_calls().await, seeded());
    site.ebay.world().shipping.refuses_repeats = random.bool();
    let mut accepted = Vec::new();
    for _ in 0..60 {
        let order = site.ebay.place_order("a_seller", "a_buyer");
        {
            let mut world = site.ebay.world();
            world.delay = std::time::Duration::from_millis(random.u64(..30));
            world.down = random.u8(..10) == 0;
            world.shipping.delay = TimeDelta::seconds(random.i64(-10..=10).max(0));
            world.shipping.faults.extend(
                [ErrorBeforeWrite, ErrorAfterWrite, Refusal(32_300)].get(random.usize(..12)),
            );
        }
        accepted.push((order, if random.bool() { tracked(order) } else { json!({}) }));
        for (order, parcel) in
            [&accepted[accepted.len() - 1], &accepted[random.usize(..accepted.len())]]
        {
            assert_eq!(site.ship(*order, parcel.clone()).await.0, 202);
        }
        tokio::time::sleep(std::time::Duration::from_millis(random.u64(..100))).await;
        if random.u8(..6) == 0 {
            site.kill().await;
            site.start().await;
        }
    }
    site.ebay.world().down = false;
    site.ebay.world().shipping.faults.clear();
    site.until_status("shipments_pending", 0).await;
    for (order, _) in accepted {
        let is_sent = site.shipments(order).await[0]["state"] == "sent";
        site.until_step(order, if is_sent { FULFILLED } else { FAILED }).await;
        assert_eq!(site.parcels(order).len(), usize::from(is_sent));
    }
    assert!(site.ebay.world().shipping.repeats.is_empty());
}
