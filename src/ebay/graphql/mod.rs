//! eBay's GraphQL API: what a request asks for, and the errors that come inside a 200.
//!
//! Each of the gateway's own operations is in a `.graphql` file, which a test checks against eBay's schema.

mod limits;
pub mod listings;
pub mod stock;

use std::{collections::HashMap, time::Duration};

use bytes::Bytes;
use graphql_parser::query::{Definition, OperationDefinition, Selection, parse_query};
use reqwest::{
    Method,
    header::{CONTENT_TYPE, HeaderMap, HeaderValue},
};
use serde_json::{Value, json};
use tokio::time::timeout;

pub(super) use self::limits::Limits;
use super::{
    Client, Error, Grant, MAX_ANSWER, Result,
    error::MISSING_SCOPE,
    forward::{Forwarded, Payload},
    routes::Route,
    unreachable,
};
use crate::model::quota::Api;

/// The mutations that need a digital signature.
const SIGNED: [&str; 3] =
    ["processOrderInquiryRefund", "processReturnRefund", "proposeKeepItemWithPartialRefund"];
/// For one of the gateway's own operations. eBay warns that a search can be slow.
const TIMEOUT: Duration = Duration::from_secs(20);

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

fn has_result(answer: &Value) -> bool {
    answer["data"].as_object().is_some_and(|fields| fields.values().any(|it| !it.is_null()))
}

/// Whether the answer says that the token is bad and nothing was done. eBay does not document its words for
/// that, so this knows the usual ones.
pub(super) fn rejects_token(answer: &[u8]) -> bool {
    let answer: Value = serde_json::from_slice(answer).unwrap_or_default();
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
    !has_result(&answer) && error_texts(&answer).iter().any(is_about_token)
}

fn is_rate_limited(answer: &[u8]) -> bool {
    error_texts(&serde_json::from_slice(answer).unwrap_or_default())
        .iter()
        .any(|text| text == "rate limited")
}

/// What one of the gateway's own operations gave.
struct Response {
    data: Value,
    /// Where each error is, as far as eBay says. Data can come with errors.
    error_paths: Vec<Vec<Value>>,
}

impl Client {
    /// Runs one of the gateway's own operations, within the limits of its root field and of `api`.
    async fn operation(
        &self,
        grant: &Grant,
        api: Api,
        operation: &str,
        variables: Value,
    ) -> Result<Response> {
        let body = request(operation, variables);
        self.spend_fields(&root_fields(&body), grant.purpose).await?;
        let response = self.graphql(grant, Some(api), body).await;
        if response.as_ref().is_err_and(|error| error.status() == Some(429)) {
            self.field_limits.mark_outdated();
        }
        response
    }

    /// Sends a request in the way that the proxy would. An answer with no result is an error.
    async fn graphql(&self, grant: &Grant, api: Option<Api>, body: Bytes) -> Result<Response> {
        let headers =
            HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
        let route = Route { api, ..Route::graphql(&self.app) };
        let call = Forwarded { method: Method::POST, route: &route, headers };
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
        let reply = timeout(TIMEOUT, exchange).await.map_err(late)??;
        let mut answer: Value = serde_json::from_slice(&reply.start).unwrap_or_default();
        let status = reply.rest.status().as_u16();
        if status != 200 || !has_result(&answer) {
            return Err(self.failure(status, &answer));
        }
        let errors = answer["errors"].as_array().into_iter().flatten();
        let error_paths =
            errors.map(|it| it["path"].as_array().cloned().unwrap_or_default()).collect();
        Ok(Response { data: answer["data"].take(), error_paths })
    }

    /// It has only eBay's code, since the message could quote the token.
    fn failure(&self, status: u16, answer: &Value) -> Error {
        let (error, texts) = (&answer["errors"][0], error_texts(answer));
        let code =
            error["extensions"]["errorCode"].as_str().or(error["extensions"]["code"].as_str());
        let says = |words: &[&str]| texts.iter().any(|text| words.contains(&&**text));
        let (status, id) = match status {
            200 if says(&["rate limited"]) => (429, None),
            200 if says(&["forbidden", "access denied"]) => (403, Some(MISSING_SCOPE)),
            _ => (status, error["errorId"].as_u64()),
        };
        self.api_error(status, id, code.unwrap_or_default(), None)
    }
}

fn request(operation: &str, variables: Value) -> Bytes {
    json!({"query": operation, "variables": variables}).to_string().into()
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
