//! Random orders with every kind of price part, and random histories of them. `SEED` repeats a run.

use chrono::{DateTime, TimeDelta};
use fastrand::Rng;
use rust_decimal::Decimal;

use crate::{
    event::{Money, Timestamp},
    notification::{catalogue::ORDER_PAID, normalize::Fetched},
    orders::steps::{self, State},
    simulator::{Line, Order, View},
};

fn seeds() -> impl Iterator<Item = u64> {
    let first =
        std::env::var("SEED").map_or_else(|_| fastrand::u32(..).into(), |it| it.parse().unwrap());
    first..first + 1500
}

fn random_order(random: &mut Rng) -> Order {
    let mut order = Order::paid(1, "a_buyer", DateTime::from_timestamp(1_800_000_000, 0).unwrap());
    let count = random.usize(1..4);
    let mut maybe = |most: i64| if random.bool() { random.i64(1..most) } else { 0 };
    let lines = (0..count).map(|n| Line {
        item_id: n.to_string(),
        quantity: 1 + maybe(4) as u32,
        cost: 1000 + maybe(90_000),
        discount: maybe(300),
        shipping: maybe(2000),
        collected_tax: maybe(900),
        seller_tax: maybe(900),
        recycling_fee: maybe(900),
        import_charges: maybe(900),
        ..Line::default()
    });
    order.lines = lines.collect();
    order.adjustment = maybe(500) - maybe(500);
    order.shipping_discount = maybe(100).min(order.lines[0].shipping);
    order.shown_in = random.bool().then(|| ("USD", random.i64(50..200)));
    order.stays_partially_refunded = random.bool();
    order
}

fn fetch(order: &Order, has_tax_breakdown: bool) -> Fetched {
    let view = View { has_tax_breakdown, is_alone: true, has_tax_id: true, now: order.modified_at };
    let mut fetched = Fetched::new(order.to_json("a_seller", view));
    fetched.add_parcels(&order.fulfillments(view.now));
    fetched
}

fn cents(amount: &Option<Money>) -> i64 {
    amount.as_ref().map_or(0, |amount| {
        assert_eq!(amount.currency.as_deref(), Some("EUR"));
        (amount.value.parse::<Decimal>().unwrap() * Decimal::ONE_HUNDRED).try_into().unwrap()
    })
}

#[test]
fn each_amount_is_the_inputs_and_they_add_up_in_one_currency() {
    for seed in seeds() {
        let input = random_order(&mut Rng::with_seed(seed));
        let sum = |part: fn(&Line) -> i64| input.lines.iter().map(part).sum::<i64>();
        let expected = [
            sum(|it| it.cost),
            -sum(|it| it.discount),
            sum(|it| it.shipping) - input.shipping_discount,
            sum(|it| it.collected_tax + it.seller_tax),
            sum(|it| it.recycling_fee),
            sum(|it| it.import_charges),
            input.adjustment,
        ];
        for has_tax_breakdown in [true, false] {
            let fetched = fetch(&input, has_tax_breakdown);
            let (order, shipping) = (&fetched.order, fetched.order.shipment.clone().unwrap().cost);
            let parts = [
                cents(&order.subtotal),
                -cents(&order.discount),
                cents(&shipping),
                cents(&order.tax),
                cents(&order.fees),
                cents(&order.import_charges),
                cents(&order.adjustment),
            ];
            assert_eq!(
                (parts, cents(&order.total)),
                (expected, expected.iter().sum()),
                "SEED={seed}"
            );
            assert_eq!(
                cents(&order.tax_collected_by_ebay),
                sum(|it| it.collected_tax),
                "SEED={seed}"
            );
            assert!(fetched.adds_up(), "SEED={seed}");
            for (line, input) in order.line_items.iter().zip(&input.lines) {
                assert_eq!(cents(&line.total), input.total(), "SEED={seed}");
            }
        }
    }
}

fn advance(order: &mut Order, random: &mut Rng) {
    order.modified_at += TimeDelta::seconds(random.i64(1..300));
    let now = order.modified_at;
    match random.u8(..10) {
        _ if let Some(refund) = order.refunds.iter_mut().find(|it| it.status == "PENDING") => {
            (refund.status, refund.at) = (["REFUNDED", "FAILED"][random.usize(..2)], now);
        }
        _ if order.cancelled_at.is_some() => {}
        0 => order.cancel(now),
        1 => order.cancel_request = Some(["REQUESTED", "REJECTED"][random.usize(..2)]),
        2 if order.paid_at.is_none() => order.has_failed_payment = true,
        _ if order.paid_at.is_none() => order.paid_at = Some(now),
        2 if order.parcels.is_empty() => _ = order.ship(now),
        kind @ 3..8 if order.refundable() > 0 => {
            let part = random.i64(1..=order.refundable().min(100));
            let refund = if kind < 5 { order.refund_rest(now) } else { order.refund(now, part) };
            (refund.has_id, refund.is_in_summary) = (random.u8(..4) > 0, random.u8(..4) > 0);
            refund.status = ["REFUNDED", "PENDING"][random.usize(..2)];
        }
        _ => {}
    }
}

#[test]
fn no_history_gives_paid_for_a_void_order_or_twice_and_none_loses_it() {
    for seed in seeds() {
        let random = &mut Rng::with_seed(seed);
        let mut order = random_order(random);
        order.paid_at.take_if(|_| random.bool());
        let (mut state, mut versions, mut paid) = (State::default(), Vec::new(), 0);
        for _ in 0..8 {
            advance(&mut order, random);
            versions.push(order.clone());
            // The gateway misses some changes, and eBay sometimes answers with an earlier one.
            let seen = match random.u8(..4) {
                0 => continue,
                1 => random.choice(&versions).unwrap(),
                _ => &order,
            };
            let (new, next) =
                steps::compare(&state, &fetch(seen, true), Timestamp(order.created_at));
            let is_void = seen.cancelled_at.is_some() || seen.is_refunded_in_full();
            for step in new.iter().filter(|step| step.kind == ORDER_PAID) {
                assert!(!is_void && seen.paid_at.is_some() && step.key.is_empty(), "SEED={seed}");
                paid += 1;
            }
            let is_to_ship = !is_void && order.paid_at.is_some() && order.refundable() > 0;
            assert!(
                paid == 1 || (paid == 0 && !(is_to_ship && seen.modified_at == order.modified_at)),
                "SEED={seed}"
            );
            state = next;
        }
    }
}
