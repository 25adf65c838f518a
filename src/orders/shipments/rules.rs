//! What to send for a shipment, and what follows from each answer. No I/O.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use serde_json::{Value, json};

use super::{
    carriers,
    lines::{self, Line},
    refusal::{self, Refusal},
};
use crate::{
    ebay,
    event::{Order, Timestamp},
    jobs::Backoff,
    model::{
        Shipment, ShipmentProgress,
        task::{Task, TaskState},
    },
    tasks::{Outcome, Plan, Setback},
};

const UNKNOWN_RETRY: Backoff =
    Backoff { first: Duration::from_secs(2), longest: Duration::from_mins(10) };
const GIVE_UP_AFTER: TimeDelta = TimeDelta::days(3);
/// How long eBay may have a parcel without showing it, after a write whose answer is lost.
pub const UNSURE: TimeDelta = TimeDelta::seconds(15);
/// How long the gateway looks for a parcel that eBay has taken. The pauses double from the shortest.
const WATCH: TimeDelta = TimeDelta::minutes(2);
const SHORTEST_PAUSE: TimeDelta = TimeDelta::seconds(2);
const UNLISTED: &str = "parcel_not_listed";
/// How long an order may be unknown to eBay.
const UNKNOWN_ORDER: TimeDelta = TimeDelta::minutes(1);

/// What one try found.
#[derive(Debug, PartialEq)]
pub enum SendResult {
    /// eBay shows the parcel.
    Shown,
    /// eBay has just taken these lines.
    Taken(Vec<String>),
    /// eBay has taken every line, and does not show them all.
    Watching,
    /// It is not shown, but eBay may have it from a write whose answer is lost.
    InDoubt,
    /// The order links to a parcel that eBay does not list yet, which may be this one.
    UnlistedParcel,
    /// eBay may or may not have taken it.
    Unsure(String),
    /// eBay certainly has not taken it in this try.
    Failed(Setback),
    /// eBay has refused the write, and may take one line at a time.
    Split,
    /// eBay has refused the write, and may take it with the carrier `Other`.
    UnknownCarrier,
    UnknownOrder,
    Refused(Refusal),
}

/// One call of createShippingFulfillment.
#[derive(Debug)]
pub struct Write {
    pub body: Value,
    pub line_ids: Vec<String>,
    /// To be stored before the call.
    pub progress: ShipmentProgress,
}

/// What to write, or else the result of the try. Only a read that began after a doubt has ended shows that
/// eBay does not have the parcel, so `read_at` is when the read of `order` began.
pub fn next_write(
    shipment: &Shipment,
    order: &Order,
    read_at: DateTime<Utc>,
    ebay_time: DateTime<Utc>,
) -> Result<Write, SendResult> {
    let Shipment { parcel, progress, unsure_until, submitted_at, .. } = shipment;
    let is_within = |time: TimeDelta| unsure_until.is_some_and(|it| read_at < it.0 + time);
    let void = [
        (order.is_cancelled(), refusal::ORDER_CANCELLED),
        (order.is_void(), refusal::ORDER_REFUNDED),
    ];
    let void = void.into_iter().find_map(|(applies, why)| applies.then_some(why));
    let refuse = |why| {
        Err(if is_within(TimeDelta::zero()) {
            SendResult::InDoubt
        } else {
            SendResult::Refused(void.unwrap_or(why))
        })
    };
    let all = match lines::of(shipment, order) {
        Ok(all) if all.is_empty() => return refuse(refusal::NOTHING_TO_SHIP),
        Ok(all) => all,
        Err(why) => return refuse(why),
    };
    let mut due = Vec::from_iter(
        all.iter()
            .copied()
            .filter(|line| !lines::is_shown(parcel.tracking_number.as_deref(), *line, order)),
    );
    if due.is_empty() {
        return Err(SendResult::Shown);
    }
    due.retain(|line| !progress.taken.contains(&line.id()));
    if due.is_empty() {
        return Err(if is_within(WATCH) {
            SendResult::Watching
        } else {
            SendResult::Refused(refusal::NOT_SHOWN)
        });
    }
    let is_overdue = unsure_until.is_some() && read_at - submitted_at.0 > GIVE_UP_AFTER;
    if is_within(TimeDelta::zero()) || void.is_some() || is_overdue {
        return refuse(refusal::GAVE_UP);
    }
    if progress.by_line || order.programs.iter().any(|it| it == "global_shipping") {
        due.truncate(1);
    }
    // To eBay a quantity that is left out is 1, so each line has one.
    let mut body = json!({"lineItems": Vec::from_iter(due.iter().map(|line| json!({"lineItemId": line.id(), "quantity": line.quantity})))});
    if let Some(date) = shipped_date(shipment, order, ebay_time) {
        body["shippedDate"] = json!(date);
    }
    if let Some((carrier, number)) = parcel.carrier.as_deref().zip(parcel.tracking_number.as_ref())
    {
        let carrier = if progress.as_other {
            carriers::OTHER
        } else {
            carriers::code(carrier).unwrap_or(carrier)
        };
        (body["shippingCarrierCode"], body["trackingNumber"]) = (json!(carrier), json!(number));
    }
    let adds_number = if progress.lines.is_empty() {
        all.iter().all(Line::is_shipped)
    } else {
        progress.adds_number
    };
    let progress = ShipmentProgress {
        adds_number,
        lines: all.iter().map(Line::id).collect(),
        ..progress.clone()
    };
    Ok(Write { body, line_ids: due.iter().map(Line::id).collect(), progress })
}

