//! Random tasks, outcomes, restarts and steps of the clock, against a plain model of the queue. `SEED`
//! repeats a run.

use std::{collections::BTreeMap, time::Duration};

use chrono::{DateTime, Utc};
use fastrand::Rng;

use super::{Outcome, Plan, Setback, worker::choose};
use crate::{
    event::{Environment, Timestamp},
    jobs::{Backoff, Brake},
    model::{
        Priority,
        task::{NewTask, OnRepeat, Task, TaskKind, TaskState},
    },
    store::{DueTasks, Next, Store, tests::Home},
};

/// No migration knows these. Each comes with the size of its batches.
const KINDS: [(TaskKind, usize); 3] = [
    (TaskKind { name: "keep", priority: Priority::Medium, on_repeat: OnRepeat::KeepFirst }, 1),
    (TaskKind { name: "merge", priority: Priority::High, on_repeat: OnRepeat::Merge }, 200),
    (TaskKind { name: "replace", priority: Priority::Low, on_repeat: OnRepeat::Replace }, 4),
];
const RETRY: Backoff = Backoff { first: Duration::from_secs(10), longest: Duration::from_secs(40) };

/// The kind, the seller and the key.
type Key = (String, i64, String);

#[derive(Clone, Debug)]
struct Modelled {
    /// The order in which tasks were first added, and how often this one has changed since.
    number: usize,
    changes: usize,
    subject: Option<String>,
    priority: Priority,
    data: Option<String>,
    due_at: Option<DateTime<Utc>>,
    touched_at: DateTime<Utc>,
    attempts: u32,
    has_failed: bool,
}

#[derive(Default)]
struct Model {
    tasks: BTreeMap<Key, Modelled>,
    added: usize,
    /// The batches that run, each task with its `changes` when it was taken.
    under_way: Vec<Vec<(Task, usize)>>,
}

/// Each task here has its kind's name as its app.
fn key(task: &Task) -> Key {
    (task.app.clone(), task.seller, task.key.clone())
}

impl Model {
    /// Several at once, so that a key can come twice in one write.
    async fn add(&mut self, store: &Store, kind: TaskKind, random: &mut Rng) {
        let (now, mut tasks) = (store.now(), Vec::new());
        for _ in 0..random.usize(1..8) {
            let (seller, number) = (random.i64(1..4), random.u8(..12));
            let due_at = now + Duration::from_secs(random.choice([0, 0, 30]).unwrap());
            let task = NewTask {
                key: number.to_string(),
                subject: (number < 6).then(|| (number / 3).to_string()),
                priority: random
                    .choice([None, Some(Priority::Medium), Some(Priority::Low)])
                    .unwrap(),
                data: random.bool().then(|| random.u32(..).to_string()),
                ..NewTask::new((kind.name, Environment::Sandbox), seller, Timestamp(due_at))
            };
            self.added += 1;
            let mut new = Modelled {
                number: self.added,
                changes: 0,
                subject: task.subject.clone(),
                priority: task.priority.unwrap_or(kind.priority),
                data: task.data.clone(),
                due_at: Some(due_at),
                touched_at: now,
                attempts: 0,
                has_failed: false,
            };
            let key = (kind.name.to_owned(), seller, task.key.clone());
            match (self.tasks.remove(&key), kind.on_repeat) {
                (None, _) => {}
                (Some(old), OnRepeat::KeepFirst) => new = old,
                (Some(old), rule) => {
                    (new.number, new.changes) = (old.number, old.changes + 1);
                    if rule == OnRepeat::Merge {
                        (new.priority, new.data) =
                            (new.priority.min(old.priority), new.data.or(old.data));
                        new.due_at = Some(due_at.min(old.due_at.unwrap_or(due_at)));
                    }
                }
            }
            self.tasks.insert(key, new);
            tasks.push(task);
        }
        store.add_tasks(kind, tasks).await.unwrap();
    }

