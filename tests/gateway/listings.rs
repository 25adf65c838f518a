//! Whole listings: what is read when, which events follow, and the routes and commands.

use std::time::Duration;

use baygate::simulator::{Gap, Listing};
use chrono::TimeDelta;
use futures_util::{StreamExt, stream};

use crate::harness::*;

const NONE: Value = Value::Null;

async fn listing(site: &Site, id: u64) -> Value {
    let (status, listing) = site.api("GET", &format!("{SELLER}/listings/{id}"), NONE).await;
    assert_eq!(status, 200, "{listing}");
    listing
}

#[tokio::test]
async fn an_unpaid_purchase_of_a_one_off_is_sold_and_a_relist_goes_on_with_its_total() {
    let site = Site::for_listings();
    let jacket = site.old_listing("Jacke grün", 1);
    site.ebay.change_listing(jacket, |it, _| it.items[0].sold = 4);
    let site = site.serving_listings().await;
    assert!(site.events().await.iter().all(|it| it["type"] == "ebay.seller.connected"));

    let order = site.ebay.buy(jacket, 0, 1).unwrap();
    site.ebay.change_order(order, |order, _| order.paid_at = None);
    let cause = site.send(&site.ebay.about_listing(jacket, "ENDED").unwrap()).await;
    let (sold, updated) =
        (site.until_published(SOLD, 1).await, site.until_published(UPDATED, 1).await);
    assert_eq!(
        sold["data"]["stock"],
        json!({"sku": "Jacke grün", "item_id": jacket.to_string(), "units": 1, "sold_total": 1, "quantity_available": 0})
    );
    for event in [&sold, &updated] {
        let origin = &event["data"]["origin"];
        assert_eq!(
            json!([
                origin["protocol"],
                origin["verified_by"],
                origin["seller"],
                origin["caused_by"]
            ]),
            json!(["poll", "api", "a_seller", cause])
        );
    }
    let whole = &updated["data"]["listing"];
    assert_eq!(
        json!([whole["status"], whole["quantity"], whole["quantity_sold"], whole["sold_total"]]),
        json!(["ended", 5, 5, 1])
    );
    assert_eq!(
        site.published("ebay.listing.ended")[0]["data"]["listing"]["item_id"],
        jacket.to_string()
    );

    let mut relisted = site.ebay.listing(jacket).unwrap().relisted(site.ebay_now());
    relisted.items[0].available = 3;
    let relisted = site.ebay.add_listing("a_seller", relisted);
    site.notify_of(site.ebay.buy(relisted, 0, 2).unwrap(), CONFIRMATION).await;
    assert_eq!(
        site.until_published(UPDATED, 2).await["data"]["listing"]["relisted_from"],
        jacket.to_string()
    );
    let bare = site.ebay.add_listing("a_seller", Listing::single(None, 3, site.ebay_now()));
    site.notify_of(site.ebay.buy(bare, 0, 1).unwrap(), SALE).await;
    site.until_published(SOLD, 3).await;
    assert_eq!(
        site.sales().await,
        ["Jacke grün+1=1".to_owned(), "Jacke grün+2=3".to_owned(), format!("{bare}+1=1")]
    );
    assert_eq!(site.rows(&format!("events list --search {jacket} --type {SOLD}")).await.len(), 1);
}

