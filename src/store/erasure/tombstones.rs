//! The hashes of the users who were erased in the last 30 days. They keep those users out.

use std::collections::BTreeMap;

use crate::{
    event::Timestamp,
    notification::privacy::{ErasedUser, Match, Mentions, Owner, UserHash},
    store::{Db, ID_RETENTION, Query, Result, Row, Store, params},
};

/// How many users' tombstones may wait in a run of deletions.
const MAX_PENDING: i64 = 2048;

#[derive(Clone, Copy, Debug)]
pub struct Tombstone {
    pub hash: UserHash,
    pub owner: Owner,
    pub at: Timestamp,
}

/// The values of the columns `hashes`, `usernames` and `owner`.
pub fn columns(user: &ErasedUser) -> [Vec<u8>; 3] {
    [UserHash::pack(&user.identifiers), UserHash::pack(&user.usernames), user.owner.pack()]
}

pub fn read_user(row: &Row) -> Result<ErasedUser> {
    let blob = |name| row.named::<Vec<u8>>(name);
    Ok(ErasedUser {
        identifiers: UserHash::unpack(&blob("hashes")?),
        usernames: UserHash::unpack(&blob("usernames")?),
        owner: Owner::unpack(&blob("owner")?),
    })
}

impl Store {
    /// The next few thousand after `last`, in the order of the table.
    pub async fn tombstones(&self, last: Option<Tombstone>) -> Result<Vec<Tombstone>> {
        self.write(|db| db.flush_tombstones()).await?;
        let (hash, owner) =
            last.map_or((UserHash(i64::MIN), Vec::new()), |it| (it.hash, it.owner.pack()));
        let sql = "SELECT hash, owner, at FROM tombstones WHERE (hash, owner) > (?, ?) AND at > ? ORDER BY hash, owner LIMIT 5000";
        self.read(move |db| {
            db.rows(sql, params![hash, owner, db.ago(ID_RETENTION)], |row| {
                Ok(Tombstone {
                    hash: UserHash(row.get(0)?),
                    owner: Owner::unpack(&row.get::<Vec<u8>>(1)?),
                    at: row.get(2)?,
                })
            })
        })
        .await
    }
}

impl Db<'_> {
    pub fn add_tombstones(&self, user: &ErasedUser, at: Timestamp) -> Result<()> {
        let [hashes, usernames, owner] = columns(user);
        let sql = "INSERT INTO pending_tombstones VALUES (?, ?, ?, ?)";
        let position = self.insert_row(sql, params![at, hashes, usernames, owner], "rowid")?;
        if position % MAX_PENDING == 0 { self.flush_tombstones() } else { Ok(()) }
    }

    /// Sets the tombstones that wait, in the order of the table.
    pub fn flush_tombstones(&self) -> Result<()> {
        let pending = self.rows("SELECT * FROM pending_tombstones", params![], |row| {
            Ok((read_user(row)?, row.named::<i64>("at")?))
        })?;
        let tombstones: BTreeMap<_, _> = pending
            .iter()
            .flat_map(|(user, at)| user.tombstones().map(move |it| (it, at)))
            .collect();
        if !pending.is_empty() {
            self.run("DELETE FROM pending_tombstones", params![])?;
        }
        let sql = "INSERT INTO tombstones VALUES (?1, ?2, ?3) ON CONFLICT (hash, owner) DO UPDATE SET at = ?3 WHERE tombstones.at < ?3";
        tombstones.into_iter().try_for_each(|((hash, owner), at)| {
            self.run(sql, params![hash, owner.pack(), at]).map(drop)
        })
    }

    /// The erased users who have any of these hashes. A username may be another user's by now.
    pub fn erased_among(&self, hashes: &[UserHash]) -> Result<Vec<ErasedUser>> {
        self.flush_tombstones()?;
        let (since, mut users) = (self.ago(ID_RETENTION), Vec::new());
        for &hash in hashes {
            users.extend(self.rows(
                "SELECT owner FROM tombstones WHERE hash = ? AND at > ?",
                params![hash, since],
                |row| Ok(ErasedUser::from_tombstone(hash, Owner::unpack(&row.get::<Vec<u8>>(0)?))),
            )?);
        }
        Ok(users)
    }

    /// How a new document is about erased users. `mentions` is called only if one of `hashes` is known.
    pub fn find_erased(
        &self,
        hashes: &[UserHash],
        mentions: impl FnOnce() -> Result<Mentions>,
    ) -> Result<Vec<Match>> {
        let users = self.erased_among(hashes)?;
        if users.is_empty() {
            return Ok(Vec::new());
        }
        let mentions = mentions()?;
        Ok(users.iter().filter_map(|user| user.find_in(&mentions)).collect())
    }
}
