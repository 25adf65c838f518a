//! Stock: the three ways to write, what is never written, failures, and the routes and commands.

use std::time::Duration;

use baygate::simulator::{Assumptions, Gap, Listing, StockFault, Zero};

use crate::harness::*;

const NONE: Value = Value::Null;

/// A running gateway whose seller has these listings from before, and their ids.
async fn site_with<const N: usize>(listings: [Listing; N]) -> (Site, [u64; N]) {
    let site = Site::for_listings().with_movable_clock();
    let ids = listings.map(|listing| site.ebay.add_listing("a_seller", listing));
    site.take_writes();
    (site.serving_listings().await, ids)
}

fn single(sku: &str, available: u32) -> Listing {
    Listing::single(Some(sku), available, long_ago())
}

fn variations(all: &[(&str, u32)]) -> Listing {
    Listing::with_variations(all, long_ago())
}

fn inventory(listing: Listing) -> Listing {
    Listing { is_inventory: true, ..listing }
}

fn quantities(site: &Site, id: u64) -> Vec<u32> {
    site.ebay.listing(id).unwrap().items.iter().map(|item| item.available).collect()
}

fn sorted(mut texts: Vec<String>) -> Vec<String> {
    texts.sort();
    texts
}

#[tokio::test]
async fn each_listing_is_written_by_the_api_that_can_and_no_other_listing_is() {
    let (site, ids) = site_with([
        single("MUG", 1),
        variations(&[("BLUE", 1), ("RED", 1)]),
        inventory(single("Tasse/groß", 1)),
        variations(&[("SHARED", 1), ("OTHER", 1)]),
        variations(&[("SHARED", 1)]),
        Listing::single(None, 1, long_ago()),
        single("mug", 1),
        Listing { is_auction: true, ..single("MUG", 1) },
        single("SAME", 4),
    ])
    .await;
    let answer = site
        .set_stock(json!([
            {"sku": "MUG", "quantity": 9},
            {"sku": "RED", "quantity": 3, "sold_total": 0},
            {"sku": "Tasse/groß", "quantity": 4},
            {"sku": "SHARED", "item_id": ids[4].to_string(), "quantity": 5},
            {"item_id": ids[5], "quantity": 6},
            {"sku": "SAME", "quantity": 4},
            {"sku": "MUG", "quantity": 2},
        ]))
        .await;
    assert_eq!(
        json!([answer[5]["sku"], answer[5]["sold_total"], answer[5]["state"], answer[6]]),
        json!(["MUG", 0, "pending", null])
    );
    assert_eq!(site.settled_stock().await, ["applied"; 6]);
    assert_eq!(
        sorted(site.take_writes()),
        [
            "graphql - 6",
            "graphql MUG 2",
            "graphql RED 3",
            "inventory Tasse/groß 4",
            "trading SHARED 5"
        ]
    );
    let expected: [&[u32]; 9] = [&[2], &[1, 3], &[4], &[1, 1], &[5], &[6], &[1], &[1], &[4]];
    assert_eq!(ids.map(|id| quantities(&site, id)), expected);

    // The model is remembered, and for each listing the newest entry wins.
    let refused = site.graphql_calls(UPDATE);
    site.ebay.world().hanging.push("graphql".to_owned());
    site.set_stock(json!([{"sku": "Tasse/groß", "quantity": 7}, {"sku": "SHARED", "quantity": 8}]))
        .await;
    site.set_stock(json!({"sku": "SHARED", "item_id": ids[3].to_string(), "quantity": 2})).await;
    site.ebay.world().hanging.clear();
    site.settled_stock().await;
    assert_eq!(
        sorted(site.take_writes()),
        ["inventory Tasse/groß 7", "trading SHARED 2", "trading SHARED 8"]
    );
    assert_eq!(
        (quantities(&site, ids[3]), quantities(&site, ids[4]), site.graphql_calls(UPDATE)),
        (vec![2, 1], vec![8], refused)
    );
}

