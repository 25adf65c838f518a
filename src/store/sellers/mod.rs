//! The sellers who have given an app their token, and how far each has been polled.

pub mod consents;
pub mod content;
mod jobs;

use rusqlite::{Params, params};

use crate::{
    event::{Environment, User},
    model::{Feed, FeedState, NewSeller, Seller, Token},
    notification::privacy,
    secret::Credential,
    store::{CHUNK, Db, Record, Result, Sql, Store, sellers::content::Content, unreadable},
};

/// What came of storing a seller.
#[derive(Debug)]
pub enum Put {
    /// With the seller's id.
    Added(i64),
    Renewed(i64),
    Erased,
    NameTaken,
    /// The account is stored under this other name.
    HasOtherName(String),
}

impl Store {
    /// Adds a seller, or replaces the one of that name, and stores `event` with it.
    pub async fn put_seller(&self, seller: NewSeller, event: Option<Record>) -> Result<Put> {
        let put = self.write(move |db| {
            let put = db.put_seller(seller)?;
            event
                .filter(|_| matches!(put, Put::Added(_) | Put::Renewed(_)))
                .map(|it| db.insert(it))
                .transpose()?;
            Ok(put)
        });
        put.await.inspect(|_| self.announce_work())
    }

    /// Encrypts with `store.key` the tokens that are plain or have `store.previous_key`.
    pub async fn encrypt_tokens(&self) -> Result<()> {
        let outdated = self.read(|db| {
            Ok(Vec::from_iter(
                db.sellers("1", [])?.iter().filter(|it| it.needs_encrypting).map(|it| it.id),
            ))
        });
        for ids in outdated.await?.chunks(CHUNK).map(<[_]>::to_vec) {
            self.write(move |db| {
                for id in ids {
                    db.sellers("seq = ?", [id])?
                        .into_iter()
                        .try_for_each(|seller| db.rewrite_seller(seller))?;
                }
                db.want_scrub()
            })
            .await?;
        }
        Ok(())
    }

