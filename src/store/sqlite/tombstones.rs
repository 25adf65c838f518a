//! Hashes scatter, so each new tombstone would dirty a page of its own. In a run of deletions they
//! wait in `pending_tombstones`, and are then set in the order of the table.

use std::ops::ControlFlow;

use super::statements::Session;
use crate::{
    event::Timestamp,
    notification::privacy::ErasedUser,
    store::{
        Result,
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
        let (mut tombstones, mut has_rows) = (Vec::new(), false);
        self.each_row("SELECT * FROM pending_tombstones", params![], &mut |row| {
            let at: Timestamp = row.named("at")?;
            tombstones.extend(read_user(row)?.tombstones().map(|it| (it, at)));
            has_rows = true;
            Ok(ControlFlow::Continue(()))
        })?;
        if has_rows {
            self.execute("DELETE FROM pending_tombstones", params![])?;
        }
        tombstones.sort_unstable();
        tombstones.into_iter().try_for_each(|(tombstone, at)| set_tombstone(self, tombstone, at))
    }
}
