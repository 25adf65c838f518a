//! An order as eBay keeps it. All amounts are in cents. `json` shows it as the Fulfillment API does.

mod json;

use chrono::{DateTime, Utc};

pub use self::json::View;

#[derive(Clone, Debug)]
pub struct Order {
    /// What the order id and the line ids end in.
    pub id: u64,
    pub buyer: String,
    pub street: String,
    pub country: String,
    /// The company with which the buyer is registered.
    pub company: Option<String>,
    /// A VAT number.
    pub tax_id: Option<String>,
    pub marketplace: &'static str,
    pub currency: &'static str,
    /// Another currency in which eBay shows all amounts, and its cents for 100 of the sale's.
    pub shown_in: Option<(&'static str, i64)>,
    pub lines: Vec<Line>,
    pub shipping_discount: i64,
    pub adjustment: i64,
    /// `fulfillmentInstructionsType`.
    pub method: Option<&'static str>,
    /// A key of `program`, or `globalShipping`, which has none.
    pub program: Option<&'static str>,
    pub created_at: DateTime<Utc>,
    pub modified_at: DateTime<Utc>,
    /// eBay does not know the order before this time.
    pub visible_at: DateTime<Utc>,
    /// `None` while the payment is pending.
    pub paid_at: Option<DateTime<Utc>>,
    /// Whether a payment has failed, before any that succeeded.
    pub has_failed_payment: bool,
    pub parcels: Vec<Parcel>,
    pub refunds: Vec<Refund>,
    /// Whether it stays PARTIALLY_REFUNDED after a refund in full.
    pub stays_partially_refunded: bool,
    /// The state of a request to cancel: `REQUESTED` or `REJECTED`.
    pub cancel_request: Option<&'static str>,
    /// The request's reason and initiator.
    pub cancel_cause: [&'static str; 2],
    pub cancelled_at: Option<DateTime<Utc>>,
    /// Whether only the request says when it was cancelled.
    pub lacks_cancelled_date: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Line {
    pub item_id: String,
    pub variation_id: Option<String>,
    pub sku: Option<String>,
    pub title: String,
    pub quantity: u32,
    /// For all units, before the discount.
    pub cost: i64,
    pub discount: i64,
    pub shipping: i64,
    /// The tax that eBay collects, and the tax that the seller does.
    pub collected_tax: i64,
    pub seller_tax: i64,
    pub recycling_fee: i64,
    pub import_charges: i64,
    pub gift_message: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Parcel {
    pub carrier: Option<String>,
    /// eBay can give this in place of the carrier.
    pub service: Option<String>,
    pub number: Option<String>,
    pub shipped_at: DateTime<Utc>,
    /// eBay does not show the parcel before this time.
    pub visible_at: DateTime<Utc>,
    /// The position and the quantity of each line.
    pub lines: Vec<(usize, u32)>,
}

#[derive(Clone, Debug)]
pub struct Refund {
    pub at: DateTime<Utc>,
    /// `REFUNDED`, `PENDING` or `FAILED`.
    pub status: &'static str,
    pub has_id: bool,
    /// Whether `paymentSummary` lists it, beside the lines.
    pub is_in_summary: bool,
    /// The position of each line and what goes back for it, without what eBay has collected.
    pub parts: Vec<(usize, i64)>,
}

impl Line {
    /// What eBay collects and remits.
    fn collected(&self) -> i64 {
        self.collected_tax + self.recycling_fee
    }

    pub fn total(&self) -> i64 {
        self.cost - self.discount
            + self.shipping
            + self.seller_tax
            + self.import_charges
            + self.collected()
    }
}

impl Order {
    /// Two lines for 56.50 EUR, with a discount and collected tax.
    pub fn paid(id: u64, buyer: &str, now: DateTime<Utc>) -> Self {
        let line = |item_id: &str, sku: &str, title: &str, quantity, cost, collected_tax| Line {
            item_id: item_id.to_owned(),
            sku: Some(sku.to_owned()),
            title: title.to_owned(),
            quantity,
            cost,
            collected_tax,
            ..Line::default()
        };
        Self {
            id,
            buyer: buyer.to_owned(),
            street: format!("Street of {buyer}"),
            country: "DE".to_owned(),
            company: None,
            tax_id: None,
            marketplace: "EBAY_DE",
            currency: "EUR",
            shown_in: None,
            lines: vec![
                Line {
                    discount: 200,
                    shipping: 490,
                    ..line("110588541086", "MUG-BLUE", "Enamel mug, 0.3 l", 2, 3980, 310)
                },
                line("110588541097", "TRAY", "Tin tray", 3, 1000, 70),
            ],
            shipping_discount: 0,
            adjustment: 0,
            method: Some("SHIP_TO"),
            program: None,
            created_at: now,
            modified_at: now,
            visible_at: now,
            paid_at: Some(now),
            has_failed_payment: false,
            parcels: Vec::new(),
            refunds: Vec::new(),
            stays_partially_refunded: false,
            cancel_request: None,
            cancel_cause: ["BUYER_ASKED_CANCEL", "BUYER"],
            cancelled_at: None,
            lacks_cancelled_date: false,
        }
    }

    /// As in the fixtures.
    pub fn order_id(&self) -> String {
        format!("30-14567-{}", self.id)
    }

    /// As in the fixture.
    pub(super) fn cancellation_id(&self) -> String {
        format!("53{}", self.id)
    }

    /// The `lineItemId` of the line at this position.
    pub fn line_id(&self, position: usize) -> String {
        format!("1056{}{}", 3 + position, self.id)
    }

    fn sum(&self, part: fn(&Line) -> i64) -> i64 {
        self.lines.iter().map(part).sum()
    }

    /// What the buyer pays.
    pub fn total(&self) -> i64 {
        self.sum(Line::total) - self.shipping_discount + self.adjustment
    }

    /// What can still be refunded, without what eBay has collected.
    pub fn refundable(&self) -> i64 {
        self.total() - self.sum(Line::collected) - self.refunded(|it| it.status != "FAILED")
    }

    fn refunded(&self, counts: fn(&&Refund) -> bool) -> i64 {
        self.refunds.iter().filter(counts).flat_map(|it| &it.parts).map(|(_, cents)| cents).sum()
    }

    pub fn is_refunded_in_full(&self) -> bool {
        self.refunded(|it| it.status == "REFUNDED") >= self.total() - self.sum(Line::collected)
    }

    /// Sends every line in one parcel.
    pub fn ship(&mut self, now: DateTime<Utc>) -> &mut Parcel {
        self.parcels.push_mut(Parcel {
            carrier: Some("DHL".to_owned()),
            service: None,
            number: Some(format!("0034{}", self.id)),
            shipped_at: now,
            visible_at: now,
            lines: self.lines.iter().map(|line| line.quantity).enumerate().collect(),
        })
    }

    /// Gives back a part of the first line.
    pub fn refund(&mut self, now: DateTime<Utc>, cents: i64) -> &mut Refund {
        let parts = vec![(0, cents)];
        self.refunds.push_mut(Refund {
            at: now,
            status: "REFUNDED",
            has_id: true,
            is_in_summary: true,
            parts,
        })
    }

    pub fn refund_line(&mut self, now: DateTime<Utc>, position: usize) -> &mut Refund {
        let parts = vec![(position, self.left_of(position))];
        let refund = self.refund(now, 0);
        refund.parts = parts;
        refund
    }

    /// Gives back all that is left.
    pub fn refund_rest(&mut self, now: DateTime<Utc>) -> &mut Refund {
        self.refund_part(now, self.refundable())
    }

    /// Gives back so much, from one line after the other.
    pub(super) fn refund_part(&mut self, now: DateTime<Utc>, mut rest: i64) -> &mut Refund {
        let mut parts = Vec::new();
        for position in 0..self.lines.len() {
            let is_last = position + 1 == self.lines.len();
            let cents = if is_last { rest } else { rest.min(self.left_of(position)) };
            parts.extend((cents > 0).then_some((position, cents)));
            rest -= cents.max(0);
        }
        let refund = self.refund(now, 0);
        refund.parts = parts;
        refund
    }

    pub(super) fn left_of(&self, position: usize) -> i64 {
        let parts = self.refunds.iter().filter(|it| it.status != "FAILED").flat_map(|it| &it.parts);
        let refunded: i64 = parts.filter(|(of, _)| *of == position).map(|(_, cents)| cents).sum();
        self.lines.get(position).map_or(0, |line| line.total() - line.collected()) - refunded
    }

    /// This also refunds the rest of what was paid.
    pub fn cancel(&mut self, now: DateTime<Utc>) {
        self.cancelled_at = Some(now);
        if self.paid_at.is_some() && self.refundable() > 0 {
            self.refund_rest(now);
        }
    }
}
