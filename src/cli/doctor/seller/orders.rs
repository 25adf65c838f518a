//! The seller's orders and their parcels.

use chrono::TimeDelta;

use super::{
    Probe,
    report::{Assumption, Report, unknown_words, unless},
};
use crate::{
    ebay::{Error, scopes},
    event::Timestamp,
    notification::{
        normalize::{Fetched, Settlement},
        references::is_order_id,
    },
};

/// After this time eBay hides an order's address.
const LOOK_BACK: TimeDelta = TimeDelta::days(89);
const MAX_ORDERS: usize = 100;
/// The orders that get a call of their own, for each assumption that needs one.
const SAMPLE: usize = 5;
const SHIPPING_STATES: &[&str] = &["NOT_STARTED", "IN_PROGRESS", "FULFILLED"];
const KNOWN_WORDS: [(&str, &[&str]); 8] = [
    ("orderPaymentStatus", &["PAID", "PENDING", "FAILED", "PARTIALLY_REFUNDED", "FULLY_REFUNDED"]),
    ("paymentStatus", &["PAID", "PENDING", "FAILED"]),
    ("refundStatus", &["REFUNDED", "PENDING", "FAILED"]),
    ("orderFulfillmentStatus", SHIPPING_STATES),
    ("lineItemFulfillmentStatus", SHIPPING_STATES),
    ("cancelState", &["NONE_REQUESTED", "IN_PROGRESS", "CANCELED"]),
    ("cancelRequestState", &["REQUESTED", "REJECTED", "COMPLETED"]),
    (
        "fulfillmentInstructionsType",
        &["SHIP_TO", "PREPARE_FOR_PICKUP", "DIGITAL", "FULFILLED_BY_EBAY", "SELLER_DEFINED"],
    ),
];

const LIST: Assumption = Assumption {
    check: "orders.list",
    text: "getOrders gives a list that baygate can read",
    otherwise: "Polling finds no order. Please pass this report on to baygate's developers.",
};
const FIELDS: Assumption = Assumption {
    check: "orders.fields",
    text: "each order has its ids, dates, buyer, lines and total",
    otherwise: "Events lack these values, or do not come. Please pass this report on to baygate's developers.",
};
const AMOUNTS: Assumption = Assumption {
    check: "orders.amounts",
    text: "the parts of each order's price add up to its total",
    otherwise: "Trust `total`, and do not add up the parts yourself. Please pass this report on to baygate's developers.",
};
const WORDS: Assumption = Assumption {
    check: "orders.words",
    text: "baygate knows each of eBay's words for a state",
    otherwise: "An order in that state may give the wrong step, or none. Please pass this report on to baygate's developers.",
};
const ADDRESSES: Assumption = Assumption {
    check: "orders.addresses",
    text: "a paid order that is to be shipped has an address",
    otherwise: "`ebay.order.paid` can come without an address, so check for one before you ship. Please pass this report on to baygate's developers.",
};
const SINGLE: Assumption = Assumption {
    check: "orders.single",
    text: "getOrder gives the same order as the list",
    otherwise: "An order that a notification names may give no event until a poll. Please pass this report on to baygate's developers.",
};
const CHANGED: Assumption = Assumption {
    check: "orders.changed",
    text: "a search by the time of change finds an order",
    otherwise: "Polling misses orders, refunds and new addresses. Please pass this report on to baygate's developers.",
};
const PARCELS: Assumption = Assumption {
    check: "orders.parcels",
    text: "a shipped order's parcels can be read, and name its lines",
    otherwise: "Tracking is missing from events, and shipments may fail as `not_shown`. Please pass this report on to baygate's developers.",
};

