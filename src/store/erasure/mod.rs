//! Erasing a user. It has three steps, and each is recorded, so that a crash only delays the next:
//! tombstones keep the user out from now on, the sweep deals with what is stored, and the scrub
//! empties the write-ahead log.

mod bodies;
pub mod exclusion;
pub mod rules;
pub mod sweep;
pub mod tombstones;

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{
    event::Timestamp,
    model::Priority,
    notification::{
        privacy::{ErasedUser, UserHash},
        references::search_term,
    },
    store::{
        CHUNK, Page, Progress, Query, Result, Store, Tombstone,
        engine::Chore,
        erasure::{exclusion::Exclusion, tombstones::read_user},
        params,
        sql::stored_as_word,
    },
};

/// How many erasures go into one message to the other gateways.
const SHARED_AT_ONCE: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    Deletion,
    Operator,
    /// Another gateway sent it.
    Peer,
    /// `baygate erase --import`.
    Import,
}

stored_as_word!(Cause);

impl Cause {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Deletion => "deletion",
            Self::Operator => "operator",
            Self::Peer => "peer",
            Self::Import => "import",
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
    pub async fn erase(&self, users: Vec<ErasedUser>, cause: Cause) -> Result<i64> {
        let mut last = 0;
        for users in users.chunks(CHUNK).map(<[_]>::to_vec) {
            last = self.write(move |db| db.erase(&users, cause)).await?;
        }
        self.finish_sweeps().await.map(|()| last)
    }

    /// A deletion's event waits for the end of its sweep.
    async fn finish_sweeps(&self) -> Result<()> {
        if self.write_if_needed(Priority::Low, |db| db.sweep()).await? == Progress::More {
            self.write_chunks(|db| db.sweep()).await?;
            self.announce_work();
        }
        Ok(())
    }

    /// Applies another store's tombstones under one audit record, and returns its id.
    pub async fn import_tombstones(&self, tombstones: &[Tombstone]) -> Result<i64> {
        let id = self.write(|db| db.erase(&[ErasedUser::default()], Cause::Import)).await?;
        let orders = self.index_orders_among(tombstones).await?;
        // Users go before orders, so that an event is redacted once, for all that names its buyer.
        let (of_orders, of_users): (Vec<_>, Vec<_>) =
            tombstones.iter().partition(|it| orders.contains(&it.hash));
        for part in [of_users, of_orders] {
            for chunk in part.chunks(10 * CHUNK) {
                let exclusions = Vec::from_iter(chunk.iter().map(|it: &&Tombstone| Exclusion {
                    user: ErasedUser::from_tombstone(it.hash, it.owner),
                    at: it.at,
                    erasure: Some(id),
                    swept: 0,
                }));
                self.write(move |db| db.exclude(&exclusions)).await?;
            }
            self.finish_sweeps().await?;
        }
        Ok(id)
    }

    /// An event about an erased user's order may name nobody, and only its subject leads to it. A
    /// tombstone has just a hash of that, so this goes through all subjects. Returns the hashes that it has found.
    async fn index_orders_among(&self, tombstones: &[Tombstone]) -> Result<HashSet<UserHash>> {
        let hashes: HashSet<_> = tombstones.iter().map(|it| it.hash).collect();
        let (mut after, mut orders) = (0_i64, HashSet::new());
        loop {
            let events = self
                .read(move |db| {
                    let sql = format!(
                        "SELECT seq, environment, subject FROM {}
                         WHERE seq > $1 AND subject IS NOT NULL AND gone IS NULL ORDER BY seq LIMIT 1000",
                        db.by_index("events", None)
                    );
                    db.rows(&sql, params![after], |row| <(i64, _, String)>::try_from(row))
                })
                .await?;
            let Some(last) = events.last() else { return Ok(orders) };
            after = last.0;
            let terms = events.iter().filter_map(|(seq, environment, subject)| {
                Some((*seq, search_term(*environment, subject)?))
            });
            let found = Vec::from_iter(terms.filter(|(_, hash)| hashes.contains(hash)));
            orders.extend(found.iter().map(|(_, hash)| *hash));
            self.write(move |db| db.index(&found)).await?;
        }
    }

    /// Finishes what erasures have begun. There is more to do while a reader, such as a backup,
    /// keeps old pages alive.
    pub async fn scrub(&self) -> Result<Progress> {
        self.finish_sweeps().await?;
        self.write_chunks(|db| db.forget_removed_sellers()).await?;
        let Some(request) = self.read(|db| db.meta::<i64>("scrub")).await? else {
            return Ok(Progress::Done);
        };
        // An erasure from now on leaves another request.
        let sql = "DELETE FROM meta WHERE name = 'scrub' AND value = $1";
        let is_done = self.maintain(Chore::Scrub).await? == Progress::Done
            && self.write(move |db| db.run(sql, params![request])).await? == 1;
        Ok(Progress::more_if(!is_done))
    }

    /// The newest first.
    pub async fn erasures(&self, page: Page) -> Result<Vec<Erasure>> {
        let sql = "SELECT id, at, cause, event_id, erased, redacted, unverified, sellers
                   FROM erasures WHERE id < $1 ORDER BY id DESC LIMIT $2";
        self.read(move |db| {
            db.rows(sql, params![page.before, page.limit], |row| {
                Ok(Erasure {
                    id: row.get(0)?,
                    at: row.get(1)?,
                    cause: row.get(2)?,
                    event_id: row.get::<Option<Uuid>>(3)?.map(|id| id.to_string()),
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
    pub async fn erasures_to_share(&self) -> Result<Vec<(i64, ErasedUser)>> {
        let sql = "SELECT * FROM erasure_outbox ORDER BY id LIMIT $1";
        self.write(|db| {
            db.rows(sql, params![SHARED_AT_ONCE], |row| Ok((row.named("id")?, read_user(row)?)))
        })
        .await
    }

    pub async fn shared_up_to(&self, id: i64) -> Result<()> {
        self.write(move |db| db.execute("DELETE FROM erasure_outbox WHERE id <= $1", params![id]))
            .await
    }

    /// What tells this store from those of other gateways.
    pub async fn gateway_id(&self) -> Result<String> {
        self.write(|db| Ok(db.meta_text("gateway")?.unwrap_or_default())).await
    }
}
