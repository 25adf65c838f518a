//! The simulator's sales and listings, and the Trading calls that poll them.

use chrono::{DateTime, TimeDelta, Utc};

use super::{
    Draft, Ebay, User,
    listings::FIXTURE_ITEM as ITEM,
    request::{Answer, require, span},
};
use crate::{ebay::trading::Xml, event::Timestamp, notification::document::xml::Element};

/// eBay cuts an answer to GetSellerEvents after this many listings.
const MAX_LISTINGS: usize = 3000;

#[derive(Default)]
pub struct State {
    pub sales: Vec<Sale>,
    pub listings: Vec<SellerEvent>,
    /// How many variations each listing has.
    pub variations: usize,
    /// With more listings than this in its answer, GetSellerEvents fails with error 21917062.
    pub too_many_listings: Option<usize>,
}

#[derive(Clone)]
pub struct Sale {
    /// What the order id and the transaction id end in.
    pub id: u64,
    pub seller: String,
    pub buyer: String,
    pub created_at: DateTime<Utc>,
    /// A checkout can be complete while its payment is still pending.
    pub checked_out_at: Option<DateTime<Utc>>,
    /// Paying changes the order's id.
    pub paid_at: Option<DateTime<Utc>>,
    pub shipped_at: Option<DateTime<Utc>>,
    /// A cancellation also refunds what was paid.
    pub cancelled_at: Option<DateTime<Utc>>,
}

/// A listing as GetSellerEvents has it.
#[derive(Clone)]
pub struct SellerEvent {
    pub id: u64,
    pub seller: String,
    pub title: String,
    pub ended: bool,
    pub changed_at: DateTime<Utc>,
}

impl Ebay {
    /// Makes a sale of which no notification is sent, and returns its id.
    pub fn sell_silently(&self, seller: &str, buyer: &str) -> u64 {
        let (id, mut world) = (self.signer.next_id(), self.world());
        let sale = Sale {
            id,
            seller: seller.to_owned(),
            buyer: buyer.to_owned(),
            created_at: world.now(),
            checked_out_at: None,
            paid_at: None,
            shipped_at: None,
            cancelled_at: None,
        };
        world.market.sales.push(sale);
        id
    }

    /// Makes a sale, and notifies the application if its preferences ask for that.
    pub async fn sell(&self, seller: &str, buyer: &str) -> u64 {
        const EVENT: &str = "FixedPriceTransaction";
        let id = self.sell_silently(seller, buyer);
        self.world().add_order(seller, id, buyer);
        let url = self.world().trading.url_for(seller, EVENT);
        if let (Some(url), Ok(draft)) = (url, Draft::named(EVENT, None)) {
            let draft =
                draft.with("@ID@", id).with_user("a_seller", seller).with_user("a_buyer", buyer);
            let is_delivered = self.deliver(&draft, &url).await;
            let counts = &mut self.world().trading;
            *(if is_delivered { &mut counts.delivered } else { &mut counts.errors }) += 1;
        }
        id
    }
}

impl State {
    pub(super) fn orders(&self, seller: &str, request: &Element, now: DateTime<Utc>) -> Answer {
        let [from, to] = span(request, ["ModTimeFrom", "ModTimeTo"], 30 * 24)?;
        require(from > now - TimeDelta::days(90), "The span begins too long ago.")?;
        let number = |name| request.all("Pagination").find_map(|it| it.text_of(name)?.parse().ok());
        let (size, page): (usize, usize) =
            (number("EntriesPerPage").unwrap_or(25), number("PageNumber").unwrap_or(1));
        require(
            (1..=100).contains(&size) && (1..10_000).contains(&page),
            "Pagination is invalid.",
        )?;
        let sales = self.sales.iter().filter(|sale| sale.seller == seller);
        let changed = sales.filter(|sale| (from..=to).contains(&sale.changed_at()));
        let total = changed.clone().count();
        let orders = changed.skip(size * (page - 1)).take(size);
        let head = Xml::default()
            .nest("PaginationResult", Xml::default().text("TotalNumberOfEntries", total))
            .text("HasMoreOrders", size * page < total);
        let orders = orders.fold(Xml::default(), |all, sale| all.nest("Order", sale.order()));
        Ok(if total == 0 { head } else { head.nest("OrderArray", orders) })
    }

    pub(super) fn seller_events(&self, seller: &str, request: &Element) -> Answer {
        let [from, to] = span(request, ["ModTimeFrom", "ModTimeTo"], 48)?;
        let listings = self.listings.iter().filter(|listing| listing.seller == seller);
        let changed = listings.filter(|listing| (from..=to).contains(&listing.changed_at));
        if self.too_many_listings.is_some_and(|most| changed.clone().count() > most) {
            return Err((21_917_062, "The response is too large."));
        }
        let is_on = |name| request.text_of(name) == Some("true");
        let variations = if is_on("HideVariations") { 0 } else { self.variations };
        let items = changed.take(MAX_LISTINGS).fold(Xml::default(), |all, listing| {
            all.nest("Item", listing.item(variations, is_on("IncludeVariationSpecifics")))
        });
        Ok(Xml::default().text("TimeTo", Timestamp(to)).nest("ItemArray", items))
    }
}

