//! The personal part of a seller, which is stored as a body.

use serde::{Deserialize, Serialize};

use crate::{
    event::{Environment, User},
    secret::Credential,
    store::{Result, sealing::SealingKeys},
};

#[derive(Serialize, Deserialize)]
pub struct Content {
    pub name: String,
    pub user: User,
    oauth: bool,
    token: String,
    #[serde(default)]
    encrypted: bool,
}

impl Content {
    pub fn new(
        app: (&str, Environment),
        name: String,
        user: User,
        credential: &Credential,
        keys: &SealingKeys,
    ) -> Result<Self> {
        let (Credential::Refresh(token)
        | Credential::AuthNAuth(token)
        | Credential::Locked { ciphertext: token, .. }) = credential;
        let (oauth, encrypted) = (credential.is_oauth(), credential.is_locked());
        let mut content = Self { name, user, oauth, token: token.expose().to_owned(), encrypted };
        if !encrypted {
            (content.token, content.encrypted) =
                keys.seal(&content.token, &content.binding(app))?;
        }
        Ok(content)
    }

    /// A ciphertext that is copied to another seller does not decrypt.
    fn binding(&self, (app, environment): (&str, Environment)) -> String {
        format!("{environment} {app} {} {}", self.name, self.oauth)
    }

    /// Also whether it is stored otherwise than `store.key` now asks for.
    pub fn credential(&self, app: (&str, Environment), keys: &SealingKeys) -> (Credential, bool) {
        match keys.open(&self.token, self.encrypted, &self.binding(app)) {
            Some((token, is_outdated)) if self.oauth => (Credential::Refresh(token), is_outdated),
            Some((token, is_outdated)) => (Credential::AuthNAuth(token), is_outdated),
            None => (
                Credential::Locked { ciphertext: self.token.clone().into(), is_oauth: self.oauth },
                false,
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{config::StoreSettings, secret::Secret};

    #[test]
    fn a_token_decrypts_only_for_its_own_seller() {
        let keys = SealingKeys::new(&StoreSettings {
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
