//! The loop that runs the due tasks of one kind.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};
use tracing::warn;

use super::{Attempt, Handler, Outcome, Setback, outcome::Verdict};
use crate::{
    context::Context,
    jobs::{Backoff, Brake, JobStatus, Pool, Supervisor, catch_panic},
    model::{Priority, task::Task},
    store::{self, DueTasks, Next, TaskUpdate},
};

/// How soon a task is noticed that has become due, or that another process has added.
const IDLE_CHECK: Duration = Duration::from_millis(250);
const LOW_IDLE_CHECK: Duration = Duration::from_secs(1);
/// The least time between two log lines about failed tries.
const LOG_PAUSE: Duration = Duration::from_mins(5);
/// The pauses while the store fails.
const STORE_RETRY: Backoff =
    Backoff { first: Duration::from_secs(1), longest: Duration::from_secs(16) };

/// What has come of one batch.
struct Report {
    verdict: Verdict,
    error: Option<String>,
    /// The updates, unless they are stored.
    unrecorded: Option<Arc<[TaskUpdate]>>,
    store_error: Option<store::Error>,
}

pub fn start<H: Handler>(jobs: &mut Supervisor, context: &Arc<Context>) {
    let context = context.clone();
    jobs.keep(H::JOB, move |status| work::<H>(context.clone(), status));
}

/// Tries one task that is not due yet, in this process.
pub async fn run_now<H: Handler>(context: &Context, task: Task) -> Result<(), store::Error> {
    run_and_record::<H>(context, &[task]).await.store_error.map_or(Ok(()), Err)
}

async fn work<H: Handler>(context: Arc<Context>, status: JobStatus) {
    let store = &context.store;
    let idle_check = if H::KIND.priority == Priority::Low { LOW_IDLE_CHECK } else { IDLE_CHECK };
    let (mut pool, mut brake) = (Pool::new(H::LIMITS), Brake::default());
    let mut under_way = HashMap::<i64, Vec<Task>>::new();
    let (mut last_seller, mut store_failures, mut logged_at) = (0, 0, None::<Instant>);
    loop {
        let mut wanted = DueTasks {
            kind: H::KIND,
            after: last_seller,
            at_least: H::BATCH,
            at_most: H::BATCH,
            under_way: Vec::new(),
            busy_sellers: Vec::new(),
            by_priority: H::GATHER.is_some(),
            with_failed: brake.allows_retry(),
        };
        if H::GATHER.is_some() {
            wanted.busy_sellers.extend(under_way.values().map(|batch| batch[0].seller));
        } else {
            wanted.at_least *= H::LIMITS.per_key.max(1);
            wanted.at_most *= pool.shared_room();
            wanted.under_way.extend(under_way.values().flatten().map(|task| task.id));
        }
        let (due, last_asked) =
            status.report(store.due_tasks(wanted).await).await.unwrap_or_default();
        let (batches, last_permit) = choose(&due, H::BATCH, H::GATHER.is_some(), &mut brake);
        last_seller = last_permit.unwrap_or(last_asked);
        if !batches.is_empty() {
            store.wait_until_writable().await;
        }
        under_way.extend(batches.iter().map(|batch| (batch[0].id, batch.clone())));
        let run = |batch: Vec<Task>| {
            let context = context.clone();
            async move {
                let report = run_and_record::<H>(&context, &batch).await;
                if let Some(pause) = H::GATHER.filter(|_| batch.len() < H::BATCH) {
                    sleep(pause).await;
                }
                report
            }
        };
        for left in pool.start_in_turns(batches, |batch| (batch[0].seller, batch[0].id), run) {
            under_way.remove(&left[0].id);
            if is_retry(&left) {
                brake.return_permit();
            }
        }
        let has_room = pool.has_room();
        let finished = tokio::select! {
            finished = pool.finished() => finished,
            () = store.task_added(H::KIND), if has_room => continue,
            () = status.rest(idle_check) => continue,
        };
        let mut store_error = None;
        for (id, report) in finished {
            let was_retry = under_way.remove(&id).is_some_and(|batch| is_retry(&batch));
            let Some(report) = status.report(report).await else { continue };
            if was_retry && report.verdict != Verdict::Failure {
                brake.return_permit();
            }
            if report.verdict == Verdict::Success {
                brake.record_success();
            } else if report.verdict == Verdict::Failure
                && logged_at.is_none_or(|it| it.elapsed() > LOG_PAUSE)
            {
                warn!(error = report.error, "cannot {}; the gateway tries again", H::JOB);
                logged_at = Some(Instant::now());
            }
            // A task that is not recorded stays due, and would call eBay again. So nothing starts until it is.
            while let Some(updates) = &report.unrecorded
                && status.report(store.update_tasks(updates.clone()).await).await.is_none()
            {
                sleep(STORE_RETRY.first).await;
            }
            store_error = store_error.or(report.store_error);
        }
        if let Some(error) = store_error {
            status.report(Err::<(), _>(error)).await;
            sleep(STORE_RETRY.wait(store_failures)).await;
            store_failures += 1;
        } else {
            store_failures = 0;
        }
    }
}

