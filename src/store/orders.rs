//! The orders that are to be fetched, and what has been published of each order.

use std::time::Duration;

use rusqlite::params;
use serde::Serialize;
use uuid::Uuid;

use super::{CHUNK, Db, ID_RETENTION, Progress, Record, Result, Sql, Store, Stored};
use crate::{
    event::{Environment, Order, Timestamp},
    model::Seller,
    notification::{
        dedup,
        privacy::{self, UserHash},
        references::{Expectation, NamedOrders, search_term},
    },
};

/// A fetch that has failed for this long shows in `status`.
const FAILING_AFTER: Duration = Duration::from_mins(1);

/// A note that an order is to be fetched. All notifications about one order share it.
#[derive(Clone, Debug)]
pub struct Fetch {
    pub id: i64,
    pub order_id: String,
    pub seller: i64,
    /// The id of the last event that named the order.
    pub caused_by: Option<Uuid>,
    pub expectation: Expectation,
    pub noted_at: Timestamp,
    pub attempts: u32,
    /// Since when eBay has not known the order, or not shown what was expected.
    pub unknown_since: Option<Timestamp>,
    pub is_unpaid: bool,
    version: i64,
}

/// What becomes of a [`Fetch`] after an attempt.
#[derive(Debug, PartialEq, Eq)]
pub enum FetchOutcome {
    Done,
    GivenUp,
    /// The seller is gone, or has no token that can fetch orders.
    NoToken,
    Retry {
        wait: Duration,
        is_unknown: bool,
        is_unpaid: bool,
        error: Option<String>,
    },
}

/// What has been published of an order. The formats are the caller's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OrderState {
    pub steps: String,
    /// It is personal: it goes with the buyer's erasure, and is not stored after one.
    pub address: Option<Vec<u8>>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct FetchStatus {
    pub orders_to_fetch: u64,
    /// In the life of the store, like the next.
    pub orders_given_up: u64,
    /// Notifications about an order whose seller has no token that can fetch it.
    pub orders_without_token: u64,
    /// Why an order could not be fetched for over a minute.
    pub order_fetch_error: Option<String>,
}

impl Store {
    /// Resolves when this process has noted an order.
    pub async fn fetch_added(&self) {
        self.0.fetch_added.notified().await;
    }

    /// Notes an order that a poll has found and could not finish.
    pub async fn add_fetch(&self, seller: &Seller, order_id: String) -> Result<()> {
        let (app, environment, seller) = (seller.app.clone(), seller.environment, seller.id);
        self.write(move |db| {
            db.add_fetch((&app, environment), &order_id, seller, None, Expectation::Nothing)
        })
        .await
    }

    /// The fetches that are due. First attempts come before retries.
    pub async fn due_fetches(&self, limit: usize) -> Result<Vec<Fetch>> {
        let sql =
            "SELECT rowid, * FROM order_fetches WHERE (attempts > 0) IN (0, 1) AND due_at <= ?
                   ORDER BY attempts > 0, due_at LIMIT ?";
        self.read(move |db| {
            db.rows(sql, params![db.now, limit], |row| {
                Ok(Fetch {
                    id: row.get("rowid")?,
                    order_id: row.get("order_id")?,
                    seller: row.get("seller")?,
                    caused_by: row.get::<_, Option<_>>("caused_by")?.map(Uuid::from_bytes),
                    expectation: row.get("expectation")?,
                    noted_at: row.get("noted_at")?,
                    attempts: row.get("attempts")?,
                    unknown_since: row.get("unknown_since")?,
                    is_unpaid: row.get("is_unpaid")?,
                    version: row.get("version")?,
                })
            })
        })
        .await
    }

    /// A fetch for which another notification has come meanwhile stays due.
    pub async fn finish_fetch(&self, fetch: &Fetch, outcome: FetchOutcome) -> Result<()> {
        let (id, version) = (fetch.id, fetch.version);
        self.write(move |db| {
            let counter = match outcome {
                FetchOutcome::Done => None,
                FetchOutcome::GivenUp => Some("orders_given_up"),
                FetchOutcome::NoToken => Some("orders_without_token"),
                FetchOutcome::Retry { wait, is_unknown, is_unpaid, error } => {
                    let sql = "UPDATE order_fetches SET attempts = attempts + 1, due_at = ?, is_unpaid = ?,
                                   unknown_since = iif(?, coalesce(unknown_since, ?), NULL), error = ?
                               WHERE rowid = ? AND version = ?";
                    let due_at = Timestamp(db.now.0 + wait);
                    return db.run(sql, params![due_at, is_unpaid, is_unknown, db.now, error, id, version]).map(drop);
                }
            };
            let deleted = db.run("DELETE FROM order_fetches WHERE rowid = ? AND version = ?", [id, version])?;
            counter.filter(|_| deleted == 1).map_or(Ok(()), |name| db.increment(name))
        })
        .await
    }

    pub async fn order_state(&self, seller: &Seller, order_id: &str) -> Result<Option<OrderState>> {
        let key = order_key(seller, order_id);
        self.read(move |db| db.order_state(key)).await
    }

