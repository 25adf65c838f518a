//! What buyers and sellers do at the simulated eBay. Each action changes an order, and gives the
//! notifications that eBay sends for it. eBay sends none for a refund or a new address: polling finds those.

use std::collections::BTreeMap;

use chrono::{DateTime, TimeDelta, Utc};
use clap::ValueEnum;
use rust_decimal::{Decimal, prelude::ToPrimitive};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Draft, Ebay, Line, Order, World, listings};
use crate::event::{Protocol, Timestamp};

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
    /// The buyer closes their account
    DeleteBuyer,
}

#[derive(Clone, Default, clap::Args, Serialize, Deserialize)]
pub struct Purchase {
    /// A line, such as MUG:2:19.90, with the price of one unit. Where a listing has the SKU, it is bought from that
    /// listing [default: mugs and trays]
    #[arg(long = "line", value_name = "SKU[:QUANTITY[:PRICE]]", value_parser = |text: &str| line_from(text, 1))]
    lines: Vec<LineSpec>,
    /// Where it goes, such as FR [default: DE]
    #[arg(long, value_parser = country)]
    country: Option<String>,
    /// How the buyer gets it [default: ship]
    #[arg(long)]
    method: Option<Method>,
    /// An awkward kind of order. Give it several times to combine them
    #[arg(long = "scenario", value_name = "SCENARIO")]
    scenarios: Vec<Scenario>,
}

/// A SKU, a quantity, and the cents for one unit.
pub(super) type LineSpec = (String, u32, Option<i64>);

#[derive(Clone, Copy, ValueEnum, Serialize, Deserialize)]
#[value(rename_all = "snake_case")]
enum Method {
    Ship,
    Pickup,
    Digital,
    ByEbay,
    SellerDefined,
}

#[derive(Clone, Copy, PartialEq, ValueEnum, Serialize, Deserialize)]
enum Scenario {
    /// It gives no event about the order until `pay`, but its units count as sold
    Unpaid,
    /// The buyer picks it up at a store
    Pickup,
    /// It goes to eBay's hub, and from there to the buyer
    Hub,
    /// eBay collects the tax, and the buyer has a tax id
    CollectedTax,
    /// It is sold in pounds, and eBay shows the amounts in dollars
    OtherCurrency,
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
}

pub(super) fn cents(text: &str) -> Result<i64, &'static str> {
    let amount = text
        .parse::<Decimal>()
        .ok()
        .filter(|it| it.normalize().scale() <= 2 && *it < Decimal::from(1_000_000));
    amount
        .and_then(|it| (it * Decimal::ONE_HUNDRED).to_i64())
        .filter(|it| *it > 0)
        .ok_or("an amount must be like 19.90, and under a million")
}

pub(super) fn line_from(text: &str, least: u32) -> Result<LineSpec, &'static str> {
    let mut parts = text.splitn(3, ':');
    let sku = parts.next().filter(|it| !it.is_empty()).ok_or("the SKU is missing")?;
    let quantity = parts
        .next()
        .map_or(Some(1), |it| it.parse().ok())
        .filter(|it| (least..=10_000).contains(it));
    Ok((
        sku.to_owned(),
        quantity.ok_or(if least == 0 {
            "the quantity must be from 0 to 10000"
        } else {
            "the quantity must be from 1 to 10000"
        })?,
        parts.next().map(cents).transpose()?,
    ))
}

fn country(text: &str) -> Result<String, &'static str> {
    let is_code = text.len() == 2 && text.bytes().all(|byte| byte.is_ascii_alphabetic());
    is_code.then(|| text.to_uppercase()).ok_or("it must have two letters, such as FR")
}

impl Purchase {
    pub fn of_sku(sku: String) -> Self {
        Self { lines: vec![(sku, 1, None)], ..Self::default() }
    }

