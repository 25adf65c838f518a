//! Every event of the catalogue, through the running gateway.

use std::{collections::BTreeMap, fs};

use baygate::event::{Event, Protocol};
use chrono::{SecondsFormat, Utc};

use crate::harness::*;

/// Stands in the snapshots for the time of the test.
const NOW: &str = "2026-11-17T09:15:33.456Z";

fn validator() -> jsonschema::Validator {
    let schema =
        serde_json::from_slice(&fs::read(repository("schemas/event.schema.json")).unwrap())
            .unwrap();
    jsonschema::draft202012::options().should_validate_formats(true).build(&schema).unwrap()
}

#[tokio::test]
async fn the_whole_catalogue_is_typed_and_fits_the_schema() {
    let (site, validator) = (Site::serving().await, validator());
    site.run("simulate --all").await.ok();
    let events = site.events().await;
    assert_eq!(column(&events, "/type"), Draft::all().map(|(kind, _)| kind).collect::<Vec<_>>());
    assert!(!column(&events, "/type").contains(&"ebay.unknown"));
    for event in &events {
        validator.validate(event).unwrap();
        let typed: Event = serde_json::from_value(event.clone()).unwrap();
        assert_eq!(json!(typed), *event, "the Rust types lose something");
    }
}

/// `BLESS=1` writes the snapshots anew. Read each that changes.
#[tokio::test]
async fn each_fixture_gives_its_expected_event() {
    let (site, validator, now) = (Site::serving().await, validator(), Utc::now());
    let files =
        ["platform", "commerce"].map(|it| fs::read_dir(repository("fixtures").join(it)).unwrap());
    let files: Vec<_> = files.into_iter().flatten().map(|it| it.unwrap().path()).collect();
    for file in &files {
        let draft = Draft::from_text(fs::read_to_string(file).unwrap()).with("@ID@", 89012);
        let draft = draft.with("simulated_", format!("{}_", file.file_stem().unwrap().display()));
        assert_eq!(site.post(&site.ebay.signer.sign_at(&draft, now)).await, "200 stored");
    }
    let events = site.events().await;
    assert_eq!(events.len(), files.len());
    for (file, event) in files.iter().zip(events) {
        let fixed =
            event.to_string().replace(&now.to_rfc3339_opts(SecondsFormat::Millis, true), NOW);
        let mut event: Value = serde_json::from_str(&fixed).unwrap();
        event["data"]["origin"]["received_at"] = NOW.into();
        if event["data"]["origin"]["verified_by"] == "url_token" {
            // Both follow from the arrival.
            (event["id"], event["time"]) = (uuid::Uuid::nil().to_string().into(), NOW.into());
        }
        let snapshot =
            repository("fixtures/expected").join(file.with_extension("json").file_name().unwrap());
        if std::env::var_os("BLESS").is_some() {
            fs::write(&snapshot, format!("{event:#}\n")).unwrap();
        }
        let expected: Value = serde_json::from_slice(&fs::read(&snapshot).unwrap()).unwrap();
        assert_eq!(event, expected, "{snapshot:?}");
        validator.validate(&expected).unwrap();
    }
}

#[test]
fn the_schema_chooses_the_member_by_type_and_is_open_to_new_fields() {
    let sale: Value = serde_json::from_slice(
        &fs::read(repository("fixtures/expected/FixedPriceTransaction.json")).unwrap(),
    )
    .unwrap();
    let validator = validator();
    let is_valid_with = |parent: &str, key: &str, value: Value| {
        let mut event = sale.clone();
        event.pointer_mut(parent).unwrap()[key] = value;
        validator.is_valid(&event)
    };
    assert!(["", "/data", "/data/order"].iter().all(|parent| is_valid_with(
        parent,
        "new",
        json!(1)
    )));
    assert!(!is_valid_with("", "type", json!("ebay.listing.sold")));
    assert!(!is_valid_with("/data/order", "order_id", json!(30)));
    assert!(!is_valid_with("/data/order", "buyer", Value::Null));
    assert!(!is_valid_with("/data/order/amount_paid", "value", json!(19.9)));
}

fn leaves(path: String, value: &Value, found: &mut BTreeMap<String, Value>) {
    match value {
        Value::Object(map) => {
            map.iter().for_each(|(key, it)| leaves(format!("{path}/{key}"), it, found))
        }
        Value::Array(all) => {
            all.iter().enumerate().for_each(|(n, it)| leaves(format!("{path}/{n}"), it, found))
        }
        _ => drop(found.insert(path, value.clone())),
    }
}

