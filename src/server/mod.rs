//! The routes, and the two listeners that serve them: the public one for eBay, and the admin one for
//! the operator and the application.

mod api;
mod consent;
mod console;
mod guard;
mod probes;
mod public;
mod query;

use std::sync::Arc;

use axum::{
    Router,
    middleware::{from_fn_with_state, map_response},
    routing::{any, get},
};
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use self::public::Notifications;
use crate::{
    config::Limits,
    context::MAX_CALLS,
    http::{Listener, Request},
    intake::Intake,
    notification::refusal::Reason,
};

/// Calls to eBay leave 256 for all else.
const ADMIN_CONNECTIONS: usize = MAX_CALLS + 256;

type Shared = axum::extract::State<Arc<Intake>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Public,
    Admin,
    /// The console alone, beside gateways that run elsewhere.
    Console,
}

fn router(side: Side, intake: Arc<Intake>) -> Router {
    let routes = match side {
        // eBay's paths come from the settings, and may hold anything.
        Side::Public => {
            let notifications = Arc::new(Notifications::new(intake.clone()));
            let receive = move |request| async move { notifications.handle(request).await };
            let health = get(probes::health).fallback(receive.clone());
            let routes = Router::new().route("/healthz", health.clone()).route("/healthz/", health);
            let shared = intake
                .context
                .config
                .admin
                .public_api
                .then(|| for_applications(&intake).layer(map_response(guard::harden)));
            shared.into_iter().fold(routes, Router::merge).fallback(receive)
        }
        Side::Admin => console::routes()
            .route("/metrics", any(probes::metrics))
            .layer(from_fn_with_state(intake.clone(), guard::admit))
            .route("/healthz", any(probes::health))
            .merge(for_applications(&intake))
            .layer(map_response(guard::harden)),
        Side::Console => console::routes()
            .layer(from_fn_with_state(intake.clone(), guard::admit))
            .layer(map_response(guard::harden)),
    };
    routes.with_state(intake)
}

fn for_applications(intake: &Intake) -> Router<Arc<Intake>> {
    api::routes(&intake.context).route("/readyz", any(probes::readiness))
}

pub async fn serve(
    mut listener: Listener,
    side: Side,
    intake: Arc<Intake>,
    stop: CancellationToken,
) {
    let (mut limits, router) = (intake.context.config.limits, router(side, intake.clone()));
    match side {
        Side::Public => {
            listener.on_overload =
                Box::new(move || intake.record_refusal(None, &Reason::Overloaded.into()))
        }
        Side::Admin | Side::Console => limits = Limits { connections: ADMIN_CONNECTIONS, ..limits },
    }
    let has_tls = listener.tls.is_some();
    let handle = move |mut request: Request| {
        if has_tls && request.uri().path().starts_with("/api/") {
            request.extensions_mut().insert(api::OverTls);
        }
        let answer = router.clone().oneshot(if side != Side::Public {
            without_last_slash(request)
        } else {
            request
        });
        async {
            let Ok(answer) = answer.await;
            answer
        }
    };
    listener.serve(limits, stop, handle).await;
}

/// To eBay, and so to the API, a slash at the end matters.
fn without_last_slash(mut request: Request) -> Request {
    let (path, query) = (request.uri().path(), request.uri().query().unwrap_or_default());
    if path.ends_with('/')
        && !path.starts_with("/api/")
        && let Ok(uri) = format!("/{}?{query}", path.trim_matches('/')).parse()
    {
        *request.uri_mut() = uri;
    }
    request
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{config::Config, context::Context, store::Store};

    #[tokio::test]
    async fn a_writer_that_has_died_fails_the_health_check() {
        let (_dir, store) = Store::temporary();
        let context = Context::new(Config::from_toml("").unwrap(), store.clone()).await.unwrap();
        let intake = Arc::new(Intake::new(context));
        for expected in [200, 503] {
            for side in [Side::Public, Side::Admin] {
                let request =
                    hyper::Request::get("/healthz").body(axum::body::Body::empty()).unwrap();
                assert_eq!(
                    router(side, intake.clone()).oneshot(request).await.unwrap().status(),
                    expected
                );
            }
            store.crash_writer().await;
        }
    }
}
