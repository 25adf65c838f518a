//! `/api/v1/events`, `/api/v1/status` and `/api/v1/metrics`.

use axum::extract::{Path, RawQuery, State};
use serde_json::json;

use super::{Answer, MAX_ROWS, Problem, Query, Shared, USUAL_ROWS, json, limit, next_page, number};
use crate::{
    context::Context,
    operator::{self, Health},
    server::{probes, query::FILTERS},
    store::{EventDetail, Filter, Page},
};

pub async fn status(State(context): Shared, RawQuery(query): RawQuery) -> Answer {
    Query::strict(&query, &[])?;
    json(200, Health::of(&context.store, &context.config).await?)
}

pub async fn metrics(State(context): Shared, RawQuery(query): RawQuery) -> Answer {
    Query::strict(&query, &[])?;
    Ok(probes::render_metrics(&context).await?)
}

pub async fn list(State(context): Shared, RawQuery(query): RawQuery) -> Answer {
    let query = Query::strict(&query, &[&FILTERS[..], &["before", "limit"]].concat())?;
    let (before, limit) =
        (number(query, "before")?.unwrap_or(i64::MAX), limit(query, USUAL_ROWS, MAX_ROWS)?);
    let mut rows = context.store.events(query.filter()?, Page { before, limit: limit + 1 }).await?;
    let has_more = rows.drain(limit.min(rows.len())..).count() > 0;
    let next = rows
        .last()
        .filter(|_| has_more)
        .map(|last| next_page("/api/v1/events", query, "before", last.seq));
    json(200, json!({"events": rows, "next": next}))
}

async fn find(context: &Context, id: &str) -> Result<EventDetail, Problem> {
    let missing = || Problem::new(404, "no event has this id; ids are remembered for 30 days");
    context.store.event(id.parse().map_err(|_| missing())?).await?.ok_or_else(missing)
}

pub async fn show(
    State(context): Shared,
    Path(id): Path<String>,
    RawQuery(query): RawQuery,
) -> Answer {
    Query::strict(&query, &[])?;
    json(200, find(&context, &id).await?)
}

pub async fn replay(
    State(context): Shared,
    Path(id): Path<String>,
    RawQuery(query): RawQuery,
) -> Answer {
    let to = Query::strict(&query, &["to"])?
        .parsed("to", |name| operator::destination(&context.config, name))?;
    let filter = Filter {
        ids: Vec::from_iter(find(&context, &id).await?.row.id.parse().ok()),
        ..Filter::default()
    };
    let seqs = context.store.replayable(filter, to.clone()).await?;
    json(200, json!({"replayed": context.store.replay(&seqs, to, drop).await?}))
}
