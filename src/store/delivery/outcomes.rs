//! Recording what became of each event at each destination.

use std::sync::Arc;

use serde::Serialize;

use super::rules::{self, Transition, Turn};
use crate::{
    event::Timestamp,
    notification::catalogue::ACCOUNT_DELETED,
    store::{Batch, Db, DeliveryOutcome, Outgoing, Query, Result, Selection, State, Store, params},
};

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
                db.value("SELECT paused FROM destinations WHERE name = ?", params![&*to])?;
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
        self.write(move |db| db.run(sql, params![Turn::Resumed, &*to]).map(drop)).await
    }
}

impl Db<'_> {
    fn settle_all(&self, to: &str, outcomes: &[(Outgoing, DeliveryOutcome)]) -> Result<()> {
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

    fn settle(&self, to: &str, event: &Outgoing, outcome: &DeliveryOutcome) -> Result<()> {
        let (state, note, turn, route, subject) =
            match rules::transition(event.state, outcome, self.now) {
                Transition::Unchanged => return Ok(()),
                Transition::Ended(state, note) => {
                    self.close_delivery((event.seq, to), state, event.attempts + 1, note)?;
                    return self.forget_deletion(event.seq, &event.kind);
                }
                Transition::StillOwed { state, note, turn, holds_route, holds_subject } => (
                    state,
                    note,
                    turn,
                    holds_route.then_some(&event.route.0),
                    event.subject.as_ref().filter(|_| holds_subject),
                ),
            };
        let is_alone = matches!(outcome, DeliveryOutcome::Failed { is_alone: true, .. });
        let sql = "UPDATE outbox SET state = ?1, note = ?2, due_at = ?3, route = ?4, subject = ?5, tried_at = ?6,
                       attempts = attempts + 1, failures = failures + ?7,
                       failing_since = coalesce(failing_since, CASE ?7 WHEN 1 THEN ?6 END)
                   WHERE seq = ?8 AND destination = ?9";
        // An erasure may have ended a replay meanwhile.
        let is_owed = self.run(
            sql,
            params![
                state,
                note,
                turn,
                route,
                subject,
                self.now,
                u32::from(is_alone),
                event.seq,
                to
            ],
        )? == 1;
        if is_owed && (event.attempts == 0 || state != event.state) {
            self.add_history(event.seq, self.now, state, note, Some(to))?;
            self.summarize(event.seq, state)?;
        }
        Ok(())
    }

    /// Moves a delivery from the outbox to the receipts.
    pub fn close_delivery(
        &self,
        (seq, to): (i64, &str),
        state: State,
        attempts: u32,
        note: Option<&str>,
    ) -> Result<()> {
        if self.run("DELETE FROM outbox WHERE seq = ? AND destination = ?", params![seq, to])? == 1
        {
            self.run(
                "INSERT INTO receipts VALUES (?1, ?2, ?3, ?4, ?5, ?6)
                 ON CONFLICT (seq, destination) DO UPDATE SET state = ?3, at = ?4, attempts = ?5, note = ?6",
                params![seq, to, state, self.now, attempts, note],
            )?;
            self.summarize(seq, state)?;
        }
        Ok(())
    }

    /// A deletion keeps its identifiers until every destination that wants it has it.
    pub fn forget_deletion(&self, seq: i64, kind: &str) -> Result<()> {
        let sql = "UPDATE events SET gone = 'erased' WHERE seq = ? AND settled_at IS NOT NULL AND gone IS NULL";
        if kind == ACCOUNT_DELETED && self.run(sql, params![seq])? == 1 {
            self.drop_unindexed(seq)?;
            self.want_scrub()?;
        }
        Ok(())
    }

    /// Gives the event the state of its least finished delivery. `last` is that of the latest change.
    pub fn summarize(&self, seq: i64, last: State) -> Result<()> {
        let owed: Vec<State> =
            self.column("SELECT state FROM outbox WHERE seq = ?", params![seq])?;
        let delivered = "SELECT 1 FROM receipts WHERE seq = ? AND state = 'delivered'";
        let state = rules::summary(
            &owed,
            last == State::Delivered
                || (owed.is_empty() && self.exists(delivered, params![seq])?),
        );
        let sql = "UPDATE events SET state = ?1, settled_at = ?2 WHERE seq = ?3 AND state != ?1";
        self.run(sql, params![state, state.is_settled().then_some(self.now), seq]).map(drop)
    }

    /// Gives the oldest held event of a subject its turn, if it waits for nothing else.
    pub fn unpark(&self, to: &str, subject: Option<&str>) -> Result<()> {
        let sql =
            "SELECT seq, due_at IS NULL AND route IS NULL FROM outbox INDEXED BY outbox_subjects
                   WHERE destination = ? AND subject = ? ORDER BY seq LIMIT 1";
        if subject.is_some()
            && let Some((seq, true)) =
                self.row(sql, params![to, subject], |row| <(i64, bool)>::try_from(row))?
        {
            self.run(
                "UPDATE outbox SET due_at = ? WHERE seq = ? AND destination = ?",
                params![Turn::Resumed, seq, to],
            )?;
        }
        Ok(())
    }

    pub fn reschedule_deliveries(&self) -> Result<()> {
        let sql = "UPDATE outbox INDEXED BY outbox_due SET due_at = ?1, tried_at = ?2
                   WHERE route IS NULL AND destination = ?3 AND state IN ('waiting', 'replaying') AND due_at > ?2 AND tried_at > ?2";
        self.destinations()?
            .iter()
            .try_for_each(|to| self.run(sql, params![Turn::Resumed, self.now, to.name]).map(drop))
    }

    pub fn add_history(
        &self,
        seq: i64,
        at: Timestamp,
        state: State,
        note: Option<&str>,
        to: Option<&str>,
    ) -> Result<()> {
        self.run("INSERT INTO history VALUES (?, ?, ?, ?, ?)", params![seq, at, state, note, to])
            .map(drop)
    }

    pub fn deliveries(&self, seq: i64) -> Result<Vec<Delivery>> {
        let sql = "SELECT destination, state, attempts, tried_at, note, CASE WHEN due_at > ?2 THEN due_at END FROM outbox WHERE seq = ?1
                   UNION ALL SELECT destination, state, attempts, at, note, NULL FROM receipts
                       WHERE seq = ?1 AND destination NOT IN (SELECT destination FROM outbox WHERE seq = ?1)
                   ORDER BY destination";
        self.rows(sql, params![seq, Turn::Resumed], |row| {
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
