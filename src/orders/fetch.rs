//! Fetching the orders that notifications have named.

use tracing::warn;

use super::{
    Error, Orders,
    retry::{self, FetchResult},
};
use crate::{
    context::Context,
    model::{
        Feed, Seller,
        task::{FETCH, Task, TaskKind},
    },
    sellers::profile,
    store::{self, Effect},
    tasks::{Attempt, Handler, Outcome, Plan, Setback},
};

pub struct Fetch;

impl Handler for Fetch {
    const KIND: TaskKind = FETCH;
    const JOB: &str = "fetch orders";

    async fn run(attempt: Attempt<'_>, batch: &[Task]) -> Result<Vec<Outcome>, store::Error> {
        let mut outcomes = Vec::new();
        for task in batch {
            outcomes.push(outcome(attempt.context, task, fetch(attempt, task).await?));
        }
        Ok(outcomes)
    }

    fn after_setback(
        context: &Context,
        seller: Option<&Seller>,
        task: &Task,
        setback: Setback,
    ) -> Outcome {
        let result = match setback {
            Setback::SellerRemoved => FetchResult::NoToken,
            _ if seller.is_some_and(|it| it.whole_orders_since.is_none()) => FetchResult::NoToken,
            Setback::NoApp => without_whole_orders(context, task),
            setback => FetchResult::Setback(setback),
        };
        outcome(context, task, result)
    }
}

async fn fetch(attempt: Attempt<'_>, task: &Task) -> Result<FetchResult, store::Error> {
    let Attempt { context, ebay, seller } = attempt;
    if seller.whole_orders_since.is_none() {
        return Ok(FetchResult::NoToken);
    } else if !ebay.app.whole_orders {
        return Ok(without_whole_orders(context, task));
    }
    let orders = Orders::new(context, ebay, seller, retry::purpose(task), None);
    match orders.fetch(&task.key, task.caused_by).await {
        Ok(Some(reading)) => Ok(FetchResult::of(&reading.fetched, task)),
        Ok(None) => Ok(FetchResult::Unknown),
        Err(Error::Store(error)) => Err(error),
        Err(Error::Ebay(error))
            if error.is_missing_scope() && profile::deny_orders(&context.store, seller).await? =>
        {
            Ok(FetchResult::NoToken)
        }
        Err(Error::Ebay(error)) => attempt.setback(&error, &[]).await.map(FetchResult::Setback),
    }
}

/// Settings differ during a deploy.
fn without_whole_orders(context: &Context, task: &Task) -> FetchResult {
    if context.store.is_whole_elsewhere(Feed::Orders, &task.app) {
        FetchResult::Setback(Setback::Failed(
            "only another gateway's settings have whole orders".to_owned(),
        ))
    } else {
        FetchResult::NoToken
    }
}

fn outcome(context: &Context, task: &Task, result: FetchResult) -> Outcome {
    let has_no_token = result == FetchResult::NoToken;
    match retry::outcome(task, result, context.now()) {
        Some(outcome) if has_no_token => outcome.with(Effect::fetch_without_token()),
        Some(outcome) => outcome,
        None => {
            warn!(order_id = task.key, attempts = task.attempts + 1, "gave up fetching an order");
            Outcome::new(task, Plan::Remove).with(Effect::fetch_given_up())
        }
    }
}
