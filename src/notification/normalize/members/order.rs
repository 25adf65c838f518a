//! Orders and requests for a total.

use rust_decimal::Decimal;

use super::specifics;
use crate::{
    event::{
        Address, Gift, LineItem, Money, Order, Payment, Quote, QuoteLine, Refund, Shipment, TaxId,
        TaxReference, Timestamp, Tracking,
    },
    notification::normalize::{
        field::{Field, distinct, non_empty},
        money,
    },
};

/// The Trading API's names for eBay's sites, with the ids that the newer APIs have for them.
const MARKETPLACES: [(&str, &str); 21] = [
    ("US", "EBAY_US"),
    ("UK", "EBAY_GB"),
    ("Germany", "EBAY_DE"),
    ("Australia", "EBAY_AU"),
    ("Austria", "EBAY_AT"),
    ("Belgium_Dutch", "EBAY_BE"),
    ("Belgium_French", "EBAY_BE"),
    ("Canada", "EBAY_CA"),
    ("CanadaFrench", "EBAY_CA"),
    ("eBayMotors", "EBAY_MOTORS_US"),
    ("France", "EBAY_FR"),
    ("HongKong", "EBAY_HK"),
    ("Ireland", "EBAY_IE"),
    ("Italy", "EBAY_IT"),
    ("Malaysia", "EBAY_MY"),
    ("Netherlands", "EBAY_NL"),
    ("Philippines", "EBAY_PH"),
    ("Poland", "EBAY_PL"),
    ("Singapore", "EBAY_SG"),
    ("Spain", "EBAY_ES"),
    ("Switzerland", "EBAY_CH"),
];

/// From a `GetItemTransactionsResponse`.
pub fn trading_order(root: Field) -> Option<Order> {
    let sales = root.get("TransactionArray/Transaction");
    let mut order = sale(sales, root.get("Item"), sales.get("ContainingOrder"))?;
    if order.line_count == Some(order.line_items.len() as u64) {
        add_sums_of_lines(&mut order, sales);
    }
    Some(order)
}

/// Fills in what can be known only with every line of the order at hand.
pub fn add_sums_of_lines(order: &mut Order, all_sales: Field) {
    let lines = all_sales.list(|sale| line_item(sale, Field::ABSENT));
    order.line_count.get_or_insert(lines.len() as u64);
    order.tax = money::sum(lines.iter().filter_map(|line| line.tax.clone()));
    order.discount = money::sum(lines.iter().filter_map(|line| line.discount.clone()));
    order.fees = money::sum(all_sales.each().filter_map(|sale| {
        money::larger(fees(sale.get("Taxes")), fees(sale.get("eBayCollectAndRemitTaxes")))
    }));
    order.tax_collected_by_ebay =
        money::sum(all_sales.each().filter_map(|sale| tax(sale.get("eBayCollectAndRemitTaxes"))));
    order.tax_references = tax_references(all_sales);
    let subtotals: Option<Vec<_>> = lines.into_iter().map(|line| line.subtotal).collect();
    order.subtotal = subtotals.and_then(money::sum).or(order.subtotal.take());
    let shipped = all_sales.each().filter(|sale| sale.get("ShippedTime").time().is_some()).count();
    let state = match shipped {
        0 => order.fulfillment_state.as_deref().unwrap_or("not_started"),
        _ if shipped < all_sales.each().count() => "in_progress",
        _ => "fulfilled",
    };
    order.fulfillment_state = Some(state.to_owned());
    if let Some(deadline) = ship_by(all_sales) {
        order.shipment.get_or_insert_default().ship_by = Some(deadline);
    }
}

fn ship_by(holders: Field) -> Option<Timestamp> {
    package_times(holders, "HandleByTime").min()
}

