//! Orders that are as untidy as eBay's real ones.

use baygate::simulator::{Line, Order};
use chrono::{DateTime, TimeDelta, Utc};

use crate::harness::*;

const REFUNDED: &str = "ebay.order.refunded";

fn money(value: &str, currency: &str) -> Value {
    json!({"value": value, "currency": currency})
}

fn euros(value: &str) -> Value {
    money(value, "EUR")
}

fn line(sku: &str, quantity: u32, cost: i64) -> Line {
    Line {
        item_id: "4711".into(),
        sku: Some(sku.into()),
        title: sku.into(),
        quantity,
        cost,
        ..Line::default()
    }
}

#[track_caller]
fn assert_has(event: &Value, expected: &[(&str, Value)]) {
    for (pointer, value) in expected {
        assert_eq!(
            event["data"]["order"].pointer(pointer).unwrap_or(&Value::Null),
            value,
            "{pointer}"
        );
    }
}

/// The steps of a new order, and the last one's event.
async fn outcome(
    site: &Site,
    change: impl FnOnce(&mut Order, DateTime<Utc>),
) -> (Vec<String>, Value) {
    let order = site.sell(change).await;
    (site.final_steps(order).await, site.steps(order).pop().unwrap())
}

/// The steps that one fetch of the order publishes after this change.
async fn steps_after(
    site: &Site,
    order: u64,
    change: impl FnOnce(&mut Order, DateTime<Utc>),
) -> Vec<String> {
    site.ebay.change_order(order, change);
    let rows = site.rows(&format!("orders fetch {}", order_id(order))).await;
    column(rows[0]["published"].as_array().unwrap(), "/type")
        .iter()
        .map(|it| it.replace("ebay.order.", ""))
        .collect()
}

#[tokio::test]
async fn a_signed_sale_becomes_one_paid_in_a_queue_with_every_value_of_the_input() {
    let mut site = Site::new();
    site.set("amqp.optional", "ebay.#");
    let mut queue = site.queue(PAID).await;
    let site = site.serving_orders().await;
    let (order, mut placed_at) = (site.ebay.place_order("a_seller", "a_buyer"), Utc::now());
    site.ebay.change_order(order, |it, _| {
        (it.tax_id, it.company, placed_at) =
            (Some("DE123456789".into()), Some("Mugs GmbH".into()), it.created_at);
    });
    for name in [SALE, CONFIRMATION] {
        site.notify_of(order, name).await;
    }
    let day = |n| json!(baygate::event::Timestamp(placed_at + TimeDelta::days(n)));
    let address = json!({
        "name": "Name of a_buyer", "street1": "Street of a_buyer", "city": "Köln", "postal_code": "50667",
        "country": "DE", "phone": "022155501",
    });
    let mut billing = address.clone();
    billing["company"] = "Mugs GmbH".into();
    let location = json!({"name": "Aachen", "postal_code": "52062", "country": "DE"});
    let expected = json!({
        "order_id": order_id(order), "marketplace": "EBAY_DE", "sales_record": (order % 100_000).to_string(),
        "buyer": {"username": "a_buyer"}, "buyer_email": format!("alias{order}@members.ebay.com"),
        "buyer_tax_id": {"value": "DE123456789", "type": "vatin", "country": "DE"},
        "seller": {"username": "a_seller"},
        "line_count": 2,
        "line_items": [
            {
                "item_id": "110588541086", "transaction_id": format!("10563{order}"),
                "line_item_id": format!("110588541086-10563{order}"), "sku": "MUG-BLUE", "title": "Enamel mug, 0.3 l",
                "quantity": 2, "unit_price": euros("19.9"), "subtotal": euros("39.8"), "discount": euros("2.0"),
                "shipping_cost": euros("4.9"), "tax": euros("3.1"), "total": euros("45.8"),
                "fulfillment_state": "not_started", "location": location,
            },
            {
                "item_id": "110588541097", "transaction_id": format!("10564{order}"),
                "line_item_id": format!("110588541097-10564{order}"), "sku": "TRAY", "title": "Tin tray",
                "quantity": 3, "subtotal": euros("10.0"), "shipping_cost": euros("0.0"), "tax": euros("0.7"),
                "total": euros("10.7"), "fulfillment_state": "not_started", "location": location,
            },
        ],
        "amount_paid": euros("56.5"), "total": euros("56.5"), "subtotal": euros("49.8"), "discount": euros("2.0"),
        "tax": euros("3.8"), "tax_collected_by_ebay": euros("3.8"),
        "tax_references": [{"name": "IOSS", "value": "IM0000000001"}],
        "fulfillment_state": "not_started", "fulfillment_method": "ship",
        "payment": {"state": "paid", "method": "ebay", "paid_at": day(0)},
        "shipping_address": address, "billing_address": billing,
        "shipment": {
            "service": "DE_DHLPaket", "carrier": "DHL", "cost": euros("4.9"),
            "ship_by": day(2), "deliver_from": day(4), "deliver_by": day(6),
        },
        "created_at": day(0),
    });
    let mut paid = queue.event().await["data"]["order"].take();
    paid.as_object_mut().unwrap().remove("modified_at");
    assert_eq!(paid, expected);
    site.until_status("orders_to_fetch", 0).await;
    assert_eq!(site.rows(&format!("events list --type {PAID}")).await.len(), 1);
    assert_eq!(site.metric("baygate_orders_unbalanced_total").await, 0.0);
}

