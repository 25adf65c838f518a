//! Polling eBay for the orders and listings whose notifications did not arrive.
//!
//! A cursor moves only after all events of its window are stored, and the store drops what is known.
//! So a crash repeats a window and never skips one.

use std::sync::Arc;

use anyhow::{Result, bail};
use chrono::{DateTime, TimeDelta, Utc};
use serde::Serialize;
use tracing::{info, warn};

use crate::{
    context::Context,
    ebay::{self, Client, Grant},
    event::{Event, Timestamp},
    notification::normalize::{Arrival, Poll},
    sellers::tokens,
    store::{Feed, Record, Seller, Stored},
    text,
};

/// Each window begins this long before the last one ended, as eBay advises.
const OVERLAP: TimeDelta = TimeDelta::minutes(2);
/// A little inside eBay's limits.
const ORDER_SPAN: TimeDelta = TimeDelta::days(29);
const LISTING_SPAN: TimeDelta = TimeDelta::hours(47);
/// Nothing older is published, since the store no longer knows what was published then, or who was erased.
pub const HORIZON: TimeDelta = TimeDelta::days(30);
/// So many listings mean that eBay has cut its answer.
const CUT: usize = 3000;
const MAX_PAGES: u32 = 2000;
/// A shorter window is not split: eBay's times have whole seconds.
const SHORTEST_SPAN: TimeDelta = TimeDelta::seconds(1);
/// A cursor that is further ahead of eBay's time was set by a wrong clock.
const CURSOR_TOLERANCE: TimeDelta = TimeDelta::minutes(1);
/// The events that are stored in one transaction.
const BATCH: usize = 50;
const LEFT_OUT: &str =
    "not polled, because eBay's daily limit of calls is used up; the next round starts here";

/// What polling one seller came to.
#[derive(Debug, Serialize)]
pub struct Polled {
    pub app: String,
    pub seller: String,
    pub published: usize,
    pub errors: Vec<String>,
}

struct Polling<'a> {
    context: &'a Context,
    ebay: &'a Client,
    seller: &'a Seller,
    grant: Arc<Grant>,
    published: usize,
}

/// Polls an app's sellers, or one of them, from their cursors or from `since` if that is earlier.
/// Whoever has waited longest goes first, so a round that the daily limit ends starves nobody.
pub async fn round(
    context: &Context,
    ebay: &Client,
    only: Option<&str>,
    since: Option<Timestamp>,
    retry_suspended: bool,
) -> Result<Vec<Polled>> {
    let mut sellers = context.store.sellers(&ebay.app.name, ebay.app.environment).await?;
    sellers.retain(|seller| {
        only.is_none_or(|name| seller.name.eq_ignore_ascii_case(name))
            && (retry_suspended || seller.suspended_at.is_none())
    });
    sellers.sort_by_key(|seller| seller.polled_at);
    let (mut report, mut is_over_quota) = (Vec::new(), false);
    for seller in &sellers {
        let mut row = Polled {
            app: seller.app.clone(),
            seller: seller.name.clone(),
            published: 0,
            errors: Vec::new(),
        };
        if is_over_quota {
            row.errors.push(LEFT_OUT.to_owned());
        } else {
            let errors;
            (row.published, errors) = poll_seller(context, ebay, seller, since).await?;
            is_over_quota = errors.iter().any(is_quota_error);
            row.errors = errors.iter().map(ToString::to_string).collect();
            row.errors.dedup();
        }
        report.push((seller.id, row));
    }
    report.sort_by_key(|(id, _)| *id);
    Ok(report.into_iter().map(|(_, row)| row).collect())
}

/// Returns how many events it published, and what failed.
async fn poll_seller(
    context: &Context,
    ebay: &Client,
    seller: &Seller,
    since: Option<Timestamp>,
) -> Result<(usize, Vec<anyhow::Error>)> {
    if seller.suspended_at.is_some()
        && let Err(error) = tokens::check(&context.store, ebay, seller).await?
    {
        return Ok((0, vec![error.into()]));
    }
    ebay.sync_clock().await;
    let mut polling = Polling { context, ebay, seller, grant: ebay.grant(seller), published: 0 };
    let mut errors = Vec::new();
    for feed in [Feed::Orders, Feed::Listings] {
        let Err(error) = polling.catch_up(feed, since).await else { continue };
        context.metrics.poll_failure();
        if let Some(ebay::Error::Credential) = error.downcast_ref() {
            tokens::suspend(&context.store, seller).await?;
            return Ok((polling.published, vec![error]));
        }
        errors.push(error);
        if errors.iter().any(is_quota_error) {
            break;
        }
    }
    // eBay's message may quote the seller.
    let error =
        errors.first().map(|it| text::masked(&it.to_string(), seller.user.username.as_deref()));
    let (app, published) = (&seller.app, polling.published);
    if let Some(error) = &error {
        warn!(app, seller = seller.id, error, "a poll failed");
    }
    if published > 0 {
        info!(app, seller = seller.id, published, "polling found changes that had no notification");
    }
    context.store.finish_poll(seller.id, !errors.iter().any(is_quota_error), error).await?;
    Ok((published, errors))
}

fn is_quota_error(error: &anyhow::Error) -> bool {
    error.downcast_ref().is_some_and(ebay::Error::is_over_quota)
}

