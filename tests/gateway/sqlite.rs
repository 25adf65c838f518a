//! The files under `store.dir`.

use std::{fs, os::unix::fs::PermissionsExt};

use crate::harness::*;

#[tokio::test]
async fn the_store_is_its_owners_and_one_gateways() {
    let mut site = Site::serving().await;
    site.notify(SALE).await;
    for path in fs::read_dir(site.path("data"))
        .unwrap()
        .map(|it| it.unwrap().path())
        .chain([site.path("data")])
    {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{path:?}");
    }
    site.set("server.listen", "127.0.0.1:0")
        .run("serve")
        .await
        .ends(1, &["another `baygate serve`"]);
}

#[tokio::test]
async fn a_newer_or_damaged_store_is_refused_untouched() {
    let mut site = Site::serving().await;
    site.notify(SALE).await;
    site.stop().await;
    site.database().pragma_update(None, "user_version", 99).unwrap();
    let newer = fs::read(site.path("data/baygate.db")).unwrap();
    let cases = [
        (newer.clone(), "format 99"),
        (newer[1..].to_vec(), "damaged"),
        (newer[..3000].to_vec(), "damaged"),
        (Vec::new(), "damaged"),
    ];
    for (bytes, words) in cases {
        site.write("data/baygate.db", &bytes);
        site.run("serve").await.ends(1, &[words, "left as it is"]);
        assert!(fs::read(site.path("data/baygate.db")).unwrap() == bytes, "{words}");
    }
}

#[tokio::test]
async fn retention_frees_what_was_delivered_and_never_what_waits() {
    let mut site = Site::new();
    let _queue = site.queue("ebay.listing.#").await;
    site.start().await;
    let large = draft("ItemListed").with("Dishwasher", "x".repeat(200_000));
    let first = site.sign(&large);
    site.post(&first).await;
    for _ in 0..30 {
        site.send(&large).await;
    }
    site.notify(SALE).await;
    site.until_status("backlog", 0).await;
    site.set("store.retention", "0s").restart().await;
    let pages = || {
        site.database().pragma_query_value(None, "page_count", |row| row.get::<_, u32>(0)).unwrap()
    };
    until("the file to shrink", async || pages() < 500).await;
    assert_eq!(column(&site.rows("events list -n 2").await, "/content"), ["whole", "expired"]);
    assert_eq!(site.post(&first).await, "200 duplicate");
}

#[tokio::test]
async fn a_backup_under_load_is_a_store_with_all_that_came_before_it() {
    let mut site = Site::serving().await;
    let (before, load) = (site.notify(CHECKOUT).await, Load::start(&site, 4));
    load.advance(50).await;
    site.run("backup copy").await.ends(0, &["Wrote"]);
    site.run("backup copy").await.ends(1, &["exists"]);
    assert_eq!(load.finish().await.others, [0; 0]);
    site.set("store.dir", "copy").restart().await;
    assert!(site.rows("events list -n 0").await.len() > 50);
    assert_eq!(site.rows(&format!("events show {before}")).await[0]["content"], "whole");
}

#[tokio::test]
async fn an_idle_gateway_writes_nothing() {
    let mut site = Site::new();
    let _queue = site.queue("nothing").await;
    site.start().await;
    site.notify(SALE).await;
    let rounds = async |count| {
        until("a round", async || {
            site.metric("baygate_offers_total{outcome=\"unrouted\"}").await >= count
        })
        .await;
        site.path("data/baygate.db-wal").metadata().unwrap().modified().unwrap()
    };
    assert_eq!(rounds(2.0).await, rounds(4.0).await);
}