fn is_retry(batch: &[Task]) -> bool {
    batch.iter().all(|task| task.has_failed)
}

/// Cuts each seller's tasks into batches, and leaves out the retries that the brake stops. If it stops any, this
/// also returns the seller behind whom the next search begins, so that the few permits go to all sellers in turn.
/// Where a batch is one call, retries join new tasks, since that costs nothing.
pub(super) fn choose(
    due: &[Task],
    size: usize,
    is_one_call: bool,
    brake: &mut Brake,
) -> (Vec<Vec<Task>>, Option<i64>) {
    let alike = due.chunk_by(|one, other| {
        one.seller == other.seller && (is_one_call || one.has_failed == other.has_failed)
    });
    let (mut batches, mut last_permit, mut is_braked) = (Vec::new(), None, false);
    for batch in alike.flat_map(|tasks| tasks.chunks(size)) {
        if is_retry(batch) && !brake.take_permit() {
            is_braked = true;
            continue;
        } else if is_retry(batch) {
            last_permit = Some(batch[0].seller);
        }
        batches.push(batch.to_vec());
    }
    (batches, last_permit.filter(|_| is_braked))
}

async fn run_and_record<H: Handler>(context: &Context, batch: &[Task]) -> Report {
    let (outcomes, store_error) = run::<H>(context, batch).await;
    let (mut updates, verdicts): (Vec<_>, Vec<_>) =
        outcomes.into_iter().map(|it| it.into_update(H::RETRY, context.now())).unzip();
    if H::GATHER.is_some() {
        keep_together(&mut updates);
    }
    let updates = Arc::<[_]>::from(updates);
    let recorded = context.store.update_tasks(updates.clone()).await;
    Report {
        verdict: verdicts.into_iter().max().unwrap_or(Verdict::Neutral),
        error: updates.iter().find_map(|it| it.task.error.clone()),
        unrecorded: recorded.is_err().then_some(updates),
        store_error: store_error.or(recorded.err()),
    }
}

/// Jitter would spread the retries of one failed call over many calls, so they all take the shortest wait.
fn keep_together(updates: &mut [TaskUpdate]) {
    let retries = updates.iter_mut().filter(|it| it.task.has_failed || it.task.is_over_limit);
    let waits = Vec::from_iter(
        retries
            .filter_map(|it| if let Next::Wait(wait) = &mut it.next { Some(wait) } else { None }),
    );
    if let Some(shortest) = waits.iter().map(|wait| **wait).min() {
        waits.into_iter().for_each(|wait| *wait = shortest);
    }
}

/// Each task gets an outcome, whatever happens.
async fn run<H: Handler>(
    context: &Context,
    batch: &[Task],
) -> (Vec<Outcome>, Option<store::Error>) {
    let failed = |error: store::Error| (Setback::Failed(error.to_string()), Some(error));
    let seller = context.store.seller_at(batch[0].priority, batch[0].seller).await;
    let (setback, store_error) = match &seller {
        Err(error) => failed(error.clone()),
        Ok(None) => (Setback::SellerRemoved, None),
        Ok(Some(seller)) => match context.client_of(seller) {
            None => (Setback::NoApp, None),
            Some(_) if seller.suspended_at.is_some() && !H::RUNS_WHILE_SUSPENDED => {
                (Setback::Suspended, None)
            }
            Some(ebay) => match catch_panic(H::run(Attempt { context, ebay, seller }, batch)).await
            {
                Ok(Ok(outcomes)) => return (outcomes, None),
                Ok(Err(error)) => failed(error),
                Err(_) => (Setback::Panicked, None),
            },
        },
    };
    let seller = seller.ok().flatten();
    let outcomes =
        batch.iter().map(|task| H::after_setback(context, seller.as_ref(), task, setback.clone()));
    (outcomes.collect(), store_error)
}
