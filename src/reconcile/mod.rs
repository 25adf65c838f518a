//! Polling eBay for the orders and listings whose notifications did not arrive.

mod feed;
pub mod schedule;
pub mod source;

use std::{
    collections::HashMap,
    sync::{Mutex, PoisonError},
    time::Duration,
};

use anyhow::Result;
use chrono::TimeDelta;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use tokio::time::Instant;
use tracing::{info, warn};

use self::{
    feed::Polling,
    source::{Interval, Source},
};
use crate::{
    config::{App, Config},
    context::Context,
    ebay::{self, Client},
    event::Timestamp,
    model::{
        Feed, Seller,
        quota::{self, Api},
    },
    sellers::{
        self, profile,
        tokens::{self, Checked},
    },
    store::{self, Store},
    tasks, text,
};

/// Nothing older is published: the store no longer knows what was published then, or who was erased.
pub const HORIZON: TimeDelta = TimeDelta::days(30);
/// The sellers that are polled at one time.
const CONCURRENCY: usize = 16;
const LEFT_OUT: &str =
    "not polled, because eBay's daily limit of calls is used up; the next round starts here";

/// What polling one seller came to.
#[derive(Debug, Default, Serialize)]
pub struct Polled {
    pub app: String,
    pub seller: String,
    pub published: usize,
    pub errors: Vec<String>,
}

/// What the polls of an app's sellers share.
struct Round {
    since: Option<Timestamp>,
    /// How long an API is left alone once its daily limit is reached.
    pause: Duration,
    paused_until: Mutex<HashMap<Api, Instant>>,
}

/// Polls an app's sellers once, or one of them, from their cursors or from `since` if that is earlier.
/// Whoever has waited longest goes first, so a round that the daily limit ends starves nobody.
pub async fn once(
    context: &Context,
    ebay: &Client,
    only: Option<&str>,
    since: Option<Timestamp>,
) -> Result<Vec<Polled>> {
    // A command may have other settings than the gateway, so it ends nothing that they have turned off.
    let whole = Vec::from_iter(Feed::ALL.into_iter().filter(|feed| ebay.app.is_whole(*feed)));
    sellers::apply_settings(&context.store, ebay, &whole).await?;
    let mut sellers = context.store.sellers(&ebay.app.name, ebay.app.environment).await?;
    sellers.retain(|seller| only.is_none_or(|name| seller.name.eq_ignore_ascii_case(name)));
    let feeds: &[Feed] =
        if context.config.reconcile.listings { &Feed::ALL } else { &[Feed::Orders] };
    sellers.sort_by_key(|seller| {
        feeds.iter().map(|&feed| seller.feed(feed).polled_at).collect::<Vec<_>>()
    });
    if !sellers.is_empty() {
        ebay.refresh_limits().await?;
    }
    if let Some(warning) = source::get_orders_warning(&ebay.app, &sellers) {
        warn!(target: text::NOTICE, "{warning}");
    }
    let round = &Round::new(since, Duration::from_hours(24));
    let polls = stream::iter(sellers).map(|seller| async move {
        let mut polled = Polled::default();
        if seller.suspended_at.is_some() && round.is_paused(Api::Trading) {
            polled.errors.push(LEFT_OUT.to_owned());
        } else if seller.suspended_at.is_some()
            && let Checked::Failed(error) = tokens::check(context, ebay, &seller).await?
        {
            polled.errors.push(error.to_string());
        } else {
            polled = round.poll(context, ebay, seller.id, feeds).await?;
        }
        anyhow::Ok((seller.id, Polled { app: seller.app, seller: seller.name, ..polled }))
    });
    let mut report: Vec<_> = polls.buffer_unordered(CONCURRENCY).try_collect().await?;
    report.sort_by_key(|(id, _)| *id);
    Ok(report.into_iter().map(|(_, polled)| polled).collect())
}

/// How often `serve` polls these sellers now, given today's use of the limits.
pub async fn intervals(
    store: &Store,
    config: &Config,
    app: &App,
    sellers: &[Seller],
) -> Result<Vec<Interval>, store::Error> {
    let mut intervals = source::desired(config.reconcile, app, sellers);
    let usages = store
        .api_usages(&app.name, [Api::Fulfillment, Api::Trading, Api::Listings, Api::SellerTokens])
        .await?;
    let time_left = (quota::next_reset(store.now()) - store.now()).to_std().unwrap_or_default();
    source::stretch(
        &mut intervals,
        source::count_oauth(sellers),
        &usages,
        config.reconcile.quota_share,
        time_left,
    );
    Ok(intervals)
}

impl Round {
    fn new(since: Option<Timestamp>, pause: Duration) -> Self {
        Self { since, pause, paused_until: Mutex::default() }
    }

    fn is_paused(&self, api: Api) -> bool {
        let paused_until = self.paused_until.lock().unwrap_or_else(PoisonError::into_inner);
        paused_until.get(&api).is_some_and(|until| Instant::now() < *until)
    }

    /// Polls one seller's feeds in turn. Only a failure of the store is an error.
    async fn poll(
        &self,
        context: &Context,
        ebay: &Client,
        id: i64,
        feeds: &[Feed],
    ) -> Result<Polled> {
        let (mut polled, mut feeds) = (Polled::default(), feeds.iter().copied().peekable());
        while let Some(&feed) = feeds.peek()
            && let Some(seller) =
                context.store.seller(id).await?.filter(|it| it.suspended_at.is_none())
        {
            let (source, started) =
                (Source::of(feed, &ebay.app, &seller), Timestamp(context.now()));
            if self.is_paused(source.api()) {
                polled.errors.push(LEFT_OUT.to_owned());
                feeds.next();
                continue;
            }
            let mut polling = Polling::new(context, ebay, &seller, source, self.since);
            let error = polling.catch_up().await.err();
            polled.published += polling.published;

            // The seller is then polled through the Trading API at once.
            if source == Source::Fulfillment
                && matches!(&error, Some(feed::Error::Ebay(cause)) if cause.is_missing_scope())
                && profile::deny_orders(&context.store, &seller).await?
            {
                continue;
            }
            polled.errors.extend(error.as_ref().map(ToString::to_string));
            self.record(context, &seller, source, started, error).await?;
            feeds.next();
        }
        if polled.published > 0 {
            info!(
                app = ebay.app.name,
                seller = id,
                published = polled.published,
                "polling found changes that had no notification"
            );
        }
        polled.errors.dedup();
        Ok(polled)
    }

    async fn record(
        &self,
        context: &Context,
        seller: &Seller,
        source: Source,
        started: Timestamp,
        error: Option<feed::Error>,
    ) -> Result<()> {
        let Some(error) = error else {
            return Ok(context
                .store
                .finish_poll(seller.id, source.feed(), Some(started), None)
                .await?);
        };
        context.metrics.poll_failure();
        let polled_at = match &error {
            feed::Error::Ebay(error @ ebay::Error::Credential) => {
                return Ok(tasks::suspend(context, seller, error).await?);
            }
            feed::Error::Ebay(error) if error.is_over_quota() => {
                let mut paused_until =
                    self.paused_until.lock().unwrap_or_else(PoisonError::into_inner);
                paused_until.insert(source.api(), Instant::now() + self.pause);
                None
            }
            _ => Some(started),
        };
        // eBay's message may quote the seller.
        let error = text::masked(&error.to_string(), seller.user.username.as_deref());
        warn!(app = seller.app, seller = seller.id, source = source.name(), error, "a poll failed");
        Ok(context.store.finish_poll(seller.id, source.feed(), polled_at, Some(error)).await?)
    }
}
