//! A notification that eBay signed, samples with the structure of real captures, and eBay's list of
//! events and GraphQL schema. They are not ours to distribute, so these tests are ignored, and `scripts/test` runs them
//! where `EBAY_MATERIAL` names the folder that has them.

use std::{fs, path::PathBuf};

use baygate::{
    event::Protocol,
    simulator::{Gap, Listing},
};
use tokio::process::Command;

use crate::harness::*;

fn path(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("EBAY_MATERIAL").expect("set EBAY_MATERIAL")).join(name)
}

fn read(name: &str) -> String {
    fs::read_to_string(path(name)).unwrap()
}

#[tokio::test]
#[ignore = "needs EBAY_MATERIAL"]
async fn ebays_own_signature_is_accepted_and_a_wrong_one_is_not() {
    let site = Site::serving().await;
    let key = serde_json::from_str(&read("vectors/deletion-sha1-2021/key.json")).unwrap();
    site.ebay.world().keys.insert("9936261a-7d7b-4621-a0f1-96ccb428af49".to_owned(), key);
    for (name, answer) in
        [("deletion-wrong-signature", "412 signature_wrong"), ("deletion-sha1-2021", "200 stored")]
    {
        let headers = vec![(
            "x-ebay-signature",
            read(&format!("vectors/{name}/signature.txt")).trim().to_owned(),
        )];
        let body = read(&format!("vectors/{name}/body.json")).into();
        assert_eq!(
            site.post(&Notice { protocol: Protocol::Commerce, headers, body }).await,
            answer
        );
    }
    let events = site.events().await;
    assert_eq!(column(&events, "/data/account/user_id"), ["ma8vp1jySJC"]);
    assert_eq!(events[0]["time"], "2021-03-19T20:43:59.462Z");
}

#[tokio::test]
#[ignore = "needs EBAY_MATERIAL"]
async fn each_sample_gives_the_right_event() {
    let site = Site::serving().await;
    let samples = [
        (
            "AskSellerQuestion",
            "message.question_asked",
            "542461",
            "/message/sender/username",
            "sample_user_2",
        ),
        (
            "AuctionCheckoutComplete",
            "order.confirmed",
            "30-68685-91158",
            "/order/line_items/0/sku",
            "00123",
        ),
        ("EBPClosedCase", "case.closed", "6617752938", "/case/line_items/0/item_id", "4428166849"),
        ("Feedback", "feedback.posted", "3569767450", "/feedback/rating", "negative"),
        (
            "FixedPriceTransaction",
            "order.created",
            "982113815635",
            "/order/line_items/0/unit_price/value",
            "10.0",
        ),
        ("ItemClosed", "listing.ended", "817608867815", "/listing/price/value", "65.99"),
        ("ItemListed", "listing.created", "408435921521", "/listing/price/currency", "CAD"),
        (
            "MyMessageseBayMessageHeader",
            "message.received",
            "6533820",
            "/message/subject",
            "Frage zum Artikel",
        ),
        ("ReturnClosed", "return.closed", "5018602434", "/return/status", "my_response_due"),
        (
            "TokenRevocation",
            "account.authorization_revoked",
            "",
            "/revocation/reason",
            "revoked_by_ebay",
        ),
    ];
    for (name, ..) in samples {
        site.send(&Draft::from_text(read(&format!("samples/{name}.xml")))).await;
    }
    let events = site.events().await;
    assert_eq!(column(&events, "/type"), samples.map(|it| format!("ebay.{}", it.1)));
    assert_eq!(column(&events, "/subject"), samples.map(|it| it.2));
    assert_eq!(column(&events, "/data/recipient/username"), ["sample_user_1"; 10]);
    for (event, (name, _, _, pointer, value)) in events.iter().zip(samples) {
        assert_eq!(event["data"].pointer(pointer), Some(&json!(value)), "{name}");
    }
    assert!(!site.read("events").contains("NotificationSignature"));
}

#[test]
#[ignore = "needs EBAY_MATERIAL"]
fn the_catalogue_has_every_current_event_and_its_successor() {
    let table = read("events.tsv");
    let rows = table.lines().map(|row| row.split('\t').collect::<Vec<_>>());
    let current: Vec<_> = rows.filter(|row| row[2].starts_with("current")).collect();
    assert_eq!(current.len(), 67);
    for name in current.iter().flat_map(|row| [row[0], row[3]]).filter(|name| !name.is_empty()) {
        let marks = [format!(">{name}<"), format!("\"{name}\"")];
        assert!(
            Draft::all().any(|(_, it)| marks.iter().any(|mark| it.text.contains(mark))),
            "{name}"
        );
    }
}

