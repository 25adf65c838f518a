//! The simulator's createShippingFulfillment and CompleteSale. Where eBay's behaviour is not known, a test chooses it.

use std::collections::HashMap;

use chrono::{DateTime, TimeDelta, Utc};
use hyper::http::request::Parts;
use serde::Deserialize;

use super::{
    Order, Parcel, World, request,
    rest::{self, Answer, Failure},
};
use crate::{http, notification::document::xml::Element};

/// eBay does not say how many.
const MAX_PARCELS: usize = 20;
const SYSTEM_ERROR: Failure = (500, 30_500, "System error");
const INVALID: Failure = (400, 32_600, "Invalid input");
const BAD_TRACKING: Failure = (400, 32_300, "Invalid shipment tracking number or carrier");

#[derive(Default)]
pub struct State {
    /// Whether a parcel that the order already has gets a 409. Otherwise it becomes a second parcel.
    pub refuses_repeats: bool,
    /// How long after the write a parcel is shown.
    pub delay: TimeDelta,
    /// What goes wrong with the next writes, the last first.
    pub faults: Vec<ShippingFault>,
    pub suspended_sellers: Vec<String>,
    /// Carriers that get 32300. It is not known whether eBay refuses one that it does not list.
    pub refused_carriers: Vec<&'static str>,
    /// How often each order has been sent a parcel with a line that it already had under that number, by the order's id.
    pub repeats: HashMap<String, usize>,
}

