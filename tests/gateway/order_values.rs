//! An order reads the same from a SOAP notification and from a poll, in the forms that eBay really uses.

use chrono::{SecondsFormat, Utc};

use crate::harness::*;

const PAID_XML: &str = "<PaidTime>@NOW@</PaidTime><AmountPaid currencyID='GBP'>31.5</AmountPaid>";

fn payments(paid: &str, refunds: &[&str]) -> String {
    let refunds = refunds
        .iter()
        .map(|it| format!("<Refund><RefundAmount currencyID='GBP'>{it}</RefundAmount></Refund>"));
    format!(
        "<MonetaryDetails><Payments><Payment><PaymentAmount currencyID='GBP'>{paid}</PaymentAmount></Payment></Payments>\
         <Refunds>{}</Refunds></MonetaryDetails>",
        refunds.collect::<String>()
    )
}

fn transaction(id: usize, more: &str) -> String {
    format!(
        "<Transaction>{more}<CreatedDate>@NOW@</CreatedDate><Item><ItemID>4711</ItemID><Title>Kettle</Title></Item>\
         <TransactionID>{id}</TransactionID><OrderLineItemID>4711-{id}</OrderLineItemID></Transaction>"
    )
}

/// The events that a poll gives for an order with these elements and transactions.
async fn polled(site: &Site, order: &str, transactions: &str) -> Vec<Value> {
    let answer = format!(
        "<GetOrdersResponse xmlns='urn:ebay:apis:eBLBaseComponents'><Ack>Success</Ack><OrderArray><Order>{order}\
         <CheckoutStatus><Status>Complete</Status></CheckoutStatus><TransactionArray>{transactions}</TransactionArray>\
         </Order></OrderArray></GetOrdersResponse>"
    );
    let now = Utc::now().to_rfc3339_opts(SecondsFormat::Millis, true);
    site.ebay.world().trading.answers.push(("GetOrders", answer.replace("@NOW@", &now)));
    let before = site.events().await.len();
    site.poll("").await;
    site.events().await.split_off(before)
}

async fn notified(site: &Site, order: &str, line: &str) -> Value {
    let fixture = draft(CHECKOUT).text;
    let (head, tail) = (
        fixture.split("<Transaction>").next().unwrap(),
        fixture.rsplit("</Transaction>").next().unwrap(),
    );
    let sale = transaction(0, &format!("{line}<ContainingOrder>{order}</ContainingOrder>"));
    site.send(&Draft::from_text(format!("{head}{sale}{tail}")).with("@NOW@", "@TIMESTAMP@")).await;
    site.events().await.pop().unwrap()
}

#[tokio::test]
async fn each_value_is_the_same_by_soap_and_by_a_poll() {
    let site = Site::with_sellers(&["a_seller"]).await;
    let money = |value| json!({"value": value, "currency": "GBP"});
    let status = |word| {
        format!("{PAID_XML}<OrderStatus>Completed</OrderStatus><CancelStatus>{word}</CancelStatus>")
    };
    let tax = |name, value| {
        format!("<{name}><TotalTaxAmount currencyID='GBP'>{value}</TotalTaxAmount></{name}>")
    };
    let service = "<ShippingServiceSelected><ShippingService>UK_RoyalMail48</ShippingService>\
        <ShippingServiceCost currencyID='GBP'>3.35</ShippingServiceCost></ShippingServiceSelected>";
    let dates = "<ShippingServiceSelected><ShippingPackageInfo><HandleByTime>2026-11-19T23:59:59.000Z</HandleByTime></ShippingPackageInfo></ShippingServiceSelected>";
    let withheld = "<Buyer><BuyerInfo><ShippingAddress><Name/><Country>GB</Country></ShippingAddress></BuyerInfo></Buyer>";
    let collected = tax("eBayCollectAndRemitTaxes", "5.25");
    let cases: [(&str, &str, &str, Value); 17] = [
        (&status("NotApplicable"), "", "/cancel_state", Value::Null),
        (&status("CancelRequested"), "", "/cancel_state", json!("requested")),
        (&status("CancelPending"), "", "/cancel_state", json!("requested")),
        (&status("CancelRejected"), "", "/cancel_state", json!("declined")),
        (&status("CancelClosedNoRefund"), "", "/cancel_state", json!("completed")),
        ("<OrderStatus>Cancelled</OrderStatus>", "", "/cancel_state", json!("completed")),
        (&status("CancelClosedWithRefund"), "", "/payment/state", json!("refunded")),
        (
            &format!("{PAID_XML}{}", payments("31.5", &["-10.1"])),
            "",
            "/payment/state",
            json!("paid"),
        ),
        // In floating point, these two refunds add up to less than the payment.
        (
            &format!("{PAID_XML}{}", payments("0.8", &["-0.1", "-0.7"])),
            "",
            "/payment/state",
            json!("refunded"),
        ),
        (
            &format!("{}{}", PAID_XML.replace("31.5", "0.0"), payments("28.0", &["-27.7"])),
            "",
            "/payment/state",
            json!("refunded"),
        ),
        (
            service,
            dates,
            "/shipment",
            json!({"service": "UK_RoyalMail48", "cost": money("3.35"), "ship_by": "2026-11-19T23:59:59.000Z"}),
        ),
        ("", &collected, "/line_items/0/tax", money("5.25")),
        ("", &(tax("Taxes", "0.0") + &collected), "/line_items/0/tax", money("5.25")),
        ("", &(tax("Taxes", "5.25") + &collected), "/line_items/0/tax", money("5.25")),
        ("", &tax("Taxes", "1.2"), "/line_items/0/tax", money("1.2")),
        (
            "<ShippingAddress><Street1>2 Mill Lane</Street1></ShippingAddress>",
            withheld,
            "/shipping_address/street1",
            json!("2 Mill Lane"),
        ),
        ("<OrderLineItemCount>3</OrderLineItemCount>", "", "/line_count", json!(3)),
    ];
    for (n, (order, line, pointer, expected)) in cases.into_iter().enumerate() {
        let by_poll = polled(&site, order, &transaction(n + 1, line)).await.remove(0);
        for event in [by_poll, notified(&site, order, line).await] {
            let value = event["data"]["order"].pointer(pointer).unwrap_or(&Value::Null);
            assert_eq!(
                *value, expected,
                "{order} {line} by {}",
                event["data"]["origin"]["protocol"]
            );
        }
    }
}

