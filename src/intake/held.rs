//! Notifications whose key cannot be fetched: onto the disk, and off it when the key comes.

use std::collections::HashSet;

use futures_util::future::try_join_all;
use tracing::info;

use super::{Intake, Trust, refusals::weight, verify};
use crate::{
    context::AppClient,
    ebay::{Lookup, Need},
    event::Protocol,
    notification::{catalogue, commerce::KeyId, document::json, privacy::UserHash},
    store::{self, Quota, Received, Unverified},
};

/// How many held notifications are verified side by side, and so share a sync.
const AT_ONCE: usize = 32;

impl Intake {
    /// Whether it is now on the disk.
    pub(super) async fn hold(&self, client: &AppClient, received: &Received) -> bool {
        let Ok(signature) = verify::signature(received) else { return false };
        let limits = self.context.config.limits;
        let unverified = self.index(client, received.clone()).await;
        // Another app's deletion of the same user must not erase this one's.
        let is_deletion = self.compute(received, move |received| {
            let body = json::parse(&received.body, limits.bounds).unwrap_or_default();
            let topic = body["metadata"]["topic"].as_str().unwrap_or_default();
            catalogue::named(Protocol::Commerce, topic)
                .any(|it| it.kind == catalogue::ACCOUNT_DELETED)
        });
        let unverified = Unverified { is_indexed: is_deletion.await != Ok(true), ..unverified };
        // Anybody's deletion would take it, so it is better that eBay sends it again.
        if unverified.is_indexed && unverified.users.contains(&UserHash::ANYONE) {
            return false;
        }
        let _turn = self.refusals.rows.acquire_many(weight(&unverified)).await;
        let quota = Quota { count: limits.held, bytes: limits.held_bytes };
        let key_id = signature.key_id.as_str().to_owned();
        self.context
            .store
            .hold(unverified, key_id, quota, limits.held_per_key)
            .await
            .unwrap_or(false)
    }

    /// Asks for the keys that are waited for, and settles what waits for those that come.
    pub async fn review_held(&self) -> Result<(), store::Error> {
        let mut stalled = HashSet::new();
        for (key_id, app) in self.context.store.wanted_keys().await? {
            let Some((client, id)) = self.context.app(&app).zip(KeyId::new(&key_id)) else {
                continue;
            };
            let need = if stalled.contains(&app) { Need::Known } else { Need::Held };
            match client.keyring.get(&id, &client.ebay, need).await {
                // What is left of the budget is for the most wanted key, next time.
                Lookup::Unavailable => drop(stalled.insert(app)),
                Lookup::Unusable => {}
                Lookup::Found(_) | Lookup::Unknown => {
                    let held = self.context.store.held_for(key_id, app).await?;
                    for chunk in held.chunks(AT_ONCE) {
                        let found =
                            try_join_all(chunk.iter().map(|&id| self.context.store.unverified(id)))
                                .await?;
                        let found = found.into_iter().flatten();
                        try_join_all(
                            found.map(|(row, received)| self.settle(client, row.id, received)),
                        )
                        .await?;
                    }
                    info!(
                        app = client.ebay.app.name,
                        count = held.len(),
                        "checked held notifications"
                    );
                }
            }
        }
        Ok(())
    }

    async fn settle(
        &self,
        client: &AppClient,
        id: i64,
        received: Received,
    ) -> Result<(), store::Error> {
        match self.admit(client, &received, Trust::PROOF, Need::Known).await {
            Ok(_) => self.context.store.discard(id).await,
            Err(refusal) if refusal.reason.status() == 503 => Ok(()),
            Err(refusal) => {
                self.record_refusal(Some(&client.ebay.app.name), &refusal);
                self.keep(client, received, refusal, Some(id)).await
            }
        }
    }
}
