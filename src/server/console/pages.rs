//! What each page of the console shows. The templates escape every value.

use askama::Template;
use serde_json::Value;

use crate::{
    config::{Config, Destination},
    event::Timestamp,
    model::{Shipment, stock::StockRow},
    notification::refusal::Reason,
    operator::{Health, RefusalDetail, SellerRow, ago},
    server::query::Query,
    store::{Erasure, EventDetail, EventRow, Hour, RefusalRow, State, WaitingFetch},
    text,
};

#[derive(Template)]
#[template(path = "overview.html")]
pub struct Overview {
    pub health: Health,
    pub chart: Chart,
    pub rows: Vec<EventRow>,
}

#[derive(Template)]
#[template(path = "events.html")]
pub struct Events<'a> {
    pub query: Query<'a>,
    pub rows: Vec<EventRow>,
    pub older: Option<String>,
    pub problem: Option<String>,
    pub apps: Vec<&'a str>,
    pub destinations: Vec<Destination>,
}

#[derive(Template)]
#[template(path = "event.html")]
pub struct Event {
    detail: EventDetail,
    /// All events of the same order.
    rows: Vec<EventRow>,
    replayed: bool,
    /// The typed members, and `origin`, as paths with their values.
    typed: Vec<(String, String)>,
    origin: Vec<(String, String)>,
    payload: Option<String>,
}

#[derive(Template)]
#[template(path = "orders.html")]
pub struct Orders {
    pub fetches: Vec<WaitingFetch>,
    pub shipments: Vec<Shipment>,
    pub older: Option<String>,
}

#[derive(Template)]
#[template(path = "stock.html")]
pub struct Stock<'a> {
    /// Each with the name of its seller.
    pub rows: Vec<(StockRow, String)>,
    pub query: Query<'a>,
    pub older: Option<String>,
}

#[derive(Template)]
#[template(path = "order.html")]
pub struct Order {
    pub order_id: String,
    pub fetches: Vec<WaitingFetch>,
    pub shipments: Vec<Shipment>,
    /// Its events, the oldest first.
    pub rows: Vec<EventRow>,
}

#[derive(Template)]
#[template(path = "refusals.html")]
pub struct Refusals {
    pub groups: Vec<(Reason, u64)>,
    pub reason: Option<Reason>,
    pub rows: Vec<RefusalRow>,
    pub older: Option<String>,
    pub notice: Option<String>,
}

#[derive(Template)]
#[template(path = "refusal.html")]
pub struct Refusal {
    pub detail: RefusalDetail,
}

#[derive(Template)]
#[template(path = "sellers.html")]
pub struct Sellers<'a> {
    pub query: Query<'a>,
    pub rows: Vec<SellerRow>,
    /// The id of the last seller, if there are more.
    pub next: Option<i64>,
}

#[derive(Template)]
#[template(path = "erasures.html")]
pub struct Erasures {
    pub rows: Vec<Erasure>,
    pub older: Option<String>,
}

#[derive(Template)]
#[template(path = "setup.html")]
pub struct Setup {
    apps: Vec<(String, Vec<(&'static str, String)>)>,
}

#[derive(Template)]
#[template(path = "missing.html")]
pub struct Missing {
    pub text: &'static str,
}

pub struct Chart {
    hours: Vec<Hour>,
    /// The count at which a bar has the full height.
    top: u64,
}

impl Chart {
    pub fn of(hours: Vec<Hour>) -> Self {
        Self { top: hours.iter().map(|it| it.events + it.refused).max().unwrap_or(0), hours }
    }

    /// Out of 100.
    fn height(&self, count: &u64) -> u64 {
        (count * 100).div_ceil(self.top.max(1))
    }
}

impl Event {
    pub fn of(mut detail: EventDetail, rows: Vec<EventRow>, replayed: bool) -> Self {
        let mut data = detail.event.take().map_or(Value::Null, |mut event| event["data"].take());
        let mut take = |name| data.as_object_mut()?.shift_remove(name);
        let payload =
            take("payload").map(|it| text::printable_json(&format!("{it:#}")).into_owned());
        let (mut origin, mut typed) = (Vec::new(), Vec::new());
        flatten("", &take("origin").unwrap_or_default(), &mut origin);
        flatten("", &data, &mut typed);
        Self { detail, rows, replayed, typed, origin, payload }
    }
}

fn flatten(path: &str, value: &Value, rows: &mut Vec<(String, String)>) {
    let mut row = |text: &str| {
        rows.push((path.trim_start_matches('.').to_owned(), text::printable_lines(text)))
    };
    match value {
        Value::Null => {}
        Value::Object(map) => {
            map.iter().for_each(|(key, it)| flatten(&format!("{path}.{key}"), it, rows))
        }
        Value::Array(all) => {
            all.iter().enumerate().for_each(|(n, it)| flatten(&format!("{path}[{n}]"), it, rows))
        }
        Value::String(text) => row(text),
        other => row(&other.to_string()),
    }
}

impl Setup {
    pub fn of(config: &Config) -> Self {
        let apps = config.apps.iter().map(|app| {
            let mut rows = Vec::new();
            if let Some(commerce) = &app.commerce {
                rows.push((
                    "Account deletion endpoint, for eBay's portal",
                    commerce.endpoint.clone(),
                ));
                rows.push((
                    "Verification token",
                    "*** (see `commerce.verification_token`)".to_owned(),
                ));
            }
            if let Some(platform) = &app.platform {
                let url = app
                    .application_url()
                    .unwrap_or_else(|| format!("https://your.host{}", platform.path));
                rows.push((
                    "ApplicationURL, for SetNotificationPreferences",
                    app.masked(&app.with_url_token(&url)),
                ));
            }
            rows.extend(
                app.consent_url().map(|url| ("Accepted and declined URL, for the RuName", url)),
            );
            rows.push(("Exchange", app.exchange.clone()));
            (format!("{} ({})", app.name, app.environment), rows)
        });
        Self { apps: apps.collect() }
    }
}

fn clock(time: &Timestamp) -> impl std::fmt::Display {
    time.0.format("%Y-%m-%d %H:%M:%S")
}

fn size(bytes: &u64) -> bytesize::ByteSize {
    bytesize::ByteSize(*bytes)
}

fn age(time: &Timestamp) -> String {
    ago(*time)
}
