//! An order from the Fulfillment API, and the events of its steps.

mod amounts;
mod delivery;
mod refunds;
mod settlement;

use serde_json::Value;

use self::{
    amounts::{Currency, LineAmounts},
    refunds::{RefundRecord, RefundState},
    settlement::{Ledger, PaymentRecord},
};
use super::{
    Arrival, EventParts,
    field::{Field, distinct, non_empty},
    identity,
    members::line_ids,
    money,
};
use crate::{
    event::{
        Event, Gift, ItemLocation, LineItem, Order, Origin, Payment, Protocol, Refund, Specific,
        TaxId, Timestamp, Typed, User, VerifiedBy,
    },
    model::{CancelState, PaymentState},
};

pub use self::settlement::Settlement;

/// The sites that take a buyer's tax id, and the countries whose buyers give one.
const TAX_ID_MARKETPLACES: [&str; 2] = ["EBAY_IT", "EBAY_ES"];
const TAX_ID_COUNTRIES: [&str; 3] = ["IT", "ES", "GT"];

/// eBay's answer to getOrder, or one order from getOrders.
pub struct Fetched {
    pub payload: Value,
    pub order: Order,
    pub settlement: Settlement,
    /// Whether the order has parcels that have not been added yet. They take another call.
    pub lacks_parcels: bool,
    /// Whether the order links to more parcels than eBay has listed so far.
    pub awaits_parcels: bool,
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
        let root = Field::of(&payload);
        let (order, settlement) = read(root);
        let lacks_parcels = root.get("fulfillmentHrefs").exists();
        let mut typed = Typed { order: Some(order), ..Typed::default() };
        line_ids::complete(&mut typed);
        Self {
            order: typed.order.unwrap_or_default(),
            settlement,
            lacks_parcels,
            awaits_parcels: false,
            payload,
        }
    }

    pub fn order_id(&self) -> &str {
        self.order.order_id.as_deref().unwrap_or_default()
    }

    /// Adds the answer to getShippingFulfillments.
    pub fn add_parcels(&mut self, answer: &Value) {
        let fulfillments = Field::of(answer).get("fulfillments");
        delivery::add_parcels(&mut self.order, fulfillments);
        let links =
            distinct(Field::of(&self.payload).get("fulfillmentHrefs").each().map(Field::text));
        (self.lacks_parcels, self.awaits_parcels) =
            (false, fulfillments.each().count() < links.len());
    }

    /// Whether a refund has been asked for, and is not made yet.
    pub fn awaits_refund(&self) -> bool {
        let root = Field::of(&self.payload);
        refunds::read(root, &Currency::of(root)).iter().any(|it| it.state() == RefundState::Pending)
    }

    /// Whether the parts of the price give its total, in one currency.
    pub fn adds_up(&self) -> bool {
        amounts::adds_up(&self.order)
    }

    /// The site on which the buyer bought.
    pub fn purchase_marketplace(&self) -> Option<String> {
        let line = Field::of(&self.payload).get("lineItems");
        line.get("purchaseMarketplaceId")
            .or(line.get("listingMarketplaceId"))
            .code()
            .map(|it| it.to_uppercase())
    }

    /// Whether the buyer is likely to have a tax id that this answer does not show.
    pub fn may_lack_tax_id(&self) -> bool {
        let order = &self.order;
        let addresses = [&order.shipping_address, &order.final_address, &order.billing_address];
        let mut countries = addresses.into_iter().flatten().filter_map(|it| it.country.as_deref());
        order.buyer_tax_id.is_none()
            && (self
                .purchase_marketplace()
                .is_some_and(|site| TAX_ID_MARKETPLACES.contains(&&*site))
                || countries.any(|country| TAX_ID_COUNTRIES.contains(&country)))
    }

    /// The event's id does not depend on how the gateway learnt of the order.
    pub fn event(
        &self,
        step: &Step,
        seller: &User,
        caused_by: Option<String>,
        arrival: Arrival,
    ) -> Event {
        let parts = EventParts {
            id: identity::of_step(step.kind, self.order_id(), &step.key, arrival),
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

fn read(root: Field) -> (Order, Settlement) {
    let (currency, lines) = (Currency::of(root), root.get("lineItems"));
    let mut line_amounts =
        Vec::from_iter(lines.each().map(|line| LineAmounts::read(line, &currency)));
    let tax_id = root.get("buyer/taxIdentifier");
    let mut order = Order {
        order_id: root.get("orderId").text(),
        marketplace: lines.get("listingMarketplaceId").text(),
        sales_record: root.get("salesRecordReference").text(),
        buyer: root.get("buyer/username").username(),
        buyer_tax_id: non_empty(TaxId {
            value: tax_id.get("taxpayerId").text(),
            kind: tax_id.get("taxIdentifierType").words(),
            country: tax_id.get("issuingCountry").text(),
        }),
        buyer_note: root.get("buyerCheckoutNotes").text(),
        seller: root.get("sellerId").username(),
        line_count: Some(line_amounts.len() as u64),
        fulfillment_state: root.get("orderFulfillmentStatus").code(),
        created_at: root.get("creationDate").time(),
        modified_at: root.get("lastModifiedDate").time(),
        ..amounts::order(root, &currency, &mut line_amounts)
    };
    order.line_items =
        lines.each().zip(&line_amounts).map(|(line, amounts)| line_item(line, amounts)).collect();
    delivery::add_instructions(&mut order, root);
    add_cancellation(&mut order, root.get("cancelStatus"));
    let settlement = add_payments(&mut order, root, &currency, &line_amounts);
    (order, settlement)
}

fn line_item(line: Field, amounts: &LineAmounts) -> LineItem {
    let (item_id, quantity) = (line.get("legacyItemId").text(), line.get("quantity").count());
    let (location, gift) = (line.get("itemLocation"), line.get("giftDetails"));
    let pairs = |list, [name, value]: [&str; 2]| {
        line.get(list)
            .list(|pair| Specific { name: pair.get(name).text(), value: pair.get(value).text() })
    };
    LineItem {
        transaction_id: line.get("lineItemId").text(),
        variation_id: line.get("legacyVariationId").text(),
        sku: line.get("sku").text(),
        // eBay puts the item id for the title of a listing that is on hold.
        title: line.get("title").title().filter(|title| Some(title) != item_id.as_ref()),
        item_id,
        specifics: pairs("variationAspects", ["name", "value"]),
        quantity,
        unit_price: amounts
            .subtotal
            .as_ref()
            .zip(quantity)
            .and_then(|(all, count)| money::divided(all, count)),
        subtotal: amounts.subtotal.clone(),
        discount: amounts.discount.clone(),
        shipping_cost: amounts.shipping_cost.clone(),
        tax: amounts.taxes.all.clone(),
        total: amounts.total.clone(),
        fulfillment_state: line.get("lineItemFulfillmentStatus").code(),
        location: non_empty(ItemLocation {
            name: location.get("location").text(),
            postal_code: location.get("postalCode").text(),
            country: location.get("countryCode").text(),
        }),
        gift: non_empty(Gift {
            message: gift.get("message").text(),
            sender_name: gift.get("senderName").text(),
            recipient_email: gift.get("recipientEmail").text(),
        }),
        compatibility: pairs("compatibilityProperties", ["propertyName", "propertyValue"]),
        ..LineItem::default()
    }
}

/// IN_PROGRESS says only that a request was made. The latest request says how it ended.
fn add_cancellation(order: &mut Order, status: Field) {
    let rank = |request: &Field| {
        (
            request.get("cancelRequestState").is("COMPLETED"),
            request.get("cancelRequestedDate").time(),
        )
    };
    let request = status.get("cancelRequests").each().max_by_key(rank).unwrap_or(Field::ABSENT);
    let outcome = request.get("cancelRequestState").code();
    let state = match (status.get("cancelState").code().as_deref(), outcome.as_deref()) {
        (Some("canceled"), _) | (_, Some("completed")) => CancelState::Completed,
        (_, Some("rejected")) => CancelState::Declined,
        (Some("in_progress"), _) | (_, Some("requested")) => CancelState::Requested,
        _ => return,
    };
    let dates = [
        status.get("cancelledDate"),
        request.get("cancelCompletedDate"),
        request.get("cancelRequestedDate"),
    ];
    order.cancel_state = Some(state.into());
    order.cancel_reason = request.get("cancelReason").words();
    order.cancel_initiator = request.get("cancelInitiator").words();
    order.cancelled_at =
        dates.into_iter().find_map(Field::time).filter(|_| state == CancelState::Completed);
}

fn add_payments(
    order: &mut Order,
    root: Field,
    currency: &Currency,
    lines: &[LineAmounts],
) -> Settlement {
    let (entries, status) =
        (root.get("paymentSummary/payments"), root.get("orderPaymentStatus").code());
    let payments = Vec::from_iter(entries.each().map(|payment| PaymentRecord {
        status: payment.get("paymentStatus").code(),
        date: payment.get("paymentDate").time(),
        net: currency.read(payment.get("amount")),
    }));
    let mut refunds = refunds::read(root, currency);
    let refundable = money::minus(
        order.total.clone(),
        money::sum(lines.iter().filter_map(LineAmounts::collected)),
    );
    let settlement = Settlement::of(&Ledger {
        status: status.as_deref(),
        payments: &payments,
        refunds: &refunds,
        refundable: refundable.clone(),
        is_cancelled: order.is_cancelled(),
    });

    refunds.retain(|refund| refund.state() == RefundState::Made);
    let is_one_in_full = matches!(&refunds[..], [only] if settlement == Settlement::Refunded
        && (only.parts.is_empty() || money::equal(only.gross().as_ref(), refundable.as_ref())));
    refunds::add_collected_tax(&mut refunds, lines);
    add_refunds(order, refunds, settlement);
    if let ([only], true) = (&mut order.refunds[..], is_one_in_full) {
        only.amount = order.total.clone();
    }

    let state = match settlement {
        Settlement::Refunded => PaymentState::Refunded,
        _ if settlement.was_paid() => PaymentState::Paid,
        _ if settlement == Settlement::Failed || status.as_deref() == Some("failed") => {
            PaymentState::Failed
        }
        _ => PaymentState::Pending,
    };
    let settled = payments.iter().filter(|payment| payment.status.as_deref() != Some("failed"));
    // `payments[].amount` is the seller's net, and so is not what the buyer paid.
    order.amount_paid =
        order.total.clone().filter(|_| state == PaymentState::Paid && order.refunds.is_empty());
    order.payment = Some(Payment {
        state: Some(state.into()),
        method: entries.get("paymentMethod").code(),
        paid_at: settled.filter_map(|payment| payment.date).max().filter(|_| settlement.was_paid()),
    });
    settlement
}

fn add_refunds(order: &mut Order, made: Vec<RefundRecord>, settlement: Settlement) {
    for (position, line) in order.line_items.iter_mut().enumerate() {
        let parts = made.iter().flat_map(|refund| &refund.parts).filter(|(of, _)| *of == position);
        line.refunded = money::sum(parts.map(|(_, amount)| amount.clone()));
        line.refunded_in_full =
            settlement == Settlement::Refunded || amounts::is_refunded_in_full(line);
    }
    let refunds = made.into_iter().map(|refund| Refund {
        amount: refund.gross(),
        refund_id: refund.id.or(refund.reference),
        refunded_at: refund.date,
    });
    order.refunds = refunds.collect();
}
