//! The index of the bodies by the users whom they name.
//!
//! Hashes scatter, so in one large tree each new entry would read and dirty a page of its own. New
//! entries therefore go into a young generation that stays small. Every so often one slice of it
//! grows old, and those entries lie close together in the old generation too.

use super::statements::Session;
use crate::{
    notification::privacy::UserHash,
    store::{
        Query, Result,
        engine::{IndexEntry, UserIndex},
        params,
        sql::{Pending, Statements},
    },
};

/// The hashes are cut into this many slices.
pub const SLICES: i64 = 512;
const SLICE_BITS: u32 = i64::BITS - SLICES.ilog2();
/// The next slice has its turn after this many bodies.
pub const TURN: i64 = 64;
/// The most entries that grow old in one turn. A user whom every event names is left behind, which
/// costs nothing: those entries lie together anyway.
const AT_ONCE: usize = 512;

impl Session<'_> {
    fn age(&self, turn: i64) -> Result<()> {
        let first = turn << SLICE_BITS;
        let sql =
            "SELECT hash, seq FROM user_index WHERE old = 0 AND hash BETWEEN $1 AND $2 LIMIT $3";
        let slice = params![first, first | ((1 << SLICE_BITS) - 1), AT_ONCE];
        let entries = self.rows(sql, slice, |row| <(i64, i64)>::try_from(row))?;
        let sql =
            "UPDATE OR IGNORE user_index SET old = 1 WHERE old = 0 AND hash = $1 AND seq = $2";
        entries.into_iter().try_for_each(|entry| self.run(sql, params![entry.0, entry.1]).map(drop))
    }
}

impl UserIndex for Session<'_> {
    fn index(&self, entries: &[IndexEntry]) -> Result<()> {
        let sql = "INSERT OR IGNORE INTO user_index (old, hash, seq) VALUES (0, $1, $2)";
        entries.iter().try_for_each(|(seq, hash)| self.execute(sql, params![hash, seq]))?;
        let bodies = entries.chunk_by(|one, other| one.0 == other.0).map(|entries| entries[0].0);
        bodies.filter(|seq| seq % TURN == 0).try_for_each(|seq| self.age(seq / TURN))
    }

    fn unindex(&self, entries: &[IndexEntry]) -> Result<()> {
        let sql = "DELETE FROM user_index WHERE old IN (0, 1) AND hash = $1 AND seq = $2";
        entries.iter().try_for_each(|(seq, hash)| self.execute(sql, params![hash, seq]))
    }

    fn index_parts(&self) -> &'static [&'static str] {
        &["old = 0", "old = 1"]
    }

    fn naming(
        &self,
        hashes: &[UserHash],
        last_seq: i64,
        limit: usize,
    ) -> Result<Pending<IndexEntry>> {
        // For `old IN (0, 1)`, SQLite would build a temporary table.
        let sql = "SELECT seq, hash FROM user_index WHERE old = 0 AND hash = $1 AND seq <= $2
                   UNION SELECT seq, hash FROM user_index WHERE old = 1 AND hash = $1 AND seq <= $2
                   ORDER BY seq DESC LIMIT $3";
        let mut entries = Vec::new();
        for hash in hashes {
            entries.extend(
                self.rows(sql, params![hash, last_seq, limit], |row| IndexEntry::try_from(row))?,
            );
        }
        Ok(entries.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::sqlite::Sqlite;

    #[test]
    fn entries_grow_old_and_are_found_and_removed_at_any_age() {
        let (_dir, test) = Sqlite::try_out(|db| {
            let count = |old: u32| {
                db.value::<u32>("SELECT count(*) FROM user_index WHERE old = $1", params![old])
            };
            let mut random = fastrand::Rng::with_seed(7);
            // One and a half rounds of the slices.
            let entries: Vec<_> = (1..=49_152).map(|seq| (seq, UserHash(random.i64(..)))).collect();
            for &(seq, hash) in &entries {
                db.index(&[(seq, hash)])?;
            }
            // A slice had its turn half a round ago, on average.
            assert!(matches!(count(0)?, Some(16_000..17_000)));
            for (seq, hash) in entries {
                assert_eq!(db.wait(db.naming(&[hash], seq - 1, 1)?)?, []);
                assert_eq!(db.wait(db.naming(&[hash], seq, 1)?)?, [(seq, hash)]);
                db.unindex(&[(seq, hash)])?;
            }
            Ok([count(0)?, count(1)?])
        });
        assert_eq!(test, [Some(0), Some(0)]);
    }
}
