//! An order as the Fulfillment API shows it, with the oddities of real answers.

use chrono::{DateTime, TimeDelta, Utc};
use serde_json::{Value, json};

use crate::event::Timestamp;

/// Each line's item id, SKU, title, quantity, and in cents its cost and the tax that eBay collects.
const LINES: [(&str, &str, &str, u32, u32, u32); 2] = [
    ("110588541086", "MUG-BLUE", "Enamel mug, 0.3 l", 2, 3980, 310),
    ("110588541097", "TRAY", "Tin tray", 3, 1000, 70),
];
const SHIPPING: u32 = 490;
const DISCOUNT: u32 = 200;

#[derive(Clone, Debug)]
pub struct Order {
    /// What the order id and the transaction ids end in.
    pub id: u64,
    pub buyer: String,
    pub street: String,
    pub created_at: DateTime<Utc>,
    pub modified_at: DateTime<Utc>,
    /// eBay does not know the order before this time.
    pub visible_at: DateTime<Utc>,
    /// `None` while the payment is pending.
    pub paid_at: Option<DateTime<Utc>>,
    pub shipped_at: Option<DateTime<Utc>>,
    /// When, and how many cents the buyer got back.
    pub refunds: Vec<(DateTime<Utc>, u32)>,
    /// The state of a request to cancel: `REQUESTED` or `REJECTED`.
    pub cancel_request: Option<&'static str>,
    /// A cancellation also refunds the rest of what was paid.
    pub cancelled_at: Option<DateTime<Utc>>,
}

/// What a call asked for.
#[derive(Clone, Copy)]
pub(super) struct View {
    pub has_tax_breakdown: bool,
    /// Only getOrder fills in the requests to cancel.
    pub is_alone: bool,
    pub now: DateTime<Utc>,
}

/// eBay writes `43.1` and `25.0`.
fn amount(cents: impl Into<i64>) -> Value {
    let cents: i64 = cents.into();
    let text = format!(
        "{}{}.{:02}",
        if cents < 0 { "-" } else { "" },
        cents.abs() / 100,
        cents.abs() % 100
    );
    json!({"value": text.strip_suffix('0').unwrap_or(&text), "currency": "EUR"})
}

/// What is left for the seller after eBay's fees.
fn net(cents: u32) -> Value {
    amount(cents * 87 / 100)
}

impl Order {
    pub fn paid(id: u64, buyer: &str, now: DateTime<Utc>) -> Self {
        Self {
            id,
            buyer: buyer.to_owned(),
            street: format!("Street of {buyer}"),
            created_at: now,
            modified_at: now,
            visible_at: now,
            paid_at: Some(now),
            shipped_at: None,
            refunds: Vec::new(),
            cancel_request: None,
            cancelled_at: None,
        }
    }

    /// As in the fixtures.
    pub fn order_id(&self) -> String {
        format!("30-14567-{}", self.id)
    }

