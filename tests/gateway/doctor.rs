//! `doctor` names each cause, with its cure.

use chrono::TimeDelta;

use crate::harness::*;

/// Some finding of this check must have this level and all these words.
async fn finds(site: &Site, flags: &str, check: &str, level: &str, words: &[&str]) {
    let ran = site.run(&format!("doctor --json {flags}")).await;
    let rows = json_lines(&ran.out);
    let fits = |row: &Value| {
        words.iter().all(|it| row.to_string().contains(it))
            && (level == "ok") == row["cure"].is_null()
    };
    assert!(
        rows.iter().any(|row| row["check"] == check && row["level"] == level && fits(row)),
        "{words:?} in {ran:#?}"
    );
    ran.ends(column(&rows, "/level").contains(&"fail").into(), &[]);
}

#[tokio::test]
async fn it_names_what_fails_a_challenge() {
    let mut site = Site::new();
    finds(&site, "", "challenge", "fail", &["cannot reach", "baygate serve"]).await;
    site.start().await;
    finds(&site, "", "challenge", "ok", &["right hash"]).await;
    finds(&site, "", "challenge", "warn", &["plain http"]).await;
    finds(&site, "", "challenge", "warn", &["private address"]).await;
    let endpoint = site.url("/ebay/marketplace/deletion");
    finds(&site, &format!("--portal-url {endpoint}/"), "challenge", "fail", &["trailing slash"])
        .await;
    let proxies = [
        (
            "301 Moved\r\nlocation: https://www.example.com/x",
            "",
            &["redirect to https://www.example.com/x"][..],
        ),
        ("200 OK\r\ncontent-type: text/html", "{}", &["content type is text/html"]),
        ("200 OK\r\ncontent-type: application/json", "\u{feff}{}", &["byte-order mark"]),
        ("200 OK\r\ncontent-type: application/json", "{}", &["hash is wrong"]),
        ("404 Not Found", "", &["answers 404", "commerce.path"]),
    ];
    for (head, body, words) in proxies {
        finds(
            &site,
            &format!("--portal-url http://127.0.0.1:{}/", canned(head, body).await),
            "challenge",
            "fail",
            words,
        )
        .await;
    }
    let portal = endpoint.replace("127.0.0.1", "localhost");
    site.subscribe_to("");
    site.set("app.commerce.endpoint", portal.replace("://", "://www.")).restart().await;
    finds(&site, &format!("--portal-url {portal}"), "challenge", "fail", &["by `www`"]).await;
    assert_eq!((site.events().await.len(), &site.status().await["refused"]), (0, &json!(0)));
}

#[tokio::test]
async fn it_names_an_incomplete_chain() {
    let mut site = Site::new();
    make_certificates(site.dir.path());
    site.write(
        "config.toml",
        site.read("config.toml").replace(&site.url(""), &site.url("").replace("http", "https")),
    );
    site.environment.insert("SSL_CERT_FILE".into(), "root.pem".into());
    site.set("server.tls.certificate", "leaf.pem").set("server.tls.key", "key.pem").start().await;
    finds(&site, "", "challenge", "fail", &["incomplete chain", "fullchain"]).await;
    site.set("server.tls.certificate", "chain.pem").restart().await;
    finds(&site, "", "challenge", "ok", &["https://"]).await;
}

#[tokio::test]
async fn it_names_a_wrong_route_keyset_clock_or_store() {
    let mut site = Site::serving().await;
    finds(&site, "", "store", "ok", &[]).await;
    site.ebay.world().clock = TimeDelta::minutes(-20);
    finds(&site, "", "clock", "fail", &["ahead of eBay's", "NTP"]).await;
    let elsewhere = site.url("/elsewhere");
    let cases = [
        ("app.platform.url_token", "other-token-0123456789", "soap", "fail", "another URL token"),
        ("app.platform.url_token", "short", "settings", "warn", "guess"),
        ("app.subscriptions.application_url", &elsewhere, "soap", "fail", "answers 404"),
        ("app.cert_id", "mistyped", "keyset", "fail", "rejects the keyset"),
        ("app.environment", "production", "keyset", "fail", "this is a sandbox keyset"),
        ("store.dir", "config.toml", "store", "fail", "store.dir"),
        (
            "amqp.urls",
            &format!("amqp://u:{SECRET}@127.0.0.1:{}", free_port()),
            "broker",
            "fail",
            "cannot connect",
        ),
    ];
    let usual = site.environment.clone();
    let no_database = format!("postgres://u@127.0.0.1:{}/shop", free_port());
    for (key, value, check, level, words) in cases {
        let (key, value, words) = match key {
            "store.dir" if site.is_on_postgres() => {
                ("store.url", no_database.as_str(), "PostgreSQL at")
            }
            _ => (key, value, words),
        };
        finds(site.set(key, value), "", check, level, &[words]).await;
        site.environment = usual.clone();
    }
    site.set("app.commerce.verification_token", "x").run("doctor").await.ends(2, &["32 to 80"]);
}

