//! Polling for what no notification has told.

use baygate::simulator::SellerEvent;
use chrono::{TimeDelta, Utc};

use crate::harness::*;

#[tokio::test]
async fn each_step_of_an_order_is_told_once_though_its_id_changes() {
    let site = Site::with_sellers(&["a_seller"]).await;
    let id = site.ebay.sell_silently("a_seller", "a_buyer");
    site.send(&draft(SALE).with("@ID@", id)).await;
    assert_eq!(site.poll("").await, 0);
    site.ebay.world().market.sales[0].paid_at = Some(Utc::now());
    assert_eq!(site.poll("").await, 1);
    site.ebay.world().market.sales[0].shipped_at = Some(Utc::now());
    assert_eq!((site.poll("").await, site.poll("--since 1d").await), (1, 0));
    let events = site.events().await;
    assert_eq!(
        column(&events, "/type"),
        ["ebay.order.created", "ebay.order.confirmed", "ebay.order.shipped"]
    );
    assert_ne!(events[0]["subject"], events[1]["subject"]);
}

#[tokio::test]
async fn a_poll_knows_all_that_was_told_since_the_last_one() {
    let site = Site::with_sellers(&["a_seller"]).await;
    for n in 0..250 {
        let id = site.ebay.sell_silently("a_seller", "a_buyer");
        if n != 120 {
            site.send(&draft(SALE).with("@ID@", id)).await;
        }
    }
    assert_eq!(site.poll("").await, 1);
}

#[tokio::test]
async fn a_long_gap_is_read_in_windows_and_pages_and_a_failure_skips_none() {
    let site = Site::with_sellers(&["a_seller"]).await;
    for n in 0..250 {
        site.ebay.sell_silently("a_seller", "a_buyer");
        site.ebay.world().market.sales[n].created_at -=
            TimeDelta::hours(if n < 20 { 715 - 30 * n as i64 } else { 0 });
    }
    site.run("reconcile --since 60d").await.ends(2, &["30 days"]);
    assert_eq!(site.poll("--since 30d").await, 250);

    let hour_ago = (Utc::now() - TimeDelta::hours(1)).timestamp_millis();
    site.sql(&format!("UPDATE sellers SET added_at = {hour_ago}; UPDATE cursors SET read_until = {hour_ago} WHERE feed = 'orders'")).await;
    site.ebay.sell_silently("a_seller", "a_buyer");
    site.ebay.world().market.sales[250].created_at -= TimeDelta::minutes(30);
    // The command is killed while it waits for its second page.
    site.ebay.world().delay = std::time::Duration::from_millis(300);
    let (before, mut crashing) =
        (site.ebay.calls("GetOrders"), site.command(&[], "reconcile").spawn().unwrap());
    until("the second page", async || site.ebay.calls("GetOrders") >= before + 2).await;
    crashing.kill().await.unwrap();
    site.ebay.world().delay = Default::default();
    assert_eq!(site.poll("").await, 1);
}

#[tokio::test]
async fn listings_are_told_when_they_differ_also_past_ebays_cut() {
    let site = Site::with_sellers(&["a_seller"]).await;
    let listing = |id, title: &str, ended| SellerEvent {
        id,
        seller: "a_seller".into(),
        title: title.into(),
        ended,
        changed_at: Utc::now(),
    };
    site.notify("ItemRevised").await;
    let steps = [
        ("Enamel mug, 0.3 l", false, 0),
        ("Tin mug", false, 1),
        ("Tin mug", false, 0),
        ("Tin mug", true, 1),
        ("Tin mug", true, 0),
    ];
    for (title, ended, count) in steps {
        site.ebay.world().market.listings = vec![listing(110_588_541_086, title, ended)];
        assert_eq!(site.poll("").await, count, "{title} {ended}");
    }
    assert_eq!(
        column(&site.events().await, "/type"),
        ["ebay.listing.revised", "ebay.listing.revised", "ebay.listing.ended"]
    );
    let many = (0..3100).map(|n| SellerEvent {
        changed_at: Utc::now() - TimeDelta::seconds(n),
        ..listing(n as u64, "Mug", true)
    });
    site.ebay.world().market.listings = many.collect();
    assert_eq!(site.poll("--since 1h").await, 3100);
}

