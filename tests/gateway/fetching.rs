//! What can keep an order from coming, and how the operator finds out.

use std::time::Duration;

use crate::harness::*;

async fn waiting(site: &Site) -> Vec<Value> {
    site.rows("orders list -n 0").await
}

#[tokio::test]
async fn one_sellers_fetches_that_hang_or_fail_hold_up_no_other_seller() {
    for is_hanging in [true, false] {
        let site = Site::with_orders().await;
        site.add_seller("stuck").await;
        let orders = [(); 100].map(|()| site.ebay.place_order("stuck", "a_buyer"));
        for order in orders {
            let (id, mut world) = (order_id(order), site.ebay.world());
            if is_hanging {
                world.hanging.push(id)
            } else {
                drop(world.fulfillment.canned.insert(id, json!({})))
            }
        }
        futures_util::future::join_all(orders.map(|order| site.notify_of(order, CONFIRMATION)))
            .await;
        until("the fetches", async || {
            site.ebay.calls("/order/") >= if is_hanging { 32 } else { 100 }
        })
        .await;
        let calls = site.ebay.calls("/order/");
        site.until_step(site.sell(|_, _| ()).await, PAID).await;
        // It has waited neither for a call to time out, nor for a round of retries.
        let more = site.ebay.calls("/order/") - calls;
        assert!(more <= if is_hanging { 1 } else { 99 }, "{more}");
    }
}

#[tokio::test]
async fn an_order_that_cannot_be_stored_fails_alone_and_the_operator_sees_why() {
    let (site, browser) = (Site::with_orders().await, Browser::start().await);
    let broken = site.ebay.place_order("a_seller", "a_buyer");
    let is_broken = format!("new.type = '{PAID}' AND new.subject = '{}'", order_id(broken));
    let (fault, cure) = match site.is_on_postgres() {
        true => (
            format!(
                "CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'a made-up fault'; END $$;
                 CREATE TRIGGER broken BEFORE INSERT ON events FOR EACH ROW WHEN ({is_broken}) EXECUTE FUNCTION fail()"
            ),
            "DROP TRIGGER broken ON events",
        ),
        false => (
            format!("CREATE TRIGGER broken BEFORE INSERT ON events WHEN {is_broken} BEGIN SELECT raise(ABORT, 'a made-up fault'); END"),
            "DROP TRIGGER broken",
        ),
    };
    site.sql(&fault).await;
    let event = site.notify_of(broken, CONFIRMATION).await;
    until("a failure", async || waiting(&site).await[0]["attempts"] != 0).await;
    for _ in 0..40 {
        site.sell(|_, _| ()).await;
    }
    site.until_status("orders_to_fetch", 1).await;
    assert_eq!(site.rows(&format!("events list --type {PAID}")).await.len(), 40);

    let row = waiting(&site).await.remove(0);
    assert!(
        row["seller"] == "a_seller"
            && text(&row["next_attempt_at"]) > text(&row["last_attempt_at"]),
        "{row}"
    );
    for command in ["orders list".to_owned(), format!("events show {event}")] {
        site.run(&command).await.ends(0, &[&order_id(broken), "NEXT TRY", "a made-up fault"]);
    }
    for page in [format!("/events/{event}"), "/orders".to_owned()] {
        browser.open(&site.admin(&page)).await;
        browser.until_shown("a made-up fault").await;
    }
    browser.keys("tbody a", ENTER).await;
    browser.until_shown("ebay.order.confirmed").await;

    site.sql(cure).await;
    assert_eq!(site.final_steps(broken).await, ["paid"]);
    browser.open(&site.admin(&format!("/orders?id={}", order_id(broken)))).await;
    browser.until_shown(PAID).await;
}

