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
        erasure::tombstones::{columns, read_user, set_tombstones},
        params,
        sql::Statements,
    },
};

/// How many users' tombstones may wait.
const MAX_PENDING: i64 = 2048;

impl Tombstones for Session<'_> {
    fn add_tombstones(&self, users: &[(&ErasedUser, Timestamp)]) -> Result<()> {
        let sql =
            "INSERT INTO pending_tombstones (at, hashes, usernames, owner) VALUES ($1, $2, $3, $4)";
        users.iter().try_for_each(|(user, at)| {
            let [hashes, usernames, owner] = columns(user);
            let position = self.insert_row(sql, params![at, hashes, usernames, owner])?;
            self.are_tombstones_flushed.set(false);
            if position % MAX_PENDING == 0 { self.flush_tombstones() } else { Ok(()) }
        })
    }

    fn share_erasure(&self, user: &ErasedUser, at: Timestamp) -> Result<()> {
        let sql =
            "INSERT INTO erasure_outbox (at, hashes, usernames, owner) VALUES ($1, $2, $3, $4)";
        let [hashes, usernames, owner] = columns(user);
        if hashes.is_empty() && usernames.is_empty() {
            return Ok(());
        }
        self.execute(sql, params![at, hashes, usernames, owner])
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
        set_tombstones(self, tombstones)
    }
}
