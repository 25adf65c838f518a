//! What buyers and sellers do at the simulated eBay. Each action changes an order, and gives the
//! notifications that eBay sends for it. eBay sends none for a refund or a new address: polling finds those.

use std::collections::BTreeMap;

use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Draft, Ebay, Order, Purchase, World, purchase::cents};
use crate::{
    event::{Protocol, Timestamp},
    notification::{catalogue::ACCOUNT_DELETED, document},
};

const CONFIRMED: &str = "ebay.order.confirmed";

#[derive(Clone, clap::Subcommand, Serialize, Deserialize)]
pub enum Action {
    /// A buyer buys, and pays. Each order has a buyer of its own
    New(Purchase),
    /// The buyer pays an unpaid order
    Pay,
    /// The seller ships every line at eBay, and not through baygate
    Ship {
        #[arg(long, default_value = "DHL")]
        carrier: String,
        /// [default: a new number]
        #[arg(long, value_name = "NUMBER")]
        tracking_number: Option<String>,
    },
    /// The seller refunds all that is left, or a part
    Refund {
        /// Only this much, such as 4.50
        #[arg(long, value_parser = cents, conflicts_with = "line")]
        amount: Option<i64>,
        /// Only the line with this SKU
        #[arg(long, value_name = "SKU")]
        line: Option<String>,
    },
    /// The order is cancelled, and refunded if it was paid
    Cancel {
        /// The buyer only asks for it
        #[arg(long, conflicts_with = "decline")]
        request: bool,
        /// The seller declines the buyer's request
        #[arg(long)]
        decline: bool,
    },
    /// The address changes
    ChangeAddress {
        /// [default: a new street]
        #[arg(long)]
        street: Option<String>,
    },
    /// The buyer asks to return a line
    Return {
        /// [default: the first]
        #[arg(long, value_name = "SKU")]
        line: Option<String>,
    },
    /// The buyer says that a line has not arrived
    Inquiry {
        /// [default: the first]
        #[arg(long, value_name = "SKU")]
        line: Option<String>,
    },
    /// The buyer asks the seller a question about the first line's listing
    Question {
        #[arg(long, default_value = "When will it arrive?")]
        text: String,
    },
    /// The buyer closes their account
    DeleteBuyer,
}

/// An action, and where it takes place.
#[derive(Serialize, Deserialize)]
pub struct Instruction {
    pub action: Action,
    /// Without it, the newest order.
    pub order_id: Option<String>,
    /// The username of a new order's seller.
    pub seller: String,
    /// Where the application takes JSON notifications.
    pub endpoint: Option<String>,
    /// Where it takes FixedPriceTransaction, if it subscribes to that.
    #[serde(default)]
    pub soap_url: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Outcome {
    pub order_id: String,
    pub buyer: String,
    /// The type of the event that follows from it, if one does.
    pub gives: Option<String>,
    /// For each line of a new order that was bought from a listing, the subject of its `ebay.stock.sold`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sold: Vec<String>,
    /// The JSON notification that was sent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub notification: Option<Value>,
}

/// What an action leads to.
#[derive(Default)]
struct Effect {
    /// The type of the event that a test would wait for.
    gives: Option<&'static str>,
    /// The notification by its type, and what is set in its `data`, by JSON pointers.
    notification: Option<(&'static str, Vec<(&'static str, Value)>)>,
}

impl Effect {
    /// Only polling finds it.
    fn silent(gives: &'static str) -> Self {
        Self { gives: Some(gives), notification: None }
    }

    /// The notification is itself the event.
    fn notifying(kind: &'static str, fields: Vec<(&'static str, Value)>) -> Self {
        Self { gives: Some(kind), notification: Some((kind, fields)) }
    }
}