#[tokio::test]
async fn a_late_write_allows_for_what_ebay_has_sold_and_survives_a_kill() {
    let (mut site, [first, second]) = site_with([single("MUG", 2), single("MUG", 5)]).await;
    site.ebay.world().down = true;
    site.set_stock(json!({"sku": "MUG", "quantity": 9, "sold_total": 0})).await;
    // This sale ends its listing, and no notification tells of either.
    site.ebay.buy(first, 0, 2).unwrap();
    site.ebay.buy(second, 0, 1).unwrap();
    until("the error", async || site.stock("").await[0]["error"].to_string().contains("503")).await;
    site.skip(360).await;
    until("the warning", async || site.run("status").await.out.contains("has not reached eBay"))
        .await;
    assert_eq!(site.metric("baygate_stock_pending").await, 1.0);
    site.kill().await;
    site.ebay.world().down = false;
    site.start().await;
    assert_eq!(site.settled_stock().await, ["applied"]);
    assert_eq!(site.take_writes(), ["graphql MUG 6"]);
    assert_eq!(site.sales().await.len(), 2);
}

#[tokio::test]
async fn a_sale_between_the_read_and_the_write_is_corrected_at_once() {
    let (site, [id]) = site_with([single("MUG", 5)]).await;
    site.ebay.world().listings.assume.write_delay = Duration::from_secs(2);
    site.set_stock(json!({"sku": "MUG", "quantity": 4, "sold_total": 0})).await;
    until("the write", async || site.ebay.world().listings.has_late_writes()).await;
    site.ebay.buy(id, 0, 1).unwrap();
    site.ebay.world().listings.assume.write_delay = Duration::from_secs(3);
    until("the correction", async || {
        site.graphql_calls(UPDATE) == 2 && !site.ebay.world().listings.has_late_writes()
    })
    .await;
    assert_eq!(site.settled_stock().await, ["applied"]);
    assert_eq!(
        (site.take_writes(), site.available(id)),
        (vec!["graphql MUG 4".to_owned(), "graphql MUG 3".to_owned()], 3)
    );
}

#[tokio::test]
async fn the_second_look_undoes_a_write_that_landed_late_and_leaves_the_sellers_own_change() {
    let (site, [late, own]) = site_with([single("LATE", 5), single("OWN", 5)]).await;
    site.ebay.world().listings.faults.push(StockFault::LandsLate(Duration::from_secs(60)));
    site.set_stock(json!({"sku": "LATE", "quantity": 9})).await;
    site.settled_stock().await;
    site.set_stock(json!([{"sku": "LATE", "quantity": 2}, {"sku": "OWN", "quantity": 2}])).await;
    site.settled_stock().await;
    site.ebay.change_listing(own, |it, _| it.items[0].available = 30);
    site.take_writes();
    site.skip(70).await;
    assert_eq!(site.available(late), 9);
    site.skip(60).await;
    until("the second look", async || site.available(late) == 2).await;
    assert_eq!(site.settled_stock().await, ["applied"; 2]);
    assert_eq!((site.take_writes(), site.available(own)), (vec!["graphql LATE 2".to_owned()], 30));
    until(UPDATED, async || {
        site.published(UPDATED).iter().any(|it| it["data"]["listing"]["quantity_available"] == 30)
    })
    .await;
}

#[tokio::test]
async fn an_error_after_the_write_is_judged_by_reading() {
    let (site, _) = site_with([single("MUG", 5), inventory(single("TRAY", 5))]).await;
    site.set_stock(json!({"sku": "TRAY", "quantity": 0})).await;
    site.settled_stock().await;
    site.ebay.world().listings.assume.fails_after_writes = true;
    site.set_stock(json!([{"sku": "MUG", "quantity": 3}, {"sku": "TRAY", "quantity": 2}])).await;
    assert_eq!(site.settled_stock().await, ["applied"; 2]);
    assert_eq!(
        sorted(site.take_writes()),
        ["graphql MUG 3", "inventory TRAY 0", "inventory TRAY 2"]
    );
}