fn package_times<'a>(holders: Field<'a>, name: &'a str) -> impl Iterator<Item = Timestamp> + 'a {
    let packages =
        holders.each().flat_map(|it| it.get("ShippingServiceSelected/ShippingPackageInfo").each());
    packages.filter_map(move |package| package.get(name).time())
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
    let (legs, cancellation) = (either("MultiLegShippingDetails"), order.get("CancelDetail"));
    let site = listing.get("Site").or(sales.get("Item/Site"));
    let tax_id = order.get("BuyerTaxIdentifier").or(buyer.get("BuyerInfo/BuyerTaxIdentifier"));
    let times = |name| package_times(sales, name).chain(package_times(order, name));
    non_empty(Order {
        order_id: order.get("OrderID").or(either("ExtendedOrderID")).text(),
        status: order.get("OrderStatus").code(),
        cancel_state: cancel_state(sales, order).map(str::to_owned),
        buyer: (buyer.get("UserID").or(order.get("BuyerUserID")))
            .username_with(buyer.get("EIASToken").or(order.get("EIASToken"))),
        cancel_reason: order.get("CancelReason").or(cancellation.get("CancelReason")).code(),
        // eBay's schema spells it so.
        cancel_initiator: cancellation.get("CancelIntiator").code(),
        marketplace: MARKETPLACES
            .iter()
            .find(|(name, _)| site.is(name))
            .map(|(_, id)| (*id).to_owned()),
        sales_record: order.get("ShippingDetails/SellingManagerSalesRecordNumber").text(),
        buyer_tax_id: non_empty(TaxId {
            value: tax_id.get("ID").text(),
            kind: tax_id.get("Type").code(),
            country: tax_id
                .get("Attribute")
                .each()
                .find(|it| it.get("name").is("IssuingCountry"))
                .and_then(Field::text),
        }),
        buyer_email: buyer.get("Email").or(buyer.get("StaticAlias")).text(),
        buyer_note: either("BuyerCheckoutMessage").or(sales.get("BuyerMessage")).text(),
        seller: (listing.get("Seller").trading_user())
            .or_else(|| order.get("SellerUserID").username_with(order.get("SellerEIASToken"))),
        line_items: sales.list(|sale| line_item(sale, listing)),
        line_count: order.get("OrderLineItemCount").count(),
        amount_paid: either("AmountPaid").money(),
        total: order.get("Total").money(),
        subtotal: order.get("Subtotal").money(),
        tax_references: tax_references(sales),
        import_charges: order
            .get("ShippingServiceSelected/ImportCharge")
            .money()
            .and_then(money::non_zero),
        adjustment: order.get("AdjustmentAmount").money().and_then(money::non_zero),
        fulfillment_method: fulfillment_method(sales, order).map(str::to_owned),
        pickup_location: either("PickupMethodSelected/PickupStoreID").text(),
        programs: programs(sales, order),
        final_address: address(legs.get("FinalDestinationAddress")),
        refunds: refunds(monetary_details(sales, order)),
        fulfillment_state: order.get("ShippedTime").time().map(|_| "fulfilled".to_owned()),
        payment: payment(sales, order),
        // An address that eBay withholds still comes, with empty fields or only the country.
        shipping_address: (addresses.into_iter().filter_map(address))
            .min_by_key(|address| address.street1.is_none()),
        shipment: non_empty(Shipment {
            service: service.text().filter(|it| it != "NotSelected"),
            cost: either("ShippingServiceSelected/ShippingServiceCost").money(),
            ship_by: ship_by(sales).or(ship_by(order)),
            deliver_from: times("EstimatedDeliveryTimeMin").min(),
            deliver_by: times("EstimatedDeliveryTimeMax").max(),
            shipped_at: either("ShippedTime").time(),
            tracking: either("ShippingDetails/ShipmentTrackingDetails").list(|parcel| Tracking {
                carrier: parcel.get("ShippingCarrierUsed").text(),
                number: parcel.get("ShipmentTrackingNumber").text(),
                ..Tracking::default()
            }),
            ..Shipment::default()
        }),
        created_at: sales.get("CreatedDate").or(order.get("CreatedTime")).time(),
        cancelled_at: order.get("CancelDetail/CancelCompleteDate").time(),
        modified_at: (order
            .get("CheckoutStatus/LastModifiedTime")
            .or(sales.get("Status/LastTimeModified")))
        .time(),
        ..Order::default()
    })
}

/// Absent for an ordinary parcel: the Trading API does not say that a sale is to be shipped.
fn fulfillment_method(sale: Field, order: Field) -> Option<&'static str> {
    let pickup = sale.get("PickupMethodSelected").or(order.get("PickupMethodSelected"));
    match () {
        () if sale.get("DigitalDeliverySelected").exists() => Some("digital"),
        () if sale.get("Program/Fulfillment/FulfillmentBy").is("eBay") => Some("by_ebay"),
        () => pickup.get("PickupMethod").is("InStorePickup").then_some("pickup"),
    }
}

/// The Trading API does not tell the two programs for international shipping apart.
fn programs(sale: Field, order: Field) -> Vec<String> {
    let program = sale.get("Program");
    let is_verified = program.get("AuthenticityVerification").exists();
    let has_two_legs =
        sale.get("IsMultiLegShipping").or(order.get("IsMultiLegShipping")).flag() == Some(true);
    let programs = [
        (is_verified, "authenticity_guarantee"),
        (program.get("Fulfillment").exists(), "ebay_fulfillment"),
        (has_two_legs && !is_verified, "global_shipping"),
    ];
    programs.into_iter().filter(|(applies, _)| *applies).map(|(_, name)| name.to_owned()).collect()
}

