//! The table that holds every personal byte.
//!
//! `secure_delete` overwrites a deleted row, but not the copies that SQLite leaves behind when it
//! moves rows between the pages of a tree. It never moves overflow pages in that way. So each row
//! begins with just enough padding to push all of its content into overflow pages.

use rusqlite::params;

use super::{Db, Sql};
use crate::notification::privacy::UserHash;

pub(super) const PAGE_SIZE: usize = 4096;

/// By the file format, a row that overflows keeps `LOCAL` bytes in the tree, and as many more as it
/// takes to fill its last overflow page. With this padding, those are the row's header and zeros.
fn padding(length: usize) -> usize {
    const LOCAL: usize = (PAGE_SIZE - 12) * 32 / 255 - 23;
    LOCAL + length.next_multiple_of(PAGE_SIZE - 4) - length
}

impl Db<'_> {
    /// Writes a body, under a new `seq` unless one is given. No erasure finds it yet.
    pub(super) fn put_unindexed(
        &self,
        seq: Option<i64>,
        content: &[u8],
        users: &[UserHash],
    ) -> Sql<i64> {
        let users = UserHash::pack(users);
        let row = params![seq, padding(users.len() + content.len()), users, content];
        self.run("INSERT INTO bodies VALUES (?, zeroblob(?), ?, ?)", row)?;
        Ok(self.connection.last_insert_rowid())
    }

    pub(super) fn put_body(
        &self,
        seq: Option<i64>,
        content: &[u8],
        users: &[UserHash],
    ) -> Sql<i64> {
        let seq = self.put_unindexed(seq, content, users)?;
        self.index(seq, users).map(|()| seq)
    }

    pub(super) fn body(&self, seq: i64) -> Sql<Option<Vec<u8>>> {
        self.value("SELECT content FROM bodies WHERE seq = ?", [seq])
    }

    pub(super) fn users_in(&self, seq: i64) -> Sql<Vec<UserHash>> {
        let packed: Option<Vec<u8>> =
            self.value("SELECT users FROM bodies WHERE seq = ?", [seq])?;
        Ok(UserHash::unpack(&packed.unwrap_or_default()))
    }

    pub(super) fn drop_body(&self, seq: i64) -> Sql<()> {
        for hash in self.users_in(seq)? {
            self.unindex(seq, hash)?;
        }
        self.drop_unindexed(seq)
    }

    pub(super) fn drop_unindexed(&self, seq: i64) -> Sql<()> {
        let length = self.value("SELECT length(content) FROM bodies WHERE seq = ?", [seq])?;
        self.dropped.set(self.dropped.get() + length.unwrap_or(0));
        self.run("DELETE FROM bodies WHERE seq = ?", [seq]).map(drop)
    }

    /// A job that drops bodies ends its chunk here, so that the reserve of a small volume is enough.
    pub(super) fn has_dropped_enough(&self) -> bool {
        self.dropped.get() >= 128 << 10
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use crate::store::{Access, Store};

    /// Without the padding, a few of the deleted marks survive this.
    #[tokio::test]
    async fn no_byte_of_a_deleted_body_survives_the_rebalancing_of_the_tree() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(
            &crate::config::StoreSettings { dir: dir.path().into(), ..Default::default() },
            Access::Create,
        )
        .unwrap();
        let kept = store.write(|db| {
            let mut random = fastrand::Rng::with_seed(7);
            let mut live = Vec::new();
            for n in 0..20_000 {
                let length = if n % 8 == 0 { random.usize(..5000) } else { random.usize(..400) };
                let content = format!("<{n:05}>{}<{n:05}>", "x".repeat(length));
                live.push((db.put_body(None, content.as_bytes(), &[])?, n));
            }
            random.shuffle(&mut live);
            for (seq, _) in live.split_off(4000) {
                db.drop_body(seq)?;
            }
            Ok(live.into_iter().map(|(_, n)| n).collect::<HashSet<u32>>())
        });
        let kept = kept.await.unwrap();
        drop(store);
        let bytes = std::fs::read(dir.path().join("baygate.db")).unwrap();
        let marks = bytes.windows(7).filter(|it| it[0] == b'<' && it[6] == b'>');
        let found = marks.filter_map(|it| str::from_utf8(&it[1..6]).ok()?.parse().ok());
        assert_eq!(&found.collect::<HashSet<u32>>() ^ &kept, HashSet::new());
    }
}
