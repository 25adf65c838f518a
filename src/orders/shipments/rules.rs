//! What to send for a shipment, and what follows from each answer. No I/O.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use serde_json::{Value, json};

use super::request::compact;
use crate::{
    ebay,
    event::{LineItem, Order, Timestamp},
    jobs::Backoff,
    model::{
        FulfillmentState::Fulfilled,
        Parcel, Shipment,
        task::{Task, TaskState},
    },
    store::Effect,
    tasks::{Outcome, Plan, Setback},
};

const UNKNOWN_RETRY: Backoff =
    Backoff { first: Duration::from_secs(2), longest: Duration::from_mins(10) };
const GIVE_UP_AFTER: TimeDelta = TimeDelta::days(3);
/// How long eBay may have a parcel without showing it.
pub const UNSURE: TimeDelta = TimeDelta::seconds(15);
/// How long, and how often, the gateway looks for a parcel that eBay has taken. Then a fetch takes over.
const WATCH: TimeDelta = TimeDelta::minutes(1);
const WATCH_PAUSE: Duration = Duration::from_secs(2);
/// How long an order may be unknown to eBay.
const UNKNOWN_ORDER: TimeDelta = TimeDelta::minutes(1);

/// Why a shipment will never be sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub reason: &'static str,
    pub advice: &'static str,
    pub ebay_error_id: Option<u64>,
}

const fn refusal(reason: &'static str, advice: &'static str) -> Refusal {
    Refusal { reason, advice, ebay_error_id: None }
}

pub const SELLER_REMOVED: Refusal =
    refusal("seller_removed", "Connect the seller again, and send the shipment again.");
const ORDER_NOT_FOUND: Refusal =
    refusal("order_not_found", "Check the order's id, and that it is this seller's order.");
const UNKNOWN_LINE: Refusal =
    refusal("unknown_line", "Name each line once, by the `line_item_id` in the order's event.");
const TOO_MANY_UNITS: Refusal =
    refusal("quantity_too_large", "Ship at most as many of a line as were bought.");
const NOTHING_TO_SHIP: Refusal = refusal(
    "nothing_to_ship",
    "Every line is shipped or refunded. To add a parcel all the same, name its lines.",
);
pub const GAVE_UP: Refusal = refusal(
    "gave_up",
    "It could not be sent for three days. Send it again: baygate first looks whether eBay has it.",
);

/// What one try found.
#[derive(Debug)]
pub enum SendResult {
    /// eBay shows the parcel.
    Shown,
    /// eBay has just taken it.
    Taken,
    /// It is not shown, but eBay may have it from an earlier try.
    NotShownYet,
    /// eBay may or may not have taken it.
    Unsure(String),
    /// eBay certainly has not taken it in this try.
    Failed(Setback),
    UnknownOrder,
    Refused(Refusal),
}

impl SendResult {
    /// For eBay's answer to the write. `None` if it says nothing about the parcel.
    pub fn of(error: &ebay::Error, message: String) -> Option<Self> {
        let refused = match (error.status(), error.id()) {
            _ if matches!(
                error,
                ebay::Error::Unreachable { was_sent: true, .. } | ebay::Error::TooLarge
            ) =>
            {
                return Some(Self::Unsure(message));
            }
            (Some(408 | 409 | 500..), _) => return Some(Self::Unsure(message)),
            _ if error.is_over_quota() => return None,
            (Some(404), _) | (_, Some(32_100)) => return Some(Self::UnknownOrder),
            (_, Some(1100)) => refusal(
                "missing_scope",
                "Let the seller consent again, with the scope sell.fulfillment.",
            ),
            (_, Some(32_200 | 32_210)) => UNKNOWN_LINE,
            (_, Some(32_300)) => refusal(
                "tracking_refused",
                "Check the number, and that no other buyer has it. Then try the carrier `Other`.",
            ),
            (_, Some(32_400)) => refusal(
                "account_suspended",
                "eBay has suspended the account. Send the shipment again when that has ended.",
            ),
            (_, Some(32_500)) => refusal(
                "date_refused",
                "Give a `shipped_at` between the sale and now, or leave it out.",
            ),
            (_, Some(34_100)) => refusal(
                "too_many_parcels",
                "The order has as many tracking numbers as eBay allows.",
            ),
            (_, Some(34_200 | 34_300)) => refusal(
                "global_shipping_lines",
                "Send a shipment of its own for each line that goes by Global Shipping.",
            ),
            (_, Some(34_500)) => refusal(
                "already_shipped",
                "Change the order's parcel in Seller Hub, or with CompleteSale.",
            ),
            (Some(400), _) | (Some(401..500), Some(_)) => refusal(
                "refused",
                "Look up eBay's error id, correct the shipment, and send it again.",
            ),
            _ => return None,
        };
        Some(Self::Refused(Refusal { ebay_error_id: error.id(), ..refused }))
    }
}

