//! The application's own calls to eBay: the proxy, and lending an access token. No body is stored or logged.

mod links;
mod screen;

use std::time::Duration;

use axum::body::{Body, HttpBody};
use futures_util::{StreamExt, TryStreamExt, stream};
use http_body_util::Limited;
use hyper::{
    HeaderMap,
    header::{ACCEPT_ENCODING, ACCEPT_LANGUAGE, CONTENT_LENGTH, LOCATION},
};
use serde::Serialize;
use tokio::{sync::OwnedSemaphorePermit, time::timeout};

use self::{
    links::{Links, MAX_REWRITTEN},
    screen::Screen,
};
use crate::{
    config::Calls,
    context::Context,
    ebay::{
        self, Client,
        forward::{Forwarded, Payload, Reply},
        graphql,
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
const SMALL_ANSWER: usize = 128 << 10;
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
/// These pass only where the gateway does not have to read the body.
const ENCODING_HEADERS: [&str; 2] = ["accept-encoding", "content-encoding"];
const ANSWER_HEADERS: [&str; 13] = [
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
    "x-ebay-security-signature",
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
/// `base` is the address by which the client has come, up to `path`.
pub async fn forward(
    context: &Context,
    ebay: &Client,
    seller: Option<&Seller>,
    (base, path): (Option<&str>, &str),
    request: Request,
) -> Result<Response, Error> {
    let settings = settings(ebay)?;
    let links = base.filter(|_| settings.rewrite_links).map(|base| Links { app: &ebay.app, base });
    let (head, body) = request.into_parts();
    let (query, call_name) =
        (head.uri.query(), http::header(&head.headers, "x-ebay-api-call-name"));
    let mut route = routes::find(&ebay.app, &head.method, path, query, call_name)?;
    if route.style == Style::Trading && ebay.has_own_limit(call_name.unwrap_or_default()).await {
        route.api = None;
    }
    let grant = match seller {
        Some(seller) => grant(ebay, seller)?,
        None => ebay.proxy_grant(&settings.application_scopes).await?,
    };
    let encodings = if route.style.reports_in_body() { &[][..] } else { &ENCODING_HEADERS };
    let mut headers = passing(&head.headers, &[&REQUEST_HEADERS, encodings].concat());
    if links.is_some() {
        headers.remove(ACCEPT_ENCODING);
    }
    // Node's `fetch` adds this unasked, and eBay refuses it.
    if http::header(&headers, "accept-language") == Some("*") {
        headers.remove(ACCEPT_LANGUAGE);
    }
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
    if let (Style::GraphQl, Payload::Whole(body)) = (route.style, &payload) {
        let root_fields = graphql::root_fields(body);
        route.needs_signature = graphql::needs_signature(&root_fields);
        ebay.spend_fields(&root_fields, Purpose::Application).await?;
    }
    let reply = ebay
        .forward(&grant, &Forwarded { method: head.method, route: &route, headers }, payload)
        .await;
    screen.verdict()?;
    let mut reply = check_if_rejected(context, seller, reply).await?;
    if route.style == Style::GraphQl {
        ebay.note_graphql_answer(&reply.start);
    }

    let mut headers = passing(reply.rest.headers(), &ANSWER_HEADERS);
    let room = match links {
        Some(links) => rewrite(context, &links, &mut reply, &mut headers).await?,
        None => None,
    };
    let (mut response, Reply { start, rest, .. }) = (Response::default(), reply);
    (*response.status_mut(), *response.headers_mut()) = (rest.status(), headers);
    // The call keeps its turn until the last byte has been passed on.
    let chunks = stream::iter([Ok(start.into())])
        .chain(rest.bytes_stream())
        .inspect_ok(move |_| _ = (&turn, &room));
    *response.body_mut() = Body::new(Limited::new(Body::from_stream(chunks), MAX_ANSWER));
    Ok(response)
}

/// A large answer waits for room, and keeps it until it has been passed on.
async fn rewrite(
    context: &Context,
    links: &Links<'_>,
    reply: &mut Reply,
    headers: &mut HeaderMap,
) -> Result<Option<OwnedSemaphorePermit>, ebay::Error> {
    let location =
        http::header(headers, "location").and_then(|link| links.rewrite(link)?.parse().ok());
    if let Some(location) = location {
        headers.insert(LOCATION, location);
    }
    if !http::header(headers, "content-type").is_some_and(|it| it.to_lowercase().contains("json")) {
        return Ok(None);
    }
    let (failed, mut room) = (|error| ebay::unreachable(links.app, error), None);
    if !reply.read_up_to(SMALL_ANSWER).await.map_err(failed)? {
        room = timeout(ebay::forward::TIMEOUT, context.large_answers.clone().acquire_owned())
            .await
            .ok()
            .and_then(Result::ok);
    }
    if reply.read_up_to(MAX_REWRITTEN).await.map_err(failed)?
        && let Some(page) = links.rewrite_page(&reply.start)
    {
        headers.insert(CONTENT_LENGTH, page.len().into());
        reply.start = page;
    }
    Ok(room)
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
