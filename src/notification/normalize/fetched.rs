//! An order from the Fulfillment API, and the events of its steps.

use serde_json::Value;

use super::{
    Arrival, EventParts,
    field::{Field, non_empty},
    identity,
    members::line_ids,
    money,
};
use crate::event::{
    Address, Event, LineItem, Money, Order, Origin, Payment, Protocol, Refund, Shipment, Specific,
    Timestamp, Tracking, Typed, User, VerifiedBy,
};

/// eBay's answer to getOrder, or one order from getOrders.
pub struct Fetched {
    pub payload: Value,
    pub order: Order,
}

/// Something that has happened to an order, and gives one event.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    pub kind: &'static str,
    /// What tells it from earlier steps of its type. Empty for a step that happens once.
    pub key: String,
    pub time: Timestamp,
}

impl Fetched {
    pub fn new(payload: Value) -> Self {
        let mut typed = Typed { order: Some(order(Field::of(&payload))), ..Typed::default() };
        line_ids::complete(&mut typed);
        Self { order: typed.order.unwrap_or_default(), payload }
    }

    /// Whether the order links to shipments. Their tracking numbers take another call.
    pub fn has_shipments(&self) -> bool {
        Field::of(&self.payload).get("fulfillmentHrefs").each().next().is_some()
    }

    /// Adds the answer to getShippingFulfillments.
    pub fn add_shipments(&mut self, answer: &Value) {
        let parcels = Field::of(answer).get("fulfillments");
        let shipment = self.order.shipment.get_or_insert_default();
        shipment.shipped_at = parcels.each().filter_map(|it| it.get("shippedDate").time()).max();
        // eBay repeats a parcel for each line in it.
        for tracking in parcels.list(|parcel| Tracking {
            carrier: parcel.get("shippingCarrierCode").text(),
            number: parcel.get("shipmentTrackingNumber").text(),
        }) {
            if !shipment.tracking.contains(&tracking) {
                shipment.tracking.push(tracking);
            }
        }
    }

    /// The event's id does not depend on how the gateway learnt of the order.
    pub fn event(
        &self,
        step: &Step,
        seller: &User,
        caused_by: Option<String>,
        arrival: Arrival,
    ) -> Event {
        let order_id = self.order.order_id.as_deref().unwrap_or_default();
        let parts = EventParts {
            id: identity::of_step(step.kind, order_id, &step.key, arrival),
            kind: step.kind,
            time: Some(step.time),
            origin: Origin {
                event: Some("getOrder".to_owned()),
                caused_by,
                ..arrival.origin(Protocol::Poll, VerifiedBy::Api)
            },
            recipient: Some(seller.clone()),
            typed: Typed { order: Some(self.order.clone()), ..Typed::default() },
        };
        parts.finish(self.payload.clone())
    }
}

fn order(root: Field) -> Order {
    let (prices, lines) = (root.get("pricingSummary"), root.get("lineItems"));
    let mut steps =
        root.get("fulfillmentStartInstructions").each().map(|it| it.get("shippingStep"));
    let shipping = steps.find(|step| step.each().next().is_some()).unwrap_or(Field::ABSENT);
    let line_items = lines.list(line_item);
    let line_taxes = money::sum(line_items.iter().filter_map(|line| line.tax.clone()));
    let (total, payment) = (total(prices, lines), payment(root));
    let mut refunds = refunds(root);
    if let ([only], Some("refunded")) = (&mut refunds[..], payment.state.as_deref()) {
        only.amount = only.amount.take().or(total.clone());
    }
    let delivery = prices.get("deliveryCost").money().and_then(|cost| {
        money::sum(
            [cost].into_iter().chain(prices.get("deliveryDiscount").money().map(money::negative)),
        )
    });
    let email = shipping.get("shipTo/email").or(root.get("buyer/buyerRegistrationAddress/email"));
    let deadlines = lines.each().map(|line| line.get("lineItemFulfillmentInstructions/shipByDate"));
    Order {
        order_id: root.get("orderId").text(),
        status: None,
        cancel_state: cancel_state(root.get("cancelStatus")).map(str::to_owned),
        buyer: root.get("buyer/username").username(),
        buyer_email: email.text(),
        buyer_note: root.get("buyerCheckoutNotes").text(),
        seller: root.get("sellerId").username(),
        line_count: Some(line_items.len() as u64),
        line_items,
        // `payments[].amount` is the seller's net, so it is never used.
        amount_paid: total
            .clone()
            .filter(|_| payment.state.as_deref() == Some("paid") && refunds.is_empty()),
        total,
        subtotal: prices.get("priceSubtotal").money(),
        discount: prices.get("priceDiscount").money().map(money::positive),
        tax: money::larger(prices.get("tax").money(), line_taxes),
        refunds,
        fulfillment_state: root.get("orderFulfillmentStatus").code(),
        payment: non_empty(payment),
        shipping_address: address(shipping),
        shipment: non_empty(Shipment {
            service: shipping.get("shippingServiceCode").text(),
            cost: delivery,
            ship_by: deadlines.filter_map(Field::time).min(),
            ..Shipment::default()
        }),
        created_at: root.get("creationDate").time(),
        cancelled_at: root.get("cancelStatus/cancelledDate").time(),
        modified_at: root.get("lastModifiedDate").time(),
    }
}

