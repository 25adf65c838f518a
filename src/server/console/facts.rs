//! The facts with which the page of an order or an event opens.

use serde_json::Value;

use super::words::{clock, encoded, money};
use crate::{
    event::{Address, Event, LineItem, Order, Refund, Tracking},
    model::CancelState,
    text::printable_lines,
};

/// Where the facts of other events are, in their `data`.
const OTHER_FACTS: [(&str, &str); 12] = [
    ("Title", "/listing/title"),
    ("Listing", "/listing/item_id"),
    ("SKU", "/listing/sku"),
    ("Status", "/listing/status"),
    ("Available", "/listing/quantity_available"),
    ("SKU", "/stock/sku"),
    ("Listing", "/stock/item_id"),
    ("Units sold", "/stock/units"),
    ("Sold in all", "/stock/sold_total"),
    ("Problem", "/stock/advice"),
    ("From", "/message/sender/username"),
    ("To", "/message/recipient/username"),
];

#[derive(Default)]
pub struct Facts {
    pub rows: Vec<Fact>,
    pub lines: Vec<Line>,
}

pub struct Fact {
    pub label: &'static str,
    pub text: String,
    pub link: Option<String>,
}

pub struct Line {
    pub title: String,
    pub sku: String,
    pub quantity: String,
    pub price: String,
    pub state: &'static str,
}

impl Facts {
    pub fn of(event: &Event) -> Self {
        let mut facts = Self::default();
        let (order, name) = (event.data.typed.order.as_ref(), event.data.origin.seller.as_deref());
        let user = order.and_then(|it| it.seller.as_ref()).or(event.data.recipient.as_ref());
        let username = user.and_then(|it| it.username.as_deref());
        let seller = match (name, username) {
            (Some(name), Some(username)) if name != username => {
                Some(format!("{name} ({username} at eBay)"))
            }
            _ => name.or(username).map(str::to_owned),
        };
        facts.add_searchable("Seller", seller, name.or(username));
        match order {
            Some(order) => facts.add_order(order, event.data.redacted),
            None => {
                let data = serde_json::json!(event.data.typed);
                for (label, pointer) in OTHER_FACTS {
                    let value = data.pointer(pointer);
                    facts.add(
                        label,
                        value.map(|it| {
                            if let Value::String(text) = it { text.clone() } else { it.to_string() }
                        }),
                    );
                }
            }
        }
        facts
    }

    fn add_order(&mut self, order: &Order, is_redacted: bool) {
        let erased = || is_redacted.then(|| "erased".to_owned());
        let buyer = order.buyer.as_ref().and_then(|it| it.username.as_deref());
        self.add_searchable("Buyer", buyer.map(str::to_owned).or_else(erased), buyer);
        self.add("Sold", order.created_at.as_ref().map(clock));
        self.add("Total", order.total.as_ref().or(order.amount_paid.as_ref()).map(money));
        let payment = order.payment.as_ref().and_then(|payment| {
            let time = payment.paid_at.map(|time| format!(", {}", clock(&time)));
            Some(match &**payment.state.as_ref()? {
                "refunded" => "refunded in full".to_owned(),
                state => format!("{state}{}", time.unwrap_or_default()),
            })
        });
        self.add("Payment", payment);
        self.add("Refunds", joined(order.refunds.iter().map(refund), "\n"));
        self.add("Cancellation", order.cancel_state.clone());
        self.add(
            "Address",
            order
                .shipping_address
                .as_ref()
                .filter(|_| order.has_address())
                .and_then(address)
                .or_else(erased),
        );
        let method = order.fulfillment_method.as_ref().filter(|it| *it != "ship");
        self.add("Delivery", method.map(|it| it.replace('_', " ")));
        let numbered = joined(parcels(order).iter().map(parcel), "\n");
        let unnumbered = || {
            order
                .fulfillment_state
                .as_ref()
                .map(|_| if order.is_under_way() { "no number is known" } else { "none" })
        };
        self.add("Parcels", numbered.or_else(|| unnumbered().map(str::to_owned)));
        self.add("Buyer's note", order.buyer_note.clone());
        self.lines = order.line_items.iter().map(Line::of).collect();
    }

    fn add(&mut self, label: &'static str, text: Option<String>) {
        self.add_searchable(label, text, None);
    }

    fn add_searchable(&mut self, label: &'static str, text: Option<String>, term: Option<&str>) {
        let link = term.map(|it| format!("/search?q={}", encoded(it)));
        self.rows.extend(text.map(|text| Fact { label, text: printable_lines(&text), link }));
    }
}

impl Line {
    fn of(line: &LineItem) -> Self {
        let shown = |text: Option<&String>| text.map(|it| printable_lines(it)).unwrap_or_default();
        Self {
            title: shown(line.title.as_ref().or(line.item_id.as_ref())),
            sku: shown(line.sku.as_ref()),
            quantity: line.quantity.map(|it| it.to_string()).unwrap_or_default(),
            price: line.subtotal.as_ref().or(line.total.as_ref()).map(money).unwrap_or_default(),
            state: match line.fulfillment_state.as_deref() {
                _ if line.refunded_in_full => "refunded",
                Some("fulfilled") => "shipped",
                Some("in_progress") => "partly shipped",
                Some("not_started") => "not shipped",
                _ => "",
            },
        }
    }
}

/// How far the order is, in a word or two.
pub fn stage(order: &Order) -> &'static str {
    match order.cancellation() {
        Some(CancelState::Completed) => "cancelled",
        _ if order.is_void() => "refunded",
        Some(CancelState::Requested) => "asked to cancel",
        _ if order.has_left() => "shipped",
        _ if order.is_under_way() || !parcels(order).is_empty() => "partly shipped",
        _ if order.is_paid() => "paid",
        _ => "sold",
    }
}

pub fn parcels(order: &Order) -> &[Tracking] {
    order.shipment.as_ref().map_or(&[], |it| &it.tracking)
}

pub fn parcel(parcel: &Tracking) -> String {
    let number = parcel.number.as_deref().unwrap_or("without a number");
    format!("{} {number}", parcel.carrier.as_deref().unwrap_or("a parcel"))
}

fn refund(refund: &Refund) -> String {
    let parts = [refund.amount.as_ref().map(money), refund.refunded_at.as_ref().map(clock)];
    joined(parts.into_iter().flatten(), ", ").unwrap_or_default()
}

fn address(address: &Address) -> Option<String> {
    let Address { name, company, street1, street2, postal_code, city, region, country, .. } =
        address;
    let place = joined([postal_code, city, region].into_iter().flatten().cloned(), " ");
    joined([name, company, street1, street2, &place, country].into_iter().flatten().cloned(), "\n")
}

/// `None` for no parts.
pub fn joined(parts: impl Iterator<Item = String>, separator: &str) -> Option<String> {
    parts.reduce(|all, part| all + separator + &part)
}