#[derive(Clone, Copy, Debug)]
pub enum ShippingFault {
    ErrorBeforeWrite,
    ErrorAfterWrite,
    /// A 201, and no parcel.
    KeepsNothing,
    /// A 400 with this error id.
    Refusal(u32),
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Details {
    line_items: Vec<LineReference>,
    shipped_date: Option<String>,
    shipping_carrier_code: Option<String>,
    tracking_number: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct LineReference {
    line_item_id: String,
    quantity: Option<u32>,
}

pub(super) fn create(world: &mut World, head: &Parts, order_id: &str, body: &[u8]) -> Answer {
    let seller = rest::seller_with(
        rest::authorize(world, head, "sell.fulfillment")?,
        &["sell.fulfillment"],
    )?;
    let (now, state) = (world.now(), &mut world.shipping);
    let fault = state.faults.pop();
    match fault {
        _ if http::header(&head.headers, "content-type") != Some("application/json") => {
            return Err((415, 2005, "Unsupported media type"));
        }
        _ if state.suspended_sellers.contains(&seller) => {
            return Err((400, 32_400, "Requested user is suspended"));
        }
        Some(ShippingFault::ErrorBeforeWrite) => return Err(SYSTEM_ERROR),
        Some(ShippingFault::Refusal(id)) => return Err((400, id, "A simulated refusal")),
        _ => {}
    }
    let details: Details = serde_json::from_slice(body).map_err(|_| INVALID)?;
    let orders = &mut world.fulfillment.orders;
    let of_seller = orders
        .get(&seller)
        .and_then(|all| all.iter().find(|it| it.order_id() == order_id && it.visible_at <= now));
    let order = of_seller.ok_or((400, 32_100, "Invalid order ID"))?;
    let parcel = Parcel { visible_at: now + state.delay, ..read(details, order, now)? };
    let mut others =
        orders.values().flatten().filter(|it| it.buyer != order.buyer).flat_map(|it| &it.parcels);
    let is_refused =
        parcel.carrier.as_deref().is_some_and(|it| state.refused_carriers.contains(&it));
    let is_kept = !matches!(fault, Some(ShippingFault::KeepsNothing))
        && parcel.shipped_at.timestamp_millis() >= order.created_at.timestamp_millis();
    let shares_line = |other: &Parcel| {
        other.lines.iter().any(|(line, _)| parcel.lines.iter().any(|(it, _)| it == line))
    };
    if is_refused || (parcel.number.is_some() && others.any(|it| it.number == parcel.number)) {
        return Err(BAD_TRACKING);
    } else if order.parcels.iter().any(|it| it.number == parcel.number && shares_line(it)) {
        *state.repeats.entry(order_id.to_owned()).or_default() += 1;
        if state.refuses_repeats {
            return Err((409, 0, "Conflict"));
        }
    }
    let location = format!(
        "https://api.ebay.com{}/{}",
        head.uri.path(),
        parcel.number.as_deref().unwrap_or("999")
    );
    if let Some(order) =
        orders.get_mut(&seller).and_then(|all| all.iter_mut().find(|it| it.order_id() == order_id))
        && is_kept
    {
        order.parcels.push(parcel);
        order.modified_at = now;
    }
    match fault {
        Some(ShippingFault::ErrorAfterWrite) => Err(SYSTEM_ERROR),
        _ => {
            Ok(http::with_header(http::answer(201, "application/json", ""), "location", &location))
        }
    }
}

/// The numbers take the place of all the order's parcels. With none, its tracking is removed.
pub(super) fn replace_tracking(
    world: &mut World,
    seller: &str,
    call: &Element,
) -> Result<(), request::Failure> {
    let (now, id) = (world.now(), call.text_of("OrderID"));
    let mut orders = world.fulfillment.orders.get_mut(seller).into_iter().flatten();
    let order =
        orders.find(|it| Some(&*it.order_id()) == id).ok_or((37, "The order is unknown."))?;
    let shipment = call.all("Shipment").next().ok_or((37, "Shipment is missing."))?;
    let pairs = shipment.all("ShipmentTrackingDetails").map(|details| {
        details.text_of("ShipmentTrackingNumber").zip(details.text_of("ShippingCarrierUsed"))
    });
    let pairs: Vec<_> =
        pairs.collect::<Option<_>>().ok_or((37, "A number or its carrier is missing."))?;
    let shipped_at = std::mem::take(&mut order.parcels).first().map(|parcel| parcel.shipped_at);
    let untracked = (pairs.is_empty() && shipped_at.is_some()).then_some(None);
    for pair in pairs.into_iter().map(Some).chain(untracked) {
        let parcel = order.ship(shipped_at.unwrap_or(now));
        (parcel.number, parcel.carrier) =
            pair.map(|(number, carrier)| (number.to_owned(), carrier.to_owned())).unzip();
    }
    order.modified_at = now;
    Ok(())
}

fn read(details: Details, order: &Order, now: DateTime<Utc>) -> Result<Parcel, Failure> {
    let mut lines: Vec<(usize, u32)> = Vec::new();
    for LineReference { line_item_id, quantity } in details.line_items {
        let found = order
            .lines
            .iter()
            .enumerate()
            .find(|(position, _)| order.line_id(*position) == line_item_id);
        let (position, line) = found.ok_or((400, 32_200, "Invalid line item id"))?;
        if lines.iter().any(|(other, _)| *other == position) {
            return Err((400, 32_210, "Duplicate line item in the request"));
        }
        // Left out, it is 1, and not the whole line.
        lines.push((
            position,
            Some(quantity.unwrap_or(1))
                .filter(|it| (1..=line.quantity).contains(it))
                .ok_or(INVALID)?,
        ));
    }
    let (carrier, number) = (details.shipping_carrier_code, details.tracking_number);
    let shipped_at = details.shipped_date.map_or(Some(now), |text| {
        text.parse().ok().filter(|_| text.len() == 24 && text.ends_with('Z'))
    });
    let shipped_at = shipped_at.filter(|time| *time <= now);
    match () {
        () if lines.is_empty() => Err(INVALID),
        () if carrier.is_some() != number.is_some() => Err(BAD_TRACKING),
        () if number.as_ref().is_some_and(|it| {
            it.is_empty() || !it.bytes().all(|byte| byte.is_ascii_alphanumeric())
        }) =>
        {
            Err(BAD_TRACKING)
        }
        () if order.parcels.len() >= MAX_PARCELS => {
            Err((400, 34_100, "Maximum tracking number for order is exceeded"))
        }
        () if order.program == Some("globalShipping") && lines.len() > 1 => {
            Err((400, 34_300, "Cannot create a shipment for several GSP lines"))
        }
        () => Ok(Parcel {
            carrier,
            number,
            service: None,
            shipped_at: shipped_at.ok_or((400, 32_500, "Invalid shipped date"))?,
            visible_at: now,
            lines,
        }),
    }
}
