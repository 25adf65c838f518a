//! Stock: how soon it is at eBay, what it costs, and what it oversells beside a plain queue.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    time::{Duration, Instant},
};

use chrono::{DateTime, Utc};
use futures_util::future::join_all;
use tokio::time::{sleep, sleep_until};

use crate::{RUNS, Runs, harness::*, orders::DELAY, table};

async fn site_with(listings: usize, available: u32) -> (Site, Vec<u64>) {
    let site = Site::for_listings();
    let ids = site.old_listings("a_seller", listings, available);
    let site = site.serving_listings().await;
    site.ebay.world().listings.assume.out_of_stock_control = true;
    site.ebay.world().delay = DELAY;
    site.take_writes();
    (site, ids)
}

/// Without the harness's check of the answer, which would take longer than the request.
pub async fn post(site: &Site, client: &reqwest::Client, items: Value) {
    let request = client.post(site.admin(&format!("{SELLER}/stock"))).bearer_auth(API_TOKEN);
    assert_eq!(request.json(&json!({"items": items})).send().await.unwrap().status(), 202);
}

pub fn entries(count: usize, quantity: u32) -> Value {
    (0..count).map(|n| json!({"sku": format!("SKU-{n}"), "quantity": quantity})).collect()
}

pub async fn until_settled(site: &Site) {
    while site.value("SELECT count(*) FROM tasks WHERE kind = 'stock' AND state = 'pending'").await
        != "0"
    {
        sleep(Duration::from_millis(250)).await;
    }
}

fn written_at(site: &Site, id: u64) -> DateTime<Utc> {
    site.ebay.world().listings.writes.iter().flatten().find(|it| it.item_id == id).unwrap().at
}

pub async fn all() {
    let mut figures: [Runs; 6] = Default::default();
    for _ in 0..RUNS {
        let times = times_to_ebay().await;
        // These two mostly wait for the reads that come minutes later.
        let ([changed, seconds], [unchanged, _]) = tokio::join!(calls(6), calls(5));
        let all = [
            times.median(),
            times.quantile(0.99),
            changed,
            seconds,
            unchanged,
            zero_behind_increases().await,
        ];
        figures.iter_mut().zip(all).for_each(|(runs, figure)| runs.0.push(figure));
    }
    table(&["stock, with eBay answering in 200 ms", "result"]);
    let rows = [
        "from an entry to eBay, at 20 a second for one seller: median, ms",
        "p99",
        "1,000 changed SKUs: calls, with the reads minutes later",
        "seconds until all are applied",
        "1,000 unchanged SKUs: calls",
        "a 0 behind 1,000 increases: ms",
    ];
    rows.iter().zip(figures).for_each(|(name, runs)| println!("| {name} | {runs} |"));
}

async fn times_to_ebay() -> Runs {
    let ((site, ids), client, start) = (site_with(400, 5).await, patient_client(), Instant::now());
    let send = async |n: usize| {
        sleep_until((start + Duration::from_secs(3) + Duration::from_millis(50) * n as u32).into())
            .await;
        let sent_at = Utc::now();
        post(&site, &client, json!([{"sku": format!("SKU-{n}"), "quantity": 4}])).await;
        sent_at
    };
    let sent = join_all((0..ids.len()).map(send)).await;
    until_settled(&site).await;
    Runs(
        ids.iter()
            .zip(sent)
            .map(|(id, sent_at)| (written_at(&site, *id) - sent_at).as_seconds_f64() * 1000.0)
            .collect(),
    )
}

/// All the calls to GraphQL, and the seconds until all are applied. eBay has 5 of each SKU.
async fn calls(quantity: u32) -> [f64; 2] {
    let (site, _) = site_with(1000, 5).await;
    let calls = || site.ebay.calls("graphql");
    let (before, start) = (calls(), Instant::now());
    post(&site, &patient_client(), entries(1000, quantity)).await;
    until_settled(&site).await;
    let seconds = start.elapsed().as_secs_f64();
    while site.value("SELECT count(*) FROM tasks WHERE due_at IS NOT NULL").await != "0" {
        sleep(Duration::from_secs(1)).await;
    }
    assert_eq!(site.take_writes().len(), if quantity == 5 { 0 } else { 1000 });
    [(calls() - before) as f64, seconds]
}

/// The slowest of five, which come at different points of a batch.
async fn zero_behind_increases() -> f64 {
    let ((site, ids), client, mut sent) = (site_with(1005, 5).await, patient_client(), Vec::new());
    post(&site, &client, entries(1000, 6)).await;
    for (n, id) in ids.iter().enumerate().skip(1000) {
        sent.push((*id, Utc::now()));
        post(&site, &client, json!([{"sku": format!("SKU-{n}"), "quantity": 0}])).await;
        sleep(Duration::from_millis(370)).await;
    }
    until_settled(&site).await;
    sent.iter()
        .map(|(id, sent_at)| (written_at(&site, *id) - *sent_at).as_seconds_f64() * 1000.0)
        .fold(0.0, f64::max)
}

const SKUS: usize = 60;
const UNITS: u32 = 6;
const SALES: u32 = 600;
const SALE_PAUSE: Duration = Duration::from_millis(100);
/// In seconds from the start. Meanwhile eBay's APIs are down and its notifications wait, but its buyers still buy.
const OUTAGES: [std::ops::Range<u64>; 3] = [8..18, 26..36, 44..52];

