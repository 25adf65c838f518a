//! The one queue of tasks. Nothing here depends on a task's kind, so a new kind needs no migration.
//!
//! A task that has ended stays for 30 days, unless it is removed. One with a body is its owners' data:
//! an erasure removes it once it is no longer pending.

pub mod due;
mod outcomes;
pub mod status;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
};

use tokio::sync::Notify;

pub use self::outcomes::{Effect, Next, TaskUpdate};
use super::{
    CHUNK, Db, ID_RETENTION, Progress, Query, Result, Row, Store,
    engine::NewBody,
    new_row, params,
    sql::{FromValue, Params, Pending, ToValue, Value, stored_as_word},
};
use crate::{
    model::{
        Priority,
        task::{NewTask, OnRepeat, Task, TaskKind, TaskState},
    },
    notification::privacy::UserHash,
};

/// The tasks whose times one transaction changes.
const RESCHEDULED_AT_ONCE: usize = 5 * CHUNK;

stored_as_word!(TaskState);

/// It is stored as its place in the order, from 1.
impl ToValue for Priority {
    fn to_value(&self) -> Value<'_> {
        Value::Integer(*self as i64 + 1)
    }
}

impl FromValue for Priority {
    fn from_value(value: Value) -> Option<Self> {
        Self::ALL.get(usize::from_value(value)?.checked_sub(1)?).copied()
    }
}

/// Tells the worker of a kind that this process has added a task.
#[derive(Default)]
pub(super) struct Wakers(Mutex<HashMap<&'static str, Arc<Notify>>>);

impl Wakers {
    fn of(&self, kind: TaskKind) -> Arc<Notify> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).entry(kind.name).or_default().clone()
    }

    pub fn wake(&self, kind: TaskKind) {
        self.of(kind).notify_one();
    }
}

impl Store {
    pub async fn add_tasks(&self, kind: TaskKind, tasks: Vec<NewTask>) -> Result<()> {
        self.write_at(kind.priority, move |db| db.add_tasks(kind, tasks.clone())).await?;
        self.0.task_added.wake(kind);
        Ok(())
    }

    /// Resolves when this process has added a task of this kind. It serves one caller.
    pub async fn task_added(&self, kind: TaskKind) {
        self.0.task_added.of(kind).notified().await;
    }

    pub async fn task(&self, kind: TaskKind, seller: i64, key: String) -> Result<Option<Task>> {
        self.read(move |db| db.task(kind, seller, &key)).await
    }

    /// The most tries that a pending task of this seller has had, of those above the lowest priority.
    pub async fn most_attempts(&self, seller: i64) -> Result<u32> {
        let sql = "SELECT coalesce(max(attempts), 0) FROM tasks WHERE seller = $1 AND due_at IS NOT NULL AND priority < $2";
        self.read(move |db| Ok(db.value(sql, params![seller, Priority::Low])?.unwrap_or(0))).await
    }

    /// For what the transaction that made the seller active has left.
    pub(super) async fn resume_tasks(&self, seller: i64) -> Result<()> {
        self.write_chunks(move |db| db.resume_tasks(seller)).await
    }
}

/// The body is not in the row.
fn read_task(row: &Row) -> Result<Task> {
    Ok(Task {
        id: row.named("id")?,
        version: row.named("version")?,

        app: row.named("app")?,
        environment: row.named("environment")?,
        seller: row.named("seller")?,
        key: row.named("key")?,
        subject: row.named("subject")?,
        priority: row.named("priority")?,
        caused_by: row.named("caused_by")?,
        data: row.named("data")?,
        body: Vec::new(),
        body_seq: row.named("body")?,
        state: row.named("state")?,
        added_at: row.named("added_at")?,
        tried_at: row.named("tried_at")?,
        due_at: row.named("due_at")?,
        attempts: row.named("attempts")?,
        unsure_until: row.named("unsure_until")?,
        reason: row.named("reason")?,
        reason_since: row.named("reason_since")?,
        error: row.named("error")?,
        has_failed: row.named("has_failed")?,
        is_over_limit: row.named("is_over_limit")?,
    })
}

/// What the rule does in SQL. `unsure_until` always stays, since an earlier write may still land.
fn on_conflict(rule: OnRepeat) -> String {
    let changes = match rule {
        OnRepeat::KeepFirst => return "ON CONFLICT DO NOTHING".to_owned(),
        OnRepeat::Merge => {
            "caused_by = coalesce(excluded.caused_by, old.caused_by), data = coalesce(excluded.data, old.data),
             priority = CASE WHEN old.priority < excluded.priority THEN old.priority ELSE excluded.priority END,
             due_at = CASE WHEN old.due_at < excluded.due_at THEN old.due_at ELSE excluded.due_at END"
        }
        OnRepeat::Replace => {
            "caused_by = excluded.caused_by, data = excluded.data, priority = excluded.priority, due_at = excluded.due_at"
        }
    };
    format!(
        "ON CONFLICT (seller, kind, key) DO UPDATE SET {changes}, version = excluded.version, state = 'pending',
             added_at = excluded.added_at, tried_at = NULL, attempts = 0, reason = NULL, reason_since = NULL,
             error = NULL, has_failed = FALSE, is_over_limit = FALSE"
    )
}

