//! Sending events again.

use std::time::{Duration, Instant};

use rusqlite::params;

use crate::store::{CHUNK, Db, Filter, Result, Sql, State, Store, delivery::destinations::WANTS};

/// The destinations to which a row of `events` can be replayed, with `{to}` for the name of the only
/// one or NULL. What is on its way already needs no replay.
fn targets(to: &str) -> String {
    format!(
        "FROM destinations WHERE {WANTS} AND name = coalesce({to}, name) AND NOT EXISTS (
             SELECT 1 FROM outbox WHERE seq = events.seq AND destination = name AND state != 'set_aside')"
    )
}

/// The condition on `events` under which a replay has an effect.
pub fn is_replayable(to: &str) -> String {
    format!("gone IS NULL AND EXISTS (SELECT 1 {})", targets(to))
}

impl Store {
    /// The positions of the events that [`replay`](Self::replay) would send again, oldest first.
    pub async fn replayable(&self, filter: Filter, to: Option<String>) -> Result<Vec<i64>> {
        let filter = Filter { replayable_to: Some(to), ..filter };
        self.read(move |db| filter.select(db, ("seq", "1", "ORDER BY seq"), |row| row.get(0))).await
    }

    /// Queues events again, for one destination or for all that want them. It tells `progress` how
    /// many it has queued so far.
    pub async fn replay(
        &self,
        seqs: &[i64],
        to: Option<String>,
        mut progress: impl FnMut(usize),
    ) -> Result<usize> {
        let mut queued = 0;
        for chunk in seqs.chunks(CHUNK).map(<[_]>::to_vec) {
            let (started, to) = (Instant::now(), to.clone());
            let replay_all = move |db: &Db| {
                chunk
                    .iter()
                    .map(|&seq| db.replay(seq, to.as_deref()).map(usize::from))
                    .sum::<Sql<usize>>()
            };
            queued += self.write(replay_all).await?;
            self.announce_work();
            progress(queued);
            // SQLite's lock is not fair, so leave a server in another process its turn.
            tokio::time::sleep(started.elapsed().min(Duration::from_millis(5))).await;
        }
        Ok(queued)
    }
}

impl Db<'_> {
    fn replay(&self, seq: i64, to: Option<&str>) -> Sql<bool> {
        let sql = format!(
            "SELECT state, settled_at, (SELECT group_concat(name, ' ') {}) FROM events WHERE seq = ?1 AND gone IS NULL",
            targets("?2")
        );
        let Some((earlier, settled_at, Some(names))) = self.row(&sql, params![seq, to], |row| {
            <(State, Option<_>, Option<String>)>::try_from(row)
        })?
        else {
            return Ok(false);
        };
        if let Some(at) = settled_at {
            self.add_history(seq, at, earlier, None, None)?;
        }
        self.run("UPDATE events SET replays = replays + 1 WHERE seq = ?", [seq])?;
        for name in names.split(' ') {
            // One that was set aside is still owed, so an erasure must redact it and not drop it.
            let was_set_aside = self
                .run("DELETE FROM outbox WHERE seq = ? AND destination = ?", params![seq, name])?
                == 1;
            let state = if was_set_aside { State::Waiting } else { State::Replaying };
            let sql = "INSERT INTO outbox (seq, destination, state, replays) SELECT seq, ?, ?, replays FROM events WHERE seq = ?";
            self.run(sql, params![name, state, seq])?;
            self.add_history(seq, self.now, state, Some("an operator asked for it"), Some(name))?;
        }
        self.summarize(seq, State::Replaying).map(|()| true)
    }
}
