//! Reading one seller's changes, window by window.
//!
//! A cursor moves only after all events of its window are stored, and the store drops what is known.
//! So a crash repeats a window and never skips one.

use std::collections::HashSet;

use chrono::{DateTime, TimeDelta, Utc};
use futures_util::{StreamExt, stream};

use super::{HORIZON, source::Source};
use crate::{
    context::Context,
    ebay::{self, Client, Grant},
    event::{Event, Timestamp},
    listings::{self, Listings},
    model::{Feed, Seller, quota::Purpose},
    notification::{normalize::Poll, references::is_order_id},
    orders::Orders,
    store::{self, Record, Stored},
};

/// Each window begins this long before the last one ended, as eBay advises.
const OVERLAP: TimeDelta = TimeDelta::minutes(2);
/// It is not known how late a listing counts as modified, nor how long a window eBay takes.
const WHOLE_LISTING_OVERLAP: TimeDelta = TimeDelta::minutes(5);
const WHOLE_LISTING_SPAN: TimeDelta = TimeDelta::days(1);
/// A little inside eBay's limits.
const ORDER_SPAN: TimeDelta = TimeDelta::days(29);
const LISTING_SPAN: TimeDelta = TimeDelta::hours(47);
/// So many listings mean that eBay has cut its answer.
const CUT: usize = 3000;
const MAX_PAGES: u32 = 2000;
/// The orders of one seller that are read and published at one time.
const ORDERS_AT_ONCE: usize = 8;
/// A shorter window is not split: eBay's times have whole seconds.
const SHORTEST_SPAN: TimeDelta = TimeDelta::seconds(1);
/// A cursor that is further ahead of eBay's time was set by a wrong clock.
const CURSOR_TOLERANCE: TimeDelta = TimeDelta::minutes(1);
/// The events that are stored in one transaction.
const BATCH: usize = 50;
/// The Fulfillment API's error for a window that ends in its future, and how far to step back then.
const FUTURE_DATE: u64 = 30_850;
const FUTURE_MARGIN: TimeDelta = TimeDelta::seconds(10);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Ebay(#[from] ebay::Error),
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error(
        "more changed in the second at {0} than eBay gives in one answer, so some of it was missed"
    )]
    Overflow(Timestamp),
    #[error(transparent)]
    Listings(listings::Error),
}

impl From<listings::Error> for Error {
    fn from(error: listings::Error) -> Self {
        match error {
            listings::Error::Ebay(error) => Self::Ebay(error),
            listings::Error::Store(error) => Self::Store(error),
            error => Self::Listings(error),
        }
    }
}

type Result<T, E = Error> = std::result::Result<T, E>;

pub struct Polling<'a> {
    context: &'a Context,
    ebay: &'a Client,
    seller: &'a Seller,
    grant: Grant,
    source: Source,
    /// Go back to this time, if that is before the cursor.
    since: Option<Timestamp>,
    pub published: usize,
}

impl<'a> Polling<'a> {
    pub fn new(
        context: &'a Context,
        ebay: &'a Client,
        seller: &'a Seller,
        source: Source,
        since: Option<Timestamp>,
    ) -> Self {
        let grant = ebay.grant(seller, Purpose::Background);
        Self { context, ebay, seller, grant, source, since, published: 0 }
    }

