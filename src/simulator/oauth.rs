//! The simulator's OAuth: consent, codes and tokens.

use std::collections::{BTreeSet, HashMap};

use chrono::{DateTime, TimeDelta, Utc};
use hyper::http::request::Parts;
use serde_json::json;
use uuid::Uuid;

use super::Ebay;
use crate::http::{self, Response};

pub const SCOPE: &str = "https://api.ebay.com/oauth/api_scope";

/// What a seller has agreed to whom `baygate simulate` connects.
pub(super) const SHOP_SCOPES: [&str; 8] = [
    "commerce.identity.readonly",
    "commerce.notification.subscription",
    "sell.finances",
    "sell.fulfillment",
    "sell.fulfillment.readonly",
    "sell.inventory",
    "sell.listing",
    "sell.listing.read",
];

/// In seconds.
const ACCESS_LIFETIME: i64 = 7200;
const REFRESH_LIFETIME: i64 = 47_304_000;

/// For whom a token stands, and what it allows.
#[derive(Clone)]
pub struct Holder {
    /// `None` for the application.
    pub seller: Option<String>,
    pub scopes: Vec<String>,
}

#[derive(Default)]
pub struct State {
    /// With the time at which each expires.
    pub access: HashMap<String, (Holder, DateTime<Utc>)>,
    pub refresh: HashMap<String, Holder>,
    /// Auth'n'Auth tokens, with their sellers.
    pub auth_n_auth: HashMap<String, String>,
    /// The RuName's accepted and declined URL. With one, the consent page asks the seller.
    pub return_url: Option<url::Url>,
    /// The scopes beside the base scope that the application's token can have.
    pub application_scopes: Vec<&'static str>,
    /// The scopes that the keyset lacks for sellers. One of them fails the whole consent page.
    pub missing_scopes: Vec<&'static str>,
    /// With the `redirect_uri` that each was issued for.
    codes: HashMap<String, (Holder, String)>,
}

impl State {
    /// A refresh token, as if the seller had agreed to these scopes. Each is what follows the base scope.
    pub fn grant(&mut self, seller: &str, scopes: &[&str]) -> String {
        let scopes =
            scopes.iter().map(|scope| format!("{SCOPE}/{scope}")).chain([SCOPE.to_owned()]);
        issue(
            &mut self.refresh,
            Holder { seller: Some(seller.to_owned()), scopes: scopes.collect() },
        )
    }

    /// Makes this text a refresh token of the seller's.
    pub fn accept(&mut self, token: &str, seller: &str, scopes: &[&str]) {
        let issued = self.grant(seller, scopes);
        let holder = self.refresh.remove(&issued);
        self.refresh.extend(holder.map(|it| (token.to_owned(), it)));
    }

    pub(super) fn holder(&self, access_token: &str, now: DateTime<Utc>) -> Option<Holder> {
        self.access
            .get(access_token)
            .filter(|(_, expiry)| now < *expiry)
            .map(|(holder, _)| holder.clone())
    }

    pub fn revoke(&mut self, seller: &str) {
        self.access.retain(|_, (holder, _)| holder.seller.as_deref() != Some(seller));
        self.refresh.retain(|_, holder| holder.seller.as_deref() != Some(seller));
        self.auth_n_auth.retain(|_, holder| holder != seller);
    }
}

/// With the characters that make eBay's own hard to pass around.
fn issue<T>(tokens: &mut HashMap<String, T>, holder: T) -> String {
    let token = format!("v^1.1#i^1#t^{}+/=", Uuid::new_v4().simple());
    tokens.insert(token.clone(), holder);
    token
}

#[derive(askama::Template)]
#[template(path = "simulated_consent.html")]
struct ConsentPage<'a> {
    parameters: Vec<(String, String)>,
    scopes: Vec<&'a str>,
    seller: String,
    sellers: BTreeSet<String>,
}

