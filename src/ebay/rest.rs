//! A call to any of eBay's REST APIs.

use reqwest::Method;
use serde_json::Value;
use url::Url;

use super::{Answer, Client, Grant, Result, Tries};
use crate::{model::quota::Api, secret::Secret};

pub(super) struct Call<'a> {
    pub api: Api,
    pub method: Method,
    pub url: Url,
    pub body: Option<Value>,
    pub marketplace: Option<&'a str>,
    pub language: Option<&'a str>,
}

impl Call<'_> {
    pub fn get(api: Api, url: Url) -> Self {
        Self { api, method: Method::GET, url, body: None, marketplace: None, language: None }
    }
}

impl Client {
    pub(super) async fn call(&self, grant: &Grant, tries: Tries, call: Call<'_>) -> Result<Answer> {
        let Call { api, method, url, body, marketplace, language } = &call;
        let send = |token: Secret| async move {
            let request = || {
                let request =
                    self.http.request(method.clone(), url.clone()).bearer_auth(token.expose());
                let headers =
                    [("x-ebay-c-marketplace-id", marketplace), ("content-language", language)];
                let headers =
                    headers.into_iter().filter_map(|(name, value)| Some((name, (*value)?)));
                let request = headers.fold(request, |it, (name, value)| it.header(name, value));
                match body {
                    Some(body) => request.json(body),
                    None if method == Method::POST => request.header("content-length", 0),
                    None => request,
                }
            };
            let answer = self.send(*api, grant.purpose, tries, request).await?;
            if (200..300).contains(&answer.status) {
                return Ok(answer);
            }
            // A call for many entries has the errors in those.
            let body = answer.json::<Value>().unwrap_or_default();
            let entries = body["responses"].as_array().into_iter().flatten();
            let error = [&body]
                .into_iter()
                .chain(entries)
                .map(|it| &it["errors"][0])
                .find(|it| !it.is_null());
            let error = error.unwrap_or(&Value::Null);
            let message = error["message"].as_str().unwrap_or_default();
            Err(self.api_error(
                answer.status,
                error["errorId"].as_u64(),
                message,
                Some(token.expose()),
            ))
        };
        self.authorized(grant, tries, |error| error.status() == Some(401), send).await
    }
}
