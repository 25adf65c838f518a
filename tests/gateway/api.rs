//! The API through which an application connects its sellers.

use crate::harness::*;

const NONE: Value = Value::Null;

#[tokio::test]
async fn every_route_needs_the_token_and_nothing_else_opens_it() {
    let mut site = Site::serving().await;
    assert_eq!(site.api("GET", "/api/v1/status", NONE).await.0, 404);
    site.set("admin.api_token", API_TOKEN);
    for password in ["", "pass5ecret"] {
        site.set("admin.password", password).restart().await;
        for (path, operations) in OPENAPI["paths"].as_object().unwrap() {
            for method in operations.as_object().unwrap().keys() {
                let request =
                    || client().request(method.to_uppercase().parse().unwrap(), site.admin(path));
                let tries = [
                    request(),
                    request().bearer_auth("wrong"),
                    request().bearer_auth(password),
                    request().basic_auth("any", Some(password)),
                ];
                for request in tries {
                    assert_eq!(request.send().await.unwrap().status(), 401, "{method} {path}");
                }
            }
        }
    }
    assert_eq!(
        client().get(site.admin("/")).bearer_auth(API_TOKEN).send().await.unwrap().status(),
        401
    );
    let answer = client().get(site.admin("/api/v2")).bearer_auth(API_TOKEN).send().await.unwrap();
    assert_eq!(
        (answer.status().as_u16(), answer.headers()["content-type"].as_bytes()),
        (404, &b"application/problem+json"[..])
    );
}

#[tokio::test]
async fn one_request_connects_a_seller_and_one_disconnects() {
    let site = Site::with_api().await;
    let (status, row) = site.put_seller("customer-7", "a_seller").await;
    assert_eq!(
        (status, &row["username"], &row["subscription_pending"]),
        (201, &json!("a_seller"), &json!(false)),
        "{row}"
    );
    assert_eq!(site.put_seller("customer-7", "a_seller").await.0, 200);
    for (name, username) in [("customer-7", "stranger"), ("customer-8", "a_seller")] {
        assert_eq!(site.put_seller(name, username).await.0, 409);
    }
    let put = async |name, body| site.api("PUT", &format!("/api/v1/sellers/{name}"), body).await.0;
    assert_eq!(put("other", json!({"refresh_token": "wrong5ecret"})).await, 422);
    assert_eq!(put("other", json!({"token": "5ecret"})).await, 400);
    assert_eq!(put("other", json!({"refresh_token": "x".repeat(70_000)})).await, 413);
    assert_eq!(put("%3Cb%3E%0D%0Ax", json!({"refresh_token": "x"})).await, 400);

    let order = site.ebay.sell("a_seller", "a_buyer").await;
    let paid = site.until_step(order, PAID).await;
    assert_eq!(paid["data"]["origin"]["seller"], "customer-7");
    site.send(&draft(SALE).with_user("a_seller", "stranger")).await;
    let (_, page) =
        site.api("GET", "/api/v1/events?seller=customer-7&type=ebay.order.%23&limit=1", NONE).await;
    let (_, last) = site.api("GET", text(&page["next"]), NONE).await;
    assert_eq!(
        [&page["events"][0]["type"], &last["events"][0]["type"], &last["next"]],
        [&json!(PAID), &json!("ebay.order.created"), &NONE]
    );
    assert_eq!(site.rows("events list --seller CUSTOMER-7").await.len(), 4);
    let event = format!("/api/v1/events/{}", text(&paid["id"]));
    assert_eq!(site.api("GET", &event, NONE).await.1["event"], paid);
    site.until_status("backlog", 0).await;
    assert_eq!(site.api("POST", &format!("{event}/replay"), NONE).await.1["replayed"], 1);
    assert_eq!(site.api("GET", "/api/v1/status", NONE).await.1["orders_without_token"], 1);

    site.run("subscriptions show --seller customer-7")
        .await
        .ends(0, &["event FixedPriceTransaction", "topic ORDER_CONFIRMATION"]);
    site.ebay.world().failures = vec![("GetNotificationPreferences", 400)];
    for expected in [502, 204, 404] {
        assert_eq!(site.api("DELETE", "/api/v1/sellers/customer-7", NONE).await.0, expected);
    }
    site.add_seller("a_seller").await;
    let shown = site.run("subscriptions show").await.ok();
    assert!(!shown.contains("event ") && !shown.contains("topic "), "{shown}");
}