#[tokio::test]
async fn an_order_that_is_refunded_in_full_is_never_paid_whatever_ebay_calls_it() {
    let site = Site::with_orders().await;
    for stays_partial in [true, false] {
        let (steps, event) = outcome(&site, |it, now| {
            it.lines = vec![Line { collected_tax: 231, ..line("A", 1, 3310) }];
            it.stays_partially_refunded = stays_partial;
            it.refund_rest(now);
        })
        .await;
        assert_eq!(steps, ["refunded"]);
        assert_has(
            &event,
            &[("/payment/state", json!("refunded")), ("/refunds/0/amount", euros("35.41"))],
        );
    }
}

#[tokio::test]
async fn amounts_are_in_the_currency_of_the_sale_and_each_part_has_its_field() {
    let site = Site::with_orders().await;
    let (_, converted) = outcome(&site, |it, _| {
        (it.lines, it.shown_in) =
            (vec![Line { shipping: 350, ..line("A", 2, 2400) }], Some(("USD", 118)));
    })
    .await;
    assert_has(
        &converted,
        &[
            ("/total", euros("27.5")),
            ("/subtotal", euros("24.0")),
            ("/shipment/cost", euros("3.5")),
            ("/line_items/0/unit_price", euros("12.0")),
        ],
    );

    let (_, adjusted) = outcome(&site, |it, _| {
        it.lines = vec![Line {
            collected_tax: 900,
            seller_tax: 120,
            import_charges: 700,
            ..line("A", 1, 4500)
        }];
        (it.currency, it.adjustment) = ("GBP", -600);
    })
    .await;
    let pounds = |value| money(value, "GBP");
    assert_has(
        &adjusted,
        &[
            ("/adjustment", pounds("-6.0")),
            ("/tax", pounds("10.2")),
            ("/tax_collected_by_ebay", pounds("9.0")),
            ("/import_charges", pounds("7.0")),
            ("/total", pounds("56.2")),
        ],
    );

    let (_, with_fee) = outcome(&site, |it, _| {
        it.lines = vec![Line { collected_tax: 2433, recycling_fee: 600, ..line("A", 1, 29_900) }];
    })
    .await;
    assert_has(
        &with_fee,
        &[("/tax", euros("24.33")), ("/line_items/0/tax", euros("24.33")), ("/fees", euros("6.0"))],
    );
    assert_eq!(site.metric("baygate_orders_unbalanced_total").await, 0.0);
}

#[tokio::test]
async fn amounts_that_do_not_add_up_stay_as_they_are_and_are_counted() {
    let site = Site::with_orders().await;
    let (order, now) = (site.ebay.place_order("a_seller", "a_buyer"), Utc::now());
    let view =
        baygate::simulator::View { has_tax_breakdown: true, is_alone: true, has_tax_id: true, now };
    let mut answer = Order::paid(order, "a_buyer", now).to_json("a_seller", view);
    answer["pricingSummary"]["total"] = euros("57.0");
    site.ebay.world().fulfillment.canned.insert(order_id(order), answer);
    site.notify_of(order, CONFIRMATION).await;
    assert_has(
        &site.until_step(order, PAID).await,
        &[("/total", euros("57.0")), ("/subtotal", euros("49.8"))],
    );
    assert_eq!(site.metric("baygate_orders_unbalanced_total").await, 1.0);
}

#[tokio::test]
async fn a_line_shows_its_refund_and_its_variation() {
    let site = Site::with_orders().await;
    let (steps, event) = outcome(&site, |it, now| {
        let variation =
            Line { sku: None, variation_id: Some("680000000011".into()), ..line("A", 1, 2200) };
        it.lines = vec![variation, line("B", 1, 2200)];
        it.refund_line(now, 1);
    })
    .await;
    assert_eq!(steps, ["paid", "refunded"]);
    assert_has(
        &event,
        &[
            ("/line_items/0/variation_id", json!("680000000011")),
            ("/line_items/0/refunded", Value::Null),
            ("/line_items/0/refunded_in_full", Value::Null),
            ("/line_items/1/refunded", euros("22.0")),
            ("/line_items/1/refunded_in_full", json!(true)),
        ],
    );
}

