//! The sellers who have given an app their token, and how far each has been polled.

pub mod consents;
mod content;
mod cursors;
pub mod lookup;
pub mod rules;
mod suspension;

use self::{content::Content, lookup::SellerKeys, rules::Put};
use super::db::hash_list;
use crate::{
    event::{Environment, User},
    model::{
        Feed, FeedState, NewSeller, Priority, Seller, SellerTask, Token,
        task::{CHECK, NewTask, SUBSCRIBE, SWEEP},
    },
    notification::{
        privacy::{self, UserHash},
        references::seller_term,
    },
    secret::Credential,
    store::{
        CHUNK, Db, ENVIRONMENTS, Query, Record, Result, Row, Store, db::DbContext, engine::Engine,
        new_row, params, sql::Params, unreadable,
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
            if let Put::Renewed(id) = put {
                db.resume_tasks(id)?;
            }
            Ok(put)
        });
        let put = put.await?;
        self.announce_work();
        if let Put::Renewed(id) = put {
            self.resume_tasks(id).await?;
        }
        Ok(put)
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
        let encrypt = |db: &Db, id: &i64| {
            db.sellers("seq = $1", params![id])?
                .iter()
                .try_for_each(|seller| db.rewrite_seller(seller))?;
            db.want_scrub()
        };
        self.write_each(outdated.await?, encrypt).await.map(drop)
    }

    /// Stores what has been learnt about a seller: the user's identifiers and the token's scopes and expiry.
    pub async fn update_seller(&self, seller: Seller) -> Result<()> {
        let sql = "UPDATE sellers SET scopes = $1, token_expires_at = $2, whole_orders_since = $3 WHERE seq = $4 AND token_version = $5";
        let scopes = seller.token.scopes.as_ref().map(|scopes| scopes.join(" "));
        self.write(move |db| {
            if db.is_erased(seller.environment, &seller.user)? {
                return db.remove_seller(seller.id);
            }
            let row = params![
                scopes,
                seller.token.expires_at,
                seller.whole_orders_since,
                seller.id,
                seller.token_version
            ];
            if db.run(sql, row)? == 1 { db.rewrite_seller(&seller) } else { Ok(()) }
        })
        .await
    }

    /// Starts whole orders or whole listings for these sellers, or with `false` ends them.
    pub async fn set_whole(&self, feed: Feed, ids: Vec<i64>, apply: bool) -> Result<()> {
        let change = match feed {
            Feed::Orders => {
                "whole_orders_since = CASE WHEN $1 THEN coalesce(whole_orders_since, $2) END"
            }
            Feed::Listings => {
                "whole_listings_since = CASE WHEN $1 THEN coalesce(whole_listings_since, $2) END, 
                 swept_at = CASE WHEN $1 AND whole_listings_since IS NOT NULL THEN swept_at END"
            }
        };
        for ids in ids.chunks(10 * CHUNK).map(<[_]>::to_vec) {
            self.write(move |db| {
                let sql = format!("UPDATE sellers SET {change} WHERE {}", db.in_list("seq", "$3"));
                db.execute(&sql, params![apply, db.now, ids])
            })
            .await?;
        }
        Ok(())
    }

    pub async fn seller(&self, id: i64) -> Result<Option<Seller>> {
        self.seller_at(Priority::Low, id).await
    }

    pub async fn seller_at(&self, priority: Priority, id: i64) -> Result<Option<Seller>> {
        self.read_at(priority, move |db| Ok(db.sellers("seq = $1", params![id])?.pop())).await
    }

    pub async fn sellers_by_id(&self, ids: Vec<i64>) -> Result<Vec<Seller>> {
        self.read(move |db| db.sellers(&db.in_list("seq", "$1"), params![ids])).await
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
                "seq IN (SELECT seq FROM sellers WHERE {OF_APP} AND seq > $3 ORDER BY seq LIMIT $4)"
            ),
        );
        self.read(move |db| db.sellers(&condition, params![app, environment, after, limit])).await
    }

    /// Those of any app who have this name, username, user id or EIAS token.
    pub async fn sellers_known_as(&self, text: &str) -> Result<Vec<Seller>> {
        let hashes = ENVIRONMENTS.map(|it| [seller_term(it, text), UserHash::of(it, text)]);
        let hashes = hash_list(hashes.into_iter().flatten().flatten());
        self.read(move |db| {
            let is_listed = db.in_list("hash", "$1");
            let condition = format!("seq IN (SELECT seller FROM seller_keys WHERE {is_listed})");
            db.sellers(&condition, params![hashes])
        })
        .await
    }

    /// By app and environment.
    pub async fn seller_counts(&self) -> Result<Vec<(String, Environment, u64)>> {
        let sql = "SELECT app, environment, count(*) FROM sellers GROUP BY app, environment";
        self.read(|db| db.rows(sql, params![], |row| row.try_into())).await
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

    pub async fn remove_seller(&self, id: i64) -> Result<()> {
        self.write(move |db| db.remove_seller(id)).await
    }
}

