use chrono::{DateTime, TimeDelta};
use serde_json::{Value, json};

use super::{
    compare::{Comparison, Times, compare},
    schedule::{self, Found},
};
use crate::{
    event::{Environment, Timestamp},
    model::{
        Priority,
        listing::{ListingState, SoldTotals},
        task::{SALE, Task, TaskState},
    },
    notification::normalize::FetchedListing,
    tasks::{Outcome, Plan},
};

/// Whole listings apply from 0.
fn at(seconds: i64) -> Timestamp {
    Timestamp(DateTime::from_timestamp(1_800_000_000 + seconds, 0).unwrap())
}

/// Each word is an item, as `variation id:SKU:available:sold`. A part that is empty is null.
fn payload(created: i64, items: &str) -> Value {
    let items = Vec::from_iter(items.split(' ').map(|item| {
        let [id, sku, available, sold] = Vec::from_iter(item.split(':').map(|it| Some(it).filter(|it| !it.is_empty()))).try_into().unwrap();
        let count = |text: Option<&str>| text.map(|it| it.parse::<u32>().unwrap());
        json!({
            "itemIdRestReference": id.map(|id| format!("v1|1|{id}")),
            "sku": sku,
            "itemTerms": {
                "availability": {"quantityAvailable": count(available), "quantitySold": count(sold)},
                "pricingTerms": {"fixedPrice": {"original": {"value": "19.90", "currency": "EUR"}}},
            },
        })
    }));
    json!({
        "__typename": if items[0]["itemIdRestReference"] == "v1|1|0" { "SingleSkuListing" } else { "VariationListing" },
        "sellerProduct": {"title": "Mug"},
        "listingTerms": {"lifecycleTerms": {"listingStatus": "ACTIVE", "createdAt": at(created)}},
        "items": items,
    })
}

#[derive(Default)]
struct Gateway {
    state: Option<ListingState>,
    sold_totals: SoldTotals,
    now: i64,
}

impl Gateway {
    fn read(&mut self, read_at: i64, payload: Value, has_error: bool) -> Comparison {
        self.now = self.now.max(read_at);
        let fetched =
            FetchedListing::new("1".to_owned(), payload, has_error, Environment::Production);
        let times =
            Times { since: at(0), has_baseline: true, read_at: at(read_at), now: at(self.now) };
        let comparison = compare(self.state.as_ref(), &fetched, &mut self.sold_totals, times);
        self.state = comparison.state.clone().or(self.state.take());
        comparison
    }
}

/// Each sale as `SKU+units=total`, and then `updated`.
fn events(comparison: &Comparison) -> String {
    let sales = comparison.sales.iter().map(|(_, it)| {
        format!(
            "{}+{}={}",
            it.sku.as_deref().unwrap_or_default(),
            it.units.unwrap(),
            it.sold_total.unwrap()
        )
    });
    Vec::from_iter(sales.chain(comparison.is_updated.then(|| "updated".to_owned()))).join(" ")
}

