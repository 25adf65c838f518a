//! The console's routes. Only a POST changes anything, and it then leads back to a page.

mod pages;

use anyhow::Result;
use askama::Template;
use hyper::Method;
use uuid::Uuid;

use super::query::Query;
use crate::{
    http::{self, Response},
    intake::{Intake, Retried, RetryError, Trust},
    operator::{self, Health, RefusalDetail, SellerRow, counted},
    store::{EventRow, Filter, Page, RefusalFilter},
};

pub async fn route(intake: &Intake, method: &Method, path: &str, query: &str) -> Result<Response> {
    let (store, config, query) = (&intake.context.store, &intake.context.config, Query(query));
    let method = if method == Method::HEAD { "GET" } else { method.as_str() };
    match (method, &path.split('/').skip(1).collect::<Vec<_>>()[..]) {
        ("GET", ["style.css"]) => {
            Ok(http::answer(200, "text/css", include_str!("../../../templates/style.css")))
        }
        ("GET", []) => show(
            200,
            pages::Overview {
                health: Health::of(store, config).await?,
                chart: pages::Chart::of(store.hours().await?),
                rows: store.events(Filter::default(), Page::first(8)).await?,
            },
        ),
        ("GET", ["events"]) => events(intake, query).await,
        ("GET", ["events", id]) if let Ok(id) = id.parse() => match store.event(id).await? {
            Some(detail) => {
                let order_id = detail
                    .row
                    .subject
                    .clone()
                    .filter(|_| detail.row.kind.starts_with("ebay.order."));
                let related = match order_id {
                    Some(_) => {
                        store
                            .events(
                                Filter { search: order_id, ..Filter::default() },
                                Page::first(50),
                            )
                            .await?
                    }
                    None => Vec::new(),
                };
                show(200, pages::Event::of(detail, related, query.get("replayed").is_some()))
            }
            None => missing("No event has this id. Ids are remembered for 30 days."),
        },
        ("POST", ["events", id, "replay"]) if let Ok(id) = id.parse::<Uuid>() => {
            let seqs =
                store.replayable(Filter { ids: vec![id], ..Filter::default() }, None).await?;
            let outcome =
                if store.replay(&seqs, None, drop).await? > 0 { "?replayed=1" } else { "" };
            Ok(see(&format!("/events/{id}{outcome}")))
        }
        ("POST", ["events", "replay"]) => replay_all(intake, query).await,
        ("GET", ["refused"]) => refusals(intake, query).await,
        ("GET", ["refused", id]) if let Ok(id) = id.parse() => {
            match RefusalDetail::of(store, config, id).await? {
                Some(detail) => show(200, pages::Refusal { detail }),
                None => {
                    missing("This refusal is no longer kept. It was retried, erased or pushed out.")
                }
            }
        }
        ("POST", ["refused", id, "retry"]) if let Ok(id) = id.parse() => {
            retry(intake, vec![id]).await
        }
        ("POST", ["refused", "retry"])
            if let Ok(reason) = query.parsed("reason", operator::reason) =>
        {
            retry(
                intake,
                store.refusal_ids(RefusalFilter { reason, ..RefusalFilter::default() }).await?,
            )
            .await
        }
        ("GET", ["sellers"]) => sellers(intake, query).await,
        ("GET", ["erasures"]) => {
            let mut rows = store.erasures(query.page()).await?;
            let older = query.older(&mut rows, |row| row.id);
            show(200, pages::Erasures { rows, older })
        }
        ("GET", ["setup"]) => show(200, pages::Setup::of(config)),
        _ => missing("There is no such page."),
    }
}

async fn replay_all(intake: &Intake, query: Query<'_>) -> Result<Response> {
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

async fn events(intake: &Intake, query: Query<'_>) -> Result<Response> {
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

async fn sellers(intake: &Intake, query: Query<'_>) -> Result<Response> {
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

async fn refusals(intake: &Intake, query: Query<'_>) -> Result<Response> {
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

async fn retry(intake: &Intake, ids: Vec<i64>) -> Result<Response> {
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

fn show(status: u16, page: impl Template) -> Result<Response> {
    Ok(http::answer(status, "text/html; charset=utf-8", page.render()?))
}

fn missing(text: &'static str) -> Result<Response> {
    show(404, pages::Missing { text })
}

fn see(location: &str) -> Response {
    http::with_header(http::plain(303, "done"), "location", location)
}
