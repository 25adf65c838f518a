//! The pages that only show: stock, sellers, erasures and the set-up.

use std::time::Duration;

use askama::Template;
use axum::extract::{RawQuery, State};

use super::{
    Answer, Failure, search, show,
    words::{age, clock, span},
};
use crate::{
    config::{App, Config},
    model::stock::StockRow,
    operator::SellerRow,
    server::{Shared, query::Query},
    store::{Erasure, StockFilter, Store},
};

#[derive(Template)]
#[template(path = "stock.html")]
struct Stock<'a> {
    entries: Vec<(StockRow, String)>,
    query: Query<'a>,
    older: Option<String>,
}

#[derive(Template)]
#[template(path = "sellers.html")]
struct Sellers {
    sellers: Vec<SellerRow>,
    /// The id of the last seller, if there are more.
    next: Option<i64>,
}

#[derive(Template)]
#[template(path = "erasures.html")]
struct Erasures {
    rows: Vec<Erasure>,
    older: Option<String>,
    retention: Duration,
}

#[derive(Template)]
#[template(path = "setup.html")]
struct Setup {
    /// Each has a title, and values with their names.
    sections: Vec<(String, Vec<(String, String)>)>,
}

/// In the order of the ids.
pub async fn seller_names(store: &Store, ids: Vec<i64>) -> Result<Vec<String>, Failure> {
    let sellers = store.sellers_by_id(ids.clone()).await?;
    let name = |id| sellers.iter().find(|it| it.id == id).map_or("removed", |it| &it.name);
    Ok(ids.iter().map(|id| name(*id).to_owned()).collect())
}

/// Each with the name of its seller.
pub async fn stock_rows(
    store: &Store,
    rows: Vec<StockRow>,
) -> Result<Vec<(StockRow, String)>, Failure> {
    let names = seller_names(store, rows.iter().map(|row| row.seller).collect()).await?;
    Ok(rows.into_iter().zip(names).collect())
}

pub async fn stock(State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
    let (store, query) = (&intake.context.store, Query::of(&query));
    let state = query.get("state").and_then(|text| clap::ValueEnum::from_str(&text, true).ok());
    let sku = query.get("sku");
    let mut rows =
        store.stock(StockFilter { seller: None, sku: sku.clone(), state }, query.page()).await?;
    if let Some(text) = sku.filter(|_| rows.is_empty() && query.has_only("sku")) {
        return search::instead(&text);
    }
    let older = query.older(&mut rows, |row| row.position);
    show(200, Stock { entries: stock_rows(store, rows).await?, query, older })
}

pub async fn sellers(State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
    let query = Query::of(&query);
    if let Some(text) = query.get("name") {
        return search::instead(&text);
    }
    let (store, config) = (&intake.context.store, &intake.context.config);
    let (after, limit, mut sellers) =
        (query.text("after").parse().unwrap_or(0), query.page().limit, Vec::new());
    for app in &config.apps {
        sellers.extend(store.sellers_after(&app.name, app.environment, after, limit).await?);
    }
    sellers.sort_by_key(|seller| seller.id);
    let next =
        query.older(&mut sellers, |seller| seller.id).and(sellers.last().map(|seller| seller.id));
    let sellers = sellers.into_iter().map(|seller| SellerRow::of(seller, config)).collect();
    show(200, Sellers { sellers, next })
}

pub async fn erasures(State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
    let (query, retention) = (Query::of(&query), intake.context.config.store.audit_retention);
    let mut rows = intake.context.store.erasures(query.page()).await?;
    show(200, Erasures { older: query.older(&mut rows, |row| row.id), rows, retention })
}

pub async fn setup(State(intake): Shared) -> Answer {
    let config = &intake.context.config;
    let apps = config.apps.iter().map(|app| {
        (format!("What to give eBay for {} ({})", app.name, app.environment), for_ebay(app))
    });
    let destinations = config
        .destinations()
        .into_iter()
        .map(|it| (it.name, it.types.map_or("all types".to_owned(), |all| all.join(", "))));
    let rest = [
        ("Destinations".to_owned(), destinations.collect()),
        ("Store".to_owned(), of_store(config)),
    ];
    show(200, Setup { sections: apps.chain(rest).collect() })
}

fn for_ebay(app: &App) -> Vec<(String, String)> {
    let soap_url = app.platform.as_ref().map(|platform| {
        let url =
            app.application_url().unwrap_or_else(|| format!("https://your.host{}", platform.path));
        app.masked(&app.with_url_token(&url))
    });
    present([
        (
            "Account deletion endpoint, for eBay's portal",
            app.commerce.as_ref().map(|it| it.endpoint.clone()),
        ),
        (
            "Verification token",
            app.commerce.as_ref().map(|_| "*** (see `commerce.verification_token`)".to_owned()),
        ),
        ("ApplicationURL, for SetNotificationPreferences", soap_url),
        ("Accepted and declined URL, for the RuName", app.consent_url()),
        ("Exchange", Some(app.exchange.clone())),
    ])
}

fn of_store(Config { store, .. }: &Config) -> Vec<(String, String)> {
    present([
        ("Place", Some(store.place())),
        ("Delivered events are kept for", Some(span(&store.retention))),
        ("Largest size", store.max_size.map(|it| bytesize::ByteSize(it as u64).to_string())),
    ])
}

fn present<const N: usize>(rows: [(&str, Option<String>); N]) -> Vec<(String, String)> {
    rows.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))).collect()
}
