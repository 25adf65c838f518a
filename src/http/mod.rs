//! What the public listener, the admin listener and the simulator share of HTTP.

mod body;
mod listener;
mod tls;

use axum::body::Body;
use bytes::Bytes;
use hyper::{
    StatusCode,
    header::{CONTENT_TYPE, HeaderValue},
};

pub use self::{
    body::{Budget, read_body},
    listener::Listener,
    tls::{Acceptor, client_config},
};

pub type Request = hyper::Request<Body>;
pub type Response = hyper::Response<Body>;

pub fn answer(status: u16, content_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Body::from(body.into()));
    *response.status_mut() =
        StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub fn json(status: u16, body: &serde_json::Value) -> Response {
    answer(status, "application/json", serde_json::to_vec(body).unwrap_or_default())
}

pub fn plain(status: u16, line: &str) -> Response {
    answer(status, "text/plain; charset=utf-8", format!("{line}\n"))
}

/// A value that a header cannot hold is left out.
pub fn with_header(mut response: Response, name: &'static str, value: &str) -> Response {
    if let Ok(value) = HeaderValue::from_str(value) {
        response.headers_mut().insert(name, value);
    }
    response
}

pub fn header<'a>(headers: &'a hyper::HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

/// The first value of a parameter in a query or a form, unless it is empty.
pub fn parameter(encoded: &str, name: &str) -> Option<String> {
    let mut pairs = url::form_urlencoded::parse(encoded.as_bytes());
    pairs.find(|(key, value)| key == name && !value.is_empty()).map(|(_, value)| value.into_owned())
}

/// The user and the password of Basic authentication.
pub fn basic_auth(headers: &hyper::HeaderMap) -> Option<(String, String)> {
    use base64::Engine;

    let (scheme, encoded) = header(headers, "authorization")?.split_once(' ')?;
    let pair =
        String::from_utf8(base64::prelude::BASE64_STANDARD.decode(encoded.trim()).ok()?).ok()?;
    let (user, password) = pair.split_once(':').filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    Some((user.to_owned(), password.to_owned()))
}

/// A URL with one more segment. Its query stays last.
pub fn with_segment(url: &url::Url, segment: &str) -> url::Url {
    let mut url = url.clone();
    if let Ok(mut segments) = url.path_segments_mut() {
        segments.pop_if_empty().push(segment);
    }
    url
}
