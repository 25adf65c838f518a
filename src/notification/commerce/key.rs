//! One of eBay's public keys, parsed once.

use aws_lc_rs::signature::{ECDSA_P256_SHA1_ASN1, ECDSA_P256_SHA256_ASN1, ParsedPublicKey};
use base64::Engine;
use serde::{Deserialize, Serialize};

use super::signature::{BASE64, DigestAlgorithm, Signature};
use crate::notification::refusal::{Reason, Refusal};

/// eBay's answer to `getPublicKey`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyDocument {
    /// PEM, though without the line breaks that PEM readers insist on.
    key: String,
    digest: Option<String>,
}

#[derive(Debug)]
pub struct PublicKey {
    sha1: ParsedPublicKey,
    sha256: ParsedPublicKey,
    usual_hash: Option<DigestAlgorithm>,
}

impl PublicKey {
    /// `None` unless the document holds a P-256 key.
    pub fn parse(document: &KeyDocument) -> Option<Self> {
        let base64: String = (document.key.split("-----"))
            .filter(|part| !part.ends_with("PUBLIC KEY"))
            .flat_map(str::split_ascii_whitespace)
            .collect();
        let der = BASE64.decode(base64).ok()?;
        Some(Self {
            sha1: ParsedPublicKey::new(&ECDSA_P256_SHA1_ASN1, &der).ok()?,
            sha256: ParsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, &der).ok()?,
            usual_hash: document.digest.as_deref().and_then(DigestAlgorithm::named),
        })
    }

    pub(super) fn verify(&self, body: &[u8], signature: &Signature) -> Result<(), Refusal> {
        let key = match signature.hash.or(self.usual_hash) {
            Some(DigestAlgorithm::Sha1) => &self.sha1,
            Some(DigestAlgorithm::Sha256) => &self.sha256,
            None => {
                return Err(Reason::SignatureMalformed.because("no known digest is named"));
            }
        };
        key.verify_sig(body, &signature.der).map_err(|_| Reason::SignatureWrong.into())
    }
}