    /// Stores an order's events and its new state together. `None`, and nothing stored, if the state
    /// is no longer `old` because another task or process was faster.
    pub async fn advance_order(
        &self,
        seller: &Seller,
        order: &Order,
        (old, new): (Option<OrderState>, OrderState),
        records: Vec<Record>,
    ) -> Result<Option<Vec<Stored>>> {
        let order_id = order.order_id.as_deref().unwrap_or_default();
        let key = order_key(seller, order_id);
        let mut owners =
            privacy::in_user(seller.environment, &order.buyer.clone().unwrap_or_default());
        // With no buyer, no erasure could find it.
        let address = new.address.filter(|_| !owners.is_empty());
        owners.extend(search_term(seller.environment, order_id));
        self.admit(records.iter().map(Record::size).sum()).await?;
        let stored = self.write(move |db| {
            if db.order_state(key)? != old {
                return Ok(None);
            }
            db.run(
                "INSERT OR REPLACE INTO orders VALUES (?, ?, ?)",
                params![key, new.steps, db.now],
            )?;
            if old.and_then(|it| it.address) != address {
                db.replace_address(key, address.as_deref(), &owners)?;
            }
            records.into_iter().map(|record| db.insert(record)).collect::<Sql<_>>().map(Some)
        });
        stored.await.inspect(|_| self.announce_work())
    }
}

fn order_key(seller: &Seller, order_id: &str) -> i64 {
    dedup::hash(&[seller.environment.as_str(), &seller.app, order_id])
}

impl Db<'_> {
    fn order_state(&self, key: i64) -> Sql<Option<OrderState>> {
        let sql =
            "SELECT state, seq FROM orders LEFT JOIN order_addresses USING (hash) WHERE hash = ?";
        self.row(sql, [key], |row| {
            let address = row.get::<_, Option<i64>>(1)?.map(|seq| self.body(seq)).transpose()?;
            Ok(OrderState { steps: row.get(0)?, address: address.flatten() })
        })
    }

    fn replace_address(&self, key: i64, address: Option<&[u8]>, owners: &[UserHash]) -> Sql<()> {
        if let Some(seq) = self.value("SELECT seq FROM order_addresses WHERE hash = ?", [key])? {
            self.drop_address(seq)?;
        }
        if let Some(address) = address
            && self.erased_among(owners)?.is_empty()
        {
            let seq = self.put_event_body("order address", address, owners)?;
            self.index(seq, owners)?;
            self.run("INSERT INTO order_addresses VALUES (?, ?, ?)", params![seq, key, self.now])?;
        }
        Ok(())
    }

    /// False if this body is no address.
    pub(super) fn drop_address(&self, seq: i64) -> Sql<bool> {
        let is_address = self.run("DELETE FROM order_addresses WHERE seq = ?", [seq])? == 1;
        if is_address {
            self.drop_body(seq)?;
        }
        Ok(is_address)
    }

    /// The events of an order this old have no address, so a change of it means nothing.
    pub(super) fn expire_addresses(&self) -> Sql<Progress> {
        let sql =
            "SELECT seq FROM (SELECT * FROM order_addresses ORDER BY seq LIMIT ?) WHERE at < ?";
        let expired: Vec<i64> = self.column(sql, params![CHUNK / 4, self.ago(ID_RETENTION)])?;
        expired.iter().try_for_each(|&seq| self.drop_address(seq).map(drop))?;
        Ok(Progress::more_if(!expired.is_empty()))
    }

    pub(super) fn add_fetches(
        &self,
        app: (&str, Environment),
        orders: &NamedOrders,
        event: Uuid,
    ) -> Sql<()> {
        let sellers = self.find_sellers(app, &orders.seller)?;
        let Some(&(seller, _)) = sellers.iter().find(|(_, has_whole_orders)| *has_whole_orders)
        else {
            return self.increment("orders_without_token");
        };
        let mut ids = orders.order_ids.iter();
        ids.try_for_each(|id| self.add_fetch(app, id, seller, Some(event), orders.expectation))
    }

    fn add_fetch(
        &self,
        (app, environment): (&str, Environment),
        order_id: &str,
        seller: i64,
        event: Option<Uuid>,
        expectation: Expectation,
    ) -> Sql<()> {
        let sql = "INSERT INTO order_fetches (app, environment, order_id, seller, caused_by, expectation, noted_at, due_at)
                   VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?7)
                   ON CONFLICT DO UPDATE SET caused_by = coalesce(?5, caused_by),
                       expectation = iif(?6 = 'nothing', expectation, ?6), noted_at = ?7, due_at = min(due_at, ?7),
                       version = version + 1, attempts = 0, unknown_since = NULL, is_unpaid = 0, error = NULL";
        let event = event.map(Uuid::into_bytes);
        self.run(sql, params![app, environment, order_id, seller, event, expectation, self.now])
            .map(drop)
    }

    fn increment(&self, name: &str) -> Sql<()> {
        self.run(
            "INSERT INTO meta VALUES (?, 1) ON CONFLICT DO UPDATE SET value = value + 1",
            [name],
        )
        .map(drop)
    }

    pub(super) fn fetch_status(&self) -> Sql<FetchStatus> {
        let failing =
            "SELECT error FROM order_fetches WHERE error NOT NULL AND noted_at < ? LIMIT 1";
        Ok(FetchStatus {
            orders_to_fetch: self.value("SELECT count(*) FROM order_fetches", [])?.unwrap_or(0),
            orders_given_up: self.meta("orders_given_up")?.unwrap_or(0),
            orders_without_token: self.meta("orders_without_token")?.unwrap_or(0),
            order_fetch_error: self.value(failing, [self.ago(FAILING_AFTER)])?,
        })
    }
}
