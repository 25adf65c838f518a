//! Finding events, for the commands and the console alike.

use std::{cmp::Reverse, collections::HashMap};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use crate::{
    event::{Environment, Event, Timestamp},
    notification::{
        document::json,
        pattern::Pattern,
        privacy::UserHash,
        references::{named_orders, search_term, seller_term, tracking_term},
    },
    store::{
        Db, Delivery, ENVIRONMENTS, ID_RETENTION, Query, Result, Row, State, Store, WaitingFetch,
        params, sql::ToValue, unreadable,
    },
};

/// All that is set must hold.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub ids: Vec<Uuid>,
    pub types: Vec<Pattern>,
    pub states: Vec<State>,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    pub app: Option<String>,
    pub subject: Option<String>,
    pub user: Option<String>,
    /// The operator's name for the seller whose events they are.
    pub seller: Option<String>,
    /// An event's id, a subject, a user, an item id, a SKU or a tracking number. It finds all events of an order.
    pub search: Option<String>,
}

/// Rows below a position, the newest first.
#[derive(Clone, Copy, Debug)]
pub struct Page {
    pub before: i64,
    pub limit: usize,
}

impl Page {
    pub fn first(limit: usize) -> Self {
        Self { before: i64::MAX, limit }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct EventRow {
    #[serde(skip)]
    pub seq: i64,
    pub id: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub subject: Option<String>,
    pub app: String,
    pub protocol: String,
    pub received_at: Timestamp,
    pub state: State,
    pub settled_at: Option<Timestamp>,
    /// `whole`, `redacted`, `erased` or `expired`.
    pub content: String,
}

#[derive(Debug, Serialize)]
pub struct EventDetail {
    #[serde(flatten)]
    pub row: EventRow,
    pub history: Vec<Step>,
    pub deliveries: Vec<Delivery>,
    /// The orders that it names and that have not been fetched yet.
    pub fetches: Vec<WaitingFetch>,
    #[serde(skip)]
    pub is_replayable: bool,
    /// As it is published, unless it has been erased or has expired.
    pub event: Option<Value>,
}

#[derive(Debug, Serialize)]
pub struct Step {
    pub at: Timestamp,
    pub state: State,
    pub note: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub destination: Option<String>,
}

const COLUMNS: &str = "seq, id, type, subject, app, protocol, received_at, state, settled_at,
                       coalesce(gone, CASE redacted WHEN 0 THEN 'whole' ELSE 'redacted' END)";

impl EventRow {
    fn read(row: &Row) -> Result<Self> {
        Ok(Self {
            seq: row.get(0)?,
            id: row.get::<Uuid>(1)?.to_string(),
            kind: row.get(2)?,
            subject: row.get(3)?,
            app: row.get(4)?,
            protocol: row.get(5)?,
            received_at: row.get(6)?,
            state: row.get(7)?,
            settled_at: row.get(8)?,
            content: row.get(9)?,
        })
    }

    pub fn order_id(&self) -> Option<&str> {
        self.subject.as_deref().filter(|_| self.kind.starts_with("ebay.order."))
    }

    /// Moves the events of each subject next to its newest one.
    pub fn group_by_subject(rows: &mut [Self]) {
        let mut newest = HashMap::new();
        for row in &*rows {
            newest.entry(row.subject.clone().unwrap_or(row.id.clone())).or_insert(row.seq);
        }
        rows.sort_by_cached_key(|row| {
            Reverse(newest.get(row.subject.as_ref().unwrap_or(&row.id)).copied())
        });
    }
}

/// For this many of the newest orders that a search finds, it adds their other events.
const ORDERS_COMPLETED: usize = 100;
/// The bytes of events that are read for one page.
const MAX_CONTENT: usize = 16 << 20;

type Hasher = fn(Environment, &str) -> Option<UserHash>;

/// A WHERE clause. Only fixed text goes into the SQL; every value is a parameter.
#[derive(Default)]
struct Clause {
    terms: Vec<String>,
    values: Vec<Box<dyn ToValue>>,
}

impl Clause {
    /// Adds a term unless there are no values. Its `?` stands for all of them.
    fn and<T: ToValue + 'static>(&mut self, term: &str, values: impl IntoIterator<Item = T>) {
        let marks = self.bind(values);
        if !marks.is_empty() {
            self.terms.push(term.replace('?', &marks));
        }
    }

    fn bind<T: ToValue + 'static>(&mut self, values: impl IntoIterator<Item = T>) -> String {
        let marks = values.into_iter().map(|value| {
            self.values.push(Box::new(value));
            format!("${}", self.values.len())
        });
        marks.collect::<Vec<_>>().join(", ")
    }

