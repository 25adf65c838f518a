//! baygate and the peer, turn by turn, each run with a new process, store and queue.

use tokio::process::Command;

use crate::{RUNS, Runs, harness::*, server::Server, table, traffic};

const WARM_UP: usize = 3000;

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Peer,
    /// The last release, which `benches/run` builds.
    Released,
    Current,
    /// This version, with its store at this port.
    Postgres(u16),
    ReleasedOnPostgres(u16),
}

impl Side {
    fn label(self) -> &'static str {
        match self {
            Self::Peer => "Node",
            Self::Released => "the last release",
            Self::Current => "baygate",
            Self::Postgres(_) => "baygate on PostgreSQL",
            Self::ReleasedOnPostgres(_) => "the last release on PostgreSQL",
        }
    }
}

/// The peer gets a quarter of the requests, so that each side runs for some seconds.
fn workloads() -> [(&'static str, Draft, usize); 2] {
    [("deletions", traffic::deletion(), 60_000), ("10 KB sales", traffic::sale(), 32_000)]
}

/// One run of baygate alone, to be watched with a profiler.
pub async fn profile(name: &str, has_broker: bool, side: Side) {
    for (name, draft, count) in workloads().iter().filter(|it| it.0.ends_with(name)) {
        println!("{name}: {:.0?}", run(draft, *count, has_broker, side).await);
    }
}

/// The first side is the peer.
pub async fn compare(sides: &[Side]) {
    table(&["workload", "server", "events/s", "ratio", "peak MB", "share of the peer's"]);
    for (name, draft, count) in workloads() {
        for (sink, has_broker) in [("stdout", false), ("a quorum queue", true)] {
            let mut sides = Vec::from_iter(
                sides.iter().map(|&side| (side, side.label(), Runs::default(), Runs::default())),
            );
            for _ in 0..RUNS {
                for (side, _, rates, memory) in &mut sides {
                    let (rate, megabytes) = run(&draft, count, has_broker, *side).await;
                    rates.0.push(rate);
                    memory.0.push(megabytes);
                }
            }
            let (_, _, peer_rates, peer_memory) = &sides[0];
            for (_, label, rates, memory) in &sides {
                let ratio = rates.median() / peer_rates.median();
                let share = 100.0 * memory.median() / peer_memory.median();
                println!(
                    "| {name} to {sink} | {label} | {rates} | {ratio:.1} | {memory} | {share:.0}% |"
                );
            }
        }
    }
}

async fn run(draft: &Draft, count: usize, has_broker: bool, side: Side) -> (f64, f64) {
    let mut site = Site::new();
    let queue = if has_broker { Some(site.queue("#").await) } else { None };
    let (command, count) = match side {
        Side::Peer => (peer(&site), count / 4),
        Side::Released => (released(&site), count),
        Side::Current => (site.command(&[], "serve"), count),
        Side::Postgres(port) => {
            crate::postgres::use_store(&mut site, port);
            (site.command(&[], "serve"), count / 2)
        }
        Side::ReleasedOnPostgres(port) => {
            crate::postgres::use_store(&mut site, port);
            (released(&site), count / 2)
        }
    };
    let server = Server::start(&site, command).await;
    let requests = traffic::requests(&site, std::slice::from_ref(draft), WARM_UP + count);
    server.rate(&requests[..WARM_UP], queue.as_ref()).await;
    let figures =
        (server.rate(&requests[WARM_UP..], queue.as_ref()).await, server.peak_megabytes());
    server.kill().await;
    if let Some(queue) = queue {
        queue.channel.queue_delete((&*queue.name).into(), Default::default()).await.unwrap();
    }
    figures
}

fn released(site: &Site) -> Command {
    let binary = std::env::var("RELEASED_BINARY").expect("benches/run sets RELEASED_BINARY");
    site.command(&["sh", "-c", r#"exec "$0" serve"#, &binary], "")
}

pub fn peer(site: &Site) -> Command {
    let mut command = Command::new("node");
    command.arg(repository("benches/peer/server.cjs")).envs([
        ("NODE_ENV", "production".to_owned()),
        ("PORT", site.port.to_string()),
        ("AMQP_URL", site.environment.get("BAYGATE_AMQP__URLS").cloned().unwrap_or_default()),
        ("EXCHANGE", site.exchange.clone()),
        ("KEY", site.ebay.signer.key_document().to_string()),
        ("KEYSET", format!("{DEV_ID}{APP_ID}{CERT_ID}")),
    ]);
    command
}