#[tokio::test]
async fn a_listing_has_the_same_values_from_soap_and_from_graphql() {
    let site = Site::for_listings().serving_listings().await;
    let start = "2026-11-02T14:15:00Z".parse().unwrap();
    let mut mugs = Listing::with_variations(&[("MUG-BLUE", 7), ("MUG-RED", 0)], start);
    (mugs.sku, mugs.relisted_from, mugs.on_hold) = (Some("MUG".to_owned()), Some(99), true);
    (mugs.ended_at, mugs.end_reason) = (Some(start + TimeDelta::days(9)), Some("ERROR_IN_PRICE"));
    for (item, (id, price, sold)) in mugs.items.iter_mut().zip([(1, 2150, 3), (2, 1990, 5)]) {
        (item.variation_id, item.price, item.sold) = (id, price, sold);
    }
    let id = site.ebay.add_listing("a_seller", mugs);
    let variation = |sku, number, price, quantity, sold| {
        format!(
            "<Variation><SKU>{sku}</SKU><StartPrice currencyID='EUR'>{price}</StartPrice><Quantity>{quantity}</Quantity>
             <VariationSpecifics><NameValueList><Name>Type</Name><Value>No. {number}</Value></NameValueList></VariationSpecifics>
             <SellingStatus><QuantitySold>{sold}</QuantitySold></SellingStatus></Variation>"
        )
    };
    let item = format!(
        "<Item><ItemID>{id}</ItemID><Title>Enamel mug, 0.3 l</Title><SKU>MUG</SKU><ListingType>FixedPriceItem</ListingType>
         <Seller><UserID>a_seller</UserID></Seller><Site>Germany</Site><Quantity>15</Quantity><RelistParentID>99</RelistParentID>
         <PrimaryCategory><CategoryID>20695</CategoryID></PrimaryCategory>
         <PictureDetails><PictureURL>https://images.example/{id}/1.jpg</PictureURL><PictureURL>https://images.example/{id}/2.jpg</PictureURL></PictureDetails>
         <ListingDetails><StartTime>2026-11-02T14:15:00.000Z</StartTime><EndTime>2026-11-11T14:15:00.000Z</EndTime>
           <EndingReason>Incorrect</EndingReason><ViewItemURL>https://sandbox.ebay.com/itm/{id}</ViewItemURL></ListingDetails>
         <SellingStatus><CurrentPrice currencyID='EUR'>19.90</CurrentPrice><QuantitySold>8</QuantitySold>
           <ListingStatus>Completed</ListingStatus><ListingOnHold>true</ListingOnHold></SellingStatus>
         <Variations>{}{}</Variations></Item>",
        variation("MUG-BLUE", 1, "21.50", 10, 3),
        variation("MUG-RED", 2, "19.90", 5, 5)
    );
    let template = draft("ItemClosed").text;
    let (head, tail) =
        (template.split_once("<Item>").unwrap().0, template.rsplit_once("</Item>").unwrap().1);
    site.send(&Draft::from_text(format!("{head}{item}{tail}"))).await;

    let mut expected =
        site.until_published("ebay.listing.ended", 1).await["data"]["listing"].take();
    let whole = listing(&site, id).await;
    assert_eq!(whole["seller"]["username"], expected["seller"]["username"]);
    // eBay's own words differ, and SOAP has neither a variation's id nor baygate's totals.
    (expected["status"], expected["marketplace"], expected["seller"]) =
        (json!("ended"), json!("EBAY_DE"), whole["seller"].clone());
    expected["sold_total"] = json!(0);
    for (variation, id) in expected["variations"].as_array_mut().unwrap().iter_mut().zip(["1", "2"])
    {
        (variation["variation_id"], variation["sold_total"]) = (json!(id), json!(0));
    }
    assert_eq!(whole, expected);
    assert_eq!(
        json!([whole["quantity_available"], whole["on_hold"], whole["relisted_from"]]),
        json!([7, true, "99"])
    );
}

#[tokio::test]
async fn a_gap_in_an_answer_is_never_zero_sold_or_ended_and_the_sale_comes_once_it_closes() {
    let site = Site::for_listings().with_movable_clock();
    let gaps = [Gap::Quantities, Gap::Terms, Gap::Details, Gap::Hidden];
    let ids = gaps.map(|gap| site.old_listing(&format!("{gap:?}"), 5));
    let mut site = site.serving_listings().await;
    for (id, gap) in ids.into_iter().zip(gaps) {
        site.ebay.change_listing(id, |it, _| it.gap = Some(gap));
        site.notify_of_listing(id).await;
    }
    site.sweep().await;
    site.skip(70).await;
    site.until_status("sellers_with_listing_errors", json!(["default/a_seller"])).await;
    site.run("status")
        .await
        .ends(1, &["Listings cannot be read for default/a_seller", "only a part of the listing"]);
    assert_eq!(listing(&site, ids[0]).await["quantity_available"], 5);
    assert!(site.sales().await.is_empty() && site.published(UPDATED).is_empty());

    for id in ids {
        site.ebay.buy(id, 0, 2).unwrap();
        site.ebay.change_listing(id, |it, _| it.gap = None);
    }
    site.skip(3 * 3600).await;
    site.until_published(SOLD, 3).await;
    site.until_status("sellers_with_listing_errors", json!([])).await;
    site.sweep().await;
    let mut sales = site.sales().await;
    sales.sort();
    assert_eq!(sales, ["Details+2=2", "Hidden+2=2", "Quantities+2=2", "Terms+2=2"]);
}

