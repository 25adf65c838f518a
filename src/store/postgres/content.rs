//! Bodies and their indexes, as plain rows. PostgreSQL keeps the bytes of a deleted row until vacuum.

use uuid::Uuid;

use super::session::Session;
use crate::{
    event::Timestamp,
    notification::privacy::{ErasedUser, UserHash},
    store::{
        Error, Query, Result,
        db::hash_list,
        engine::{Bodies, EventIds, IndexEntry, NewBody, Tombstones, UserIndex},
        erasure::tombstones::set_tombstones,
        new_row, params,
        sql::{Pending, Statements},
    },
};

pub const BODIES: &str = "bodies (seq, users, content)";

impl Session<'_> {
    /// Writers take turns, so these are committed in their order.
    fn next_seq(&self) -> Result<i64> {
        if self.first_seq.get().is_none() {
            self.send()?;
        }
        let seq = self.last_seq.get().or(self.first_seq.get()).ok_or(Error::ReadOnly)? + 1;
        self.last_seq.set(Some(seq));
        Ok(seq)
    }
}

impl Bodies for Session<'_> {
    fn put_body(&self, seq: Option<i64>, content: &[u8], users: &[UserHash]) -> Result<i64> {
        let seq = seq.map_or_else(|| self.next_seq(), Ok)?;
        self.insert_rows(BODIES, "", vec![new_row![seq, UserHash::pack(users), content]])
            .map(|()| seq)
    }

    fn put_packed_bodies(&self, bodies: &[NewBody]) -> Result<Vec<i64>> {
        let seqs = bodies.iter().map(|_| self.next_seq()).collect::<Result<Vec<_>>>()?;
        let rows = seqs
            .iter()
            .zip(bodies)
            .map(|(seq, it)| new_row![seq, UserHash::pack(it.users), it.content]);
        self.insert_rows(BODIES, "", rows.collect()).map(|()| seqs)
    }

    fn replace_body(&self, seq: i64, content: &[u8], users: &[UserHash]) -> Result<()> {
        self.execute(
            "UPDATE bodies SET users = $1, content = $2 WHERE seq = $3",
            params![UserHash::pack(users), content, seq],
        )
    }

    fn bodies(&self, seqs: &[i64], bytes: usize) -> Result<Vec<Option<Vec<u8>>>> {
        let sql = "SELECT content FROM (
                SELECT n, content, coalesce(sum(octet_length(content)) OVER (ORDER BY n), 0) - coalesce(octet_length(content), 0) AS before
                FROM unnest($1) WITH ORDINALITY AS wanted (seq, n)
                LEFT JOIN LATERAL (SELECT content FROM bodies WHERE seq = wanted.seq OFFSET 0) AS body ON TRUE
            ) AS sized WHERE before < $2 ORDER BY n";
        if seqs.is_empty() { Ok(Vec::new()) } else { self.column(sql, params![seqs, bytes]) }
    }

    fn drop_unindexed(&self, seqs: &[i64]) -> Result<()> {
        self.delete("bodies", "seq", seqs)
    }

    fn droppable(&self, seqs: &[i64]) -> Result<usize> {
        Ok(seqs.len())
    }

    /// The server vacuums by itself.
    fn want_scrub(&self) -> Result<()> {
        Ok(())
    }
}

/// `OFFSET 0` has each row looked up by itself, however small the planner believes the table to be.
impl UserIndex for Session<'_> {
    fn index(&self, entries: &[IndexEntry]) -> Result<()> {
        let rows = entries.iter().map(|(seq, hash)| new_row![hash, seq]);
        self.insert_rows("user_index (hash, seq)", "ON CONFLICT DO NOTHING", rows.collect())
    }

    fn unindex(&self, entries: &[IndexEntry]) -> Result<()> {
        let sql = "DELETE FROM user_index WHERE ctid = ANY(ARRAY(
                       SELECT found.ctid FROM unnest($1, $2) AS entry (seq, hash),
                       LATERAL (SELECT ctid FROM user_index WHERE hash = entry.hash AND seq = entry.seq OFFSET 0) AS found))";
        let (seqs, hashes): (Vec<_>, Vec<_>) =
            entries.iter().map(|(seq, hash)| (*seq, hash.0)).unzip();
        if entries.is_empty() { Ok(()) } else { self.execute(sql, params![seqs, hashes]) }
    }

    fn naming(
        &self,
        hashes: &[UserHash],
        last_seq: i64,
        limit: usize,
    ) -> Result<Pending<IndexEntry>> {
        let sql = "SELECT seq, hash FROM unnest($1) AS wanted (hash), LATERAL (
                       SELECT seq FROM user_index WHERE hash = wanted.hash AND seq <= $2 ORDER BY seq DESC LIMIT $3) AS found";
        if hashes.is_empty() {
            return Ok(Vec::new().into());
        }
        self.ask(sql, params![hash_list(hashes.iter().copied()), last_seq, limit], |row| {
            row.try_into()
        })
    }

    fn index_parts(&self) -> &'static [&'static str] {
        &["TRUE"]
    }
}

/// `events` has its own index by id.
impl EventIds for Session<'_> {
    fn seqs_of(&self, ids: &[Uuid]) -> Result<Pending<(Uuid, i64)>> {
        let sql =
            "SELECT id, seq FROM events WHERE id = ANY(ARRAY(SELECT decode(unnest($1), 'hex')))";
        if ids.is_empty() {
            return Ok(Vec::new().into());
        }
        let ids = Vec::from_iter(ids.iter().map(|id| id.simple().to_string()));
        self.ask(sql, params![ids], |row| row.try_into())
    }

    fn index_id(&self, _: i64, _: Uuid) -> Result<()> {
        Ok(())
    }

    fn unindex_id(&self, _: i64) -> Result<()> {
        Ok(())
    }
}

impl Tombstones for Session<'_> {
    fn add_tombstones(&self, users: &[(&ErasedUser, Timestamp)]) -> Result<()> {
        let all = users.iter().flat_map(|&(user, at)| user.tombstones().map(move |it| (it, at)));
        set_tombstones(self, all.collect())
    }

    /// Gateways on one store need no messages.
    fn share_erasure(&self, _: &ErasedUser, _: Timestamp) -> Result<()> {
        Ok(())
    }

    fn flush_tombstones(&self) -> Result<()> {
        Ok(())
    }
}
