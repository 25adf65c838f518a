//! The console's routes. Only a POST changes anything, and it then leads back to a page.

mod pages;

use std::sync::Arc;

use askama::Template;
use axum::{
    Router,
    extract::{Path, RawQuery, State},
    response::IntoResponse,
    routing::{get, post},
};
use futures_util::future::OptionFuture;
use uuid::Uuid;

use super::{Shared, query::Query};
use crate::{
    http::{self, Response},
    intake::{Intake, Retried, RetryError, Trust},
    notification::references::is_order_id,
    operator::{self, Health, RefusalDetail, SellerRow, counted},
    store::{EventRow, Filter, Page, RefusalFilter, StockFilter},
};

/// The store has failed.
struct Failure(String);

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.to_string())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        http::plain(503, &self.0)
    }
}

type Answer = Result<Response, Failure>;

pub fn routes() -> Router<Arc<Intake>> {
    let style =
        async || http::answer(200, "text/css", include_str!("../../../templates/style.css"));
    let nowhere = async || missing("There is no such page.");
    Router::new()
        .route("/", get(overview))
        .route("/style.css", get(style))
        .route("/events", get(events))
        .route("/events/replay", post(replay_all))
        .route("/events/{id}", get(event))
        .route("/events/{id}/replay", post(replay))
        .route("/orders", get(waiting_orders))
        .route("/orders/{id}", get(order))
        .route("/stock", get(stock))
        .route("/refused", get(refusals))
        .route("/refused/retry", post(retry_all))
        .route("/refused/{id}", get(refusal))
        .route("/refused/{id}/retry", post(retry_one))
        .route("/sellers", get(sellers))
        .route("/erasures", get(erasures))
        .route(
            "/setup",
            get(async |State(intake): Shared| show(200, pages::Setup::of(&intake.context.config))),
        )
        .method_not_allowed_fallback(nowhere)
        .fallback(nowhere)
}

async fn overview(State(intake): Shared) -> Answer {
    let (store, config) = (&intake.context.store, &intake.context.config);
    let (health, chart) =
        (Health::of(store, config).await?, pages::Chart::of(store.hours().await?));
    show(
        200,
        pages::Overview {
            health,
            chart,
            rows: store.events(Filter::default(), Page::first(8)).await?,
        },
    )
}

async fn event(State(intake): Shared, Path(id): Path<String>, RawQuery(query): RawQuery) -> Answer {
    let store = &intake.context.store;
    let Some(detail) =
        OptionFuture::from(id.parse().ok().map(|id| store.event(id))).await.transpose()?.flatten()
    else {
        return missing("No event has this id. Ids are remembered for 30 days.");
    };
    let related = match detail.row.order_id() {
        Some(order_id) => store.events(of_order(order_id), Page::first(50)).await?,
        None => Vec::new(),
    };
    show(200, pages::Event::of(detail, related, Query::of(&query).get("replayed").is_some()))
}

fn of_order(order_id: &str) -> Filter {
    Filter { search: Some(order_id.to_owned()), ..Filter::default() }
}

async fn waiting_orders(State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
    let query = Query::of(&query);
    if let Some(order_id) = query.get("id") {
        return if is_order_id(&order_id) {
            Ok(see(&format!("/orders/{order_id}")))
        } else {
            missing("This is no id of an order.")
        };
    }
    let mut fetches = intake.context.store.waiting_fetches(query.page()).await?;
    show(
        200,
        pages::Orders {
            shipments: intake.context.store.unsent_shipments(50).await?,
            older: query.older(&mut fetches, |it| it.position),
            fetches,
        },
    )
}

async fn stock(State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
    let (store, query) = (&intake.context.store, Query::of(&query));
    let state = query.get("state").and_then(|text| clap::ValueEnum::from_str(&text, true).ok());
    let mut rows = store
        .stock(StockFilter { seller: None, sku: query.get("sku"), state }, query.page())
        .await?;
    let older = query.older(&mut rows, |row| row.position);
    let sellers = store.sellers_by_id(rows.iter().map(|row| row.seller).collect()).await?;
    let name = |id| {
        sellers.iter().find(|it| it.id == id).map_or("removed".to_owned(), |it| it.name.clone())
    };
    let names = Vec::from_iter(rows.iter().map(|row| name(row.seller)));
    show(200, pages::Stock { rows: rows.into_iter().zip(names).collect(), query, older })
}

async fn order(State(intake): Shared, Path(order_id): Path<String>) -> Answer {
    let store = &intake.context.store;
    let mut rows = store.events(of_order(&order_id), Page::first(200)).await?;
    rows.reverse();
    show(
        200,
        pages::Order {
            shipments: store.shipments_of(order_id.clone()).await?,
            fetches: store.fetches_of(order_id.clone()).await?,
            order_id,
            rows,
        },
    )
}

async fn replay(State(intake): Shared, Path(id): Path<String>) -> Answer {
    let Ok(id) = id.parse::<Uuid>() else { return missing("No event has this id.") };
    let store = &intake.context.store;
    let seqs = store.replayable(Filter { ids: vec![id], ..Filter::default() }, None).await?;
    let outcome = if store.replay(&seqs, None, drop).await? > 0 { "?replayed=1" } else { "" };
    Ok(see(&format!("/events/{id}{outcome}")))
}