#[tokio::test]
async fn one_happening_reads_the_same_in_both_protocols() {
    let site = Site::serving().await;
    // Where one side's payload is not known, only the type can be the same.
    let bare = ["ebay.cancellation.", "ebay.inquiry.", "ebay.listing."];
    // The JSON fixture of a topic tells of its first step, and these make it tell of another.
    let story = |kind: &str, json: Draft| match kind {
        "ebay.return.closed" => json.with("\"RETURN_REQUESTED", "\"CLOSED"),
        "ebay.return.escalated" => json.with("\"RETURN_REQUESTED", "\"ESCALATED"),
        _ => json,
    };
    let mut kinds: Vec<_> = Draft::all().map(|(kind, _)| kind).collect();
    kinds.dedup();
    let mut compared = 0;
    for (id, kind) in kinds.into_iter().enumerate() {
        let [Ok(soap), Ok(json)] =
            [Protocol::Platform, Protocol::Commerce].map(|it| Draft::named(kind, Some(it)))
        else {
            continue;
        };
        let soap =
            if kind == "ebay.message.received" { draft("MyMessagesM2MMessage") } else { soap };
        // Of two rows for offers, the fixtures share the buyer's offer and the seller's counter-offer.
        let json = story(kind, json).with("BUYER_COUNTER", "SELLER_COUNTER");
        let mut sides = [BTreeMap::new(), BTreeMap::new()];
        for (draft, found) in [soap, json].into_iter().zip(&mut sides) {
            let id = site.send(&draft.with("@ID@", id)).await;
            let event = site.rows(&format!("events show {id}")).await.remove(0)["event"].take();
            assert_eq!(event["type"], kind);
            leaves(String::new(), &event["data"], found);
            found.retain(|path, _| !path.starts_with("/origin") && !path.starts_with("/payload"));
        }
        let [soap, json] = sides;
        let shared: Vec<_> = soap.keys().filter(|path| json.contains_key(*path)).collect();
        shared.iter().for_each(|&path| assert_eq!(soap[path], json[path], "{kind} {path}"));
        assert!(
            shared.len() >= 2 || bare.iter().any(|it| kind.starts_with(it)),
            "{kind} shares only {shared:?}"
        );
        compared += 1;
    }
    assert_eq!(compared, 27);
}

#[tokio::test]
async fn reported_departures_from_the_contracts_are_read() {
    let site = Site::serving().await;
    let topic = |topic: &str, data: &str| {
        Draft::from_text(format!(
            r#"{{"metadata":{{"topic":"{topic}"}},"notification":{{"notificationId":"@ID@","eventDate":"soon","data":{data}}}}}"#
        ))
    };
    let shipped = r#"{"itemMarkedShipped":{"itemId":110588541086,"transactionId":10563728010000000001,"carrier":null,
        "trackingNumber":"1Z","shippedDate":"2026-11-18T07:00:00.000-07:00"}}"#;
    let cases = [
        (
            topic("ITEM_MARKED_SHIPPED", shipped),
            "/order",
            json!({
                "line_items": [{
                    "item_id": "110588541086", "transaction_id": "10563728010000000001",
                    "line_item_id": "110588541086-10563728010000000001",
                }],
                "shipment": {"shipped_at": "2026-11-18T14:00:00.000Z", "tracking": [{"number": "1Z"}]},
            }),
        ),
        (
            topic(
                "NEW_MESSAGE",
                r#"{"senderUsername":"a","recipientUsername":"b","createdDate":"x"}"#,
            ),
            "/message",
            json!({"sender": {"username": "a"}, "recipient": {"username": "b"}}),
        ),
        (
            topic("FEEDBACK_LEFT", r#"{"feedbackDetail":{"providerUserDetail":{"userId":"a"}}}"#),
            "/feedback",
            json!({"author": {"user_id": "a"}}),
        ),
        (
            topic(
                "ORDER_CONFIRMATION",
                r#"{"order":{"orderId":"","orderLineItems":[{"quantity":1}]}}"#,
            ),
            "/order",
            json!({"line_items": [{"quantity": 1}]}),
        ),
        (topic(DELETION, r#"{"userId":"u1"}"#), "/account", json!({"user_id": "u1"})),
        (draft(CHECKOUT), "/order/shipping_address/phone", Value::Null),
        (
            draft(CHECKOUT),
            "/payload/TransactionArray/Transaction/0/Buyer/BuyerInfo/ShippingAddress/Phone",
            json!("Invalid Request"),
        ),
        (draft("ReturnCreated"), "/return/tracking_number", Value::Null),
        (draft("ReturnCreated"), "/payload/ReturnTrackingId", json!("NULL")),
        (
            draft(SALE).with("<QuantityPurchased>2", "<QuantityPurchased>two"),
            "/order/line_items/0/quantity",
            Value::Null,
        ),
        (
            draft(SALE).with("<QuantityPurchased>2", "<QuantityPurchased>two"),
            "/order/line_items/0/sku",
            json!("MUG-BLUE"),
        ),
        (draft(SALE).with("<SKU>MUG-BLUE</SKU>", ""), "/order/line_items/0/sku", json!("MUG")),
        (
            draft(SALE).with("EUR\">19.90", "USD\">19.90"),
            "/order/line_items/0/unit_price/currency",
            json!("USD"),
        ),
    ];
    for (draft, ..) in &cases {
        site.send(draft).await;
    }
    for (event, (_, pointer, expected)) in site.events().await.iter().zip(&cases) {
        assert_eq!(event["data"].pointer(pointer).unwrap_or(&Value::Null), expected, "{pointer}");
    }
}
