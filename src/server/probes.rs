//! What supervisors, load balancers and Prometheus ask.

use axum::extract::State;
use tokio::time::timeout;

use super::Shared;
use crate::{
    context::Context,
    http::{self, Response},
    intake::DEADLINE,
    store,
};

pub async fn health(State(intake): Shared) -> Response {
    match intake.context.store.is_alive() {
        true => http::plain(200, "ok"),
        false => http::plain(503, "the store's writer has ended; restart baygate"),
    }
}

pub async fn readiness(State(intake): Shared) -> Response {
    let store = &intake.context.store;
    if !matches!(timeout(DEADLINE, store.check_writable()).await, Ok(Ok(()))) {
        return http::plain(503, "the store cannot save a notification");
    }
    // A load balancer must go on sending while there is any room, so this is still a 200.
    http::plain(
        200,
        if store.is_low_on_space() { "ready, but the store is low on space" } else { "ready" },
    )
}

pub async fn metrics(State(intake): Shared) -> Response {
    let rendered = render_metrics(&intake.context).await;
    rendered.unwrap_or_else(|error| http::plain(503, &error.to_string()))
}

pub async fn render_metrics(context: &Context) -> Result<Response, store::Error> {
    let text = context.metrics.render(&context.store.status().await?, context.store.is_writable());
    Ok(http::answer(200, "text/plain; version=0.0.4; charset=utf-8", text))
}
