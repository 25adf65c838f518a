//! The calls that each app has made to eBay today. All processes count here, so they share a budget.

use rusqlite::params;

use super::{Db, Result, Sql, Store};
use crate::{
    event::Timestamp,
    model::quota::{self, Api, Priority, Usage},
};

impl Store {
    /// Counts one call, unless the budget for its priority is used up.
    pub async fn spend_call(
        &self,
        app: &str,
        api: Api,
        priority: Priority,
        share: f64,
    ) -> Result<bool> {
        let app = app.to_owned();
        self.write(move |db| {
            let is_allowed = db.usage(&app, api)?.left(share, priority) > 0;
            if is_allowed {
                db.count_calls(&app, api, priority, 1)?;
            }
            Ok(is_allowed)
        })
        .await
    }

    /// Takes back a call that never reached eBay.
    pub async fn refund_call(&self, app: &str, api: Api, priority: Priority) -> Result<()> {
        let app = app.to_owned();
        self.write(move |db| db.count_calls(&app, api, priority, -1)).await
    }

    pub async fn api_usage(&self, app: &str, api: Api) -> Result<Usage> {
        let app = app.to_owned();
        self.read(move |db| db.usage(&app, api)).await
    }

    /// When eBay was last asked for the app's limits.
    pub async fn limits_read_at(&self, app: &str) -> Result<Option<Timestamp>> {
        let name = format!("limits {app}");
        self.read(move |db| db.meta(&name)).await
    }

    pub async fn set_daily_limits(&self, app: &str, limits: Vec<(Api, u64)>) -> Result<()> {
        let app = app.to_owned();
        let sql = "INSERT INTO api_usage (app, api, daily_limit) VALUES (?1, ?2, ?3)
                   ON CONFLICT DO UPDATE SET daily_limit = ?3";
        self.write(move |db| {
            db.run(
                "INSERT OR REPLACE INTO meta VALUES (?, ?)",
                params![format!("limits {app}"), db.now],
            )?;
            limits
                .iter()
                .try_for_each(|(api, limit)| db.run(sql, params![app, api, limit]).map(drop))
        })
        .await
    }
}

impl Db<'_> {
    fn usage(&self, app: &str, api: Api) -> Sql<Usage> {
        let sql = "SELECT resets_at = ?, used, background, retries, daily_limit FROM api_usage
                   WHERE app = ? AND api = ?";
        let row = self.row(sql, params![self.next_reset(), app, api], |row| row.try_into())?;
        let (is_today, used, background, retries, limit): (bool, _, _, _, Option<_>) =
            row.unwrap_or_default();
        let limit = limit.unwrap_or(api.published_limit());
        Ok(if is_today {
            Usage { api, used, background, retries, limit }
        } else {
            Usage { limit, ..Usage::unused(api) }
        })
    }

    /// Of each app and API that has ever been called.
    pub(super) fn all_usage(&self) -> Sql<Vec<(String, Usage)>> {
        let keys =
            self.rows("SELECT app, api FROM api_usage", [], |row| <(String, Api)>::try_from(row))?;
        keys.into_iter().map(|(app, api)| self.usage(&app, api).map(|usage| (app, usage))).collect()
    }

    fn count_calls(&self, app: &str, api: Api, priority: Priority, calls: i64) -> Sql<()> {
        let usage = self.usage(app, api)?;
        let add =
            |count: u64, applies: bool| count.saturating_add_signed(calls * i64::from(applies));
        let used = add(usage.used, true);
        let background = add(usage.background, priority == Priority::Background);
        let retries = add(usage.retries, priority == Priority::UnknownOrder);
        let sql = "INSERT INTO api_usage VALUES (?1, ?2, ?3, ?4, ?5, ?6, NULL)
                   ON CONFLICT DO UPDATE SET resets_at = ?3, used = ?4, background = ?5, retries = ?6";
        self.run(sql, params![app, api, self.next_reset(), used, background, retries]).map(drop)
    }

    fn next_reset(&self) -> Timestamp {
        Timestamp(quota::next_reset(self.now.0))
    }
}
