//! One try of a seller's entries: a read, a decision for each entry, and the writes that follow.

use std::{collections::HashMap, time::Duration};

use chrono::{DateTime, TimeDelta, Utc};
use tracing::warn;

use super::{
    calls::{self, Sent},
    failure::{Failure, Reason},
    progress::Progress,
    rules::{self, Decision},
    targets::View,
    view,
    write::Write,
};
use crate::{
    context::Context,
    ebay::{StockAnswer, graphql::listings::PAGE_SIZE},
    event::Stock,
    jobs::Backoff,
    listings::{self, Listings, schedule::wait_until},
    model::{
        Priority, Seller,
        quota::Purpose,
        stock::{StockData, StockEntry, WriteLog},
        task::{STOCK, Task, TaskKind, TaskState},
    },
    notification::normalize::{self, Arrival},
    store::{self, Effect, Record},
    tasks::{Attempt, Handler, MANY_ATTEMPTS, Outcome, Plan, Setback},
    text,
};

const MAX_AGE: TimeDelta = TimeDelta::days(3);
/// The count of tries stops here, so that the waits stay short however long an outage lasts.
const MAX_ATTEMPTS: u32 = 20;
/// Where eBay answers, and has reported a fault for an entry that is this old, that is hardly going to pass soon.
const LASTING_FAULT: TimeDelta = TimeDelta::minutes(30);

pub struct ApplyStock;

impl Handler for ApplyStock {
    const KIND: TaskKind = STOCK;
    const JOB: &str = "set stock";
    const BATCH: usize = PAGE_SIZE;
    const GATHER: Option<Duration> = Some(Duration::from_millis(100));
    const RETRY: Backoff =
        Backoff { first: Duration::from_secs(1), longest: Duration::from_secs(20) };

    async fn run(attempt: Attempt<'_>, batch: &[Task]) -> Result<Vec<Outcome>, store::Error> {
        let Attempt { context, ebay, seller } = attempt;
        let for_all = |setback: Setback| {
            batch
                .iter()
                .map(|task| Self::after_setback(context, Some(seller), task, setback.clone()))
                .collect()
        };
        let is_urgent = batch.iter().any(|task| task.priority < Priority::Low);
        let purpose = if is_urgent { Purpose::Stock } else { Purpose::Request };
        let listings = match super::require(context, ebay, seller, purpose) {
            Ok(listings) => listings,
            Err(error) if error.is_missing_scope() => {
                return Ok(batch
                    .iter()
                    .map(|task| failed(context, Some(seller), task, Reason::MissingScope.into()))
                    .collect());
            }
            Err(error) => return Ok(for_all(Setback::Failed(error.to_string()))),
        };
        match try_batch(attempt, &listings, batch, purpose.priority()).await {
            Ok(outcomes) => Ok(outcomes),
            Err(error) => listings::read::setback(attempt, error).await.map(for_all),
        }
    }

    fn after_setback(
        context: &Context,
        seller: Option<&Seller>,
        task: &Task,
        setback: Setback,
    ) -> Outcome {
        if setback == Setback::SellerRemoved {
            let mut outcome = Outcome::new(task, Plan::Remove);
            if task.state == TaskState::Pending {
                outcome.effects = failed(context, None, task, Reason::SellerRemoved.into()).effects;
            }
            return outcome;
        }
        unless_too_old(context, seller, Outcome::new(task, Plan::Retry(setback)))
    }
}

fn read_data(task: &Task) -> Result<(StockEntry, Progress), store::Error> {
    let data = serde_json::from_str(task.data.as_deref().unwrap_or_default());
    let StockData { entry, progress } =
        data.map_err(|error| store::Error::Unreadable(error.to_string()))?;
    Ok((entry, progress.unwrap_or_default()))
}

