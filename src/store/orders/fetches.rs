//! The orders that are to be fetched. Each is a task, which all notifications about the order share.

use std::{collections::BTreeMap, time::Duration};

use serde::Serialize;
use tracing::warn;
use uuid::Uuid;

use crate::{
    event::{Environment, Timestamp, User},
    model::{
        Seller,
        task::{FETCH, NewTask},
    },
    notification::references::Expectation,
    store::{
        Db, Effect, Page, Query, Record, Result, State, Store, TaskStatus,
        delivery::outcomes::HistoryEntry, params, sellers::lookup::SellerKeys, sql::Params,
    },
};

/// The least time between two log lines about an app's orders that no token can fetch.
const LOG_PAUSE: Duration = Duration::from_mins(1);
const NO_TOKEN: &str = "its order is not fetched, because the seller has no token for that";
const GIVEN_UP: &str = "baygate has given up fetching its order; try `baygate orders fetch`";

#[derive(Clone, Debug, Default, Serialize)]
pub struct FetchStatus {
    pub orders_to_fetch: u64,
    /// In the life of the store, like the next.
    pub orders_given_up: u64,
    /// Notifications about an order whose seller has no token that can fetch it.
    pub orders_without_token: u64,
    /// When the last of those came, to the minute, by app.
    pub orders_without_token_at: BTreeMap<String, Timestamp>,
    /// The daily limit that holds up an order, or why one could not be fetched for over a minute.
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
    /// Notes an order that a poll has found and could not finish.
    pub async fn add_fetch(&self, seller: &Seller, order_id: &str) -> Result<()> {
        let (app, now) = ((&*seller.app, seller.environment), Timestamp(self.now()));
        self.add_tasks(FETCH, vec![new_fetch(app, seller.id, order_id, Expectation::Nothing, now)])
            .await
    }

    /// The newest first.
    pub async fn waiting_fetches(&self, Page { before, limit }: Page) -> Result<Vec<WaitingFetch>> {
        let condition = "due_at IS NOT NULL AND id < $2 ORDER BY id DESC LIMIT $3";
        self.read(move |db| db.waiting_fetches(condition, params![FETCH.name, before, limit])).await
    }

    pub async fn fetches_of(&self, order_id: String) -> Result<Vec<WaitingFetch>> {
        self.read(move |db| db.fetches_of(std::slice::from_ref(&order_id))).await
    }
}

pub(super) fn new_fetch(
    app: (&str, Environment),
    seller: i64,
    order_id: &str,
    expectation: Expectation,
    now: Timestamp,
) -> NewTask {
    NewTask {
        key: order_id.to_owned(),
        subject: Some(order_id.to_owned()),
        data: (expectation != Expectation::Nothing).then(|| expectation.as_str().to_owned()),
        ..NewTask::new(app, seller, now)
    }
}

impl Effect {
    pub fn fetch_given_up() -> Self {
        Self::new(|db, fetch| {
            db.add_to_meta("orders_given_up", 1)?;
            db.note_on_event(fetch.caused_by, GIVEN_UP)
        })
    }

    pub fn fetch_without_token() -> Self {
        Self::new(|db, fetch| {
            db.add_to_meta("orders_without_token", 1)?;
            db.warn_of_no_token(&fetch.app, &fetch.key)?;
            db.note_on_event(fetch.caused_by, NO_TOKEN)
        })
    }
}