/// Consent is given by `a_seller`, unless `&seller=` names another. Only a browser is asked first.
pub(super) fn consent(ebay: &Ebay, head: &Parts) -> Response {
    let get = |name| http::parameter(head.uri.query().unwrap_or_default(), name);
    let is_ours = get("client_id").as_ref() == Some(&ebay.signer.keyset.app_id)
        && get("response_type").as_deref() == Some("code");
    let (true, Some(redirect_uri), Some(scopes)) = (is_ours, get("redirect_uri"), get("scope"))
    else {
        return http::plain(400, "client_id, response_type, redirect_uri or scope is wrong");
    };
    let is_missing = |name: &&str| scopes.split(' ').any(|it| it == format!("{SCOPE}/{name}"));
    if redirect_uri.contains("://") {
        return http::plain(400, "invalid_request: redirect_uri must be a RuName");
    } else if ebay.world().oauth.missing_scopes.iter().any(is_missing) {
        return http::plain(400, "invalid_scope");
    }
    let holder = Holder {
        seller: get("seller").or(Some("a_seller".to_owned())),
        scopes: scopes.split(' ').map(str::to_owned).collect(),
    };
    let return_url = ebay.world().oauth.return_url.clone();
    let is_browser =
        http::header(&head.headers, "accept").is_some_and(|it| it.contains("text/html"));
    if return_url.is_some() && is_browser && get("answer").is_none() {
        let parameters =
            url::form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes())
                .into_owned();
        let sellers = BTreeSet::from_iter(
            ebay.world().oauth.refresh.values().filter_map(|it| it.seller.clone()),
        );
        let page = ConsentPage {
            parameters: parameters.filter(|(name, _)| name != "seller").collect(),
            scopes: scopes.split(' ').filter_map(|scope| scope.rsplit('/').next()).collect(),
            // An account can be connected under one name only, so the page offers a new one.
            seller: get("seller").unwrap_or_else(|| {
                if sellers.is_empty() {
                    "a_seller".to_owned()
                } else {
                    format!("seller_{}", sellers.len() + 1)
                }
            }),
            sellers,
        };
        return http::answer(200, "text/html; charset=utf-8", page.to_string());
    }
    let mut url = return_url.unwrap_or(http::with_segment(&ebay.url, "accepted"));
    url.query_pairs_mut().extend_pairs(get("state").map(|it| ("state", it)));
    if get("answer").as_deref() == Some("decline") {
        url.query_pairs_mut().append_pair("isAuthSuccessful", "false");
    } else if let Some(error) = get("error") {
        url.query_pairs_mut().append_pair("error", &error);
    } else {
        let code = issue(&mut ebay.world().oauth.codes, (holder, redirect_uri));
        url.query_pairs_mut().append_pair("code", &code).append_pair("expires_in", "299");
    }
    http::with_header(http::plain(302, "accepted"), "location", url.as_str())
}

/// The token endpoint, and below it introspection.
pub(super) fn token(ebay: &Ebay, head: &Parts, body: &[u8]) -> Response {
    let refuse = |status, error| http::json(status, &json!({"error": error}));
    let keyset = &ebay.signer.keyset;
    if http::basic_auth(&head.headers) != Some((keyset.app_id.clone(), keyset.cert_id.clone())) {
        return refuse(401, "invalid_client");
    } else if http::header(&head.headers, "content-type")
        != Some("application/x-www-form-urlencoded")
    {
        return refuse(400, "invalid_request");
    }
    let get = |name| http::parameter(&String::from_utf8_lossy(body), name).unwrap_or_default();
    let (mut world, grant) = (ebay.world(), get("grant_type"));
    let now = world.now();
    if head.uri.path().ends_with("/introspect") {
        let holder = world.oauth.refresh.get(&get("token"));
        let found = holder.map(|it| json!({"active": true, "scope": it.scopes.join(" "), "exp": now.timestamp() + REFRESH_LIFETIME}));
        return http::json(200, &found.unwrap_or(json!({"active": false})));
    } else if !world.limits.count(&grant, now) {
        return refuse(429, "too_many_requests");
    }
    let state = &mut world.oauth;
    let holder = match &*grant {
        "client_credentials" => {
            let scopes = Vec::from_iter(get("scope").split(' ').map(str::to_owned));
            let is_keysets = |scope: &String| match scope.strip_prefix(SCOPE) {
                Some(rest) => {
                    rest.is_empty()
                        || state.application_scopes.contains(&rest.trim_start_matches('/'))
                }
                None => false,
            };
            if !scopes.iter().all(is_keysets) {
                return refuse(400, "invalid_scope");
            }
            Some(Holder { seller: None, scopes })
        }
        "refresh_token" => state.refresh.get(&get("refresh_token")).cloned(),
        "authorization_code" => (state.codes.remove(&get("code")))
            .and_then(|(holder, uri)| (uri == get("redirect_uri")).then_some(holder)),
        _ => return refuse(400, "unsupported_grant_type"),
    };
    let Some(holder) = holder else { return refuse(400, "invalid_grant") };
    let access =
        issue(&mut state.access, (holder.clone(), now + TimeDelta::seconds(ACCESS_LIFETIME)));
    let mut tokens = json!({"access_token": access, "expires_in": ACCESS_LIFETIME});
    if grant == "authorization_code" {
        tokens["refresh_token"] = issue(&mut state.refresh, holder).into();
        tokens["refresh_token_expires_in"] = REFRESH_LIFETIME.into();
    }
    http::json(200, &tokens)
}
