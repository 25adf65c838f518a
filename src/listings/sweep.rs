//! The daily sweep, which reads all of a seller's listings. The first one is the baseline.
//!
//! Each try reads one page, and the task keeps its place. So sellers take turns, and a restart loses nothing.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Error, Listings, Position, Result, read};
use crate::{
    ebay::{
        self,
        graphql::listings::{PAGE_SIZE, Status},
    },
    event::Timestamp,
    jobs::{Backoff, Limits},
    model::{
        quota::Purpose,
        task::{SWEEP, Task, TaskKind},
    },
    store::{self, Effect},
    tasks::{Attempt, Handler, Outcome, Plan},
};

/// Before a search begins again that cannot go on.
const RESTART: Backoff =
    Backoff { first: Duration::from_mins(30), longest: Duration::from_hours(24) };
/// After so many tries of a page that is too much for eBay, the pages are halved, down to `SMALLEST_PAGE`.
const TRIES_OF_A_SIZE: u32 = 3;
const SMALLEST_PAGE: usize = 25;

#[derive(Clone, Serialize, Deserialize)]
struct Progress {
    began_at: Timestamp,
    step: Step,
    page_size: usize,
    restarts: u32,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Step {
    Search(Position),
    /// Reading by id what no page had, behind this id. It may have ended long ago, or slipped between two pages.
    Unseen(String),
}

pub struct Sweep;

impl Handler for Sweep {
    const KIND: TaskKind = SWEEP;
    const JOB: &str = "sweep listings";
    /// Each page is held whole, so this bounds the memory.
    const LIMITS: Limits = Limits::of(4);
    const RETRY: Backoff =
        Backoff { first: Duration::from_secs(2), longest: Duration::from_mins(10) };

    async fn run(attempt: Attempt<'_>, batch: &[Task]) -> Result<Vec<Outcome>, store::Error> {
        let mut outcomes = Vec::new();
        for task in batch {
            outcomes.push(sweep(attempt, task).await?);
        }
        Ok(outcomes)
    }
}

async fn sweep(attempt: Attempt<'_>, task: &Task) -> Result<Outcome, store::Error> {
    let Some(listings) =
        Listings::new(attempt.context, attempt.ebay, attempt.seller, Purpose::Request)
    else {
        return Ok(Outcome::new(task, read::without_whole_listings(attempt)));
    };
    let stored = task.data.as_deref().and_then(|data| serde_json::from_str(data).ok());
    let mut progress = stored.unwrap_or_else(|| Progress {
        began_at: Timestamp(attempt.context.now()),
        step: Step::Search(Position::first(Status::Scheduled)),
        page_size: PAGE_SIZE,
        restarts: 0,
    });
    let (mut wait, mut failure) = (Duration::ZERO, None);
    progress.step = match (listings.sweep_page(&progress).await, progress.step) {
        (Ok(Some(next)), _) => next,
        (Ok(None), _) => {
            return Ok(
                Outcome::new(task, Plan::Remove).with(Effect::sweep_ended(progress.began_at))
            );
        }
        (Err(error), Step::Search(position))
            if is_too_much(&error)
                && task.attempts + 1 >= TRIES_OF_A_SIZE
                && progress.page_size > SMALLEST_PAGE =>
        {
            progress.page_size /= 2;
            failure = read::setback(attempt, error).await?.error();
            Step::Search(Position::first_with_filter(position.status))
        }
        (Err(error), Step::Search(position)) if !position.is_first() && is_final(&error) => {
            (wait, failure) =
                (RESTART.wait(progress.restarts), read::setback(attempt, error).await?.error());
            progress.restarts += 1;
            Step::Search(Position::first(position.status))
        }
        (Err(error), _) => {
            return Ok(Outcome::new(task, Plan::Retry(read::setback(attempt, error).await?)));
        }
    };
    let mut outcome = Outcome::new(task, Plan::Wait(wait));
    outcome.task.data = serde_json::to_string(&progress).ok();
    (outcome.task.attempts, outcome.task.error) = (0, failure);
    Ok(outcome)
}

fn is_too_much(error: &Error) -> bool {
    use ebay::Error::{Api, TooLarge, Unreachable};

    matches!(
        error,
        Error::Ebay(TooLarge | Unreachable { was_sent: true, .. } | Api { status: 504, .. })
    )
}

/// Whether asking for the same page again would not help. eBay may refuse a cursor that has grown old.
fn is_final(error: &Error) -> bool {
    match error {
        Error::Ebay(error) => error.status() == Some(400),
        Error::Store(_) => false,
        Error::TooMany | Error::Shifted => true,
    }
}

impl Listings<'_> {
    /// Returns the next step, or `None` at the end.
    async fn sweep_page(&self, progress: &Progress) -> Result<Option<Step>> {
        let (store, &Progress { began_at, page_size, .. }) = (&self.context.store, progress);
        let position = match &progress.step {
            Step::Search(position) => position,
            Step::Unseen(after) => {
                let mut item_ids = store
                    .unseen_listings(self.seller.id, began_at, after.clone(), PAGE_SIZE)
                    .await?;
                self.by_ids(&item_ids).await?;
                return Ok(item_ids.pop().map(Step::Unseen));
            }
        };
        let filter = self.with_recently_ended(began_at);
        let (readings, mut next) =
            self.pages(&filter, std::slice::from_ref(position), page_size).await?;
        store
            .mark_seen(self.seller.id, readings.into_iter().map(|it| it.item_id).collect())
            .await?;
        Ok(Some(match (next.pop(), position.status) {
            (Some(position), _) => Step::Search(position),
            (None, Status::Scheduled) => Step::Search(Position::first(Status::Active)),
            (None, Status::Active) => Step::Search(Position::first(Status::Ended)),
            (None, Status::Ended) => Step::Unseen(String::new()),
        }))
    }
}
