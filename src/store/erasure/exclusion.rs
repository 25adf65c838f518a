//! The first step of an erasure: its audit record, its tombstones, and the start of its sweep.

use uuid::Uuid;

use super::{Cause, rules::new_ties, tombstones::columns};
use crate::{
    event::{Environment, Timestamp},
    notification::privacy::{ErasedUser, Match, UserHash},
    store::{Db, Query, Result, engine::IndexEntry, new_row, params, sql::Pending},
};

/// A user who is to be kept out from now on.
pub struct Exclusion {
    pub user: ErasedUser,
    pub at: Timestamp,
    /// The audit record in which its sweep counts.
    pub erasure: Option<i64>,
    /// How many bodies the sweep that has led to this user had dealt with.
    pub swept: usize,
}

/// How a document is about an erased user, its environment, and the `erasure` and `swept` of the sweep
/// that has found it.
pub type Finding = (Match, Environment, Option<(Option<i64>, usize)>);

/// The hashes under which an erasure of this user looks for bodies.
pub fn search_hashes(user: &ErasedUser) -> Vec<UserHash> {
    user.tombstones().map(|(hash, _)| hash).chain([UserHash::ANYONE]).collect()
}

impl Db<'_> {
    /// Returns the id of the last audit record.
    pub fn erase(&self, users: &[ErasedUser], cause: Cause) -> Result<i64> {
        let (last_id, last_naming) = (self.ask_last_erasure()?, self.ask_last_naming(users)?);
        let last_id = self.wait(last_id)?.pop().unwrap_or(0);
        let exclusions = self.record_erasures(
            last_id,
            &Vec::from_iter(users.iter().map(|it| (it, None))),
            cause,
        )?;
        self.exclude_from(&self.wait(last_naming)?, &exclusions)?;
        Ok(last_id + users.len() as i64)
    }

    pub fn ask_last_erasure(&self) -> Result<Pending<i64>> {
        self.ask("SELECT id FROM erasures ORDER BY id DESC LIMIT 1", params![], |row| row.get(0))
    }

    /// For each of these users' hashes, the last body that has it.
    pub fn ask_last_naming<'a>(
        &self,
        users: impl IntoIterator<Item = &'a ErasedUser>,
    ) -> Result<Pending<IndexEntry>> {
        let mut hashes = Vec::from_iter(users.into_iter().flat_map(search_hashes));
        hashes.sort_unstable();
        hashes.dedup();
        self.naming(&hashes, i64::MAX, 1)
    }

    /// Gives each user an audit record, with the ids that follow `last_id`. A deletion comes with its event's id.
    pub fn record_erasures(
        &self,
        last_id: i64,
        users: &[(&ErasedUser, Option<Uuid>)],
        cause: Cause,
    ) -> Result<Vec<Exclusion>> {
        let (mut rows, mut exclusions) = (Vec::new(), Vec::new());
        for (&(user, event), id) in users.iter().zip(last_id + 1..) {
            if cause != Cause::Peer {
                self.share_erasure(user, self.now)?;
            }
            rows.push(new_row![id, self.now, cause, event]);
            exclusions.push(Exclusion {
                user: user.clone(),
                at: self.now,
                erasure: Some(id),
                swept: 0,
            });
        }
        self.insert_rows("erasures (id, at, cause, event_id)", "", rows).map(|()| exclusions)
    }

    pub fn exclude(&self, exclusions: &[Exclusion]) -> Result<()> {
        let last_naming = self.ask_last_naming(exclusions.iter().map(|it| &it.user))?;
        self.exclude_from(&self.wait(last_naming)?, exclusions)
    }

    /// A sweep begins at the last body that names its user. What comes after that meets the tombstones, so
    /// no flood can keep a sweep from ending.
    pub fn exclude_from(&self, last_naming: &[IndexEntry], exclusions: &[Exclusion]) -> Result<()> {
        let exclusions =
            Vec::from_iter(exclusions.iter().filter(|it| it.user.tombstones().next().is_some()));
        if exclusions.is_empty() {
            return Ok(());
        }
        self.add_tombstones(&Vec::from_iter(exclusions.iter().map(|it| (&it.user, it.at))))?;
        // Most deletions are of users that this application has never seen, and need no sweep.
        let sweeps = exclusions.iter().filter_map(|Exclusion { user, erasure, swept, .. }| {
            let wanted = search_hashes(user);
            let (last_seq, _) =
                last_naming.iter().filter(|(_, hash)| wanted.contains(hash)).max()?;
            let [hashes, usernames, owner] = columns(user);
            Some(new_row![erasure, last_seq, swept, hashes, usernames, owner])
        });
        self.insert_rows(
            "pending_sweeps (erasure, last_seq, swept, hashes, usernames, owner)",
            "",
            sweeps.collect(),
        )?;
        // The log may hold rows about the user that were deleted for another reason.
        self.want_scrub()
    }

    /// Extends erasures to the identifiers and the orders that documents tie to their users. Returns whether
    /// any of those is new.
    pub fn follow_ties(&self, findings: &[Finding]) -> Result<bool> {
        let tied = findings.iter().flat_map(|(found, ..)| {
            found.tied.hashes().into_iter().chain(found.orders.iter().map(|(_, hash)| *hash))
        });
        let mut erased = self.wait(self.ask_erased(tied)?)?;
        let (mut exclusions, mut orders) = (Vec::new(), Vec::new());
        for (found, environment, sweep) in findings {
            let ties = new_ties(found, &erased);
            if ties.is_empty() {
                continue;
            }
            let mut user = ties.identifiers;
            self.share_erasure(&user, self.now)?;
            user.identifiers.extend(ties.orders.iter().map(|(_, hash)| *hash));
            orders.extend(ties.orders.into_iter().map(|(id, hash)| (id, *environment, hash)));
            erased.extend(
                user.tombstones().map(|(hash, owner)| ErasedUser::from_tombstone(hash, owner)),
            );
            let (erasure, swept) = sweep.map_or_else(|| self.sweep_for(&found.hashes), Ok)?;
            exclusions.push(Exclusion { user, at: self.now, erasure, swept });
        }
        // An event about such an order may name nobody, and only its subject leads to it.
        let events = self.events_about(orders.iter().map(|(id, ..)| id.clone()).collect())?;
        let entries = events.into_iter().filter_map(|(seq, subject, environment)| {
            let (.., hash) =
                orders.iter().find(|order| order.0 == subject && order.1 == environment)?;
            Some((seq, *hash))
        });
        self.index(&Vec::from_iter(entries))?;
        self.exclude(&exclusions).map(|()| !exclusions.is_empty())
    }

    /// The `seq`, the subject and the environment of each event with one of these subjects that has its body.
    pub(super) fn events_about(
        &self,
        subjects: Vec<String>,
    ) -> Result<Vec<(i64, String, Environment)>> {
        let sql = format!(
            "SELECT seq, subject, environment FROM {} WHERE subject IS NOT NULL AND {} AND gone IS NULL",
            self.by_index("events", Some("events_by_subject")),
            self.in_list("subject", "$1")
        );
        if subjects.is_empty() {
            Ok(Vec::new())
        } else {
            self.rows(&sql, params![subjects], |row| row.try_into())
        }
    }
}
