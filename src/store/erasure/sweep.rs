//! The second step of an erasure: going through the bodies that name its user, from the newest.
//!
//! A body may tie further identifiers to the user, and until the sweep has read it, the events that have
//! only those look like anybody's. So all delivery waits for a sweep's first [`HEAD_START`] bodies, which
//! for most users are all. After that, an event waits only for its own body and for those of its orders.

use std::{cmp::Reverse, collections::HashSet};

use uuid::Uuid;

use super::{bodies::Target, exclusion::search_hashes, tombstones::read_user};
use crate::{
    event::Environment,
    notification::{
        document::json,
        privacy::{ErasedUser, Mentions, UserHash},
        references::is_order_id,
    },
    store::{
        CHUNK, Db, Outgoing, Progress, Query, Result, db::hash_list, engine::IndexEntry, params,
        sql::Pending, unreadable,
    },
};

const HEAD_START: usize = 200;
/// The sweeps that share a transaction.
const SWEEPS_AT_ONCE: usize = CHUNK / 4;
/// The sweeps that are read. While there are more, all delivery waits.
const MAX_SWEEPS: usize = 2 * CHUNK;

pub struct Sweep {
    id: i64,
    user: ErasedUser,
    erasure: Option<i64>,
    /// The event of the deletion that asked for it. That is delivered only after the sweep.
    pub deletion: Option<Uuid>,
    /// The bodies after this one are done.
    last_seq: i64,
    swept: usize,
}

impl Sweep {
    /// One for each of the bodies in `entries` that is still to do, the newest first.
    fn targets(&self, entries: &[IndexEntry]) -> Vec<Target<'_>> {
        let wanted = search_hashes(&self.user);
        let mut own = Vec::from_iter(
            entries.iter().filter(|(seq, hash)| *seq <= self.last_seq && wanted.contains(hash)),
        );
        own.sort_by_key(|(seq, _)| Reverse(*seq));
        let targets = own.chunk_by(|one, other| one.0 == other.0).map(|entries| Target {
            seq: entries[0].0,
            found_by: entries.iter().map(|(_, hash)| *hash).collect(),
            user: &self.user,
            erasure: self.erasure,
            swept: self.swept,
        });
        targets.collect()
    }
}