impl Action {
    /// Why it cannot be done to this order.
    fn obstacle(&self, order: &Order, now: DateTime<Utc>) -> Option<&'static str> {
        let (is_paid, is_requested) =
            (order.paid_at.is_some(), order.cancel_request == Some("REQUESTED"));
        Some(match self {
            Self::New(_) | Self::DeleteBuyer | Self::Question { .. } => return None,
            _ if order.cancelled_at.is_some() => "the order is cancelled",
            Self::Pay if is_paid => {
                "the order is paid already; make another with --scenario unpaid"
            }
            Self::Pay => return None,
            _ if order.visible_at > now => "the buyer has not checked out yet",
            Self::Cancel { decline: true, .. } if !is_requested => {
                "the buyer has not asked to cancel"
            }
            Self::Cancel { request: true, .. } if is_requested => "the buyer has asked already",
            Self::Cancel { .. } => return None,
            _ if !is_paid => "the order is not paid yet",
            Self::Ship { .. } if !order.parcels.is_empty() => "the order has been shipped",
            _ => return None,
        })
    }

    fn apply(self, order: &mut Order, now: DateTime<Utc>) -> Result<Effect, &'static str> {
        self.obstacle(order, now).map_or(Ok(()), Err)?;
        let effect = match self {
            Self::New(purchase) if purchase.created.is_some() || order.visible_at > now => {
                return Ok(Effect::default());
            }
            Self::New(_) => confirmation(order),
            Self::Pay => {
                (order.paid_at, order.visible_at) = (Some(now), order.visible_at.min(now));
                confirmation(order)
            }
            Self::Ship { carrier, tracking_number } => {
                let parcel = order.ship(now);
                (parcel.carrier, parcel.number) =
                    (Some(carrier), tracking_number.or(parcel.number.take()));
                let fields = vec![
                    ("/carrier", json!(parcel.carrier)),
                    ("/trackingNumber", json!(parcel.number)),
                    ("/shippedDate", json!(Timestamp(now))),
                ];
                Effect {
                    gives: Some("ebay.order.fulfilled"),
                    ..Effect::notifying("ebay.order.shipped", fields)
                }
            }
            Self::Refund { amount, line } => {
                match (amount, line.map(|sku| position_of(order, Some(sku))).transpose()?) {
                    (Some(cents), _) if cents <= order.refundable() => {
                        _ = order.refund_part(now, cents)
                    }
                    (None, Some(position)) if order.left_of(position) > 0 => {
                        _ = order.refund_line(now, position)
                    }
                    (None, None) if order.refundable() > 0 => _ = order.refund_rest(now),
                    _ => return Err("that is more than is left to refund"),
                }
                Effect::silent("ebay.order.refunded")
            }
            Self::Cancel { request, decline } => cancellation(order, request, decline, now),
            Self::ChangeAddress { street } => {
                order.street = street
                    .unwrap_or_else(|| format!("New street {}", now.timestamp_millis() % 10_000));
                Effect::silent("ebay.order.updated")
            }
            // The rest leave the order as it is.
            Self::Return { line } => {
                let id = long_line_id(order, position_of(order, line)?);
                let fields = vec![("/orderReturn/returnLineItems/0/orderLineItemId", id)];
                return Ok(Effect::notifying("ebay.return.created", fields));
            }
            Self::Inquiry { line } => {
                let id = long_line_id(order, position_of(order, line)?);
                let fields = vec![("/orderInquiry/inquiryLineItems/0/orderLineItemId", id)];
                return Ok(Effect::notifying("ebay.inquiry.created", fields));
            }
            Self::Question { text } => {
                let fields = vec![
                    (
                        "/messageId",
                        json!(fastrand::u64(10_u64.pow(11)..10_u64.pow(12)).to_string()),
                    ),
                    ("/messageBody", json!(text)),
                    ("/listingId", json!(order.lines.first().map(|line| &line.item_id))),
                ];
                return Ok(Effect::notifying("ebay.message.question_asked", fields));
            }
            Self::DeleteBuyer => return Ok(Effect::notifying(ACCOUNT_DELETED, Vec::new())),
        };
        order.modified_at = now;
        Ok(effect)
    }
}

/// eBay confirms an order at its checkout, whether or not the payment is through.
fn confirmation(order: &Order) -> Effect {
    let lines = order.lines.iter().enumerate().map(|(position, line)| {
        json!({"orderLineItemId": order.line_id(position), "listingId": line.item_id, "quantity": line.quantity})
    });
    let effect = Effect::notifying(CONFIRMED, vec![("/order/orderLineItems", lines.collect())]);
    Effect { gives: order.paid_at.map(|_| "ebay.order.paid").or(effect.gives), ..effect }
}

fn cancellation(
    order: &mut Order,
    is_request: bool,
    is_declined: bool,
    now: DateTime<Utc>,
) -> Effect {
    let (kind, status, request) = match (is_request, is_declined) {
        (true, _) => ("ebay.cancellation.requested", "REQUESTED", Some("REQUESTED")),
        (_, true) => ("ebay.cancellation.declined", "DECLINED", Some("REJECTED")),
        _ => ("ebay.cancellation.completed", "COMPLETED", None),
    };
    let gives = if request.is_some() {
        order.cancel_request = request;
        if order.paid_at.is_some() { "ebay.order.updated" } else { kind }
    } else {
        order.cancel(now);
        "ebay.order.cancelled"
    };
    let lines = (0..order.lines.len()).map(|position| {
        let id = format!("9{}", order.line_id(position));
        json!({"cancellationLineItemId": id, "orderId": order.order_id(), "orderLineItemId": long_line_id(order, position)})
    });
    let fields = vec![
        ("/orderCancellation/cancellationStatus", json!(status)),
        ("/orderCancellation/cancellationLineItems", lines.collect()),
    ];
    Effect { gives: Some(gives), ..Effect::notifying(kind, fields) }
}

/// That of the line with this SKU, or without one the first.
fn position_of(order: &Order, sku: Option<String>) -> Result<usize, &'static str> {
    let position = order.lines.iter().position(|line| sku.is_none() || line.sku == sku);
    position.ok_or("the order has no line with this SKU")
}

fn long_line_id(order: &Order, position: usize) -> Value {
    let item_id = order.lines.get(position).map_or("", |line| &line.item_id);
    format!("{item_id}-{}", order.line_id(position)).into()
}

