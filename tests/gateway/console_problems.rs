//! The overview names each problem, and its buttons cure them.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use baygate::simulator::ShippingFault;
use chrono::{DateTime, TimeDelta, Utc};

use crate::harness::*;

/// The next request is asked to wait for an hour. Returns the id of the event that then waits.
async fn meet_retry_after(site: &Site, shop: &Receiver) -> String {
    shop.state().header = Some(("retry-after", "3600".into()));
    let mut statuses = [429].into_iter();
    shop.answer_with(move |_| statuses.next().unwrap_or(204));
    let id = site.notify(SALE).await;
    until("the wait", async || site.rows("webhooks list").await[0]["waits_until"].is_string())
        .await;
    id
}

#[tokio::test]
async fn a_wait_for_retry_after_shows_its_end_outlasts_a_restart_and_ends_by_resume_or_replay() {
    let (mut site, browser) = (Site::new(), Browser::start().await);
    let shop = site.webhook("shop").await;
    site.start().await;
    let first = meet_retry_after(&site, &shop).await;
    let end: DateTime<Utc> =
        text(&site.rows("webhooks list").await[0]["waits_until"]).parse().unwrap();
    assert!((TimeDelta::minutes(55)..=TimeDelta::hours(1)).contains(&(end - Utc::now())));
    site.restart().await;
    let second = site.notify("ItemSold").await;
    let until_then = format!("for no request until {}", end.format("%Y-%m-%d %H:%M:%S"));
    site.run("status").await.ends(1, &[&until_then, "webhooks resume shop"]);
    assert_eq!(
        site.rows(&format!("events show {second}")).await[0]["deliveries"][0]["next_attempt_at"],
        json!(baygate::event::Timestamp(end))
    );
    browser.open(&site.admin("/")).await;
    let shown = browser.text_of(".problems").await;
    assert!(shown.contains(&until_then) && !shown.contains("baygate webhooks"), "{shown}");
    assert_eq!(shop.state().posts.len(), 1);
    browser.press("Resume now").await;
    shop.until_taken(&[first, second]).await;
    browser.reload_until(&site.admin("/"), "All is well").await;

    for cure in ["webhooks resume shop", "events replay --state waiting --yes"] {
        let id = meet_retry_after(&site, &shop).await;
        site.run(cure).await.ok();
        shop.until_taken(&[id]).await;
    }
    assert!(shop.taken().iter().all(|post| !post.headers.contains_key("x-baygate-replay")));
}

#[tokio::test]
async fn one_failing_event_shows_at_once_and_the_next_says_that_it_waits_behind_it() {
    let (mut site, browser) = (Site::new(), Browser::start().await);
    let shop = site.webhook("shop").await;
    let is_mended = Arc::new(AtomicBool::new(false));
    let mended = is_mended.clone();
    // The long wait leaves the button as the only way on.
    shop.state().header = Some(("retry-after", "3600".into()));
    shop.answer_with(move |post| {
        if post.event()["type"] == "ebay.order.created" && !mended.load(Relaxed) {
            500
        } else {
            204
        }
    });
    site.start().await;
    let failing = site.send(&draft(SALE).with("@ID@", 7)).await;
    let behind = site.send(&draft(CHECKOUT).with("@ID@", 7)).await;
    let attempts = async || {
        site.rows(&format!("events show {failing}")).await[0]["deliveries"][0]["attempts"].take()
    };
    until("a try", async || attempts().await != 0).await;
    shop.until_taken(&[site.notify("ItemSold").await]).await;
    browser.open(&site.admin("/")).await;
    let shown = browser.text_of("main").await;
    assert!(!shown.contains("All is well"), "{shown}");
    browser
        .reload_until(&site.admin("/"), "has not taken an event of the type ebay.order.created")
        .await;
    browser.press("Try it now").await;
    browser.reload_until(&site.admin("/"), "Needs attention").await;
    assert_says(&browser.text_of(".bad").await, &["HTTP 500"]);
    site.run("status").await.ends(1, &[&format!("events show {failing}")]);

    site.run(&format!("events show {behind}"))
        .await
        .ends(0, &[&format!("after the event {failing}")]);
    browser.open(&site.admin("/orders/30-14567-7")).await;
    let waits = [
        "to take ebay.order.created. The last try: HTTP 500",
        "It waits behind ebay.order.created",
    ];
    assert_says(&browser.text_of("#waits").await, &waits);
    browser.check_looks("order-waiting").await;
    browser.open(&site.admin(&format!("/events/{behind}"))).await;
    browser.press("an earlier event").await;
    assert_says(&browser.text_of(".heading").await, &[&failing]);
    is_mended.store(true, Relaxed);
    browser.press("Try it now").await;
    shop.until_taken(&[failing, behind]).await;
}