    /// The events with this text in the index, in either environment. A user can be in millions of
    /// events, so this is a subquery that yields them in order and can be left early.
    fn indexed_under(&mut self, db: &Db, text: &str, hash: Hasher) -> Vec<String> {
        let marks = ENVIRONMENTS.map(|environment| self.bind([hash(environment, text)]));
        marks.iter().flat_map(|marks| indexed(db, marks)).collect()
    }

    fn rows<T>(&self, db: &Db, sql: &str, read: impl FnMut(&Row) -> Result<T>) -> Result<Vec<T>> {
        db.rows(sql, &Vec::from_iter(self.values.iter().map(|value| &**value)), read)
    }
}

/// For each part of the index, the events that it has under these hashes.
fn indexed<'a>(db: &Db, marks: &'a str) -> impl Iterator<Item = String> + use<'a> {
    let join = db.ordered_join();
    db.index_parts().iter().map(move |part| {
        format!("(SELECT seq FROM user_index WHERE {part} AND hash IN ({marks})) AS found {join} events USING (seq)")
    })
}

impl Filter {
    /// The index that is likely to lead to the fewest rows.
    fn index(&self) -> Option<&'static str> {
        let has_type = !self.types.is_empty();
        match self.states[..] {
            _ if !self.ids.is_empty() => None,
            _ if self.subject.is_some() => Some("events_by_subject"),
            [_, ..] if !has_type || !self.states.contains(&State::Delivered) => {
                Some("events_by_state")
            }
            _ if has_type => Some("events_by_type"),
            _ => None,
        }
    }

    /// Selects from the events that pass, with one arm for each index that can lead to them.
    pub fn select<T>(
        &self,
        db: &Db,
        (columns, term, order): (&str, &str, &str),
        map: impl FnMut(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut clause = Clause { terms: vec![term.to_owned()], ..Clause::default() };
        clause.and(
            "seq IN (?)",
            self.ids.iter().map(|id| db.seq_of(*id)).collect::<Result<Vec<_>>>()?,
        );
        clause.and("type IN (?)", self.types.iter().flat_map(Pattern::kinds).copied());
        clause.and("state IN (?)", self.states.clone());
        clause.and("received_at >= ?", self.since);
        // The hourly counts say where an hour begins, which spares an index and a scan of all that is older.
        let first = "SELECT min(first_seq) FROM hourly_counts WHERE last_at >= ?";
        clause.and(
            &format!("seq >= ({first})"),
            self.since.filter(|&since| since > db.ago(ID_RETENTION)),
        );
        clause.and("received_at < ?", self.until);
        clause.and("app = ?", self.app.clone());
        clause.and("subject = ?", self.subject.clone());
        let mut arms = Vec::new();
        let from = |source: String| format!("{source} WHERE");
        if let Some(text) = self.search.as_ref().or(self.user.as_ref()) {
            arms.extend(clause.indexed_under(db, text, UserHash::of).into_iter().map(from));
        }
        if let Some(text) = &self.search {
            let orders = db.orders_with_term(text, term)?;
            if !orders.is_empty() {
                let references = clause
                    .bind(orders.iter().flat_map(|id| ENVIRONMENTS.map(|it| search_term(it, id))));
                arms.extend(indexed(db, &references).map(from));
            }
            arms.extend(clause.indexed_under(db, text, search_term).into_iter().map(from));
            let seq =
                clause.bind([text.parse().ok().map(|id| db.seq_of(id)).transpose()?.flatten()]);
            arms.push(format!("{} WHERE seq = {seq} AND", db.by_index("events", None)));
            let subjects = clause.bind(orders.into_iter().chain([text.clone()]));
            arms.push(format!(
                "{} WHERE subject IN ({subjects}) AND",
                db.by_index("events", Some("events_by_subject"))
            ));
        }
        if let Some(name) = &self.seller {
            let in_part = |part| {
                format!(
                    "EXISTS (SELECT 1 FROM user_index AS entry WHERE {part} AND hash IN (?) AND entry.seq = events.seq)"
                )
            };
            let in_any = Vec::from_iter(db.index_parts().iter().map(in_part)).join(" OR ");
            clause.and(
                &format!("({in_any})"),
                ENVIRONMENTS.map(|environment| seller_term(environment, name)),
            );
            if arms.is_empty() {
                arms.extend(clause.indexed_under(db, name, seller_term).into_iter().map(from));
            }
        }
        if arms.is_empty() {
            arms.push(from(db.by_index("events", self.index())));
        }
        let terms = clause.terms.join(" AND ");
        let arms = Vec::from_iter(arms.iter().map(|arm| {
            format!("SELECT * FROM (SELECT {columns} FROM {arm} {terms} {order}) AS arm")
        }));
        clause.rows(db, &format!("{} {order}", arms.join(" UNION ")), map)
    }
}

