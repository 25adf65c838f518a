//! The orders that are to be fetched.

use std::time::Duration;

use tracing::warn;
use uuid::Uuid;

use crate::{
    event::{Environment, Timestamp, User},
    model::Seller,
    notification::references::Expectation,
    store::{Db, Query, Record, Result, Row, State, Store, params},
};

/// The most sellers whose fetches are read at one time.
const SELLERS_AT_ONCE: usize = 64;
/// The least time between two log lines about an app's orders that no token can fetch.
const LOG_PAUSE: Duration = Duration::from_mins(1);

/// A note that an order is to be fetched. All notifications about one order share it.
#[derive(Clone, Debug)]
pub struct Fetch {
    pub id: i64,
    pub app: String,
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

    /// Up to `each` due fetches of each seller, first attempts before retries. The sellers come in a
    /// circle that begins behind the one with the id `after`.
    pub async fn due_fetches(
        &self,
        after: i64,
        each: usize,
        under_way: Vec<i64>,
    ) -> Result<Vec<Fetch>> {
        let sellers = "SELECT seller FROM (SELECT DISTINCT seller FROM order_fetches INDEXED BY order_fetches_due WHERE due_at <= ?) AS due
                       ORDER BY seller <= ?, seller LIMIT ?";
        let ids = "SELECT rowid FROM order_fetches INDEXED BY order_fetches_of_seller
                   WHERE seller = ? AND (attempts > 0) IN (FALSE, TRUE) AND due_at <= ? ORDER BY attempts > 0, due_at LIMIT ?";
        self.read(move |db| {
            db.together(|| {
                let mut due = Vec::new();
                for seller in db.column::<i64>(sellers, params![db.now, after, SELLERS_AT_ONCE])? {
                    let ids: Vec<i64> =
                        db.column(ids, params![seller, db.now, each + under_way.len()])?;
                    for id in ids.into_iter().filter(|id| !under_way.contains(id)).take(each) {
                        due.extend(db.row(
                            "SELECT rowid, * FROM order_fetches WHERE rowid = ?",
                            params![id],
                            Fetch::read,
                        )?);
                    }
                }
                Ok(due)
            })
        })
        .await
    }

    /// A fetch for which another notification has come meanwhile stays due.
    pub async fn finish_fetch(&self, fetch: Fetch, outcome: FetchOutcome) -> Result<()> {
        self.write(move |db| {
            let Fetch { id, version, .. } = fetch;
            if let FetchOutcome::Retry { wait, is_unknown, is_unpaid, error } = &outcome {
                let sql = "UPDATE order_fetches SET attempts = attempts + 1, tried_at = ?1, due_at = ?2, is_unpaid = ?3,
                               unknown_since = CASE WHEN ?4 THEN coalesce(unknown_since, ?1) END, error = ?5
                           WHERE rowid = ?6 AND version = ?7";
                return db.execute(sql, params![db.now, Timestamp(db.now.0 + *wait), is_unpaid, is_unknown, error, id, version]);
            }
            let is_ended = db.run("DELETE FROM order_fetches WHERE rowid = ? AND version = ?", params![id, version])? == 1;
            match outcome {
                FetchOutcome::GivenUp if is_ended => {
                    db.add_to_meta("orders_given_up", 1)?;
                    db.note_on_event(fetch.caused_by, "baygate has given up fetching its order; try `baygate orders fetch`")
                }
                FetchOutcome::NoToken if is_ended => db.lack_token(&fetch.app, &fetch.order_id, fetch.caused_by),
                _ => Ok(()),
            }
        })
        .await
    }
}

impl Fetch {
    fn read(row: &Row) -> Result<Self> {
        Ok(Self {
            id: row.get(0)?,
            app: row.named("app")?,
            order_id: row.named("order_id")?,
            seller: row.named("seller")?,
            caused_by: row.named("caused_by")?,
            expectation: row.named("expectation")?,
            noted_at: row.named("noted_at")?,
            attempts: row.named("attempts")?,
            unknown_since: row.named("unknown_since")?,
            is_unpaid: row.named("is_unpaid")?,
            version: row.named("version")?,
        })
    }
}

impl Db<'_> {
    /// For the orders that a new event names. `sellers` are those who may have them, each with whether
    /// its token can fetch whole orders.
    pub fn add_fetches(&self, record: &Record, sellers: &[(i64, bool)]) -> Result<()> {
        let Some(orders) = &record.orders_to_fetch else { return Ok(()) };
        let (app, event) = ((&*record.app, record.environment), Some(record.id));
        let mut ids = orders.order_ids.iter();
        match sellers.iter().find(|(_, has_whole_orders)| *has_whole_orders) {
            Some(&(seller, _)) => {
                ids.try_for_each(|id| self.add_fetch(app, id, seller, event, orders.expectation))
            }
            // eBay's test notifications name no seller, and need no attention.
            None if orders.seller == User::default() => self.add_to_meta("orders_without_token", 1),
            None => self.lack_token(app.0, ids.next().map_or("", |id| id), event),
        }
    }

    pub fn add_fetch(
        &self,
        (app, environment): (&str, Environment),
        order_id: &str,
        seller: i64,
        event: Option<Uuid>,
        expectation: Expectation,
    ) -> Result<()> {
        let sql = "INSERT INTO order_fetches AS old (app, environment, order_id, seller, caused_by, expectation, noted_at, due_at)
                   VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?7) ON CONFLICT (app, environment, order_id, seller)
                   DO UPDATE SET caused_by = coalesce(?5, old.caused_by), expectation = coalesce(nullif(?6, 'nothing'), old.expectation),
                       noted_at = ?7, due_at = CASE WHEN old.due_at < ?7 THEN old.due_at ELSE ?7 END, version = old.version + 1,
                       attempts = 0, tried_at = NULL, unknown_since = NULL, is_unpaid = FALSE, error = NULL";
        self.execute(sql, params![app, environment, order_id, seller, event, expectation, self.now])
    }

    fn lack_token(&self, app: &str, order_id: &str, event: Option<Uuid>) -> Result<()> {
        let name = format!("without_token {app}");
        if self
            .meta::<Timestamp>(&name)?
            .is_none_or(|last| !(self.ago(LOG_PAUSE)..=self.now).contains(&last))
        {
            warn!(
                app,
                order_id,
                "an order gives no ebay.order.paid, because its seller has no token that can fetch it; run `baygate sellers add NAME`"
            );
            self.set_meta(&name, self.now)?;
        }
        self.add_to_meta("orders_without_token", 1)?;
        self.note_on_event(
            event,
            "its order is not fetched, because the seller has no token for that",
        )
    }

    fn note_on_event(&self, event: Option<Uuid>, note: &str) -> Result<()> {
        let Some(seq) = event.map(|id| self.seq_of(id)).transpose()?.flatten() else {
            return Ok(());
        };
        let state = self.value("SELECT state FROM events WHERE seq = ?", params![seq])?;
        self.add_history(seq, self.now, state.unwrap_or(State::Waiting), Some(note), None)
    }

    pub fn reschedule_fetches(&self) -> Result<()> {
        let sql = "UPDATE order_fetches SET due_at = ?1, noted_at = CASE WHEN noted_at < ?1 THEN noted_at ELSE ?1 END
                   WHERE due_at > ?1 AND (attempts = 0 OR tried_at > ?1)";
        self.execute(sql, params![self.now])
    }
}
