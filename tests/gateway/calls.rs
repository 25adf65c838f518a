//! The application's own calls to eBay: the proxy, lending a token, and reading orders.

use chrono::{TimeDelta, Utc};
use futures_util::future::join_all;
use reqwest::RequestBuilder;
use tokio::process::Command;

use crate::harness::*;

const NONE: Value = Value::Null;
const STOCK: &str = "/sell/inventory/v1/bulk_update_price_quantity";
const NEW_STOCK: &str =
    r#"{ "requests":[{"sku":"Ü 1","shipToLocationAvailability":{"quantity":3}}, {}] }"#;
const PAYOUTS: &str = "/sell/finances/v1/payout";
const UPLOAD: &str = "/sell/feed/v1/task/7/upload_file";
const REFRESH: &str = "POST /identity/v1/oauth2/token";
const LONG_TOKEN: &str = "api-5ecret-0123456789-0123456789-";

/// The status, with baygate's code if the answer is its own.
async fn outcome(request: RequestBuilder) -> String {
    let answer = request.send().await.unwrap();
    let (status, code) = (answer.status().as_u16(), answer.headers().get("baygate-error").cloned());
    assert!(code.is_none() || answer.headers()["content-type"] == "application/problem+json");
    let text = answer.text().await.unwrap();
    assert!(!text.contains("v^1") && !text.contains(SECRET), "{text}");
    code.map_or(status.to_string(), |code| format!("{status} {}", code.to_str().unwrap()))
}

fn trading(site: &Site, name: &str, content: &str) -> RequestBuilder {
    let body =
        format!("<{name}Request xmlns='urn:ebay:apis:eBLBaseComponents'>{content}</{name}Request>");
    let request =
        patient_client().post(site.admin(&format!("{SELLER}/ebay/ws/api.dll"))).body(body);
    let request =
        request.header("x-ebay-api-iaf-token", API_TOKEN).header("x-ebay-api-call-name", name);
    request.header("x-ebay-api-siteid", 77).header("x-ebay-api-compatibility-level", 1349)
}

fn with_stock(request: RequestBuilder) -> RequestBuilder {
    request.header("content-language", "de-DE").body(NEW_STOCK)
}

#[tokio::test]
async fn a_call_and_its_answer_pass_unchanged_with_only_the_listed_headers() {
    let site = Site::with_calls().await;
    site.ebay.world().requests = Some(Vec::new());
    let listing = site.inventory_listing("Ü 1", 9);
    let path = format!("{STOCK}?filter=a:%7Bb%7Cc%7D&q=%c3%bc+1&&empty=");
    let request = site.call("POST", &path).body(NEW_STOCK).header("content-language", "de-DE");
    let request =
        request.header("x-ebay-c-marketplace-id", "EBAY_DE").header("cookie", "session=1");
    let answer = request.header("x-forwarded-host", "other.example").send().await.unwrap();
    assert_eq!(answer.status(), 207);
    assert_eq!(
        answer.json::<Value>().await.unwrap(),
        json!({"responses": [{"sku": "Ü 1", "statusCode": 200}, {"sku": null, "statusCode": 400, "errors": [{"errorId": 25_604, "message": "The SKU or the offer was not found."}]}]})
    );
    assert_eq!(site.available(listing), 3);

    let requests = site.ebay.world().requests.take().unwrap();
    let (head, body) = requests.iter().find(|(head, _)| head.uri.path() == STOCK).unwrap();
    assert_eq!((head.uri.to_string(), &body[..]), (path, NEW_STOCK.as_bytes()));
    let mut names = Vec::from_iter(head.headers.keys().map(|name| name.as_str()));
    names.sort_unstable();
    assert_eq!(
        names.join(" "),
        "accept authorization content-language content-length host user-agent x-ebay-c-marketplace-id"
    );
    assert!(
        !site.read("log").contains("shipToLocation") && !site.store_has("shipToLocation").await
    );

    let own =
        patient_client().get(site.admin("/api/v1/ebay/developer/analytics/v1_beta/rate_limit/"));
    assert_eq!(outcome(own.bearer_auth(API_TOKEN)).await, "200");
    assert_eq!(
        outcome(site.call("GET", PAYOUTS).header("baygate-app", "other")).await,
        "400 bad_request"
    );
}