#[tokio::test]
async fn zero_ends_a_listing_only_where_it_is_refused_asked_for_and_all_that_is_left() {
    // What becomes of ASKED, UNASKED, the variation BLUE beside one in stock, and LAST, whose neighbour is at 0.
    for (has_control, zero, expected) in [
        (true, Zero::Refused, "[0] [0] [0, 2] [0, 0]"),
        (false, Zero::Refused, "ended [3] [2] ended"),
        (false, Zero::Removes, "ended [3] [2] ended"),
        (false, Zero::Taken, "ended ended [0, 2] ended"),
    ] {
        let listings = [
            single("ASKED", 3),
            single("UNASKED", 3),
            variations(&[("BLUE", 3), ("RED", 2)]),
            variations(&[("LAST", 3), ("GONE", 0)]),
        ];
        let (site, ids) = site_with(listings).await;
        {
            let assume = &mut site.ebay.world().listings.assume;
            (assume.out_of_stock_control, assume.zero) = (has_control, zero);
        }
        site.set_stock(json!(
            ["ASKED", "UNASKED", "BLUE", "LAST"]
                .map(|sku| json!({"sku": sku, "quantity": 0, "or_end": sku != "UNASKED"}))
        ))
        .await;
        until("all but one", async || site.stock("state=applied").await.len() >= 3).await;
        site.skip(15).await;
        let unasked = if expected.contains("[3]") { "zero_refused" } else { "applied" };
        assert_eq!(
            site.settled_stock().await,
            ["applied", unasked, "applied", "applied"],
            "{expected}"
        );
        let shown = ids.map(|id| {
            if site.ebay.listing(id).unwrap().ended_at.is_some() {
                "ended".to_owned()
            } else {
                format!("{:?}", quantities(&site, id))
            }
        });
        assert_eq!(shown.join(" "), expected);
    }
}

#[tokio::test]
async fn each_failure_gives_its_event_and_changes_nothing() {
    let (site, ids) = site_with([
        Listing { ended_at: Some(long_ago()), ..single("ENDED", 1) },
        Listing { is_auction: true, ..single("AUCTION", 1) },
        Listing { sku: Some("PARENT".to_owned()), ..variations(&[("BLUE", 1)]) },
        single("AHEAD", 1),
        Listing { warehouses: 2, ..inventory(single("WAREHOUSES", 1)) },
        Listing { on_hold: true, ..single("HELD", 1) },
        Listing { ended_at: Some(long_ago()), ..single("OVER", 1) },
    ])
    .await;
    let cases = [
        (json!({"sku": "blue", "quantity": 0}), "sku_not_found"),
        (json!({"sku": "ENDED", "quantity": 2}), "listing_ended"),
        (json!({"sku": "AUCTION", "quantity": 0, "or_end": true}), "not_fixed_price"),
        (json!({"item_id": ids[2].to_string(), "quantity": 2}), "has_variations"),
        (json!({"sku": "PARENT", "quantity": 2}), "has_variations"),
        (json!({"sku": "AHEAD", "item_id": ids[2].to_string(), "quantity": 2}), "sku_not_found"),
        (json!({"item_id": "1", "quantity": 0}), "listing_not_found"),
        (json!({"sku": "AHEAD", "quantity": 2, "sold_total": 1}), "sold_total_ahead"),
        (json!({"sku": "WAREHOUSES", "quantity": 2}), "several_warehouses"),
        (json!({"sku": "HELD", "quantity": 2}), "refused"),
        (json!({"sku": "OVER", "quantity": 0}), "applied"),
    ];
    site.set_stock(cases.iter().map(|(entry, _)| entry.clone()).collect()).await;
    assert_eq!(site.settled_stock().await, cases.each_ref().map(|(_, outcome)| *outcome));
    assert!(site.take_writes().is_empty() && site.graphql_calls("endListing") == 0);
    assert!(
        site.graphql_calls(UPDATE) <= 5 && site.graphql_calls(SEARCH) < 40,
        "{:?}",
        site.ebay.world().graphql.counts
    );

    site.until_published(STOCK_FAILED, 10).await;
    let held = site.published(STOCK_FAILED).into_iter().find(|it| it["subject"] == "HELD").unwrap();
    let stock = &held["data"]["stock"];
    assert_eq!(
        json!([
            stock["item_id"],
            stock["quantity"],
            stock["reason"],
            held["data"]["origin"]["seller"]
        ]),
        json!([ids[5].to_string(), 2, "refused", "a_seller"])
    );
    assert_says(text(&stock["ebay_error"]), &["This update is not allowed"]);
    site.run("status").await.ends(0, &["0 pending, and 10 failed", "stock list --state failed"]);
    assert_eq!(site.metric("baygate_stock_failed").await, 10.0);
    site.set_stock(json!({"sku": "AHEAD", "quantity": 2, "sold_total": 0})).await;
    site.until_status("stock_failed", 9).await;
}