    fn order(self, id: u64, listings: &listings::State, seller: &str, now: DateTime<Utc>) -> Order {
        let prices = Vec::from_iter(self.lines.iter().map(|(.., price)| *price));
        let mut order = Order::paid(id, &format!("buyer_{id}"), now);
        if !self.lines.is_empty() {
            let lines = self.lines.into_iter().zip(110_588_541_086_u64..).map(
                |((sku, quantity, price), item_id)| Line {
                    item_id: item_id.to_string(),
                    title: format!("Item {sku}"),
                    sku: Some(sku),
                    quantity,
                    cost: price.unwrap_or(1000).saturating_mul(quantity.into()),
                    ..Line::default()
                },
            );
            order.lines = lines.collect();
        }
        for (position, line) in order.lines.iter_mut().enumerate() {
            let listed = line.sku.as_deref().and_then(|sku| listings.with_sku(seller, sku, now));
            if let Some(listed) =
                listed.and_then(|(listing, item)| Line::of_listing(listing, item, line.quantity))
            {
                let has_own_price = prices.get(position).is_none_or(Option::is_some);
                let cost = if has_own_price { line.cost } else { listed.cost };
                *line = Line { cost, discount: line.discount, shipping: line.shipping, ..listed };
            }
            line.collected_tax = 0;
        }
        for scenario in self.scenarios {
            match scenario {
                Scenario::Unpaid => order.paid_at = None,
                Scenario::Pickup => order.method = Some("PREPARE_FOR_PICKUP"),
                Scenario::Hub => {
                    (order.program, order.country) =
                        (Some("ebayInternationalShipping"), "AU".to_owned())
                }
                Scenario::CollectedTax => {
                    order.lines.iter_mut().for_each(|line| {
                        line.collected_tax = (line.cost - line.discount) * 22 / 100
                    });
                    (order.country, order.tax_id) =
                        ("IT".to_owned(), Some("IT12345678901".to_owned()));
                }
                Scenario::OtherCurrency => {
                    (order.marketplace, order.currency, order.shown_in) =
                        ("EBAY_GB", "GBP", Some(("USD", 127)))
                }
            }
        }
        let method = self.method.map(|method| match method {
            Method::Ship => "SHIP_TO",
            Method::Pickup => "PREPARE_FOR_PICKUP",
            Method::Digital => "DIGITAL",
            Method::ByEbay => "FULFILLED_BY_EBAY",
            Method::SellerDefined => "SELLER_DEFINED",
        });
        Order {
            method: method.or(order.method),
            country: self.country.unwrap_or(order.country),
            ..order
        }
    }
}

/// The `data` of a notification is changed by this.
type Edit = Box<dyn FnOnce(&mut Value) + Send>;
/// The last word of the event that follows, and the notification by its type.
type Effect = (Option<&'static str>, Option<(&'static str, Edit)>);

impl Action {
    fn apply(self, order: &mut Order, now: DateTime<Utc>) -> Result<Effect, &'static str> {
        let is_paid = order.paid_at.is_some();
        match self {
            Self::DeleteBuyer => return Ok((None, None)),
            _ if order.cancelled_at.is_some() => return Err("the order is cancelled"),
            Self::New(_) if !is_paid => return Ok((None, None)),
            Self::Pay if is_paid => {
                return Err("the order is paid already; make another with --scenario unpaid");
            }
            Self::Ship { .. } | Self::Refund { .. } | Self::ChangeAddress { .. } if !is_paid => {
                return Err("the order is not paid yet");
            }
            _ => {}
        }
        let effect = match self {
            Self::New(_) | Self::Pay | Self::DeleteBuyer => {
                order.paid_at = Some(now);
                let lines = order.lines.iter().enumerate().map(|(position, line)| {
                    json!({"orderLineItemId": order.line_id(position), "listingId": line.item_id, "quantity": line.quantity})
                });
                let lines = Value::from_iter(lines);
                (
                    Some("paid"),
                    Some((
                        "ebay.order.confirmed",
                        Box::new(|data: &mut Value| data["order"]["orderLineItems"] = lines)
                            as Edit,
                    )),
                )
            }
            Self::Ship { .. } if !order.parcels.is_empty() => {
                return Err("the order has been shipped");
            }
            Self::Ship { carrier, tracking_number } => {
                let parcel = order.ship(now);
                (parcel.carrier, parcel.number) =
                    (Some(carrier), tracking_number.or(parcel.number.take()));
                let fields = [
                    ("carrier", json!(parcel.carrier)),
                    ("trackingNumber", json!(parcel.number)),
                    ("shippedDate", json!(Timestamp(now))),
                ];
                let edit = |data: &mut Value| {
                    fields.into_iter().for_each(|(key, value)| data[key] = value)
                };
                (Some("fulfilled"), Some(("ebay.order.shipped", Box::new(edit) as Edit)))
            }
            Self::Refund { amount, line } => {
                let position = line.map(|sku| {
                    order
                        .lines
                        .iter()
                        .position(|it| it.sku.as_ref() == Some(&sku))
                        .ok_or("the order has no line with this SKU")
                });
                match (amount, position.transpose()?) {
                    (Some(cents), _) if cents <= order.refundable() => {
                        _ = order.refund_part(now, cents)
                    }
                    (None, Some(position)) if order.left_of(position) > 0 => {
                        _ = order.refund_line(now, position)
                    }
                    (None, None) if order.refundable() > 0 => _ = order.refund_rest(now),
                    _ => return Err("that is more than is left to refund"),
                }
                (Some("refunded"), None)
            }
            Self::Cancel { decline: true, .. } if order.cancel_request != Some("REQUESTED") => {
                return Err("the buyer has not asked to cancel");
            }
            Self::Cancel { request: true, .. } if order.cancel_request == Some("REQUESTED") => {
                return Err("the buyer has asked already");
            }
            Self::Cancel { request, decline } => {
                let (gives, kind, status) = match (request, decline) {
                    (true, _) => {
                        (is_paid.then_some("updated"), "ebay.cancellation.requested", "REQUESTED")
                    }
                    (_, true) => {
                        (is_paid.then_some("updated"), "ebay.cancellation.declined", "REJECTED")
                    }
                    _ => (Some("cancelled"), "ebay.cancellation.completed", "COMPLETED"),
                };
                if request || decline {
                    order.cancel_request = Some(status)
                } else {
                    order.cancel(now)
                }
                let edit = move |data: &mut Value| {
                    data["activityDate"] = json!(Timestamp(now));
                    data["orderCancellation"]["cancellationStatus"] =
                        json!(status.replace("REJECTED", "DECLINED"));
                };
                (gives, Some((kind, Box::new(edit) as Edit)))
            }
            Self::ChangeAddress { street } => {
                order.street = street
                    .unwrap_or_else(|| format!("New street {}", now.timestamp_millis() % 10_000));
                (Some("updated"), None)
            }
        };
        order.modified_at = now;
        Ok(effect)
    }
}

