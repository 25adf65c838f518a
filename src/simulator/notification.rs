//! The simulator's Notification API.

use hyper::http::request::Parts;
use serde_json::{Value, json};
use uuid::Uuid;

use super::{
    Draft, Ebay,
    oauth::{Holder, SCOPE},
    rest::{self, Answer, Failure},
};
use crate::{
    event::Protocol,
    http::{self, Response},
    notification::catalogue,
};

/// Pages are short, whatever `limit` allows, so that a caller has to follow them.
const PAGE: usize = 10;

#[derive(Default)]
pub struct State {
    pub alert_email: Option<String>,
    pub destinations: Vec<Value>,
    /// Each with its `seller`, which is null for the application.
    pub subscriptions: Vec<Value>,
    /// What `next` links begin with.
    pub link_base: String,
    /// The topics that this keyset does not have.
    pub missing_topics: Vec<&'static str>,
}

const INVALID: Failure = (400, 195_016, "A field is missing or invalid");
const NO_TOPIC: Failure = (404, 195_002, "Invalid or missing topic id");
const NO_DESTINATION: Failure = (404, 195_022, "Invalid or missing destination id");
const NO_SUBSCRIPTION: Failure = (404, 195_013, "Subscription id does not exist");

pub(super) async fn call(ebay: &Ebay, head: &Parts, path: &[&str], body: &[u8]) -> Answer {
    let holder = rest::authorize(&mut ebay.world(), head, "commerce.notification")?;
    let scope = format!("{SCOPE}/commerce.notification.subscription");
    if holder.seller.is_some()
        && !(path.first() == Some(&"subscription") && holder.scopes.contains(&scope))
    {
        return Err((403, 1100, "Access denied"));
    } else if !body.is_empty()
        && http::header(&head.headers, "content-type") != Some("application/json")
    {
        return Err((415, 2005, "Unsupported media type"));
    }
    let body: Value = serde_json::from_slice(body).unwrap_or_default();
    match (head.method.as_str(), path) {
        ("GET", ["public_key", id]) => {
            let key = ebay.world().keys.get(*id).cloned();
            Ok(http::json(200, &key.ok_or((404, 195_001, "The specified key id is invalid"))?))
        }
        ("POST", ["destination"]) => put_destination(ebay, None, body).await,
        ("PUT", ["destination", id]) => put_destination(ebay, Some(id), body).await,
        ("POST", ["subscription", id, "test"]) => {
            let (topic, endpoint) = ebay.world().notification.target(&holder, id)?;
            let draft = Draft::named(&topic, Some(Protocol::Commerce)).map_err(|_| NO_TOPIC)?;
            ebay.deliver(&draft, &endpoint).await;
            Ok(empty(202))
        }
        _ => ebay.world().notification.answer(head, path, &holder, body),
    }
}

async fn put_destination(ebay: &Ebay, id: Option<&str>, mut body: Value) -> Answer {
    let text = |pointer| body.pointer(pointer).and_then(Value::as_str).ok_or(INVALID);
    let (endpoint, token) =
        (text("/deliveryConfig/endpoint")?, text("/deliveryConfig/verificationToken")?);
    if !matches!(text("/status")?, "ENABLED" | "DISABLED") || !(32..=80).contains(&token.len()) {
        return Err(INVALID);
    }
    {
        let state = &ebay.world().notification;
        let mut others = state.destinations.iter().filter(|it| it["destinationId"].as_str() != id);
        state.alert_email.as_ref().ok_or((409, 195_003, "Provide the configuration first"))?;
        id.map(|id| state.destination(id)).transpose()?;
        if others.any(|it| it["deliveryConfig"]["endpoint"] == endpoint) {
            return Err((409, 195_021, "Destination exists for this endpoint"));
        }
    }
    if !ebay.challenge(endpoint, token).await {
        return Err((409, 195_020, "Challenge verification failed for requested endpoint"));
    }
    Ok(put(&mut ebay.world().notification.destinations, "destination", id, body.take()))
}