async fn try_batch(
    attempt: Attempt<'_>,
    listings: &Listings<'_>,
    batch: &[Task],
    priority: Priority,
) -> Result<Vec<Outcome>, listings::Error> {
    let Attempt { context, seller, .. } = attempt;
    let mut entries = batch.iter().map(read_data).collect::<Result<Vec<_>, _>>()?;
    let mut view = view::read(context, seller, listings, &entries, priority).await?;
    let (logs, now) = (view.stored.logs.clone(), context.now());
    let decisions = decide_all(&mut entries, batch.iter().map(|task| task.id), &mut view, now);
    let results = write(attempt, batch, &decisions, logs, view.stored.logs).await?;

    // Where no call has worked, the writes that were not made wait with those that have failed.
    let sent = Vec::from_iter(results.iter().flatten().flatten());
    let outage = match sent.first().filter(|_| sent.iter().all(|it| it.is_failure())) {
        Some(first) => setback_of(attempt, first).await?,
        None => None,
    };
    let mut outcomes = Vec::new();
    for (((task, (entry, mut progress)), decision), results) in
        batch.iter().zip(entries).zip(decisions).zip(results)
    {
        let has_fault =
            results.iter().flatten().any(|sent| matches!(sent.answer, Ok(StockAnswer::Fault(_))));
        let outcome = match decision {
            Decision::Write(writes) => {
                after_writes(attempt, task, &mut progress, &writes, results, outage.clone()).await?
            }
            decision => without_writes(context, seller, task, decision),
        };
        let mut outcome = unless_too_old(context, Some(seller), outcome);
        if has_fault && now - task.added_at.0 > LASTING_FAULT {
            outcome.task.attempts = MANY_ATTEMPTS + 1;
        }
        outcome.task.data = serde_json::to_string(&StockData { entry, progress: Some(progress) })
            .ok()
            .or(outcome.task.data);
        outcomes.push(outcome);
    }
    Ok(outcomes)
}

/// Adds the writes to the view's logs, so that each entry counts the revisions of those before it.
pub(super) fn decide_all(
    entries: &mut [(StockEntry, Progress)],
    positions: impl Iterator<Item = i64>,
    view: &mut View,
    now: DateTime<Utc>,
) -> Vec<Decision> {
    let decisions = entries.iter_mut().zip(positions).map(|((entry, progress), position)| {
        let decision = rules::decide(entry, position, progress, view, now);
        for write in decision.writes() {
            view.stored
                .logs
                .entry(write.item_id.clone())
                .or_default()
                .add(write.logged.clone(), true);
        }
        decision
    });
    decisions.collect()
}

/// Each write is on disk before it is made, so that its number is known if it lands after a crash. `planned` has
/// the `logs` with all the writes. Returns the results of each entry's writes.
async fn write(
    Attempt { context, ebay, seller }: Attempt<'_>,
    batch: &[Task],
    decisions: &[Decision],
    mut logs: HashMap<String, WriteLog>,
    mut planned: HashMap<String, WriteLog>,
) -> Result<Vec<Vec<Option<Sent>>>, store::Error> {
    planned.retain(|item_id, log| logs.get(item_id) != Some(log));
    if planned.is_empty() {
        return Ok(decisions.iter().map(|_| Vec::new()).collect());
    }
    let unchanged = context.store.log_stock_writes(seller.id, &planned, batch).await?;
    let writes_of = |(task, decision): (&Task, _)| {
        if unchanged.contains(&task.id) { Decision::writes(decision) } else { &[] }
    };
    let writes = Vec::from_iter(batch.iter().zip(decisions).flat_map(writes_of));
    let mut results =
        calls::send(ebay, seller, &writes, batch.iter().all(|task| task.has_failed)).await;

    for (write, sent) in
        writes.iter().zip(&mut results).filter_map(|(write, sent)| Some((write, sent.as_mut()?)))
    {
        let log = logs.entry(write.item_id.clone()).or_default();
        if sent.may_have_arrived() {
            log.add(write.logged.clone(), matches!(sent.answer, Ok(StockAnswer::Accepted)));
        }
        log.is_inventory = sent
            .is_inventory
            .unwrap_or(log.is_inventory || matches!(sent.answer, Ok(StockAnswer::OtherModel(_))));
        // eBay's words may quote the seller.
        if let Some(words) = sent.answer.as_mut().ok().and_then(StockAnswer::words_mut) {
            *words = text::masked(words, seller.user.username.as_deref());
        }
    }
    let actual = planned.into_iter().filter_map(|(item_id, planned)| {
        Some(logs.remove(&item_id).unwrap_or_default())
            .filter(|log| *log != planned)
            .map(|log| (item_id, log))
    });
    let corrections = HashMap::from_iter(actual);
    if !corrections.is_empty() {
        context.store.log_stock_writes(seller.id, &corrections, &[]).await?;
    }
    let mut results = results.into_iter();
    Ok(batch
        .iter()
        .zip(decisions)
        .map(|entry| results.by_ref().take(writes_of(entry).len()).collect())
        .collect())
}

async fn setback_of(attempt: Attempt<'_>, sent: &Sent) -> Result<Option<Setback>, store::Error> {
    Ok(match &sent.answer {
        Err(error) => Some(attempt.setback(error, &[]).await?),
        Ok(StockAnswer::Fault(words)) => {
            Some(Setback::Failed(format!("eBay has a fault: {words}")))
        }
        Ok(_) => None,
    })
}

