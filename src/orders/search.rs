//! Fetching an order whose seller the operator has not named. eBay shows an order only to its seller.

use anyhow::{Result, ensure};

use super::{Error, Orders, Reading};
use crate::{
    config::Invalid,
    context::Context,
    ebay::Client,
    event::Timestamp,
    model::{Feed, Seller, quota::Purpose},
    sellers,
};

/// Each seller who is asked costs one call.
const MAX_SELLERS_ASKED: usize = 10;

/// The sellers to ask: the one with this name, or else all whose token can fetch orders.
pub async fn candidates(
    context: &Context,
    ebay: &Client,
    name: Option<&str>,
) -> Result<Vec<Seller>> {
    let app = &ebay.app;
    ensure!(
        app.whole_orders,
        Invalid::because(format_args!(
            "whole orders are off; add the table `[apps.{}.orders]`",
            app.name
        ))
    );
    sellers::apply_settings(&context.store, ebay, &[Feed::Orders]).await?;
    let mut sellers = context.store.sellers(&app.name, app.environment).await?;
    sellers.retain(|seller| {
        seller.whole_orders_since.is_some()
            && name.is_none_or(|it| seller.name.eq_ignore_ascii_case(it))
    });
    ensure!(
        !sellers.is_empty(),
        Invalid::because(
            "no such seller has a token that can fetch orders; see `baygate sellers list`"
        )
    );
    ensure!(
        sellers.len() <= MAX_SELLERS_ASKED,
        Invalid::because("say whose order it is with --seller")
    );
    Ok(sellers)
}

/// Asks one seller after the other. It fails only if no seller has the order and a call has failed.
pub async fn fetch<'a>(
    context: &Context,
    ebay: &Client,
    sellers: &'a [Seller],
    order_id: &str,
    since: Option<Timestamp>,
) -> Result<Option<(&'a Seller, Reading)>, Error> {
    let mut failure = None;
    for seller in sellers {
        match Orders::new(context, ebay, seller, Purpose::Order, since).fetch(order_id, None).await
        {
            Ok(Some(reading)) => return Ok(Some((seller, reading))),
            other => failure = other.err().or(failure),
        }
    }
    failure.map_or(Ok(None), Err)
}
