//! The simulator's Fulfillment API.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use hyper::http::request::Parts;
use serde_json::{Value, json};

use super::{
    Draft, Ebay, World,
    order::{Order, View},
    rest::{self, Answer, Failure},
};
use crate::{event::Timestamp, http, notification::document};

const NOT_FOUND: Failure = (404, 32_110, "The order was not found");
const BAD_FILTER: Failure = (400, 30_800, "Invalid filter");

#[derive(Default)]
pub struct State {
    /// By seller, the oldest first.
    pub orders: HashMap<String, Vec<Order>>,
    /// The id of the order that was placed last. Commands number their own orders, so it need not be the highest.
    pub(super) newest: Option<u64>,
    /// Orders that getOrder gives just so, by their ids.
    pub canned: HashMap<String, Value>,
    /// The next calls of getOrders get these bodies with a 200, the last first.
    pub list_answers: Vec<Value>,
    /// The newest order of this seller changes once, as soon as a page of their list has been read.
    pub changes_while_paging: Option<String>,
    /// getOrder gives a tax id only to a request that names a marketplace. It is not known whether
    /// that must be the order's own.
    pub wants_own_marketplace: bool,
    /// In which order getOrders lists is not known.
    pub lists_oldest_first: bool,
}

impl State {
    pub(super) fn place(&mut self, seller: &str, order: Order) -> &mut Order {
        self.newest = Some(order.id);
        self.orders.entry(seller.to_owned()).or_default().push_mut(order)
    }
}

impl Ebay {
    /// Makes a paid order of two lines, and returns what its id ends in. No notification is sent.
    pub fn place_order(&self, seller: &str, buyer: &str) -> u64 {
        let id = self.signer.next_id();
        self.world().add_order(seller, id, buyer);
        id
    }

    /// `change` gets the order and eBay's time.
    pub fn change_order(&self, id: u64, change: impl FnOnce(&mut Order, DateTime<Utc>)) {
        let mut world = self.world();
        let now = world.now();
        if let Some(order) = world.fulfillment.orders.values_mut().flatten().find(|it| it.id == id)
        {
            order.modified_at = now;
            change(order, now);
        }
    }

    /// The fixture of this name, made to be about this order. Each call gives a new notification.
    pub fn about_order(&self, id: u64, name: &str) -> Result<Draft, String> {
        self.made_about(id, Draft::named(name, None)?)
    }

    pub(super) fn made_about(&self, id: u64, draft: Draft) -> Result<Draft, String> {
        let world = self.world();
        let mut orders = world
            .fulfillment
            .orders
            .iter()
            .flat_map(|(seller, all)| all.iter().map(move |it| (seller, it)));
        let (seller, order) =
            orders.find(|(_, order)| order.id == id).ok_or("there is no such order")?;
        let delivery = self.signer.next_id();
        let draft = draft
            .with("simulated_@ID@", delivery)
            .with("<CorrelationID>@ID@", format_args!("<CorrelationID>{delivery}"));
        let listed = order
            .lines
            .iter()
            .map(|line| &line.item_id)
            .find(|id| id.parse().is_ok_and(|id| world.listings.find(id).is_some()));
        let draft =
            listed.iter().fold(draft, |draft, id| draft.with(super::listings::FIXTURE_ITEM, id));
        Ok(draft.with("@ID@", id).with_user("a_seller", seller).with_user("a_buyer", &order.buyer))
    }
}

impl World {
    pub(super) fn add_order(&mut self, seller: &str, id: u64, buyer: &str) {
        let order = Order::paid(id, buyer, self.now());
        self.fulfillment.place(seller, order);
    }
}

