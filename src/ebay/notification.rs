//! The Notification API: keys, the configuration, destinations, topics and subscriptions.

use reqwest::Method;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};
use url::Url;

use super::{Answer, Client, Error, Grant, Result, Tries, rest::Call};
use crate::{
    config::Commerce,
    event::Protocol,
    http,
    model::quota::{Api, Purpose},
    notification::{
        catalogue,
        commerce::{KeyDocument, KeyId},
    },
    secret::Secret,
    text,
};

pub const ENABLED: &str = "ENABLED";
/// The newest schema version of each topic whose fields eBay has published.
const KNOWN_VERSION: &str = "1.0";
const MAX_PAGES: usize = 100;

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Destination {
    pub destination_id: String,
    #[serde(default)]
    pub name: String,
    pub status: String,
    pub delivery_config: DeliveryConfig,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DeliveryConfig {
    pub endpoint: String,
    pub verification_token: Option<Secret>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Subscription {
    pub subscription_id: String,
    pub topic_id: String,
    pub status: String,
    pub destination_id: String,
    payload: Option<Payload>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Topic {
    pub topic_id: String,
    #[serde(default)]
    pub authorization_scopes: Vec<String>,
    scope: String,
    #[serde(default)]
    supported_payloads: Vec<Payload>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Payload {
    schema_version: String,
    #[serde(default)]
    deprecated: bool,
}

impl Topic {
    /// Whether it is subscribed for each seller, and not once for the application.
    pub fn is_per_user(&self) -> bool {
        self.scope == "USER"
    }

    /// The subscription's schema version, if eBay has deprecated it or no longer lists it.
    pub fn outdated_version<'a>(&self, subscription: &'a Subscription) -> Option<&'a str> {
        let version = subscription.version()?;
        let mut supported = self.supported_payloads.iter();
        let is_current = supported.any(|it| it.schema_version == version && !it.deprecated);
        (!is_current && !self.supported_payloads.is_empty()).then_some(version)
    }

    /// A payload that is only passed on can have any version.
    pub fn is_readable(&self, version: &str) -> bool {
        let is_typed =
            catalogue::named(Protocol::Commerce, &self.topic_id).any(|it| it.payload.is_some());
        !is_typed || numbers(version) <= numbers(KNOWN_VERSION)
    }

    /// The newest schema version that baygate can read, and if possible one that is not deprecated.
    /// If it can read none, the oldest.
    pub fn best_version(&self) -> &str {
        let readable =
            self.supported_payloads.iter().filter(|it| self.is_readable(&it.schema_version));
        let newest = readable.max_by_key(|it| (!it.deprecated, numbers(&it.schema_version)));
        let oldest = self.supported_payloads.iter().min_by_key(|it| numbers(&it.schema_version));
        newest.or(oldest).map_or(KNOWN_VERSION, |it| &it.schema_version)
    }
}

impl Subscription {
    pub fn version(&self) -> Option<&str> {
        Some(&self.payload.as_ref()?.schema_version)
    }
}

/// `1.0.0` is the same as `1.0`. What is no number counts as the newest.
fn numbers(version: &str) -> [u32; 3] {
    let mut parts = version.split('.').map(|part| part.parse().unwrap_or(u32::MAX));
    std::array::from_fn(|_| parts.next().unwrap_or(0))
}

/// The topics with these names, and a warning for each that the keyset does not have.
pub fn find_topics<'a>(
    topics: &[Topic],
    names: impl IntoIterator<Item = &'a String>,
) -> (Vec<Topic>, Vec<String>) {
    let (mut found, mut warnings) = (Vec::new(), Vec::new());
    for name in names {
        match topics.iter().find(|it| it.topic_id == *name) {
            Some(topic) => found.push(topic.clone()),
            None => {
                let is_real = catalogue::named(Protocol::Commerce, name).any(|it| it.name == name);
                let nearest =
                    text::nearest(name, topics.iter().map(|it| &*it.topic_id)).filter(|_| !is_real);
                let hint = nearest.map(|it| format!("; the nearest is `{it}`")).unwrap_or_default();
                warnings.push(format!(
                    "eBay has no topic `{name}` for this keyset, so it is left out{hint}"
                ));
            }
        }
    }
    (found, warnings)
}

/// A seller, or with `None` the application.
pub type Caller<'a> = Option<&'a Grant>;

impl Client {
    /// One attempt: the keyring decides when there may be another.
    pub(super) async fn public_key(&self, id: &KeyId) -> Result<KeyDocument> {
        let url = self.resource(&["public_key", id.as_str()]);
        self.call(&self.own_grant(Purpose::Key), Tries::Once, Call::get(Api::Notification, url))
            .await?
            .json()
    }

    pub async fn alert_email(&self) -> Result<Option<String>> {
        match self.rest(None, Method::GET, &["config"], None).await {
            Ok(answer) => Ok(answer.json::<Value>()?["alertEmail"].as_str().map(str::to_owned)),
            Err(error) if error.id() == Some(195_026) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub async fn set_alert_email(&self, email: &str) -> Result<()> {
        self.rest(None, Method::PUT, &["config"], Some(json!({"alertEmail": email})))
            .await
            .map(drop)
    }

    pub async fn destinations(&self) -> Result<Vec<Destination>> {
        self.list(None, "destination").await
    }

    /// Creates an enabled destination, or makes `existing` one. eBay sends the challenge first.
    pub async fn put_destination(
        &self,
        existing: Option<&Destination>,
        commerce: &Commerce,
    ) -> Result<String> {
        let body = json!({
            "name": existing.map_or("baygate", |it| &it.name),
            "status": ENABLED,
            "deliveryConfig": {"endpoint": commerce.endpoint, "verificationToken": commerce.verification_token.expose()},
        });
        match existing.map(|it| &it.destination_id) {
            Some(id) => self
                .rest(None, Method::PUT, &["destination", id], Some(body))
                .await
                .map(|_| id.clone()),
            None => created(&self.rest(None, Method::POST, &["destination"], Some(body)).await?),
        }
    }

    /// eBay deletes no destination that is enabled, so this disables it first.
    pub async fn delete_destination(&self, destination: &Destination) -> Result<()> {
        let path = ["destination", &destination.destination_id];
        if destination.status == ENABLED {
            let DeliveryConfig { endpoint, verification_token } = &destination.delivery_config;
            let token = verification_token.as_ref().map(Secret::expose);
            let body = json!({
                "name": destination.name,
                "status": "DISABLED",
                "deliveryConfig": {"endpoint": endpoint, "verificationToken": token},
            });
            self.rest(None, Method::PUT, &path, Some(body)).await?;
        }
        self.rest(None, Method::DELETE, &path, None).await.map(drop)
    }

    pub async fn topics(&self) -> Result<Vec<Topic>> {
        self.list(None, "topic").await
    }

    pub async fn subscriptions(&self, caller: Caller<'_>) -> Result<Vec<Subscription>> {
        self.list(caller, "subscription").await
    }

    /// Creates an enabled subscription, or makes the one with `id` so.
    pub async fn put_subscription(
        &self,
        caller: Caller<'_>,
        id: Option<&str>,
        topic: &Topic,
        destination: &str,
    ) -> Result<()> {
        let mut body = json!({
            "status": ENABLED,
            "destinationId": destination,
            "payload": {"format": "JSON", "schemaVersion": topic.best_version(), "deliveryProtocol": "HTTPS"},
        });
        match id {
            Some(id) => self.rest(caller, Method::PUT, &["subscription", id], Some(body)).await,
            None => {
                body["topicId"] = topic.topic_id.as_str().into();
                self.rest(caller, Method::POST, &["subscription"], Some(body)).await
            }
        }
        .map(drop)
    }

    pub async fn delete_subscription(&self, caller: Caller<'_>, id: &str) -> Result<()> {
        self.rest(caller, Method::DELETE, &["subscription", id], None).await.map(drop)
    }

    /// Has eBay send a made-up notification. The call is never repeated, because eBay may have sent
    /// one even where it answers 500.
    pub async fn test_subscription(&self, caller: Caller<'_>, id: &str) -> Result<()> {
        let url = self.resource(&["subscription", id, "test"]);
        let call = Call { method: Method::POST, ..Call::get(Api::Notification, url) };
        self.call(caller.unwrap_or(&self.own), Tries::Once, call).await.map(drop)
    }

    fn resource(&self, path: &[&str]) -> Url {
        path.iter()
            .fold(self.url("commerce/notification/v1"), |url, part| http::with_segment(&url, part))
    }

    /// Of a `next` link only the continuation token is used, so it cannot lead anywhere else.
    async fn list<T: DeserializeOwned>(&self, caller: Caller<'_>, name: &str) -> Result<Vec<T>> {
        let unreadable = |why: &str| Error::Unreadable(format!("the list of {name}s {why}"));
        let (mut items, mut token) = (Vec::new(), None);
        for _ in 0..MAX_PAGES {
            let mut url = self.resource(&[name]);
            let token_pair = token.iter().map(|token| ("continuation_token", token));
            url.query_pairs_mut().append_pair("limit", "100").extend_pairs(token_pair);
            let mut page: Value = self
                .call(
                    caller.unwrap_or(&self.own),
                    Tries::Several,
                    Call::get(Api::Notification, url.clone()),
                )
                .await?
                .json()?;
            let array = page.get_mut(format!("{name}s")).map(Value::take).unwrap_or_default();
            let array: Option<Vec<T>> =
                serde_json::from_value(array).map_err(|_| unreadable("lacks a field"))?;
            items.extend(array.unwrap_or_default());
            let Some(next) = page["next"].as_str().filter(|next| !next.is_empty()) else {
                return Ok(items);
            };
            let next = url
                .join(next)
                .ok()
                .and_then(|it| http::parameter(it.query()?, "continuation_token"));
            token = Some(next.ok_or_else(|| unreadable("has a link with no continuation token"))?);
        }
        Err(unreadable("does not end"))
    }

    async fn rest(
        &self,
        caller: Caller<'_>,
        method: Method,
        path: &[&str],
        body: Option<Value>,
    ) -> Result<Answer> {
        let grant = caller.unwrap_or(&self.own);
        self.call(
            grant,
            Tries::Several,
            Call { method, body, ..Call::get(Api::Notification, self.resource(path)) },
        )
        .await
    }
}

/// The id of a new thing is only in `Location`.
fn created(answer: &Answer) -> Result<String> {
    let id = http::header(&answer.headers, "location").and_then(|url| url.rsplit('/').next());
    let id = id.filter(|id| !id.is_empty()).map(str::to_owned);
    id.ok_or_else(|| Error::Unreadable("it has no Location".to_owned()))
}
