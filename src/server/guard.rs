//! Who may use the admin listener, and what a browser may do with its pages.

use std::time::Duration;

use axum::{extract::State, middleware::Next};
use hyper::HeaderMap;
use url::{Host, Url};

use super::Shared;
use crate::{
    config::Admin,
    http::{self, Request, Response},
    secret::Fingerprint,
};

/// Slows down guessing.
const WRONG_PASSWORD: Duration = Duration::from_millis(500);
const HEADERS: [(&str, &str); 4] = [
    (
        "content-security-policy",
        "default-src 'none'; style-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

pub async fn harden(response: Response) -> Response {
    HEADERS.iter().fold(response, |it, (name, value)| http::with_header(it, name, value))
}

pub async fn admit(State(intake): Shared, request: Request, next: Next) -> Response {
    match check(&intake.context.config.admin, request.headers()).await {
        Some(refusal) => refusal,
        None => next.run(request).await,
    }
}

/// The answer to a request that may not pass.
async fn check(admin: &Admin, headers: &HeaderMap) -> Option<Response> {
    let host = http::header(headers, "host").unwrap_or_default();
    let is_listed = |name: &str| admin.hosts.iter().any(|it| it.eq_ignore_ascii_case(name));
    // A stranger's page can point a name of its own at this machine, but cannot be served from its address.
    let is_ours = |url: Url| match url.host() {
        Some(Host::Domain(name)) => name == "localhost" || is_listed(name) || is_listed(host),
        other => other.is_some(),
    };
    if !Url::parse(&format!("http://{host}")).is_ok_and(is_ours) {
        return Some(http::plain(403, "this Host is not in `admin.hosts`"));
    }
    // A browser names the origin of every POST.
    if let Some(origin) = headers.get("origin") {
        let authority = origin.to_str().ok().and_then(|it| it.split_once("://"));
        if !authority.is_some_and(|(_, it)| it.eq_ignore_ascii_case(host) || is_listed(it)) {
            return Some(http::plain(403, "this request comes from another site"));
        }
    }
    let password = admin.password.as_ref()?.fingerprint();
    match http::basic_auth(headers) {
        Some((_, sent)) if Fingerprint::of(sent.as_bytes()) == password => return None,
        Some(_) => tokio::time::sleep(WRONG_PASSWORD).await,
        None => {}
    }
    let answer = http::plain(401, "give `admin.password`, with any user name");
    Some(http::with_header(
        answer,
        "www-authenticate",
        "Basic realm=\"baygate\", charset=\"UTF-8\"",
    ))
}