pub(super) fn call(world: &mut World, head: &Parts, path: &[&str]) -> Answer {
    let holder = rest::authorize(world, head, "sell.fulfillment")?;
    let seller = rest::seller_with(holder, &["sell.fulfillment", "sell.fulfillment.readonly"])?;
    let get = |name: &str| http::parameter(head.uri.query()?, name);
    let has_tax_breakdown = get("fieldGroups").as_deref() == Some("TAX_BREAKDOWN");
    let view =
        View { has_tax_breakdown, is_alone: !path.is_empty(), has_tax_id: false, now: world.now() };
    let state = &mut world.fulfillment;
    let orders = state.orders.entry(seller.clone()).or_default();
    let find = |id: &str| orders.iter().find(|it| it.order_id() == id && it.visible_at <= view.now);
    let body = match path {
        [] if let Some(answer) = state.list_answers.pop() => answer,
        [] if let Some(ids) = get("orderIds") => {
            let found =
                Vec::from_iter(ids.split(',').filter_map(find).map(|it| it.to_json(&seller, view)));
            json!({"total": found.len(), "orders": found})
        }
        [] => {
            let mut listed = Vec::from_iter(orders.iter());
            if !state.lists_oldest_first {
                listed.reverse();
            }
            let page = list(&listed, &seller, get, view)?;
            if state.changes_while_paging.take_if(|it| *it == seller).is_some()
                && let Some(newest) = orders.last_mut()
            {
                newest.modified_at = view.now;
            }
            page
        }
        [id] if let Some(order) = state.canned.get(*id) => order.clone(),
        [id, ..] if id.split('-').count() != 3 => return Err((400, 32_100, "Invalid order ID")),
        [id] => {
            let (order, named) = (
                find(id).ok_or(NOT_FOUND)?,
                http::header(&head.headers, "x-ebay-c-marketplace-id"),
            );
            let has_tax_id =
                named.is_some_and(|it| it == order.marketplace || !state.wants_own_marketplace);
            order.to_json(&seller, View { has_tax_id, ..view })
        }
        [id, "shipping_fulfillment"] if state.canned.contains_key(*id) => json!({"total": 0}),
        [id, "shipping_fulfillment"] => find(id).ok_or(NOT_FOUND)?.fulfillments(view.now),
        _ => return Err(rest::NOT_SIMULATED),
    };
    Ok(http::json(200, &body))
}

/// Pages are cut by offset from the list as it is at each call.
fn list(
    orders: &[&Order],
    seller: &str,
    get: impl Fn(&str) -> Option<String>,
    view: View,
) -> Result<Value, Failure> {
    let usual =
        || format!("creationdate:[{}..]", Timestamp(view.now - chrono::TimeDelta::days(90)));
    let filter = get("filter").unwrap_or_else(usual);
    if filter.contains("orderfulfillmentstatus") {
        return Err(rest::NOT_SIMULATED);
    }
    let (date, span) = filter.split_once(":[").ok_or(BAD_FILTER)?;
    let date: fn(&Order) -> DateTime<Utc> = match date {
        "lastmodifieddate" => |order| order.modified_at,
        "creationdate" => |order| order.created_at,
        _ => return Err((400, 30_700, "Invalid filter name")),
    };
    let (from, to) = span.strip_suffix(']').and_then(|it| it.split_once("..")).ok_or(BAD_FILTER)?;
    let time = |text| document::parse_time(text).ok_or(BAD_FILTER);
    let (from, to) = (time(from)?, if to.is_empty() { view.now } else { time(to)? });
    let number = |name, default| {
        get(name).map_or(Ok(default), |it| it.parse::<usize>()).map_err(|_| BAD_FILTER)
    };
    let (limit, offset) = (number("limit", 50)?, number("offset", 0)?);
    if from.max(to) > view.now {
        return Err((400, 30_850, "Start and end dates can't be in the future"));
    } else if from > to {
        return Err((400, 30_840, "Start date should be before end date"));
    } else if from < view.now - chrono::TimeDelta::days(730) {
        return Err((400, 30_830, "Start date must be within two years"));
    } else if !(1..=200).contains(&limit) {
        return Err((400, 31_100, "Invalid limit"));
    }
    let changed =
        orders.iter().filter(|it| it.visible_at <= view.now && (from..=to).contains(&date(it)));
    let total = changed.clone().count();
    let link = |offset: usize| {
        let mut url = url::form_urlencoded::Serializer::new(String::new());
        json!(format!(
            "https://api.ebay.com/sell/fulfillment/v1/order?{}&limit={limit}&offset={offset}",
            url.append_pair("filter", &filter).finish()
        ))
    };
    let mut page = json!({"href": link(offset), "total": total, "limit": limit, "offset": offset});
    if total > 0 {
        page["orders"] =
            changed.skip(offset).take(limit).map(|order| order.to_json(seller, view)).collect();
    }
    if offset.saturating_add(limit) < total {
        page["next"] = link(offset + limit);
    }
    if offset > 0 {
        page["prev"] = link(offset.saturating_sub(limit));
    }
    Ok(page)
}
