//! Erasing or redacting the bodies that a sweep has found, and the rows that own them.

use std::collections::{HashMap, HashSet};

use super::{
    exclusion::Finding,
    rules::{self, Verdict},
};
use crate::{
    event::Environment,
    model::task::TaskState,
    notification::privacy::{ErasedUser, UserHash},
    store::{
        Db, Query, Result, State,
        db::{BodyUsers, entries, grouped},
        engine::IndexEntry,
        params,
    },
};

/// One transaction reads no more bodies once it has this many bytes.
const MAX_BYTES: usize = 1 << 20;

/// A body that the index has under an erased user's hashes.
pub struct Target<'a> {
    pub seq: i64,
    pub found_by: Vec<UserHash>,
    pub user: &'a ErasedUser,
    /// These two are those of the sweep.
    pub erasure: Option<i64>,
    pub swept: usize,
}

pub struct Handled {
    /// How many of the targets, from the first.
    pub count: usize,
    pub has_changed: bool,
}

/// What becomes of some bodies.
#[derive(Default)]
struct Changes {
    erased_events: Vec<i64>,
    redacted_events: Vec<(i64, Vec<u8>, Vec<UserHash>)>,
    /// Sellers, refusals, held notifications and addresses.
    others: Vec<i64>,
    /// Entries that `follow_ties` has added. Their bodies do not list them, and so would not take them along.
    unlisted: Vec<IndexEntry>,
    /// An audit record and its column, for each body that counts there.
    counted: Vec<((Option<i64>, &'static str), i64)>,
}

impl Db<'_> {
    /// Handles as many as one transaction may, and at least one. No two of the targets have the same body.
    pub(super) fn erase_bodies(&self, targets: &[Target]) -> Result<Handled> {
        let mut seqs = Vec::from_iter(targets.iter().map(|target| target.seq));
        seqs.truncate(self.droppable(&seqs)?);
        let select = |what: &str| format!("SELECT {what} WHERE {}", self.in_list("seq", "$1"));
        let users = self.ask_users_in(&seqs)?;
        let events =
            self.ask_for(&select("seq, environment FROM events"), &seqs, |row| row.try_into())?;
        let outbox =
            self.ask_for(&select("seq, destination, state FROM outbox"), &seqs, |row| {
                row.try_into()
            })?;
        let addresses =
            self.ask_for(&select("seq FROM order_addresses"), &seqs, |row| row.get(0))?;
        let sellers = self.ask_for(&select("seq FROM sellers"), &seqs, |row| row.get(0))?;
        let tasks = self.ask_tasks_with_bodies(&seqs)?;
        let bodies = self.bodies(&seqs, MAX_BYTES)?;

        let users = BodyUsers::from_iter(self.wait(users)?);
        let events = HashMap::<i64, Environment>::from_iter(self.wait(events)?);
        let outbox: Vec<(i64, String, State)> = self.wait(outbox)?;
        let (addresses, sellers): (Vec<i64>, Vec<i64>) =
            (self.wait(addresses)?, self.wait(sellers)?);
        let mut tasks = self.wait(tasks)?;
        let (mut changes, mut findings, mut ended_tasks) =
            (Changes::default(), Vec::<Finding>::new(), Vec::new());
        for (target, content) in targets.iter().zip(&bodies) {
            let &Target { seq, user, erasure, swept, .. } = target;
            let listed = users.get(&seq).map_or(&[][..], Vec::as_slice);
            changes
                .unlisted
                .extend(entries(seq, &target.found_by).filter(|(_, hash)| !listed.contains(hash)));
            let Some(content) = content else { continue };
            if addresses.contains(&seq) {
                changes.others.push(seq);
            } else if let Some(task) =
                tasks.extract_if(.., |task| task.body_seq == Some(seq)).next()
            {
                // One that is pending stays, and the tombstones take it when it ends.
                ended_tasks.extend((task.state != TaskState::Pending).then_some(task));
            } else if let Some(&environment) = events.get(&seq) {
                let is_owed =
                    outbox.iter().any(|(of, _, state)| *of == seq && *state != State::Replaying);
                let Some((verdict, found)) =
                    rules::judge_event(user, environment, content, is_owed)?
                else {
                    continue;
                };
                changes.add(target, verdict);
                findings.push((found, environment, Some((erasure, swept))));
            // Anyone can write a refusal or a held notification, so these tie nothing.
            } else if rules::takes_other(user, content, listed) {
                changes.others.push(seq);
                changes.counted.push((
                    (erasure, if sellers.contains(&seq) { "sellers" } else { "unverified" }),
                    seq,
                ));
            }
        }
        self.end_replays(&changes.erased_events, &outbox)?;
        self.erase_tasks(&ended_tasks)?;
        let has_changed = self.apply(changes, &users)? || !ended_tasks.is_empty();
        let has_ties = self.follow_ties(&findings)?;
        Ok(Handled { count: bodies.len(), has_changed: has_changed || has_ties })
    }

    fn end_replays(&self, erased: &[i64], outbox: &[(i64, String, State)]) -> Result<()> {
        let erased = HashSet::<&i64>::from_iter(erased);
        let replays = outbox.iter().filter(|(seq, ..)| erased.contains(seq));
        let by_destination = grouped(replays.map(|(seq, to, _)| (to, *seq)));
        self.delete(
            "outbox",
            "seq",
            &Vec::from_iter(by_destination.iter().flat_map(|(_, seqs)| seqs.clone())),
        )?;
        by_destination.iter().try_for_each(|(to, seqs)| self.unpark(to, seqs))
    }

    /// False if there is no change.
    fn apply(&self, changes: Changes, users: &BodyUsers) -> Result<bool> {
        let Changes { erased_events, redacted_events, others, mut unlisted, counted } = changes;
        let dropped = [&erased_events[..], &others].concat();
        let redacted = Vec::from_iter(redacted_events.iter().map(|(seq, ..)| *seq));
        if dropped.is_empty() && redacted.is_empty() && unlisted.is_empty() {
            return Ok(false);
        }
        let listed =
            dropped.iter().chain(&redacted).filter_map(|seq| Some(entries(*seq, users.get(seq)?)));
        unlisted.extend(listed.flatten());
        self.unindex(&unlisted)?;
        self.drop_unindexed(&dropped)?;
        redacted_events
            .iter()
            .try_for_each(|(seq, json, hashes)| self.replace_body(*seq, json, hashes))?;
        self.index(&Vec::from_iter(
            redacted_events.iter().flat_map(|(seq, _, hashes)| entries(*seq, hashes)),
        ))?;

        let is_listed = self.in_list("seq", "$1");
        self.execute_for(
            &format!("UPDATE events SET redacted = redacted + 1 WHERE {is_listed}"),
            &redacted,
        )?;
        let sql = format!(
            "UPDATE events SET gone = 'erased', subject = NULL, settled_at = coalesce(settled_at, $2),
                 state = CASE state WHEN 'replaying' THEN 'delivered' ELSE state END
             WHERE {is_listed}"
        );
        self.execute(&sql, params![erased_events, self.now])?;
        for table in ["order_addresses", "sellers", "unverified"] {
            self.delete(table, "seq", &others)?;
        }
        for ((erasure, column), seqs) in grouped(counted) {
            let sql = format!("UPDATE erasures SET {column} = {column} + $1 WHERE id = $2");
            self.execute(&sql, params![seqs.len(), erasure])?;
        }
        self.want_scrub().map(|()| true)
    }
}

impl Changes {
    fn add(&mut self, &Target { seq, erasure, .. }: &Target, verdict: Verdict) {
        match verdict {
            Verdict::Erase => {
                self.erased_events.push(seq);
                self.counted.push(((erasure, "erased"), seq));
            }
            Verdict::Redact(json, hashes) => {
                self.redacted_events.push((seq, json, hashes));
                self.counted.push(((erasure, "redacted"), seq));
            }
            Verdict::AlreadyRedacted => {}
        }
    }
}
