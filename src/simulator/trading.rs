//! The simulator's Trading API: its envelope, and the notification preferences.

use std::collections::{BTreeMap, HashMap};

use hyper::http::request::Parts;

use super::{
    World, market,
    request::{Answer, Failure, require, span},
    rest, shipping,
};
use crate::{
    ebay::trading::Xml,
    event::{Protocol, Timestamp},
    http::{self, Response},
    notification::{
        catalogue,
        document::{
            Bounds,
            xml::{self, EBAY_NAMESPACE, Element, Namespace},
        },
    },
};

const APPLICATION_FIELDS: [&str; 8] = [
    "ApplicationURL",
    "ApplicationEnable",
    "AlertEmail",
    "AlertEnable",
    "NotificationPayloadType",
    "DeviceType",
    "PayloadVersion",
    "DeliveryURLDetails",
];
const REQUEST_FIELDS: [&str; 6] = [
    "RequesterCredentials",
    "ApplicationDeliveryPreferences",
    "UserDeliveryPreferenceArray",
    "UserData",
    "EventProperty",
    "DeliveryURLName",
];

/// The part of CompleteSale that is simulated.
const TRACKING_FIELDS: [&str; 3] = ["RequesterCredentials", "OrderID", "Shipment"];

const NOT_SIMULATED: Failure = (0, "");
const NO_PREFERENCES: Failure = (12_209, "No notification preferences are set.");

