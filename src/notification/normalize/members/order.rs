//! Orders and requests for a total.

use rust_decimal::Decimal;

use super::specifics;
use crate::{
    event::{Address, LineItem, Order, Payment, Quote, QuoteLine, Shipment, Tracking},
    notification::normalize::field::{Field, non_empty},
};

/// From a `GetItemTransactionsResponse`.
pub fn trading_order(root: Field) -> Option<Order> {
    let sales = root.get("TransactionArray/Transaction");
    sale(sales, root.get("Item"), sales.get("ContainingOrder"))
}

/// `listing` and `order` stand around the transactions in a notification, and the other way round
/// in an answer to GetOrders. What concerns the whole order is taken from the first transaction.
pub fn sale(sales: Field, listing: Field, order: Field) -> Option<Order> {
    let either = |path| sales.get(path).or(order.get(path));
    let buyer = sales.get("Buyer");
    let hub = either("MultiLegShippingDetails/SellerShipmentToLogisticsProvider/ShipToAddress");
    let addresses = [hub, buyer.get("BuyerInfo/ShippingAddress"), order.get("ShippingAddress")];
    // A line's own `ShippingServiceSelected` may hold only dates, so each field is chosen alone.
    let service = either("ShippingServiceSelected/ShippingService");
    non_empty(Order {
        order_id: order.get("OrderID").or(either("ExtendedOrderID")).text(),
        status: order.get("OrderStatus").code(),
        cancel_state: cancel_state(sales, order).map(str::to_owned),
        buyer: (buyer.get("UserID").or(order.get("BuyerUserID")))
            .username_with(buyer.get("EIASToken").or(order.get("EIASToken"))),
        buyer_email: buyer.get("Email").or(buyer.get("StaticAlias")).text(),
        buyer_note: either("BuyerCheckoutMessage").or(sales.get("BuyerMessage")).text(),
        seller: (listing.get("Seller").trading_user())
            .or_else(|| order.get("SellerUserID").username_with(order.get("SellerEIASToken"))),
        line_items: sales.list(|sale| line_item(sale, listing)),
        line_count: order.get("OrderLineItemCount").count(),
        amount_paid: either("AmountPaid").money(),
        total: order.get("Total").money(),
        payment: payment(sales, order),
        // An address that eBay withholds still comes, with empty fields or only the country.
        shipping_address: (addresses.into_iter().filter_map(address))
            .min_by_key(|address| address.street1.is_none()),
        shipment: non_empty(Shipment {
            service: service.text().filter(|it| it != "NotSelected"),
            cost: either("ShippingServiceSelected/ShippingServiceCost").money(),
            shipped_at: either("ShippedTime").time(),
            tracking: either("ShippingDetails/ShipmentTrackingDetails").list(|parcel| Tracking {
                carrier: parcel.get("ShippingCarrierUsed").text(),
                number: parcel.get("ShipmentTrackingNumber").text(),
            }),
        }),
        created_at: sales.get("CreatedDate").or(order.get("CreatedTime")).time(),
    })
}

/// The listing's own `Quantity` and price say what is on offer, not what was bought.
fn line_item(sale: Field, listing: Field) -> LineItem {
    let item = |name| sale.get("Item").get(name).or(listing.get(name));
    // Tax that eBay collects may stand in both places, or only in the second.
    let taxes =
        [sale.get("Taxes/TotalTaxAmount"), sale.get("eBayCollectAndRemitTaxes/TotalTaxAmount")];
    LineItem {
        item_id: item("ItemID").text(),
        transaction_id: sale.get("TransactionID").text(),
        line_item_id: sale.get("OrderLineItemID").text(),
        sku: sale.get("Variation/SKU").or(item("SKU")).text(),
        title: item("Title").title(),
        specifics: specifics(sale.get("Variation")),
        quantity: sale.get("QuantityPurchased").count(),
        unit_price: sale.get("TransactionPrice").money(),
        tax: taxes.into_iter().rev().max_by_key(|tax| tax.amount()).and_then(Field::money),
    }
}

fn cancel_status<'a>(sale: Field<'a>, order: Field<'a>) -> Option<String> {
    order.get("CancelStatus").code().or_else(|| sale.get("Status/CancelStatus").code())
}

/// While a cancellation is open, `OrderStatus` can still be Completed.
fn cancel_state(sale: Field, order: Field) -> Option<&'static str> {
    let order_status = order.get("OrderStatus");
    match cancel_status(sale, order).as_deref().unwrap_or_default() {
        _ if order_status.is("Cancelled") => Some("completed"),
        "cancel_complete" => Some("completed"),
        status if status.starts_with("cancel_closed") => Some("completed"),
        "cancel_rejected" | "cancel_failed" => Some("declined"),
        "cancel_requested" | "cancel_pending" => Some("requested"),
        _ => order_status.is("CancelPending").then_some("requested"),
    }
}

