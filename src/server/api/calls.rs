//! The proxy to eBay, and `/api/v1/sellers/{name}/token`.

use axum::extract::{Path, RawQuery, State};
use hyper::http::uri::Authority;
use percent_encoding::percent_decode_str;

use super::{Answer, OverTls, Query, Shared, authorize, json, seller, token_after};
use crate::{
    calls,
    context::Context,
    http::{self, Request},
    sellers,
};

pub async fn as_seller(State(context): Shared, request: Request) -> Answer {
    // The router would decode the path, and eBay is to get it as it came.
    let path = request.uri().path().to_owned();
    let (name, path) =
        path.strip_prefix("/api/v1/sellers/").and_then(|it| it.split_once('/')).unwrap_or_default();
    let path = path.strip_prefix("ebay").unwrap_or_default();
    forward(&context, Some(&percent_decode_str(name).decode_utf8_lossy()), path, request).await
}

pub async fn as_application(State(context): Shared, request: Request) -> Answer {
    let path = request.uri().path().strip_prefix("/api/v1/ebay").unwrap_or_default().to_owned();
    forward(&context, None, &path, request).await
}

async fn forward(context: &Context, name: Option<&str>, path: &str, request: Request) -> Answer {
    let headers = request.headers();
    let tokens = [
        token_after("bearer", headers),
        token_after("iaf", headers),
        http::header(headers, "x-ebay-api-iaf-token"),
    ];
    authorize(context, tokens.into_iter().flatten())?;
    let ebay = context.select_one(http::header(headers, "baygate-app"));
    let ebay =
        ebay.map_err(|error| error.to_string().replace("--app", "the header Baygate-App"))?;
    let seller = match name {
        Some(name) => Some(sellers::find(&context.store, ebay, name).await?),
        None => None,
    };
    let base = format!(
        "{}{}",
        origin(&request).unwrap_or_default(),
        request.uri().path().strip_suffix(path).unwrap_or_default()
    );
    Ok(calls::forward(context, ebay, seller.as_ref(), (Some(&base), path), request).await?)
}

/// The host is only ever that of `Host`. A proxy in front can say that it has ended TLS, but not name another.
fn origin(request: &Request) -> Option<String> {
    let host: Authority =
        http::header(request.headers(), "host").filter(|it| !it.contains('@'))?.parse().ok()?;
    let is_forwarded_tls = http::header(request.headers(), "x-forwarded-proto")
        .is_some_and(|it| it.starts_with("https"));
    let scheme = if is_forwarded_tls || request.extensions().get::<OverTls>().is_some() {
        "https"
    } else {
        "http"
    };
    Some(format!("{scheme}://{host}"))
}

pub async fn lend(
    State(context): Shared,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
) -> Answer {
    let (ebay, seller) = seller(&context, &name, Query::strict(&query, &[])?).await?;
    json(200, calls::lend(&context, ebay, &seller).await?)
}
