//! Whole orders: how soon `paid` comes, how long a round of polling takes, and a day's calls.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use chrono::TimeDelta;
use futures_util::{StreamExt, future::join_all, stream};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::Child,
    time::{sleep, sleep_until},
};

use crate::{RUNS, Runs, harness::*, table};

/// How long the simulated eBay takes to answer.
pub const DELAY: Duration = Duration::from_millis(200);
const SELLERS: usize = 1000;
/// How much faster than real time the simulated day passes.
const SPEED: u32 = 100;

fn seller(n: usize) -> String {
    format!("seller{}", n % SELLERS)
}

/// A gateway with these many sellers, which is not running.
async fn site_with(sellers: usize) -> Site {
    with_sellers(Site::new(), sellers).await
}

async fn with_sellers(mut site: Site, sellers: usize) -> Site {
    site.set("app.orders.enabled", true).set("reconcile.listings_every", "off");
    let add = async |name: String| {
        let scopes = ["sell.fulfillment.readonly", "commerce.identity.readonly"];
        let token = site.ebay.world().oauth.grant(&name, &scopes);
        site.feed(&format!("sellers add {name} --refresh-token -"), token).await.ok();
    };
    add(seller(0)).await;
    stream::iter((1..sellers).map(seller)).for_each_concurrent(2, add).await;
    site
}

pub async fn latency() {
    table(&["from a notification to `paid`, at 20 a second", "median, ms", "p99, ms"]);
    let mut figures: [Runs; 2] = Default::default();
    for _ in 0..RUNS {
        let times = times_to_paid(400).await;
        figures
            .iter_mut()
            .zip([0.5, 0.99])
            .for_each(|(runs, share)| runs.0.push(times.quantile(share)));
    }
    println!("| 400 orders of 50 sellers | {} | {} |", figures[0], figures[1]);
}

async fn times_to_paid(count: usize) -> Runs {
    let site = site_with(50).await;
    let mut gateway = site.command(&[], "serve").spawn().unwrap();
    until("the gateway", async || listens(site.port).await).await;
    site.ebay.world().delay = DELAY;
    let start = Instant::now();
    let sell = async |n: usize| {
        let due = start + Duration::from_millis(50) * n as u32;
        sleep_until(due.into()).await;
        let order = site.ebay.place_order(&seller(n % 50), "a_buyer");
        site.notify_of(order, CONFIRMATION).await;
        (order_id(order), due)
    };
    let (sent, paid) =
        tokio::join!(join_all((0..count).map(sell)), arrivals(&mut gateway, PAID, count));
    Runs(sent.iter().map(|(id, due)| (paid[id] - *due).as_secs_f64() * 1000.0).collect())
}

/// When the event of this type came for each of `count` orders.
pub async fn arrivals(gateway: &mut Child, kind: &str, count: usize) -> HashMap<String, Instant> {
    let (mut lines, mut times) =
        (BufReader::new(gateway.stdout.take().unwrap()).lines(), HashMap::new());
    while times.len() < count {
        let event: Value =
            serde_json::from_str(&lines.next_line().await.unwrap().unwrap()).unwrap();
        if event["type"] == kind {
            times.insert(text(&event["subject"]).to_owned(), Instant::now());
        }
    }
    times
}

pub async fn round() {
    let mut released = Site::new();
    released.binary = std::env::var("RELEASED_BINARY").expect("benches/run sets RELEASED_BINARY");
    let mut sides = [
        (with_sellers(released, SELLERS).await, Runs::default()),
        (site_with(SELLERS).await, Runs::default()),
    ];
    for _ in 0..RUNS {
        for (site, seconds) in &mut sides {
            site.set("reconcile.lag", "0s").ebay.world().delay = DELAY;
            (0..SELLERS).for_each(|n| _ = site.ebay.place_order(&seller(n), "a_buyer"));
            let start = Instant::now();
            assert_eq!(site.poll("").await, SELLERS as u64);
            seconds.0.push(start.elapsed().as_secs_f64());
        }
    }
    let [(_, released), (_, current)] = sides;
    println!(
        "\nA round over {SELLERS} sellers, each with a new order: {current:.1} s, and {released:.1} s for the release"
    );
}

/// The gateway's clock is sped up by libfaketime, and the simulator's by hand.
pub async fn day() {
    let mut site = site_with(SELLERS).await;
    site.set("reconcile.every", "15m").set("limits.request_time", "10m");
    site.ebay.world().limits.used.clear();
    let library =
        format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    site.environment
        .extend([("LD_PRELOAD".into(), library), ("FAKETIME".into(), format!("+0 x{SPEED}"))]);
    let (start, ebay) = (Instant::now(), site.ebay.clone());
    let clock = tokio::spawn(async move {
        loop {
            ebay.world().clock = TimeDelta::from_std(start.elapsed() * (SPEED - 1)).unwrap();
            sleep(Duration::from_millis(2)).await;
        }
    });
    site.start().await;
    // On that clock, eBay's key may come too late for the first notification, which is then held.
    until("the key", async || site.post(&site.sign(&draft(DELETION))).await == "200 stored").await;
    let mut orders = HashSet::new();
    for n in 0..10_000 {
        sleep_until((start + Duration::from_hours(24) / SPEED * n / 10_000).into()).await;
        let order = site.ebay.place_order(&seller(fastrand::usize(..)), "a_buyer");
        orders.insert(order_id(order));
        // A tenth of the orders lose both their notifications.
        for name in [CONFIRMATION, CONFIRMATION].into_iter().filter(|_| n % 10 != 0) {
            site.notify_of(order, name).await;
        }
    }
    sleep(Duration::from_hours(1) / SPEED).await;
    clock.abort();
    let events = json_lines(&site.read("events"));
    let paid =
        events.iter().filter(|it| it["type"] == PAID).map(|it| text(&it["subject"]).to_owned());
    assert_eq!(paid.collect::<HashSet<_>>(), orders);
    let limits = &site.ebay.world().limits;
    table(&["resource", "calls in 25 hours"]);
    for resource in ["sell.fulfillment", "refresh_token", "GetOrders"] {
        let calls =
            limits.used.iter().filter(|((name, _), _)| *name == resource).map(|(_, calls)| calls);
        println!("| {resource} | {} |", calls.sum::<u64>());
    }
    println!(
        "\nAll {} orders were paid. eBay's limits refused {} calls.",
        orders.len(),
        limits.refused
    );
}
