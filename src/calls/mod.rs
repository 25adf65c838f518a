//! The application's own calls to eBay: the proxy, and lending an access token. No body is stored or logged.

mod screen;

use std::time::Duration;

use axum::body::{Body, HttpBody};
use futures_util::{StreamExt, TryStreamExt, stream};
use http_body_util::Limited;
use hyper::{HeaderMap, header::CONTENT_LENGTH};
use serde::Serialize;

use self::screen::Screen;
use crate::{
    config::Calls,
    context::Context,
    ebay::{
        self, Client,
        forward::{Forwarded, Payload, Reply},
        routes::{self, Forbidden, Style},
    },
    event::Timestamp,
    http::{self, Request, Response},
    model::{Seller, quota::Purpose},
    notification::refusal::Reason,
};

/// A longer body is streamed.
const MAX_WHOLE: usize = 1 << 20;
pub const MAX_BODY: u64 = 256 << 20;
const MAX_ANSWER: usize = 2 << 30;
const LEND_AT_LEAST: Duration = Duration::from_mins(5);

/// These pass, and those that begin with `x-ebay-c-`.
const REQUEST_HEADERS: [&str; 12] = [
    "accept",
    "accept-charset",
    "accept-language",
    "content-language",
    "content-range",
    "content-type",
    "if-match",
    "range",
    "x-ebay-api-call-name",
    "x-ebay-api-compatibility-level",
    "x-ebay-api-detail-level",
    "x-ebay-api-siteid",
];
/// The Trading API's bodies have to be read here, so these pass only to the others.
const ENCODING_HEADERS: [&str; 2] = ["accept-encoding", "content-encoding"];
const ANSWER_HEADERS: [&str; 12] = [
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-length",
    "content-range",
    "content-type",
    "etag",
    "last-modified",
    "location",
    "retry-after",
    "rlogid",
    "x-ebay-request-id",
];

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("calls to eBay are off; add the table `[apps.{0}.calls]`")]
    Off(String),
    #[error("tokens are not lent; set `apps.{0}.calls.lend_tokens = true`")]
    NotLending(String),
    #[error(
        "this needs an OAuth token, and the seller has an Auth'n'Auth token; connect the seller again"
    )]
    NoOauth,
    #[error("the seller is suspended, because eBay rejects the token; connect the seller again")]
    Suspended,
    #[error(transparent)]
    Forbidden(#[from] Forbidden),
    #[error("too many calls to eBay are under way; try again")]
    Busy,
    #[error(
        "the body must arrive whole and in time. Over 1 MiB it needs a Content-Length, of at most 256 MiB"
    )]
    Body(Reason),
    #[error(transparent)]
    Ebay(#[from] ebay::Error),
}

#[derive(Serialize)]
pub struct Loan {
    access_token: String,
    expires_at: Timestamp,
    /// Empty where eBay has not said.
    scopes: Vec<String>,
}

pub fn settings(ebay: &Client) -> Result<&Calls, Error> {
    ebay.app.calls.as_ref().ok_or_else(|| Error::Off(ebay.app.name.clone()))
}

fn grant(ebay: &Client, seller: &Seller) -> Result<ebay::Grant, Error> {
    match seller {
        _ if !seller.token.credential.is_oauth() => Err(Error::NoOauth),
        Seller { suspended_at: Some(_), .. } => Err(Error::Suspended),
        _ => Ok(ebay.grant(seller, Purpose::Application)),
    }
}

pub async fn lend(context: &Context, ebay: &Client, seller: &Seller) -> Result<Loan, Error> {
    if !settings(ebay)?.lend_tokens {
        return Err(Error::NotLending(ebay.app.name.clone()));
    }
    let lent = ebay.lend(&grant(ebay, seller)?, LEND_AT_LEAST).await;
    let (token, expires_at) = check_if_rejected(context, Some(seller), lent).await?;
    Ok(Loan {
        access_token: token.expose().to_owned(),
        expires_at,
        scopes: seller.token.scopes.clone().unwrap_or_default(),
    })
}

/// Sends a request to `path` at eBay, with the seller's token or, with no seller, the application's.
pub async fn forward(
    context: &Context,
    ebay: &Client,
    seller: Option<&Seller>,
    path: &str,
    request: Request,
) -> Result<Response, Error> {
    settings(ebay)?;
    let (head, body) = request.into_parts();
    let (query, call_name) =
        (head.uri.query(), http::header(&head.headers, "x-ebay-api-call-name"));
    let route = routes::find(&ebay.app, &head.method, path, query, call_name)?;
    let grant =
        seller.map_or_else(|| Ok(ebay.own_grant(Purpose::Application)), |it| grant(ebay, it))?;
    let encodings = if route.style == Style::Trading { &[][..] } else { &ENCODING_HEADERS };
    let mut headers = passing(&head.headers, &[&REQUEST_HEADERS, encodings].concat());
    let screen = Screen::new(context.config.admin.api_token.as_ref(), route.style);
    screen.check_head(&route.url, &headers)?;

    let turn = context.calls.clone().try_acquire_owned().map_err(|_| Error::Busy)?;
    let (length, payload, _share) = match body.size_hint().exact() {
        Some(length) if length > MAX_BODY => return Err(Error::Body(Reason::TooLarge)),
        Some(length) if length > MAX_WHOLE as u64 => {
            (length, Payload::Streamed(reqwest::Body::wrap_stream(screen.stream(body))), None)
        }
        _ => {
            let read = http::read_body(
                body,
                MAX_WHOLE,
                context.config.limits.request_time,
                &context.call_bytes,
            )
            .await;
            let (body, share) = read.map_err(Error::Body)?;
            screen.check(&body)?;
            (body.len() as u64, Payload::Whole(body), Some(share))
        }
    };
    if length > 0 || !head.method.is_safe() {
        headers.insert(CONTENT_LENGTH, length.into());
    }
    let reply = ebay
        .forward(&grant, &Forwarded { method: head.method, route: &route, headers }, payload)
        .await;
    screen.verdict()?;
    let Reply { start, rest, .. } = check_if_rejected(context, seller, reply).await?;

    let mut response = Response::default();
    (*response.status_mut(), *response.headers_mut()) =
        (rest.status(), passing(rest.headers(), &ANSWER_HEADERS));
    // The call keeps its turn until the last byte has been passed on.
    let chunks =
        stream::iter([Ok(start)]).chain(rest.bytes_stream()).inspect_ok(move |_| _ = &turn);
    *response.body_mut() = Body::new(Limited::new(Body::from_stream(chunks), MAX_ANSWER));
    Ok(response)
}

/// The first value of each header that may pass.
fn passing(headers: &HeaderMap, names: &[&str]) -> HeaderMap {
    let listed = headers
        .keys()
        .filter(|name| names.contains(&name.as_str()) || name.as_str().starts_with("x-ebay-c-"));
    listed.filter_map(|name| Some((name.clone(), headers.get(name)?.clone()))).collect()
}

/// No call suspends a seller. A refresh token that eBay refuses only has the gateway check it.
async fn check_if_rejected<T>(
    context: &Context,
    seller: Option<&Seller>,
    answer: Result<T, ebay::Error>,
) -> Result<T, Error> {
    if let (Err(ebay::Error::Credential), Some(seller @ Seller { check: None, .. })) =
        (&answer, seller)
    {
        // The next call asks again.
        let _ = context.store.check_token_at(seller, Timestamp(context.now())).await;
    }
    Ok(answer?)
}
