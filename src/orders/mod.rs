//! Whole orders. A notification is a hint, and the order at eBay is the truth.
//!
//! An order comes here from a note that a notification left, from a poll, or from the operator.
//! Its events and its new state are stored in one transaction, so a crash loses no step.

pub mod fetch;
pub mod history;
mod retry;
pub mod search;
pub mod shipments;
pub mod steps;

use chrono::{DateTime, TimeDelta, Utc};
use serde::Serialize;
use serde_json::Value;
use tracing::warn;
use uuid::Uuid;

use self::steps::State;
use crate::{
    context::Context,
    ebay::{self, Client, Grant},
    event::{Event, Order, Timestamp},
    model::{
        CancelState, Priority, Seller,
        quota::Purpose,
        task::{LISTING, NewTask, OnRepeat, SALE, TaskKind},
    },
    notification::{
        catalogue::ORDER_PAID,
        normalize::{Fetched, Step},
        references::item_ids,
    },
    store::{self, ID_RETENTION, OrderState, Record, Stored, listing_task},
};

/// getOrder gives a tax id only if the request names a marketplace. This is eBay's default.
const USUAL_MARKETPLACE: &str = "EBAY_US";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Ebay(#[from] ebay::Error),
    #[error(transparent)]
    Store(#[from] store::Error),
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        store::Error::Unreadable(error.to_string()).into()
    }
}

type Result<T, E = Error> = std::result::Result<T, E>;

/// An event that an order gave.
#[derive(Debug, Serialize)]
pub struct Published {
    #[serde(rename = "type")]
    pub kind: &'static str,
    pub id: String,
}

/// An order as eBay has it now, and the events that it gave.
pub struct Reading {
    pub fetched: Fetched,
    pub published: Vec<Published>,
}

/// Reads one seller's orders and publishes their steps.
pub struct Orders<'a> {
    context: &'a Context,
    ebay: &'a Client,
    seller: &'a Seller,
    grant: Grant,
    purpose: Purpose,
    /// Steps from before this time are not published.
    floor: Timestamp,
    /// Whether the operator has asked for earlier steps.
    looks_back: bool,
}

impl<'a> Orders<'a> {
    /// `since` asks for steps from before whole orders applied to the seller.
    pub fn new(
        context: &'a Context,
        ebay: &'a Client,
        seller: &'a Seller,
        purpose: Purpose,
        since: Option<Timestamp>,
    ) -> Self {
        let now = ebay.now();
        let start =
            seller.whole_orders_since.into_iter().chain(since).min().map_or(now, |time| time.0);
        // A start in the future was set by a wrong clock.
        let start = if start > now + TimeDelta::minutes(1) { seller.added_at.0 } else { start };
        let floor = Timestamp(start.max(now - ID_RETENTION));
        Self {
            context,
            ebay,
            seller,
            grant: ebay.grant(seller, purpose),
            purpose,
            floor,
            looks_back: since.is_some(),
        }
    }

    /// Fetches one order and publishes its new steps. `None` if eBay does not know it.
    pub async fn fetch(&self, order_id: &str, caused_by: Option<Uuid>) -> Result<Option<Reading>> {
        let Some(fetched) = self.read(order_id).await? else { return Ok(None) };
        self.complete(fetched, caused_by).await.map(Some)
    }

    /// Without its parcels.
    async fn read(&self, order_id: &str) -> Result<Option<Fetched>> {
        let Some(payload) = self.ebay.order(&self.grant, order_id, USUAL_MARKETPLACE).await? else {
            return Ok(None);
        };
        let fetched = Fetched::new(payload);
        if may_show_more(&fetched)
            && self.new_steps(&self.state(order_id).await?.1, &fetched).contains(&ORDER_PAID)
        {
            return Ok(Some(self.alone_if_possible(fetched).await?));
        }
        Ok(Some(fetched))
    }

    /// Publishes the new steps of an order from a poll. `None` if eBay then denies knowing it.
    pub async fn polled(&self, payload: Value) -> Result<Option<Reading>> {
        let mut fetched = Fetched::new(payload);
        let (_, last) = self.state(fetched.order_id()).await?;
        // A list cannot tell a declined cancellation from an open one.
        let is_undecided = match fetched.order.cancellation() {
            Some(state) => state != CancelState::Completed,
            None => last.has_cancel_request(),
        };
        if is_undecided {
            return self.fetch(fetched.order_id(), None).await;
        }
        let kinds = self.new_steps(&last, &fetched);
        // Nor does it have the tax id, or the reason for a cancellation.
        if (kinds.contains(&ORDER_PAID) && fetched.may_lack_tax_id())
            || kinds.contains(&steps::CANCELLED)
        {
            fetched = self.alone_if_possible(fetched).await?;
        }
        // Polls overlap, so they see most changes twice. The second time costs no call.
        if kinds.is_empty()
            && fetched.lacks_parcels
            && last.knows_parcels_of(&fetched.order)
            && !self.looks_back
        {
            return Ok(Some(Reading { fetched, published: Vec::new() }));
        }
        self.complete(fetched, None).await.map(Some)
    }

