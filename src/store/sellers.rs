//! The sellers who have given an app their token, and how far each has been polled.

use rusqlite::{Params, params};
use serde::{Deserialize, Serialize};

use super::{Db, Result, Sql, Store, unreadable};
use crate::{
    event::{Environment, Timestamp, User},
    notification::privacy,
    secret::{Credential, Secret},
};

#[derive(Clone, Debug)]
pub struct Seller {
    /// It changes when the seller gets a new token.
    pub id: i64,
    pub app: String,
    pub environment: Environment,
    /// The operator's name for the seller. It may be personal, so only a suspension logs it.
    pub name: String,
    pub user: User,
    pub credential: Credential,
    pub added_at: Timestamp,
    pub orders_until: Timestamp,
    pub listings_until: Timestamp,
    /// When eBay first rejected the token. `None` for an active seller.
    pub suspended_at: Option<Timestamp>,
    /// How many checks in a row have failed.
    pub failed_checks: u32,
    /// When the seller last had a whole turn in a round of polling.
    pub polled_at: Option<Timestamp>,
    /// Why the last poll failed.
    pub poll_error: Option<String>,
}

/// A seller whose token eBay has just accepted.
pub struct NewSeller {
    pub app: String,
    pub environment: Environment,
    pub name: String,
    pub user: User,
    pub credential: Credential,
    /// By eBay's clock. Polling starts here.
    pub added_at: Timestamp,
}

/// What is polled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feed {
    Orders,
    Listings,
}

/// The personal part, which is stored in `bodies`.
#[derive(Serialize, Deserialize)]
struct Content {
    name: String,
    user: User,
    oauth: bool,
    token: String,
}

impl Seller {
    pub fn state(&self) -> &'static str {
        if self.suspended_at.is_some() { "suspended" } else { "active" }
    }

    /// A username can change, so the EIAS token decides where both sides have one.
    pub fn is_account(&self, user: &User) -> bool {
        match (&self.user.eias_token, &user.eias_token) {
            (Some(ours), Some(theirs)) => ours == theirs,
            _ => self.user.username == user.username,
        }
    }
}

impl Store {
    /// Adds a seller, or replaces the one of that name. False for an erased user.
    pub async fn put_seller(&self, seller: NewSeller) -> Result<bool> {
        let NewSeller { app, environment, name, user, credential, added_at } = seller;
        let (oauth, token) = match credential {
            Credential::Refresh(token) => (true, token.expose().to_owned()),
            Credential::AuthNAuth(token) => (false, token.expose().to_owned()),
        };
        self.write(move |db| {
            let users = privacy::in_user(environment, &user);
            if !db.erased_among(&users)?.is_empty() {
                return Ok(false);
            }
            db.run("DELETE FROM meta WHERE name = 'seller_rejected'", [])?;
            let mut times = [added_at; 3];
            for old in db.sellers(OF_APP, params![app, environment])? {
                if old.name.eq_ignore_ascii_case(&name) {
                    db.remove_seller(old.id)?;
                    // Polling then catches up on the time without a good token.
                    if old.is_account(&user) {
                        times = [old.added_at, old.orders_until, old.listings_until];
                    }
                }
            }
            let content =
                serde_json::to_vec(&Content { name, user, oauth, token }).map_err(unreadable)?;
            let seq = db.put_body(None, &content, &users)?;
            let sql = "INSERT INTO sellers (seq, app, environment, added_at, orders_until, listings_until)
                       VALUES (?, ?, ?, ?, ?, ?)";
            db.run(sql, params![seq, app, environment, times[0], times[1], times[2]]).map(|_| true)
        })
        .await
    }

    /// An app's sellers, the oldest first.
    pub async fn sellers(&self, app: &str, environment: Environment) -> Result<Vec<Seller>> {
        let app = app.to_owned();
        self.read(move |db| db.sellers(OF_APP, params![app, environment])).await
    }

    /// The sellers of all apps whose token is to be checked now.
    pub async fn sellers_to_check(&self) -> Result<Vec<Seller>> {
        self.read(|db| db.sellers("check_at <= ?", [db.now])).await
    }

    /// The sellers of all apps who are suspended, or whose last poll failed.
    pub async fn failing_sellers(&self) -> Result<Vec<Seller>> {
        self.read(|db| db.sellers("suspended_at NOT NULL OR poll_error NOT NULL", [])).await
    }