impl Db<'_> {
    pub fn add_tasks(&self, kind: TaskKind, tasks: Vec<NewTask>) -> Result<()> {
        self.insert_tasks(kind, tasks.into_iter().map(|task| (task, None)))
    }

    /// The seller must have no task with this key. An erasure of any of the `owners` finds the body.
    pub fn add_task_with_body(
        &self,
        kind: TaskKind,
        task: NewTask,
        body: &[u8],
        owners: &[UserHash],
    ) -> Result<()> {
        let seq = self
            .put_indexed_bodies(&[NewBody { kind: kind.name, content: body, users: owners }])?
            .pop();
        self.insert_tasks(kind, [(task, seq)])
    }

    /// One statement cannot meet a row twice, so a key that comes again begins the next statement.
    fn insert_tasks(
        &self,
        kind: TaskKind,
        tasks: impl IntoIterator<Item = (NewTask, Option<i64>)>,
    ) -> Result<()> {
        let (mut statements, mut repeats) = (Vec::<Vec<_>>::new(), HashMap::new());
        for (task, body) in tasks {
            let NewTask {
                app,
                environment,
                seller,
                key,
                subject,
                priority,
                due_at,
                caused_by,
                data,
            } = task;
            let (version, priority) = (fastrand::i64(..), priority.unwrap_or(kind.priority));
            let row = new_row![
                kind.name,
                app,
                environment,
                seller,
                key,
                subject,
                priority,
                version,
                self.now,
                due_at,
                caused_by,
                data,
                body
            ];
            let repeat = *repeats.entry((seller, key)).and_modify(|it| *it += 1).or_insert(0);
            match statements.get_mut(repeat) {
                Some(rows) => rows.push(row),
                None => statements.push(vec![row]),
            }
        }
        let into = "tasks AS old (kind, app, environment, seller, key, subject, priority, version, added_at, due_at, caused_by, data, body)";
        statements
            .into_iter()
            .try_for_each(|rows| self.insert_rows(into, &on_conflict(kind.on_repeat), rows))
    }

    pub fn task(&self, kind: TaskKind, seller: i64, key: &str) -> Result<Option<Task>> {
        Ok(self
            .tasks("seller = $1 AND kind = $2 AND key = $3", params![seller, kind.name, key])?
            .pop())
    }

    pub fn tasks(&self, condition: &str, values: Params) -> Result<Vec<Task>> {
        self.with_task_bodies(self.rows(
            &format!("SELECT * FROM tasks WHERE {condition}"),
            values,
            read_task,
        )?)
    }

    fn with_task_bodies(&self, mut tasks: Vec<Task>) -> Result<Vec<Task>> {
        let seqs = Vec::from_iter(tasks.iter().filter_map(|task| task.body_seq));
        let with_body = tasks.iter_mut().filter(|task| task.body_seq.is_some());
        with_body
            .zip(self.bodies(&seqs, usize::MAX)?)
            .for_each(|(task, body)| task.body = body.unwrap_or_default());
        Ok(tasks)
    }

    /// The tasks that own these bodies, without their content.
    pub fn ask_tasks_with_bodies(&self, seqs: &[i64]) -> Result<Pending<Task>> {
        let sql = format!(
            "SELECT * FROM tasks WHERE body IS NOT NULL AND {}",
            self.in_list("body", "$1")
        );
        self.ask_for(&sql, seqs, read_task)
    }

    pub fn remove_tasks(&self, tasks: &[Task]) -> Result<()> {
        self.delete("tasks", "id", &Vec::from_iter(tasks.iter().map(|task| task.id)))?;
        self.drop_bodies(&Vec::from_iter(tasks.iter().filter_map(|task| task.body_seq)))
    }

    /// For tasks whose owner is erased.
    pub fn erase_tasks(&self, tasks: &[Task]) -> Result<()> {
        if tasks.is_empty() {
            return Ok(());
        }

        self.remove_tasks(tasks)?;
        self.want_scrub()
    }

    pub fn expire_tasks(&self) -> Result<Progress> {
        let condition = "due_at IS NULL AND state IN ('done', 'failed', 'settled', 'withdrawn') AND tried_at < $1 LIMIT $2";
        let expired = self.tasks(condition, params![self.ago(ID_RETENTION), CHUNK / 4])?;
        self.remove_tasks(&expired).map(|()| Progress::more_if(!expired.is_empty()))
    }

    /// Does one chunk, for the tasks that have waited for the seller's token.
    pub fn resume_tasks(&self, seller: i64) -> Result<Progress> {
        self.make_due(
            "seller = $3 AND attempts > 0",
            params![self.now, RESCHEDULED_AT_ONCE, seller],
        )
    }

    /// Does one chunk, for the tasks that were last touched in what is now the future.
    pub fn reschedule_tasks(&self) -> Result<Progress> {
        self.make_due("coalesce(tried_at, added_at) > $1", params![self.now, RESCHEDULED_AT_ONCE])
    }

    /// Does one chunk. `$1` is the time, and `$2` the size of a chunk. Times in the future become the present,
    /// and a time of doubt keeps its length.
    fn make_due(&self, condition: &str, values: Params) -> Result<Progress> {
        let ids: Vec<i64> = self.column(
            &format!("SELECT id FROM tasks WHERE due_at > $1 AND {condition} LIMIT $2"),
            values,
        )?;
        let sql = format!(
            "UPDATE tasks SET due_at = $2, added_at = CASE WHEN added_at > $2 THEN $2 ELSE added_at END,
                 tried_at = CASE WHEN tried_at > $2 THEN $2 ELSE tried_at END,
                 reason_since = CASE WHEN reason_since > $2 THEN $2 ELSE reason_since END,
                 unsure_until = unsure_until - CASE WHEN tried_at > $2 THEN tried_at - $2 ELSE 0 END
             WHERE {}",
            self.in_list("id", "$1")
        );
        if !ids.is_empty() {
            self.execute(&sql, params![ids, self.now])?;
        }
        Ok(Progress::more_if(ids.len() == RESCHEDULED_AT_ONCE))
    }
}
