//! The hashes of the users who were erased in the last 30 days. They keep those users out.

use std::{cmp::Reverse, collections::HashMap};

use crate::{
    event::{Environment, Timestamp, User},
    model::Priority,
    notification::privacy::{self, ErasedUser, Mentions, Owner, UserHash},
    store::{
        Db, ID_RETENTION, Query, Result, Row, Store,
        db::hash_list,
        new_row, params,
        sql::{Pending, Statements},
    },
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

pub fn set_tombstones(
    db: &impl Statements,
    mut all: Vec<((UserHash, Owner), Timestamp)>,
) -> Result<()> {
    all.sort_unstable_by_key(|&(tombstone, at)| (tombstone, Reverse(at)));
    all.dedup_by_key(|(tombstone, _)| *tombstone);
    db.insert_rows(
        "tombstones (hash, owner, at)",
        "ON CONFLICT (hash, owner) DO UPDATE SET at = excluded.at WHERE tombstones.at < excluded.at",
        all.into_iter().map(|((hash, owner), at)| new_row![hash, owner.pack(), at]).collect(),
    )
}

impl Store {
    /// For each user, whether an event that names them so would be redacted.
    pub async fn are_erased(&self, environment: Environment, users: &[User]) -> Result<Vec<bool>> {
        let hashes = Vec::from_iter(users.iter().flat_map(|it| privacy::in_user(environment, it)));
        let found = self.write_if_needed(Priority::Low, move |db| db.erased_among(&hashes)).await?;
        let mut by_hash = HashMap::<_, Vec<_>>::new();
        for erased in &found {
            erased.tombstones().for_each(|(hash, _)| by_hash.entry(hash).or_default().push(erased));
        }
        let is_erased = |user: &User| {
            let hashes = privacy::in_user(environment, user);
            let mentions = Mentions::in_json(environment, &serde_json::json!(user), hashes.clone());
            let mut candidates = hashes.iter().filter_map(|hash| by_hash.get(hash)).flatten();
            candidates.any(|erased| erased.find_in(&mentions).is_some())
        };
        Ok(users.iter().map(is_erased).collect())
    }

    /// The next few thousand after `last`, in the order of the table.
    pub async fn tombstones(&self, last: Option<Tombstone>) -> Result<Vec<Tombstone>> {
        self.write(|db| db.flush_tombstones()).await?;
        let (hash, owner) =
            last.map_or((UserHash(i64::MIN), Vec::new()), |it| (it.hash, it.owner.pack()));
        let sql = "SELECT hash, owner, at FROM tombstones WHERE (hash, owner) > ($1, $2) AND at > $3 ORDER BY hash, owner LIMIT 5000";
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
    /// The erased users who have any of these hashes, one for each tombstone. A username may be another
    /// user's by now.
    pub fn ask_erased(
        &self,
        hashes: impl IntoIterator<Item = UserHash>,
    ) -> Result<Pending<ErasedUser>> {
        let hashes = hash_list(hashes);
        if hashes.is_empty() {
            return Ok(Vec::new().into());
        }
        self.flush_tombstones()?;
        let sql = format!(
            "SELECT hash, owner FROM tombstones WHERE {} AND at > $2",
            self.in_list("hash", "$1")
        );
        self.ask(&sql, params![hashes, self.ago(ID_RETENTION)], |row| {
            Ok(ErasedUser::from_tombstone(row.get(0)?, Owner::unpack(&row.get::<Vec<u8>>(1)?)))
        })
    }

    pub fn erased_among(&self, hashes: &[UserHash]) -> Result<Vec<ErasedUser>> {
        self.wait(self.ask_erased(hashes.iter().copied())?)
    }
}
