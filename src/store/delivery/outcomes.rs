//! Recording what became of each event at each destination.

use std::sync::Arc;

use serde::Serialize;

use super::rules::{self, Due, Transition};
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

/// The end of one delivery.
#[derive(Clone, Copy)]
pub struct End<'a> {
    pub seq: i64,
    pub kind: &'a str,
    pub state: State,
    /// The attempts and the note, if it leaves a receipt.
    pub receipt: Option<(u32, Option<&'a str>)>,
}

/// Where an event is owed and in which state, and whether any destination has it.
struct Standing {
    owed: Vec<(String, State)>,
    is_delivered: bool,
}

impl Standing {
    fn summary(&self) -> State {
        rules::summary(
            &Vec::from_iter(self.owed.iter().map(|(_, state)| *state)),
            self.is_delivered,
        )
    }
}

/// Some deliveries that end, with what must be known to end them.
pub struct Standings<'a> {
    each: Vec<(End<'a>, Standing)>,
    /// Whether any event is held for the destination by its subject.
    has_held: bool,
}

/// What a webhook's worker asks for.
#[derive(Clone)]
pub struct BatchRequest {
    pub selection: Selection,
    pub limit: usize,
    pub in_flight: Arc<Vec<Outgoing>>,
}

impl Store {
    pub async fn settle(&self, to: Arc<str>, outcomes: Outcomes) -> Result<()> {
        if outcomes.is_empty() {
            return Ok(());
        }
        self.write_outcomes(move |db| db.settle_all(&to, &outcomes)).await
    }

