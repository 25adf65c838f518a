//! The two public routes, tried through their URLs as eBay would.

use std::{net::IpAddr, time::Duration};

use reqwest::{RequestBuilder, Response};
use serde_json::Value;
use url::Url;

use super::{Finding, Level, fail, ok, warn};
use crate::{
    config::{App, Commerce, is_loopback, web_url},
    ebay::http_client,
    http,
    notification::commerce::challenge_response,
    secret::Secret,
    text,
};

const MAX_ANSWER: usize = 64 << 10;

pub async fn challenge(app: &App, portal_url: Option<&str>) -> Vec<Finding> {
    let Some(commerce) = &app.commerce else { return Vec::new() };
    let (given, code) = (portal_url.unwrap_or(&commerce.endpoint), Secret::random());
    let Ok(url) = web_url(given) else { return Vec::new() };
    let mut findings = exposure(&url, is_loopback(&app.api_url)).await;
    let answer =
        ask(&url, |client| client.get(url.clone()).query(&[("challenge_code", code.expose())]))
            .await;
    findings.push(match answer {
        Ok(answer) => judge(commerce, given, code.expose(), answer).await,
        Err(finding) => finding,
    });
    findings
}

async fn judge(commerce: &Commerce, given: &str, code: &str, answer: Response) -> Finding {
    let content_type = http::header(answer.headers(), "content-type").unwrap_or("none").to_owned();
    let (status, body) = (answer.status().as_u16(), body(answer).await);
    let sent = serde_json::from_slice::<Value>(&body).unwrap_or_default();
    let fits = |endpoint: &str| {
        sent["challengeResponse"]
            == challenge_response(code, &commerce.verification_token, endpoint)
    };
    let unaltered = "Make the proxy pass the gateway's answer on unchanged.";
    if status != 200 {
        let cure = format!(
            "Make this URL lead to the gateway's path {} (`commerce.path`), with no login or bot check.",
            commerce.path
        );
        fail(format_args!("{given} answers {status}"), cure)
    } else if !content_type.starts_with("application/json") {
        fail(
            format_args!("the content type is {content_type}, and eBay demands application/json"),
            unaltered,
        )
    } else if body.starts_with("\u{feff}".as_bytes()) {
        fail("the answer begins with a byte-order mark, which eBay cannot read", unaltered)
    } else if fits(given) {
        ok(format_args!("{given} answers with the right hash"))
    } else if let Some(hashed) =
        spellings(given).chain([commerce.endpoint.clone()]).find(|it| fits(it))
    {
        fail(
            format_args!(
                "the gateway hashes {hashed}, which differs from {given} {}",
                difference(given, &hashed)
            ),
            "Write `commerce.endpoint` exactly as eBay's portal has it, and restart the gateway.",
        )
    } else {
        fail(
            "the hash is wrong: the server that answers has another verification token or endpoint",
            "Restart the gateway after a change of settings, and check that the URL leads to it.",
        )
    }
}

/// An empty POST is answered after the route and the token are checked, and is not kept.
pub async fn soap(app: &App) -> Vec<Finding> {
    let Some(platform) = &app.platform else { return Vec::new() };
    let Some(public) = app.application_url() else {
        return vec![warn(
            "the public URL of the SOAP route is not known",
            "Set `subscriptions.application_url`.",
        )];
    };
    let Ok(url) = web_url(&app.with_url_token(&public)) else {
        return vec![ok("SOAP notifications come by mail")];
    };
    let mut findings = exposure(&url, is_loopback(&app.api_url)).await;
    let headers =
        |it: RequestBuilder| it.header("content-type", "text/xml").header("content-length", 0);
    let answer = match ask(&url, |client| headers(client.post(url.clone()))).await {
        Ok(answer) => answer,
        Err(finding) => return findings.into_iter().chain([finding]).collect(),
    };
    let (status, body) = (answer.status().as_u16(), body(answer).await);
    findings.push(match serde_json::from_slice::<Value>(&body).unwrap_or_default()["reason"].as_str() {
        Some("malformed") => ok(format_args!("{url} reaches the gateway")),
        Some("url_token_wrong" | "url_token_missing") => {
            fail("the running gateway has another URL token", "Restart it with the current `platform.url_token`.")
        }
        _ => fail(
            format_args!("{url} answers {status}, and not as the SOAP route would"),
            format_args!("Make `subscriptions.application_url`, and every path below it, lead to {} (`platform.path`).", platform.path),
        ),
    });
    findings
}

