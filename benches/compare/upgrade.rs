//! The upgrade of a large store from format 1.

use std::time::Instant;

use crate::{RUNS, Runs, harness::*, server::Server, table};

pub async fn million() {
    table(&["events of format 1", "until the gateway listens, s", "peak MB"]);
    for count in [100_000, 1_000_000] {
        let [mut seconds, mut memory]: [Runs; 2] = Default::default();
        for _ in 0..RUNS {
            let mut site = Site::with_large_store_of_format_1(count, &["waiting", "delivered"]);
            site.publish_to(format!("amqp://127.0.0.1:{}", free_port()));
            let (start, server) = (Instant::now(), Server::baygate(&site).await);
            seconds.0.push(start.elapsed().as_secs_f64());
            memory.0.push(server.peak_megabytes());
            assert_eq!(site.status().await["backlog"], count / 2 + 1);
        }
        println!("| {count} | {seconds:.1} | {memory} |");
    }
}
