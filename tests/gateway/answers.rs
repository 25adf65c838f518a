//! The table of answers, row by row.

use baygate::event::Protocol::{Commerce, Platform};
use chrono::{TimeDelta, Utc};
use tokio::io::AsyncWriteExt;

use crate::harness::*;

fn with_action(mut notice: Notice, action: Option<&str>) -> Notice {
    notice.headers.retain(|(name, _)| *name != "soapaction");
    notice.headers.extend(action.map(|it| ("soapaction", it.to_owned())));
    notice
}

#[tokio::test]
async fn both_protocols_reach_a_quorum_queue_and_forgeries_do_not() {
    let mut site = Site::new();
    let mut queue = site.queue("ebay.#").await;
    site.start().await;
    let forger = site.ebay.signer.forger();
    assert_eq!(site.post(&forger.sign(&draft(SALE))).await, "403 soap_signature_wrong");
    assert_eq!(site.post(&forger.sign(&draft(DELETION))).await, "412 signature_wrong");
    let ids =
        [site.send(&draft(SALE).with("@ID@", 89012)).await, site.send(&deletion("gone")).await];

    let sale = queue.delivery().await;
    let (event, properties) =
        (serde_json::from_slice::<Value>(&sale.data).unwrap(), sale.properties);
    assert_eq!(sale.routing_key.as_str(), "ebay.order.created");
    let named = [properties.content_type(), properties.message_id(), properties.kind()];
    assert_eq!(
        named.map(|it| it.as_ref().unwrap().as_str()),
        ["application/cloudevents+json", &ids[0], "ebay.order.created"]
    );
    assert_eq!(*properties.delivery_mode(), Some(2));
    assert!(properties.timestamp().is_some() && properties.headers().is_none());
    assert_eq!(
        (&event["source"], &event["subject"]),
        (&json!("/ebay/sandbox/default"), &json!("30-14567-89012"))
    );
    let line = &event["data"]["order"]["line_items"][0];
    assert_eq!((&line["sku"], &line["quantity"]), (&json!("MUG-BLUE"), &json!(2)));
    assert_eq!(line["unit_price"], json!({"value": "19.90", "currency": "EUR"}));

    let event = queue.event().await;
    assert_eq!((text(&event["id"]), text(&event["type"])), (&*ids[1], "ebay.account.deleted"));
    assert_eq!(event["data"]["account"]["username"], "gone");
    assert_eq!(site.rows("events list").await.len(), 2);
    let log = site.read("log");
    assert!(![SECRET, "guest", "a_buyer", "gone"].iter().any(|it| log.contains(it)), "{log}");
}

#[tokio::test]
async fn the_challenge_hashes_the_endpoint_as_written() {
    let mut site = Site::new();
    site.set("app.commerce.endpoint", "https://Example.com/hook/").start().await;
    // printf 'a+b c%s%s' "$VERIFICATION_TOKEN" https://Example.com/hook/ | openssl sha256
    let expected = r#"{"challengeResponse":"8c57a059cd941237a7757a4de07cd78dddbcc3edfe0e874ee047fa8055ee4219"}"#;
    for end in ["?challenge_code=a%2Bb%20c", "/?x=1&challenge_code=a%2Bb+c"] {
        let answer = client().get(site.route(Commerce) + end).send().await.unwrap();
        assert_eq!(
            (answer.status().as_u16(), answer.headers()["content-type"].to_str().unwrap()),
            (200, "application/json")
        );
        assert_eq!(answer.bytes().await.unwrap(), expected);
    }
    let expectations = [
        (site.route(Commerce), 400),
        (site.route(Platform), 405),
        (site.url("/healthz"), 200),
        (site.admin("/healthz"), 200),
        (site.url("/metrics"), 404),
        (site.url("/events"), 404),
    ];
    for (url, status) in expectations {
        assert_eq!(client().get(&url).send().await.unwrap().status(), status, "{url}");
    }
}

#[tokio::test]
async fn the_soap_signature_is_the_md5_of_the_timestamps_own_text() {
    let site = Site::serving().await;
    // printf %s "$TIMESTAMP$DEV_ID$APP_ID$CERT_ID" | openssl md5 -binary | base64
    let cases = [
        ("2026-11-17T09:15:33.456Z", "AwsDs+Qz903Ehl0H78OaKw==", "403 timestamp_out_of_window"),
        ("2026-11-17T02:15:33.4-07:00", "xYC9iPSGWxkM5T1P3qL/mQ==", "403 timestamp_out_of_window"),
        ("2026-11-17T09:15:33.400Z", "xYC9iPSGWxkM5T1P3qL/mQ==", "403 soap_signature_wrong"),
        ("2026-11-17T09:15:33.456Z", "", "403 soap_signature_missing"),
    ];
    for (timestamp, signature, answer) in cases {
        let known = draft(SALE).with("@TIMESTAMP@", timestamp).with("@SIGNATURE@", signature);
        assert_eq!(site.post(&site.sign(&known)).await, answer, "{timestamp}");
    }
    let retried = site.rows("refused retry --all --max-skew 100y").await;
    assert_eq!(column(&retried, "/outcome"), ["published", "published", "refused", "refused"]);
}

