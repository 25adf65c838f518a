//! The simulator's sales and listings, which it notifies of and which can be polled.

use chrono::{DateTime, TimeDelta, Utc};

use super::{
    Draft, Ebay,
    trading::{Answer, require},
};
use crate::{
    document::{self, xml::Element},
    ebay::trading::Xml,
    event::Timestamp,
};

/// The listing of the fixtures.
const ITEM: &str = "110588541086";
/// Where eBay cuts an answer to GetSellerEvents.
const CUT: usize = 3000;

#[derive(Default)]
pub struct State {
    pub sales: Vec<Sale>,
    pub listings: Vec<Listing>,
}

#[derive(Clone)]
pub struct Sale {
    /// What the order id and the transaction id end in.
    pub id: u64,
    pub seller: String,
    pub buyer: String,
    pub created_at: DateTime<Utc>,
    /// Paying changes the order's id.
    pub paid_at: Option<DateTime<Utc>>,
    pub shipped_at: Option<DateTime<Utc>>,
}

#[derive(Clone)]
pub struct Listing {
    pub id: u64,
    pub seller: String,
    pub title: String,
    pub ended: bool,
    pub changed_at: DateTime<Utc>,
}

impl Ebay {
    /// Makes a sale of which no notification is sent, and returns its id.
    pub fn sell_silently(&self, seller: &str, buyer: &str) -> u64 {
        let (id, seller, buyer) = (self.signer.next_id(), seller.to_owned(), buyer.to_owned());
        let sale =
            Sale { id, seller, buyer, created_at: Utc::now(), paid_at: None, shipped_at: None };
        self.world().market.sales.push(sale);
        id
    }

    /// Makes a sale, and notifies the application if its preferences ask for that.
    pub async fn sell(&self, seller: &str, buyer: &str) -> u64 {
        const EVENT: &str = "FixedPriceTransaction";
        let id = self.sell_silently(seller, buyer);
        let url = self.world().trading.url_for(seller, EVENT);
        if let (Some(url), Ok(draft)) = (url, Draft::named(EVENT, None)) {
            let draft = draft.with("@ID@", id).with("a_seller", seller).with("a_buyer", buyer);
            let is_delivered = self.deliver(&draft, &url).await;
            let counts = &mut self.world().trading;
            *(if is_delivered { &mut counts.delivered } else { &mut counts.errors }) += 1;
        }
        id
    }
}

impl State {
    pub(super) fn orders(&self, seller: &str, request: &Element) -> Answer {
        let [from, to] = span(request, ["ModTimeFrom", "ModTimeTo"], 30 * 24)?;
        require(from > Utc::now() - TimeDelta::days(90), "The span begins too long ago.")?;
        let number = |name| request.all("Pagination").find_map(|it| it.text_of(name)?.parse().ok());
        let (size, page): (usize, usize) =
            (number("EntriesPerPage").unwrap_or(25), number("PageNumber").unwrap_or(1));
        require(
            (1..=100).contains(&size) && (1..10_000).contains(&page),
            "Pagination is invalid.",
        )?;
        let changed = |it: &Sale| it.shipped_at.or(it.paid_at).unwrap_or(it.created_at);
        let all = self
            .sales
            .iter()
            .filter(|it| it.seller == seller && (from..=to).contains(&changed(it)));
        let total = all.clone().count();
        let orders = all.skip(size * (page - 1)).take(size);
        let head = Xml::default()
            .nest("PaginationResult", Xml::default().text("TotalNumberOfEntries", total))
            .text("HasMoreOrders", size * page < total);
        let orders = orders.fold(Xml::default(), |all, it| all.nest("Order", it.order()));
        Ok(if total == 0 { head } else { head.nest("OrderArray", orders) })
    }

    pub(super) fn seller_events(&self, seller: &str, request: &Element) -> Answer {
        let [from, to] = span(request, ["ModTimeFrom", "ModTimeTo"], 48)?;
        let all = self
            .listings
            .iter()
            .filter(|it| it.seller == seller && (from..=to).contains(&it.changed_at));
        let items = all.take(CUT).fold(Xml::default(), |all, it| {
            let status =
                Xml::default().text("ListingStatus", if it.ended { "Completed" } else { "Active" });
            let end = Xml::default().maybe("EndTime", it.ended.then_some(Timestamp(it.changed_at)));
            let item = Xml::default().text("ItemID", it.id).nest("ListingDetails", end);
            all.nest("Item", item.nest("SellingStatus", status).text("Title", &it.title))
        });
        Ok(Xml::default().nest("ItemArray", items))
    }
}

impl Sale {
    fn order(&self) -> Xml {
        let (xml, transaction) = (Xml::default, format!("10563{}", self.id));
        let (order_id, status) = match self.paid_at {
            Some(_) => (format!("31-20000-{}", self.id), "Complete"),
            None => (format!("30-14567-{}", self.id), "Incomplete"),
        };
        let line = xml()
            .text("CreatedDate", Timestamp(self.created_at))
            .nest("Item", xml().text("ItemID", ITEM).text("SKU", "MUG"))
            .text("QuantityPurchased", 2)
            .text("TransactionID", &transaction)
            .text("OrderLineItemID", format!("{ITEM}-{transaction}"));
        xml()
            .text("OrderID", order_id)
            .nest("CheckoutStatus", xml().text("Status", status))
            .nest("ShippingAddress", xml().text("Street1", format!("Street of {}", self.buyer)))
            .nest("TransactionArray", xml().nest("Transaction", line))
            .text("BuyerUserID", &self.buyer)
            .maybe("PaidTime", self.paid_at.map(Timestamp))
            .maybe("ShippedTime", self.shipped_at.map(Timestamp))
            .text("SellerUserID", &self.seller)
    }
}

pub(super) fn user(name: &str) -> Xml {
    Xml::default().text("EIASToken", format!("eias-of-{name}")).text("UserID", name)
}

/// Two times that are at most so many hours apart.
pub(super) fn span(
    request: &Element,
    names: [&str; 2],
    hours: i64,
) -> Result<[DateTime<Utc>; 2], (u32, &'static str)> {
    match names.map(|name| request.text_of(name).and_then(document::parse_time)) {
        [Some(from), Some(to)] if from <= to && to - from <= TimeDelta::hours(hours) => {
            Ok([from, to])
        }
        _ => Err((37, "The time span is missing or too long.")),
    }
}
