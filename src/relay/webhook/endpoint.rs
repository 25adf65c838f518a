//! One request to a webhook, signed by Standard Webhooks.

use std::time::Duration;

use anyhow::{Context, Result};
use aws_lc_rs::hmac;
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use chrono::{DateTime, Utc};
use tokio::time::timeout;

use crate::{config::Webhook, ebay::http_client, http, text};

const TIMEOUT: Duration = Duration::from_secs(20);
/// This much of an answer's body is read and dropped, so that the connection can be used again.
const MAX_BODY: usize = 64 << 10;
const BODY_TIMEOUT: Duration = Duration::from_millis(250);

pub struct Endpoint {
    webhook: Webhook,
    client: reqwest::Client,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Status {
        code: u16,
        retry_after: Option<Duration>,
    },
    /// No connection came about, so the event cannot be the cause.
    Unreachable(String),
    /// The request timed out, or its connection broke.
    Lost(String),
}

impl Reply {
    pub fn is_success(&self) -> bool {
        matches!(self, Self::Status { code: 200..300, .. })
    }
}

impl std::fmt::Display for Reply {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Status { code: code @ 300..400, .. } => {
                write!(f, "HTTP {code}, and baygate follows no redirect")
            }
            Self::Status { code, .. } => write!(f, "HTTP {code}"),
            Self::Unreachable(cause) => write!(f, "cannot connect: {cause}"),
            Self::Lost(cause) => write!(f, "no answer: {cause}"),
        }
    }
}

impl Endpoint {
    pub fn new(webhook: &Webhook) -> Result<Self> {
        let builder = http_client(&webhook.url).timeout(TIMEOUT);
        let client = if webhook.is_private() { builder.no_proxy() } else { builder }.build();
        let client =
            client.with_context(|| format!("cannot set up the webhook `{}`", webhook.name()))?;
        Ok(Self { webhook: webhook.clone(), client })
    }

    pub async fn post(&self, id: &str, replays: u32, body: Bytes) -> Reply {
        let timestamp = Utc::now().timestamp();
        let mut request = (self.client.post(self.webhook.url.clone()))
            .header("content-type", "application/cloudevents+json")
            .header("webhook-id", id)
            .header("webhook-timestamp", timestamp)
            .header("webhook-signature", signatures(&self.webhook.keys, id, timestamp, &body));
        if replays > 0 {
            request = request.header("x-baygate-replay", replays);
        }
        let mut answer = match request.body(body).send().await {
            Ok(answer) => answer,
            Err(error) if error.is_connect() => return Reply::Unreachable(self.cause(error)),
            Err(error) => return Reply::Lost(self.cause(error)),
        };
        let retry_after = http::header(answer.headers(), "retry-after").and_then(parse_retry_after);
        let reply = Reply::Status { code: answer.status().as_u16(), retry_after };
        let drain = async {
            let mut read = 0;
            while let (Ok(Some(chunk)), ..MAX_BODY) = (answer.chunk().await, read) {
                read += chunk.len();
            }
        };
        let _ = timeout(BODY_TIMEOUT, drain).await;
        reply
    }

    /// The innermost cause, with no part of the URL.
    fn cause(&self, error: reqwest::Error) -> String {
        let error = anyhow::Error::from(error.without_url());
        text::masked(&error.root_cause().to_string(), self.webhook.url.host_str())
    }
}

fn signatures(keys: &[hmac::Key], id: &str, timestamp: i64, body: &[u8]) -> String {
    let sign = |key| {
        let mut context = hmac::Context::with_key(key);
        context.update(format!("{id}.{timestamp}.").as_bytes());
        context.update(body);
        format!("v1,{}", BASE64_STANDARD.encode(context.sign()))
    };
    keys.iter().map(sign).collect::<Vec<_>>().join(" ")
}

/// HTTP allows seconds or a date.
fn parse_retry_after(text: &str) -> Option<Duration> {
    let date = || (DateTime::parse_from_rfc2822(text).ok()?.to_utc() - Utc::now()).to_std().ok();
    text.parse().ok().map(Duration::from_secs).or_else(date)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Python's `hmac` and the `standardwebhooks` package agree on this vector.
    #[test]
    fn the_signature_covers_the_id_the_time_and_the_body() {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &Vec::from_iter(0..32));
        let (id, body) =
            ("eb8eec7e-77fb-8d79-a28f-027436e251b7", br#"{"type":"ebay.order.created"}"#);
        assert_eq!(
            signatures(&[key], id, 1_800_000_000, body),
            "v1,9vr7CysO3uZjUItiKK/xYEDdCF1BoP0OnJry/sb74kY="
        );
    }

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        assert_eq!(parse_retry_after("90"), Some(Duration::from_secs(90)));
        assert!(parse_retry_after("Fri, 31 Dec 2100 23:59:59 GMT").is_some());
        assert_eq!(["-1", "Sun, 06 Nov 1994 08:49:37 GMT"].map(parse_retry_after), [None, None]);
    }
}