impl Db<'_> {
    /// Those that have done least come first, so that a short one does not wait for a long one.
    pub fn ask_sweeps(&self) -> Result<Pending<Sweep>> {
        let sql = "SELECT rowid, (SELECT event_id FROM erasures WHERE id = erasure), * FROM pending_sweeps
                   ORDER BY swept, rowid LIMIT $1";
        self.ask(sql, params![MAX_SWEEPS], |row| {
            Ok(Sweep {
                id: row.get(0)?,
                deletion: row.get(1)?,
                user: read_user(row)?,
                erasure: row.named("erasure")?,
                last_seq: row.named("last_seq")?,
                swept: row.named("swept")?,
            })
        })
    }

    /// The audit record and the progress of a sweep that is under way for the user with these hashes, if any.
    pub(super) fn sweep_for(&self, hashes: &[UserHash]) -> Result<(Option<i64>, usize)> {
        let sweeps = self.wait(self.ask_sweeps()?)?;
        let own =
            sweeps.iter().find(|it| it.user.hashes().iter().any(|hash| hashes.contains(hash)));
        Ok(own.map(|it| (it.erasure, it.swept)).unwrap_or_default())
    }

    /// Does one chunk of the unfinished erasures.
    pub fn sweep(&self) -> Result<Progress> {
        let sweeps = self.wait(self.ask_sweeps()?)?;
        if !sweeps.is_empty() {
            self.advance(&sweeps)?;
        }
        Ok(Progress::more_if(!sweeps.is_empty()))
    }

    fn advance(&self, sweeps: &[Sweep]) -> Result<()> {
        let sweeps = &sweeps[..sweeps.len().min(SWEEPS_AT_ONCE)];
        let limit = CHUNK / sweeps.len();
        let naming =
            sweeps.iter().map(|it| self.naming(&search_hashes(&it.user), it.last_seq, limit));
        let (mut targets, mut parts, mut taken) = (Vec::new(), Vec::new(), HashSet::new());
        for (sweep, entries) in sweeps.iter().zip(naming.collect::<Result<Vec<_>>>()?) {
            let mut own = sweep.targets(&self.wait(entries)?);
            own.truncate(limit);
            // One body is judged for one user at a time.
            if own.iter().all(|target| taken.insert(target.seq)) {
                parts.push((sweep, targets.len()..targets.len() + own.len()));
                targets.extend(own);
            }
        }
        let (handled, mut ended) = (self.erase_bodies(&targets)?.count, Vec::new());
        for (sweep, part) in parts {
            let done = &targets[part.start..part.end.min(handled).max(part.start)];
            if done.len() == part.len() && done.len() < limit {
                ended.push(sweep.id);
            } else if let Some(last) = done.last() {
                let sql =
                    "UPDATE pending_sweeps SET last_seq = $1, swept = swept + $2 WHERE rowid = $3";
                self.execute(sql, params![last.seq - 1, done.len(), sweep.id])?;
            }
        }
        self.delete("pending_sweeps", "rowid", &ended)
    }

    /// An event about an order has that as its subject. Any other may name orders in its body.
    fn orders_named_by(&self, events: &[Outgoing]) -> Result<Vec<String>> {
        let (of_orders, others): (Vec<_>, Vec<_>) = events.iter().partition(|it| {
            it.subject.as_deref().is_some_and(is_order_id) && it.kind.starts_with("ebay.order.")
        });
        let mut orders = Vec::from_iter(
            of_orders
                .iter()
                .chain(&others)
                .filter_map(|it| it.subject.clone())
                .filter(|it| is_order_id(it)),
        );
        let seqs = Vec::from_iter(others.iter().map(|it| it.seq));
        for body in self.bodies(&seqs, usize::MAX)?.into_iter().flatten() {
            // The environment only changes the hashes, which are not needed here.
            orders.extend(
                Mentions::in_event(
                    Environment::Production,
                    &json::parse_own(&body).map_err(unreadable)?,
                )
                .into_order_ids(),
            );
        }
        Ok(orders)
    }

    /// Does one chunk of what these sweeps must do before the events may be sent. `Done` if that is nothing.
    pub fn sweep_ahead_of(&self, events: &[Outgoing], sweeps: &[Sweep]) -> Result<Progress> {
        if sweeps.len() == MAX_SWEEPS || sweeps.iter().any(|sweep| sweep.swept < HEAD_START) {
            return self.advance(sweeps).map(|()| Progress::More);
        } else if sweeps.is_empty() || events.is_empty() {
            return Ok(Progress::Done);
        }
        let related =
            self.events_about(self.orders_named_by(events)?)?.into_iter().map(|(seq, ..)| seq);
        let seqs = Vec::from_iter(events.iter().map(|event| event.seq).chain(related));
        let hashes = hash_list(sweeps.iter().flat_map(|sweep| sweep.user.hashes()));
        let (has_hash, has_seq) = (self.in_list("hash", "$1"), self.in_list("seq", "$2"));
        let in_part = |part| {
            format!("SELECT seq, hash FROM user_index WHERE {part} AND {has_hash} AND {has_seq}")
        };
        let sql = Vec::from_iter(self.index_parts().iter().map(in_part)).join(" UNION ");
        let entries = self.rows(&sql, params![hashes, seqs], |row| row.try_into())?;
        for sweep in sweeps {
            let (targets, mut done) = (sweep.targets(&entries), 0);
            while let rest @ [_, ..] = &targets[done..] {
                let handled = self.erase_bodies(&rest[..rest.len().min(CHUNK)])?;
                if handled.has_changed {
                    return Ok(Progress::More);
                }
                done += handled.count;
            }
        }
        Ok(Progress::Done)
    }
}