    /// Stores what has been learnt about a seller: the user's identifiers and the token's scopes and expiry.
    pub async fn update_seller(&self, seller: Seller) -> Result<()> {
        let sql = "UPDATE sellers SET scopes = ?, token_expires_at = ?, whole_orders_since = ? WHERE seq = ?";
        let scopes = seller.token.scopes.as_ref().map(|scopes| scopes.join(" "));
        self.write(move |db| {
            if db.is_erased(seller.environment, &seller.user)? {
                return db.remove_seller(seller.id);
            }
            let row =
                params![scopes, seller.token.expires_at, seller.whole_orders_since, seller.id];
            if db.run(sql, row)? == 1 { db.rewrite_seller(seller) } else { Ok(()) }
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

    /// Up to `limit` of an app's sellers after the one with the id `after`.
    pub async fn sellers_after(
        &self,
        app: &str,
        environment: Environment,
        after: i64,
        limit: usize,
    ) -> Result<Vec<Seller>> {
        let (app, condition) = (
            app.to_owned(),
            format!(
                "seq IN (SELECT seq FROM sellers WHERE {OF_APP} AND seq > ? ORDER BY seq LIMIT ?)"
            ),
        );
        self.read(move |db| db.sellers(&condition, params![app, environment, after, limit])).await
    }

    /// In any letter case.
    pub async fn seller_named(
        &self,
        app: &str,
        environment: Environment,
        name: &str,
    ) -> Result<Option<Seller>> {
        let (app, name) = (app.to_owned(), name.to_owned());
        self.read(move |db| db.seller_named((&app, environment), &name)).await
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
}

const OF_APP: &str = "app = ? AND environment = ?";
const NAME: &str = "CAST(content AS TEXT) ->> 'name'";

impl Db<'_> {
    fn put_seller(&self, new: NewSeller) -> Sql<Put> {
        let app = (&*new.app, new.environment);
        if self.is_erased(new.environment, &new.user)? {
            return Ok(Put::Erased);
        }
        let namesake = self.seller_named(app, &new.name)?;
        // The same account goes on where it was, and so catches up on the time without a good token.
        let old = namesake.as_ref().filter(|old| old.is_account(&new.user));
        if old.is_none() {
            for (id, _) in self.find_sellers(app, &new.user)? {
                if let Some(twin) =
                    self.sellers("seq = ?", [id])?.pop().filter(|it| it.is_account(&new.user))
                {
                    return Ok(Put::HasOtherName(twin.name));
                }
            }
            if namesake.is_some() && !new.may_replace {
                return Ok(Put::NameTaken);
            }
        }
        self.run("DELETE FROM meta WHERE name = 'seller_rejected'", [])?;
        namesake.iter().try_for_each(|it| self.remove_seller(it.id))?;
        let times =
            old.map_or([new.added_at; 3], |it| [it.added_at, it.orders.until, it.listings.until]);
        let since = new
            .has_whole_orders
            .then(|| old.and_then(|it| it.whole_orders_since).unwrap_or(new.added_at));
        let eias_token =
            new.user.eias_token.clone().or(old.and_then(|it| it.user.eias_token.clone()));
        let seq = self.put_seller_body(
            None,
            app,
            new.name,
            User { eias_token, ..new.user },
            &new.token.credential,
        )?;
        let sql = "INSERT INTO sellers (seq, app, environment, added_at, orders_until, listings_until, scopes,
                       token_expires_at, whole_orders_since, check_at, subscribe_at, last_event_at)
                   VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
        let (scopes, check_at) =
            (new.token.scopes.map(|scopes| scopes.join(" ")), new.needs_check.then_some(self.now));
        let (subscribe_at, last_event_at) = (
            new.subscribe_at.or(old.and_then(|it| it.subscribe_at)),
            old.and_then(|it| it.last_event_at),
        );
        self.run(
            sql,
            params![
                seq,
                app.0,
                app.1,
                times[0],
                times[1],
                times[2],
                scopes,
                new.token.expires_at,
                since,
                check_at,
                subscribe_at,
                last_event_at
            ],
        )?;
        let Some(old) = old else { return Ok(Put::Added(seq)) };
        self.run("UPDATE order_fetches SET seller = ?, due_at = 0, version = version + 1 WHERE seller = ?", [seq, old.id])?;
        Ok(Put::Renewed(seq))
    }

    fn rewrite_seller(&self, seller: Seller) -> Sql<()> {
        self.drop_body(seller.id)?;
        self.run("DELETE FROM seller_keys WHERE seller = ?", [seller.id])?;
        let app = (&*seller.app, seller.environment);
        self.put_seller_body(
            Some(seller.id),
            app,
            seller.name,
            seller.user,
            &seller.token.credential,
        )
        .map(drop)
    }

    fn seller_named(
        &self,
        (app, environment): (&str, Environment),
        name: &str,
    ) -> Sql<Option<Seller>> {
        let condition = format!("{OF_APP} AND {NAME} = ? COLLATE NOCASE");
        Ok(self.sellers(&condition, params![app, environment, name])?.pop())
    }

    /// The name of the seller who is this user, if one is. It also notes the time of the seller's last event.
    pub fn note_event_for(&self, app: (&str, Environment), user: &User) -> Sql<Option<String>> {
        let Some(&(id, _)) = self.find_sellers(app, user)?.first() else { return Ok(None) };
        self.run("UPDATE sellers SET last_event_at = ?1 WHERE seq = ?2 AND coalesce(last_event_at, 0) < ?1 - 60000", params![self.now, id])?;
        self.value(&format!("SELECT {NAME} FROM bodies WHERE seq = ?"), [id])
    }

    pub fn sellers(&self, condition: &str, values: impl Params) -> Sql<Vec<Seller>> {
        let sql = format!(
            "SELECT sellers.*, content FROM sellers CROSS JOIN bodies USING (seq) WHERE {condition} ORDER BY seq"
        );
        self.rows(&sql, values, |row| {
            let content: Content =
                serde_json::from_slice(row.get_ref("content")?.as_blob()?).map_err(unreadable)?;
            let (app, environment): (String, _) = (row.get("app")?, row.get("environment")?);
            let (credential, needs_encrypting) = content.credential((&app, environment), self.keys);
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
                app,
                environment,
                name: content.name,
                user: content.user,
                token: Token {
                    credential,
                    scopes: scopes.map(|all| all.split_whitespace().map(str::to_owned).collect()),
                    expires_at: row.get("token_expires_at")?,
                },
                added_at: row.get("added_at")?,
                orders: feed(Feed::Orders)?,
                listings: feed(Feed::Listings)?,
                whole_orders_since: row.get("whole_orders_since")?,
                suspended_at: row.get("suspended_at")?,
                failed_checks: row.get("failed_checks")?,
                subscribe_at: row.get("subscribe_at")?,
                subscribe_attempts: row.get("subscribe_attempts")?,
                subscribe_error: row.get("subscribe_error")?,
                last_event_at: row.get("last_event_at")?,
                needs_encrypting,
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

    pub fn count_suspended_sellers(&self) -> Sql<u64> {
        Ok(self.value("SELECT count(suspended_at) FROM sellers", [])?.unwrap_or(0))
    }

    fn put_seller_body(
        &self,
        seq: Option<i64>,
        app: (&str, Environment),
        name: String,
        user: User,
        credential: &Credential,
    ) -> Sql<i64> {
        let hashes = privacy::in_user(app.1, &user);
        let content = serde_json::to_vec(&Content::new(app, name, user, credential, self.keys)?)
            .map_err(unreadable)?;
        let seq = self.put_body(seq, &content, &hashes)?;
        for hash in hashes {
            self.run("INSERT INTO seller_keys VALUES (?, ?)", params![hash, seq])?;
        }
        Ok(seq)
    }

    /// The app's sellers who are this user, the oldest first, each with whether whole orders apply.
    /// A username can pass to someone else, so it counts only where no other identifier matches.
    pub fn find_sellers(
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
    pub fn flag_for_token_check(&self, users: &[privacy::UserHash]) -> Sql<()> {
        let sql = "UPDATE sellers SET check_at = ? WHERE seq IN (SELECT seller FROM seller_keys WHERE hash = ?)";
        users.iter().try_for_each(|hash| self.run(sql, params![self.now, hash]).map(drop))
    }
}
