//! The orders, listings and SKUs that an event refers to.

use std::collections::BTreeSet;

use super::{
    catalogue,
    payload::{Node, field::Field},
    privacy::UserHash,
};
use crate::{
    event::{Environment, Event, LineReference, User},
    text,
};

/// How many orders of one notification are fetched, and how many search terms one event has.
const MAX_ORDERS: usize = 20;
const MAX_TERMS: usize = 200;
/// How many listings of one notification or order are read.
const MAX_LISTINGS: usize = 200;

/// The orders that a notification names, and so are to be fetched.
#[derive(Debug)]
pub struct NamedOrders {
    pub order_ids: Vec<String>,
    pub seller: User,
    pub expectation: Expectation,
}

/// The listings that a notification names, and so are to be read.
#[derive(Debug)]
pub struct NamedListings {
    pub item_ids: Vec<String>,
    pub seller: User,
    /// Whether the notification says that units have just been sold.
    pub is_sale: bool,
}

/// What the notification says has happened. eBay's API can be slower to show it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expectation {
    Nothing,
    Shipped,
    Cancelled,
}

impl Expectation {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Nothing => "nothing",
            Self::Shipped => "shipped",
            Self::Cancelled => "cancelled",
        }
    }
}

/// It goes into a URL, so it must look like one of eBay's.
pub fn is_order_id(text: &str) -> bool {
    (1..=64).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}

/// One odd id could make eBay refuse a search for 200.
pub fn is_item_id(text: &str) -> bool {
    (1..=18).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Those that can be read, each once.
pub fn item_ids<'a>(ids: impl IntoIterator<Item = &'a Option<String>>) -> Vec<String> {
    let ids = BTreeSet::from_iter(ids.into_iter().flatten().filter(|id| is_item_id(id)));
    ids.into_iter().take(MAX_LISTINGS).cloned().collect()
}

/// A message, feedback or a parcel also names a listing, but cannot have changed it.
pub fn named_listings(event: &Event) -> Option<NamedListings> {
    let typed = &event.data.typed;
    let (item_ids, seller) = match catalogue::family(&event.kind) {
        "listing" => typed.listing.as_ref().map(|it| (item_ids([&it.item_id]), &it.seller))?,
        "auction" => typed.auction.as_ref().map(|it| (item_ids([&it.item_id]), &it.seller))?,
        "offer" => typed.offer.as_ref().map(|it| (item_ids([&it.item_id]), &it.seller))?,
        "order" if event.kind != "ebay.order.shipped" => {
            let order = typed.order.as_ref()?;
            (item_ids(order.line_items.iter().map(|line| &line.item_id)), &order.seller)
        }
        "cancellation" | "return" => {
            let (lines, seller) = after_sale(event)?;
            (item_ids(lines.iter().map(|line| &line.item_id)), seller)
        }
        _ => return None,
    };
    let seller = seller.clone().or(event.data.recipient.clone())?;
    let is_sale = matches!(
        &*event.kind,
        "ebay.order.created" | "ebay.order.confirmed" | "ebay.listing.sold" | "ebay.auction.ended"
    );
    (!item_ids.is_empty()).then_some(NamedListings { item_ids, seller, is_sale })
}