#[tokio::test]
async fn the_window_is_open_both_ways_and_a_redelivery_gives_no_second_event() {
    let mut site = Site::serving().await;
    let at = |draft: &Draft, minutes| {
        site.ebay.signer.sign_at(draft, Utc::now() + TimeDelta::minutes(minutes))
    };
    for (minutes, answer) in [
        (-11, "403 timestamp_out_of_window"),
        (-9, "200 stored"),
        (9, "200 stored"),
        (11, "403 timestamp_out_of_window"),
    ] {
        assert_eq!(site.post(&at(&draft(SALE), minutes)).await, answer, "{minutes}");
    }
    let (sale, message) = (draft(SALE).with("@ID@", 1), draft("NEW_MESSAGE").with("@ID@", 1));
    let again = message.clone().with(r#""publishAttemptCount": 1"#, r#""publishAttemptCount": 2"#);
    let redeliveries = [at(&sale, 1), at(&sale, -300), at(&again, 5)];
    site.send(&sale).await;
    site.send(&message).await;
    site.restart().await;
    for notice in &redeliveries {
        assert_eq!(site.post(notice).await, "200 duplicate");
    }
    // Neither the CorrelationID nor the signature identifies an event.
    site.send(&sale.with("MUG-BLUE", "MUG-RED")).await;
    assert_eq!(site.events().await.len(), 5);
}

#[tokio::test]
async fn soap_action_and_the_body_name_the_event_together() {
    let site = Site::serving().await;
    let nameless = draft(SALE)
        .with("<NotificationEventName>FixedPriceTransaction</NotificationEventName>", "");
    let cases = [
        (draft(SALE), None, "200 stored"),
        (draft(SALE), Some("\"\""), "200 stored"),
        (
            nameless,
            Some("HTTPS://developer.ebay.com/notification/FixedPriceTransaction"),
            "200 stored",
        ),
        (
            draft(SALE),
            Some("\"http://developer.ebay.com/notification/ItemSold\""),
            "400 action_mismatch",
        ),
        (
            draft("EBPPaymentDone"),
            Some("\"https://developer.ebay.com/notification/EBPMyPaymentDone\""),
            "200 stored",
        ),
    ];
    for (draft, action, answer) in cases {
        assert_eq!(site.post(&with_action(site.sign(&draft), action)).await, answer, "{action:?}");
    }
    assert_eq!(
        column(&site.events().await, "/type"),
        ["ebay.order.created", "ebay.order.created", "ebay.order.created", "ebay.case.paid"]
    );
}

#[tokio::test]
async fn unsigned_events_pass_only_behind_the_url_token() {
    let mut site = Site::serving().await;
    let unsigned = site.sign(&draft("ReturnCreated"));
    for notice in [&unsigned, &site.sign(&draft(SALE))] {
        assert_eq!(site.post_to(notice, &site.url("/ebay/notify")).await, "403 url_token_missing");
        assert_eq!(
            site.post_to(notice, &site.url("/ebay/notify/guess")).await,
            "403 url_token_wrong"
        );
        assert_eq!(site.post_to(notice, &(site.route(Platform) + "/?a=b")).await, "200 stored");
    }
    let posing = draft("ReturnCreated").with("ReturnCreated", SALE);
    assert_eq!(site.post(&site.sign(&posing)).await, "403 soap_signature_missing");
    assert_eq!(
        column(&site.events().await, "/data/origin/verified_by"),
        ["url_token", "signature"]
    );

    site.write("config.toml", site.read("config.toml").replace("platform.url_token", "# "));
    site.restart().await;
    let (status, body) = site.answer(&unsigned, &site.url("/ebay/notify")).await;
    assert_eq!((status, text(&body["reason"])), (403, "url_token_required"));
    assert_says(text(&body["message"]), &["Set `platform.url_token`"]);
}

#[tokio::test]
async fn what_is_malformed_or_ambiguous_gives_no_event() {
    let site = Site::serving().await;
    let cases = [
        ("</s:Body>", "</s:Body><s:Body/>", "400 ambiguous_envelope"),
        (
            "</s:Body>",
            "<Other xmlns='urn:ebay:apis:eBLBaseComponents'/></s:Body>",
            "400 ambiguous_envelope",
        ),
        (
            "<Version>",
            "<Timestamp>2030-01-01T00:00:00Z</Timestamp><Version>",
            "400 ambiguous_envelope",
        ),
        ("<s:Envelope", "<!DOCTYPE a [<!ENTITY b 'c'>]><s:Envelope", "400 dtd_forbidden"),
        ("</s:Envelope>", "", "400 malformed"),
        ("http://schemas.xmlsoap.org/soap/envelope/", "urn:other", "400 not_a_notification"),
        (
            "<Version>",
            &format!("{}{}<Version>", "<a>".repeat(62), "</a>".repeat(62)),
            "400 too_deep",
        ),
    ];
    for (old, new, answer) in cases {
        assert_eq!(site.post(&site.sign(&draft(SALE).with(old, new))).await, answer, "{new}");
    }
    let good = site.sign(&draft(DELETION));
    let header = |value: &str| Notice {
        headers: vec![("x-ebay-signature", value.to_owned())],
        ..good.clone()
    };
    assert_eq!(
        site.post(&Notice { headers: Vec::new(), ..good.clone() }).await,
        "412 signature_missing"
    );
    assert_eq!(site.post(&header("not base64!")).await, "412 signature_malformed");
    assert_eq!(
        site.post(&Notice { body: [&good.body[..], b" "].concat(), ..good.clone() }).await,
        "412 signature_wrong"
    );
    assert_eq!(site.post(&simulator().signer.sign(&draft(DELETION))).await, "412 key_unknown");
    assert_eq!(site.post(&site.ebay.signer.sign_json(b"{\"a\":".into())).await, "400 malformed");
    assert_eq!(site.events().await, [] as [Value; 0]);
    assert_eq!(site.status().await["refused"], 12);
}

#[tokio::test]
async fn what_is_verified_but_unknown_is_an_event_all_the_same() {
    let site = Site::serving().await;
    site.send(&draft(SALE).with(SALE, "BrandNew")).await;
    site.send(&draft("AUCTION_ENDED").with("AUCTION_ENDED", r"NEW.#\n\u001b")).await;
    site.send(&Draft::from_text("[1]")).await;
    site.send(&draft("LISTING").with("CREATED", "MOVED")).await;
    let events = site.events().await;
    assert_eq!(
        column(&events, "/type"),
        ["ebay.unknown", "ebay.unknown", "ebay.unknown", "ebay.listing.changed"]
    );
    assert_eq!(events[0]["data"]["payload"]["Item"]["SKU"], "MUG");
    assert_eq!(events[2]["data"]["payload"], json!([1]));
}

#[tokio::test]
async fn each_app_has_its_own_keyset_and_believes_only_its_own_ebay() {
    let (mut site, other) = (Site::new(), simulator());
    site.write("config.toml", site.read("config.toml") + &format!(
        "[apps.second]\napp_id = '{APP_ID}'\ndev_id = 'other'\ncert_id = '{CERT_ID}'\napi_url = '{}'\nplatform.path = '/soap'\n\
         commerce = {{ path = '/json', endpoint = 'https://example.com/json', verification_token = '{VERIFICATION_TOKEN}' }}\n",
        other.url
    ));
    site.start().await;
    let json = site.sign(&draft(DELETION));
    assert_eq!(site.post(&json).await, "200 stored");
    assert_eq!(site.post_to(&json, &site.url("/json")).await, "412 key_unknown");
    assert_eq!(
        site.post_to(&site.sign(&draft(SALE)), &site.url("/soap")).await,
        "403 soap_signature_wrong"
    );
    assert_eq!(
        site.post_to(&other.signer.sign_json(json.body), &site.url("/json")).await,
        "200 stored"
    );
    assert_eq!(
        column(&site.events().await, "/source"),
        ["/ebay/sandbox/default", "/ebay/production/second"]
    );
}

#[tokio::test]
async fn a_signal_lets_the_request_under_way_finish() {
    for name in ["TERM", "INT"] {
        let mut site = Site::new();
        site.set("log.format", "json").set("limits.request_time", "90s").start().await;
        // On PostgreSQL, a gateway that stops before it has the relay's lease leaves the event to the next.
        site.until_logged("publishing to stdout").await;
        let body = site.sign(&draft(SALE)).body;
        let head = format!(
            "POST /ebay/notify/{URL_TOKEN} HTTP/1.1\r\nexpect: 100-continue\r\ncontent-length: {}\r\n\r\n",
            body.len()
        );
        let mut stream = opened(site.port, head).await;
        stream.readable().await.unwrap();
        site.signal(name).await;
        until("the listener to close", async || !listens(site.port).await).await;
        stream.write_all(&body).await.unwrap();
        assert_says(&heard(stream).await, &["200 OK"]);
        assert_eq!(site.gateway.take().unwrap().wait().await.unwrap().code(), Some(0));
        assert_eq!(json_lines(&site.read("events")).len(), 1);
        assert!(column(&json_lines(&site.read("log")), "/message").contains(&"stopping"));
    }
}
