//! Faults under load. Each test keeps a ledger of every 200, and finds each on the queue afterwards.

use std::time::Duration;

use lapin::types::AMQPValue;
use tokio::process::Command;

use crate::harness::*;

#[tokio::test]
async fn twenty_kills_lose_nothing() {
    let (mut site, mut random) = (Site::new(), fastrand::Rng::with_seed(9));
    let mut queue = site.queue("#").await;
    let (steady, flaky) = (site.webhook("steady").await, site.webhook("flaky").await);
    flaky.answer_with(|_| if fastrand::u8(..5) == 0 { 500 } else { 200 });
    let load = Load::start(&site, 16);
    // `scripts/soak` asks for more.
    for _ in 0..std::env::var("KILLS").map_or(20, |it| it.parse().unwrap()) {
        site.start().await;
        load.advance(random.usize(..40)).await;
        tokio::time::sleep(Duration::from_micros(random.u64(..200_000))).await;
        site.kill().await;
    }
    site.start().await;
    let ledger = load.finish().await;
    flaky.answer_with(|_| 200);
    ledger.find_on(&mut queue).await;
    steady.until_taken(&ledger.acknowledged).await;
    flaky.until_taken(&ledger.acknowledged).await;
}

#[tokio::test]
async fn a_broker_that_is_absent_killed_or_blocked_delays_no_answer() {
    let (mut site, mut rabbit) = (Site::new(), Rabbit::stopped());
    site.publish_to(rabbit.url()).start().await;
    let load = Load::start(&site, 1);
    load.advance(20).await;
    assert_eq!(client().get(site.admin("/readyz")).send().await.unwrap().status(), 200);
    rabbit.start().await;
    drop(Queue::bound(&rabbit, &site.exchange, "#").await);
    until("a delivery", async || !site.rows("events list --state delivered").await.is_empty())
        .await;
    // RabbitMQ 3.10 forgets how to start a quorum queue that is under a second old.
    load.advance(200).await;
    rabbit.kill();
    site.until_status("broker_up", false).await;
    load.advance(50).await;
    rabbit.start().await;
    site.until_status("broker_up", true).await;
    let (first, mut queue) =
        (load.finish().await, Queue::bound(&rabbit, &site.exchange, "#").await);
    first.assert_all_in_time();
    first.find_on(&mut queue).await;

    let load = Load::start(&site, 1);
    rabbit.ctl("set_vm_memory_high_watermark 0").await;
    site.until_logged("the broker blocks publishers").await;
    load.advance(50).await;
    rabbit.ctl("set_vm_memory_high_watermark 0.9").await;
    let second = load.finish().await;
    second.assert_all_in_time();
    assert_eq!(second.find_on(&mut queue).await, second.acknowledged);
}

#[tokio::test]
async fn a_connection_that_goes_silent_is_replaced() {
    let mut site = Site::new();
    let (mut queue, cable) = (site.queue("#").await, Cable::to(Rabbit::shared().await.port).await);
    site.publish_to(format!("amqp://127.0.0.1:{}", cable.port)).start().await;
    site.until_status("broker_up", true).await;
    let load = Load::start(&site, 1);
    load.advance(30).await;
    cable.silence();
    load.advance(100).await;
    let ledger = load.finish().await;
    assert_eq!(ledger.find_on(&mut queue).await, ledger.acknowledged);
}

#[tokio::test]
async fn a_full_queue_holds_up_only_its_type_and_subjects_and_gets_the_rest_in_order() {
    let (mut site, rabbit) = (Site::new(), Rabbit::shared().await);
    let limit = [
        ("x-max-length", AMQPValue::LongInt(10)),
        ("x-overflow", AMQPValue::LongString("reject-publish".into())),
    ];
    let mut healthy = site.queue("#").await;
    let mut full = Queue::with(rabbit, &format!("{}.full", site.exchange), "#", &limit).await;
    let (name, exchange) = ((&*full.name).into(), (&*site.exchange).into());
    full.channel
        .queue_bind(
            name,
            exchange,
            "ebay.order.created".into(),
            Default::default(),
            Default::default(),
        )
        .await
        .unwrap();
    site.start().await;
    let mut sales = Vec::new();
    until("a rejection", async || {
        let is_rejected = site.status().await["broker"]
            .to_string()
            .contains("rejects events of type ebay.order.created");
        if !is_rejected {
            sales.push(site.notify(SALE).await);
        }
        is_rejected
    })
    .await;
    for order in 1..=5 {
        sales.push(site.send(&draft(SALE).with("@ID@", order)).await);
    }
    let behind = site.send(&draft(CHECKOUT).with("@ID@", 5)).await;
    let free = site.notify(CHECKOUT).await;
    let mut seen = Vec::new();
    while seen.last() != Some(&free) {
        seen.push(text(&healthy.event().await["id"]).to_owned());
    }
    assert!(!seen.contains(&behind) && !seen.contains(sales.last().unwrap()));

    let ledger = Ledger { acknowledged: sales, ..Ledger::default() };
    assert_eq!(ledger.find_on(&mut full).await, ledger.acknowledged);
    while seen.last() != Some(&behind) {
        seen.push(text(&healthy.event().await["id"]).to_owned());
    }
    assert_eq!(seen.iter().rev().nth(1), ledger.acknowledged.last());
    assert!(
        seen.iter().all(|id| seen.iter().filter(|other| *other == id).count() <= 3),
        "{seen:?}"
    );
    site.until_status("broker_up", true).await;
}