    pub async fn remove_seller(&self, id: i64) -> Result<()> {
        self.write(move |db| db.remove_seller(id)).await
    }

    /// Removes a seller, and leaves a notice for the operator until a seller is added.
    pub async fn remove_rejected_seller(&self, id: i64) -> Result<()> {
        self.write(move |db| {
            db.run("INSERT OR REPLACE INTO meta VALUES ('seller_rejected', ?)", [db.now])?;
            db.remove_seller(id)
        })
        .await
    }

    /// Records a failed check and the time of the next. Only eBay's rejection suspends a seller.
    pub async fn fail_token_check(
        &self,
        id: i64,
        is_rejected: bool,
        next: Timestamp,
    ) -> Result<()> {
        let sql = "UPDATE sellers SET suspended_at = coalesce(suspended_at, ?), check_at = ?,
                       failed_checks = failed_checks + 1
                   WHERE seq = ?";
        self.write(move |db| {
            db.run(sql, params![is_rejected.then_some(db.now), next, id]).map(drop)
        })
        .await
    }

    pub async fn activate_seller(&self, id: i64) -> Result<()> {
        let sql = "UPDATE sellers SET suspended_at = NULL, check_at = NULL, failed_checks = 0 WHERE seq = ?";
        self.write(move |db| db.run(sql, [id]).map(drop)).await
    }

    /// A cursor moves back only from beyond `now`, which is eBay's time.
    pub async fn set_cursor(
        &self,
        id: i64,
        feed: Feed,
        until: Timestamp,
        now: Timestamp,
    ) -> Result<()> {
        let cursor = match feed {
            Feed::Orders => "orders_until",
            Feed::Listings => "listings_until",
        };
        let sql = format!(
            "UPDATE sellers SET {cursor} = ?1 WHERE seq = ?2 AND {cursor} NOT BETWEEN ?1 AND ?3"
        );
        self.write(move |db| db.run(&sql, params![until, id, now]).map(drop)).await
    }

    /// Records how a poll ended. A seller who did not have a whole turn comes first in the next round.
    pub async fn finish_poll(&self, id: i64, had_turn: bool, error: Option<String>) -> Result<()> {
        let sql =
            "UPDATE sellers SET polled_at = coalesce(?, polled_at), poll_error = ? WHERE seq = ?";
        self.write(move |db| db.run(sql, params![had_turn.then_some(db.now), error, id]).map(drop))
            .await
    }
}

const OF_APP: &str = "app = ? AND environment = ?";

impl Db<'_> {
    fn sellers(&self, condition: &str, values: impl Params) -> Sql<Vec<Seller>> {
        let sql = format!(
            "SELECT sellers.*, content FROM sellers CROSS JOIN bodies USING (seq) WHERE {condition} ORDER BY seq"
        );
        self.rows(&sql, values, |row| {
            let Content { name, user, oauth, token } =
                serde_json::from_slice(row.get_ref("content")?.as_blob()?).map_err(unreadable)?;
            let token = Secret::from(token);
            Ok(Seller {
                id: row.get("seq")?,
                app: row.get("app")?,
                environment: row.get("environment")?,
                name,
                user,
                credential: if oauth {
                    Credential::Refresh(token)
                } else {
                    Credential::AuthNAuth(token)
                },
                added_at: row.get("added_at")?,
                orders_until: row.get("orders_until")?,
                listings_until: row.get("listings_until")?,
                suspended_at: row.get("suspended_at")?,
                failed_checks: row.get("failed_checks")?,
                polled_at: row.get("polled_at")?,
                poll_error: row.get("poll_error")?,
            })
        })
    }

    fn remove_seller(&self, id: i64) -> Sql<()> {
        if self.run("DELETE FROM sellers WHERE seq = ?", [id])? == 1 {
            self.drop_body(id)?;
        }
        self.want_scrub()
    }

    /// A revocation may be a replay of another application's, so it only has the tokens checked.
    pub(super) fn flag_for_token_check(&self, users: &[privacy::UserHash]) -> Sql<()> {
        let sql = "UPDATE sellers SET check_at = ?
                   WHERE EXISTS (SELECT 1 FROM user_index WHERE old IN (0, 1) AND hash = ? AND seq = sellers.seq)";
        users.iter().try_for_each(|hash| self.run(sql, params![self.now, hash]).map(drop))
    }
}
