//! What a buyer buys at the simulated eBay, as `simulate order new` describes it.

use chrono::{DateTime, Utc};
use clap::ValueEnum;
use rust_decimal::{Decimal, prelude::ToPrimitive};
use serde::{Deserialize, Serialize};

use super::{Line, Order, listings};
use crate::{event::Timestamp, operator};

#[derive(Clone, Default, clap::Args, Serialize, Deserialize)]
pub struct Purchase {
    /// A line, such as MUG:2:19.90, with the price of one unit. Where a listing has the SKU, it is bought from that
    /// listing [default: mugs and trays]
    #[arg(long = "line", value_name = "SKU[:QUANTITY[:PRICE]]", value_parser = |text: &str| line_from(text, 1))]
    lines: Vec<LineSpec>,
    /// Where it goes, such as FR [default: DE]
    #[arg(long, value_parser = country)]
    country: Option<String>,
    /// How the buyer gets it [default: ship]
    #[arg(long)]
    method: Option<Method>,
    /// An awkward kind of order. Give it several times to combine them
    #[arg(long = "scenario", value_name = "SCENARIO")]
    scenarios: Vec<Scenario>,
    /// Backdate the order: a span such as 40d, or a date. It then takes no stock, and no notification is sent
    #[arg(long, value_name = "TIME", value_parser = operator::time)]
    pub(super) created: Option<Timestamp>,
}

/// A SKU, a quantity, and the cents for one unit.
pub(super) type LineSpec = (String, u32, Option<i64>);

#[derive(Clone, Copy, ValueEnum, Serialize, Deserialize)]
#[value(rename_all = "snake_case")]
enum Method {
    Ship,
    Pickup,
    Digital,
    ByEbay,
    SellerDefined,
}

#[derive(Clone, Copy, PartialEq, ValueEnum, Serialize, Deserialize)]
enum Scenario {
    /// The buyer has checked out, and the payment is pending until `pay`. Its units count as sold
    Unpaid,
    /// The buyer has not even checked out, so until `pay` only the listing and SOAP show the sale
    NoCheckout,
    /// The buyer picks it up at a store
    Pickup,
    /// It goes to eBay's hub, and from there to the buyer
    Hub,
    /// eBay collects the tax, and the buyer has a tax id
    CollectedTax,
    /// It is sold in pounds, and eBay shows the amounts in dollars
    OtherCurrency,
}

pub(super) fn cents(text: &str) -> Result<i64, &'static str> {
    let amount = text
        .parse::<Decimal>()
        .ok()
        .filter(|it| it.normalize().scale() <= 2 && *it < Decimal::from(1_000_000));
    amount
        .and_then(|it| (it * Decimal::ONE_HUNDRED).to_i64())
        .filter(|it| *it > 0)
        .ok_or("an amount must be like 19.90, and under a million")
}

pub(super) fn line_from(text: &str, least: u32) -> Result<LineSpec, &'static str> {
    let mut parts = text.splitn(3, ':');
    let sku = parts.next().filter(|it| !it.is_empty()).ok_or("the SKU is missing")?;
    let quantity = parts
        .next()
        .map_or(Some(1), |it| it.parse().ok())
        .filter(|it| (least..=10_000).contains(it));
    Ok((
        sku.to_owned(),
        quantity.ok_or(if least == 0 {
            "the quantity must be from 0 to 10000"
        } else {
            "the quantity must be from 1 to 10000"
        })?,
        parts.next().map(cents).transpose()?,
    ))
}

fn country(text: &str) -> Result<String, &'static str> {
    let is_code = text.len() == 2 && text.bytes().all(|byte| byte.is_ascii_alphabetic());
    is_code.then(|| text.to_uppercase()).ok_or("it must have two letters, such as FR")
}

impl Purchase {
    pub fn of_sku(sku: String) -> Self {
        Self { lines: vec![(sku, 1, None)], ..Self::default() }
    }

    pub(super) fn order(
        self,
        id: u64,
        listings: &listings::State,
        seller: &str,
        now: DateTime<Utc>,
    ) -> Order {
        let prices = Vec::from_iter(self.lines.iter().map(|(.., price)| *price));
        let mut order = Order::paid(
            id,
            &format!("buyer_{id}"),
            self.created.map_or(now, |time| time.0.min(now)),
        );
        if !self.lines.is_empty() {
            let lines = self.lines.into_iter().zip(110_588_541_086_u64..).map(
                |((sku, quantity, price), item_id)| Line {
                    item_id: item_id.to_string(),
                    title: format!("Item {sku}"),
                    sku: Some(sku),
                    quantity,
                    cost: price.unwrap_or(1000).saturating_mul(quantity.into()),
                    ..Line::default()
                },
            );
            order.lines = lines.collect();
        }
        for (position, line) in order.lines.iter_mut().enumerate() {
            let listed = line
                .sku
                .as_deref()
                .filter(|_| self.created.is_none())
                .and_then(|sku| listings.with_sku(seller, sku, now));
            if let Some(listed) =
                listed.and_then(|(listing, item)| Line::of_listing(listing, item, line.quantity))
            {
                let has_own_price = prices.get(position).is_none_or(Option::is_some);
                let cost = if has_own_price { line.cost } else { listed.cost };
                *line = Line { cost, discount: line.discount, shipping: line.shipping, ..listed };
            }
            line.collected_tax = 0;
        }
        for scenario in self.scenarios {
            match scenario {
                Scenario::Unpaid => order.paid_at = None,
                Scenario::NoCheckout => {
                    (order.paid_at, order.visible_at) = (None, DateTime::<Utc>::MAX_UTC)
                }
                Scenario::Pickup => order.method = Some("PREPARE_FOR_PICKUP"),
                Scenario::Hub => {
                    (order.program, order.country) =
                        (Some("ebayInternationalShipping"), "AU".to_owned())
                }
                Scenario::CollectedTax => {
                    order.lines.iter_mut().for_each(|line| {
                        line.collected_tax = (line.cost - line.discount) * 22 / 100
                    });
                    (order.country, order.tax_id) =
                        ("IT".to_owned(), Some("IT12345678901".to_owned()));
                }
                Scenario::OtherCurrency => {
                    (order.marketplace, order.currency, order.shown_in) =
                        ("EBAY_GB", "GBP", Some(("USD", 127)))
                }
            }
        }
        let method = self.method.map(|method| match method {
            Method::Ship => "SHIP_TO",
            Method::Pickup => "PREPARE_FOR_PICKUP",
            Method::Digital => "DIGITAL",
            Method::ByEbay => "FULFILLED_BY_EBAY",
            Method::SellerDefined => "SELLER_DEFINED",
        });
        Order {
            method: method.or(order.method),
            country: self.country.unwrap_or(order.country),
            ..order
        }
    }
}
