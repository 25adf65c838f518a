//! What has been published about orders and listings, so that polling does not publish it again.
//!
//! Only a poll reads these keys. So a notification only appends its keys to `pending_dedup_keys`,
//! which costs intake no page of an index. They move to `dedup_keys` when a poll comes.

use std::collections::{BTreeMap, HashMap};

use crate::{
    event::Timestamp,
    notification::dedup::DedupKey,
    store::{CHUNK, Db, Progress, Query, Result, Row, new_row, params, sql::Pending},
};

/// Some keys as they are stored, and what has been added to them since.
pub struct KnownKeys {
    known: HashMap<i64, DedupKey>,
    changed: BTreeMap<i64, (DedupKey, Timestamp)>,
}

impl KnownKeys {
    pub fn new(stored: Vec<DedupKey>) -> Self {
        Self {
            known: stored.into_iter().map(|key| (key.about, key)).collect(),
            changed: BTreeMap::new(),
        }
    }

    /// Whether any of the keys is new or changed.
    pub fn add(&mut self, keys: &[DedupKey], at: Timestamp) -> bool {
        let mut is_any_new = false;
        for key in keys {
            if let Some(merged) = key.added_to(self.known.get(&key.about).copied()) {
                self.known.insert(key.about, merged);
                self.changed.insert(key.about, (merged, at));
                is_any_new = true;
            }
        }
        is_any_new
    }
}

fn read_key(row: &Row) -> Result<DedupKey> {
    Ok(DedupKey { about: row.get(0)?, value: row.get(1)?, missing: row.get(2)? })
}

impl Db<'_> {
    pub fn queue_keys<'a>(&self, keys: impl Iterator<Item = &'a DedupKey>) -> Result<()> {
        let rows = keys.map(|key| new_row![key.about, key.value, key.missing, self.now]);
        self.insert_rows("pending_dedup_keys (hash, value, missing, at)", "", rows.collect())
    }

    /// Moves a chunk of the pending keys into the index, the oldest first.
    pub fn flush_keys(&self) -> Result<Progress> {
        let sql =
            "SELECT hash, value, missing, at, id FROM pending_dedup_keys ORDER BY id LIMIT $1";
        let pending: Vec<(DedupKey, Timestamp, i64)> =
            self.rows(sql, params![5 * CHUNK], |row| {
                Ok((read_key(row)?, row.get(3)?, row.get(4)?))
            })?;
        let Some((.., last_id)) = pending.last() else { return Ok(Progress::Done) };
        let mut known =
            KnownKeys::new(self.wait(self.ask_keys(pending.iter().map(|(key, ..)| key))?)?);
        pending.iter().for_each(|&(key, at, _)| _ = known.add(&[key], at));
        self.save_keys(&known)?;
        self.execute("DELETE FROM pending_dedup_keys WHERE id <= $1", params![last_id])?;
        Ok(Progress::more_if(pending.len() == 5 * CHUNK))
    }

    /// The pending keys must be flushed in this transaction.
    pub fn ask_keys<'a>(
        &self,
        keys: impl Iterator<Item = &'a DedupKey>,
    ) -> Result<Pending<DedupKey>> {
        let sql = format!(
            "SELECT hash, value, missing FROM dedup_keys WHERE {}",
            self.in_list("hash", "$1")
        );
        self.ask_for(&sql, &Vec::from_iter(keys.map(|key| key.about)), read_key)
    }

    pub fn save_keys(&self, keys: &KnownKeys) -> Result<()> {
        self.insert_rows(
            "dedup_keys (hash, value, missing, at)",
            "ON CONFLICT (hash) DO UPDATE SET value = excluded.value, missing = excluded.missing, at = excluded.at",
            keys.changed.values().map(|(key, at)| new_row![key.about, key.value, key.missing, at]).collect(),
        )
    }
}
