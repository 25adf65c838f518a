//! A string that cannot be printed or serialized by accident.

use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest, Sha256};
use uuid::Uuid;

/// A credential. It has no `Display` and no `Serialize`, and its `Debug` shows nothing of it.
#[derive(Clone, Debug)]
pub struct Secret(SecretString);

impl Secret {
    /// 64 hexadecimal digits, which suit eBay's verification token and a URL alike.
    pub fn random() -> Self {
        format!("{}{}", Uuid::new_v4().simple(), Uuid::new_v4().simple()).into()
    }

    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }

    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(self.expose().as_bytes())
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text.into())
    }
}

impl<'de> serde::Deserialize<'de> for Secret {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(Self::from)
    }
}

/// A seller's lasting token.
#[derive(Clone, Debug)]
pub enum Credential {
    /// OAuth's, which buys access tokens.
    Refresh(Secret),
    /// The Trading API's older kind.
    AuthNAuth(Secret),
    /// One of the two, still encrypted because `store.key` does not fit.
    Locked { ciphertext: Secret, is_oauth: bool },
}

impl Credential {
    pub fn is_oauth(&self) -> bool {
        matches!(self, Self::Refresh(_) | Self::Locked { is_oauth: true, .. })
    }

    pub fn is_locked(&self) -> bool {
        matches!(self, Self::Locked { .. })
    }
}

/// The SHA-256 of a secret: enough to recognise it, and safe to store.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub struct Fingerprint([u8; 32]);

impl Fingerprint {
    pub fn of(secret: &[u8]) -> Self {
        Self(Sha256::digest(secret).into())
    }

    pub fn to_bytes(self) -> [u8; 32] {
        self.0
    }
}

/// In constant time.
impl PartialEq for Fingerprint {
    fn eq(&self, other: &Self) -> bool {
        subtle::ConstantTimeEq::ct_eq(&self.0[..], &other.0[..]).into()
    }
}