/// `None` is eBay's own present, which no wrong clock can make it refuse.
fn shipped_date(
    Shipment { parcel, submitted_at, .. }: &Shipment,
    order: &Order,
    ebay_time: DateTime<Utc>,
) -> Option<Timestamp> {
    let date = parcel
        .shipped_at
        .or(Some(*submitted_at).filter(|it| ebay_time - it.0 > TimeDelta::minutes(10)))?;
    // East of Greenwich, today's date can be some hours ahead.
    let is_today = (ebay_time..ebay_time + TimeDelta::hours(14)).contains(&date.0);
    // With a date from before the sale, eBay answers 201 and keeps nothing.
    Some(date).max(order.created_at).filter(|_| !is_today)
}

impl SendResult {
    /// For eBay's answer to the write. `None` if it says nothing about the parcel.
    pub fn of(error: &ebay::Error, message: String, write: &Write) -> Option<Self> {
        let is_lost = matches!(
            error,
            ebay::Error::Unreachable { was_sent: true, .. } | ebay::Error::TooLarge
        );
        if is_lost || matches!(error.status(), Some(408 | 409 | 500..)) {
            return Some(Self::Unsure(message));
        } else if error.status() == Some(404) || error.id() == Some(32_100) {
            return Some(Self::UnknownOrder);
        }
        let (why, carrier) = (Refusal::of(error)?, write.body["shippingCarrierCode"].as_str());
        Some(if why.reason == refusal::GLOBAL_SHIPPING.reason && write.line_ids.len() > 1 {
            Self::Split
        } else if why.reason == refusal::TRACKING_REFUSED.reason
            && carrier.is_some_and(|it| carriers::code(it).is_none())
        {
            Self::UnknownCarrier
        } else {
            Self::Refused(why)
        })
    }
}

/// Whether a write still waits for eBay to list a parcel to which the order links.
pub fn waits_for_list(task: &Task, now: DateTime<Utc>) -> bool {
    unlisted_for(task, now) < WATCH
}

fn unlisted_for(task: &Task, now: DateTime<Utc>) -> TimeDelta {
    task.reason_since
        .filter(|_| task.reason.as_deref() == Some(UNLISTED))
        .map_or(TimeDelta::zero(), |since| now - since.0)
}

