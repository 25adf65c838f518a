//! The benchmark behind docs/performance.md. `benches/run` installs what it needs, and passes on the
//! names of the parts to run: `peer`, `latency`, `backlog`, `sizes`, `idle`, `webhooks`, `orders`,
//! `calls`, `listings`, `stock`, `oversold`, `neighbours`, `postgres`, `postgres-idle`, `postgres-month`, `postgres-latency`, `postgres-backlog`, `sellers`,
//! `upgrade`, `day` and `build`.
//! For a profiler there is `profile deletions|sales stdout|queue`, and `postgres-profile` likewise.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::print_stderr,
    clippy::print_stdout
)]

mod alone;
mod calls;
mod first_run;
#[allow(dead_code, unused_imports)]
#[path = "../../tests/gateway/harness/mod.rs"]
mod harness;
mod listings;
mod month;
mod neighbours;
mod orders;
mod peer;
mod postgres;
mod sellers;
mod server;
mod stock;
mod traffic;
mod upgrade;
mod webhooks;

/// How often each figure is measured.
const RUNS: usize = 3;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let parts: Vec<_> = std::env::args().skip(1).filter(|it| !it.starts_with('-')).collect();
    let wants = |part: &str| parts.is_empty() || parts.iter().any(|it| it == part);
    if let [first, name, sink] = &parts[..]
        && first == "profile"
    {
        peer::profile(name, sink == "queue", peer::Side::Current).await;
    }
    if let [first, name, sink] = &parts[..]
        && first == "postgres-profile"
    {
        postgres::profile(name, sink == "queue").await;
    }
    if wants("peer") {
        peer::compare(&[peer::Side::Peer, peer::Side::Released, peer::Side::Current]).await;
    }
    if wants("latency") {
        alone::latency().await;
    }
    if wants("backlog") {
        alone::backlog().await;
    }
    if wants("sizes") {
        alone::sizes().await;
    }
    if wants("idle") {
        alone::idle().await;
    }
    if wants("webhooks") {
        webhooks::compare().await;
        webhooks::beside_a_dead_one().await;
    }
    if wants("orders") {
        orders::latency().await;
        orders::round().await;
    }
    if wants("calls") {
        calls::all().await;
    }
    if wants("listings") {
        listings::all().await;
    }
    if wants("stock") {
        stock::all().await;
    }
    if wants("oversold") {
        stock::oversold().await;
    }
    if wants("neighbours") {
        neighbours::all().await;
    }
    if wants("postgres") {
        postgres::all().await;
    }
    if wants("postgres-idle") {
        postgres::idle().await;
    }
    if wants("postgres-month") {
        month::play().await;
    }
    if wants("postgres-latency") {
        postgres::latency().await;
    }
    if wants("postgres-backlog") {
        postgres::backlog().await;
    }
    if wants("sellers") {
        sellers::many().await;
    }
    if wants("upgrade") {
        upgrade::million().await;
    }
    if wants("day") {
        orders::day().await;
    }
    if wants("build") {
        first_run::compare().await;
    }
}

/// The results of several runs. It prints as the median with the range.
#[derive(Default)]
struct Runs(Vec<f64>);

impl Runs {
    fn quantile(&self, share: f64) -> f64 {
        let mut all = self.0.clone();
        all.sort_by(f64::total_cmp);
        all[((all.len() - 1) as f64 * share).round() as usize]
    }

    fn median(&self) -> f64 {
        self.quantile(0.5)
    }
}

impl std::fmt::Display for Runs {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let ([median, least, most], digits) =
            ([0.5, 0.0, 1.0].map(|it| self.quantile(it)), f.precision().unwrap_or(0));
        write!(f, "{median:.digits$} ({least:.digits$}–{most:.digits$})")
    }
}

fn table(head: &[&str]) {
    println!("\n| {} |\n|{}", head.join(" | "), " --- |".repeat(head.len()));
}