/// Moves all times by one span, so that a fixture's deadlines are as far from now as from its own date.
fn shift_times(value: &mut Value, span: TimeDelta) {
    match value {
        Value::String(text) if let Some(time) = document::parse_time(text) => {
            *text = Timestamp(time + span).to_string()
        }
        Value::Array(items) => items.iter_mut().for_each(|it| shift_times(it, span)),
        Value::Object(fields) => fields.values_mut().for_each(|it| shift_times(it, span)),
        _ => {}
    }
}

impl World {
    /// Returns the order as it is afterwards.
    fn act(&mut self, instruction: &Instruction, new_id: u64) -> Result<(Order, Effect), String> {
        let Instruction { action, order_id, seller, .. } = instruction;
        let (now, Self { fulfillment, listings, .. }) = (self.now(), self);
        let newest = fulfillment.newest;
        let order = match (action, order_id) {
            (Action::New(purchase), _) => {
                let order = purchase.clone().order(new_id, listings, seller, now);
                listings.sell(&order.lines, now)?;
                Some(fulfillment.place(seller, order))
            }
            (_, Some(id)) => {
                fulfillment.orders.values_mut().flatten().find(|it| it.order_id() == *id)
            }
            (_, None) => fulfillment.orders.values_mut().flatten().find(|it| Some(it.id) == newest),
        };
        let order = order.ok_or("the simulator has no such order; it forgets its orders when it stops. Run `baygate simulate order new`")?;
        let effect = action.clone().apply(order, now)?;
        if order.cancelled_at == Some(now) {
            listings.cancel(&order.lines, now);
        }
        Ok((order.clone(), effect))
    }
}

impl Ebay {
    pub(super) async fn follow(&self, instruction: Instruction) -> Result<Outcome, String> {
        let is_sale = matches!(&instruction.action, Action::New(it) if it.created.is_none());
        let (mut sold, mut changed_listings) = (Vec::new(), BTreeMap::new());
        let (order, effect) = {
            let mut world = self.world();
            let before = world.now();
            let (order, effect) = world.act(&instruction, self.signer.next_id())?;
            for line in &order.lines {
                let found = line.item_id.parse().ok().and_then(|id| world.listings.find(id));
                let Some((_, listing)) = found else { continue };
                sold.extend(is_sale.then(|| line.sku.clone().unwrap_or(line.item_id.clone())));
                if listing.ended_at >= Some(before) {
                    changed_listings.insert(listing.id, "ENDED");
                } else if listing.modified_at >= before {
                    changed_listings.insert(listing.id, "UPDATED");
                }
            }
            (order, effect)
        };
        let Instruction { endpoint, soap_url, .. } = instruction;
        for (id, reason) in changed_listings {
            self.notify_of_listing(id, reason, endpoint.as_deref()).await?;
        }
        let notification =
            effect.notification.map(|(kind, fields)| self.notification(&order, kind, fields));
        let notification = notification.transpose()?;
        let soap =
            is_sale.then(|| self.about_order(order.id, "FixedPriceTransaction")).transpose()?;
        let json = notification.as_ref().map(|body| Draft::from_text(body.to_string()));
        for (draft, url) in [soap.zip(soap_url), json.zip(endpoint)].into_iter().flatten() {
            if !self.deliver(&draft, &url).await {
                let order_id = order.order_id();
                return Err(format!(
                    "eBay has changed {order_id}, but no gateway has taken its notification"
                ));
            }
        }
        let gives = effect.gives.map(str::to_owned);
        Ok(Outcome { order_id: order.order_id(), buyer: order.buyer, gives, sold, notification })
    }

    /// The fixture of this type, made to be about this order and this moment.
    fn notification(
        &self,
        order: &Order,
        kind: &str,
        fields: Vec<(&str, Value)>,
    ) -> Result<Value, String> {
        let mut draft = Draft::named(kind, Some(Protocol::Commerce))?;
        if kind == ACCOUNT_DELETED {
            draft = draft.deleting(&order.buyer);
        }
        let (draft, now) = (self.made_about(order.id, draft)?, self.world().now());
        let text = draft.with("@TIMESTAMP@", Timestamp(Utc::now())).text;
        let mut body: Value = serde_json::from_str(&text).map_err(|error| error.to_string())?;
        let data = &mut body["notification"]["data"];
        let date = data["activityDate"].as_str().or(data["createdDate"].as_str());
        if let Some(date) = date.and_then(document::parse_time) {
            shift_times(data, now - date);
        }
        for (pointer, value) in fields {
            *data.pointer_mut(pointer).ok_or(format!("the fixture lacks {pointer}"))? = value;
        }
        Ok(body)
    }

    /// Places the order that lone notifications are about. One that is `past` is too old to give any step.
    pub(super) fn place_named_order(&self, id: u64, state: &str) {
        let mut world = self.world();
        let (now, long_ago) = (world.now(), world.now() - TimeDelta::days(40));
        let mut order = Order::paid(id, "a_buyer", if state == "past" { long_ago } else { now });
        match state {
            "past" => _ = order.ship(long_ago),
            "cancelled" => order.cancel(now),
            _ => {}
        }
        world.fulfillment.place("a_seller", order);
    }
}
