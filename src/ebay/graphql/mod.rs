//! eBay's GraphQL API: what a request asks for, the errors that come inside a 200, and the limits by root field.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use bytes::Bytes;
use chrono::TimeDelta;
use graphql_parser::query::{Definition, OperationDefinition, Selection, parse_query};
use reqwest::{
    Method,
    header::{CONTENT_TYPE, HeaderMap, HeaderValue},
};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::{Instant, timeout};
use tracing::info;

use super::{
    CALL_TIMEOUT, Client, Error, Grant, MAX_ANSWER, Result,
    forward::{Forwarded, Payload},
    routes::Route,
    unreachable,
};
use crate::{event::Timestamp, model::quota::Purpose};

/// The mutations that need a digital signature.
const SIGNED: [&str; 3] =
    ["processOrderInquiryRefund", "processReturnRefund", "proposeKeepItemWithPartialRefund"];
/// How long eBay's answer about the limits is used, and how long after it has refused a call for one.
const LIMITS_MAX_AGE: Duration = Duration::from_mins(5);
const LIMITS_MIN_AGE: Duration = Duration::from_secs(10);
const LONGEST_WINDOW: TimeDelta = TimeDelta::days(31);

/// The root fields of the operation in a request's body, without their aliases. It is empty where the body
/// cannot be read, which is then for eBay to say.
pub fn root_fields(body: &[u8]) -> Vec<String> {
    let body: Value = serde_json::from_slice(body).unwrap_or_default();
    let Some(Ok(document)) = body["query"].as_str().map(parse_query::<&str>) else {
        return Vec::new();
    };
    let is_chosen = |name| {
        body["operationName"]
            .as_str()
            .is_none_or(|wanted| wanted.is_empty() || name == Some(wanted))
    };
    let operation = document.definitions.iter().find_map(|definition| match definition {
        Definition::Operation(OperationDefinition::SelectionSet(set)) => Some(set),
        Definition::Operation(OperationDefinition::Query(it)) if is_chosen(it.name) => {
            Some(&it.selection_set)
        }
        Definition::Operation(OperationDefinition::Mutation(it)) if is_chosen(it.name) => {
            Some(&it.selection_set)
        }
        _ => None,
    });
    let mut fragments: HashMap<_, _> = (document.definitions.iter())
        .filter_map(|it| {
            if let Definition::Fragment(it) = it {
                Some((it.name, &it.selection_set))
            } else {
                None
            }
        })
        .collect();
    let (mut open, mut fields) = (Vec::from_iter(operation), Vec::new());
    while let Some(set) = open.pop() {
        for selection in &set.items {
            match selection {
                Selection::Field(field) => fields.push(field.name.to_owned()),
                Selection::InlineFragment(fragment) => open.push(&fragment.selection_set),
                // Each is taken once, so a circle of fragments ends.
                Selection::FragmentSpread(spread) => {
                    open.extend(fragments.remove(spread.fragment_name))
                }
            }
        }
    }
    fields
}

pub fn needs_signature(root_fields: &[String]) -> bool {
    root_fields.iter().any(|field| SIGNED.contains(&&**field))
}

/// The codes and the messages of an answer's errors, in lower case and with spaces between words.
fn error_texts(answer: &Value) -> Vec<String> {
    let places = ["/message", "/extensions/errorCode", "/extensions/code", "/extensions/category"];
    let errors = answer["errors"].as_array().into_iter().flatten();
    let texts = errors.flat_map(|error| places.map(|place| error.pointer(place)?.as_str()));
    texts.flatten().map(|text| text.to_lowercase().replace('_', " ")).collect()
}

/// Whether the answer says that the token is bad and nothing was done. eBay does not document its words for
/// that, so this knows the usual ones.
pub(super) fn rejects_token(answer: &[u8]) -> bool {
    let answer: Value = serde_json::from_slice(answer).unwrap_or_default();
    let has_result =
        answer["data"].as_object().is_some_and(|fields| fields.values().any(|it| !it.is_null()));
    let is_about_token = |text: &String| {
        let words = [
            "invalid access token",
            "invalid token",
            "token expired",
            "token is expired",
            "token has expired",
            "expired token",
        ];
        matches!(&**text, "unauthenticated" | "unauthorized" | "authentication")
            || words.iter().any(|it| text.contains(it))
    };
    !has_result && error_texts(&answer).iter().any(is_about_token)
}

fn is_rate_limited(answer: &[u8]) -> bool {
    error_texts(&serde_json::from_slice(answer).unwrap_or_default())
        .iter()
        .any(|text| text == "rate limited")
}

/// What eBay last said of the application's limits, less the calls that this process has made since.
#[derive(Default)]
pub(super) struct Limits {
    windows: Vec<Window>,
    read_at: Option<Instant>,
    /// Whether eBay has since refused a call for a limit. That may also have been a seller's own.
    is_outdated: bool,
}

struct Window {
    /// The root fields that share it.
    fields: HashSet<String>,
    remaining: u64,
    reset_at: Timestamp,
}

impl Limits {
    fn spend(&mut self, root_fields: &[String], now: Timestamp) -> Result<()> {
        self.windows
            .retain(|window| now < window.reset_at && window.reset_at.0 < now.0 + LONGEST_WINDOW);
        let used_up = self.windows.iter().filter(|window| window.remaining == 0);
        let refusals = used_up.filter_map(|window| {
            Some((window.reset_at, root_fields.iter().find(|it| window.fields.contains(*it))?))
        });
        if let Some((reset_at, field)) = refusals.max() {
            return Err(Error::FieldLimit {
                field: field.clone(),
                seconds: (reset_at.0 - now.0).num_seconds() + 1,
            });
        }
        // It is not known how eBay counts a field that comes twice. Once is the least, so no call is refused early.
        for window in self
            .windows
            .iter_mut()
            .filter(|window| root_fields.iter().any(|it| window.fields.contains(it)))
        {
            window.remaining -= 1;
        }
        Ok(())
    }
}

