//! Bodies and their indexes, as plain rows. PostgreSQL keeps the bytes of a deleted row until vacuum.

use std::time::Duration;

use uuid::Uuid;

use super::session::Session;
use crate::{
    event::Timestamp,
    notification::privacy::{ErasedUser, UserHash},
    store::{
        Error, Query, Result,
        engine::{Bodies, EventIds, Tombstones, UserIndex},
        erasure::tombstones::set_tombstone,
        params,
        sql::Statements,
    },
};

/// How long a job that works in chunks may keep the other gateways waiting.
const CHUNK_TIME: Duration = Duration::from_millis(20);

impl Session<'_> {
    /// Writers take turns, so these are committed in their order.
    fn next_seq(&self) -> Result<i64> {
        if self.first_seq.get().is_none() {
            self.send(Vec::new())?;
        }
        let seq = self.last_seq.get().or(self.first_seq.get()).ok_or(Error::ReadOnly)? + 1;
        self.last_seq.set(Some(seq));
        Ok(seq)
    }
}

impl Bodies for Session<'_> {
    fn put_body(&self, seq: Option<i64>, content: &[u8], users: &[UserHash]) -> Result<i64> {
        let seq = seq.map_or_else(|| self.next_seq(), Ok)?;
        self.execute(
            "INSERT INTO bodies VALUES (?, ?, ?)",
            params![seq, UserHash::pack(users), content],
        )
        .map(|()| seq)
    }

    fn put_packed_body(&self, _: &str, content: &[u8], users: &[UserHash]) -> Result<i64> {
        self.put_body(None, content, users)
    }

    fn replace_body(&self, seq: i64, content: &[u8], users: &[UserHash]) -> Result<()> {
        self.execute(
            "UPDATE bodies SET users = ?, content = ? WHERE seq = ?",
            params![UserHash::pack(users), content, seq],
        )
    }

    fn body(&self, seq: i64) -> Result<Option<Vec<u8>>> {
        self.value("SELECT content FROM bodies WHERE seq = ?", params![seq])
    }

    fn bodies(&self, seqs: &[i64], bytes: usize) -> Result<Vec<Option<Vec<u8>>>> {
        let sql = "SELECT content FROM (
                SELECT n, content, coalesce(sum(octet_length(content)) OVER (ORDER BY n), 0) - coalesce(octet_length(content), 0) AS before
                FROM unnest(string_to_array(?, ' ')::bigint[]) WITH ORDINALITY AS wanted (seq, n)
                LEFT JOIN LATERAL (SELECT content FROM bodies WHERE seq = wanted.seq OFFSET 0) AS body ON TRUE
            ) AS sized WHERE before < ? ORDER BY n";
        match Vec::from_iter(seqs.iter().map(i64::to_string)).join(" ") {
            seqs if seqs.is_empty() => Ok(Vec::new()),
            seqs => self.column(sql, params![seqs, bytes]),
        }
    }

    fn drop_unindexed(&self, seq: i64) -> Result<()> {
        self.execute("DELETE FROM bodies WHERE seq = ?", params![seq])
    }

    fn has_dropped_enough(&self) -> bool {
        self.started.elapsed() > CHUNK_TIME
    }
}

impl UserIndex for Session<'_> {
    fn index(&self, seq: i64, hashes: &[UserHash]) -> Result<()> {
        let sql = "INSERT INTO user_index VALUES (?, ?) ON CONFLICT DO NOTHING";
        self.in_bulk(|| hashes.iter().try_for_each(|hash| self.execute(sql, params![hash, seq])))
    }

    fn unindex(&self, seq: i64, hash: UserHash) -> Result<()> {
        self.execute("DELETE FROM user_index WHERE hash = ? AND seq = ?", params![hash, seq])
    }

    fn naming(&self, hash: UserHash, last_seq: i64) -> Result<Option<i64>> {
        self.value(
            "SELECT seq FROM user_index WHERE hash = ? AND seq <= ? ORDER BY seq DESC LIMIT 1",
            params![hash, last_seq],
        )
    }

    fn index_parts(&self) -> &'static [&'static str] {
        &["TRUE"]
    }
}

/// `events` has its own index by id.
impl EventIds for Session<'_> {
    fn seq_of(&self, id: Uuid) -> Result<Option<i64>> {
        self.value("SELECT seq FROM events WHERE id = ?", params![id])
    }

    fn index_id(&self, _: i64, _: Uuid) -> Result<()> {
        Ok(())
    }

    fn unindex_id(&self, _: i64) -> Result<()> {
        Ok(())
    }
}

impl Tombstones for Session<'_> {
    fn add_tombstones(&self, user: &ErasedUser, at: Timestamp) -> Result<()> {
        user.tombstones().try_for_each(|tombstone| set_tombstone(self, tombstone, at))
    }

    fn flush_tombstones(&self) -> Result<()> {
        Ok(())
    }
}
