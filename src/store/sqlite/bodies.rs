//! The content of events, refusals and sellers, which is where every personal byte is.
//!
//! `secure_delete` overwrites a deleted row, but not the copies that SQLite leaves behind when it
//! moves rows between the pages of a tree. It never moves overflow pages in that way. So a row
//! begins with just enough padding to push all of its content into overflow pages. The content of a
//! small event is in a segment instead, which is padded in the same way.

use std::collections::HashMap;

use super::{
    layout::{LOCAL, OVERFLOW, PAGE_SIZE},
    segments::MAX_PACKED,
    statements::Session,
};
use crate::{
    notification::privacy::UserHash,
    store::{
        Query, Result,
        engine::{Bodies, NewBody},
        params,
        sql::Statements,
    },
};

/// Each body that is dropped is overwritten. The reserve of a small volume has room for this much in the log.
const MAX_OVERWRITTEN: usize = 128 << 10;

/// With this padding, the tree has only the row's header and zeros.
fn padding(length: usize) -> usize {
    LOCAL + length.next_multiple_of(OVERFLOW) - length
}

impl Session<'_> {
    fn put_packed_body(&self, kind: &str, content: &[u8], users: &[UserHash]) -> Result<i64> {
        if content.len() > MAX_PACKED {
            return self.put_body(None, content, users);
        }
        let seq = self.insert_row(
            "INSERT INTO bodies (padding, users, content) VALUES (x'', $1, x'')",
            params![UserHash::pack(users)],
        )?;
        self.pack(seq, kind, content).map(|()| seq)
    }

    fn body(&self, seq: i64) -> Result<Option<Vec<u8>>> {
        match self.unpack(seq)? {
            None => self.value("SELECT content FROM bodies WHERE seq = $1", params![seq]),
            packed => Ok(packed),
        }
    }
}

