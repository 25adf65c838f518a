//! Sending the shipments that are due.

use std::{sync::Arc, time::Duration};

use chrono::TimeDelta;
use serde_json::json;
use tokio::time::sleep;
use tracing::warn;

use super::rules::{self, Refusal, SendResult};
use crate::{
    context::Context,
    ebay::{self, Client},
    event::{Order, ShipmentFailure, Timestamp},
    jobs::{JobStatus, Limits, Pool, catch_panic},
    model::{Seller, Shipment, ShipmentState, quota::Priority},
    notification::normalize::{self, Arrival, Fetched},
    orders::{self, Error, Orders},
    sellers::tokens,
    store::{self, Record},
    text,
};

/// The key is the seller.
const LIMITS: Limits = Limits { shared: 32, per_key: 4, total: 256 };
const IDLE_CHECK: Duration = Duration::from_millis(250);
const STORE_RETRY: Duration = Duration::from_secs(2);
/// A write, with a new token and a second request if it needs them, has ended after this time.
const WRITE_TIMEOUT: Duration = Duration::from_secs(12);

pub async fn run(context: Arc<Context>, status: JobStatus) {
    let mut pool = Pool::new(LIMITS);
    loop {
        let due = status
            .report(context.store.due_shipments(LIMITS.shared).await)
            .await
            .unwrap_or_default();
        pool.start_in_turns(
            due,
            |it| (it.seller, it.seq),
            |shipment| try_and_record(context.clone(), status.clone(), shipment),
        );
        tokio::select! {
            _ = pool.finished() => {}
            () = context.store.shipment_added() => {}
            () = context.store.rest(IDLE_CHECK) => {}
        }
    }
}

async fn try_and_record(context: Arc<Context>, status: JobStatus, shipment: Shipment) {
    let mut sending =
        Sending { context: &context, shipment: &shipment, seller: None, fetched: None };
    let attempt = match catch_panic(sending.attempt()).await {
        Ok(Ok(attempt)) => attempt,
        Ok(Err(error)) => SendResult::Failed(error.to_string()),
        Err(panic) => SendResult::Unsure(panic.to_string()),
    };
    if status.report(sending.record(attempt).await).await.is_none() {
        // The shipment is still due, and must not call eBay again at once.
        sleep(STORE_RETRY).await;
    }
}

/// One try, and what it has learnt.
struct Sending<'a> {
    context: &'a Context,
    shipment: &'a Shipment,
    seller: Option<Seller>,
    fetched: Option<Fetched>,
}