#[tokio::test]
async fn a_listing_that_graphql_does_not_show_is_set_and_counted_through_its_offers() {
    let site = Site::for_listings().with_movable_clock();
    site.ebay.world().listings.assume.hides_inventory_listings = true;
    let id = site.ebay.add_listing("a_seller", inventory(variations(&[("BLUE", 5), ("RED", 5)])));
    site.ebay.buy(id, 0, 1).unwrap();
    let mut site = site.serving_listings().await;
    site.set_stock(json!({"sku": "BLUE", "quantity": 7})).await;
    assert_eq!(site.settled_stock().await, ["applied"]);
    site.notify_of(site.ebay.buy(id, 0, 2).unwrap(), CONFIRMATION).await;
    site.until_published(SOLD, 1).await;
    site.ebay.buy(id, 0, 1).unwrap();
    site.set_stock(json!({"sku": "BLUE", "quantity": 9, "sold_total": 2})).await;
    assert_eq!(site.settled_stock().await, ["applied"]);
    assert_eq!(
        (quantities(&site, id), site.sales().await),
        (vec![8, 5], vec!["BLUE+2=2".to_owned(), "BLUE+1=3".to_owned()])
    );
    site.skip(200).await;
    site.until_read().await;
    site.set("reconcile.every", "1h").run("status").await.ends(0, &["All is well"]);
}

#[tokio::test]
async fn an_offer_that_shows_what_its_listing_does_not_is_not_applied() {
    let site = Site::for_listings().with_movable_clock();
    site.ebay.world().listings.assume = Assumptions {
        hides_inventory_listings: true,
        stays_out_of_stock: true,
        ..Assumptions::default()
    };
    site.inventory_listing("MUG", 0);
    site.take_writes();
    let site = site.serving_listings().await;
    site.set_stock(json!({"sku": "MUG", "quantity": 5})).await;
    while site.stock("").await[0]["state"] == "pending" {
        site.until_read().await;
        site.skip(35).await;
    }
    assert_eq!(
        (site.settled_stock().await, site.take_writes().len()),
        (vec!["not_shown".to_owned()], 4)
    );
}

#[tokio::test]
async fn a_failing_inventory_api_holds_up_no_other_listing_and_ends_none() {
    let (site, [id]) = site_with([single("MUG", 5)]).await;
    site.ebay.world().listings.assume.out_of_stock_control = true;
    site.ebay.world().failures = vec![("/offer", 500); 100];
    site.set_stock(json!({"sku": "UNKNOWN", "quantity": 1})).await;
    site.until_read().await;
    site.skip(11).await;
    until("the look-up", async || site.stock("").await[0]["reason"] == "partial_read").await;
    site.ebay.world().listings.faults.push(StockFault::ErrorBeforeWrite);
    site.set_stock(json!({"sku": "MUG", "quantity": 0, "or_end": true})).await;
    until("the zero", async || site.available(id) == 0).await;
    site.ebay.world().failures = vec![("/offer", 400); 100];
    site.skip(20).await;
    assert_eq!(site.settled_stock().await, ["sku_not_found", "applied"]);
    assert_eq!(site.graphql_calls("endListing"), 0);
}

