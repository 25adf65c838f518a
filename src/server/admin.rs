//! The operator's listener: probes, metrics, the console and the API.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::{api, console, guard};
use crate::{
    http::{self, Listener, Request, Response},
    intake::Intake,
    store::Store,
};

/// The size of an ordinary notification.
const PROBE_BYTES: usize = 16 << 10;

pub async fn serve(listener: Listener, intake: Arc<Intake>, stop: CancellationToken) {
    let limits = crate::config::Limits { connections: 256, ..intake.context.config.limits };
    let api = api::Api::new(intake.context.clone());
    let handle = move |request: Request| {
        let (intake, api) = (intake.clone(), api.clone());
        async move {
            let is_api = request.uri().path().starts_with("/api/");
            guard::harden(if is_api {
                api.handle(request).await
            } else {
                handle(&intake, request).await
            })
        }
    };
    listener.serve(limits, stop, handle).await;
}

async fn readiness(store: &Store) -> Response {
    // Behind a load balancer, no notification comes to show that there is room again.
    if !store.is_writable() && store.try_write(PROBE_BYTES).await.is_err() {
        return http::plain(503, "the store cannot save a notification");
    }
    // A load balancer must go on sending while there is any room, so this is still a 200.
    http::plain(
        200,
        if store.is_low_on_space() { "ready, but the store is low on space" } else { "ready" },
    )
}

async fn handle(intake: &Intake, request: Request) -> Response {
    let (store, head) = (&intake.context.store, request.into_parts().0);
    let path = head.uri.path().trim_end_matches('/');
    match path {
        "/healthz" => return http::plain(200, "ok"),
        "/readyz" => return readiness(store).await,
        _ => {}
    }
    if let Some(refusal) = guard::check(&intake.context.config.admin, &head.headers).await {
        return refusal;
    }
    let answer = match path {
        "/metrics" => (store.status().await.map_err(Into::into)).map(|status| {
            let text = intake.context.metrics.render(&status, store.is_writable());
            http::answer(200, "text/plain; version=0.0.4; charset=utf-8", text)
        }),
        _ => console::route(intake, &head.method, path, head.uri.query().unwrap_or_default()).await,
    };
    answer.unwrap_or_else(|error| http::plain(503, &error.to_string()))
}
