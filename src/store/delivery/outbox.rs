//! Choosing what a destination is sent next. This comes after the unfinished erasures, so that
//! no event can overtake one.
//!
//! An event that must wait for an earlier one is parked. It leaves the range that the next search
//! reads, so no backlog is ever scanned twice.

use std::{
    collections::{HashMap, HashSet},
    sync::LazyLock,
};

use chrono::{DateTime, Utc};

use super::rules::{Due, Outgoing, Route};
use crate::{
    event::Timestamp,
    notification::catalogue::ACCOUNT_DELETED,
    store::{Db, Progress, Query, Result, Row, State, Store, params, sql::Params, unreadable},
};

/// A batch ends once it has this many bytes.
const BATCH_BYTES: usize = 1 << 20;

#[derive(Debug, Default)]
pub struct Batch {
    pub events: Vec<Outgoing>,
    /// Whether a bound has ended the search, so that more may wait.
    pub has_more: bool,
}

/// The oldest event of a route that is unrouted or stalled by a rejection.
#[derive(Clone, Debug)]
pub struct RouteHead {
    pub seq: i64,
    pub route: Route,
    pub kind: String,
    /// Whether its wait is over, or began at a time that the clock has been put back from.
    pub is_due: bool,
}

/// Why the events of a route wait together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    Unrouted,
    Rejected,
}

/// Which events a webhook is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Selection {
    /// The retries that are due, then new events.
    Due,
    /// Only those that have not failed yet.
    Untried,
    /// To see whether the endpoint is back: the oldest event, whether or not it is due.
    Oldest,
    /// The same with another event, in case the oldest is the cause.
    Next,
}

/// A range of the index `outbox_due`: a state, and the earliest and the latest turn.
type Range = (State, Due, Due);

impl Selection {
    fn ranges(self, now: Timestamp) -> Vec<Range> {
        let first = (Due::First, Due::First);
        let spans: &[_] = match self {
            Self::Due => &[(Due::Resumed, Due::Retry(now)), first],
            Self::Untried => &[(Due::Resumed, Due::Resumed), first],
            Self::Oldest | Self::Next => {
                &[(Due::First, Due::Retry(Timestamp(DateTime::<Utc>::MAX_UTC)))]
            }
        };
        let states = [State::Waiting, State::Replaying].into_iter();
        states.flat_map(|state| spans.iter().map(move |&(from, to)| (state, from, to))).collect()
    }
}

const COLUMNS: &str = "seq, id, type, events.subject, app || ' ' || environment || ' ' || type,
    (SELECT exchange FROM apps WHERE name = app AND environment = events.environment),
    received_at, outbox.replays, attempts, tried_at, failures, failing_since, outbox.state, redacted";

/// The events of one range.
static DUE: LazyLock<String> = LazyLock::new(|| {
    format!(
        "SELECT {COLUMNS} FROM (SELECT * FROM outbox INDEXED BY outbox_due
             WHERE route IS NULL AND destination = ? AND state = ? AND due_at BETWEEN ? AND ? ORDER BY due_at, seq LIMIT ?
         ) AS outbox CROSS JOIN events USING (seq) ORDER BY due_at, seq"
    )
});

impl Outgoing {
    fn read(row: &Row) -> Result<Self> {
        Ok(Self {
            seq: row.get(0)?,
            id: row.get(1)?,
            kind: row.get(2)?,
            subject: row.get(3)?,
            route: Route(row.get(4)?),
            exchange: row.get(5)?,
            received_at: row.get(6)?,
            replays: row.get(7)?,
            attempts: row.get(8)?,
            tried_at: row.get(9)?,
            failures: row.get(10)?,
            failing_since: row.get(11)?,
            state: row.get(12)?,
            redactions: row.get(13)?,
            json: bytes::Bytes::new(),
        })
    }
}

impl Store {
    /// For a destination that keeps the order: up to `limit` waiting events, the oldest first.
    pub async fn waiting(&self, to: &'static str, limit: usize) -> Result<Batch> {
        self.after_erasures(move |db| db.next_batch(to, Selection::Due, limit, None)).await
    }

