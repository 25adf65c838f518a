//! Stores that earlier versions wrote.

use tokio::io::{AsyncBufReadExt, BufReader};

use crate::harness::*;

#[tokio::test]
async fn a_store_of_format_1_opens_whole() {
    let mut site = Site::with_store_of_format(1);
    site.run("events list").await.ends(0, &["upgrading the store", "has format 2 now"]);
    let rows = site.rows("events list").await;
    assert_eq!(
        column(&rows, "/type"),
        ["ebay.order.confirmed", "ebay.account.deleted", "ebay.order.created"]
    );
    assert_eq!(column(&rows, "/state"), ["waiting", "delivered", "delivered"]);
    assert_eq!(column(&site.rows("sellers list").await, "/username"), ["a_seller"]);
    assert_eq!(column(&site.rows("erase --list").await, "/cause"), ["deletion"]);
    assert_eq!(site.rows("events list --user a_buyer").await.len(), 2);
    assert_eq!(
        column(&site.rows("refused retry --all --max-skew 100y").await, "/outcome"),
        ["published"]
    );

    site.start().await;
    assert_eq!(site.post(&site.sign(&draft(SALE).with("@ID@", 1))).await, "200 duplicate");
    site.send(&draft(SALE).with("a_buyer", "gone")).await;
    let events = site.events().await;
    assert_eq!(
        column(&events, "/type"),
        ["ebay.order.confirmed", "ebay.listing.sold", "ebay.order.created"]
    );
    assert_eq!(events[0]["data"]["order"]["shipping_address"]["city"], "Köln");
    assert_eq!(events[2]["data"]["redacted"], true);

    site.send(&deletion("a_buyer")).await;
    until("no trace", async || !site.store_has("a_buyer").await).await;
}

#[tokio::test]
async fn a_kill_during_the_upgrade_loses_nothing() {
    let states = ["waiting", "replaying", "unrouted", "set_aside", "delivered"];
    let site = Site::with_large_store_of_format_1(100_000, &states);
    let digest = || -> (u32, String) {
        let sql = "SELECT user_version, (SELECT group_concat(seq || hex(id) || state || subject) FROM events NOT INDEXED)
                   FROM pragma_user_version";
        site.database().query_row(sql, [], |row| row.try_into()).unwrap()
    };
    let (_, events) = digest();

    let mut gateway = site.command(&[], "serve").spawn().unwrap();
    let mut log = BufReader::new(gateway.stderr.take().unwrap()).lines();
    while !log.next_line().await.unwrap().unwrap().contains("upgrading the store") {}
    while site.path("data/baygate.db-wal").metadata().unwrap().len() < 2_000_000 {
        assert!(gateway.try_wait().unwrap().is_none());
        tokio::task::yield_now().await;
    }
    gateway.kill().await.unwrap();
    assert!(digest() == (1, events.clone()));

    let status = site.status().await;
    assert!(digest() == (2, events));
    assert_eq!(
        [&status["backlog"], &status["unrouted"], &status["set_aside"]],
        [40_001, 20_000, 20_000]
    );
    let old = site.rows("events list -n 1").await.remove(0);
    assert_eq!(
        site.rows(&format!("events show {}", text(&old["id"]))).await[0]["event"]["n"],
        100_099
    );
}
