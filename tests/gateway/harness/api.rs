use std::sync::LazyLock;

use super::{STRICT_SCHEMA, Site, Value, json, repository};

pub const API_TOKEN: &str = "api-5ecret";
pub const SCOPES: [&str; 3] = [
    "sell.fulfillment.readonly",
    "commerce.identity.readonly",
    "commerce.notification.subscription",
];

/// With the strict schema of the events in it, which it refers to.
pub static OPENAPI: LazyLock<Value> = LazyLock::new(|| {
    let text = std::fs::read_to_string(repository("schemas/openapi.json")).unwrap();
    let text = text
        .replace("./event.strict.schema.json#", "#")
        .replace("./event.strict.schema.json", "#/$defs/Event");
    let mut document: Value = serde_json::from_str(&text).unwrap();
    document["$defs"] = STRICT_SCHEMA["$defs"].clone();
    document["$defs"]["Event"] = json!({"oneOf": STRICT_SCHEMA["oneOf"]});
    document
});

impl Site {
    /// A running gateway with the API and whole orders, which subscribes each seller to a SOAP event and a topic.
    pub async fn with_api() -> Self {
        let mut site = Self::new();
        site.subscribe_to("events = ['FixedPriceTransaction']\ntopics = ['ORDER_CONFIRMATION']");
        site.set("admin.api_token", API_TOKEN).set("app.orders.enabled", true).start().await;
        site
    }

    /// Calls the API. The answer must be one that `schemas/openapi.json` describes, and hold no token.
    pub async fn api(&self, method: &str, path: &str, body: Value) -> (u16, Value) {
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
        let request =
            client.request(method.parse().unwrap(), self.admin(path)).bearer_auth(API_TOKEN);
        let answer =
            if body.is_null() { request } else { request.json(&body) }.send().await.unwrap();
        let (status, media_type) =
            (answer.status().as_u16(), answer.headers().get("content-type").cloned());
        let text = answer.text().await.unwrap();
        assert!(!text.contains("v^1") && !text.contains(super::SECRET), "{text}");

        let segments = Vec::from_iter(path.split('?').next().unwrap().split('/'));
        let fits = |template: &str| {
            template.split('/').count() == segments.len()
                && template
                    .split('/')
                    .zip(&segments)
                    .all(|(part, it)| part == *it || part.starts_with('{'))
        };
        let (_, operations) = OPENAPI["paths"]
            .as_object()
            .unwrap()
            .iter()
            .find(|(template, _)| fits(template))
            .unwrap();
        let described = &operations[method.to_lowercase()]["responses"][status.to_string()];
        assert!(described.is_object(), "{method} {path} gave {status} {text}");
        let Some(media_type) = media_type else { return (status, Value::Null) };
        let mut schema = described["content"][media_type.to_str().unwrap()]["schema"].clone();
        (schema["components"], schema["$defs"]) =
            (OPENAPI["components"].clone(), OPENAPI["$defs"].clone());
        let value = serde_json::from_str(&text).unwrap();
        jsonschema::validate(&schema, &value).unwrap();
        (status, value)
    }

    /// Connects the eBay account `username` under `name`.
    pub async fn put_seller(&self, name: &str, username: &str) -> (u16, Value) {
        let token =
            self.ebay.world().oauth.grant(username, &[&SCOPES[..], &["sell.fulfillment"]].concat());
        self.api("PUT", &format!("/api/v1/sellers/{name}"), json!({"refresh_token": token})).await
    }
}