impl Db<'_> {
    /// For the orders that new events name. Each event comes with its `seq` and its state.
    pub fn add_fetches(
        &self,
        events: &[(&Record, i64, State)],
        sellers: &SellerKeys,
    ) -> Result<()> {
        let (mut fetches, mut notes, mut without_token, mut apps) =
            (Vec::new(), Vec::new(), 0, BTreeMap::new());
        for &(record, seq, state) in events {
            let Some(orders) = &record.orders_to_fetch else { continue };
            if let Some(seller) =
                sellers.find(record.app(), &orders.seller).find(|it| it.has_whole_orders)
            {
                fetches.extend(orders.order_ids.iter().map(|id| NewTask {
                    caused_by: Some(record.id),
                    ..new_fetch(record.app(), seller.id, id, orders.expectation, self.now)
                }));
                continue;
            }
            without_token += 1;
            // eBay's test notifications name no seller, and need no attention.
            if orders.seller != User::default() {
                apps.entry(&record.app).or_insert(orders.order_ids.first());
                notes.push(HistoryEntry {
                    seq,
                    at: self.now,
                    state,
                    note: Some(NO_TOKEN),
                    destination: None,
                });
            }
        }
        if without_token > 0 {
            self.add_to_meta("orders_without_token", without_token)?;
        }
        apps.into_iter().try_for_each(|(app, order_id)| {
            self.warn_of_no_token(app, order_id.map_or("", |it| it))
        })?;
        self.add_history(notes)?;
        self.add_tasks(FETCH, fetches)
    }

    fn warn_of_no_token(&self, app: &str, order_id: &str) -> Result<()> {
        let name = format!("without_token {app}");
        if self
            .meta::<Timestamp>(&name)?
            .is_some_and(|last| (self.ago(LOG_PAUSE)..=self.now).contains(&last))
        {
            return Ok(());
        }
        warn!(
            app,
            order_id,
            "an order gives no ebay.order.paid, because its seller has no token that can fetch it; run `baygate sellers add NAME`"
        );
        self.set_meta(&name, self.now)
    }

    fn note_on_event(&self, event: Option<Uuid>, note: &str) -> Result<()> {
        let Some(seq) = event.map(|id| self.seq_of(id)).transpose()?.flatten() else {
            return Ok(());
        };
        let sql = "INSERT INTO history (seq, at, state, note) SELECT seq, $2, state, $3 FROM events WHERE seq = $1";
        self.execute(sql, params![seq, self.now, note])
    }

    pub fn fetches_of(&self, order_ids: &[String]) -> Result<Vec<WaitingFetch>> {
        let condition =
            format!("subject IS NOT NULL AND {} ORDER BY id", self.in_list("subject", "$2"));
        self.waiting_fetches(&condition, params![FETCH.name, order_ids.to_vec()])
    }

    /// `$1` is the kind.
    fn waiting_fetches(&self, condition: &str, values: Params) -> Result<Vec<WaitingFetch>> {
        let fetches = self.tasks(&format!("kind = $1 AND {condition}"), values)?;
        let ids = Vec::from_iter(fetches.iter().map(|fetch| fetch.seller));
        let sellers = self.sellers(&self.in_list("seq", "$1"), params![ids])?;
        let waiting = fetches.into_iter().map(|fetch| {
            let seller = sellers.iter().find(|seller| seller.id == fetch.seller);
            let reason = match (&fetch.error, fetch.reason.as_deref()) {
                _ if seller.is_none() => {
                    "the seller has been removed or erased, so it will not be fetched"
                }
                _ if seller.is_some_and(|it| it.suspended_at.is_some()) => {
                    "the seller is suspended"
                }
                (Some(error), _) => error,
                (None, Some("unknown")) => "eBay does not show the order, or its last change, yet",
                (None, Some("unpaid")) => "a payment or a refund is pending",
                (None, _) => "it has not had its turn yet",
            };
            WaitingFetch {
                position: fetch.id,
                reason: reason.to_owned(),
                app: fetch.app,
                order_id: fetch.key,
                seller: seller.map(|it| it.name.clone()),
                noted_at: fetch.added_at,
                attempts: fetch.attempts,
                last_attempt_at: fetch.tried_at,
                next_attempt_at: fetch.due_at.unwrap_or(self.now),
            }
        });
        Ok(waiting.collect())
    }

    pub fn fetch_status(&self, tasks: TaskStatus) -> Result<FetchStatus> {
        let sql = "SELECT substr(name, 15), value FROM meta WHERE name LIKE 'without_token %'";
        let without_token_at = self.ask(sql, params![], |row| row.try_into())?;
        Ok(FetchStatus {
            orders_to_fetch: tasks.pending,
            orders_given_up: self.meta("orders_given_up")?.unwrap_or(0),
            orders_without_token: self.meta("orders_without_token")?.unwrap_or(0),
            orders_without_token_at: self.wait(without_token_at)?.into_iter().collect(),
            order_fetch_error: tasks.limit.or(tasks.error),
        })
    }
}
