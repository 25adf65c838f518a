//! Whole orders that notifications name.

use chrono::TimeDelta;

use crate::harness::*;

const FETCH: &str = "sell/fulfillment";

fn euros(value: &str) -> Value {
    json!({"value": value, "currency": "EUR"})
}

#[tokio::test]
async fn an_order_is_paid_under_one_id_whichever_way_it_comes() {
    let by_soap = Site::with_orders().await;
    let by_json = by_soap.beside().serving_orders().await;
    let by_poll = by_soap.beside().serving_orders().await;
    let order = by_soap.ebay.place_order("a_seller", "a_buyer");
    let sale = by_soap.notify_of(order, SALE).await;
    let confirmation = by_json.notify_of(order, CONFIRMATION).await;
    assert_eq!(by_poll.poll("").await, 1);

    let first = by_soap.until_step(order, PAID).await;
    for (site, cause) in
        [(&by_soap, json!(sale)), (&by_json, json!(confirmation)), (&by_poll, Value::Null)]
    {
        let paid = site.until_step(order, PAID).await;
        assert_eq!((&paid["id"], &paid["data"]["order"]), (&first["id"], &first["data"]["order"]));
        let origin = &paid["data"]["origin"];
        assert_eq!((&origin["protocol"], &origin["caused_by"]), (&json!("poll"), &cause));
    }
    let whole = &first["data"]["order"];
    for (pointer, expected) in [
        ("/total", euros("56.5")),
        ("/subtotal", euros("49.8")),
        ("/discount", euros("2.0")),
        ("/tax", euros("3.8")),
        ("/shipment/cost", euros("4.9")),
        ("/line_items/0/subtotal", euros("39.8")),
        ("/line_items/0/unit_price", euros("19.9")),
        ("/line_items/0/tax", euros("3.1")),
        ("/line_items/0/line_item_id", json!(format!("110588541086-10563{order}"))),
        ("/line_items/1/subtotal", euros("10.0")),
        ("/line_items/1/quantity", json!(3)),
        ("/line_items/1/sku", json!("TRAY")),
        ("/shipping_address/street1", json!("Street of a_buyer")),
        ("/payment/state", json!("paid")),
        ("/fulfillment_state", json!("not_started")),
    ] {
        assert_eq!(whole.pointer(pointer), Some(&expected), "{pointer}");
    }
    assert_eq!(whole.pointer("/line_items/1/unit_price"), None, "10.0 is not three of anything");

    // The other two ways add nothing where one has come already.
    by_soap.notify_of(order, CONFIRMATION).await;
    assert_eq!(by_soap.poll("").await, 0);
    assert_eq!(by_soap.final_steps(order).await, ["paid"]);
}

#[tokio::test]
async fn each_later_step_gives_its_event() {
    let site = Site::with_orders().await;
    let order = site.ebay.place_order("a_seller", "a_buyer");
    site.notify_of(order, CONFIRMATION).await;
    site.until_step(order, PAID).await;

    site.ebay.change_order(order, |it, _| it.street = "New Street 1".into());
    site.poll("").await;
    let updated = site.until_step(order, "ebay.order.updated").await;
    assert_eq!(updated["data"]["order"]["shipping_address"]["street1"], "New Street 1");

    site.ebay.change_order(order, |it, now| _ = it.ship(now));
    site.notify_of(order, "ITEM_MARKED_SHIPPED").await;
    let fulfilled = site.until_step(order, "ebay.order.fulfilled").await;
    let lines = [format!("110588541086-10563{order}"), format!("110588541097-10564{order}")];
    let parcel = json!([{"carrier": "DHL", "number": format!("0034{order}"), "shipped_at": fulfilled["time"], "line_item_ids": lines}]);
    assert_eq!(fulfilled["data"]["order"]["shipment"]["tracking"], parcel);

    site.ebay.change_order(order, |it, now| _ = it.refund(now, 1250));
    site.notify_of(order, "ORDER_RETURN_ACTIVITY").await;
    let refunded = site.until_step(order, "ebay.order.refunded").await;
    assert_eq!(refunded["data"]["order"]["refunds"][0]["amount"], euros("12.5"));
    assert_eq!(refunded["data"]["order"]["payment"]["state"], "paid");

    site.ebay.change_order(order, |it, now| it.cancel(now));
    site.notify_of(order, "ORDER_CANCELLATION_ACTIVITY").await;
    let steps = ["paid", "updated", "fulfilled", "refunded", "refunded", "cancelled"];
    assert_eq!(site.final_steps(order).await, steps);

    for term in ["MUG-BLUE", "110588541097", &order_id(order)] {
        let found = site.rows(&format!("events list --search {term}")).await;
        assert!(column(&found, "/type").contains(&PAID), "{term}");
    }
    assert!(site.rows("events list --search MUG-RED").await.is_empty());
}