#[tokio::test]
async fn a_hold_that_withholds_the_details_is_published_with_the_last_known_quantities() {
    let site = Site::for_listings();
    let id = site.old_listing("MUG", 5);
    let site = site.serving_listings().await;
    for (count, on_hold) in [(1, true), (2, false)] {
        site.ebay.change_listing(id, |it, _| {
            (it.on_hold, it.gap) = (on_hold, on_hold.then_some(Gap::Details))
        });
        site.notify_of_listing(id).await;
        let whole = site.until_published(UPDATED, count).await["data"]["listing"].take();
        assert_eq!((whole["on_hold"] == true, whole["title"].is_null()), (on_hold, on_hold));
        assert_eq!(
            json!([whole["sku"], whole["status"], whole["quantity_available"]]),
            json!(["MUG", "active", 5])
        );
    }
}

#[tokio::test]
async fn a_read_that_lags_is_repeated_and_a_lower_count_is_believed_after_a_minute() {
    let site = Site::for_listings().with_movable_clock();
    let id = site.old_listing("MUG", 5);
    let site = site.serving_listings().await;
    {
        let listings = &mut site.ebay.world().listings;
        (listings.assume.lag, listings.always_lags) = (Duration::from_secs(1), true);
        listings.assume.cancellation_lowers_count = true;
    }
    let (order, before) = (site.ebay.buy(id, 0, 2).unwrap(), site.graphql_calls(SEARCH));
    site.notify_of(order, CONFIRMATION).await;
    site.until_published(UPDATED, 1).await;
    assert!(site.graphql_calls(SEARCH) - before <= 2);

    site.ebay.world().listings.assume.lag = Duration::ZERO;
    site.ebay.world().listings.always_lags = false;
    site.ebay.cancel_order(order);
    site.notify_of(order, "ebay.cancellation.completed").await;
    site.until_read().await;
    assert_eq!(listing(&site, id).await["quantity_available"], 3);
    site.skip(70).await;
    let whole = site.until_published(UPDATED, 2).await["data"]["listing"].take();
    assert_eq!(
        json!([whole["quantity_available"], whole["quantity_sold"], whole["sold_total"]]),
        json!([5, 0, 2])
    );

    site.notify_of(site.ebay.buy(id, 0, 2).unwrap(), CONFIRMATION).await;
    site.until_published(SOLD, 2).await;
    assert_eq!(site.sales().await, ["MUG+2=2", "MUG+2=4"]);
}

#[tokio::test]
async fn without_notifications_a_poll_an_order_or_the_sweep_finds_each_sale() {
    let mut site = Site::for_listings().with_movable_clock();
    let [modified, ordered, unordered] =
        ["MODIFIED", "ORDERED", "UNORDERED"].map(|sku| site.old_listing(sku, 5));
    site.set("reconcile.listings_every", "1s");
    let mut site = site.serving_listings().await;
    site.ebay.buy(modified, 0, 1).unwrap();
    site.until_published(SOLD, 1).await;
    assert_eq!(site.ebay.calls("GetSellerEvents"), 0);
    site.run("status").await.ends(0, &["whole listings of 1 seller every 1s", "swept once a day"]);

    site.set("reconcile.listings_every", "off").restart().await;
    site.ebay.world().listings.assume.sale_is_no_modification = true;
    site.ebay.buy(ordered, 0, 1).unwrap();
    until("the order", async || {
        site.poll("").await;
        site.published(SOLD).len() == 2
    })
    .await;

    // One is made, sells out and ends between two sweeps.
    let short_lived =
        site.ebay.add_listing("a_seller", Listing::single(Some("SHORT"), 2, site.ebay_now()));
    site.ebay.buy(short_lived, 0, 2).unwrap();
    site.ebay.buy(unordered, 0, 3).unwrap();
    site.sweep().await;
    assert_eq!(site.sales().await, ["MODIFIED+1=1", "ORDERED+1=1", "UNORDERED+3=3", "SHORT+2=2"]);
}

