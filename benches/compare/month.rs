//! What a small shop costs on PostgreSQL: the store's size after a month, and a month's traffic.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::{harness::*, postgres::use_store, table, traffic};

const DAYS: usize = 30;
const DELETIONS: u32 = 7000;
const ORDERS: u32 = 50;
const DAY: Duration = Duration::from_hours(24);
/// Traffic depends on the pauses between events, so it is measured at their true pace. This has two polls.
const MEASURED: Duration = Duration::from_mins(30);

pub async fn play() {
    let postgres = Postgres::running(&[]).await;
    let distance = Distance::to(postgres.port, 0);
    let mut site = Site::for_listings().allow_calls();
    use_store(&mut site, distance.port);
    let shop = site.webhook("shop").await;
    site.set("reconcile.every", "15m").set("reconcile.listings_every", "15m");
    site.set("app.orders.enabled", true).start().await;
    site.add_seller("a_seller").await;
    let listings = site.old_listings("a_seller", 500, 1000);
    site.notify(DELETION).await;

    for _ in 0..DAYS {
        let deletions = traffic::requests(&site, &[traffic::deletion()], DELETIONS as usize);
        traffic::send(site.port, &deletions, None).await;
        for _ in 0..ORDERS {
            sell_and_ship(&site, &listings).await;
        }
        site.until_status("shipments_pending", 0).await;
        site.until_status("backlog", 0).await;
        shop.state().posts.clear();
        // A start runs the hourly jobs. Autovacuum, too, would have had a day.
        site.stop().await;
        site.skip(DAY.as_secs() as i64).await;
        site.start().await;
        postgres.sql("VACUUM ANALYZE").await;
    }
    table(&["after 30 days", "MB"]);
    let sizes = "SELECT '| ' || coalesce(relname, 'all tables') || ' | ' || round(sum(pg_total_relation_size(relid)) / 1e6) || ' |'
                 FROM pg_stat_user_tables GROUP BY ROLLUP (relname) ORDER BY sum(pg_total_relation_size(relid)) DESC LIMIT 6";
    println!("{}", postgres.sql(sizes).await);

    tokio::time::sleep(Duration::from_secs(60)).await;
    let (start, before) = (Instant::now(), distance.traffic());
    sell_and_ship(&site, &listings).await;
    for due in (0..).map(|n| DAY / DELETIONS * n).take_while(|due| *due < MEASURED) {
        sleep_until(start + due).await;
        site.notify(DELETION).await;
    }
    sleep_until(start + MEASURED).await;
    let per_month =
        |bytes: usize| bytes as f64 * DAYS as f64 * DAY.div_duration_f64(MEASURED) / 1e9;
    println!(
        "\nIn 30 days the server sends {:.2} GB, and gets {:.2} GB.",
        per_month(distance.traffic()[0] - before[0]),
        per_month(distance.traffic()[1] - before[1])
    );
}

async fn sell_and_ship(site: &Site, listings: &[u64]) {
    let order = site.ebay.buy(listings[fastrand::usize(..listings.len())], 0, 1).unwrap();
    site.notify_of(order, CONFIRMATION).await;
    let parcel = json!({"carrier": "DHL", "tracking_number": order.to_string()});
    assert_eq!(site.ship(order, parcel).await.0, 202);
}
