//! The refused notifications: looking at them, verifying them again, and discarding them.

use askama::Template;
use axum::extract::{Path, RawQuery, State};

use super::{
    Answer, Confirm, missing, see, show, to_the_end,
    words::{clock, notice},
};
use crate::{
    intake::{Intake, Retried, RetryError, Trust},
    notification::refusal::Reason,
    operator::{self, RefusalDetail, counted},
    server::{Shared, query::Query},
    store::{RefusalFilter, RefusalRow},
    text,
};

const NO_REASON: &str = "There is no such reason.";

#[derive(Template)]
#[template(path = "refusals.html")]
struct Refusals {
    groups: Vec<(Reason, u64)>,
    reason: Option<Reason>,
    rows: Vec<RefusalRow>,
    older: Option<String>,
    notice: Option<String>,
}

#[derive(Template)]
#[template(path = "refusal.html")]
struct Refusal {
    detail: RefusalDetail,
}

pub async fn refusals(State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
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
    let retried = count("accepted").zip(count("refused")).map(|(accepted, refused)| {
        format!(
            "Verified again: {} accepted, {refused} still refused.",
            counted(accepted, "notification")
        )
    });
    let notice = retried.or(notice(&query).map(str::to_owned));
    show(200, Refusals { groups: groups.collect(), reason, rows, older, notice })
}

pub async fn refusal(State(intake): Shared, Path(id): Path<String>) -> Answer {
    match RefusalDetail::of(&intake.context.store, &intake.context.config, id.parse().unwrap_or(0))
        .await?
    {
        Some(detail) => show(200, Refusal { detail }),
        None => missing("This refusal is no longer kept. It was retried, erased or pushed out."),
    }
}

pub async fn retry_one(State(intake): Shared, Path(id): Path<String>) -> Answer {
    retry(&intake, Vec::from_iter(id.parse().ok())).await
}

pub async fn retry_all(State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
    let Some(filter) = filter(&Query::of(&query)) else { return missing(NO_REASON) };
    retry(&intake, intake.context.store.refusal_ids(filter).await?).await
}

pub async fn ask_to_discard(State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
    let query = Query::of(&query);
    let Some(filter) = filter(&query) else { return missing(NO_REASON) };
    let ids = intake.context.store.refusal_ids(filter).await?;
    let Some(last) = ids.last() else { return see("/refused") };
    let text = "They are deleted for good. If one came from eBay, fix the cause and retry it instead, or its event is lost.";
    let action = format!("/refused/discard?{}&last={last}", query.filters());
    show(
        200,
        Confirm {
            button: format!("Discard {}", counted(ids.len(), "refusal")),
            text: text.to_owned(),
            action,
        },
    )
}

pub async fn discard(State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
    to_the_end(async move {
        let (store, query) = (&intake.context.store, Query::of(&query));
        let Some(filter) = filter(&query) else { return missing(NO_REASON) };
        let (mut ids, last) = (store.refusal_ids(filter).await?, query.last());
        ids.retain(|id| *id <= last);
        store.discard_all(&ids).await?;
        see("/refused?done=discarded")
    })
    .await
}

fn filter(query: &Query) -> Option<RefusalFilter> {
    let reason = query.parsed("reason", operator::reason).ok()?;
    Some(RefusalFilter { reason, ..RefusalFilter::default() })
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
    see(&format!("/refused?accepted={accepted}&refused={refused}"))
}
