//! The `[apps.<name>]` tables, one for each of eBay's keysets.

use std::{collections::HashMap, sync::Arc, time::Duration};

use chrono::{DateTime, Utc};
use url::{Host, Url};

use super::{
    Calls, Subscriptions, amqp,
    reader::{Parsed, Table, duration, flag, one_of},
};
use crate::{
    event::Environment,
    model::Feed,
    notification::{normalize::Arrival, platform::Verifier},
    secret::Secret,
    text,
};

#[derive(Clone, Debug)]
pub struct App {
    pub name: String,
    pub environment: Environment,
    pub keyset: Keyset,
    pub exchange: String,
    pub api_url: Url,
    /// Where a seller gives consent.
    pub auth_url: Url,
    /// The Identity API has a host of its own.
    pub identity_url: Url,
    /// So have media and buyers' orders.
    pub media_url: Url,
    pub checkout_url: Url,
    /// The whole address of the GraphQL API.
    pub graphql_url: Url,
    pub calls: Option<Calls>,
    /// Whether the orders that notifications name are fetched and published whole.
    pub whole_orders: bool,
    /// Whether listings are read through GraphQL, and published whole and by the unit sold.
    pub whole_listings: bool,
    /// eBay's RuName.
    pub redirect_uri: Option<String>,
    /// Where eBay sends a seller back to. Apps may share it.
    pub consent_path: String,
    pub platform: Option<Platform>,
    pub commerce: Option<Commerce>,
    pub subscriptions: Subscriptions,
}

#[derive(Clone, Debug)]
pub struct Keyset {
    pub app_id: String,
    pub dev_id: Option<Secret>,
    pub cert_id: Secret,
    pub previous_cert_id: Option<Secret>,
}

#[derive(Clone, Debug)]
pub struct Platform {
    pub path: String,
    pub verifier: Verifier,
    pub mail_max_skew: Duration,
}

#[derive(Clone, Debug)]
pub struct Commerce {
    pub path: String,
    /// Exactly as written, because the challenge hashes it.
    pub endpoint: String,
    pub verification_token: Secret,
}

pub(super) fn read_all(tables: &Table) -> Vec<Arc<App>> {
    let mut apps = Vec::new();
    let mut paths = HashMap::new();
    for name in tables.names() {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        if !(1..=64).contains(&name.len()) || !name.bytes().all(allowed) {
            tables.problem(&name, "must be named with at most 64 letters, digits, `-` and `_`");
        }
        let table = tables.table(&name);
        let Some(app) = App::read(name, &table) else { continue };
        let routes = [
            ("platform.path", app.platform.as_ref().map(|it| &it.path)),
            ("commerce.path", app.commerce.as_ref().map(|it| &it.path)),
        ];
        for (key, path) in routes.into_iter().filter_map(|(key, path)| Some((key, path?))) {
            if let Some(other) = paths.insert(path.clone(), format!("apps.{}.{key}", app.name)) {
                table
                    .problem(key, format_args!("is the same as `{other}`; give each its own path"));
            }
        }
        apps.push(Arc::new(app));
    }
    apps
}

impl App {
    /// False where the settings subscribe to JSON topics alone.
    pub fn expects_soap(&self) -> bool {
        let all = || self.subscriptions.all();
        all().any(|it| !it.events.is_empty()) || all().all(|it| it.topics.is_empty())
    }

    fn read(name: String, table: &Table) -> Option<Self> {
        let environments =
            [("production", Environment::Production), ("sandbox", Environment::Sandbox)];
        let environment =
            table.get("environment", one_of(environments)).unwrap_or(Environment::Production);
        let (exchange, domain) = match environment {
            Environment::Production => ("ebay", "ebay.com"),
            Environment::Sandbox => ("ebay.sandbox", "sandbox.ebay.com"),
        };
        let api_url = table.get("api_url", base_url);
        // A stand-in for eBay on this machine has no second host.
        let auth_url = table.get("auth_url", base_url).or(api_url.clone().filter(is_loopback));
        // eBay's own `api` host does not serve the APIs of its other hosts.
        let stand_in =
            api_url.clone().filter(|url| url.host_str() != Some(&format!("api.{domain}")));
        let host = |name| stand_in.clone().or(format!("https://{name}.{domain}").parse().ok());
        let identity_url = table.get("identity_url", base_url).or(host("apiz"));
        let graphql_url =
            table.get("graphql_url", base_url).or(host("graphqlapi").and_then(|url| {
                format!("{}/graphql", url.as_str().trim_end_matches('/')).parse().ok()
            }));
        let calls = Calls::read(&table.table("calls"));
        let orders = table.table("orders");
        let exchange = table.get("exchange", amqp::name).unwrap_or(exchange.to_owned());
        let redirect_uri = table.secret("redirect_uri", word);
        let consent_path = table.get("consent_path", route).unwrap_or("/ebay/consent".to_owned());
        let keyset = Keyset::read(table);

        let whole_orders = orders.get("enabled", flag).unwrap_or(orders.exists());
        let listings = table.table("listings");
        let whole_listings = listings.get("enabled", flag).unwrap_or(listings.exists());

        let [soap, json] = ["platform", "commerce"].map(|name| table.table(name));
        let takes_soap = soap.get("enabled", flag).unwrap_or(soap.exists() || table.has("dev_id"));
        let takes_json = json.get("enabled", flag).unwrap_or(json.exists());
        if takes_soap {
            table
                .require("dev_id", "the keyset's Dev ID, with which SOAP notifications are signed");
        }
        if takes_json {
            json.require("endpoint", "the public URL, exactly as eBay's portal has it");
            json.require(
                "verification_token",
                "the token in eBay's portal (`baygate token` makes one)",
            );
        }
        if !takes_soap && !takes_json {
            table.problem(
                "dev_id",
                "is needed for SOAP notifications, or `commerce.endpoint` and \
                 `commerce.verification_token` for JSON ones; the app has neither",
            );
        }
        let platform = Platform::read(&soap, keyset.as_ref()).filter(|_| takes_soap);
        let commerce = Commerce::read(&json).filter(|_| takes_json);
        let subscriptions = Subscriptions::read(&table.table("subscriptions"));
        Some(Self {
            name,
            environment,
            keyset: keyset?,
            exchange,
            api_url: api_url.or(format!("https://api.{domain}").parse().ok())?,
            auth_url: auth_url.or(format!("https://auth.{domain}").parse().ok())?,
            identity_url: identity_url?,
            media_url: host("apim")?,
            checkout_url: host("apix")?,
            graphql_url: graphql_url?,
            calls,
            whole_orders,
            whole_listings,
            redirect_uri,
            consent_path,
            platform,
            commerce,
            subscriptions,
        })
    }

