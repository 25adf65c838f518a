//! eBay's daily limits of calls, and how much of each the gateway allows itself. No I/O.

use chrono::{DateTime, Datelike, NaiveDate, NaiveTime, TimeDelta, Utc, Weekday};
use serde::{Deserialize, Serialize};

use super::Priority;

/// What eBay counts under one limit, for all of an application's sellers together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Api {
    Trading,
    Fulfillment,
    Notification,
    Identity,
    Analytics,
    ApplicationTokens,
    ConsentCodes,
    SellerTokens,
    KeyManagement,
    /// Reading listings through GraphQL.
    Listings,
    /// Setting stock and ending listings through GraphQL.
    Stock,
    Inventory,
}

/// What a call is for. That decides which part of a daily limit it may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Purpose {
    /// Fetching the key that verifies a notification.
    Key,
    /// Fetching an order that a notification or the operator has named.
    Order,
    /// Reading a listing that a notification or an order has named.
    Listing,
    Shipment,
    /// Stock that goes down, and reading back what was written.
    Stock,
    /// Whatever else an operator or a seller asks for, such as subscriptions.
    Request,
    /// Polling, and checks that are repeated. They may use three quarters of the budget.
    Background,
    /// Asking again for an order that eBay does not know. That may use a tenth of the budget.
    UnknownOrder,
    /// What the application asks for through the gateway. It is no part of the gateway's budget.
    Application,
}

impl Purpose {
    pub fn priority(self) -> Priority {
        match self {
            Self::Key => Priority::Intake,
            Self::Order | Self::UnknownOrder | Self::Listing => Priority::High,
            Self::Shipment | Self::Stock => Priority::Medium,
            Self::Request | Self::Background | Self::Application => Priority::Low,
        }
    }
}

/// One app's calls to one API today.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Usage {
    pub api: Api,
    pub used: u64,
    #[serde(skip)]
    pub background: u64,
    #[serde(skip)]
    pub retries: u64,
    /// The application's calls: those through the gateway, and others as far as eBay has said.
    pub used_by_others: u64,
    /// eBay's limit.
    pub limit: u64,
}

impl Api {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Trading => "trading",
            Self::Fulfillment => "fulfillment",
            Self::Notification => "notification",
            Self::Identity => "identity",
            Self::Analytics => "analytics",
            Self::ApplicationTokens => "application_tokens",
            Self::ConsentCodes => "consent_codes",
            Self::SellerTokens => "seller_tokens",
            Self::KeyManagement => "key_management",
            Self::Listings => "listings",
            Self::Stock => "stock",
            Self::Inventory => "inventory",
        }
    }

    /// The limit of an application that eBay has not given more.
    pub fn published_limit(self) -> u64 {
        match self {
            Self::Trading | Self::Identity | Self::Analytics => 5000,
            // eBay publishes none for GraphQL. This is what it allows for the API that GraphQL replaces.
            Self::Listings | Self::Stock => 5000,
            Self::Inventory => 2_000_000,
            Self::Fulfillment => 100_000,
            Self::Notification | Self::ConsentCodes => 10_000,
            // eBay publishes none for signing keys.
            Self::ApplicationTokens | Self::KeyManagement => 1000,
            Self::SellerTokens => 50_000,
        }
    }
}

impl Usage {
    pub fn unused(api: Api) -> Self {
        Self {
            api,
            used: 0,
            background: 0,
            retries: 0,
            used_by_others: 0,
            limit: api.published_limit(),
        }
    }

    /// The calls for this purpose that a day allows. `share` is `reconcile.quota_share`.
    pub fn budget(self, share: f64, purpose: Purpose) -> u64 {
        let budget = (self.limit as f64 * share) as u64;
        match purpose {
            Purpose::Background => budget * 3 / 4,
            Purpose::UnknownOrder => budget / 10,
            Purpose::Application => self.limit,
            _ => budget,
        }
    }

