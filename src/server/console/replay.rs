//! Sending events again. Many are replayed only from a page that shows them and their count, and each form acts once.

use askama::Template;
use axum::extract::{Path, RawQuery, State};
use uuid::Uuid;

use super::{
    Answer, Failure, Missing, missing, see, show, to_the_end,
    words::{clock, encoded},
};
use crate::{
    config::Destination,
    operator::{self, counted},
    server::{Shared, query::Query},
    store::{EventRow, Filter, Page, Store},
};

const ROWS_SHOWN: usize = 50;
const INVALID: Missing =
    Missing { title: "Nothing was replayed", text: "The filter or the destination is not valid." };

#[derive(Template)]
#[template(path = "replay.html")]
struct Question<'a> {
    query: Query<'a>,
    count: usize,
    /// The count, with its noun.
    events: String,
    rows: Vec<EventRow>,
    /// Where there are several, each with its own count.
    destinations: Vec<(String, usize)>,
    /// The address to post to, which names no event that came after this page.
    action: String,
}

pub async fn ask(State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
    let (store, query) = (&intake.context.store, Query::of(&query));
    let Ok(filter) = query.filter() else { return see(&format!("/events?{}", query.filters())) };
    let seqs = store.replayable(filter.clone(), None).await?;
    let last = seqs.last().copied().unwrap_or(0);
    // A span such as `2h` must not move while the page is open.
    let times = [("since", filter.since), ("until", filter.until)].into_iter();
    let times = String::from_iter(
        times.filter_map(|(name, time)| Some(format!("{name}={}&", encoded(&time?.to_string())))),
    );
    let action =
        format!("/events/replay?{times}{}&last={last}&form={}", query.filters(), Uuid::new_v4());
    let (all, mut destinations) = (intake.context.config.destinations(), Vec::new());
    for Destination { name, .. } in all.iter().filter(|_| all.len() > 1) {
        let own = store.replayable(filter.clone(), Some(name.clone())).await?;
        destinations.push((name.clone(), own.partition_point(|seq| *seq <= last)));
    }
    let mut rows = store.events(filter, Page { before: last + 1, limit: 4 * ROWS_SHOWN }).await?;
    rows.retain(|row| seqs.binary_search(&row.seq).is_ok());
    rows.truncate(ROWS_SHOWN);
    show(
        200,
        Question {
            query,
            count: seqs.len(),
            events: counted(seqs.len(), "event"),
            rows,
            destinations,
            action,
        },
    )
}

pub async fn all(State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
    to_the_end(async move {
        let (store, query) = (&intake.context.store, Query::of(&query));
        let to = query.parsed("to", |name| operator::destination(&intake.context.config, name));
        let (Ok(filter), Ok(to)) = (query.filter(), to) else { return show(400, INVALID) };
        let outcome = match replay(store, &query, filter, to).await? {
            Some(count) => format!("replayed={count}"),
            None => "done=repeated".to_owned(),
        };
        see(&format!("/events?{}&{outcome}", query.filters()))
    })
    .await
}

pub async fn one(
    State(intake): Shared,
    Path(id): Path<String>,
    RawQuery(query): RawQuery,
) -> Answer {
    let Ok(id) = id.parse::<Uuid>() else { return missing("No event has this id.") };
    to_the_end(async move {
        let filter = Filter { ids: vec![id], ..Filter::default() };
        let outcome = match replay(&intake.context.store, &Query::of(&query), filter, None).await? {
            Some(0) => "done=no_replay",
            Some(_) => "replayed=1",
            None => "done=repeated",
        };
        see(&format!("/events/{id}?{outcome}"))
    })
    .await
}

/// How many events it has queued. `None` if this form has been sent before.
async fn replay(
    store: &Store,
    query: &Query<'_>,
    filter: Filter,
    to: Option<String>,
) -> Result<Option<usize>, Failure> {
    let mut seqs = store.replayable(filter, to.clone()).await?;
    let last = query.last();
    seqs.retain(|seq| *seq <= last);
    if let Ok(form) = query.text("form").parse()
        && !store.claim_form(form).await?
    {
        return Ok(None);
    }
    Ok(Some(store.replay(&seqs, to, drop).await?))
}
