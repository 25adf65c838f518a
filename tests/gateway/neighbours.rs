//! Each kind of work beside the others: lower work, and its failures, cost higher work nothing.

use std::time::Duration;

use baygate::simulator::ShippingFault::ErrorBeforeWrite;
use futures_util::{StreamExt, future::join_all, stream};
use tokio::time::sleep;

use crate::harness::*;

const REFRESH: &str = "oauth2/token";

async fn site_at(millis: u64) -> Site {
    Site::new().allow_calls().with_distant_store(millis).serving_orders().await
}

/// A proxied call, whose status is returned.
async fn read_order(site: &Site, order: u64) -> u16 {
    site.call("GET", &format!("/sell/fulfillment/v1/order/{}", order_id(order)))
        .send()
        .await
        .unwrap()
        .status()
        .as_u16()
}

async fn gives_paid(site: &Site) {
    site.until_step(site.sell(|_, _| ()).await, PAID).await;
}

#[tokio::test]
async fn a_signed_notification_ends_as_paid_in_a_queue() {
    let mut site = Site::new().with_distant_store(2);
    let mut queue = site.queue(PAID).await;
    site.set("amqp.optional", "ebay.#");
    let site = site.serving_orders().await;
    for name in [SALE, CONFIRMATION] {
        let order = site.ebay.place_order("a_seller", "a_buyer");
        let cause = site.notify_of(order, name).await;
        let paid = queue.event().await;
        assert_eq!(
            [&paid["subject"], &paid["data"]["origin"]["caused_by"]],
            [&json!(order_id(order)), &json!(cause)]
        );
    }
}

#[tokio::test]
async fn the_proxy_costs_no_notification_its_200_and_each_call_is_counted() {
    let mut site = site_at(5).await;
    site.until_limits_are_read().await;
    let (order, load) = (
        site.ebay.place_order("a_seller", "a_buyer"),
        Load::across(std::slice::from_ref(&site), 2),
    );
    let calls = stream::iter(0..1500)
        .for_each_concurrent(32, async |_| assert_eq!(read_order(&site, order).await, 200));
    tokio::join!(calls, gives_paid(&site));
    assert_eq!(load.finish().await.others, [0; 0]);

    site.stop().await;
    let usages = site.status().await["api_usage"]["default"].take();
    let usage = usages.as_array().unwrap().iter().find(|it| it["api"] == "fulfillment").unwrap();
    assert_eq!([&usage["used_by_others"], &usage["used"]], [1500, site.fulfillment_calls() - 1500]);
}

#[tokio::test]
async fn the_erasure_of_a_seller_with_many_events_lets_others_pass_and_comes_before_its_event() {
    let mut site = Site::new().with_distant_store(2);
    site.start().await;
    let sale = draft(SALE).with_user("a_seller", "leaver");
    stream::iter(0..3000).for_each_concurrent(16, async |_| _ = site.send(&sale).await).await;
    site.until_status("backlog", 0).await;
    site.write("events", "");

    let deleted = site.send(&deletion("leaver")).await;
    let (late, other) = (site.send(&sale).await, site.notify(SALE).await);
    until("the deletion", async || site.read("events").contains(&deleted)).await;
    assert_eq!(site.rows("erase --list").await[0]["events_erased"], 3000);
    let events = site.events().await;
    assert_eq!(column(&events, "/id"), [&late, &other, &deleted]);
    assert!(!events[0].to_string().contains("leaver"));
    until("no trace", async || !site.store_has("leaver").await).await;
}

#[tokio::test]
async fn shipments_that_all_fail_are_braked_leave_orders_their_calls_and_go_when_ebay_is_back() {
    const SHIPMENTS: usize = 200;
    let site = site_at(0).await;
    site.ebay.world().shipping.faults = vec![ErrorBeforeWrite; 100_000];
    let writes = || 100_000 - site.ebay.world().shipping.faults.len();
    let orders = site.ship_many(SHIPMENTS).await;
    until("the retries", async || writes() >= SHIPMENTS + 64).await;
    // Without a brake, each would be written again in this time.
    sleep(Duration::from_secs(20)).await;
    gives_paid(&site).await;
    assert!(writes() <= SHIPMENTS + 64 + 10, "{}", writes());
    assert!(site.fulfillment_calls() < 7 * SHIPMENTS as u64, "{}", site.fulfillment_calls());

    site.ebay.world().shipping.faults.clear();
    site.until_status("shipments_pending", 0).await;
    assert!(orders.iter().all(|&order| site.parcels(order).len() == 1));
}