#[tokio::test]
async fn a_queue_of_the_settings_that_someone_deletes_is_declared_again() {
    let mut site = Site::new();
    let (other, name) = (site.queue("#").await, format!("{}.declared", site.exchange));
    site.set("amqp.queues.0.name", &name)
        .set("amqp.queues.0.bindings", "ebay.order.#")
        .start()
        .await;
    site.until_status("broker_up", true).await;
    other.channel.queue_delete((&*name).into(), Default::default()).await.unwrap();
    until("the queue and its binding", async || {
        site.notify(SALE).await;
        let asker = Queue::bound(Rabbit::shared().await, &site.exchange, "#").await;
        asker
            .channel
            .basic_get((&*name).into(), Default::default())
            .await
            .is_ok_and(|it| it.is_some())
    })
    .await;
}

/// RabbitMQ 3 has no limit by default, so only `scripts/soak` sees the loss that this guards against.
#[tokio::test]
async fn a_queue_of_the_settings_keeps_an_event_that_its_consumer_keeps_crashing_on() {
    let (mut site, rabbit) = (Site::new(), Rabbit::shared().await);
    let (released, new) = (site.queue("nothing").await.name, format!("{}.new", site.exchange));
    for (n, name) in [&released, &new].into_iter().enumerate() {
        site.set(&format!("amqp.queues.{n}.name"), name)
            .set(&format!("amqp.queues.{n}.bindings"), "ebay.#");
    }
    site.start().await;
    let sale = site.notify(SALE).await;
    site.until_status("backlog", 0).await;
    assert!(!site.read("log").contains("cannot declare"));

    let said = site.run("doctor").await.out;
    assert!(said.contains(&format!("`{released}` drops")) && !said.contains(&new), "{said}");
    rabbit
        .ctl(
            &said
                .split("`rabbitmqctl ")
                .nth(1)
                .unwrap()
                .split('`')
                .next()
                .unwrap()
                .replace('\'', ""),
        )
        .await;
    site.set("amqp.management_url", format!("http://127.0.0.1:{}", rabbit.management_port));
    until("the policy", async || {
        site.run("doctor").await.out.contains(&format!("`{released}` keeps"))
    })
    .await;
    for name in [&released, &new] {
        for _ in 0..25 {
            until("the event again", async || {
                let consumer =
                    Queue::bound(rabbit, &format!("{}.consumer", site.exchange), "nothing").await;
                let message =
                    consumer.channel.basic_get((&**name).into(), Default::default()).await.unwrap();
                consumer.channel.close(200, "crashed".into()).await.unwrap();
                message.is_some_and(|it| String::from_utf8_lossy(&it.data).contains(&sale))
            })
            .await;
        }
    }
}

/// A limit on the size of files fails writes as a full disk does, and takes no privilege.
#[tokio::test]
async fn on_sqlite_a_full_disk_gives_503_and_never_a_false_200() {
    need("prlimit");
    let mut site = Site::new();
    let mut queue = site.queue("#").await;
    site.start().await;
    let load = Load::start(&site, 8);
    let room = async |site: &Site, bytes| {
        tool(Command::new("prlimit").args(["--pid", &site.pid(), &format!("--fsize={bytes}:")]))
            .await
    };
    let is_ready = async |site: &Site| {
        client().get(site.admin("/readyz")).send().await.unwrap().status() == 200
    };
    load.advance(50).await;
    room(&site, "500000").await;
    until("a 503", async || load.has_seen(503) && !is_ready(&site).await).await;
    room(&site, "unlimited").await;
    load.advance(50).await;
    assert!(is_ready(&site).await);
    // What only memory had would now be lost.
    room(&site, "1").await;
    until("the next failure", async || !is_ready(&site).await).await;
    site.kill().await;
    site.start().await;
    load.advance(20).await;
    load.finish().await.find_on(&mut queue).await;
}

