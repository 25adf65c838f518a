//! An order as the Fulfillment API shows it, with the oddities of real answers.

use chrono::{DateTime, TimeDelta, Utc};
use serde_json::{Value, json};

use super::{Line, Order, Parcel, Refund};
use crate::event::Timestamp;

/// What a call asked for.
#[derive(Clone, Copy)]
pub struct View {
    pub has_tax_breakdown: bool,
    /// Only getOrder fills in the requests to cancel.
    pub is_alone: bool,
    pub has_tax_id: bool,
    pub now: DateTime<Utc>,
}

/// eBay writes `43.1` and `25.0`.
fn decimal(cents: i64) -> String {
    let text = format!(
        "{}{}.{:02}",
        if cents < 0 { "-" } else { "" },
        cents.abs() / 100,
        cents.abs() % 100
    );
    text.strip_suffix('0').unwrap_or(&text).to_owned()
}

/// eBay leaves out what it has no value for.
fn without_nulls(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(without_nulls),
        Value::Object(map) => {
            map.retain(|_, it| !it.is_null());
            map.values_mut().for_each(without_nulls);
        }
        _ => {}
    }
}

impl Order {
    pub fn to_json(&self, seller: &str, view: View) -> Value {
        let link = |parcel| {
            let (order, parcel) = (self.order_id(), fulfillment_id(parcel));
            format!(
                "https://api.ebay.com/sell/fulfillment/v1/order/{order}/shipping_fulfillment/{parcel}"
            )
        };
        let states = Vec::from_iter(
            (0..self.lines.len()).map(|position| self.line_state(position, view.now)),
        );
        let state = states
            .iter()
            .copied()
            .reduce(|all, line| if all == line { all } else { "IN_PROGRESS" });
        let tax_id = self.tax_id.as_ref().filter(|_| view.has_tax_id);
        let program =
            self.program.filter(|name| *name != "globalShipping").map(|name| match name {
                "fulfillmentProgram" => json!({name: {"fulfilledBy": "EBAY"}}),
                "ebayVault" => json!({name: {"fulfillmentType": "SELLER_TO_VAULT"}}),
                "authenticityVerification" => json!({name: {"status": "PENDING"}}),
                "ebayShipping" => json!({name: {"shippingLabelProvidedBy": "EBAY"}}),
                _ => json!({name: {"returnsManagedBy": "EBAY"}}),
            });
        let mut registered = self.contact(view);
        registered["companyName"] = json!(self.company);
        let mut order = json!({
            "orderId": self.order_id(),
            "creationDate": Timestamp(self.created_at),
            "lastModifiedDate": Timestamp(self.modified_at),
            "orderFulfillmentStatus": state,
            "orderPaymentStatus": self.payment_status(),
            "sellerId": seller,
            "buyer": {
                "username": self.buyer,
                "buyerRegistrationAddress": registered,
                "taxIdentifier": tax_id.map(|id| json!({"taxpayerId": id, "taxIdentifierType": "VATIN", "issuingCountry": self.country})),
            },
            "pricingSummary": self.prices(view),
            "cancelStatus": self.cancel_status(view),
            "paymentSummary": self.payment_summary(),
            "fulfillmentStartInstructions": [self.instructions(view)],
            "fulfillmentHrefs": Vec::from_iter(self.shown_parcels(view.now).map(link)),
            "lineItems": Vec::from_iter(self.lines.iter().enumerate().map(|(n, line)| self.line(n, line, view))),
            "program": program,
            "salesRecordReference": (self.id % 100_000).to_string(),
        });
        without_nulls(&mut order);
        order
    }

    /// The answer to getShippingFulfillments. As on real orders, it has no quantities.
    pub fn fulfillments(&self, now: DateTime<Utc>) -> Value {
        let parcels = Vec::from_iter(self.shown_parcels(now).map(|parcel| {
            json!({
                "fulfillmentId": fulfillment_id(parcel),
                "shipmentTrackingNumber": parcel.number,
                "shippingCarrierCode": parcel.carrier,
                "shippingServiceCode": parcel.service,
                "shippedDate": Timestamp(parcel.shipped_at),
                "lineItems": Vec::from_iter(parcel.lines.iter().map(|&(n, _)| json!({"lineItemId": self.line_id(n)}))),
            })
        }));
        let mut answer = json!({"total": parcels.len(), "fulfillments": parcels});
        without_nulls(&mut answer);
        answer
    }

    fn shown_parcels(&self, now: DateTime<Utc>) -> impl Iterator<Item = &Parcel> {
        self.parcels.iter().filter(move |parcel| parcel.visible_at <= now)
    }