#[tokio::test]
async fn retries_resume_when_the_clock_is_put_back_during_an_outage() {
    for is_restarted in [false, true] {
        let (mut site, mut shop) = (Site::new(), Receiver::stopped());

        site.set("app.orders.enabled", true)
            .add_webhook("shop", shop.port)
            .start_with_clock("+0")
            .await;
        site.add_seller("a_seller").await;
        site.add_seller("revoked").await;
        let revocation = draft("AUTHORIZATION_REVOCATION").with_user("a_seller", "revoked");
        // This fetches eBay's key.
        site.notify("ITEM_AVAILABILITY").await;
        site.ebay.world().down = true;
        site.send(&revocation).await;
        site.sell(|_, _| ()).await;
        until("failures", async || waiting(&site).await[0]["attempts"] != 0).await;
        site.until_logged("cannot check sellers' tokens").await;

        if is_restarted {
            site.stop().await;
        }
        site.write("clock", "-1h");
        if site.is_on_postgres() {
            let clock = "SELECT (extract(epoch FROM clock_timestamp()) * 1000)::BIGINT - 3600000";
            site.sql(&format!(
                "CREATE OR REPLACE FUNCTION now_ms() RETURNS BIGINT LANGUAGE sql AS '{clock}'"
            ))
            .await;
        }
        if is_restarted {
            site.start_with_clock("-1h").await
        } else {
            site.until_logged("the clock has been put back").await
        }
        site.ebay.world().oauth.revoke("revoked");
        site.ebay.world().down = false;
        shop.start().await;
        for kind in [PAID, "ebay.seller.suspended"] {
            until(kind, async || shop.taken().iter().any(|post| post.event()["type"] == kind))
                .await;
        }
        site.until_status("backlog", 0).await;
    }
}

#[tokio::test]
async fn calls_stop_at_ebays_own_count() {
    let mut site = Site::new();
    site.ebay.world().limits.changed.insert("sell.fulfillment", 100);
    site.ebay.world().limits.leave("sell.fulfillment", 30);
    site.set("app.orders.enabled", true).start().await;
    site.add_seller("a_seller").await;
    until("the limits", async || site.run("status").await.out.contains("fulfillment 70 of 100"))
        .await;
    for _ in 0..40 {
        site.sell(|_, _| ()).await;
    }
    until("the limit", async || {
        let rows = waiting(&site).await;
        rows.len() == 10 && column(&rows, "/reason").iter().all(|it| it.contains("daily limit"))
    })
    .await;
    assert_eq!((site.ebay.calls("sell/fulfillment"), site.ebay.world().limits.refused), (30, 0));
}

#[tokio::test]
async fn a_200_that_is_no_list_fails_the_poll_and_leaves_the_cursor() {
    let mut site = Site::with_orders().await;
    let cursor = async |site: &Site| site.rows("sellers list").await[0]["polled_until"].clone();
    let before = cursor(&site).await;
    let errors = json!([{"errorId": 30500, "message": "System error"}]);
    for answer in [
        json!({}),
        json!({"errors": errors}),
        json!({"total": 0, "errors": errors}),
        json!({"total": 3}),
    ] {
        site.ebay.world().fulfillment.list_answers.push(answer);
        site.run("reconcile").await.ends(1, &["no list of orders"]);
        assert_eq!(cursor(&site).await, before);
    }
    site.ebay.world().fulfillment.list_answers.push(json!({"total": 0}));
    site.poll("").await;
    let before = cursor(&site).await;

    site.set("app.orders.enabled", false).set("reconcile.listings_every", "1h");
    for call in ["GetOrders", "GetSellerEvents"] {
        let answer = format!(
            "<{call}Response xmlns='urn:ebay:apis:eBLBaseComponents'><Ack>Success</Ack></{call}Response>"
        );
        site.ebay.world().trading.answers.push((call, answer));
    }
    site.run("reconcile").await.ends(1, &["no OrderArray", "no ItemArray"]);
    site.set("reconcile.listings_every", "off");
    assert_eq!(cursor(&site).await, before);
}

#[tokio::test]
async fn a_sale_of_a_seller_with_no_token_is_logged_and_shows_in_the_status() {
    let mut site = Site::new();
    site.set("app.orders.enabled", true).start().await;
    let event = site.notify(CONFIRMATION).await;
    site.until_logged("its seller has no token").await;
    site.run("status").await.ends(1, &["Needs attention", "gave no `ebay.order.paid`"]);
    site.run(&format!("events show {event}")).await.ends(0, &["its order is not fetched"]);
    site.add_seller("another").await;
    site.run("status").await.ends(0, &["Warnings", "gave no `ebay.order.paid`"]);

    let day = Duration::from_hours(24).as_millis();
    site.sql(&format!("UPDATE meta SET value = value - {day} WHERE name LIKE 'without_token%'"))
        .await;
    site.set("reconcile.every", "1h").run("status").await.ends(0, &["All is well"]);
}
