//! Polling for what no notification has told.

use baygate::simulator::Listing;
use chrono::{TimeDelta, Utc};

use crate::{harness::*, setup::add_seller};

async fn polled_site(sellers: &[&str]) -> Site {
    let mut site = Site::new();
    site.set("reconcile.lag", "0s").start().await;
    for name in sellers {
        add_seller(&site, name).await;
    }
    site
}

async fn published(site: &Site, flags: &str) -> u64 {
    site.rows(&format!("reconcile {flags}"))
        .await
        .iter()
        .map(|it| it["published"].as_u64().unwrap())
        .sum()
}

#[tokio::test]
async fn each_step_of_an_order_is_told_once_though_its_id_changes() {
    let site = polled_site(&["a_seller"]).await;
    let id = site.ebay.sell_silently("a_seller", "a_buyer");
    site.send(&draft(SALE).with("@ID@", id)).await;
    assert_eq!(published(&site, "").await, 0);
    site.ebay.world().market.sales[0].paid_at = Some(Utc::now());
    assert_eq!(published(&site, "").await, 1);
    site.ebay.world().market.sales[0].shipped_at = Some(Utc::now());
    assert_eq!((published(&site, "").await, published(&site, "--since 1d").await), (1, 0));
    let events = site.events().await;
    assert_eq!(
        column(&events, "/type"),
        ["ebay.order.created", "ebay.order.confirmed", "ebay.order.shipped"]
    );
    assert_ne!(events[0]["subject"], events[1]["subject"]);
}

#[tokio::test]
async fn a_poll_knows_all_that_was_told_since_the_last_one() {
    let site = polled_site(&["a_seller"]).await;
    for n in 0..250 {
        let id = site.ebay.sell_silently("a_seller", "a_buyer");
        if n != 120 {
            site.send(&draft(SALE).with("@ID@", id)).await;
        }
    }
    assert_eq!(published(&site, "").await, 1);
}

#[tokio::test]
async fn a_long_gap_is_read_in_windows_and_pages_and_a_failure_skips_none() {
    let site = polled_site(&["a_seller"]).await;
    for n in 0..250 {
        site.ebay.sell_silently("a_seller", "a_buyer");
        site.ebay.world().market.sales[n].created_at -=
            TimeDelta::hours(if n < 20 { 715 - 30 * n as i64 } else { 0 });
    }
    site.run("reconcile --since 60d").await.ends(2, &["30 days"]);
    assert_eq!(published(&site, "--since 30d").await, 250);

    let hour_ago = Utc::now() - TimeDelta::hours(1);
    site.database()
        .execute(
            "UPDATE sellers SET added_at = ?1, orders_until = ?1",
            [hour_ago.timestamp_millis()],
        )
        .unwrap();
    site.ebay.sell_silently("a_seller", "a_buyer");
    site.ebay.world().market.sales[250].created_at -= TimeDelta::minutes(30);
    // The command is killed while it waits for its second page.
    site.ebay.world().delay = std::time::Duration::from_millis(300);
    let (before, mut crashing) =
        (site.ebay.calls("GetOrders"), site.command(&[], "reconcile").spawn().unwrap());
    until("the second page", async || site.ebay.calls("GetOrders") >= before + 2).await;
    crashing.kill().await.unwrap();
    site.ebay.world().delay = Default::default();
    assert_eq!(published(&site, "").await, 1);
}

#[tokio::test]
async fn listings_are_told_when_they_differ_also_past_ebays_cut() {
    let site = polled_site(&["a_seller"]).await;
    let listing = |id, title: &str, ended| Listing {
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
        assert_eq!(published(&site, "").await, count, "{title} {ended}");
    }
    assert_eq!(
        column(&site.events().await, "/type"),
        ["ebay.listing.revised", "ebay.listing.revised", "ebay.listing.ended"]
    );
    let many = (0..3100).map(|n| Listing {
        changed_at: Utc::now() - TimeDelta::seconds(n),
        ..listing(n as u64, "Mug", true)
    });
    site.ebay.world().market.listings = many.collect();
    assert_eq!(published(&site, "--since 1h").await, 3100);
}

#[tokio::test]
async fn one_sellers_failure_stops_no_other_and_an_erased_buyer_stays_erased() {
    let mut site = polled_site(&["revoked", "failing", "fine"]).await;
    site.send(&deletion("erased_buyer")).await;
    site.until_status("erasures", 1).await;
    site.ebay.sell_silently("fine", "erased_buyer");
    site.ebay.world().oauth.revoke("revoked");
    site.ebay.world().failures = vec![("GetOrders", 400)];
    let ran = site.run("reconcile --json").await;
    let rows = json_lines(&ran.out);
    assert_eq!(
        rows.iter().map(|it| it["errors"].as_array().unwrap().len()).collect::<Vec<_>>(),
        [1, 1, 0]
    );
    ran.ends(1, &["rejects the seller's token"]);
    assert_eq!(column(&site.rows("sellers list").await, "/name"), ["failing", "fine"]);
    site.run("status").await.ends(1, &["rejected a seller's token", "reconcile --since"]);
    assert_eq!(site.events().await[1]["data"]["redacted"], true);
    until("no trace", async || !site.store_has("erased_buyer").await).await;

    site.set("reconcile.every", "1s").restart().await;
    site.ebay.sell_silently("failing", "next_buyer");
    until("the schedule", async || site.read("events").contains("next_buyer")).await;
}
