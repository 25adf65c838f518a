//! Recording what became of each event at each destination.

use std::{collections::HashMap, ops::ControlFlow, sync::Arc};

use super::{
    inheritance::ANY_HEIR,
    rules::{self, Due, Transition},
};
use crate::{
    event::Timestamp,
    model::Priority,
    notification::catalogue::ACCOUNT_DELETED,
    store::{
        Batch, CHUNK, Db, DeliveryOutcome, Outgoing, Progress, Query, Result, Selection, State,
        Store,
        db::grouped,
        new_row, params,
        sql::{Pending, ToValue},
    },
};

pub type Outcomes = Arc<Vec<(Outgoing, DeliveryOutcome)>>;

/// The end of one delivery.
#[derive(Clone, Copy)]
pub struct End<'a> {
    pub seq: i64,
    pub kind: &'a str,
    pub state: State,
    /// The attempts and the note, if it leaves a receipt.
    pub receipt: Option<(u32, Option<&'a str>)>,
}

/// An entry in an event's history.
pub struct HistoryEntry<'a> {
    pub seq: i64,
    pub at: Timestamp,
    pub state: State,
    pub note: Option<&'a str>,
    pub destination: Option<&'a str>,
}

/// Where an event is owed and in which state, and whether any destination has it.
#[derive(Default)]
struct Deliveries {
    owed: Vec<(String, State)>,
    is_any_delivered: bool,
}

impl Deliveries {
    fn summary(&self) -> State {
        rules::summary(
            &Vec::from_iter(self.owed.iter().map(|(_, state)| *state)),
            self.is_any_delivered,
        )
    }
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
        if self.is_shared() && !outcomes.is_empty() {
            let (name, outcomes) = (to.clone(), std::mem::take(&mut outcomes));
            let may_be_all = request.in_flight.is_empty()
                && outcomes.iter().all(|(_, it)| matches!(it, DeliveryOutcome::Delivered(_)));
            let is_all = self.write_outcomes(move |db| {
                let others =
                    may_be_all.then(|| db.ask_owed_besides(&name, &outcomes)).transpose()?;
                db.settle_all(&name, &outcomes)?;
                others.map_or(Ok(false), |it| Ok(db.wait(it)?.is_empty()))
            });
            // Events mostly come one at a time, and a search that finds nothing is a quarter of their traffic.
            if is_all.await? {
                return Ok(Some(Batch::default()));
            }
        }
        loop {
            let (to, outcomes, request) =
                (to.clone(), std::mem::take(&mut outcomes), request.clone());
            let attempt = self.write_if_needed(Priority::High, move |db| {
                if !outcomes.is_empty() {
                    db.settle_all(&to, &outcomes)?;
                }
                let sql =
                    "SELECT paused IS NOT NULL, quiet_until FROM destinations WHERE name = $1";
                let (is_paused, quiet_until): (bool, Option<Timestamp>) =
                    db.row(sql, params![&*to], |row| row.try_into())?.unwrap_or_default();
                let BatchRequest { selection, limit, in_flight } = &request;
                if is_paused {
                    return Ok(ControlFlow::Break(None));
                }
                let batch = if *limit == 0 || quiet_until > Some(db.now) {
                    Some(Batch::default())
                } else {
                    db.next_batch(&to, *selection, *limit, Some(in_flight))?
                };
                Ok(match batch {
                    Some(batch) => ControlFlow::Break(Some(Batch { quiet_until, ..batch })),
                    None => ControlFlow::Continue(()),
                })
            });
            if let ControlFlow::Break(batch) = attempt.await? {
                return Ok(batch);
            }
        }
    }

    /// Makes the events due that have failed only because their endpoint was down.
    pub async fn retry_now(&self, to: Arc<str>) -> Result<()> {
        self.write_until_done(Priority::High, move |db| {
            let progress = db.resume(&to, "due_at > $3 AND failures = 0", Due::Resumed)?;
            Ok((progress == Progress::Done).then_some(()))
        })
        .await
    }

    /// Makes all retries due, and ends the wait that the webhook has asked for.
    pub async fn end_wait(&self, to: String) -> Result<()> {
        self.write_chunks(move |db| {
            db.end_quiet(&to)?;
            db.resume(&to, "due_at > $3", Due::Resumed)
        })
        .await
        .inspect(|()| self.announce_work())
    }
}

