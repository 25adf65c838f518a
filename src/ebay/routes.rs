//! Which of eBay's hosts has a path, and what a call to it needs. No I/O.
//!
//! The host never comes from a request. A path that is not in the table is refused.

use hyper::Method;
use percent_encoding::percent_decode;
use url::Url;

use crate::{config::App, model::quota::Api};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Host {
    Api,
    Apiz,
    Apim,
    Apix,
}

/// Where the token goes, and how a bad one is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    Rest,
    PostOrder,
    Trading,
    GraphQl,
}

#[derive(Debug)]
pub struct Route {
    pub url: Url,
    pub style: Style,
    /// The daily limit that it counts against, if the gateway draws on that one too.
    pub api: Option<Api>,
    pub needs_signature: bool,
}

impl Route {
    pub fn graphql(app: &App) -> Self {
        Self {
            url: app.graphql_url.clone(),
            style: Style::GraphQl,
            api: None,
            needs_signature: false,
        }
    }
}

impl Style {
    /// Whether a bad token may be reported inside a 200, so that the gateway has to read the answer.
    pub fn reports_in_body(self) -> bool {
        matches!(self, Self::Trading | Self::GraphQl)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Forbidden {
    #[error("the path has a segment such as `..`, which could lead out of eBay's API")]
    Climbing,
    #[error(
        "eBay's routes for OAuth and for signing keys are baygate's own, because they give out secrets"
    )]
    Credentials,
    #[error(
        "this call would show or change where eBay sends notifications; use `baygate subscriptions`"
    )]
    Notifications,
    #[error(
        "this is no path of eBay's APIs; give one such as /sell/inventory/v1/offer, /post-order/v2/return/search, /graphql or /ws/api.dll"
    )]
    UnknownPath,
    #[error("eBay's APIs take GET, HEAD, POST, PUT, PATCH and DELETE")]
    Method,
    #[error(
        "a call to the Trading API needs its name in X-EBAY-API-CALL-NAME, and not in the query"
    )]
    CallName,
    #[error(
        "the request holds baygate's API token, which must not reach eBay; give the token only in its header"
    )]
    ApiToken,
}

/// The first row whose path fits decides.
const TABLE: [(&str, Host, Style, Option<Api>); 16] = [
    ("/sell/fulfillment/v1/order", Host::Api, Style::Rest, Some(Api::Fulfillment)),
    ("/sell/fulfillment/v1/payment_dispute", Host::Apiz, Style::Rest, None),
    ("/sell/finances/v1/billing_activity", Host::Api, Style::Rest, None),
    ("/sell/finances/", Host::Apiz, Style::Rest, None),
    ("/sell/leads/", Host::Apiz, Style::Rest, None),
    ("/sell/", Host::Api, Style::Rest, None),
    ("/commerce/identity/", Host::Apiz, Style::Rest, Some(Api::Identity)),
    ("/commerce/media/v1_beta/document", Host::Api, Style::Rest, None),
    ("/commerce/media/", Host::Apim, Style::Rest, None),
    ("/commerce/notification/", Host::Api, Style::Rest, Some(Api::Notification)),
    ("/commerce/", Host::Api, Style::Rest, None),
    ("/buy/order/", Host::Apix, Style::Rest, None),
    ("/buy/", Host::Api, Style::Rest, None),
    ("/developer/analytics/", Host::Api, Style::Rest, Some(Api::Analytics)),
    ("/post-order/v2/", Host::Api, Style::PostOrder, None),
    ("/ws/api.dll", Host::Api, Style::Trading, Some(Api::Trading)),
];

const GRAPHQL: &str = "/graphql";

/// The Trading calls whose answers hold the URL token.
pub const NOTIFICATION_CALLS: [&str; 3] =
    ["GetNotificationPreferences", "SetNotificationPreferences", "GetNotificationsUsage"];