#[tokio::test]
async fn an_entry_for_a_relist_that_was_never_read_does_not_count_the_old_sales() {
    let (site, [old]) = site_with([single("MUG", 5)]).await;
    site.notify_of(site.ebay.buy(old, 0, 5).unwrap(), CONFIRMATION).await;
    site.until_published(SOLD, 1).await;
    let new = site.ebay.add_listing("a_seller", Listing::single(Some("MUG"), 1, site.ebay_now()));
    site.set_stock(json!({"item_id": new.to_string(), "quantity": 4, "or_end": true})).await;
    assert_eq!((site.settled_stock().await, site.available(new)), (vec!["applied".to_owned()], 4));
    assert_eq!(site.stock("").await[0]["sold_total"], 5);
}

#[tokio::test]
async fn an_entry_for_one_offer_leaves_the_other_offers_of_its_sku_alone() {
    let (site, [first, second]) =
        site_with([inventory(single("MUG", 5)), inventory(single("MUG", 5))]).await;
    site.set_stock(json!({"item_id": second.to_string(), "quantity": 2})).await;
    assert_eq!(site.settled_stock().await, ["applied"]);
    assert_eq!([first, second].map(|id| site.available(id)), [5, 2]);
}

#[tokio::test]
async fn a_gap_in_the_read_holds_back_all_but_zero_until_baygate_gives_up() {
    let (site, ids) = site_with([single("MUG", 5), single("TRAY", 5)]).await;
    site.ebay.world().listings.assume.out_of_stock_control = true;
    ids.iter().for_each(|id| site.ebay.change_listing(*id, |it, _| it.gap = Some(Gap::Quantities)));
    site.set_stock(json!([{"sku": "MUG", "quantity": 4}, {"sku": "TRAY", "quantity": 0}])).await;
    until("the zero", async || site.available(ids[1]) == 0).await;
    site.ebay.change_listing(ids[1], |it, _| it.gap = None);
    until("the read back", async || site.stock("state=applied").await.len() == 1).await;
    assert_eq!(site.stock("sku=MUG").await[0]["reason"], "partial_read");
    site.skip(3 * 86_400).await;
    assert_eq!(site.settled_stock().await, ["gave_up", "applied"]);
    assert_eq!(site.take_writes(), ["graphql TRAY 0"]);
}

#[tokio::test]
async fn many_entries_take_few_calls_and_a_zero_goes_before_the_increases() {
    let site = Site::for_listings().with_distant_store(2);
    let (ids, last) = (site.old_listings("a_seller", 600, 5), site.old_listing("LAST", 1));
    let site = site.serving_listings().await;
    site.ebay.world().listings.assume.out_of_stock_control = true;
    let entries = |quantity| {
        Value::from_iter((0..600).map(|n| json!({"sku": format!("SKU-{n}"), "quantity": quantity})))
    };
    let before = site.graphql_calls(SEARCH);
    site.set_stock(entries(5)).await;
    site.settled_stock().await;
    assert_eq!((site.graphql_calls(SEARCH) - before, site.graphql_calls(UPDATE)), (3, 0));

    site.take_writes();
    site.ebay.world().hanging.push("graphql".to_owned());
    site.set_stock(entries(6)).await;
    site.set_stock(json!({"sku": "LAST", "quantity": 0})).await;
    site.ebay.world().hanging.clear();
    assert_eq!(site.settled_stock().await, ["applied"; 601]);
    assert!(ids.iter().all(|id| site.available(*id) == 6) && site.available(last) == 0);
    let place = site.take_writes().iter().position(|it| it == "graphql LAST 0").unwrap();
    assert!(
        place < 250 && site.graphql_calls(UPDATE) < 160,
        "{place} {}",
        site.graphql_calls(UPDATE)
    );
}