/// The lines of the order that are in the parcel, each with its quantity.
fn lines<'a>(parcel: &Parcel, order: &'a Order) -> Result<Vec<(&'a LineItem, u64)>, Refusal> {
    let whole = |line: &'a LineItem| (line, line.quantity.unwrap_or(1));
    if parcel.line_items.is_empty() {
        return Ok(order
            .line_items
            .iter()
            .filter(|it| !it.is(Fulfilled) && !it.refunded_in_full)
            .map(whole)
            .collect());
    }
    let each = parcel.line_items.iter().map(|named| {
        let line = order
            .line_items
            .iter()
            .find(|it| it.transaction_id.as_deref() == Some(named.transaction_id()));
        let (line, bought) = whole(line.ok_or(UNKNOWN_LINE)?);
        Some((line, named.quantity.unwrap_or(bought)))
            .filter(|(_, quantity)| *quantity <= bought)
            .ok_or(TOO_MANY_UNITS)
    });
    each.collect()
}

/// A parcel is known by its number. One with none is known by its lines.
pub fn is_shown(parcel: &Parcel, order: &Order) -> bool {
    let shown = order.shipment.iter().flat_map(|it| &it.tracking);
    if let Some(number) = &parcel.tracking_number {
        return shown
            .filter_map(|it| it.number.as_deref())
            .any(|it| compact(it).eq_ignore_ascii_case(number));
    }
    let untracked =
        Vec::from_iter(shown.filter(|it| it.number.is_none()).flat_map(|it| &it.line_item_ids));
    let has_left = |line: &LineItem| {
        line.is(Fulfilled) || line.line_item_id.as_ref().is_some_and(|id| untracked.contains(&id))
    };
    lines(parcel, order)
        .is_ok_and(|lines| order.is_under_way() && lines.iter().all(|(line, _)| has_left(line)))
}

/// The body of createShippingFulfillment. To eBay a quantity that is left out is 1, so each line has one.
pub fn request(
    Shipment { parcel, submitted_at, .. }: &Shipment,
    order: &Order,
    ebay_time: DateTime<Utc>,
) -> Result<Value, Refusal> {
    let lines = Some(lines(parcel, order)?).filter(|it| !it.is_empty()).ok_or(NOTHING_TO_SHIP)?;
    let lines = lines
        .iter()
        .map(|(line, quantity)| json!({"lineItemId": line.transaction_id, "quantity": quantity}));
    let mut body = json!({"lineItems": Vec::from_iter(lines)});
    // Left out, the date is eBay's own present, which no wrong clock can make it refuse.
    if let Some(date) = parcel
        .shipped_at
        .or(Some(*submitted_at).filter(|it| ebay_time - it.0 > TimeDelta::minutes(10)))
    {
        body["shippedDate"] = json!(date);
    }
    if let Some((carrier, number)) = parcel.carrier.as_ref().zip(parcel.tracking_number.as_ref()) {
        (body["shippingCarrierCode"], body["trackingNumber"]) = (json!(carrier), json!(number));
    }
    Ok(body)
}

