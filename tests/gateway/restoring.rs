//! The way back after a restore, as docs/restoring.md describes it.

use std::collections::BTreeSet;

use rusqlite::Connection;

use crate::harness::*;

const CHECK: &str = "/api/v1/erasures/check";

/// A shop that keeps its orders, and the ids of the events that it has handled, in a database of its own.
struct Application(Connection);

impl Application {
    fn open(site: &Site) -> Self {
        let database = Connection::open(site.path("shop.db")).unwrap();
        let tables = "CREATE TABLE IF NOT EXISTS orders (id PRIMARY KEY, buyer); CREATE TABLE IF NOT EXISTS seen (id PRIMARY KEY)";
        database.execute_batch(tables).unwrap();
        Self(database)
    }

    async fn handle_events(&self, site: &Site, receiver: &Receiver) {
        site.until_status("orders_to_fetch", 0).await;
        site.until_status("backlog", 0).await;
        for event in std::mem::take(&mut receiver.state().posts).iter().map(Post::event) {
            let is_new =
                self.0.execute("INSERT OR IGNORE INTO seen VALUES (?1)", [text(&event["id"])]);
            match (is_new.unwrap(), text(&event["type"])) {
                (1, PAID) => self.add(&event["data"]["order"]),
                (1, "ebay.account.deleted") => {
                    self.erase(text(&event["data"]["account"]["username"]))
                }
                _ => {}
            }
        }
    }

    fn add(&self, order: &Value) {
        let values = (text(&order["order_id"]), order["buyer"]["username"].as_str());
        self.0.execute("INSERT OR IGNORE INTO orders VALUES (?1, ?2)", values).unwrap();
    }

    fn erase(&self, buyer: &str) {
        self.0.execute("UPDATE orders SET buyer = NULL WHERE buyer = ?1", [buyer]).unwrap();
    }

    fn all(&self, column: &str) -> BTreeSet<String> {
        let sql = format!("SELECT {column} FROM orders WHERE {column} IS NOT NULL");
        let mut rows = self.0.prepare(&sql).unwrap();
        rows.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
    }
}

async fn sell(site: &Site, buyer: &str) -> String {
    let order = site.ebay.place_order("a_seller", buyer);
    site.notify_of(order, CONFIRMATION).await;
    site.until_status("orders_to_fetch", 0).await;
    order_id(order)
}

#[tokio::test]
async fn an_application_that_is_restored_ends_with_every_order_and_no_deleted_buyer() {
    let mut site = Site::new().allow_calls();
    let receiver = site.webhook("shop").await;
    let site = site.serving_orders().await;
    let shop = Application::open(&site);
    let mut orders = BTreeSet::from([sell(&site, "stays").await, sell(&site, "leaves").await]);
    shop.handle_events(&site, &receiver).await;
    std::fs::copy(site.path("shop.db"), site.path("dump")).unwrap();
    orders.extend([sell(&site, "comes_later").await, sell(&site, "comes_and_leaves").await]);
    for buyer in ["leaves", "comes_and_leaves"] {
        site.send(&deletion(buyer)).await;
    }
    shop.handle_events(&site, &receiver).await;
    let buyers = BTreeSet::from(["comes_later", "stays"].map(str::to_owned));
    assert_eq!((shop.all("id"), shop.all("buyer")), (orders.clone(), buyers.clone()));
    until("the erasure", async || !site.store_has("leaves").await).await;

    drop(shop);
    std::fs::copy(site.path("dump"), site.path("shop.db")).unwrap();
    let shop = Application::open(&site);
    site.run("events replay --since 1h --to shop --yes").await.ok();
    shop.handle_events(&site, &receiver).await;
    assert!(shop.all("id").len() == 3 && shop.all("buyer").contains("leaves"));
    let imported = site.api("GET", &format!("{SELLER}/orders?since=1h"), Value::Null).await.1;
    imported["orders"].as_array().unwrap().iter().for_each(|order| shop.add(order));
    let known = Vec::from_iter(shop.all("buyer"));
    let users = Vec::from_iter(known.iter().map(|name| json!({"username": name})));
    let answer = site.api("POST", CHECK, json!({"users": users})).await.1;
    for (buyer, is_erased) in known.iter().zip(answer["erased"].as_array().unwrap()) {
        if is_erased == true {
            shop.erase(buyer);
        }
    }
    assert_eq!((shop.all("id"), shop.all("buyer")), (orders, buyers));
}