impl State {
    fn answer(&mut self, head: &Parts, path: &[&str], holder: &Holder, body: Value) -> Answer {
        match (head.method.as_str(), path) {
            ("GET", ["config"]) => {
                let email =
                    self.alert_email.as_ref().ok_or((404, 195_026, "Configuration not found"))?;
                Ok(http::json(200, &json!({"alertEmail": email})))
            }
            ("PUT", ["config"]) => {
                self.alert_email = Some(body["alertEmail"].as_str().ok_or(INVALID)?.to_owned());
                Ok(empty(204))
            }
            ("GET", ["topic"]) => self.page(head, "topics", self.topics()),
            ("GET", ["destination"]) => self.page(head, "destinations", self.destinations.clone()),
            ("GET", ["subscription"]) => {
                self.page(head, "subscriptions", self.of(holder).cloned().collect())
            }
            ("DELETE", ["destination", id]) => {
                let is_enabled = self.destination(id)?["status"] == "ENABLED";
                if is_enabled || self.subscriptions.iter().any(|it| it["destinationId"] == *id) {
                    return Err((409, 195_024, "Destination is in use and cannot be deleted"));
                }
                self.destinations.retain(|it| it["destinationId"] != *id);
                Ok(empty(204))
            }
            ("POST", ["subscription"]) => self.subscribe(holder, None, body),
            ("PUT", ["subscription", id]) => self.subscribe(holder, Some(id), body),
            ("DELETE", ["subscription", id]) => {
                self.subscription(holder, id)?;
                self.subscriptions.retain(|it| it["subscriptionId"] != *id);
                Ok(empty(204))
            }
            _ => Err(rest::NOT_SIMULATED),
        }
    }

    fn subscribe(&mut self, holder: &Holder, id: Option<&str>, mut body: Value) -> Answer {
        let payload = body["payload"].clone();
        if payload["format"] != "JSON"
            || payload["deliveryProtocol"] != "HTTPS"
            || !body["status"].is_string()
        {
            return Err(INVALID);
        }
        match id {
            Some(id) => body["topicId"] = self.subscription(holder, id)?["topicId"].clone(),
            None if self.of(holder).any(|it| it["topicId"] == body["topicId"]) => {
                return Err((409, 195_012, "Subscription already exists"));
            }
            None => {}
        }
        let topic = self
            .topics()
            .into_iter()
            .find(|it| it["topicId"] == body["topicId"])
            .ok_or(NO_TOPIC)?;
        let mut supported = topic["supportedPayloads"].as_array().into_iter().flatten();
        supported.find(|it| it["schemaVersion"] == payload["schemaVersion"]).ok_or(INVALID)?;
        let is_granted = holder.scopes.iter().any(|it| topic["authorizationScopes"][0] == **it);
        if !is_granted || (topic["scope"] == "USER") != holder.seller.is_some() {
            return Err((403, 195_011, "Not authorized for this topic"));
        } else if self.destination(body["destinationId"].as_str().ok_or(INVALID)?)?["status"]
            != "ENABLED"
        {
            return Err((409, 195_015, "Destination is not enabled"));
        }
        body["seller"] = json!(holder.seller);
        Ok(put(&mut self.subscriptions, "subscription", id, body))
    }