impl Db<'_> {
    /// It has a row if a webhook waits for any other event, or may inherit one.
    fn ask_owed_besides(&self, to: &str, outcomes: &Outcomes) -> Result<Pending<()>> {
        let in_state = |state| {
            format!(
                "SELECT 1 FROM (SELECT 1 FROM {} WHERE route IS NULL AND destination = $1 AND state = '{state}' AND NOT {}
                     ORDER BY due_at, seq LIMIT 1) AS owed",
                self.outbox_by("outbox_due"),
                self.in_list("seq", "$2")
            )
        };
        let sql =
            [in_state("waiting"), in_state("replaying"), ANY_HEIR.to_owned()].join(" UNION ALL ");
        let seqs = Vec::from_iter(outcomes.iter().map(|(event, _)| event.seq));
        self.ask(&sql, params![to, seqs], |_| Ok(()))
    }

    fn settle_all(&self, to: &str, outcomes: &Outcomes) -> Result<()> {
        let (mut ends, mut postponed, mut history, mut changed) =
            <(Vec<_>, Vec<_>, Vec<_>, Vec<_>)>::default();
        for (event, outcome) in outcomes.iter() {
            let seq = event.seq;
            match rules::transition(event.state, outcome, self.now) {
                Transition::Unchanged => {}
                Transition::Ended(state, note) => ends.push(End {
                    seq,
                    kind: &event.kind,
                    state,
                    receipt: Some((event.attempts + 1, note)),
                }),
                Transition::StillOwed { state, note, due, holds_route, holds_subject } => {
                    let is_alone =
                        matches!(outcome, DeliveryOutcome::Failed { is_alone: true, .. });
                    let route = holds_route.then_some(&event.route.0);
                    postponed.push(((state, note, due, route, holds_subject, is_alone), seq));
                    changed.extend((state != event.state).then_some(seq));
                    if event.attempts == 0 || state != event.state {
                        history.push(HistoryEntry {
                            seq,
                            at: self.now,
                            state,
                            note,
                            destination: Some(to),
                        });
                    }
                }
            }
        }
        for ((state, note, due, route, holds_subject, is_alone), seqs) in grouped(postponed) {
            let sql = format!(
                "UPDATE outbox SET state = $1, note = $2, due_at = $3, route = $4, tried_at = $6, attempts = attempts + 1,
                     subject = CASE WHEN $5 THEN (SELECT subject FROM events WHERE seq = outbox.seq) END,
                     failures = failures + $7, failing_since = coalesce(failing_since, CASE $7 WHEN 1 THEN $6 END)
                 WHERE {} AND destination = $9",
                self.in_list("seq", "$8")
            );
            self.execute(
                &sql,
                params![
                    state,
                    note,
                    due,
                    route,
                    holds_subject,
                    self.now,
                    u32::from(is_alone),
                    seqs,
                    to
                ],
            )?;
        }
        self.add_history(history)?;
        if outcomes.iter().any(|(_, outcome)| matches!(outcome, DeliveryOutcome::Delivered(_))) {
            self.execute(
                "UPDATE destinations SET succeeded_at = $1 WHERE name = $2",
                params![self.now, to],
            )?;
        }
        let quiet = outcomes.iter().filter_map(|(_, outcome)| outcome.quiet()).max();
        if let Some(until) = quiet.map(|wait| Timestamp(self.now.0 + wait)) {
            let sql = "UPDATE destinations SET quiet_until = $1 WHERE name = $2 AND coalesce(quiet_until, 0) < $1";
            self.execute(sql, params![until, to])?;
        }
        let has_held = self.ask_has_held(to)?;
        self.summarize(&changed)?;
        self.end_deliveries(to, &ends)?;
        if self.wait(has_held)?.is_empty() {
            return Ok(());
        }
        self.unpark(to, &Vec::from_iter(outcomes.iter().map(|(event, _)| event.seq)))
    }

    /// Takes deliveries out of the outbox.
    pub fn end_deliveries(&self, to: &str, ends: &[End]) -> Result<()> {
        let mut all = self.deliveries_of(&Vec::from_iter(ends.iter().map(|end| end.seq)))?;
        let (mut ended, mut receipts, mut states, mut forgotten) =
            <(Vec<_>, Vec<_>, Vec<_>, Vec<_>)>::default();
        for &End { seq, kind, state, receipt } in ends {
            let deliveries = all.entry(seq).or_default();
            // An erasure may have ended a replay meanwhile.
            if deliveries.owed.extract_if(.., |(destination, _)| destination == to).count() == 0 {
                continue;
            }
            deliveries.is_any_delivered |= state == State::Delivered;
            let summary = deliveries.summary();
            let gone = (kind == ACCOUNT_DELETED && summary.is_settled()).then_some("erased");
            ended.push(seq);
            receipts.extend(
                receipt.map(|(attempts, note)| new_row![seq, to, state, self.now, attempts, note]),
            );
            states.push(((summary, gone), seq));
            forgotten.extend(gone.map(|_| seq));
        }
        self.cancel_deliveries(to, &ended)?;
        self.insert_rows(
            "receipts (seq, destination, state, at, attempts, note)",
            "ON CONFLICT (seq, destination)
             DO UPDATE SET state = excluded.state, at = excluded.at, attempts = excluded.attempts, note = excluded.note",
            receipts,
        )?;
        self.forget_deletions(&forgotten)?;
        self.set_states(states)
    }

    pub(super) fn cancel_deliveries(&self, to: &str, seqs: &[i64]) -> Result<()> {
        let sql =
            format!("DELETE FROM outbox WHERE {} AND destination = $2", self.in_list("seq", "$1"));
        if seqs.is_empty() { Ok(()) } else { self.execute(&sql, params![seqs, to]) }
    }

    /// A deletion keeps its identifiers until every destination that wants it has it.
    pub fn forget_deletions(&self, seqs: &[i64]) -> Result<()> {
        if seqs.is_empty() {
            Ok(())
        } else {
            self.drop_unindexed(seqs).and_then(|()| self.want_scrub())
        }
    }

    /// Gives each event the state of its least finished delivery. None of them has just ended.
    pub fn summarize(&self, seqs: &[i64]) -> Result<()> {
        let all = self.deliveries_of(seqs)?;
        self.set_states(
            all.iter().map(|(&seq, deliveries)| ((deliveries.summary(), None), seq)).collect(),
        )
    }

    fn deliveries_of(&self, seqs: &[i64]) -> Result<HashMap<i64, Deliveries>> {
        let is_listed = self.in_list("seq", "$1");
        let owed = format!("SELECT seq, destination, state FROM outbox WHERE {is_listed}");
        let delivered =
            format!("SELECT seq FROM receipts WHERE {is_listed} AND state = 'delivered'");
        let owed = self.ask_for(&owed, seqs, |row| row.try_into())?;
        let delivered = self.ask_for(&delivered, seqs, |row| row.get(0))?;
        let mut all = HashMap::<i64, Deliveries>::new();
        for (seq, destination, state) in self.wait(owed)? {
            all.entry(seq).or_default().owed.push((destination, state));
        }
        for seq in self.wait(delivered)? {
            all.entry(seq).or_default().is_any_delivered = true;
        }
        Ok(all)
    }

    /// Each `seq` comes with its event's new state, and with why its body is gone, if it is.
    fn set_states(&self, states: Vec<((State, Option<&str>), i64)>) -> Result<()> {
        let sql = format!(
            "UPDATE events SET state = $1, settled_at = $2, gone = coalesce($3, gone) WHERE {} AND state != $1",
            self.in_list("seq", "$4")
        );
        grouped(states).into_iter().try_for_each(|((state, gone), seqs)| {
            self.execute(&sql, params![state, state.is_settled().then_some(self.now), gone, seqs])
        })
    }

    /// For the subject of each of these events, makes the oldest held event due, if it waits for nothing else.
    pub fn unpark(&self, to: &str, seqs: &[i64]) -> Result<()> {
        let is_listed = self.in_list("seq", "$1");
        let sql = format!(
            "SELECT (SELECT CASE WHEN due_at IS NULL AND route IS NULL THEN seq END FROM {}
                     WHERE destination = $2 AND subject = events.subject ORDER BY seq LIMIT 1)
             FROM events WHERE {is_listed}",
            self.outbox_by("outbox_subjects")
        );
        let oldest: Vec<Option<i64>> = self.column(&sql, params![seqs, to])?;
        let sql = format!("UPDATE outbox SET due_at = $3 WHERE {is_listed} AND destination = $2");
        self.execute(&sql, params![Vec::from_iter(oldest.into_iter().flatten()), to, Due::Resumed])
    }

    /// Does one chunk, for the retries whose last try lies in the future.
    pub fn reschedule_deliveries(&self) -> Result<Progress> {
        for to in self.wait(self.ask_destinations()?)? {
            let sql = format!(
                "SELECT 1 FROM {} WHERE route IS NULL AND destination = $1 AND state IN ('waiting', 'replaying')
                     AND due_at > $2 AND tried_at > $2",
                self.outbox_by("outbox_due")
            );
            if !self.exists(&sql, params![to.name, self.now])? {
                continue;
            }
            self.end_quiet(&to.name)?;
            if self.resume(&to.name, "due_at > $3 AND tried_at > $3", self.now)? == Progress::More {
                return Ok(Progress::More);
            }
        }
        Ok(Progress::Done)
    }

    fn end_quiet(&self, to: &str) -> Result<()> {
        self.execute("UPDATE destinations SET quiet_until = NULL WHERE name = $1", params![to])
    }

    /// Makes a chunk of the retries due that meet the condition, in which `time` is `$3`.
    fn resume(&self, to: &str, condition: &str, time: impl ToValue) -> Result<Progress> {
        let sql = format!(
            "SELECT seq FROM {} WHERE route IS NULL AND destination = $1 AND state IN ('waiting', 'replaying')
                 AND {condition} LIMIT $2",
            self.outbox_by("outbox_due")
        );
        let seqs: Vec<i64> = self.column(&sql, params![to, 10 * CHUNK, time])?;
        if !seqs.is_empty() {
            let sql = format!(
                "UPDATE outbox SET due_at = $3, tried_at = CASE WHEN tried_at > $4 THEN $4 ELSE tried_at END
                 WHERE {} AND destination = $2",
                self.in_list("seq", "$1")
            );
            self.execute(&sql, params![seqs, to, Due::Resumed, self.now])?;
        }
        Ok(Progress::more_if(seqs.len() == 10 * CHUNK))
    }

    pub fn add_history(&self, entries: Vec<HistoryEntry>) -> Result<()> {
        let rows =
            entries.iter().map(|it| new_row![it.seq, it.at, it.state, it.note, it.destination]);
        self.insert_rows("history (seq, at, state, note, destination)", "", rows.collect())
    }
}
