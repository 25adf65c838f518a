//! A call to any of eBay's REST APIs.

use reqwest::Method;
use serde_json::Value;
use url::Url;

use super::{Answer, Client, Grant, Result, Tries};
use crate::{quota::Api, secret::Secret};

impl Client {
    pub(super) async fn call(
        &self,
        api: Api,
        grant: &Grant,
        tries: Tries,
        method: Method,
        url: Url,
        body: Option<Value>,
    ) -> Result<Answer> {
        let (method, url, body) = (&method, &url, &body);
        let call = |token: Secret| async move {
            let request = || {
                let request =
                    self.http.request(method.clone(), url.clone()).bearer_auth(token.expose());
                match body {
                    Some(body) => request.json(body),
                    None if method == Method::POST => request.header("content-length", 0),
                    None => request,
                }
            };
            let answer = self.send(api, grant.priority, tries, request).await?;
            if (200..300).contains(&answer.status) {
                return Ok(answer);
            }
            let error = &answer.json::<Value>().unwrap_or_default()["errors"][0];
            let message = error["message"].as_str().unwrap_or_default();
            Err(self.api_error(
                answer.status,
                error["errorId"].as_u64(),
                message,
                Some(token.expose()),
            ))
        };
        self.authorized(grant, tries, |error| error.status() == Some(401), call).await
    }
}
