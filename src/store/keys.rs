//! eBay's public keys, each under the `api_url` that it came from, and the gateway's own secrets.

use super::{Query, Result, Store, params};
use crate::{event::Timestamp, model::Priority, secret::Secret};

impl Store {
    /// Each key's id, document and time of fetching.
    pub async fn keys(&self, api_url: String) -> Result<Vec<(String, String, Timestamp)>> {
        let sql = "SELECT id, document, fetched_at FROM keys WHERE api_url = $1";
        self.write(move |db| db.rows(sql, params![api_url], |row| row.try_into())).await
    }

    /// `None` also if it was stored with another `binding`, or with a key that the settings no longer have.
    pub async fn secret(&self, name: String, binding: String) -> Result<Option<Secret>> {
        self.read(move |db| {
            Ok(db.meta_text(&name)?.and_then(|it| db.keys.open(&it, true, &binding)).map(|it| it.0))
        })
        .await
    }

    /// Without `store.key`, it is not stored.
    pub async fn set_secret(&self, name: String, binding: String, secret: Secret) -> Result<()> {
        self.write(move |db| match db.keys.seal(secret.expose(), &binding)? {
            (ciphertext, true) => db.set_meta_text(&name, &ciphertext),
            (_, false) => Ok(()),
        })
        .await
    }

    /// Without a document, the key is forgotten.
    pub async fn set_key(
        &self,
        api_url: String,
        id: String,
        document: Option<String>,
    ) -> Result<()> {
        self.write_at(Priority::Intake, move |db| { match &document {
                Some(document) => db.run(
                    "INSERT INTO keys (api_url, id, document, fetched_at) VALUES ($1, $2, $3, $4) ON CONFLICT (api_url, id) DO UPDATE SET document = $3, fetched_at = $4",
                    params![api_url, id, document, db.now],
                ),
                None => db.run("DELETE FROM keys WHERE api_url = $1 AND id = $2", params![api_url, id]),
            }
            .map(drop)
        })
        .await
    }
}
