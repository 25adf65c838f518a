//! Encrypting secrets with `store.key`.

use aws_lc_rs::{
    aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey},
    hmac,
};
use base64::{Engine, prelude::BASE64_STANDARD};

use super::error::{Result, unreadable};
use crate::{config::StoreSettings, secret::Secret};

/// From `store.key` and `store.previous_key`.
pub struct SealingKeys {
    current: Option<RandomizedNonceKey>,
    previous: Option<RandomizedNonceKey>,
}

impl SealingKeys {
    pub fn new(settings: &StoreSettings) -> Result<Self> {
        let derive = |text: &Secret| {
            let bytes = hmac::sign(
                &hmac::Key::new(hmac::HMAC_SHA256, text.expose().as_bytes()),
                b"baygate seller tokens",
            );
            RandomizedNonceKey::new(&AES_256_GCM, bytes.as_ref()).map_err(unreadable)
        };
        Ok(Self {
            current: settings.key.as_ref().map(derive).transpose()?,
            previous: settings.previous_key.as_ref().map(derive).transpose()?,
        })
    }

    /// The text to store, and whether it is encrypted: then it is the base64 of a nonce and the
    /// ciphertext, and opens only with the same `binding`.
    pub fn seal(&self, secret: &str, binding: &str) -> Result<(String, bool)> {
        let Some(key) = &self.current else { return Ok((secret.to_owned(), false)) };
        let mut bytes = secret.as_bytes().to_vec();
        let nonce =
            key.seal_in_place_append_tag(Aad::from(binding), &mut bytes).map_err(unreadable)?;
        Ok((BASE64_STANDARD.encode([&nonce.as_ref()[..], &bytes].concat()), true))
    }

    /// The secret, and whether it is stored otherwise than `store.key` now asks for. `None` if no key fits.
    pub fn open(&self, stored: &str, is_encrypted: bool, binding: &str) -> Option<(Secret, bool)> {
        if !is_encrypted {
            return Some((stored.to_owned().into(), self.current.is_some()));
        }
        [(&self.current, false), (&self.previous, true)].into_iter().find_map(
            |(key, is_outdated)| {
                let mut bytes = BASE64_STANDARD.decode(stored).ok()?;
                let (nonce, ciphertext) = bytes.split_first_chunk_mut::<NONCE_LEN>()?;
                let nonce = Nonce::assume_unique_for_key(*nonce);
                let secret =
                    key.as_ref()?.open_in_place(nonce, Aad::from(binding), ciphertext).ok()?;
                Some((String::from_utf8(secret.to_vec()).ok()?.into(), is_outdated))
            },
        )
    }
}
