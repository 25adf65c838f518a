//! A stand-in for eBay on loopback. It signs and sends notifications, and serves the calls that the
//! gateway makes, strictly. A gateway trusts it only because its `api_url` points here.

mod actions;
mod control;
mod draft;
mod fulfillment;
mod graphql;
mod limits;
mod listings;
mod market;
mod notification;
mod oauth;
mod order;
mod purchase;
mod request;
mod rest;
mod selling;
mod shipping;
mod signer;
mod signing_keys;
mod trading;
mod users;

use std::{
    collections::{HashMap, VecDeque},
    net::SocketAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use anyhow::{Result, ensure};
use bytes::Bytes;
use chrono::{DateTime, TimeDelta, Utc};
use hyper::http::request::Parts;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tokio_util::sync::{CancellationToken, DropGuard};
use url::Url;
use uuid::Uuid;

pub(crate) use self::{
    actions::{Action, Instruction, Outcome},
    listings::actions::{ListingAction, ListingInstruction, Model, Terms},
    purchase::Purchase,
};
pub use self::{
    draft::Draft,
    listings::{Assumptions, Gap, Item, Listing, StockFault, StockWrite, Zero},
    market::{Sale, SellerEvent},
    order::{Line, Order, Parcel, Refund, View},
    shipping::ShippingFault,
    signer::{Keyset, Notice, Signer},
    users::User,
};
use crate::{
    config::{Config, is_loopback},
    ebay::http_client,
    http::{self, Budget, Listener, Request, Response},
};

/// How many calls are remembered.
const LOG: usize = 10_000;
const MAX_BODY: usize = 32 << 20;

/// Serves for as long as it lives.
pub struct Simulator {
    ebay: Arc<Ebay>,
    _serving: DropGuard,
}

pub struct Ebay {
    pub url: Url,
    pub signer: Signer,
    pub client: reqwest::Client,
    world: Mutex<World>,
}

/// All that the simulator knows. A test may change it at will.
#[derive(Default)]
pub struct World {
    /// Public keys, by id.
    pub keys: HashMap<String, Value>,
    pub oauth: oauth::State,
    pub notification: notification::State,
    pub trading: trading::State,
    pub market: market::State,
    pub fulfillment: fulfillment::State,
    pub graphql: graphql::State,
    pub listings: listings::State,
    pub shipping: shipping::State,
    pub signing: signing_keys::State,
    pub limits: limits::State,
    /// Where this is set, it gets each whole request.
    pub requests: Option<Vec<(Parts, Bytes)>>,
    /// The calls so far, as `GET /path`, or for the Trading API by name.
    pub calls: VecDeque<String>,
    /// The next calls that contain one of these texts get its status, once for each entry.
    pub failures: Vec<(&'static str, u16)>,
    /// Every call gets 503, while this is set or until that time.
    pub down: bool,
    pub down_until: Option<DateTime<Utc>>,
    /// Calls that contain one of these texts get no answer for as long as the text is here.
    pub hanging: Vec<String>,
    /// Where a call's name, query or body has the first text, the second is replaced by the third in its answer.
    pub replacements: Vec<[&'static str; 3]>,
    /// Whether some calls that are not modelled check their token, headers and signature, and then succeed.
    /// That is only for testing the proxy.
    pub has_stubs: bool,
    pub delay: Duration,
    /// How far eBay's clock is ahead of this machine's.
    pub clock: TimeDelta,
}

impl std::ops::Deref for Simulator {
    type Target = Ebay;

    fn deref(&self) -> &Ebay {
        &self.ebay
    }
}

impl Simulator {
    pub fn start(address: SocketAddr, signer: Signer) -> Result<Self> {
        ensure!(address.ip().is_loopback(), "the simulator listens on loopback only");
        let (listener, limits) = (Listener::bind(address)?, Config::from_toml("")?.limits);
        let url = format!("http://{}", listener.address).parse()?;
        let keys = [(signer.key_id.clone(), signer.key_document())].into();
        let world = Mutex::new(World { keys, ..World::default() });
        // A gateway closes an idle connection after `limits.request_time`. A request at that moment would be lost.
        let client = http_client(&url).pool_idle_timeout(Duration::from_millis(500)).build()?;
        let ebay = Arc::new(Ebay { client, url, signer, world });
        let (stop, served) = (CancellationToken::new(), ebay.clone());
        tokio::spawn(
            listener.serve(limits, stop.clone(), move |request| served.clone().handle(request)),
        );
        Ok(Self { ebay, _serving: stop.drop_guard() })
    }
}

impl Ebay {
    pub fn world(&self) -> MutexGuard<'_, World> {
        let mut world = self.world.lock().unwrap_or_else(PoisonError::into_inner);
        let now = world.now();
        world.listings.land(now);
        world
    }

    /// How many calls have contained this text.
    pub fn calls(&self, text: &str) -> usize {
        self.world().calls.iter().filter(|call| call.contains(text)).count()
    }

    /// Whether an endpoint answers the challenge as eBay demands.
    pub async fn challenge(&self, endpoint: &str, token: &str) -> bool {
        let code = Uuid::new_v4().simple().to_string();
        let expected = hex::encode(Sha256::digest(format!("{code}{token}{endpoint}")));
        let answered = async {
            let request = self.client.get(local(endpoint)?).query(&[("challenge_code", &code)]);
            let answer = request.send().await.ok().filter(|it| it.status() == 200)?;
            http::header(answer.headers(), "content-type")?.strip_prefix("application/json")?;
            answer.json::<Value>().await.ok()
        };
        answered.await.is_some_and(|body| body["challengeResponse"] == *expected)
    }

    /// Whether it was acknowledged.
    async fn deliver(&self, draft: &Draft, url: &str) -> bool {
        let Some(url) = local(url) else { return false };
        let answer = self.signer.sign(draft).post(&self.client, url.as_str()).await;
        answer.is_ok_and(|(status, _)| status < 300)
    }

    async fn handle(self: Arc<Self>, request: Request) -> Response {
        let (head, body) = request.into_parts();
        let budget = Budget::new(MAX_BODY);
        let Ok((body, _)) = http::read_body(body, MAX_BODY, Duration::from_secs(10), &budget).await
        else {
            return http::plain(400, "the body is too large or too slow");
        };
        self.world().requests.iter_mut().for_each(|all| all.push((head.clone(), body.clone())));
        let call = http::header(&head.headers, "x-ebay-api-call-name")
            .map_or_else(|| format!("{} {}", head.method, head.uri.path()), str::to_owned);
        let (failure, delay, clock) = self.world().log_call(call.clone());
        tokio::time::sleep(delay).await;
        while self.world().hanging.iter().any(|text| call.contains(text)) {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        let response = match failure {
            Some(status) => http::plain(status, "a simulated failure"),
            None => self.altered_answer(&call, &head, body).await,
        };
        let date = (Utc::now() + clock).format("%a, %d %b %Y %H:%M:%S GMT");
        http::with_header(response, "date", &date.to_string())
    }

    async fn altered_answer(&self, call: &str, head: &Parts, body: Bytes) -> Response {
        let mut replacements = self.world().replacements.clone();
        replacements.retain(|[part, ..]| {
            let query = head.uri.query().unwrap_or_default();
            [call, query, &String::from_utf8_lossy(&body)].iter().any(|it| it.contains(part))
        });
        let response = self.route(head, body).await;
        if replacements.is_empty() {
            return response;
        }
        let (head, body) = response.into_parts();
        let body = axum::body::to_bytes(body, MAX_BODY).await.unwrap_or_default();
        let text = String::from_utf8_lossy(&body).into_owned();
        Response::from_parts(
            head,
            replacements.iter().fold(text, |text, [_, old, new]| text.replace(old, new)).into(),
        )
    }

    async fn route(&self, head: &Parts, body: Bytes) -> Response {
        let path: Vec<_> = head.uri.path().split('/').skip(1).collect();
        match (head.method.as_str(), &path[..]) {
            (
                "POST",
                ["identity", "v1", "oauth2", "token"]
                | ["identity", "v1", "oauth2", "token", "introspect"],
            ) => oauth::token(self, head, &body),
            ("GET", ["oauth2", "authorize"]) => oauth::consent(self, head),
            ("GET", ["accepted"]) => {
                http::plain(200, "Consent is given. Paste this page's address.")
            }
            ("POST", ["graphql"]) => rest::respond(graphql::call(&mut self.world(), head, &body)),
            ("POST", ["ws", "api.dll"]) => trading::call(&mut self.world(), head, &body),
            (_, ["commerce", "notification", "v1", path @ ..]) => {
                rest::respond(notification::call(self, head, path, &body).await)
            }
            ("GET", ["sell", "fulfillment", "v1", "order", path @ ..]) => {
                rest::respond(fulfillment::call(&mut self.world(), head, path))
            }
            ("POST", ["sell", "fulfillment", "v1", "order", id, "shipping_fulfillment"]) => {
                rest::respond(shipping::create(&mut self.world(), head, id, &body))
            }
            ("POST", ["developer", "key_management", "v1", "signing_key"]) => {
                rest::respond(signing_keys::create(&mut self.world(), head, &body))
            }
            ("POST", ["post-order", "v2", "cancellation", id, word @ ("approve" | "reject")]) => {
                rest::respond(
                    selling::decide_cancellation(self, head, id, *word == "approve", &body).await,
                )
            }
            (_, ["sell" | "buy" | "post-order", ..]) => {
                rest::respond(selling::call(&mut self.world(), head, &path, &body))
            }
            ("GET", ["commerce", "identity", "v1", "user", ""]) => {
                rest::respond(self.world().identity(head))
            }
            ("GET", ["developer", "analytics", "v1_beta", "rate_limit", ""]) => {
                rest::respond(self.world().rate_limits(head))
            }
            ("PUT", ["simulator", path @ ..]) => control::put(self, head, path, &body).await,
            _ => rest::respond(Err(rest::NOT_SIMULATED)),
        }
    }
}

impl World {
    /// The time on eBay's clock.
    pub fn now(&self) -> DateTime<Utc> {
        Utc::now() + self.clock
    }

    fn identity(&mut self, head: &Parts) -> rest::Answer {
        let holder = rest::authorize(self, head, "commerce.identity.user")?;
        let user = User::named(&rest::seller_with(holder, &["commerce.identity.readonly"])?);
        Ok(http::json(
            200,
            &json!({"userId": user.user_id, "username": user.username, "accountType": "BUSINESS"}),
        ))
    }

    fn rate_limits(&mut self, head: &Parts) -> rest::Answer {
        rest::authorize(self, head, "developer.analytics.app_rate_limit")?;
        Ok(http::json(200, &self.limits.rate_limits(self.now())))
    }

    /// Logs a call, and says how it is to go wrong.
    fn log_call(&mut self, call: String) -> (Option<u16>, Duration, TimeDelta) {
        let planned = self.failures.iter().position(|(text, _)| call.contains(text));
        let failure = planned.map(|index| self.failures.remove(index).1);
        // What acts on the simulator is no call to eBay.
        let is_out = !call.starts_with("PUT /simulator/") && Some(self.now()) < self.down_until;
        if self.calls.len() == LOG {
            self.calls.pop_front();
        }
        self.calls.push_back(call);
        (failure.or((self.down || is_out).then_some(503)), self.delay, self.clock)
    }
}

/// The simulator sends nothing beyond this machine.
fn local(url: &str) -> Option<Url> {
    url.parse().ok().filter(is_loopback)
}