#[test]
fn each_history_of_quantities_gives_its_events() {
    const OLD: i64 = -1;
    const NEW: i64 = 0;
    type Reads<'a> = &'a [(i64, &'a str, &'a str)];
    #[rustfmt::skip]
    let histories: &[(&str, i64, Reads)] = &[
        ("a baseline", OLD, &[(1, "0:A:5:7", ""), (2, "0:A:5:7", ""), (3, "0:A:3:9", "A+2=2 updated")]),
        ("a later listing", NEW, &[(1, "0:A:5:2", "A+2=2 updated"), (2, "0:A:4:3", "A+1=3 updated")]),
        ("a revision is no sale", NEW, &[(1, "0:A:5:0", "updated"), (2, "0:A:1:0", "updated"), (3, "0:A:5:0", "updated")]),
        ("a sale beside a refill", OLD, &[(1, "0:A:5:0", ""), (2, "0:A:5:1", "A+1=1 updated")]),
        ("no SKU", NEW, &[(1, "0::5:1", "+1=1 updated"), (2, "0::3:3", "+2=3 updated")]),
        ("a new SKU", NEW, &[(1, "0:A:5:1", "A+1=1 updated"), (2, "0:B:4:2", "B+1=1 updated")]),
        ("a read that lags", OLD, &[(1, "0:A:4:1", ""), (2, "0:A:5:0", ""), (61, "0:A:5:0", ""), (62, "0:A:4:1", ""), (63, "0:A:5:0", "")]),
        ("a count that stays lower", OLD, &[(1, "0:A:4:1", ""), (2, "0:A:5:0", ""), (62, "0:A:5:0", "updated"), (63, "0:A:4:1", "A+1=1 updated")]),
        ("a second fall", OLD, &[(1, "0:A:0:5", ""), (2, "0:A:1:4", ""), (62, "0:A:2:3", ""), (65, "0:A:1:4", ""), (122, "0:A:2:3", "updated")]),
        ("a very slow read", OLD, &[(1, "0:A:0:5", ""), (3, "0:A:1:4", ""), (63, "0:A:1:4", "updated"), (2, "0:A:0:5", "")]),
        ("a variation that is added again", OLD, &[(1, "1:A:5:3 2:B:1:9", ""), (2, "1:A:5:3", "updated"), (3, "1:A:5:3 3:B:4:1", "B+1=1 updated")]),
        ("a fall beside a rise", OLD, &[(1, "1:A:4:1 2:B:5:0", ""), (2, "1:A:5:0 2:B:4:1", "B+1=1 updated"), (62, "1:A:5:0 2:B:4:1", "updated")]),
        ("a slow read", OLD, &[(1, "0:A:5:0", ""), (5, "0:A:2:0", "updated"), (3, "0:A:5:0", ""), (4, "0:A:1:1", "A+1=1 updated")]),
        ("null quantities", OLD, &[(1, "0:A:5:3", ""), (2, "0:A::", ""), (99, "0:A::", ""), (100, "0:A:5:3", "")]),
        ("a sale with a gap", OLD, &[(1, "0:A:5:3", ""), (2, "0:A::4", "A+1=1"), (3, "0:A:4:4", "updated")]),
        ("a baseline with a gap", OLD, &[(1, "1:A:5:3 2:B::", ""), (2, "1:A:4:4 2:B::", "A+1=1"), (3, "1:A:4:4 2:B:1:9", "updated")]),
        ("a new listing with a gap", NEW, &[(1, "0:A::", ""), (2, "0:A:4:1", "A+1=1 updated")]),
        ("a new variation", OLD, &[(1, "1:A:5:3", ""), (2, "2:B:4:1 1:A:5:3", "B+1=1 updated"), (3, "1:A:5:3 2:B:4:1", "")]),
        ("a variation that comes back", OLD, &[(1, "1:A:5:3 2:B:1:9", ""), (2, "1:A:5:3", "updated"), (3, "1:A:5:3 2:B:1:9", "updated")]),
        ("variations that swap SKUs", OLD, &[(1, "1:A:5:3 2:B:1:9", ""), (2, "1:B:4:4 2:A:1:9", "B+1=1 updated")]),
        ("a variation with another id", OLD, &[(1, "1:A:5:3", ""), (2, "7:A:5:3", ""), (3, ":A:4:4", "A+1=1 updated")]),
        ("one SKU twice", NEW, &[(1, "1:A:5:1 2:A:5:2", "A+1=1 A+2=3 updated")]),
    ];
    for (name, created, reads) in histories {
        let mut gateway = Gateway::default();
        for (read_at, items, expected) in *reads {
            let comparison = gateway.read(*read_at, payload(*created, items), false);
            assert_eq!(events(&comparison), *expected, "{name}, at {read_at}");
        }
    }
}

#[test]
fn only_the_fields_of_the_contract_give_an_update() {
    let price = "/items/0/itemTerms/pricingTerms/fixedPrice/original/value";
    for (pointer, value, is_updated) in [
        ("/sellerProduct", json!({"title": "Cup"}), true),
        (
            "/sellerProduct",
            json!({"title": "Mug", "images": [{"ebayImageUrl": "https://a.example/"}]}),
            false,
        ),
        (price, json!("21.00"), true),
        (price, json!(19.9), false),
        ("/listingTerms/lifecycleTerms", json!({"listingStatus": "ENDED"}), true),
        ("/listingTerms/lifecycleTerms", json!({"listingStatus": "ACTIVE", "onHold": true}), true),
        (
            "/listingTerms/lifecycleTerms",
            json!({"listingStatus": "ACTIVE", "scheduledEndAt": at(99)}),
            false,
        ),
        ("/listingTerms", Value::Null, false),
        ("/items/0/itemTerms/pricingTerms", Value::Null, false),
        ("/items", json!([]), false),
        ("", Value::Null, false),
    ] {
        let (mut gateway, mut listing) = (Gateway::default(), payload(-1, "0:A:5:3"));
        gateway.read(1, listing.clone(), false);
        *listing.pointer_mut(pointer).unwrap() = value;
        let comparison = gateway.read(2, listing, false);
        assert_eq!(
            (comparison.is_updated, comparison.listing.quantity_available),
            (is_updated, Some(5)),
            "{pointer}"
        );
    }
}

#[test]
fn a_sale_whose_sku_an_error_hides_has_the_last_known_one_or_waits() {
    let mut gateway = Gateway::default();
    assert_eq!(events(&gateway.read(1, payload(0, "0::4:1"), true)), "");
    assert_eq!(events(&gateway.read(2, payload(0, "0:A:4:1"), false)), "A+1=1 updated");
    assert_eq!(events(&gateway.read(3, payload(0, "0::3:2"), true)), "A+1=2");
}