impl Sending<'_> {
    async fn attempt(&mut self) -> Result<SendResult, store::Error> {
        let context = self.context;
        self.seller = context.store.seller(self.shipment.seller).await?;
        let Some(seller) = self.seller.clone() else {
            // A new token gives the seller a new id, and the shipment has it by now.
            let stored = context.store.shipments_of(self.shipment.order_id.clone()).await?;
            let has_moved = stored
                .iter()
                .any(|it| it.seq == self.shipment.seq && it.seller != self.shipment.seller);
            return Ok(if has_moved {
                SendResult::Failed("the seller has a new token".to_owned())
            } else {
                SendResult::Refused(rules::SELLER_REMOVED)
            });
        };
        let Some(ebay) = context.client_of(&seller) else {
            return Ok(SendResult::Failed("the settings no longer have the app".to_owned()));
        };
        if seller.suspended_at.is_some() {
            return Ok(SendResult::Failed("the seller is suspended".to_owned()));
        }
        match self.read_and_write(ebay, &seller).await {
            Ok(attempt) => Ok(attempt),
            Err(Error::Store(error)) => Err(error),
            Err(Error::Ebay(error)) => {
                if matches!(error, ebay::Error::Credential) {
                    tokens::fail(context, &seller, &error).await?;
                }
                Ok(SendResult::Failed(self.masked(&error)))
            }
        }
    }

    async fn read_and_write(
        &mut self,
        ebay: &Client,
        seller: &Seller,
    ) -> Result<SendResult, Error> {
        let (context, shipment, order_id) = (self.context, self.shipment, &self.shipment.order_id);
        // Only a read that begins after the time of doubt shows that eBay does not have the parcel.
        let may_write = shipment.state == ShipmentState::Pending
            && shipment.unsure_until.is_none_or(|it| it.0 <= context.now());
        let orders = Orders::new(context, ebay, seller, Priority::Normal, None);
        let Some(fetched) = orders.read(order_id).await? else {
            return Ok(SendResult::UnknownOrder);
        };
        let fetched = self.fetched.insert(fetched);
        fetched.add_parcels(&ebay.parcels(&orders.grant, order_id).await?);
        if ebay.app.whole_orders && seller.whole_orders_since.is_some() {
            orders.publish(fetched, None).await?;
        }
        let request = match rules::request(shipment, &fetched.order, ebay.now()) {
            _ if rules::is_shown(&shipment.parcel, &fetched.order) => return Ok(SendResult::Shown),
            _ if !may_write => return Ok(SendResult::NotShownYet),
            _ if rules::is_overdue(shipment, context.now()) => {
                return Ok(SendResult::Failed(String::new()));
            }
            Err(refusal) => return Ok(SendResult::Refused(refusal)),
            Ok(request) => request,
        };
        let unsure_until = context.now() + WRITE_TIMEOUT + rules::UNSURE;
        context.store.begin_sending(shipment.seq, Timestamp(unsure_until)).await?;
        let time_left = (unsure_until - rules::UNSURE - context.now())
            .max(TimeDelta::zero())
            .to_std()
            .unwrap_or_default();
        Ok(
            match tokio::time::timeout(
                time_left,
                ebay.create_parcel(&orders.grant, order_id, request),
            )
            .await
            {
                Ok(Ok(())) => SendResult::Taken,
                Ok(Err(error @ ebay::Error::Credential)) => return Err(error.into()),
                Ok(Err(error)) => SendResult::of(&error, self.masked(&error)),
                Err(_) => SendResult::Unsure("eBay has not answered in time".to_owned()),
            },
        )
    }

    /// eBay's message may quote the number or a user.
    fn masked(&self, error: &ebay::Error) -> String {
        let users = [
            self.seller.as_ref().map(|it| &it.user),
            self.fetched.as_ref().and_then(|it| it.order.buyer.as_ref()),
        ];
        let names = users.into_iter().flatten().filter_map(|user| user.username.as_deref());
        text::masked(
            &error.to_string(),
            names.chain(self.shipment.parcel.tracking_number.as_deref()),
        )
    }

    async fn record(self, attempt: SendResult) -> Result<(), store::Error> {
        let (update, refusal) = rules::after(self.shipment, attempt, self.context.now());
        let buyer = self.fetched.as_ref().and_then(|it| it.order.buyer.clone());
        let event = refusal.map(|it| self.failure_event(it)).transpose()?;
        self.context.store.update_shipment(self.shipment.clone(), update, buyer, event).await?;
        if let Some(Refusal { reason, ebay_error_id, .. }) = refusal {
            warn!(
                order_id = self.shipment.order_id,
                reason, ebay_error_id, "a shipment has failed"
            );
        }
        Ok(())
    }

    fn failure_event(
        &self,
        Refusal { reason, advice, ebay_error_id }: Refusal,
    ) -> Result<Record, store::Error> {
        let Shipment { id, order_id, app, environment, .. } = self.shipment;
        let failure = ShipmentFailure {
            shipment_id: Some(id.to_string()),
            reason: Some(reason.to_owned()),
            ebay_error_id,
            advice: Some(advice.to_owned()),
        };
        let (order, payload) = match &self.fetched {
            Some(fetched) => (fetched.order.clone(), fetched.payload.clone()),
            None => (Order { order_id: Some(order_id.clone()), ..Order::default() }, json!({})),
        };
        let arrival =
            Arrival { app, environment: *environment, whole_orders: true, at: self.context.now() };
        let seller = self.seller.as_ref().map(|it| it.user.clone());
        orders::record(
            normalize::shipment_failure(order, payload, failure, seller, arrival),
            arrival.at,
        )
    }
}