#[tokio::test]
async fn calls_share_one_refresh_after_an_expired_token_and_nothing_else_is_repeated() {
    let mut site = Site::with_calls().await;
    site.inventory_listing("Ü 1", 9);
    let call = || with_stock(site.call("POST", STOCK));
    assert_eq!(outcome(call()).await, "207");
    let refreshes = site.ebay.calls(REFRESH);
    site.ebay.world().oauth.access.retain(|_, (holder, _)| holder.seller.is_none());
    assert_eq!(join_all([(); 20].map(|()| outcome(call()))).await, ["207"; 20]);
    assert_eq!(site.ebay.calls(REFRESH), refreshes + 1);

    // The Trading API says so inside a 200.
    site.ebay.world().oauth.access.clear();
    assert_says(
        &trading(&site, "GetUser", "").send().await.unwrap().text().await.unwrap(),
        &["<UserID>a_seller<"],
    );

    for (failures, expected) in
        [(vec![500], "500"), (vec![302], "302"), (vec![403], "403"), (vec![401, 401], "401")]
    {
        let before = site.ebay.calls(STOCK);
        site.ebay.world().failures.extend(failures.iter().map(|&status| (STOCK, status)));
        assert_eq!(outcome(call()).await, expected);
        assert_eq!(site.ebay.calls(STOCK) - before, failures.len());
    }
    assert_eq!(site.rows("sellers list").await[0]["state"], "active");

    // After a new token that was rejected too, the gateway would ask for no other for a while.
    site.restart().await;
    let call = || with_stock(site.call("POST", STOCK));
    site.ebay.world().oauth.revoke("a_seller");
    assert_eq!(outcome(call()).await, "409 token_rejected");
    until("the suspension", async || outcome(call()).await == "409 seller_suspended").await;
}

#[tokio::test]
async fn calls_about_money_are_signed_with_a_key_that_is_kept_encrypted_and_replaced_in_time() {
    let mut site = Site::new().allow_calls();
    site.set("store.key", "a key that is long enough to be taken");
    let mut site = site.serving_orders().await;
    let keys = |site: &Site| site.ebay.world().signing.private_keys.clone();
    site.ebay.world().signing.lifetime = Some(TimeDelta::hours(1));
    assert_eq!(outcome(site.call("GET", &format!("{PAYOUTS}?limit=1"))).await, "200");
    site.ebay.world().signing.lifetime = None;
    for _ in 0..2 {
        let order = site.ebay.place_order("a_seller", "a_buyer");
        site.ebay.change_order(order, |it, _| it.cancel_request = Some("REQUESTED"));
        let approve =
            site.call("POST", &format!("/post-order/v2/cancellation/53{order}/approve")).body("{}");
        assert_eq!(outcome(approve.header("x-ebay-c-marketplace-id", "EBAY_DE")).await, "200");
        assert_says(
            &trading(&site, "GetAccount", "").send().await.unwrap().text().await.unwrap(),
            &["<Ack>Warning<"],
        );
        site.restart().await;
    }
    assert_eq!(keys(&site).len(), 2);
    for key in keys(&site) {
        assert!(!site.store_has(&key).await && !site.read("log").contains(&key));
    }
}

