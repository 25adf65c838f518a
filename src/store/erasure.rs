//! Erasing a user. It has three steps, and each is recorded, so that a crash only delays the next:
//! tombstones keep the user out from now on, the sweep deals with what is stored, and the scrub
//! empties the write-ahead log.

use std::collections::BTreeMap;

use rusqlite::params;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{CHUNK, Db, ID_RETENTION, Page, Progress, Result, Sql, Store, unreadable};
use crate::{
    event::Timestamp,
    notification::{
        privacy::{self, UserHash},
        references,
    },
};

/// How many users' tombstones may wait in a run of deletions.
const MAX_PENDING_TOMBSTONES: i64 = 2048;
/// How many erasures go into one message to the other gateways.
const SHARED_AT_ONCE: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    Deletion,
    Operator,
    /// Another gateway sent it.
    Peer,
}

impl Cause {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Deletion => "deletion",
            Self::Operator => "operator",
            Self::Peer => "peer",
        }
    }
}

/// The audit record of one erasure.
#[derive(Debug, Serialize)]
pub struct Erasure {
    pub id: i64,
    pub at: Timestamp,
    pub cause: Cause,
    /// The deletion that asked for it.
    pub event_id: Option<String>,
    pub events_erased: u64,
    pub events_redacted: u64,
    /// Refusals and held notifications.
    pub unverified_erased: u64,
    pub sellers_erased: u64,
}

impl Store {
    /// Erases each of these users, and returns the id of the last audit record.
    pub async fn erase(&self, users: Vec<Vec<UserHash>>, cause: Cause) -> Result<i64> {
        let mut last = 0;
        for users in users.chunks(CHUNK).map(<[_]>::to_vec) {
            let chunk =
                self.write(move |db| users.iter().try_fold(0, |_, it| db.erase(it, cause, None)));
            last = chunk.await?;
        }
        self.write_chunks(|db| db.sweep()).await?;
        Ok(last)
    }

    /// Finishes what erasures have begun. There is more to do while a reader, such as a backup,
    /// keeps old pages alive.
    pub async fn scrub(&self) -> Result<Progress> {
        self.write_chunks(|db| db.sweep()).await?;
        let Some(request) = self.read(|db| db.meta::<i64>("scrub")).await? else {
            return Ok(Progress::Done);
        };
        // An erasure from now on leaves another request.
        let sql = "DELETE FROM meta WHERE name = 'scrub' AND value = ?";
        let is_done = self.empty_log().await? == Progress::Done
            && self.write(move |db| db.run(sql, [request])).await? == 1;
        Ok(Progress::more_if(!is_done))
    }

    /// The newest first.
    pub async fn erasures(&self, page: Page) -> Result<Vec<Erasure>> {
        let sql = "SELECT id, at, cause, event_id, erased, redacted, unverified, sellers
                   FROM erasures WHERE id < ? ORDER BY id DESC LIMIT ?";
        self.read(move |db| {
            db.rows(sql, params![page.before, page.limit], |row| {
                Ok(Erasure {
                    id: row.get(0)?,
                    at: row.get(1)?,
                    cause: row.get(2)?,
                    event_id: row
                        .get::<_, Option<_>>(3)?
                        .map(|id| Uuid::from_bytes(id).to_string()),
                    events_erased: row.get(4)?,
                    events_redacted: row.get(5)?,
                    unverified_erased: row.get(6)?,
                    sellers_erased: row.get(7)?,
                })
            })
        })
        .await
    }

    /// The oldest erasures that have not been sent to the other gateways, by their ids.
    pub async fn erasures_to_share(&self) -> Result<Vec<(i64, Vec<UserHash>)>> {
        let sql = "SELECT erasure, hashes FROM erasure_outbox ORDER BY erasure LIMIT ?";
        self.write(|db| {
            db.rows(sql, [SHARED_AT_ONCE], |row| {
                Ok((row.get(0)?, UserHash::unpack(row.get_ref(1)?.as_blob()?)))
            })
        })
        .await
    }

    pub async fn shared_up_to(&self, id: i64) -> Result<()> {
        self.write(move |db| {
            db.run("DELETE FROM erasure_outbox WHERE erasure <= ?", [id]).map(drop)
        })
        .await
    }

    /// What tells this store from those of other gateways.
    pub async fn gateway_id(&self) -> Result<String> {
        self.write(|db| Ok(db.meta("gateway")?.unwrap_or_default())).await
    }
}

