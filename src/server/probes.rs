//! What supervisors, load balancers and Prometheus ask.

use axum::extract::State;
use tokio::time::timeout;

use super::Shared;
use crate::{
    http::{self, Response},
    intake::DEADLINE,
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
    let context = &intake.context;
    match context.store.status().await {
        Ok(status) => {
            let text = context.metrics.render(&status, context.store.is_writable());
            http::answer(200, "text/plain; version=0.0.4; charset=utf-8", text)
        }
        Err(error) => http::plain(503, &error.to_string()),
    }
}