/// As the most forgiving server might read it: decoded again and again, and in lower case.
pub fn decoded(text: &str) -> String {
    let mut bytes = text.as_bytes().to_vec();
    for _ in 0..4 {
        bytes = percent_decode(&bytes).collect();
    }
    String::from_utf8_lossy(&bytes).to_lowercase()
}

/// `path` and `query` are as they were sent. `call_name` is for the Trading API.
pub fn find(
    app: &App,
    method: &Method,
    path: &str,
    query: Option<&str>,
    call_name: Option<&str>,
) -> Result<Route, Forbidden> {
    let plain = decoded(path);
    // A Java server cuts each segment at a semicolon.
    let segments =
        plain.split(['/', '\\']).filter_map(|it| it.split([';', '\0']).next()).map(str::trim);
    let segments = Vec::from_iter(segments.filter(|it| !it.is_empty()));
    match segments[..] {
        _ if path.contains('\\')
            || segments.iter().any(|it| it.bytes().all(|byte| byte == b'.')) =>
        {
            return Err(Forbidden::Climbing);
        }
        ["identity" | "oauth2", ..] | ["developer", "key_management", ..] => {
            return Err(Forbidden::Credentials);
        }
        // A destination holds the verification token.
        ["commerce", "notification", _, "destination", ..] => return Err(Forbidden::Notifications),
        _ if !matches!(method.as_str(), "GET" | "HEAD" | "POST" | "PUT" | "PATCH" | "DELETE") => {
            return Err(Forbidden::Method);
        }
        _ => {}
    }
    if path.trim_end_matches('/') == GRAPHQL {
        let mut route = Route::graphql(app);
        route.url.set_query(query);
        return Ok(route);
    }
    let &(prefix, mut host, style, mut api) =
        TABLE.iter().find(|row| plain.starts_with(row.0)).ok_or(Forbidden::UnknownPath)?;
    if style == Style::Trading {
        check_trading(path == prefix, query, call_name)?;
    }
    match segments[..] {
        ["commerce", "media", _, "post_order", "document", ..] if !method.is_safe() => {
            host = Host::Apiz
        }
        // Refunds have a limit of their own.
        ["sell", "fulfillment", .., "issue_refund"] => api = None,
        _ => {}
    }
    let needs_signature = match segments[..] {
        ["sell", "finances", ..] => true,
        ["ws", _] => call_name.is_some_and(|it| it.eq_ignore_ascii_case("GetAccount")),
        ["sell", "fulfillment", .., "issue_refund"]
        | ["post-order", .., "issue_refund" | "decide" | "cancellation" | "approve"] => {
            method == Method::POST
        }
        _ => false,
    };
    let mut url = match host {
        Host::Api => &app.api_url,
        Host::Apiz => &app.identity_url,
        Host::Apim => &app.media_url,
        Host::Apix => &app.checkout_url,
    }
    .clone();
    url.set_path(&format!("{}{path}", url.path().trim_end_matches('/')));
    url.set_query(query);
    Ok(Route { url, style, api, needs_signature })
}

/// The path by which the proxy reaches this URL, if it is one of eBay's APIs.
pub fn path_at_ebay<'a>(app: &App, url: &'a Url) -> Option<&'a str> {
    let own = [&app.api_url, &app.identity_url, &app.media_url, &app.checkout_url]
        .into_iter()
        .filter(|it| it.origin() == url.origin());
    let is_ebays =
        url.host_str().is_some_and(|host| host.starts_with("api") && host.ends_with(".ebay.com"));
    let mut paths = own
        .filter_map(|it| url.path().strip_prefix(it.path().trim_end_matches('/')))
        .chain(is_ebays.then_some(url.path()));
    paths.find(|path| TABLE.iter().any(|row| path.starts_with(row.0)))
}