    /// Records outcomes and takes the next events. `None` while `to` is paused.
    pub async fn settle_and_take(
        &self,
        to: Arc<str>,
        mut outcomes: Outcomes,
        request: BatchRequest,
    ) -> Result<Option<Batch>> {
        // One transaction for both saves a sync. On a shared store, its round trips would keep intake waiting.
        if self.is_shared() {
            self.settle(to.clone(), std::mem::take(&mut outcomes)).await?;
        }
        self.after_erasures(move |db| {
            if !outcomes.is_empty() {
                db.settle_all(&to, &outcomes)?;
            }
            let paused: Option<String> =
                db.value("SELECT paused FROM destinations WHERE name = ?", params![&*to])?;
            let BatchRequest { selection, limit, in_flight } = &request;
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
        self.write(move |db| db.execute(sql, params![Due::Resumed, &*to])).await
    }
}

impl Db<'_> {
    fn settle_all(&self, to: &str, outcomes: &Outcomes) -> Result<()> {
        let ends = outcomes.iter().filter_map(|(event, outcome)| {
            let Transition::Ended(state, note) = rules::transition(event.state, outcome, self.now)
            else {
                return None;
            };
            let receipt = Some((event.attempts + 1, note));
            Some(End { seq: event.seq, kind: &event.kind, state, receipt })
        });
        let standings = self.standings(to, &Vec::from_iter(ends))?;
        if outcomes.iter().any(|(_, outcome)| matches!(outcome, DeliveryOutcome::Delivered(_))) {
            self.execute(
                "UPDATE destinations SET succeeded_at = ? WHERE name = ?",
                params![self.now, to],
            )?;
        }
        let (mut has_held, mut changed) = (standings.has_held, Vec::new());
        self.in_bulk(|| {
            for (event, outcome) in outcomes.iter() {
                if let Transition::StillOwed { state, note, due, holds_route, holds_subject } =
                    rules::transition(event.state, outcome, self.now)
                {
                    let holds = [
                        holds_route.then_some(&event.route.0),
                        event.subject.as_ref().filter(|_| holds_subject),
                    ];
                    self.postpone(to, (event, outcome), (state, note, due), holds)?;
                    changed.extend((state != event.state).then_some(event.seq));
                    has_held |= holds_subject;
                }
            }
            Ok(())
        })?;
        self.summarize(&changed)?;
        self.end_deliveries(to, standings)?;
        let subjects = outcomes.iter().filter_map(|(event, _)| event.subject.as_deref());
        if has_held { self.unpark(to, &Vec::from_iter(subjects)) } else { Ok(()) }
    }

    fn postpone(
        &self,
        to: &str,
        (event, outcome): (&Outgoing, &DeliveryOutcome),
        (state, note, due): (State, Option<&str>, Due),
        [route, subject]: [Option<&String>; 2],
    ) -> Result<()> {
        let is_alone = matches!(outcome, DeliveryOutcome::Failed { is_alone: true, .. });
        let sql = "UPDATE outbox SET state = ?1, note = ?2, due_at = ?3, route = ?4, subject = ?5, tried_at = ?6,
                       attempts = attempts + 1, failures = failures + ?7,
                       failing_since = coalesce(failing_since, CASE ?7 WHEN 1 THEN ?6 END)
                   WHERE seq = ?8 AND destination = ?9";
        self.execute(
            sql,
            params![state, note, due, route, subject, self.now, u32::from(is_alone), event.seq, to],
        )?;
        if event.attempts == 0 || state != event.state {
            self.add_history(event.seq, self.now, state, note, Some(to))?;
        }
        Ok(())
    }

    pub fn standings<'a>(&self, to: &str, ends: &[End<'a>]) -> Result<Standings<'a>> {
        self.together(|| {
            let each = ends.iter().map(|&end| Ok((end, self.standing(end.seq, end.state)?)));
            Ok(Standings { each: each.collect::<Result<_>>()?, has_held: self.has_held(to)? })
        })
    }

    /// Takes deliveries out of the outbox.
    pub fn end_deliveries(&self, to: &str, standings: Standings) -> Result<()> {
        let mut each = standings.each.into_iter();
        self.in_bulk(|| each.try_for_each(|(end, standing)| self.end_delivery(to, end, standing)))
    }

    fn end_delivery(&self, to: &str, end: End, mut standing: Standing) -> Result<()> {
        let End { seq, kind, state, receipt } = end;
        // An erasure may have ended a replay meanwhile.
        if standing.owed.extract_if(.., |(destination, _)| destination == to).count() == 0 {
            return Ok(());
        }
        self.execute("DELETE FROM outbox WHERE seq = ? AND destination = ?", params![seq, to])?;
        if let Some((attempts, note)) = receipt {
            let sql = "INSERT INTO receipts VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (seq, destination)
                       DO UPDATE SET state = excluded.state, at = excluded.at, attempts = excluded.attempts, note = excluded.note";
            self.execute(sql, params![seq, to, state, self.now, attempts, note])?;
        }
        let state = standing.summary();
        self.set_state(seq, state, self.forget_deletion(seq, kind, state)?)
    }

    /// A deletion keeps its identifiers until every destination that wants it has it.
    /// Returns the event's new `gone`, if it changes.
    pub fn forget_deletion(
        &self,
        seq: i64,
        kind: &str,
        state: State,
    ) -> Result<Option<&'static str>> {
        if kind != ACCOUNT_DELETED || !state.is_settled() {
            return Ok(None);
        }
        self.drop_unindexed(seq)?;
        self.want_scrub().map(|()| Some("erased"))
    }

    /// Gives each event the state of its least finished delivery. None of them has just ended.
    pub fn summarize(&self, seqs: &[i64]) -> Result<()> {
        let standings = self.together(|| {
            seqs.iter().map(|&seq| self.standing(seq, State::Waiting)).collect::<Result<Vec<_>>>()
        })?;
        self.in_bulk(|| {
            seqs.iter()
                .zip(standings)
                .try_for_each(|(&seq, standing)| self.set_state(seq, standing.summary(), None))
        })
    }

    /// `last` is the state of the latest change.
    fn standing(&self, seq: i64, last: State) -> Result<Standing> {
        let delivered = "SELECT 1 FROM receipts WHERE seq = ? AND state = 'delivered'";
        Ok(Standing {
            owed: self.rows(
                "SELECT destination, state FROM outbox WHERE seq = ?",
                params![seq],
                |row| row.try_into(),
            )?,
            is_delivered: last == State::Delivered || self.exists(delivered, params![seq])?,
        })
    }

    fn set_state(&self, seq: i64, state: State, gone: Option<&str>) -> Result<()> {
        let sql = "UPDATE events SET state = ?1, settled_at = ?2, gone = coalesce(?4, gone) WHERE seq = ?3 AND state != ?1";
        self.execute(sql, params![state, state.is_settled().then_some(self.now), seq, gone])
    }

    /// Gives the oldest held event of each subject its due, if it waits for nothing else.
    pub fn unpark(&self, to: &str, subjects: &[&str]) -> Result<()> {
        let sql =
            "SELECT seq, due_at IS NULL AND route IS NULL FROM outbox INDEXED BY outbox_subjects
                   WHERE destination = ? AND subject = ? ORDER BY seq LIMIT 1";
        let oldest =
            |subject| self.row(sql, params![to, subject], |row| <(i64, bool)>::try_from(row));
        let oldest = self.together(|| subjects.iter().map(oldest).collect::<Result<Vec<_>>>())?;
        let (sql, mut parked) = (
            "UPDATE outbox SET due_at = ? WHERE seq = ? AND destination = ?",
            oldest.into_iter().flatten().filter(|it| it.1),
        );
        self.in_bulk(|| {
            parked.try_for_each(|(seq, _)| self.execute(sql, params![Due::Resumed, seq, to]))
        })
    }

    pub fn reschedule_deliveries(&self) -> Result<()> {
        let sql = "UPDATE outbox INDEXED BY outbox_due SET due_at = ?1, tried_at = ?2
                   WHERE route IS NULL AND destination = ?3 AND state IN ('waiting', 'replaying') AND due_at > ?2 AND tried_at > ?2";
        self.destinations()?
            .iter()
            .try_for_each(|to| self.execute(sql, params![Due::Resumed, self.now, to.name]))
    }

    pub fn add_history(
        &self,
        seq: i64,
        at: Timestamp,
        state: State,
        note: Option<&str>,
        to: Option<&str>,
    ) -> Result<()> {
        self.execute(
            "INSERT INTO history VALUES (?, ?, ?, ?, ?)",
            params![seq, at, state, note, to],
        )
    }

    pub fn deliveries(&self, seq: i64) -> Result<Vec<Delivery>> {
        let sql = "SELECT destination, state, attempts, tried_at, note, CASE WHEN due_at > ?2 THEN due_at END FROM outbox WHERE seq = ?1
                   UNION ALL SELECT destination, state, attempts, at, note, NULL FROM receipts
                       WHERE seq = ?1 AND destination NOT IN (SELECT destination FROM outbox WHERE seq = ?1)
                   ORDER BY destination";
        self.rows(sql, params![seq, Due::Resumed], |row| {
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
