//! A new destination starts with what still waits anywhere. That may be a lot, so it is passed on in chunks.

use super::{destinations::read_destination, rules};
use crate::{
    config::{Destination, STDOUT},
    store::{
        CHUNK, Db, Outgoing, Progress, Query, Result, State, Store, db::grouped, params,
        sql::Pending,
    },
};

/// It has a row if any destination has yet to inherit.
pub(super) const ANY_HEIR: &str =
    "SELECT 1 FROM destinations WHERE is_active AND inherits_after < inherits_until";

/// A new destination, which has yet to get the events after the position `after` and up to `until`.
pub struct Heir {
    destination: Destination,
    after: i64,
    until: i64,
}

impl Heir {
    /// Whether these events have to wait for it. It gets the older events first, and it would miss one that
    /// another destination has taken.
    pub fn comes_before(&self, to: &str, events: &[Outgoing]) -> bool {
        self.destination.name == to
            || events.iter().any(|event| self.after < event.seq && event.seq <= self.until)
    }
}

impl Store {
    /// Finishes what [`set_destinations`](Self::set_destinations) has begun.
    pub async fn pass_on_backlog(&self) -> Result<()> {
        self.write_chunks(|db| db.pass_on_backlog()).await
    }
}

impl Db<'_> {
    pub(super) fn ask_heirs(&self) -> Result<Pending<Heir>> {
        let sql = "SELECT name, types, apps, inherits_after, inherits_until FROM destinations
                   WHERE is_active AND inherits_after < inherits_until";
        self.ask(sql, params![], |row| {
            Ok(Heir { destination: read_destination(row)?, after: row.get(3)?, until: row.get(4)? })
        })
    }

    /// Does one chunk. Once the heirs have all, stdout gives up what it has stood in for.
    pub(super) fn pass_on_backlog(&self) -> Result<Progress> {
        if let Some(heir) = self.wait(self.ask_heirs()?)?.first() {
            return self.pass_on(heir).map(|()| Progress::More);
        }
        // Version 0.1 sent to stdout what had waited for a broker that was then taken out of the settings.
        let sql = "SELECT name FROM destinations WHERE NOT is_active AND (name = $1
                       OR (detail = 'format 1' AND EXISTS (SELECT 1 FROM destinations WHERE name = $1 AND is_active)))";
        for name in self.column::<String>(sql, params![STDOUT])? {
            if self.discard_owed(&name, None)? == Progress::More {
                return Ok(Progress::More);
            }
        }
        Ok(Progress::Done)
    }

    /// Does one chunk.
    pub(super) fn pass_on(&self, Heir { destination: to, after, until }: &Heir) -> Result<()> {
        const LIMIT: usize = 10 * CHUNK;
        let events = self.by_index("events", Some("events_by_state"));
        let in_states = State::ALL.iter().filter(|state| !state.is_settled()).map(|state| {
            format!(
                "SELECT * FROM (SELECT seq, state, type, app FROM {events}
                     WHERE state = '{}' AND seq > $1 AND seq <= $2 ORDER BY seq LIMIT $3) AS in_state",
                state.as_str()
            )
        });
        let sql = format!(
            "SELECT *, (SELECT TRUE FROM receipts WHERE seq = owed.seq AND destination = $4),
                 (SELECT TRUE FROM outbox WHERE seq = owed.seq AND destination = $5)
             FROM ({} ORDER BY seq LIMIT $3) AS owed ORDER BY seq",
            Vec::from_iter(in_states).join(" UNION ALL ")
        );
        let events = self.rows(&sql, params![after, until, LIMIT, to.name, STDOUT], |row| {
            <(i64, State, String, String, Option<bool>, Option<bool>)>::try_from(row)
        })?;
        let (mut owed, mut changed) = (Vec::new(), Vec::new());
        for (seq, state, kind, app, has_had_it, is_owed_to_stdout) in &events {
            let inherited =
                rules::inherited(*state, has_had_it.is_some(), is_owed_to_stdout.is_some());
            if let Some(inherited) = inherited.filter(|_| to.wants(kind, app)) {
                owed.push((inherited, *seq));
                changed.extend((inherited != *state).then_some(*seq));
            }
        }
        grouped(owed)
            .iter()
            .try_for_each(|(state, seqs)| self.owe_again(&to.name, *state, seqs))?;
        self.summarize(&changed)?;
        let done = events.get(LIMIT - 1).map_or(*until, |event| event.0);
        self.execute(
            "UPDATE destinations SET inherits_after = $1 WHERE name = $2",
            params![done, to.name],
        )
    }
}
