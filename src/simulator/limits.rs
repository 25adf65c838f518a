//! The simulator's daily limits of calls, and getRateLimits.

use std::collections::HashMap;

use chrono::{DateTime, NaiveDate, TimeDelta, Utc};
use serde_json::{Value, json};

/// Each resource with its context and eBay's default. Trading calls that are not listed count under `GetOrders`.
const DEFAULTS: [(&str, &str, u64); 12] = [
    ("AddItem", "TradingAPI", 100_000),
    ("RelistItem", "TradingAPI", 50_000),
    ("AddFixedPriceItem", "TradingAPI", 5000),
    ("GetOrders", "TradingAPI", 5000),
    ("sell.fulfillment", "sell", 100_000),
    ("sell.inventory", "sell", 2_000_000),
    ("commerce.notification", "commerce", 10_000),
    ("commerce.identity.user", "commerce", 5000),
    ("developer.analytics.app_rate_limit", "developer", 5000),
    ("client_credentials", "", 1000),
    ("authorization_code", "", 10_000),
    ("refresh_token", "", 50_000),
];

#[derive(Default)]
pub struct State {
    /// Limits that differ from eBay's defaults, by resource.
    pub changed: HashMap<&'static str, u64>,
    /// The calls on each day, the refused ones included.
    pub used: HashMap<(&'static str, NaiveDate), u64>,
    /// How many calls a limit has refused.
    pub refused: u64,
}

/// The date in Pacific Standard Time. The simulator has no summer time.
fn day(now: DateTime<Utc>) -> NaiveDate {
    (now - TimeDelta::hours(8)).date_naive()
}

impl State {
    /// Pretends that another program has used all of today's calls but these.
    pub fn leave(&mut self, resource: &'static str, calls: u64) {
        let default = DEFAULTS.iter().find(|it| it.0 == resource).map_or(0, |it| it.2);
        let limit = *self.changed.get(resource).unwrap_or(&default);
        self.used.insert((resource, day(Utc::now())), limit.saturating_sub(calls));
    }

    /// The resource under which a Trading call counts. One with the usual limit shares that.
    pub(super) fn of_trading<'a>(&self, call: &'a str) -> &'a str {
        let is_own = self.changed.contains_key(call)
            || DEFAULTS.iter().any(|it| it.0 == call && it.2 != 5000);
        if is_own { call } else { "GetOrders" }
    }

    /// Counts a call, and says whether it is within the limit.
    pub(super) fn count(&mut self, resource: &str, now: DateTime<Utc>) -> bool {
        let Some(&(name, _, default)) = DEFAULTS.iter().find(|it| it.0 == resource) else {
            return true;
        };
        let used = self.used.entry((name, day(now))).or_default();
        *used += 1;
        let is_within = *used <= *self.changed.get(name).unwrap_or(&default);
        self.refused += u64::from(!is_within);
        is_within
    }

    pub(super) fn rate_limits(&self, now: DateTime<Utc>) -> Value {
        let listed = DEFAULTS.iter().filter(|(_, context, _)| !context.is_empty());
        let apis = listed.map(|&(name, context, default)| {
            let limit = *self.changed.get(name).unwrap_or(&default);
            let count = self.used.get(&(name, day(now))).copied().unwrap_or(0);
            let rates = json!([
                {"limit": 300, "timeWindow": 60},
                {"count": count, "limit": limit, "remaining": limit.saturating_sub(count), "timeWindow": 86_400},
            ]);
            json!({"apiContext": context, "resources": [{"name": name, "rates": rates}, {"name": "unrated"}]})
        });
        json!({"rateLimits": apis.collect::<Vec<_>>()})
    }
}
