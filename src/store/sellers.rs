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
    pub token: Token,
    pub added_at: Timestamp,
    pub orders: FeedState,
    pub listings: FeedState,
    /// Since when whole orders apply: the app has them on, and the token is not known to lack the scope.
    pub whole_orders_since: Option<Timestamp>,
    /// When eBay first rejected the token. `None` for an active seller.
    pub suspended_at: Option<Timestamp>,
    /// How many checks in a row have failed.
    pub failed_checks: u32,
}

#[derive(Clone, Debug)]
pub struct Token {
    pub credential: Credential,
    /// `None` where eBay has not said.
    pub scopes: Option<Vec<String>>,
    pub expires_at: Option<Timestamp>,
}

#[derive(Clone, Debug)]
pub struct FeedState {
    /// All changes up to this time have been read.
    pub until: Timestamp,
    /// When the last poll began that the daily limit did not cut short.
    pub polled_at: Option<Timestamp>,
    /// Why the last poll failed.
    pub error: Option<String>,
}

/// A seller whose token eBay has just accepted.
pub struct NewSeller {
    pub app: String,
    pub environment: Environment,
    pub name: String,
    pub user: User,
    pub token: Token,
    /// By eBay's clock. Polling starts here.
    pub added_at: Timestamp,
    pub has_whole_orders: bool,
    /// Whether eBay is to be asked again for what it did not say about the token.
    pub needs_check: bool,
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

impl Feed {
    /// What its columns begin with.
    fn prefix(self) -> &'static str {
        match self {
            Self::Orders => "orders",
            Self::Listings => "listings",
        }
    }
}

