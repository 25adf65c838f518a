//! Hashes scatter, so each new tombstone would dirty a page of its own. In a run of deletions they
//! wait in `pending_tombstones`, and are then set in the order of the table.

use std::collections::BTreeMap;

use super::statements::Session;
use crate::{
    event::Timestamp,
    notification::privacy::ErasedUser,
    store::{
        Query, Result,
        engine::Tombstones,
        erasure::tombstones::{columns, read_user, set_tombstone},
        params,
        sql::Statements,
    },
};

/// How many users' tombstones may wait.
const MAX_PENDING: i64 = 2048;

impl Tombstones for Session<'_> {
    fn add_tombstones(&self, user: &ErasedUser, at: Timestamp) -> Result<()> {
        let [hashes, usernames, owner] = columns(user);
        let position = self.insert_row(
            "INSERT INTO pending_tombstones VALUES (?, ?, ?, ?)",
            params![at, hashes, usernames, owner],
        )?;
        self.are_tombstones_flushed.set(false);
        if position % MAX_PENDING == 0 { self.flush_tombstones() } else { Ok(()) }
    }

    fn flush_tombstones(&self) -> Result<()> {
        if self.are_tombstones_flushed.replace(true) {
            return Ok(());
        }
        let pending = self.rows("SELECT * FROM pending_tombstones", params![], |row| {
            Ok((read_user(row)?, row.named("at")?))
        })?;
        let tombstones: BTreeMap<_, _> = pending
            .iter()
            .flat_map(|(user, at)| user.tombstones().map(move |it| (it, *at)))
            .collect();
        if !pending.is_empty() {
            self.execute("DELETE FROM pending_tombstones", params![])?;
        }
        tombstones.into_iter().try_for_each(|(tombstone, at)| set_tombstone(self, tombstone, at))
    }
}
