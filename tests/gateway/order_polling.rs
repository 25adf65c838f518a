//! Whole orders that polling finds, and the budget that it keeps to.

use chrono::TimeDelta;

use crate::harness::*;

#[tokio::test]
async fn paging_over_a_changing_list_misses_nothing() {
    let site = Site::with_orders().await;
    for _ in 0..450 {
        site.ebay.place_order("a_seller", "a_buyer");
    }
    site.ebay.world().fulfillment.changes_while_paging = Some("a_seller".into());
    assert_eq!(site.poll("").await + site.poll("").await, 450);
    assert_eq!(site.ebay.calls("GetOrders"), 0);
}

#[tokio::test]
async fn a_poll_that_fails_halfway_leaves_the_cursor() {
    let site = Site::with_orders().await;
    let order = site.ebay.place_order("a_seller", "a_buyer");
    site.ebay.change_order(order, |it, now| _ = it.ship(now));
    site.ebay.world().failures = vec![("shipping_fulfillment", 400)];
    site.run("reconcile").await;
    site.poll("").await;
    assert_eq!(site.final_steps(order).await, ["paid", "fulfilled"]);
}

#[tokio::test]
async fn a_declined_cancellation_is_told_from_an_open_one() {
    let site = Site::with_orders().await;
    let order = site.ebay.place_order("a_seller", "a_buyer");
    for request in [None, Some("REQUESTED"), Some("REJECTED")] {
        site.ebay.change_order(order, |it, _| it.cancel_request = request);
        assert_eq!(site.poll("").await, 1);
    }
    assert_eq!(site.final_steps(order).await, ["paid", "updated", "updated"]);
    assert_eq!(
        column(&site.steps(order), "/data/order/cancel_state"),
        ["", "requested", "declined"]
    );
}

#[tokio::test]
async fn a_late_refund_does_not_pay_an_old_order_again_or_name_its_buyer() {
    let site = Site::with_orders().await;
    let order = site.ebay.place_order("a_seller", "old_buyer");
    site.ebay.change_order(order, |it, now| {
        it.created_at = now - TimeDelta::days(70);
        it.paid_at = Some(it.created_at);
        it.ship(it.created_at);
        it.refund(now, 500);
    });
    site.poll("").await;
    assert_eq!(site.final_steps(order).await, ["refunded"]);
    assert!(!site.read("events").contains("old_buyer"));
}

#[tokio::test]
async fn orders_from_before_the_seller_was_added_come_only_when_asked_for() {
    let site = Site::with_orders().await;
    let order = site.ebay.place_order("a_seller", "a_buyer");
    site.ebay.change_order(order, |it, now| it.paid_at = Some(now - TimeDelta::days(2)));
    assert_eq!(site.poll("").await, 0);
    assert_eq!(site.poll("--since 3d").await, 1);
    assert_eq!(site.final_steps(order).await, ["paid"]);
}

#[tokio::test]
async fn polling_stretches_to_its_share_and_leaves_calls_for_fetching() {
    let site = Site::new();
    site.ebay.world().limits.changed.insert("sell.fulfillment", 20);
    let mut site = site.serving_orders().await;
    // Three quarters of 80% of 20. Each command is a new process.
    for _ in 0..12 {
        site.poll("").await;
    }
    site.run("reconcile").await.ends(1, &["fulfillment"]);
    assert_eq!(site.ebay.calls("sell/fulfillment"), 12);

    site.set("reconcile.every", "1s").restart().await;
    let order = site.ebay.place_order("a_seller", "a_buyer");
    site.notify_of(order, CONFIRMATION).await;
    site.until_step(order, PAID).await;
    assert_eq!((site.ebay.calls("sell/fulfillment"), site.ebay.world().limits.refused), (13, 0));
    let polling = &site.status().await["polling"][0];
    assert!(polling["interval_seconds"].as_u64().unwrap() >= 86_400 / 12, "{polling}");
    for command in ["status", "doctor"] {
        assert_says(&site.run(command).await.out, &["stretched to fit"]);
    }
}
