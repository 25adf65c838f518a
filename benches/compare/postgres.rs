//! The store in a PostgreSQL on the same cores, with durable commits.

use std::time::{Duration, Instant};

use crate::{
    RUNS, Runs, alone,
    harness::*,
    peer::{self, Side},
    server::Server,
    table,
    traffic::{requests, send},
};

/// On a schema of its own.
pub fn use_store(site: &mut Site, port: u16) {
    site.store_in(store_url(port)).set("store.schema", format!("run_{}", fastrand::u32(..)));
}

pub async fn all() {
    let postgres = Postgres::running(&[]).await;
    peer::compare(&[
        Side::Peer,
        Side::ReleasedOnPostgres(postgres.port),
        Side::Postgres(postgres.port),
    ])
    .await;
}

pub async fn profile(name: &str, has_broker: bool) {
    let postgres = Postgres::running(&[]).await;
    peer::profile(name, has_broker, Side::Postgres(postgres.port)).await;
}

pub async fn latency() {
    let postgres = Postgres::running(&["min_wal_size=512MB"]).await;
    // A server that has run for a while reuses its log files. A new one fills each with zeros first, which
    // holds up a commit for some 40 ms.
    let fill = "SELECT pg_logical_emit_message(false, '', repeat('x', 16000000)) FROM generate_series(1, 24)";
    postgres.sql(fill).await;
    postgres.sql("CHECKPOINT").await;
    alone::until_disk_is_quiet().await;
    table(&[
        "500/s of mixed traffic into a quorum queue, added to each round trip",
        "median, ms",
        "p99, ms",
    ]);
    for (name, port) in [("nothing", postgres.port), ("5 ms", Distance::to(postgres.port, 5).port)]
    {
        let mut figures: [Runs; 2] = Default::default();
        for _ in 0..RUNS {
            let mut site = Site::new();
            use_store(&mut site, port);
            let queue = site.queue("#").await;
            let server = Server::baygate(&site).await;
            server.rate(&requests(&site, &alone::mixed(), 200), Some(&queue)).await;
            let times = send(site.port, &requests(&site, &alone::mixed(), 5000), alone::PACE).await;
            server.until_arrived(Some(&queue), 5200).await;
            figures
                .iter_mut()
                .zip([0.5, 0.99])
                .for_each(|(runs, share)| runs.0.push(times.quantile(share)));
        }
        println!("| {name} | {:.1} | {:.1} |", figures[0], figures[1]);
    }
}

/// It lasts for two rounds of polling. Every statement counts, BEGIN and COMMIT too.
pub async fn idle() {
    const SECONDS: u64 = 30 * 60;
    let postgres = Postgres::running(&["shared_preload_libraries=pg_stat_statements"]).await;
    let (mut site, distance) = (Site::new().allow_calls(), Distance::to(postgres.port, 0));
    use_store(&mut site, distance.port);
    let (_queue, _shop) = (site.queue("#").await, site.webhook("shop").await);
    let _site = site.serving_orders().await;
    tokio::time::sleep(Duration::from_secs(30)).await;
    postgres.sql("CREATE EXTENSION pg_stat_statements; SELECT pg_stat_statements_reset()").await;
    let before = distance.traffic()[0];
    tokio::time::sleep(Duration::from_secs(SECONDS)).await;
    let bytes = (distance.traffic()[0] - before) as f64 / SECONDS as f64;
    let calls = postgres
        .sql("SELECT sum(calls) FROM pg_stat_statements WHERE userid = 'baygate'::regrole")
        .await;
    println!(
        "\nAn idle gateway: {:.1} statements and {bytes:.0} bytes a second, or {:.2} GB in 30 days.",
        calls.parse::<f64>().unwrap() / SECONDS as f64,
        bytes * 30.0 * 86_400.0 / 1e9
    );
}

pub async fn backlog() {
    let postgres = Postgres::running(&[]).await;
    let on_postgres = || {
        let mut site = alone::without_broker();
        use_store(&mut site, postgres.port);
        site
    };
    let (site, drafts, started) = (on_postgres(), alone::small_sales(), Instant::now());
    let _server = Server::baygate(&site).await;
    for _ in 0..1_000_000 / alone::STEP {
        alone::intake(&site, &drafts).await;
    }
    let [mut full, mut empty]: [Runs; 2] = Default::default();
    for _ in 0..RUNS {
        let other = on_postgres();
        let _server = Server::baygate(&other).await;
        empty.0.push(alone::intake(&other, &drafts).await);
        full.0.push(alone::intake(&site, &drafts).await);
    }
    println!(
        "\nIntake with a million waiting: {full} events/s, and with none {empty}. That took {:.0?}.",
        started.elapsed()
    );
}