/// What becomes of the shipment, and why it has failed if it has.
pub fn after(
    task: &Task,
    mut progress: ShipmentProgress,
    result: SendResult,
    now: DateTime<Utc>,
) -> (Outcome, Option<Refusal>) {
    let (age, mut doubt) = (now - task.added_at.0, task.unsure_until);
    let wait = |time: TimeDelta| Plan::Wait(time.to_std().unwrap_or_default());
    let since_doubt = doubt.map_or(TimeDelta::zero(), |it| now - it.0);
    let is_look = matches!(
        result,
        SendResult::Shown | SendResult::Watching | SendResult::InDoubt | SendResult::UnlistedParcel
    );
    let result = match result {
        SendResult::Failed(_) | SendResult::UnknownOrder
            if age > GIVE_UP_AFTER && since_doubt >= TimeDelta::zero() =>
        {
            SendResult::Refused(refusal::GAVE_UP)
        }
        SendResult::UnknownOrder
            if age > UNKNOWN_ORDER
                && doubt.is_none()
                && task.reason.as_deref() == Some(refusal::ORDER_NOT_FOUND.reason) =>
        {
            SendResult::Refused(refusal::ORDER_NOT_FOUND)
        }
        other => other,
    };
    let (mut state, mut failure) = (TaskState::Pending, None);
    let (plan, problem) = match result {
        SendResult::Shown => {
            (state, doubt) = (TaskState::Done, None);
            (Plan::End, None)
        }
        SendResult::Refused(why) => {
            let is_void = [refusal::ORDER_CANCELLED, refusal::ORDER_REFUNDED].contains(&why);
            (state, doubt, failure) =
                (if is_void { TaskState::Settled } else { TaskState::Failed }, None, Some(why));
            (Plan::End, Some((why.reason, why.advice.to_owned())))
        }
        SendResult::Taken(line_ids) => {
            progress.taken.extend(line_ids);
            doubt = Some(Timestamp(now));
            (Plan::Wait(Duration::ZERO), None)
        }
        SendResult::Split | SendResult::UnknownCarrier => {
            progress.by_line |= result == SendResult::Split;
            progress.as_other |= result == SendResult::UnknownCarrier;
            (Plan::Wait(Duration::ZERO), None)
        }
        SendResult::Watching => {
            (wait(since_doubt.max(SHORTEST_PAUSE).min(WATCH - since_doubt)), None)
        }
        SendResult::InDoubt => (
            wait(-since_doubt),
            Some((
                "outcome_unknown",
                task.error.clone().unwrap_or("the last try was cut short".to_owned()),
            )),
        ),
        SendResult::UnlistedParcel => (
            wait(unlisted_for(task, now).clamp(SHORTEST_PAUSE, WATCH / 4)),
            Some((UNLISTED, "eBay does not list all of the order's parcels yet".to_owned())),
        ),
        SendResult::Unsure(error) => {
            doubt = Some(Timestamp(now + UNSURE));
            (Plan::Retry(Setback::Failed(error.clone())), Some(("outcome_unknown", error)))
        }
        SendResult::UnknownOrder => (
            Plan::Wait(UNKNOWN_RETRY.wait(task.attempts)),
            Some((refusal::ORDER_NOT_FOUND.reason, "eBay does not know the order".to_owned())),
        ),
        SendResult::Failed(setback) => {
            let cause = if setback == Setback::NoApp {
                "the settings no longer have the app"
            } else {
                "the seller is suspended"
            };
            let error = setback.error().unwrap_or(cause.to_owned());
            (Plan::Retry(setback), Some(("call_failed", error)))
        }
    };
    let (reason, error) = problem.map(|(reason, error)| (reason.to_owned(), error)).unzip();
    let mut outcome = Outcome::new(task, plan);
    // Only looking for the parcel is no attempt to send it.
    let attempts = if is_look { task.attempts } else { outcome.task.attempts };
    outcome.task = Task {
        state,
        unsure_until: doubt,
        reason,
        error,
        attempts,
        data: progress.to_data(),
        ..outcome.task
    };
    (outcome, failure)
}