    fn is_ready(&self, key @ (kind, seller, _): &Key, now: DateTime<Utc>) -> bool {
        let task = &self.tasks[key];
        let is_behind = self.tasks.iter().any(|(other_key, other)| {
            (&other_key.0, other_key.1, &other.subject) == (kind, *seller, &task.subject)
                && task.subject.is_some()
                && other.number < task.number
                && other.due_at.is_some()
        });
        let is_running =
            self.under_way.iter().flatten().any(|(running, _)| self::key(running) == *key);
        task.due_at.is_some_and(|time| time <= now) && !is_behind && !is_running
    }

    /// Checks all that is due, and starts some of it. Returns how many batches that was.
    async fn take(
        &mut self,
        store: &Store,
        (kind, size): (TaskKind, usize),
        with_failed: bool,
        most: usize,
    ) -> usize {
        let under_way = self.under_way.iter().flatten().map(|(task, _)| task.id).collect();
        let wanted = DueTasks {
            kind,
            after: 2,
            at_least: 100,
            at_most: 100,
            under_way,
            busy_sellers: Vec::new(),
            by_priority: false,
            with_failed,
        };
        let (due, _) = store.due_tasks(wanted).await.unwrap();

        let is_expected = |(key, task): &(&Key, &Modelled)| {
            key.0 == kind.name
                && self.is_ready(key, store.now())
                && (with_failed || !task.has_failed)
        };
        let expected = self
            .tasks
            .iter()
            .filter(is_expected)
            .map(|(key, it)| (key.clone(), (it.priority, it.data.clone(), it.attempts)));
        let found = due.iter().map(|it| (key(it), (it.priority, it.data.clone(), it.attempts)));
        assert_eq!(BTreeMap::from_iter(found), BTreeMap::from_iter(expected));
        assert!(due.is_sorted_by_key(|task| {
            let it = &self.tasks[&key(task)];
            (task.seller <= 2, task.seller, it.has_failed, it.priority, it.attempts, it.due_at)
        }));

        let (batches, _) = choose(&due, size, false, &mut Brake::default());
        assert_eq!(batches.iter().map(Vec::len).sum::<usize>(), due.len());
        let alike = due.chunk_by(|one, other| {
            (one.seller, one.has_failed) == (other.seller, other.has_failed)
        });
        assert_eq!(batches.len(), alike.map(|tasks| tasks.len().div_ceil(size)).sum::<usize>());
        for batch in batches.iter().take(most) {
            assert!(batch.len() <= size && batch.iter().all(|task| task.seller == batch[0].seller));
            self.under_way.push(
                batch.iter().map(|task| (task.clone(), self.tasks[&key(task)].changes)).collect(),
            );
        }
        batches.len().min(most)
    }

    async fn finish(&mut self, store: &Store, position: usize, mut plan: impl FnMut() -> Plan) {
        let (now, mut updates) = (store.now(), Vec::new());
        for (task, changes) in self.under_way.remove(position) {
            let plan = plan();
            let mut outcome = Outcome::new(&task, plan.clone());
            outcome.task.state =
                if plan == Plan::End { TaskState::Failed } else { TaskState::Pending };
            let (update, _) = outcome.into_update(RETRY, now);
            let modelled = self.tasks.get_mut(&key(&task)).unwrap();
            let next = update.next;
            updates.push(update);
            // A task that has changed meanwhile is to run again.
            if modelled.changes != changes {
                continue;
            }
            (modelled.attempts, modelled.touched_at) = (modelled.attempts + 1, now);
            modelled.has_failed = matches!(plan, Plan::Retry(_));
            match (plan, next) {
                (Plan::Remove, _) => _ = self.tasks.remove(&key(&task)),
                (Plan::End, _) => modelled.due_at = None,
                (Plan::Wait(wait), _) => modelled.due_at = Some(now + wait),
                (Plan::Retry(_), Next::Wait(wait)) => {
                    let full =
                        RETRY.longest.min(RETRY.first * (1 << (modelled.attempts - 1).min(8)));
                    assert!((full / 2..=full).contains(&wait), "{wait:?}");
                    modelled.due_at = Some(now + Duration::from_millis(wait.as_millis() as u64));
                }
                other => unreachable!("{other:?}"),
            }
        }
        store.update_tasks(updates.into()).await.unwrap();
    }