impl Bodies for Session<'_> {
    fn put_body(&self, seq: Option<i64>, content: &[u8], users: &[UserHash]) -> Result<i64> {
        let users = UserHash::pack(users);
        let row = params![seq, padding(users.len() + content.len()), users, content];
        self.insert_row(
            "INSERT INTO bodies (seq, padding, users, content) VALUES ($1, zeroblob($2), $3, $4)",
            row,
        )
    }

    fn put_packed_bodies(&self, bodies: &[NewBody]) -> Result<Vec<i64>> {
        bodies.iter().map(|it| self.put_packed_body(it.kind, it.content, it.users)).collect()
    }

    /// It stays in its place if it fits, so that a redaction needs no more room on a full disk.
    fn replace_body(&self, seq: i64, content: &[u8], users: &[UserHash]) -> Result<()> {
        if !self.repack(seq, content)? {
            self.drop_unindexed(&[seq])?;
            return self.put_body(Some(seq), content, users).map(drop);
        }
        self.run("UPDATE bodies SET users = $1 WHERE seq = $2", params![UserHash::pack(users), seq])
            .map(drop)
    }

    fn bodies(&self, seqs: &[i64], bytes: usize) -> Result<Vec<Option<Vec<u8>>>> {
        let (mut bodies, mut total) = (Vec::new(), 0);
        while let Some(&seq) = seqs.get(bodies.len()).filter(|_| total < bytes) {
            let body = self.body(seq)?;
            total += body.as_ref().map_or(0, Vec::len);
            bodies.push(body);
        }
        Ok(bodies)
    }

    fn drop_unindexed(&self, seqs: &[i64]) -> Result<()> {
        seqs.iter().try_for_each(|&seq| {
            self.release(seq)?;
            self.execute("DELETE FROM bodies WHERE seq = $1", params![seq])
        })
    }

    /// The last body of a segment takes the whole segment with it.
    fn droppable(&self, seqs: &[i64]) -> Result<usize> {
        let sql = "SELECT coalesce(extents.length, length(content)), segment, segments.bodies, room
                   FROM bodies LEFT JOIN extents USING (seq) LEFT JOIN segments ON id = segment WHERE seq = $1";
        self.flush_tail()?;
        let (mut dropped_from, mut bytes) = (HashMap::new(), 0);
        for (count, seq) in seqs.iter().enumerate() {
            if bytes >= MAX_OVERWRITTEN {
                return Ok(count);
            }
            let (length, segment, bodies, room): (
                usize,
                Option<i64>,
                Option<usize>,
                Option<usize>,
            ) = self.row(sql, params![seq], |row| row.try_into())?.unwrap_or_default();
            let dropped = *dropped_from.entry(segment).and_modify(|it| *it += 1).or_insert(1);
            bytes += room.filter(|_| bodies == Some(dropped)).unwrap_or(length + PAGE_SIZE);
        }
        Ok(seqs.len())
    }

    fn want_scrub(&self) -> Result<()> {
        let sql = "INSERT OR REPLACE INTO meta (name, value) VALUES ('scrub', random())";
        if self.wants_scrub.replace(true) { Ok(()) } else { self.execute(sql, params![]) }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    use crate::store::sqlite::Sqlite;

    /// Without the padding, a few of the deleted marks survive this.
    #[test]
    fn no_byte_of_a_dropped_or_replaced_body_survives_and_the_others_stay_whole() {
        let (dir, kept) = Sqlite::try_out(|db| {
            let mut random = fastrand::Rng::with_seed(7);
            let mut content = |n: u32| {
                let length = random.usize(..if n.is_multiple_of(7) { 10_000 } else { 400 });
                format!("<{n:05}>{}<{n:05}>", "x".repeat(length)).into_bytes()
            };
            let mut live = Vec::new();
            for n in 0..30_000 {
                let body = content(n);
                let seq = match n % 3 {
                    0 => db.put_body(None, &body, &[])?,
                    kind => db.put_packed_body(&kind.to_string(), &body, &[])?,
                };
                live.push((seq, n, body));
            }
            fastrand::Rng::with_seed(8).shuffle(&mut live);
            for (seq, ..) in live.split_off(4000) {
                db.drop_unindexed(&[seq])?;
            }
            for (seq, n, body) in &mut live[..2000] {
                (*n, *body) = (*n + 30_000, content(*n + 30_000));
                db.replace_body(*seq, body, &[])?;
            }
            for (seq, _, body) in &live {
                assert_eq!(db.body(*seq)?.as_ref(), Some(body));
            }
            Ok(live.into_iter().map(|(_, n, _)| n).collect::<HashSet<u32>>())
        });

        let bytes = std::fs::read(dir.path().join("baygate.db")).unwrap();
        let marks = bytes.windows(7).filter(|it| it[0] == b'<' && it[6] == b'>');
        let found = marks.filter_map(|it| str::from_utf8(&it[1..6]).ok()?.parse().ok());
        // The end of a page can cut one of a body's two marks, but never both.
        assert_eq!(&found.collect::<HashSet<u32>>() ^ &kept, HashSet::new());
    }

    #[test]
    fn small_events_share_pages_and_give_them_back() {
        let (_dir, test) = Sqlite::try_out(|db| {
            let sql = "SELECT (page_count - freelist_count) * 4096 FROM pragma_page_count, pragma_freelist_count";
            let used = || db.value::<usize>(sql, params![]).map(Option::unwrap);
            let (empty, mut passing) = (used()?, Vec::new());
            for _ in 0..1000 {
                db.put_packed_body("kept", &[b'x'; 2000], &[])?;
                passing.push(db.put_packed_body("passing", &[b'x'; 2000], &[])?);
            }
            passing.into_iter().try_for_each(|seq| db.drop_unindexed(&[seq]))?;
            Ok(used()? - empty)
        });
        assert!(matches!(test, 2_000_000..2_300_000));
    }
}