#[tokio::test]
async fn a_forged_body_with_a_reused_signature_pays_for_nothing() {
    let site = Site::with_orders().await;
    let pending = site.ebay.place_order("a_seller", "a_buyer");
    site.ebay.change_order(pending, |it, _| it.paid_at = None);
    for name in [CHECKOUT, "ItemMarkedPaid"] {
        let mut notice = site.sign(&site.ebay.about_order(pending, name).unwrap());
        assert_eq!(site.post(&notice).await, "200 stored");
        let forged = String::from_utf8(notice.body).unwrap().replace(&pending.to_string(), "666");
        notice.body = forged.into();
        assert_eq!(site.post(&notice).await, "200 stored");
    }
    until("both fetches", async || {
        site.ebay.calls("-666") >= 2 && site.ebay.calls(&order_id(pending)) >= 2
    })
    .await;
    let events = site.events().await;
    assert!(column(&events, "/type").contains(&"ebay.order.marked_paid"));
    assert!(!column(&events, "/type").contains(&PAID));

    // Nothing polls here, and no other notification comes.
    site.ebay.change_order(pending, |it, _| it.paid_at = Some(it.created_at));
    site.until_step(pending, PAID).await;
}

#[tokio::test]
async fn without_the_table_nothing_is_fetched_or_added() {
    let site = Site::with_sellers(&["a_seller"]).await;
    let order = site.ebay.place_order("a_seller", "a_buyer");
    for name in [SALE, CONFIRMATION, "ItemMarkedPaid"] {
        site.notify_of(order, name).await;
    }
    site.poll("").await;
    assert_eq!(
        column(&site.events().await, "/type"),
        ["ebay.order.created", "ebay.order.confirmed", PAID]
    );
    assert_eq!(site.ebay.calls(FETCH), 0);
    site.run(&format!("orders fetch {}", order_id(order)))
        .await
        .ends(2, &["[apps.default.orders]"]);
}

#[tokio::test]
async fn a_note_outlives_an_outage_a_kill_and_a_late_order() {
    let mut site = Site::with_orders().await;
    let order = site.ebay.place_order("a_seller", "a_buyer");
    site.ebay.change_order(order, |it, now| it.visible_at = now + TimeDelta::days(1));
    site.ebay.world().down = true;
    site.notify_of(order, SALE).await;
    assert_eq!(
        column(&site.events().await, "/type"),
        ["ebay.seller.connected", "ebay.order.created"]
    );
    site.kill().await;
    site.ebay.world().down = false;
    let before = site.ebay.calls(FETCH);
    site.start().await;
    until("a 404", async || site.ebay.calls(FETCH) > before).await;
    site.ebay.change_order(order, |it, now| it.visible_at = now);
    assert_eq!(site.final_steps(order).await, ["paid"]);
}

