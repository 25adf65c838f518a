//! What has been published about orders and listings, so that polling does not publish it again.
//!
//! Only a poll reads these keys. So a notification only appends its keys to `pending_dedup_keys`,
//! which costs intake no page of an index. They move to `dedup_keys` when a poll comes.

use crate::{
    event::Timestamp,
    notification::dedup::DedupKey,
    store::{CHUNK, Db, Progress, Query, Result, params},
};

impl Db<'_> {
    pub fn queue_keys(&self, keys: &[DedupKey]) -> Result<()> {
        let sql = "INSERT INTO pending_dedup_keys (hash, value, missing, at) VALUES (?, ?, ?, ?)";
        keys.iter().try_for_each(|key| {
            self.execute(sql, params![key.about, key.value, key.missing, self.now])
        })
    }

    /// Moves a chunk of the pending keys into the index, the oldest first.
    pub fn flush_keys(&self) -> Result<Progress> {
        let sql = "SELECT id, hash, value, missing, at FROM pending_dedup_keys ORDER BY id LIMIT ?";
        let noted = self.rows(sql, params![CHUNK], |row| <(i64, _, _, _, _)>::try_from(row))?;
        for &(id, about, value, missing, at) in &noted {
            self.merge_key(DedupKey { about, value, missing }, at)?;
            self.run("DELETE FROM pending_dedup_keys WHERE id = ?", params![id])?;
        }
        Ok(Progress::more_if(noted.len() == CHUNK))
    }

    /// Whether any key is new or changed. The pending keys must be flushed in this transaction.
    pub fn merge_keys(&self, keys: &[DedupKey]) -> Result<bool> {
        keys.iter()
            .try_fold(false, |is_any_new, key| Ok(self.merge_key(*key, self.now)? || is_any_new))
    }

    fn merge_key(&self, key: DedupKey, at: Timestamp) -> Result<bool> {
        let known = self.row(
            "SELECT value, missing FROM dedup_keys WHERE hash = ?",
            params![key.about],
            |row| Ok(DedupKey { value: row.get(0)?, missing: row.get(1)?, ..key }),
        )?;
        let Some(DedupKey { about, value, missing }) = key.added_to(known) else {
            return Ok(false);
        };
        let sql = "INSERT INTO dedup_keys (hash, value, missing, at) VALUES (?1, ?2, ?3, ?4)
                   ON CONFLICT (hash) DO UPDATE SET value = ?2, missing = ?3, at = ?4";
        self.run(sql, params![about, value, missing, at]).map(|_| true)
    }
}
