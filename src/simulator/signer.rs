//! Signing as eBay does. It shares no code and no ECDSA library with the verifiers, so that each
//! side checks the other.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::{DateTime, Utc};
use p256::{
    ecdsa::{Signature, SigningKey, signature::hazmat::PrehashSigner},
    pkcs8::EncodePublicKey,
};
use serde_json::{Value, json};
use sha2::Digest;
use uuid::Uuid;

use super::Draft;
use crate::event::{Protocol, Timestamp};

#[derive(Clone)]
pub struct Keyset {
    pub app_id: String,
    pub dev_id: String,
    pub cert_id: String,
}

/// A notification as it goes over the wire.
#[derive(Clone, Debug)]
pub struct Notice {
    pub protocol: Protocol,
    pub headers: Vec<(&'static str, String)>,
    pub body: Vec<u8>,
}

pub struct Signer {
    pub keyset: Keyset,
    pub key_id: String,
    key: SigningKey,
    next_id: AtomicU64,
}

impl Signer {
    /// With a new key.
    pub fn new(keyset: Keyset) -> Self {
        let key = loop {
            if let Ok(key) = SigningKey::from_slice(&sha2::Sha256::digest(Uuid::new_v4())) {
                break key;
            }
        };
        let first_id = 100_000_000 + Uuid::new_v4().as_u64_pair().1 % 800_000_000;
        Self { keyset, key_id: Uuid::new_v4().to_string(), key, next_id: first_id.into() }
    }

    /// One who knows the key's id and the App ID, and none of the secrets.
    pub fn forger(&self) -> Self {
        let keyset = Keyset { cert_id: "guessed".to_owned(), ..self.keyset.clone() };
        Self { key_id: self.key_id.clone(), ..Self::new(keyset) }
    }

    pub fn next_id(&self) -> u64 {
        self.next_id.fetch_add(1, Relaxed)
    }

    /// What `getPublicKey` answers: PEM without line breaks.
    pub fn key_document(&self) -> Value {
        let der = self.key.verifying_key().to_public_key_der();
        let key = der.map(|der| BASE64_STANDARD.encode(der.as_bytes())).unwrap_or_default();
        let key = format!("-----BEGIN PUBLIC KEY-----{key}-----END PUBLIC KEY-----");
        json!({"key": key, "algorithm": "ECDSA", "digest": "SHA1"})
    }

    pub fn sign(&self, draft: &Draft) -> Notice {
        self.sign_at(draft, Utc::now())
    }

    pub fn sign_at(&self, draft: &Draft, time: DateTime<Utc>) -> Notice {
        let timestamp = Timestamp(time).to_string();
        let text = draft.text.replace("@ID@", &self.next_id().to_string());
        let text = text.replace("@TIMESTAMP@", &timestamp);
        if draft.protocol == Protocol::Commerce {
            return self.sign_json(text.into());
        }
        let Keyset { app_id, dev_id, cert_id } = &self.keyset;
        let digest = md5::Md5::digest(format!("{timestamp}{dev_id}{app_id}{cert_id}"));
        let mut headers = vec![("content-type", "text/xml; charset=utf-8".to_owned())];
        let after = text.split_once("NotificationEventName>").map(|(_, after)| after);
        let name = after.and_then(|it| it.split('<').next()).unwrap_or_default();
        if !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            let action = format!("\"http://developer.ebay.com/notification/{name}\"");
            headers.push(("soapaction", action));
        }
        let body = text.replace("@SIGNATURE@", &BASE64_STANDARD.encode(digest)).into();
        Notice { protocol: Protocol::Platform, headers, body }
    }

    /// Deletions are hashed with SHA-1 and the rest with SHA-256, as in the samples that are known.
    pub fn sign_json(&self, body: Vec<u8>) -> Notice {
        let (digest, hash) = match String::from_utf8_lossy(&body).contains("ACCOUNT_DELETION") {
            true => ("SHA1", sha1::Sha1::digest(&body).to_vec()),
            false => ("sha256", sha2::Sha256::digest(&body).to_vec()),
        };
        let signature = self.key.sign_prehash(&hash);
        let signature = signature.map(|it: Signature| BASE64_STANDARD.encode(it.to_der()));
        let header = json!({
            "alg": "ecdsa", "kid": self.key_id, "signature": signature.ok(), "digest": digest,
        });
        let headers = vec![
            ("content-type", "application/json".to_owned()),
            ("x-ebay-signature", BASE64_STANDARD.encode(header.to_string())),
        ];
        Notice { protocol: Protocol::Commerce, headers, body }
    }
}

impl Notice {
    /// The answer's status and body.
    pub async fn post(
        &self,
        client: &reqwest::Client,
        url: &str,
    ) -> reqwest::Result<(u16, String)> {
        let request = client.post(url).body(self.body.clone());
        let request =
            self.headers.iter().fold(request, |it, (name, value)| it.header(*name, value));
        // The URL can end in a token.
        let answer = request.send().await.map_err(reqwest::Error::without_url)?;
        Ok((answer.status().as_u16(), answer.text().await.map_err(reqwest::Error::without_url)?))
    }
}
