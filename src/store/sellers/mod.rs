//! The sellers who have given an app their token, and how far each has been polled.

pub mod consents;
mod content;
pub mod jobs;
pub mod rules;

use self::{content::Content, jobs::SellerTask, rules::Put};
use crate::{
    event::{Environment, User},
    model::{Feed, FeedState, NewSeller, Seller, SellerJob, Token},
    notification::{privacy, references::seller_term},
    secret::Credential,
    store::{
        CHUNK, Db, Query, Record, Result, Row, Store, db::DbContext, engine::Engine, params,
        sql::Params, unreadable,
    },
};

impl Store {
    /// Adds a seller, or replaces the one of that name, and stores `event` with it.
    pub async fn put_seller(&self, seller: NewSeller, event: Option<Record>) -> Result<Put> {
        let put = self.write(move |db| {
            let put = db.put_seller(&seller)?;
            if let (Put::Added(_) | Put::Renewed(_), Some(event)) = (&put, &event) {
                db.insert(event)?;
            }
            Ok(put)
        });
        put.await.inspect(|_| self.announce_work())
    }

    /// Encrypts with `store.key` the tokens that are plain or have `store.previous_key`.
    pub async fn encrypt_tokens(&self) -> Result<()> {
        let outdated = self.read(|db| {
            Ok(Vec::from_iter(
                db.sellers("TRUE", params![])?
                    .iter()
                    .filter(|it| it.needs_encrypting)
                    .map(|it| it.id),
            ))
        });
        for ids in outdated.await?.chunks(CHUNK).map(<[_]>::to_vec) {
            self.write(move |db| {
                for id in &ids {
                    db.sellers("seq = ?", params![id])?
                        .iter()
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
            if db.run(sql, row)? == 1 { db.rewrite_seller(&seller) } else { Ok(()) }
        })
        .await
    }

    /// Starts whole orders for these sellers, or with `false` ends them.
    pub async fn set_whole_orders(&self, ids: Vec<i64>, apply: bool) -> Result<()> {
        let sql = "UPDATE sellers SET whole_orders_since = CASE WHEN ? THEN coalesce(whole_orders_since, ?) END WHERE seq = ?";
        self.write(move |db| {
            ids.iter().try_for_each(|id| db.execute(sql, params![apply, db.now, id]))
        })
        .await
    }

    pub async fn seller(&self, id: i64) -> Result<Option<Seller>> {
        self.read(move |db| Ok(db.sellers("seq = ?", params![id])?.pop())).await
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
            db.set_meta("seller_rejected", db.now)?;
            db.remove_seller(id)
        })
        .await
    }
}

const OF_APP: &str = "app = ? AND environment = ?";

/// Indexes the names of the sellers of an upgraded store, once.
pub(super) fn finish_upgrade(engine: &dyn Engine, context: &DbContext) -> Result<()> {
    let mut is_due = false;
    engine.read(&mut |it| {
        Db::new(it, context).meta::<i64>("unindexed_sellers").map(|mark| is_due = mark.is_some())
    })?;
    if is_due {
        engine.write(&mut |transaction| {
            let db = Db::new(transaction, context);
            for Seller { id, name, environment, .. } in db.sellers("TRUE", params![])? {
                db.execute(
                    "INSERT INTO seller_keys VALUES (?, ?) ON CONFLICT DO NOTHING",
                    params![seller_term(environment, &name), id],
                )?;
            }
            db.execute("DELETE FROM meta WHERE name = 'unindexed_sellers'", params![])
        })?;
    }
    Ok(())
}