#[tokio::test]
async fn nothing_leads_to_a_secret_and_the_api_token_never_reaches_ebay() {
    let site = Site::with_calls().await;
    site.ebay.world().requests = Some(Vec::new());
    let credentials = format!(
        "<RequesterCredentials><eBayAuthToken>{API_TOKEN}</eBayAuthToken></RequesterCredentials>"
    );
    let disguised = "<GetNotificationPreferencesRequest xmlns='urn:ebay:apis:eBLBaseComponents'/>";
    for request in [
        site.call("POST", "/identity/v1/oauth2/token"),
        site.call("POST", "/developer/key_management/v1/signing_key"),
        site.call("GET", "/commerce/notification/v1/destination"),
        site.call("GET", &format!("{PAYOUTS}?token={}", API_TOKEN.replace('-', "%2D"))),
        site.call("GET", PAYOUTS).header("x-ebay-c-enduserctx", API_TOKEN),
        site.call("POST", UPLOAD).body(format!("{}{API_TOKEN}", "x".repeat(3 << 20))),
        trading(&site, "GetNotificationPreferences", ""),
        trading(&site, "setnotificationpreferences", ""),
        trading(&site, "GetUser", "").body(disguised),
        trading(&site, "GetUser", &credentials),
    ] {
        assert_eq!(outcome(request).await, "403 call_forbidden");
    }
    // A client would tidy these up before it sends them.
    for path in [
        "/sell/../identity/v1/oauth2/token",
        "/sell/%2e%2E/identity/v1/oauth2/token",
        "/sell/..;/developer/key_management/v1/signing_key",
        "/sell/%252e%252e%252fidentity/v1/oauth2/token",
        "//127.0.0.1:1/sell/",
        "/@127.0.0.1:1/sell/",
    ] {
        let request = format!(
            "GET {SELLER}/ebay{path} HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {API_TOKEN}\r\nconnection: close\r\n\r\n"
        );
        assert_says(
            &heard(opened(site.admin_port, request).await).await,
            &["403", "call_forbidden"],
        );
    }
    assert_eq!(
        outcome(
            site.call("GET", PAYOUTS)
                .header("host", "127.0.0.1:1")
                .header("x-ebay-api-iaf-token", API_TOKEN)
        )
        .await,
        "200"
    );
    for (head, body) in site.ebay.world().requests.take().unwrap() {
        let whole = format!("{head:?}{}", String::from_utf8_lossy(&body));
        assert!(!whole.contains(API_TOKEN) && !whole.contains("otification"), "{head:?}");
    }
}

#[tokio::test]
async fn a_large_body_is_streamed_with_its_length_and_is_not_sent_again() {
    let site = Site::with_calls().await;
    let file = Vec::from_iter((0..20_000_000u32).map(|index| (index % 251) as u8));
    let upload = || site.call("POST", UPLOAD).body(file.clone());
    site.ebay.world().requests = Some(Vec::new());
    assert_eq!(outcome(upload()).await, "200");
    assert!(site.ebay.world().requests.take().unwrap().iter().any(|(_, body)| *body == file));

    site.ebay.world().oauth.access.clear();
    assert_eq!([outcome(upload()).await, outcome(upload()).await], ["401", "200"]);
    let head = format!(
        "POST {SELLER}/ebay{UPLOAD} HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {API_TOKEN}\r\ncontent-length: {}\r\nconnection: close\r\n\r\n",
        257 << 20
    );
    assert_says(&heard(opened(site.admin_port, head).await).await, &["413", "256 MiB"]);
}

#[tokio::test]
async fn the_last_tenth_of_a_limit_is_kept_for_orders() {
    let mut site = Site::new().allow_calls();
    site.ebay.world().limits.changed.insert("sell.fulfillment", 200);
    site.set("reconcile.quota_share", 0.2);
    let site = site.serving_orders().await;
    site.until_fulfillment_limit(200).await;
    let path = format!(
        "/sell/fulfillment/v1/order/{}",
        order_id(site.ebay.place_order("a_seller", "a_buyer"))
    );
    while outcome(site.call("GET", &path)).await == "200" {}
    assert_eq!(site.ebay.calls("sell/fulfillment"), 180);
    let refused = site.call("GET", &path).send().await.unwrap();
    assert_eq!(
        (refused.status().as_u16(), refused.headers()["baygate-error"].as_bytes()),
        (429, &b"daily_limit"[..])
    );
    assert!(
        (1..=90_000)
            .contains(&refused.headers()["retry-after"].to_str().unwrap().parse::<u32>().unwrap())
    );

    let order = site.sell(|_, _| ()).await;
    site.until_step(order, PAID).await;
    site.ship(order, json!({})).await;
    site.until_step(order, "ebay.order.fulfilled").await;
}

