//! The digital signature that eBay demands on calls which move money, and the key that makes it.
//!
//! It is RFC 9421 with a fixed list of components and no parameter but `created`.

use std::{sync::Arc, time::Duration};

use aws_lc_rs::signature::Ed25519KeyPair;
use base64::{Engine, prelude::BASE64_STANDARD};
use reqwest::Method;
use serde::Deserialize;
use serde_json::json;
use sha2::{Digest, Sha256};
use tokio::time::Instant;
use tracing::warn;
use url::Url;

use super::{Client, Error, Result, Tries, rest::Call};
use crate::{http, model::quota::Api, secret::Secret};

/// A key is replaced this many seconds before it expires.
const RENEW_BEFORE: i64 = 30 * 86_400;
const RETRY_PAUSE: Duration = Duration::from_secs(10);

pub(super) struct SigningKey {
    pair: Ed25519KeyPair,
    /// The public key, as eBay has encrypted it.
    jwe: String,
    expires_at: i64,
}

#[derive(Default)]
pub(super) struct Signing {
    key: Option<Arc<SigningKey>>,
    /// Why eBay last gave no key, and when.
    failure: Option<(Error, Instant)>,
}

impl SigningKey {
    /// From eBay's answer to createSigningKey.
    fn read(answer: &str) -> Option<Self> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Created {
            private_key: Secret,
            jwe: String,
            expiration_time: i64,
        }

        let Created { private_key, jwe, expiration_time } = serde_json::from_str(answer).ok()?;
        // It may or may not have the lines of a PEM file around it.
        let parts =
            private_key.expose().split("-----").filter(|part| !part.contains("PRIVATE KEY"));
        let der = BASE64_STANDARD
            .decode(String::from_iter(parts.flat_map(str::split_whitespace)))
            .ok()?;
        Some(Self {
            pair: Ed25519KeyPair::from_pkcs8_maybe_unchecked(&der).ok()?,
            jwe,
            expires_at: expiration_time,
        })
    }

    pub fn headers(
        &self,
        method: &Method,
        url: &Url,
        body: &[u8],
        created: i64,
    ) -> Vec<(&'static str, String)> {
        let digest = format!("sha-256=:{}:", BASE64_STANDARD.encode(Sha256::digest(body)));
        let mut headers = Vec::from_iter((!body.is_empty()).then_some(("content-digest", digest)));
        headers.push(("x-ebay-signature-key", self.jwe.clone()));
        let derived =
            [("@method", method.as_str()), ("@path", url.path()), ("@authority", url.authority())];
        let components =
            Vec::from_iter(headers.iter().map(|(name, value)| (*name, &**value)).chain(derived));
        let names = Vec::from_iter(components.iter().map(|(name, _)| format!("\"{name}\"")));
        let parameters = format!("({});created={created}", names.join(" "));
        let lines = components.into_iter().chain([("@signature-params", &*parameters)]);
        let base =
            Vec::from_iter(lines.map(|(name, value)| format!("\"{name}\": {value}"))).join("\n");
        let signature = BASE64_STANDARD.encode(self.pair.sign(base.as_bytes()));
        headers.extend([
            ("signature-input", format!("sig1={parameters}")),
            ("signature", format!("sig1=:{signature}:")),
        ]);
        headers
    }
}

impl Client {
    /// The lock is held across the request, so that many callers make one key.
    pub(super) async fn signing_key(&self) -> Result<Arc<SigningKey>> {
        let (mut signing, now) = (self.signing.lock().await, self.now().timestamp());
        let lasts = |key: &Option<Arc<SigningKey>>, seconds| {
            key.clone().filter(|it| it.expires_at > now + seconds)
        };
        if lasts(&signing.key, RENEW_BEFORE).is_none() {
            signing.key = self.stored_signing_key().await.map(Arc::new).or(signing.key.take());
        }
        if let Some(key) = lasts(&signing.key, RENEW_BEFORE) {
            return Ok(key);
        }
        let error = match &signing.failure {
            Some((error, at)) if at.elapsed() < RETRY_PAUSE => error.clone(),
            _ => match self.create_signing_key().await {
                Ok(key) => return Ok(signing.key.insert(key.into()).clone()),
                Err(error) => {
                    warn!(app = self.app.name, %error, "cannot get a key for eBay's digital signatures");
                    signing.failure.insert((error, Instant::now())).0.clone()
                }
            },
        };
        lasts(&signing.key, 0).ok_or(error)
    }

