//! A seller who follows a link to eBay's consent page, and comes back to the gateway.

use crate::harness::*;

async fn site() -> Site {
    let site = Site::with_api().await;
    site.ebay.world().oauth.return_url = site.url("/ebay/consent").parse().ok();
    site
}

async fn link(site: &Site, name: &str, body: Value) -> String {
    text(&site.api("POST", &format!("/api/v1/sellers/{name}/consent"), body).await.1["url"])
        .to_owned()
}

async fn get(url: &str) -> (u16, String) {
    let answer = client().get(url).send().await.unwrap();
    (
        answer.status().as_u16(),
        answer.headers().get("location").map_or("", |it| it.to_str().unwrap()).to_owned(),
    )
}

#[tokio::test]
async fn in_a_browser_a_seller_declines_then_agrees_and_a_sale_has_their_name() {
    let (mut site, browser) = (site().await, Browser::start().await);
    browser.open(&link(&site, "customer-7", Value::Null).await).await;
    browser.keys("#decline", ENTER).await;
    browser.until_shown("You declined").await;

    browser.open(site.run("sellers link customer-7").await.ok().trim()).await;
    site.restart().await;
    browser.keys("#agree", ENTER).await;
    browser.until_shown("account is connected").await;
    let came_back_to = browser.eval("location.href").await;
    let paid = site.until_step(site.ebay.sell("a_seller", "a_buyer").await, PAID).await;
    assert_eq!(paid["data"]["origin"]["seller"], "customer-7");
    browser.open(text(&came_back_to)).await;
    assert_eq!(browser.text_of("h1").await, "Your eBay account is connected");
    assert_eq!(
        browser.eval("getComputedStyle(document.querySelector('main')).maxWidth").await,
        "480px"
    );
    browser.check_looks("consent").await;
    site.sql("UPDATE consents SET expires_at = expires_at - 3600000").await;
    browser.open(text(&came_back_to)).await;
    browser.until_shown("has been used").await;

    let markup = "<img src=x>";
    site.put_seller("other", markup).await;
    browser.open(&site.admin("/sellers")).await;
    browser.until_shown(markup).await;
    browser.keys("tbody a", ENTER).await;
    browser.until_shown(PAID).await;
    let query = url::Url::parse(text(&came_back_to)).unwrap();
    assert!(query.query_pairs().take(2).all(|(_, value)| !site.read("log").contains(&*value)));
}

#[tokio::test]
async fn return_to_hears_how_it_ended_and_a_wrong_state_costs_no_call() {
    let site = site().await;
    let body = json!({"return_to": "http://127.0.0.1:1/done?customer=7"});
    let come_back = async |name, answer| {
        get(&format!("{}&{answer}", link(&site, name, body.clone()).await)).await.1
    };
    for (name, answer, status) in [
        ("one", "answer=decline", "declined"),
        ("one", "answer=agree", "connected"),
        ("one", "answer=x&error=access_denied", "declined"),
        ("one", "answer=x&error=invalid_scope", "failed&reason=ebay_error"),
        ("two", "answer=agree", "failed&reason=account_has_other_name"),
        ("one", "answer=agree&seller=stranger", "failed&reason=name_taken"),
    ] {
        let url = format!("{}&return_to=http://127.0.0.1:2/", come_back(name, answer).await);
        assert_eq!(
            get(&url).await,
            (303, format!("http://127.0.0.1:1/done?customer=7&status={status}"))
        );
    }
    assert_eq!(column(&site.rows("sellers list").await, "/username"), ["a_seller"]);

    site.until_logged("invalid_scope").await;

    let expired = come_back("three", "answer=agree&seller=late").await;
    site.sql("UPDATE consents SET expires_at = expires_at - 3600000").await;
    let calls = site.ebay.calls("");
    for url in
        [expired, site.url("/ebay/consent?state=wrong&code=x"), site.url("/ebay/consent?code=x")]
    {
        assert_eq!(get(&url).await.0, 400);
    }
    assert_eq!(site.ebay.calls(""), calls);
    for return_to in ["javascript:alert(1)", "http://127.0.0.1/\r\nset-cookie: x"] {
        assert_eq!(
            site.api("POST", "/api/v1/sellers/x/consent", json!({"return_to": return_to})).await.0,
            400
        );
    }
}

#[tokio::test]
async fn a_basic_link_works_with_a_keyset_that_lacks_the_scopes_for_listings() {
    let mut site = Site::for_listings();
    site.subscribe_to("topics = ['ORDER_CONFIRMATION', 'LISTING']");
    site.ebay.world().oauth.return_url = site.url("/ebay/consent").parse().ok();
    site.ebay.world().oauth.missing_scopes = vec!["sell.listing", "sell.listing.read"];
    site.start().await;
    assert_eq!(get(&link(&site, "shop", Value::Null).await).await.0, 400);
    let by_command = site.run("sellers link shop --basic").await.ok();
    for url in [by_command.trim(), &link(&site, "shop", json!({"basic": true})).await] {
        assert!(!url.contains("sell.inventory"), "{url}");
        assert_eq!(get(&get(url).await.1).await.0, 200);
    }
    until("the subscription", async || site.ebay.world().notification.subscriptions.len() == 1)
        .await;
    let order = site.sell(|_, _| ()).await;
    site.until_step(order, PAID).await;
    let path = format!("/api/v1/sellers/shop/orders/{}/shipments", order_id(order));
    assert_eq!(site.api("POST", &path, json!({})).await.0, 202);
    site.until_step(order, "ebay.order.fulfilled").await;
    assert_says(
        &site.run("status").await.out,
        &["New consent is needed for whole listings: default/shop"],
    );
}
