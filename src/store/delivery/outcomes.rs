//! Recording what became of each event at each destination.

use std::{sync::Arc, time::Duration};

use rusqlite::params;
use serde::Serialize;

use crate::{
    event::Timestamp,
    notification::catalogue::ACCOUNT_DELETED,
    store::{
        Batch, Db, Outgoing, Result, Selection, Sql, State, Store, delivery::outbox::UNPARKED,
    },
};

/// What came of sending an event.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DeliveryOutcome {
    /// With the webhook's status.
    Delivered(Option<String>),
    /// No queue took it. The note says why, if it was not simply for want of a binding.
    Unrouted(Option<String>),
    Unwanted,
    SetAside(String),
    /// The broker cannot take it now. It holds up its route and its subject for this long.
    Rejected(Duration),
    /// A webhook has not taken it. `is_alone` says that other events succeed meanwhile.
    Failed {
        note: String,
        wait: Duration,
        is_alone: bool,
    },
}

pub type Outcomes = Arc<Vec<(Outgoing, DeliveryOutcome)>>;

/// How far one event is at one destination.
#[derive(Debug, Serialize)]
pub struct Delivery {
    pub destination: String,
    pub state: State,
    pub attempts: u32,
    pub last_attempt_at: Option<Timestamp>,
    pub last_status: Option<String>,
    pub next_attempt_at: Option<Timestamp>,
}

/// What a webhook's worker asks for.
#[derive(Clone)]
pub struct Demand {
    pub selection: Selection,
    pub limit: usize,
    pub in_flight: Arc<Vec<Outgoing>>,
}

impl DeliveryOutcome {
    pub fn as_str(&self) -> &'static str {
        match self {
            Self::Delivered(_) => "delivered",
            Self::Unrouted(_) => "unrouted",
            Self::Unwanted => "unwanted",
            Self::SetAside(_) => "set_aside",
            Self::Rejected(_) => "rejected",
            Self::Failed { .. } => "failed",
        }
    }
}

impl Store {
    pub async fn settle(&self, to: &'static str, outcomes: Outcomes) -> Result<()> {
        self.write(move |db| db.settle_all(to, &outcomes)).await
    }

    /// Records outcomes and takes the next events in one transaction. `None` while `to` is paused.
    pub async fn settle_and_take(
        &self,
        to: Arc<str>,
        outcomes: Outcomes,
        demand: Demand,
    ) -> Result<Option<Batch>> {
        self.after_erasures(move |db| {
            db.settle_all(&to, &outcomes)?;
            let paused: Option<String> =
                db.value("SELECT paused FROM destinations WHERE name = ?", [&*to])?;
            let Demand { selection, limit, in_flight } = &demand;
            match (paused, *limit) {
                (Some(_), _) => Ok(None),
                (None, 0) => Ok(Some(Batch::default())),
                (None, limit) => db.next_batch(&to, *selection, limit, Some(in_flight)).map(Some),
            }
        })
        .await
    }

    /// Makes the events due that have failed only because their endpoint was down.
    pub async fn retry_now(&self, to: Arc<str>) -> Result<()> {
        let sql = "UPDATE outbox INDEXED BY outbox_due SET due_at = ?
                   WHERE route IS NULL AND destination = ? AND state IN ('waiting', 'replaying') AND due_at > ?1 AND failures = 0";
        self.write(move |db| db.run(sql, params![UNPARKED, &*to]).map(drop)).await
    }
}

