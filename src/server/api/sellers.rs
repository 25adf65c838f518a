//! `/api/v1/sellers`.

use axum::extract::{Path, RawQuery, State};
use bytes::Bytes;
use serde::Deserialize;
use serde_json::json;

use super::{Answer, MAX_ROWS, Problem, Query, Shared, USUAL_ROWS, json, limit, next_page, number};
use crate::{
    config::web_url,
    context::Context,
    ebay::Client,
    model::Token,
    operator::SellerRow,
    secret::{Credential, Secret},
    sellers::{self, consent::Extent, signup},
};

const MAX_RETURN_TO: usize = 2048;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TokenBody {
    refresh_token: Secret,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct ConsentBody {
    return_to: Option<String>,
    basic: Option<bool>,
}

fn client<'a>(context: &'a Context, query: &Option<String>) -> Result<&'a Client, Problem> {
    Ok(context.select_one(Query::strict(query, &[])?.get("app").as_deref())?)
}

pub async fn list(State(context): Shared, RawQuery(raw): RawQuery) -> Answer {
    let query = Query::strict(&raw, &["after", "limit"])?;
    let app = context.config.select_one(query.get("app").as_deref())?;
    let (after, limit) =
        (number(query, "after")?.unwrap_or(0), limit(query, USUAL_ROWS, MAX_ROWS)?);
    let mut sellers =
        context.store.sellers_after(&app.name, app.environment, after, limit + 1).await?;
    let has_more = sellers.drain(limit.min(sellers.len())..).count() > 0;
    let next = sellers
        .last()
        .filter(|_| has_more)
        .map(|last| next_page("/api/v1/sellers", query, "after", last.id));
    let rows =
        Vec::from_iter(sellers.into_iter().map(|seller| SellerRow::of(seller, &context.config)));
    json(200, json!({"sellers": rows, "next": next}))
}

pub async fn show(
    State(context): Shared,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
) -> Answer {
    let seller = sellers::find(&context.store, client(&context, &query)?, &name).await?;
    json(200, SellerRow::of(seller, &context.config))
}

pub async fn put(
    State(context): Shared,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
    body: Bytes,
) -> Answer {
    // serde's own message could quote the token.
    let token = serde_json::from_slice(&body)
        .ok()
        .map(|TokenBody { refresh_token }| refresh_token.expose().trim().to_owned());
    let token = token
        .filter(|it| !it.is_empty())
        .ok_or(Problem::new(400, r#"the body must be like {"refresh_token": "THE TOKEN"}"#))?;
    let token =
        Token { credential: Credential::Refresh(token.into()), scopes: None, expires_at: None };
    let (seller, is_new) =
        signup::connect(&context, client(&context, &query)?, name, token).await?;
    json(if is_new { 201 } else { 200 }, SellerRow::of(seller, &context.config))
}

pub async fn delete(
    State(context): Shared,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
) -> Result<hyper::StatusCode, Problem> {
    signup::disconnect(&context, client(&context, &query)?, &name).await?;
    Ok(hyper::StatusCode::NO_CONTENT)
}

pub async fn consent(
    State(context): Shared,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
    body: Bytes,
) -> Answer {
    let body = if body.trim_ascii().is_empty() {
        Ok(ConsentBody::default())
    } else {
        serde_json::from_slice(&body)
    };
    let ConsentBody { return_to, basic } = body
        .map_err(|_| {
            Problem::new(
                400,
                r#"the body must be empty or {"return_to": "https://shop.example/connected", "basic": false}, where each field may be left out"#,
            )
        })?;
    let parse = |text: String| web_url(&text).ok().filter(|_| text.len() <= MAX_RETURN_TO);
    let wrong = || {
        Problem::new(
            400,
            format_args!(
                "`return_to` must be an http or https URL of at most {MAX_RETURN_TO} bytes, such as \"https://shop.example/connected\""
            ),
        )
    };
    let return_to = return_to.map(|text| parse(text).ok_or_else(wrong)).transpose()?;
    let (ebay, extent) = (client(&context, &query)?, Extent::basic_if(basic == Some(true)));
    let url = sellers::consent::link(&context.store, ebay, name, extent, return_to).await?;
    json(200, json!({"url": url.as_str()}))
}
