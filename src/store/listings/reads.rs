//! The listings that are to be read: those that notifications name, and all of them once a day.

use std::time::Duration;

use crate::{
    event::{Environment, Timestamp},
    model::task::{LISTING, NewTask, RECHECK, SALE, SWEEP},
    store::{
        CHUNK, Db, Effect, Progress, Query, Record, Result, Store, params,
        sellers::lookup::SellerKeys, tasks::status::FAILING_AFTER,
    },
};

const SWEEP_INTERVAL: Duration = Duration::from_hours(24);

pub fn listing_task(
    app: (&str, Environment),
    seller: i64,
    item_id: &str,
    due_at: Timestamp,
) -> NewTask {
    NewTask { key: item_id.to_owned(), ..NewTask::new(app, seller, due_at) }
}

impl Store {
    /// For each seller with whole listings whose last sweep is a day old, or who has had none.
    pub async fn add_due_sweeps(&self) -> Result<()> {
        self.write_chunks(|db| {
            let sql = "SELECT app, environment, seq FROM sellers
                       WHERE whole_listings_since IS NOT NULL AND (swept_at IS NULL OR swept_at NOT BETWEEN $1 AND $2)
                           AND NOT EXISTS (SELECT 1 FROM tasks WHERE seller = seq AND kind = $3 AND key = '') LIMIT $4";
            let sweeps = db.rows(sql, params![db.ago(SWEEP_INTERVAL), db.now, SWEEP.name, CHUNK], |row| {
                let (app, environment, seller): (String, _, _) = row.try_into()?;
                Ok(NewTask::new((&app, environment), seller, db.now))
            })?;
            let progress = Progress::more_if(sweeps.len() == CHUNK);
            db.add_tasks(SWEEP, sweeps).map(|()| progress)
        })
        .await
    }

    /// Records that a sweep has found these.
    pub async fn mark_seen(&self, seller: i64, item_ids: Vec<String>) -> Result<()> {
        if item_ids.is_empty() {
            return Ok(());
        }
        self.write(move |db| {
            let sql = format!(
                "UPDATE listings SET seen_at = $3 WHERE seller = $1 AND {}",
                db.in_list("item_id", "$2")
            );
            db.execute(&sql, params![seller, item_ids, db.now])
        })
        .await
    }

    /// The listings that are not known to have ended, and have not been seen since this time. They come by
    /// their ids, from the one behind `after`.
    pub async fn unseen_listings(
        &self,
        seller: i64,
        since: Timestamp,
        after: String,
        limit: usize,
    ) -> Result<Vec<String>> {
        let sql = "SELECT item_id FROM listings WHERE seller = $1 AND item_id > $2 AND NOT has_ended AND seen_at < $3
                   ORDER BY item_id LIMIT $4";
        self.read(move |db| db.column(sql, params![seller, after, since, limit])).await
    }

    /// Each seller with a listing that could not be read for over a minute, and why.
    pub async fn listing_errors(&self) -> Result<Vec<(i64, String)>> {
        let sql = "SELECT seller, min(error) FROM tasks
                   WHERE kind IN ($1, $2, $3) AND due_at IS NOT NULL AND error IS NOT NULL AND added_at < $4 GROUP BY seller";
        self.read(move |db| {
            db.rows(
                sql,
                params![LISTING.name, RECHECK.name, SWEEP.name, db.ago(FAILING_AFTER)],
                |row| row.try_into(),
            )
        })
        .await
    }
}

impl Effect {
    pub fn sweep_ended(began_at: Timestamp) -> Self {
        Self::new(move |db, sweep| {
            db.execute(
                "UPDATE sellers SET swept_at = $2 WHERE seq = $1",
                params![sweep.seller, began_at],
            )
        })
    }
}

impl Db<'_> {
    /// For the listings that new events name.
    pub fn add_listing_reads<'a>(
        &self,
        records: impl Iterator<Item = &'a Record>,
        sellers: &SellerKeys,
    ) -> Result<()> {
        let mut reads = Vec::new();
        for record in records {
            let Some(named) = &record.listings_to_read else { continue };
            let Some(seller) =
                sellers.find(record.app(), &named.seller).find(|it| it.has_whole_listings)
            else {
                continue;
            };
            reads.extend(named.item_ids.iter().map(|item_id| NewTask {
                caused_by: Some(record.id),
                data: named.is_sale.then(|| SALE.to_owned()),
                ..listing_task(record.app(), seller.id, item_id, self.now)
            }));
        }
        self.add_tasks(LISTING, reads)
    }
}
