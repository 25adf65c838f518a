//! The `X-EBAY-SIGNATURE` header: base64 of a JSON object that names a key and holds a signature.

use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};
use serde::Deserialize;

use crate::notification::refusal::{Reason, Refusal};

pub(super) const BASE64: GeneralPurpose = GeneralPurpose::new(
    &alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// The name of one of eBay's keys. Anyone can send one, so it is made safe for a URL and a log.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct KeyId(String);

impl KeyId {
    /// eBay's are UUIDs. A little more is allowed, in case that changes.
    pub fn new(text: &str) -> Option<Self> {
        let plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_';
        ((1..=64).contains(&text.len()) && text.bytes().all(plain)).then(|| Self(text.to_owned()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// The two hashes that eBay uses.
#[derive(Clone, Copy, Debug)]
pub(super) enum DigestAlgorithm {
    Sha1,
    Sha256,
}

impl DigestAlgorithm {
    pub(super) fn named(name: &str) -> Option<Self> {
        match name.to_ascii_lowercase().as_str() {
            "sha1" | "sha-1" => Some(Self::Sha1),
            "sha256" | "sha-256" => Some(Self::Sha256),
            _ => None,
        }
    }
}

#[derive(Debug)]
pub struct Signature {
    pub key_id: KeyId,
    pub(super) hash: Option<DigestAlgorithm>,
    pub(super) der: Vec<u8>,
}

impl Signature {
    pub fn parse(header: Option<&str>) -> Result<Self, Refusal> {
        #[derive(Deserialize)]
        struct Fields {
            alg: Option<String>,
            kid: String,
            signature: String,
            digest: Option<String>,
        }

        let malformed = |why| Reason::SignatureMalformed.because(why);
        let header = header.map(str::trim).filter(|header| !header.is_empty());
        let json = BASE64
            .decode(header.ok_or(Reason::SignatureMissing)?)
            .map_err(|_| malformed("it is not base64"))?;
        let fields: Fields = serde_json::from_slice(&json)
            .map_err(|_| malformed("it is not a JSON object with kid and signature"))?;
        if fields.alg.is_some_and(|it| !it.eq_ignore_ascii_case("ecdsa")) {
            return Err(malformed("alg is not ECDSA"));
        }
        let hash = fields.digest.filter(|name| !name.is_empty()).map(|name| {
            DigestAlgorithm::named(&name)
                .ok_or_else(|| malformed("digest is neither SHA1 nor SHA256"))
        });
        Ok(Self {
            key_id: KeyId::new(&fields.kid).ok_or_else(|| malformed("kid is not a key id"))?,
            hash: hash.transpose()?,
            der: BASE64
                .decode(fields.signature.trim())
                .map_err(|_| malformed("signature is not base64"))?,
        })
    }
}
