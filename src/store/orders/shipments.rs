//! The shipments that the application has handed in. Each is a task, whose body is its buyer's data.

use serde::Serialize;

use crate::{
    event::Timestamp,
    model::{
        Shipment, ShipmentProgress, ShipmentState,
        task::{NewTask, SHIPMENT, Task, TaskState},
    },
    notification::references::{search_term, tracking_term},
    store::{Db, ENVIRONMENTS, Error, Result, Store, TaskStatus, params, sql::Params, unreadable},
};

pub enum Admission {
    /// It takes the place of any shipment with its id.
    New(Shipment),
    Repeat(Shipment),
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct ShipmentStatus {
    pub shipments_pending: u64,
    pub shipments_pending_since: Option<Timestamp>,
    /// Those that have failed in the last 24 hours, and still need attention.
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
                TaskState::Failed | TaskState::Settled => ShipmentState::Failed,
                TaskState::Withdrawn => ShipmentState::Withdrawn,
            },
            settled: task.state == TaskState::Settled,
            progress: ShipmentProgress::of(task),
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
    /// `admit` gets the new shipment and the order's others, in the transaction that stores it.
    pub async fn add_shipment<E: Send + 'static>(
        &self,
        new: Shipment,
        admit: impl Fn(Shipment, &[Shipment]) -> std::result::Result<Admission, E>
        + Send
        + Sync
        + 'static,
    ) -> Result<std::result::Result<Shipment, E>> {
        let body = serde_json::to_vec(&new.parcel).map_err(unreadable)?;
        self.admit(SHIPMENT.priority, body.len()).await?;
        let added = self.write_at(SHIPMENT.priority, move |db| {
            let tasks = db.tasks(
                "subject = $1 AND kind = $2 AND seller = $3 ORDER BY id",
                params![new.order_id, SHIPMENT.name, new.seller],
            )?;
            let others = tasks.iter().map(Shipment::try_from).collect::<Result<Vec<_>>>()?;
            let new = match admit(Shipment { submitted_at: db.now, ..new.clone() }, &others) {
                Ok(Admission::New(new)) => new,
                Ok(Admission::Repeat(old)) => return Ok(Ok(old)),
                Err(refusal) => return Ok(Err(refusal)),
            };
            let mut owners = Vec::from_iter(search_term(new.environment, &new.order_id));
            if let Some(old) = tasks.into_iter().find(|task| task.key == key(&new)) {
                owners = old.body_seq.map_or(Ok(owners), |seq| db.users_in(seq))?;
                db.remove_tasks(&[old])?;
            }
            let number = new.parcel.tracking_number.as_ref();
            let term = number.and_then(|it| tracking_term(new.environment, it));
            owners.extend(term.filter(|it| !owners.contains(it)));
            let task = NewTask {
                key: key(&new),
                subject: Some(new.order_id.clone()),

                ..NewTask::new((&new.app, new.environment), new.seller, db.now)
            };
            db.add_task_with_body(SHIPMENT, task, &body, &owners).map(|()| Ok(new))
        });
        added.await.inspect(|_| self.0.task_added.wake(SHIPMENT))
    }

    /// Returns the shipment as it is afterwards, which is unchanged if eBay may have it.
    pub async fn withdraw_shipment(&self, shipment: &Shipment) -> Result<Option<Shipment>> {
        let (seller, key) = (shipment.seller, key(shipment));
        let withdraw = move |db: &Db| {
            db.task(SHIPMENT, seller, &key)?
                .map(|task| Shipment::try_from(&db.withdraw_task(task)?))
                .transpose()
        };
        self.write_at(SHIPMENT.priority, withdraw).await
    }

    pub async fn settle_shipment(&self, shipment: &Shipment) -> Result<()> {
        let (seller, key) = (shipment.seller, key(shipment));
        let sql = "UPDATE tasks SET state = 'settled' WHERE seller = $1 AND kind = $2 AND key = $3 AND state = 'failed'";
        self.write_at(SHIPMENT.priority, move |db| {
            db.execute(sql, params![seller, SHIPMENT.name, key])
        })
        .await
    }

    /// Of all apps, the oldest first.
    pub async fn shipments_of(&self, order_id: String) -> Result<Vec<Shipment>> {
        let read = move |db: &Db| {
            db.shipments("subject = $2 ORDER BY id", params![SHIPMENT.name, order_id])
        };
        self.read_at(SHIPMENT.priority, read).await
    }

    pub async fn shipments_with_number(&self, number: &str, limit: usize) -> Result<Vec<Shipment>> {
        let [one, other] = ENVIRONMENTS.map(|environment| tracking_term(environment, number));
        self.read(move |db| {
            let in_part =
                |part| format!("SELECT seq FROM user_index WHERE {part} AND hash IN ($2, $3)");
            let bodies = Vec::from_iter(db.index_parts().iter().map(in_part)).join(" UNION ALL ");
            let condition =
                format!("body IS NOT NULL AND body IN ({bodies}) ORDER BY id DESC LIMIT $4");
            db.shipments(&condition, params![SHIPMENT.name, one, other, limit])
        })
        .await
    }

    /// Those that are pending, or have failed and need attention. The newest comes first.
    pub async fn unsent_shipments(&self, limit: usize) -> Result<Vec<Shipment>> {
        let condition = "id IN (SELECT id FROM tasks WHERE kind = $1 AND due_at IS NOT NULL AND state = 'pending'
                                UNION ALL SELECT id FROM tasks WHERE due_at IS NULL AND state = 'failed')
                         ORDER BY coalesce(tried_at, added_at) DESC LIMIT $2";
        self.read(move |db| db.shipments(condition, params![SHIPMENT.name, limit])).await
    }
}

fn key(shipment: &Shipment) -> String {
    shipment.id.simple().to_string()
}

impl Db<'_> {
    /// `$1` is the kind.
    fn shipments(&self, condition: &str, values: Params) -> Result<Vec<Shipment>> {
        self.tasks(&format!("kind = $1 AND {condition}"), values)?
            .iter()
            .map(Shipment::try_from)
            .collect()
    }
}