#[tokio::test]
async fn made_up_orders_get_a_tenth_of_the_budget_and_are_given_up() {
    let mut site = Site::new();
    site.ebay.world().limits.changed.insert("sell.fulfillment", 100);
    site.set("reconcile.quota_share", 1);
    let site = site.serving_orders().await;
    site.poll("").await;
    let before = site.ebay.calls(FETCH);
    for _ in 0..20 {
        site.notify(CONFIRMATION).await;
    }
    until("retries", async || {
        site.value("SELECT count(*) FROM tasks WHERE attempts >= 2").await == "20"
    })
    .await;
    assert_eq!(site.ebay.calls(FETCH) - before, 20 + 10);
    let order = site.ebay.place_order("a_seller", "a_buyer");
    site.notify_of(order, CONFIRMATION).await;
    site.until_step(order, PAID).await;

    // An hour later, and on a new day.
    let later =
        "DELETE FROM api_usage; UPDATE tasks SET due_at = 0, reason_since = reason_since - 3600000";
    site.sql(later).await;
    site.until_status("orders_given_up", 20).await;
    site.run("status").await.ends(0, &["0 to fetch; so far 20 given up"]);
}

#[tokio::test]
async fn a_suspended_sellers_order_comes_with_the_new_token() {
    let site = Site::with_orders().await;
    let order = site.ebay.place_order("a_seller", "a_buyer");
    site.ebay.world().oauth.revoke("a_seller");
    site.notify_of(order, CONFIRMATION).await;
    site.until_status("suspended_sellers", json!(["default/a_seller"])).await;
    site.add_seller("a_seller").await;
    assert_eq!(site.final_steps(order).await, ["paid"]);
}

#[tokio::test]
async fn a_seller_without_the_scope_goes_on_as_before_and_is_listed() {
    let site = Site::with_orders().await;
    let token = site.ebay.world().oauth.grant("old_shop", &[]);
    site.feed("sellers add old_shop --refresh-token -", token).await.ok();
    for seller in ["old_shop", "stranger"] {
        site.notify_of(site.ebay.place_order(seller, "a_buyer"), SALE).await;
    }
    site.ebay.sell_silently("old_shop", "a_buyer");
    assert_eq!(site.poll("").await, 1);
    assert_eq!(site.ebay.calls("GetOrders"), 1);
    site.run("status")
        .await
        .ends(1, &["New consent is needed", "default/old_shop", "2 of sellers without a token"]);
    let rows = site.rows("sellers list").await;
    assert_eq!(
        (&rows[0]["missing_scopes"], &rows[0]["user_id"]),
        (&json!([]), &json!("s7Qm2xLr0aB"))
    );
    assert_says(&rows[1]["missing_scopes"].to_string(), &["sell.fulfillment.readonly"]);

    let soon = (chrono::Utc::now() + TimeDelta::days(29)).timestamp_millis();
    site.sql(&format!("UPDATE sellers SET token_expires_at = {soon}")).await;
    site.run("status").await.ends(1, &["expires soon"]);
}

#[tokio::test]
async fn an_erased_buyers_order_has_ids_and_amounts_only() {
    let site = Site::with_orders().await;
    let [delivered, later] = [(); 2].map(|()| site.ebay.place_order("a_seller", "gone_buyer"));
    site.notify_of(delivered, CONFIRMATION).await;
    site.until_step(delivered, PAID).await;
    site.send(&deletion("gone_buyer")).await;
    until("the erasure", async || !site.store_has("gone_buyer").await).await;

    site.run(&format!("orders fetch {}", order_id(later))).await.ends(0, &[PAID]);
    let paid = site.until_step(later, PAID).await;
    assert_eq!(paid["data"]["order"]["total"], euros("56.5"));
    assert!(
        !paid.to_string().contains("gone_buyer") && !paid.to_string().contains("50667"),
        "{paid}"
    );
    assert!(!site.store_has("gone_buyer").await);
    site.run("orders fetch 30-14567-1").await.ends(1, &["does not know this order"]);
}
