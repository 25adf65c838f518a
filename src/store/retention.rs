//! Letting go of what is old. Nothing that is owed to a destination ever is.

use std::time::Duration;

use super::{
    CHUNK, Db, ID_RETENTION, Progress, Query, Result, Store, engine::Chore, params,
    unverified::HELD,
};
use crate::{event::Timestamp, notification::refusal::Reason};

const DAY: Duration = Duration::from_hours(24);
/// After this, a held notification becomes a refusal, which can still be retried.
const HOLD: Duration = DAY.saturating_mul(7);
/// After an order's last change. By then, its published steps are too old to be published again.
const ORDERS: Duration = DAY.saturating_mul(120);
/// Longer than polling looks back.
const DEDUP_KEYS: Duration = DAY.saturating_mul(35);

impl Store {
    /// Drops the bodies of events that were settled `retention` ago, and gives back the space.
    pub async fn expire(&self, retention: Duration) -> Result<()> {
        self.write_chunks(move |db| db.expire_events(retention)).await?;
        while self.maintain(Chore::Shrink).await? == Progress::More {}
        Ok(())
    }

    /// Forgets all else that has outlived its time. This scans, so it is for once an hour.
    pub async fn forget(&self, audit_retention: Duration) -> Result<()> {
        self.write(|db| db.flush_tombstones()).await?;
        self.write_chunks(|db| db.expire_consents()).await?;
        self.write_chunks(|db| db.expire_addresses()).await?;
        self.write_chunks(|db| db.expire_tasks()).await?;
        self.write_chunks(|db| db.expire_listings()).await?;
        self.write_chunks(|db| db.expire_stock_writes()).await?;
        for (table, key, age) in [
            ("tombstones", "hash", ID_RETENTION),
            ("dedup_keys", "hash", DEDUP_KEYS),
            ("orders", "hash", ORDERS),
            ("pending_dedup_keys", "id", DEDUP_KEYS),
            ("erasure_outbox", "id", ID_RETENTION),
        ]
        .into_iter()
        .filter(|(table, ..)| !self.is_shared() || *table != "erasure_outbox")
        {
            let mut from = Some(i64::MIN);
            while let Some(start) = from {
                from = self.write(move |db| db.forget_range(table, key, start, age)).await?;
            }
        }
        let sql = "SELECT seq, reason = $1 FROM unverified WHERE received_at < CASE reason WHEN $1 THEN $2 ELSE $3 END";
        let old = self.read(|db| {
            db.rows(sql, params![HELD, db.ago(HOLD), db.ago(ID_RETENTION)], |row| {
                <(i64, bool)>::try_from(row)
            })
        });
        let end = |db: &Db, &(seq, is_held): &(i64, bool)| {
            if is_held { db.give_up(seq) } else { db.discard(seq).map(drop) }
        };
        self.write_each(old.await?, end).await?;
        self.write_chunks(move |db| db.expire_erasures(audit_retention)).await?;
        self.write(|db| {
            // The last of each kind stays, to say when that was.
            let last =
                "SELECT max(hour) FROM hourly_counts AS it WHERE it.what = hourly_counts.what";
            db.run(
                &format!("DELETE FROM hourly_counts WHERE last_at < $1 AND hour < ({last})"),
                params![db.ago(ID_RETENTION)],
            )
        })
        .await
        .map(drop)
    }
}

impl Db<'_> {
    /// Drops the bodies of a few events that were settled by `time`, the oldest first. Returns how many.
    pub(super) fn drop_oldest_bodies(&self, time: Timestamp) -> Result<usize> {
        let sql = "SELECT seq FROM events WHERE settled_at <= $1 AND gone IS NULL ORDER BY settled_at LIMIT $2";
        let mut expired: Vec<i64> = self.column(sql, params![time, CHUNK])?;
        expired.truncate(self.droppable(&expired)?);
        self.drop_bodies(&expired)?;
        let sql = format!("UPDATE events SET gone = 'expired' WHERE {}", self.in_list("seq", "$1"));
        self.execute_for(&sql, &expired).map(|()| expired.len())
    }

    fn expire_events(&self, retention: Duration) -> Result<Progress> {
        let expired = self.drop_oldest_bodies(self.ago(retention))?;
        let sql = "SELECT seq FROM events WHERE settled_at < $1 AND gone IS NOT NULL ORDER BY settled_at LIMIT $2";
        let forgotten: Vec<i64> = self.column(sql, params![self.ago(ID_RETENTION), CHUNK])?;
        forgotten.iter().try_for_each(|&seq| self.unindex_id(seq))?;
        ["events", "history", "receipts"]
            .iter()
            .try_for_each(|table| self.delete(table, "seq", &forgotten))?;
        Ok(Progress::more_if(expired > 0 || !forgotten.is_empty()))
    }

    /// The newest record always stays, since the next id follows from it.
    fn expire_erasures(&self, retention: Duration) -> Result<Progress> {
        let sql =
            "DELETE FROM erasures WHERE id IN (SELECT id FROM erasures ORDER BY id LIMIT 2000)
                       AND at < $1 AND id < (SELECT max(id) FROM erasures)";
        Ok(Progress::more_if(self.run(sql, params![self.ago(retention)])? == 2000))
    }

    /// Deletes the old rows among the next ones from `start`, and returns where to go on.
    fn forget_range(
        &self,
        table: &str,
        key: &str,
        start: i64,
        age: Duration,
    ) -> Result<Option<i64>> {
        let sql = format!(
            "SELECT {key} FROM {table} WHERE {key} >= $1 ORDER BY {key} LIMIT 1 OFFSET 2000"
        );
        let end = self.value::<i64>(&sql, params![start])?;
        let sql = format!("DELETE FROM {table} WHERE {key} BETWEEN $1 AND $2 AND at < $3");
        self.run(&sql, params![start, end.unwrap_or(i64::MAX), self.ago(age)])?;
        Ok(end)
    }

    /// Deleted and inserted again, so that the triggers move it to its new bin.
    fn give_up(&self, seq: i64) -> Result<()> {
        // A deletion is out of an erasure's reach only while it is held.
        let users = self.users_in(seq)?;
        if !self.erased_among(&users)?.is_empty() {
            return self.discard(seq).map(drop);
        }
        self.index_body(seq, &users)?;
        let sql = "DELETE FROM unverified WHERE seq = $1 RETURNING app, way, received_at, bytes";
        for (app, way, at, bytes) in
            self.rows(sql, params![seq], |row| <(String, String, i64, i64)>::try_from(row))?
        {
            let row = params![seq, Reason::KeyUnavailable.code(), app, way, at, bytes];
            self.run(
                "INSERT INTO unverified (seq, reason, detail, app, way, received_at, bytes)
                 VALUES ($1, $2, 'it was held for a week', $3, $4, $5, $6)",
                row,
            )?;
        }
        Ok(())
    }
}