impl Probe<'_> {
    pub(super) async fn orders(&self, report: &mut Report) {
        const REST: [Assumption; 7] = [FIELDS, AMOUNTS, WORDS, ADDRESSES, SINGLE, CHANGED, PARCELS];
        if let Some(why) = self.lack_of(scopes::ORDERS) {
            return report.skip(&[&[LIST], &REST[..]].concat(), &why);
        }
        let now = self.ebay.now();
        let span = [now - LOOK_BACK, now].map(Timestamp);
        let page = self.ebay.created_orders(&self.grant, span, 0, MAX_ORDERS).await;
        let Some(page) = report.call(LIST, page) else {
            return report.skip(&REST, "there is no list");
        };
        let orders = Vec::from_iter(page.orders.into_iter().map(Fetched::new));
        report.judge(FIELDS, "order", orders.iter().map(missing_fields));
        let sums = orders.iter().map(|it| unless([(it.adds_up(), "they give another total")]));
        report.judge(AMOUNTS, "order", sums);
        report.judge(
            WORDS,
            "order",
            orders.iter().map(|it| unknown_words(&it.payload, &KNOWN_WORDS)),
        );
        let to_ship = orders.iter().filter(|it| {
            it.settlement == Settlement::Paid
                && it.order.fulfillment_method.as_deref() == Some("ship")
        });
        let has_street = |it: &Fetched| {
            it.order.shipping_address.as_ref().is_some_and(|it| it.street1.is_some())
        };
        report.judge(
            ADDRESSES,
            "order",
            to_ship.map(|it| unless([(has_street(it), "it has no street")])),
        );

        let named = || orders.iter().filter(|it| is_order_id(it.order_id()));
        let singles = named().take(SAMPLE).map(|it| self.compare_with_single(it));
        report.judge_reads(SINGLE, "order", singles).await;
        let newest =
            named().filter_map(|it| Some((it, it.order.modified_at?))).max_by_key(|it| it.1);
        report
            .judge_reads(CHANGED, "order", newest.map(|(it, time)| self.search_by_change(it, time)))
            .await;
        let shipped = named().filter(|it| it.lacks_parcels).take(SAMPLE);
        report.judge_reads(PARCELS, "order", shipped.map(|it| self.read_parcels(it))).await;
    }

    async fn compare_with_single(&self, listed: &Fetched) -> Result<Vec<String>, Error> {
        let marketplace = listed.purchase_marketplace().unwrap_or("EBAY_US".to_owned());
        let Some(single) = self.ebay.order(&self.grant, listed.order_id(), &marketplace).await?
        else {
            return Ok(vec!["eBay does not know it".to_owned()]);
        };
        let (single, listed) = (Fetched::new(single).order, &listed.order);
        let has_changed = single.modified_at != listed.modified_at;
        Ok(unless([
            (single.order_id == listed.order_id, "it has another id"),
            (has_changed || single.total == listed.total, "it has another total"),
            (single.line_count == listed.line_count, "it has other lines"),
        ]))
    }

    async fn search_by_change(
        &self,
        listed: &Fetched,
        time: Timestamp,
    ) -> Result<Vec<String>, Error> {
        let span = [time.0 - TimeDelta::seconds(1), self.ebay.now().max(time.0)].map(Timestamp);
        let page = self.ebay.changed_orders(&self.grant, span, 0).await?;
        let is_found = page.orders.iter().any(|it| it["orderId"] == listed.order_id());
        Ok(unless([(is_found || !page.is_last, "it is not found")]))
    }

    async fn read_parcels(&self, listed: &Fetched) -> Result<Vec<String>, Error> {
        let mut fetched = Fetched::new(listed.payload.clone());
        fetched.add_parcels(&self.ebay.parcels(&self.grant, listed.order_id()).await?);
        let (order, lines) = (&fetched.order, &fetched.order.line_items);
        let parcels = Vec::from_iter(order.shipment.iter().flat_map(|it| &it.tracking));
        let is_line = |id: &String| lines.iter().any(|line| line.line_item_id.as_ref() == Some(id));
        Ok(unless([
            (!fetched.awaits_parcels, "eBay lists fewer parcels than the order links to"),
            (parcels.iter().all(|it| !it.line_item_ids.is_empty()), "a parcel names no line"),
            (
                parcels.iter().flat_map(|it| &it.line_item_ids).all(is_line),
                "a parcel names an unknown line",
            ),
        ]))
    }
}

fn missing_fields(fetched: &Fetched) -> Vec<String> {
    let (order, lines) = (&fetched.order, &fetched.order.line_items);
    unless([
        (is_order_id(fetched.order_id()), "no orderId of a known form"),
        (order.created_at.is_some(), "no creationDate"),
        (order.modified_at.is_some(), "no lastModifiedDate"),
        (order.buyer.is_some(), "no buyer.username"),
        (order.total.as_ref().is_some_and(|it| it.currency.is_some()), "no pricingSummary.total"),
        (fetched.payload["orderPaymentStatus"].is_string(), "no orderPaymentStatus"),
        (!lines.is_empty(), "no lineItems"),
        (lines.iter().all(|it| it.transaction_id.is_some()), "no lineItemId"),
        (lines.iter().all(|it| it.item_id.is_some()), "no legacyItemId"),
        (lines.iter().all(|it| it.quantity.is_some()), "no quantity"),
    ])
}