#[tokio::test]
async fn a_baseline_and_a_burst_take_few_calls_and_a_restart_goes_on_with_the_sweep() {
    let mut site = Site::for_listings().with_distant_store(2);
    let ids = site.old_listings("a_seller", 1500, 5);
    site.ebay.world().delay = Duration::from_millis(200);
    site.start().await;
    site.add_seller("a_seller").await;
    until("some pages", async || site.graphql_calls(SEARCH) >= 5).await;
    site.restart().await;
    site.until_status("sellers_without_baseline", json!([])).await;
    // Eight pages, the scheduled and the ended ones, and the page that the restart has cut short.
    assert!((10..=11).contains(&site.graphql_calls(SEARCH)), "{}", site.graphql_calls(SEARCH));

    site.ebay.world().hanging.push("graphql".to_owned());
    let (before, site) = (site.graphql_calls(SEARCH), &site);
    let sell = async |id: &u64| {
        site.ebay.buy(*id, 0, 1).unwrap();
        site.notify_of_listing(*id).await;
    };
    stream::iter(&ids[..400]).for_each_concurrent(16, sell).await;
    site.ebay.world().hanging.clear();
    site.until_published(SOLD, 400).await;
    assert!(site.graphql_calls(SEARCH) - before <= 4);
}

#[tokio::test]
async fn a_sweep_whose_search_times_out_goes_on_with_a_filter_and_smaller_pages() {
    let site = Site::for_listings();
    site.old_listings("a_seller", 150, 5);
    site.ebay.world().graphql.times_out_without_filter = true;
    let site = site.serving_listings().await;
    assert_eq!(site.value("SELECT count(*) FROM listings").await, "150");
}

#[tokio::test]
async fn the_import_gets_more_pages_than_one_search_has_and_those_that_slip_between_two() {
    let site = Site::for_listings();
    let ids = site.old_listings("a_seller", 205, 5);
    let site = site.serving_listings().await;
    let texts = |ids: &[u64]| Vec::from_iter(ids.iter().map(u64::to_string));
    let all = site.import("limit=1").await;
    let mut found = column(&all, "/item_id");
    found.dedup();
    assert_eq!(found, texts(&ids));

    site.ebay.world().listings.assume.other_formats = true;
    let (_, first) = site.api("GET", &format!("{SELLER}/listings?limit=100"), NONE).await;
    ids[..3].iter().for_each(|id| site.ebay.change_listing(*id, Listing::end));
    let rest = site.import(text(&first["next"]).split_once('?').unwrap().1).await;
    assert_eq!(column(&rest, "/item_id"), texts(&ids[100..]));
    assert_eq!(rest[0]["price"], json!({"value": "19.9", "currency": "EUR"}));
    assert_eq!(column(&site.import("status=ended").await, "/item_id"), texts(&ids[..3]));
    assert_eq!(site.rows("listings list --limit 0").await.len(), 202);
    site.run("listings list --limit 2").await.ends(0, &["SKU-4", "19.9 EUR", "There are more"]);

    let start = long_ago();
    ids.iter().for_each(|id| site.ebay.change_listing(*id, |it, _| it.starts_at = start));
    let mut page = json!({"next": format!("{SELLER}/listings?limit=1")});
    while let Some(next) = page["next"].as_str() {
        page = site.api("GET", next, NONE).await.1;
    }
    assert_says(text(&page["detail"]), &["more listings started in one moment"]);
}