    /// Those that it has on the public listener.
    pub fn paths(&self) -> impl Iterator<Item = &str> {
        let routes =
            self.platform.iter().map(|it| &it.path).chain(self.commerce.iter().map(|it| &it.path));
        routes.chain([&self.consent_path]).map(String::as_str)
    }

    /// Whether it has whole orders, or whole listings.
    pub fn is_whole(&self, feed: Feed) -> bool {
        match feed {
            Feed::Orders => self.whole_orders,
            Feed::Listings => self.whole_listings,
        }
    }

    pub fn call_scopes(&self) -> impl Iterator<Item = &str> {
        self.calls.iter().flat_map(|calls| &calls.scopes).map(String::as_str)
    }

    pub fn arrival(&self, at: DateTime<Utc>) -> Arrival<'_> {
        Arrival {
            app: &self.name,
            environment: self.environment,
            whole_orders: self.whole_orders,
            at,
        }
    }

    /// The token that ends the SOAP route.
    pub fn url_token(&self) -> Option<&Secret> {
        self.platform.as_ref()?.verifier.url_tokens.first()
    }

    /// The public URL of the SOAP route, without the token. Unless it is set, it is taken to be
    /// beside the JSON endpoint.
    pub fn application_url(&self) -> Option<String> {
        self.subscriptions.application_url.clone().or_else(|| {
            let commerce = self.commerce.as_ref()?;
            let base = commerce.endpoint.trim_end_matches('/').strip_suffix(&commerce.path)?;
            Some(format!("{base}{}", self.platform.as_ref()?.path))
        })
    }

    /// The public URL of `consent_path`, which is taken to be beside the other routes.
    pub fn consent_url(&self) -> Option<String> {
        let routes = [
            self.commerce.as_ref().map(|it| (&it.endpoint, &it.path)),
            self.subscriptions
                .application_url
                .as_ref()
                .zip(self.platform.as_ref().map(|it| &it.path)),
        ];
        let base = routes
            .into_iter()
            .flatten()
            .find_map(|(url, path)| url.trim_end_matches('/').strip_suffix(path))?;
        Some(format!("{base}{}", self.consent_path))
    }

    /// The ApplicationURL that eBay is to have. Unless it is set, a URL that eBay has for another
    /// receiver is not ours to change.
    pub fn desired_url(&self, at_ebay: Option<&str>) -> Option<String> {
        let is_ours = |url: &String| {
            self.subscriptions.application_url.is_some()
                || at_ebay.is_none_or(|it| it.starts_with(url))
        };
        self.application_url().filter(is_ours).map(|url| self.with_url_token(&url))
    }

    /// A web URL with the token as its last segment. Any other stays as it is.
    pub fn with_url_token(&self, url: &str) -> String {
        let (path, query) = url.split_at(url.find('?').unwrap_or(url.len()));
        let path = path.trim_end_matches('/');
        match self.url_token().map(Secret::expose) {
            Some(token) if web_url(url).is_ok() && path.rsplit('/').next() != Some(token) => {
                format!("{path}/{token}{query}")
            }
            _ => url.to_owned(),
        }
    }

    /// Without this app's secrets, and without what follows its SOAP path, which is some token.
    pub fn masked(&self, text: &str) -> String {
        let routes = self.platform.iter().filter(|it| !it.path.is_empty());
        let after = routes.flat_map(|it| text.split(&*it.path).skip(1));
        let tokens = after.filter_map(|rest| rest.strip_prefix('/')?.split([' ', ',', '?']).next());
        text::masked(text, tokens.chain(self.secrets().map(Secret::expose)))
    }

    /// Every text that no output may show.
    pub fn secrets(&self) -> impl Iterator<Item = &Secret> {
        let keyset = &self.keyset;
        (keyset.dev_id.iter().chain([&keyset.cert_id]).chain(&keyset.previous_cert_id))
            .chain(self.platform.iter().flat_map(|it| &it.verifier.url_tokens))
            .chain(self.commerce.iter().map(|it| &it.verification_token))
    }
}

