//! What the peer has nothing to set beside: chores, a backlog, large bodies, and rest.

use std::time::{Duration, Instant};

use crate::{
    RUNS, Runs,
    harness::*,
    server::Server,
    table,
    traffic::{self, requests, send},
};

/// 500 a second.
pub const PACE: Option<Duration> = Some(Duration::from_millis(2));
/// The stored events that a chore works on.
const CHORE: usize = 20_000;
/// The requests of one run with the broker down.
pub const STEP: usize = 20_000;
/// How often a backlog and an empty store take turns. The difference is smaller than the noise of a few runs.
const TURNS: usize = 9;

pub fn mixed() -> [Draft; 4] {
    [traffic::sale(), traffic::deletion(), draft("ItemRevised"), draft("NEW_MESSAGE")]
}

pub async fn latency() {
    table(&[
        "500/s of mixed traffic into a quorum queue, beside",
        "median, ms",
        "p99, ms",
        "slowest, ms",
    ]);
    for chore in ["nothing", "retention", "an erasure", "a replay"] {
        let mut figures: [Runs; 3] = Default::default();
        for _ in 0..RUNS {
            let times = beside(chore).await;
            figures
                .iter_mut()
                .zip([0.5, 0.99, 1.0])
                .for_each(|(runs, share)| runs.0.push(times.quantile(share)));
        }
        println!("| {chore} | {:.1} | {:.1} | {:.0} |", figures[0], figures[1], figures[2]);
    }
}

/// Ten seconds, at whose start the chore begins.
async fn beside(chore: &str) -> Runs {
    let mut site = Site::new();
    let mut server = Server::baygate(&site).await;
    server
        .rate(&requests(&site, &[traffic::sale().with("a_seller", "old_seller")], CHORE), None)
        .await;
    site.notify(DELETION).await;
    site.until_status("backlog", 0).await;
    server.kill().await;
    let (traffic, queue) = (requests(&site, &mixed(), 5000), site.queue("#").await);
    server = Server::baygate(
        site.set("store.retention", if chore == "retention" { "0s" } else { "7d" }),
    )
    .await;
    let work = async {
        match chore {
            "an erasure" => drop(site.send(&deletion("old_seller")).await),
            "a replay" => drop(site.run("events replay --user old_seller --yes").await.ok()),
            _ => {}
        }
    };
    let (times, ()) = tokio::join!(send(site.port, &traffic, PACE), work);
    server.kill().await;
    queue.channel.queue_delete((&*queue.name).into(), Default::default()).await.unwrap();
    times
}

pub fn without_broker() -> Site {
    let mut site = Site::new();
    site.publish_to(format!("amqp://127.0.0.1:{}", free_port()));
    site
}

/// Answers a second.
pub async fn intake(site: &Site, drafts: &[Draft]) -> f64 {
    let (batch, start) = (requests(site, drafts, STEP), Instant::now());
    send(site.port, &batch, None).await;
    STEP as f64 / start.elapsed().as_secs_f64()
}

/// Each to another buyer.
pub fn small_sales() -> [Draft; 1] {
    [draft(SALE).with("a_buyer", "buyer_@ID@").with("YnV5ZXIt", "@ID@")]
}

pub async fn backlog() {
    let mut site = without_broker();
    let drafts = small_sales();
    let (mut server, mut count) = (Server::baygate(&site).await, 0);
    table(&[
        "backlog of sales",
        "intake, events/s",
        "with an empty store",
        "slower by, %",
        "peak MB",
        "first answer after kill -9, ms",
        "bytes on disk for each",
    ]);
    for goal in [100_000, 1_000_000] {
        let [mut rates, mut empty, mut starts]: [Runs; 3] = Default::default();
        while count < goal {
            intake(&site, &drafts).await;
            count += STEP;
        }
        // In turns, since a shared machine's speed drifts.
        for _ in 0..TURNS {
            let other = without_broker();
            let _server = Server::baygate(&other).await;
            empty.0.push(intake(&other, &drafts).await);
            rates.0.push(intake(&site, &drafts).await);
            count += STEP;
        }
        let pairs = rates.0.iter().zip(&empty.0);
        let loss = Runs(pairs.map(|(full, empty)| 100.0 * (1.0 - full / empty)).collect());
        let memory = server.peak_megabytes();
        for _ in 0..RUNS {
            let first = requests(&site, &drafts, 1);
            server.kill().await;
            let start = Instant::now();
            server = Server::baygate(&site).await;
            send(site.port, &first, None).await;
            starts.0.push(start.elapsed().as_secs_f64() * 1000.0);
            count += 1;
        }
        let bytes = site.status().await["store_bytes"].as_f64().unwrap() / count as f64;
        println!("| {goal} | {rates} | {empty} | {loss} | {memory:.0} | {starts} | {bytes:.0} |");
    }
    queries(&site, "waiting").await;

    server.kill().await;
    let queue = site.queue("#").await;
    let (start, server) = (Instant::now(), Server::baygate(&site).await);
    server.until_arrived(Some(&queue), count).await;
    let (rate, memory) = (count as f64 / start.elapsed().as_secs_f64(), server.peak_megabytes());
    println!("\n{count} events drained into a quorum queue at {rate:.0}/s, in {memory:.0} MB.");
    queue.channel.queue_delete((&*queue.name).into(), Default::default()).await.unwrap();
    until_disk_is_quiet().await;
    let _queue = Queue::bound(Rabbit::shared().await, &site.exchange, "#").await;
    queries(&site, "delivered").await;
}