async fn after_writes(
    attempt: Attempt<'_>,
    task: &Task,
    progress: &mut Progress,
    writes: &[Write],
    results: Vec<Option<Sent>>,
    mut setback: Option<Setback>,
) -> Result<Outcome, store::Error> {
    let mut is_urgent = writes.iter().any(|write| !write.is_increase);
    for (write, sent) in writes.iter().zip(results).filter_map(|(write, sent)| Some((write, sent?)))
    {
        if sent.may_have_arrived() {
            progress.record(write, sent.answer.as_ref().ok(), sent.is_inventory == Some(true));
        }
        // The read back may find a sale that the write has put back.
        is_urgent |= sent.answer.is_ok() && !sent.is_failure();
        if setback.is_none() {
            setback = setback_of(attempt, &sent).await?;
        }
    }
    let has_worked = setback.is_none();
    let mut outcome = Outcome::new(task, setback.map_or(Plan::Wait(Duration::ZERO), Plan::Retry));
    if has_worked {
        outcome.task.attempts = 1;
    }
    outcome.task.priority = if is_urgent { Priority::Medium } else { Priority::Low };
    (outcome.task.state, outcome.task.reason) = (TaskState::Pending, None);
    Ok(outcome)
}

fn without_writes(context: &Context, seller: &Seller, task: &Task, decision: Decision) -> Outcome {
    let now = context.now();
    let (plan, state, waiting) = match decision {
        Decision::Fail(failure) => return failed(context, Some(seller), task, failure),
        Decision::Replaced => (Plan::Remove, TaskState::Done, None),
        Decision::Applied(check_at) => {
            (check_at.map_or(Plan::End, |time| wait_until(time, now)), TaskState::Done, None)
        }
        Decision::Wait(until, waiting) => (
            Plan::Wait((until - now).to_std().unwrap_or_default()),
            TaskState::Pending,
            Some(waiting),
        ),
        Decision::Write(_) => (Plan::Wait(Duration::ZERO), TaskState::Pending, None),
    };
    let mut outcome = Outcome::new(task, plan);
    let (reason, error) = waiting.map(|it| it.words()).unzip();
    (outcome.task.reason, outcome.task.error) =
        (reason.map(str::to_owned), error.map(str::to_owned));
    (outcome.task.state, outcome.task.attempts) = (state, 1);
    if state == TaskState::Done {
        outcome.task.priority = Priority::Low;
    }
    outcome
}

fn unless_too_old(context: &Context, seller: Option<&Seller>, mut outcome: Outcome) -> Outcome {
    outcome.task.attempts = outcome.task.attempts.min(MAX_ATTEMPTS);
    // A write that has just been made is still read back.
    let goes_on = matches!(outcome.plan, Plan::Retry(_))
        || matches!(outcome.plan, Plan::Wait(wait) if !wait.is_zero());
    match outcome.task.state {
        _ if !goes_on || context.now() - outcome.task.added_at.0 < MAX_AGE => outcome,
        TaskState::Pending => {
            let failure =
                Failure { ebay_error: outcome.task.error.clone(), ..Reason::GaveUp.into() };
            failed(context, seller, &outcome.task, failure)
        }
        _ => Outcome::new(&outcome.task, Plan::End),
    }
}

fn failed(
    context: &Context,
    seller: Option<&Seller>,
    task: &Task,
    Failure { reason, item_id, ebay_error }: Failure,
) -> Outcome {
    let error = ebay_error
        .as_ref()
        .map_or(reason.advice().to_owned(), |words| format!("{} ({words})", reason.advice()));
    let event = read_data(task).and_then(|(entry, _)| {
        let stock = Stock {
            sku: entry.sku,
            item_id: item_id.or(entry.item_id),
            quantity: Some(entry.quantity),
            reason: Some(reason.as_str().to_owned()),
            advice: Some(reason.advice().to_owned()),
            ebay_error,
            ..Stock::default()
        };
        let arrival = Arrival {
            app: &task.app,
            environment: task.environment,
            whole_orders: true,
            at: context.now(),
        };
        Record::new(normalize::stock_failure(stock, seller.map(|it| it.user.clone()), arrival))
    });
    match event {
        Ok(event) => {
            warn!(
                seller = task.seller,
                reason = reason.as_str(),
                "a quantity has not reached eBay"
            );
            let mut outcome = Outcome::new(task, Plan::End).with(Effect::event(event));
            (outcome.task.state, outcome.task.reason, outcome.task.error) =
                (TaskState::Failed, Some(reason.as_str().to_owned()), Some(error));
            outcome
        }
        Err(error) => Outcome::new(task, Plan::Retry(Setback::Failed(error.to_string()))),
    }
}
