//! Ten notifications of orders a second, beside each kind of load that could take something from them.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    time::{Duration, Instant},
};

use baygate::simulator::ShippingFault::ErrorBeforeWrite;
use futures_util::{StreamExt, stream};
use tokio::time::{interval, sleep, timeout};

use crate::{Runs, harness::*, listings, postgres::use_store, stock, table, traffic};

#[derive(Clone, Copy, PartialEq)]
enum Neighbour {
    Nothing,
    Proxy,
    Erasure,
    NewWebhook,
    FailingShipments,
    FailingRefreshes,
    Sweep,
    Stock,
}

const NEIGHBOURS: [(Neighbour, &str); 8] = [
    (Neighbour::Nothing, "nothing"),
    (Neighbour::Proxy, "110 proxied calls a second"),
    (Neighbour::Erasure, "erasing a seller with 20,000 events"),
    (Neighbour::NewWebhook, "a new webhook while 200,000 events wait"),
    (Neighbour::FailingShipments, "2,000 shipments that get 500"),
    (Neighbour::FailingRefreshes, "110 calls a second whose refresh gets 500"),
    (Neighbour::Sweep, "sweeping 200 sellers with 1,000 listings each"),
    (Neighbour::Stock, "the stock of 1,000 SKUs, again and again"),
];
/// For a load that has no end of its own.
const LENGTH: Duration = Duration::from_secs(15);

/// `ONLY` may have a word from the names of the loads to run.
pub async fn all() {
    let (postgres, only) =
        (Postgres::running(&[]).await, std::env::var("ONLY").unwrap_or_default());
    table(&[
        "beside",
        "store",
        "answers: p99, ms",
        "slowest",
        "to `paid`: median, ms",
        "slowest",
        "the load",
    ]);
    for (neighbour, name) in NEIGHBOURS.into_iter().filter(|(_, name)| name.contains(&only)) {
        for millis in [None, Some(2), Some(5), Some(20)] {
            if millis == Some(5) && neighbour != Neighbour::Proxy {
                continue;
            }
            let mut site = Site::new().allow_calls();
            if millis.is_some() {
                use_store(&mut site, postgres.port);
            }
            let (answers, to_paid, remark) = run(site, neighbour, millis.unwrap_or(0)).await;
            println!(
                "| {name} | {} | {:.0} | {:.0} | {:.0} | {:.0} | {remark} |",
                millis.map_or("SQLite".to_owned(), |it| format!("{it} ms")),
                answers.quantile(0.99),
                answers.quantile(1.0),
                to_paid.median(),
                to_paid.quantile(1.0),
            );
        }
    }
}

/// The times to each answer and to each `paid`, and what came of the load.
async fn run(mut site: Site, neighbour: Neighbour, millis: u64) -> (Runs, Runs, String) {
    prepare(&mut site, neighbour).await;
    let mut site = site.with_distant_store(millis);
    let mut shop = Receiver::stopped();
    site.add_webhook("shop", shop.port);
    let position = if neighbour == Neighbour::NewWebhook { 1 } else { 0 };
    site.set(&format!("webhooks.{position}.types"), format!("{PAID},ebay.account.deleted"));
    shop.start().await;
    // On SQLite it is the same gateway that gets the new webhook, at its start.
    if neighbour == Neighbour::NewWebhook && !site.is_on_postgres() {
        site.add_webhook("archive", free_port());
    }
    site.start().await;
    site.notify("ITEM_AVAILABILITY").await;
    let order = site.ebay.place_order("busy", "a_buyer");
    site.notify_of(order, CONFIRMATION).await;
    until(PAID, async || !shop.ids().is_empty()).await;

    let (is_over, sent) = (Cell::new(false), RefCell::new(Vec::new()));
    let load = async {
        let remark = load(&site, neighbour, &shop).await;
        is_over.set(true);
        remark
    };
    let selling = paced(
        10,
        || is_over.get(),
        async || {
            let (order, sent_at) = (site.ebay.place_order("busy", "a_buyer"), Instant::now());
            // It fails unless the answer is a 200.
            site.notify_of(order, CONFIRMATION).await;
            sent.borrow_mut().push((order_id(order), sent_at, sent_at.elapsed()));
        },
    );
    let (remark, ()) = tokio::join!(load, selling);
    let (sent, mut paid, mut seen) = (sent.into_inner(), HashMap::new(), 0);
    until("each `paid`", async || {
        let posts = shop.taken();
        let new = posts[std::mem::replace(&mut seen, posts.len())..].iter();
        paid.extend(new.filter_map(|post| {
            Some((post.event()["subject"].as_str()?.to_owned(), post.arrived_at))
        }));
        sent.iter().all(|(id, ..)| paid.contains_key(id))
    })
    .await;
    let millis = |time: Duration| time.as_secs_f64() * 1000.0;
    let answers = sent.iter().map(|(.., time)| millis(*time));
    let to_paid = sent.iter().map(|(id, sent_at, _)| millis(paid[id] - *sent_at));
    (Runs(answers.collect()), Runs(to_paid.collect()), remark)
}