    /// The calls for this purpose that are left today. Each priority leaves the last calls to those above it.
    pub fn left(self, share: f64, purpose: Purpose) -> u64 {
        let percent_of_budget = match purpose.priority() {
            Priority::Intake | Priority::High => 0,
            Priority::Medium => 10,
            Priority::Low => 15,
        };
        let at_ebay = self.left_at_ebay().saturating_sub(reserve(self.limit, purpose.priority()));
        let used = match purpose {
            Purpose::Application => return at_ebay,
            Purpose::Background => self.background,
            Purpose::UnknownOrder => self.retries,
            _ => self.used,
        };
        let whole = self.budget(share, Purpose::Order);
        let in_all = whole.saturating_sub(self.used + whole * percent_of_budget / 100);
        self.budget(share, purpose).saturating_sub(used).min(in_all).min(at_ebay)
    }

    fn left_at_ebay(self) -> u64 {
        self.limit.saturating_sub(self.used + self.used_by_others)
    }

    /// With `calls` more calls for this purpose, or with fewer.
    pub fn counting(self, purpose: Purpose, calls: i64) -> Self {
        let add =
            |count: u64, applies: bool| count.saturating_add_signed(calls * i64::from(applies));
        Self {
            used: add(self.used, purpose != Purpose::Application),
            used_by_others: add(self.used_by_others, purpose == Purpose::Application),
            background: add(self.background, purpose == Purpose::Background),
            retries: add(self.retries, purpose == Purpose::UnknownOrder),
            ..self
        }
    }
}

/// How many calls of a limit this priority leaves to those above it.
pub fn reserve(limit: u64, priority: Priority) -> u64 {
    match priority {
        Priority::Intake | Priority::High => 0,
        Priority::Medium => limit / 20,
        Priority::Low => limit / 10,
    }
}

/// The next midnight in Pacific time, when eBay's limits start again.
pub fn next_reset(now: DateTime<Utc>) -> DateTime<Utc> {
    let midnight = |day: NaiveDate| {
        let sunday =
            |month, nth| NaiveDate::from_weekday_of_month_opt(day.year(), month, Weekday::Sun, nth);
        // The clocks change two hours after midnight.
        let is_summer = sunday(3, 2) < Some(day) && Some(day) <= sunday(11, 1);
        day.and_time(NaiveTime::MIN).and_utc() + TimeDelta::hours(if is_summer { 7 } else { 8 })
    };
    now.date_naive().iter_days().map(midnight).find(|time| *time > now).unwrap_or(now)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_day_ends_at_midnight_pacific_in_winter_and_in_summer() {
        let cases = [
            ("2027-01-05T07:59:59Z", "2027-01-05T08:00:00Z"),
            ("2027-01-05T08:00:00Z", "2027-01-06T08:00:00Z"),
            ("2027-03-14T09:00:00Z", "2027-03-15T07:00:00Z"),
            ("2027-11-07T06:00:00Z", "2027-11-07T07:00:00Z"),
            ("2027-11-07T07:00:00Z", "2027-11-08T08:00:00Z"),
        ];
        for (now, reset) in cases {
            assert_eq!(next_reset(now.parse().unwrap()), reset.parse::<DateTime<Utc>>().unwrap());
        }
    }

    #[test]
    fn polling_and_retries_leave_calls_for_fetching() {
        let usage = Usage {
            used: 68_000,
            background: 60_000,
            retries: 8000,
            ..Usage::unused(Api::Fulfillment)
        };
        let purposes = [Purpose::Order, Purpose::Background, Purpose::UnknownOrder];
        assert_eq!(purposes.map(|purpose| usage.left(0.8, purpose)), [12_000, 0, 0]);
    }

    #[test]
    fn no_amount_of_lower_work_takes_the_last_calls_of_higher_work() {
        let lowest = [Purpose::Request, Purpose::Background, Purpose::Application];
        let use_up =
            |usage: Usage, purpose| usage.counting(purpose, usage.left(0.8, purpose) as i64);
        for first in 0..lowest.len() {
            let purposes = lowest.iter().cycle().skip(first).take(lowest.len()).copied();
            let usage = purposes.fold(Usage::unused(Api::Fulfillment), use_up);
            assert!(usage.left(0.8, Purpose::Shipment) >= 4000, "{usage:?}");
            assert!(
                use_up(usage, Purpose::Shipment).left(0.8, Purpose::Order) >= 5000,
                "{usage:?}"
            );
        }
    }
}