impl Polling<'_> {
    async fn catch_up(&mut self, feed: Feed, since: Option<Timestamp>) -> Result<()> {
        let now = self.ebay.now();
        let (cursor, longest) = match feed {
            Feed::Orders => (self.seller.orders_until, ORDER_SPAN),
            Feed::Listings => (self.seller.listings_until, LISTING_SPAN),
        };
        let asked = since.map_or(now, |since| since.0);
        let floor = self.seller.added_at.0.min(asked).max(now - HORIZON);
        // Nothing says where a cursor in the future stood before, so all is read again.
        let cursor = if cursor.0 > now + CURSOR_TOLERANCE { floor } else { cursor.0 };
        let mut from = (cursor - OVERLAP).min(asked).max(now - HORIZON);
        let (end, mut span) = (now - self.context.config.reconcile_lag, longest);
        while from < end {
            let to = end.min(from + span);
            let can_split = to - from > SHORTEST_SPAN;
            let window = [from, to].map(Timestamp);
            let mut is_whole = self.read(feed, window, floor, true).await?;
            if !is_whole && !can_split && feed == Feed::Listings {
                is_whole = self.read(feed, window, floor, false).await?;
            }
            if is_whole {
                self.set_cursor(feed, to).await?;
                (from, span) = (to, longest.min(span * 2));
            } else if can_split {
                span = (to - from) / 2;
            } else {
                // Asking again would never get further.
                self.set_cursor(feed, to + OVERLAP).await?;
                bail!(
                    "more changed in the second at {} than eBay gives in one answer, so some of it was missed",
                    window[0]
                );
            }
        }
        Ok(())
    }

    async fn set_cursor(&self, feed: Feed, until: DateTime<Utc>) -> Result<()> {
        // The answer that has just come may have corrected the clock.
        let now = self.ebay.now();
        let [until, latest] = [until.min(now), now + CURSOR_TOLERANCE].map(Timestamp);
        Ok(self.context.store.set_cursor(self.seller.id, feed, until, latest).await?)
    }

    /// Publishes what changed in the window. False if the window has to be split.
    async fn read(
        &mut self,
        feed: Feed,
        window: [Timestamp; 2],
        floor: DateTime<Utc>,
        with_variations: bool,
    ) -> Result<bool> {
        let is_whole = match feed {
            Feed::Orders => self.orders(window, floor).await,
            Feed::Listings => self.listings(window, floor, with_variations).await,
        };
        match is_whole {
            Err(error) if matches!(error.downcast_ref(), Some(ebay::Error::TooLarge)) => Ok(false),
            other => other,
        }
    }

    /// False if the list changed between two pages. An order that changes leaves the window, and
    /// another can then slip onto a page that has been read.
    async fn orders(&mut self, window: [Timestamp; 2], floor: DateTime<Utc>) -> Result<bool> {
        let mut first_total = None;
        for page in 1..=MAX_PAGES {
            let response = self.ebay.orders(&self.grant, window, page).await?;
            let root = response.root()?;
            let orders = root.all("OrderArray").flat_map(|array| array.all("Order"));
            self.publish(orders.flat_map(|order| self.poll().order(order)).collect(), floor)
                .await?;
            let total =
                root.all("PaginationResult").find_map(|it| it.text_of("TotalNumberOfEntries"));
            let total = total.map(str::to_owned);
            if *first_total.get_or_insert(total.clone()) != total {
                break;
            } else if root.text_of("HasMoreOrders") != Some("true") {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// False if eBay has cut the answer.
    async fn listings(
        &mut self,
        window: [Timestamp; 2],
        floor: DateTime<Utc>,
        with_variations: bool,
    ) -> Result<bool> {
        let response = self.ebay.seller_events(&self.grant, window, with_variations).await?;
        let root = response.root()?;
        let items: Vec<_> = root.all("ItemArray").flat_map(|array| array.all("Item")).collect();
        for items in items.chunks(100) {
            self.publish(
                items.iter().filter_map(|item| self.poll().listing(item)).collect(),
                floor,
            )
            .await?;
        }
        Ok(items.len() < CUT)
    }

    fn poll(&self) -> Poll<'_> {
        let app = &self.ebay.app;
        Poll {
            seller: &self.seller.user,
            arrival: Arrival { app: &app.name, environment: app.environment, at: Utc::now() },
        }
    }

    async fn publish(&mut self, mut events: Vec<Event>, floor: DateTime<Utc>) -> Result<()> {
        // eBay's times have whole seconds. A revision has no time of eBay's.
        events.retain(|event| {
            event.time.0.timestamp() >= floor.timestamp()
                || event.time == event.data.origin.received_at
        });
        let records = events.into_iter().map(Record::new).collect::<Result<Vec<_>, _>>()?;
        let mut records = records.into_iter().peekable();
        while records.peek().is_some() {
            let batch = records.by_ref().take(BATCH).collect();
            for stored in self.context.store.insert_polled(batch).await? {
                let is_new = matches!(stored, Stored::New(_));
                self.published += usize::from(is_new);
                self.context
                    .metrics
                    .notification("poll", if is_new { "stored" } else { "duplicate" });
            }
        }
        Ok(())
    }
}
