//! `/api/v1/erasures`.

use axum::extract::{RawQuery, State};
use bytes::Bytes;

use super::{Answer, Problem, Query, Shared, json};
use crate::operator::ErasureCheck;

pub const CHECK: &str = "/api/v1/erasures/check";

pub async fn check(State(context): Shared, RawQuery(query): RawQuery, body: Bytes) -> Answer {
    let app = Query::strict(&query, &["app"])?.get("app");
    let environment = context.config.environment(app.as_deref())?;
    let users = ErasureCheck::parse(&body).map_err(|why| Problem::new(400, why))?;
    json(200, ErasureCheck::of(&context.store, environment, &users).await?)
}
