//! eBay's public keys, each under the `api_url` that it came from.

use super::{Query, Result, Store, params};
use crate::event::Timestamp;

impl Store {
    /// Each key's id, document and time of fetching.
    pub async fn keys(&self, api_url: String) -> Result<Vec<(String, String, Timestamp)>> {
        let sql = "SELECT id, document, fetched_at FROM keys WHERE api_url = ?";
        self.write(move |db| db.rows(sql, params![api_url], |row| row.try_into())).await
    }

    /// Without a document, the key is forgotten.
    pub async fn set_key(
        &self,
        api_url: String,
        id: String,
        document: Option<String>,
    ) -> Result<()> {
        self.write(move |db| {
            match &document {
                Some(document) => db.run(
                    "INSERT INTO keys VALUES (?1, ?2, ?3, ?4) ON CONFLICT (api_url, id) DO UPDATE SET document = ?3, fetched_at = ?4",
                    params![api_url, id, document, db.now],
                ),
                None => db.run("DELETE FROM keys WHERE api_url = ? AND id = ?", params![api_url, id]),
            }
            .map(drop)
        })
        .await
    }
}