#[tokio::test]
async fn with_the_settings_of_a_release_nothing_can_be_written_or_borrowed() {
    let mut site = Site::new();
    site.set("admin.api_token", API_TOKEN);
    let site = site.serving_orders().await;
    let order = site.ebay.place_order("a_seller", "a_buyer");
    assert_eq!(outcome(site.call("GET", PAYOUTS)).await, "403 calls_off");
    assert_eq!(site.ship(order, json!({})).await.0, 403);
    assert_eq!(site.api("POST", &format!("{SELLER}/token"), NONE).await.0, 403);
    assert_eq!(site.api("GET", &format!("{SELLER}/orders/{}", order_id(order)), NONE).await.0, 200);
    site.run(&format!("call a_seller GET {PAYOUTS}")).await.ends(2, &["[apps.default.calls]"]);
    assert_eq!(
        outcome(client().get(site.url("/api/v1/status")).bearer_auth(API_TOKEN)).await,
        "404"
    );
}

#[tokio::test]
async fn an_access_token_is_lent_only_where_allowed_and_export_prints_the_refresh_token() {
    let mut site = Site::with_calls().await;
    let path = format!("{SELLER}/token");
    assert_eq!(site.api("POST", &path, NONE).await.0, 403);
    site.set("app.calls.lend_tokens", true)
        .set("app.calls.scopes", "sell.inventory,sell.marketing")
        .restart()
        .await;
    let loan: Value = client()
        .post(site.admin(&path))
        .bearer_auth(API_TOKEN)
        .send()
        .await
        .unwrap()
        .json()
        .await
        .unwrap();
    assert_eq!(
        Vec::from_iter(loan.as_object().unwrap().keys()),
        ["access_token", "expires_at", "scopes"]
    );
    assert!(
        text(&loan["expires_at"]).parse::<chrono::DateTime<Utc>>().unwrap()
            > Utc::now() + TimeDelta::minutes(5)
    );
    site.inventory_listing("Ü 1", 9);
    let direct =
        client().post(site.ebay.url.join(STOCK).unwrap()).bearer_auth(text(&loan["access_token"]));
    assert_eq!(outcome(with_stock(direct)).await, "207");

    let exported = site.rows("sellers export").await.remove(0);
    assert!(site.ebay.world().oauth.refresh.contains_key(text(&exported["refresh_token"])));
    assert_eq!(
        site.rows("sellers list").await[0]["missing_scopes"],
        json!(["https://api.ebay.com/oauth/api_scope/sell.marketing"])
    );
    site.until_step(site.sell(|_, _| ()).await, PAID).await;
    site.until_status("backlog", 0).await;
    site.run("status").await.ok();
}

#[tokio::test]
async fn the_public_listener_serves_the_api_and_calls_that_hang_take_no_room_from_ebay() {
    let mut site = Site::with_calls().await;
    site.set("admin.public_api", true).run("serve").await.ends(2, &["at least 32 characters"]);
    site.set("admin.api_token", LONG_TOKEN).restart().await;
    for (path, token, expected) in [
        ("/api/v1/status", LONG_TOKEN, "200"),
        ("/api/v1/status", API_TOKEN, "401 unauthorized"),
        ("/readyz", "", "200"),
        ("/metrics", LONG_TOKEN, "404"),
        ("/events", LONG_TOKEN, "404"),
    ] {
        assert_eq!(
            outcome(client().get(site.url(path)).bearer_auth(token)).await,
            expected,
            "{path}"
        );
    }
    // Whoever has no token loses the connection, without the body being waited for.
    let head =
        format!("POST {SELLER}/ebay{UPLOAD} HTTP/1.1\r\nhost: a\r\ncontent-length: 999999\r\n\r\n");
    assert_says(&heard(opened(site.port, head).await).await, &["401"]);

    site.ebay.world().hanging.push(STOCK.to_owned());
    let (client, url) = (patient_client(), site.url(&format!("{SELLER}/ebay{STOCK}")));
    let calls = [(); 500]
        .map(|()| tokio::spawn(outcome(with_stock(client.post(&url).bearer_auth(LONG_TOKEN)))));
    until("all calls to hang", async || site.ebay.calls(STOCK) == 500).await;
    site.until_step(site.sell(|_, _| ()).await, PAID).await;
    site.ebay.world().hanging.clear();
    assert!(
        join_all(calls).await.into_iter().all(|it| it.unwrap() == "400"),
        "eBay has no such SKU"
    );
}

