//! What users' own tests rely on in the simulator.

use chrono::{DateTime, TimeDelta, Utc};
use tokio::process::Command;

use crate::harness::*;

const SHOP: &str = "/api/v1/sellers/shop";

fn time(value: &Value) -> DateTime<Utc> {
    text(value).parse().unwrap()
}

async fn call(site: &Site, method: &str, path: &str) -> (u16, String) {
    let url = site.admin(&format!("{SHOP}/ebay{path}"));
    let request = patient_client().request(method.parse().unwrap(), url).bearer_auth(API_TOKEN);
    let request = request.header("x-ebay-c-marketplace-id", "EBAY_DE");
    let answer = if method == "GET" { request } else { request.json(&json!({})) }.send().await;
    let answer = answer.unwrap();
    (answer.status().as_u16(), answer.text().await.unwrap())
}

#[tokio::test]
async fn a_call_that_is_not_modelled_gets_501() {
    let (site, _shop) = Site::dev_with_receiver().await;
    let order = text(&site.act("new", "paid").await["order_id"]).to_owned();
    for (method, path) in [
        ("GET", "/sell/account/v1/fulfillment_policy"),
        ("GET", "/sell/finances/v1/payout"),
        ("POST", &format!("/sell/fulfillment/v1/order/{order}/issue_refund")),
        ("PUT", "/sell/inventory/v1/inventory_item/MUG"),
        ("POST", "/post-order/v2/return/1/decide"),
        ("GET", "/commerce/taxonomy/v1/category_tree/0"),
    ] {
        let (status, body) = call(&site, method, path).await;
        assert_eq!(status, 501, "{path}: {body}");
        assert_says(&body, &["does not model this call"]);
    }
    let post = |path: &str| {
        patient_client().post(site.admin(&format!("{SHOP}/ebay{path}"))).bearer_auth(API_TOKEN)
    };
    let trading = post("/ws/api.dll")
        .header("x-ebay-api-call-name", "LeaveFeedback")
        .header("x-ebay-api-siteid", "0")
        .header("x-ebay-api-compatibility-level", "1423")
        .header("content-type", "text/xml")
        .body(r#"<LeaveFeedbackRequest xmlns="urn:ebay:apis:eBLBaseComponents"/>"#);
    let graphql = post("/graphql").json(&json!({"query": "{ sellerPayouts { total } }"}));
    for request in [trading, graphql] {
        assert_eq!(request.send().await.unwrap().status(), 501);
    }
}

#[tokio::test]
async fn only_an_open_request_to_cancel_can_be_approved_and_that_cancels_the_order() {
    let (site, shop) = Site::dev_with_receiver().await;
    for (word, kind, state) in
        [("reject", "updated", "declined"), ("approve", "cancelled", "completed")]
    {
        let order = site.act("new", "paid").await["order_id"].take();
        site.act("cancel --request", "updated").await;
        let events = || shop.taken().iter().map(Post::event).collect::<Vec<_>>();
        let request = events().into_iter().rfind(|it| it["type"] == "ebay.cancellation.requested");
        let id = request.unwrap()["data"]["cancellation"]["cancellation_id"].take();
        let decide = async |id: &str| {
            call(&site, "POST", &format!("/post-order/v2/cancellation/{id}/{word}")).await.0
        };
        assert_eq!(
            [decide("5000").await, decide(text(&id)).await, decide(text(&id)).await],
            [400, 200, 400]
        );
        let is_decided = |event: &Value| {
            event["type"] == format!("ebay.order.{kind}")
                && event["subject"] == order
                && event["data"]["order"]["cancel_state"] == state
        };
        until(kind, async || events().iter().any(is_decided)).await;
    }
}

#[tokio::test]
async fn a_return_an_inquiry_and_a_question_are_about_the_users_own_order_and_of_today() {
    let (site, _shop) = Site::dev_with_receiver().await;
    let order = site.act("new --line MUG --line TRAY", "paid").await;
    for (action, kind, topic, line) in [
        ("return --line TRAY", "ebay.return.created", "ORDER_RETURN_ACTIVITY", 1),
        ("inquiry", "ebay.inquiry.created", "ORDER_INQUIRY_ACTIVITY", 0),
        ("question --text Blue?", "ebay.message.question_asked", "BUYER_QUESTION", 0),
    ] {
        let ran = site.run(&format!("simulate order {action} --wait --json")).await;
        ran.ends(0, &["warning", topic]);
        let event = json_lines(&ran.out).remove(0)["event"].take();
        assert_eq!([&event["type"], &event["data"]["origin"]["seller"]], [kind, "shop"]);
        assert!(Utc::now() - time(&event["time"]) < TimeDelta::minutes(5), "{event}");
        let about = match action.starts_with("question") {
            true => ["Blue?", text(&order["buyer"]["username"])],
            false => [text(&order["order_id"]), text(&order["line_items"][line]["line_item_id"])],
        };
        assert_says(&event.to_string(), &about);
        assert_says(&event.to_string(), &[text(&order["line_items"][line]["item_id"])]);
    }
    let subscribed = site.run("simulate order ship").await;
    assert!(subscribed.code == 0 && !subscribed.err.contains("warning"), "{subscribed:?}");
}

#[tokio::test]
async fn the_newest_order_is_the_last_one_placed_whatever_its_id() {
    let (site, _shop) = Site::dev_with_receiver().await;
    let state: Value = serde_json::from_str(&site.read(".baygate-dev/state.json")).unwrap();
    // So `simulate ebay.return.created` places its order, with an id that the command has chosen.
    let url = format!("http://127.0.0.1:{}/simulator/orders/999999999999?past", state["ports"][2]);
    patient_client().put(url).send().await.unwrap().error_for_status().unwrap();
    let unpaid = site.rows("simulate order new --scenario unpaid").await.remove(0);
    assert_eq!(site.act("pay", "paid").await["order_id"], unpaid["order_id"]);
}

#[tokio::test]
async fn a_backdated_order_is_only_in_the_import_and_fetching_it_says_why() {
    let (site, shop) = Site::dev_with_receiver().await;
    for (days, flags, reason) in [
        (40, "--since 1d", "older than 30 days"),
        (3, "--since 1d", "give an earlier time"),
        (3, "", "add --since"),
    ] {
        let made = site.rows(&format!("simulate order new --created {days}d")).await.remove(0);
        let id = text(&made["order_id"]);
        let order = site.api("GET", &format!("{SHOP}/orders/{id}"), Value::Null).await.1;
        assert_eq!((Utc::now() - time(&order["created_at"])).num_days(), days);
        let said = site.run(&format!("orders fetch {id} {flags}")).await.ok();
        assert_says(&said, &[reason]);
        assert_eq!(said.contains("add --since"), flags.is_empty());
    }
    assert!(shop.taken().iter().all(|post| post.event()["type"] != PAID));
}

#[tokio::test]
async fn a_script_can_take_the_export_lines_and_dev_can_have_other_settings() {
    need("curl");
    let mut site = Site::bare();
    site.environment.clear();
    let script = r#"eval "$("$0" "$@")"; curl -fsS -H "Authorization: Bearer $API_TOKEN" "$BAYGATE_URL/api/v1/sellers/shop/token" -X POST"#;
    let waiting = site.command(&["sh", "-ec", script], "dev --env").spawn().unwrap();
    site.start_dev("--set calls.lend_tokens=true").await;
    assert_says(&Ran::of(waiting).await.ok(), &["access_token"]);
    site.run("dev --set api_url=https://example.com").await.ends(2, &["calls.lend_tokens=true"]);
}

/// Each block of the docs that has `curl` in it is run as it is written, with the ids of this run.
#[tokio::test]
async fn every_call_in_the_docs_works() {
    need("curl");
    let (site, _shop) = Site::dev_with_receiver().await;
    // The README's commands are run in the repository, beside this file.
    std::fs::copy(repository("config.toml"), site.path("config.toml")).unwrap();
    let listing = "simulate listing new --sku MUG-BLUE --quantity 20 --model inventory --wait";
    let item_id = site.rows(listing).await.remove(0)["item_id"].take();
    site.simulate_order("new --line MUG-BLUE:12").await;
    let offers = call(&site, "GET", "/sell/inventory/v1/offer?sku=MUG-BLUE").await.1;
    let offers: Value = serde_json::from_str(&offers).unwrap();
    site.run("call shop GET /sell/inventory/v1/inventory_item").await.ends(0, &["MUG-BLUE"]);

    let pages =
        ["calls", "listings", "restoring", "sellers", "stock"].map(|it| format!("docs/{it}.md"));
    let mut count = 0;
    for page in pages.iter().map(String::as_str).chain(["README.md"]) {
        let manual = std::fs::read_to_string(repository(page)).unwrap();
        let blocks = manual.split("```sh\n").skip(1).filter_map(|it| it.split("```").next());
        for block in blocks.filter(|it| it.contains("curl ")) {
            let order_id = site.act("new --line TRAY", "paid").await["order_id"].take();
            let mut shipment = Value::Null;
            if block.contains("$SHIPMENT_ID") {
                site.run("simulate outage --for 1m").await.ok();
                let path = format!("{SHOP}/orders/{}/shipments", text(&order_id));
                shipment = site.api("POST", &path, json!({})).await.1;
            }
            let lines = block.lines().filter(|line| !line.trim_start().starts_with("baygate "));
            let script = Vec::from_iter(lines)
                .join("\n")
                .replace("curl ", "curl -sS --fail-with-body ")
                .replace("http://127.0.0.1:8081", &site.admin(""))
                .replace("30-14567-89012", text(&order_id))
                .replace("0034043416109404", &format!("00340434161094{count:02}"))
                .replace("286410077121", text(&item_id));
            let variables = [
                ("API_TOKEN", API_TOKEN),
                ("AUTH", &format!("Authorization: Bearer {API_TOKEN}")),
                ("BAYGATE_URL", &site.admin("")),
                ("SELLER", &site.admin(SHOP)),
                ("SHIPMENT_ID", shipment["id"].as_str().unwrap_or_default()),
                ("OFFER_ID", text(&offers["offers"][0]["offerId"])),
                ("no_proxy", "*"),
            ];
            let said = tool(Command::new("sh").args(["-ec", &script]).envs(variables)).await;
            let is_refused = ["<Ack>Failure", r#""errors""#].iter().any(|it| said.contains(it));
            assert!(!is_refused, "{script}\n{said}");
            site.run("simulate outage --for 0s").await.ok();
            count += 1;
        }
    }
    assert!(count >= 12, "{count}");
    site.until_status("shipments_pending", 0).await;
    site.until_status("stock_pending", 0).await;
    let status = site.status().await;
    assert_eq!(site.rows("orders shipments").await, [] as [Value; 0]);
    assert_eq!(status["stock_failed"], 0);
}