fn amounts(list: Field) -> impl Iterator<Item = Money> {
    list.each().filter_map(|entry| entry.get("amount").money())
}

fn line_item(line: Field) -> LineItem {
    let (subtotal, quantity) = (line.get("lineItemCost").money(), line.get("quantity").count());
    // The tax that eBay collects is in both lists, or only in the second.
    let [taxes, collected] =
        ["taxes", "ebayCollectAndRemitTaxes"].map(|name| money::sum(amounts(line.get(name))));
    LineItem {
        item_id: line.get("legacyItemId").text(),
        transaction_id: line.get("lineItemId").text(),
        line_item_id: None,
        sku: line.get("sku").text(),
        title: line.get("title").title(),
        specifics: line
            .get("variationAspects")
            .list(|it| Specific { name: it.get("name").text(), value: it.get("value").text() }),
        quantity,
        unit_price: subtotal
            .as_ref()
            .zip(quantity)
            .and_then(|(all, count)| money::divided(all, count)),
        subtotal,
        tax: money::larger(taxes, collected),
    }
}

/// An answer without the tax breakdown leaves the collected tax out of its total.
fn total(prices: Field, lines: Field) -> Option<Money> {
    let has_breakdown = prices.get("tax").money().is_some()
        || lines.each().any(|line| amounts(line.get("taxes")).next().is_some());
    let collected = lines.each().flat_map(|line| amounts(line.get("ebayCollectAndRemitTaxes")));
    let total = prices.get("total").money()?;
    money::sum([total.clone()].into_iter().chain(collected.filter(|_| !has_breakdown)))
        .or(Some(total))
}

fn payment(root: Field) -> Payment {
    let payments = root.get("paymentSummary/payments");
    let state = root.get("orderPaymentStatus").code().map(|status| match &*status {
        "partially_refunded" => "paid".to_owned(),
        "fully_refunded" => "refunded".to_owned(),
        _ => status,
    });
    let settled = payments.each().filter(|it| !it.get("paymentStatus").is("FAILED"));
    let paid_at = settled.filter_map(|it| it.get("paymentDate").time()).max();
    Payment {
        paid_at: paid_at.filter(|_| matches!(state.as_deref(), Some("paid" | "refunded"))),
        method: payments.get("paymentMethod").code(),
        state,
    }
}

/// The order's list has the seller's net. What the buyer got back is on the lines, under the same id.
fn refunds(root: Field) -> Vec<Refund> {
    let id = |refund: Field| refund.get("refundId").or(refund.get("refundReferenceId")).text();
    let of_lines: Vec<_> =
        root.get("lineItems").each().flat_map(|line| line.get("refunds").each()).collect();
    let (open, made): (Vec<_>, Vec<_>) =
        (root.get("paymentSummary/refunds").each()).partition(|it| {
            it.get("refundStatus").is("PENDING") || it.get("refundStatus").is("FAILED")
        });
    let mut seen: Vec<_> = open.into_iter().filter_map(id).collect();
    let mut refunds = Vec::new();
    for &refund in made.iter().chain(&of_lines) {
        let Some(refund_id) = id(refund).filter(|it| !seen.contains(it)) else { continue };
        seen.push(refund_id.clone());
        let refunded_at = refund.get("refundDate").time();
        let parts = of_lines.iter().filter(|&&part| match id(part) {
            Some(other) => other == refund_id,
            None => part.get("refundDate").time() == refunded_at,
        });
        let amount =
            money::sum(parts.filter_map(|it| it.get("amount").money()).map(money::positive));
        refunds.push(Refund { refund_id: Some(refund_id), refunded_at, amount });
    }
    refunds.sort_by(|a, b| (a.refunded_at, &a.refund_id).cmp(&(b.refunded_at, &b.refund_id)));
    refunds
}

/// IN_PROGRESS says only that a request was made. The latest request says how it ended.
fn cancel_state(status: Field) -> Option<&'static str> {
    let requests = status.get("cancelRequests").each();
    let latest = requests.max_by_key(|request| request.get("cancelRequestedDate").time());
    let outcome = latest.and_then(|request| request.get("cancelRequestState").code());
    match (status.get("cancelState").code().as_deref(), outcome.as_deref()) {
        (Some("canceled"), _) | (_, Some("completed")) => Some("completed"),
        (_, Some("rejected")) => Some("declined"),
        (Some("in_progress"), _) | (_, Some("requested")) => Some("requested"),
        _ => None,
    }
}

fn address(shipping: Field) -> Option<Address> {
    let (contact, place) = (shipping.get("shipTo"), shipping.get("shipTo/contactAddress"));
    non_empty(Address {
        name: contact.get("fullName").text(),
        company: contact.get("companyName").text(),
        street1: place.get("addressLine1").text(),
        street2: place.get("addressLine2").text(),
        city: place.get("city").text(),
        region: place.get("stateOrProvince").or(place.get("county")).text(),
        postal_code: place.get("postalCode").text(),
        country: place.get("countryCode").text(),
        phone: contact.get("primaryPhone/phoneNumber").text(),
        reference: shipping.get("shipToReferenceId").text(),
    })
}