/// Fills the store while it is still near. The orders are those of the seller `busy`, and the load is `a_seller`'s.
async fn prepare(site: &mut Site, neighbour: Neighbour) {
    site.set("app.orders.enabled", true).set("reconcile.listings_every", "off");
    if neighbour == Neighbour::NewWebhook {
        site.add_webhook("down", free_port()).start().await;
        site.notify("ItemRevised").await;
        site.stop().await;
        site.copy_first_event(200_000).await;
    }
    if neighbour == Neighbour::Stock {
        site.ebay
            .world()
            .graphql
            .limits
            .extend([SEARCH, UPDATE].map(|field| (field, (100_000_000, 0))));
        site.set("app.listings.enabled", true).old_listings("a_seller", 1000, 5);
    }
    site.start().await;
    for seller in ["a_seller", "busy"] {
        site.add_seller(seller).await;
    }
    if neighbour == Neighbour::Erasure {
        traffic::send(
            site.port,
            &traffic::requests(site, &[traffic::sale().with_user("a_seller", "leaver")], 20_000),
            None,
        )
        .await;
        site.until_status("backlog", 0).await;
    }
    site.stop().await;
    if neighbour == Neighbour::Sweep {
        site.ebay.world().graphql.limits.insert(SEARCH, (100_000_000, 0));
        listings::add_sellers(site.set("app.listings.enabled", true), &listings::names(200), 1000)
            .await;
    }
    site.write("events", "");
}

/// Starts `work` so many times a second, whether or not the earlier ones have ended.
async fn paced(per_second: u32, is_over: impl Fn() -> bool, work: impl AsyncFn()) {
    let ticks = stream::unfold(interval(Duration::from_secs(1) / per_second), async |mut ticks| {
        ticks.tick().await;
        (!is_over()).then_some(((), ticks))
    });
    ticks.for_each_concurrent(None, |()| work()).await;
}

async fn load(site: &Site, neighbour: Neighbour, shop: &Receiver) -> String {
    let (started, order, client) =
        (Instant::now(), site.ebay.place_order("a_seller", "a_buyer"), patient_client());
    let (url, calls) = (
        site.admin(&format!("{SELLER}/ebay/sell/fulfillment/v1/order/{}", order_id(order))),
        Cell::new(0),
    );
    let proxy = paced(
        110,
        || started.elapsed() > LENGTH,
        async || {
            // Calls that pile up beyond the admin listener's connections are turned away.
            let Ok(answer) = client.get(&url).bearer_auth(API_TOKEN).send().await else { return };
            assert_eq!(answer.status() == 200, neighbour == Neighbour::Proxy);
            answer.bytes().await.unwrap();
            calls.update(|it| it + 1);
        },
    );
    match neighbour {
        Neighbour::Nothing => {
            sleep(LENGTH).await;
            String::new()
        }
        Neighbour::Proxy => {
            proxy.await;
            let seconds = started.elapsed().as_secs_f64();
            sleep(Duration::from_secs(1)).await;
            let counted =
                site.value("SELECT used_by_others FROM api_usage WHERE api = 'fulfillment'").await;
            format!("{} calls in {seconds:.0} s, {counted} counted", calls.get())
        }
        Neighbour::FailingRefreshes => {
            site.ebay.world().failures = vec![("oauth2/token", 500); 10_000];
            proxy.await;
            format!("{} refreshes", 10_000 - site.ebay.world().failures.len())
        }
        Neighbour::Stock => {
            listings::until_swept(site).await;
            let mut rounds = 0;
            while started.elapsed() < 2 * LENGTH {
                rounds += 1;
                stock::post(site, &client, stock::entries(1000, 5 + rounds)).await;
                stock::until_settled(site).await;
            }
            format!("{rounds} times in {:.0} s", started.elapsed().as_secs_f64())
        }
        Neighbour::Sweep => {
            sleep(4 * LENGTH).await;
            format!(
                "{} listings in {:.0} s",
                site.value("SELECT count(*) FROM listings").await,
                started.elapsed().as_secs_f64()
            )
        }
        Neighbour::Erasure => {
            let id = site.send(&deletion("leaver")).await;
            while !shop.ids().contains(&id) {
                sleep(Duration::from_millis(100)).await;
            }
            let seconds = started.elapsed().as_secs_f64();
            assert_eq!(site.value("SELECT erased FROM erasures").await, "20000");
            format!("ends after {seconds:.0} s")
        }
        Neighbour::NewWebhook => {
            let mut second = site.beside().allow_calls();
            if site.is_on_postgres() {
                second.environment.extend(
                    site.environment
                        .clone()
                        .into_iter()
                        .filter(|(name, _)| !name.ends_with("LISTEN")),
                );
                second.add_webhook("archive", free_port()).start().await;
            }
            let left =
                "SELECT inherits_until - inherits_after FROM destinations WHERE name = 'archive'";
            while site.value(left).await != "0" {
                sleep(Duration::from_millis(500)).await;
            }
            let took = started.elapsed();
            sleep(LENGTH.saturating_sub(took)).await;
            format!("ends after {:.0} s", took.as_secs_f64())
        }
        Neighbour::FailingShipments => {
            site.ebay.world().shipping.faults = vec![ErrorBeforeWrite; 100_000];
            let writes = || 100_000 - site.ebay.world().shipping.faults.len();
            let first_tries = async {
                site.ship_many(2000).await;
                while writes() < 2000 {
                    sleep(Duration::from_millis(100)).await;
                }
            };
            // At 20 ms the orders leave the shipments so little that all 2,000 would take most of an hour.
            _ = timeout(6 * LENGTH, first_tries).await;
            sleep(2 * LENGTH).await;
            let (writes, outage, back_at) =
                (writes(), started.elapsed().as_secs_f64(), Instant::now());
            site.ebay.world().shipping.faults.clear();
            while site.ebay.world().fulfillment.orders["a_seller"]
                .iter()
                .all(|it| it.parcels.is_empty())
            {
                sleep(Duration::from_millis(100)).await;
            }
            format!(
                "{writes} writes in {outage:.0} s; moves {:.0} s after eBay's return",
                back_at.elapsed().as_secs_f64()
            )
        }
    }
}
