//! Sellers as the operator sees them: their rows, their polling, and what needs attention.

use std::{collections::BTreeMap, time::Duration};

use chrono::TimeDelta;
use serde::Serialize;

use super::counted;
use crate::{
    config::{App, Config},
    ebay::scopes,
    event::Timestamp,
    model::Seller,
    reconcile::{self, source::Source},
    store::{self, Store},
};

/// How long before a token expires `status` warns of it.
const EXPIRY_WARNING: TimeDelta = TimeDelta::days(30);

#[derive(Serialize)]
pub struct SellerRow {
    pub app: String,
    pub name: String,
    pub username: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_id: Option<String>,
    pub state: &'static str,
    pub token: &'static str,
    pub missing_scopes: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_expires_at: Option<Timestamp>,
    pub added_at: Timestamp,
    pub polled_until: Timestamp,
    pub last_poll_at: Option<Timestamp>,
    /// To the minute.
    pub last_event_at: Option<Timestamp>,
    /// With whole listings, when the last sweep began that has ended. It is absent until the baseline is complete.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub listings_swept_at: Option<Timestamp>,
    /// Whether the gateway is still trying to subscribe the seller, and why its last attempt failed.
    pub subscription_pending: bool,
    pub subscription_error: Option<String>,
    /// Whether the token cannot be decrypted with `store.key`.
    pub token_locked: bool,
}

/// How often one source is polled.
#[derive(Serialize)]
pub struct PollingRow {
    pub app: String,
    pub source: Source,
    pub sellers: usize,
    pub interval_seconds: u64,
    /// Whether the daily limits make the interval longer than the settings ask for.
    pub is_stretched: bool,
}

/// All of one app's sellers, summed up.
#[derive(Default, Serialize)]
pub struct SellerHealth {
    /// Each as `app/name`.
    pub suspended_sellers: Vec<String>,
    pub sellers_needing_consent: Vec<String>,
    /// Those with whole listings whose baseline is not complete, and those whose listings cannot be read.
    pub sellers_without_baseline: Vec<String>,
    pub sellers_with_listing_errors: Vec<String>,
    pub polling: Vec<PollingRow>,
    /// Of any seller, whether or not it found anything.
    #[serde(skip)]
    pub last_poll_at: Option<Timestamp>,
    #[serde(skip)]
    pub attention: Vec<String>,
    #[serde(skip)]
    pub warnings: Vec<String>,
}

impl SellerRow {
    pub fn of(seller: Seller, config: &Config) -> Self {
        let listings = Some(seller.listings.until).filter(|_| config.reconcile.listings);
        Self {
            state: seller.state(),
            missing_scopes: scopes::missing(
                &seller.token,
                config.select_one(Some(&seller.app)).ok().map(|app| &**app),
            ),
            token: if seller.token.credential.is_oauth() { "oauth" } else { "auth_n_auth" },
            token_locked: seller.token.credential.is_locked(),
            last_poll_at: seller.orders.polled_at,
            last_event_at: seller.last_event_at,
            listings_swept_at: seller.swept_at,
            subscription_pending: seller.subscription.is_some(),
            subscription_error: seller.subscription.and_then(|job| job.error),
            token_expires_at: seller.token.expires_at,
            app: seller.app,
            name: seller.name,
            username: seller.user.username,
            user_id: seller.user.user_id,
            added_at: seller.added_at,
            polled_until: seller.orders.until.min(listings.unwrap_or(seller.orders.until)),
        }
    }

    /// What most needs attention, or nothing.
    pub fn note(&self) -> String {
        match &self.subscription_error {
            _ if self.token_locked => "the token cannot be decrypted".to_owned(),
            Some(error) => format!("not subscribed yet: {error}"),
            None if self.missing_scopes.is_empty() => String::new(),
            None if self.missing_scopes.iter().any(|it| it == scopes::ORDERS) => {
                "needs new consent for whole orders".to_owned()
            }
            None => {
                let names = self.missing_scopes.iter().map(|scope| scopes::short(scope));
                format!("needs new consent for {}", Vec::from_iter(names).join(", "))
            }
        }
    }
}

impl std::fmt::Display for PollingRow {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let interval = humantime::format_duration(Duration::from_secs(self.interval_seconds));
        let note = if self.is_stretched { ", stretched to fit eBay's daily limits" } else { "" };
        write!(
            f,
            "{} of {} every {interval}{note}",
            self.source.name(),
            counted(self.sellers, "seller")
        )
    }
}

