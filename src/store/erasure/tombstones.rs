//! The hashes of the users who were erased in the last 30 days. They keep those users out.

use crate::{
    event::Timestamp,
    notification::privacy::{ErasedUser, Match, Mentions, Owner, UserHash},
    store::{Db, ID_RETENTION, Query, Result, Row, Store, params, sql::Statements},
};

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

pub fn set_tombstone(
    db: &impl Statements,
    (hash, owner): (UserHash, Owner),
    at: Timestamp,
) -> Result<()> {
    let sql = "INSERT INTO tombstones VALUES (?, ?, ?)
               ON CONFLICT (hash, owner) DO UPDATE SET at = excluded.at WHERE tombstones.at < excluded.at";
    db.execute(sql, params![hash, owner.pack(), at])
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
    /// The erased users who have any of these hashes. A username may be another user's by now.
    pub fn erased_among(&self, hashes: &[UserHash]) -> Result<Vec<ErasedUser>> {
        self.flush_tombstones()?;
        let (sql, since) =
            ("SELECT owner FROM tombstones WHERE hash = ? AND at > ?", self.ago(ID_RETENTION));
        self.together(|| {
            let mut users = Vec::new();
            for &hash in hashes {
                let read = |row: &Row| {
                    Ok(ErasedUser::from_tombstone(hash, Owner::unpack(&row.get::<Vec<u8>>(0)?)))
                };
                users.extend(self.rows(sql, params![hash, since], read)?);
            }
            Ok(users)
        })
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