#[tokio::test]
async fn the_overview_dismisses_and_withdraws_shipments_and_discards_only_what_it_has_counted() {
    let (mut site, browser) = (Site::new().allow_calls(), Browser::start().await);
    let (_shop, gone) = (site.webhook("shop").await, Receiver::stopped());
    let usual = site.environment.clone();
    site.add_webhook("gone", gone.port).set("app.orders.enabled", true).start().await;
    site.add_seller("a_seller").await;
    let home = site.admin("/");
    // The event about the seller has the protocol `poll`, and yet nothing was polled.
    browser.reload_until(&home, "ebay.seller.connected").await;
    assert_says(&browser.text_of(".arrivals").await, &["Last poll never"]);
    site.environment = usual;
    site.set("app.orders.enabled", true)
        .set("reconcile.every", "1s")
        .set("reconcile.listings_every", "off");
    site.ebay.world().limits.changed.insert("sell.fulfillment", 1_000_000_000);
    site.restart().await;
    until("a poll", async || {
        browser.open(&home).await;
        !browser.text_of(".arrivals").await.contains("Last poll never")
    })
    .await;

    let orders = [(); 2].map(|()| site.ebay.place_order("a_seller", "a_buyer"));
    site.ebay.world().shipping.faults.push(ShippingFault::Refusal(32_300));
    site.ship(orders[0], json!({"carrier": "DHL", "tracking_number": "111"})).await;
    site.until_shipment(orders[0], "state", "failed").await;
    site.ebay.world().failures = vec![("/order/30-", 500); 10_000];
    site.ship(orders[1], json!({"carrier": "DHL", "tracking_number": "222"})).await;
    site.sql("UPDATE tasks SET added_at = added_at - 3600000 WHERE kind = 'shipment'").await;
    let forge = async || site.post(&site.ebay.signer.forger().sign(&draft(SALE))).await;
    forge().await;
    site.until_status("refused", 1).await;
    site.run("webhooks pause shop").await.ok();

    browser.open(&home).await;
    let failed = browser.text_of(".warning tbody").await;
    assert_says(&failed, &["a_seller DHL 111 failed tracking_refused"]);
    assert!(!browser.text_of("main").await.contains('`'), "{failed}");
    let colour = |state| format!("getComputedStyle(document.querySelector('.tag.{state}')).color");
    assert_ne!(browser.eval(&colour("failed")).await, browser.eval(&colour("pending")).await);
    assert_eq!(
        browser.eval("document.querySelectorAll('.problems > li:not(:has(a))').length").await,
        0
    );
    browser.check_looks("overview-problems").await;
    for (button, order, notice) in
        [("Dismiss", orders[0], "is dismissed"), ("Withdraw", orders[1], "is withdrawn")]
    {
        browser.open(&home).await;
        browser.press(button).await;
        assert_says(&browser.text_of("[role=status]").await, &[notice]);
        assert_eq!(site.shipments(order).await[0]["state"], "withdrawn");
    }

    browser.open(&home).await;
    browser.press("Discard them").await;
    browser.check_looks("confirm").await;
    forge().await;
    site.until_status("refused", 2).await;
    browser.press("Discard 1 refusal").await;
    assert_eq!(site.status().await["refused"], 1);
    for buttons in
        [&["Discard them", "Discard 1 refusal"][..], &["Give them up", "Give up "], &["Resume now"]]
    {
        browser.open(&home).await;
        for button in buttons {
            browser.press(button).await;
        }
    }
    site.ebay.world().failures.clear();
    browser.reload_until(&home, "All is well").await;
}

/// The buttons are pressed at the gateway that does not deliver.
#[tokio::test]
async fn on_two_gateways_a_resume_reaches_the_other_and_a_form_acts_once() {
    let (postgres, mut one) = (Postgres::running(&[]).await, Site::new());
    let (shop, mut other) = (one.webhook("shop").await, one.beside());
    other.add_webhook("shop", shop.port).set("app.exchange", &one.exchange);
    one.store_in(postgres.url()).set("store.schema", "baygate").start().await;
    let id = meet_retry_after(&one, &shop).await;
    other.store_in(postgres.url()).set("store.schema", "baygate").start().await;
    let browser = Browser::start().await;
    browser.open(&other.admin("/")).await;
    browser.check_looks("overview-gateways").await;
    browser.press("Resume now").await;
    shop.until_taken(&[&id]).await;

    one.until_status("backlog", 0).await;
    browser.open(&other.admin(&format!("/events/{id}"))).await;
    let path = browser.eval("document.querySelector('main form').getAttribute('action')").await;
    browser.press("Replay").await;
    until("the replay", async || shop.taken().len() == 2).await;
    one.until_status("backlog", 0).await;
    let again = client().post(one.admin(text(&path))).send().await.unwrap();
    assert_says(again.headers()["location"].to_str().unwrap(), &["done=repeated"]);
    assert_eq!((one.status().await["backlog"].take(), shop.taken().len()), (json!(0), 2));
}