/// After gigabytes have been written or freed, every sync stalls until the disk is done with them.
pub async fn until_disk_is_quiet() {
    tokio::process::Command::new("sync").status().await.unwrap();
    tokio::time::sleep(Duration::from_secs(30)).await;
}

/// Each command from its start to its end, and each page, while traffic comes in.
async fn queries(site: &Site, state: &str) {
    let old = site.rows("events list -n 5000").await.pop().unwrap();
    let (id, subject) = (text(&old["id"]), text(&old["subject"]));
    let buyer = format!("buyer_{}", subject.rsplit('-').next().unwrap());
    let queries = [
        ("`status`", "status".to_owned()),
        ("`events list`", "events list".to_owned()),
        (
            "`events list --since` with nothing that new",
            "events list --since 2100-01-01".to_owned(),
        ),
        ("`refused list`", "refused list".to_owned()),
        ("`erase --list`", "erase --list".to_owned()),
        ("`events show`", format!("events show {id}")),
        ("`events list --subject`", format!("events list --subject {subject}")),
        ("`events list --user`, a buyer", format!("events list --user {buyer}")),
        ("`events list --user`, the seller of all", "events list --user a_seller".to_owned()),
        ("console: overview", "/".to_owned()),
        ("console: search by id", format!("/events?q={id}")),
        ("console: search for the seller of all", "/events?q=a_seller".to_owned()),
        ("`events list`, a type that never came", "events list --type ebay.offer.#".to_owned()),
        ("`events list`, every type", "events list --type ebay.#".to_owned()),
        ("`events list`, a state that none has", "events list --state unwanted".to_owned()),
        ("`events list`, the state of all", format!("events list --state {state}")),
    ];
    table(&[&format!("with a million events {state}"), "ms"]);
    for (group, queries) in [("nothing", &[][..]), ("those", &queries)] {
        let p99 = beside_queries(site, queries).await.quantile(0.99);
        println!("| p99 of intake at 500/s, beside {group} | {p99:.0} |");
    }
}

async fn beside_queries(site: &Site, queries: &[(&str, String)]) -> Runs {
    let asking = async {
        for (name, query) in queries {
            let mut times = Runs::default();
            for _ in 0..RUNS {
                let start = Instant::now();
                match query.starts_with('/') {
                    true => drop(
                        client()
                            .get(site.admin(query))
                            .send()
                            .await
                            .unwrap()
                            .error_for_status()
                            .unwrap(),
                    ),
                    false => assert!(!site.run(query).await.err.contains("error")),
                }
                times.0.push(start.elapsed().as_secs_f64() * 1000.0);
            }
            println!("| {name} | {times} |");
        }
    };
    let traffic = requests(site, &[draft(SALE)], 1500);
    tokio::join!(send(site.port, &traffic, PACE), asking).0
}

pub async fn sizes() {
    table(&["SOAP body", "one request at a time, ms", "ms for each MB"]);
    let site = Site::new();
    let _server = Server::baygate(&site).await;
    let variation = "<Variation><SKU>MUG-@ID@</SKU><StartPrice currencyID=\"EUR\">19.90</StartPrice><Quantity>8</Quantity></Variation>";
    for (name, bytes) in [("10 KB", 10_000_usize), ("100 KB", 100_000), ("1 MB", 1_000_000)] {
        let more = variation
            .repeat(bytes.saturating_sub(traffic::sale().text.len()) / (variation.len() + 5));
        let draft =
            traffic::sale().with("<AutoPay>", format!("<Variations>{more}</Variations><AutoPay>"));
        let mut times = Runs::default();
        for request in requests(&site, &[draft], 51) {
            times.0.extend(send(site.port, &[request], None).await.0);
        }
        println!("| {name} | {times:.1} | {:.0} |", times.median() * 1e6 / bytes as f64);
    }
}

pub async fn idle() {
    const SECONDS: u64 = 30;
    let mut site = Site::new();
    let queue = site.queue("#").await;
    let server = Server::baygate(&site).await;
    server.rate(&requests(&site, &mixed(), 1000), Some(&queue)).await;
    tokio::time::sleep(Duration::from_secs(6)).await;
    let figures = || [server.cpu_seconds(), server.figure("io", "write_bytes:")];
    let before = figures();
    tokio::time::sleep(Duration::from_secs(SECONDS)).await;
    let [cpu, written] = [0, 1].map(|n| figures()[n] - before[n]);
    println!("\nIdle for {SECONDS} s: {cpu:.2} s of CPU, {written} bytes written to the disk.");
}