#[tokio::test]
async fn one_sellers_failure_stops_no_other_and_an_erased_buyer_stays_erased() {
    let mut site = Site::with_sellers(&["revoked", "one", "two"]).await;
    site.send(&deletion("erased_buyer")).await;
    site.until_status("erasures", 1).await;
    for seller in ["one", "two"] {
        site.ebay.sell_silently(seller, "erased_buyer");
    }
    site.ebay.world().oauth.revoke("revoked");
    site.ebay.world().failures = vec![("GetOrders", 400)];
    let ran = site.run("reconcile --json").await;
    let rows = json_lines(&ran.out);
    let errors = Vec::from_iter(rows.iter().map(|it| it["errors"].as_array().unwrap().len()));
    // They are polled at the same time, so either may meet the failure.
    let failing = match errors[..] {
        [1, 1, 0] => "one",
        [1, 0, 1] => "two",
        _ => panic!("{rows:?}"),
    };
    ran.ends(1, &["rejects the seller's token"]);
    assert_eq!(column(&site.rows("sellers list").await, "/name"), ["revoked", "one", "two"]);
    site.run("status").await.ends(
        1,
        &["rejects the token: default/revoked", &format!("poll failed for default/{failing}")],
    );
    assert_eq!(site.events().await[1]["data"]["redacted"], true);
    until("no trace", async || !site.store_has("erased_buyer").await).await;

    site.set("reconcile.every", "1s").restart().await;
    site.ebay.sell_silently(failing, "next_buyer");
    until("the schedule", async || site.read("events").contains("next_buyer")).await;
    until("a good poll", async || !site.run("status").await.out.contains("poll failed")).await;
}

#[tokio::test]
async fn a_confirmation_comes_again_when_a_poll_finds_the_payment_or_the_address() {
    let site = Site::with_sellers(&["a_seller"]).await;
    let ids = [(); 3].map(|()| site.ebay.sell_silently("a_seller", "a_buyer"));
    assert_eq!(site.poll("").await, 3);
    site.send(&draft("ORDER_CONFIRMATION").with("@ID@", ids[0])).await;
    site.send(&draft(CHECKOUT).with("@ID@", ids[1])).await;
    site.ebay.world().market.sales[2].checked_out_at = Some(Utc::now());
    assert_eq!((site.poll("").await, site.poll("").await), (1, 0));
    site.ebay.world().market.sales.iter_mut().for_each(|sale| sale.paid_at = Some(Utc::now()));
    assert_eq!((site.poll("").await, site.poll("--since 1d").await), (2, 0));
    // A late notification with ids only takes nothing back.
    site.send(&draft("ORDER_CONFIRMATION").with("@ID@", ids[2])).await;
    assert_eq!(site.poll("--since 1d").await, 0);

    let polled = site.events().await.drain(5..8).collect::<Vec<_>>();
    assert_eq!(column(&polled, "/type"), ["ebay.order.confirmed"; 3]);
    assert_eq!(column(&polled, "/data/order/payment/state"), ["pending", "paid", "paid"]);
    assert_eq!(
        column(&polled, "/data/order/line_items/0/transaction_id"),
        [2, 0, 2].map(|n| format!("10563{}", ids[n]))
    );
    assert_eq!(column(&polled, "/data/order/shipping_address/street1"), ["Street of a_buyer"; 3]);
    assert_ne!(polled[0]["id"], polled[2]["id"]);
}

#[tokio::test]
async fn a_first_polled_confirmation_has_the_id_that_version_0_1_gave_it() {
    let site = Site::with_sellers(&["a_seller"]).await;
    site.ebay.sell_silently("a_seller", "a_buyer");
    site.ebay.world().market.sales[0].id = 42;
    site.ebay.world().market.sales[0].paid_at = Some(Utc::now());
    assert_eq!(site.poll("").await, 2);
    assert_eq!(site.events().await[1]["id"], "bfc0d4ae-565f-8fd1-a7d9-4f960c3e5615");
}

#[tokio::test]
async fn the_steps_of_one_poll_come_in_order_after_many_notifications() {
    let site = Site::with_sellers(&["a_seller"]).await;
    for _ in 0..150 {
        site.notify(SALE).await;
    }
    site.ebay.sell_silently("a_seller", "a_buyer");
    site.ebay.world().market.sales[0].paid_at = Some(Utc::now());
    site.ebay.world().market.sales[0].shipped_at = Some(Utc::now());
    site.poll("").await;
    assert_eq!(
        column(&site.events().await[150..], "/type"),
        ["ebay.order.created", "ebay.order.confirmed", "ebay.order.shipped"]
    );
}