#[derive(Default)]
pub struct State {
    /// The next calls of these names fail with this error code, once for each entry.
    pub failures: Vec<(&'static str, u32)>,
    /// The next calls of these names get this whole document, once for each entry.
    pub answers: Vec<(&'static str, String)>,
    /// By eBay's field names.
    pub application: BTreeMap<String, String>,
    /// By name: the URL and its status.
    pub delivery_urls: BTreeMap<String, [String; 2]>,
    pub sellers: HashMap<String, Preferences>,
    /// When the application was marked `MarkDown` or `MarkUp`.
    pub marks: Vec<(Timestamp, &'static str)>,
    pub delivered: u64,
    pub errors: u64,
}

#[derive(Default)]
pub struct Preferences {
    /// `Enable` or `Disable` for each event.
    pub events: BTreeMap<String, String>,
    pub deliver_to: Option<String>,
    pub external_user_data: Option<String>,
}

/// Failures come inside a 200, and a success comes with a warning.
pub(super) fn call(world: &mut World, head: &Parts, body: &[u8]) -> Response {
    let name = http::header(&head.headers, "x-ebay-api-call-name").unwrap_or_default();
    let name = if name.bytes().all(|byte| byte.is_ascii_alphabetic()) { name } else { "" };
    if let Some((_, document)) = world.trading.answers.extract_if(.., |it| it.0 == name).next() {
        return http::answer(200, "text/xml", document);
    }
    let error = |code: u32, severity, message| {
        Xml::default()
            .text("LongMessage", message)
            .text("ErrorCode", code)
            .text("SeverityCode", severity)
    };
    let warning = error(21_917_108, "Warning", "This is a simulator.");
    let now = Timestamp(world.now());
    let ack = |ack| Xml::default().text("Timestamp", now).text("Ack", ack).nest("Errors", warning);
    let content = match answer(world, head, name, &String::from_utf8_lossy(body)) {
        Ok(content) => format!("{}{content}", ack("Warning")),
        Err(NOT_SIMULATED) => return rest::respond(Err(rest::NOT_SIMULATED)),
        Err((code, message)) => {
            ack("Failure").nest("Errors", error(code, "Error", message)).to_string()
        }
    };
    let body = format!("<{name}Response xmlns=\"{EBAY_NAMESPACE}\">{content}</{name}Response>");
    http::answer(200, "text/xml", body)
}

fn answer(world: &mut World, head: &Parts, name: &str, body: &str) -> Answer {
    let header = |name| http::header(&head.headers, name);
    header("x-ebay-api-siteid")
        .and(header("x-ebay-api-compatibility-level"))
        .ok_or((10_012, "A header is missing."))?;
    let request = xml::parse(body, Bounds::default()).map_err(|_| (5, "XML parse error."))?;
    let is_named = request.namespace == Namespace::Ebay && request.name == format!("{name}Request");
    require(is_named, "The root does not match the call name.")?;
    if let Some((_, code)) = world.trading.failures.extract_if(.., |it| it.0 == name).next() {
        return Err((code, "A simulated failure."));
    }
    let now = world.now();
    if !world.limits.count(world.limits.of_trading(name), now) {
        return Err((518, "The call usage limit has been reached."));
    }
    let seller = match header("x-ebay-api-iaf-token") {
        Some(token) => (world.oauth.holder(token, now).and_then(|it| it.seller))
            .ok_or((21_916_984, "Invalid IAF token."))?,
        None => (request.all("RequesterCredentials"))
            .find_map(|it| world.oauth.auth_n_auth.get(it.text_of("eBayAuthToken")?).cloned())
            .ok_or((931, "Auth token is invalid."))?,
    };
    match name {
        "GetUser" => Ok(Xml::default().nest("User", market::user(&seller))),
        "ReviseInventoryStatus" => world.listings.revise_inventory_status(&seller, &request, now),
        "GetUserPreferences"
            if request.text_of("ShowOutOfStockControlPreference") == Some("true") =>
        {
            Ok(Xml::default()
                .text("OutOfStockControlPreference", world.listings.assume.out_of_stock_control))
        }
        "CompleteSale" if request.children.iter().all(|it| TRACKING_FIELDS.contains(&it.name)) => {
            shipping::replace_tracking(world, &seller, &request).map(|()| Xml::default())
        }
        "GetAccount" if world.has_stubs => match world.signing.verify(head, body.as_bytes(), now) {
            Ok(()) => Ok(Xml::default().text("AccountID", &seller)),
            Err((_, code, message)) => Err((code, message)),
        },
        "GetOrders" => world.market.orders(&seller, &request, world.now()),
        "GetSellerEvents" => world.market.seller_events(&seller, &request),
        "GetNotificationPreferences" => world.trading.get(seller, &request),
        "SetNotificationPreferences" => world.trading.set(seller, &request),
        "GetNotificationsUsage" => world.trading.usage(&request),
        _ => Err(NOT_SIMULATED),
    }
}

impl State {
    fn get(&mut self, seller: String, request: &Element) -> Answer {
        let (xml, seller) = (Xml::default, self.sellers.entry(seller).or_default());
        Ok(match request.text_of("PreferenceLevel") {
            Some("Application") if self.application.is_empty() => return Err(NO_PREFERENCES),
            Some("Application") => {
                let fields = APPLICATION_FIELDS
                    .iter()
                    .fold(xml(), |all, name| all.maybe(name, self.application.get(*name)));
                let fields =
                    self.delivery_urls.iter().fold(fields, |all, (name, [url, status])| {
                        let details = xml().text("DeliveryURLName", name).text("DeliveryURL", url);
                        all.nest("DeliveryURLDetails", details.text("Status", status))
                    });
                xml().nest("ApplicationDeliveryPreferences", fields)
            }
            Some("User") if seller.events.is_empty() => return Err(NO_PREFERENCES),
            Some("User") => {
                let events = seller.events.iter().fold(xml(), |all, (event, enable)| {
                    all.nest(
                        "NotificationEnable",
                        xml().text("EventType", event).text("EventEnable", enable),
                    )
                });
                xml()
                    .maybe("DeliveryURLName", seller.deliver_to.as_ref())
                    .nest("UserDeliveryPreferenceArray", events)
            }
            Some("UserData") => {
                let data = seller.external_user_data.as_ref().ok_or(NO_PREFERENCES)?;
                xml().nest("UserData", xml().text("ExternalUserData", data))
            }
            _ => return Err((37, "PreferenceLevel is missing.")),
        })
    }

    fn set(&mut self, seller: String, request: &Element) -> Answer {
        require(is_in_order(request, &REQUEST_FIELDS), "A field is unknown or out of order.")?;
        let text = |it: &Element, name| it.text_of(name).unwrap_or_default().to_owned();
        if let Some(application) = request.all("ApplicationDeliveryPreferences").next() {
            require(
                is_in_order(application, &APPLICATION_FIELDS),
                "A field is unknown or out of order.",
            )?;
            let email = application.text_of("AlertEmail");
            require(
                email.is_none_or(|it| it.starts_with("mailto://")),
                "AlertEmail lacks mailto://.",
            )?;
            require(application.all("DeliveryURLDetails").count() <= 25, "Too many URLs.")?;
            for field in &application.children {
                if field.name == "DeliveryURLDetails" {
                    let details = [text(field, "DeliveryURL"), text(field, "Status")];
                    self.delivery_urls.insert(text(field, "DeliveryURLName"), details);
                } else {
                    self.application.insert(field.name.to_owned(), field.text.to_string());
                }
            }
            return Ok(Xml::default());
        }
        require(self.application.contains_key("ApplicationURL"), "The application has no URL.")?;
        let mut names = request.text_of("DeliveryURLName").into_iter().flat_map(|it| it.split(','));
        require(names.all(|name| self.delivery_urls.contains_key(name)), "No URL has this name.")?;
        let seller = self.sellers.entry(seller).or_default();
        let data = request.all("UserData").find_map(|it| it.text_of("ExternalUserData"));
        seller.external_user_data = data.map(str::to_owned).or(seller.external_user_data.take());
        if request.all("DeliveryURLName").next().is_some() {
            seller.deliver_to = request.text_of("DeliveryURLName").map(str::to_owned);
        }
        for preference in request.all("UserDeliveryPreferenceArray").flat_map(|it| &it.children) {
            let (event, enable) = (text(preference, "EventType"), text(preference, "EventEnable"));
            require(
                catalogue::named(Protocol::Platform, &event).any(|it| it.name == event),
                "Unknown EventType.",
            )?;
            require(matches!(&*enable, "Enable" | "Disable"), "EventEnable is invalid.")?;
            let is_marked = seller.external_user_data.as_deref() == Some("eBP notification");
            require(
                is_marked || enable == "Disable" || !event.starts_with("EBP"),
                "ExternalUserData is wrong.",
            )?;
            seller.events.insert(event, enable);
        }
        Ok(Xml::default())
    }

    fn usage(&self, request: &Element) -> Answer {
        let [start, _] = span(request, ["StartTime", "EndTime"], 72)?;
        let marks = self.marks.iter().filter(|(time, _)| time.0 >= start);
        let marks = marks.fold(Xml::default(), |all, (time, kind)| {
            all.nest("MarkUpMarkDownEvent", Xml::default().text("Type", kind).text("Time", time))
        });
        let counts =
            Xml::default().text("DeliveredCount", self.delivered).text("ErrorCount", self.errors);
        Ok(Xml::default()
            .nest("MarkUpMarkDownHistory", marks)
            .nest("NotificationStatistics", counts))
    }

    /// Where an event of this seller's goes, if anywhere.
    pub(super) fn url_for(&self, seller: &str, event: &str) -> Option<String> {
        let switches = [
            self.application.get("ApplicationEnable")?,
            self.sellers.get(seller)?.events.get(event)?,
        ];
        self.application.get("ApplicationURL").filter(|_| switches == ["Enable"; 2]).cloned()
    }
}

fn is_in_order(element: &Element, names: &[&str]) -> bool {
    let places = element.children.iter().map(|it| names.iter().position(|name| *name == it.name));
    places.collect::<Option<Vec<_>>>().is_some_and(|places| places.is_sorted())
}
