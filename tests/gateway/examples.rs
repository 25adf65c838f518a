//! The example receivers and consumers, each against the real binary.

use std::{
    fs::File,
    path::{Path, PathBuf},
};

use tokio::process::{Child, Command};

use crate::harness::*;

const SHIPPED: &str = "ship 2 x \"MUG-BLUE\"\nship 3 x \"TRAY\"\n";

fn consumers() -> [Vec<PathBuf>; 4] {
    [
        vec![Path::new(env!("CARGO_BIN_EXE_baygate")).with_file_name("examples/consumer")],
        vec![repository("target/venv/bin/python"), repository("examples/python/consumer.py")],
        vec!["node".into(), repository("examples/node/consumer.mjs")],
        vec!["php".into(), repository("examples/php/consumer.php")],
    ]
}

fn receivers(port: u16) -> [Vec<PathBuf>; 3] {
    [
        vec![repository("target/venv/bin/python"), repository("examples/python/receiver.py")],
        vec!["node".into(), repository("examples/node/receiver.mjs")],
        vec![
            "php".into(),
            "-S".into(),
            format!("127.0.0.1:{port}").into(),
            repository("examples/php/receiver.php"),
        ],
    ]
}

/// It prints to the file `handled`.
fn start(site: &Site, words: &[PathBuf], variables: &[(&str, &str)]) -> Child {
    need("examples");
    need("php");
    need("python");
    let mut command = Command::new(&words[0]);
    let [out, err] = ["handled", "example.log"]
        .map(|name| File::options().create(true).append(true).open(site.path(name)).unwrap());
    command.args(&words[1..]).envs(variables.iter().copied()).env("TMPDIR", site.path(""));
    command.stdout(out).stderr(err).kill_on_drop(true);
    command.spawn().unwrap_or_else(|error| panic!("{words:?}: {error}; run scripts/test"))
}

fn start_consumer(site: &Site, words: &[PathBuf], url: &str) -> Child {
    start(
        site,
        words,
        &[("AMQP_URL", url), ("EXCHANGE", &site.exchange), ("QUEUE", &site.exchange)],
    )
}

async fn start_receiver(site: &Site, words: &[PathBuf], port: u16, secret: &str) -> Child {
    let child = start(site, words, &[("PORT", &port.to_string()), ("WEBHOOK_SECRET", secret)]);
    until("the receiver", async || listens(port).await).await;
    child
}

#[tokio::test]
async fn the_receivers_verify_through_a_rotation_and_handle_each_event_once() {
    let ([old, new], port) = (WEBHOOK_SECRETS, free_port());
    for words in receivers(port) {
        let mut site = Site::new();
        site.add_webhook("shop", port).set("webhooks.0.secret", new);
        let mut receiver = start_receiver(&site, &words, port, old).await;
        site.run("webhooks test").await.ends(1, &["HTTP 401"]);

        site.set("webhooks.0.previous_secret", old);
        let site = site.serving_orders().await;
        site.notify_of(site.ebay.place_order("a_seller", "a_buyer"), SALE).await;
        until("a replay", async || {
            site.rows(&format!("events replay --type {PAID} --yes")).await[0]["replayed"] == 1
        })
        .await;
        site.until_status("backlog", 0).await;
        receiver.kill().await.unwrap();
        let mut receiver = start_receiver(&site, &words, port, new).await;
        site.send(&draft(DELETION).with("@ID@", 7)).await;
        site.until_status("backlog", 0).await;
        assert_eq!(site.read("handled"), format!("{SHIPPED}erase \"f0Zp7\"\n"), "{words:?}");
        receiver.kill().await.unwrap();
    }
}

#[tokio::test]
async fn the_demo_prints_a_secret_and_reaches_a_receiver_that_is_started_with_it() {
    use tokio::io::{AsyncBufReadExt, BufReader};

    let (mut site, port) = (Site::bare(), free_port());
    site.environment.clear();
    let mut demo =
        site.command(&[], &format!("demo --webhook http://127.0.0.1:{port}/ebay")).spawn().unwrap();
    let mut lines = BufReader::new(demo.stderr.take().unwrap()).lines();
    let line = lines.next_line().await.unwrap().unwrap();
    let _receiver = start_receiver(
        &site,
        &receivers(port)[1],
        port,
        line.split_once("WEBHOOK_SECRET=").unwrap().1,
    )
    .await;
    Ran::of(demo).await.ok();
    assert_says(&site.read("handled"), &[SHIPPED, "erase"]);
}

#[tokio::test]
async fn the_consumers_reconnect_and_keep_what_they_cannot_handle() {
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
async fn the_consumers_handle_a_sale_once_and_a_deletion() {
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

#[tokio::test]
async fn every_example_ships_only_what_is_to_be_shipped() {
    let (rabbit, port) = (Rabbit::shared().await, free_port());
    let examples =
        consumers().map(|it| (it, true)).into_iter().chain(receivers(port).map(|it| (it, false)));
    for (words, is_consumer) in examples {
        let mut site = Site::new();
        let mut example = if is_consumer {
            drop(site.queue("nothing").await);
            start_consumer(&site, &words, &rabbit.url())
        } else {
            start_receiver(site.add_webhook("shop", port), &words, port, WEBHOOK_SECRETS[0]).await
        };
        let site = site.serving_orders().await;
        let settle = async || {
            site.until_status("orders_to_fetch", 0).await;
            site.until_status("unrouted", 0).await;
            site.until_status("backlog", 0).await;
        };
        site.sell(|it, _| it.method = Some("FULFILLED_BY_EBAY")).await;
        site.sell(|it, now| _ = it.ship(now)).await;
        let declined = site.sell(|it, _| it.cancel_request = Some("REQUESTED")).await;
        let cancelled = site.sell(|it, _| it.cancel_request = Some("REQUESTED")).await;
        settle().await;
        site.sell(|it, now| _ = it.refund_line(now, 0)).await;
        settle().await;
        site.change_and_notify(cancelled, |it, now| it.cancel(now)).await;
        for street in ["One", "Two"] {
            site.change_and_notify(declined, |it, _| {
                (it.cancel_request, it.street) = (Some("REJECTED"), street.into())
            })
            .await;
            settle().await;
        }
        site.send(&draft(DELETION).with("@ID@", 7)).await;
        until("the deletion", async || site.read("handled").contains("erase")).await;
        assert_eq!(
            site.read("handled"),
            format!("ship 3 x \"TRAY\"\n{SHIPPED}erase \"f0Zp7\"\n"),
            "{words:?}"
        );
        example.kill().await.unwrap();
    }
}
