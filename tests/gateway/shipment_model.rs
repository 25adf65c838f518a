//! Shipments through repeats, withdrawals, erasures, cancellations, faults and kills. `SEED` repeats a run.

use std::time::Duration;

use baygate::simulator::ShippingFault::{ErrorAfterWrite, ErrorBeforeWrite, Refusal};
use chrono::TimeDelta;

use crate::harness::*;

struct Request {
    order: u64,
    body: Value,
    /// The positions of the lines that it is for.
    lines: Vec<usize>,
    /// As the API last gave it.
    shipment: Value,
    is_withdrawn: bool,
}

#[tokio::test]
async fn every_line_of_a_sent_shipment_is_at_ebay_once_and_none_of_a_withdrawn_one_is() {
    let (mut site, mut random) = (Site::with_calls().await, seeded());
    site.ebay.world().shipping.refuses_repeats = random.bool();
    let (mut requests, mut erased) = (Vec::<Request>::new(), Vec::new());
    for round in 0..50 {
        let buyer = format!("buyer_{round}");
        let order = site.ebay.place_order("a_seller", &buyer);
        let line_ids = {
            let mut world = site.ebay.world();
            world.delay = Duration::from_millis(random.u64(..30));
            world.down = round > 0 && random.u8(..5) == 0;
            world.shipping.delay = TimeDelta::seconds(random.i64(-10..=10).max(0));
            world.shipping.faults.extend(
                [ErrorBeforeWrite, ErrorAfterWrite, Refusal(32_300)].get(random.usize(..12)),
            );
            let order = world.fulfillment.orders.get_mut("a_seller").unwrap().last_mut().unwrap();
            order.program = (random.u8(..5) == 0).then_some("globalShipping");
            [0, 1].map(|line| order.line_id(line))
        };
        let number = (random.u8(..4) > 0).then(|| order.to_string());
        for lines in if random.bool() { vec![vec![0, 1]] } else { vec![vec![0], vec![1]] } {
            let named = lines
                .iter()
                .filter(|_| lines.len() == 1)
                .map(|line| json!({"line_item_id": line_ids[*line]}));
            let body = json!({"tracking_number": number, "line_items": Vec::from_iter(named)});
            let (status, shipment) = site.ship(order, body.clone()).await;
            assert_eq!(status, 202);
            let is_withdrawn = random.u8(..4) == 0 && site.withdraw(&shipment).await == 200;
            requests.push(Request { order, body, lines, shipment, is_withdrawn });
        }
        let again = random.usize(..requests.len());
        if let request @ Request { is_withdrawn: false, .. } = &mut requests[again] {
            let (status, shipment) = site.ship(request.order, request.body.clone()).await;
            assert_eq!(status, 202);
            request.shipment = shipment;
        }
        match random.u8(..12) {
            0 | 1 => {
                site.kill().await;
                site.start().await;
            }
            2 => site.ebay.change_order(order, |order, now| order.cancel(now)),
            3 => {
                site.ebay.world().down = false;
                site.send(&deletion(&buyer)).await;
                erased.push(order);
            }
            _ => tokio::time::sleep(Duration::from_millis(random.u64(..100))).await,
        }
    }
    site.ebay.world().down = false;
    site.ebay.world().shipping.faults.clear();
    site.until_status("shipments_pending", 0).await;

    let events = site.events().await;
    for Request { order, body, lines, shipment, is_withdrawn } in requests {
        let parcels = site.parcels(order);
        let under_its_number =
            parcels.iter().filter(|it| json!(it.number) == body["tracking_number"]);
        let shipped = Vec::from_iter(
            under_its_number.flat_map(|it| &it.lines).filter(|(line, _)| lines.contains(line)),
        );
        let has_failed =
            events.iter().any(|it| it["data"]["shipment_failure"]["shipment_id"] == shipment["id"]);
        let stored = site.shipments(order).await.into_iter().find(|it| it["id"] == shipment["id"]);
        let is_right = match stored.as_ref().map(|it| text(&it["state"])) {
            // One that has failed in the meantime was only dismissed, and may have got some lines to eBay.
            _ if is_withdrawn => shipped.is_empty() || (has_failed && shipped.len() < lines.len()),
            Some("sent") => shipped.len() == lines.len(),
            Some("failed") => has_failed && shipped.len() < lines.len(),
            _ => erased.contains(&order) && (shipped.len() == lines.len() || has_failed),
        };
        assert!(is_right, "{body} {stored:?} {parcels:?}");
    }
    assert!(site.ebay.world().shipping.repeats.is_empty());
}
