//! A shop and eBay sell the same stock, through late and repeated events, outages, lost answers and kills.
//! `SEED` repeats a run.

use std::{collections::BTreeMap, time::Duration};

use baygate::simulator::{Assumptions, Listing, StockFault, Zero};
use chrono::{DateTime, TimeDelta, Utc};

use crate::harness::*;

/// Between a gateway's read and its write, another read may report a sale or a newer request may come.
const IN_FLIGHT: TimeDelta = TimeDelta::seconds(5);

/// A shop that does what the docs say.
#[derive(Default)]
struct Shop {
    /// What is left of each SKU, and the highest `sold_total` that this allows for.
    stock: BTreeMap<String, (i64, i64)>,
    /// Each request's SKU, its quantity and `sold_total`, and when it began and ended.
    requests: Vec<(String, i64, i64, [DateTime<Utc>; 2])>,
}

impl Shop {
    async fn change(&mut self, site: &Site, sku: &str, units: i64) {
        let (left, sold_total) = self.stock.get_mut(sku).unwrap();
        *left += units;
        let (quantity, began_at) = ((*left).max(0), site.ebay_now());
        site.set_stock(
            json!({"sku": sku, "quantity": quantity, "sold_total": sold_total, "or_end": true}),
        )
        .await;
        self.requests.push((sku.to_owned(), quantity, *sold_total, [began_at, site.ebay_now()]));
    }

    /// Returns whether the event was news.
    async fn handle(&mut self, site: &Site, event: &Value) -> bool {
        let (sku, reported) =
            (text(&event["subject"]), event["data"]["stock"]["sold_total"].as_i64().unwrap());
        let sold_total = &mut self.stock.get_mut(sku).unwrap().1;
        let rise = reported - *sold_total;
        if rise > 0 {
            *sold_total = reported;
            self.change(site, sku, -rise).await;
        }
        rise > 0
    }
}

#[tokio::test]
async fn with_out_of_stock_control_ebay_ends_up_with_what_the_shop_has() {
    play(true).await;
}

#[tokio::test]
async fn without_it_ebay_sells_no_more_than_the_shop_has() {
    play(false).await;
}

