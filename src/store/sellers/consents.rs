//! The links to eBay's consent page that a seller has yet to come back from.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    event::{Environment, Timestamp},
    model::Priority,
    secret::Fingerprint,
    store::{CHUNK, Db, Progress, Query, Result, Store, params, unreadable},
};

const LIFETIME: Duration = Duration::from_hours(1);

/// The name and the URL may be personal, so this is stored in `bodies`.
#[derive(Serialize, Deserialize)]
pub struct Consent {
    pub app: String,
    pub environment: Environment,
    pub name: String,
    pub scopes: Vec<String>,
    pub return_to: Option<String>,
    /// It is set once the seller has come back, so that they can load that page again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outcome: Option<ConsentOutcome>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ConsentOutcome {
    Connected,
    Declined,
    Failed,
}

impl ConsentOutcome {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Connected => "connected",
            Self::Declined => "declined",
            Self::Failed => "failed",
        }
    }
}

impl Store {
    pub async fn put_consent(&self, state: Fingerprint, consent: &Consent) -> Result<()> {
        let content = serde_json::to_vec(consent).map_err(unreadable)?;
        self.admit(Priority::Low, content.len()).await?;
        self.write(move |db| {
            let row = params![
                db.put_body(None, &content, &[])?,
                state.to_bytes(),
                Timestamp(db.now.0 + LIFETIME)
            ];
            db.execute("INSERT INTO consents (seq, state, expires_at) VALUES ($1, $2, $3)", row)
        })
        .await
    }

    /// One without an outcome can be taken once.
    pub async fn take_consent(&self, state: Fingerprint) -> Result<Option<Consent>> {
        self.write(move |db| {
            let sql = "SELECT seq FROM consents WHERE state = $1 AND expires_at > $2";
            let Some(seq) = db.value(sql, params![state.to_bytes(), db.now])? else {
                return Ok(None);
            };
            let consent: Option<Consent> = db
                .body(seq)?
                .map(|it| serde_json::from_slice(&it))
                .transpose()
                .map_err(unreadable)?;
            if consent.as_ref().is_none_or(|it| it.outcome.is_none()) {
                db.drop_consents(&[seq])?;
            }
            Ok(consent)
        })
        .await
    }
}

impl Db<'_> {
    pub fn expire_consents(&self) -> Result<Progress> {
        let expired: Vec<i64> = self.column(
            "SELECT seq FROM consents WHERE expires_at <= $1 LIMIT $2",
            params![self.now, CHUNK],
        )?;
        self.drop_consents(&expired)?;
        Ok(Progress::more_if(expired.len() == CHUNK))
    }

    fn drop_consents(&self, seqs: &[i64]) -> Result<()> {
        self.delete("consents", "seq", seqs)?;
        self.drop_unindexed(seqs)
    }
}