    pub(super) fn to_json(&self, seller: &str, view: View) -> Value {
        let (subtotal, tax): (u32, u32) =
            (LINES.iter().map(|it| it.4).sum(), LINES.iter().map(|it| it.5).sum());
        let total = subtotal - DISCOUNT + SHIPPING + tax;
        let mut refunds = self.refunds.clone();
        let rest = total.saturating_sub(refunds.iter().map(|(_, cents)| cents).sum());
        refunds
            .extend(self.cancelled_at.filter(|_| self.paid_at.is_some()).map(|time| (time, rest)));
        let refund_list = |money: fn(u32) -> Value| -> Value {
            let entry = |(n, &(time, cents))| json!({"refundId": format!("5{n}{}", self.id), "refundDate": Timestamp(time), "amount": money(cents)});
            refunds.iter().enumerate().map(entry).collect()
        };
        let payment_status = match self.paid_at {
            None => "PENDING",
            _ if refunds.is_empty() => "PAID",
            _ if self.cancelled_at.is_some() || rest == 0 => "FULLY_REFUNDED",
            _ => "PARTIALLY_REFUNDED",
        };
        let mut lines: Vec<_> = (0..LINES.len()).map(|n| self.line(n, view)).collect();
        if let (Some(first), false) = (lines.first_mut(), refunds.is_empty()) {
            first["refunds"] = refund_list(amount);
        }
        let mut prices = json!({
            "priceSubtotal": amount(subtotal), "priceDiscount": amount(-i64::from(DISCOUNT)),
            "deliveryCost": amount(SHIPPING), "total": amount(total - tax),
        });
        if view.has_tax_breakdown {
            (prices["tax"], prices["total"]) = (amount(tax), amount(total));
        }
        let link = format!(
            "https://api.ebay.com/sell/fulfillment/v1/order/{}/shipping_fulfillment/1",
            self.order_id()
        );
        json!({
            "orderId": self.order_id(),
            "creationDate": Timestamp(self.created_at),
            "lastModifiedDate": Timestamp(self.modified_at),
            "orderFulfillmentStatus": if self.shipped_at.is_some() { "FULFILLED" } else { "NOT_STARTED" },
            "orderPaymentStatus": payment_status,
            "sellerId": seller,
            "buyer": {"username": self.buyer},
            "pricingSummary": prices,
            "cancelStatus": self.cancel_status(view),
            "paymentSummary": {
                "refunds": refund_list(net),
                "payments": [{
                    "paymentMethod": "EBAY", "paymentDate": Timestamp(self.paid_at.unwrap_or(self.created_at)),
                    "amount": net(total - tax), "paymentStatus": if self.paid_at.is_some() { "PAID" } else { "PENDING" },
                }],
            },
            "fulfillmentStartInstructions": [{"shippingStep": {"shipTo": self.ship_to(view), "shippingServiceCode": "DE_DHLPaket"}}],
            "fulfillmentHrefs": Vec::from_iter(self.shipped_at.map(|_| link)),
            "lineItems": lines,
        })
    }

    pub(super) fn shipments(&self) -> Value {
        let parcel = self.shipped_at.map(|time| {
            json!({"shipmentTrackingNumber": format!("0034{}", self.id), "shippingCarrierCode": "DHL", "shippedDate": Timestamp(time)})
        });
        json!({"total": parcel.iter().count(), "fulfillments": Vec::from_iter(parcel)})
    }

    fn line(&self, n: usize, view: View) -> Value {
        let Some(&(item, sku, title, quantity, cost, tax)) = LINES.get(n) else {
            return Value::Null;
        };
        let taxes = json!([{"taxType": "VAT", "amount": amount(tax)}]);
        json!({
            "lineItemId": format!("1056{}{}", 3 + n, self.id), "legacyItemId": item, "sku": sku, "title": title,
            "lineItemCost": amount(cost), "quantity": quantity,
            "taxes": if view.has_tax_breakdown { taxes.clone() } else { json!([]) },
            "ebayCollectAndRemitTaxes": taxes,
            "lineItemFulfillmentInstructions": {"shipByDate": Timestamp(self.created_at + TimeDelta::days(3 - n as i64))},
        })
    }

    /// The e-mail address goes after 14 days, and the name, the street and the phone after 90.
    fn ship_to(&self, view: View) -> Value {
        let age = (view.now - self.created_at).num_days();
        let mut contact =
            json!({"contactAddress": {"city": "Köln", "postalCode": "50667", "countryCode": "DE"}});
        if age < 14 {
            contact["email"] = format!("alias{}@members.ebay.com", self.id).into();
        }
        if age < 90 {
            contact["fullName"] = format!("Name of {}", self.buyer).into();
            contact["contactAddress"]["addressLine1"] = self.street.clone().into();
            contact["primaryPhone"] = json!({"phoneNumber": "022155501"});
        }
        contact
    }

    fn cancel_status(&self, view: View) -> Value {
        let (state, request) = match (self.cancelled_at, self.cancel_request) {
            (Some(_), _) => ("CANCELED", Some("COMPLETED")),
            (None, Some(request)) => ("IN_PROGRESS", Some(request)),
            (None, None) => ("NONE_REQUESTED", None),
        };
        let request =
            request.filter(|_| view.is_alone).map(|state| json!({"cancelRequestState": state}));
        let mut status = json!({"cancelState": state, "cancelRequests": Vec::from_iter(request)});
        if let Some(time) = self.cancelled_at {
            status["cancelledDate"] = json!(Timestamp(time));
        }
        status
    }
}