    /// The oldest events that are held on these routes and came before `before`.
    pub async fn held_on(
        &self,
        (to, hold): (&'static str, Hold),
        routes: Vec<Route>,
        before: i64,
        limit: usize,
    ) -> Result<Vec<Outgoing>> {
        self.after_erasures(move |db| {
            let sql = "SELECT seq FROM outbox INDEXED BY outbox_routes
                       WHERE destination = ? AND (state = 'unrouted') = ? AND route = ? AND seq < ?
                       ORDER BY seq LIMIT ?";
            let mut seqs: Vec<i64> = Vec::new();
            for Route(route) in &routes {
                let before = seqs.get(limit - 1).copied().unwrap_or(before);
                seqs.extend(db.column::<i64>(
                    sql,
                    params![to, hold == Hold::Unrouted, route, before, limit],
                )?);
                seqs.sort_unstable();
                seqs.truncate(limit);
            }
            let events = db.together(|| {
                let mut events = Vec::new();
                for &seq in &seqs {
                    let Some(event) =
                        db.outgoing("seq = ? AND destination = ?", params![seq, to])?.pop()
                    else {
                        continue;
                    };
                    if hold == Hold::Rejected && db.is_behind_its_subject(to, &event)? {
                        break;
                    }
                    events.push(event);
                }
                Ok(events)
            })?;
            Ok(db.with_bodies(events, false)?.events)
        })
        .await
    }

    /// Each route that has such events, the oldest first.
    pub async fn route_heads(&self, to: &'static str, hold: Hold) -> Result<Vec<RouteHead>> {
        self.read(move |db| db.route_heads(to, hold)).await
    }

    pub(super) async fn after_erasures<T: Send + 'static>(
        &self,
        job: impl Fn(&Db) -> Result<T> + Clone + Send + 'static,
    ) -> Result<T> {
        self.write_until_done(move |db| {
            (db.sweep()? == Progress::Done).then(|| job(db)).transpose()
        })
        .await
    }
}