async fn play(out_of_stock_control: bool) {
    let (site, mut random) = (Site::for_listings().with_movable_clock(), seeded());
    let (single, variations) = (
        |sku| Listing::single(Some(sku), 8, long_ago()),
        |all| Listing::with_variations(all, long_ago()),
    );
    let listings = [
        single("MUG"),
        single("TWICE"),
        variations(&[("BLUE", 8), ("RED", 8), ("TWICE", 8)]),
        Listing { is_inventory: true, ..single("TRAY") },
        Listing { is_inventory: true, ..variations(&[("S", 8), ("M", 8)]) },
    ];
    let ids = listings.map(|listing| site.ebay.add_listing("a_seller", listing));
    let bystander = site.old_listing("mug", 8);
    let (mut site, mut shop) = (site.serving_listings().await, Shop::default());
    let (ebay, skus) = (site.ebay.clone(), ["MUG", "TWICE", "BLUE", "RED", "TRAY", "S", "M"]);
    shop.stock.extend(skus.map(|sku| (sku.to_owned(), (8, 0))));
    site.take_writes();
    ebay.world().listings.assume = Assumptions {
        lag: Duration::from_secs(random.u64(..2) * 2),
        sale_is_no_modification: random.bool(),
        search_misses_variations: random.bool(),
        out_of_stock_control,
        zero: [Zero::Refused, Zero::Taken, Zero::Removes][random.usize(..3)],
        shared_sku_is_refused: random.bool(),
        ..Assumptions::default()
    };
    let mut orders = Vec::new();
    for _ in 0..250 {
        let (sku, id) = (skus[random.usize(..skus.len())], ids[random.usize(..ids.len())]);
        match random.u8(..20) {
            0..=4 => {
                let items = ebay.listing(id).unwrap().items;
                let position = random.usize(..items.len());
                let Ok(order) = ebay.buy(id, position, 1) else { continue };
                orders.push((order, items[position].sku.clone().unwrap()));
                if random.u8(..4) > 0 {
                    site.notify_of(order, SALE).await;
                }
            }
            5..=9 if shop.stock[sku].0 > 0 => shop.change(&site, sku, -1).await,
            10 | 11 => shop.change(&site, sku, random.i64(1..4)).await,
            12 if let Some((order, sku)) = orders.pop() => {
                ebay.cancel_order(order);
                shop.change(&site, &sku, 1).await;
            }
            13 => {
                ebay.world().down_until =
                    Some(Utc::now() + TimeDelta::milliseconds(random.i64(0..800)))
            }
            14 => {
                let late = StockFault::LandsLate(Duration::from_millis(random.u64(..3000)));
                ebay.world().listings.faults.push(
                    [StockFault::ErrorBeforeWrite, StockFault::ErrorAfterWrite, late]
                        [random.usize(..3)],
                );
            }
            15 if random.u8(..3) == 0 => {
                site.kill().await;
                site.start().await;
            }
            _ => {
                let events = site.published(SOLD);
                for event in random.choose_multiple(&events, 6) {
                    shop.handle(&site, event).await;
                }
            }
        }
        ebay.world().delay = Duration::from_millis(random.u64(..40));
        tokio::time::sleep(Duration::from_millis(random.u64(..150))).await;
    }

    ebay.world().listings.faults.clear();
    until("the late writes", async || !ebay.world().listings.has_late_writes()).await;
    // The sweep finds the sales that nothing has told of.
    site.sweep().await;
    loop {
        site.until_status("backlog", 0).await;
        let mut has_news = false;
        for event in site.published(SOLD) {
            has_news |= shop.handle(&site, &event).await;
        }
        site.until_read().await;
        let waiting = "SELECT count(*) FROM tasks WHERE kind IN ('listing', 'recheck', 'stock') AND due_at IS NOT NULL";
        if !has_news && site.value(waiting).await == "0" {
            break;
        }
        site.skip(70).await;
        site.until_read().await;
    }

    let (entries, failures) = (site.stock("").await, site.published(STOCK_FAILED));
    for entry in entries.iter().filter(|it| it["state"] != "applied") {
        let is_told = failures.iter().any(|it| {
            it["subject"] == entry["sku"] && it["data"]["stock"]["reason"] == entry["reason"]
        });
        let is_gone = entry["reason"] == "listing_ended" || entry["reason"] == "sku_not_found";
        assert!(is_told && is_gone && !out_of_stock_control, "{entry}");
    }
    for listing in ids.map(|id| ebay.listing(id).unwrap()) {
        assert!(listing.ended_at.is_none() || !out_of_stock_control);
        for item in listing.items.iter().filter(|_| listing.ended_at.is_none()) {
            let left = shop.stock[item.sku.as_ref().unwrap()].0.max(0);
            assert_eq!(
                i64::from(item.available),
                left,
                "{item:?} {:?}",
                ebay.world().listings.writes
            );
        }
    }
    assert_eq!(site.available(bystander), 8);

    let (sales, writes) = (site.published(SOLD), ebay.world().listings.writes.take().unwrap());
    assert!(writes.len() > 10);
    for write in writes {
        let sku = write.sku.as_deref().unwrap();
        let time = |event: &Value| {
            text(&event["data"]["origin"]["received_at"]).parse::<DateTime<Utc>>().unwrap()
        };
        let read =
            sales.iter().filter(|it| it["subject"] == sku && time(it) < write.at - IN_FLIGHT);
        let read =
            read.filter_map(|it| it["data"]["stock"]["sold_total"].as_i64()).max().unwrap_or(0);
        let requests = Vec::from_iter(
            shop.requests
                .iter()
                .filter(|(own, .., [began_at, _])| own == sku && *began_at <= write.at),
        );
        let oldest = requests
            .iter()
            .rposition(|(.., [_, ended_at])| *ended_at < write.at - IN_FLIGHT)
            .unwrap_or(0);
        let allowed = requests[oldest..]
            .iter()
            .map(|(_, quantity, sold_total, _)| (quantity - (read - sold_total).max(0)).max(0));
        assert!(Some(i64::from(write.quantity)) <= allowed.max(), "{write:?} {requests:?}");
    }
}