#[tokio::test]
async fn a_read_for_the_application_reports_the_sale_that_it_finds_and_a_sku_finds_variations() {
    let site = Site::for_listings();
    let mugs = site.ebay.add_listing(
        "a_seller",
        Listing::with_variations(&[("MUG-BLUE", 5), ("MUG-RED", 2)], long_ago()),
    );
    let (single, other) = (
        site.old_listing("MUG-RED", 9),
        site.ebay.add_listing("other", Listing::single(None, 1, long_ago())),
    );
    site.old_listing("mug-red", 1);
    let site = site.serving_listings().await;
    for (sold, misses_variations) in [(1, false), (2, true)] {
        site.ebay.world().listings.assume.search_misses_variations = misses_variations;
        site.ebay.buy(mugs, 1, 1).unwrap();
        let mut found = site.import("sku=MUG-RED").await;
        found.sort_by_key(|it| it["item_id"].to_string());
        assert_eq!(column(&found, "/item_id"), [mugs.to_string(), single.to_string()]);
        let red = &found[0]["variations"][1];
        assert_eq!(
            json!([
                red["quantity_available"],
                red["sold_total"],
                found[0]["variations"][0]["sold_total"]
            ]),
            json!([2 - sold, sold, 0])
        );
        assert_eq!(
            site.until_published(SOLD, sold).await["data"]["stock"]["variation_id"],
            red["variation_id"]
        );
    }
    site.run(&format!("listings show {mugs}")).await.ends(0, &["MUG-BLUE", "Type: No."]);
    site.run(&format!("listings show {other}")).await.ends(1, &["no such listing"]);
    for (path, expected) in [
        (format!("/{other}"), 404),
        ("/%22%7D".to_owned(), 404),
        ("?status=sold".to_owned(), 400),
        ("?page=abc".to_owned(), 400),
        ("?limit=201".to_owned(), 400),
        (format!("?sku={}", "x".repeat(51)), 400),
    ] {
        assert_eq!(
            site.api("GET", &format!("{SELLER}/listings{path}"), NONE).await.0,
            expected,
            "{path}"
        );
    }
    site.ebay.world().down = true;
    assert_eq!(site.api("GET", &format!("{SELLER}/listings"), NONE).await.0, 502);
}

#[tokio::test]
async fn polls_are_stretched_to_the_limit_and_lower_work_leaves_its_rest_to_notifications() {
    for (limit, expected) in [(None, 5000), (Some(100), 2400)] {
        let mut site = Site::for_listings();
        site.ebay.world().graphql.limits =
            limit.map(|limit| (SEARCH, (limit, 0))).into_iter().collect();
        let id = site.old_listing("MUG", 5);
        site.set("reconcile.listings_every", "1s");
        let site = site.serving_listings().await;
        // Polling plans for 90% of three quarters of the share, which is 0.8.
        let least = 86_400.0 / (f64::from(expected) * 0.8 * 0.75 * 0.9);
        until("the interval", async || {
            site.status().await["polling"][0]["interval_seconds"].as_f64() >= Some(least)
        })
        .await;
        site.run("status").await.ends(0, &["stretched to fit", &format!(" of {expected}")]);
        if limit.is_some() {
            let search = json!({"query": "{ sellerListingSearch { __typename } }"});
            while site.call("POST", "/graphql").json(&search).send().await.unwrap().status() == 200
            {
            }
            assert_eq!(site.api("GET", &format!("{SELLER}/listings"), NONE).await.0, 429);
            assert!(
                (88..=92).contains(&site.graphql_calls(SEARCH)),
                "{}",
                site.graphql_calls(SEARCH)
            );
            site.notify_of(site.ebay.buy(id, 0, 1).unwrap(), CONFIRMATION).await;
            site.until_published(SOLD, 1).await;
        }
    }
}

#[tokio::test]
async fn failing_reads_cost_few_calls_show_in_the_status_and_hold_up_no_order() {
    let site = Site::for_listings().with_movable_clock();
    let ids = site.old_listings("a_seller", 30, 5);
    let site = site.serving_listings().await;
    site.ebay.world().failures = vec![("graphql", 500); 1000];
    for id in ids {
        let order = site.ebay.buy(id, 0, 1).unwrap();
        site.notify_of(order, CONFIRMATION).await;
        site.until_step(order, PAID).await;
    }
    site.skip(70).await;
    site.until_status("sellers_with_listing_errors", json!(["default/a_seller"])).await;
    site.run("status")
        .await
        .ends(1, &["Listings cannot be read for default/a_seller", "eBay answers 500"]);
    let calls = 1000 - std::mem::take(&mut site.ebay.world().failures).len();
    assert!(calls < 60, "{calls}");
    site.skip(70).await;
    site.until_published(SOLD, 30).await;
    site.until_status("attention", json!([])).await;
}

