//! The Trading API's envelope, and the calls by which sellers are known and polled, and variations are set.

use std::{fmt::Display, time::Duration};

use quick_xml::escape::escape;

use super::{Client, Error, Grant, Result, Tries};
use crate::{
    event::{Timestamp, User},
    model::quota::Api,
    notification::{
        document::{
            self, Bounds,
            xml::{self, EBAY_NAMESPACE, Element},
        },
        refusal::Reason,
    },
    secret::Secret,
};

const COMPATIBILITY_LEVEL: &str = "1379";
/// A page of orders takes eBay far longer than other calls.
const TIMEOUT: Duration = Duration::from_mins(1);
const BOUNDS: Bounds = Bounds { depth: 64, elements: 2_000_000 };
/// An Auth'n'Auth token that is invalid, expired or revoked.
const DEAD_TOKEN: [u64; 4] = [931, 932, 16_110, 17_470];
/// Likewise an OAuth access token.
const DEAD_ACCESS: [u64; 2] = [21_916_984, 21_917_053];

/// eBay also gives this error for a good token while it has a fault, and says to try again.
const INVALID_TOKEN: u64 = 931;
const INVALID_TOKEN_PAUSE: Duration = Duration::from_millis(250);
const RESPONSE_TOO_LARGE: u64 = 21_917_062;

/// The content of a request. Text enters it only escaped.
#[derive(Default)]
pub struct Xml(String);

impl Xml {
    pub fn text(self, name: &str, value: impl Display) -> Self {
        self.nest(name, Self(escape(value.to_string()).into_owned()))
    }

    pub fn maybe(self, name: &str, value: Option<impl Display>) -> Self {
        value.into_iter().fold(self, |xml, value| xml.text(name, value))
    }

    pub fn money(mut self, name: &str, amount: impl Display, currency: &str) -> Self {
        let [amount, currency] = [&*amount.to_string(), currency].map(|it| escape(it).into_owned());
        self.0 += &format!(r#"<{name} currencyID="{currency}">{amount}</{name}>"#);
        self
    }

    pub fn nest(mut self, name: &str, content: Self) -> Self {
        self.0 += &format!("<{name}>{}</{name}>", content.0);
        self
    }
}

impl Display for Xml {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

/// Whether the body of a 200 says that the access token is bad.
pub(super) fn rejects_token(body: &[u8]) -> bool {
    let Ok(text) = xml::decode(body, None) else { return false };
    let is_dead = |code: u64| DEAD_ACCESS.contains(&code) || DEAD_TOKEN.contains(&code);
    xml::parse(&text, BOUNDS).is_ok_and(|root| {
        let mut codes = root.all("Errors").filter_map(|it| it.text_of("ErrorCode")?.parse().ok());
        root.text_of("Ack") == Some("Failure") && codes.any(is_dead)
    })
}

/// An answer whose `Ack` was good. Only this module can make one.
pub struct Response(String);

impl Response {
    /// A good `Ack` is no proof of an empty list.
    fn with_any_of(self, names: &[&str]) -> Result<Self> {
        let is_list = names.iter().any(|name| self.0.contains(name));
        if is_list {
            Ok(self)
        } else {
            Err(Error::Unreadable(format!("it has no {}", names.join(" or "))))
        }
    }

    pub fn root(&self) -> Result<Element<'_>> {
        xml::parse(&self.0, BOUNDS).map_err(|refusal| match refusal.reason {
            Reason::TooManyElements => Error::TooLarge,
            reason => Error::Unreadable(reason.code().to_owned()),
        })
    }
}

impl Client {
    /// Whose token this is.
    pub async fn user(&self, seller: &Grant) -> Result<User> {
        let response = self.trade(seller, "GetUser", Xml::default()).await?;
        let root = response.root()?;
        let text = |name| root.all("User").next()?.text_of(name).map(str::to_owned);
        let username =
            text("UserID").ok_or_else(|| Error::Unreadable("it names no user".to_owned()))?;
        Ok(User { username: Some(username), user_id: None, eias_token: text("EIASToken") })
    }

    /// With it, a listing stays active at a quantity of 0.
    pub async fn has_out_of_stock_control(&self, seller: &Grant) -> Result<bool> {
        let request = Xml::default().text("ShowOutOfStockControlPreference", true);
        let response = self.trade(seller, "GetUserPreferences", request).await?;
        let is_on = response.root()?.text_of("OutOfStockControlPreference").map(|it| it == "true");
        is_on.ok_or_else(|| Error::Unreadable("it lacks the preference".to_owned()))
    }

    /// One page, counting from 1, of the orders that changed in a span of at most 30 days.
    pub async fn orders(
        &self,
        seller: &Grant,
        [from, to]: [Timestamp; 2],
        page: u32,
    ) -> Result<Response> {
        let request = Xml::default()
            .text("DetailLevel", "ReturnAll")
            .text("OrderRole", "Seller")
            .text("ModTimeFrom", from)
            .text("ModTimeTo", to)
            .nest(
                "Pagination",
                Xml::default().text("EntriesPerPage", 100).text("PageNumber", page),
            );
        self.trade(seller, "GetOrders", request).await?.with_any_of(&[
            "OrderArray",
            "PaginationResult",
            "HasMoreOrders",
        ])
    }