impl Db<'_> {
    fn put_seller(&self, new: &NewSeller) -> Result<Put> {
        let app = (&*new.app, new.environment);
        if self.is_erased(new.environment, &new.user)? {
            return Ok(Put::Erased);
        }
        let (namesake, mut lookalikes) = (self.seller_named(app, &new.name)?, Vec::new());
        for (id, _) in self.find_sellers(app, &new.user)? {
            lookalikes.extend(self.sellers("seq = ?", params![id])?);
        }
        let old = match rules::renewed(new, namesake.as_ref(), &lookalikes) {
            Ok(old) => old,
            Err(refusal) => return Ok(refusal),
        };
        self.run("DELETE FROM meta WHERE name = 'seller_rejected'", params![])?;
        namesake.iter().try_for_each(|it| self.remove_seller(it.id))?;

        // The same account goes on where it was, and so catches up on the time without a good token.
        let [added_at, orders, listings] =
            old.map_or([new.added_at; 3], |it| [it.added_at, it.orders.until, it.listings.until]);
        let since = new
            .has_whole_orders
            .then(|| old.and_then(|it| it.whole_orders_since).unwrap_or(new.added_at));
        let eias_token =
            new.user.eias_token.clone().or(old.and_then(|it| it.user.eias_token.clone()));
        let seq = self.put_seller_body(
            None,
            app,
            &new.name,
            &User { eias_token, ..new.user.clone() },
            &new.token.credential,
        )?;
        let (scopes, last_event_at) =
            (new.token.scopes.as_ref().map(|it| it.join(" ")), old.and_then(|it| it.last_event_at));
        self.run(
            "INSERT INTO sellers (seq, app, environment, added_at, orders_until, listings_until, scopes,
                 token_expires_at, whole_orders_since, last_event_at)
             VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            params![seq, app.0, app.1, added_at, orders, listings, scopes, new.token.expires_at, since, last_event_at],
        )?;
        if new.needs_check {
            self.ask_for_job(seq, SellerTask::Check, self.now)?;
        }
        if let Some(time) =
            new.subscribe_at.or(old.and_then(|it| it.subscription.as_ref()).map(|_| self.now))
        {
            self.ask_for_job(seq, SellerTask::Subscribe, time)?;
        }
        let Some(old) = old else { return Ok(Put::Added(seq)) };
        self.resume_work(old.id, seq).map(|()| Put::Renewed(seq))
    }

    fn rewrite_seller(&self, seller: &Seller) -> Result<()> {
        self.drop_body(seller.id)?;
        self.run("DELETE FROM seller_keys WHERE seller = ?", params![seller.id])?;
        let app = (&*seller.app, seller.environment);
        self.put_seller_body(
            Some(seller.id),
            app,
            &seller.name,
            &seller.user,
            &seller.token.credential,
        )
        .map(drop)
    }

    fn seller_named(
        &self,
        (app, environment): (&str, Environment),
        name: &str,
    ) -> Result<Option<Seller>> {
        let condition =
            format!("{OF_APP} AND seq IN (SELECT seller FROM seller_keys WHERE hash = ?)");
        let sellers =
            self.sellers(&condition, params![app, environment, seller_term(environment, name)])?;
        Ok(sellers.into_iter().rfind(|seller| seller.name.eq_ignore_ascii_case(name)))
    }

    /// The id and the name of the seller who is this user, if one is.
    pub fn seller_who_is(
        &self,
        app: (&str, Environment),
        user: &User,
    ) -> Result<Option<(i64, String)>> {
        let Some(&(id, _)) = self.find_sellers(app, user)?.first() else { return Ok(None) };
        Ok(self.seller_name(id)?.map(|name| (id, name)))
    }

    /// Notes the time of the seller's last event, to the minute.
    pub fn note_event_for(&self, seller: i64) -> Result<()> {
        let sql = "UPDATE sellers SET last_event_at = ?1 WHERE seq = ?2 AND abs(coalesce(last_event_at, 0) - ?1) > 60000";
        self.execute(sql, params![self.now, seller])
    }

    pub fn seller_name(&self, id: i64) -> Result<Option<String>> {
        let content =
            self.value::<Vec<u8>>("SELECT content FROM bodies WHERE seq = ?", params![id])?;
        content
            .map(|it| Ok(serde_json::from_slice::<Content>(&it).map_err(unreadable)?.name))
            .transpose()
    }

    pub fn sellers(&self, condition: &str, values: Params) -> Result<Vec<Seller>> {
        let sql = format!(
            "SELECT checking.version, checking.failures, checking.error,
                 subscribing.version, subscribing.failures, subscribing.error, sellers.*, content
             FROM sellers CROSS JOIN bodies USING (seq)
             LEFT JOIN seller_jobs AS checking ON checking.seller = seq AND checking.task = 'check'
             LEFT JOIN seller_jobs AS subscribing ON subscribing.seller = seq AND subscribing.task = 'subscribe'
             WHERE {condition} ORDER BY seq"
        );
        self.rows(&sql, values, |row| self.read_seller(row))
    }

    fn read_seller(&self, row: &Row) -> Result<Seller> {
        let content: Content =
            serde_json::from_slice(&row.named::<Vec<u8>>("content")?).map_err(unreadable)?;
        let (app, environment): (String, _) = (row.named("app")?, row.named("environment")?);
        let (credential, needs_encrypting) = content.credential((&app, environment), self.keys);
        let scopes = row
            .named::<Option<String>>("scopes")?
            .map(|all| all.split_whitespace().map(str::to_owned).collect());
        let feed = |feed: Feed| -> Result<FeedState> {
            let column = |name| format!("{}_{name}", feed.prefix());
            Ok(FeedState {
                until: row.named(&column("until"))?,
                polled_at: row.named(&column("polled_at"))?,
                error: row.named(&column("error"))?,
            })
        };
        let job = |first: usize| -> Result<Option<SellerJob>> {
            let Some(version) = row.get(first)? else { return Ok(None) };
            Ok(Some(SellerJob {
                version,
                failures: row.get(first + 1)?,
                error: row.get(first + 2)?,
            }))
        };
        Ok(Seller {
            id: row.named("seq")?,
            app,
            environment,
            name: content.name,
            user: content.user,
            token: Token { credential, scopes, expires_at: row.named("token_expires_at")? },
            added_at: row.named("added_at")?,
            orders: feed(Feed::Orders)?,
            listings: feed(Feed::Listings)?,
            whole_orders_since: row.named("whole_orders_since")?,
            suspended_at: row.named("suspended_at")?,
            check: job(0)?,
            subscription: job(3)?,
            last_event_at: row.named("last_event_at")?,
            needs_encrypting,
        })
    }

    fn is_erased(&self, environment: Environment, user: &User) -> Result<bool> {
        let hashes = privacy::in_user(environment, user);
        let mentions = || {
            Ok(privacy::Mentions::in_json(environment, &serde_json::json!(user), hashes.clone()))
        };
        Ok(!self.find_erased(&hashes, mentions)?.is_empty())
    }

    pub fn count_suspended_sellers(&self) -> Result<u64> {
        Ok(self.value("SELECT count(suspended_at) FROM sellers", params![])?.unwrap_or(0))
    }

    fn put_seller_body(
        &self,
        seq: Option<i64>,
        app: (&str, Environment),
        name: &str,
        user: &User,
        credential: &Credential,
    ) -> Result<i64> {
        let hashes = privacy::in_user(app.1, user);
        let content = serde_json::to_vec(&Content::new(
            app,
            name.to_owned(),
            user.clone(),
            credential,
            self.keys,
        )?)
        .map_err(unreadable)?;
        let seq = self.put_body(seq, &content, &hashes)?;
        self.index(seq, &hashes)?;
        for hash in hashes.into_iter().chain(seller_term(app.1, name)) {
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
    ) -> Result<Vec<(i64, bool)>> {
        let sql = "SELECT seq, whole_orders_since IS NOT NULL FROM seller_keys CROSS JOIN sellers ON seq = seller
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

    fn remove_seller(&self, id: i64) -> Result<()> {
        if self.run("DELETE FROM sellers WHERE seq = ?", params![id])? == 1 {
            self.drop_body(id)?;
        }
        self.want_scrub()
    }
}
