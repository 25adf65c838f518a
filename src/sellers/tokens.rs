//! Checking sellers' tokens with eBay: after a revocation, during a suspension, and after an upgrade.

use std::time::Duration;

use chrono::TimeDelta;
use tracing::{info, warn};

use super::{AT_ONCE, profile};
use crate::{
    context::Context,
    ebay::{self, Client, Grant, scopes},
    event::Timestamp,
    jobs::{Backoff, Limits},
    model::{
        Feed, Seller,
        quota::{Api, Purpose},
        task::{CHECK, Task, TaskKind},
    },
    store,
    tasks::{self, Attempt, Handler, Outcome, Plan, change_event},
};

const BACKOFF: Backoff =
    Backoff { first: Duration::from_secs(4), longest: Duration::from_hours(1) };
/// A token that eBay still rejects after this time is deleted.
const MAX_SUSPENSION: TimeDelta = TimeDelta::days(30);

pub struct Check;

impl Handler for Check {
    const KIND: TaskKind = CHECK;
    const JOB: &str = "check sellers' tokens";
    const LIMITS: Limits = AT_ONCE;
    const RETRY: Backoff = BACKOFF;
    const RUNS_WHILE_SUSPENDED: bool = true;

    async fn run(attempt: Attempt<'_>, batch: &[Task]) -> Result<Vec<Outcome>, store::Error> {
        let Attempt { context, ebay, seller } = attempt;
        let attempts = batch.iter().map(|task| task.attempts).max().unwrap_or(0);
        let plan = match check(context, ebay, seller).await? {
            Checked::Good => Plan::Remove,
            Checked::Incomplete(error) | Checked::Failed(error) if error.may_be_the_sellers() => {
                Plan::Wait(
                    BACKOFF.wait(attempts).max(shortest_wait(context, seller, attempts).await?),
                )
            }
            // Any other failure would be that of all sellers.
            Checked::Incomplete(error) | Checked::Failed(error) => {
                Plan::Retry(attempt.setback(&error, &[]).await?)
            }
        };
        Ok(batch.iter().map(|task| Outcome::new(task, plan.clone())).collect())
    }
}

pub enum Checked {
    Good,
    /// eBay accepts the token, but is to be asked again for what it has not said about it.
    Incomplete(ebay::Error),
    Failed(ebay::Error),
}

/// Asks eBay about the token, and records what follows for the seller.
pub async fn check(
    context: &Context,
    ebay: &Client,
    seller: &Seller,
) -> Result<Checked, store::Error> {
    let store = &context.store;
    // Only a new access token shows that the refresh token is good. Other work keeps the old one meanwhile.
    let grant = Grant::seller(seller.token.credential.clone()).with_purpose(Purpose::Background);
    let (user, postponed) = match profile::owner(ebay, &grant, &seller.token).await {
        Ok(answer) => answer,
        Err(error) => {
            return suspend_if_rejected(context, seller, &error)
                .await
                .map(|()| Checked::Failed(error));
        }
    };
    ebay.adopt_grant(seller, &grant);
    let mut updated = Seller { user: profile::updated(&seller.user, user), ..seller.clone() };
    let learnt = profile::learn(ebay, &grant, &mut updated.user, &mut updated.token).await;
    let learnt = postponed.filter(|_| updated.user.eias_token.is_none()).map_or(learnt, Err);
    if scopes::lacks(&updated.token, scopes::ORDERS) {
        updated.whole_orders_since = None;
    }
    if seller.whole_listings_since.is_some() && scopes::lacks(&updated.token, scopes::LISTINGS) {
        store.set_whole(Feed::Listings, vec![seller.id], false).await?;
    }
    store.update_seller(updated).await?;
    if seller.suspended_at.is_some() || learnt.is_ok() {
        store
            .activate_seller(seller, change_event(context, ebay, &seller.name, &seller.user, None)?)
            .await?;
    }
    if seller.suspended_at.is_some() {
        info!(app = seller.app, seller = seller.name, "a seller is active again");
    }
    let Err(error) = learnt else { return Ok(Checked::Good) };
    store
        .check_token_at(seller, Timestamp(context.now() + BACKOFF.first))
        .await
        .map(|()| Checked::Incomplete(error))
}

async fn suspend_if_rejected(
    context: &Context,
    seller: &Seller,
    error: &ebay::Error,
) -> Result<(), store::Error> {
    if !matches!(error, ebay::Error::Credential) {
        Ok(())
    } else if seller.suspended_at.is_some_and(|since| context.now() - since.0 > MAX_SUSPENSION) {
        warn!(
            app = seller.app,
            seller = seller.name,
            "removed a seller whose token eBay has rejected for 30 days"
        );
        context.store.remove_rejected_seller(seller).await
    } else {
        tasks::suspend(context, seller, error).await
    }
}

/// The wait at which the checks of all suspended sellers use a quarter of the budget for polling.
/// The first retries do not wait for that, since most faults pass at once.
async fn shortest_wait(
    context: &Context,
    seller: &Seller,
    attempts: u32,
) -> Result<Duration, store::Error> {
    if attempts < 3 {
        return Ok(Duration::ZERO);
    }
    let api = if seller.token.credential.is_oauth() { Api::SellerTokens } else { Api::Trading };
    let usage = context.store.api_usage(&seller.app, api).await?;
    let calls = usage.budget(context.config.reconcile.quota_share, Purpose::Background) / 4;
    let suspended = context.store.count_suspended_sellers().await?;
    Ok(Duration::from_secs(86_400 * suspended / calls.max(1)))
}
