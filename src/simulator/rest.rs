//! What the simulator's REST APIs share: bearer tokens, scopes and the form of an error.

use hyper::http::request::Parts;
use serde_json::json;

use super::{
    World,
    oauth::{Holder, SCOPE},
};
use crate::http::{self, Response};

/// The status, eBay's error id and its message.
pub(super) type Failure = (u16, u32, &'static str);
pub(super) type Answer = Result<Response, Failure>;

/// For all that is not simulated. A made-up success or error would let a user's test pass for no reason.
pub(super) const NOT_SIMULATED: Failure = (
    501,
    0,
    "baygate's simulator does not model this call, or a part of it. docs/develop.md lists the calls that it has.",
);

pub(super) fn respond(answer: Answer) -> Response {
    answer.unwrap_or_else(|failure| match failure {
        NOT_SIMULATED => http::plain(failure.0, failure.2),
        (status, id, message) => {
            http::json(status, &json!({"errors": [{"errorId": id, "message": message}]}))
        }
    })
}

/// Checks the token, and counts the call against the limit of this resource.
pub(super) fn authorize(
    world: &mut World,
    head: &Parts,
    resource: &'static str,
) -> Result<Holder, Failure> {
    let scheme = if head.uri.path().starts_with("/post-order/") { "IAF " } else { "Bearer " };
    let token = http::header(&head.headers, "authorization").and_then(|it| it.strip_prefix(scheme));
    let holder = token.and_then(|token| world.oauth.holder(token, world.now()));
    let holder = holder.ok_or((401, 1001, "Invalid access token"))?;
    let now = world.now();
    world.limits.count(resource, now).then_some(holder).ok_or((429, 2001, "Too many requests"))
}

/// The seller whose token this is, if it has one of these scopes.
pub(super) fn seller_with(holder: Holder, scopes: &[&str]) -> Result<String, Failure> {
    let is_allowed = scopes.iter().any(|scope| holder.scopes.contains(&format!("{SCOPE}/{scope}")));
    holder.seller.filter(|_| is_allowed).ok_or((403, 1100, "Access denied"))
}
