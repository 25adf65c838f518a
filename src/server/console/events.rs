//! The list of events, and one event's page.

use askama::Template;
use axum::extract::{self, Path, RawQuery};
use futures_util::future::OptionFuture;
use serde::Deserialize;
use serde_json::Value;
use uuid::Uuid;

use super::{
    Answer,
    facts::Facts,
    missing, search, see, show,
    story::{self, Step, Story},
    words::{clock, notice},
};
use crate::{
    event,
    server::{Shared, query::Query},
    store::{EventDetail, EventRow, State},
    text,
};

#[derive(Template)]
#[template(path = "events.html")]
struct Events<'a> {
    query: Query<'a>,
    rows: Vec<EventRow>,
    older: Option<String>,
    problem: Option<String>,
    apps: Vec<&'a str>,
}

#[derive(Template)]
#[template(path = "event.html")]
struct Event {
    detail: EventDetail,
    /// What it means, where it is about an order.
    sentence: Option<String>,
    facts: Option<Facts>,
    order_id: Option<String>,
    /// All events of that order.
    steps: Vec<Step>,
    notice: Option<&'static str>,
    form: Uuid,
    /// The typed members, and `origin`, as paths with their values.
    typed: Vec<(String, String)>,
    origin: Vec<(String, String)>,
    payload: Option<String>,
}

pub async fn list(extract::State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
    let (context, query) = (&intake.context, Query::of(&query));
    let (mut rows, problem) = match query.filter() {
        Ok(filter) => (context.store.events(filter, query.page()).await?, None),
        Err(problem) => (Vec::new(), Some(problem)),
    };
    if let Some(typed) = query.get("seller").filter(|_| rows.is_empty())
        && let sellers = context.store.sellers_known_as(&typed).await?
        && sellers.iter().all(|it| !it.name.eq_ignore_ascii_case(&typed))
        && let Some(seller) = sellers.first()
    {
        return see(&format!("/events?{}", query.filters_with("seller", &seller.name)));
    }
    let older = query.older(&mut rows, |row| row.seq);
    if let Some(text) = query.get("q") {
        if rows.is_empty() && query.has_only("q") {
            return search::instead(&text);
        }
        EventRow::group_by_subject(&mut rows);
    }
    let apps = context.config.apps.iter().map(|app| &*app.name).collect();
    show(if problem.is_some() { 400 } else { 200 }, Events { query, rows, older, problem, apps })
}

pub async fn one(
    extract::State(intake): Shared,
    Path(id): Path<String>,
    RawQuery(query): RawQuery,
) -> Answer {
    let (store, query) = (&intake.context.store, Query::of(&query));
    let found = OptionFuture::from(id.parse().ok().map(|id| store.event(id))).await;
    let Some(mut detail) = found.transpose()?.flatten() else {
        return missing("No event has this id. Ids are remembered for 30 days.");
    };
    let mut json = detail.event.take().unwrap_or_default();
    let event = event::Event::deserialize(&json).ok();
    let named = || event.as_ref().and_then(|it| story::orders_of(it).pop());
    let order_id = detail.row.order_id().map(str::to_owned).or_else(named);
    let story =
        OptionFuture::from(order_id.as_ref().map(|id| Story::of(store, id))).await.transpose()?;
    let steps = story.as_ref().map(Story::steps).unwrap_or_default();
    // An event that only names its order shows the order as it last was.
    let is_full = story::is_fetched(&detail.row);
    let latest = story.as_ref().and_then(Story::latest).filter(|_| !is_full);
    let facts = latest.or(event.as_ref()).map(Facts::of).filter(|it| !it.rows.is_empty());

    let mut data = json.get_mut("data").map(Value::take).unwrap_or_default();
    let mut take = |name| data.as_object_mut()?.shift_remove(name);
    let payload = take("payload").map(|it| text::printable_json(&format!("{it:#}")).into_owned());
    let (mut origin, mut typed) = (Vec::new(), Vec::new());
    flatten("", &take("origin").unwrap_or_default(), &mut origin);
    flatten("", &data, &mut typed);
    let page = Event {
        sentence: steps
            .iter()
            .find(|step| step.row.seq == detail.row.seq)
            .map(|it| it.text.clone()),
        notice: query.get("replayed").map(|_| "Queued again, with the same id.").or(notice(&query)),
        form: Uuid::new_v4(),
        detail,
        facts,
        order_id,
        steps,
        typed,
        origin,
        payload,
    };
    show(200, page)
}

fn flatten(path: &str, value: &Value, rows: &mut Vec<(String, String)>) {
    let mut row = |text: &str| {
        rows.push((path.trim_start_matches('.').to_owned(), text::printable_lines(text)))
    };
    match value {
        Value::Null => {}
        Value::Object(map) => {
            map.iter().for_each(|(key, it)| flatten(&format!("{path}.{key}"), it, rows))
        }
        Value::Array(all) => {
            all.iter().enumerate().for_each(|(n, it)| flatten(&format!("{path}[{n}]"), it, rows))
        }
        Value::String(text) => row(text),
        other => row(&other.to_string()),
    }
}