    /// The listings that changed in a span of under 48 hours. There is no paging.
    pub async fn seller_events(
        &self,
        seller: &Grant,
        [from, to]: [Timestamp; 2],
        with_variations: bool,
    ) -> Result<Response> {
        let variations =
            if with_variations { "IncludeVariationSpecifics" } else { "HideVariations" };
        let request = Xml::default()
            .text("DetailLevel", "ReturnAll")
            .text("ModTimeFrom", from)
            .text("ModTimeTo", to)
            .text(variations, true);
        self.trade(seller, "GetSellerEvents", request).await?.with_any_of(&["ItemArray", "TimeTo"])
    }

    pub(super) async fn trade(&self, seller: &Grant, call: &str, request: Xml) -> Result<Response> {
        self.trade_with(seller, Tries::Several, call, request).await
    }

    /// Sets how many of a variation are available. It is never repeated, since a late write can put sold units back.
    pub async fn revise_inventory_status(
        &self,
        seller: &Grant,
        item_id: &str,
        sku: &str,
        quantity: u64,
    ) -> Result<()> {
        let entry =
            Xml::default().text("ItemID", item_id).text("SKU", sku).text("Quantity", quantity);
        self.trade_with(
            seller,
            Tries::Once,
            "ReviseInventoryStatus",
            Xml::default().nest("InventoryStatus", entry),
        )
        .await
        .map(drop)
    }

    async fn trade_with(
        &self,
        seller: &Grant,
        tries: Tries,
        call: &str,
        request: Xml,
    ) -> Result<Response> {
        let Some(token) = seller.auth_n_auth() else {
            let rejects = |error: &Error| {
                error.status() == Some(401)
                    || error
                        .id()
                        .is_some_and(|id| DEAD_ACCESS.contains(&id) || DEAD_TOKEN.contains(&id))
            };
            let post = |token| self.post(call, &request.0, token, seller, tries);
            return self.authorized(seller, tries, rejects, post).await;
        };
        let credentials = Xml::default()
            .nest("RequesterCredentials", Xml::default().text("eBayAuthToken", token.expose()));
        let content = credentials.0 + &request.0;
        let mut answer = self.post(call, &content, token.clone(), seller, tries).await;
        if answer.as_ref().is_err_and(|error| error.id() == Some(INVALID_TOKEN)) {
            tokio::time::sleep(INVALID_TOKEN_PAUSE).await;
            answer = self.post(call, &content, token.clone(), seller, tries).await;
        }
        match answer {
            Err(error) if error.id().is_some_and(|id| DEAD_TOKEN.contains(&id)) => {
                Err(Error::Credential)
            }
            other => other,
        }
    }

    async fn post(
        &self,
        call: &str,
        content: &str,
        token: Secret,
        seller: &Grant,
        tries: Tries,
    ) -> Result<Response> {
        let oauth = seller.auth_n_auth().is_none();
        let body = format!(
            r#"<?xml version="1.0" encoding="UTF-8"?><{call}Request xmlns="{EBAY_NAMESPACE}">{content}</{call}Request>"#
        );
        let request = || {
            let request =
                (self.http.post(self.url("ws/api.dll")).timeout(TIMEOUT).body(body.clone()))
                    .header("content-type", "text/xml; charset=utf-8")
                    .header("x-ebay-api-call-name", call)
                    .header("x-ebay-api-siteid", 0)
                    .header("x-ebay-api-compatibility-level", COMPATIBILITY_LEVEL);
            if oauth { request.header("x-ebay-api-iaf-token", token.expose()) } else { request }
        };
        let answer = self.send(Api::Trading, seller.purpose, tries, request).await?;
        let failed =
            |id, message: &str| self.api_error(answer.status, id, message, Some(token.expose()));
        if answer.status != 200 {
            return Err(failed(None, ""));
        }
        let text = xml::decode(&answer.body, None)
            .map_err(|it| Error::Unreadable(it.reason.code().to_owned()))?;
        let response = Response(text.into_owned());
        let root = response.root()?;
        if let Some(time) = root.text_of("Timestamp").and_then(document::parse_time) {
            self.clock.set(time);
        }
        if !matches!(root.text_of("Ack"), Some("Success" | "Warning")) {
            // Warnings come in the same list, and may come first.
            let error =
                root.all("Errors").min_by_key(|it| it.text_of("SeverityCode") == Some("Warning"));
            let text = |name| error?.text_of(name);
            let id = text("ErrorCode").and_then(|code| code.parse().ok());
            if id == Some(RESPONSE_TOO_LARGE) {
                return Err(Error::TooLarge);
            }
            return Err(failed(
                id,
                text("LongMessage").or(text("ShortMessage")).unwrap_or_default(),
            ));
        }
        drop(root);
        Ok(response)
    }
}