#[tokio::test]
async fn failing_writes_cost_few_calls_and_a_used_up_limit_stops_increases_before_decreases() {
    let mut site = Site::for_listings().with_movable_clock();
    let ids = site.old_listings("a_seller", 200, 5);
    site = site.serving_listings().await;
    site.ebay.world().listings.faults = vec![StockFault::ErrorBeforeWrite; 10_000];
    site.set_stock(Value::from_iter(
        (0..200).map(|n| json!({"sku": format!("SKU-{n}"), "quantity": 6})),
    ))
    .await;
    until("some tries", async || site.graphql_calls(SEARCH) >= 7).await;
    site.until_step(site.sell(|_, _| ()).await, PAID).await;
    assert!(site.graphql_calls(UPDATE) < 20, "{}", site.graphql_calls(UPDATE));

    site.stop().await;
    site.ebay.world().listings.faults.clear();
    site.ebay.world().graphql.limits.insert(UPDATE, (100, 92));
    site.start().await;
    site.skip(30).await;
    until("the limit", async || {
        site.stock("sku=SKU-0").await[0]["error"].to_string().contains("limit")
    })
    .await;
    site.set_stock(json!({"sku": "SKU-199", "quantity": 1})).await;
    until("the decrease", async || site.available(ids[199]) == 1).await;
    assert_eq!(site.take_writes().len() + site.ebay.world().graphql.limits[UPDATE].1 as usize, 93);
}

#[tokio::test]
async fn a_wrong_request_stores_nothing_and_says_why() {
    let mut site = Site::for_listings();
    site.old_listing("MUG", 5);
    site.ebay.world().hanging.push("graphql".to_owned());
    site.start().await;
    site.add_seller("a_seller").await;
    let post = async |site: &Site, body: Value| {
        let (status, answer) = site.api("POST", &format!("{SELLER}/stock"), body).await;
        format!("{status} {}", answer["detail"].as_str().unwrap_or_default())
    };
    let good = json!({"sku": "MUG", "quantity": 0});
    for (item, expected) in [
        (json!({"sku": "MUG", "quantity": 1}), "503 baygate has not read all"),
        (json!({"quantity": 1}), "400 items[1]: `sku` or `item_id` is needed"),
        (json!({"sku": "A"}), "400 items[1]: `quantity` is needed"),
        (json!({"sku": "A", "quantity": -1}), "400 items[1]: `quantity` must be a whole number"),
        (json!({"sku": "A", "quantity": 1.5}), "400 items[1]: `quantity` must be a whole number"),
        (
            json!({"sku": "A", "quantity": 1, "soldTotal": 1}),
            "400 items[1]: there is no field `soldTotal`; did you mean `sold_total`",
        ),
        (json!({"sku": "A\u{0}", "quantity": 1}), "400 items[1]: `sku` must"),
        (json!({"item_id": "v1|1|0", "quantity": 1}), "400 items[1]: `item_id` must"),
        (json!({"sku": "A", "quantity": 0, "or_end": "no"}), "400 items[1]: `or_end` must"),
        (
            json!({"sku": "x".repeat(1 << 20), "quantity": 0}),
            "413 the body must be at most 1024 KiB",
        ),
    ] {
        assert_says(&post(&site, json!({"items": [good, item]})).await, &[expected]);
    }
    assert_says(
        &post(&site, json!([good])).await,
        &["400 the body must have only the list `items`"],
    );
    assert_says(
        &post(&site, json!({"items": vec![&good; 1001]})).await,
        &["400 a request has at most 1000"],
    );
    assert!(site.stock("").await.is_empty());

    site.set_stock(Value::from_iter(
        (0..1000).map(|n| json!({"sku": format!("{n:050}"), "quantity": 0, "sold_total": 0})),
    ))
    .await;
    let (_, page) = site.api("GET", &format!("{SELLER}/stock?state=pending&limit=999"), NONE).await;
    let (_, last) = site.api("GET", text(&page["next"]), NONE).await;
    assert_eq!(
        json!([page["items"][0]["sku"], last["items"][0]["sku"], last["next"]]),
        json!([format!("{:050}", 999), format!("{:050}", 0), null])
    );
    for (setting, expected) in
        [("app.calls.enabled", "403"), ("app.listings.enabled", "403 whole listings are off")]
    {
        site.set(setting, false).restart().await;
        assert_says(&post(&site, json!({"items": [good]})).await, &[expected]);
        site.set(setting, true);
    }

    // What waits when its seller is removed gives its event.
    site.restart().await;
    assert_eq!(site.api("DELETE", SELLER, NONE).await.0, 204);
    site.restart().await;
    assert_eq!(
        site.until_published(STOCK_FAILED, 1000).await["data"]["stock"]["reason"],
        "seller_removed"
    );
    assert_eq!(site.value("SELECT count(*) FROM tasks WHERE kind = 'stock'").await, "0");
}

