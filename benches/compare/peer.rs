//! baygate and the peer, turn by turn, each run with a new process, store and queue.

use tokio::process::Command;

use crate::{RUNS, Runs, harness::*, server::Server, table, traffic};

const WARM_UP: usize = 3000;

/// The peer gets a quarter of the requests, so that each side runs for some seconds.
fn workloads() -> [(&'static str, Draft, usize); 2] {
    [("deletions", traffic::deletion(), 60_000), ("10 KB sales", traffic::sale(), 32_000)]
}

/// One run of baygate alone, to be watched with a profiler.
pub async fn profile(name: &str, has_broker: bool) {
    for (name, draft, count) in workloads().iter().filter(|it| it.0.ends_with(name)) {
        println!("{name}: {:.0?}", run(draft, *count, has_broker, false).await);
    }
}

pub async fn compare() {
    table(&[
        "workload",
        "peer, events/s",
        "baygate, events/s",
        "ratio",
        "peer, peak MB",
        "baygate, peak MB",
    ]);
    for (name, draft, count) in workloads() {
        for (sink, has_broker) in [("stdout", false), ("a quorum queue", true)] {
            let mut sides: [[Runs; 2]; 2] = Default::default();
            for _ in 0..RUNS {
                for ([rates, memory], is_peer) in sides.iter_mut().zip([true, false]) {
                    let (rate, megabytes) =
                        run(&draft, if is_peer { count / 4 } else { count }, has_broker, is_peer)
                            .await;
                    rates.0.push(rate);
                    memory.0.push(megabytes);
                }
            }
            let [[theirs, their_memory], [ours, our_memory]] = sides;
            let ratio = ours.median() / theirs.median();
            println!(
                "| {name} to {sink} | {theirs} | {ours} | {ratio:.1} | {their_memory} | {our_memory} |"
            );
        }
    }
}

async fn run(draft: &Draft, count: usize, has_broker: bool, is_peer: bool) -> (f64, f64) {
    let mut site = Site::new();
    let queue = if has_broker { Some(site.queue("#").await) } else { None };
    let server = if is_peer {
        Server::start(&site, peer(&site)).await
    } else {
        Server::baygate(&site).await
    };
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