    /// Which topics are per user, and their scopes, are the simulator's own choice.
    fn topics(&self) -> Vec<Value> {
        let entries =
            catalogue::entries().iter().filter(|it| !self.missing_topics.contains(&it.name));
        let topics = entries.filter(|it| it.protocol == Protocol::Commerce && it.when.is_empty());
        let topics = topics.map(|entry| {
            let (scope, needs) = match entry.name {
                "ITEM_AVAILABILITY" | "ITEM_PRICE_REVISION" => ("APPLICATION", format!("{SCOPE}/buy.item.stream")),
                "PRIORITY_LISTING_REVISION" => ("APPLICATION", format!("{SCOPE}/buy.marketing")),
                "MARKETPLACE_ACCOUNT_DELETION" | "AUTHORIZATION_REVOCATION" => ("APPLICATION", SCOPE.to_owned()),
                "LISTING" => ("USER", format!("{SCOPE}/sell.listing.read")),
                _ => ("USER", format!("{SCOPE}/sell.fulfillment")),
            };
            let versions: &[_] = if entry.name == "ORDER_CONFIRMATION" { &["0.9", "1.1", "1.0"] } else { &["0.9", "1.0"] };
            let payloads = versions.iter().map(|&version| {
                json!({"format": ["JSON"], "schemaVersion": version, "deliveryProtocol": "HTTPS", "deprecated": version == "0.9"})
            });
            json!({
                "topicId": entry.name, "status": "ENABLED", "scope": scope, "authorizationScopes": [needs],
                "supportedPayloads": Vec::from_iter(payloads),
            })
        });
        topics.collect()
    }

    fn of(&self, holder: &Holder) -> impl Iterator<Item = &Value> {
        let seller = json!(holder.seller);
        self.subscriptions.iter().filter(move |it| it["seller"] == seller)
    }

    fn subscription(&self, holder: &Holder, id: &str) -> Result<&Value, Failure> {
        self.of(holder).find(|it| it["subscriptionId"] == id).ok_or(NO_SUBSCRIPTION)
    }

    fn destination(&self, id: &str) -> Result<&Value, Failure> {
        self.destinations.iter().find(|it| it["destinationId"] == id).ok_or(NO_DESTINATION)
    }

    /// A subscription's topic and endpoint.
    fn target(&self, holder: &Holder, id: &str) -> Result<(String, String), Failure> {
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let subscription = self.subscription(holder, id)?;
        let destination = self.destination(&text(&subscription["destinationId"]))?;
        Ok((text(&subscription["topicId"]), text(&destination["deliveryConfig"]["endpoint"])))
    }

    /// Where the seller's notifications of this topic go, if anywhere.
    pub(super) fn endpoint_for(&self, seller: &str, topic: &str) -> Option<String> {
        let holder = Holder { seller: Some(seller.to_owned()), scopes: Vec::new() };
        let id = self.of(&holder).find(|it| it["topicId"] == topic)?["subscriptionId"].as_str()?;
        Some(self.target(&holder, id).ok()?.1)
    }

    fn page(&self, head: &Parts, name: &str, all: Vec<Value>) -> Answer {
        let number = |name| http::parameter(head.uri.query()?, name)?.parse::<usize>().ok();
        if number("limit").is_some_and(|limit| !(10..=100).contains(&limit)) {
            return Err((400, 195_004, "Invalid limit"));
        }
        let start = number("continuation_token").unwrap_or(0).min(all.len());
        let mut page = json!({"total": all.len()});
        if start + PAGE < all.len() {
            let (base, path) = (&self.link_base, head.uri.path());
            page["next"] = format!("{base}{path}?continuation_token={}", start + PAGE).into();
        }
        if start < all.len() {
            page[name] = all.into_iter().skip(start).take(PAGE).collect();
        }
        Ok(http::json(200, &page))
    }
}

/// Replaces the one with `id`, or adds one, whose id is then only in `Location`.
fn put(all: &mut Vec<Value>, name: &str, id: Option<&str>, mut body: Value) -> Response {
    let (key, new) = (format!("{name}Id"), Uuid::new_v4().to_string());
    body[&key] = id.unwrap_or(&new).into();
    all.retain(|it| it[&key] != body[&key]);
    all.push(body);
    let location = format!("/commerce/notification/v1/{name}/{new}");
    if id.is_some() { empty(204) } else { http::with_header(empty(201), "location", &location) }
}

fn empty(status: u16) -> Response {
    http::answer(status, "application/json", "")
}