#[tokio::test]
async fn a_token_without_the_scope_is_refused_at_once_or_fails_what_waits() {
    let (site, _) = site_with([single("MUG", 5)]).await;
    site.ebay.world().hanging.push("graphql".to_owned());
    site.set_stock(json!({"sku": "MUG", "quantity": 2})).await;
    let token =
        site.ebay.world().oauth.grant("a_seller", &[&SCOPES[..], &["sell.listing.read"]].concat());
    assert_eq!(site.api("PUT", SELLER, json!({"refresh_token": token})).await.0, 200);
    site.ebay.world().down = true;
    site.ebay.world().hanging.clear();
    site.ebay.world().listings.faults = vec![StockFault::ErrorBeforeWrite; 10];
    assert_eq!(site.settled_stock().await, ["missing_scope"]);
    assert_eq!(site.api("POST", &format!("{SELLER}/stock"), json!({"items": []})).await.0, 409);
}

#[tokio::test]
async fn the_command_reads_a_spreadsheets_file_and_a_dry_run_writes_nothing() {
    let (site, [mug, bare]) =
        site_with([single("Grün; 0,3 l", 5), Listing::single(None, 1, long_ago())]).await;
    let csv = format!(
        "Stock, 2026\r\n\r\nTitle;Custom label (SKU);Item number;Available quantity\r\nMug;\"Grün; 0,3 l\";;7,00\r\n;;;\r\nTray;;{bare};1\r\n"
    );
    site.write("stock.csv", Vec::from_iter(csv.chars().map(|c| c as u8)));
    site.ebay.buy(mug, 0, 1).unwrap();
    let previews = site.rows("stock set --file stock.csv --dry-run").await;
    assert_eq!(
        json!([
            previews[0]["available"],
            previews[0]["write"],
            previews[0]["api"],
            previews[1]["reason"]
        ]),
        json!([4, 6, "graphql", "already_shown"])
    );
    site.run("stock set NONE 1 --dry-run").await.ends(1, &["would fail: sku not found"]);
    assert!(site.take_writes().is_empty() && site.stock("").await.is_empty());

    site.run("stock set --file stock.csv").await.ends(0, &["not read: Title", "2 items"]);
    site.run(&format!("stock set --item {bare} 3")).await.ok();
    assert_eq!(site.settled_stock().await, ["applied"; 2]);
    assert_eq!([mug, bare].map(|id| site.available(id)), [7, 3]);
    site.run("stock list --state applied").await.ends(0, &["Grün; 0,3 l", &bare.to_string()]);
    site.feed("stock set --file -", "sku,quantity\nA,1\n\nB,\"1,000\"\n")
        .await
        .ends(2, &["line 4: `quantity` must be a whole number"]);
    site.run("stock set 5").await.ends(2, &["give a SKU and a quantity"]);
    site.run("stock set MUG -1").await.ends(2, &["send 0 for less than nothing"]);
    assert_eq!(site.rows("stock list").await.len(), 2);
}
