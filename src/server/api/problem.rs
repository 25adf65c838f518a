//! The API's errors, as RFC 9457 has them.

use std::fmt::Display;

use axum::response::IntoResponse;
use hyper::StatusCode;
use serde_json::json;

use crate::{
    config::Invalid,
    ebay,
    http::{self, Response},
    sellers, store, text,
};

pub const MEDIA_TYPE: &str = "application/problem+json";

pub struct Problem {
    status: u16,
    detail: String,
}

impl Problem {
    pub fn new(status: u16, detail: impl Display) -> Self {
        Self { status, detail: text::printable(&detail.to_string()) }
    }

    pub fn response(self) -> Response {
        let title = StatusCode::from_u16(self.status).ok().and_then(|it| it.canonical_reason());
        let body = json!({"type": "about:blank", "title": title, "status": self.status, "detail": self.detail});
        let response = http::answer(self.status, MEDIA_TYPE, body.to_string());
        if self.status == 401 {
            http::with_header(response, "www-authenticate", "Bearer")
        } else {
            response
        }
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