impl Ebay {
    pub(super) async fn follow(
        &self,
        Instruction { action, order_id, seller, endpoint }: Instruction,
    ) -> Result<Outcome, String> {
        let (deletes_buyer, is_new) =
            (matches!(action, Action::DeleteBuyer), matches!(action, Action::New(_)));
        let (id, outcome, notification, changed_listings) = {
            let mut world = self.world();
            let (now, World { fulfillment, listings, .. }) = (world.now(), &mut *world);
            let orders = &mut fulfillment.orders;
            let order = match (&action, order_id) {
                (Action::New(purchase), _) => {
                    let order =
                        purchase.clone().order(self.signer.next_id(), listings, &seller, now);
                    listings.sell(&order.lines, now)?;
                    Some(orders.entry(seller).or_default().push_mut(order))
                }
                (_, Some(id)) => orders.values_mut().flatten().find(|it| it.order_id() == id),
                (_, None) => orders.values_mut().flatten().max_by_key(|it| it.created_at),
            };
            let order = order.ok_or("the simulator has no such order; it forgets its orders when it stops. Run `baygate simulate order new`")?;
            let (step, notification) = action.apply(order, now)?;
            if step == Some("cancelled") {
                listings.cancel(&order.lines, now);
            }
            let gives = step
                .map(|word| format!("ebay.order.{word}"))
                .or(deletes_buyer.then(|| "ebay.account.deleted".to_owned()));
            let (mut sold, mut changed_listings) = (Vec::new(), BTreeMap::new());
            for line in &order.lines {
                let Some((_, listing)) = line.item_id.parse().ok().and_then(|id| listings.find(id))
                else {
                    continue;
                };
                sold.extend(is_new.then(|| line.sku.clone().unwrap_or(line.item_id.clone())));
                if listing.ended_at == Some(now) {
                    changed_listings.insert(listing.id, "ENDED");
                } else if listing.modified_at == now {
                    changed_listings.insert(listing.id, "UPDATED");
                }
            }
            let outcome =
                Outcome { order_id: order.order_id(), buyer: order.buyer.clone(), gives, sold };
            (order.id, outcome, notification, changed_listings)
        };
        for (id, reason) in changed_listings {
            self.notify_of_listing(id, reason, endpoint.as_deref()).await?;
        }
        let draft = match notification {
            Some((kind, edit)) => {
                let draft = self.made_about(id, Draft::named(kind, Some(Protocol::Commerce))?)?;
                let mut body: Value = serde_json::from_str(&draft.text).unwrap_or_default();
                edit(&mut body["notification"]["data"]);
                Draft::from_text(body.to_string())
            }
            None if deletes_buyer => {
                Draft::named("ebay.account.deleted", None)?.deleting(&outcome.buyer)
            }
            None => return Ok(outcome),
        };
        match endpoint {
            Some(url) if !self.deliver(&draft, &url).await => Err(format!(
                "eBay has changed {}, but no gateway has taken its notification",
                outcome.order_id
            )),
            _ => Ok(outcome),
        }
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
        world.fulfillment.orders.entry("a_seller".to_owned()).or_default().push(order);
    }
}