impl SellerHealth {
    pub async fn of(store: &Store, config: &Config, apps: &[&App]) -> Result<Self, store::Error> {
        let (mut health, mut expiring, mut poll_errors) =
            (Self::default(), Vec::new(), BTreeMap::<_, Vec<_>>::new());
        let (mut locked, mut unsubscribed, mut without_listings) =
            (Vec::new(), Vec::new(), Vec::new());
        let mut unheard = Vec::new();
        let (read_errors, mut by_read_error) =
            (store.listing_errors().await?, BTreeMap::<_, Vec<_>>::new());
        let read_errors = BTreeMap::from_iter(read_errors);
        let full_name = |seller: &Seller| format!("{}/{}", seller.app, seller.name);
        for app in apps {
            let sellers = store.sellers(&app.name, app.environment).await?;
            let polls = sellers.iter().map(|it| it.orders.polled_at.max(it.listings.polled_at));
            health.last_poll_at = polls.fold(health.last_poll_at, Option::max);
            locked
                .extend(sellers.iter().filter(|it| it.token.credential.is_locked()).map(full_name));
            unsubscribed.extend(
                sellers
                    .iter()
                    .filter(|it| it.subscription.as_ref().is_some_and(|job| job.error.is_some()))
                    .map(full_name),
            );
            let (suspended, active): (Vec<_>, Vec<_>) =
                sellers.into_iter().partition(|it| it.suspended_at.is_some());
            health.suspended_sellers.extend(suspended.iter().map(full_name));
            for seller in &active {
                if config.reconcile.every.is_none()
                    && app.subscriptions.of_seller(&seller.name).is_empty()
                {
                    unheard.push(full_name(seller));
                }
                if app.whole_orders && scopes::lacks(&seller.token, scopes::ORDERS) {
                    health.sellers_needing_consent.push(full_name(seller));
                }
                if app.whole_listings && scopes::lacks(&seller.token, scopes::LISTINGS) {
                    without_listings.push(full_name(seller));
                } else if app.whole_listings && seller.swept_at.is_none() {
                    health.sellers_without_baseline.push(full_name(seller));
                }
                if let Some(error) = read_errors.get(&seller.id) {
                    health.sellers_with_listing_errors.push(full_name(seller));
                    by_read_error.entry(error).or_default().push(full_name(seller));
                }
                if let Some(time) =
                    seller.token.expires_at.filter(|it| it.0 - store.now() < EXPIRY_WARNING)
                {
                    expiring.push(format!("{} on {}", full_name(seller), time.0.date_naive()));
                }
                let listings_error =
                    seller.listings.error.as_ref().filter(|_| config.reconcile.listings);
                if let Some(error) = seller.orders.error.as_ref().or(listings_error) {
                    poll_errors.entry(error.clone()).or_default().push(full_name(seller));
                }
            }
            health.warnings.extend(
                config.reconcile.every.and(reconcile::source::get_orders_warning(app, &active)),
            );
            let intervals = reconcile::intervals(store, config, app, &active).await?;
            health.polling.extend(intervals.into_iter().map(|interval| PollingRow {
                app: app.name.clone(),
                source: interval.source,
                sellers: interval.sellers,
                interval_seconds: interval.effective.as_secs(),
                is_stretched: interval.effective > interval.desired,
            }));
        }
        if !unheard.is_empty() {
            health.warnings.push(format!(
                "The settings have no subscription and no polling for {}, so they bring no order. Set `subscriptions.topics` or \
                 `reconcile.every`. If this host has only `init`'s .env, give it what `baygate config --env --secrets` prints.",
                listed(&unheard)
            ));
        }
        if !without_listings.is_empty() {
            health.warnings.push(format!(
                "New consent is needed for whole listings: {}. Run `baygate sellers add NAME`. Until then, their sales give no `ebay.stock.sold`.",
                listed(&without_listings)
            ));
        }
        let read_failures = by_read_error.into_iter().map(|(error, names)| {
            format!(
                "Listings cannot be read for {}, and the gateway keeps trying: {error}.",
                listed(&names)
            )
        });
        let lines = [
            (
                "Suspended, because eBay rejects the token",
                &health.suspended_sellers,
                "Check the keyset, or get a new token with `baygate sellers add NAME`. The gateway keeps trying the old one for 30 days.",
            ),
            (
                "New consent is needed for whole orders",
                &health.sellers_needing_consent,
                "Run `baygate sellers add NAME`. Until then, their orders give no `ebay.order.paid`.",
            ),
            (
                "The token cannot be decrypted",
                &locked,
                "Set `store.key` or `store.previous_key` to the key that encrypted it. If that is lost, connect the seller again.",
            ),
            (
                "Not subscribed yet",
                &unsubscribed,
                "`baygate sellers list` says why. The gateway keeps trying.",
            ),
            ("The token expires soon", &expiring, "Get a new one with `baygate sellers add NAME`."),
        ];
        let lines = lines.into_iter().filter(|(_, names, _)| !names.is_empty());
        let failures = poll_errors.into_iter().map(|(error, names)| {
            format!(
                "The last poll failed for {}: {error}. `baygate reconcile` tries again.",
                listed(&names)
            )
        });
        health.attention = lines
            .map(|(what, names, fix)| format!("{what}: {}. {fix}", listed(names)))
            .chain(failures)
            .chain(read_failures)
            .collect();
        Ok(health)
    }
}

/// The first ten, and how many more there are.
pub fn listed(names: &[String]) -> String {
    match names.split_at_checked(10) {
        Some((first, rest @ [_, ..])) => format!("{} and {} more", first.join(", "), rest.len()),
        _ => names.join(", "),
    }
}
