//! Choosing what a destination is sent next. No event overtakes an erasure of its users, and none leaves
//! the backlog before a new destination has inherited it.
//!
//! An event that must wait for an earlier one is parked. It leaves the range that the next search
//! reads, so no backlog is ever scanned twice.

use std::collections::{HashMap, HashSet};

use chrono::{DateTime, Utc};

use super::{
    inheritance::{ANY_HEIR, Heir},
    rules::{Due, Outgoing, Route},
};
use crate::{
    event::Timestamp,
    model::Priority,
    notification::catalogue::ACCOUNT_DELETED,
    store::{
        Db, Progress, Query, Result, Row, State, Store,
        db::grouped,
        erasure::sweep::Sweep,
        params,
        sql::{Params, Pending, ToValue},
        unreadable,
    },
};

/// A batch ends once it has this many bytes.
const BATCH_BYTES: usize = 1 << 20;
/// A search looks at this many events more than it needs, since a deletion may wait for a long sweep.
const SPARE: usize = 4;

#[derive(Debug, Default)]
pub struct Batch {
    pub events: Vec<Outgoing>,
    /// Whether a bound has ended the search, so that more may wait.
    pub has_more: bool,
    /// The end of the last wait that the webhook has asked for, unless the operator has ended it.
    pub quiet_until: Option<Timestamp>,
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

/// The work that may have to come before a delivery.
#[derive(Default)]
struct Unfinished {
    sweeps: Vec<Sweep>,
    heirs: Vec<Heir>,
}

/// All that can keep an event from its turn. Mostly there is nothing.
#[derive(Default)]
struct Obstacles {
    unfinished: Unfinished,
    /// The routes that wait behind a rejection.
    stalled: Vec<RouteHead>,
    /// The candidates that wait behind an earlier event of their subject.
    behind: HashSet<i64>,
}

impl Unfinished {
    fn holds_back(&self, event: &Outgoing) -> bool {
        self.sweeps.iter().any(|sweep| sweep.deletion == Some(event.id))
    }
}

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
        self.write_until_done(Priority::High, move |db| {
            db.next_batch(to, Selection::Due, limit, None)
        })
        .await
    }

    /// The oldest events that are held on these routes and came before `before`.
    pub async fn held_on(
        &self,
        (to, hold): (&'static str, Hold),
        routes: Vec<Route>,
        before: i64,
        limit: usize,
    ) -> Result<Vec<Outgoing>> {
        self.write_until_done(Priority::High, move |db| {
            let (sweeps, heirs) = (db.ask_sweeps()?, db.ask_heirs()?);
            let sql = format!(
                "SELECT seq FROM {} WHERE destination = $1 AND (state = 'unrouted') = $2 AND route = $3 AND seq < $4
                 ORDER BY seq LIMIT $5",
                db.outbox_by("outbox_routes")
            );
            let mut seqs: Vec<i64> = Vec::new();
            for Route(route) in &routes {
                let before = seqs.get(limit - 1).copied().unwrap_or(before);
                seqs.extend(db.column::<i64>(&sql, params![to, hold == Hold::Unrouted, route, before, limit])?);
                seqs.sort_unstable();
                seqs.truncate(limit);
            }
            let condition = format!("{} AND destination = $2 ORDER BY seq", db.in_list("seq", "$1"));
            let mut events = db.wait(db.ask_outgoing(&condition, params![seqs, to])?)?;
            let unfinished = Unfinished { sweeps: db.wait(sweeps)?, heirs: db.wait(heirs)? };
            if db.work_ahead_of(to, &events, &unfinished)? == Progress::More {
                return Ok(None);
            }
            let behind = if hold == Hold::Rejected { db.wait(db.ask_behind_their_subjects(to, &events)?)? } else { Vec::new() };
            let first_to_wait = events.iter().position(|it| behind.contains(&it.seq) || unfinished.holds_back(it));
            events.truncate(first_to_wait.unwrap_or(limit));
            Ok(Some(db.with_bodies(events, false)?.events))
        })
        .await
    }

    /// Each route that has such events, the oldest first.
    pub async fn route_heads(&self, to: &'static str, hold: Hold) -> Result<Vec<RouteHead>> {
        self.read_at(Priority::High, move |db| db.route_heads(to, hold)).await
    }
}

