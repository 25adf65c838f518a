//! What consumers have been told, so that polling does not tell it again.
//!
//! Only a poll asks. So a notification's facts are merely appended to `unlearned`, where they cost
//! intake no page of an index, and move to `facts` when a poll comes.

use rusqlite::params;

use super::{CHUNK, Db, Sql};
use crate::notification::dedup::Fact;

const LEARN: &str = "INSERT INTO facts (hash, value, missing, at) VALUES (?1, ?2, ?3, ?4)
                     ON CONFLICT DO UPDATE SET value = ?2, missing = missing & ?3, at = ?4
                     WHERE value != ?2 OR missing & ?3 != missing";

impl Db<'_> {
    pub(super) fn note(&self, facts: &[Fact]) -> Sql<()> {
        let sql = "INSERT INTO unlearned (hash, value, missing, at) VALUES (?, ?, ?, ?)";
        facts.iter().try_for_each(|it| {
            self.run(sql, params![it.about, it.value, it.missing, self.now]).map(drop)
        })
    }

    /// Learns a chunk of what has been noted, the oldest first. True when nothing is left.
    pub(super) fn catch_up(&self) -> Sql<bool> {
        let sql = "SELECT id, hash, value, missing, at FROM unlearned ORDER BY id LIMIT ?";
        let noted = self.rows(sql, [CHUNK], |row| <(i64, i64, i64, i64, i64)>::try_from(row))?;
        for &(id, hash, value, missing, at) in &noted {
            self.run(LEARN, [hash, value, missing, at])?;
            self.run("DELETE FROM unlearned WHERE id = ?", [id])?;
        }
        Ok(noted.len() < CHUNK)
    }

    /// Whether any of the facts is news. The caller must have caught up in this transaction.
    pub(super) fn learn(&self, facts: &[Fact]) -> Sql<bool> {
        let changes = facts
            .iter()
            .map(|it| self.run(LEARN, params![it.about, it.value, it.missing, self.now]));
        Ok(changes.sum::<Sql<usize>>()? > 0)
    }
}
