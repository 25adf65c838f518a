//! Calls to eBay: OAuth, public keys, and the Notification, Trading, Fulfillment, Inventory and GraphQL APIs.

mod budget;
mod clock;
mod error;
pub mod forward;
pub mod fulfillment;
pub mod graphql;
pub mod inventory;
mod keyring;
pub mod notification;
mod oauth;
pub mod preferences;
mod rest;
pub mod routes;
pub mod scopes;
mod signature;
mod stock_answer;
mod throttle;
pub mod trading;

use std::{sync::Arc, time::Duration};

use chrono::{DateTime, Utc};
use reqwest::{RequestBuilder, header::HeaderMap, redirect::Policy};
use url::Url;

use crate::{
    config::{App, is_loopback},
    http,
    jobs::{Backoff, Brake},
    model::quota::{Api, Purpose},
    text,
};

pub use self::{
    budget::Budget,
    error::Error,
    keyring::{Keyring, Lookup, Need},
    oauth::Grant,
    stock_answer::StockAnswer,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ANSWER: usize = 64 << 20;
/// The waits before a call is made again, unless eBay names one.
const BACKOFF: Backoff = Backoff { first: Duration::from_secs(1), longest: Duration::from_secs(4) };
const RETRIES: u32 = 3;
const MAX_RETRY_AFTER: Duration = Duration::from_secs(30);

type Result<T> = std::result::Result<T, Error>;

/// eBay, as one app sees it.
pub struct Client {
    pub app: Arc<App>,
    http: reqwest::Client,
    /// The application's own access.
    own: Grant,
    /// The same with `calls.application_scopes`, or why there is none, and until when that stands.
    scoped: tokio::sync::Mutex<Option<(Result<Grant>, tokio::time::Instant)>>,
    seller_grants: oauth::SellerGrants,
    /// For the refreshes of the lowest priority that follow a failed one, of all sellers together.
    refresh_brake: std::sync::Mutex<Brake>,
    clock: clock::Clock,
    signing: tokio::sync::Mutex<signature::Signing>,
    field_limits: graphql::Limits,

    /// `None` only for `doctor` before there is a store.
    budget: Option<Budget>,
}

/// Whether a call that fails for a passing reason is made again.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Tries {
    Once,
    Several,
}

struct Answer {
    status: u16,
    headers: HeaderMap,
    body: Vec<u8>,
}

/// A client for calls to `url`. It follows no redirect.
pub fn http_client(url: &Url) -> reqwest::ClientBuilder {
    let builder = reqwest::Client::builder()
        .user_agent(concat!("baygate/", env!("CARGO_PKG_VERSION")))
        .redirect(Policy::none())
        .connect_timeout(CONNECT_TIMEOUT)
        .timeout(CALL_TIMEOUT);
    let builder = if is_loopback(url) { builder.no_proxy() } else { builder };
    // Without this, plain http fails on a machine that has no certificates.
    if url.scheme() == "http" { builder.tls_certs_only([]) } else { builder }
}

impl Client {
    pub fn new(app: Arc<App>, budget: Option<Budget>) -> Result<Self> {
        let http = http_client(&app.api_url).build().map_err(|error| unreachable(&app, error))?;
        let (scoped, seller_grants, refresh_brake, clock, signing, field_limits) =
            Default::default();
        Ok(Self {
            app,
            http,
            own: Grant::application(),
            scoped,
            seller_grants,
            refresh_brake,
            clock,
            signing,
            field_limits,
            budget,
        })
    }

    fn url(&self, path: &str) -> Url {
        path.split('/').fold(self.app.api_url.clone(), |url, part| http::with_segment(&url, part))
    }

    /// Asks for eBay's time. The call has no token, so it counts against no limit.
    pub async fn time(&self) -> Result<Option<DateTime<Utc>>> {
        let url = self.url("commerce/notification/v1/topic");
        self.send_once(self.http.get(url)).await?;
        Ok(self.clock.read(self.local_now()))
    }

    /// eBay's time by its last answer, or else the local time.
    pub fn now(&self) -> DateTime<Utc> {
        self.clock.read(self.local_now()).unwrap_or_else(|| self.local_now())
    }

    fn local_now(&self) -> DateTime<Utc> {
        self.budget.as_ref().map_or_else(Utc::now, |budget| budget.store.now())
    }

    /// Makes [`now`](Self::now) eBay's time, if eBay can be reached.
    pub async fn sync_clock(&self) {
        if self.clock.read(self.local_now()).is_none() {
            // The next call to eBay reports the failure.
            let _ = self.time().await;
        }
    }

    /// Counts each attempt against the budget, and backs off on a lost connection, a 429 and a 5xx.
    async fn send(
        &self,
        api: Api,
        purpose: Purpose,
        tries: Tries,
        request: impl Fn() -> RequestBuilder,
    ) -> Result<Answer> {
        let mut waits = (0..RETRIES).map(|n| BACKOFF.wait(n)).filter(|_| tries == Tries::Several);
        loop {
            self.spend(api, purpose).await?;
            let answer = self.send_once(request()).await;
            let asked = match &answer {
                Ok(answer) if answer.status == 429 || answer.status >= 500 => {
                    http::header(&answer.headers, "retry-after")
                }
                Err(Error::Unreachable { was_sent, .. }) => {
                    if !was_sent {
                        self.refund(api, purpose).await;
                    }
                    None
                }
                _ => return answer,
            };
            let asked = asked.and_then(|seconds| seconds.parse().ok()).map(Duration::from_secs);
            match waits.next().map(|wait| wait.max(asked.unwrap_or_default())) {
                Some(wait) if wait <= MAX_RETRY_AFTER => tokio::time::sleep(wait).await,
                _ => return answer,
            }
        }
    }

    async fn send_once(&self, request: RequestBuilder) -> Result<Answer> {
        let failed = |error| unreachable(&self.app, error);
        let mut response = request.send().await.map_err(failed)?;
        let date = http::header(response.headers(), "date").map(DateTime::parse_from_rfc2822);
        if let Some(Ok(date)) = date {
            self.clock.set(date.to_utc());
        }
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            body.extend_from_slice(&chunk);
            if body.len() > MAX_ANSWER {
                return Err(Error::TooLarge);
            }
        }
        Ok(Answer { status: response.status().as_u16(), headers: response.headers().clone(), body })
    }

    /// eBay quotes the request in some messages, and the request can hold a secret.
    fn api_error(&self, status: u16, id: Option<u64>, message: &str, token: Option<&str>) -> Error {
        let secrets = self.app.secrets().map(|secret| secret.expose()).chain(token);
        let message: String = text::masked(message, secrets).chars().take(400).collect();
        let message = match message.trim().trim_end_matches('.') {
            "" => "no reason given".to_owned(),
            message => text::printable(message),
        };
        Error::Api { status, id, message }
    }
}

pub fn unreachable(app: &App, error: reqwest::Error) -> Error {
    let host = error.url().unwrap_or(&app.api_url).authority().to_owned();
    Error::Unreachable {
        host,
        was_sent: !error.is_connect(),
        cause: text::causes(&error.without_url()),
    }
}

impl Answer {
    fn json<T: serde::de::DeserializeOwned>(&self) -> Result<T> {
        // serde's message could quote a token.
        serde_json::from_slice(&self.body)
            .map_err(|_| Error::Unreadable("it is not the JSON that was expected".to_owned()))
    }
}
