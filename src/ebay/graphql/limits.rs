//! eBay's limits for GraphQL. Each is for some root fields, and can have several windows of any length.

use std::{
    collections::HashSet,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use chrono::TimeDelta;
use serde_json::{Value, json};
use tokio::time::Instant;
use tracing::info;

use super::{Client, Error, Result, is_rate_limited, request};
use crate::{
    event::Timestamp,
    model::{
        Priority,
        quota::{self, Api, Purpose, Usage},
    },
    notification::payload::field::Field,
};

/// How long eBay's answer about the limits is used, and how long after it has refused a call for one.
const MAX_AGE: Duration = Duration::from_mins(5);
const MIN_AGE: Duration = Duration::from_secs(10);
const LONGEST_WINDOW: TimeDelta = TimeDelta::days(31);
const DAY: u64 = 86_400;
/// The root fields that the gateway itself depends on, and the daily count that each has.
const OWN_FIELDS: [(&str, Api); 2] =
    [("sellerListingSearch", Api::Listings), ("bulkUpdateInventory", Api::Stock)];

#[derive(Default)]
pub(in crate::ebay) struct Limits {
    known: Mutex<Known>,
    /// Held while eBay is asked, so that many callers cause one request.
    reading: tokio::sync::Mutex<()>,
}

/// What eBay last said of the application's limits, less the calls that this process has made since.
#[derive(Default)]
struct Known {
    windows: Vec<Window>,
    read_at: Option<Instant>,
    /// Whether eBay has since refused a call for a limit. That may also have been a seller's own.
    is_outdated: bool,
}

struct Window {
    /// The root fields that share it.
    fields: HashSet<String>,
    limit: u64,
    remaining: u64,
    seconds: u64,
    reset_at: Timestamp,
}

impl Limits {
    fn lock(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn mark_outdated(&self) {
        self.lock().is_outdated = true;
    }
}

impl Known {
    fn is_old(&self) -> bool {
        let max_age = if self.is_outdated { MIN_AGE } else { MAX_AGE };
        self.read_at.is_none_or(|time| time.elapsed() > max_age)
    }

    /// With a `priority`, the call leaves the last of a window to higher work that needs the same one.
    fn spend(
        &mut self,
        root_fields: &[String],
        priority: Option<Priority>,
        now: Timestamp,
    ) -> Result<()> {
        // A window can be far shorter than the time until eBay is asked again.
        for window in self.windows.iter_mut().filter(|it| it.reset_at <= now && it.limit > 0) {
            let length =
                TimeDelta::seconds(window.seconds.min(LONGEST_WINDOW.num_seconds() as u64) as i64);
            (window.remaining, window.reset_at) = (window.limit, Timestamp(now.0 + length));
        }
        self.windows
            .retain(|window| now < window.reset_at && window.reset_at.0 < now.0 + LONGEST_WINDOW);
        let used_up = self.windows.iter().filter(|window| {
            let is_needed = OWN_FIELDS.iter().any(|(field, _)| window.fields.contains(*field));
            window.remaining
                <= priority.filter(|_| is_needed).map_or(0, |it| quota::reserve(window.limit, it))
        });
        let refusals = used_up.filter_map(|window| {
            Some((window.reset_at, root_fields.iter().find(|it| window.fields.contains(*it))?))
        });
        if let Some((reset_at, field)) = refusals.max() {
            return Err(Error::FieldLimit {
                field: field.clone(),
                seconds: (reset_at.0 - now.0).num_seconds() + 1,
            });
        }
        // It is not known how eBay counts a field that comes twice. Once is the least, so no call is refused early.
        for window in &mut self.windows {
            window.remaining -= u64::from(root_fields.iter().any(|it| window.fields.contains(it)));
        }
        Ok(())
    }

    /// The tightest window decides how many calls a day has.
    fn daily_rate(&self, field: &str, api: Api) -> Option<Usage> {
        let windows = || {
            self.windows
                .iter()
                .filter(|it| it.fields.contains(field) && it.limit > 0 && it.seconds > 0)
        };
        let limit =
            windows().map(|it| it.limit.min(1 << 40) * DAY / it.seconds).min()?.min(1 << 40);
        let daily = windows().filter(|it| it.seconds == DAY);
        let used = daily.map(|it| it.limit.saturating_sub(it.remaining)).max().unwrap_or(0);
        Some(Usage { limit, used: used.min(limit), ..Usage::unused(api) })
    }
}

impl Client {
    /// Counts a call with these root fields, or refuses it if a limit of one of them is known to be used up.
    pub async fn spend_fields(&self, root_fields: &[String], purpose: Purpose) -> Result<()> {
        // Urgent work does not wait for eBay to name the limits.
        if purpose.priority() == Priority::Low {
            self.refresh_windows().await;
        }
        let priority = self.app.whole_listings.then_some(purpose.priority());
        self.field_limits.lock().spend(root_fields, priority, Timestamp(self.now()))
    }

    /// Has the limits read again soon, if this answer says that one is used up.
    pub fn note_graphql_answer(&self, answer: &[u8]) {
        if is_rate_limited(answer) {
            self.field_limits.mark_outdated();
        }
    }

    /// The limit of each of the gateway's own fields for which eBay has one, and eBay's count of its calls.
    pub(in crate::ebay) async fn daily_graphql_rates(&self) -> Vec<Usage> {
        if !self.app.whole_listings {
            return Vec::new();
        }
        self.refresh_windows().await;
        let known = self.field_limits.lock();
        OWN_FIELDS.iter().filter_map(|(field, api)| known.daily_rate(field, *api)).collect()
    }

    /// Asks eBay which of the gateway's own fields have a limit.
    pub async fn limited_apis(&self) -> Result<Vec<Api>> {
        let known = Known { windows: self.read_windows().await?, ..Known::default() };
        let rates = OWN_FIELDS.iter().filter_map(|(field, api)| known.daily_rate(field, *api));
        Ok(rates.map(|usage| usage.api).collect())
    }

    async fn read_windows(&self) -> Result<Vec<Window>> {
        let body = request(include_str!("rate_limits.graphql"), json!({"input": {}}));
        Ok(windows(&self.graphql(&self.own_grant(Purpose::Request), None, body).await?.data))
    }

    async fn refresh_windows(&self) {
        let _turn = self.field_limits.reading.lock().await;
        if !self.field_limits.lock().is_old() {
            return;
        }
        let windows = self.read_windows().await;
        let mut known = self.field_limits.lock();
        match windows {
            Ok(windows) => known.windows = windows,
            Err(error) => {
                info!(app = self.app.name, %error, "cannot read eBay's limits for GraphQL, so the last known ones apply")
            }
        }
        (known.read_at, known.is_outdated) = (Some(Instant::now()), false);
    }
}

fn windows(data: &Value) -> Vec<Window> {
    let mut windows = Vec::new();
    for limit in Field::of(data).get("applicationApiRateLimits/apiRateLimits").each() {
        let targets = limit.get("rateLimitTarget").text().unwrap_or_default();
        let fields = HashSet::from_iter(targets.split(',').map(|it| it.trim().to_owned()));
        windows.extend(limit.get("rates").each().filter_map(|rate| {
            Some(Window {
                fields: fields.clone(),
                limit: rate.get("limit").count().unwrap_or(0),
                remaining: rate.get("remaining").integer()?.try_into().unwrap_or(0),
                seconds: rate.get("timeWindow").count().unwrap_or(0),
                reset_at: rate.get("resetAt").time()?,
            })
        }));
    }
    windows
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lower_work_leaves_the_end_of_each_short_window_to_higher_work() {
        let at = |seconds| Timestamp(chrono::DateTime::from_timestamp(seconds, 0).unwrap());
        let rate = json!({"limit": 100, "remaining": "100", "timeWindow": 60, "resetAt": at(60)});
        let limits = json!([{"rateLimitTarget": "a, sellerListingSearch", "rates": [rate]}]);
        let windows = windows(&json!({"applicationApiRateLimits": {"apiRateLimits": limits}}));
        let mut known = Known { windows, ..Known::default() };
        for now in [at(0), at(60), at(200)] {
            let calls = [Priority::Low, Priority::Medium, Priority::High].map(|priority| {
                (0..)
                    .take_while(|_| known.spend(&["a".to_owned()], Some(priority), now).is_ok())
                    .count()
            });
            assert_eq!(calls, [90, 5, 5]);
        }
        assert_eq!(known.daily_rate("a", Api::Listings).unwrap().limit, 144_000);
    }
}
