//! Making room for new content. Refusals go first, then the content of delivered events.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use serde::Serialize;
use tracing::warn;

use super::{
    CHUNK, Db, Error, Query, Result, Store,
    engine::{Chore, Claim, Room},
    params,
};
use crate::{event::Timestamp, model::Priority};

/// The size of an ordinary notification.
const PROBE_BYTES: usize = 16 << 10;
const PROBE_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Serialize)]
pub struct SpaceStatus {
    /// What intake may still add before old content is given up.
    pub store_free_bytes: Option<u64>,
    pub store_low: bool,
    /// The delivered events whose content was given up early, in the life of the store, and when last.
    pub expired_early: u64,
    pub expired_early_at: Option<Timestamp>,
}

impl Store {
    /// Takes room for what is verified. A new order matters more than replaying an old one.
    pub(super) async fn admit(&self, priority: Priority, bytes: usize) -> Result<()> {
        let take = || bytes == 0 || self.0.engine.take_room(bytes, Claim::Ordinary);
        let (mut has_room, mut is_measured) = (take(), false);
        while !has_room {
            // The first turn only measures, since room may have come from outside.
            let may_drop = std::mem::replace(&mut is_measured, true);
            let is_worth_trying = self
                .write_at(priority, move |db| {
                    Ok(!may_drop || db.drop_refusals()? || db.expire_early()?)
                })
                .await?;
            has_room = take();
            if !is_worth_trying {
                break;
            }
        }
        self.0.is_refusing.store(!has_room, Relaxed);
        if has_room { Ok(()) } else { Err(Error::Full) }
    }

    /// Whether a notification of this size could be stored. It is written and taken back, and no
    /// content is given up for it.
    pub async fn try_write(&self, bytes: usize) -> Result<()> {
        let sql = "SELECT 1 FROM events WHERE settled_at IS NOT NULL AND gone IS NULL
                   UNION ALL SELECT 1 FROM unverified WHERE key_id IS NULL LIMIT 1";
        let can_make_room = self.write(|db| db.exists(sql, params![])).await?;
        let has_room = self.0.engine.take_room(bytes, Claim::Ordinary);
        self.0.is_refusing.store(!has_room && !can_make_room, Relaxed);
        let bytes = if has_room { bytes } else { can_make_room.then_some(1).ok_or(Error::Full)? };
        self.write(move |db| db.drop_unindexed(&[db.put_body(None, &vec![b' '; bytes], &[])?]))
            .await
    }

    /// Tries a write if the last one has failed. Behind a load balancer, no notification comes to show
    /// that there is room again.
    pub async fn check_writable(&self) -> Result<()> {
        if self.is_writable() { Ok(()) } else { self.try_write(PROBE_BYTES).await }
    }

    /// For work that calls eBay. What cannot be recorded would be done again, so it does not begin. On a full
    /// disk small writes still succeed, so after a failure only a test write ends the wait.
    pub async fn wait_until_writable(&self) {
        loop {
            let failures = self.0.writer.failures();
            let is_unproven =
                failures != self.0.probed_failures.load(Relaxed) || !self.is_writable();
            if !is_unproven || self.try_write(PROBE_BYTES).await.is_ok() {
                return self.0.probed_failures.store(failures, Relaxed);
            }
            tokio::time::sleep(PROBE_PAUSE).await;
        }
    }

    /// Why a notification could not be stored now. A database's disk does not show how full it is, so
    /// there this always tries a write.
    pub async fn write_error(&self) -> Option<Error> {
        if self.0.engine.room().free_bytes.is_some() && self.is_writable() {
            return None;
        }
        self.try_write(PROBE_BYTES).await.err()
    }

    /// For a server to call every second.
    pub async fn tend_space(&self) -> Result<()> {
        self.maintain(Chore::KeepReserve).await.map(drop)
    }

    pub fn is_low_on_space(&self) -> bool {
        self.0.engine.room().is_low
    }

    /// False from a failed write until the next that succeeds.
    pub fn is_writable(&self) -> bool {
        self.0.writer.is_healthy()
            && !self.0.is_refusing.load(Relaxed)
            && !self.has_heartbeat_failed()
    }
}

impl Db<'_> {
    /// Drops a few of the oldest. False if there is none.
    fn drop_refusals(&self) -> Result<bool> {
        let sql = "SELECT seq FROM unverified WHERE key_id IS NULL ORDER BY seq LIMIT $1";
        let oldest: Vec<i64> = self.column(sql, params![CHUNK / 4])?;
        oldest[..self.droppable(&oldest)?]
            .iter()
            .try_for_each(|&seq| self.discard(seq).map(drop))?;
        Ok(!oldest.is_empty())
    }

    /// False if no delivered event has content any more.
    fn expire_early(&self) -> Result<bool> {
        let count = self.drop_oldest_bodies(Timestamp(chrono::DateTime::<chrono::Utc>::MAX_UTC))?;
        if count > 0 {
            let last: Option<Timestamp> = self.meta("expired_early_at")?;
            if last.is_none_or(|time| time < self.ago(Duration::from_hours(1))) {
                warn!(
                    "space is short, so the content of the oldest delivered events is given up; make room, or raise `store.max_size`"
                );
            }
            self.add_to_meta("expired_early", count)?;
            self.set_meta("expired_early_at", self.now)?;
        }
        Ok(count > 0)
    }

    pub fn space_status(&self, room: Room) -> Result<SpaceStatus> {
        Ok(SpaceStatus {
            store_free_bytes: room.free_bytes,
            store_low: room.is_low,
            expired_early: self.meta("expired_early")?.unwrap_or(0),
            expired_early_at: self.meta("expired_early_at")?,
        })
    }
}
