//! From the store to a broker that is healthy, but not set up as one would wish.

use std::collections::HashSet;

use crate::harness::*;

#[tokio::test]
async fn unrouted_events_wait_for_a_binding_and_block_no_others() {
    let mut site = Site::new();
    // One batch of both kinds is where lapin puts returns on the wrong confirms.
    site.publish_to(format!("amqp://127.0.0.1:{}", free_port()))
        .set("amqp.optional", "ebay.feedback.#")
        .start()
        .await;
    let (mut sales, mut listings) = (Vec::new(), Vec::new());
    for _ in 0..500 {
        sales.push(site.notify(SALE).await);
        listings.push(site.notify("ItemSold").await);
    }
    site.notify("FeedbackLeft").await;
    let mut queue = site.queue("ebay.order.#").await;
    site.restart().await;
    for id in sales {
        assert_eq!(queue.event().await["id"], id);
    }
    site.until_status("backlog", 0).await;
    let unrouted = site.rows("events list --state unrouted -n 0").await;
    assert_eq!(
        HashSet::<&str>::from_iter(column(&unrouted, "/id")),
        listings.iter().map(|it| &**it).collect()
    );
    assert_eq!(
        column(&site.rows("events list --state unwanted").await, "/type"),
        ["ebay.feedback.left"]
    );
    site.run("status").await.ends(1, &["No queue has taken 500 events: ebay.listing.sold"]);

    queue.bind("#").await;
    for id in listings {
        assert_eq!(queue.event().await["id"], id);
    }
    site.until_status("unrouted", 0).await;
    site.run("status").await.ends(0, &["All is well"]);
}

#[tokio::test]
async fn a_hundred_thousand_unrouted_events_cost_one_message_a_round() {
    let mut site = Site::new();
    let mut queue = site.queue("ebay.message.#").await;
    site.start().await;
    site.notify("ItemExtended").await;
    site.until_status("unrouted", 1).await;
    site.stop().await;
    site.copy_first_event(100_000).await;
    site.start().await;
    let sale = site.notify(SALE).await;
    site.until_status("unrouted", 100_001).await;
    queue.bind("ebay.order.#").await;
    assert_eq!(queue.event().await["id"], sale);
    assert!(site.metric("baygate_offers_total{outcome=\"unrouted\"}").await < 50.0);
    queue.bind("#").await;
    assert_eq!(queue.event().await["type"], "ebay.listing.extended");
}

#[tokio::test]
async fn an_event_too_large_for_the_broker_is_set_aside_with_its_reason() {
    let mut site = Site::new();
    let mut queue = site.queue("#").await;
    site.start().await;
    let large = site.send(&draft("ItemListed").with("Dishwasher", "x".repeat(300_000))).await;
    let next = site.notify(SALE).await;
    assert_eq!(queue.event().await["id"], next);
    site.until_status("set_aside", 1).await;
    site.run(&format!("events show {large}")).await.ends(0, &["set_aside", "larger than"]);
}

#[tokio::test]
async fn a_deleted_exchange_is_declared_again_with_its_queues() {
    let (mut site, rabbit) = (Site::new(), Rabbit::shared().await);
    let declared =
        format!("[[amqp.queues]]\nname = '{}'\nbindings = ['ebay.order.#']\n", site.exchange);
    site.write("config.toml", site.read("config.toml") + &declared);
    site.publish_to(rabbit.url()).start().await;
    let first = site.notify(SALE).await;
    site.until_status("backlog", 0).await;
    // This would fail if the gateway's queue were not a quorum queue.
    let limit = [("x-delivery-limit", lapin::types::AMQPValue::LongInt(i32::MAX))];
    let mut queue = Queue::with(rabbit, &site.exchange, "nothing", &limit).await;
    assert_eq!(queue.event().await["id"], first);
    queue.channel.exchange_delete((&*site.exchange).into(), Default::default()).await.unwrap();
    let second = site.notify(SALE).await;
    assert_eq!(queue.event().await["id"], second);
}

#[tokio::test]
async fn a_user_who_may_only_write_publishes_once_the_exchange_is_there() {
    let (mut site, rabbit) = (Site::new(), Rabbit::shared().await);
    rabbit.put("users/writer", json!({"password": SECRET, "tags": ""})).await;
    rabbit.put("permissions/%2f/writer", json!({"configure": "", "write": ".*", "read": ""})).await;
    site.publish_to(rabbit.url().replace("guest:guest", &format!("writer:{SECRET}"))).start().await;
    let id = site.notify(SALE).await;
    site.until_status("unrouted", 1).await;
    assert_eq!(Queue::bound(rabbit, &site.exchange, "#").await.event().await["id"], id);
    assert!(!site.read("log").contains(SECRET));
}

#[tokio::test]
async fn the_next_url_takes_over_and_amqps_checks_the_certificate() {
    let (mut site, rabbit) = (Site::new(), Rabbit::shared().await);
    let mut queue = site.queue("#").await;
    site.publish_to(format!(
        "amqp://127.0.0.1:{},amqps://localhost:{}",
        free_port(),
        rabbit.tls_port
    ))
    .start()
    .await;
    let id = site.notify(SALE).await;
    site.until_logged("UnknownIssuer").await;
    site.set("amqp.ca", rabbit.authority().display()).restart().await;
    assert_eq!(queue.event().await["id"], id);
}

#[tokio::test]
async fn a_closed_stdout_marks_nothing_delivered() {
    for shell in [r#"exec "$@" >&-"#, r#"mkfifo pipe; true <pipe & exec >pipe; wait; exec "$@""#] {
        let mut site = Site::new();
        site.start_in(&["sh", "-c", shell, "sh"]).await;
        let id = site.notify(SALE).await;
        site.until_logged("events wait in the store").await;
        site.stop().await;
        assert_eq!(site.status().await["backlog"], 1);
        site.start().await;
        assert_eq!(column(&site.events().await, "/id"), [id]);
    }
}

#[tokio::test]
async fn half_a_line_that_a_kill_left_on_stdout_spoils_no_event() {
    let mut site = Site::new();
    site.write("events", "{\"specver");
    site.start().await;
    let id = site.notify(SALE).await;
    site.until_status("backlog", 0).await;
    assert_eq!(json_lines(site.read("events").strip_prefix("{\"specver\n").unwrap())[0]["id"], id);
}
