//! The personal part of a seller, which is stored in `bodies`, and the encryption of its token.

use aws_lc_rs::{
    aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey},
    hmac,
};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Serialize};

use crate::{
    config::StoreSettings,
    event::{Environment, User},
    secret::{Credential, Secret},
    store::{Sql, unreadable},
};

#[derive(Serialize, Deserialize)]
pub struct Content {
    pub name: String,
    pub user: User,
    oauth: bool,
    /// If it is `encrypted`, the base64 of a nonce and the ciphertext.
    token: String,
    #[serde(default)]
    encrypted: bool,
}

/// From `store.key` and `store.previous_key`.
pub struct TokenKeys {
    current: Option<RandomizedNonceKey>,
    previous: Option<RandomizedNonceKey>,
}

impl TokenKeys {
    pub fn new(settings: &StoreSettings) -> Sql<Self> {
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
}

impl Content {
    pub fn new(
        app: (&str, Environment),
        name: String,
        user: User,
        credential: &Credential,
        keys: &TokenKeys,
    ) -> Sql<Self> {
        let (Credential::Refresh(token)
        | Credential::AuthNAuth(token)
        | Credential::Locked { ciphertext: token, .. }) = credential;
        let mut content = Self {
            name,
            user,
            oauth: credential.is_oauth(),
            token: token.expose().to_owned(),
            encrypted: credential.is_locked(),
        };
        if let (Some(key), false) = (&keys.current, content.encrypted) {
            let mut bytes = token.expose().as_bytes().to_vec();
            let nonce = key
                .seal_in_place_append_tag(content.binding(app), &mut bytes)
                .map_err(unreadable)?;
            (content.token, content.encrypted) =
                (BASE64_STANDARD.encode([&nonce.as_ref()[..], &bytes].concat()), true);
        }
        Ok(content)
    }

    /// A ciphertext that is copied to another seller does not decrypt.
    fn binding(&self, (app, environment): (&str, Environment)) -> Aad<String> {
        Aad::from(format!("{environment} {app} {} {}", self.name, self.oauth))
    }

    fn decrypt(
        &self,
        app: (&str, Environment),
        key: Option<&RandomizedNonceKey>,
    ) -> Option<String> {
        let mut bytes = BASE64_STANDARD.decode(&self.token).ok()?;
        let (nonce, ciphertext) = bytes.split_first_chunk_mut::<NONCE_LEN>()?;
        let token = key?
            .open_in_place(Nonce::assume_unique_for_key(*nonce), self.binding(app), ciphertext)
            .ok()?;
        String::from_utf8(token.to_vec()).ok()
    }

    /// Also whether it is stored otherwise than `store.key` now asks for.
    pub fn credential(&self, app: (&str, Environment), keys: &TokenKeys) -> (Credential, bool) {
        let (token, is_outdated) = match self.encrypted {
            false => (self.token.clone(), keys.current.is_some()),
            true if let Some(token) = self.decrypt(app, keys.current.as_ref()) => (token, false),
            true if let Some(token) = self.decrypt(app, keys.previous.as_ref()) => (token, true),
            true => {
                return (
                    Credential::Locked {
                        ciphertext: self.token.clone().into(),
                        is_oauth: self.oauth,
                    },
                    false,
                );
            }
        };
        (
            if self.oauth {
                Credential::Refresh(token.into())
            } else {
                Credential::AuthNAuth(token.into())
            },
            is_outdated,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_decrypts_only_for_its_own_seller() {
        let keys = TokenKeys::new(&StoreSettings {
            key: Some(Secret::random()),
            ..StoreSettings::default()
        })
        .unwrap();
        let (app, token) =
            (("shop", Environment::Sandbox), Credential::Refresh("token".to_owned().into()));
        let mut content = Content::new(app, "one".into(), User::default(), &token, &keys).unwrap();
        assert!(
            matches!(content.credential(app, &keys), (Credential::Refresh(it), false) if it.expose() == "token")
        );
        assert!(content.credential(("other", app.1), &keys).0.is_locked());
        content.name = "two".into();
        assert!(content.credential(app, &keys).0.is_locked());
    }
}
