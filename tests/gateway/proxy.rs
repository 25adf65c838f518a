//! GraphQL through the proxy, links that stay in it, the application's scopes, and limits by call.

use tokio::process::Command;

use crate::harness::*;

const LISTINGS: &str = "{ sellerListings(input: {listings: [{listingId: \"1\"}]}) { __typename } }";
const ORDERS: &str = "/sell/fulfillment/v1/order?limit=2";

async fn site_with(settings: &[(&str, &str)]) -> Site {
    let mut site = Site::new().allow_calls();
    site.set("app.calls.scopes", "sell.fulfillment,sell.inventory,sell.listing");
    for (key, value) in settings {
        site.set(key, value);
    }
    site.serving_orders().await
}

async fn graphql(site: &Site, query: &str) -> (u16, Value) {
    let answer = site.call("POST", "/graphql").json(&json!({"query": query})).send().await.unwrap();
    (answer.status().as_u16(), answer.json().await.unwrap())
}

async fn node(site: &Site, script: &str) -> String {
    need("clients");
    let mut node = Command::new("node");
    node.arg(repository(&format!("tests/clients/{script}")))
        .args([&site.admin(&format!("{SELLER}/ebay")), API_TOKEN]);
    tool(node.env("no_proxy", "*")).await
}

#[tokio::test]
async fn graphql_gets_the_token_one_refresh_and_a_signature_where_it_needs_one() {
    let site = site_with(&[]).await;
    site.ebay.world().requests = Some(Vec::new());
    assert_eq!(node(&site, "graphql.mjs").await, "ListingsSuccess\n");
    for inside_200 in [false, true] {
        site.ebay.world().graphql.rejects_inside_200 = inside_200;
        site.ebay.world().oauth.access.retain(|_, (holder, _)| holder.seller.is_none());
        let before = site.ebay.calls("/graphql");
        assert_eq!(
            graphql(&site, LISTINGS).await.1["data"]["sellerListings"]["__typename"],
            "ListingsSuccess"
        );
        assert_eq!(site.ebay.calls("/graphql") - before, 2);
    }
    assert_eq!(site.ebay.calls("signing_key"), 0);
    for field in
        ["processOrderInquiryRefund", "processReturnRefund", "proposeKeepItemWithPartialRefund"]
    {
        assert_eq!(
            graphql(&site, &format!("mutation {{ done: {field}(input: {{}}) {{ __typename }} }}"))
                .await,
            (200, json!({"data": {"done": {"__typename": "RefundSuccess"}}}))
        );
    }
    assert_eq!(graphql(&site, "{").await.0, 400);
    let own = patient_client()
        .post(site.admin("/api/v1/ebay/graphql"))
        .bearer_auth(API_TOKEN)
        .json(&json!({"query": LISTINGS}));
    assert_says(&own.send().await.unwrap().text().await.unwrap(), &["FORBIDDEN"]);
    assert!(!format!("{:?}", site.ebay.world().requests).contains(API_TOKEN));
}

#[tokio::test]
async fn a_used_up_limit_stops_only_the_root_fields_that_share_it() {
    let site = site_with(&[]).await;
    site.ebay
        .world()
        .graphql
        .limits
        .extend([("sellerListings,endListing", (3, 1)), ("sellerListingSearch", (100, 0))]);
    for expected in [200, 200, 429] {
        assert_eq!(graphql(&site, LISTINGS).await.0, expected);
    }
    let refused = site
        .call("POST", "/graphql")
        .json(&json!({"query": "mutation { x: endListing { a } }"}))
        .send()
        .await
        .unwrap();
    assert_eq!(refused.headers()["baygate-error"], "daily_limit");
    assert!(
        (3500..=3602)
            .contains(&refused.headers()["retry-after"].to_str().unwrap().parse::<u32>().unwrap())
    );
    assert_eq!(site.ebay.world().graphql.limits["sellerListings,endListing"], (3, 3));

    // Another program uses up the rest, which eBay then says inside a 200.
    let search = "{ sellerListingSearch { __typename } }";
    assert!(graphql(&site, search).await.1["errors"].is_null());
    site.ebay.world().graphql.limits.insert("sellerListingSearch", (100, 100));
    assert_eq!(
        graphql(&site, search).await.1["errors"][0]["extensions"]["errorCode"],
        "RATE_LIMITED"
    );
    until("the limit", async || graphql(&site, search).await.0 == 429).await;
}

#[tokio::test]
async fn a_script_that_follows_next_gets_every_page_and_ebay_never_sees_the_api_token() {
    let mut site = site_with(&[("app.calls.rewrite_links", "true")]).await;
    site.ebay.world().requests = Some(Vec::new());
    let orders = [(); 5].map(|()| site.ebay.place_order("a_seller", "a_buyer"));
    let listed =
        String::from_iter(orders.iter().rev().map(|order| format!("{}\n", order_id(*order))));
    site.inventory_listing("MUG-BLUE", 1);
    assert_eq!(node(&site, "pages.mjs").await, format!("{listed}200\n"));
    assert!(!format!("{:?}", site.ebay.world().requests).contains(API_TOKEN));

    let next = async |request: reqwest::RequestBuilder| {
        text(&request.send().await.unwrap().json::<Value>().await.unwrap()["next"]).to_owned()
    };
    let behind_a_proxy = site
        .call("GET", ORDERS)
        .header("host", "gateway.internal")
        .header("x-forwarded-proto", "https");
    let link = next(behind_a_proxy.header("x-forwarded-host", "elsewhere.example")).await;
    assert!(
        link.starts_with(&format!(
            "https://gateway.internal{SELLER}/ebay/sell/fulfillment/v1/order?"
        )),
        "{link}"
    );

    let path = format!("/sell/fulfillment/v1/order/{}/shipping_fulfillment", order_id(orders[0]));
    let line = site.ebay.world().fulfillment.orders["a_seller"][0].line_id(0);
    let created = site
        .call("POST", &path)
        .json(&json!({"lineItems": [{"lineItemId": line}]}))
        .send()
        .await
        .unwrap();
    assert_eq!(created.headers()["location"], site.admin(&format!("{SELLER}/ebay{path}/999")));

    // An answer over 8 MiB passes whole and unchanged.
    let large = json!({"next": "https://api.ebay.com/sell/a", "orders": "x".repeat(8 << 20)});
    site.ebay.world().fulfillment.list_answers.push(large);
    assert_eq!(next(site.call("GET", ORDERS)).await, "https://api.ebay.com/sell/a");
    site.set("app.calls.rewrite_links", false).restart().await;
    assert!(next(site.call("GET", ORDERS)).await.starts_with("https://api.ebay.com/"));
}