impl Store {
    pub async fn events(
        &self,
        filter: Filter,
        Page { before, limit }: Page,
    ) -> Result<Vec<EventRow>> {
        let (term, order) = (format!("seq < {before}"), format!("ORDER BY seq DESC LIMIT {limit}"));
        self.read(move |db| filter.select(db, (COLUMNS, &term, &order), EventRow::read)).await
    }

    /// The events behind the position `after`, the oldest first, and the position to go on from.
    pub async fn events_after(&self, filter: Filter, after: i64) -> Result<(Vec<EventRow>, i64)> {
        self.read(move |db| {
            let last: i64 = db.value("SELECT max(seq) FROM events", params![])?.unwrap_or(0);
            let end = last.min(after.saturating_add(10_000));
            let term = format!("seq > {after} AND seq <= {end}");
            Ok((filter.select(db, (COLUMNS, &term, "ORDER BY seq"), EventRow::read)?, end))
        })
        .await
    }

    /// The newest first.
    pub async fn events_about(&self, subjects: Vec<String>, limit: usize) -> Result<Vec<EventRow>> {
        self.read(move |db| {
            let (events, is_listed) = (db.by_index("events", Some("events_by_subject")), db.in_list("subject", "$1"));
            let sql = format!("SELECT {COLUMNS} FROM {events} WHERE subject IS NOT NULL AND {is_listed} ORDER BY seq + 0 DESC LIMIT $2");
            db.rows(&sql, params![subjects, limit], EventRow::read)
        })
        .await
    }

    /// Each of these with its event, unless that is gone or lies beyond `MAX_CONTENT`.
    pub async fn with_content(
        &self,
        rows: Vec<EventRow>,
    ) -> Result<Vec<(EventRow, Option<Event>)>> {
        self.read(move |db| {
            let bodies = db.bodies(&Vec::from_iter(rows.iter().map(|row| row.seq)), MAX_CONTENT)?;
            let events = bodies.iter().map(|body| serde_json::from_slice(body.as_ref()?).ok());
            Ok(rows.iter().cloned().zip(events.chain(std::iter::repeat(None))).collect())
        })
        .await
    }

    pub async fn event(&self, id: Uuid) -> Result<Option<EventDetail>> {
        self.read(move |db| {
            let sql = format!("SELECT {COLUMNS} FROM events WHERE seq = $1");
            let Some(row) = db.row(&sql, params![db.seq_of(id)?], EventRow::read)? else {
                return Ok(None);
            };
            let step = |at, state| Step { at, state, note: None, destination: None };
            let mut history = vec![step(row.received_at, State::Waiting)];
            let sql =
                "SELECT at, state, note, destination FROM history WHERE seq = $1 ORDER BY rowid";
            history.extend(db.rows(sql, params![row.seq], |row| {
                Ok(Step {
                    note: row.get(2)?,
                    destination: row.get(3)?,
                    ..step(row.get(0)?, row.get(1)?)
                })
            })?);
            history.extend(row.settled_at.map(|at| step(at, row.state)));
            let event =
                db.body(row.seq)?.map(|it| json::parse_own(&it)).transpose().map_err(unreadable)?;
            let orders =
                event.as_ref().and_then(|it| named_orders(&Event::deserialize(it).ok()?, None));
            Ok(Some(EventDetail {
                is_replayable: !db.replay_targets(&[row.seq], None)?.is_empty(),
                deliveries: db.deliveries(row.seq)?,
                fetches: orders.map_or(Ok(Vec::new()), |it| db.fetches_of(&it.order_ids))?,
                row,
                history,
                event,
            }))
        })
        .await
    }
}

impl Db<'_> {
    /// The ids of the newest orders with this item id, SKU or tracking number, among the events that pass `condition`.
    fn orders_with_term(&self, text: &str, condition: &str) -> Result<Vec<String>> {
        let mut clause = Clause::default();
        let sources =
            [search_term, tracking_term].map(|hash| clause.indexed_under(self, text, hash));
        let arms: Vec<_> = sources.iter().flatten()
            .map(|source| format!("SELECT seq, subject FROM {source} WHERE {condition} AND type LIKE 'ebay.order.%' AND subject IS NOT NULL"))
            .map(|arm| format!("SELECT * FROM ({arm} ORDER BY seq DESC LIMIT {ORDERS_COMPLETED}) AS arm"))
            .collect();
        let sql = format!("{} ORDER BY seq DESC LIMIT {ORDERS_COMPLETED}", arms.join(" UNION "));
        clause.rows(self, &sql, |row| row.get(1))
    }
}
