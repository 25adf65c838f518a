//! The first page: each problem with a link, and with a button where the console has the cure.

use askama::Template;
use axum::extract::{Path, RawQuery, State};
use uuid::Uuid;

use super::{
    Answer, Confirm, Failure, missing,
    orders::{ShipmentRow, shipment_rows},
    see, show, to_the_end,
    words::{age, clock, encoded, notice, size},
};
use crate::{
    context::Context,
    operator::{Health, Problem, Subject, counted, is_removed},
    server::{Shared, query::Query},
    store::{DestinationStatus, EventRow, Filter, Hour, Page},
};

/// How many shipments stand below their problem, and among how many of the newest they are sought.
const SHIPMENTS_SHOWN: usize = 3;
const SHIPMENTS_READ: usize = 200;

#[derive(Template)]
#[template(path = "overview.html")]
struct Overview {
    health: Health,
    attention: Vec<ProblemRow>,
    warnings: Vec<ProblemRow>,
    chart: Chart,
    rows: Vec<EventRow>,
    notice: Option<&'static str>,
}

/// A label, and an address.
type Control = (&'static str, String);

struct ProblemRow {
    text: String,
    links: Vec<Control>,
    /// It posts to its address.
    button: Option<Control>,
    shipments: Vec<ShipmentRow>,
}

struct Chart {
    hours: Vec<Hour>,
    /// The count at which a bar has the full height.
    top: u64,
}

impl Chart {
    fn of(hours: Vec<Hour>) -> Self {
        Self { top: hours.iter().map(|it| it.events + it.refused).max().unwrap_or(0), hours }
    }

    /// Out of 100.
    fn height(&self, count: &u64) -> u64 {
        (count * 100).div_ceil(self.top.max(1))
    }
}

impl ProblemRow {
    fn of(problem: &Problem, unsent: &[ShipmentRow]) -> Self {
        let to = |label, address: &str| (label, address.to_owned());
        let waiting = to("Show what waits", "/events?state=waiting");
        let (links, button) = match &problem.subject {
            Subject::Settings => (vec![to("Show the set-up", "/setup")], None),
            Subject::Restore => (
                vec![to("Show the sellers", "/sellers")],
                Some(to("I have done these steps", "/recovered")),
            ),
            Subject::Events(state) => {
                (vec![("Show the events", format!("/events?state={}", state.as_str()))], None)
            }
            Subject::FailingEvent(id) => (
                vec![("Show the event", format!("/events/{id}"))],
                Some(("Try it now", format!("/events/{id}/replay?form={}", Uuid::new_v4()))),
            ),
            Subject::HeldWebhook(name) => (
                vec![waiting],
                Some(("Resume now", format!("/destinations/{}/resume", encoded(name)))),
            ),
            Subject::RemovedDestination(name) => (
                vec![
                    waiting,
                    ("Give them up…", format!("/destinations/{}/discard", encoded(name))),
                ],
                None,
            ),
            Subject::Refusals => (
                vec![to("Show the refusals", "/refused"), to("Discard them…", "/refused/discard")],
                None,
            ),
            Subject::Fetches => (vec![to("Show the orders that wait", "/orders#fetches")], None),
            Subject::Shipments(_) => (vec![to("Show all shipments", "/orders#shipments")], None),
            Subject::Stock(state) => {
                (vec![("Show why", format!("/stock?state={}", state.as_str()))], None)
            }
            Subject::Sellers => (vec![to("Show the sellers", "/sellers")], None),
        };
        let is_meant = |row: &&ShipmentRow| matches!(problem.subject, Subject::Shipments(state) if state == row.shipment.state);
        let shipments = unsent.iter().filter(is_meant).take(SHIPMENTS_SHOWN).cloned().collect();
        Self { text: problem.text.clone(), links, button, shipments }
    }
}

pub async fn page(State(intake): Shared, RawQuery(query): RawQuery) -> Answer {
    let (store, config) = (&intake.context.store, &intake.context.config);
    let health = Health::of(store, config).await?;
    let unsent = shipment_rows(store, store.unsent_shipments(SHIPMENTS_READ).await?).await?;
    let [attention, warnings] = [&health.attention, &health.warnings]
        .map(|all| all.iter().map(|problem| ProblemRow::of(problem, &unsent)).collect());
    let (chart, notice) = (Chart::of(store.hours().await?), notice(&Query::of(&query)));
    let rows = store.events(Filter::default(), Page::first(8)).await?;
    show(200, Overview { health, attention, warnings, chart, rows, notice })
}

pub async fn recovered(State(intake): Shared) -> Answer {
    intake.context.store.end_restore().await?;
    see("/?done=recovered")
}

pub async fn resume(State(intake): Shared, Path(name): Path<String>) -> Answer {
    to_the_end(async move {
        intake.context.store.resume(name).await?;
        see("/?done=resumed")
    })
    .await
}

pub async fn ask_to_discard(State(intake): Shared, Path(name): Path<String>) -> Answer {
    let Some(destination) = removed(&intake.context, &name).await? else {
        return missing("Nothing is owed to a removed destination of this name.");
    };
    let text =
        format!("`{name}` has never received them. To keep them, put it back into the settings.");
    let button = format!("Give up {}", counted(destination.owed(), "event"));
    show(200, Confirm { button, text, action: format!("/destinations/{}/discard", encoded(&name)) })
}

pub async fn discard(State(intake): Shared, Path(name): Path<String>) -> Answer {
    to_the_end(async move {
        if removed(&intake.context, &name).await?.is_none() {
            return see("/");
        }
        intake.context.store.discard_owed(name).await?;
        see("/?done=discarded")
    })
    .await
}

async fn removed(context: &Context, name: &str) -> Result<Option<DestinationStatus>, Failure> {
    let mut all = context.store.status().await?.destinations.into_iter();
    Ok(all.find(|it| it.name == name && is_removed(it, &context.config)))
}