impl Db<'_> {
    /// Sets the tombstones that wait, in the order of the table.
    pub(super) fn flush_tombstones(&self) -> Sql<()> {
        let mut tombstones = BTreeMap::new();
        for (at, hashes) in self.rows("SELECT at, hashes FROM pending_tombstones", [], |row| {
            <(i64, Vec<u8>)>::try_from(row)
        })? {
            tombstones.extend(UserHash::unpack(&hashes).into_iter().map(|hash| (hash, at)));
        }
        if !tombstones.is_empty() {
            self.run("DELETE FROM pending_tombstones", [])?;
        }
        tombstones.into_iter().try_for_each(|tombstone| {
            self.run("INSERT OR REPLACE INTO tombstones VALUES (?, ?)", tombstone).map(drop)
        })
    }

    pub(super) fn erased_among(&self, users: &[UserHash]) -> Sql<Vec<UserHash>> {
        self.flush_tombstones()?;
        let sql = "SELECT hash FROM tombstones WHERE hash = ? AND at > ?";
        let since = self.ago(ID_RETENTION);
        let found = users.iter().map(|it| Ok(self.value(sql, params![it, since])?.map(UserHash)));
        found.filter_map(Sql::transpose).collect()
    }

    pub(super) fn erase(&self, user: &[UserHash], cause: Cause, event: Option<Uuid>) -> Sql<i64> {
        let row = params![self.now, cause, event.map(Uuid::into_bytes)];
        self.run("INSERT INTO erasures (at, cause, event_id) VALUES (?, ?, ?)", row)?;
        let id = self.connection.last_insert_rowid();
        if user.is_empty() {
            return Ok(id);
        }
        let hashes = UserHash::pack(user);
        self.run("INSERT INTO pending_tombstones VALUES (?, ?)", params![self.now, hashes])?;
        if self.connection.last_insert_rowid() >= MAX_PENDING_TOMBSTONES {
            self.flush_tombstones()?;
        }
        // Most deletions are of users that this application has never seen.
        if self.next_naming(user, i64::MAX)?.is_some() {
            self.run(
                "INSERT INTO pending_sweeps SELECT ?, ?, coalesce(max(seq), 0) FROM bodies",
                params![id, hashes],
            )?;
        }
        if cause != Cause::Peer {
            self.run("INSERT INTO erasure_outbox VALUES (?, ?, ?)", params![id, self.now, hashes])?;
        }
        // Even so, the log may hold rows about them that were deleted for another reason.
        self.want_scrub()?;
        Ok(id)
    }

    /// What comes after `last_seq` meets the tombstones, so no flood can keep a sweep from ending.
    fn next_naming(&self, user: &[UserHash], last_seq: i64) -> Sql<Option<(UserHash, i64)>> {
        for &hash in user.iter().chain([&UserHash::ANYONE]) {
            if let Some(seq) = self.naming(hash, last_seq)? {
                return Ok(Some((hash, seq)));
            }
        }
        Ok(None)
    }

    /// Does one chunk of the unfinished erasures.
    pub(super) fn sweep(&self) -> Sql<Progress> {
        for _ in 0..CHUNK / 4 {
            let sql =
                "SELECT erasure, hashes, last_seq FROM pending_sweeps ORDER BY erasure LIMIT 1";
            let Some((id, hashes, last_seq)) =
                self.row(sql, [], |row| <(i64, Vec<u8>, i64)>::try_from(row))?
            else {
                return Ok(Progress::Done);
            };
            let user = UserHash::unpack(&hashes);
            let Some((hash, seq)) = self.next_naming(&user, last_seq)? else {
                self.run("DELETE FROM pending_sweeps WHERE erasure = ?", [id])?;
                continue;
            };
            let count = self.erase_body(seq, &user)?;
            self.run(&format!("UPDATE erasures SET {count} = {count} + 1 WHERE id = ?"), [id])?;
            self.unindex(seq, hash)?;
            self.want_scrub()?;
        }
        Ok(Progress::More)
    }

    /// Returns the column of the audit record in which it counts.
    fn erase_body(&self, seq: i64, user: &[UserHash]) -> Sql<&'static str> {
        let sql = "SELECT EXISTS (SELECT 1 FROM outbox WHERE seq = ?1 AND state != 'replaying'), environment, subject
                   FROM events WHERE seq = ?1";
        let event = self.row(sql, [seq], |row| <(bool, _, Option<String>)>::try_from(row))?;
        let content = self.body(seq)?.unwrap_or_default();
        self.drop_body(seq)?;
        Ok(match event {
            Some((true, environment, _)) => {
                let (json, users) =
                    privacy::redact(&content, environment, user).map_err(unreadable)?;
                let terms =
                    serde_json::from_slice(&json).map(|event| references::search_terms(&event));
                self.put_body(Some(seq), &json, &[users, terms.unwrap_or_default()].concat())?;
                self.run("UPDATE events SET redacted = redacted + 1 WHERE seq = ?", [seq])?;
                "redacted"
            }
            Some((false, _, subject)) => {
                for to in self.column::<String>(
                    "DELETE FROM outbox WHERE seq = ? RETURNING destination",
                    [seq],
                )? {
                    self.unpark(&to, subject.as_deref())?;
                }
                self.run(
                    "UPDATE events SET gone = 'erased', subject = NULL, settled_at = coalesce(settled_at, ?),
                         state = iif(state = 'replaying', 'delivered', state)
                     WHERE seq = ?",
                    params![self.now, seq],
                )?;
                "erased"
            }
            None if self.run("DELETE FROM sellers WHERE seq = ?", [seq])? == 1 => "sellers",
            None => {
                self.run("DELETE FROM unverified WHERE seq = ?", [seq])?;
                "unverified"
            }
        })
    }

    pub(super) fn want_scrub(&self) -> Sql<()> {
        if !self.wants_scrub.replace(true) {
            self.run("INSERT OR REPLACE INTO meta VALUES ('scrub', random())", [])?;
        }
        Ok(())
    }
}
