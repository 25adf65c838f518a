//! Three gateways on one PostgreSQL, with a ledger outside them. `ROUNDS` repeats the faults.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};

use crate::harness::*;

const FULFILLED: &str = "ebay.order.fulfilled";

struct Cluster {
    sites: [Site; 3],
    shop: Receiver,
    /// Those that got a 200, and whose shipment got a 202.
    orders: Vec<u64>,
}

impl Cluster {
    /// They start at the same moment, on an empty database.
    async fn start(url: &str) -> Self {
        let (first, mut shop) = (Site::new(), Receiver::stopped());
        let mut sites = [first.beside(), first.beside(), first].map(Site::allow_calls);
        let exchange = sites[0].exchange.clone();
        for site in &mut sites {
            site.store_in(url)
                .set("app.orders.enabled", true)
                .set("app.exchange", &exchange)
                .add_webhook("shop", shop.port);
        }
        shop.start().await;
        join_all(sites.iter_mut().map(Site::start)).await;
        sites[0].add_seller("a_seller").await;
        Self { sites, shop, orders: Vec::new() }
    }

    /// The position of the gateway that holds this lease.
    async fn holder(&self, job: &str) -> usize {
        let find = async || {
            let status = json_lines(&self.sites[0].run("status --json").await.out).pop()?;
            let holder = status["gateways"]
                .as_array()?
                .iter()
                .find(|it| it["leases"].as_array().unwrap().contains(&json!(job)))?;
            self.sites
                .iter()
                .position(|site| text(&holder["name"]).ends_with(&format!(":{}", site.port)))
        };
        let mut found = None;
        until(job, async || find().await.inspect(|it| found = Some(*it)).is_some()).await;
        found.unwrap()
    }

    /// Sells an order and ships it, each at whichever gateway takes it, and the shipment at two.
    async fn sell_and_ship(&mut self) {
        let ebay = &self.sites[0].ebay;
        let order = ebay.place_order("a_seller", "a_buyer");
        let notice = ebay.signer.sign(&ebay.about_order(order, CONFIRMATION).unwrap());
        let any = || &self.sites[fastrand::usize(..3)];
        until("a 200", async || {
            matches!(notice.post(&client(), &any().route(notice.protocol)).await, Ok((200, _)))
        })
        .await;
        until(PAID, async || self.steps().contains_key(&(order_id(order), PAID.to_owned()))).await;
        let ship = async || {
            let request = client()
                .post(any().admin(&format!("{SELLER}/orders/{}/shipments", order_id(order))));
            let parcel = json!({"carrier": "DHL", "tracking_number": order.to_string()});
            request
                .bearer_auth(API_TOKEN)
                .json(&parcel)
                .send()
                .await
                .is_ok_and(|it| it.status() == 202)
        };
        tokio::join!(until("a 202", ship), until("a 202", ship));
        self.orders.push(order);
    }