#[tokio::test]
async fn a_poll_counts_the_lines_and_never_confirms_a_cancelled_order() {
    let site = Site::with_sellers(&["a_seller"]).await;
    let events = polled(&site, PAID_XML, &(transaction(1, "") + &transaction(2, ""))).await;
    assert_eq!(column(&events, "/type"), ["ebay.order.created", "ebay.order.confirmed"].repeat(2));
    assert!(events.iter().all(|event| event["data"]["order"]["line_count"] == 2));

    site.ebay.sell_silently("a_seller", "a_buyer");
    site.ebay.world().market.sales[0].paid_at = Some(Utc::now());
    site.ebay.world().market.sales[0].cancelled_at = Some(Utc::now());
    assert_eq!(site.poll("").await, 1);
    let event = site.events().await.pop().unwrap();
    let order = &event["data"]["order"];
    assert_eq!(
        [&event["type"], &order["cancel_state"], &order["payment"]["state"]],
        ["ebay.order.created", "completed", "refunded"]
    );
}

#[tokio::test]
async fn real_forms_of_notifications_give_the_right_values() {
    let site = Site::serving().await;
    let seller = json!({"username": "a_seller", "user_id": "s7Qm2xLr0aB"});
    let bare_root =
        draft("ItemUnsold").with("Response xmlns=\"urn:ebay:apis:eBLBaseComponents\"", "Response");
    let on_hold = |name| draft(name).with("Enamel mug, 0.3 l", "********");
    let cases = [
        (bare_root, "/type", json!("ebay.listing.unsold")),
        (
            draft("AskSellerQuestion").with("<RecipientID>a_seller", "<RecipientID>481516234"),
            "/data/message/recipient",
            json!({"username": "a_seller"}),
        ),
        (draft("LISTING"), "/data/listing/seller", seller.clone()),
        (draft("LISTING"), "/data/recipient", seller),
        (
            draft("ORDER_CONFIRMATION").with("@ID@", 7),
            "/data/order/line_items/0",
            json!({"item_id": "110588541086", "transaction_id": "105637", "line_item_id": "110588541086-105637", "quantity": 2}),
        ),
        (
            draft("ORDER_RETURN_ACTIVITY").with("110588541086-10563@ID@", 105_638),
            "/data/return/line_items/0/transaction_id",
            json!("105638"),
        ),
        (on_hold("ItemRevised"), "/data/listing/title", Value::Null),
        (on_hold(SALE), "/data/order/line_items/0/title", Value::Null),
        (draft("AUCTION_ENDED"), "/data/recipient", Value::Null),
        (draft("ITEM_MARKED_SHIPPED"), "/data/recipient", Value::Null),
        (draft("NEW_MESSAGE"), "/data/recipient", Value::Null),
        (draft("ITEM_AVAILABILITY"), "/data/recipient", Value::Null),
    ];
    for (draft, pointer, expected) in cases {
        site.send(&draft).await;
        let event = site.events().await.pop().unwrap();
        assert_eq!(
            *event.pointer(pointer).unwrap_or(&Value::Null),
            expected,
            "{pointer} of {}",
            event["type"]
        );
    }
}
