//! Whether the number of sellers matters to intake, the API and the console.

use std::time::Instant;

use futures_util::{StreamExt, stream};

use crate::{RUNS, Runs, harness::*, server::Server, table, traffic};

async fn gateway_with(count: usize) -> (Site, Server) {
    let mut site = Site::new();
    // eBay's default limits do not allow so many sign-ups in a day.
    let resources = ["GetOrders", "commerce.identity.user", "commerce.notification"];
    site.ebay.world().limits.changed.extend(resources.map(|it| (it, 10_000_000)));
    let server = Server::baygate(site.set("admin.api_token", API_TOKEN)).await;
    let connect = async |n| {
        let (status, row) = site.put_seller(&format!("customer-{n}"), &format!("seller{n}")).await;
        assert_eq!(status, 201, "{row}");
    };
    stream::iter(0..count).for_each_concurrent(8, connect).await;
    server.until_arrived(None, count).await;
    (site, server)
}

async fn milliseconds(request: impl Fn() -> reqwest::RequestBuilder) -> Runs {
    let mut times = Runs::default();
    for _ in 0..RUNS {
        let start = Instant::now();
        request().send().await.unwrap().error_for_status().unwrap().bytes().await.unwrap();
        times.0.push(start.elapsed().as_secs_f64() * 1000.0);
    }
    times
}

/// Sales of many users cost more to index, connected or not. So each gateway gets both kinds of traffic.
pub async fn many() {
    let counts = [5, 5000];
    let gateways = [gateway_with(counts[0]).await, gateway_with(counts[1]).await];
    let mut rates: [[Runs; 2]; 2] = Default::default();
    for (side, selling) in [(0, 0), (1, 0), (0, 1), (1, 1)].repeat(RUNS) {
        let (site, server) = &gateways[side];
        let sale = |n| draft(SALE).with_user("a_seller", &format!("seller{n}"));
        let drafts = Vec::from_iter((0..counts[selling]).map(sale));
        let rate = server.rate(&traffic::requests(site, &drafts, 20_000), None).await;
        rates[side][selling].0.push(rate);
    }
    table(&[
        "connected sellers",
        "sales of 5 users, events/s",
        "sales of 5000 users, events/s",
        "the API's list, ms",
        "the console's page, ms",
    ]);
    for ((count, [few, many]), (site, _)) in counts.iter().zip(rates).zip(&gateways) {
        assert!(!site.rows("events list --seller customer-4 --type ebay.order.#").await.is_empty());
        let client = client();
        let list =
            milliseconds(|| client.get(site.admin("/api/v1/sellers")).bearer_auth(API_TOKEN)).await;
        let page = milliseconds(|| client.get(site.admin("/sellers"))).await;
        println!("| {count} | {few} | {many} | {list:.1} | {page:.1} |");
    }
}
