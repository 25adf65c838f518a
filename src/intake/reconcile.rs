//! Polling eBay for what its notifications did not tell.
//!
//! A cursor moves only after all events of its window are stored, and the store drops what is known.
//! So a crash repeats a window and never skips one.

use anyhow::{Result, bail};
use chrono::{DateTime, TimeDelta, Utc};
use futures_util::future::try_join_all;
use serde::Serialize;
use tracing::{info, warn};

use super::{Intake, verify};
use crate::{
    ebay::{self, Client, Grant},
    event::{Event, Timestamp},
    normalize::{Arrival, Poll},
    store::{Feed, Seller, Stored},
};

/// Each window begins this long before the last one ended, as eBay advises.
const OVERLAP: TimeDelta = TimeDelta::minutes(2);
/// A little inside eBay's limits.
const ORDER_SPAN: TimeDelta = TimeDelta::days(29);
const LISTING_SPAN: TimeDelta = TimeDelta::hours(47);
/// Nothing older is published, since the store no longer knows what was told then, or who was erased.
pub const HORIZON: TimeDelta = TimeDelta::days(30);
/// So many listings mean that eBay has cut its answer.
const CUT: usize = 3000;
const MAX_PAGES: u32 = 2000;

/// What polling one seller came to.
#[derive(Debug, Serialize)]
pub struct Polled {
    pub app: String,
    pub seller: String,
    pub published: usize,
    pub errors: Vec<String>,
}

struct Polling<'a> {
    intake: &'a Intake,
    ebay: &'a Client,
    seller: &'a Seller,
    grant: Grant,
    published: usize,
}

impl Intake {
    /// Polls an app's sellers, or one of them, from their cursors or from `since` if that is earlier.
    pub async fn reconcile(
        &self,
        ebay: &Client,
        only: Option<&str>,
        since: Option<Timestamp>,
    ) -> Result<Vec<Polled>> {
        let (app, mut report) = (&ebay.app, Vec::new());
        let sellers = self.store.sellers(&app.name, app.environment).await?;
        for seller in
            sellers.iter().filter(|it| only.is_none_or(|name| it.name.eq_ignore_ascii_case(name)))
        {
            let grant = Grant::seller(seller.credential.clone());
            let mut polling = Polling { intake: self, ebay, seller, grant, published: 0 };
            let mut errors = Vec::new();
            for feed in [Feed::Orders, Feed::Listings] {
                let Err(error) = polling.catch_up(feed, since).await else { continue };
                self.metrics.poll_failure();
                warn!(app = app.name, seller = seller.id, ?feed, %error, "a poll failed");
                errors.push(error.to_string());
                if let Some(error @ ebay::Error::Credential) = error.downcast_ref() {
                    self.heed(seller, error).await?;
                    break;
                }
            }
            let published = polling.published;
            if published > 0 {
                info!(
                    app = app.name,
                    seller = seller.id,
                    published,
                    "polling found what no notification told"
                );
            }
            errors.dedup();
            report.push(Polled {
                app: app.name.clone(),
                seller: seller.name.clone(),
                published,
                errors,
            });
        }
        Ok(report)
    }
}

impl Polling<'_> {
    async fn catch_up(&mut self, feed: Feed, since: Option<Timestamp>) -> Result<()> {
        let now = Utc::now();
        let (cursor, longest) = match feed {
            Feed::Orders => (self.seller.orders_until, ORDER_SPAN),
            Feed::Listings => (self.seller.listings_until, LISTING_SPAN),
        };
        let asked = since.map_or(now, |since| since.0);
        let mut from = (cursor.0 - OVERLAP).min(asked).max(now - HORIZON);
        let floor = self.seller.added_at.0.min(asked).max(now - HORIZON);
        let (end, mut span) = (now - self.intake.config.reconcile_lag, longest);
        while from < end {
            let to = end.min(from + span);
            let window = [from, to].map(Timestamp);
            let is_whole = match feed {
                Feed::Orders => self.orders(window, floor).await?,
                Feed::Listings => self.listings(window, floor).await?,
            };
            if is_whole {
                self.intake.store.set_cursor(self.seller.id, feed, Timestamp(to)).await?;
                (from, span) = (to, longest.min(span * 2));
            } else if to - from > TimeDelta::seconds(1) {
                span = (to - from) / 2;
            } else {
                // Asking again would never get further.
                self.intake.store.set_cursor(self.seller.id, feed, Timestamp(to + OVERLAP)).await?;
                bail!(
                    "eBay cuts its answer even for the second at {}, so some of it was missed",
                    window[0]
                );
            }
        }
        Ok(())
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
    async fn listings(&mut self, window: [Timestamp; 2], floor: DateTime<Utc>) -> Result<bool> {
        let response = self.ebay.seller_events(&self.grant, window).await?;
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
        // eBay's times have whole seconds.
        events.retain(|event| event.time.0.timestamp() >= floor.timestamp());
        let records = events.into_iter().map(verify::record).collect::<Result<Vec<_>, _>>()?;
        let mut records = records.into_iter().peekable();
        while records.peek().is_some() {
            let chunk = records.by_ref().take(25).map(|record| self.intake.store.insert(record));
            for stored in try_join_all(chunk).await? {
                let is_new = matches!(stored, Stored::New(_));
                self.published += usize::from(is_new);
                self.intake
                    .metrics
                    .notification("poll", if is_new { "stored" } else { "duplicate" });
            }
        }
        Ok(())
    }
}