#[tokio::test]
async fn on_sqlite_two_gateways_outlive_the_quorum_leader_and_share_an_erasure() {
    let mut nodes = [(); 3].map(|()| Rabbit::stopped());
    let members: String = (nodes.iter().enumerate())
        .map(|(n, it)| format!("cluster_formation.classic_config.nodes.{n} = {}\n", it.name))
        .collect();
    for node in &mut nodes {
        node.configure("[].", &format!("cluster_formation.peer_discovery_backend = classic_config\ncluster_formation.discovery_retry_limit = 1\n{members}"));
        node.start().await;
    }
    let (mut a, mut b) = (Site::new(), Site::new());
    b.exchange = a.exchange.clone();
    drop(Queue::bound(&nodes[0], &a.exchange, "#").await);
    let listed = nodes[1].ctl("list_queues leader members").await;
    assert_says(&listed, &[&format!("\n{}\t", nodes[0].name), &nodes[1].name, &nodes[2].name]);
    let urls = nodes.each_ref().map(Rabbit::url).join(",");
    for site in [&mut a, &mut b] {
        site.set("app.exchange", site.exchange.clone()).publish_to(urls.clone()).start().await;
        site.until_status("broker_up", true).await;
    }
    let twice = draft(SALE).with("@ID@", 1).with_user("a_buyer", "leaving_buyer");
    assert_eq!(a.send(&twice).await, b.send(&twice).await);

    let loads = [Load::start(&a, 2), Load::start(&b, 2)];
    loads[0].advance(100).await;
    nodes[0].kill();
    loads[1].advance(300).await;
    let [first, second] = loads;
    let (mut ledger, other) = (first.finish().await, second.finish().await);
    ledger.acknowledged.extend(other.acknowledged);
    b.until_status("backlog", 0).await;
    b.stop().await;
    ledger.acknowledged.push(a.send(&deletion("leaving_buyer")).await);
    ledger.find_on(&mut Queue::bound(&nodes[1], &a.exchange, "#").await).await;
    assert!(b.store_has("leaving_buyer").await);
    b.start().await;
    until("both to erase", async || {
        !a.store_has("leaving_buyer").await && !b.store_has("leaving_buyer").await
    })
    .await;
    assert!(column(&b.rows("erase --list").await, "/cause").contains(&"peer"));
}

/// `kill -9` leaves the system's cache alone, so only a trace can show the sync.
#[tokio::test]
async fn on_sqlite_the_log_is_synced_before_the_200_is_written() {
    need("strace");
    let mut site = Site::new();
    let trace =
        "strace -f -D -y -s 5000 -o trace -e trace=pwrite64,fsync,fdatasync,write,writev,sendto";
    site.publish_to(format!("amqp://127.0.0.1:{}", free_port()));
    site.start_in(&trace.split(' ').collect::<Vec<_>>()).await;
    let mut ids = Vec::new();
    for name in [SALE, DELETION].repeat(5) {
        ids.push(site.notify(name).await);
    }
    site.stop().await;
    let trace = site.read("trace");
    let lines: Vec<_> = trace.lines().collect();
    for id in ids {
        let find = |from: usize, fits: &dyn Fn(&str) -> bool| {
            from + lines[from..].iter().position(|it| fits(it)).unwrap()
        };
        let written =
            find(0, &|it| it.contains("pwrite64(") && it.contains("db-wal") && it.contains(&id));
        let begun = find(written, &|it| it.contains("sync(") && it.contains("db-wal"));
        let synced = find(begun, &|it| it.contains("sync") && it.ends_with("= 0"));
        assert!(synced < find(0, &|it| it.contains("200 OK") && it.contains(&id)), "{id}");
    }
}

/// The kernel then drops the pages, and the next sync succeeds without them.
#[tokio::test]
async fn on_sqlite_after_a_failed_sync_nothing_is_answered_from_that_log() {
    need("strace");
    let mut site = Site::new();
    let trace = "strace -f -D -y -o trace -e trace=fdatasync,ftruncate,write,writev,sendto -e inject=fdatasync:error=EIO:when=30";
    site.publish_to(format!("amqp://127.0.0.1:{}", free_port()));
    site.start_in(&trace.split(' ').collect::<Vec<_>>()).await;
    for _ in 0..40 {
        let sale = site.sign(&draft(SALE));
        until("a 200", async || site.post(&sale).await.starts_with("200")).await;
    }
    assert_eq!(site.status().await["backlog"], 40);
    site.stop().await;
    let trace = site.read("trace");
    let mut later = trace.lines().skip_while(|it| !it.contains("INJECTED"));
    let next = later
        .find(|it| it.contains("200 OK") || it.contains("ftruncate(") && it.contains("db-wal>, 0"));
    assert!(next.unwrap().contains("ftruncate("), "{next:?}");
}
