//! The calls that each app has made to eBay today. All processes count here, so they share a budget.
//!
//! A write for each call would crowd out other work. So far from a limit, a gateway counts in memory and
//! saves its counts within [`SAVE_AFTER`]. The stored count of an API then lacks at most [`MAX_UNSAVED`] calls
//! of each gateway, and no more are lost if one is killed. Near a limit each call is saved first.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use tokio::{sync::Notify, time::timeout};

use super::{Db, Query, Result, Row, Store, params};
use crate::{
    event::Timestamp,
    model::{
        Priority,
        quota::{self, Api, Purpose, Usage},
    },
};

const SAVE_AFTER: Duration = Duration::from_millis(500);
const MAX_UNSAVED: i64 = 256;
/// What four gateways may have unsaved.
const NEAR_LIMIT: u64 = 4 * MAX_UNSAVED as u64;
/// How long a gateway goes by the stored count that it has last seen.
const MAX_AGE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct CallCounts {
    by_api: Mutex<HashMap<(String, Api), Count>>,
    /// Whether something saves them. A command may end at any time, so it counts nothing in memory.
    are_saved: AtomicBool,
    many_unsaved: Notify,
    saving: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Count {
    stored: Option<(Usage, Instant)>,
    unsaved: Unsaved,
}

type Unsaved = HashMap<Purpose, i64>;

fn with_unsaved(usage: Usage, unsaved: &Unsaved) -> Usage {
    unsaved.iter().fold(usage, |usage, (purpose, calls)| usage.counting(*purpose, *calls))
}

impl CallCounts {
    fn lock(&self) -> MutexGuard<'_, HashMap<(String, Api), Count>> {
        self.by_api.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn with<T>(&self, app: &str, api: Api, change: impl FnOnce(&mut Count) -> T) -> T {
        change(self.lock().entry((app.to_owned(), api)).or_default())
    }

    fn is_fresh(&self, app: &str, api: Api) -> bool {
        self.with(app, api, |count| count.stored.is_some_and(|(_, at)| at.elapsed() < MAX_AGE))
    }

    /// Returns the usage with the unsaved calls.
    fn set_stored(&self, app: &str, usage: Usage) -> Usage {
        self.with(app, usage.api, |count| {
            count.stored = Some((usage, Instant::now()));
            with_unsaved(usage, &count.unsaved)
        })
    }

    /// Whether the call is allowed. `None` if only the store can say that.
    fn spend(&self, app: &str, api: Api, purpose: Purpose, share: f64) -> Option<bool> {
        self.with(app, api, |count| {
            let left = with_unsaved(count.stored?.0, &count.unsaved).left(share, purpose);
            let unsaved: i64 = count.unsaved.values().sum();
            if left <= NEAR_LIMIT || unsaved >= MAX_UNSAVED {
                return (left == 0).then_some(false);
            } else if unsaved == MAX_UNSAVED / 2 {
                self.many_unsaved.notify_one();
            }
            *count.unsaved.entry(purpose).or_default() += 1;
            Some(true)
        })
    }
}

impl Store {
    /// Counts one call, unless the budget for its purpose is used up.
    pub async fn spend_call(
        &self,
        app: &str,
        api: Api,
        purpose: Purpose,
        share: f64,
    ) -> Result<bool> {
        let counts = &self.0.call_counts;
        if counts.are_saved.load(Relaxed) {
            if !counts.is_fresh(app, api) {
                self.api_usage_at(purpose.priority(), app, api).await?;
            }
            if let Some(is_allowed) = counts.spend(app, api, purpose, share) {
                return Ok(is_allowed);
            }
        }
        let (name, unsaved) =
            (app.to_owned(), counts.with(app, api, |count| count.unsaved.clone()));
        let spent = self.write_at(purpose.priority(), move |db| {
            let usage = db.usage(&name, api)?;
            if with_unsaved(usage, &unsaved).left(share, purpose) == 0 {
                return Ok((usage, false));
            }
            let usage = usage.counting(purpose, 1);
            db.set_usage(&name, usage).map(|()| (usage, true))
        });
        let (usage, is_allowed) = spent.await?;
        counts.set_stored(app, usage);
        Ok(is_allowed)
    }

    /// Takes back a call that never reached eBay.
    pub async fn refund_call(&self, app: &str, api: Api, purpose: Purpose) -> Result<()> {
        self.0.call_counts.with(app, api, |count| *count.unsaved.entry(purpose).or_default() -= 1);
        if self.0.call_counts.are_saved.load(Relaxed) {
            Ok(())
        } else {
            self.save_call_counts().await
        }
    }

    /// For a gateway to call again and again. From then on, it counts calls in memory.
    pub async fn keep_call_counts(&self) -> Result<()> {
        self.0.call_counts.are_saved.store(true, Relaxed);
        let _ = timeout(SAVE_AFTER, self.0.call_counts.many_unsaved.notified()).await;
        self.save_call_counts().await
    }

    pub async fn save_call_counts(&self) -> Result<()> {
        let counts = &self.0.call_counts;
        let _turn = counts.saving.lock().await;
        let unsaved = Vec::from_iter(
            counts.lock().iter().map(|(key, count)| (key.clone(), count.unsaved.clone())),
        );
        for ((app, api), calls) in unsaved.into_iter().filter(|(_, calls)| !calls.is_empty()) {
            let (name, to_add) = (app.clone(), calls.clone());
            // It is rare and short, and work of any priority would soon have to wait for it.
            let saved = self.write_at(Priority::High, move |db| {
                let usage = with_unsaved(db.usage(&name, api)?, &to_add);
                db.set_usage(&name, usage).map(|()| usage)
            });
            let usage = saved.await?;
            counts.with(&app, api, |count| {
                count.stored = Some((usage, Instant::now()));
                calls.into_iter().for_each(|(purpose, saved)| {
                    *count.unsaved.entry(purpose).or_default() -= saved
                });
                count.unsaved.retain(|_, calls| *calls != 0);
            });
        }
        Ok(())
    }

    pub async fn api_usage(&self, app: &str, api: Api) -> Result<Usage> {
        self.api_usage_at(Priority::Low, app, api).await
    }

    async fn api_usage_at(&self, priority: Priority, app: &str, api: Api) -> Result<Usage> {
        let name = app.to_owned();
        let usage = self.read_at(priority, move |db| db.usage(&name, api)).await?;
        Ok(self.0.call_counts.set_stored(app, usage))
    }

    /// The app's usage of each of these.
    pub async fn api_usages(
        &self,
        app: &str,
        apis: impl IntoIterator<Item = Api>,
    ) -> Result<Vec<Usage>> {
        let mut all = self.read(|db| db.all_usage()).await?;
        self.add_unsaved_calls(&mut all);
        let of_app = all.remove(app).unwrap_or_default();
        let usage =
            |api| of_app.iter().copied().find(|it| it.api == api).unwrap_or(Usage::unused(api));
        Ok(apis.into_iter().map(usage).collect())
    }

    pub(super) fn add_unsaved_calls(&self, by_app: &mut BTreeMap<String, Vec<Usage>>) {
        for ((app, api), count) in
            self.0.call_counts.lock().iter().filter(|(_, it)| !it.unsaved.is_empty())
        {
            let of_app = by_app.entry(app.clone()).or_default();
            match of_app.iter_mut().find(|it| it.api == *api) {
                Some(usage) => *usage = with_unsaved(*usage, &count.unsaved),
                None => of_app.push(with_unsaved(Usage::unused(*api), &count.unsaved)),
            }
        }
    }

    /// When eBay was last asked for the app's limits.
    pub async fn limits_read_at(&self, app: &str) -> Result<Option<Timestamp>> {
        let name = format!("limits {app}");
        self.read(move |db| db.meta(&name)).await
    }

    /// The Trading calls for which eBay has given this app a limit of their own.
    pub async fn separate_calls(&self, app: &str) -> Result<Vec<String>> {
        let name = format!("separate calls {app}");
        let calls = self.read(move |db| db.meta_text(&name)).await?;
        Ok(calls.unwrap_or_default().split_whitespace().map(str::to_owned).collect())
    }

    pub async fn set_separate_calls(&self, app: &str, calls: &[String]) -> Result<()> {
        let (name, calls) = (format!("separate calls {app}"), calls.join(" "));
        self.write(move |db| db.set_meta_text(&name, &calls)).await
    }

    /// Takes each API's limit and the calls of other programs from these.
    pub async fn set_daily_limits(&self, app: &str, limits: Vec<Usage>) -> Result<()> {
        let name = app.to_owned();
        self.write(move |db| {
            let stored = db.all_usage()?.remove(&name).unwrap_or_default();
            for &Usage { api, limit, used_by_others, .. } in &limits {
                let usage =
                    stored.iter().copied().find(|it| it.api == api).unwrap_or(Usage::unused(api));
                db.set_usage(&name, Usage { used_by_others, ..usage })?;
                db.execute(
                    "UPDATE api_usage SET daily_limit = $1 WHERE app = $2 AND api = $3",
                    params![limit, name, api],
                )?;
            }
            db.set_meta(&format!("limits {name}"), db.now)
        })
        .await?;
        self.0.call_counts.lock().values_mut().for_each(|count| count.stored = None);
        Ok(())
    }
}

/// `$1` is the end of today.
const USAGE: &str = "SELECT api, used, background, retries, used_by_others, daily_limit, resets_at = $1, app FROM api_usage";

fn read_usage(row: &Row) -> Result<Usage> {
    let (api, used, background, retries, used_by_others, limit): (Api, _, _, _, _, Option<_>) =
        row.try_into()?;
    let (limit, is_today) = (limit.unwrap_or(api.published_limit()), row.get(6)?);
    Ok(if is_today {
        Usage { api, used, background, retries, used_by_others, limit }
    } else {
        Usage { limit, ..Usage::unused(api) }
    })
}

impl Db<'_> {
    fn usage(&self, app: &str, api: Api) -> Result<Usage> {
        let usage = self.row(
            &format!("{USAGE} WHERE app = $2 AND api = $3"),
            params![self.next_reset(), app, api],
            read_usage,
        )?;
        Ok(usage.unwrap_or(Usage::unused(api)))
    }

    /// Of each app and API that has ever been called.
    pub fn all_usage(&self) -> Result<BTreeMap<String, Vec<Usage>>> {
        let (sql, mut by_app) =
            (format!("{USAGE} ORDER BY app, api"), BTreeMap::<_, Vec<_>>::new());
        for (app, usage) in
            self.rows(&sql, params![self.next_reset()], |row| Ok((row.get(7)?, read_usage(row)?)))?
        {
            by_app.entry(app).or_default().push(usage);
        }
        Ok(by_app)
    }

    fn set_usage(
        &self,
        app: &str,
        Usage { api, used, background, retries, used_by_others, .. }: Usage,
    ) -> Result<()> {
        let sql = "INSERT INTO api_usage (app, api, resets_at, used, background, retries, used_by_others)
                   VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (app, api)
                   DO UPDATE SET resets_at = $3, used = $4, background = $5, retries = $6, used_by_others = $7";
        self.execute(
            sql,
            params![app, api, self.next_reset(), used, background, retries, used_by_others],
        )
    }

    fn next_reset(&self) -> Timestamp {
        Timestamp(quota::next_reset(self.now.0))
    }
}