    /// The ids of each order's steps.
    fn steps(&self) -> BTreeMap<(String, String), BTreeSet<String>> {
        let mut steps = BTreeMap::<_, BTreeSet<_>>::new();
        for post in self
            .shop
            .state()
            .posts
            .iter()
            .filter(|post| memchr::memmem::find(&post.body, br#""event":"getOrder""#).is_some())
        {
            let event = post.event();
            let step = (
                event["subject"].as_str().unwrap_or_default().to_owned(),
                text(&event["type"]).to_owned(),
            );
            steps.entry(step).or_default().insert(post.id().to_owned());
        }
        steps
    }

    async fn assert_nothing_is_lost(&self, load: Load) {
        self.shop.until_taken(&load.finish().await.acknowledged).await;
        for &order in &self.orders {
            until(FULFILLED, async || {
                self.steps().contains_key(&(order_id(order), FULFILLED.to_owned()))
            })
            .await;
            assert_eq!(self.sites[0].parcels(order).len(), 1);
        }
        assert!(self.steps().values().all(|ids| ids.len() == 1));
        self.sites[1].until_status("failed_jobs", json!({})).await;
    }
}

fn rounds() -> usize {
    std::env::var("ROUNDS").map_or(1, |it| it.parse().unwrap())
}

/// With no fault: one arrival for each notification, and one state that all show.
async fn act_as_one(url: &str) {
    let mut cluster = Cluster::start(url).await;
    let [first, second, third] = &cluster.sites;
    for name in [SALE, DELETION, "ItemRevised"].repeat(10) {
        let notice = first.sign(&draft(name));
        let mut answers = join_all(cluster.sites.iter().map(|site| site.post(&notice))).await;
        answers.sort();
        assert_eq!(answers, ["200 duplicate", "200 duplicate", "200 stored"]);
    }
    // The seller comes back from eBay to another gateway than the one that gave the link.
    second.ebay.world().oauth.return_url = Some(third.url("/ebay/consent").parse().unwrap());
    let (_, link) = second.api("POST", "/api/v1/sellers/other/consent", json!({})).await;
    let agreed = client()
        .get(format!("{}&seller=other&answer=agree", text(&link["url"])))
        .send()
        .await
        .unwrap();
    patient_client()
        .get(agreed.headers()["location"].to_str().unwrap())
        .send()
        .await
        .unwrap()
        .error_for_status()
        .unwrap();
    assert_eq!(first.api("GET", "/api/v1/sellers/other", Value::Null).await.0, 200);

    let load = Load::across(&cluster.sites, 4);
    for _ in 0..5 {
        cluster.sell_and_ship().await;
    }
    assert!(!load.has_seen(503) && !load.has_seen(0));
    cluster.assert_nothing_is_lost(load).await;
    let ids = cluster.shop.ids();
    assert_eq!(BTreeSet::from_iter(&ids).len(), ids.len());
    for site in &cluster.sites {
        assert_eq!(site.metric("baygate_gateways").await, 3.0);
    }
}

#[tokio::test]
async fn three_gateways_act_as_one() {
    act_as_one(&Postgres::running(&[]).await.url()).await;
}

#[tokio::test]
async fn they_do_so_behind_pgbouncer_in_transaction_mode() {
    let postgres = Postgres::running(&[]).await;
    let (port, _pooler) = postgres.pooler().await;
    act_as_one(&store_url(port)).await;
}

/// Each round hits the gateway that has the work, and so goes on to the next.
async fn outlive(fault: &str) {
    let postgres = Postgres::running(&[]).await;
    let mut cluster = Cluster::start(&postgres.url()).await;
    cluster.sites[0].ebay.world().delay = std::time::Duration::from_millis(30);
    let load = Load::across(&cluster.sites, 4);
    for job in ["deliver to `shop`", "send shipments", "fetch orders"].repeat(rounds()) {
        let holder = cluster.holder(job).await;
        cluster.sell_and_ship().await;
        tokio::time::sleep(std::time::Duration::from_millis(fastrand::u64(..200))).await;
        match fault {
            "KILL" => cluster.sites[holder].kill().await,
            "TERM" => cluster.sites[holder].stop().await,
            _ => cluster.sites[holder].signal(fault).await,
        }
        if fault == "TERM" {
            assert_eq!(postgres.sql("SELECT count(*) FROM baygate.gateways").await, "2");
        }
        cluster.sites[(holder + 1) % 3].notify(SALE).await;
        until("another holder", async || cluster.holder(job).await != holder).await;
        cluster.sell_and_ship().await;
        if fault == "STOP" {
            cluster.sites[holder].signal("CONT").await
        } else {
            cluster.sites[holder].start().await
        }
        load.advance(20).await;
    }
    cluster.assert_nothing_is_lost(load).await;
}

#[tokio::test]
async fn kills_lose_nothing() {
    outlive("KILL").await;
}

#[tokio::test]
async fn freezes_lose_nothing() {
    outlive("STOP").await;
}

#[tokio::test]
async fn a_rolling_restart_loses_nothing() {
    outlive("TERM").await;
}

#[tokio::test]
async fn a_gateway_that_freezes_with_the_lock_holds_up_no_answer() {
    let postgres = Postgres::running(&[]).await;
    let cluster = Cluster::start(&postgres.url()).await;
    let holder = cluster.holder("deliver to `shop`").await;
    let (frozen, other) = (&cluster.sites[holder], &cluster.sites[(holder + 1) % 3]);
    let load = Load::across(std::slice::from_ref(frozen), 8);
    until("a freeze inside a transaction", async || {
        frozen.signal("CONT").await;
        load.advance(8).await;
        frozen.signal("STOP").await;
        let sql = "SELECT count(*) FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE locktype = 'advisory' AND granted AND state ~ 'idle'";
        postgres.sql(sql).await != "0"
    })
    .await;
    other.notify(SALE).await;

    // The database has given its lease away, though by its own clock it still has it.
    other.sql("UPDATE leases SET token = token + 1").await;
    frozen.signal("CONT").await;
    frozen.until_logged("no longer holds the lease").await;
    cluster.assert_nothing_is_lost(load).await;
}

#[tokio::test]
async fn a_gateway_that_has_lost_its_lease_while_it_was_frozen_records_nothing() {
    let (postgres, mut site) = (Postgres::running(&[]).await, Site::new());
    let shop = site.store_in(postgres.url()).webhook("shop").await;
    site.start().await;
    // It freezes between its request and the answer.
    let (pid, mut is_first) = (Pid::from_raw(site.pid().parse().unwrap()).unwrap(), true);
    shop.answer_with(move |_| {
        if std::mem::take(&mut is_first) {
            kill_process(pid, Signal::STOP).unwrap();
            // One thread takes the signal, and the others run on until that one gets a core.
            waitid(WaitId::Pid(pid), WaitIdOptions::STOPPED).unwrap();
        }
        204
    });
    let notice = site.sign(&draft(SALE));
    tokio::select! {
        _ = async { site.post(&notice).await; std::future::pending::<()>().await } => {}
        () = until("the request", async || !shop.ids().is_empty()) => {}
    }

    // By its own clock it still has the lease, and no heartbeat can tell it otherwise.
    site.sql("UPDATE leases SET token = token + 1").await;
    let heartbeat = site
        .value(
            "SELECT pg_get_functiondef('heartbeat(text, bigint, text, text, text)'::regprocedure)",
        )
        .await;
    site.sql("DROP FUNCTION heartbeat(text, bigint, text, text, text)").await;
    site.signal("CONT").await;
    site.until_logged("no longer holds the lease to deliver").await;
    assert_eq!(site.value("SELECT count(*) FROM receipts").await, "0");

    site.sql(&heartbeat).await;
    site.until_status("backlog", 0).await;
    assert_eq!(shop.ids().len(), 2);
}

#[tokio::test]
async fn a_gateway_whose_clock_is_ahead_takes_over_a_shipment_and_does_not_send_it_again() {
    let (postgres, mut first) = (Postgres::running(&[]).await, Site::new().allow_calls());
    first.store_in(postgres.url());
    let mut first = first.serving_orders().await;
    let mut second = first.beside().allow_calls();
    second.store_in(postgres.url()).set("app.orders.enabled", true).start_with_clock("+30s").await;
    first.ebay.world().shipping.delay = chrono::TimeDelta::seconds(12);
    first.ebay.world().shipping.faults.push(baygate::simulator::ShippingFault::ErrorAfterWrite);
    let order = first.ship_many(1).await[0];
    until("the write", async || first.parcels(order).len() == 1).await;
    first.stop().await;
    second.until_shipment(order, "state", "sent").await;
    assert_eq!(second.parcels(order).len(), 1);
}

#[tokio::test]
async fn a_second_gateway_that_adds_a_webhook_to_a_large_backlog_costs_the_first_no_200() {
    let (postgres, mut first, down) =
        (Postgres::running(&[]).await, Site::new(), Receiver::stopped());
    first.store_in(postgres.url()).add_webhook("shop", down.port).start().await;
    first.notify("ItemRevised").await;
    first.stop().await;
    first.copy_first_event(200_000).await;
    first.start().await;
    let mut second = first.beside();
    second.store_in(postgres.url()).add_webhook("archive", down.port);

    let load = Load::across(std::slice::from_ref(&first), 4);
    load.advance(20).await;
    second.start().await;
    let inherited =
        "SELECT inherits_after = inherits_until FROM destinations WHERE name = 'archive'";
    until("the backlog to pass on", async || first.value(inherited).await == "t").await;
    assert_eq!(load.finish().await.others, [0; 0]);
    let backlogs = "SELECT count(*) FILTER (WHERE destination = 'archive') = count(*) FILTER (WHERE destination = 'shop') FROM outbox";
    assert_eq!(first.value(backlogs).await, "t");
}

/// Gateways of different versions meet during a deploy, so the numbers of the locks must never change.
#[tokio::test]
async fn a_silent_holder_of_either_lock_loses_its_connection() {
    let postgres = Postgres::running(&[]).await;
    let cluster = Cluster::start(&postgres.url()).await;
    for name in ["baygate", "baygate outcomes"] {
        let digest = format!(r"encode(sha256('{name}\000baygate\000'), 'hex')");
        let _holder = postgres
            .hold(&format!("SELECT pg_advisory_lock(('x' || {digest})::bit(64)::bigint)"))
            .await;
        cluster.shop.until_taken(&[cluster.sites[0].notify(SALE).await]).await;
        until("the holder to go", async || !postgres.is_held().await).await;
        cluster.sites[0].until_status("backlog", 0).await;
    }
}

#[tokio::test]
async fn cut_connections_and_a_crash_of_the_server_lose_nothing() {
    let mut postgres = Postgres::running(&[]).await;
    let cable = Cable::to(postgres.port).await;
    let mut cluster = Cluster::start(&store_url(cable.port)).await;
    let load = Load::across(&cluster.sites, 4);
    for fault in ["unplug", "crash", "unplug", "silence"].repeat(rounds()) {
        cluster.sell_and_ship().await;
        match fault {
            "unplug" => cable.unplug(),
            "silence" => cable.silence(),
            _ => {
                postgres.crash().await;
                postgres.start(&[], None).await;
            }
        }
        load.advance(20).await;
    }
    cluster.assert_nothing_is_lost(load).await;
}

#[tokio::test]
async fn the_promotion_of_a_synchronous_standby_loses_nothing() {
    let (mut primary, mut standby) =
        (Postgres::running(&["synchronous_standby_names=*"]).await, Postgres::stopped());
    standby.start(&[], Some(primary.port)).await;
    let url = primary.url().replace("/shop", &format!(",127.0.0.1:{}/shop", standby.port));
    let mut cluster = Cluster::start(&url).await;
    let load = Load::across(&cluster.sites, 4);
    cluster.sell_and_ship().await;
    primary.crash().await;
    standby.sql("SELECT pg_promote()").await;
    cluster.sell_and_ship().await;
    cluster.assert_nothing_is_lost(load).await;
}

#[tokio::test]
async fn a_dump_has_nothing_of_a_user_whose_order_came_to_another_gateway_at_that_moment() {
    let postgres = Postgres::running(&[]).await;
    let cluster = Cluster::start(&postgres.url()).await;
    let [first, second, third] = &cluster.sites;
    for n in 0..20 {
        let buyer = format!("leaver{n}x");
        let (order, deletion) = (first.ebay.place_order("a_seller", &buyer), deletion(&buyer));
        tokio::join!(
            first.notify_of(order, SALE),
            second.send(&deletion),
            third.notify_of(order, CONFIRMATION)
        );
    }
    first.until_status("orders_to_fetch", 0).await;
    first.until_status("backlog", 0).await;
    until("no trace", async || !first.store_has("leaver").await).await;
    assert!(first.store_has("a_seller").await && !first.store_has("v^1.1").await);
    let posts = Vec::from_iter(
        cluster.shop.taken().iter().map(|post| String::from_utf8_lossy(&post.body).into_owned()),
    );
    for buyer in (0..20).map(|n| format!("leaver{n}x")) {
        assert_says(
            posts.iter().rfind(|body| body.contains(&buyer)).unwrap(),
            &["ebay.account.deleted"],
        );
    }
}

#[tokio::test]
async fn gateways_whose_settings_differ_lose_nothing_and_the_console_lists_them() {
    let (postgres, browser) = (Postgres::running(&[]).await, Browser::start().await);
    let mut cluster = Cluster::start(&postgres.url()).await;
    let [new, old, third] = &mut cluster.sites;
    join_all([new.stop(), third.stop()]).await;
    old.set("app.orders.enabled", false).restart().await;
    // It holds the lease, but only the gateway that comes next can fetch orders.
    assert_eq!(cluster.holder("fetch orders").await, 1);
    let [new, old, _] = &mut cluster.sites;
    let archive = new.webhook("archive").await;
    new.start().await;
    archive.until_taken(&[old.notify("ItemRevised").await]).await;
    let order = new.sell(|_, _| ()).await;
    until(PAID, async || cluster.steps().contains_key(&(order_id(order), PAID.to_owned()))).await;

    let [new, old, _] = &mut cluster.sites;
    browser.open(&old.admin("/")).await;
    browser.until_shown("deliver to archive").await;
    old.run("status").await.ends(0, &[&format!(":{}", new.port), "deliver to `archive`"]);
    old.until_status("backlog", 0).await;
    new.stop().await;
    until("the webhook to go", async || {
        column(old.status().await["destinations"].as_array().unwrap(), "/name") == ["shop"]
    })
    .await;
}