#[tokio::test]
async fn connecting_costs_the_same_with_many_sellers_and_the_list_has_pages() {
    let site = Site::with_api().await;
    let mut costs = Vec::new();
    for n in 0..25 {
        let before = site.ebay.calls("");
        site.put_seller(&format!("s{n}"), &format!("user{n}")).await;
        costs.push(site.ebay.calls("") - before);
    }
    assert!(costs[1] == costs[24] && costs[1] < 20, "{costs:?}");
    let (mut names, mut next) = (Vec::new(), json!("/api/v1/sellers?limit=10"));
    while let Some(path) = next.as_str() {
        let (_, mut page) = site.api("GET", path, NONE).await;
        names.extend(
            column(page["sellers"].as_array().unwrap(), "/name").into_iter().map(str::to_owned),
        );
        next = page["next"].take();
    }
    assert_eq!(names, Vec::from_iter((0..25).map(|n| format!("s{n}"))));

    let before = site.ebay.calls("");
    site.run("subscriptions apply --seller s3 --prune --yes").await.ends(0, &["Nothing to change"]);
    site.run("sellers remove s3 --unsubscribe").await.ok();
    assert!(site.ebay.calls("") - before < 20);
}

#[tokio::test]
async fn a_seller_is_kept_when_subscribing_fails_and_is_subscribed_later() {
    let mut site = Site::with_api().await;
    site.ebay.world().failures = vec![("SetNotificationPreferences", 400); 100];
    let (status, row) = site.put_seller("shop", "a_seller").await;
    assert!(
        status == 201
            && row["subscription_pending"] == true
            && row["subscription_error"].is_string(),
        "{row}"
    );
    site.run("status").await.ends(1, &["Not subscribed yet: default/shop"]);
    site.kill().await;
    site.ebay.world().failures.clear();
    site.start().await;
    until("the retry", async || {
        site.api("GET", "/api/v1/sellers/shop", NONE).await.1["subscription_pending"] == false
    })
    .await;
    site.until_step(site.ebay.sell("a_seller", "a_buyer").await, PAID).await;
}

#[tokio::test]
async fn the_application_hears_of_a_suspension_and_an_erased_seller_leaves_no_name() {
    let mut site = Site::with_api().await;
    site.put_seller("erika.mustermann", "a_seller").await;
    site.ebay.world().oauth.revoke("a_seller");
    site.notify("AUTHORIZATION_REVOCATION").await;
    site.until_status("sellers_suspended", 1).await;
    site.put_seller("erika.mustermann", "a_seller").await;
    let mut events = site.events().await;
    events.retain(|event| event["data"]["seller"]["name"] == "erika.mustermann");
    assert_eq!(
        column(&events, "/type"),
        ["connected", "suspended", "connected"].map(|it| format!("ebay.seller.{it}"))
    );
    assert_eq!(column(&events, "/data/seller/reason"), ["", "token_rejected", ""]);

    // A stranger who has the seller's name as a username is someone else.
    let mut shop = Receiver::stopped();
    site.add_webhook("shop", shop.port).restart().await;
    let sale = site.notify("ItemSold").await;
    site.send(&deletion("erika.mustermann")).await;
    assert_eq!(site.rows(&format!("events show {sale}")).await[0]["content"], "whole");
    site.send(&deletion("a_seller")).await;
    shop.start().await;
    until("no trace", async || !site.store_has("erika.mustermann").await).await;
    shop.until_taken(&[sale]).await;
}

#[tokio::test]
async fn seller_events_need_no_queue() {
    let mut site = Site::new();
    let _queue = site.queue("ebay.order.#").await;
    let site = site.serving_orders().await;
    until("the event", async || column(&site.rows("events list").await, "/state") == ["unwanted"])
        .await;
}

#[tokio::test]
async fn a_limit_that_ebay_has_raised_applies_also_without_whole_orders_or_polling() {
    let mut site = Site::new();
    site.ebay.world().limits.changed.insert("GetOrders", 1_500_000);
    site.set("admin.api_token", API_TOKEN).start().await;
    let series = r#"baygate_api_daily_limit{app="default",api="trading"}"#;
    assert_eq!(site.put_seller("shop", "a_seller").await.0, 201);
    until("eBay's limit", async || site.metric(series).await == 1_500_000.0).await;
}

#[tokio::test]
async fn a_parameter_that_is_empty_unknown_or_repeated_is_refused() {
    let site = Site::with_api().await;
    let event = site.notify(SALE).await;
    for (method, path) in [
        ("GET", "events?seller="),
        ("GET", "events?seller=%20"),
        ("GET", "events?seller"),
        ("GET", "events?sellers=x"),
        ("GET", "events?seller=a&seller=b"),
        ("GET", &format!("events/{event}?x=1")),
        ("POST", &format!("events/{event}/replay?to=")),
        ("GET", "status?seller=x"),
        ("GET", "sellers?name=x"),
        ("GET", "sellers/x?app="),
        ("DELETE", "sellers/x?apps=y"),
        ("POST", "sellers/x/consent?return_to=y"),
    ] {
        let (status, problem) = site.api(method, &format!("/api/v1/{path}"), Value::Null).await;
        assert!(
            status == 400 && text(&problem["detail"]).contains("parameter"),
            "{path}: {problem}"
        );
    }
    assert_eq!(
        site.api("GET", "/api/v1/events?seller=x&app=default", Value::Null).await.1["events"],
        json!([])
    );
}
