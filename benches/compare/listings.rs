//! Whole listings: how soon a sale is reported, what a baseline and a burst cost, and the memory of a sweep.

use std::time::{Duration, Instant};

use futures_util::{StreamExt, future::join_all, stream};
use tokio::time::{sleep, sleep_until};

use crate::{
    RUNS, Runs,
    harness::*,
    orders::{DELAY, arrivals},
    server::Server,
    table,
};

pub const LISTING_SCOPES: [&str; 4] =
    ["sell.fulfillment", "commerce.identity.readonly", "sell.listing", "sell.inventory"];

/// Adds sellers with so many listings each, whose baseline the gateway's next start begins. Returns their listings.
pub async fn add_sellers(site: &Site, names: &[String], listings: usize) -> Vec<Vec<u64>> {
    let add = async |name: &String| {
        let ids = site.old_listings(name, listings, 1000);
        let token = site.ebay.world().oauth.grant(name, &LISTING_SCOPES);
        site.feed(&format!("sellers add {name} --refresh-token -"), token).await.ok();
        ids
    };
    let mut all = vec![add(&names[0]).await];
    all.extend(stream::iter(&names[1..]).map(add).buffered(2).collect::<Vec<_>>().await);
    all
}

pub fn names(count: usize) -> Vec<String> {
    (0..count).map(|n| format!("seller{n}")).collect()
}

pub async fn until_swept(site: &Site) {
    while site.value("SELECT count(*) FROM sellers WHERE swept_at IS NULL").await != "0" {
        sleep(Duration::from_millis(250)).await;
    }
}

pub async fn all() {
    let mut figures: [Runs; 9] = Default::default();
    for _ in 0..RUNS {
        let (spread, single) = (times_to_sold(50).await, times_to_sold(1).await);
        let times =
            [spread.median(), spread.quantile(0.99), single.median(), single.quantile(0.99)];
        let all = times.into_iter().chain(calls().await).chain(sweep().await);
        figures.iter_mut().zip(all).for_each(|(runs, figure)| runs.0.push(figure));
    }
    table(&["whole listings, with eBay answering in 200 ms", "result"]);
    let rows = [
        "to `stock.sold` at 20 a second for 50 sellers: median, ms",
        "p99",
        "the same for one seller: median, ms",
        "p99",
        "the baseline of 10,000 listings: calls",
        "1,000 notifications for one seller: calls until the last `stock.sold`",
        "the same with the reads a minute later",
        "sweeping 200 sellers with 1,000 listings each: peak MB",
        "seconds",
    ];
    rows.iter().zip(figures).for_each(|(name, runs)| println!("| {name} | {runs} |"));
}

async fn times_to_sold(sellers: usize) -> Runs {
    const SALES: usize = 400;
    let site = Site::for_listings();
    let ids = add_sellers(&site, &names(sellers), SALES).await;
    let mut gateway = site.command(&[], "serve").spawn().unwrap();
    until_swept(&site).await;
    site.ebay.world().delay = DELAY;
    let start = Instant::now();
    let sell = async |n: usize| {
        let due = start + Duration::from_millis(50) * n as u32;
        sleep_until(due.into()).await;
        site.notify_of(site.ebay.buy(ids[n % sellers][n], 0, 1).unwrap(), CONFIRMATION).await;
        (format!("SKU-{n}"), due)
    };
    let (sent, sold) =
        tokio::join!(join_all((0..SALES).map(sell)), arrivals(&mut gateway, SOLD, SALES));
    Runs(sent.iter().map(|(sku, due)| (sold[sku] - *due).as_secs_f64() * 1000.0).collect())
}

/// All calls to GraphQL count, also the one for the limits.
async fn calls() -> [f64; 3] {
    let mut site = Site::for_listings();
    let ids = add_sellers(&site, &names(1), 10_000).await.remove(0);
    site.ebay.world().delay = DELAY;
    site.start().await;
    until_swept(&site).await;
    let calls = || site.graphql_calls(SEARCH) + site.graphql_calls("applicationApiRateLimits");
    let baseline = calls();
    let sell =
        async |id: &u64| _ = site.notify_of(site.ebay.buy(*id, 0, 1).unwrap(), CONFIRMATION).await;
    stream::iter(&ids[..1000]).for_each_concurrent(16, sell).await;
    site.until_published(SOLD, 1000).await;
    let burst = calls() - baseline;
    sleep(Duration::from_secs(90)).await;
    [baseline, burst, calls() - baseline].map(|calls| calls as f64)
}

async fn sweep() -> [f64; 2] {
    let site = Site::for_listings();
    add_sellers(&site, &names(200), 1000).await;
    site.ebay.world().delay = DELAY;
    let (start, server) = (Instant::now(), Server::baygate(&site).await);
    until_swept(&site).await;
    assert_eq!(site.value("SELECT count(*) FROM listings").await, "200000");
    [server.peak_megabytes(), start.elapsed().as_secs_f64()]
}
