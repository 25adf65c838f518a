//! Keeping an app's calls within its share of eBay's daily limits.

use std::collections::BTreeSet;

use chrono::TimeDelta;
use serde_json::Value;
use tracing::info;

use super::{Client, Error, Result, Tries, rest::Call};
use crate::{
    model::quota::{Api, Purpose, Usage},
    store::{self, Store},
};

/// How long eBay's answer about the limits is used. Other programs go on calling meanwhile.
const LIMITS_MAX_AGE: TimeDelta = TimeDelta::minutes(5);
/// The names under which getRateLimits lists what the gateway calls.
const RESOURCES: [(&str, Api); 7] = [
    ("GetOrders", Api::Trading),
    ("GetSellerEvents", Api::Trading),
    ("sell.fulfillment", Api::Fulfillment),
    ("sell.inventory", Api::Inventory),
    ("commerce.notification", Api::Notification),
    ("commerce.identity.user", Api::Identity),
    ("developer.analytics.app_rate_limit", Api::Analytics),
];

/// The Trading calls that have a limit of their own for every application.
const SEPARATE_CALLS: [&str; 2] = ["AddItem", "RelistItem"];

pub struct Budget {
    pub store: Store,
    /// `reconcile.quota_share`.
    pub share: f64,
}

impl Client {
    pub(super) async fn spend(&self, api: Api, purpose: Purpose) -> Result<()> {
        let Some(Budget { store, share }) = &self.budget else { return Ok(()) };
        // A store that cannot count is no reason to stop asking for keys.
        match store.spend_call(&self.app.name, api, purpose, *share).await {
            Ok(false) => Err(Error::OverBudget(api)),
            Ok(true) | Err(_) => Ok(()),
        }
    }

    /// Whether this Trading call is known not to draw on the limit of the gateway's own. It is not known whether
    /// calls with equal limits share one, so those are taken to.
    pub async fn has_own_limit(&self, call_name: &str) -> bool {
        let listed = match &self.budget {
            Some(budget) => budget.store.separate_calls(&self.app.name).await.unwrap_or_default(),
            None => Vec::new(),
        };
        listed
            .iter()
            .map(String::as_str)
            .chain(SEPARATE_CALLS)
            .any(|name| name.eq_ignore_ascii_case(call_name))
    }

    pub(super) async fn refund(&self, api: Api, purpose: Purpose) {
        if let Some(budget) = &self.budget {
            let _ = budget.store.refund_call(&self.app.name, api, purpose).await;
        }
    }

    /// Asks eBay for the app's limits, unless that was done lately. If eBay does not give them, the
    /// last known ones stay, or the published ones.
    pub async fn refresh_limits(&self) -> std::result::Result<(), store::Error> {
        let (Some(Budget { store, .. }), app) = (&self.budget, &self.app.name) else {
            return Ok(());
        };
        let age = store.limits_read_at(app).await?.map(|time| (store.now() - time.0).abs());
        if age.is_some_and(|age| age < LIMITS_MAX_AGE) {
            return Ok(());
        }
        // A call that is made from now on may count twice, which errs on the safe side.
        let apis = BTreeSet::from_iter(
            RESOURCES.map(|(_, api)| api).into_iter().chain([Api::Listings, Api::Stock]),
        );
        let own = store.api_usages(app, apis).await?;
        let (mut rates, separate_calls) = self.daily_rates().await.unwrap_or_else(|error| {
            info!(app, %error, "cannot read eBay's limits, so the last known ones apply");
            Default::default()
        });
        if !rates.is_empty() {
            store.set_separate_calls(app, &separate_calls).await?;
        }
        rates.extend(self.daily_graphql_rates().await);
        // Where several resources share a limit, the one with the fewest calls left counts.
        let limits = own.into_iter().filter_map(|usage| {
            let rate = rates
                .iter()
                .filter(|it| it.api == usage.api)
                .min_by_key(|it| it.limit.saturating_sub(it.used))?;
            Some(Usage {
                limit: rate.limit,
                used_by_others: rate.used.saturating_sub(usage.used),
                ..usage
            })
        });
        store.set_daily_limits(app, limits.collect()).await
    }

    /// Each resource's limit, and eBay's count of all calls to it. Then the Trading calls whose limits differ from those.
    pub async fn daily_rates(&self) -> Result<(Vec<Usage>, Vec<String>)> {
        let url = self.url("developer/analytics/v1_beta/rate_limit/");
        let answer = self.call(&self.own, Tries::Once, Call::get(Api::Analytics, url)).await?;
        let answer: Value = if answer.status == 204 { Value::Null } else { answer.json()? };
        let each = |list: &Value| list.as_array().cloned().unwrap_or_default();
        let (mut rates, mut others) = (Vec::new(), Vec::new());
        for resource in each(&answer["rateLimits"]).iter().flat_map(|api| each(&api["resources"])) {
            let name = resource["name"].as_str().unwrap_or_default();
            for rate in
                each(&resource["rates"]).into_iter().filter(|rate| rate["timeWindow"] == 86_400)
            {
                let Some(limit) =
                    rate["limit"].as_u64().filter(|it| *it > 0).map(|it| it.min(1 << 40))
                else {
                    continue;
                };
                let used = rate["remaining"]
                    .as_u64()
                    .map(|left| limit.saturating_sub(left))
                    .or(rate["count"].as_u64());
                match RESOURCES.iter().find(|(known, _)| *known == name) {
                    Some(&(_, api)) => rates.push(Usage {
                        limit,
                        used: used.unwrap_or(0).min(limit),
                        ..Usage::unused(api)
                    }),
                    None => others.push((name.to_owned(), limit)),
                }
            }
        }
        let shared =
            Vec::from_iter(rates.iter().filter(|it| it.api == Api::Trading).map(|it| it.limit));
        // Only the Trading API's resources begin with a capital.
        others.retain(|(name, limit)| {
            name.starts_with(char::is_uppercase) && !shared.is_empty() && !shared.contains(limit)
        });
        Ok((rates, others.into_iter().map(|(name, _)| name).collect()))
    }
}