/// A refunded order keeps its `PaidTime`, so only the amounts and the cancellation show a refund.
fn is_refunded_in_full(sale: Field, order: Field) -> bool {
    let details = order.get("MonetaryDetails").or(sale.get("MonetaryDetails"));
    let sum = |list, status, amount| {
        let is_settled = |it: &Field| !it.get(status).is("Failed") && !it.get(status).is("Pending");
        let amounts =
            details.get(list).each().filter(is_settled).filter_map(|it| it.get(amount).amount());
        amounts.fold(Decimal::ZERO, |sum, amount| sum.saturating_add(amount.abs()))
    };
    let paid = sum("Payments/Payment", "PaymentStatus", "PaymentAmount");
    let refunded = sum("Refunds/Refund", "RefundStatus", "RefundAmount");
    // Payments and refunds can be net of different fees, and `AmountPaid` is what the buyer is left with.
    let nothing_stays_paid =
        order.get("AmountPaid").or(sale.get("AmountPaid")).amount() == Some(Decimal::ZERO);
    (!refunded.is_zero() && (nothing_stays_paid || (!paid.is_zero() && refunded >= paid)))
        || cancel_status(sale, order).as_deref() == Some("cancel_closed_with_refund")
}

fn payment(sale: Field, order: Field) -> Option<Payment> {
    let (of_sale, of_order) = (sale.get("Status"), order.get("CheckoutStatus"));
    let either = |name| of_sale.get(name).or(of_order.get(name));
    let paid_at = sale.get("PaidTime").or(order.get("PaidTime")).time();
    let progress = of_sale.get("CompleteStatus").or(of_order.get("Status"));
    let state = match either("eBayPaymentStatus").code() {
        _ if is_refunded_in_full(sale, order) => Some("refunded"),
        Some(status) if status.contains("failed") || status.contains("bounced") => Some("failed"),
        Some(status) if status.ends_with("in_process") => Some("pending"),
        _ if paid_at.is_some() => Some("paid"),
        _ if progress.is("Pending") => Some("pending"),
        _ if progress.is("Incomplete") => Some("unpaid"),
        _ => None,
    };
    non_empty(Payment {
        state: state.map(str::to_owned),
        method: of_sale.get("PaymentMethodUsed").or(of_order.get("PaymentMethod")).code(),
        paid_at,
    })
}

fn address(address: Field) -> Option<Address> {
    non_empty(Address {
        name: address.get("Name").text(),
        company: address.get("CompanyName").text(),
        street1: address.get("Street1").or(address.get("Street")).text(),
        street2: address.get("Street2").text(),
        city: address.get("CityName").text(),
        region: address.get("StateOrProvince").or(address.get("County")).text(),
        postal_code: address.get("PostalCode").text(),
        country: address.get("Country").text().filter(|code| code.len() == 2),
        phone: address.get("Phone").text(),
        reference: address.get("ReferenceID").text(),
    })
}

pub fn topic_confirmation(data: Field) -> Option<Order> {
    non_empty(Order {
        order_id: data.get("order/orderId").text(),
        seller: data.get("user").topic_user(),
        line_items: data.get("order/orderLineItems").list(|line| LineItem {
            item_id: line.get("listingId").text(),
            line_item_id: line.get("orderLineItemId").text(),
            quantity: line.get("quantity").count(),
            ..LineItem::default()
        }),
        ..Order::default()
    })
}

pub fn topic_shipment(data: Field) -> Option<Order> {
    // The contract has the fields directly in `data`. Real traffic is reported to nest them.
    let data = data.get("itemMarkedShipped").or(data);
    non_empty(Order {
        order_id: data.get("orderId").text(),
        seller: data.topic_user(),
        line_items: data.list(|line| LineItem {
            item_id: line.get("itemId").text(),
            transaction_id: line.get("transactionId").text(),
            line_item_id: line.get("lineItemId").text(),
            ..LineItem::default()
        }),
        shipment: non_empty(Shipment {
            shipped_at: data.get("shippedDate").time(),
            tracking: data.list(|parcel| Tracking {
                carrier: parcel.get("carrier").text(),
                number: parcel.get("trackingNumber").text(),
            }),
            ..Shipment::default()
        }),
        ..Order::default()
    })
}

pub fn trading_quote(root: Field) -> Option<Quote> {
    let order = trading_order(root)?;
    let lines = order.line_items.into_iter().map(|line| QuoteLine {
        item_id: line.item_id,
        transaction_id: line.transaction_id,
        commitment_id: None,
        quantity: line.quantity,
    });
    non_empty(Quote { buyer: order.buyer, line_items: lines.collect() })
}

pub fn topic_quote(data: Field) -> Option<Quote> {
    non_empty(Quote {
        buyer: None,
        line_items: data.get("itemCommitments").list(|line| QuoteLine {
            item_id: line.get("listingId").text(),
            transaction_id: None,
            commitment_id: line.get("itemCommitmentId").text(),
            quantity: line.get("quantity").count(),
        }),
    })
}
