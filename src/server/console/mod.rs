//! The console's routes. Only a POST changes anything, and it then leads back to a page. The templates
//! escape every value, and no page has a script.

mod events;
mod facts;
mod lists;
mod orders;
mod overview;
mod refusals;
mod replay;
mod search;
mod story;
mod words;

use std::sync::Arc;

use askama::Template;
use axum::{
    Router,
    response::IntoResponse,
    routing::{get, post},
};

use crate::{
    http::{self, Response},
    intake::Intake,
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

#[derive(Template)]
#[template(path = "missing.html")]
struct Missing {
    title: &'static str,
    text: &'static str,
}

/// Asks before something is deleted. Its button posts to `action`.
#[derive(Template)]
#[template(path = "confirm.html")]
struct Confirm {
    button: String,
    text: String,
    action: String,
}

pub fn routes() -> Router<Arc<Intake>> {
    let style =
        async || http::answer(200, "text/css", include_str!("../../../templates/style.css"));
    let nowhere = async || missing("There is no such page.");
    Router::new()
        .route("/", get(overview::page))
        .route("/style.css", get(style))
        .route("/search", get(search::page))
        .route("/recovered", post(overview::recovered))
        .route("/destinations/{name}/resume", post(overview::resume))
        .route(
            "/destinations/{name}/discard",
            get(overview::ask_to_discard).post(overview::discard),
        )
        .route("/events", get(events::list))
        .route("/events/replay", get(replay::ask).post(replay::all))
        .route("/events/{id}", get(events::one))
        .route("/events/{id}/replay", post(replay::one))
        .route("/orders", get(orders::list))
        .route("/orders/{id}", get(orders::one))
        .route("/orders/{id}/shipments/{shipment}/withdraw", post(orders::withdraw))
        .route("/stock", get(lists::stock))
        .route("/refused", get(refusals::refusals))
        .route("/refused/retry", post(refusals::retry_all))
        .route("/refused/discard", get(refusals::ask_to_discard).post(refusals::discard))
        .route("/refused/{id}", get(refusals::refusal))
        .route("/refused/{id}/retry", post(refusals::retry_one))
        .route("/sellers", get(lists::sellers))
        .route("/erasures", get(lists::erasures))
        .route("/setup", get(lists::setup))
        .method_not_allowed_fallback(nowhere)
        .fallback(nowhere)
}

/// A task of its own finishes even if the browser stops waiting, as it does at a second click.
async fn to_the_end(action: impl Future<Output = Answer> + Send + 'static) -> Answer {
    tokio::spawn(action).await?
}

fn show(status: u16, page: impl Template) -> Answer {
    Ok(http::answer(status, "text/html; charset=utf-8", page.render()?))
}

fn missing(text: &'static str) -> Answer {
    show(404, Missing { title: "Not found", text })
}

fn see(location: &str) -> Answer {
    Ok(http::with_header(http::plain(303, "done"), "location", location))
}
