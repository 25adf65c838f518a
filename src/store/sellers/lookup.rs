//! Finding sellers by the hashes of their identifiers.

use std::time::Duration;

use super::content::Content;
use crate::{
    event::{Environment, Timestamp, User},
    notification::privacy::UserHash,
    store::{Db, Query, Result, db::hash_list, params, sql::Pending, unreadable},
};

/// The time of a seller's last event is stored no more exactly than this.
const LAST_EVENT_PRECISION: Duration = Duration::from_mins(1);

/// A seller, as found under one hash.
pub struct SellerKey {
    hash: UserHash,
    pub id: i64,
    pub app: String,
    pub environment: Environment,
    pub name: String,
    pub has_whole_orders: bool,
    pub has_whole_listings: bool,
    last_event_at: Option<Timestamp>,
}

/// The oldest seller comes first.
pub struct SellerKeys(pub Vec<SellerKey>);

impl SellerKeys {
    /// The app's sellers who are this user. A username can pass to someone else, so it counts only where
    /// no other identifier matches.
    pub fn find(
        &self,
        (app, environment): (&str, Environment),
        user: &User,
    ) -> impl Iterator<Item = &SellerKey> + use<'_> {
        let identifiers = [&user.user_id, &user.eias_token, &user.username].into_iter().flatten();
        let with_hash = |hash| {
            Vec::from_iter(
                self.0
                    .iter()
                    .filter(|it| it.hash == hash && it.app == app && it.environment == environment),
            )
        };
        let mut found = identifiers.filter_map(|it| UserHash::of(environment, it)).map(with_hash);
        found.find(|sellers| !sellers.is_empty()).into_iter().flatten()
    }

    /// Of all apps. A seller comes once for each hash that is theirs.
    pub fn with_any<'a>(&'a self, hashes: &'a [UserHash]) -> impl Iterator<Item = &'a SellerKey> {
        self.0.iter().filter(|it| hashes.contains(&it.hash))
    }
}

impl Db<'_> {
    pub fn ask_seller_keys(
        &self,
        hashes: impl IntoIterator<Item = UserHash>,
    ) -> Result<Pending<SellerKey>> {
        let sql = format!(
            "SELECT hash, seq, app, environment, whole_orders_since IS NOT NULL, last_event_at,
                 (SELECT content FROM bodies WHERE seq = seller), whole_listings_since IS NOT NULL
             FROM seller_keys {} sellers ON seq = seller WHERE {} ORDER BY added_at, seq",
            self.ordered_join(),
            self.in_list("hash", "$1")
        );
        self.ask_for(&sql, &hash_list(hashes), |row| {
            let (hash, id, app, environment, has_whole_orders, last_event_at) = row.try_into()?;
            let Content { name, .. } =
                serde_json::from_slice(&row.get::<Vec<u8>>(6)?).map_err(unreadable)?;
            Ok(SellerKey {
                hash,
                id,
                app,
                environment,
                name,
                has_whole_orders,
                has_whole_listings: row.get(7)?,
                last_event_at,
            })
        })
    }

    pub fn note_events_for<'a>(&self, sellers: impl Iterator<Item = &'a SellerKey>) -> Result<()> {
        let is_recent =
            |time: Timestamp| (self.ago(LAST_EVENT_PRECISION)..=self.now).contains(&time);
        let ids = Vec::from_iter(
            sellers.filter(|it| !it.last_event_at.is_some_and(is_recent)).map(|it| it.id),
        );
        let sql =
            format!("UPDATE sellers SET last_event_at = $2 WHERE {}", self.in_list("seq", "$1"));
        if ids.is_empty() { Ok(()) } else { self.execute(&sql, params![ids, self.now]) }
    }
}