#[tokio::test]
async fn a_poll_gives_the_reason_and_the_time_of_a_cancellation() {
    let site = Site::with_orders().await;
    let order = site.ebay.place_order("a_seller", "a_buyer");
    site.ebay.change_order(order, |it, now| {
        (it.cancel_cause, it.lacks_cancelled_date) = (["ADDRESS_ISSUES", "SELLER"], true);
        it.cancel(now);
    });
    site.poll("").await;
    assert_eq!(site.final_steps(order).await, ["refunded", "cancelled"]);
    let event = site.steps(order).pop().unwrap();
    assert_has(
        &event,
        &[
            ("/cancel_reason", json!("address_issues")),
            ("/cancel_initiator", json!("seller")),
            ("/cancelled_at", event["data"]["order"]["modified_at"].clone()),
        ],
    );
}

#[tokio::test]
async fn the_status_of_a_refund_is_not_taken_for_that_of_the_payment() {
    let site = Site::with_orders().await;
    let shipped_long_ago = site.ebay.place_order("a_seller", "a_buyer");
    let steps = steps_after(&site, shipped_long_ago, |it, now| {
        it.created_at = now - TimeDelta::days(5);
        it.paid_at = Some(it.created_at);
        it.ship(it.created_at);
        it.refund(now, 500).status = "PENDING";
    });
    assert_eq!(steps.await, [""; 0]);
    assert_eq!(
        steps_after(&site, shipped_long_ago, |it, _| it.refunds[0].status = "REFUNDED").await,
        ["refunded"]
    );

    assert_eq!(outcome(&site, |it, now| it.refund_rest(now).status = "FAILED").await.0, ["paid"]);

    let held = site.ebay.place_order("a_seller", "a_buyer");
    assert_eq!(
        steps_after(&site, held, |it, now| it.refund_rest(now).status = "PENDING").await,
        [""; 0]
    );
    assert_eq!(steps_after(&site, held, |it, _| it.refunds[0].status = "FAILED").await, ["paid"]);
}

#[tokio::test]
async fn a_refund_with_no_date_is_published_when_it_is_made_with_no_further_notification() {
    let site = Site::with_orders().await;
    let order = site.sell(|it, now| {
        let refund = it.refund(now, 500);
        (refund.status, refund.is_in_summary) = ("PENDING", false);
    });
    let order = order.await;
    assert_has(&site.until_step(order, PAID).await, &[("/refunds", Value::Null)]);
    assert_eq!(site.steps(order).len(), 1);
    site.ebay.change_order(order, |it, _| it.refunds[0].status = "REFUNDED");
    assert_has(&site.until_step(order, REFUNDED).await, &[("/refunds/0/amount", euros("5.0"))]);
}

#[tokio::test]
async fn a_tracking_number_that_is_added_later_is_an_update() {
    let site = Site::with_orders().await;
    let order = site.ebay.place_order("a_seller", "a_buyer");
    site.ebay.change_order(order, |it, now| {
        let parcel = it.ship(now);
        (parcel.carrier, parcel.number) = (None, None);
    });
    assert_eq!(site.poll("").await, 2);
    site.ebay.change_order(order, |it, _| {
        (it.parcels[0].number, it.parcels[0].service) =
            (Some("9400".into()), Some("USPSPriority".into()));
    });
    assert_eq!(site.poll("").await, 1);
    let calls = site.ebay.calls("shipping_fulfillment");
    assert_eq!((site.poll("").await, site.ebay.calls("shipping_fulfillment")), (0, calls));
    assert_eq!(site.final_steps(order).await, ["paid", "fulfilled", "updated"]);
    assert_has(
        &site.steps(order)[2],
        &[
            ("/shipment/tracking/0/number", json!("9400")),
            ("/shipment/tracking/0/service", json!("USPSPriority")),
        ],
    );
}

#[tokio::test]
async fn paid_does_not_wait_for_parcels_that_cannot_be_read() {
    let site = Site::with_orders().await;
    site.ebay.world().failures = vec![("shipping_fulfillment", 500); 1000];
    let order = site.sell(|it, now| _ = it.ship(now)).await;
    assert_has(
        &site.until_step(order, PAID).await,
        &[("/line_items/0/fulfillment_state", json!("fulfilled"))],
    );
    until("a retry", async || site.ebay.calls("shipping_fulfillment") > 1).await;
    assert_eq!(site.steps(order).len(), 1);
    site.ebay.world().failures.clear();
    assert_eq!(site.final_steps(order).await, ["paid", "fulfilled"]);
}

