//! The simulator's Key Management API, and its check of a digital signature. It builds the signature
//! base from what the request itself declares, and shares no code with the gateway's signer.

use std::collections::HashMap;

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::{DateTime, TimeDelta, Utc};
use hyper::http::request::Parts;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{
    World,
    rest::{self, Answer, Failure},
};
use crate::http;

const EBAY_FAULT: Failure = (500, 210_000, "There was a problem with an eBay internal system");

#[derive(Default)]
pub struct State {
    /// Each public key and its expiry, by its JWE.
    keys: HashMap<String, (Vec<u8>, DateTime<Utc>)>,
    /// The private keys that have been given out.
    pub private_keys: Vec<String>,
    /// How long a new key lasts, if not three years.
    pub lifetime: Option<TimeDelta>,
}

pub(super) fn create(world: &mut World, head: &Parts, body: &[u8]) -> Answer {
    if rest::authorize(world, head, "")?.seller.is_some() {
        return Err((403, 210_005, "This needs the application's token"));
    } else if serde_json::from_slice::<Value>(body).unwrap_or_default()["signingKeyCipher"]
        != "ED25519"
    {
        return Err((400, 210_001, "Invalid cipher"));
    }
    let pair = Ed25519KeyPair::generate().map_err(|_| EBAY_FAULT)?;
    let private_key = BASE64_STANDARD.encode(pair.to_pkcs8v1().map_err(|_| EBAY_FAULT)?);
    let (now, state) = (world.now(), &mut world.signing);
    let (jwe, expiry) = (
        format!("jwe.{}", state.keys.len()),
        now + state.lifetime.unwrap_or(TimeDelta::days(3 * 365)),
    );
    state.keys.insert(jwe.clone(), (pair.public_key().as_ref().to_vec(), expiry));
    state.private_keys.push(private_key.clone());
    Ok(http::json(
        200,
        &json!({"privateKey": private_key, "jwe": jwe, "creationTime": now.timestamp(), "expirationTime": expiry.timestamp()}),
    ))
}

impl State {
    pub(super) fn verify(
        &self,
        head: &Parts,
        body: &[u8],
        now: DateTime<Utc>,
    ) -> Result<(), Failure> {
        let jwe = http::header(&head.headers, "x-ebay-signature-key").ok_or((
            403,
            215_001,
            "Missing x-ebay-signature-key header",
        ))?;
        let key = self.keys.get(jwe).filter(|(_, expiry)| now < *expiry);
        key.and_then(|(key, _)| check(key, head, body, now)).ok_or((
            403,
            215_122,
            "Signature validation failed",
        ))
    }
}

fn check(public_key: &[u8], head: &Parts, body: &[u8], now: DateTime<Utc>) -> Option<()> {
    let header = |name: &str| http::header(&head.headers, name);
    let parameters = header("signature-input")?.strip_prefix("sig1=")?;
    let (list, created) = parameters.strip_prefix('(')?.split_once(");created=")?;
    let required = r#""content-digest" "x-ebay-signature-key" "@method" "@path" "@authority""#;
    let is_digest_right = body.is_empty()
        || header("content-digest")?
            == format!("sha-256=:{}:", BASE64_STANDARD.encode(Sha256::digest(body)));
    let is_list_right =
        list == if body.is_empty() { required.split_once(' ')?.1 } else { required };
    (is_digest_right
        && is_list_right
        && (now.timestamp() - created.parse::<i64>().ok()?).abs() < 300)
        .then_some(())?;
    let mut base = String::new();
    for quoted in list.split(' ') {
        let value = match quoted.trim_matches('"') {
            "@method" => head.method.as_str(),
            "@path" => head.uri.path(),
            "@authority" => header("host")?,
            name => header(name)?,
        };
        base += &format!("{quoted}: {value}\n");
    }
    base += &format!("\"@signature-params\": {parameters}");
    let signature = BASE64_STANDARD
        .decode(header("signature")?.strip_prefix("sig1=:")?.strip_suffix(':')?)
        .ok()?;
    UnparsedPublicKey::new(&ED25519, public_key).verify(base.as_bytes(), &signature).ok()
}
