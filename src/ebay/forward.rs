//! Sending the application's own call to eBay, with a token and, where it needs one, a signature.

use std::time::Duration;

use bytes::Bytes;
use reqwest::{Method, header::HeaderMap};

use super::{
    Client, Error, Grant, Result, Tries, graphql,
    routes::{Route, Style},
    signature::SigningKey,
    trading, unreachable,
};
use crate::secret::Secret;

/// From the first byte of the request to the last of the answer.
pub const TIMEOUT: Duration = Duration::from_mins(5);
/// An answer that is longer is no report of a bad token.
const MAX_REPORT: usize = 64 << 10;

pub struct Forwarded<'a> {
    pub method: Method,
    pub route: &'a Route,
    pub headers: HeaderMap,
}

pub enum Payload {
    Whole(Bytes),
    /// It can be neither sent again nor signed.
    Streamed(reqwest::Body),
}

/// eBay's answer, whose body is `start` and then what `rest` still has.
pub struct Reply {
    pub start: Vec<u8>,
    pub rest: reqwest::Response,
    rejects_token: bool,
}

impl Reply {
    /// Reads into `start` until that has more than `limit` bytes. Returns whether it is the whole body.
    pub async fn read_up_to(&mut self, limit: usize) -> reqwest::Result<bool> {
        while self.start.len() <= limit {
            let Some(chunk) = self.rest.chunk().await? else { return Ok(true) };
            self.start.extend_from_slice(&chunk);
        }
        Ok(false)
    }
}

impl Client {
    /// After an expired token, this refreshes once and sends again. Nothing else is repeated.
    pub async fn forward(
        &self,
        grant: &Grant,
        call: &Forwarded<'_>,
        payload: Payload,
    ) -> Result<Reply> {
        let body = match payload {
            Payload::Whole(body) => body,
            Payload::Streamed(body) => {
                let token = self.access(grant, Tries::Once, None).await?;
                let reply = self.forward_once(grant, call, &token, Vec::new(), body).await?;
                if reply.rejects_token {
                    // The caller's own next try then has a good one.
                    self.access(grant, Tries::Once, Some(&token)).await?;
                }
                return Ok(reply);
            }
        };
        let key = if call.route.needs_signature { Some(self.signing_key().await) } else { None };
        let sign = |key: &SigningKey| {
            key.headers(&call.method, &call.route.url, &body, self.now().timestamp())
        };
        let (signature, body) =
            (key.iter().flatten().flat_map(|key| sign(key)).collect::<Vec<_>>(), &body);
        let signature = &signature;
        let send = |token: Secret| async move {
            self.forward_once(grant, call, &token, signature.clone(), body.clone().into()).await
        };
        let is_rejected = |reply: &Result<Reply>| reply.as_ref().is_ok_and(|it| it.rejects_token);
        let reply = self.with_renewal(grant, Tries::Once, is_rejected, send).await?;
        match key {
            // Only sellers in the EU and the UK need the signature, so a call is tried without one.
            Some(Err(error)) if reply.rest.status() == 403 => Err(Error::Unsigned(error.into())),
            _ => Ok(reply),
        }
    }

    async fn forward_once(
        &self,
        grant: &Grant,
        Forwarded { method, route, headers }: &Forwarded<'_>,
        token: &Secret,
        signature: Vec<(&'static str, String)>,
        body: reqwest::Body,
    ) -> Result<Reply> {
        let request = self
            .http
            .request(method.clone(), route.url.clone())
            .headers(headers.clone())
            .timeout(TIMEOUT)
            .body(body);
        let request = match route.style {
            Style::Rest | Style::GraphQl => request.bearer_auth(token.expose()),
            Style::PostOrder => request.header("authorization", format!("IAF {}", token.expose())),
            Style::Trading => request.header("x-ebay-api-iaf-token", token.expose()),
        };
        let request = signature
            .into_iter()
            .fold(request, |request, (name, value)| request.header(name, value));
        if let Some(api) = route.api {
            self.spend(api, grant.purpose).await?;
        }
        let failed = |error| unreachable(&self.app, error);
        let rest = request.send().await.map_err(failed)?;
        let mut reply = Reply { start: Vec::new(), rejects_token: rest.status() == 401, rest };
        if route.style.reports_in_body() && reply.read_up_to(MAX_REPORT).await.map_err(failed)? {
            let rejects_token = if route.style == Style::Trading {
                trading::rejects_token
            } else {
                graphql::rejects_token
            };
            reply.rejects_token |= rejects_token(&reply.start);
        }
        Ok(reply)
    }
}
