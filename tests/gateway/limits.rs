//! The bounds on what a stranger can make the gateway hold.

use crate::harness::*;

fn upload(length: usize) -> String {
    format!(
        "POST /ebay/notify/{URL_TOKEN} HTTP/1.1\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n"
    )
}

#[tokio::test]
async fn bodies_are_taken_up_to_their_limit_and_no_further() {
    let site = Site::serving().await;
    for (name, limit) in [(SALE, 8 << 20), (DELETION, 1 << 20)] {
        let mut draft = draft(name);
        draft.text += &" ".repeat(limit - site.sign(&draft).body.len());
        site.send(&draft).await;
        draft.text.push(' ');
        assert_eq!(site.post(&site.sign(&draft)).await, "413 too_large");
    }
    let endless = format!(
        "POST /ebay/marketplace/deletion HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\nffffff\r\n{}",
        " ".repeat(1_100_000)
    );
    assert_says(&heard(opened(site.port, endless).await).await, &["413"]);
}

#[tokio::test]
async fn structure_headers_and_time_each_have_a_setting() {
    let mut site = Site::new();
    site.set("limits.depth", 10)
        .set("limits.elements", 100)
        .set("limits.headers", "8KiB")
        .set("limits.request_time", "1s")
        .start()
        .await;
    site.notify(SALE).await;
    let cases = [
        (draft(SALE).with("<Version>", "<a/>".repeat(100) + "<Version>"), "400 too_many_elements"),
        (Draft::from_text(format!("[{}0]", "0,".repeat(100))), "400 too_many_elements"),
        (Draft::from_text("[".repeat(500_000)), "400 too_deep"),
        (Draft::from_text("<a>".repeat(500_000)), "400 too_deep"),
    ];
    for (draft, answer) in cases {
        assert_eq!(site.post(&site.sign(&draft)).await, answer);
    }
    let long = format!("GET /healthz HTTP/1.1\r\nx: {}\r\n\r\n", "x".repeat(9000));
    assert_says(&heard(opened(site.port, long).await).await, &["431"]);
    assert_says(&heard(opened(site.port, upload(10) + "<").await).await, &["408", "too_slow"]);
    assert!(!heard(opened(site.port, "GET /healthz HTTP/1.1\r\n").await).await.contains("200"));
}

#[tokio::test]
async fn stalled_uploads_cost_only_what_they_have_sent() {
    let mut site = Site::new();
    site.set("limits.request_time", "5m").set("limits.bytes_in_flight", "8MiB").start().await;
    let mut stalled = Vec::new();
    for _ in 0..300 {
        stalled.push(opened(site.port, upload(8_000_000) + "<a>").await);
    }
    let large = draft("ItemListed").with("Dishwasher", "x".repeat(2 << 20));
    for _ in 0..3 {
        let stranger = upload(8_000_000).replace(URL_TOKEN, "guess");
        stalled.push(opened(site.port, stranger + &" ".repeat(2_700_000)).await);
    }
    site.send(&large).await;
    stalled.push(opened(site.port, upload(8_000_000) + &" ".repeat(7_900_000)).await);
    // The upload's last bytes may still be on their way, and then a notification is the one that fits.
    until("the budget to be spent", async || {
        let is_spent = site.post(&site.sign(&large)).await == "503 overloaded";
        if !is_spent {
            stalled.push(opened(site.port, upload(8_000_000) + &" ".repeat(7_900_000)).await);
        }
        is_spent
    })
    .await;
    site.notify(SALE).await;
}

#[tokio::test]
async fn connections_past_the_limit_are_told_so() {
    let mut site = Site::new();
    site.set("limits.connections", 2).set("limits.request_time", "5m").start().await;
    let idle = [opened(site.port, "").await, opened(site.port, "").await];
    assert_says(&heard(opened(site.port, "").await).await, &["503", "overloaded"]);
    drop(idle);
    until("room", async || {
        client().get(site.url("/healthz")).send().await.is_ok_and(|it| it.status() == 200)
    })
    .await;
}

#[tokio::test]
async fn junk_fills_only_its_own_bin_and_few_lines_of_the_log() {
    let mut site = Site::new();
    site.set("limits.refusals", 20).set("limits.refusal_bytes", "64KiB").start().await;
    site.post(&site.ebay.signer.forger().sign(&draft(SALE))).await;
    for n in 0..100 {
        assert_eq!(
            site.post(&site.sign(&Draft::from_text(format!("<junk{n}\x1b[2J\n")))).await,
            "400 malformed"
        );
        let wide = site.sign(&Draft::from_text(format!("<a>{}</a>", "x ".repeat(10_000))));
        assert_eq!(site.post(&wide).await, "400 not_a_notification");
    }
    let kept = json!({"malformed": 20, "not_a_notification": 3, "soap_signature_wrong": 1});
    assert_eq!(site.status().await["refused_by_reason"], kept);
    assert_eq!(site.metric("baygate_refusals_total{reason=\"malformed\"}").await, 100.0);
    site.post(&site.sign(&Draft::from_text(format!("<{}", "x ".repeat(32_500))))).await;
    assert_eq!(site.status().await["refused_by_reason"]["malformed"], 1);
    let log = site.read("log");
    assert!(log.lines().count() < 25 && !log.contains(['\x1b']) && !log.contains("junk"), "{log}");
}

#[tokio::test]
async fn an_answer_that_leaves_a_body_unread_says_that_the_connection_ends() {
    let site = Site::serving().await;
    for (path, status) in [("/ebay/marketplace/deletion", "413"), ("/elsewhere", "404")] {
        let begun = format!("POST {path} HTTP/1.1\r\ncontent-length: 2000000\r\n\r\n{{");
        assert_says(&heard(opened(site.port, begun).await).await, &[status, "connection: close"]);
    }
}