#[tokio::test]
async fn the_clients_ebay_api_and_ebaysdk_work_with_only_their_address_and_token_changed() {
    need("clients");
    need("python");
    let site = Site::with_calls().await;
    let base = site.admin(&format!("{SELLER}/ebay"));
    let order = site.ebay.place_order("a_seller", "a_buyer");
    site.ebay.change_order(order, |order, _| order.cancel_request = Some("REQUESTED"));
    let (order, cancellation) = (order_id(order), format!("53{order}"));
    let (mugs, trays) = (site.inventory_listing("MUG-BLUE", 1), site.old_listing("TRAY", 1));
    let mut node = Command::new("node");
    node.arg(repository("tests/clients/rest.mjs")).args([&base, API_TOKEN, &order, &cancellation]);
    assert_eq!(tool(node.env("no_proxy", "*")).await, "EUR 0\n");
    let mut python = Command::new(repository("target/venv/bin/python"));
    python.args(["-W", "ignore"]).arg(repository("tests/clients/trading.py")).args([
        &base,
        API_TOKEN,
        &trays.to_string(),
    ]);
    assert_eq!(tool(python.env("no_proxy", "*")).await, "a_seller\n");
    assert_eq!([site.available(mugs), site.available(trays)], [7, 4]);
}

#[tokio::test]
async fn the_call_command_prints_ebays_answer() {
    let site = Site::with_calls().await;
    let listing = site.inventory_listing("Ü 1", 9);
    site.feed(
        &format!("call a_seller post {STOCK} --data @- -H Content-Language:de-DE"),
        NEW_STOCK,
    )
    .await
    .ends(0, &["statusCode"]);
    assert_eq!(site.available(listing), 3);
    site.run("call a_seller GET /sell/inventory/v1/inventory_item/nothing")
        .await
        .ends(1, &["404", "did not find the resource"]);
    site.run("call - POST /identity/v1/oauth2/token").await.ends(2, &["give out secrets"]);
}

#[tokio::test]
async fn orders_are_read_as_the_events_have_them_and_reading_publishes_nothing() {
    let site = Site::with_calls().await;
    let sold = site.sell(|order, _| order.tax_id = Some("DE123456789".into())).await;
    let (paid, path) =
        (site.until_step(sold, PAID).await, format!("{SELLER}/orders/{}", order_id(sold)));
    assert_eq!(site.api("GET", &path, NONE).await, (200, paid["data"]["order"].clone()));
    assert_eq!(
        site.rows(&format!("orders show {}", order_id(sold))).await,
        [paid["data"]["order"].clone()]
    );
    assert_eq!(site.api("GET", &format!("{SELLER}/orders/{}", order_id(1)), NONE).await.0, 404);

    let mut expected = vec![order_id(sold)];
    for days in [800, 700, 100, 50, 2] {
        let order =
            site.ebay.place_order("a_seller", if days == 50 { "leaver" } else { "a_buyer" });
        site.ebay.change_order(order, |order, _| order.created_at -= TimeDelta::days(days));
        expected.extend((days < 730).then(|| order_id(order)));
    }
    site.send(&deletion("leaver")).await;
    let published = site.events().await.len();
    let (mut next, mut orders) =
        (json!(format!("{SELLER}/orders?since=2001-01-01&limit=2")), Vec::new());
    while let Some(path) = next.as_str() {
        let (_, page) = site.api("GET", path, NONE).await;
        orders.extend(page["orders"].as_array().unwrap().clone());
        next = page["next"].clone();
    }
    let mut found = column(&orders, "/order_id");
    found.sort_unstable();
    assert_eq!(found, expected);
    let all = json!(orders).to_string();
    assert!(all.contains("Street of a_buyer") && !all.contains("leaver"), "{all}");
    assert_eq!(site.rows("orders list --since 60d").await.len(), 3);
    assert_eq!(site.events().await.len(), published);
    assert_eq!(site.api("GET", &format!("{SELLER}/orders?since=soon"), NONE).await.0, 400);
}
