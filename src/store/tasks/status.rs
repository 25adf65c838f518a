//! The tasks of each kind, at a glance.

use std::{collections::BTreeMap, time::Duration};

use serde::Serialize;

use crate::{
    event::Timestamp,
    model::Priority,
    store::{Db, Query, Result, params},
};

/// A task's error shows once the task is this old.
pub const FAILING_AFTER: Duration = Duration::from_mins(1);

#[derive(Clone, Debug, Default, Serialize)]
pub struct TaskStatus {
    pub pending: u64,
    pub pending_since: Option<Timestamp>,
    /// Why a task that has waited for over a minute is not done.
    pub error: Option<String>,
    /// The daily limit that holds up tasks above the lowest priority, in the words of their error.
    pub limit: Option<String>,
    /// Those that have failed for good in the last 24 hours, and have not been added again.
    pub failed: u64,
}

impl Db<'_> {
    /// By kind. One that has nothing to show is left out.
    pub fn task_statuses(&self) -> Result<BTreeMap<String, TaskStatus>> {
        let sql = "SELECT kind, count(*) FROM tasks WHERE due_at IS NULL AND state = 'failed' AND tried_at > $1 GROUP BY kind";
        let failed =
            self.ask(sql, params![self.ago(Duration::from_hours(24))], |row| row.try_into())?;
        let sql = "SELECT kind, count(*), min(added_at), min(error) FILTER (WHERE added_at < $1),
                       min(error) FILTER (WHERE is_over_limit AND priority < $2)
                   FROM tasks WHERE due_at IS NOT NULL AND state = 'pending' GROUP BY kind";
        let pending = self.rows(sql, params![self.ago(FAILING_AFTER), Priority::Low], |row| {
            let (kind, pending, pending_since, error, limit) = row.try_into()?;
            Ok((kind, TaskStatus { pending, pending_since, error, limit, failed: 0 }))
        })?;
        let mut statuses = BTreeMap::from_iter(pending);
        for (kind, count) in self.wait(failed)? {
            statuses.entry(kind).or_default().failed = count;
        }
        Ok(statuses)
    }
}
