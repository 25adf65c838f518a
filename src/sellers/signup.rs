//! Connecting and disconnecting one seller: the token and the subscriptions together.

use std::{sync::Arc, time::Duration};

use tokio::time::timeout;
use tracing::warn;

use crate::{
    context::Context,
    ebay::Client,
    event::{Protocol, Timestamp},
    jobs::{Backoff, Limits},
    model::{
        Seller, Token,
        task::{SUBSCRIBE, Task, TaskKind},
    },
    sellers::{self, Error, subscriptions::Planner},
    store,
    tasks::{self, Attempt, Handler, Outcome, Plan, Setback},
    text,
};

/// How long a request waits for the subscriptions. They are then finished in the background.
const SUBSCRIBE_WAIT: Duration = Duration::from_secs(10);
/// If the gateway is stopped during the first attempt, it makes the next after this time.
const FIRST_ATTEMPT: Duration = Duration::from_mins(2);

/// Checks the token, stores it, and subscribes this seller alone. A failure to subscribe stays with
/// the seller, and is tried again. Returns the seller, and whether the account is new.
pub async fn connect(
    context: &Arc<Context>,
    ebay: &Client,
    name: String,
    token: Token,
) -> Result<(Seller, bool), Error> {
    sellers::check_name(&name)?;
    let mut new = sellers::identify(ebay, name, token).await?;
    new.subscribe_at = Some(Timestamp(context.now() + FIRST_ATTEMPT));
    let (seller, is_new) = sellers::add(context, ebay, new).await?;
    if let Some(task) = context.store.task(SUBSCRIBE, seller.id, String::new()).await? {
        let context = context.clone();
        let subscribing =
            tokio::spawn(async move { tasks::run_now::<Subscribe>(&context, task).await });
        let _ = timeout(SUBSCRIBE_WAIT, subscribing).await;
    }
    Ok((context.store.seller(seller.id).await?.unwrap_or(seller), is_new))
}

/// Ends the seller's subscriptions at eBay, and deletes the token. If eBay fails, the seller stays.
pub async fn disconnect(context: &Context, ebay: &Client, name: &str) -> Result<(), Error> {
    let seller = sellers::find(&context.store, ebay, name).await?;
    Planner::of_one(ebay, seller.clone()).unsubscribe().await?;
    sellers::remove(&context.store, &seller).await
}

pub struct Subscribe;

impl Handler for Subscribe {
    const KIND: TaskKind = SUBSCRIBE;
    const JOB: &str = "subscribe sellers";
    const LIMITS: Limits = sellers::AT_ONCE;
    const RETRY: Backoff =
        Backoff { first: Duration::from_secs(4), longest: Duration::from_hours(1) };

    async fn run(attempt: Attempt<'_>, batch: &[Task]) -> Result<Vec<Outcome>, store::Error> {
        let failure = subscribe(attempt.ebay, attempt.seller).await;
        let plan = failure.map_or(Plan::Remove, |error| Plan::Retry(Setback::Failed(error)));
        Ok(batch.iter().map(|task| Outcome::new(task, plan.clone())).collect())
    }
}

/// Returns the first error, if there is one.
async fn subscribe(ebay: &Client, seller: &Seller) -> Option<String> {
    let planner = Planner::of_one(ebay, seller.clone());
    let mut failure = None;
    // The topics come first, since the Trading API may hang.
    for protocol in [Protocol::Commerce, Protocol::Platform] {
        let plan = planner.plan_for(&[protocol], false).await;
        plan.warnings.iter().for_each(|line| warn!(app = line.app, "{}", line.text));
        failure = failure.or(plan.problems.first().map(|line| line.text.clone()));
        planner.apply(plan, |_, error| failure = failure.take().or(error)).await;
    }
    failure.map(|error| {
        text::printable(&text::masked(&ebay.app.masked(&error), seller.user.username.as_deref()))
    })
}
