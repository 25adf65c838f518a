//! Keeping what is refused, and giving it another chance.

use std::{
    collections::HashMap,
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

use serde::Serialize;
use tokio::sync::Semaphore;
use tracing::warn;

use super::{Intake, Outcome, Trust};
use crate::{
    context::AppClient,
    ebay::Need,
    notification::{
        privacy,
        refusal::{Reason, Refusal},
    },
    store::{self, Quota, Received, Stored, Unverified},
};

/// One line for each reason in this time.
const LOG_EVERY: Duration = Duration::from_secs(10);
/// The rows that refusals may add to one transaction, where they share the sync with real events.
const ROWS_AT_ONCE: u32 = 1024;

pub(super) struct Throttle {
    /// When each reason was last logged, and how often it has come since.
    logged: Mutex<HashMap<Reason, (Instant, u64)>>,
    pub rows: Semaphore,
}

impl Default for Throttle {
    fn default() -> Self {
        Self { logged: Mutex::default(), rows: Semaphore::new(ROWS_AT_ONCE as usize) }
    }
}

/// What came of trying a refusal again.
#[derive(Debug, Serialize)]
#[serde(tag = "outcome", rename_all = "snake_case")]
pub enum Retried {
    Published { event_id: String },
    Duplicate { event_id: String },
    Refused { reason: &'static str, cause: String },
}

#[derive(Debug, thiserror::Error)]
pub enum RetryError {
    #[error("there is no refusal {0}; `baygate refused list` shows those that are kept")]
    Missing(i64),
    #[error(transparent)]
    Store(#[from] store::Error),
}

/// Roughly the rows that it takes to keep this.
pub(super) fn weight(unverified: &Unverified) -> u32 {
    let rows = 16 + unverified.users.len() + unverified.received.body.len() / 4096;
    rows.try_into().unwrap_or(ROWS_AT_ONCE).min(ROWS_AT_ONCE)
}

impl Intake {
    /// Counts a refusal and logs it, though not too often.
    pub fn record_refusal(&self, app: Option<&str>, refusal: &Refusal) {
        let reason = refusal.reason;
        self.context.metrics.refusal(reason);
        let mut logged = self.refusals.logged.lock().unwrap_or_else(PoisonError::into_inner);
        match logged.get_mut(&reason) {
            Some((at, unlogged)) if at.elapsed() < LOG_EVERY => *unlogged += 1,
            _ => {
                let unlogged =
                    logged.insert(reason, (Instant::now(), 0)).map_or(0, |(_, count)| count);
                drop(logged);
                warn!(
                    app,
                    reason = reason.code(),
                    unlogged,
                    "refused: {refusal} {}",
                    reason.cure()
                );
            }
        }
    }

    /// Keeps a refusal, since it may be a real notification that eBay will not send again.
    pub async fn refuse(
        &self,
        client: &AppClient,
        received: Received,
        refusal: Refusal,
    ) -> Outcome {
        self.record_refusal(Some(&client.ebay.app.name), &refusal);
        self.context.metrics.notification(received.way.protocol().as_str(), "refused");
        if !matches!(refusal.reason, Reason::StoreUnavailable | Reason::Overloaded)
            && let Err(error) = self.keep(client, received, refusal.clone(), None).await
        {
            self.record_refusal(None, &super::unavailable(error));
        }
        Outcome::Refused(refusal)
    }

    pub(super) async fn keep(
        &self,
        client: &AppClient,
        received: Received,
        refusal: Refusal,
        replaces: Option<i64>,
    ) -> Result<(), store::Error> {
        let (unverified, limits) =
            (self.index(client, received).await, &self.context.config.limits);
        let _turn = self.refusals.rows.acquire_many(weight(&unverified)).await;
        let quota = Quota { count: limits.refusals, bytes: limits.refusal_bytes };
        self.context.store.refuse(unverified, refusal, quota, replaces).await
    }

    /// Finds whom it names, so that an erasure can find it.
    pub(super) async fn index(&self, client: &AppClient, received: Received) -> Unverified {
        let (app, bounds) = (&client.ebay.app, self.context.config.limits.bounds);
        let environment = app.environment;
        let users = self
            .compute(&received, move |it| privacy::in_unverified(environment, &it.body, bounds));
        let users = users.await.unwrap_or_else(|_| vec![privacy::UserHash::ANYONE]);
        Unverified { app: app.name.clone(), received, users, is_indexed: true }
    }

    /// Verifies a refusal with today's settings, against the time of its arrival.
    pub async fn retry(&self, id: i64, trust: Trust) -> Result<Retried, RetryError> {
        let (row, received) =
            self.context.store.unverified(id).await?.ok_or(RetryError::Missing(id))?;
        let refused = |cause: String| {
            let reason = Reason::from_code(&row.reason).unwrap_or(Reason::KeyUnavailable).code();
            Ok(Retried::Refused { reason, cause })
        };
        let Some(client) = self.context.app(&row.app) else {
            return refused(format!("The settings no longer have the app `{}`.", row.app));
        };
        if received.body.is_empty() {
            return refused(format!("{} No body was kept.", row.cause));
        }
        let retried = match self.admit(client, &received, trust, Need::Held).await {
            Ok(Stored::New(event)) => Retried::Published { event_id: event.to_string() },
            Ok(Stored::Duplicate(event)) => Retried::Duplicate { event_id: event.to_string() },
            Err(refusal) => {
                let (reason, cause) = (refusal.reason.code(), refusal.to_string());
                // A passing failure says nothing new about the notification.
                if reason != row.reason && refusal.reason.status() != 503 {
                    self.keep(client, received, refusal, Some(id)).await?;
                }
                return Ok(Retried::Refused { reason, cause });
            }
        };
        self.context.store.discard(id).await?;
        Ok(retried)
    }
}
