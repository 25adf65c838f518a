//! The Notification API: the challenge, and a signed JSON body in, a verified [`Notification`] or a
//! refusal out.

mod key;
mod signature;

use serde_json::Value;
use sha2::{Digest, Sha256};

pub use self::{
    key::{KeyDocument, PublicKey},
    signature::{KeyId, Signature},
};
use crate::{
    event::VerifiedBy,
    notification::{
        document::{Bounds, json},
        refusal::Refusal,
    },
    secret::Secret,
};

/// The proof that an endpoint is ours. `endpoint` must be the very text that eBay was given.
pub fn challenge_response(code: &str, verification_token: &Secret, endpoint: &str) -> String {
    let digest = Sha256::new()
        .chain_update(code)
        .chain_update(verification_token.expose())
        .chain_update(endpoint);
    hex::encode(digest.finalize())
}

/// A verified notification. Only this module can make one.
pub struct Notification {
    body: Value,
    verified_by: VerifiedBy,
}

impl Notification {
    /// Checks the signature over the raw bytes, and only then reads them. eBay's formatting is
    /// irregular, so a body that was parsed and written again would not verify.
    pub fn verify(
        body: &[u8],
        signature: &Signature,
        key: &PublicKey,
        bounds: Bounds,
    ) -> Result<Self, Refusal> {
        key.verify(body, signature)?;
        Ok(Self { body: json::parse(body, bounds)?, verified_by: VerifiedBy::Signature })
    }

    /// Accepts a body unverified, because an operator released it.
    pub fn released(body: &[u8], bounds: Bounds) -> Result<Self, Refusal> {
        Ok(Self { body: json::parse(body, bounds)?, verified_by: VerifiedBy::Operator })
    }

    pub fn verified_by(&self) -> VerifiedBy {
        self.verified_by
    }

    pub fn into_body(self) -> Value {
        self.body
    }
}