impl Client {
    /// Counts a call with these root fields, or refuses it if a limit of one of them is known to be used up.
    pub async fn spend_fields(&self, root_fields: &[String]) -> Result<()> {
        let mut limits = self.field_limits.lock().await;
        let max_age = if limits.is_outdated { LIMITS_MIN_AGE } else { LIMITS_MAX_AGE };
        if limits.read_at.is_none_or(|time| time.elapsed() > max_age) {
            match self.read_windows().await {
                Ok(windows) => limits.windows = windows,
                Err(error) => {
                    info!(app = self.app.name, %error, "cannot read eBay's limits for GraphQL, so the last known ones apply")
                }
            }
            (limits.read_at, limits.is_outdated) = (Some(Instant::now()), false);
        }
        limits.spend(root_fields, Timestamp(self.now()))
    }

    /// Has the limits read again soon, if this answer says that one is used up.
    pub async fn note_graphql_answer(&self, answer: &[u8]) {
        if is_rate_limited(answer) {
            self.field_limits.lock().await.is_outdated = true;
        }
    }

    async fn read_windows(&self) -> Result<Vec<Window>> {
        let data = self
            .graphql(
                &self.own_grant(Purpose::Request),
                include_str!("rate_limits.graphql"),
                json!({"input": {}}),
            )
            .await?;
        let mut windows = Vec::new();
        for limit in
            data["applicationApiRateLimits"]["apiRateLimits"].as_array().into_iter().flatten()
        {
            let targets = limit["rateLimitTarget"].as_str().unwrap_or_default().split(',');
            let fields = HashSet::from_iter(targets.map(|it| it.trim().to_owned()));
            windows.extend(limit["rates"].as_array().into_iter().flatten().filter_map(|rate| {
                let remaining = rate["remaining"]
                    .as_i64()
                    .or_else(|| rate["remaining"].as_str()?.parse().ok())?;
                let reset_at = Timestamp::deserialize(&rate["resetAt"]).ok()?;
                Some(Window {
                    fields: fields.clone(),
                    remaining: remaining.max(0) as u64,
                    reset_at,
                })
            }));
        }
        Ok(windows)
    }

    /// Runs one of the gateway's own operations in the way that the proxy would, and gives its `data`.
    async fn graphql(&self, grant: &Grant, operation: &str, variables: Value) -> Result<Value> {
        let body = Bytes::from(json!({"query": operation, "variables": variables}).to_string());
        let headers =
            HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
        let call = Forwarded { method: Method::POST, route: &Route::graphql(&self.app), headers };
        let exchange = async {
            let mut reply = self.forward(grant, &call, Payload::Whole(body)).await?;
            let is_whole = reply
                .read_up_to(MAX_ANSWER)
                .await
                .map_err(|error| unreachable(&self.app, error))?;
            if is_whole { Ok(reply) } else { Err(Error::TooLarge) }
        };
        let late = |_| Error::Unreachable {
            host: self.app.graphql_url.authority().to_owned(),
            cause: "it has not answered in time".to_owned(),
            was_sent: true,
        };
        let reply = timeout(CALL_TIMEOUT, exchange).await.map_err(late)??;
        let mut answer: Value = serde_json::from_slice(&reply.start).unwrap_or_default();
        // eBay's message could quote the token.
        let code =
            answer["errors"][0]["extensions"]["errorCode"].as_str().unwrap_or_default().to_owned();
        let has_errors = !answer["errors"][0].is_null();
        match answer.get_mut("data").map(Value::take) {
            Some(data @ Value::Object(_)) if !has_errors => Ok(data),
            _ => Err(self.api_error(reply.rest.status().as_u16(), None, &code, None)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn root_fields_are_found_behind_aliases_and_fragments_and_nowhere_else() {
        let deep = "{a".repeat(100_000);
        for (query, name, expected) in [
            ("{ a { b } x: c(text: \"{ d }\") } # e", None, "a c"),
            ("query One { a } mutation Two { b }", Some("Two"), "b"),
            ("query { ...F ... on Query { a } } fragment F on Query { b ...F }", None, "a b"),
            ("{ a", None, ""),
            (&deep, None, ""),
        ] {
            let body = json!({"query": query, "operationName": name}).to_string();
            assert_eq!(root_fields(body.as_bytes()).join(" "), expected);
        }
    }

    #[test]
    fn a_call_that_has_done_anything_is_not_taken_for_a_rejected_token() {
        for (answer, expected) in [
            (json!({"errors": [{"extensions": {"code": "UNAUTHENTICATED"}}]}), true),
            (json!({"data": {"a": null}, "errors": [{"message": "Invalid access token."}]}), true),
            (
                json!({"data": {"a": {}, "b": null}, "errors": [{"message": "Invalid access token."}]}),
                false,
            ),
            (json!({"errors": [{"extensions": {"errorCode": "RATE_LIMITED"}}]}), false),
            (json!({"data": {"title": "invalid token"}}), false),
            (json!([1]), false),
        ] {
            assert_eq!(rejects_token(answer.to_string().as_bytes()), expected, "{answer}");
        }
    }
}