async fn refusal(State(intake): Shared, Path(id): Path<String>) -> Answer {
    match RefusalDetail::of(&intake.context.store, &intake.context.config, id.parse().unwrap_or(0))
        .await?
    {
        Some(detail) => show(200, pages::Refusal { detail }),
        None => missing("This refusal is no longer kept. It was retried, erased or pushed out."),
    }
}

async fn retry_one(State(intake): Shared, Path(id): Path<String>) -> Answer {
    retry(&intake, Vec::from_iter(id.parse().ok())).await
}

async fn retry_all(State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
    let Ok(reason) = Query::of(&query).parsed("reason", operator::reason) else {
        return missing("There is no such reason.");
    };
    retry(
        &intake,
        intake
            .context
            .store
            .refusal_ids(RefusalFilter { reason, ..RefusalFilter::default() })
            .await?,
    )
    .await
}

async fn erasures(State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
    let query = Query::of(&query);
    let mut rows = intake.context.store.erasures(query.page()).await?;
    show(200, pages::Erasures { older: query.older(&mut rows, |row| row.id), rows })
}

async fn replay_all(State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
    let query = Query::of(&query);
    let to = query.parsed("to", |name| operator::destination(&intake.context.config, name));
    let (Ok(filter), Ok(to)) = (query.filter(), to) else {
        return show(
            400,
            pages::Missing {
                text: "The filter or the destination is not valid, so nothing was replayed.",
            },
        );
    };
    let store = intake.context.store.clone();
    // A task of its own finishes even if the browser stops waiting.
    let replay = tokio::spawn(async move {
        store.replay(&store.replayable(filter, to.clone()).await?, to, drop).await
    });
    Ok(see(&format!("/events?{}&replayed={}", query.filters(), replay.await??)))
}

async fn events(State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
    let query = Query::of(&query);
    let (mut rows, problem) = match query.filter() {
        Ok(filter) => (intake.context.store.events(filter, query.page()).await?, None),
        Err(problem) => (Vec::new(), Some(problem)),
    };
    let older = query.older(&mut rows, |row| row.seq);
    if query.get("q").is_some() {
        EventRow::group_by_subject(&mut rows);
    }
    let apps = intake.context.config.apps.iter().map(|app| &*app.name).collect();
    show(
        if problem.is_some() { 400 } else { 200 },
        pages::Events {
            query,
            rows,
            older,
            problem,
            apps,
            destinations: intake.context.config.destinations(),
        },
    )
}

async fn sellers(State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
    let query = Query::of(&query);
    let (store, config) = (&intake.context.store, &intake.context.config);
    let (after, limit, mut sellers) =
        (query.text("after").parse().unwrap_or(0), query.page().limit, Vec::new());
    for app in &config.apps {
        match query.get("name") {
            Some(name) => {
                sellers.extend(store.seller_named(&app.name, app.environment, &name).await?)
            }
            None => {
                sellers.extend(store.sellers_after(&app.name, app.environment, after, limit).await?)
            }
        }
    }
    sellers.sort_by_key(|seller| seller.id);
    let next =
        query.older(&mut sellers, |seller| seller.id).and(sellers.last().map(|seller| seller.id));
    let rows = sellers.into_iter().map(|seller| SellerRow::of(seller, config)).collect();
    show(200, pages::Sellers { query, rows, next })
}

async fn refusals(State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
    let query = Query::of(&query);
    let reason = query.parsed("reason", operator::reason).unwrap_or_default();
    let mut rows = intake
        .context
        .store
        .refusals(RefusalFilter { reason, ..RefusalFilter::default() }, query.page())
        .await?;
    let older = query.older(&mut rows, |row| row.id);
    let counts = intake.context.store.status().await?.refused_by_reason.into_iter();
    let groups = counts.filter_map(|(code, count)| Some((operator::reason(&code).ok()?, count)));
    let count = |name| query.get(name)?.parse::<u64>().ok();
    let notice = count("accepted").zip(count("refused")).map(|(accepted, refused)| {
        format!(
            "Verified again: {} accepted, {refused} still refused.",
            counted(accepted, "notification")
        )
    });
    show(200, pages::Refusals { groups: groups.collect(), reason, rows, older, notice })
}

async fn retry(intake: &Intake, ids: Vec<i64>) -> Answer {
    let (mut accepted, mut refused) = (0, 0);
    for id in ids {
        match intake.retry(id, Trust::Proof { max_skew: None }).await {
            Ok(Retried::Refused { .. }) => refused += 1,
            Ok(_) => accepted += 1,
            Err(RetryError::Missing(_)) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(see(&format!("/refused?accepted={accepted}&refused={refused}")))
}

fn show(status: u16, page: impl Template) -> Answer {
    Ok(http::answer(status, "text/html; charset=utf-8", page.render()?))
}

fn missing(text: &'static str) -> Answer {
    show(404, pages::Missing { text })
}

fn see(location: &str) -> Response {
    http::with_header(http::plain(303, "done"), "location", location)
}
