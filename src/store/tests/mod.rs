//! The store's behaviour. These tests use only what every engine has.

mod delivery_model;
mod neighbours;

use std::sync::{Arc, Mutex};

use chrono::{DateTime, TimeDelta, Utc};
use futures_util::future::join_all;
use serde_json::{Value, json};
use tempfile::TempDir;
use uuid::Uuid;

use super::*;
use crate::{
    config::{Database, Destination},
    event::{Environment, Timestamp, User},
    model::{Feed, NewSeller, Seller, Token},
    secret::{Credential, Secret},
};

/// Where a store lives between restarts, and the clock that only the test moves.
pub struct Home {
    dir: TempDir,
    /// A new schema in the PostgreSQL of `TEST_STORE_URL`, if that is set.
    database: Option<Database>,
    time: Arc<Mutex<DateTime<Utc>>>,
}

impl Home {
    pub fn new() -> Self {
        Self {
            dir: tempfile::tempdir().unwrap(),
            database: std::env::var("TEST_STORE_URL").ok().map(|url| Database {
                schema: format!("test_{}", fastrand::u64(..)),
                ..Database::parse(&url).unwrap()
            }),
            time: Arc::new(DateTime::from_timestamp(1_800_000_000, 0).unwrap().into()),
        }
    }

    pub fn open(&self) -> Store {
        let (settings, time) = (
            StoreSettings {
                dir: self.dir.path().into(),
                database: self.database.clone(),
                ..Default::default()
            },
            self.time.clone(),
        );
        Store::with_clock(&settings, Access::Serve, Some(Clock::new(move || *time.lock().unwrap())))
            .unwrap()
    }

    pub fn advance(&self, seconds: i64) {
        *self.time.lock().unwrap() += TimeDelta::seconds(seconds);
    }
}

impl Store {
    pub fn temporary() -> (TempDir, Self) {
        let home = Home::new();
        *home.time.lock().unwrap() = Utc::now();
        let store = home.open();
        (home.dir, store)
    }

    /// Adds the account `name` to the app `a`, or gives it a new token.
    pub async fn add_seller(&self, name: &str) -> Seller {
        let seller = NewSeller {
            has_whole_listings: false,
            app: "a".to_owned(),
            environment: Environment::Sandbox,
            name: name.to_owned(),
            user: User { username: Some(name.to_owned()), ..User::default() },
            token: Token {
                credential: Credential::Refresh(Secret::random()),
                scopes: None,
                expires_at: None,
            },
            added_at: Timestamp(self.now()),
            has_whole_orders: true,
            needs_check: false,
            may_replace: false,
            subscribe_at: None,
        };
        let (Put::Added(id) | Put::Renewed(id)) = self.put_seller(seller, None).await.unwrap()
        else {
            unreachable!()
        };
        self.seller(id).await.unwrap().unwrap()
    }

    pub async fn crash_writer(&self) {
        self.0.writer.crash().await;
    }

    pub async fn deliver_to(&self, destinations: &[(&str, Option<&str>)]) {
        self.register("a", Environment::Sandbox, "ebay").await.unwrap();
        let destinations = destinations.iter().map(|&(name, kind)| Destination {
            name: name.to_owned(),
            types: kind.map(|it| vec![it.to_owned()]),
            apps: None,
        });
        self.set_destinations(destinations.collect()).await.unwrap();
    }

    /// Records these outcomes, and takes all that is due.
    async fn take(&self, to: &str, outcomes: Vec<(Outgoing, DeliveryOutcome)>) -> Vec<Outgoing> {
        let request =
            BatchRequest { selection: Selection::Due, limit: 1000, in_flight: Arc::default() };
        self.settle_and_take(to.into(), outcomes.into(), request).await.unwrap().unwrap().events
    }
}

pub fn record(
    store: &Store,
    number: u128,
    kind: &str,
    subject: Option<String>,
    mut data: Value,
) -> Record {
    let time = Timestamp(store.now());
    data["origin"] = json!({"protocol": "platform", "app": "a", "environment": "sandbox", "verified_by": "signature", "received_at": time});
    let event = json!({
        "specversion": "1.0", "id": Uuid::from_u128(number).to_string(), "source": "", "type": kind, "subject": subject,
        "time": time, "datacontenttype": "", "data": data,
    });
    Record::new(serde_json::from_value(event).unwrap()).unwrap()
}

#[tokio::test]
async fn a_write_that_fails_or_panics_takes_no_other_with_it_and_leaves_nothing() {
    let (_dir, store) = Store::temporary();
    let writes = (0..60_usize).map(|n| {
        store.write(move |db| {
            db.add_to_meta("sum", 1 << n)?;
            assert_ne!(n % 10, 7);
            db.run(
                if n % 10 == 3 {
                    "INSERT INTO meta (name, value) VALUES ('sum', 0)"
                } else {
                    "DELETE FROM keys"
                },
                params![],
            )
        })
    });
    let failed = join_all(writes)
        .await
        .into_iter()
        .enumerate()
        .filter(|(_, it)| it.is_err())
        .map(|(n, _)| n);
    assert_eq!(Vec::from_iter(failed), Vec::from_iter((0..60).filter(|n| matches!(n % 10, 3 | 7))));
    let sum = (0..60).filter(|n| !matches!(n % 10, 3 | 7)).map(|n| 1_u64 << n).sum();
    assert_eq!(store.read(|db| db.meta("sum")).await.unwrap(), Some::<u64>(sum));
}

#[tokio::test]
async fn an_id_is_known_for_thirty_days_after_its_delivery_and_an_owed_event_never_expires() {
    let home = Home::new();
    let (store, day) = (home.open(), 86_400);
    store.deliver_to(&[("shop", None)]).await;
    let insert = async |number| {
        store.insert(record(&store, number, "ebay.unknown", None, json!({}))).await.unwrap()
    };
    insert(1).await;
    let taken = store.take("shop", Vec::new()).await.remove(0);
    store.take("shop", vec![(taken, DeliveryOutcome::Delivered(None))]).await;
    insert(2).await;
    for (days, is_known) in [(29, true), (2, false)] {
        home.advance(days * day);
        store.expire(Duration::from_hours(24)).await.unwrap();
        assert_eq!(store.knows(Uuid::from_u128(1)).await.unwrap(), is_known);
    }
    assert_eq!(insert(2).await, Stored::Duplicate(Uuid::from_u128(2)));
    assert_eq!(store.take("shop", Vec::new()).await.len(), 1);
}

#[tokio::test]
async fn a_seller_keeps_the_id_and_the_cursors_with_a_new_token_and_the_old_one_changes_nothing() {
    let home = Home::new();
    let store = home.open();
    let old = store.add_seller("north").await;
    home.advance(60);
    let now = Timestamp(store.now());
    store.set_cursor(old.id, Feed::Orders, now, now).await.unwrap();
    home.advance(60);
    let new = store.add_seller("north").await;
    assert_eq!((new.id, new.orders.until, new.listings.until), (old.id, now, old.added_at));

    store.suspend_seller(&old, now, None).await.unwrap();
    store.update_seller(old.clone()).await.unwrap();
    store.remove_rejected_seller(&old).await.unwrap();
    let stored = store.seller(old.id).await.unwrap().unwrap();
    let token = |seller: &Seller| match &seller.token.credential {
        Credential::Refresh(token) => token.expose().to_owned(),
        _ => unreachable!(),
    };
    assert_eq!((stored.suspended_at, token(&stored)), (None, token(&new)));
    assert_ne!(token(&old), token(&new));
}