const OF_APP: &str = "app = $1 AND environment = $2";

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
                    "INSERT INTO seller_keys (hash, seller) VALUES ($1, $2) ON CONFLICT DO NOTHING",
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
        let keys = self.ask_seller_keys(privacy::in_user(new.environment, &new.user))?;
        let namesake = self.seller_named(app, &new.name)?;
        let lookalikes =
            Vec::from_iter(SellerKeys(self.wait(keys)?).find(app, &new.user).map(|it| it.id));
        let lookalikes = self.sellers(&self.in_list("seq", "$1"), params![lookalikes])?;
        let old = match rules::renewed(new, namesake.as_ref(), &lookalikes) {
            Ok(old) => old,
            Err(refusal) => return Ok(refusal),
        };
        self.execute("DELETE FROM meta WHERE name = 'seller_rejected'", params![])?;
        let eias_token =
            new.user.eias_token.clone().or(old.and_then(|it| it.user.eias_token.clone()));
        let user = User { eias_token, ..new.user.clone() };
        match (old, &namesake) {
            (Some(old), _) => self.drop_seller_body(old.id).and_then(|()| self.want_scrub())?,
            (None, Some(replaced)) => self.remove_seller(replaced.id)?,
            (None, None) => {}
        }
        let id = self.put_seller_body(
            old.map(|it| it.id),
            app,
            &new.name,
            &user,
            &new.token.credential,
        )?;

        // The same account keeps its id, its cursors and its tasks, and so catches up on the time without a good token.
        let since = |feed| old.and_then(|it| it.whole_since(feed)).unwrap_or(new.added_at);
        let orders_since = new.has_whole_orders.then(|| since(Feed::Orders));
        let listings_since = new.has_whole_listings.then(|| since(Feed::Listings));
        let swept_at = listings_since.and(old.and_then(|it| it.swept_at));
        let scopes = new.token.scopes.as_ref().map(|it| it.join(" "));
        self.insert_rows(
            "sellers (seq, app, environment, added_at, scopes, token_expires_at, whole_orders_since, whole_listings_since, swept_at)",
            "ON CONFLICT (seq) DO UPDATE SET token_version = sellers.token_version + 1, suspended_at = NULL,
                 scopes = excluded.scopes, token_expires_at = excluded.token_expires_at, whole_orders_since = excluded.whole_orders_since,
                 whole_listings_since = excluded.whole_listings_since, swept_at = excluded.swept_at",
            vec![new_row![id, app.0, app.1, new.added_at, scopes, new.token.expires_at, orders_since, listings_since, swept_at]],
        )?;
        self.execute(
            "UPDATE cursors SET polled_at = NULL, error = NULL WHERE seller = $1",
            params![id],
        )?;
        self.execute("DELETE FROM tasks WHERE seller = $1 AND kind = $2", params![id, CHECK.name])?;
        let subscribe_at =
            new.subscribe_at.or(old.and_then(|it| it.subscription.as_ref()).map(|_| self.now));
        let sweep_at = (new.has_whole_listings && swept_at.is_none()).then_some(self.now);
        for (kind, due_at) in [
            (CHECK, new.needs_check.then_some(self.now)),
            (SUBSCRIBE, subscribe_at),
            (SWEEP, sweep_at),
        ] {
            self.add_tasks(kind, Vec::from_iter(due_at.map(|time| NewTask::new(app, id, time))))?;
        }
        Ok(if old.is_some() { Put::Renewed(id) } else { Put::Added(id) })
    }

    fn rewrite_seller(&self, seller: &Seller) -> Result<()> {
        self.drop_seller_body(seller.id)?;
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

    fn drop_seller_body(&self, id: i64) -> Result<()> {
        self.execute("DELETE FROM seller_keys WHERE seller = $1", params![id])?;
        self.drop_bodies(&[id])
    }

    fn seller_named(
        &self,
        (app, environment): (&str, Environment),
        name: &str,
    ) -> Result<Option<Seller>> {
        let condition =
            format!("{OF_APP} AND seq IN (SELECT seller FROM seller_keys WHERE hash = $3)");
        let sellers =
            self.sellers(&condition, params![app, environment, seller_term(environment, name)])?;
        Ok(sellers.into_iter().rfind(|seller| seller.name.eq_ignore_ascii_case(name)))
    }

    pub fn sellers(&self, condition: &str, values: Params) -> Result<Vec<Seller>> {
        let sql = format!(
            "SELECT checking.version, checking.error, subscribing.version, subscribing.error,
                 orders.read_until, orders.polled_at, orders.error, listings.read_until, listings.polled_at, listings.error,
                 sellers.*, (SELECT content FROM bodies WHERE seq = sellers.seq) AS content
             FROM (SELECT * FROM sellers WHERE {condition}) AS sellers
             LEFT JOIN tasks AS checking ON checking.seller = seq AND checking.kind = 'check' AND checking.key = ''
             LEFT JOIN tasks AS subscribing ON subscribing.seller = seq AND subscribing.kind = 'subscribe' AND subscribing.key = ''
             LEFT JOIN cursors AS orders ON orders.seller = seq AND orders.feed = 'orders'
             LEFT JOIN cursors AS listings ON listings.seller = seq AND listings.feed = 'listings'
             ORDER BY seq"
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
        let added_at = row.named("added_at")?;
        let feed = |first: usize| -> Result<FeedState> {
            let until = row.get::<Option<_>>(first)?.unwrap_or(added_at);
            Ok(FeedState { until, polled_at: row.get(first + 1)?, error: row.get(first + 2)? })
        };
        let task = |first: usize| -> Result<Option<SellerTask>> {
            let error = row.get(first + 1)?;
            Ok(row.get::<Option<_>>(first)?.map(|version| SellerTask { version, error }))
        };
        Ok(Seller {
            id: row.named("seq")?,
            token_version: row.named("token_version")?,
            app,
            environment,
            name: content.name,
            user: content.user,
            token: Token { credential, scopes, expires_at: row.named("token_expires_at")? },
            added_at,
            orders: feed(4)?,
            listings: feed(7)?,
            whole_orders_since: row.named("whole_orders_since")?,
            whole_listings_since: row.named("whole_listings_since")?,
            swept_at: row.named("swept_at")?,
            suspended_at: row.named("suspended_at")?,
            check: task(0)?,
            subscription: task(2)?,
            last_event_at: row.named("last_event_at")?,
            needs_encrypting,
        })
    }

    fn is_erased(&self, environment: Environment, user: &User) -> Result<bool> {
        let hashes = privacy::in_user(environment, user);
        let erased = self.erased_among(&hashes)?;
        let mentions = privacy::Mentions::in_json(environment, &serde_json::json!(user), hashes);
        Ok(erased.iter().any(|it| it.find_in(&mentions).is_some()))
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
        self.index_body(seq, &hashes)?;
        let keys =
            hashes.into_iter().chain(seller_term(app.1, name)).map(|hash| new_row![hash, seq]);
        self.insert_rows("seller_keys (hash, seller)", "", keys.collect()).map(|()| seq)
    }

    fn remove_seller(&self, id: i64) -> Result<()> {
        if self.run("DELETE FROM sellers WHERE seq = $1", params![id])? == 1 {
            self.drop_bodies(&[id])?;
        }
        self.want_scrub()
    }
}
