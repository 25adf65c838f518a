//! What comes from eBay: the two protocols, the challenge, and sellers who have given consent.

use std::{collections::HashMap, sync::Arc, time::Instant};

use bytes::Bytes;
use hyper::{HeaderMap, Method};
use serde_json::json;

use crate::{
    context::AppClient,
    event::Timestamp,
    http::{self, Budget, Request, Response},
    intake::{Intake, Outcome},
    notification::{
        commerce,
        platform::SIMULATED_HEADER,
        refusal::{Reason, Refusal},
    },
    secret::Fingerprint,
    store::{Ingress, Received, Stored},
};

/// The headers that are kept with a refusal, beside eBay's own. Others can hold a proxy's
/// credentials, or the URL with its token.
const KEPT_HEADERS: [&str; 7] = [
    "soapaction",
    "content-type",
    "content-length",
    "content-encoding",
    "user-agent",
    "host",
    SIMULATED_HEADER,
];

pub struct Notifications {
    intake: Arc<Intake>,
    /// By path: the position of the app, and what it takes there.
    routes: HashMap<String, (usize, Ingress)>,
    /// For requests without the right URL token, and for those with it.
    budgets: [Budget; 2],
}

impl Notifications {
    pub fn new(intake: Arc<Intake>) -> Self {
        let limits = intake.context.config.limits;
        let mut routes = HashMap::new();
        for (index, app) in intake.context.apps.iter().map(|it| &it.ebay.app).enumerate() {
            routes.extend(
                app.platform.iter().map(|it| (it.path.clone(), (index, Ingress::Platform))),
            );
            routes.extend(
                app.commerce.iter().map(|it| (it.path.clone(), (index, Ingress::Commerce))),
            );
        }
        Self { intake, routes, budgets: [limits.bytes_in_flight; 2].map(Budget::new) }
    }

    pub async fn handle(&self, request: Request) -> Response {
        let path = request.uri().path().trim_end_matches('/');
        let reads = matches!(*request.method(), Method::GET | Method::HEAD);
        let context = &self.intake.context;
        if request.method() == Method::GET
            && !self.routes.contains_key(path)
            && context.config.apps.iter().any(|app| app.consent_path == path)
        {
            return super::consent::handle(
                context.clone(),
                request.uri().query().unwrap_or_default().to_owned(),
            )
            .await;
        }
        let Some((client, ingress, url_token)) = self.route(path) else {
            return self.turn_away(None, Reason::NotFound);
        };
        let app = &client.ebay.app;
        match app.commerce.as_ref().filter(|_| ingress == Ingress::Commerce) {
            _ if request.method() == Method::POST => {
                self.receive(client, ingress, url_token, request).await
            }
            Some(endpoint) if reads => {
                match http::parameter(request.uri().query().unwrap_or_default(), "challenge_code") {
                    Some(code) => {
                        let hash = commerce::challenge_response(
                            &code,
                            &endpoint.verification_token,
                            &endpoint.endpoint,
                        );
                        http::json(200, &json!({"challengeResponse": hash}))
                    }
                    None => self.turn_away(Some(client), Reason::ChallengeCodeMissing),
                }
            }
            commerce => {
                let allowed = if commerce.is_some() { "GET, HEAD, POST" } else { "POST" };
                http::with_header(
                    self.turn_away(Some(client), Reason::MethodNotAllowed),
                    "allow",
                    allowed,
                )
            }
        }
    }

    /// A SOAP route takes one more segment, which is the URL token.
    fn route(&self, path: &str) -> Option<(&AppClient, Ingress, Option<Fingerprint>)> {
        if let Some(&(index, ingress)) = self.routes.get(path) {
            return Some((self.intake.context.apps.get(index)?, ingress, None));
        }
        let (parent, token) = path.rsplit_once('/')?;
        let &(index, ingress) =
            self.routes.get(parent).filter(|(_, ingress)| *ingress == Ingress::Platform)?;
        let token: Vec<u8> = percent_encoding::percent_decode_str(token).collect();
        Some((self.intake.context.apps.get(index)?, ingress, Some(Fingerprint::of(&token))))
    }

    async fn receive(
        &self,
        client: &AppClient,
        ingress: Ingress,
        url_token: Option<Fingerprint>,
        request: Request,
    ) -> Response {
        let (started, limits) = (Instant::now(), &self.intake.context.config.limits);
        let (head, body) = request.into_parts();
        let headers = kept_headers(&head.headers);
        let received = Received {
            way: ingress,
            at: Timestamp(self.intake.context.now()),
            headers,
            url_token,
            body: Bytes::new(),
        };
        let most = if ingress == Ingress::Commerce { limits.json_body } else { limits.soap_body };
        let verifier = client.ebay.app.platform.as_ref().map(|it| &it.verifier);
        let wrong_token = verifier.and_then(|it| it.check_url_token(url_token).err());
        let budget = &self.budgets[usize::from(url_token.is_some() && wrong_token.is_none())];
        let outcome = match http::read_body(body, most, limits.request_time, budget).await {
            // There is nothing to keep of it. `baygate doctor` tries the route and the token so.
            Ok((body, _)) if body.is_empty() && ingress == Ingress::Platform => {
                return refused(
                    wrong_token.map_or(Reason::Malformed.because("it is empty"), Into::into),
                );
            }
            Ok((body, _share)) => self.intake.receive(client, Received { body, ..received }).await,
            Err(reason) => self.intake.refuse(client, received, reason.into()).await,
        };
        self.intake.context.metrics.answered_in(started.elapsed());
        match outcome {
            Outcome::Stored(Stored::New(id)) => {
                http::json(200, &json!({"status": "stored", "id": id.to_string()}))
            }
            Outcome::Stored(Stored::Duplicate(id)) => {
                http::json(200, &json!({"status": "duplicate", "id": id.to_string()}))
            }
            Outcome::Held => http::json(202, &json!({"status": "held"})),
            Outcome::Refused(refusal) => refused(refusal),
        }
    }

    /// Refuses what is no notification, and so is not kept.
    fn turn_away(&self, client: Option<&AppClient>, reason: Reason) -> Response {
        self.intake.record_refusal(client.map(|it| &*it.ebay.app.name), &reason.into());
        refused(reason.into())
    }
}

fn refused(mut refusal: Refusal) -> Response {
    let reason = refusal.reason;
    // The details of an internal failure go to the log, not to strangers.
    refusal.detail.take_if(|_| reason.status() >= 500);
    http::json(
        reason.status(),
        &json!({"reason": reason.code(), "message": format!("{refusal} {}", reason.cure())}),
    )
}

fn kept_headers(headers: &HeaderMap) -> Vec<(String, String)> {
    let all = headers.iter().map(|(name, value)| (name.as_str(), value));
    all.filter(|(name, _)| KEPT_HEADERS.contains(name) || name.starts_with("x-ebay-"))
        .map(|(name, value)| {
            (name.to_owned(), String::from_utf8_lossy(value.as_bytes()).into_owned())
        })
        .collect()
}