    fn line_state(&self, position: usize, now: DateTime<Utc>) -> &'static str {
        let sent =
            self.shown_parcels(now).flat_map(|it| &it.lines).filter(|(of, _)| *of == position);
        match sent.map(|(_, quantity)| quantity).sum::<u32>() {
            0 => "NOT_STARTED",
            sent if self.lines.get(position).is_some_and(|line| sent < line.quantity) => {
                "IN_PROGRESS"
            }
            _ => "FULFILLED",
        }
    }

    fn amount(&self, cents: i64) -> Value {
        match self.shown_in {
            None => json!({"value": decimal(cents), "currency": self.currency}),
            Some((currency, rate)) => json!({
                "value": decimal(cents * rate / 100), "currency": currency,
                "convertedFromValue": decimal(cents), "convertedFromCurrency": self.currency,
            }),
        }
    }

    fn unless_zero(&self, cents: i64) -> Option<Value> {
        (cents != 0).then(|| self.amount(cents))
    }

    /// What eBay collects is in totals only with the tax breakdown.
    fn prices(&self, view: View) -> Value {
        let shown =
            |part: fn(&Line) -> i64| if view.has_tax_breakdown { self.sum(part) } else { 0 };
        json!({
            "priceSubtotal": self.amount(self.sum(|it| it.cost)),
            "priceDiscount": self.unless_zero(-self.sum(|it| it.discount)),
            "deliveryCost": self.amount(self.sum(|it| it.shipping)),
            "deliveryDiscount": self.unless_zero(-self.shipping_discount),
            "tax": self.unless_zero(self.sum(|it| it.seller_tax) + shown(|it| it.collected_tax)),
            "fee": self.unless_zero(shown(|it| it.recycling_fee)),
            "adjustment": self.unless_zero(self.adjustment),
            "total": self.amount(self.total() - self.sum(Line::collected) + shown(Line::collected)),
        })
    }

    fn line(&self, position: usize, line: &Line, view: View) -> Value {
        let taxes = |entries: &[(&str, i64)]| {
            let entries = entries.iter().filter(|(_, cents)| *cents != 0);
            Vec::from_iter(
                entries
                    .map(|&(kind, cents)| json!({"taxType": kind, "amount": self.amount(cents)})),
            )
        };
        let mut collected =
            taxes(&[("VAT", line.collected_tax), ("ELECTRONIC_RECYCLING_FEE", line.recycling_fee)]);
        let mut listed = taxes(&[("STATE_SALES_TAX", line.seller_tax)]);
        if view.has_tax_breakdown {
            listed.extend(collected.clone());
        }
        if let Some(vat) = collected.iter_mut().find(|it| it["taxType"] == "VAT") {
            vat["ebayReference"] = json!({"name": "IOSS", "value": "IM0000000001"});
        }
        let refunds = self.refunds.iter().enumerate().filter(|(_, it)| it.status != "FAILED");
        let refunds = Vec::from_iter(refunds.filter_map(|(n, refund)| {
            let (_, cents) = refund.parts.iter().find(|(of, _)| *of == position)?;
            Some(self.refund_entry(n, refund, *cents))
        }));
        json!({
            "lineItemId": self.line_id(position),
            "legacyItemId": line.item_id,
            "legacyVariationId": line.variation_id,
            "sku": line.sku,
            "title": line.title,
            "quantity": line.quantity,
            "listingMarketplaceId": self.marketplace,
            "purchaseMarketplaceId": self.marketplace,
            "lineItemFulfillmentStatus": self.line_state(position, view.now),
            "lineItemCost": self.amount(line.cost),
            "discountedLineItemCost": (line.discount != 0).then(|| self.amount(line.cost - line.discount)),
            "deliveryCost": {"shippingCost": self.amount(line.shipping), "importCharges": self.unless_zero(line.import_charges)},
            "total": self.amount(line.total() - if view.has_tax_breakdown { 0 } else { line.collected() }),
            "taxes": listed,
            "ebayCollectAndRemitTaxes": (!collected.is_empty()).then_some(collected),
            "refunds": (!refunds.is_empty()).then_some(refunds),
            "giftDetails": line.gift_message.as_ref().map(|message| json!({"message": message, "senderName": self.buyer})),
            "itemLocation": {"location": "Aachen", "postalCode": "52062", "countryCode": "DE"},
            "lineItemFulfillmentInstructions": {"shipByDate": Timestamp(self.created_at + TimeDelta::days(3 - position.min(1) as i64))},
        })
    }

    /// A refund gets its date when it is made.
    fn refund_entry(&self, position: usize, refund: &Refund, cents: i64) -> Value {
        json!({
            "refundId": refund.has_id.then(|| format!("5{position}{}", self.id)),
            "refundDate": (refund.status == "REFUNDED").then_some(Timestamp(refund.at)),
            "amount": self.amount(cents),
        })
    }

    /// PENDING and FAILED describe the last refund, if there is one.
    fn payment_status(&self) -> &'static str {
        match self.refunds.last().map(|refund| refund.status) {
            _ if self.paid_at.is_none() && self.has_failed_payment => "FAILED",
            _ if self.paid_at.is_none() => "PENDING",
            None => "PAID",
            Some("REFUNDED") if self.is_refunded_in_full() && !self.stays_partially_refunded => {
                "FULLY_REFUNDED"
            }
            Some("REFUNDED") => "PARTIALLY_REFUNDED",
            Some(status) => status,
        }
    }

    /// Its amounts are the seller's, after eBay's fees.
    fn payment_summary(&self) -> Value {
        let net = |cents: i64| cents * 87 / 100;
        let payment = |status, time| {
            let amount = self.amount(net(self.total() - self.sum(Line::collected)));
            json!({"paymentMethod": "EBAY", "paymentDate": Timestamp(time), "amount": amount, "paymentStatus": status})
        };
        let failed = self
            .has_failed_payment
            .then(|| payment("FAILED", self.created_at - TimeDelta::seconds(1)));
        let last = match self.paid_at {
            Some(time) => Some(payment("PAID", time)),
            None => failed.is_none().then(|| payment("PENDING", self.created_at)),
        };
        let refunds = self.refunds.iter().enumerate().filter(|(_, it)| it.is_in_summary).map(
            |(n, refund)| {
                let mut entry = self.refund_entry(
                    n,
                    refund,
                    net(refund.parts.iter().map(|(_, cents)| cents).sum()),
                );
                entry["refundStatus"] = refund.status.into();
                entry
            },
        );
        json!({"refunds": Vec::from_iter(refunds), "payments": Vec::from_iter(failed.into_iter().chain(last))})
    }

    fn instructions(&self, view: View) -> Value {
        let by_hub =
            self.program.is_some_and(|it| !matches!(it, "fulfillmentProgram" | "ebayShipping"));
        let mut step = json!({"shipTo": self.contact(view), "shippingCarrierCode": "DHL", "shippingServiceCode": "DE_DHLPaket"});
        if by_hub {
            let place = json!({"addressLine1": "Hub Road 1", "city": "Hubton", "postalCode": "99999", "countryCode": "DE"});
            (step["shipTo"]["contactAddress"], step["shipToReferenceId"]) =
                (place, format!("HUB{}", self.id).into());
        }
        json!({
            "fulfillmentInstructionsType": self.method,
            "ebaySupportedFulfillment": by_hub,
            "minEstimatedDeliveryDate": Timestamp(self.created_at + TimeDelta::days(4)),
            "maxEstimatedDeliveryDate": Timestamp(self.created_at + TimeDelta::days(6)),
            "finalDestinationAddress": by_hub.then(|| self.contact(view)["contactAddress"].take()),
            "pickupStep": (self.method == Some("PREPARE_FOR_PICKUP")).then(|| json!({"merchantLocationKey": "store-1"})),
            "shippingStep": (!matches!(self.method, Some("PREPARE_FOR_PICKUP" | "DIGITAL"))).then_some(step),
        })
    }

    /// The e-mail address goes after 14 days, and the name, the street and the phone after 90.
    fn contact(&self, view: View) -> Value {
        let age = (view.now - self.created_at).num_days();
        json!({
            "fullName": (age < 90).then(|| format!("Name of {}", self.buyer)),
            "contactAddress": {
                "addressLine1": (age < 90).then_some(&self.street),
                "city": "Köln", "postalCode": "50667", "countryCode": self.country,
            },
            "primaryPhone": (age < 90).then(|| json!({"phoneNumber": "022155501"})),
            "email": (age < 14).then(|| format!("alias{}@members.ebay.com", self.id)),
        })
    }

    fn cancel_status(&self, view: View) -> Value {
        let (state, request) = match (self.cancelled_at, self.cancel_request) {
            (Some(_), _) => ("CANCELED", Some("COMPLETED")),
            (None, Some(request)) => ("IN_PROGRESS", Some(request)),
            (None, None) => ("NONE_REQUESTED", None),
        };
        let ([reason, initiator], date) = (self.cancel_cause, self.cancelled_at.map(Timestamp));
        let request = request.filter(|_| view.is_alone).map(|state| {
            json!({"cancelRequestState": state, "cancelReason": reason, "cancelInitiator": initiator, "cancelCompletedDate": date})
        });
        json!({
            "cancelState": state,
            "cancelRequests": Vec::from_iter(request),
            "cancelledDate": date.filter(|_| !self.lacks_cancelled_date),
        })
    }
}

/// Without a tracking number it is a filler.
fn fulfillment_id(parcel: &Parcel) -> &str {
    parcel.number.as_deref().unwrap_or("999")
}