impl SellerEvent {
    fn item(&self, variations: usize, with_specifics: bool) -> Xml {
        let xml = Xml::default;
        let all = (0..variations).fold(xml(), |all, size| {
            let mut variation = xml()
                .text("SKU", format_args!("SIZE-{size}"))
                .money("StartPrice", "19.9", "EUR")
                .text("Quantity", 5)
                .nest("SellingStatus", xml().text("QuantitySold", 0));
            if with_specifics {
                let pair = xml().text("Name", "Size").text("Value", size);
                variation = variation.nest("VariationSpecifics", xml().nest("NameValueList", pair));
            }
            all.nest("Variation", variation)
        });
        let (status, end) = match self.ended {
            true => ("Completed", Some(Timestamp(self.changed_at))),
            false => ("Active", None),
        };
        let item = xml()
            .text("ItemID", self.id)
            .nest("ListingDetails", xml().maybe("EndTime", end))
            .nest("SellingStatus", xml().text("ListingStatus", status))
            .text("Title", &self.title);
        if variations == 0 { item } else { item.nest("Variations", all) }
    }
}

impl Sale {
    fn changed_at(&self) -> DateTime<Utc> {
        let steps = [self.checked_out_at, self.paid_at, self.shipped_at, self.cancelled_at];
        steps.into_iter().flatten().max().unwrap_or(self.created_at)
    }

    /// As in real answers, the shipping service is on the order and the collected tax stands apart.
    /// A cancelled order keeps its time of payment and its complete checkout.
    fn order(&self) -> Xml {
        let (xml, transaction) = (Xml::default, format!("10563{}", self.id));
        let is_checked_out = self.checked_out_at.or(self.paid_at).is_some();
        let (is_paid, is_cancelled) = (self.paid_at.is_some(), self.cancelled_at.is_some());
        let prefix = if is_paid { "31-20000" } else { "30-14567" };
        let dates = xml().text("HandleByTime", Timestamp(self.created_at + TimeDelta::days(2)));
        let line = xml()
            .text("CreatedDate", Timestamp(self.created_at))
            .nest("Item", xml().text("ItemID", ITEM).text("SKU", "MUG"))
            .text("QuantityPurchased", 2)
            .text("TransactionID", &transaction)
            .money("TransactionPrice", "19.9", "EUR")
            .nest("ShippingServiceSelected", xml().nest("ShippingPackageInfo", dates))
            .nest("eBayCollectAndRemitTaxes", xml().money("TotalTaxAmount", "3.1", "EUR"))
            .text("OrderLineItemID", format!("{ITEM}-{transaction}"));
        let payment =
            if is_checked_out && !is_paid { "PaymentInProcess" } else { "NoPaymentFailure" };
        let checkout = xml()
            .text("eBayPaymentStatus", payment)
            .text("Status", if is_checked_out { "Complete" } else { "Incomplete" });
        let service =
            xml().text("ShippingService", "DE_DHLPaket").money("ShippingServiceCost", "4.9", "EUR");
        let mut money = xml();
        if is_paid {
            let payment = xml().money("PaymentAmount", "47.8", "EUR");
            money = money.nest("Payments", xml().nest("Payment", payment));
        }
        if is_paid && is_cancelled {
            let refund = xml().money("RefundAmount", "-47.8", "EUR");
            money = money.nest("Refunds", xml().nest("Refund", refund));
        }
        let (status, cancel_status) = match (is_cancelled, is_paid) {
            (true, true) => ("Cancelled", "CancelClosedWithRefund"),
            (true, false) => ("Cancelled", "CancelClosedForCommitment"),
            (false, _) => (if is_checked_out { "Completed" } else { "Active" }, "NotApplicable"),
        };
        let total = if is_cancelled { "0.0" } else { "47.8" };
        xml()
            .text("OrderID", format_args!("{prefix}-{}", self.id))
            .text("OrderStatus", status)
            .money("AmountPaid", if is_paid { total } else { "0.0" }, "EUR")
            .nest("CheckoutStatus", checkout)
            .nest("ShippingAddress", xml().text("Street1", format!("Street of {}", self.buyer)))
            .nest("ShippingServiceSelected", service)
            .money("Total", total, "EUR")
            .nest("TransactionArray", xml().nest("Transaction", line))
            .text("BuyerUserID", &self.buyer)
            .maybe("PaidTime", self.paid_at.map(Timestamp))
            .maybe("ShippedTime", self.shipped_at.map(Timestamp))
            .nest("MonetaryDetails", money)
            .text("SellerUserID", &self.seller)
            .text("CancelStatus", cancel_status)
    }
}

pub(super) fn user(name: &str) -> Xml {
    Xml::default().text("EIASToken", User::named(name).eias_token).text("UserID", name)
}