impl Db<'_> {
    pub(super) fn outbox_by(&self, index: &str) -> String {
        self.by_index("outbox", Some(index))
    }

    /// Does one chunk of what must come before these events are sent. `Done` if that is nothing.
    fn work_ahead_of(
        &self,
        to: &str,
        events: &[Outgoing],
        unfinished: &Unfinished,
    ) -> Result<Progress> {
        match unfinished.heirs.iter().find(|heir| heir.comes_before(to, events)) {
            Some(heir) => self.pass_on(heir).map(|()| Progress::More),
            None => self.sweep_ahead_of(events, &unfinished.sweeps),
        }
    }

    /// With `in_flight`, the events may arrive in any order, so no two have the same subject. `None` if it
    /// has done other work that comes first, and is to be called again.
    pub fn next_batch(
        &self,
        to: &str,
        selection: Selection,
        limit: usize,
        in_flight: Option<&[Outgoing]>,
    ) -> Result<Option<Batch>> {
        let under_way = in_flight.unwrap_or_default();
        let any_obstacle = self.ask_any_obstacle(to)?;
        let mut candidates = self.candidates(to, selection, limit + under_way.len() + SPARE)?;
        candidates.retain(|event| under_way.iter().all(|it| it.seq != event.seq));
        let Obstacles { unfinished, stalled, behind } = match self.wait(any_obstacle)?[..] {
            [] => Obstacles::default(),
            _ => self.obstacles(to, &candidates)?,
        };
        if self.work_ahead_of(to, &candidates, &unfinished)? == Progress::More {
            return Ok(None);
        }
        candidates.retain(|event| !unfinished.holds_back(event));
        let mut busy: HashSet<_> = under_way.iter().filter_map(|it| it.subject.clone()).collect();
        let (mut events, mut parked, mut is_any_outdated) = (Vec::new(), Vec::new(), None);
        let mut first_parked = HashMap::<String, i64>::new();
        for event in candidates {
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
            if is_stalled || is_busy || behind.contains(&event.seq) || follows_parked {
                if let Some(subject) = event.subject.clone().filter(|_| !follows_parked) {
                    first_parked.insert(subject, event.seq);
                }
                parked.push((is_stalled.then_some(event.route.0), event.seq));
                continue;
            }
            // A request that began before an erasure may still carry the user's data.
            if event.kind == ACCOUNT_DELETED && is_any_outdated.is_none() {
                is_any_outdated = Some(self.is_any_outdated(under_way)?);
            }
            if event.kind != ACCOUNT_DELETED || is_any_outdated == Some(false) {
                busy.extend(event.subject.clone().filter(|_| in_flight.is_some()));
                events.push(event);
            }
        }
        let has_more = !parked.is_empty() || events.len() == limit;
        for (route, seqs) in grouped(parked) {
            let sql = format!(
                "UPDATE outbox SET due_at = $1, route = $2, subject = (SELECT subject FROM events WHERE seq = outbox.seq)
                 WHERE {} AND destination = $4",
                self.in_list("seq", "$3")
            );
            self.execute(&sql, params![Due::Parked, route, seqs, to])?;
        }
        self.with_bodies(events, has_more).map(Some)
    }

    /// It has a row if there may be [`Obstacles`]. One small answer then spares most searches four larger ones.
    fn ask_any_obstacle(&self, to: &str) -> Result<Pending<()>> {
        let sql = format!(
            "SELECT 1 FROM pending_sweeps UNION ALL {ANY_HEIR} UNION ALL SELECT 1 FROM ({}) AS held
             UNION ALL SELECT 1 FROM (SELECT 1 FROM {} WHERE destination = $1 AND (state = 'unrouted') = FALSE AND route > ''
                 ORDER BY route, seq LIMIT 1) AS stalled LIMIT 1",
            self.any_held(),
            self.outbox_by("outbox_routes")
        );
        self.ask(&sql, params![to], |_| Ok(()))
    }

    fn obstacles(&self, to: &str, candidates: &[Outgoing]) -> Result<Obstacles> {
        let (sweeps, heirs) = (self.ask_sweeps()?, self.ask_heirs()?);
        let behind = self.ask_behind_their_subjects(to, candidates)?;
        Ok(Obstacles {
            stalled: self.route_heads(to, Hold::Rejected)?,
            behind: self.wait(behind)?.into_iter().collect(),
            unfinished: Unfinished { sweeps: self.wait(sweeps)?, heirs: self.wait(heirs)? },
        })
    }

    fn candidates(&self, to: &str, selection: Selection, limit: usize) -> Result<Vec<Outgoing>> {
        let (due, mut parts) = (self.outbox_by("outbox_due"), Vec::new());
        if selection == Selection::Oldest {
            let failed = format!(
                "destination = $1 AND seq = (SELECT min(seq) FROM {due}
                 WHERE route IS NULL AND destination = $1 AND state = 'waiting' AND due_at > $2 AND failures = 0)"
            );
            parts.push(self.ask_outgoing(&failed, params![to, Due::First])?);
        }
        let (ranges, mut values) = (selection.ranges(self.now), params![to, limit].to_vec());
        let arms = ranges.iter().enumerate().map(|(turn, (state, from, until))| {
            values.extend([state as &dyn ToValue, from, until]);
            let [state, from, until] = [2, 1, 0].map(|back| values.len() - back);
            format!(
                "SELECT * FROM (SELECT {turn} AS turn, * FROM {due} WHERE route IS NULL AND destination = $1 AND state = ${state}
                     AND due_at BETWEEN ${from} AND ${until} ORDER BY due_at, seq LIMIT $2) AS arm"
            )
        });
        let sql = format!(
            "SELECT {COLUMNS} FROM ({} ORDER BY turn, due_at, seq LIMIT $2) AS outbox {} events USING (seq) ORDER BY turn, due_at, seq",
            Vec::from_iter(arms).join(" UNION ALL "),
            self.ordered_join()
        );
        parts.push(self.ask(&sql, &values, Outgoing::read)?);
        let (mut events, mut seen) = (Vec::new(), HashSet::new());
        for part in parts {
            events.extend(self.wait(part)?.into_iter().filter(|event| seen.insert(event.seq)));
        }
        events.truncate(limit);
        Ok(events)
    }

    fn ask_outgoing(&self, condition: &str, values: Params) -> Result<Pending<Outgoing>> {
        let sql = format!(
            "SELECT {COLUMNS} FROM outbox {} events USING (seq) WHERE {condition}",
            self.ordered_join()
        );
        self.ask(&sql, values, Outgoing::read)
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
        Ok(Batch { events: events.collect::<Result<_>>()?, has_more, quiet_until: None })
    }

    /// It has a row if any event is held for the destination by its subject.
    pub(super) fn ask_has_held(&self, to: &str) -> Result<Pending<()>> {
        self.ask(&self.any_held(), params![to], |_| Ok(()))
    }

    fn any_held(&self) -> String {
        format!(
            "SELECT 1 FROM {} WHERE destination = $1 AND subject IS NOT NULL ORDER BY subject LIMIT 1",
            self.outbox_by("outbox_subjects")
        )
    }

    /// Those for which an earlier event with their subject is held. Those held on their own route go with them.
    fn ask_behind_their_subjects(&self, to: &str, events: &[Outgoing]) -> Result<Pending<i64>> {
        let sql = format!(
            "SELECT seq FROM events WHERE {} AND (SELECT TRUE FROM {}
                 WHERE destination = $2 AND subject = events.subject AND seq < events.seq
                     AND route IS DISTINCT FROM app || ' ' || environment || ' ' || type LIMIT 1)",
            self.in_list("seq", "$1"),
            self.outbox_by("outbox_subjects")
        );
        let seqs = Vec::from_iter(events.iter().map(|event| event.seq));
        self.ask(&sql, params![seqs, to], |row| row.get(0))
    }

    fn is_any_outdated(&self, events: &[Outgoing]) -> Result<bool> {
        let sql = format!(
            "SELECT seq, redacted FROM events WHERE {} AND gone IS NULL",
            self.in_list("seq", "$1")
        );
        let seqs = Vec::from_iter(events.iter().map(|event| event.seq));
        let stored: Vec<(i64, u32)> =
            self.wait(self.ask_for(&sql, &seqs, |row| row.try_into())?)?;
        Ok(events.iter().any(|event| !stored.contains(&(event.seq, event.redactions))))
    }

    /// This hops through the index, so its cost does not grow with the number of events.
    pub fn route_heads(&self, to: &str, hold: Hold) -> Result<Vec<RouteHead>> {
        let mut heads: Vec<RouteHead> = Vec::new();
        while let Some(head) = self
            .wait(self.ask_route_head(to, hold, heads.last().map_or("", |it| &it.route.0))?)?
            .pop()
        {
            heads.push(head);
        }
        heads.sort_by_key(|head| head.seq);
        Ok(heads)
    }

    /// That of the first route after the route `after`.
    fn ask_route_head(&self, to: &str, hold: Hold, after: &str) -> Result<Pending<RouteHead>> {
        let sql = format!(
            "SELECT seq, route, (SELECT type FROM events WHERE seq = outbox.seq), coalesce(due_at <= $4 OR tried_at > $4, TRUE)
             FROM {} WHERE destination = $1 AND (state = 'unrouted') = $2 AND route > $3 ORDER BY route, seq LIMIT 1",
            self.outbox_by("outbox_routes")
        );
        self.ask(&sql, params![to, hold == Hold::Unrouted, after, self.now], |row| {
            Ok(RouteHead {
                seq: row.get(0)?,
                route: Route(row.get(1)?),
                kind: row.get(2)?,
                is_due: row.get(3)?,
            })
        })
    }
}