#[tokio::test]
async fn a_sellers_listings_go_with_the_seller() {
    let site = Site::for_listings();
    for seller in ["a_seller", "leaver", "stayer"] {
        site.old_listings(seller, if seller == "a_seller" { 1100 } else { 2 }, 5);
    }
    let site = site.serving_listings().await;
    for seller in ["leaver", "stayer"] {
        site.add_seller(seller).await;
    }
    site.until_status("sellers_without_baseline", json!([])).await;
    let firsts = Vec::from_iter(
        site.ebay.world().listings.by_seller.values().map(|all| *all.keys().next().unwrap()),
    );
    for id in firsts {
        site.notify_of(site.ebay.buy(id, 0, 1).unwrap(), CONFIRMATION).await;
    }
    site.until_published(UPDATED, 3).await;
    let rows = "SELECT (SELECT count(*) FROM listings) || ' ' || (SELECT count(*) FROM listing_skus) || ' ' || (SELECT count(*) FROM sold_totals)";
    assert_eq!(site.value(rows).await, "1104 1104 3");
    assert_eq!(site.api("DELETE", SELLER, NONE).await.0, 204);
    assert_eq!(site.value(rows).await, "4 4 2");
    site.send(&deletion("leaver")).await;
    until("the erasure", async || {
        site.value(rows).await == "2 2 1" && !site.store_has("leaver").await
    })
    .await;
}

#[tokio::test]
async fn only_the_table_of_listings_brings_their_scopes_and_events() {
    let mut site = Site::new().allow_calls();
    let id = site.old_listing("MUG", 5);
    site.set("app.calls.scopes", "sell.fulfillment");
    let mut site = site.serving_orders().await;
    let consent_scopes = async |site: &Site| {
        let url = site.api("POST", &format!("{SELLER}/consent"), NONE).await.1["url"].to_string();
        ["sell.listing.read", "sell.listing%20", "sell.inventory"]
            .map(|scope| url.replace('+', "%20").contains(scope))
    };
    let sell = async |site: &Site| {
        let order = site.ebay.buy(id, 0, 1).unwrap();
        site.notify_of(order, CONFIRMATION).await;
        site.until_step(order, PAID).await;
    };
    sell(&site).await;
    assert_eq!(consent_scopes(&site).await, [false; 3]);
    assert_eq!(site.api("GET", SELLER, NONE).await.1["missing_scopes"], json!([]));
    assert_eq!(site.api("GET", &format!("{SELLER}/listings"), NONE).await.0, 403);

    // The seller's token is from before, so all goes on as it did.
    site.set("app.listings.enabled", true).set("app.calls.enabled", false).restart().await;
    assert_eq!(consent_scopes(&site).await, [true, false, false]);
    site.set("app.calls.enabled", true).set("reconcile.listings_every", "1h").restart().await;
    assert_eq!(consent_scopes(&site).await, [true; 3]);
    sell(&site).await;
    until("the old way to poll", async || site.ebay.calls("GetSellerEvents") > 0).await;
    assert_says(
        &site.api("GET", SELLER, NONE).await.1["missing_scopes"].to_string(),
        &["sell.listing.read", "sell.inventory"],
    );
    assert_eq!(site.api("GET", &format!("{SELLER}/listings"), NONE).await.0, 409);
    site.run("status")
        .await
        .ends(0, &["New consent is needed for whole listings: default/a_seller"]);
    assert_eq!(site.graphql_calls(SEARCH), 0);

    site.consent("a_seller", str::to_owned).await.ok();
    site.until_status("sellers_without_baseline", json!([])).await;
    sell(&site).await;
    site.until_published(SOLD, 1).await;
    assert_eq!(site.sales().await, ["MUG+1=1"]);
}

#[tokio::test]
async fn a_subscription_to_the_topic_is_made_for_each_seller() {
    let site = Site::for_listings();
    site.subscribe_to("topics = ['LISTING']");
    let site = site.serving_listings().await;
    site.run("subscriptions apply --yes").await.ok();
    site.run("subscriptions show --seller a_seller").await.ends(0, &["topic LISTING"]);
}