    pub async fn catch_up(&mut self) -> Result<()> {
        self.ebay.sync_clock().await;
        let (now, feed) = (self.ebay.now(), self.source.feed());
        let mut cursor = self.seller.feed(feed).until;
        let (longest, overlap) = match self.source {
            Source::Fulfillment | Source::TradingOrders => (ORDER_SPAN, OVERLAP),
            Source::Listings => (LISTING_SPAN, OVERLAP),
            Source::WholeListings => {
                // The last sweep has read all that changed before it.
                cursor = [self.seller.whole_listings_since, self.seller.swept_at]
                    .into_iter()
                    .flatten()
                    .fold(cursor, Ord::max);
                (WHOLE_LISTING_SPAN, WHOLE_LISTING_OVERLAP)
            }
        };
        let asked = self.since.map_or(now, |since| since.0);
        let floor = self.seller.added_at.0.min(asked).max(now - HORIZON);
        // Nothing says where a cursor in the future stood before, so all is read again.
        let cursor = if cursor.0 > now + CURSOR_TOLERANCE { floor } else { cursor.0 };
        let mut from = (cursor - overlap).min(asked).max(now - HORIZON);
        let (mut end, mut span) = (now - self.context.config.reconcile.lag, longest);
        while from < end {
            let to = end.min(from + span);
            let can_split = to - from > SHORTEST_SPAN;
            let window = [from, to].map(Timestamp);
            let mut is_whole = match self.read(window, floor, true).await {
                Err(Error::Ebay(error))
                    if error.id() == Some(FUTURE_DATE) && end > now - FUTURE_MARGIN =>
                {
                    end = now - FUTURE_MARGIN;
                    continue;
                }
                other => other?,
            };
            if !is_whole && !can_split && self.source == Source::Listings {
                is_whole = self.read(window, floor, false).await?;
            }
            if is_whole {
                self.set_cursor(feed, to).await?;
                (from, span) = (to, longest.min(span * 2));
            } else if can_split {
                span = (to - from) / 2;
            } else {
                // Asking again would never get further.
                self.set_cursor(feed, to + overlap).await?;
                return Err(Error::Overflow(window[0]));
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
        window: [Timestamp; 2],
        floor: DateTime<Utc>,
        with_variations: bool,
    ) -> Result<bool> {
        let is_whole = match self.source {
            Source::Fulfillment => self.whole_orders(window).await,
            Source::TradingOrders => self.orders(window, floor).await,
            Source::Listings => self.listings(window, floor, with_variations).await,
            Source::WholeListings => self.whole_listings(window).await,
        };
        match is_whole {
            Err(Error::Ebay(ebay::Error::TooLarge)) => Ok(false),
            other => other,
        }
    }

    /// False if the list changed between two pages. An order that changes leaves the window, and
    /// another can then slip onto a page that has been read.
    async fn whole_orders(&mut self, window: [Timestamp; 2]) -> Result<bool> {
        let orders =
            Orders::new(self.context, self.ebay, self.seller, Purpose::Background, self.since);
        let (mut seen, mut offset, mut first_total) = (HashSet::new(), 0, None);
        for _ in 0..MAX_PAGES {
            let page = self.ebay.changed_orders(&self.grant, window, offset).await?;

            offset += page.orders.len();
            let named = page
                .orders
                .into_iter()
                .map(|order| (order["orderId"].as_str().unwrap_or_default().to_owned(), order));
            let new =
                Vec::from_iter(named.filter(|(id, _)| seen.insert(id.clone()) && is_order_id(id)));
            let orders = &orders;
            let readings = new
                .into_iter()
                .map(|(id, order)| async move { (id, orders.polled(order).await.ok().flatten()) });
            let readings: Vec<_> =
                stream::iter(Vec::from_iter(readings)).buffered(ORDERS_AT_ONCE).collect().await;
            for (order_id, reading) in readings {
                self.published += reading.as_ref().map_or(0, |it| it.published.len());
                // One order that cannot be completed or stored must not hold up the cursor.
                if reading.is_none_or(|it| it.fetched.awaits_parcels) {
                    self.context.store.add_fetch(self.seller, &order_id).await?;
                }
            }
            if *first_total.get_or_insert(page.total) != page.total || seen.len() < offset {
                break;
            } else if page.is_last {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// False if the list changed between two pages, as for whole orders.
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

    /// False if too many listings have left the window between two pages, by changing again.
    async fn whole_listings(&mut self, window: [Timestamp; 2]) -> Result<bool> {
        let Some(listings) =
            Listings::new(self.context, self.ebay, self.seller, Purpose::Background)
        else {
            return Ok(true);
        };
        match listings.poll(window).await {
            Err(listings::Error::Shifted | listings::Error::TooMany) => return Ok(false),
            published => self.published += published?,
        }
        Ok(true)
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
        Poll { seller: &self.seller.user, arrival: self.ebay.app.arrival(self.context.now()) }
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