impl Keyset {
    fn read(table: &Table) -> Option<Self> {
        table.require("app_id", "the keyset's App ID (Client ID)");
        table.require("cert_id", "the keyset's Cert ID (Client Secret)");
        let app_id = table.secret("app_id", word);
        let [dev_id, cert_id, previous_cert_id] = ["dev_id", "cert_id", "previous_cert_id"]
            .map(|name| table.secret(name, word).map(Secret::from));
        Some(Self { app_id: app_id?, dev_id, cert_id: cert_id?, previous_cert_id })
    }

    /// The current one first.
    pub fn cert_ids(&self) -> impl Iterator<Item = &Secret> {
        [&self.cert_id].into_iter().chain(&self.previous_cert_id)
    }
}

impl Platform {
    fn read(table: &Table, keyset: Option<&Keyset>) -> Option<Self> {
        let token = |text: &str| {
            match word(text)? {
            token if token.contains(['/', '?', '#', '%', '"', '<', '>', '`', '{', '}', '\\']) => {
                Err("has a character that is not allowed in a URL's path; `baygate token` makes a valid token".into())
            }
            token => Ok(Secret::from(token)),
        }
        };
        let tokens = ["url_token", "previous_url_token"].map(|name| table.secret(name, token));
        if table.has("previous_url_token") {
            table.require("url_token", "the new token");
        }
        let path = table.get("path", route).unwrap_or("/ebay/notify".to_owned());
        let max_skew = table.get("max_skew", duration(1)).unwrap_or(Duration::from_mins(10));
        let mail_max_skew = table.get("mail_max_skew", duration(1));
        let keyset = keyset?;
        let verifier = Verifier {
            app_id: keyset.app_id.clone(),
            dev_id: keyset.dev_id.clone()?,
            cert_ids: keyset.cert_ids().cloned().collect(),
            url_tokens: tokens.into_iter().flatten().collect(),
            max_skew,
        };
        Some(Self {
            path,
            verifier,
            mail_max_skew: mail_max_skew.unwrap_or(Duration::from_hours(24)),
        })
    }
}

impl Commerce {
    fn read(table: &Table) -> Option<Self> {
        let path = table.private("path", route).unwrap_or("/ebay/marketplace/deletion".to_owned());
        let endpoint = table.secret("endpoint", |text| web_url(text).map(|_| text.to_owned()));
        let verification_token = table.secret("verification_token", |token| {
            let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
            if (32..=80).contains(&token.len()) && token.bytes().all(allowed) {
                return Ok(Secret::from(token.to_owned()));
            }
            Err(format!(
                "must be 32 to 80 letters, digits, `-` and `_`, as eBay demands, and has {} \
                 characters; `baygate token` makes one",
                token.chars().count()
            ))
        });
        Some(Self { path, endpoint: endpoint?, verification_token: verification_token? })
    }
}

/// A pasted value may still have smart quotes around it.
fn word(text: &str) -> Parsed<String> {
    let text = text.trim_matches(['‘', '’', '“', '”']);
    if text.bytes().all(|byte| byte.is_ascii_graphic()) {
        Ok(text.to_owned())
    } else {
        Err("has a space or a character that is not ASCII; copy it again".to_owned())
    }
}

/// A path without its last slash, so the root is empty.
fn route(text: &str) -> Parsed<String> {
    let allowed = |byte: u8| byte.is_ascii_graphic() && !b"?#%".contains(&byte);
    match text.trim_end_matches('/') {
        "/healthz" => Err("is taken by the health check".to_owned()),
        path if text.starts_with('/') && path.bytes().all(allowed) => Ok(path.to_owned()),
        _ => {
            Err("must be a path such as \"/ebay/notify\", with no host, space or `?#%`".to_owned())
        }
    }
}

pub fn web_url(text: &str) -> Parsed<Url> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    (url.filter(|_| !text.contains(char::is_whitespace)))
        .ok_or_else(|| "must be a whole URL, such as \"https://example.com/ebay\"".to_owned())
}

/// baygate sends the keyset there and trusts the keys from there, so it must be https or loopback.
fn base_url(text: &str) -> Parsed<Url> {
    let url = web_url(text)?;
    if url.scheme() != "https" && !is_loopback(&url) {
        return Err("must be https, unless it is a loopback address".to_owned());
    }
    if !url.username().is_empty() || url.password().is_some() || url.query().is_some() {
        return Err("must have no user, password or query".to_owned());
    }
    Ok(url)
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}
