//! The quantities that the application has handed in. Each is a task, and a later one has a higher id.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use serde::Serialize;

use super::{
    CHUNK, Db, Page, Progress, Query, Result, Store, TaskStatus, new_row, params, unreadable,
};
use crate::{
    event::Timestamp,
    model::{
        Priority,
        listing::SoldTotals,
        stock::{EntryState, StockEntry, StockRow, WriteLog},
        task::{NewTask, STOCK, Task},
    },
};

/// After a listing's last write. Only its model is of use for longer than a day.
const WRITE_LOGS: Duration = Duration::from_hours(30 * 24);

#[derive(Clone, Debug, Default, Serialize)]
pub struct StockStatus {
    pub stock_pending: u64,
    pub stock_pending_since: Option<Timestamp>,
    /// The entries that have failed in the last 24 hours, and have not been replaced.
    pub stock_failed: u64,
}

impl From<TaskStatus> for StockStatus {
    fn from(tasks: TaskStatus) -> Self {
        Self {
            stock_pending: tasks.pending,
            stock_pending_since: tasks.pending_since,
            stock_failed: tasks.failed,
        }
    }
}

#[derive(Clone, Default)]
pub struct StockFilter {
    /// Without it, those of all sellers.
    pub seller: Option<i64>,
    pub sku: Option<String>,
    pub state: Option<EntryState>,
}

/// What the store knows that bears on writing to some listings.
#[derive(Default)]
pub struct StockState {
    pub sold_totals: SoldTotals,
    /// By the listing's id.
    pub logs: HashMap<String, WriteLog>,
    /// The position of each entry that there is, by its key.
    pub positions: HashMap<String, i64>,
    /// The keys of those that are pending with a quantity above 0.
    pub restocks: HashSet<String>,
}

impl Store {
    /// Stores all or none. Their keys differ, and each takes the place of any entry with its key.
    pub async fn add_stock(&self, seller: i64, entries: Vec<NewTask>) -> Result<()> {
        let bytes = entries.iter().filter_map(|it| it.data.as_ref()).map(String::len).sum();
        self.admit(STOCK.priority, bytes).await?;
        let priority = entries.iter().filter_map(|it| it.priority).min().unwrap_or(STOCK.priority);
        self.write_at(priority, move |db| {
            let sql = format!(
                "DELETE FROM tasks WHERE seller = $1 AND kind = $2 AND {}",
                db.in_list("key", "$3")
            );
            db.execute(
                &sql,
                params![
                    seller,
                    STOCK.name,
                    Vec::from_iter(entries.iter().map(|it| it.key.clone()))
                ],
            )?;
            db.add_tasks(STOCK, entries.clone())
        })
        .await?;
        self.0.task_added.wake(STOCK);
        Ok(())
    }

    /// The newest first.
    pub async fn stock(
        &self,
        filter: StockFilter,
        Page { before, limit }: Page,
    ) -> Result<Vec<StockRow>> {
        self.read(move |db| {
            let (state, sku) = (filter.state.map(EntryState::of_task), filter.sku.as_deref());
            let keys = sku.map(|sku| [StockEntry::key_of(Some(sku), None), format!("{sku}\n")]);
            let (mut condition, mut values) =
                ("kind = 'stock' AND id < $1".to_owned(), params![before, limit].to_vec());
            let tests: [(_, Option<&dyn super::sql::ToValue>); 4] = [
                ("seller =", filter.seller.as_ref().map(|it| it as _)),
                ("state =", state.as_ref().map(|it| it as _)),
                ("key >=", keys.as_ref().map(|[from, _]| from as _)),
                ("key <", keys.as_ref().map(|[_, to]| to as _)),
            ];
            for (test, value) in tests.into_iter().filter_map(|(test, value)| Some((test, value?)))
            {
                values.push(value);
                condition += &format!(" AND {test} ${}", values.len());
            }
            let tasks = db.tasks(&format!("{condition} ORDER BY id DESC LIMIT $2"), &values)?;
            tasks.iter().map(|task| StockRow::try_from(task).map_err(unreadable)).collect()
        })
        .await
    }

    /// For these SKUs, listings and keys of entries.
    pub async fn stock_state(
        &self,
        seller: i64,
        [skus, item_ids, keys]: [Vec<String>; 3],
        priority: Priority,
    ) -> Result<StockState> {
        self.read_at(priority, move |db| {
            let sql = format!(
                "SELECT item_id, log FROM stock_writes WHERE seller = $1 AND {}",
                db.in_list("item_id", "$2")
            );
            let logs = db.ask(&sql, params![seller, item_ids], |row| {
                Ok((row.get(0)?, serde_json::from_str(&row.get::<String>(1)?).map_err(unreadable)?))
            })?;
            let condition = format!("seller = $1 AND kind = $2 AND {}", db.in_list("key", "$3"));
            let entries = db.tasks(&condition, params![seller, STOCK.name, keys])?;
            let is_restock = |task: &&Task| {
                StockRow::try_from(*task)
                    .is_ok_and(|row| row.state == EntryState::Pending && row.entry.quantity > 0)
            };
            Ok(StockState {
                sold_totals: db.sold_totals(seller, skus.iter().map(String::as_str))?,
                logs: db.wait(logs)?.into_iter().collect(),
                restocks: entries.iter().filter(is_restock).map(|task| task.key.clone()).collect(),
                positions: entries.into_iter().map(|task| (task.key, task.id)).collect(),
            })
        })
        .await
    }

    /// Records writes before they are made, and again if they went otherwise than planned. Returns the ids of those
    /// of the `entries` that have not been replaced since they were read.
    pub async fn log_stock_writes(
        &self,
        seller: i64,
        logs: &HashMap<String, WriteLog>,
        entries: &[Task],
    ) -> Result<HashSet<i64>> {
        let logs = logs.iter().map(|(item_id, log)| {
            Ok((item_id.clone(), serde_json::to_string(log).map_err(unreadable)?))
        });
        let logs = logs.collect::<Result<Vec<_>>>()?;
        let versions =
            HashMap::<_, _>::from_iter(entries.iter().map(|task| (task.id, task.version)));
        self.write_at(STOCK.priority, move |db| {
            let rows = logs.iter().map(|(item_id, log)| new_row![seller, item_id, log, db.now]);
            let on_conflict =
                "ON CONFLICT (seller, item_id) DO UPDATE SET log = excluded.log, at = excluded.at";
            db.insert_rows("stock_writes (seller, item_id, log, at)", on_conflict, rows.collect())?;
            let sql = format!("SELECT id, version FROM tasks WHERE {}", db.in_list("id", "$1"));
            let stored = db.ask_for(&sql, &Vec::from_iter(versions.keys().copied()), |row| {
                <(i64, i64)>::try_from(row)
            })?;
            let unchanged = db
                .wait(stored)?
                .into_iter()
                .filter(|(id, version)| versions.get(id) == Some(version));
            Ok(unchanged.map(|(id, _)| id).collect())
        })
        .await
    }
}

impl Db<'_> {
    pub fn expire_stock_writes(&self) -> Result<Progress> {
        let sql = "DELETE FROM stock_writes WHERE (seller, item_id) IN (SELECT seller, item_id FROM stock_writes WHERE at < $1 LIMIT $2)";
        Ok(Progress::more_if(self.run(sql, params![self.ago(WRITE_LOGS), CHUNK])? > 0))
    }
}