#[tokio::test]
async fn the_check_goes_by_each_identifier_and_refuses_what_it_cannot_answer() {
    let site = Site::with_calls().await;
    site.send(&deletion("gone")).await;
    let gone = baygate::simulator::User::named("gone");
    let cases = [
        (json!({"username": " GONE "}), true),
        (json!({"user_id": gone.user_id}), true),
        (json!({"username": "renamed", "eias_token": gone.eias_token}), true),
        (json!({"username": "gone", "user_id": "new0wner123"}), false),
        (json!({"username": "here", "user_id": null}), false),
    ];
    let (users, expected): (Vec<_>, Vec<_>) = cases.into_iter().unzip();
    let request = json!({"users": users});
    assert_eq!(site.api("POST", CHECK, request.clone()).await.1["erased"], json!(expected));
    let printed = site.feed("erase --check", format!("\u{feff}{request:#}")).await.ok();
    assert_eq!(json_lines(&printed)[0]["erased"], json!(expected));

    let many = |count| json!({"users": vec![json!({"username": "gone"}); count]});
    assert_eq!(site.api("POST", CHECK, many(1000)).await.1["erased"], json!(vec![true; 1000]));
    for (request, words) in [
        (many(1001), "at most 1000"),
        (json!({"users": [{"userid": "x"}]}), "did you mean `user_id`"),
        (json!({"users": [{"username": "x"}, {"username": ""}]}), "users[1]"),
        (json!({"users": [{"username": "gone\u{0}"}]}), "control character"),
        (json!(["gone"]), "`users`"),
    ] {
        let (status, answer) = site.api("POST", CHECK, request.clone()).await;
        assert_eq!(status, 400);
        assert_says(text(&answer["detail"]), &[words]);
        site.feed("erase --check", request.to_string()).await.ends(2, &[words]);
    }
}

#[tokio::test]
async fn a_restored_store_says_so_and_its_steps_bring_back_orders_and_erasures() {
    let mut site = Site::with_orders().await;
    sell(&site, "leaves").await;
    site.events().await;
    site.back_up("copy").await;
    site.restart().await;
    assert!(site.status().await["restored_to"].is_null());
    let later = site.sell(|_, _| ()).await;
    let first = site.until_step(later, PAID).await;
    site.send(&deletion("leaves")).await;
    site.write("export", site.run("erase --export").await.ok());
    site.stop().await;

    site.restore("copy").await;
    site.write("events", "");
    let status = site.run("status").await;
    status.ends(1, &["This store was restored", "erase --import", "store recovered"]);
    assert_says(&site.run("doctor").await.out, &["This store was restored"]);
    site.run("erase --import export").await.ok();
    site.start().await;
    let poll = status.out.split('`').find(|it| it.starts_with("baygate reconcile")).unwrap();
    site.run(poll.trim_start_matches("baygate ")).await.ok();
    assert_eq!(site.until_step(later, PAID).await["id"], first["id"]);
    until("the erasure", async || !site.store_has("leaves").await).await;
    site.run("status").await.ends(1, &["This store was restored"]);
    site.run("store recovered").await.ok();
    site.restart().await;
    site.until_status("attention", json!([])).await;
}

#[tokio::test]
async fn audit_records_go_after_their_retention_and_the_erasure_still_holds() {
    let mut site = Site::new().with_movable_clock();
    site.set("store.audit_retention", "2d").start().await;
    for name in ["first", "second", "third"] {
        site.run(&format!("erase {name} --yes")).await.ok();
        site.stop().await;
        site.skip(20 * 3600).await;
        site.start().await;
    }
    until("the expiry", async || site.rows("erase --list").await.len() == 2).await;
    let check = site.feed("erase --check", r#"{"users": [{"username": "first"}]}"#).await;
    check.ends(0, &["[true]"]);
}
