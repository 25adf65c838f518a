//! Long or plentiful work in the store holds up nothing above it.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures_util::FutureExt;

use super::*;
use crate::model::quota::{Api, Purpose};

const SALE: &str = "ebay.order.created";
const DELETION: &str = "ebay.account.deleted";

/// Queues writes that take 5 ms each, and counts those that have run.
fn flood(
    store: &Store,
    priority: Priority,
    writes: usize,
) -> (Arc<AtomicUsize>, tokio::task::JoinSet<Result<usize>>) {
    let (count, mut tasks) = (Arc::<AtomicUsize>::default(), tokio::task::JoinSet::new());
    for _ in 0..writes {
        let (store, count) = (store.clone(), count.clone());
        let slow = move |_: &Db| {
            std::thread::sleep(Duration::from_millis(5));
            Ok(count.fetch_add(1, Relaxed))
        };
        tasks.spawn(async move { store.write_at(priority, slow).await });
    }
    (count, tasks)
}

#[tokio::test]
async fn more_low_writes_than_their_queue_holds_keep_no_higher_one_waiting() {
    let (_dir, store) = Store::temporary();
    store.deliver_to(&[]).await;
    let (count, mut tasks) = flood(&store, Priority::Low, 900);
    tasks.join_next().await;
    store.insert(record(&store, 1, SALE, None, json!({}))).await.unwrap();
    store.write_at(Priority::Medium, |_| Ok(())).await.unwrap();
    assert!(count.load(Relaxed) < 200, "{count:?}");
}

#[tokio::test]
async fn a_low_write_gets_its_turn_among_high_ones_that_never_let_up() {
    let (_dir, store) = Store::temporary();
    let (count, mut tasks) = flood(&store, Priority::High, 5000);
    tasks.join_next().await;
    store.write(|_| Ok(())).await.unwrap();
    // It is the oldest once those have run that were in the queue before it.
    assert!(count.load(Relaxed) < 900, "{count:?}");
}

fn sale(store: &Store, number: u128, order: Value) -> Record {
    let subject = order["order_id"].as_str().map(str::to_owned);
    record(store, number, SALE, subject, json!({"order": order, "payload": order}))
}

async fn deliver_all(store: &Store, to: &str) -> Vec<Outgoing> {
    let (mut all, mut outcomes) = (Vec::new(), Vec::new());
    while let taken @ [_, ..] = &store.take(to, outcomes).await[..] {
        outcomes = taken.iter().map(|it| (it.clone(), DeliveryOutcome::Delivered(None))).collect();
        all.extend_from_slice(taken);
    }
    all
}

#[tokio::test]
async fn a_long_erasure_holds_up_only_its_own_event_and_nobody_gets_the_users_data_meanwhile() {
    let (_dir, store) = Store::temporary();
    store.deliver_to(&[("shop", None)]).await;
    let (leaver, other) = (json!({"username": "leaver"}), json!({"username": "other"}));
    // Only the oldest event says whose order this is, and the sweep comes to it last.
    store.insert(sale(&store, 1, json!({"order_id": "1-1", "buyer": leaver}))).await.unwrap();
    store.insert(sale(&store, 6, json!({"order_id": "2-2", "buyer": leaver}))).await.unwrap();
    join_all((10..1010).map(|n| store.insert(sale(&store, n, json!({"seller": leaver}))))).await;
    deliver_all(&store, "shop").await;
    let first = Filter { ids: vec![Uuid::from_u128(10)], ..Filter::default() };
    store.replay(&store.replayable(first, None).await.unwrap(), None, drop).await.unwrap();
    let nameless = json!({"order_id": "1-1", "shipping_address": {"street1": "Secret Street"}});
    store.insert(sale(&store, 2, nameless)).await.unwrap();
    store.insert(sale(&store, 3, json!({"seller": leaver}))).await.unwrap();
    store.insert(record(&store, 4, DELETION, None, json!({"account": leaver}))).await.unwrap();
    store.insert(sale(&store, 5, json!({"seller": other}))).await.unwrap();

    let returned = json!({"return": {"line_items": [{"order_id": "2-2"}]}});
    store.insert(record(&store, 7, "ebay.return.created", None, returned)).await.unwrap();

    let whole = async || {
        let rows = store.events(Filter::default(), Page::first(2000)).await.unwrap();
        rows.iter().filter(|row| row.content == "whole").count()
    };
    let sent = deliver_all(&store, "shop").await;
    assert_eq!(Vec::from_iter(sent.iter().map(|it| it.id.as_u128())), [2, 3, 5, 7]);
    assert!(String::from_utf8_lossy(&sent[3].json).contains(r#""redacted":true"#));
    for json in sent.iter().map(|it| String::from_utf8_lossy(&it.json)) {
        assert!(!json.contains("leaver") && !json.contains("Secret Street"), "{json}");
    }
    assert!(whole().await > 500);

    store.scrub().await.unwrap();
    assert_eq!(whole().await, 2);
    assert_eq!(
        Vec::from_iter(deliver_all(&store, "shop").await.iter().map(|it| it.id.as_u128())),
        [4]
    );
}

#[tokio::test]
async fn a_new_destination_inherits_a_large_backlog_in_order_though_the_old_one_takes_it_at_once() {
    let home = Home::new();
    let store = home.open();
    store.deliver_to(&[("old", None)]).await;
    for first in (0..5000).step_by(500) {
        join_all((first..first + 500).map(|n| store.insert(sale(&store, n, json!({}))))).await;
    }
    store.deliver_to(&[("old", None), ("new", None)]).await;
    let inherited = store.status().await.unwrap().destinations.remove(0);
    assert!(inherited.name == "new" && inherited.backlog < 5000, "{inherited:?}");
    drop(store);

    let store = home.open();
    store.insert(sale(&store, 5000, json!({}))).await.unwrap();
    for to in ["old", "new"] {
        let seqs = Vec::from_iter(deliver_all(&store, to).await.iter().map(|it| it.seq));
        assert!(seqs.len() == 5001 && seqs.is_sorted(), "{to}");
    }
}

#[tokio::test]
async fn calls_far_from_a_limit_cost_few_writes_and_none_is_allowed_beyond_it() {
    let (_dir, store) = Store::temporary();
    let stored =
        async || store.read(|db| db.all_usage()).await.unwrap().get("a").map_or(0, |it| it[0].used);
    assert!(store.keep_call_counts().now_or_never().is_none());
    let (mut allowed, mut writes, mut last) = (0, 0, 0);
    // The budget is 1,500.
    while store.spend_call("a", Api::Trading, Purpose::Order, 0.3).await.unwrap() {
        allowed += 1;
        if allowed % 100 == 0 {
            store.save_call_counts().await.unwrap();
        }
        let now = stored().await;
        assert!(allowed - now <= 256);
        writes += u32::from(std::mem::replace(&mut last, now) != now && allowed <= 400);
    }
    assert_eq!((allowed, stored().await, writes), (1500, 1500, 4));
}