#[tokio::test]
async fn shipments_and_the_proxy_leave_the_last_calls_to_orders_and_status_says_what_is_held_up() {
    let site = Site::new().allow_calls();
    site.ebay.world().limits.changed.insert("sell.fulfillment", 200);
    let site = site.serving_orders().await;
    site.until_fulfillment_limit(200).await;
    let order = site.ship_many(60).await[0];
    until("the limit", async || site.status().await["tasks"]["shipment"]["limit"].is_string())
        .await;
    site.run("status").await.ends(1, &["A daily limit holds up", "`shipment` tasks"]);
    while read_order(&site, order).await == 200 {}

    for _ in 0..10 {
        gives_paid(&site).await;
    }
    for _ in 0..10 {
        site.sell(|_, _| ()).await;
    }
    until("the limit", async || site.run("orders list").await.out.contains("daily limit")).await;
    site.run("status").await.ends(1, &["An order cannot be fetched", "daily limit"]);
    assert_eq!(site.metric(r#"baygate_tasks_over_limit{kind="fetch"}"#).await, 1.0);
    assert_eq!(site.ebay.world().limits.refused, 0);
}

#[tokio::test]
async fn a_refresh_that_fails_is_not_repeated_for_each_call_and_holds_up_no_order_afterwards() {
    let site = site_at(0).await;
    let order = site.ebay.place_order("a_seller", "a_buyer");
    site.notify("ITEM_AVAILABILITY").await;
    site.until_limits_are_read().await;
    site.ebay.world().failures = vec![(REFRESH, 500); 10_000];
    let refreshes = || 10_000 - site.ebay.world().failures.len();
    let mut calls = 0;
    while refreshes() < 5 {
        let statuses = join_all([(); 8].map(|()| read_order(&site, order))).await;
        assert!(statuses.iter().all(|status| *status >= 500), "{statuses:?}");
        calls += 8;
    }
    assert!(calls > 100 && refreshes() == 5, "{calls} {}", refreshes());

    // The proxy would now wait for at least 8 seconds. An order has its own turn, and its token serves both.
    site.ebay.world().failures.clear();
    gives_paid(&site).await;
    assert_eq!(read_order(&site, order).await, 200);
}

#[tokio::test]
async fn a_seller_whose_access_tokens_keep_dying_spends_few_refreshes_and_still_gets_orders() {
    let site = site_at(0).await;
    let order = site.ebay.place_order("a_seller", "a_buyer");
    gives_paid(&site).await;
    let before = site.ebay.calls(REFRESH);
    for _ in 0..100 {
        site.ebay.world().oauth.access.retain(|_, (holder, _)| holder.seller.is_none());
        read_order(&site, order).await;
    }
    assert_eq!(site.ebay.calls(REFRESH) - before, 10);
    gives_paid(&site).await;
    assert!(!site.read("log").contains("suspended"));
}

#[tokio::test]
async fn the_revocation_of_an_account_that_is_a_seller_in_two_apps_has_both_tokens_checked() {
    let mut site = Site::new();
    let first = site.read("config.toml");
    let second = first.replace("apps.default", "apps.second").replace("/deletion", "/second");
    site.write(
        "config.toml",
        format!("{first}{second}platform.path = '/second'\ncommerce.path = '/second/json'\n"),
    );
    site.start().await;
    for name in ["AUTHORIZATION_REVOCATION", "TokenRevocation"] {
        for app in ["default", "second"] {
            let token = site.ebay.world().oauth.grant("a_seller", &SCOPES);
            site.feed(&format!("sellers add a_seller --app {app} --refresh-token -"), token)
                .await
                .ok();
        }
        site.until_status("sellers_suspended", 0).await;
        site.ebay.world().oauth.revoke("a_seller");
        site.notify(name).await;
        site.until_status("suspended_sellers", ["default/a_seller", "second/a_seller"]).await;
    }
}

#[tokio::test]
async fn a_kind_of_task_that_nothing_else_knows_shows_in_status_the_metrics_and_the_console() {
    let (site, browser) = (Site::serving().await, Browser::start().await);
    site.sql(
        "INSERT INTO tasks (kind, app, environment, seller, key, priority, version, added_at, due_at, error)
         VALUES ('restock', 'default', 'sandbox', 1, 'MUG', 4, 0, 1000, 1000, 'a made-up fault')",
    )
    .await;
    site.run("status")
        .await
        .ends(1, &["1 restock", "keeps trying 1 `restock` task: a made-up fault"]);
    assert_eq!(site.metric(r#"baygate_tasks_pending{kind="restock"}"#).await, 1.0);
    browser.open(&site.admin("/")).await;
    browser.until_shown("a made-up fault").await;
    browser.until_shown("Tasks").await;
}

#[tokio::test]
async fn a_token_that_passes_each_check_and_fails_each_call_is_checked_ever_more_rarely() {
    let site = site_at(0).await;
    site.ebay.world().failures = vec![("/order/", 401); 10_000];
    site.sell(|_, _| ()).await;
    let wait = "SELECT coalesce(max(due_at - added_at), 0) FROM tasks WHERE kind = 'check' AND attempts = 0";
    until("a longer wait", async || site.value(wait).await.parse::<i64>().unwrap() > 3500).await;
}
