//! Stores that earlier versions wrote.

use baygate::simulator::Listing;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::harness::*;

const SAMPLE_KEY: &str = "the key of the sample, which is no secret";

#[tokio::test]
async fn a_store_of_format_1_opens_whole() {
    let site = Site::with_store_of_format(1);
    site.run("events list").await.ends(0, &["upgrading the store", "has format 4 now"]);
    has_all_of_format_1(site).await;
}

#[tokio::test]
async fn a_store_of_each_format_goes_on_in_postgresql() {
    let postgres = Postgres::running(&[]).await;
    let moved = async |format| {
        let mut site = Site::with_store_of_format(format);
        site.store_in(postgres.url())
            .set("store.schema", format!("from_{format}"))
            .set("store.key", SAMPLE_KEY);
        site.run("store copy").await.ends(0, &["Copied"]);
        assert!(!site.store_has("v^1.1").await && site.store_has("a_seller").await);
        site
    };
    has_all_of_format_1(moved(1).await).await;
    has_all_of_format_2(moved(2).await).await;
    has_all_of_format_3(moved(3).await).await;
    has_all_of_format_4(moved(4).await).await;
}

async fn has_all_of_format_1(mut site: Site) {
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
    site.until_status("backlog", 0).await;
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
async fn polling_does_not_confirm_a_line_again_that_format_1_recorded() {
    let mut site = Site::with_store_of_format(1);
    site.accept_token("v^1.1#i^1#t^cf5fa3967d334821aa5e86ee2666e39f+/=", &[]);
    site.ebay.sell_silently("a_seller", "a_buyer");
    {
        // The sample has this line's confirmation, but not its sale.
        let sale = &mut site.ebay.world().market.sales[0];
        (sale.id, sale.paid_at) = (103_450_823, Some(sale.created_at));
    }
    site.set("reconcile.lag", "0s").start().await;
    assert_eq!(site.poll("--since 1d").await, 1);
    assert_eq!(site.rows("events list -n 1").await[0]["type"], "ebay.order.created");
}

/// Starts a gateway with the settings and the eBay with which the samples from format 2 on were written.
async fn start_as_for_the_samples(site: &mut Site) -> Receiver {
    let shop = site.webhook("shop").await;
    site.accept_token(
        "the-token-of-the-sample",
        &[
            &SCOPES[..],
            &["sell.fulfillment", "sell.inventory", "sell.listing", "sell.listing.read"],
        ]
        .concat(),
    );
    let order = site.ebay.place_order("a_seller", "a_buyer");
    site.ebay.change_order(order, |it, _| it.id = 1000);
    site.set("store.key", SAMPLE_KEY);
    site.set("app.orders.enabled", true).start().await;
    shop
}

#[tokio::test]
async fn a_store_of_format_2_opens_whole() {
    has_all_of_format_2(Site::with_store_of_format(2)).await;
}

async fn has_all_of_format_2(mut site: Site) {
    let rows = site.rows("events list").await;
    let waiting = ["ebay.message.question_asked", "ebay.listing.created"];
    let delivered = ["ebay.account.deleted", PAID, "ebay.order.confirmed", "ebay.seller.connected"];
    assert_eq!(column(&rows, "/type"), [&waiting[..], &delivered].concat());
    assert_eq!(column(&rows, "/state"), [&["waiting"; 2][..], &["delivered"; 4]].concat());
    assert_eq!(column(&site.rows("erase --list").await, "/cause"), ["deletion"]);
    assert_eq!(column(&site.rows("refused list").await, "/reason"), ["url_token_wrong"]);
    let paid = site.rows(&format!("events show {}", text(&rows[3]["id"]))).await.remove(0);
    assert_eq!(paid["event"]["data"]["order"]["shipping_address"]["street1"], "Street of a_buyer");

    let shop = start_as_for_the_samples(&mut site).await;
    assert_eq!(column(&site.rows("webhooks list").await, "/state"), ["paused"]);
    site.run("webhooks resume shop").await.ok();
    shop.until_taken(&[text(&rows[0]["id"]), text(&rows[1]["id"])]).await;
    assert!(
        shop.taken().iter().any(|post| post.event().to_string().contains(&"long ".repeat(1999)))
    );
    let again = site.sign(&draft("ItemListed").with("@ID@", 1));
    assert_eq!(site.post(&again).await, "200 duplicate");

    // This needs the encrypted token, and what was last published of the order. Its deadline has moved.
    site.run(&format!("orders fetch {}", order_id(1000))).await.ends(0, &["ebay.order.updated"]);

    remembers_its_erasure_and_takes_another(&site).await;
}

#[tokio::test]
async fn a_store_of_format_3_opens_whole() {
    has_all_of_format_3(Site::with_store_of_format(3)).await;
}

#[tokio::test]
async fn a_database_of_format_1_opens_whole() {
    let postgres = Postgres::running(&[]).await;
    has_all_of_format_3(Site::with_sample_in(&postgres, 1).await).await;
}

#[tokio::test]
async fn a_store_of_format_4_and_a_database_of_format_2_open_whole() {
    has_all_of_format_4(Site::with_store_of_format(4)).await;
    has_all_of_format_4(Site::with_sample_in(&Postgres::running(&[]).await, 2).await).await;
}

/// The sample's listing had 5 left and 2 sold, and a quantity of 4 waits for it.
fn add_listing_of_the_sample(site: &mut Site, (available, sold): (u32, u32)) {
    let mut listing =
        Listing { id: 2000, ..Listing::single(Some("SAMPLE"), available, long_ago()) };
    listing.items[0].sold = sold;
    let now = site.ebay_now();
    site.ebay.world().listings.put("a_seller", listing, now);
    site.set("app.listings.enabled", true);
}

async fn has_all_of_format_4(mut site: Site) {
    add_listing_of_the_sample(&mut site, (4, 3));
    let site = has_all_of_format_3(site).await;
    assert_eq!(site.settled_stock().await, ["applied"]);
    assert_eq!(site.available(2000), 3);
    let sales = site.rows(&format!("events list --type {SOLD}")).await;
    assert_eq!(sales.len(), 2);
    let sale = site.rows(&format!("events show {}", text(&sales[0]["id"]))).await.remove(0);
    let stock = &sale["event"]["data"]["stock"];
    assert_eq!([&stock["units"], &stock["sold_total"]], [1, 3]);
}

/// Gives a sample of a released format a fetch that has failed, and one that has waited too long.
async fn add_waiting_fetches(site: &Site) {
    let now = chrono::Utc::now().timestamp_millis();
    site.sql(&format!(
        "INSERT INTO order_fetches (app, environment, order_id, seller, caused_by, expectation, noted_at, due_at, attempts, error)
             SELECT app, environment, '{}', seq, (SELECT id FROM events WHERE type = 'ebay.order.confirmed'), 'shipped', {now}, {now}, 3, 'a fault' FROM sellers;
         INSERT INTO order_fetches (app, environment, order_id, seller, expectation, noted_at, due_at, attempts, unknown_since)
             SELECT app, environment, '1-2-3', seq, 'nothing', {now}, {now}, 9, {now} - 3600000 FROM sellers;
         UPDATE sellers SET orders_until = 1700000000000, orders_error = 'a failed poll'",
        order_id(1001)
    ))
    .await;
}

async fn goes_on_with_what_waited(mut site: Site) {
    let waiting = site.set("store.key", SAMPLE_KEY).rows("orders list").await;
    assert_eq!(
        column(&waiting, "/reason"),
        ["eBay does not show the order, or its last change, yet", "a fault"]
    );
    assert_eq!([&waiting[1]["attempts"], &waiting[1]["seller"]], [&json!(3), &json!("a_seller")]);
    assert_eq!(site.rows("sellers list").await[0]["polled_until"], "2023-11-14T22:13:20.000Z");
    site.run("status").await.ends(1, &["a failed poll"]);
    let cause = site.rows("events list --type ebay.order.confirmed").await[0]["id"].take();

    let order = site.ebay.place_order("a_seller", "a_buyer");
    site.ebay.change_order(order, |it, _| it.id = 1001);
    let _shop = start_as_for_the_samples(&mut site).await;
    site.until_status("orders_given_up", 1).await;
    let steps = format!("events list --subject {}", order_id(1001));
    until(PAID, async || !site.rows(&steps).await.is_empty()).await;
    let paid = site
        .rows(&format!("events show {}", text(&site.rows(&steps).await[0]["id"])))
        .await
        .remove(0);
    assert_eq!(
        [&paid["type"], &paid["event"]["data"]["origin"]["caused_by"]],
        [&json!(PAID), &cause]
    );
    // It still expects the parcel.
    until("the next wait", async || site.run("orders list").await.out.contains("its last change"))
        .await;
}

#[tokio::test]
async fn waiting_fetches_and_cursors_go_on_after_an_upgrade() {
    for format in [2, 3] {
        let site = Site::with_store_of_format(format);
        add_waiting_fetches(&site).await;
        goes_on_with_what_waited(site).await;
    }
}

#[tokio::test]
async fn a_kill_during_the_upgrade_of_a_database_loses_nothing() {
    let postgres = Postgres::running(&[]).await;
    let site = Site::with_sample_in(&postgres, 1).await.allow_calls();
    add_waiting_fetches(&site).await;
    let shipment = site.value("SELECT CAST(encode(id, 'hex') AS UUID) FROM shipments").await;
    site.sql("INSERT INTO seller_jobs SELECT seq, 'subscribe', 1, 9e12, 5, 2, 'no subscription' FROM sellers").await;

    // The upgrade stops at this table, after it has dropped the old queues.
    let holder = postgres.hold("BEGIN; LOCK baygate.destinations").await;
    let mut gateway = site.command(&[], "serve").spawn().unwrap();
    until("the upgrade", async || {
        postgres.sql("SELECT count(*) FROM pg_locks WHERE NOT granted").await == "1"
    })
    .await;
    gateway.kill().await.unwrap();
    drop(holder);
    assert_eq!(
        site.value("SELECT format, (SELECT count(*) FROM order_fetches) FROM store").await,
        "1|2"
    );

    assert_eq!(column(&site.rows("orders shipments").await, "/id"), [shipment]);
    assert_eq!(site.rows("sellers list").await[0]["subscription_error"], "no subscription");
    goes_on_with_what_waited(site).await;
}

/// The steps of docs/upgrading.md, and the way back. `scripts/soak` builds the release and runs this.
#[tokio::test]
#[ignore = "needs RELEASED_BINARY"]
async fn a_database_changes_hands_between_the_release_and_this_version() {
    let (postgres, mut shop, first) =
        (Postgres::running(&[]).await, Receiver::stopped(), Site::new());
    let mut sites = [first.beside(), first.beside(), first].map(Site::allow_calls);
    for site in &mut sites {
        site.store_in(postgres.url()).set("app.orders.enabled", true).set("app.exchange", "ebay");
        site.add_webhook("shop", shop.port);
    }
    let [new, old @ ..] = &mut sites;
    for site in &mut *old {
        site.binary = std::env::var("RELEASED_BINARY").expect("set RELEASED_BINARY");
        site.start().await;
    }
    // The shop is down and eBay takes no parcel, so both kinds of work wait.
    old[0].add_seller("a_seller").await;
    new.ebay.world().failures.extend([("shipping_fulfillment", 503); 1000]);
    let order = old[1].ship_many(1).await[0];
    let waiting = [old[0].notify_of(order, CONFIRMATION).await, old[1].notify(SALE).await];

    old[0].back_up("before").await;
    new.start().await;
    for site in &mut *old {
        let mut gateway = site.gateway.take().unwrap();
        until("the old gateway's end", async || gateway.try_wait().unwrap().is_some()).await;
        assert_says(&site.read("log"), &["a newer baygate has upgraded the store"]);
    }
    new.ebay.world().failures.clear();
    shop.start().await;
    shop.until_taken(&waiting).await;
    new.until_shipment(order, "state", "sent").await;
    assert_eq!(new.parcels(order).len(), 1);
    until(PAID, async || shop.taken().iter().any(|post| post.event()["type"] == PAID)).await;

    new.stop().await;
    old[0].restore("before").await;
    old[0].start().await;
    shop.until_taken(&[old[0].notify(SALE).await]).await;
}

#[tokio::test]
async fn a_parcel_that_ebay_did_not_show_yet_is_fetched_after_an_upgrade() {
    let postgres = Postgres::running(&[]).await;
    for site in [Site::with_store_of_format(3), Site::with_sample_in(&postgres, 1).await] {
        site.sql("UPDATE shipments SET state = 'sent', due_at = 1, unsure_until = 2").await;
        assert_eq!(column(&site.rows("orders list").await, "/order_id"), [&order_id(1000)]);
    }
}

async fn remembers_its_erasure_and_takes_another(site: &Site) {
    let late = site.send(&draft(SALE).with_user("a_buyer", "gone")).await;
    assert_eq!(
        site.rows(&format!("events show {late}")).await[0]["event"]["data"]["redacted"],
        true
    );
    site.send(&deletion("a_buyer")).await;
    until("no trace", async || !site.store_has("a_buyer").await).await;
}

async fn has_all_of_format_3(site: Site) -> Site {
    let mut site = site.allow_calls();
    let mut rows = site.rows("events list").await;
    // Only format 4 has these.
    rows.retain(|row| row["type"] != SOLD && row["type"] != UPDATED);
    let kinds = [
        "ebay.listing.created",
        "ebay.account.deleted",
        PAID,
        "ebay.order.confirmed",
        "ebay.seller.connected",
    ];
    assert_eq!(column(&rows, "/type"), kinds);
    assert_eq!(column(&rows, "/state"), [&["waiting"][..], &["delivered"; 4]].concat());
    assert_eq!(column(&site.rows("erase --list").await, "/cause"), ["deletion"]);
    assert_eq!(column(&site.rows("refused list").await, "/reason"), ["url_token_wrong"]);

    // The shipment needs its body and the encrypted token.
    let shop = start_as_for_the_samples(&mut site).await;
    site.until_shipment(1000, "state", "sent").await;
    assert_eq!(
        Vec::from_iter(site.parcels(1000).into_iter().map(|it| it.number)),
        [Some("SAMPLE1".to_owned())]
    );
    site.run("webhooks resume shop").await.ok();
    shop.until_taken(&[text(&rows[0]["id"])]).await;
    assert_eq!(site.post(&site.sign(&draft("ItemListed").with("@ID@", 1))).await, "200 duplicate");
    site.run(&format!("orders fetch {}", order_id(1000))).await.ok();
    assert_eq!(site.rows(&format!("events list --type {PAID}")).await.len(), 1);

    remembers_its_erasure_and_takes_another(&site).await;
    site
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
    assert!(digest() == (4, events));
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

#[tokio::test]
async fn the_upgrade_drops_the_hashes_of_addresses_and_publishes_nothing_for_an_unchanged_order() {
    let mut site = Site::with_store_of_format(2);
    let state: String =
        site.database().query_row("SELECT state FROM orders", [], |row| row.get(0)).unwrap();
    let state: Value = serde_json::from_str(&state).unwrap();
    let hashes = state["details"]["address"].to_string();
    assert!(site.store_has(&hashes).await);
    // The sample's order is as old as the sample. This moves it, and the floor, to the present.
    let paid_at = chrono::Utc::now() - chrono::TimeDelta::hours(1);
    let (old, new) = (text(&state["modified_at"]), baygate::event::Timestamp(paid_at));
    let sql = "UPDATE orders SET state = json_set(replace(state, ?, ?), '$.details.ship_by', NULL)";
    site.database().execute(sql, [old, &new.to_string()]).unwrap();
    site.database().execute("UPDATE sellers SET whole_orders_since = 0", []).unwrap();

    let _shop = start_as_for_the_samples(&mut site).await;
    assert!(!site.store_has(&hashes).await);
    site.ebay.change_order(1000, |it, _| {
        (it.created_at, it.paid_at, it.modified_at) = (paid_at, Some(paid_at), paid_at);
        // The release neither remembered parcels nor saw a refund without an id.
        it.ship(paid_at).lines.pop();
        it.refund(paid_at, 100).has_id = false;
    });
    assert_eq!(site.poll("--since 1d").await, 0);
    let fetch = format!("orders fetch {}", order_id(1000));
    site.run(&fetch).await.ends(0, &["Nothing new"]);
    site.ebay.change_order(1000, |it, _| it.parcels[0].number = Some("1".into()));
    site.run(&fetch).await.ends(0, &["ebay.order.updated"]);
}
