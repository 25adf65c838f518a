//! Reading orders for the application. Nothing is stored or published, so an import makes no shop ship.

use chrono::TimeDelta;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::Value;

use super::{Result, USUAL_MARKETPLACE, may_show_more, steps};
use crate::{
    context::Context,
    ebay::{self, Client, Grant},
    event::Timestamp,
    model::{CancelState, Seller, quota::Purpose},
    notification::normalize::{Fetched, Step},
    store::Record,
};

/// How far back eBay goes, and how far without being asked.
const OLDEST: TimeDelta = TimeDelta::days(730);
const USUAL: TimeDelta = TimeDelta::days(90);
/// The orders whose parcels are read at one time.
const CONCURRENCY: usize = 8;

/// Where a page begins, among the orders that were made in a span.
#[derive(Clone, Copy, Default)]
pub struct Position {
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    pub offset: usize,
    /// How many the span had when the page before was read.
    pub total: Option<usize>,
}

pub struct History<'a> {
    context: &'a Context,
    ebay: &'a Client,
    seller: &'a Seller,
    grant: Grant,
}

impl<'a> History<'a> {
    pub fn new(context: &'a Context, ebay: &'a Client, seller: &'a Seller) -> Self {
        Self { context, ebay, seller, grant: ebay.grant(seller, Purpose::Application) }
    }

    /// `None` if eBay does not know it.
    pub async fn order(&self, order_id: &str) -> Result<Option<Value>> {
        let Some(payload) = self.ebay.order(&self.grant, order_id, USUAL_MARKETPLACE).await? else {
            return Ok(None);
        };
        let fetched = Fetched::new(payload);
        let is_partial = may_show_more(&fetched);
        Ok(self.typed(vec![self.complete(fetched, is_partial).await?]).await?.pop())
    }

    /// The span that eBay takes for these times.
    async fn span(&self, since: Option<Timestamp>, until: Option<Timestamp>) -> [Timestamp; 2] {
        self.ebay.sync_clock().await;
        let now = self.ebay.now();
        let since = since.map_or(now - USUAL, |it| {
            if it.0 > now - OLDEST { it.0 } else { now - OLDEST + TimeDelta::hours(1) }
        });
        [since, until.map_or(now, |it| it.0.min(now))].map(Timestamp)
    }

    /// A page of orders, and where the next begins if there is one.
    pub async fn page(
        &self,
        position: Position,
        limit: usize,
    ) -> Result<(Vec<Value>, Option<Position>)> {
        let span @ [since, until] = self.span(position.since, position.until).await;
        if since > until {
            return Ok((Vec::new(), None));
        }
        let mut offset = position.offset;
        // The start of the span has grown too old for eBay. The orders that fall out may have stood before
        // the offset. If they stood after it, some others come twice, and none is skipped.
        if let Some(earlier) = position.total.filter(|_| position.since != Some(since)) {
            let total = self.ebay.created_orders(&self.grant, span, 0, 1).await?.total;
            offset = offset.saturating_sub(earlier.saturating_sub(total.unwrap_or(0)));
        }
        let page = self.ebay.created_orders(&self.grant, span, offset, limit).await?;
        let next = Position {
            since: Some(since),
            until: Some(until),
            offset: offset + page.orders.len(),
            total: page.total,
        };
        let orders = stream::iter(page.orders).map(|payload| {
            let listed = Fetched::new(payload);
            // A list cannot tell a declined cancellation from an open one.
            let is_partial = listed.order.cancellation() == Some(CancelState::Requested);
            self.complete(listed, is_partial)
        });
        Ok((
            self.typed(orders.buffered(CONCURRENCY).try_collect().await?).await?,
            (!page.is_last).then_some(next),
        ))
    }

    async fn complete(
        &self,
        mut fetched: Fetched,
        is_partial: bool,
    ) -> Result<Fetched, ebay::Error> {
        if is_partial {
            let marketplace =
                fetched.purchase_marketplace().unwrap_or(USUAL_MARKETPLACE.to_owned());
            fetched = self
                .ebay
                .order(&self.grant, fetched.order_id(), &marketplace)
                .await?
                .map_or(fetched, Fetched::new);
        }
        if fetched.lacks_parcels {
            fetched.add_parcels(&self.ebay.parcels(&self.grant, fetched.order_id()).await?);
        }
        Ok(fetched)
    }

    /// Each as `data.order` of an event would be, and so redacted if its buyer's erasure is remembered.
    async fn typed(&self, orders: Vec<Fetched>) -> Result<Vec<Value>> {
        let arrival = self.ebay.app.arrival(self.context.now());
        let step = Step { kind: steps::UPDATED, key: String::new(), time: Timestamp(arrival.at) };
        let records =
            orders.iter().map(|it| Record::new(it.event(&step, &self.seller.user, None, arrival)));
        let events = self.context.store.preview(records.collect::<Result<_, _>>()?).await?;
        events
            .iter()
            .map(|json| Ok(serde_json::from_slice::<Value>(json)?["data"]["order"].take()))
            .collect()
    }
}
