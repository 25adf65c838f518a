//! Delivery to a URL: the rate beside the peer's, and the delay with and without a dead webhook.

use std::time::{Duration, Instant};

use crate::{RUNS, Runs, harness::*, peer::peer, server::Server, table, traffic};

const WARM_UP: usize = 2000;
const BACKLOG: usize = 100_000;

/// Takes the posts away as they come, so that the receiver stays small. Returns when each arrived.
async fn arrivals(receiver: &Receiver, count: usize) -> Vec<(Instant, bytes::Bytes)> {
    let (mut all, deadline) = (Vec::new(), Instant::now() + Duration::from_mins(5));
    while all.len() < count {
        assert!(Instant::now() < deadline, "events are missing");
        tokio::time::sleep(Duration::from_millis(2)).await;
        let posts = std::mem::take(&mut receiver.state().posts);
        all.extend(
            posts.into_iter().map(|it| {
                (it.arrived_at, if count <= 5000 { it.body } else { Default::default() })
            }),
        );
    }
    all
}

async fn rate(site: &Site, receiver: &Receiver, requests: &[Vec<u8>]) -> f64 {
    let start = Instant::now();
    tokio::join!(traffic::send(site.port, requests, None), arrivals(receiver, requests.len()));
    requests.len() as f64 / start.elapsed().as_secs_f64()
}

pub async fn compare() {
    table(&["to a webhook", "peer, events/s", "baygate, events/s", "ratio"]);
    for (name, draft) in [("deletions", traffic::deletion()), ("10 KB sales", traffic::sale())] {
        let mut rates: [Runs; 2] = Default::default();
        for is_peer in [true, false].repeat(RUNS) {
            let mut site = Site::new();
            let receiver = site.webhook("shop").await;
            let mut command = if is_peer { peer(&site) } else { site.command(&[], "serve") };
            command.env("WEBHOOK_URL", format!("http://127.0.0.1:{}/", receiver.port));
            let server = Server::start(&site, command).await;
            let count = WARM_UP + if is_peer { 4000 } else { 16_000 };
            let requests = traffic::requests(&site, std::slice::from_ref(&draft), count);
            rate(&site, &receiver, &requests[..WARM_UP]).await;
            rates[usize::from(!is_peer)].0.push(rate(&site, &receiver, &requests[WARM_UP..]).await);
            server.kill().await;
        }
        let [theirs, ours] = rates;
        println!("| {name} | {theirs} | {ours} | {:.1} |", ours.median() / theirs.median());
    }
}

/// The 99th percentile in ms, from when a sale was due to be sent until its POST, at 500 a second.
async fn delay(site: &Site, receiver: &Receiver) -> Runs {
    let (mut runs, pace) = (Runs::default(), Duration::from_millis(2));
    for _ in 0..RUNS {
        let drafts = Vec::from_iter((0..2500).map(|n| draft(SALE).with("MUG-BLUE", n)));
        let (requests, start) = (traffic::requests(site, &drafts, drafts.len()), Instant::now());
        let (_, posts) = tokio::join!(
            traffic::send(site.port, &requests, Some(pace)),
            arrivals(receiver, requests.len())
        );
        let delays = posts.into_iter().map(|(time, body)| {
            let event: Value = serde_json::from_slice(&body).unwrap();
            let position: u32 =
                text(&event["data"]["order"]["line_items"][0]["sku"]).parse().unwrap();
            (time - (start + pace * position)).as_secs_f64() * 1000.0
        });
        runs.0.push(Runs(delays.collect()).quantile(0.99));
    }
    runs
}

pub async fn beside_a_dead_one() {
    table(&["owed to a dead webhook", "p99 to a healthy one, ms", "peak MB"]);
    let (mut site, mut dead) = (Site::new(), Receiver::stopped());
    let healthy = site.webhook("healthy").await;
    let server = Server::baygate(site.add_webhook("dead", dead.port)).await;
    let mut owed = 0;
    for more in [WARM_UP, BACKLOG] {
        for count in [more / 5; 5] {
            rate(&site, &healthy, &traffic::requests(&site, &[draft(SALE)], count)).await;
        }
        owed += more;
        println!(
            "| {owed} | {:.1} | {:.0} |",
            delay(&site, &healthy).await,
            server.peak_megabytes()
        );
        owed += RUNS * 2500;
    }
    dead.start().await;
    let times = arrivals(&dead, owed).await;
    let seconds = (times[owed - 1].0 - times[0].0).as_secs_f64();
    println!(
        "\nIt drains at {:.0} events/s, in {:.0} MB.",
        owed as f64 / seconds,
        server.peak_megabytes()
    );
}
