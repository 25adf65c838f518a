//! The sellers who have given an app their token, and how far each has been polled.

use rusqlite::params;
use serde::{Deserialize, Serialize};

use super::{Db, Result, Sql, Store, unreadable};
use crate::{
    event::{Environment, Timestamp, User},
    privacy,
    secret::{Credential, Secret},
};

#[derive(Clone, Debug)]
pub struct Seller {
    pub id: i64,
    /// The operator's name for the seller. It may be their username, so it is kept out of logs.
    pub name: String,
    pub user: User,
    pub credential: Credential,
    pub added_at: Timestamp,
    pub orders_until: Timestamp,
    pub listings_until: Timestamp,
    /// A revocation has come since the token was last tried.
    pub check_due: bool,
}

/// What is polled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feed {
    Orders,
    Listings,
}

#[derive(Serialize, Deserialize)]
struct Content {
    name: String,
    user: User,
    oauth: bool,
    token: String,
}

impl Store {
    /// Adds a seller, or gives the one of that name a new token. False for an erased user.
    pub async fn put_seller(
        &self,
        (app, environment): (String, Environment),
        name: String,
        user: User,
        credential: &Credential,
    ) -> Result<bool> {
        let (oauth, token) = match credential {
            Credential::Refresh(token) => (true, token.expose().to_owned()),
            Credential::AuthNAuth(token) => (false, token.expose().to_owned()),
        };
        self.write(move |db| {
            let named = privacy::in_user(environment, &user);
            if !db.erased_among(&named)?.is_empty() {
                return Ok(false);
            }
            db.run("DELETE FROM meta WHERE name = 'seller_rejected'", [])?;
            let mut times = [db.now; 3];
            for old in db.sellers(&app, environment)? {
                if old.name.eq_ignore_ascii_case(&name) {
                    db.remove_seller(old.id)?;
                    if old.user.eias_token == user.eias_token {
                        times = [old.added_at, old.orders_until, old.listings_until];
                    }
                }
            }
            let content =
                serde_json::to_vec(&Content { name, user, oauth, token }).map_err(unreadable)?;
            let seq = db.put_body(None, &content, &named)?;
            let row = params![seq, app, environment, times[0], times[1], times[2]];
            db.run("INSERT INTO sellers VALUES (?, ?, ?, ?, ?, ?, 0)", row).map(|_| true)
        })
        .await
    }

    pub async fn sellers(&self, app: &str, environment: Environment) -> Result<Vec<Seller>> {
        let app = app.to_owned();
        self.read(move |db| db.sellers(&app, environment)).await
    }

    pub async fn remove_seller(&self, id: i64) -> Result<()> {
        self.write(move |db| db.remove_seller(id)).await
    }

    /// Removes a seller, and leaves word for the operator until a seller is added.
    pub async fn reject_seller(&self, id: i64) -> Result<()> {
        self.write(move |db| {
            db.run("INSERT OR REPLACE INTO meta VALUES ('seller_rejected', ?)", [db.now])?;
            db.remove_seller(id)
        })
        .await
    }

    pub async fn set_cursor(&self, id: i64, feed: Feed, until: Timestamp) -> Result<()> {
        let sql = match feed {
            Feed::Orders => "UPDATE sellers SET orders_until = max(orders_until, ?) WHERE seq = ?",
            Feed::Listings => {
                "UPDATE sellers SET listings_until = max(listings_until, ?) WHERE seq = ?"
            }
        };
        self.write(move |db| db.run(sql, params![until, id]).map(drop)).await
    }

    pub async fn seller_checked(&self, id: i64) -> Result<()> {
        self.write(move |db| {
            db.run("UPDATE sellers SET check_due = 0 WHERE seq = ?", [id]).map(drop)
        })
        .await
    }

    pub async fn is_any_check_due(&self) -> Result<bool> {
        self.write(|db| {
            Ok(db.value::<i64>("SELECT seq FROM sellers WHERE check_due", [])?.is_some())
        })
        .await
    }
}

impl Db<'_> {
    fn sellers(&self, app: &str, environment: Environment) -> Sql<Vec<Seller>> {
        let sql = "SELECT seq, content, added_at, orders_until, listings_until, check_due
                   FROM sellers JOIN bodies USING (seq) WHERE app = ? AND environment = ? ORDER BY seq";
        self.rows(sql, params![app, environment], |row| {
            let it: Content =
                serde_json::from_slice(row.get_ref(1)?.as_blob()?).map_err(unreadable)?;
            let token = Secret::from(it.token);
            Ok(Seller {
                id: row.get(0)?,
                name: it.name,
                user: it.user,
                credential: if it.oauth {
                    Credential::Refresh(token)
                } else {
                    Credential::AuthNAuth(token)
                },
                added_at: row.get(2)?,
                orders_until: row.get(3)?,
                listings_until: row.get(4)?,
                check_due: row.get(5)?,
            })
        })
    }

    fn remove_seller(&self, id: i64) -> Sql<()> {
        if self.run("DELETE FROM sellers WHERE seq = ?", [id])? == 1 {
            self.drop_body(id)?;
        }
        self.want_scrub()
    }

    /// A revocation may be another application's, replayed. So it only has the tokens tried.
    pub(super) fn doubt_sellers(&self, named: &[privacy::Mention]) -> Sql<()> {
        let sql = "UPDATE sellers SET check_due = 1
                   WHERE EXISTS (SELECT 1 FROM mentions WHERE old IN (0, 1) AND hash = ? AND seq = sellers.seq)";
        named.iter().try_for_each(|mention| self.run(sql, [mention]).map(drop))
    }
}
