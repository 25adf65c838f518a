//! Keeping an app's calls within its share of eBay's daily limits.

use chrono::{TimeDelta, Utc};
use serde_json::Value;
use tracing::info;

use super::{Client, Error, Result, Tries, rest::Call};
use crate::{
    model::quota::{Api, Priority},
    store::{self, Store},
};

/// How long eBay's answer about the limits is used.
const LIMITS_MAX_AGE: TimeDelta = TimeDelta::hours(1);
/// The names under which getRateLimits lists what the gateway calls.
const RESOURCES: [(&str, Api); 6] = [
    ("GetOrders", Api::Trading),
    ("GetSellerEvents", Api::Trading),
    ("sell.fulfillment", Api::Fulfillment),
    ("commerce.notification", Api::Notification),
    ("commerce.identity.user", Api::Identity),
    ("developer.analytics.app_rate_limit", Api::Analytics),
];

pub struct Budget {
    pub store: Store,
    /// `reconcile.quota_share`.
    pub share: f64,
}

impl Client {
    pub(super) async fn spend(&self, api: Api, priority: Priority) -> Result<()> {
        let Some(Budget { store, share }) = &self.budget else { return Ok(()) };
        // A store that cannot count is no reason to stop asking for keys.
        match store.spend_call(&self.app.name, api, priority, *share).await {
            Ok(false) => Err(Error::OverBudget(api)),
            Ok(true) | Err(_) => Ok(()),
        }
    }

    pub(super) async fn refund(&self, api: Api, priority: Priority) {
        if let Some(budget) = &self.budget {
            let _ = budget.store.refund_call(&self.app.name, api, priority).await;
        }
    }

    /// Asks eBay for the app's limits, unless that was done lately. If eBay does not give them, the
    /// last known ones stay, or the published ones.
    pub async fn refresh_limits(&self) -> std::result::Result<(), store::Error> {
        let (Some(Budget { store, .. }), app) = (&self.budget, &self.app.name) else {
            return Ok(());
        };
        let age = store.limits_read_at(app).await?.map(|time| (Utc::now() - time.0).abs());
        if age.is_some_and(|age| age < LIMITS_MAX_AGE) {
            return Ok(());
        }
        let limits = self.daily_limits().await.unwrap_or_else(|error| {
            info!(app, %error, "cannot read eBay's limits, so the last known ones apply");
            Vec::new()
        });
        store.set_daily_limits(app, limits).await
    }

    /// Where several resources share a limit, the lowest comes last.
    async fn daily_limits(&self) -> Result<Vec<(Api, u64)>> {
        let url = self.url("developer/analytics/v1_beta/rate_limit/");
        let answer = self.call(&self.own, Tries::Once, Call::get(Api::Analytics, url)).await?;
        let answer: Value = if answer.status == 204 { Value::Null } else { answer.json()? };
        let each = |list: &Value| list.as_array().cloned().unwrap_or_default();
        let mut limits = Vec::new();
        for resource in each(&answer["rateLimits"]).iter().flat_map(|api| each(&api["resources"])) {
            let Some(&(_, api)) = RESOURCES.iter().find(|(name, _)| resource["name"] == *name)
            else {
                continue;
            };
            let daily =
                each(&resource["rates"]).into_iter().filter(|rate| rate["timeWindow"] == 86_400);
            limits.extend(daily.filter_map(|rate| {
                Some((api, rate["limit"].as_u64().filter(|it| *it > 0)?.min(1 << 40)))
            }));
        }
        limits.sort_by_key(|(_, limit)| std::cmp::Reverse(*limit));
        Ok(limits)
    }
}
