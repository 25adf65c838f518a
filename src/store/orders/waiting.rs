//! The fetches that wait, as the operator sees them.

use std::{collections::BTreeMap, time::Duration};

use serde::Serialize;

use crate::{
    event::Timestamp,
    store::{Db, Page, Query, Result, Store, params, sql::Params},
};

/// A fetch that has failed for this long shows in `status`.
const FAILING_AFTER: Duration = Duration::from_mins(1);

#[derive(Clone, Debug, Default, Serialize)]
pub struct FetchStatus {
    pub orders_to_fetch: u64,
    /// In the life of the store, like the next.
    pub orders_given_up: u64,
    /// Notifications about an order whose seller has no token that can fetch it.
    pub orders_without_token: u64,
    /// When the last of those came, to the minute, by app.
    pub orders_without_token_at: BTreeMap<String, Timestamp>,
    /// Why an order could not be fetched for over a minute.
    pub order_fetch_error: Option<String>,
}

#[derive(Clone, Debug, Serialize)]
pub struct WaitingFetch {
    #[serde(skip)]
    pub position: i64,
    pub app: String,
    pub order_id: String,
    pub seller: Option<String>,
    pub noted_at: Timestamp,
    pub attempts: u32,
    pub last_attempt_at: Option<Timestamp>,
    pub next_attempt_at: Timestamp,
    /// The last error, or what else it waits for.
    pub reason: String,
}

impl Store {
    /// The newest first.
    pub async fn waiting_fetches(&self, Page { before, limit }: Page) -> Result<Vec<WaitingFetch>> {
        self.read(move |db| {
            db.waiting_fetches(
                "fetches.rowid < ? ORDER BY fetches.rowid DESC LIMIT ?",
                params![before, limit],
            )
        })
        .await
    }

    pub async fn fetches_of(&self, order_id: String) -> Result<Vec<WaitingFetch>> {
        self.read(move |db| db.fetches_of(std::slice::from_ref(&order_id))).await
    }
}

impl Db<'_> {
    pub fn fetches_of(&self, order_ids: &[String]) -> Result<Vec<WaitingFetch>> {
        let each = order_ids.iter().map(|id| self.waiting_fetches("order_id = ?", params![id]));
        Ok(each.collect::<Result<Vec<_>>>()?.concat())
    }

    fn waiting_fetches(&self, condition: &str, values: Params) -> Result<Vec<WaitingFetch>> {
        let sql = format!(
            "SELECT fetches.rowid, fetches.app, order_id, seller, noted_at, attempts, tried_at, due_at, CASE
                 WHEN suspended_at IS NOT NULL THEN 'the seller is suspended'
                 WHEN error IS NOT NULL THEN error
                 WHEN unknown_since IS NOT NULL THEN 'eBay does not show the order, or its last change, yet'
                 WHEN is_unpaid THEN 'a payment or a refund is pending'
                 ELSE 'it has not had its turn yet' END
             FROM order_fetches AS fetches LEFT JOIN sellers ON seq = seller WHERE {condition}"
        );
        self.rows(&sql, values, |row| {
            Ok(WaitingFetch {
                position: row.get(0)?,
                app: row.get(1)?,
                order_id: row.get(2)?,
                seller: self.seller_name(row.get(3)?)?,
                noted_at: row.get(4)?,
                attempts: row.get(5)?,
                last_attempt_at: row.get(6)?,
                next_attempt_at: row.get(7)?,
                reason: row.get(8)?,
            })
        })
    }

    pub fn fetch_status(&self) -> Result<FetchStatus> {
        let failing =
            "SELECT error FROM order_fetches WHERE error IS NOT NULL AND noted_at < ? LIMIT 1";
        let without_token =
            "SELECT substr(name, 15), value FROM meta WHERE name LIKE 'without_token %'";
        Ok(FetchStatus {
            orders_to_fetch: self
                .value("SELECT count(*) FROM order_fetches", params![])?
                .unwrap_or(0),
            orders_given_up: self.meta("orders_given_up")?.unwrap_or(0),
            orders_without_token: self.meta("orders_without_token")?.unwrap_or(0),
            orders_without_token_at: self
                .rows(without_token, params![], |row| row.try_into())?
                .into_iter()
                .collect(),
            order_fetch_error: self.value(failing, params![self.ago(FAILING_AFTER)])?,
        })
    }
}
