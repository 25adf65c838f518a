//! The console's forms that have been sent, so that a double click acts once on any gateway.

use std::time::Duration;

use uuid::Uuid;

use super::{Result, Store, params};

const REMEMBERED: Duration = Duration::from_hours(24);

impl Store {
    /// Whether the form with this id is sent for the first time.
    pub async fn claim_form(&self, id: Uuid) -> Result<bool> {
        self.write(move |db| {
            let expire = "DELETE FROM meta WHERE name LIKE 'form %' AND value < $1";
            db.execute(expire, params![db.ago(REMEMBERED)])?;
            let claim = "INSERT INTO meta (name, value) VALUES ($1, $2) ON CONFLICT DO NOTHING";
            Ok(db.run(claim, params![format!("form {id}"), db.now])? > 0)
        })
        .await
    }
}
