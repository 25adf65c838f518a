//! What has been published about orders and listings, so that polling does not publish it again.
//!
//! Only a poll reads these keys. So a notification only appends its keys to `pending_dedup_keys`,
//! which costs intake no page of an index. They move to `dedup_keys` when a poll comes.

use rusqlite::params;

use crate::{
    notification::dedup::DedupKey,
    store::{CHUNK, Db, Progress, Sql},
};

const UPSERT: &str = "INSERT INTO dedup_keys (hash, value, missing, at) VALUES (?1, ?2, ?3, ?4)
                     ON CONFLICT DO UPDATE SET value = ?2, missing = missing & ?3, at = ?4
                     WHERE value != ?2 OR missing & ?3 != missing";

impl Db<'_> {
    pub fn queue_keys(&self, keys: &[DedupKey]) -> Sql<()> {
        let sql = "INSERT INTO pending_dedup_keys (hash, value, missing, at) VALUES (?, ?, ?, ?)";
        keys.iter().try_for_each(|key| {
            self.run(sql, params![key.about, key.value, key.missing, self.now]).map(drop)
        })
    }

    /// Moves a chunk of the pending keys into the index, the oldest first.
    pub fn flush_keys(&self) -> Sql<Progress> {
        let sql = "SELECT id, hash, value, missing, at FROM pending_dedup_keys ORDER BY id LIMIT ?";
        let noted = self.rows(sql, [CHUNK], |row| <(i64, i64, i64, i64, i64)>::try_from(row))?;
        for &(id, hash, value, missing, at) in &noted {
            self.run(UPSERT, [hash, value, missing, at])?;
            self.run("DELETE FROM pending_dedup_keys WHERE id = ?", [id])?;
        }
        Ok(Progress::more_if(noted.len() == CHUNK))
    }

    /// Whether any key is new or changed. The pending keys must be flushed in this transaction.
    pub fn upsert_keys(&self, keys: &[DedupKey]) -> Sql<bool> {
        let changes = keys
            .iter()
            .map(|it| self.run(UPSERT, params![it.about, it.value, it.missing, self.now]));
        Ok(changes.sum::<Sql<usize>>()? > 0)
    }
}