#[tokio::test]
async fn the_method_and_the_programs_say_who_sends_what_where() {
    let site = Site::with_orders().await;
    for (method, program, expected, programs) in [
        (None, None, "ship", Value::Null),
        (Some("PREPARE_FOR_PICKUP"), None, "pickup", Value::Null),
        (Some("DIGITAL"), None, "digital", Value::Null),
        (Some("FULFILLED_BY_EBAY"), None, "by_ebay", Value::Null),
        (Some("SELLER_DEFINED"), None, "seller_defined", Value::Null),
        (Some("BY_DRONE"), None, "by_drone", Value::Null),
        (Some("SHIP_TO"), Some("fulfillmentProgram"), "by_ebay", json!(["ebay_fulfillment"])),
        (Some("SHIP_TO"), Some("globalShipping"), "ship", json!(["global_shipping"])),
        (
            Some("SHIP_TO"),
            Some("ebayInternationalShipping"),
            "ship",
            json!(["international_shipping"]),
        ),
        (
            Some("SHIP_TO"),
            Some("authenticityVerification"),
            "ship",
            json!(["authenticity_guarantee"]),
        ),
    ] {
        let (_, event) = outcome(&site, |it, _| (it.method, it.program) = (method, program)).await;
        let store = json!((expected == "pickup").then_some("store-1"));
        assert_has(
            &event,
            &[
                ("/fulfillment_method", json!(expected)),
                ("/programs", programs),
                ("/pickup_location", store),
            ],
        );
        if expected == "ship" && program.is_some() {
            assert_has(
                &event,
                &[
                    ("/shipping_address/street1", json!("Hub Road 1")),
                    ("/final_address/street1", json!("Street of a_buyer")),
                ],
            );
        }
    }
}

#[tokio::test]
async fn the_tax_id_comes_by_a_notification_and_by_a_poll_whichever_marketplace_ebay_wants() {
    let site = Site::with_orders().await;
    let italian = |it: &mut Order, _| (it.tax_id, it.marketplace) = (Some("IT1".into()), "EBAY_IT");
    for wants_own in [false, true] {
        site.ebay.world().fulfillment.wants_own_marketplace = wants_own;
        let polled = site.ebay.place_order("a_seller", "a_buyer");
        site.ebay.change_order(polled, italian);
        site.poll("").await;
        for order in [polled, site.sell(italian).await] {
            assert_has(
                &site.until_step(order, PAID).await,
                &[("/buyer_tax_id/value", json!("IT1"))],
            );
        }
    }
    let order = site.ebay.place_order("a_seller", "a_buyer");
    site.ebay.world().limits.leave("sell.fulfillment", 1);
    site.poll("").await;
    site.until_step(order, PAID).await;
}

#[tokio::test]
async fn the_personal_fields_and_the_hashes_of_the_address_go_with_the_buyer() {
    let site = Site::with_orders().await;
    let personal = ["DE999", "Secret Ltd", "Happy birthday", "Street of a_buyer", "50667"];
    let sell = || {
        site.sell(|it, _| {
            (it.tax_id, it.company) = (Some(personal[0].into()), Some(personal[1].into()));
            (it.lines[0].gift_message, it.program) =
                (Some(personal[2].into()), Some("globalShipping"));
        })
    };
    let first = sell().await;
    assert_says(&site.until_step(first, PAID).await["data"]["order"].to_string(), &personal);
    let sql = match site.is_on_postgres() {
        true => "SELECT convert_from(content, 'UTF8') FROM order_addresses JOIN bodies USING (seq)",
        false => {
            "SELECT substr(bytes, 490 + start, length) FROM order_addresses JOIN extents USING (seq) JOIN segment_bytes ON id = segment"
        }
    };
    let hashes = site.value(sql).await;
    assert!(
        hashes.starts_with('[') && hashes.ends_with(']') && site.store_has(&hashes).await,
        "{hashes}"
    );

    site.send(&deletion("a_buyer")).await;
    until("the erasure", async || !site.store_has(&hashes).await).await;
    let redacted = site.until_step(sell().await, PAID).await;
    assert_has(
        &redacted,
        &[("/fulfillment_method", json!("ship")), ("/tax_collected_by_ebay", euros("3.8"))],
    );
    for text in personal {
        assert!(
            !redacted["data"].to_string().contains(&format!("\"{text}"))
                && !site.store_has(&format!("\"{text}")).await,
            "{text}"
        );
    }
    assert_eq!(steps_after(&site, first, |_, _| ()).await, [""; 0]);
    assert_eq!(site.value("SELECT count(*) FROM order_addresses").await, "0");
}
