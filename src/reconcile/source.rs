//! What is polled, through which API, and how often. No I/O.

use std::time::Duration;

use serde::Serialize;

use crate::{
    config::{App, Reconcile},
    model::{
        Feed, Seller,
        quota::{Api, Purpose, Usage},
    },
    secret::Credential,
};

const DAY: f64 = 86_400.0;
/// The part of its budget that polling plans for. The rest is for further pages and for retries.
const PLANNED_SHARE: f64 = 0.9;
/// How long a seller's access token is used.
const TOKEN_SECONDS: f64 = 6480.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    /// Whole orders.
    Fulfillment,
    /// The lines of orders, for a seller to whom whole orders do not apply.
    TradingOrders,
    /// What GetSellerEvents has, for a seller to whom whole listings do not apply.
    Listings,
    WholeListings,
}

/// How often one source is polled for each of its sellers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interval {
    pub source: Source,
    pub sellers: usize,
    /// What the settings ask for.
    pub desired: Duration,
    /// The same, or longer where the daily limits demand it.
    pub effective: Duration,
}

impl Source {
    pub fn of(feed: Feed, app: &App, seller: &Seller) -> Self {
        match feed {
            Feed::Orders if app.whole_orders && seller.whole_orders_since.is_some() => {
                Self::Fulfillment
            }
            Feed::Orders => Self::TradingOrders,
            Feed::Listings if app.whole_listings && seller.whole_listings_since.is_some() => {
                Self::WholeListings
            }
            Feed::Listings => Self::Listings,
        }
    }

    pub fn feed(self) -> Feed {
        match self {
            Self::Fulfillment | Self::TradingOrders => Feed::Orders,
            Self::Listings | Self::WholeListings => Feed::Listings,
        }
    }

    pub fn api(self) -> Api {
        match self {
            Self::Fulfillment => Api::Fulfillment,
            Self::TradingOrders | Self::Listings => Api::Trading,
            Self::WholeListings => Api::Listings,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Fulfillment => "whole orders",
            Self::TradingOrders => "order lines",
            Self::Listings => "listings",
            Self::WholeListings => "whole listings",
        }
    }
}

/// The sources that `serve` polls, each with its interval before any stretching.
pub fn desired(settings: Reconcile, app: &App, sellers: &[Seller]) -> Vec<Interval> {
    let sources = [
        (Source::Fulfillment, settings.every),
        (Source::TradingOrders, settings.every),
        (Source::Listings, settings.listings_every),
        (Source::WholeListings, settings.listings_every),
    ];
    let intervals = sources.into_iter().filter_map(|(source, desired)| {
        let sellers =
            sellers.iter().filter(|it| Source::of(source.feed(), app, it) == source).count();
        desired.filter(|_| sellers > 0).map(|desired| Interval {
            source,
            sellers,
            desired,
            effective: desired,
        })
    });
    intervals.collect()
}

/// A warning if any of these sellers' orders are polled with GetOrders, which eBay is ending.
pub fn get_orders_warning(app: &App, sellers: &[Seller]) -> Option<String> {
    let cure = match app.whole_orders {
        true => "Those sellers must consent again, with `baygate sellers add NAME`".to_owned(),
        false => format!("Turn on whole orders with the table `[apps.{}.orders]`", app.name),
    };
    let count = sellers
        .iter()
        .filter(|it| Source::of(Feed::Orders, app, it) == Source::TradingOrders)
        .count();
    (count > 0).then(|| {
        format!("eBay ends GetOrders on 2027-06-30, and `{}` polls {count} of its sellers with it. {cure}.", app.name)
    })
}

pub fn count_oauth(sellers: &[Seller]) -> usize {
    sellers.iter().filter(|it| matches!(it.token.credential, Credential::Refresh(_))).count()
}

/// Stretches the intervals so that polling fits into a whole day, and also into what is left of
/// today once fetching has had its part.
pub fn stretch(
    intervals: &mut [Interval],
    oauth_sellers: usize,
    usages: &[Usage],
    share: f64,
    time_left: Duration,
) {
    let calls_per_second = |usage: &Usage| {
        let seconds_left = time_left.as_secs_f64().max(1.0);
        let daily = usage.budget(share, Purpose::Background) as f64 * PLANNED_SHARE / DAY;
        // Fetching is expected to go on as it has today. Its first hour says too little.
        let fetching = (usage.used - usage.background.min(usage.used)) as f64
            / (DAY - seconds_left).max(3600.0);
        let unclaimed = usage.left(share, Purpose::Order) as f64 - fetching * seconds_left;
        let left = unclaimed.min(usage.left(share, Purpose::Background) as f64);
        // However little is left, polling keeps a tenth of its rate. The budget itself stops it.
        daily.min((left / seconds_left).max(daily / 10.0))
    };
    let desired: Vec<_> = intervals
        .iter()
        .map(|it| (it.source.api(), it.sellers as f64 / it.desired.as_secs_f64()))
        .collect();
    for interval in intervals {
        let mut seconds = interval.desired.as_secs_f64();
        for usage in usages {
            let allowed = calls_per_second(usage).max(1.0 / DAY);
            let demand: f64 =
                desired.iter().filter(|(api, _)| *api == usage.api).map(|(_, rate)| rate).sum();
            let per_token = oauth_sellers as f64 / allowed;
            seconds = seconds.max(match usage.api {
                api if api == interval.source.api() => {
                    interval.desired.as_secs_f64() * demand / allowed
                }
                // Beyond a token's lifetime, each poll needs a new one.
                Api::SellerTokens if per_token > TOKEN_SECONDS => per_token,
                _ => 0.0,
            });
        }
        interval.effective = Duration::from_secs(seconds.ceil() as u64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn minutes(sellers: usize, fulfillment: Usage, hours_left: u64) -> [u64; 2] {
        let interval = |source, minutes| {
            let desired = Duration::from_mins(minutes);
            Interval { source, sellers, desired, effective: desired }
        };
        let mut intervals = [interval(Source::Fulfillment, 15), interval(Source::Listings, 360)];
        let usages = [fulfillment, Usage::unused(Api::Trading), Usage::unused(Api::SellerTokens)];
        stretch(&mut intervals, sellers, &usages, 0.8, Duration::from_hours(hours_left));
        intervals.map(|interval| interval.effective.as_secs() / 60)
    }

    #[test]
    fn intervals_stretch_to_fit_the_limits() {
        let unused = Usage::unused(Api::Fulfillment);
        assert_eq!(minutes(100, unused, 24), [15, 360]);
        // 54,000 and 2,700 calls a day.
        assert_eq!(minutes(1000, unused, 24), [26, 533]);
        // 27,000 tokens a day.
        assert_eq!(minutes(5000, unused, 24)[0], 266);
    }

    #[test]
    fn fetching_comes_first() {
        // By noon, fetching has used 22,000 calls. That leaves 9,000 for the afternoon's polling.
        let usage = Usage { used: 49_000, background: 27_000, ..Usage::unused(Api::Fulfillment) };
        assert_eq!(minutes(1000, usage, 12)[0], 80);
    }
}
