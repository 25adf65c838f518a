//! The API's errors, as RFC 9457 has them.

use std::fmt::Display;

use axum::response::IntoResponse;
use chrono::Utc;
use hyper::StatusCode;
use serde_json::json;

use crate::{
    calls,
    config::Invalid,
    ebay,
    http::{self, Response},
    listings::{self, import},
    model::quota,
    notification::refusal::Reason,
    orders::{self, shipments},
    sellers, stock, store, text,
};

pub const MEDIA_TYPE: &str = "application/problem+json";

pub struct Problem {
    status: u16,
    /// For the header `Baygate-Error`, by which a caller of the proxy tells it from an answer of eBay's.
    code: Option<&'static str>,
    detail: String,
    /// The seconds until a limit starts again, where that is not at the end of the day.
    retry_after: Option<i64>,
}

impl Problem {
    pub fn new(status: u16, detail: impl Display) -> Self {
        Self { status, code: None, retry_after: None, detail: text::printable(&detail.to_string()) }
    }

    fn coded((status, code): (u16, &'static str), detail: impl Display) -> Self {
        Self { code: Some(code), ..Self::new(status, detail) }
    }

    pub fn response(self) -> Response {
        let title = StatusCode::from_u16(self.status)
            .ok()
            .and_then(|it| it.canonical_reason())
            .unwrap_or_default();
        let body = json!({"type": "about:blank", "title": title, "status": self.status, "detail": self.detail});
        let code = self.code.map_or_else(|| title.to_lowercase().replace(' ', "_"), str::to_owned);
        let now = Utc::now();
        let more = match self.status {
            // A caller with no token keeps no connection.
            401 => {
                vec![("www-authenticate", "Bearer".to_owned()), ("connection", "close".to_owned())]
            }
            429 => vec![(
                "retry-after",
                self.retry_after
                    .unwrap_or((quota::next_reset(now) - now).num_seconds() + 1)
                    .to_string(),
            )],
            _ => Vec::new(),
        };
        let response = http::with_header(
            http::answer(self.status, MEDIA_TYPE, body.to_string()),
            "baygate-error",
            &code,
        );
        more.iter().fold(response, |it, (name, value)| http::with_header(it, name, value))
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> axum::response::Response {
        self.response()
    }
}

/// What is wrong with a parameter.
impl From<String> for Problem {
    fn from(detail: String) -> Self {
        Self::new(400, detail)
    }
}

impl From<Invalid> for Problem {
    fn from(error: Invalid) -> Self {
        Self::new(400, error.to_string().replace("--app", "?app="))
    }
}

impl From<store::Error> for Problem {
    fn from(error: store::Error) -> Self {
        Self::new(503, error)
    }
}

impl From<sellers::Error> for Problem {
    fn from(error: sellers::Error) -> Self {
        use sellers::Error::*;

        let status = match &error {
            BadName => 400,
            NotFound => 404,
            NameTaken | HasOtherName(_) | Erased => 409,
            TokenRejected | CodeRejected => 422,
            NoRuName
            | NoApp
            | Store(_)
            | Ebay(ebay::Error::OverBudget(_) | ebay::Error::Locked) => 503,
            Ebay(_) => 502,
        };
        Self::new(status, error)
    }
}

/// For a call that the application has asked for.
impl From<ebay::Error> for Problem {
    fn from(error: ebay::Error) -> Self {
        let kind = match &error {
            &ebay::Error::FieldLimit { seconds, .. } => {
                return Self {
                    retry_after: Some(seconds),
                    ..Self::coded((429, "daily_limit"), error)
                };
            }
            _ if error.is_over_quota() => (429, "daily_limit"),
            _ if error.is_missing_scope() => (409, "missing_scope"),
            ebay::Error::Credential => (409, "token_rejected"),
            ebay::Error::NeedsOauth => (409, "no_oauth_token"),
            ebay::Error::Locked => (503, "token_locked"),
            ebay::Error::Unreachable { was_sent: false, .. } => (502, "not_sent"),
            ebay::Error::Unreachable { .. } => (504, "no_answer"),
            _ => (502, "ebay_failed"),
        };
        Self::coded(kind, error)
    }
}

impl From<calls::Error> for Problem {
    fn from(error: calls::Error) -> Self {
        use calls::Error::*;

        let kind = match error {
            Ebay(error) => return error.into(),
            Off(_) => (403, "calls_off"),
            NotLending(_) => (403, "lending_off"),
            NoOauth => (409, "no_oauth_token"),
            Suspended => (409, "seller_suspended"),
            Forbidden(_) => (403, "call_forbidden"),
            Busy | Body(Reason::Overloaded) => return Self::coded((503, "busy"), Busy),
            Body(reason) => (reason.status(), reason.code()),
        };
        Self::coded(kind, error)
    }
}

impl From<orders::Error> for Problem {
    fn from(error: orders::Error) -> Self {
        match error {
            orders::Error::Ebay(error) => error.into(),
            orders::Error::Store(error) => error.into(),
        }
    }
}

impl From<import::Error> for Problem {
    fn from(error: import::Error) -> Self {
        use import::Error::*;

        let kind = match error {
            Read(listings::Error::Ebay(error)) => return error.into(),
            Read(listings::Error::Store(error)) => return error.into(),
            Read(listings::Error::TooMany) => (409, "too_many_listings"),
            Read(listings::Error::Shifted) => (409, "listings_changed"),
            Off(_) | NotStarted => (403, "listings_off"),
            MissingScope => (409, "missing_scope"),
            LongSku => (400, "bad_request"),
        };
        Self::coded(kind, error)
    }
}

impl From<stock::Error> for Problem {
    fn from(error: stock::Error) -> Self {
        use stock::Error::*;

        match error {
            Calls(error) => error.into(),
            Listings(error) => error.into(),
            Store(error) => error.into(),
            MissingScope => Self::coded((409, "missing_scope"), error),
            NoBaseline(_) => Self::coded((503, "no_baseline"), error),
        }
    }
}

impl From<shipments::Error> for Problem {
    fn from(error: shipments::Error) -> Self {
        use shipments::Error::*;

        match error {
            Off(error) => error.into(),
            Store(error) => error.into(),
            Invalid(_) => Self::new(400, error),
            MissingScope => Self::coded((409, "missing_scope"), error),
            NotFound => Self::new(404, error),
            Conflict(_) | TooLate => Self::new(409, error),
        }
    }
}
