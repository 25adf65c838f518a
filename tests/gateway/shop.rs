//! The example shop, in a browser and against `baygate dev`.

use tokio::process::{Child, Command};

use crate::harness::*;

/// `baygate dev` with the example shop as its webhook, and the shop's address.
async fn with_example_shop() -> (Site, Child, String) {
    need("shop");
    let (mut site, port) = (Site::bare(), free_port());
    let printed = site.start_dev(&format!("--webhook http://127.0.0.1:{port}/events")).await;
    let settings =
        [("BAYGATE_URL", "url"), ("API_TOKEN", "api_token"), ("WEBHOOK_SECRET", "webhook_secret")];
    let mut node = Command::new("node");
    node.arg(repository("examples/shop/dist/server.js"))
        .env("PORT", port.to_string())
        .envs(settings.map(|(name, key)| (name, text(&printed[key]))));
    let shop = site.spawn_receiver(&mut node);
    until("the shop, which scripts/test builds", async || listens(port).await).await;
    (site, shop, format!("http://127.0.0.1:{port}/"))
}

#[tokio::test]
async fn the_last_unit_that_the_example_shop_sells_during_an_outage_cannot_be_bought_at_ebay() {
    let ((site, _shop, home), browser) = (with_example_shop().await, Browser::start().await);
    let shows = async |part: &str| browser.reload_until(&home, part).await;
    site.run("simulate listing new --sku <b>JACKET --quantity 2 --wait").await.ok();
    shows("2 left").await;
    site.run("simulate order new --line <b>JACKET --wait").await.ok();
    shows("1 left").await;
    site.run("simulate order cancel --wait").await.ok();
    shows("2 left").await;
    until("the unit", async || site.rows("listings list").await[0]["quantity_available"] == 2)
        .await;
    site.run("simulate order new --line <b>JACKET --scenario unpaid --wait").await.ok();
    assert_eq!(browser.eval("fetch('/import', {method: 'POST'}).then(it => it.status)").await, 200);
    shows("<b>JACKET: 1 left").await;

    site.run("simulate outage --for 10m").await.ends(0, &["down for 10m"]);
    browser.keys("button[name=sku]", ENTER).await;
    browser.until_shown("0 left").await;
    assert_eq!(browser.eval("document.querySelectorAll('button[name=sku]').length").await, 0);
    browser.reload_until(&site.admin("/stock?state=pending"), "eBay answers 503").await;
    browser.until_shown("<b>JACKET").await;
    site.run("simulate outage --for 0s").await.ok();
    browser.reload_until(&site.admin("/stock?state=applied"), "0, or end").await;
    site.run("simulate order new --line <b>JACKET").await.ends(1, &["is not for sale"]);
}

#[tokio::test]
async fn the_example_shop_goes_from_consent_to_a_shipped_order_in_a_browser() {
    let ((site, _shop, home), browser) = (with_example_shop().await, Browser::start().await);
    let shows = async |part: &str| browser.reload_until(&home, part).await;

    for (button, status, notice) in
        [("#decline", "declined", "has declined"), ("#agree", "connected", "has agreed")]
    {
        browser.open(&home).await;
        browser.keys("[name=name]", format!("customer-7{ENTER}")).await;
        browser.until_shown("Simulated eBay").await;
        browser.check_looks("simulated-consent").await;
        browser.eval("document.querySelector('#seller').value = 'mugs_r_us'").await;
        browser.keys(button, ENTER).await;
        browser.until_shown("Sellers").await;
        assert_eq!(browser.eval("location.href").await, format!("{home}?status={status}"));
        assert_says(&browser.text_of("[role=status]").await, &[notice]);
    }
    shows("customer-7 is mugs_r_us at eBay, active").await;

    let order = site.act("new --seller customer-7 --line <b>MUG:2", "paid").await;
    shows("2 x <b>MUG").await;
    browser.keys("[name=number]", format!("0034 777{ENTER}")).await;
    until("the shipment", async || {
        !site.rows(&format!("orders shipments {}", text(&order["order_id"]))).await.is_empty()
    })
    .await;
    shows("shipped with DHL 0034777").await;
    site.act("refund --amount 4.50", "refunded").await;
    shows("refunded 4.50 EUR").await;
    site.run("simulate order delete-buyer --wait").await.ok();
    shows("Orders").await;
    assert!(!text(&browser.eval("document.body.innerText").await).contains("buyer_"));
}

#[tokio::test]
async fn the_example_shop_says_what_has_gone_wrong_and_fits_a_phone() {
    let ((mut site, _shop, home), browser) = (with_example_shop().await, Browser::start().await);
    let notice = async || browser.text_of("[role=status]").await;
    browser.open(&home).await;
    browser.check_looks("shop-empty").await;
    browser.submit("[name=name]", "Müller GmbH").await;
    assert_says(&notice().await, &["such as mueller-gmbh"]);
    browser.submit("[name=name]", "second-name").await;
    browser.eval("document.querySelector('#seller').value = 'a_seller'").await;
    browser.press("Agree").await;
    assert_says(&notice().await, &["could not be connected", "account has other name"]);

    let sku = "A-SKU-OF-FIFTY-CHARACTERS-WITH_NO_SPACE_IN_IT_0123";
    site.run(&format!("simulate listing new --sku {sku} --quantity 3 --price 44.80 --wait"))
        .await
        .ok();
    let order = site.act(&format!("new --line {sku}"), "paid").await;
    assert_eq!(order["total"]["value"], "44.8");
    browser.reload_until(&home, "44.80 EUR").await;
    browser.submit("[name=number]", "  ").await;
    assert_says(&notice().await, &["Enter the parcel's tracking number"]);
    browser.check_looks("shop").await;
    let path = format!("/api/v1/sellers/shop/orders/{}/shipments", text(&order["order_id"]));
    assert_eq!(site.api("GET", &path, Value::Null).await.1["shipments"], json!([]));
    assert_eq!(site.api("POST", &path, json!({})).await.0, 202);
    browser.reload_until(&home, "shipped without tracking").await;
    assert!(!browser.text_of("body").await.contains("undefined"));

    site.stop().await;
    browser.open(&home).await;
    assert_says(&browser.text_of("body").await, &["baygate does not answer", "44.80 EUR"]);
    browser.submit("[name=name]", "customer-8").await;
    assert_says(&notice().await, &["baygate does not answer"]);
}