    async fn check_status(&self, store: &Store) {
        let statuses = store.status().await.unwrap().tasks;
        for (kind, _) in KINDS {
            let count = |has_ended| {
                self.tasks
                    .iter()
                    .filter(|(key, it)| key.0 == kind.name && it.due_at.is_none() == has_ended)
                    .count() as u64
            };
            let status = statuses.get(kind.name).cloned().unwrap_or_default();
            assert_eq!(
                (status.pending, status.failed),
                (count(false), count(true)),
                "{}",
                kind.name
            );
        }
    }
}

async fn run(random: &mut Rng) {
    let (home, mut model) = (Home::new(), Model::default());
    let mut store = home.open();
    for _ in 0..300 {
        let kind = KINDS[random.usize(..KINDS.len())];
        match random.u8(..20) {
            0..4 => model.add(&store, kind.0, random).await,
            4..9 => _ = model.take(&store, kind, random.u8(..4) > 0, random.usize(..4)).await,
            9..16 if !model.under_way.is_empty() => {
                let position = random.usize(..model.under_way.len());
                let plan = || match random.u8(..10) {
                    0 => Plan::End,
                    1..4 => Plan::Remove,
                    4..6 => Plan::Wait(Duration::from_secs(random.u64(..60))),
                    _ => Plan::Retry(Setback::Failed("a fault".to_owned())),
                };
                model.finish(&store, position, plan).await;
            }
            // What was under way is due again.
            16 => {
                drop(store);
                (store, model.under_way) = (home.open(), Vec::new());
            }
            17 if random.bool() => {
                home.advance(-600);
                store.follow_clock().await.unwrap();
                let now = store.now();
                for task in model
                    .tasks
                    .values_mut()
                    .filter(|it| it.touched_at > now && it.due_at > Some(now))
                {
                    (task.due_at, task.touched_at) = (Some(now), now);
                }
            }
            18 => model.check_status(&store).await,
            _ => home.advance(random.i64(0..40)),
        }
    }
    home.advance(3600);
    for kind in KINDS {
        while model.take(&store, kind, true, usize::MAX).await > 0 || !model.under_way.is_empty() {
            model.finish(&store, 0, || Plan::Remove).await;
        }
    }
    assert!(model.tasks.values().all(|task| task.due_at.is_none()));
    model.check_status(&store).await;
}

#[tokio::test]
async fn the_queue_runs_what_the_model_says() {
    let first: u64 =
        std::env::var("SEED").map_or_else(|_| fastrand::u32(..).into(), |it| it.parse().unwrap());
    for seed in first..first + 8 {
        #[allow(clippy::print_stderr)]
        {
            eprintln!("SEED={seed}");
        }
        run(&mut Rng::with_seed(seed)).await;
    }
}

#[tokio::test]
async fn the_circle_goes_on_behind_sellers_whose_tasks_are_all_under_way() {
    let (home, (kind, _)) = (Home::new(), KINDS[0]);
    let store = home.open();
    let tasks = (1..=65).map(|seller| {
        NewTask::new((kind.name, Environment::Sandbox), seller, Timestamp(store.now()))
    });
    store.add_tasks(kind, tasks.collect()).await.unwrap();
    let wanted = |after, under_way| DueTasks {
        busy_sellers: Vec::new(),
        by_priority: false,
        kind,
        after,
        at_least: 1,
        at_most: 1,
        under_way,
        with_failed: true,
    };
    let (first, _) = store.due_tasks(wanted(0, Vec::new())).await.unwrap();
    let under_way = Vec::from_iter(first.iter().map(|task| task.id));
    let (none, last) = store.due_tasks(wanted(0, under_way.clone())).await.unwrap();
    let (next, _) = store.due_tasks(wanted(last, under_way)).await.unwrap();
    assert_eq!((none.len(), Vec::from_iter(next.iter().map(|task| task.seller))), (0, vec![65]));
}
