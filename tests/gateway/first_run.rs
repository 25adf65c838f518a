//! What a newcomer runs first: the demo and the simulator.

use crate::harness::*;

const DEMO: [&str; 7] = [
    "ebay.order.created",
    "ebay.order.paid",
    "ebay.order.confirmed",
    "ebay.order.fulfilled",
    "ebay.order.shipped",
    "ebay.message.received",
    "ebay.account.deleted",
];

#[tokio::test]
async fn the_demo_needs_nothing_and_leaves_nothing() {
    let mut site = Site::bare();
    site.environment = [("TMPDIR".to_owned(), site.path("").display().to_string())].into();
    let ran = site.run("demo").await;
    assert_says(&ran.err, &["challenge", "duplicate", "403", "412"]);
    assert_eq!(column(&json_lines(&ran.ok()), "/type"), DEMO);
    assert_eq!(site.dir.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn the_demo_goes_through_a_broker_and_reaches_no_real_consumer() {
    let (mut site, rabbit) = (Site::new(), Rabbit::shared().await);
    let real =
        [Queue::bound(rabbit, "ebay", "#").await, Queue::bound(rabbit, "ebay.sandbox", "#").await];
    site.environment.insert("AMQP_URL".into(), rabbit.url());
    let ran = site.run("demo").await;
    assert_says(&ran.err, &["came back from a queue"]);
    assert_eq!(column(&json_lines(&ran.ok()), "/type"), DEMO);
    for queue in real {
        assert!(
            queue
                .channel
                .basic_get((&*queue.name).into(), Default::default())
                .await
                .unwrap()
                .is_none()
        );
    }
    site.environment
        .insert("AMQP_URL".into(), format!("amqp://u:{SECRET}@127.0.0.1:{}", free_port()));
    site.run("demo").await.ends(1, &["AMQP_URL"]);
}

#[tokio::test]
async fn simulate_plays_ebay_at_api_url_with_a_new_key_each_run() {
    let mut site = Site::new();
    site.set("app.api_url", format!("http://127.0.0.1:{}", free_port()));
    site.run("simulate ItemSold").await.ends(1, &["baygate serve"]);
    site.start().await;
    site.write("mine.xml", draft(SALE).with("MUG-BLUE", "MINE").text);
    for arguments in [DELETION, "ebay.return.closed --protocol commerce", "--file mine.xml"] {
        site.run(&format!("simulate {arguments}")).await.ends(0, &["200"]);
    }
    site.run(&format!("simulate --forged {SALE} {DELETION}")).await.ends(0, &["403", "412"]);
    site.run("simulate ItemSolt").await.ends(2, &["`ItemSold`"]);
    site.set("app.environment", "production")
        .run("simulate ItemSold")
        .await
        .ends(2, &["--production"]);
    site.run("simulate ItemSold --production").await.ends(0, &["200"]);
    let events = site.events().await;
    assert_eq!(
        column(&events, "/type"),
        ["ebay.account.deleted", "ebay.return.closed", "ebay.order.created", "ebay.listing.sold"]
    );
    assert_eq!(events[2]["data"]["order"]["line_items"][0]["sku"], "MINE");
}
