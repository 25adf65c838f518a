//! The shipments that the application has handed in. Each is a task, whose body is its buyer's data.

use serde::Serialize;

use super::fetches::new_fetch;
use crate::{
    event::Timestamp,
    model::{
        Shipment, ShipmentState,
        task::{FETCH, NewTask, SHIPMENT, Task, TaskState},
    },
    notification::references::{Expectation, search_term},
    store::{Db, Effect, Error, Query, Result, Store, TaskStatus, params, sql::Params, unreadable},
};

#[derive(Clone, Debug, Default, Serialize)]
pub struct ShipmentStatus {
    pub shipments_pending: u64,
    pub shipments_pending_since: Option<Timestamp>,
    /// Those that have failed in the last 24 hours, and have not been handed in again.
    pub shipments_failed: u64,
}

impl From<TaskStatus> for ShipmentStatus {
    fn from(tasks: TaskStatus) -> Self {
        Self {
            shipments_pending: tasks.pending,
            shipments_pending_since: tasks.pending_since,
            shipments_failed: tasks.failed,
        }
    }
}

impl TryFrom<&Task> for Shipment {
    type Error = Error;

    fn try_from(task: &Task) -> Result<Self> {
        Ok(Self {
            id: task.key.parse().map_err(unreadable)?,
            app: task.app.clone(),
            environment: task.environment,
            order_id: task.subject.clone().unwrap_or_default(),
            seller: task.seller,
            state: match task.state {
                TaskState::Pending => ShipmentState::Pending,
                TaskState::Done => ShipmentState::Sent,
                TaskState::Failed => ShipmentState::Failed,
            },
            reason: task.reason.clone(),
            error: task.error.clone(),
            submitted_at: task.added_at,
            attempts: task.attempts,
            unsure_until: task.unsure_until,
            parcel: serde_json::from_slice(&task.body).map_err(unreadable)?,
        })
    }
}

impl Store {
    /// Returns the shipment that now has this one's id: an earlier one, unless that has failed.
    pub async fn add_shipment(&self, new: Shipment) -> Result<Shipment> {
        let body = serde_json::to_vec(&new.parcel).map_err(unreadable)?;
        self.admit(SHIPMENT.priority, body.len()).await?;
        let added = self.write_at(SHIPMENT.priority, move |db| {
            let key = new.id.simple().to_string();
            let mut owners = Vec::from_iter(search_term(new.environment, &new.order_id));
            match db.task(SHIPMENT, new.seller, &key)? {
                Some(old) if old.state != TaskState::Failed => return Shipment::try_from(&old),
                Some(failed) => {
                    owners = failed.body_seq.map_or(Ok(owners), |seq| db.users_in(seq))?;
                    db.remove_tasks(&[failed])?;
                }
                None => {}
            }
            let subject = Some(new.order_id.clone());
            let task = NewTask {
                key,
                subject,
                ..NewTask::new((&new.app, new.environment), new.seller, db.now)
            };
            db.add_task_with_body(SHIPMENT, task, &body, &owners)?;
            Ok(Shipment { submitted_at: db.now, ..new.clone() })
        });
        added.await.inspect(|_| self.0.task_added.wake(SHIPMENT))
    }

    /// Of all apps, the oldest first.
    pub async fn shipments_of(&self, order_id: String) -> Result<Vec<Shipment>> {
        let read = move |db: &Db| {
            db.shipments("subject = $2 ORDER BY id", params![SHIPMENT.name, order_id])
        };
        self.read_at(SHIPMENT.priority, read).await
    }

    /// Those that are pending or have failed, the newest first.
    pub async fn unsent_shipments(&self, limit: usize) -> Result<Vec<Shipment>> {
        let condition = "id IN (SELECT id FROM tasks WHERE kind = $1 AND due_at IS NOT NULL AND state = 'pending'
                                UNION ALL SELECT id FROM tasks WHERE due_at IS NULL AND state = 'failed')
                         ORDER BY coalesce(tried_at, added_at) DESC LIMIT $2";
        self.read(move |db| db.shipments(condition, params![SHIPMENT.name, limit])).await
    }
}

impl Effect {
    /// For a shipment that ends although eBay does not show its parcel yet.
    pub fn fetch_unshown_parcel() -> Self {
        Self::new(|db, shipment| db.fetch_unshown_parcels(std::slice::from_ref(shipment)))
    }
}

impl Db<'_> {
    /// `$1` is the kind.
    fn shipments(&self, condition: &str, values: Params) -> Result<Vec<Shipment>> {
        self.tasks(&format!("kind = $1 AND {condition}"), values)?
            .iter()
            .map(Shipment::try_from)
            .collect()
    }

    /// Leaves it to fetches to publish those of these parcels that eBay has taken and does not show yet.
    pub fn fetch_unshown_parcels(&self, tasks: &[Task]) -> Result<()> {
        let is_unshown = |it: &&Task| {
            it.kind == SHIPMENT.name && it.state == TaskState::Done && it.unsure_until.is_some()
        };
        let unshown = Vec::from_iter(tasks.iter().filter(is_unshown));
        let sql = format!(
            "SELECT seq FROM sellers WHERE {} AND whole_orders_since IS NOT NULL",
            self.in_list("seq", "$1")
        );
        let sellers = Vec::from_iter(unshown.iter().map(|task| task.seller));
        let with_orders: Vec<i64> = self.wait(self.ask_for(&sql, &sellers, |row| row.get(0))?)?;
        let fetches =
            unshown.iter().filter(|task| with_orders.contains(&task.seller)).filter_map(|task| {
                Some(new_fetch(
                    (&task.app, task.environment),
                    task.seller,
                    task.subject.as_ref()?,
                    Expectation::Shipped,
                    self.now,
                ))
            });
        self.add_tasks(FETCH, fetches.collect())
    }
}
