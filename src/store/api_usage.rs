//! The calls that each app has made to eBay today. All processes count here, so they share a budget.

use super::{Db, Query, Result, Store, params};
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
        self.change_usage(app, api, move |usage| {
            (usage.left(share, priority) > 0).then(|| usage.counting(priority, 1))
        })
        .await
    }

    /// Takes back a call that never reached eBay.
    pub async fn refund_call(&self, app: &str, api: Api, priority: Priority) -> Result<()> {
        self.change_usage(app, api, move |usage| Some(usage.counting(priority, -1))).await.map(drop)
    }

    /// Returns whether `change` gave a new usage.
    async fn change_usage(
        &self,
        app: &str,
        api: Api,
        change: impl Fn(Usage) -> Option<Usage> + Send + 'static,
    ) -> Result<bool> {
        let app = app.to_owned();
        self.write(move |db| {
            Ok(change(db.usage(&app, api)?)
                .map(|usage| db.set_usage(&app, usage))
                .transpose()?
                .is_some())
        })
        .await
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

    /// Takes each API's limit and the calls of other programs from these.
    pub async fn set_daily_limits(&self, app: &str, limits: Vec<Usage>) -> Result<()> {
        let app = app.to_owned();
        self.write(move |db| {
            for &Usage { api, limit, used_by_others, .. } in &limits {
                db.set_usage(&app, Usage { used_by_others, ..db.usage(&app, api)? })?;
                db.run(
                    "UPDATE api_usage SET daily_limit = ? WHERE app = ? AND api = ?",
                    params![limit, app, api],
                )?;
            }
            db.set_meta(&format!("limits {app}"), db.now)
        })
        .await
    }
}

impl Db<'_> {
    fn usage(&self, app: &str, api: Api) -> Result<Usage> {
        let sql = "SELECT resets_at = ?, used, background, retries, used_by_others, daily_limit FROM api_usage
                   WHERE app = ? AND api = ?";
        let row = self.row(sql, params![self.next_reset(), app, api], |row| row.try_into())?;
        let (is_today, used, background, retries, used_by_others, limit): (
            bool,
            _,
            _,
            _,
            _,
            Option<_>,
        ) = row.unwrap_or_default();
        let limit = limit.unwrap_or(api.published_limit());
        Ok(if is_today {
            Usage { api, used, background, retries, used_by_others, limit }
        } else {
            Usage { limit, ..Usage::unused(api) }
        })
    }

    /// Of each app and API that has ever been called.
    pub fn all_usage(&self) -> Result<Vec<(String, Usage)>> {
        let sql = "SELECT app, api FROM api_usage ORDER BY app, api";
        let keys = self.rows(sql, params![], |row| <(String, Api)>::try_from(row))?;
        keys.into_iter().map(|(app, api)| self.usage(&app, api).map(|usage| (app, usage))).collect()
    }

    fn set_usage(
        &self,
        app: &str,
        Usage { api, used, background, retries, used_by_others, .. }: Usage,
    ) -> Result<()> {
        let sql = "INSERT INTO api_usage (app, api, resets_at, used, background, retries, used_by_others)
                   VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7) ON CONFLICT (app, api)
                   DO UPDATE SET resets_at = ?3, used = ?4, background = ?5, retries = ?6, used_by_others = ?7";
        self.execute(
            sql,
            params![app, api, self.next_reset(), used, background, retries, used_by_others],
        )
    }

    fn next_reset(&self) -> Timestamp {
        Timestamp(quota::next_reset(self.now.0))
    }
}
