//! Choosing the tasks that run next.

use super::read_task;
use crate::{
    model::task::{Task, TaskKind},
    store::{Query, Result, Store, params},
};

/// The most sellers whose tasks are read at one time.
const SELLERS_AT_ONCE: usize = 64;
/// What is read is shared out among those sellers, but each has at least `DueTasks::at_least`.
const TASKS_AT_ONCE: usize = 512;

/// What a worker asks for.
pub struct DueTasks {
    pub kind: TaskKind,
    /// The sellers come in a circle that begins behind the one with this id.
    pub after: i64,
    /// How many of each seller's tasks are wanted.
    pub at_least: usize,
    pub at_most: usize,
    /// The ids of the tasks to leave out.
    pub under_way: Vec<i64>,
    /// The sellers whose tasks to leave out.
    pub busy_sellers: Vec<i64>,
    /// Whether a task whose last try failed still goes before those of a lower priority.
    pub by_priority: bool,
    /// Whether to include the tasks whose last try failed.
    pub with_failed: bool,
}

impl Store {
    /// Each seller's tasks come together: those that have not failed first, then by their priority, then
    /// those with the fewest tries. A task waits while an earlier one with its subject has not ended.
    ///
    /// Also returns the last seller that was looked at, whether or not any task of theirs can run.
    pub async fn due_tasks(&self, wanted: DueTasks) -> Result<(Vec<Task>, i64)> {
        let DueTasks {
            kind,
            after,
            at_least,
            at_most,
            under_way,
            busy_sellers,
            by_priority,
            with_failed,
        } = wanted;
        self.read_at(kind.priority, move |db| {
            let sql = format!(
                "SELECT seller FROM (SELECT DISTINCT seller FROM {} WHERE kind = $1 AND due_at <= $2 AND has_failed <= $3) AS due
                 WHERE NOT {} ORDER BY seller <= $4, seller LIMIT $5",
                db.by_index("tasks", Some("tasks_due")),
                db.in_list("seller", "$6")
            );
            let sellers: Vec<i64> = db.column(&sql, params![kind.name, db.now, with_failed, after, SELLERS_AT_ONCE, busy_sellers])?;
            let sql = format!(
                "SELECT * FROM {} WHERE kind = $1 AND seller = $2 AND due_at <= $3 AND has_failed <= $4 AND NOT {}
                     AND (SELECT TRUE FROM {} WHERE subject = tasks.subject AND kind = $1 AND seller = $2
                          AND id < tasks.id AND due_at IS NOT NULL LIMIT 1) IS NULL
                 ORDER BY {}, attempts, due_at LIMIT $6",
                db.by_index("tasks", Some("tasks_of_seller")),
                db.in_list("id", "$5"),
                db.by_index("tasks AS earlier", Some("tasks_by_subject")),
                if by_priority { "priority, has_failed" } else { "has_failed, priority" }
            );
            let each = (TASKS_AT_ONCE / sellers.len().max(1)).min(at_most).max(at_least);
            let asked = sellers.iter().map(|seller| db.ask(&sql, params![kind.name, seller, db.now, with_failed, under_way, each], read_task));
            let mut due = Vec::new();
            for tasks in asked.collect::<Result<Vec<_>>>()? {
                due.extend(db.wait(tasks)?);
            }
            Ok((db.with_task_bodies(due)?, sellers.last().copied().unwrap_or(0)))
        })
        .await
    }
}