#[tokio::test]
async fn the_applications_token_has_the_scopes_that_ebay_grants_and_a_refused_one_costs_nothing() {
    let site = site_with(&[("app.calls.application_scopes", "buy.deal,buy.marketing")]).await;
    site.ebay.world().oauth.application_scopes.push("buy.deal");
    let deals = async || {
        patient_client()
            .get(site.admin("/api/v1/ebay/buy/deal/v1/deal_item"))
            .bearer_auth(API_TOKEN)
            .send()
            .await
            .unwrap()
            .status()
    };
    assert_eq!(deals().await, 200);
    site.until_step(site.sell(|_, _| ()).await, PAID).await;
    let tokens = site.ebay.calls("oauth2/token");
    assert_eq!([deals().await, deals().await], [200; 2]);
    assert_eq!(site.ebay.calls("oauth2/token"), tokens);
}

#[tokio::test]
async fn a_trading_call_with_a_limit_of_its_own_passes_when_the_shared_one_is_used_up() {
    let site = Site::new().allow_calls();
    site.ebay.world().limits.leave("GetOrders", 500);
    site.ebay.world().limits.changed.insert("AddFixedPriceItem", 200_000);
    let mut site = site.serving_orders().await;
    site.until_fulfillment_limit(100_000).await;
    // The new process does not ask for the limits itself.
    site.restart().await;
    for (name, expected) in
        [("GetItem", 429), ("AddItem", 200), ("RelistItem", 200), ("AddFixedPriceItem", 200)]
    {
        let call =
            site.call("POST", "/ws/api.dll").header("x-ebay-api-call-name", name).body("<a/>");
        assert_eq!(call.send().await.unwrap().status(), expected, "{name}");
    }
}

#[tokio::test]
async fn the_history_skips_no_order_when_its_start_grows_too_old_between_two_pages() {
    for oldest_first in [true, false] {
        let site = site_with(&[]).await;
        site.ebay.world().fulfillment.lists_oldest_first = oldest_first;
        let orders = [2, 2, 30, 31, 32, 33].map(|hours| {
            let order = site.ebay.place_order("a_seller", "a_buyer");
            site.ebay.change_order(order, |it, now| {
                it.created_at = now - chrono::TimeDelta::hours(730 * 24 - hours)
            });
            order_id(order)
        });
        let (mut next, mut seen) =
            (json!(format!("{SELLER}/orders?since=2020-01-01&limit=2")), Vec::new());
        while let Some(path) = next.as_str() {
            let (_, mut page) = site.api("GET", path, Value::Null).await;
            seen.extend(
                page["orders"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|it| text(&it["order_id"]).to_owned()),
            );
            next = page["next"].take();
            // Any answer of eBay's gives the gateway its time.
            site.ebay.world().clock = chrono::TimeDelta::hours(3);
            site.api("GET", &format!("{SELLER}/orders/{}", orders[2]), Value::Null).await;
        }
        assert!(orders[2..].iter().all(|id| seen.contains(id)), "{seen:?}");
    }
}

#[tokio::test]
async fn a_message_names_its_seller_where_exactly_one_party_is_connected() {
    let site = site_with(&[]).await;
    site.add_seller("second").await;
    for (sender, recipient, expected) in [
        ("x", "a_seller", json!("a_seller")),
        ("second", "x", json!("second")),
        ("second", "a_seller", Value::Null),
        ("x", "y", Value::Null),
    ] {
        let message = draft("NEW_MESSAGE")
            .with("\"a_buyer\"", "\"@FROM@\"")
            .with("\"a_seller\"", format!("\"{recipient}\""))
            .with("@FROM@", sender);
        let id = site.send(&message).await;
        let event = site.events().await.into_iter().find(|it| it["id"] == id).unwrap();
        assert_eq!(event["data"]["message"]["sender"]["username"], sender);
        assert_eq!(event["data"]["origin"]["seller"], expected);
    }
}

#[tokio::test]
async fn a_poll_reads_an_order_again_only_where_it_may_have_a_tax_id_and_several_at_a_time() {
    let site = site_with(&[]).await;
    for n in 0..230 {
        let order = site.ebay.place_order("a_seller", "a_buyer");
        site.ebay.change_order(order, |it, _| {
            it.marketplace = if n < 20 { "EBAY_IT" } else { "EBAY_GB" }
        });
    }
    site.ebay.world().hanging.push("/order/".into());
    let release = async {
        until("eight reads at once", async || site.ebay.calls("/order/") == 8).await;
        site.ebay.world().hanging.clear();
    };
    assert_eq!(tokio::join!(site.poll(""), release).0, 230);
    assert_eq!(site.ebay.calls("/order/"), 20);
}
