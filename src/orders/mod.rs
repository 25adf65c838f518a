//! Whole orders. A notification is a hint, and the order at eBay is the truth.
//!
//! An order comes here from a note that a notification left, from a poll, or from the operator.
//! Its events and its new state are stored in one transaction, so a crash loses no step.

mod retry;
mod steps;
pub mod worker;

use anyhow::Result;
use chrono::{DateTime, TimeDelta, Utc};
use serde::Serialize;
use serde_json::Value;
use uuid::Uuid;

use self::steps::State;
use crate::{
    context::Context,
    ebay::{Client, Grant},
    event::{Order, Timestamp},
    notification::normalize::Fetched,
    quota::Priority,
    store::{ID_RETENTION, Record, Seller, Stored},
};

/// An event that an order gave.
#[derive(Debug, Serialize)]
pub struct Published {
    #[serde(rename = "type")]
    pub kind: &'static str,
    pub id: String,
}

/// Reads one seller's orders and publishes their steps.
pub struct Orders<'a> {
    context: &'a Context,
    ebay: &'a Client,
    seller: &'a Seller,
    grant: Grant,
    /// Steps from before this time are not published.
    floor: Timestamp,
}

impl<'a> Orders<'a> {
    /// `since` asks for steps from before whole orders applied to the seller.
    pub fn new(
        context: &'a Context,
        ebay: &'a Client,
        seller: &'a Seller,
        priority: Priority,
        since: Option<Timestamp>,
    ) -> Self {
        let now = ebay.now();
        let start =
            seller.whole_orders_since.into_iter().chain(since).min().map_or(now, |time| time.0);
        // A start in the future was set by a wrong clock.
        let start = if start > now + TimeDelta::minutes(1) { seller.added_at.0 } else { start };
        let floor = Timestamp(start.max(now - ID_RETENTION));
        Self { context, ebay, seller, grant: ebay.grant(seller, priority), floor }
    }

    /// Fetches one order and publishes its new steps. `None` if eBay does not know it.
    pub async fn fetch(
        &self,
        order_id: &str,
        caused_by: Option<Uuid>,
    ) -> Result<Option<(Order, Vec<Published>)>> {
        let Some(payload) = self.ebay.order(&self.grant, order_id).await? else { return Ok(None) };
        let mut fetched = Fetched::new(payload);
        let published = self.publish(&mut fetched, caused_by).await?;
        Ok(Some((fetched.order, published)))
    }

    /// Publishes the new steps of an order from a poll. `None` if eBay then denies knowing it.
    pub async fn polled(&self, payload: Value) -> Result<Option<Vec<Published>>> {
        let mut fetched = Fetched::new(payload);
        let order_id = fetched.order.order_id.clone().unwrap_or_default();
        // A list cannot tell a declined cancellation from an open one.
        let is_undecided = match fetched.order.cancel_state.as_deref() {
            Some(state) => state != "completed",
            None => self.state(&order_id).await?.1.has_cancel_request(),
        };
        if is_undecided {
            return Ok(self.fetch(&order_id, None).await?.map(|(_, published)| published));
        }
        self.publish(&mut fetched, None).await.map(Some)
    }

    async fn state(&self, order_id: &str) -> Result<(Option<String>, State)> {
        let stored = self.context.store.order_state(self.seller, order_id).await?;
        let state = stored.as_deref().map(serde_json::from_str).transpose()?;
        Ok((stored, state.unwrap_or_default()))
    }

    async fn publish(
        &self,
        fetched: &mut Fetched,
        caused_by: Option<Uuid>,
    ) -> Result<Vec<Published>> {
        let order_id = fetched.order.order_id.clone().unwrap_or_default();
        let mut lacks_shipments = fetched.has_shipments();
        loop {
            let (stored, last) = self.state(&order_id).await?;
            let (steps, next) = steps::compare(&last, &fetched.order, self.floor);
            if next == last {
                return Ok(Vec::new());
            } else if !steps.is_empty() && std::mem::take(&mut lacks_shipments) {
                fetched.add_shipments(&self.ebay.shipments(&self.grant, &order_id).await?);
                continue;
            }
            let arrival = self.ebay.app.arrival(Utc::now());
            let records = steps.iter().map(|step| {
                let event = fetched.event(
                    step,
                    &self.seller.user,
                    caused_by.map(|id| id.to_string()),
                    arrival,
                );
                Record::new(event)
                    .map(|record| redacted_if_old(record, &fetched.order, self.ebay.now()))
            });
            let (states, records) =
                ((stored, serde_json::to_string(&next)?), records.collect::<Result<_, _>>()?);
            let Some(stored) =
                self.context.store.advance_order(self.seller, &order_id, states, records).await?
            else {
                continue;
            };
            let published = steps.iter().zip(stored).filter_map(|(step, stored)| match stored {
                Stored::New(id) => Some(Published { kind: step.kind, id: id.to_string() }),
                Stored::Duplicate(_) => None,
            });
            return Ok(published
                .inspect(|_| self.context.metrics.notification("poll", "stored"))
                .collect());
        }
    }
}

/// The buyer of an old order may have been erased so long ago that the store no longer knows.
fn redacted_if_old(record: Record, order: &Order, now: DateTime<Utc>) -> Record {
    match order.created_at {
        Some(time) if time.0 < now - ID_RETENTION => {
            record.without_user(&order.buyer.clone().unwrap_or_default())
        }
        _ => record,
    }
}