/// What becomes of the shipment, and why it has failed if it has.
pub fn after(task: &Task, result: SendResult, now: DateTime<Utc>) -> (Outcome, Option<Refusal>) {
    let (age, doubt) = (now - task.added_at.0, task.unsure_until);
    let doubt_left = doubt.and_then(|until| (until.0 - now).to_std().ok());
    let outcome = |plan, state, unsure_until, problem: Option<(&str, String)>| {
        let mut outcome = Outcome::new(task, plan);
        let (reason, error) = problem.map(|(reason, error)| (reason.to_owned(), error)).unzip();
        outcome.task = Task { state, unsure_until, reason, error, ..outcome.task };
        outcome
    };
    // Only looking for the parcel is no attempt to send it.
    let look = |mut outcome: Outcome| {
        outcome.task.attempts = task.attempts;
        (outcome, None)
    };
    let retry = |unsure_until, reason, setback: Setback| {
        let error = setback.error().unwrap_or_else(|| {
            if setback == Setback::NoApp {
                "the settings no longer have the app"
            } else {
                "the seller is suspended"
            }
            .to_owned()
        });
        (
            outcome(Plan::Retry(setback), TaskState::Pending, unsure_until, Some((reason, error))),
            None,
        )
    };
    let fail = |why: Refusal| {
        (
            outcome(Plan::End, TaskState::Failed, None, Some((why.reason, why.advice.to_owned()))),
            Some(why),
        )
    };
    match result {
        SendResult::Shown => look(outcome(Plan::End, TaskState::Done, None, None)),
        _ if task.state == TaskState::Done && doubt_left.is_none() => look(
            outcome(Plan::End, TaskState::Done, doubt, None).with(Effect::fetch_unshown_parcel()),
        ),
        SendResult::Failed(setback) if task.state == TaskState::Done => {
            (outcome(Plan::Retry(setback), TaskState::Done, doubt, None), None)
        }
        _ if task.state == TaskState::Done => {
            look(outcome(Plan::Wait(WATCH_PAUSE), TaskState::Done, doubt, None))
        }
        SendResult::Taken => (
            outcome(
                Plan::Wait(Duration::ZERO),
                TaskState::Done,
                Some(Timestamp(now + WATCH)),
                None,
            ),
            None,
        ),
        SendResult::Refused(why) => fail(why),
        SendResult::NotShownYet => {
            let problem = (
                "outcome_unknown",
                task.error.clone().unwrap_or("the last try was cut short".to_owned()),
            );
            look(outcome(
                Plan::Wait(doubt_left.unwrap_or_default()),
                TaskState::Pending,
                doubt,
                Some(problem),
            ))
        }
        SendResult::Unsure(error) => {
            retry(Some(Timestamp(now + UNSURE)), "outcome_unknown", Setback::Failed(error))
        }
        _ if age > GIVE_UP_AFTER && doubt_left.is_none() => fail(GAVE_UP),
        SendResult::UnknownOrder
            if age > UNKNOWN_ORDER
                && doubt.is_none()
                && task.reason.as_deref() == Some(ORDER_NOT_FOUND.reason) =>
        {
            fail(ORDER_NOT_FOUND)
        }
        SendResult::UnknownOrder => {
            let problem = (ORDER_NOT_FOUND.reason, "eBay does not know the order".to_owned());
            (
                outcome(
                    Plan::Wait(UNKNOWN_RETRY.wait(task.attempts)),
                    TaskState::Pending,
                    doubt,
                    Some(problem),
                ),
                None,
            )
        }
        SendResult::Failed(setback) => retry(doubt, "call_failed", setback),
    }
}

/// After three days, a shipment that has been tried gets no further write.
pub fn is_overdue(shipment: &Shipment, now: DateTime<Utc>) -> bool {
    shipment.unsure_until.is_some() && now - shipment.submitted_at.0 > GIVE_UP_AFTER
}
