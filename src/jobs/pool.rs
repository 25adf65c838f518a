//! Tasks that run side by side, and take turns by key, so that no key's backlog holds up another's.

use std::collections::HashMap;

use tokio::task::JoinSet;

use super::{Panicked, catch_panic};
use crate::store::Lease;

#[derive(Clone, Copy)]
pub struct Limits {
    /// The tasks that any keys may run.
    pub shared: usize,
    /// The tasks that each key may run even when those are taken.
    pub per_key: usize,
    /// The most in all.
    pub total: usize,
}

impl Limits {
    pub const fn of(tasks: usize) -> Self {
        Self { shared: tasks, per_key: 0, total: tasks }
    }
}

pub struct Pool<T> {
    limits: Limits,
    tasks: JoinSet<(i64, Result<T, Panicked>)>,
    /// The key of each task, by the task's id.
    keys: HashMap<i64, i64>,
}

impl<T: Send + 'static> Pool<T> {
    pub fn new(limits: Limits) -> Self {
        Self { limits, tasks: JoinSet::new(), keys: HashMap::new() }
    }

    /// Whether any key could start a task.
    pub fn has_room(&self) -> bool {
        self.keys.len() < self.limits.total
    }

    pub fn shared_room(&self) -> usize {
        self.limits.shared.saturating_sub(self.keys.len())
    }

    fn count(&self, key: i64) -> usize {
        self.keys.values().filter(|it| **it == key).count()
    }

    /// Starts as many as there is room for, and returns the others. The key with the fewest tasks goes
    /// first. `place` gives an item's key and id, and one whose id is under way is dropped.
    pub fn start_in_turns<I, F: Future<Output = T> + Send + 'static>(
        &mut self,
        items: Vec<I>,
        place: impl Fn(&I) -> (i64, i64),
        task: impl Fn(I) -> F,
    ) -> Vec<I> {
        let mut counts = HashMap::new();
        let mut turns = Vec::new();
        for item in items.into_iter().filter(|item| !self.keys.contains_key(&place(item).1)) {
            let count = counts.entry(place(&item).0).or_insert_with_key(|key| self.count(*key));
            turns.push((*count, item));
            *count += 1;
        }
        turns.sort_by_key(|(turn, _)| *turn);
        let mut left = Vec::new();
        for (turn, item) in turns {
            if self.shared_room() > 0
                || (turn < self.limits.per_key && self.keys.len() < self.limits.total)
            {
                let ((key, id), task) = (place(&item), task(item));
                self.keys.insert(id, key);
                self.tasks.spawn(Lease::scope(Lease::current(), async move {
                    (id, catch_panic(task).await)
                }));
            } else {
                left.push(item);
            }
        }
        left
    }

    /// Waits until a task has ended, and gives the id and the result of each that has.
    pub async fn finished(&mut self) -> Vec<(i64, Result<T, Panicked>)> {
        let Some(first) = self.tasks.join_next().await else { return std::future::pending().await };
        // A task is cancelled only with the pool or the runtime.
        let ended =
            [first].into_iter().chain(std::iter::from_fn(|| self.tasks.try_join_next())).flatten();
        ended.inspect(|(id, _)| _ = self.keys.remove(id)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_key_that_fills_the_pool_leaves_every_other_its_part() {
        let mut pool = Pool::<()>::new(Limits { shared: 4, per_key: 2, total: 7 });
        let mut start = |ids: &[i64]| {
            pool.start_in_turns(ids.to_vec(), |id| (id / 10, *id), |_| std::future::pending())
        };
        assert_eq!(start(&[10, 11, 12, 13, 14]), [14]);
        assert_eq!(start(&[10, 14, 20, 21, 22, 30, 31]), [31, 22, 14]);
    }

    #[tokio::test]
    async fn a_task_that_panics_ends_alone() {
        let mut pool = Pool::new(Limits::of(2));
        pool.start_in_turns(vec![0, 1], |id| (0, *id), |id| async move { 1 / id });
        assert_eq!(pool.finished().await, [(0, Err(Panicked)), (1, Ok(1))]);
        assert_eq!(pool.shared_room(), 2);
    }
}
