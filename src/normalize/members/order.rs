//! Orders and requests for a total.

use super::{halves, listing::specifics};
use crate::{
    event::{Address, LineItem, Order, Payment, Quote, QuoteLine, Shipment, Tracking},
    normalize::field::{Field, said},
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
    let ship_to = hub.or(buyer.get("BuyerInfo/ShippingAddress")).or(order.get("ShippingAddress"));
    let service = either("ShippingServiceSelected");
    said(Order {
        order_id: order.get("OrderID").or(either("ExtendedOrderID")).text(),
        status: order.get("OrderStatus").code(),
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
        payment: payment(sales.get("Status"), order.get("CheckoutStatus"), either("PaidTime")),
        shipping_address: address(ship_to),
        shipment: said(Shipment {
            service: service.get("ShippingService").text().filter(|it| it != "NotSelected"),
            cost: service.get("ShippingServiceCost").money(),
            shipped_at: either("ShippedTime").time(),
            tracking: either("ShippingDetails/ShipmentTrackingDetails").list(|it| Tracking {
                carrier: it.get("ShippingCarrierUsed").text(),
                number: it.get("ShipmentTrackingNumber").text(),
            }),
        }),
        created_at: sales.get("CreatedDate").or(order.get("CreatedTime")).time(),
    })
}

/// The listing's own `Quantity` and price say what is on offer, not what was bought.
fn line_item(sale: Field, listing: Field) -> LineItem {
    let item = |name| sale.get("Item").get(name).or(listing.get(name));
    LineItem {
        item_id: item("ItemID").text(),
        transaction_id: sale.get("TransactionID").text(),
        line_item_id: sale.get("OrderLineItemID").text(),
        sku: sale.get("Variation/SKU").or(item("SKU")).text(),
        title: item("Title").text(),
        specifics: specifics(sale.get("Variation")),
        quantity: sale.get("QuantityPurchased").count(),
        unit_price: sale.get("TransactionPrice").money(),
        tax: sale.get("Taxes/TotalTaxAmount").money(),
    }
}

fn payment(of_sale: Field, of_order: Field, paid_time: Field) -> Option<Payment> {
    let either = |name| of_sale.get(name).or(of_order.get(name));
    let paid_at = paid_time.time();
    let progress = of_sale.get("CompleteStatus").or(of_order.get("Status"));
    let state = match either("eBayPaymentStatus").code() {
        Some(it) if it.contains("failed") || it.contains("bounced") => Some("failed"),
        Some(it) if it.ends_with("in_process") => Some("pending"),
        _ if paid_at.is_some() => Some("paid"),
        _ if progress.is("Pending") => Some("pending"),
        _ if progress.is("Incomplete") => Some("unpaid"),
        _ => None,
    };
    said(Payment {
        state: state.map(str::to_owned),
        method: of_sale.get("PaymentMethodUsed").or(of_order.get("PaymentMethod")).code(),
        paid_at,
    })
}

fn address(it: Field) -> Option<Address> {
    said(Address {
        name: it.get("Name").text(),
        company: it.get("CompanyName").text(),
        street1: it.get("Street1").or(it.get("Street")).text(),
        street2: it.get("Street2").text(),
        city: it.get("CityName").text(),
        region: it.get("StateOrProvince").or(it.get("County")).text(),
        postal_code: it.get("PostalCode").text(),
        country: it.get("Country").text().filter(|code| code.len() == 2),
        phone: it.get("Phone").text(),
        reference: it.get("ReferenceID").text(),
    })
}

pub fn topic_confirmation(data: Field) -> Option<Order> {
    said(Order {
        order_id: data.get("order/orderId").text(),
        seller: data.get("user").topic_user(),
        line_items: data.get("order/orderLineItems").list(|line| LineItem {
            item_id: line.get("listingId").text(),
            transaction_id: halves(line.get("orderLineItemId")).map(|(_, id)| id),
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
    said(Order {
        order_id: data.get("orderId").text(),
        seller: data.topic_user(),
        line_items: data.list(|it| LineItem {
            item_id: it.get("itemId").text(),
            transaction_id: it.get("transactionId").text(),
            line_item_id: it.get("lineItemId").text(),
            ..LineItem::default()
        }),
        shipment: said(Shipment {
            shipped_at: data.get("shippedDate").time(),
            tracking: data.list(|it| Tracking {
                carrier: it.get("carrier").text(),
                number: it.get("trackingNumber").text(),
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
    said(Quote { buyer: order.buyer, line_items: lines.collect() })
}

pub fn topic_quote(data: Field) -> Option<Quote> {
    said(Quote {
        buyer: None,
        line_items: data.get("itemCommitments").list(|it| QuoteLine {
            item_id: it.get("listingId").text(),
            transaction_id: None,
            commitment_id: it.get("itemCommitmentId").text(),
            quantity: it.get("quantity").count(),
        }),
    })
}