fn check_trading(
    is_whole_path: bool,
    query: Option<&str>,
    call_name: Option<&str>,
) -> Result<(), Forbidden> {
    let name = call_name
        .filter(|it| !it.is_empty() && it.bytes().all(|byte| byte.is_ascii_alphanumeric()));
    match name.filter(|_| !query.is_some_and(|it| decoded(it).contains("call"))) {
        _ if !is_whole_path => Err(Forbidden::UnknownPath),
        None => Err(Forbidden::CallName),
        Some(name) if NOTIFICATION_CALLS.iter().any(|it| it.eq_ignore_ascii_case(name)) => {
            Err(Forbidden::Notifications)
        }
        Some(_) => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::config::Config;

    fn route(environment: &str, method: &str, path: &str) -> Result<Route, Forbidden> {
        let settings = format!(
            "[apps.a]\nenvironment = '{environment}'\napp_id = 'a'\ndev_id = 'd'\ncert_id = 'c'"
        );
        find(
            &Config::from_toml(&settings).unwrap().apps[0],
            &method.parse().unwrap(),
            path,
            None,
            Some("GetAccount"),
        )
    }

    #[test]
    fn each_path_has_its_host_and_is_signed_where_ebay_demands_it() {
        for (method, path, host, is_signed) in [
            ("GET", "/sell/fulfillment/v1/order/1", "api", false),
            ("POST", "/sell/fulfillment/v1/order/1/issue_refund", "api", true),
            ("GET", "/sell/fulfillment/v1/payment_dispute_summary", "apiz", false),
            ("GET", "/sell/finances/v1/payout", "apiz", true),
            ("GET", "/sell/finances/v1/billing_activity", "api", true),
            ("POST", "/commerce/media/v1_beta/document/1/upload", "api", false),
            ("POST", "/commerce/media/v1_beta/post_order/document", "apiz", false),
            ("DELETE", "/commerce/media/v1_beta/post_order/document/1", "apiz", false),
            ("GET", "/commerce/media/v1_beta/post_order/document/1", "apim", false),
            ("POST", "/graphql", "graphqlapi", false),
            ("GET", "/commerce/identity/v1/user/", "apiz", false),
            ("POST", "/commerce/media/v1_beta/video", "apim", false),
            ("GET", "/buy/order/v2/guest_purchase_order/1", "apix", false),
            ("GET", "/buy/browse/v1/item/v1%7C1%7C0", "api", false),
            ("PUT", "/sell/inventory/v1/inventory_item/A%2FB.1", "api", false),
            ("POST", "/post-order/v2/inquiry/1/issue_refund", "api", true),
            ("POST", "/post-order/v2/casemanagement/1/issue_refund", "api", true),
            ("POST", "/post-order/v2/return/1/decide", "api", true),
            ("POST", "/post-order/v2/cancellation", "api", true),
            ("POST", "/post-order/v2/cancellation/1/approve", "api", true),
            ("POST", "/post-order/v2/cancellation/1/reject", "api", false),
            ("POST", "/ws/api.dll", "api", true),
        ] {
            for (environment, domain) in
                [("production", "ebay.com"), ("sandbox", "sandbox.ebay.com")]
            {
                let found = route(environment, method, path).unwrap();
                assert_eq!(
                    (found.url.as_str(), found.needs_signature),
                    (&*format!("https://{host}.{domain}{path}"), is_signed)
                );
            }
        }
    }

    proptest! {
        #[test]
        fn no_path_leads_to_another_host_or_to_the_routes_with_secrets(
            path in r"(/sell|/commerce|/developer|/ws/api\.dll|)(/|//|\\|\.|\.\.|%2e|%2E|%252e|%2f|%5c|;|@|:|%09|x\.com|identity/v1/oauth2|key_management|analytics){0,9}",
        ) {
            if let Ok(Route { url, .. }) = route("production", "POST", &path) {
                prop_assert!(["api.ebay.com", "apiz.ebay.com"].contains(&url.authority()));
                prop_assert_eq!(url.path(), &path);
                let read_by_ebay = url.join(&format!("/.{}", decoded(&path))).unwrap();
                prop_assert!(TABLE.iter().any(|row| read_by_ebay.path().starts_with(row.0)), "{read_by_ebay}");
            }
        }
    }
}