impl Db<'_> {
    /// With `in_flight`, the events may arrive in any order, so no two have the same subject.
    pub fn next_batch(
        &self,
        to: &str,
        selection: Selection,
        limit: usize,
        in_flight: Option<&[Outgoing]>,
    ) -> Result<Batch> {
        let under_way = in_flight.unwrap_or_default();
        let mut busy: HashSet<_> = under_way.iter().filter_map(|it| it.subject.clone()).collect();
        let (stalled, candidates) = self.together(|| {
            let (stalled, has_held) = (self.route_heads(to, Hold::Rejected)?, self.has_held(to)?);
            let mut candidates = self.candidates(to, selection, limit + under_way.len())?;
            candidates.retain(|event| under_way.iter().all(|it| it.seq != event.seq));
            let each = candidates
                .into_iter()
                .map(|event| Ok((has_held && self.is_behind_its_subject(to, &event)?, event)));
            Ok((stalled, each.collect::<Result<Vec<_>>>()?))
        })?;
        let (mut events, mut parked, mut is_any_outdated) =
            (Vec::new(), Vec::<(Outgoing, bool)>::new(), None);
        let mut first_parked = HashMap::<String, i64>::new();
        for (is_behind, event) in candidates {
            if events.len() == limit {
                break;
            }
            let is_stalled = stalled.iter().any(|head| head.route == event.route);
            let is_busy = event.subject.as_ref().is_some_and(|subject| busy.contains(subject));
            let follows_parked = event
                .subject
                .as_ref()
                .and_then(|it| first_parked.get(it))
                .is_some_and(|seq| *seq < event.seq);
            if is_stalled || is_busy || is_behind || follows_parked {
                if let Some(subject) = event.subject.clone().filter(|_| !follows_parked) {
                    first_parked.insert(subject, event.seq);
                }
                parked.push((event, is_stalled));
                continue;
            }
            // A request that began before an erasure may still carry the user's data.
            if event.kind == ACCOUNT_DELETED && is_any_outdated.is_none() {
                is_any_outdated = Some(self.together(|| self.is_any_outdated(under_way))?);
            }
            if event.kind != ACCOUNT_DELETED || is_any_outdated == Some(false) {
                busy.extend(event.subject.clone().filter(|_| in_flight.is_some()));
                events.push(event);
            }
        }
        let sql = "UPDATE outbox SET due_at = ?, subject = ?, route = ? WHERE seq = ? AND destination = ?";
        self.in_bulk(|| {
            parked.iter().try_for_each(|(event, is_stalled)| {
                self.execute(
                    sql,
                    params![
                        Due::Parked,
                        event.subject,
                        is_stalled.then_some(&event.route.0),
                        event.seq,
                        to
                    ],
                )
            })
        })?;
        let has_more = !parked.is_empty() || events.len() == limit;
        self.with_bodies(events, has_more)
    }

    fn candidates(&self, to: &str, selection: Selection, limit: usize) -> Result<Vec<Outgoing>> {
        let mut events = Vec::new();
        if selection == Selection::Oldest {
            let failed = "destination = ?1 AND seq = (SELECT min(seq) FROM outbox INDEXED BY outbox_due
                          WHERE route IS NULL AND destination = ?1 AND state = 'waiting' AND due_at > ?2 AND failures = 0)";
            events.extend(self.outgoing(failed, params![to, Due::First])?);
        }
        for (state, from, until) in selection.ranges(self.now) {
            if events.len() < limit {
                events.extend(self.rows(
                    &DUE,
                    params![to, state, from, until, limit],
                    Outgoing::read,
                )?);
            }
        }
        events.dedup_by_key(|event| event.seq);
        events.truncate(limit);
        Ok(events)
    }

    fn outgoing(&self, condition: &str, values: Params) -> Result<Vec<Outgoing>> {
        self.rows(
            &format!(
                "SELECT {COLUMNS} FROM outbox CROSS JOIN events USING (seq) WHERE {condition}"
            ),
            values,
            Outgoing::read,
        )
    }

    /// The first of these, as many as a batch can hold.
    fn with_bodies(&self, events: Vec<Outgoing>, has_more: bool) -> Result<Batch> {
        let bodies =
            self.bodies(&Vec::from_iter(events.iter().map(|event| event.seq)), BATCH_BYTES)?;
        let has_more = has_more || bodies.len() < events.len();
        let events = events.into_iter().zip(bodies).map(|(event, json)| {
            Ok(Outgoing {
                json: json.ok_or_else(|| unreadable("an event that is owed has no body"))?.into(),
                ..event
            })
        });
        Ok(Batch { events: events.collect::<Result<_>>()?, has_more })
    }

    pub fn has_held(&self, to: &str) -> Result<bool> {
        let sql = "SELECT 1 FROM outbox INDEXED BY outbox_subjects WHERE destination = ? AND subject IS NOT NULL ORDER BY subject LIMIT 1";
        self.exists(sql, params![to])
    }

    /// Whether an earlier event with its subject is held. Those held on its own route go with it.
    fn is_behind_its_subject(&self, to: &str, event: &Outgoing) -> Result<bool> {
        let sql = "SELECT 1 FROM outbox INDEXED BY outbox_subjects
                   WHERE destination = ? AND subject = ? AND seq < ? AND route IS DISTINCT FROM ? LIMIT 1";
        self.exists(sql, params![to, event.subject, event.seq, event.route.0])
    }

    fn is_any_outdated(&self, events: &[Outgoing]) -> Result<bool> {
        let sql = "SELECT redacted = ? AND gone IS NULL FROM events WHERE seq = ?";
        events.iter().try_fold(false, |is_any, event| {
            Ok(self.value(sql, params![event.redactions, event.seq])? != Some(true) || is_any)
        })
    }

    /// This hops through the index, so its cost does not grow with the number of events.
    pub fn route_heads(&self, to: &str, hold: Hold) -> Result<Vec<RouteHead>> {
        let sql = "SELECT seq, route, (SELECT type FROM events WHERE seq = outbox.seq), coalesce(due_at <= ?4 OR tried_at > ?4, TRUE)
                   FROM outbox INDEXED BY outbox_routes
                   WHERE destination = ?1 AND (state = 'unrouted') = ?2 AND route > ?3 ORDER BY route, seq LIMIT 1";
        let read = |row: &Row| {
            Ok(RouteHead {
                seq: row.get(0)?,
                route: Route(row.get(1)?),
                kind: row.get(2)?,
                is_due: row.get(3)?,
            })
        };
        let mut heads: Vec<RouteHead> = Vec::new();
        while let Some(head) = self.row(
            sql,
            params![
                to,
                hold == Hold::Unrouted,
                heads.last().map_or("", |it| &it.route.0),
                self.now
            ],
            read,
        )? {
            heads.push(head);
        }
        heads.sort_by_key(|head| head.seq);
        Ok(heads)
    }
}