    fn signing_key_name(&self) -> String {
        format!("signing key {} {}", self.app.environment, self.app.name)
    }

    async fn stored_signing_key(&self) -> Option<SigningKey> {
        let stored = self
            .budget
            .as_ref()?
            .store
            .secret(self.signing_key_name(), self.app.keyset.app_id.clone())
            .await;
        SigningKey::read(stored.ok()??.expose())
    }

    async fn create_signing_key(&self) -> Result<SigningKey> {
        let path = ["developer", "key_management", "v1", "signing_key"];
        let url = path
            .iter()
            .fold(self.app.identity_url.clone(), |url, part| http::with_segment(&url, part));
        let body = Some(json!({"signingKeyCipher": "ED25519"}));
        let call = Call { method: Method::POST, body, ..Call::get(Api::KeyManagement, url) };
        let answer = String::from_utf8_lossy(&self.call(&self.own, Tries::Once, call).await?.body)
            .into_owned();
        let key = SigningKey::read(&answer)
            .ok_or_else(|| Error::Unreadable("it has no Ed25519 key".to_owned()))?;
        if let Some(budget) = &self.budget {
            // A key that is not stored costs only a new one after a restart.
            let _ = budget
                .store
                .set_secret(self.signing_key_name(), self.app.keyset.app_id.clone(), answer.into())
                .await;
        }
        Ok(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The values are from the README of eBay/digital-signature-verification-ebay-api (Apache-2.0).
    #[test]
    fn it_gives_the_signature_of_ebays_published_example() {
        let bare = "MC4CAQAwBQYDK2VwBCIEIJ+DYvh6SEqVTm50DFtMDoQikTmiCqirVv9mWG9qfSnF";
        let jwe = "eyJ6aXAiOiJERUYiLCJlbmMiOiJBMjU2R0NNIiwidGFnIjoiSXh2dVRMb0FLS0hlS0Zoa3BxQ05CUSIsImFsZyI6IkEyNTZHQ01LVyIsIml2IjoiaFd3YjNoczk2QzEyOTNucCJ9.2o02pR9SoTF4g_5qRXZm6tF4H52TarilIAKxoVUqjd8.3qaF0KJN-rFHHm_P.AMUAe9PPduew09mANIZ-O_68CCuv6EIx096rm9WyLZnYz5N1WFDQ3jP0RBkbaOtQZHImMSPXIHVaB96RWshLuJsUgCKmTAwkPVCZv3zhLxZVxMXtPUuJ-ppVmPIv0NzznWCOU5Kvb9Xux7ZtnlvLXgwOFEix-BaWNomUAazbsrUCbrp514GIea3butbyxXLNi6R9TJUNh8V2uan-optT1MMyS7eMQnVGL5rYBULk.9K5ucUqAu0DqkkhgubsHHw";
        let url = "http://localhost:8080/verifysignature?not=signed".parse().unwrap();
        for private_key in
            [bare, &format!("-----BEGIN PRIVATE KEY-----\n{bare}\n-----END PRIVATE KEY-----\n")]
        {
            let key = SigningKey::read(
                &json!({"privateKey": private_key, "jwe": jwe, "expirationTime": 0}).to_string(),
            );
            let headers =
                key.unwrap().headers(&Method::POST, &url, br#"{"hello": "world"}"#, 1_658_440_308);
            assert_eq!(
                Vec::from_iter(headers.iter().map(|(_, value)| &**value)),
                [
                    "sha-256=:X48E9qOokqqrvdts8nOJRJN3OWDUoyWxBf7kbu9DBPE=:",
                    jwe,
                    r#"sig1=("content-digest" "x-ebay-signature-key" "@method" "@path" "@authority");created=1658440308"#,
                    "sig1=:ZMUpAejnqrt6POSx02ltx3cT9YODV2r+Cem/BKOagDSfztKOtCsjP/MxZqmY+FVJ3/8E4BL76T9Fjty8oJnsAw==:",
                ]
            );
        }
    }
}