    fn new_steps(&self, last: &State, fetched: &Fetched) -> Vec<&'static str> {
        steps::compare(last, fetched, self.floor).0.iter().map(|step| step.kind).collect()
    }

    /// The order from getOrder, asked on the buyer's marketplace. No step waits for the quota to allow that.
    async fn alone_if_possible(&self, known: Fetched) -> Result<Fetched, ebay::Error> {
        let marketplace = known.purchase_marketplace().unwrap_or(USUAL_MARKETPLACE.to_owned());
        // A poll may go beyond its own part of the budget for this.
        let purpose =
            if self.purpose.priority() == Priority::Low { Purpose::Request } else { self.purpose };
        let grant = self.ebay.grant(self.seller, purpose);
        match self.ebay.order(&grant, known.order_id(), &marketplace).await {
            Err(error) if error.is_over_quota() => Ok(known),
            answer => {
                let alone = answer?.map(Fetched::new);
                Ok(alone
                    .filter(|it| it.order.modified_at >= known.order.modified_at)
                    .unwrap_or(known))
            }
        }
    }

    /// Adds the parcels, and publishes. If they cannot be read, this fails only after it has
    /// published the steps that do not need them.
    async fn complete(&self, mut fetched: Fetched, caused_by: Option<Uuid>) -> Result<Reading> {
        let mut parcels = Ok(());
        if fetched.lacks_parcels {
            let answer = self.ebay.parcels(&self.grant, fetched.order_id()).await;
            parcels = answer.map(|answer| fetched.add_parcels(&answer));
        }
        let published = self.publish(&fetched, caused_by).await?;
        parcels?;
        Ok(Reading { fetched, published })
    }

    async fn state(&self, order_id: &str) -> Result<(Option<OrderState>, State)> {
        let stored =
            self.context.store.order_state(self.seller, order_id, self.purpose.priority()).await?;
        let mut state = State::default();
        if let Some(OrderState { steps, address }) = &stored {
            state = serde_json::from_str(steps)?;
            state.address = address.as_deref().map(serde_json::from_slice).transpose()?;
        }
        Ok((stored, state))
    }

    async fn publish(&self, fetched: &Fetched, caused_by: Option<Uuid>) -> Result<Vec<Published>> {
        let (store, order) = (&self.context.store, &fetched.order);
        loop {
            let (stored, last) = self.state(fetched.order_id()).await?;
            let (steps, mut next) = steps::compare(&last, fetched, self.floor);
            next.address.take_if(|_| is_old(order, self.ebay.now()));
            if next == last {
                return Ok(Vec::new());
            }
            shipments::settle(store, self.seller, order).await?;
            let (arrival, cause) =
                (self.ebay.app.arrival(self.context.now()), caused_by.map(|id| id.to_string()));
            let events = steps
                .iter()
                .map(|step| fetched.event(step, &self.seller.user, cause.clone(), arrival));
            let records =
                events.map(|event| record(event, self.ebay.now())).collect::<Result<_, _>>()?;
            self.read_listings(order, stored.is_none(), &steps, caused_by).await?;
            let next = OrderState {
                steps: serde_json::to_string(&next)?,
                address: next.address.as_ref().map(serde_json::to_vec).transpose()?,
            };
            if let Some(stored) = store
                .advance_order(self.seller, order, (stored, next), records, self.purpose.priority())
                .await?
            {
                let published =
                    steps.iter().zip(stored).filter_map(|(step, stored)| match stored {
                        Stored::New(id) => Some(Published { kind: step.kind, id: id.to_string() }),
                        Stored::Duplicate(_) => None,
                    });
                return Ok(published.inspect(|it| self.count(it, fetched)).collect());
            }
        }
    }

    /// Has the listings of a new or a cancelled order read. That is stored before the order is, so no crash skips it.
    async fn read_listings(
        &self,
        order: &Order,
        is_new: bool,
        steps: &[Step],
        caused_by: Option<Uuid>,
    ) -> Result<()> {
        let Some(since) = self.seller.whole_listings_since else { return Ok(()) };
        let is_sale = is_new && order.created_at.is_none_or(|time| time >= since);
        if !is_sale && steps.iter().all(|step| step.kind != steps::CANCELLED) {
            return Ok(());
        }
        let (app, now) =
            ((&*self.seller.app, self.seller.environment), Timestamp(self.context.now()));
        // The notification that has led here names the listings too, and its read may have seen the sale already.
        let is_notified = caused_by.is_some();
        let reads = item_ids(order.line_items.iter().map(|line| &line.item_id)).into_iter().map(
            |item_id| NewTask {
                caused_by,
                data: (is_sale && !is_notified).then(|| SALE.to_owned()),
                ..listing_task(app, self.seller.id, &item_id, now)
            },
        );
        let on_repeat = if is_notified { OnRepeat::KeepFirst } else { LISTING.on_repeat };
        Ok(self.context.store.add_tasks(TaskKind { on_repeat, ..LISTING }, reads.collect()).await?)
    }

    fn count(&self, published: &Published, fetched: &Fetched) {
        self.context.metrics.notification("poll", "stored");
        if published.kind == ORDER_PAID && !fetched.adds_up() {
            warn!(
                order_id = fetched.order_id(),
                "eBay's amounts for an order do not add up to its total"
            );
            self.context.metrics.unbalanced_order();
        }
    }
}

/// Whether getOrder may give a tax id if it is asked on the buyer's own marketplace.
fn may_show_more(fetched: &Fetched) -> bool {
    fetched.may_lack_tax_id()
        && fetched.purchase_marketplace().is_some_and(|it| it != USUAL_MARKETPLACE)
}

/// The buyer of an old order may have been erased so long ago that the store no longer knows.
fn is_old(order: &Order, now: DateTime<Utc>) -> bool {
    order.created_at.is_some_and(|time| time.0 < now - ID_RETENTION)
}

fn record(event: Event, now: DateTime<Utc>) -> Result<Record, store::Error> {
    let old_buyer = event
        .data
        .typed
        .order
        .as_ref()
        .filter(|it| is_old(it, now))
        .map(|it| it.buyer.clone().unwrap_or_default());
    Ok(old_buyer.iter().fold(Record::new(event)?, Record::without_user))
}
