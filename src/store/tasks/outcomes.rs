//! Recording what came of a try.

use std::{sync::Arc, time::Duration};

use crate::{
    event::Timestamp,
    model::{
        Priority,
        task::{Task, TaskState},
    },
    notification::privacy::UserHash,
    store::{Db, Query, Record, Result, Store, params},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    /// Nothing is kept of the task.
    Remove,
    /// It is kept, and is not tried again.
    End,
    Wait(Duration),
    /// The same, unless the seller is no longer suspended by now.
    WaitForSeller(Duration),
}

/// What is stored together with an update, and only if that is.
pub struct Effect {
    /// The room that it needs.
    bytes: usize,
    apply: Box<Apply>,
}

type Apply = dyn Fn(&Db, &Task) -> Result<()> + Send + Sync;

impl Effect {
    pub(in crate::store) fn new(
        apply: impl Fn(&Db, &Task) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self { bytes: 0, apply: Box::new(apply) }
    }

    pub fn event(record: Record) -> Self {
        Self { bytes: record.size(), ..Self::new(move |db, _| db.insert(&record)) }
    }
}

pub struct TaskUpdate {
    /// The task as it was read, with the new state, data, priority, attempts, doubt, reason and error.
    pub task: Task,
    pub next: Next,
    /// The users to whom its body has turned out to belong.
    pub owners: Vec<UserHash>,
    pub effects: Vec<Effect>,
}

impl Store {
    /// Records that eBay is about to get a write, so that a crash does not repeat it at once. False if the
    /// task has changed since it was read.
    pub async fn begin_write(
        &self,
        task: &Task,
        data: Option<String>,
        unsure_until: Timestamp,
    ) -> Result<bool> {
        let sql = "UPDATE tasks SET data = $1, unsure_until = $2, tried_at = $3 WHERE id = $4 AND version = $5";
        let (id, version) = (task.id, task.version);
        self.write_at(task.priority, move |db| {
            Ok(db.run(sql, params![data, unsure_until, db.now, id, version])? == 1)
        })
        .await
    }

    /// A task that has been merged or replaced since it was read stays as it is.
    pub async fn update_tasks(&self, updates: Arc<[TaskUpdate]>) -> Result<()> {
        let priority = updates.iter().map(|it| it.task.priority).min().unwrap_or(Priority::Low);
        let bytes = updates.iter().flat_map(|it| &it.effects).map(|effect| effect.bytes).sum();
        self.admit(priority, bytes).await?;
        self.write_at(priority, move |db| updates.iter().try_for_each(|it| db.update_task(it)))
            .await?;
        if bytes > 0 {
            self.announce_work();
        }
        Ok(())
    }
}

impl Db<'_> {
    /// Ends a task that has failed, or one of which eBay has had no write. A try that is under way then
    /// finds another version, and so does not begin its write. Any other task stays as it is.
    pub fn withdraw_task(&self, task: Task) -> Result<Task> {
        let sql = "UPDATE tasks SET state = 'withdrawn', version = $2, due_at = NULL, tried_at = $3
                   WHERE id = $1 AND (state IN ('failed', 'settled') OR (state = 'pending' AND unsure_until IS NULL))";
        if self.run(sql, params![task.id, fastrand::i64(..), self.now])? == 0 {
            return Ok(task);
        }
        let task = Task { state: TaskState::Withdrawn, ..task };
        let owners = task.body_seq.map_or(Ok(Vec::new()), |seq| self.users_in(seq))?;
        self.erase_if_ended(&task, &owners).map(|()| task)
    }

    fn erase_if_ended(&self, task: &Task, owners: &[UserHash]) -> Result<()> {
        if task.state != TaskState::Pending && !self.erased_among(owners)?.is_empty() {
            self.erase_tasks(std::slice::from_ref(task))?;
        }
        Ok(())
    }

    fn update_task(&self, TaskUpdate { task, next, owners, effects }: &TaskUpdate) -> Result<()> {
        // Most updates end here, and need no answer from the database.
        if effects.is_empty() && task.body_seq.is_none() {
            return self.change_row(task, *next);
        }
        let known_owners = self.ask_users_in(task.body_seq.as_slice())?;
        if !self.exists(
            "SELECT 1 FROM tasks WHERE id = $1 AND version = $2",
            params![task.id, task.version],
        )? {
            return Ok(());
        }
        self.change_row(task, *next)?;
        effects.iter().try_for_each(|effect| (effect.apply)(self, task))?;
        let Some((seq, mut all_owners)) = self.wait(known_owners)?.pop() else { return Ok(()) };
        if *next == Next::Remove {
            return self.drop_bodies(&[seq]);
        } else if owners.iter().any(|owner| !all_owners.contains(owner)) {
            all_owners.extend(owners);
            self.replace_body(seq, &task.body, &all_owners)?;
            self.index_body(seq, owners)?;
        }
        self.erase_if_ended(task, &all_owners)
    }

    fn change_row(&self, task: &Task, next: Next) -> Result<()> {
        let Task {
            id,
            version,
            state,
            priority,
            attempts,
            unsure_until,
            reason,
            error,
            has_failed,
            is_over_limit,
            data,
            ..
        } = task;
        let due_at = match next {
            Next::Remove => {
                return self.execute(
                    "DELETE FROM tasks WHERE id = $1 AND version = $2",
                    params![id, version],
                );
            }
            Next::End => None,
            Next::Wait(wait) | Next::WaitForSeller(wait) => Some(Timestamp(self.now.0 + wait)),
        };
        let sql = "UPDATE tasks SET tried_at = $3, state = $4, priority = $5, attempts = $6, unsure_until = $7,
                       reason_since = CASE WHEN reason = $8 THEN coalesce(reason_since, $3) ELSE $3 END, reason = $8, error = $9,
                       has_failed = $10, is_over_limit = $11, data = $14,
                       due_at = CASE WHEN $12 AND (SELECT suspended_at FROM sellers WHERE seq = seller) IS NULL THEN $3 ELSE $13 END
                   WHERE id = $1 AND version = $2";
        let is_for_seller = matches!(next, Next::WaitForSeller(_));
        self.execute(
            sql,
            params![
                id,
                version,
                self.now,
                state,
                priority,
                attempts,
                unsure_until,
                reason,
                error,
                has_failed,
                is_over_limit,
                is_for_seller,
                due_at,
                data
            ],
        )
    }
}