/// The lines and the seller of a cancellation, a return, an inquiry or a case.
fn after_sale(event: &Event) -> Option<(&[LineReference], &Option<User>)> {
    let typed = &event.data.typed;
    None.or(typed.cancellation.as_ref().map(|it| (&*it.line_items, &it.seller)))
        .or(typed.r#return.as_ref().map(|it| (&*it.line_items, &it.seller)))
        .or(typed.inquiry.as_ref().map(|it| (&*it.line_items, &it.seller)))
        .or(typed.case.as_ref().map(|it| (&*it.line_items, &it.seller)))
}

/// `xml` is the event's payload, if that is still XML.
pub fn named_orders(event: &Event, xml: Option<Node>) -> Option<NamedOrders> {
    let typed = &event.data.typed;
    let order = typed.order.as_ref().or(typed.auction.as_ref().and_then(|it| it.order.as_ref()));
    let payload = xml.map(Field::of_xml).or(event.data.payload.as_ref().map(Field::of));
    let extended = order.and(payload).and_then(extended_order_id);
    let (mut ids, seller): (Vec<_>, _) = match order {
        Some(order) => {
            (Vec::from_iter(extended.as_deref().or(order.order_id.as_deref())), &order.seller)
        }
        None => after_sale(event).map(|(lines, seller)| {
            (lines.iter().filter_map(|it| it.order_id.as_deref()).collect(), seller)
        })?,
    };
    ids.retain(|id| is_order_id(id));
    ids.sort_unstable();
    ids.dedup();
    (!ids.is_empty()).then(|| NamedOrders {
        order_ids: ids.into_iter().take(MAX_ORDERS).map(str::to_owned).collect(),
        seller: seller.clone().or(event.data.recipient.clone()).unwrap_or_default(),
        expectation: match &*event.kind {
            "ebay.order.shipped" => Expectation::Shipped,
            "ebay.cancellation.completed" => Expectation::Cancelled,
            _ => Expectation::Nothing,
        },
    })
}

/// Once a SOAP sale is paid, this is the id that the Fulfillment API knows.
fn extended_order_id(payload: Field) -> Option<String> {
    let sale = payload.get("TransactionArray/Transaction");
    let places = [sale.get("ContainingOrder/ExtendedOrderID"), sale.get("ExtendedOrderID")];
    places.into_iter().filter_map(Field::text).find(|id| is_order_id(id))
}

/// Search terms share the index by users. No identifier of a user has this prefix.
pub fn search_term(environment: Environment, text: &str) -> Option<UserHash> {
    UserHash::of(environment, &format!("ref:{}", text.trim()))
}

/// A tracking number is the buyer's data, so nothing that is redacted is indexed under this.
pub fn tracking_term(environment: Environment, number: &str) -> Option<UserHash> {
    UserHash::of(environment, &format!("parcel:{}", text::compact(number)))
}

pub fn tracking_terms(event: &Event) -> Vec<UserHash> {
    let shipments = event.data.typed.order.iter().flat_map(|order| &order.shipment);
    let numbers = shipments.flat_map(|it| &it.tracking).flat_map(|parcel| &parcel.number);
    numbers
        .take(MAX_TERMS)
        .filter_map(|it| tracking_term(event.data.origin.environment, it))
        .collect()
}

/// Under this, the index has the events of the seller with this name.
pub fn seller_term(environment: Environment, name: &str) -> Option<UserHash> {
    UserHash::of(environment, &format!("seller:{}", name.trim()))
}

/// The orders that an event is about, in the form in which an erased buyer's orders are remembered.
pub fn order_terms(event: &Event) -> Vec<UserHash> {
    let typed = &event.data.typed;
    let sold = typed
        .order
        .iter()
        .chain(typed.auction.iter().flat_map(|it| &it.order))
        .map(|it| &it.order_id);
    let disputed =
        after_sale(event).into_iter().flat_map(|(lines, _)| lines).map(|line| &line.order_id);
    let ids = sold.chain(disputed).flatten().take(MAX_ORDERS);
    ids.filter_map(|id| search_term(event.data.origin.environment, id)).collect()
}

/// The item ids and SKUs of an order or of stock, the order ids of what follows a sale, and the seller's name.
pub fn search_terms(event: &Event) -> Vec<UserHash> {
    let sold = event.data.typed.order.iter().flat_map(|order| &order.line_items);
    let disputed = after_sale(event).into_iter().flat_map(|(lines, _)| lines);
    let texts = (sold.flat_map(|line| [&line.item_id, &line.sku]))
        .chain(event.data.typed.stock.iter().flat_map(|stock| [&stock.item_id, &stock.sku]))
        .chain(disputed.flat_map(|line| [&line.order_id, &line.item_id]));
    let environment = event.data.origin.environment;
    let seller = event.data.origin.seller.as_ref().and_then(|name| seller_term(environment, name));
    texts
        .flatten()
        .take(MAX_TERMS)
        .filter_map(|text| search_term(environment, text))
        .chain(seller)
        .collect()
}
