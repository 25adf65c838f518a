//! Calls to eBay: what the proxy adds, what calls that hang cost intake, and how soon `fulfilled` comes.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::time::sleep_until;

use crate::{
    RUNS, Runs,
    harness::*,
    orders::{DELAY, arrivals},
    table, traffic,
};

const STOCK: &str = "/sell/inventory/v1/bulk_update_price_quantity";
/// It has no quantity, since a listing takes only 250 a day.
const NEW_STOCK: &str = r#"{"requests":[{"sku":"MUG"}]}"#;

/// The median and p99 of each run, for one row.
#[derive(Default)]
struct Row([Runs; 2]);

impl Row {
    fn add(&mut self, times: &Runs) {
        self.0
            .iter_mut()
            .zip([0.5, 0.99])
            .for_each(|(runs, share)| runs.0.push(times.quantile(share)));
    }
}

pub async fn all() {
    let names = [
        "a call straight to the simulator, at 200 a second",
        "the same through the proxy",
        "a notification, at 500 a second",
        "the same while 500 calls hang",
        "from a shipment to `fulfilled`, at 20 a second",
    ];
    let mut rows: [Row; 5] = Default::default();
    for _ in 0..RUNS {
        let mut site = Site::new().allow_calls();
        site.set("app.calls.lend_tokens", true);
        let mut site = site.serving_orders().await;
        let (client, proxy) = (patient_client(), site.admin(&format!("{SELLER}/ebay{STOCK}")));
        site.inventory_listing("MUG", 1);
        let loan =
            client.post(site.admin(&format!("{SELLER}/token"))).bearer_auth(API_TOKEN).send().await;
        let loan: Value = loan.unwrap().json().await.unwrap();
        let direct = site.ebay.url.join(STOCK).unwrap().to_string();
        rows[0].add(&calls(&client, &direct, text(&loan["access_token"])).await);
        rows[1].add(&calls(&client, &proxy, API_TOKEN).await);

        rows[2].add(&notifications(&site).await);
        site.ebay.world().hanging.push(STOCK.to_owned());
        site.ebay.world().calls.clear();
        let hanging = [(); 500].map(|()| {
            tokio::spawn(client.post(&proxy).bearer_auth(API_TOKEN).body(NEW_STOCK).send())
        });
        until("the calls to hang", async || site.ebay.calls(STOCK) == 500).await;
        rows[3].add(&notifications(&site).await);
        site.ebay.world().hanging.clear();
        join_all(hanging).await;

        site.stop().await;
        rows[4].add(&shipments(&site, &client).await);
    }
    table(&["what", "median, ms", "p99, ms"]);
    for (name, Row([median, p99])) in names.iter().zip(rows) {
        println!("| {name} | {median:.1} | {p99:.1} |");
    }
}

async fn calls(client: &reqwest::Client, url: &str, token: &str) -> Runs {
    let start = Instant::now();
    let call = async |n: u32| {
        sleep_until((start + Duration::from_millis(5) * n).into()).await;
        let sent = Instant::now();
        let answer = client
            .post(url)
            .bearer_auth(token)
            .header("content-language", "de-DE")
            .body(NEW_STOCK)
            .send()
            .await
            .unwrap();
        answer.error_for_status().unwrap().bytes().await.unwrap();
        sent.elapsed().as_secs_f64() * 1000.0
    };
    Runs(join_all((0..2000).map(call)).await)
}

async fn notifications(site: &Site) -> Runs {
    let requests = traffic::requests(site, &[draft("ItemRevised")], 2500);
    traffic::send(site.port, &requests, Some(Duration::from_millis(2))).await
}

async fn shipments(site: &Site, client: &reqwest::Client) -> Runs {
    let sellers = Vec::from_iter((0..10).map(|n| format!("seller{n}")));
    let mut gateway = site.command(&[], "serve").spawn().unwrap();
    until("the gateway", async || listens(site.admin_port).await).await;
    for seller in &sellers {
        site.add_seller(seller).await;
    }
    site.ebay.world().delay = DELAY;
    let start = Instant::now();
    let ship = async |(n, seller): (u32, &String)| {
        let due = start + Duration::from_millis(50) * n;
        sleep_until(due.into()).await;
        let order = order_id(site.ebay.place_order(seller, "a_buyer"));
        let request =
            client.post(site.admin(&format!("/api/v1/sellers/{seller}/orders/{order}/shipments")));
        let parcel = json!({"carrier": "DHL", "tracking_number": n.to_string()});
        assert_eq!(
            request.bearer_auth(API_TOKEN).json(&parcel).send().await.unwrap().status(),
            202
        );
        (order, due)
    };
    let shipping = join_all((0..400).zip(sellers.iter().cycle()).map(ship));
    let (sent, fulfilled) =
        tokio::join!(shipping, arrivals(&mut gateway, "ebay.order.fulfilled", 400));
    Runs(sent.iter().map(|(id, due)| (fulfilled[id] - *due).as_secs_f64() * 1000.0).collect())
}
