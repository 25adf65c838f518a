//! The API for the user's application. `schemas/openapi.json` describes it.

mod calls;
mod erasures;
mod events;
mod listings;
mod orders;
mod problem;
mod sellers;
mod stock;

use std::sync::Arc;

use axum::{
    Router,
    extract::State,
    middleware::{Next, from_fn_with_state},
    routing::{any, delete, get, post},
};
use hyper::HeaderMap;
use serde::Serialize;

use self::problem::Problem;
use super::query::Query;
use crate::{
    context::Context,
    ebay::Client,
    http::{self, Budget, Request, Response},
    jobs::Panicked,
    model::Seller,
    operator::ErasureCheck,
    secret::Fingerprint,
};

const MAX_BODY: usize = 64 << 10;
const MAX_STOCK_BODY: usize = 1 << 20;
/// The rows of a page, unless `limit` says otherwise, and the most that it may ask for.
const USUAL_ROWS: usize = 100;
const MAX_ROWS: usize = 1000;

type Answer = Result<Response, Problem>;
type Shared = State<Arc<Context>>;

/// Marks a request that has come to the gateway's own TLS listener.
#[derive(Clone, Copy)]
pub struct OverTls;

pub fn routes<S>(context: &Arc<Context>) -> Router<S> {
    let unknown = |status| {
        async move || {
            Problem::new(status, "the API has no such path and method; see schemas/openapi.json")
        }
    };
    Router::new()
        .route("/api/v1/sellers", get(sellers::list))
        .route(
            "/api/v1/sellers/{name}",
            get(sellers::show).put(sellers::put).delete(sellers::delete),
        )
        .route("/api/v1/sellers/{name}/consent", post(sellers::consent))
        .route("/api/v1/sellers/{name}/token", post(calls::lend))
        .route("/api/v1/sellers/{name}/orders", get(orders::list))
        .route("/api/v1/sellers/{name}/orders/{id}", get(orders::show))
        .route(
            "/api/v1/sellers/{name}/orders/{id}/shipments",
            get(orders::shipments).post(orders::ship),
        )
        .route(
            "/api/v1/sellers/{name}/orders/{id}/shipments/{shipment_id}",
            delete(orders::withdraw),
        )
        .route("/api/v1/sellers/{name}/listings", get(listings::list))
        .route("/api/v1/sellers/{name}/listings/{item_id}", get(listings::show))
        .route("/api/v1/sellers/{name}/stock", get(stock::list).post(stock::set))
        .route("/api/v1/status", get(events::status))
        .route("/api/v1/metrics", get(events::metrics))
        .route(erasures::CHECK, post(erasures::check))
        .route("/api/v1/events", get(events::list))
        .route("/api/v1/events/{id}", get(events::show))
        .route("/api/v1/events/{id}/replay", post(events::replay))
        .route("/api/{*rest}", any(unknown(404)))
        .method_not_allowed_fallback(unknown(405))
        .route_layer(from_fn_with_state(context.clone(), admit))
        // These read their own bodies, and take the token wherever a client of eBay's puts one.
        .route("/api/v1/sellers/{name}/ebay/{*path}", any(calls::as_seller))
        .route("/api/v1/ebay/{*path}", any(calls::as_application))
        .with_state(context.clone())
}

/// Checks the token, reads the body, and makes sure that every refusal is a [`Problem`].
async fn admit(State(context): Shared, request: Request, next: Next) -> Answer {
    let (head, body) = request.into_parts();
    authorize(&context, token_after("bearer", &head.headers))?;
    let most = match head.uri.path() {
        erasures::CHECK => ErasureCheck::MAX_BYTES,
        path if head.method == hyper::Method::POST && path.ends_with("/stock") => MAX_STOCK_BODY,
        _ => MAX_BODY,
    };
    let budget = Budget::new(most);
    let body = http::read_body(body, most, context.config.limits.request_time, &budget).await;
    let (body, _) = body.map_err(|why| {
        Problem::new(
            why.status(),
            format_args!(
                "the body must be at most {} KiB, and arrive whole and in time",
                most >> 10
            ),
        )
    })?;
    // A task of its own finishes a change even if the caller stops waiting.
    let answer = tokio::spawn(next.run(Request::from_parts(head, body.into())))
        .await
        .map_err(|_| Problem::new(500, Panicked))?;
    if answer.status().is_client_error()
        && http::header(answer.headers(), "content-type") != Some(problem::MEDIA_TYPE)
    {
        return Err(Problem::new(
            answer.status().as_u16(),
            "the path must be UTF-8, such as /api/v1/sellers/shop; see schemas/openapi.json",
        ));
    }
    Ok(answer)
}

/// A browser sends no bearer token by itself, so the console's checks of host and origin are not needed.
fn authorize<'a>(
    context: &Context,
    sent: impl IntoIterator<Item = &'a str>,
) -> Result<(), Problem> {
    let Some(token) = &context.config.admin.api_token else {
        return Err(Problem::new(404, "the API is off; set `admin.api_token`"));
    };
    let is_right =
        sent.into_iter().any(|it| Fingerprint::of(it.trim().as_bytes()) == token.fingerprint());
    if is_right {
        Ok(())
    } else {
        Err(Problem::new(401, "give `admin.api_token` as a bearer token"))
    }
}

fn token_after<'a>(scheme: &str, headers: &'a HeaderMap) -> Option<&'a str> {
    let (sent_scheme, token) = http::header(headers, "authorization")?.split_once(' ')?;
    sent_scheme.eq_ignore_ascii_case(scheme).then_some(token)
}

/// The seller of this name, with the client of the app that `query` names.
async fn seller<'a>(
    context: &'a Context,
    name: &str,
    query: Query<'_>,
) -> Result<(&'a Client, Seller), Problem> {
    let ebay = context.select_one(query.get("app").as_deref())?;
    Ok((ebay, crate::sellers::find(&context.store, ebay, name).await?))
}

fn json(status: u16, value: impl Serialize) -> Answer {
    Ok(http::answer(
        status,
        "application/json",
        serde_json::to_vec(&value).map_err(|error| Problem::new(500, error))?,
    ))
}

fn number(query: Query, name: &str) -> Result<Option<i64>, Problem> {
    Ok(query.parsed(name, |text| {
        text.parse()
            .map_err(|_| "must be a number from the `next` of a page, such as 50".to_owned())
    })?)
}

fn limit(query: Query, usual: usize, most: usize) -> Result<usize, Problem> {
    let parse = |text: &str| {
        text.parse()
            .ok()
            .filter(|it| (1..=most).contains(it))
            .ok_or(format!("must be from 1 to {most}"))
    };
    Ok(query.parsed("limit", parse)?.unwrap_or(usual))
}

/// The path of the next page, which differs from this one in the parameter `name`.
fn next_page(path: &str, query: Query, name: &str, position: impl ToString) -> String {
    let kept = url::form_urlencoded::parse(query.0.as_bytes()).filter(|(key, _)| key != name);
    let mut query = url::form_urlencoded::Serializer::new(String::new());
    format!("{path}?{}", query.extend_pairs(kept).append_pair(name, &position.to_string()).finish())
}
