//! What a newcomer runs first: the demo, the simulator and the example consumers.

use std::{
    fs::File,
    path::{Path, PathBuf},
};

use tokio::process::{Child, Command};

use crate::harness::*;

const DEMO: [&str; 7] = [
    "ebay.order.created",
    "ebay.order.paid",
    "ebay.order.confirmed",
    "ebay.order.shipped",
    "ebay.order.fulfilled",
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

/// The command lines of the example consumers.
fn consumers() -> [Vec<PathBuf>; 3] {
    [
        vec![Path::new(env!("CARGO_BIN_EXE_baygate")).with_file_name("examples/consumer")],
        vec![repository("target/venv/bin/python"), repository("examples/python/consumer.py")],
        vec!["node".into(), repository("examples/node/consumer.mjs")],
    ]
}

/// It prints to the file `handled`.
fn start_consumer(site: &Site, words: &[PathBuf], url: &str) -> Child {
    let mut command = Command::new(&words[0]);
    let variables = [("AMQP_URL", url), ("EXCHANGE", &site.exchange), ("QUEUE", &site.exchange)];
    let [out, err] = ["handled", "consumer.log"].map(|name| File::create(site.path(name)).unwrap());
    command.args(&words[1..]).envs(variables).stdout(out).stderr(err).kill_on_drop(true);
    command.spawn().unwrap_or_else(|error| panic!("{words:?}: {error}; run scripts/test"))
}

#[tokio::test]
async fn the_example_consumers_reconnect_and_keep_what_they_cannot_handle() {
    let rabbit = Rabbit::shared().await;
    for words in consumers() {
        let (mut site, cable) = (Site::new(), Cable::to(rabbit.port).await);
        site.publish_to(rabbit.url());
        let site = site.serving_orders().await;
        let _consumer = start_consumer(&site, &words, &format!("amqp://127.0.0.1:{}", cable.port));
        for orders in 1..=2 {
            site.notify_of(site.ebay.place_order("a_seller", "a_buyer"), SALE).await;
            until("the order", async || site.read("handled").matches("TRAY").count() == orders)
                .await;
            cable.unplug();
        }
        let channel = Queue::bound(rabbit, &format!("{}.other", site.exchange), "#").await;
        let (channel, dead) = (&channel.channel, format!("{}.dead", site.exchange));
        let (exchange, key) = ((&*site.exchange).into(), "ebay.order.created".into());
        channel
            .basic_publish(exchange, key, Default::default(), b"junk", Default::default())
            .await
            .unwrap();
        until("the dead letter", async || {
            let letter = channel.basic_get((&*dead).into(), Default::default()).await.unwrap();
            letter.is_some_and(|it| it.data == b"junk")
        })
        .await;
    }
}

/// The queue is there already, without a dead-letter exchange, as `[[amqp.queues]]` declares it.
#[tokio::test]
async fn the_example_consumers_handle_a_sale_once_and_a_deletion() {
    let rabbit = Rabbit::shared().await;
    for words in consumers() {
        let mut site = Site::new();
        drop(site.queue("nothing").await);
        let site = site.serving_orders().await;
        site.notify_of(site.ebay.place_order("a_seller", "a_buyer"), SALE).await;
        let _consumer = start_consumer(&site, &words, &rabbit.url());
        until("the sale", async || site.read("handled").contains("MUG")).await;
        until("a replay", async || {
            site.rows(&format!("events replay --type {PAID} --yes")).await[0]["replayed"] == 1
        })
        .await;
        site.until_status("backlog", 0).await;
        site.send(&draft(DELETION).with("@ID@", 7)).await;
        until("the deletion", async || site.read("handled").contains("erase")).await;
        assert_eq!(
            site.read("handled"),
            "ship 2 x \"MUG-BLUE\"\nship 3 x \"TRAY\"\nerase \"f0Zp7\"\n",
            "{words:?}"
        );
    }
}