/// Recycling fees stand among the taxes, and count in their total.
fn fees(taxes: Field) -> Option<Money> {
    let fees =
        taxes.get("TaxDetails").each().filter(|it| it.get("Imposition").is("WasteRecyclingFee"));
    money::sum(fees.filter_map(|fee| fee.get("TaxAmount").money())).and_then(money::non_zero)
}

fn tax(taxes: Field) -> Option<Money> {
    money::minus(taxes.get("TotalTaxAmount").money(), fees(taxes))
}

fn tax_references(sales: Field) -> Vec<TaxReference> {
    let references = sales.each().map(|sale| sale.get("eBayCollectAndRemitTaxes/eBayReference"));
    distinct(
        references.filter_map(|it| {
            non_empty(TaxReference { name: it.get("name").text(), value: it.text() })
        }),
    )
}

/// The listing's own `Quantity` and price say what is on offer, not what was bought.
fn line_item(sale: Field, listing: Field) -> LineItem {
    let item = |name| sale.get("Item").get(name).or(listing.get(name));
    // Tax that eBay collects may stand in both places, or only in the second.
    let [listed, collected] = ["Taxes", "eBayCollectAndRemitTaxes"].map(|it| tax(sale.get(it)));
    let discounts = sale.get("SellerDiscounts/SellerDiscount").each();
    let list_price =
        sale.get("SellerDiscounts/OriginalItemPrice").or(sale.get("TransactionPrice")).money();
    let quantity = sale.get("QuantityPurchased").count();
    LineItem {
        item_id: item("ItemID").text(),
        transaction_id: sale.get("TransactionID").text(),
        line_item_id: sale.get("OrderLineItemID").text(),
        sku: sale.get("Variation/SKU").or(item("SKU")).text(),
        title: item("Title").title(),
        specifics: specifics(sale.get("Variation")),
        quantity,
        unit_price: sale.get("TransactionPrice").money(),
        subtotal: list_price.zip(quantity).and_then(|(price, count)| money::times(&price, count)),
        discount: money::sum(
            discounts.filter_map(|it| it.get("ItemDiscountAmount").money().map(money::positive)),
        )
        .and_then(money::non_zero),
        shipping_cost: money::plus(
            sale.get("ActualShippingCost").money(),
            sale.get("ActualHandlingCost").money(),
        ),
        tax: money::larger(listed, collected),
        fulfillment_state: sale.get("ShippedTime").time().map(|_| "fulfilled".to_owned()),
        gift: non_empty(Gift {
            message: sale.get("GiftSummary/Message").text(),
            ..Gift::default()
        }),
        ..LineItem::default()
    }
}

fn monetary_details<'a>(sale: Field<'a>, order: Field<'a>) -> Field<'a> {
    order.get("MonetaryDetails").or(sale.get("MonetaryDetails"))
}

fn is_settled(status: Field) -> bool {
    !status.is("Failed") && !status.is("Pending")
}

fn refunds(details: Field) -> Vec<Refund> {
    let made = details.get("Refunds/Refund").each().filter(|it| is_settled(it.get("RefundStatus")));
    let refunds = made.map(|refund| Refund {
        refund_id: refund.get("ReferenceID").text(),
        refunded_at: refund.get("RefundTime").time(),
        amount: refund.get("RefundAmount").money().map(money::positive),
    });
    refunds.filter_map(non_empty).collect()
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
    let details = monetary_details(sale, order);
    let value = |amount: Option<Money>| amount.as_ref().and_then(money::value);
    let payments =
        details.get("Payments/Payment").each().filter(|it| is_settled(it.get("PaymentStatus")));
    let paid = value(money::sum(payments.filter_map(|it| it.get("PaymentAmount").money())));
    let refunded = value(money::sum(refunds(details).into_iter().filter_map(|it| it.amount)));
    // Payments and refunds can be net of different fees, and `AmountPaid` is what the buyer is left with.
    let stays_paid = value(order.get("AmountPaid").or(sale.get("AmountPaid")).money());
    let covers_payment = stays_paid == Some(Decimal::ZERO) || (paid.is_some() && refunded >= paid);
    (refunded > Some(Decimal::ZERO) && covers_payment)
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
                ..Tracking::default()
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
