//! Listings through sales, cancellations, revisions, endings and relists, while notifications get lost, eBay
//! fails and gateways are killed. On PostgreSQL there are two gateways. `SEED` repeats a run.

use std::{collections::BTreeMap, time::Duration};

use baygate::simulator::{Assumptions, Gap, Listing};

use crate::harness::*;

const SKUS: [&str; 5] = ["MUG", "TRAY", "JACKET", "Tasse groß", "CAP"];

#[tokio::test]
async fn each_sold_unit_is_reported_once_and_the_last_update_is_what_ebay_has() {
    play(false).await;
}

#[tokio::test]
async fn where_a_cancellation_lowers_the_count_at_most_its_own_units_are_missed() {
    play(true).await;
}

async fn play(cancellation_lowers_count: bool) {
    let (mut site, mut random) = (Site::for_listings().with_movable_clock(), seeded());
    site.ebay.world().listings.assume = Assumptions {
        lag: Duration::from_secs(random.u64(..2) * 3),
        sale_is_no_modification: random.bool(),
        cancellation_lowers_count,
        search_misses_variations: random.bool(),
        other_formats: random.bool(),
        out_of_stock_control: random.bool(),
        ..Assumptions::default()
    };
    if random.bool() {
        site.ebay.world().limits.changed.insert("sell.fulfillment", 100_000_000);
        site.set("reconcile.every", "1s");
    }
    let mut ids = Vec::from_iter(SKUS.map(|sku| {
        let mut listing = Listing::single(Some(sku), 20, long_ago());
        listing.items[0].sold = 7;
        site.ebay.add_listing("a_seller", listing)
    }));
    // The baseline's reads must not lag behind these.
    site.start().await;
    site.skip(5).await;
    site.stop().await;
    let mut sites = vec![site.serving_listings().await];
    let mut shop = BTreeMap::from_iter(
        sites[0].import("").await.into_iter().map(|it| (text(&it["item_id"]).to_owned(), it)),
    );
    if sites[0].is_on_postgres() {
        let mut second = sites[0].beside();
        second.environment.extend(
            sites[0].environment.clone().into_iter().filter(|(name, _)| !name.ends_with("LISTEN")),
        );
        second.start().await;
        sites.push(second);
    }
    let ebay = sites[0].ebay.clone();
    let (mut sold, mut cancelled, mut orders) =
        (BTreeMap::<String, u64>::new(), BTreeMap::<String, u64>::new(), Vec::new());
    for round in 0..200 {
        let (id, now) = (ids[random.usize(..ids.len())], sites[0].ebay_now());
        let listing = ebay.listing(id).unwrap();
        let (position, sku) =
            (random.usize(..listing.items.len()), SKUS[random.usize(..SKUS.len())]);
        let mut notification = ebay.about_listing(id, "UPDATED");
        match random.u8(..20) {
            0 => {
                let new = match random.u8(..3) {
                    0 => Listing::single(None, 5, now),
                    1 => Listing::single(Some(sku), 3, now),
                    _ => Listing::with_variations(&[(sku, 4), ("SPARE", 2)], now),
                };
                ids.push(ebay.add_listing("a_seller", new));
                notification = ebay.about_listing(ids[ids.len() - 1], "CREATED");
            }
            1 | 2 if !orders.is_empty() => {
                let (order, subject, units) = orders.swap_remove(random.usize(..orders.len()));
                ebay.cancel_order(order);
                *cancelled.entry(subject).or_default() += units;
                notification = ebay.about_order(order, "ebay.cancellation.completed");
            }
            _ if listing.ended_at.is_some() => {
                let mut relisted = listing.relisted(now);
                relisted.items.iter_mut().for_each(|item| item.available += 2);
                ids.retain(|it| *it != id);
                ids.push(ebay.add_listing("a_seller", relisted));
                notification = ebay.about_listing(ids[ids.len() - 1], "CREATED");
            }
            3 => ebay.change_listing(id, Listing::end),
            4 => ebay.change_listing(id, |it, _| it.title = format!("Title {}", round % 3)),
            5 => ebay.change_listing(id, |it, _| it.items[position].available = random.u32(1..9)),
            6 if listing.has_variations() => {
                ebay.change_listing(id, |it, _| it.add_variation(&format!("NEW-{round}"), 3, 990))
            }
            7 => ebay.change_listing(id, |it, _| {
                it.gap = [Gap::Quantities, Gap::Skus, Gap::Terms, Gap::Details, Gap::Hidden]
                    .get(random.usize(..8))
                    .copied();
            }),
            _ => {
                let units = random.u32(1..=2);
                let Ok(order) = ebay.buy(id, position, units) else { continue };
                let subject = listing.items[position].sku.clone().unwrap_or(id.to_string());
                *sold.entry(subject.clone()).or_default() += u64::from(units);
                orders.push((order, subject, u64::from(units)));
                notification =
                    ebay.about_order(order, if random.bool() { CONFIRMATION } else { SALE });
            }
        }
        let site = random.usize(..sites.len());
        let site = &mut sites[site];
        ebay.world().down = false;
        if random.u8(..4) > 0 {
            site.send(&notification.unwrap()).await;
        }
        {
            let mut world = ebay.world();
            (world.delay, world.down) =
                (Duration::from_millis(random.u64(..40)), random.u8(..8) == 0);
            world.failures.extend((random.u8(..10) == 0).then_some(("graphql", 500)));
        }
        match random.u8(..40) {
            0 => {
                site.kill().await;
                site.start().await;
            }
            1..=4 => _ = site.api("GET", &format!("{SELLER}/listings"), Value::Null).await,
            _ => tokio::time::sleep(Duration::from_millis(random.u64(..120))).await,
        }
    }

    ebay.world().down = false;
    ebay.world().failures.clear();
    let all = ebay.world().listings.by_seller["a_seller"].clone();
    all.keys().for_each(|id| ebay.change_listing(*id, |it, _| it.gap = None));
    if let [_, second] = &mut sites[..] {
        second.stop().await;
    }
    sites[0].sweep().await;
    while sites[0].value("SELECT count(*) FROM tasks WHERE kind IN ('listing', 'recheck')").await
        != "0"
    {
        sites[0].skip(70).await;
        sites[0].until_read().await;
    }
    sites[0].until_status("backlog", 0).await;

    let of_all = |kind| sites.iter().flat_map(move |site| site.published(kind));
    let mut sales = Vec::from_iter(
        BTreeMap::from_iter(of_all(SOLD).map(|it| (it["id"].to_string(), it))).into_values(),
    );
    sales.sort_by_key(|event| event["data"]["stock"]["sold_total"].as_u64());
    let mut reported = BTreeMap::<String, u64>::new();
    for event in &sales {
        let total = reported.entry(text(&event["subject"]).to_owned()).or_default();
        *total += event["data"]["stock"]["units"].as_u64().unwrap();
        assert_eq!(event["data"]["stock"]["sold_total"], *total, "{event}");
    }
    assert!(
        reported.len() > 2 && reported.keys().all(|subject| sold.contains_key(subject)),
        "{reported:?}"
    );
    for (subject, &units) in &sold {
        let may_be_missed =
            cancelled.get(subject).filter(|_| cancellation_lowers_count).unwrap_or(&0);
        assert!(
            (units - may_be_missed..=units).contains(reported.get(subject).unwrap_or(&0)),
            "{subject}: {sold:?} {reported:?}"
        );
    }

    let mut updates = Vec::from_iter(of_all(UPDATED));
    updates.sort_by_key(|event| event["time"].to_string());
    shop.extend(
        updates
            .iter()
            .map(|event| (text(&event["subject"]).to_owned(), event["data"]["listing"].clone())),
    );
    for listing in all.values() {
        let known = &shop[&listing.id.to_string()];
        let items = known["variations"].as_array().cloned().unwrap_or(vec![known.clone()]);
        let items = Vec::from_iter(
            items
                .iter()
                .map(|it| json!([it["sku"], it["quantity_available"], it["quantity_sold"]])),
        );
        let at_ebay =
            Vec::from_iter(listing.items.iter().map(|it| json!([it.sku, it.available, it.sold])));
        assert_eq!(
            json!([known["title"], known["status"], items]),
            json!([listing.title, listing.status(sites[0].ebay_now()), at_ebay])
        );
    }
}
