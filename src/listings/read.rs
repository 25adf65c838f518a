//! Reading the listings that notifications and orders have named, and reading again those that have changed.

use std::{collections::HashMap, time::Duration};

use super::{
    Error, Listings,
    schedule::{self, Found},
};
use crate::{
    ebay::graphql::listings::PAGE_SIZE,
    jobs::Limits,
    model::{
        Feed,
        quota::Purpose,
        task::{LISTING, RECHECK, Task, TaskKind},
    },
    store,
    tasks::{Attempt, Handler, Outcome, Plan, Setback},
};

pub struct Read;

impl Handler for Read {
    const KIND: TaskKind = LISTING;
    const JOB: &str = "read listings";
    const BATCH: usize = PAGE_SIZE;
    const GATHER: Option<Duration> = Some(Duration::from_millis(400));

    async fn run(attempt: Attempt<'_>, batch: &[Task]) -> Result<Vec<Outcome>, store::Error> {
        let read_at = attempt.context.now();
        read(attempt, batch, Purpose::Listing, |task, found| {
            schedule::after_read(task, found, read_at, attempt.context.now())
        })
        .await
    }
}

pub struct Recheck;

impl Handler for Recheck {
    const KIND: TaskKind = RECHECK;
    const JOB: &str = "recheck listings";
    const LIMITS: Limits = Limits::of(4);
    const BATCH: usize = PAGE_SIZE;
    const GATHER: Option<Duration> = Some(Duration::ZERO);

    async fn run(attempt: Attempt<'_>, batch: &[Task]) -> Result<Vec<Outcome>, store::Error> {
        read(attempt, batch, Purpose::Request, |task, found| {
            schedule::after_recheck(task, found, attempt.context.now())
        })
        .await
    }
}

async fn read(
    attempt: Attempt<'_>,
    batch: &[Task],
    purpose: Purpose,
    outcome: impl Fn(&Task, Found) -> Outcome,
) -> Result<Vec<Outcome>, store::Error> {
    let for_all = |plan: Plan| batch.iter().map(|task| Outcome::new(task, plan.clone())).collect();
    let Some(mut listings) = Listings::new(attempt.context, attempt.ebay, attempt.seller, purpose)
    else {
        return Ok(for_all(without_whole_listings(attempt)));
    };
    listings.causes.extend(batch.iter().filter_map(|task| Some((&*task.key, task.caused_by?))));
    let item_ids = Vec::from_iter(batch.iter().map(|task| task.key.clone()));
    let readings = match listings.by_ids(&item_ids).await {
        Ok(readings) => readings,
        Err(error) => return Ok(for_all(Plan::Retry(setback(attempt, error).await?))),
    };
    let found = HashMap::<_, _>::from_iter(readings.into_iter().map(|reading| {
        let found = match () {
            () if reading.has_sale => Found::Sale,
            () if reading.is_partial => Found::Partial,
            () if reading.published > 0 => Found::Change,
            () => Found::NoChange,
        };
        (reading.item_id, found)
    }));
    Ok(batch
        .iter()
        .map(|task| outcome(task, found.get(&task.key).copied().unwrap_or(Found::NoChange)))
        .collect())
}

/// What a failed read means for a task.
pub async fn setback(attempt: Attempt<'_>, error: Error) -> Result<Setback, store::Error> {
    match error {
        Error::Store(error) => Err(error),
        Error::Ebay(error) => attempt.setback(&error, &[]).await,
        error => Ok(Setback::Failed(error.to_string())),
    }
}

/// Settings differ during a deploy.
pub(super) fn without_whole_listings(Attempt { context, seller, .. }: Attempt) -> Plan {
    if seller.whole_listings_since.is_some()
        && context.store.is_whole_elsewhere(Feed::Listings, &seller.app)
    {
        Plan::Retry(Setback::Failed(
            "only another gateway's settings have whole listings".to_owned(),
        ))
    } else {
        Plan::Remove
    }
}