#[tokio::test]
async fn it_says_whether_a_queue_takes_deletions_and_publishes_nothing() {
    let mut site = Site::new();
    let mut queue = site.queue("ebay.order.#").await;
    site.start().await;
    finds(&site, "", "deletions", "warn", &["no queue is known to take ebay.account.deleted"])
        .await;
    let deleted = site.notify(DELETION).await;
    site.until_status("unrouted", 1).await;
    finds(&site, "", "deletions", "fail", &["no queue takes ebay.account.deleted", "Bind"]).await;
    site.set(
        "amqp.management_url",
        format!("http://127.0.0.1:{}", Rabbit::shared().await.management_port),
    );
    finds(&site, "", "deletions", "fail", &["no queue takes"]).await;
    queue.bind("#").await;
    finds(&site, "", "deletions", "ok", &[&site.exchange]).await;
    let sale = site.notify(SALE).await;
    let arrived = [queue.event().await, queue.event().await];
    assert!(column(&arrived, "/id").iter().all(|id| *id == deleted || *id == sale));
}

#[tokio::test]
async fn it_says_what_ebay_has_marked_down() {
    let site = Site::serving().await;
    site.subscribe_to("events = ['ItemSold']\ntopics = ['AUTHORIZATION_REVOCATION']");
    site.add_seller("one").await;
    finds(&site, "", "marked", "warn", &["no ApplicationURL"]).await;
    site.run("subscriptions apply --yes").await.ok();
    site.ebay
        .world()
        .trading
        .application
        .insert("ApplicationURL".into(), "https://example.com/ebay/notify/old5ecret".into());
    finds(&site, "", "marked", "fail", &["another URL or token"]).await;
    site.ebay.world().notification.destinations[0]["status"] = "MARKED_DOWN".into();
    site.ebay
        .world()
        .trading
        .marks
        .push((baygate::event::Timestamp(chrono::Utc::now()), "MarkDown"));
    finds(&site, "", "marked", "fail", &["destination as MARKED_DOWN"]).await;
    finds(&site, "", "marked", "fail", &["marked the application down"]).await;
}

#[tokio::test]
async fn it_cannot_check_the_dev_id_until_a_signed_notification_proves_it() {
    let mut site = Site::serving().await;
    site.notify("ReturnCreated").await;
    finds(&site, "", "dev_id", "warn", &["cannot check the Dev ID"]).await;
    site.notify(SALE).await;
    finds(&site, "", "dev_id", "ok", &["proved"]).await;
    finds(site.set("app.dev_id", "another"), "", "dev_id", "warn", &["cannot check"]).await;
}

#[tokio::test]
async fn it_names_settings_that_load_and_can_never_bring_an_order() {
    let mut site = Site::new().allow_calls();
    let usual = site.read("config.toml");
    site.write("config.toml", usual.replace("redirect_uri", "#"));
    finds(&site, "", "settings", "fail", &["no RuName", "User Tokens"]).await;
    site.write("config.toml", usual);
    site.set("app.orders.enabled", true).set("app.calls.scopes", "sell.inventory");
    finds(&site, "", "scopes", "warn", &["every shipment fails"]).await;
    site = site.allow_calls();
    site.subscribe_to("topics = ['ORDER_CONFIRMATION', 'AUTHORIZATION_REVOCATION']");
    site.start().await;
    finds(&site, "", "settings", "warn", &["no seller is connected"]).await;
    site.add_seller("a_seller").await;
    finds(&site, "", "applied", "warn", &["AUTHORIZATION_REVOCATION", "subscriptions apply"]).await;
    site.run("subscriptions apply --yes").await.ok();
    finds(&site, "", "applied", "ok", &[]).await;
    finds(&site, "", "scopes", "ok", &["sell.inventory: `calls.scopes`"]).await;

    site.add_webhook("shop", free_port());
    let cases = [
        ("app.redirect_uri", "https://example.com/back", "settings", "fail", "only a RuName"),
        ("app.calls.scopes", "sell.fulfilment", "scopes", "fail", "Write sell.fulfillment in"),
        ("app.calls.scopes", "sell.everything.now", "scopes", "warn", "does not know the scope"),
        ("app.calls.scopes", "sell.marketing", "settings", "warn", "lacks a scope"),
        ("app.listings.enabled", "true", "scopes", "ok", "Some keysets lack it"),
        (
            "app.subscriptions.topics",
            "ORDER_CONFIRMATON",
            "topics",
            "fail",
            "is ORDER_CONFIRMATION",
        ),
        ("app.subscriptions.topics", "ItemSold", "topics", "fail", "subscriptions.events"),
        (
            "app.subscriptions.topics",
            "LISTING",
            "settings",
            "fail",
            "no subscription reports a sale",
        ),
        (
            "webhooks.0.types",
            "ebay.account.#,ebay.return.#",
            "types",
            "warn",
            "ORDER_RETURN_ACTIVITY",
        ),
        (
            "webhooks.0.types",
            "ebay.account.#,ebay.stock.sold",
            "types",
            "warn",
            "[apps.default.listings]",
        ),
    ];
    let usual = site.environment.clone();
    for (key, value, check, level, words) in cases {
        finds(site.set(key, value), "", check, level, &[words]).await;
        site.environment = usual.clone();
    }
}
