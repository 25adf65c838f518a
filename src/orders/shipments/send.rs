//! Sending a shipment.

use std::time::Duration;

use chrono::TimeDelta;
use serde_json::json;
use tokio::time::timeout;
use tracing::warn;

use super::{
    refusal::{self, Refusal},
    rules::{self, SendResult},
};
use crate::{
    context::Context,
    event::{Order, ShipmentFailure, Timestamp},
    jobs::Panicked,
    model::{
        Seller, Shipment, ShipmentProgress,
        quota::Purpose,
        task::{SHIPMENT, Task, TaskKind},
    },
    notification::{
        normalize::{self, Arrival, Fetched},
        privacy,
    },
    orders::{self, Error, Orders},
    store::{self, Effect, Record},
    tasks::{Attempt, Handler, Outcome, Plan, Setback},
};

/// A write, with a new token and a second request if it needs them, has ended after this time.
const WRITE_TIMEOUT: Duration = Duration::from_secs(12);

pub struct SendShipment;

impl Handler for SendShipment {
    const KIND: TaskKind = SHIPMENT;
    const JOB: &str = "send shipments";

    async fn run(attempt: Attempt<'_>, batch: &[Task]) -> Result<Vec<Outcome>, store::Error> {
        let mut outcomes = Vec::new();
        for task in batch {
            let mut sending = Sending { attempt, task, shipment: task.try_into()?, fetched: None };
            let result = match sending.read_and_write().await {
                Ok(result) => result,
                Err(Error::Store(error)) => return Err(error),
                Err(Error::Ebay(error)) => {
                    SendResult::Failed(attempt.setback(&error, &sending.personal_texts()).await?)
                }
            };
            outcomes.push(outcome(
                attempt.context,
                Some(attempt.seller),
                task,
                sending.shipment.progress,
                result,
                sending.fetched,
            ));
        }
        Ok(outcomes)
    }

    fn after_setback(
        context: &Context,
        seller: Option<&Seller>,
        task: &Task,
        setback: Setback,
    ) -> Outcome {
        let result = match setback {
            Setback::SellerRemoved => SendResult::Refused(refusal::SELLER_REMOVED),
            Setback::Panicked => SendResult::Unsure(Panicked.to_string()),
            setback => SendResult::Failed(setback),
        };
        outcome(context, seller, task, ShipmentProgress::of(task), result, None)
    }
}

/// One try, and what it has learnt.
struct Sending<'a> {
    attempt: Attempt<'a>,
    task: &'a Task,
    shipment: Shipment,
    fetched: Option<Fetched>,
}

impl Sending<'_> {
    async fn read_and_write(&mut self) -> Result<SendResult, Error> {
        let (Attempt { context, ebay, seller }, shipment) = (self.attempt, &self.shipment);
        let (order_id, read_at) = (&shipment.order_id, context.now());
        let orders = Orders::new(context, ebay, seller, Purpose::Shipment, None);
        let Some(fetched) = orders.read(order_id).await? else {
            return Ok(SendResult::UnknownOrder);
        };
        let fetched = self.fetched.insert(fetched);
        fetched.add_parcels(&ebay.parcels(&orders.grant, order_id).await?);
        if ebay.app.whole_orders && seller.whole_orders_since.is_some() {
            orders.publish(fetched, None).await?;
        } else {
            super::settle(&context.store, seller, &fetched.order).await?;
        }
        let write = match rules::next_write(shipment, &fetched.order, read_at, ebay.now()) {
            Ok(_) if fetched.awaits_parcels && rules::waits_for_list(self.task, read_at) => {
                return Ok(SendResult::UnlistedParcel);
            }
            Ok(write) => write,
            Err(result) => return Ok(result),
        };
        let deadline = context.now() + WRITE_TIMEOUT;
        if !context
            .store
            .begin_write(self.task, write.progress.to_data(), Timestamp(deadline + rules::UNSURE))
            .await?
        {
            // The shipment is withdrawn or gone, so this result is not recorded.
            return Ok(SendResult::InDoubt);
        }
        let time_left =
            (deadline - context.now()).max(TimeDelta::zero()).to_std().unwrap_or_default();
        let answer =
            timeout(time_left, ebay.create_parcel(&orders.grant, order_id, write.body.clone()))
                .await;
        let result = match answer {
            Ok(Ok(())) => SendResult::Taken(write.line_ids),
            Ok(Err(error)) => {
                SendResult::of(&error, self.attempt.masked(&error, &self.personal_texts()), &write)
                    .ok_or(error)?
            }
            Err(_) => SendResult::Unsure("eBay has not answered in time".to_owned()),
        };
        self.shipment.progress = write.progress;
        Ok(result)
    }

    /// What eBay's messages may quote.
    fn personal_texts(&self) -> Vec<&str> {
        let buyer =
            self.fetched.as_ref().and_then(|it| it.order.buyer.as_ref()?.username.as_deref());
        buyer.into_iter().chain(self.shipment.parcel.tracking_number.as_deref()).collect()
    }
}

fn outcome(
    context: &Context,
    seller: Option<&Seller>,
    task: &Task,
    progress: ShipmentProgress,
    result: SendResult,
    fetched: Option<Fetched>,
) -> Outcome {
    let (mut outcome, refusal) = rules::after(task, progress, result, context.now());
    if let Some(buyer) = fetched.as_ref().and_then(|it| it.order.buyer.as_ref()) {
        outcome.owners = privacy::in_user(task.environment, buyer);
    }
    let Some(refusal @ Refusal { reason, ebay_error_id, .. }) = refusal else { return outcome };
    match failure_event(context, seller, task, refusal, fetched) {
        Ok(event) => {
            warn!(order_id = task.subject, reason, ebay_error_id, "a shipment has failed");
            outcome.with(Effect::event(event))
        }
        Err(error) => Outcome::new(task, Plan::Retry(Setback::Failed(error.to_string()))),
    }
}

fn failure_event(
    context: &Context,
    seller: Option<&Seller>,
    task: &Task,
    Refusal { reason, advice, ebay_error_id }: Refusal,
    fetched: Option<Fetched>,
) -> Result<Record, store::Error> {
    let Shipment { id, order_id, app, environment, .. } = task.try_into()?;
    let failure = ShipmentFailure {
        shipment_id: Some(id.to_string()),
        reason: Some(reason.to_owned()),
        ebay_error_id,
        advice: Some(advice.to_owned()),
    };
    let (order, payload) = match fetched {
        Some(fetched) => (fetched.order, fetched.payload),
        None => (Order { order_id: Some(order_id), ..Order::default() }, json!({})),
    };
    let arrival = Arrival { app: &app, environment, whole_orders: true, at: context.now() };
    let seller = seller.map(|it| it.user.clone());
    orders::record(
        normalize::shipment_failure(order, payload, failure, seller, arrival),
        arrival.at,
    )
}