impl Db<'_> {
    fn settle_all(&self, to: &str, outcomes: &[(Outgoing, DeliveryOutcome)]) -> Sql<()> {
        if outcomes.iter().any(|(_, outcome)| matches!(outcome, DeliveryOutcome::Delivered(_))) {
            self.run(
                "UPDATE destinations SET succeeded_at = ? WHERE name = ?",
                params![self.now, to],
            )?;
        }
        for (event, outcome) in outcomes {
            self.settle(to, event, outcome)?;
            self.unpark(to, event.subject.as_deref())?;
        }
        Ok(())
    }

    fn settle(&self, to: &str, event: &Outgoing, outcome: &DeliveryOutcome) -> Sql<()> {
        let after = |wait: &Duration| Some(Timestamp(self.now.0 + *wait));
        let (route, subject) = (Some(&event.route.0), event.subject.as_ref());
        let (state, note, due_at, route, subject) = match outcome {
            DeliveryOutcome::Delivered(note) => {
                return self.finish(to, event, State::Delivered, note.as_deref());
            }
            DeliveryOutcome::Unwanted => return self.finish(to, event, State::Unwanted, None),
            // Asking again and again whether a queue is there must not wear the disk.
            DeliveryOutcome::Unrouted(_) if event.state == State::Unrouted => return Ok(()),
            DeliveryOutcome::Unrouted(note) => {
                (State::Unrouted, note.as_deref(), None, route, None)
            }
            DeliveryOutcome::SetAside(note) => (State::SetAside, Some(&**note), None, None, None),
            DeliveryOutcome::Rejected(wait) => {
                let state =
                    if event.state == State::Unrouted { State::Waiting } else { event.state };
                (
                    state,
                    Some("the broker rejected it, as it does when a queue is full"),
                    after(wait),
                    route,
                    subject,
                )
            }
            DeliveryOutcome::Failed { note, wait, .. } => {
                (event.state, Some(&**note), after(wait), None, subject)
            }
        };
        let is_alone = matches!(outcome, DeliveryOutcome::Failed { is_alone: true, .. });
        let sql = "UPDATE outbox SET state = ?1, note = ?2, due_at = ?3, route = ?4, subject = ?5, tried_at = ?6,
                       attempts = attempts + 1, failures = failures + ?7, failing_since = coalesce(failing_since, iif(?7, ?6, NULL))
                   WHERE seq = ?8 AND destination = ?9";
        // An erasure may have ended a replay meanwhile.
        let is_owed = self.run(
            sql,
            params![state, note, due_at, route, subject, self.now, is_alone, event.seq, to],
        )? == 1;
        if is_owed && (event.attempts == 0 || state != event.state) {
            self.add_history(event.seq, self.now, state, note, Some(to))?;
            self.summarize(event.seq, state)?;
        }
        Ok(())
    }

    fn finish(&self, to: &str, event: &Outgoing, state: State, note: Option<&str>) -> Sql<()> {
        self.close_delivery((event.seq, to), state, event.attempts + 1, note)?;
        self.forget_deletion(event.seq, &event.kind)
    }

    /// Moves a delivery from the outbox to the receipts.
    pub fn close_delivery(
        &self,
        (seq, to): (i64, &str),
        state: State,
        attempts: u32,
        note: Option<&str>,
    ) -> Sql<()> {
        if self.run("DELETE FROM outbox WHERE seq = ? AND destination = ?", params![seq, to])? == 1
        {
            self.run(
                "INSERT OR REPLACE INTO receipts VALUES (?, ?, ?, ?, ?, ?)",
                params![seq, to, state, self.now, attempts, note],
            )?;
            self.summarize(seq, state)?;
        }
        Ok(())
    }

    /// A deletion keeps its identifiers until every destination that wants it has it.
    pub fn forget_deletion(&self, seq: i64, kind: &str) -> Sql<()> {
        let sql = "UPDATE events SET gone = 'erased' WHERE seq = ? AND settled_at NOT NULL AND gone IS NULL";
        if kind == ACCOUNT_DELETED && self.run(sql, [seq])? == 1 {
            self.drop_unindexed(seq)?;
            self.want_scrub()?;
        }
        Ok(())
    }

    /// Gives the event the state of its least finished delivery. `last` is that of the latest change.
    pub fn summarize(&self, seq: i64, last: State) -> Sql<()> {
        let owed: Vec<State> = self.column("SELECT state FROM outbox WHERE seq = ?", [seq])?;
        let delivered = "SELECT state FROM receipts WHERE seq = ? AND state = 'delivered'";
        let state = match owed.into_iter().min() {
            Some(state) => state,
            None if last == State::Delivered => last,
            None => self.value(delivered, [seq])?.unwrap_or(State::Unwanted),
        };
        let sql = "UPDATE events SET state = ?1, settled_at = ?2 WHERE seq = ?3 AND state != ?1";
        self.run(sql, params![state, state.is_settled().then_some(self.now), seq]).map(drop)
    }

    /// Gives the oldest held event of a subject its turn, if it waits for nothing else.
    pub fn unpark(&self, to: &str, subject: Option<&str>) -> Sql<()> {
        let sql =
            "SELECT seq, due_at IS NULL AND route IS NULL FROM outbox INDEXED BY outbox_subjects
                   WHERE destination = ? AND subject = ? ORDER BY seq";
        if subject.is_some()
            && let Some((seq, true)) =
                self.row(sql, params![to, subject], |row| <(i64, bool)>::try_from(row))?
        {
            self.run(
                "UPDATE outbox SET due_at = ? WHERE seq = ? AND destination = ?",
                params![UNPARKED, seq, to],
            )?;
        }
        Ok(())
    }

    pub fn add_history(
        &self,
        seq: i64,
        at: Timestamp,
        state: State,
        note: Option<&str>,
        to: Option<&str>,
    ) -> Sql<()> {
        self.run("INSERT INTO history VALUES (?, ?, ?, ?, ?)", params![seq, at, state, note, to])
            .map(drop)
    }

    pub fn deliveries(&self, seq: i64) -> Sql<Vec<Delivery>> {
        let sql = "SELECT destination, state, attempts, tried_at, note, iif(due_at > ?2, due_at, NULL) FROM outbox WHERE seq = ?1
                   UNION ALL SELECT destination, state, attempts, at, note, NULL FROM receipts
                       WHERE seq = ?1 AND destination NOT IN (SELECT destination FROM outbox WHERE seq = ?1)
                   ORDER BY destination";
        self.rows(sql, [seq, UNPARKED], |row| {
            Ok(Delivery {
                destination: row.get(0)?,
                state: row.get(1)?,
                attempts: row.get(2)?,
                last_attempt_at: row.get(3)?,
                last_status: row.get(4)?,
                next_attempt_at: row.get(5)?,
            })
        })
    }
}
