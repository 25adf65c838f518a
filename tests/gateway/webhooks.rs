//! Delivery to URLs, each at its own pace.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::*;

/// An event with this subject.
fn about(order: u64, name: &str) -> Draft {
    draft(name).with("30-14567-@ID@", order_id(order))
}

async fn deliveries(site: &Site, id: &str) -> Value {
    site.rows(&format!("events show {id}")).await[0]["deliveries"].take()
}

#[tokio::test]
async fn each_destination_gets_the_same_bytes_of_the_types_that_it_wants() {
    let mut site = Site::new();
    let (mut queue, all, orders) =
        (site.queue("#").await, site.webhook("all").await, site.webhook("orders").await);
    site.set("webhooks.1.types", "ebay.order.#").set("log.level", "debug").start().await;
    let ids = [site.notify(SALE).await, site.notify("NEW_MESSAGE").await];
    site.until_status("backlog", 0).await;
    assert_eq!((all.ids().len(), orders.ids()), (2, vec![ids[0].clone()]));
    let post = orders.taken().remove(0);
    assert_eq!(post.body, queue.delivery().await.data);
    assert_eq!(post.headers["content-type"], "application/cloudevents+json");
    assert_eq!(
        site.metric(r#"baygate_webhook_requests_total{destination="all",outcome="delivered"}"#)
            .await,
        2.0
    );
    site.run(&format!("events show {}", ids[0])).await.ends(0, &["amqp", "orders", "HTTP 204"]);
    site.run("webhooks test all").await.ends(0, &["all: HTTP 204"]);
    site.run("webhooks test shop").await.ends(2, &["all, orders"]);
    site.run("doctor").await.ends(0, &["`orders` accepts connections"]);
    assert!(![SECRET, WEBHOOK_SECRETS[0]].iter().any(|it| site.read("log").contains(it)));
}

#[tokio::test]
async fn a_failing_event_holds_up_only_its_subject_and_is_set_aside_after_three_days() {
    let mut site = Site::new();
    let shop = site.webhook("shop").await;
    shop.answer_with(|post| if post.event()["type"] == "ebay.order.created" { 500 } else { 200 });
    site.start().await;
    let failing = site.send(&about(1, SALE)).await;
    let behind =
        [site.send(&about(1, CHECKOUT)).await, site.send(&about(1, "ItemMarkedShipped")).await];
    let others = [site.send(&about(2, CHECKOUT)).await, site.notify("NEW_MESSAGE").await];
    shop.until_taken(&others).await;
    site.kill().await;
    site.start().await;
    until("a retry", async || deliveries(&site, &failing).await[0]["attempts"].as_u64() >= Some(2))
        .await;
    let delivery = deliveries(&site, &failing).await[0].take();
    assert!(
        delivery["last_status"] == "HTTP 500" && delivery["next_attempt_at"].is_string(),
        "{delivery}"
    );
    assert!(!shop.ids().iter().any(|id| behind.contains(id)));

    let since = (chrono::Utc::now() - chrono::TimeDelta::days(3)).timestamp_millis();
    let days_later = format!(
        "UPDATE outbox SET failures = 9, failing_since = {since}, due_at = 2 WHERE attempts > 0"
    );
    shop.until_taken(&[site.notify("NEW_MESSAGE").await]).await;
    site.sql(&days_later).await;
    until("it to be set aside", async || {
        site.notify("NEW_MESSAGE").await;
        site.status().await["set_aside"] == 1
    })
    .await;
    shop.until_taken(&behind).await;
    assert_eq!(Vec::from_iter(shop.ids().into_iter().filter(|id| behind.contains(id))), behind);
    site.run("status").await.ends(1, &["The webhook `shop` cannot accept 1 event"]);
    shop.answer_with(|_| 200);
    site.run("events replay --state set_aside --to shop --yes").await.ends(0, &["Queued 1"]);
    shop.until_taken(&[failing]).await;
}

#[tokio::test]
async fn requests_overlap_but_never_two_of_one_subject() {
    let mut site = Site::new();
    let mut shop = Receiver::stopped();
    site.add_webhook("shop", shop.port).start().await;
    let mut sent = Vec::new();
    for n in 0..120 {
        sent.push(site.send(&about(n % 6, CHECKOUT)).await);
    }
    shop.answer_slowly(|_| (204, Duration::from_millis(fastrand::u64(..30))));
    shop.start().await;
    shop.until_taken(&sent).await;
    assert_ne!(shop.ids(), sent);
    for order in 0..6 {
        let expected = Vec::from_iter(sent.iter().skip(order).step_by(6).cloned());
        assert_eq!(
            Vec::from_iter(shop.ids().into_iter().filter(|id| expected.contains(id))),
            expected
        );
    }
}

#[tokio::test]
async fn a_dead_and_an_endless_endpoint_delay_no_other_and_the_backlog_drains() {
    let (mut site, mut dead) = (Site::new(), Receiver::stopped());
    let healthy = site.webhook("healthy").await;
    let endless = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    site.add_webhook("dead", dead.port)
        .add_webhook("endless", endless.local_addr().unwrap().port())
        .start()
        .await;
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = endless.accept().await {
            tokio::spawn(async move {
                let _ = stream.read(&mut [0; 1 << 16]).await;
                let _ = stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await;
                while stream.write_all(&[0; 1 << 16]).await.is_ok() {}
            });
        }
    });
    let load = Load::start(&site, 4);
    load.advance(300).await;
    let sent = load.finish().await.acknowledged;
    healthy.until_taken(&sent).await;
    until("status to say so", async || {
        site.run("status").await.out.contains("`dead` fails: cannot connect")
    })
    .await;
    site.run("doctor").await.ends(1, &["cannot connect to `dead`"]);
    assert_eq!(site.metric(r#"baygate_destination_up{destination="dead"}"#).await, 0.0);
    assert_eq!(
        site.metric(r#"baygate_destination_backlog{destination="dead"}"#).await,
        sent.len() as f64
    );
    assert!(
        site.metric(r#"baygate_webhook_requests_total{destination="dead",outcome="failed"}"#).await
            < 60.0
    );
    dead.start().await;
    dead.until_taken(&sent).await;
    until("all to be well", async || site.run("status").await.code == 0).await;
    assert_eq!(healthy.ids().len(), sent.len());
}

#[tokio::test]
async fn a_redirect_is_a_failure_retry_after_is_heeded_and_410_pauses() {
    let mut site = Site::new();
    let (shop, mut elsewhere) = (site.webhook("shop").await, Receiver::stopped());
    elsewhere.start().await;
    shop.state().header = Some(("location", format!("http://127.0.0.1:{}/", elsewhere.port)));
    shop.answer_with(|_| 307);
    site.start().await;
    let id = site.notify(SALE).await;
    until("a try", async || deliveries(&site, &id).await[0]["attempts"] != 0).await;
    site.run(&format!("events show {id}")).await.ends(0, &["follows no redirect"]);

    shop.state().header = Some(("retry-after", "6".into()));
    let mut statuses = [429, 410].into_iter();
    shop.answer_with(move |_| statuses.next().unwrap_or(204));
    until("the pause", async || site.rows("webhooks list").await[0]["state"] == "paused").await;
    let [.., busy, gone] = &shop.state().posts.clone()[..] else { panic!() };
    assert!(gone.arrived_at - busy.arrived_at >= Duration::from_secs(6));
    site.restart().await;
    let later = site.notify("NEW_MESSAGE").await;
    site.run("status").await.ends(1, &["410 Gone", "webhooks resume shop"]);
    assert!(shop.taken().is_empty() && elsewhere.taken().is_empty());
    site.run("webhooks resume shop").await.ok();
    shop.until_taken(&[id, later]).await;
}

#[tokio::test]
async fn a_new_destination_starts_with_what_waits_and_a_removed_one_keeps_its_due() {
    let mut site = Site::new();
    let first = site.webhook("first").await;
    site.start().await;
    let delivered = site.notify(SALE).await;
    site.until_status("backlog", 0).await;
    site.run("webhooks pause first").await.ok();
    let waiting = site.notify(CHECKOUT).await;
    site.run("webhooks discard first --yes").await.ends(2, &["still in use"]);

    site.environment.retain(|name, _| !name.contains("WEBHOOKS"));
    let second = site.webhook("second").await;
    site.set("webhooks.0.types", "ebay.order.#").restart().await;
    second.until_taken(&[&waiting]).await;
    site.run("status").await.ends(
        1,
        &[
            "no longer have `first`, which is owed 1 event",
            "No destination wants the account deletions",
        ],
    );
    site.run("webhooks discard first --yes").await.ends(0, &["Discarded 1 event"]);
    assert_eq!(column(&site.rows("webhooks list").await, "/name"), ["second"]);

    site.run("events replay --to third --yes").await.ends(2, &["second"]);
    site.run(&format!("events replay {delivered} --to second --yes")).await.ok();
    site.send(&deletion("stranger")).await;
    site.until_status("backlog", 0).await;
    assert_eq!((first.ids(), second.ids()), (vec![delivered.clone()], vec![waiting, delivered]));
    assert_eq!(
        column(&site.rows("events list").await, "/state"),
        ["unwanted", "delivered", "delivered"]
    );
    until("no trace", async || !site.store_has("stranger").await).await;
}

#[tokio::test]
async fn what_waits_for_a_closed_stdout_passes_to_the_first_webhook() {
    let mut site = Site::new();
    site.start_in(&["sh", "-c", "exec \"$0\" \"$@\" >&-"]).await;
    let id = site.notify(SALE).await;
    let shop = site.webhook("shop").await;
    site.restart().await;
    shop.until_taken(&[id]).await;
    until("all to be well", async || site.run("status").await.code == 0).await;
}

#[tokio::test]
async fn a_deletion_waits_for_no_destination_and_the_late_one_gets_no_data() {
    let (mut site, mut down) = (Site::new(), Receiver::stopped());
    let up = site.webhook("up").await;
    site.add_webhook("down", down.port)
        .set("webhooks.1.types", "ebay.order.#,ebay.account.#")
        .start()
        .await;
    let (order, question) = (site.notify(CHECKOUT).await, site.notify("AskSellerQuestion").await);
    up.until_taken(&[&order, &question]).await;
    let asked = site.send(&deletion("a_buyer")).await;
    for trace in ["Beispielweg", "Sample Buyer"] {
        until(trace, async || !site.store_has(trace).await).await;
    }
    assert!(site.store_has("b4Kd9vTn1cE").await);

    down.start().await;
    down.until_taken(&[&order, &asked]).await;
    let [first, second] = &down.taken()[..] else { panic!() };
    assert_eq!((first.id(), &first.event()["data"]["redacted"]), (&*order, &json!(true)));
    assert_eq!(second.event()["data"]["account"]["username"], "a_buyer");
    for trace in ["a_buyer", "b4Kd9vTn1cE", "YnV5ZXItZWlhcw=="] {
        until(trace, async || !site.store_has(trace).await).await;
    }
}

#[tokio::test]
async fn a_deletion_does_not_overtake_a_request_that_names_the_user() {
    let mut site = Site::new();
    let (shop, (arrived, mut arrivals)) =
        (site.webhook("shop").await, tokio::sync::mpsc::unbounded_channel());
    shop.answer_slowly(move |post| {
        arrived.send(()).unwrap();
        (204, Duration::from_secs(if post.event()["subject"].is_string() { 3 } else { 0 }))
    });
    site.start().await;
    let order = site.notify(CHECKOUT).await;
    arrivals.recv().await;
    let ids = [order, site.send(&deletion("a_buyer")).await];
    shop.until_taken(&ids).await;
    assert_eq!(shop.ids(), ids);
}

#[tokio::test]
async fn wrong_settings_name_their_cure_and_init_makes_right_ones() {
    let mut site = Site::new();
    site.add_webhook("amqp", 1)
        .set("webhooks.0.secret", SECRET)
        .set("webhooks.0.types", "ebay.ordr.#")
        .set("webhooks.0.apps", "other");
    site.run("serve")
        .await
        .ends(2, &["is reserved", "token --webhook", "matches no event type", "names an app"]);
    let mut site = Site::new();
    // This command reads the settings, and sends nothing.
    site.add_webhook("shop", 1).set("webhooks.0.url", "http://shop.example.com/5ecret");
    site.run("webhooks list").await.ends(1, &["unencrypted"]);

    let (mut site, mut shop) = (Site::bare(), Receiver::stopped());
    shop.start().await;
    let flags = format!(
        "--app-id a --dev-id d --cert-id c --api-url {} --webhook http://127.0.0.1:{}/",
        site.ebay.url, shop.port
    );
    site.run(&format!("init --url {} --environment sandbox {flags}", site.url("")))
        .await
        .ends(0, &["whsec_"]);
    site.start().await;
    site.run(&format!("simulate {SALE}")).await.ok();
    until("the sale", async || !shop.taken().is_empty()).await;
}