/// What keeps eBay away though this machine gets through. The simulator minds neither.
async fn exposure(url: &Url, is_simulated: bool) -> Vec<Finding> {
    let mut findings = Vec::new();
    if url.scheme() == "http" {
        findings.push(fail(
            "the URL is plain http, and eBay demands https",
            "Set `server.tls`, or put a proxy with a certificate in front.",
        ));
    }
    let host = url.host_str().unwrap_or_default();
    let found = tokio::time::timeout(
        Duration::from_secs(5),
        tokio::net::lookup_host(format!("{host}:443")),
    )
    .await;
    if let Some(address) = found.into_iter().flatten().flatten().find(|it| is_private(it.ip())) {
        let text = format!(
            "the URL leads to the private address {}, which eBay cannot reach",
            address.ip()
        );
        findings.push(fail(text, "Use a name with a public address. If the name is private only inside this network, run doctor from outside."));
    }
    findings
        .into_iter()
        .map(|it| if is_simulated { Finding { level: Level::Warn, ..it } } else { it })
        .collect()
}

fn is_private(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => {
            let is_shared = matches!(address.octets(), [100, 64..128, ..]);
            address.is_private()
                || address.is_loopback()
                || address.is_link_local()
                || address.is_unspecified()
                || is_shared
        }
        IpAddr::V6(address) => {
            address.is_loopback()
                || address.is_unique_local()
                || address.is_unicast_link_local()
                || address.is_unspecified()
        }
    }
}

/// Any answer but a redirect.
async fn ask(
    url: &Url,
    request: impl Fn(&reqwest::Client) -> RequestBuilder,
) -> Result<Response, Finding> {
    // Some systems fetch a missing intermediate certificate by themselves. This verifier does not.
    let tls = http::client_config(None)
        .map_err(|error| fail(error, "Install the system's CA certificates."))?;
    let sent =
        async { request(&http_client(url).tls_backend_preconfigured(tls).build()?).send().await };
    let host = url.authority();
    let answer = sent.await.map_err(|error| match text::causes(&error.without_url()) {
        why if why.contains("UnknownIssuer") => fail(
            format_args!("{host} has an incomplete chain, or a certificate of no public authority"),
            "Serve the intermediate certificates too: fullchain.pem, not cert.pem.",
        ),
        why if why.contains("certificate") => {
            fail(format_args!("{host}: {why}"), "Get a current certificate for exactly this name.")
        }
        why => fail(
            format_args!("cannot reach {host}: {why}"),
            "Start `baygate serve`, and check DNS, the firewall and any proxy.",
        ),
    })?;
    if !answer.status().is_redirection() {
        return Ok(answer);
    }
    let target = http::header(answer.headers(), "location").unwrap_or_default();
    Err(fail(
        format_args!(
            "the answer is a redirect to {}, and eBay follows none",
            target.split('?').next().unwrap_or_default()
        ),
        "Use the final URL, both at eBay and in the settings.",
    ))
}

async fn body(mut answer: Response) -> Vec<u8> {
    let mut body = Vec::new();
    while body.len() < MAX_ANSWER
        && let Ok(Some(chunk)) = answer.chunk().await
    {
        body.extend(chunk);
    }
    body
}

/// The URLs that people take for the same.
pub fn spellings(url: &str) -> impl Iterator<Item = String> {
    let bare = url.split_once("://").map_or(url, |(_, rest)| rest);
    let bare = bare.trim_start_matches("www.").trim_end_matches('/');
    let starts = ["https://", "https://www.", "http://", "http://www."];
    starts.into_iter().flat_map(move |start| ["", "/"].map(|end| format!("{start}{bare}{end}")))
}

pub fn difference(a: &str, b: &str) -> &'static str {
    if !spellings(a).any(|it| it == b) {
        "in host or path"
    } else if a.contains("://www.") != b.contains("://www.") {
        "by `www`"
    } else if a.ends_with('/') != b.ends_with('/') {
        "by a trailing slash"
    } else {
        "in the scheme"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn what_only_the_simulator_can_reach_fails_for_ebay() {
        let levels = async |url: &str, is_simulated| -> Vec<_> {
            exposure(&url.parse().unwrap(), is_simulated).await.iter().map(|it| it.level).collect()
        };
        assert_eq!(levels("http://10.0.0.1/", false).await, [Level::Fail; 2]);
        assert_eq!(levels("http://10.0.0.1/", true).await, [Level::Warn; 2]);
        assert_eq!(levels("https://[fd00::1]/", false).await, [Level::Fail]);
        assert_eq!(levels("https://203.0.113.7/", false).await, []);
    }
}