#[tokio::test]
#[ignore = "needs EBAY_MATERIAL"]
async fn answers_of_the_fulfillment_api_give_what_the_buyer_paid() {
    let site = Site::with_orders().await;
    let today = chrono::Utc::now().format("%Y-%m-%dT00:00").to_string();
    let dollars = |value| json!({"value": value, "currency": "USD"});
    for name in ["paid", "without-tax-breakdown", "partly-refunded"] {
        let answer = read(&format!("orders/{name}.json"));
        let answer = ["2026-11-02T14:15", "2026-11-02T14:17", "2026-11-12T09:30"]
            .iter()
            .fold(answer, |all, old| all.replace(old, &today));
        let answer: Value = serde_json::from_str(&answer).unwrap();
        let id = text(&answer["orderId"]).to_owned();
        site.ebay.world().fulfillment.canned.insert(id.clone(), answer);
        site.run(&format!("orders fetch {id} --since 2d")).await.ends(0, &[PAID]);
        let last = site.events().await.pop().unwrap();
        let order = &last["data"]["order"];
        let expected = match name {
            "without-tax-breakdown" => json!([dollars("39.4"), null]),
            _ => json!([dollars("42.16"), dollars("2.76")]),
        };
        assert_eq!(json!([order["total"], order["tax"]]), expected, "{name}");
        assert_eq!(order["line_items"][0]["unit_price"], dollars("12.5"));
        let refund = if name == "partly-refunded" { dollars("10.0") } else { Value::Null };
        assert_eq!(order["refunds"][0]["amount"], refund);
    }
}

#[tokio::test]
#[ignore = "needs EBAY_MATERIAL"]
async fn each_graphql_operation_and_each_answer_of_the_simulator_fits_ebays_schema() {
    need("clients");
    let site = Site::for_listings();
    site.ebay.world().graphql.exchanges = Some(Vec::new());
    let (mugs, single) = (
        Listing::with_variations(&[("A", 1), ("B", 2)], long_ago()),
        Listing::single(Some("C"), 3, long_ago()),
    );
    let gaps = [Gap::Quantities, Gap::Skus, Gap::Terms, Gap::Details]
        .map(|gap| Listing { gap: Some(gap), ..single.clone() });
    let others = [
        Listing { on_hold: true, gap: Some(Gap::Details), ..single.clone() },
        Listing { is_auction: true, relisted_from: Some(1), ..single.clone() },
        Listing { ended_at: Some(long_ago()), end_reason: Some("LOST"), ..mugs.clone() },
        Listing { starts_at: site.ebay_now() + chrono::TimeDelta::days(1), ..single },
        mugs,
    ];
    let ids = Vec::from_iter(
        gaps.into_iter().chain(others).map(|listing| site.ebay.add_listing("a_seller", listing)),
    );
    let site = site.serving_listings().await;
    site.poll("").await;
    for other_formats in [false, true] {
        let (_, page) = site.api("GET", &format!("{SELLER}/listings?limit=2"), Value::Null).await;
        site.ebay.world().listings.assume.other_formats = other_formats;
        // A cursor of the other form is refused.
        assert_eq!(
            site.api("GET", text(&page["next"]), Value::Null).await.0,
            if other_formats { 502 } else { 200 }
        );
        site.import("sku=B").await;
        for id in &ids {
            site.api("GET", &format!("{SELLER}/listings/{id}"), Value::Null).await;
        }
    }
    // A success, a partial failure, and zeros that are refused until their listing is ended.
    let [mug, tray] = ["MUG", "TRAY"].map(|sku| site.old_listing(sku, 3));
    for items in [
        json!({"sku": "MUG", "quantity": 2}),
        json!([{"sku": "MUG", "quantity": 1}, {"sku": "TRAY", "quantity": 0, "or_end": true}]),
    ] {
        site.set_stock(items).await;
        assert!(site.settled_stock().await.iter().all(|it| it == "applied"));
    }
    assert_eq!(
        [mug, tray].map(|id| site.ebay.listing(id).unwrap().ended_at.is_some()),
        [false, true]
    );

    site.write("exchanges.json", json!(site.ebay.world().graphql.exchanges).to_string());
    let mut node = Command::new("node");
    node.arg(repository("tests/clients/validate_graphql.mjs"))
        .arg(path("listing.graphqls"))
        .arg(site.path("exchanges.json"));
    let validated = tool(&mut node).await;
    let files =
        fs::read_dir(repository("src/ebay/graphql")).unwrap().map(|file| file.unwrap().path());
    for file in files.filter(|file| file.extension().is_some_and(|it| it == "graphql")) {
        let operation = fs::read_to_string(&file).unwrap();
        let name = operation.lines().find_map(|line| {
            line.strip_prefix("query ").or(line.strip_prefix("mutation "))?.split('(').next()
        });
        assert!(
            name.is_none_or(|name| validated.lines().any(|it| it == name)),
            "{file:?} has not been run"
        );
    }
}
