//! Sending events again.

use std::time::{Duration, Instant};

use super::rules;
use crate::store::{CHUNK, Db, Filter, Query, Result, State, Store, params};

impl Store {
    /// The positions of the events that [`replay`](Self::replay) would send again, oldest first.
    pub async fn replayable(&self, filter: Filter, to: Option<String>) -> Result<Vec<i64>> {
        self.read(move |db| {
            let mut seqs = Vec::new();
            let passing: Vec<i64> =
                filter.select(db, ("seq", "gone IS NULL", "ORDER BY seq"), |row| row.get(0))?;
            for chunk in passing.chunks(10 * CHUNK) {
                let targets = db.together(|| {
                    chunk
                        .iter()
                        .map(|&seq| db.replay_targets(seq, to.as_deref()))
                        .collect::<Result<Vec<_>>>()
                })?;
                seqs.extend(
                    chunk
                        .iter()
                        .zip(targets)
                        .filter(|(_, targets)| !targets.is_empty())
                        .map(|(seq, _)| seq),
                );
            }
            Ok(seqs)
        })
        .await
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
        // On a shared store, each event costs round trips during which no gateway can write.
        for chunk in
            seqs.chunks(if self.is_shared() { CHUNK / 10 } else { CHUNK }).map(<[_]>::to_vec)
        {
            let (started, to) = (Instant::now(), to.clone());
            let replay_all = move |db: &Db| {
                chunk
                    .iter()
                    .map(|&seq| db.replay(seq, to.as_deref()).map(usize::from))
                    .sum::<Result<usize>>()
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
    /// The destinations at which a replay of the event has an effect, each with the state that it gives.
    pub fn replay_targets(&self, seq: i64, only: Option<&str>) -> Result<Vec<(String, State)>> {
        let sql = "SELECT type, app, destination, outbox.state FROM events LEFT JOIN outbox USING (seq) WHERE seq = ? AND gone IS NULL";
        let rows = self.rows(sql, params![seq], |row| {
            <(String, String, Option<String>, Option<State>)>::try_from(row)
        })?;
        let destinations = self.destinations()?;
        let Some((kind, app, ..)) = rows.first() else { return Ok(Vec::new()) };
        let wanting = destinations
            .iter()
            .filter(|it| it.wants(kind, app) && only.is_none_or(|name| name == it.name));
        let owed =
            |name| rows.iter().find(|row| row.2.as_ref() == Some(name)).and_then(|row| row.3);
        Ok(wanting
            .filter_map(|to| Some((to.name.clone(), rules::replayed(owed(&to.name))?)))
            .collect())
    }

    fn replay(&self, seq: i64, to: Option<&str>) -> Result<bool> {
        let targets = self.replay_targets(seq, to)?;
        if targets.is_empty() {
            return Ok(false);
        }
        let sql = "SELECT state, settled_at FROM events WHERE seq = ?";
        if let Some((earlier, Some(at))) = self.row(sql, params![seq], |row| row.try_into())? {
            self.add_history(seq, at, earlier, None, None)?;
        }
        self.execute("UPDATE events SET replays = replays + 1 WHERE seq = ?", params![seq])?;
        for (name, state) in targets {
            self.execute(
                "DELETE FROM outbox WHERE seq = ? AND destination = ?",
                params![seq, name],
            )?;
            self.owe_again(seq, &name, state)?;
            self.add_history(seq, self.now, state, Some("an operator asked for it"), Some(&name))?;
        }
        self.summarize(&[seq]).map(|()| true)
    }
}