#[test]
fn a_reading_that_is_not_believed_shows_the_quantities_that_go_with_its_total() {
    let mut gateway = Gateway::default();
    gateway.read(5, payload(0, "0:A:3:2"), false);
    for read_at in [4, 6] {
        let listing = gateway.read(read_at, payload(0, "0:A:5:0"), false).listing;
        assert_eq!(
            [listing.quantity_available, listing.quantity_sold, listing.sold_total],
            [3, 2, 2].map(Some)
        );
    }
}

#[test]
fn an_import_gets_no_quantity_whose_sales_are_not_counted_yet() {
    let mut without_terms = payload(-1, "0:A:5:3");
    without_terms["listingTerms"] = Value::Null;
    for (listing, has_error) in [(without_terms, false), (payload(0, "0::5:3"), true)] {
        let listing = Gateway::default().read(1, listing, has_error).listing;
        assert_eq!([listing.quantity_available, listing.sold_total], [None; 2]);
    }
}

#[test]
fn a_listing_that_ended_long_ago_is_never_new() {
    let mut listing = payload(0, "0:A:0:5");
    listing["listingTerms"]["lifecycleTerms"] =
        json!({"listingStatus": "ENDED", "createdAt": at(0), "actualEndAt": at(9)});
    for (days, expected) in [(1, "A+5=5 updated"), (121, "")] {
        assert_eq!(
            events(&Gateway::default().read(days * 86_400, listing.clone(), false)),
            expected
        );
    }
}

#[test]
fn a_clock_that_is_put_back_stops_no_update() {
    let mut gateway = Gateway::default();
    gateway.read(9000, payload(0, "0:A:5:0"), false);
    gateway.now = 10;
    assert_eq!(events(&gateway.read(10, payload(0, "0:A:4:0"), false)), "updated");
}

#[test]
fn an_auction_has_its_highest_bid_as_its_price_and_an_ending_has_the_words_of_soap() {
    let money = |value| json!({"original": {"value": value, "currency": "EUR"}});
    let mut listing = payload(0, "0:A:1:0");
    listing["listingTerms"] =
        json!({"listingFormat": "AUCTION", "lifecycleTerms": {"endListingReason": "LOST"}});
    listing["items"][0]["itemTerms"]["pricingTerms"]["auctionPrice"] =
        json!({"startingBidPrice": money("1.00")});
    for (bid, price) in
        [(Value::Null, "1.00"), (json!({"leadingBid": {"bidAmount": money("7.50")}}), "7.50")]
    {
        listing["items"][0]["auctionDataSummary"] = bid;
        let listing =
            FetchedListing::new("1".to_owned(), listing.clone(), false, Environment::Production)
                .listing;
        assert_eq!(
            (&*listing.price.unwrap().value, &*listing.end_reason.unwrap()),
            (price, "lost_or_broken")
        );
    }
}

#[test]
fn a_read_is_repeated_until_it_has_the_sale_and_for_five_minutes_at_most() {
    for (data, found, expected) in [
        (Some(SALE), Found::NoChange, &[4, 12, 64, 304][..]),
        (Some(SALE), Found::Change, &[4, 12, 64, 304]),
        (Some(SALE), Found::Sale, &[]),
        (None, Found::NoChange, &[64]),
        (None, Found::Partial, &[4, 12]),
        (None, Found::Change, &[]),
    ] {
        let task = Task { data: data.map(str::to_owned), ..task() };
        let (mut now, mut reads) = (at(0).0, Vec::new());
        while let Plan::Wait(wait) = schedule::after_read(&task, found, now, now).plan {
            now += TimeDelta::from_std(wait).unwrap();
            reads.push((now - at(0).0).num_seconds());
        }
        assert_eq!(reads, expected, "{data:?} {found:?}");
    }
}

fn task() -> Task {
    Task {
        id: 1,
        version: 1,
        app: String::new(),
        environment: Environment::Sandbox,
        seller: 1,
        key: String::new(),
        subject: None,
        priority: Priority::High,
        caused_by: None,
        data: None,
        body: Vec::new(),
        body_seq: None,
        state: TaskState::Pending,
        added_at: at(0),
        tried_at: None,
        due_at: None,
        attempts: 0,
        unsure_until: None,
        reason: None,
        reason_since: None,
        error: None,
        has_failed: false,
        is_over_limit: false,
    }
}

#[test]
fn listings_that_stay_partial_share_their_few_calls() {
    let mut calls = std::collections::BTreeSet::new();
    for first in 0..200 {
        let (mut task, mut now) = (task(), at(first).0);
        while let Outcome { task: next, plan: Plan::Wait(wait), .. } =
            schedule::after_recheck(&task, Found::Partial, now)
        {
            (task, now) = (next, now + wait);
            calls.insert(now);
        }
    }
    assert!((10..25).contains(&calls.len()), "{}", calls.len());
}