/// The same sales at eBay and in a shop, and the same outages, for a plain queue and for baygate.
pub async fn oversold() {
    let mut figures: [[Runs; 3]; 2] = Default::default();
    for seed in 0..RUNS as u64 {
        let (plain, baygate) = tokio::join!(play(seed, false), play(seed, true));
        for (runs, counts) in figures.iter_mut().zip([plain, baygate]) {
            runs.iter_mut().zip(counts).for_each(|(runs, count)| runs.0.push(count.into()));
        }
    }
    table(&[
        "units oversold by",
        "at eBay, before the shop's quantity was there",
        "in the shop, before it knew of eBay's sale",
        "put back by a write",
    ]);
    for (name, [unsent, unheard, put_back]) in ["a plain queue", "baygate"].into_iter().zip(figures)
    {
        println!("| {name} | {unsent} | {unheard} | {put_back} |");
    }
}

#[derive(Clone, Copy, Default)]
struct Product {
    /// What is really left, and what the shop believes.
    left: i64,
    believed: i64,
    sold_total: i64,
}

/// Both shops learn of eBay's sales from `ebay.stock.sold`, and send their quantity after each sale of their own.
/// The plain queue keeps the last quantity of each SKU, and sends it through the proxy until eBay takes it.
async fn play(seed: u64, uses_baygate: bool) -> [u32; 3] {
    let ((site, ids), client, start) =
        (site_with(SKUS, UNITS).await, patient_client(), Instant::now());
    let full = Product { left: UNITS.into(), believed: UNITS.into(), ..Product::default() };
    let (products, queue, is_over) =
        (RefCell::new([full; SKUS]), RefCell::new(BTreeMap::new()), Cell::new(false));
    let plain_queue = async {
        while !is_over.get() {
            let write = async |(n, quantity): (usize, i64)| {
                let update = json!({"listingItemIdentifier": {"listingId": ids[n].to_string()}, "availableQuantity": quantity});
                let query = "mutation ($all: [UpdateInventoryInput!]!) { bulkUpdateInventory(input: {inventory: $all}) { __typename } }";
                let request = site
                    .call("POST", "/graphql")
                    .json(&json!({"query": query, "variables": {"all": [update]}}));
                if request.send().await.unwrap().status() == 200 {
                    queue.borrow_mut().retain(|own, last| (*own, *last) != (n, quantity));
                }
            };
            let waiting = queue.borrow().clone();
            join_all(waiting.into_iter().map(write)).await;
            sleep(SALE_PAUSE).await;
        }
    };
    let selling = async {
        let (mut random, mut oversold) = (fastrand::Rng::with_seed(seed), [0; 3]);
        let (mut unnotified, mut sales_in_shop, mut handled) =
            (Vec::new(), vec![Vec::new(); SKUS], 0);
        for round in 0..SALES {
            sleep_until((start + SALE_PAUSE * round).into()).await;
            let is_down =
                OUTAGES.iter().any(|outage| outage.contains(&(SALE_PAUSE * round).as_secs()));
            site.ebay.world().down = is_down;
            for order in unnotified.extract_if(.., |_| !is_down).collect::<Vec<_>>() {
                site.notify_of(order, SALE).await;
            }
            let events = site.published(SOLD);
            for event in &events[std::mem::replace(&mut handled, events.len())..] {
                let product = &mut products.borrow_mut()
                    [text(&event["subject"])[4..].parse::<usize>().unwrap()];
                let rise = (event["data"]["stock"]["sold_total"].as_i64().unwrap()
                    - product.sold_total)
                    .max(0);
                (product.believed, product.sold_total) =
                    (product.believed - rise, product.sold_total + rise);
            }
            let (n, is_at_ebay) = (random.usize(..SKUS), random.bool());
            let mut product = products.borrow()[n];
            if is_at_ebay && let Ok(order) = site.ebay.buy(ids[n], 0, 1) {
                // Without the shop's sales that no write has reached eBay for, was there still one left?
                let last_write = site
                    .ebay
                    .world()
                    .listings
                    .writes
                    .iter()
                    .flatten()
                    .rfind(|it| it.item_id == ids[n])
                    .map(|it| it.at);
                let unsent = sales_in_shop[n]
                    .iter()
                    .filter(|&&at: &&DateTime<Utc>| Some(at + DELAY) > last_write)
                    .count();
                oversold[if product.left + unsent as i64 > 0 { 0 } else { 2 }] +=
                    u32::from(product.left <= 0);
                product.left -= 1;
                unnotified.push(order);
            } else if !is_at_ebay && product.believed > 0 {
                oversold[1] += u32::from(product.left <= 0);
                (product.left, product.believed) = (product.left - 1, product.believed - 1);
                sales_in_shop[n].push(Utc::now());
                if uses_baygate {
                    post(&site, &client, json!([{"sku": format!("SKU-{n}"), "quantity": product.believed, "sold_total": product.sold_total}])).await;
                } else {
                    queue.borrow_mut().insert(n, product.believed);
                }
            }
            products.borrow_mut()[n] = product;
        }
        is_over.set(true);
        oversold
    };
    tokio::join!(selling, plain_queue).0
}