#[tokio::test]
async fn a_clock_that_is_ahead_skips_no_order() {
    let site = Site::with_sellers(&[]).await;
    site.ebay.world().clock = TimeDelta::hours(-2);
    site.add_seller("a_seller").await;
    site.poll("").await;
    site.ebay.world().clock = TimeDelta::hours(-1);
    site.ebay.sell_silently("a_seller", "first_buyer");
    site.ebay.world().clock = TimeDelta::zero();
    assert_eq!(site.poll("").await, 1);

    // Version 0.1 left such a cursor.
    site.sql("UPDATE cursors SET read_until = read_until + 7200000 WHERE feed = 'orders'").await;
    site.ebay.sell_silently("a_seller", "second_buyer");
    site.ebay.world().market.sales[1].created_at -= TimeDelta::minutes(20);
    assert_eq!(site.poll("").await, 1);
    let cursor: i64 =
        site.value("SELECT read_until FROM cursors WHERE feed = 'orders'").await.parse().unwrap();
    assert!(cursor <= Utc::now().timestamp_millis());
}

#[tokio::test]
async fn the_daily_limit_ends_a_round_and_the_next_begins_with_those_left_out() {
    let mut site = Site::new();
    site.set("reconcile.lag", "0s").set("reconcile.listings_every", "off").start().await;
    for name in (0..40).map(|n| format!("seller{n}")) {
        let token = site.ebay.world().oauth.grant(&name, &[]);
        site.feed(&format!("sellers add {name} --refresh-token -"), token).await.ok();
        site.ebay.sell_silently(&name, "a_buyer");
    }
    // Another program has used the day's calls but 25, twice, and only eBay's refusals say so.
    site.ebay.world().failures.push(("rate_limit", 500));
    for round in 1..=2 {
        site.ebay.world().limits.leave("GetOrders", 25);
        site.run("reconcile").await.ends(1, &["daily limit"]);
        assert_eq!(site.events().await.len(), [25, 40][round - 1]);
    }
    site.run("status").await.ends(1, &["daily limit"]);
}

#[tokio::test]
async fn scheduled_polls_share_one_access_token() {
    let mut site = Site::with_sellers(&["a_seller"]).await;
    let before = site.ebay.calls("oauth2/token");
    site.set("reconcile.every", "1s").restart().await;
    until("three polls", async || site.ebay.calls("GetSellerEvents") >= 3).await;
    // The other is the application's, for reading the limits.
    assert_eq!(site.ebay.calls("oauth2/token") - before, 2);
}

fn changed_listings(count: u64, apart: TimeDelta) -> Vec<SellerEvent> {
    let now = Utc::now();
    let listing = |id| SellerEvent {
        id,
        seller: "a_seller".into(),
        title: "Shirt".into(),
        ended: false,
        changed_at: now - apart * id as i32,
    };
    (0..count).map(listing).collect()
}

#[tokio::test]
async fn the_window_is_halved_until_ebay_answers() {
    let site = Site::with_sellers(&["a_seller"]).await;
    site.ebay.world().market.listings = changed_listings(40, TimeDelta::minutes(1));
    site.ebay.world().market.too_many_listings = Some(7);
    assert_eq!(site.poll("--since 1h").await, 40);
}

/// Together they have 2.7 million elements, and the gateway reads 2 million at most.
#[tokio::test]
async fn the_window_is_halved_when_an_answer_passes_the_gateways_own_limits() {
    let mut site = Site::new();
    site.set("reconcile.lag", "0s").add_seller("a_seller").await;
    site.ebay.world().market.listings = changed_listings(1200, TimeDelta::seconds(2));
    site.ebay.world().market.variations = 250;
    assert_eq!(site.poll("--since 1h").await, 1200);
    let id = site.rows("events list -n 1").await[0]["id"].clone();
    let event = site.rows(&format!("events show {}", text(&id))).await.remove(0);
    assert_eq!(
        event["event"]["data"]["listing"]["variations"][249]["specifics"],
        json!([{"name": "Size", "value": "249"}])
    );
}
