//! Sending events again.

use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use super::{
    outcomes::HistoryEntry,
    rules::{self, Due},
};
use crate::{
    event::Timestamp,
    store::{CHUNK, Db, Filter, Query, Result, State, Store, db::grouped, params},
};

impl Store {
    /// The positions of the events that [`replay`](Self::replay) would send again, oldest first.
    pub async fn replayable(&self, filter: Filter, to: Option<String>) -> Result<Vec<i64>> {
        self.read(move |db| {
            let mut seqs = Vec::new();
            let passing: Vec<i64> =
                filter.select(db, ("seq", "gone IS NULL", "ORDER BY seq"), |row| row.get(0))?;
            for chunk in passing.chunks(10 * CHUNK) {
                seqs.extend(
                    db.replay_targets(chunk, to.as_deref())?.iter().map(|target| target.seq),
                );
            }
            seqs.dedup();
            Ok(seqs)
        })
        .await
    }

    /// Queues events again, for one destination or for all that want them. One that waits for a retry is
    /// tried now. It tells `progress` how many it has queued so far.
    pub async fn replay(
        &self,
        seqs: &[i64],
        to: Option<String>,
        mut progress: impl FnMut(usize),
    ) -> Result<usize> {
        let mut queued = 0;
        for chunk in seqs.chunks(CHUNK).map(<[_]>::to_vec) {
            let (started, to) = (Instant::now(), to.clone());
            let (count, quiet) = self.write(move |db| db.replay(&chunk, to.as_deref())).await?;
            for destination in quiet {
                self.end_wait(destination).await?;
            }
            queued += count;
            self.announce_work();
            progress(queued);
            // SQLite's lock is not fair, so leave a server in another process its turn.
            tokio::time::sleep(started.elapsed().min(Duration::from_millis(5))).await;
        }
        Ok(queued)
    }
}

/// A destination at which the replay of an event has an effect.
pub struct Target {
    seq: i64,
    destination: String,
    /// `None` if the event is owed there already, and only its wait ends.
    state: Option<State>,
    /// Whether the webhook has asked for a wait that has not ended.
    is_quiet: bool,
}

impl Db<'_> {
    /// In the order of the events.
    pub fn replay_targets(&self, seqs: &[i64], only: Option<&str>) -> Result<Vec<Target>> {
        let is_listed = self.in_list("seq", "$1");
        let events = format!(
            "SELECT seq, type, app FROM events WHERE {is_listed} AND gone IS NULL ORDER BY seq"
        );
        let owed = format!("SELECT seq, destination, state, due_at FROM outbox WHERE {is_listed}");
        let quiet = "SELECT name FROM destinations WHERE quiet_until > $1";
        let quiet = self.ask(quiet, params![self.now], |row| row.get::<String>(0))?;
        let events = self.ask_for(&events, seqs, |row| <(i64, String, String)>::try_from(row))?;
        let owed = self.ask_for(&owed, seqs, |row| {
            Ok(((row.get(0)?, row.get(1)?), (row.get(2)?, row.get(3)?)))
        })?;
        let mut destinations = self.wait(self.ask_destinations()?)?;
        destinations.retain(|it| only.is_none_or(|name| name == it.name));
        let owed =
            HashMap::<(i64, String), (State, Option<Timestamp>)>::from_iter(self.wait(owed)?);
        let (quiet, mut targets) = (self.wait(quiet)?, Vec::new());
        for (seq, kind, app) in self.wait(events)? {
            targets.extend(destinations.iter().filter(|it| it.wants(&kind, &app)).filter_map(
                |to| {
                    let (state, due_at) = owed.get(&(seq, to.name.clone())).copied().unzip();
                    let (state, is_quiet) = (rules::replayed(state), quiet.contains(&to.name));
                    (state.is_some() || is_quiet || due_at.flatten() > Some(self.now))
                        .then(|| Target { seq, destination: to.name.clone(), state, is_quiet })
                },
            ));
        }
        Ok(targets)
    }

    /// Returns how many of the events it has queued, and the webhooks whose wait is to end for that.
    fn replay(&self, seqs: &[i64], only: Option<&str>) -> Result<(usize, BTreeSet<String>)> {
        let targets = self.replay_targets(seqs, only)?;
        let waiting = targets.iter().filter(|it| it.state.is_none());
        for (to, seqs) in grouped(waiting.map(|it| (&it.destination, it.seq))) {
            let sql = format!(
                "UPDATE outbox SET due_at = $3 WHERE {} AND destination = $2 AND due_at > $3",
                self.in_list("seq", "$1")
            );
            self.execute(&sql, params![seqs, to, Due::Resumed])?;
        }
        let again = targets.iter().filter_map(|it| Some((it.seq, &*it.destination, it.state?)));
        self.queue_again(&Vec::from_iter(again))?;
        let count = targets.chunk_by(|one, next| one.seq == next.seq).count();
        Ok((count, targets.into_iter().filter(|it| it.is_quiet).map(|it| it.destination).collect()))
    }

    /// Each is an event, a destination, and the state that it gets there.
    fn queue_again(&self, targets: &[(i64, &str, State)]) -> Result<()> {
        let mut seqs = Vec::from_iter(targets.iter().map(|&(seq, ..)| seq));
        seqs.dedup();
        let (events, is_listed) = (self.by_index("events", None), self.in_list("seq", "$1"));
        let sql = format!(
            "INSERT INTO history (seq, at, state)
             SELECT seq, settled_at, state FROM {events} WHERE {is_listed} AND settled_at IS NOT NULL"
        );
        self.execute_for(&sql, &seqs)?;
        self.execute_for(
            &format!("UPDATE events SET replays = replays + 1 WHERE {is_listed}"),
            &seqs,
        )?;
        for ((to, state), seqs) in
            grouped(targets.iter().map(|&(seq, to, state)| ((to, state), seq)))
        {
            self.cancel_deliveries(to, &seqs)?;
            self.owe_again(to, state, &seqs)?;
        }
        let history = targets.iter().map(|&(seq, to, state)| HistoryEntry {
            seq,
            at: self.now,
            state,
            note: Some("an operator asked for it"),
            destination: Some(to),
        });
        self.add_history(history.collect())?;
        self.summarize(&seqs)
    }

    /// Owes stored events to a destination, unless that is owed them already.
    pub(super) fn owe_again(&self, to: &str, state: State, seqs: &[i64]) -> Result<()> {
        let sql = format!(
            "INSERT INTO outbox (seq, destination, state, replays) SELECT seq, $2, $3, replays FROM events WHERE {}
             ON CONFLICT DO NOTHING",
            self.in_list("seq", "$1")
        );
        self.execute(&sql, params![seqs, to, state])
    }
}