impl Seller {
    pub fn feed(&self, feed: Feed) -> &FeedState {
        match feed {
            Feed::Orders => &self.orders,
            Feed::Listings => &self.listings,
        }
    }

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
        let NewSeller {
            app,
            environment,
            name,
            user,
            token,
            added_at,
            has_whole_orders,
            needs_check,
        } = seller;
        self.write(move |db| {
            if db.is_erased(environment, &user)? {
                return Ok(false);
            }
            db.run("DELETE FROM meta WHERE name = 'seller_rejected'", [])?;
            let sellers = db.sellers(OF_APP, params![app, environment])?;
            let namesake = sellers.into_iter().find(|old| old.name.eq_ignore_ascii_case(&name));
            if let Some(old) = &namesake {
                db.remove_seller(old.id)?;
            }
            // The same account goes on where it was, and so catches up on the time without a good token.
            let old = namesake.filter(|old| old.is_account(&user));
            let times = old.as_ref().map_or([added_at; 3], |it| [it.added_at, it.orders.until, it.listings.until]);
            let since = old.as_ref().and_then(|it| it.whole_orders_since).unwrap_or(added_at);
            let seq = db.put_seller_body(None, environment, name, user, &token.credential)?;
            let sql = "INSERT INTO sellers (seq, app, environment, added_at, orders_until, listings_until,
                           scopes, token_expires_at, whole_orders_since, check_at)
                       VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
            let scopes = token.scopes.map(|scopes| scopes.join(" "));
            let (since, check_at) = (has_whole_orders.then_some(since), needs_check.then_some(db.now));
            db.run(sql, params![seq, app, environment, times[0], times[1], times[2], scopes, token.expires_at, since, check_at])?;
            if let Some(old) = old {
                let sql = "UPDATE order_fetches SET seller = ?, due_at = 0, version = version + 1 WHERE seller = ?";
                db.run(sql, [seq, old.id])?;
            }
            Ok(true)
        })
        .await
    }

    /// Stores what has been learnt about a seller: the user's identifiers and the token's scopes and expiry.
    pub async fn update_seller(&self, seller: Seller) -> Result<()> {
        let Seller { id, environment, name, user, token, whole_orders_since, .. } = seller;
        let sql = "UPDATE sellers SET scopes = ?, token_expires_at = ?, whole_orders_since = ? WHERE seq = ?";
        let scopes = token.scopes.map(|scopes| scopes.join(" "));
        self.write(move |db| {
            if db.is_erased(environment, &user)? {
                return db.remove_seller(id);
            } else if db.run(sql, params![scopes, token.expires_at, whole_orders_since, id])? == 1 {
                db.drop_body(id)?;
                db.run("DELETE FROM seller_keys WHERE seller = ?", [id])?;
                db.put_seller_body(Some(id), environment, name, user, &token.credential)?;
            }
            Ok(())
        })
        .await
    }

    /// Starts whole orders for these sellers, or with `false` ends them.
    pub async fn set_whole_orders(&self, ids: Vec<i64>, apply: bool) -> Result<()> {
        let sql = "UPDATE sellers SET whole_orders_since = iif(?, coalesce(whole_orders_since, ?), NULL) WHERE seq = ?";
        self.write(move |db| {
            ids.iter().try_for_each(|id| db.run(sql, params![apply, db.now, id]).map(drop))
        })
        .await
    }

    pub async fn seller(&self, id: i64) -> Result<Option<Seller>> {
        self.read(move |db| Ok(db.sellers("seq = ?", [id])?.pop())).await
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

    pub async fn count_suspended_sellers(&self) -> Result<u64> {
        self.read(|db| db.count_suspended_sellers()).await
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
        self.write(move |db| {
            db.run(
                "UPDATE order_fetches SET due_at = min(due_at, ?) WHERE seller = ?",
                params![db.now, id],
            )?;
            db.run(sql, [id]).map(drop)
        })
        .await
    }

    /// A cursor moves back only from beyond `now`, which is eBay's time.
    pub async fn set_cursor(
        &self,
        id: i64,
        feed: Feed,
        until: Timestamp,
        now: Timestamp,
    ) -> Result<()> {
        let cursor = format!("{}_until", feed.prefix());
        let sql = format!(
            "UPDATE sellers SET {cursor} = ?1 WHERE seq = ?2 AND {cursor} NOT BETWEEN ?1 AND ?3"
        );
        self.write(move |db| db.run(&sql, params![until, id, now]).map(drop)).await
    }

    /// Records how a poll ended. Without `polled_at`, the seller keeps its place in the queue.
    pub async fn finish_poll(
        &self,
        id: i64,
        feed: Feed,
        polled_at: Option<Timestamp>,
        error: Option<String>,
    ) -> Result<()> {
        let feed = feed.prefix();
        let sql = format!(
            "UPDATE sellers SET {feed}_polled_at = coalesce(?, {feed}_polled_at), {feed}_error = ? WHERE seq = ?"
        );
        self.write(move |db| db.run(&sql, params![polled_at, error, id]).map(drop)).await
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
            let scopes: Option<String> = row.get("scopes")?;
            let feed = |feed: Feed| -> Sql<FeedState> {
                let column = |name| format!("{}_{name}", feed.prefix());
                Ok(FeedState {
                    until: row.get(&*column("until"))?,
                    polled_at: row.get(&*column("polled_at"))?,
                    error: row.get(&*column("error"))?,
                })
            };
            Ok(Seller {
                id: row.get("seq")?,
                app: row.get("app")?,
                environment: row.get("environment")?,
                name,
                user,
                token: Token {
                    credential: if oauth {
                        Credential::Refresh(token)
                    } else {
                        Credential::AuthNAuth(token)
                    },
                    scopes: scopes.map(|all| all.split_whitespace().map(str::to_owned).collect()),
                    expires_at: row.get("token_expires_at")?,
                },
                added_at: row.get("added_at")?,
                orders: feed(Feed::Orders)?,
                listings: feed(Feed::Listings)?,
                whole_orders_since: row.get("whole_orders_since")?,
                suspended_at: row.get("suspended_at")?,
                failed_checks: row.get("failed_checks")?,
            })
        })
    }

    fn is_erased(&self, environment: Environment, user: &User) -> Sql<bool> {
        let hashes = privacy::in_user(environment, user);
        let mentions = || {
            Ok(privacy::Mentions::in_json(environment, &serde_json::json!(user), hashes.clone()))
        };
        Ok(!self.find_erased(&hashes, mentions)?.is_empty())
    }

    pub(super) fn count_suspended_sellers(&self) -> Sql<u64> {
        Ok(self.value("SELECT count(suspended_at) FROM sellers", [])?.unwrap_or(0))
    }

    fn put_seller_body(
        &self,
        seq: Option<i64>,
        environment: Environment,
        name: String,
        user: User,
        credential: &Credential,
    ) -> Sql<i64> {
        let (oauth, token) = match credential {
            Credential::Refresh(token) => (true, token.expose().to_owned()),
            Credential::AuthNAuth(token) => (false, token.expose().to_owned()),
        };
        let hashes = privacy::in_user(environment, &user);
        let content =
            serde_json::to_vec(&Content { name, user, oauth, token }).map_err(unreadable)?;
        let seq = self.put_body(seq, &content, &hashes)?;
        for hash in hashes {
            self.run("INSERT INTO seller_keys VALUES (?, ?)", params![hash, seq])?;
        }
        Ok(seq)
    }

    /// The app's sellers who are this user, the oldest first, each with whether whole orders apply.
    /// A username can pass to someone else, so it counts only where no other identifier matches.
    pub(super) fn find_sellers(
        &self,
        (app, environment): (&str, Environment),
        user: &User,
    ) -> Sql<Vec<(i64, bool)>> {
        let sql = "SELECT seq, whole_orders_since NOT NULL FROM seller_keys CROSS JOIN sellers ON seq = seller
                   WHERE hash = ? AND app = ? AND environment = ? ORDER BY added_at, seq";
        for identifier in [&user.user_id, &user.eias_token, &user.username].into_iter().flatten() {
            let hash = privacy::UserHash::of(environment, identifier);
            let sellers = self.rows(sql, params![hash, app, environment], |row| row.try_into())?;
            if !sellers.is_empty() {
                return Ok(sellers);
            }
        }
        Ok(Vec::new())
    }

    fn remove_seller(&self, id: i64) -> Sql<()> {
        if self.run("DELETE FROM sellers WHERE seq = ?", [id])? == 1 {
            self.drop_body(id)?;
        }
        self.want_scrub()
    }

    /// A revocation may be a replay of another application's, so it only has the tokens checked.
    pub(super) fn flag_for_token_check(&self, users: &[privacy::UserHash]) -> Sql<()> {
        let sql = "UPDATE sellers SET check_at = ? WHERE seq IN (SELECT seller FROM seller_keys WHERE hash = ?)";
        users.iter().try_for_each(|hash| self.run(sql, params![self.now, hash]).map(drop))
    }
}
