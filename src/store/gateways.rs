//! The gateways that share a store, and the leases by which one of them does each background job.
//!
//! A lease lasts as long as its gateway's heartbeat. A job is not run beyond that, and each of its
//! writes checks the lease in its own transaction. On a store that is not shared, nothing needs one.

use std::{
    collections::{BTreeMap, BTreeSet},
    future::poll_fn,
    pin::pin,
    sync::Arc,
    task::Poll,
    time::{Duration, Instant},
};

use chrono::DateTime;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{Db, Query, Result, Store, new_row, params, unreadable};
use crate::{
    config::Destination,
    event::Timestamp,
    model::{Feed, Priority},
};

/// It is most of what an idle gateway reads, and work from another process is noticed only then.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// For a gateway that is alone and has no work. No other waits for its leases.
const IDLE_HEARTBEAT: Duration = Duration::from_millis(1600);
/// A second less than the database keeps a lease after a heartbeat.
const LEASE: Duration = Duration::from_secs(10);
/// How long a job rests while the store has no work.
const LONGEST_REST: Duration = Duration::from_mins(10);

tokio::task_local! {
    static CURRENT: Lease;
}

/// What a gateway tells the others about itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Profile {
    /// Its host and its public listener.
    pub name: String,
    pub version: String,
    pub started_at: Timestamp,
    pub destinations: Vec<Destination>,
    pub apps: BTreeSet<String>,
    pub apps_with_orders: BTreeSet<String>,
    #[serde(default)]
    pub apps_with_listings: BTreeSet<String>,
}

impl Profile {
    /// Whether it has all the apps, whole orders and whole listings of `other`, and more.
    fn has_more_apps_than(&self, other: &Self) -> bool {
        let pairs = [
            (&self.apps, &other.apps),
            (&self.apps_with_orders, &other.apps_with_orders),
            (&self.apps_with_listings, &other.apps_with_listings),
        ];
        pairs.iter().all(|(mine, theirs)| mine.is_superset(theirs))
            && pairs.iter().any(|(mine, theirs)| mine != theirs)
    }
}

/// When a gateway takes a lease that it wants.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Takeover {
    /// Only while nobody holds it.
    WhenFree,
    /// Also from a gateway with fewer apps in its settings, which would leave their work waiting.
    /// That gateway can record nothing from then on, but it notices only at its next heartbeat.
    FromFewerApps,
}

#[derive(Clone, Debug, Serialize)]
pub struct GatewayStatus {
    pub name: String,
    pub version: String,
    pub started_at: Timestamp,
    pub leases: Vec<String>,
}

/// The live gateways and their leases.
#[derive(Default, Deserialize)]
struct Members {
    gateways: BTreeMap<String, Profile>,
    /// The holder and the token of each job that has a holder.
    leases: BTreeMap<String, (String, i64)>,
}

/// The database's time in milliseconds, whether any job has work, the digest of the members, and the
/// members if that has changed.
type Heartbeat = (i64, bool, String, Option<Members>);

/// What this process knows of the gateways.
#[derive(Default)]
pub(super) struct Membership {
    id: String,
    profile: String,
    wanted: BTreeMap<String, Takeover>,
    members: Members,
    digest: String,
    has_work: bool,
    good_until: Option<Instant>,
    has_failed: bool,
}

impl Membership {
    fn token(&self, job: &str) -> Option<i64> {
        let (holder, token) = self.members.leases.get(job)?;
        (*holder == self.id && Some(Instant::now()) < self.good_until).then_some(*token)
    }

    /// The wanted jobs that this gateway may take, each with the token of its present lease.
    fn jobs_to_take(&self) -> Vec<(String, Option<i64>)> {
        let Members { gateways, leases } = &self.members;
        let has_fewer_apps = |holder: &str| {
            let profiles = gateways.get(&self.id).zip(gateways.get(holder));
            profiles.is_some_and(|(mine, theirs)| mine.has_more_apps_than(theirs))
        };
        let jobs = self.wanted.iter().filter_map(|(job, takeover)| match leases.get(job) {
            None => Some((job.clone(), None)),
            Some((holder, token)) => (*takeover == Takeover::FromFewerApps
                && has_fewer_apps(holder))
            .then(|| (job.clone(), Some(*token))),
        });
        jobs.collect()
    }
}

#[derive(Clone)]
pub struct Lease {
    job: Arc<str>,
    token: i64,
    membership: watch::Receiver<Membership>,
    lost: CancellationToken,
}

impl Lease {
    /// That of the job which this task belongs to.
    pub fn current() -> Option<Self> {
        CURRENT.try_with(Self::clone).ok()
    }

    /// Once this is false, it stays so.
    fn is_held(&self) -> bool {
        if self.membership.borrow().token(&self.job) != Some(self.token) {
            self.lost.cancel();
        }
        !self.lost.is_cancelled()
    }

    pub async fn lost(&self) {
        while self.is_held() {
            let _ = timeout(HEARTBEAT, self.lost.cancelled()).await;
        }
    }

    /// Runs `work` under the lease. Once that is lost, `work` takes no further step, even after a freeze.
    pub async fn scope<T>(lease: Option<Self>, work: impl Future<Output = T>) -> T {
        let Some(lease) = lease else { return work.await };
        let mut work = pin!(CURRENT.scope(lease.clone(), work));
        poll_fn(|context| if lease.is_held() { work.as_mut().poll(context) } else { Poll::Pending })
            .await
    }

    pub(super) fn check(&self, db: &Db) -> Result<()> {
        db.execute("SELECT check_lease($1, $2)", params![&*self.job, self.token])
    }
}

impl Store {
    /// Whether several gateways may serve it.
    pub fn is_shared(&self) -> bool {
        self.0.context.is_shared
    }

    /// Makes this process one of the store's gateways. It must then [`keep_leases`](Self::keep_leases).
    pub async fn join(&self, profile: &Profile) -> Result<()> {
        let (id, profile) =
            (uuid::Uuid::new_v4().to_string(), serde_json::to_string(profile).map_err(unreadable)?);
        self.0.membership.send_modify(|it| (it.id, it.profile) = (id, profile));
        self.heartbeat().await
    }

    /// Lets the others take over at once.
    pub async fn leave(&self) -> Result<()> {
        let id = self.0.membership.borrow().id.clone();
        self.write_at(Priority::High, move |db| {
            db.execute("DELETE FROM gateways WHERE id = $1", params![id])
        })
        .await
    }

    /// Does one heartbeat after its pause, and takes the wanted leases that it may.
    pub async fn keep_leases(&self) -> Result<()> {
        let is_alone = self.0.membership.borrow().members.gateways.len() == 1;
        let pause = if is_alone && self.is_idle() { IDLE_HEARTBEAT } else { HEARTBEAT };
        let _ = timeout(pause, self.0.lease_wanted.notified()).await;
        self.heartbeat().await?;
        let (id, jobs) = {
            let membership = self.0.membership.borrow();
            (membership.id.clone(), membership.jobs_to_take())
        };
        if jobs.is_empty() {
            return Ok(());
        }
        // If the writer is slow, the heartbeat must go on.
        let taken = timeout(
            2 * HEARTBEAT,
            self.write_at(Priority::High, move |db| db.take_leases(&id, &jobs)),
        )
        .await;
        self.heartbeat().await.and(taken.unwrap_or(Ok(())))
    }

    async fn heartbeat(&self) -> Result<()> {
        let (id, profile, known) = {
            let membership = self.0.membership.borrow();
            (membership.id.clone(), membership.profile.clone(), membership.digest.clone())
        };
        let asked_at = Instant::now();
        let answer = self.with_engine(move |engine| engine.heartbeat(&id, &profile, &known)).await;
        let answer = answer.and_then(|it| {
            serde_json::from_str::<Heartbeat>(&it.unwrap_or_default()).map_err(unreadable)
        });
        self.0.membership.send_modify(|it| it.has_failed = answer.is_err());
        let (millis, has_work, digest, members) = answer?;
        if let Some(time) = DateTime::from_timestamp_millis(millis) {
            self.0.database_clock.set(Timestamp(time), asked_at);
        }
        if has_work {
            self.announce_work();
        }
        self.0.membership.send_modify(|membership| {
            if let Some(members) = members {
                membership.members = members;
            }
            (membership.digest, membership.has_work) = (digest, has_work);
            membership.good_until = Some(asked_at + LEASE);
        });
        Ok(())
    }

    pub(super) fn has_heartbeat_failed(&self) -> bool {
        self.0.membership.borrow().has_failed
    }

    /// Waits until this gateway holds the job. `None` at once on a store that is not shared.
    pub async fn lease(&self, job: &str, takeover: Takeover) -> Option<Lease> {
        let mut membership = self.is_shared().then(|| self.0.membership.subscribe())?;
        self.0.membership.send_modify(|it| _ = it.wanted.insert(job.to_owned(), takeover));
        self.0.lease_wanted.notify_one();
        let mut token = None;
        membership
            .wait_for(|it| it.token(job).map(|held| token = Some(held)).is_some())
            .await
            .ok()?;
        Some(Lease { job: job.into(), token: token?, membership, lost: CancellationToken::new() })
    }

    /// Whether the last heartbeat found nothing for any job to do.
    pub fn is_idle(&self) -> bool {
        self.is_shared() && !self.0.membership.borrow().has_work
    }

    /// The pause of a job that looks for work. It is longer while a shared store has none.
    pub async fn rest(&self, pause: Duration) {
        sleep(pause).await;
        if self.is_idle() {
            let mut membership = self.0.membership.subscribe();
            let _ =
                timeout(LONGEST_REST.saturating_sub(pause), membership.wait_for(|it| it.has_work))
                    .await;
        }
    }

    /// The ids of the gateways that the last heartbeat found.
    pub fn gateway_ids(&self) -> Vec<String> {
        self.0.membership.borrow().members.gateways.keys().cloned().collect()
    }

    /// Whether another gateway has whole orders, or whole listings, for this app. Settings differ during a deploy.
    pub fn is_whole_elsewhere(&self, feed: Feed, app: &str) -> bool {
        let membership = self.0.membership.borrow();
        let mut others = membership.members.gateways.iter().filter(|(id, _)| **id != membership.id);
        others.any(|(_, profile)| match feed {
            Feed::Orders => profile.apps_with_orders.contains(app),
            Feed::Listings => profile.apps_with_listings.contains(app),
        })
    }
}

impl Db<'_> {
    /// A job's error goes with its last holder.
    fn take_leases(&self, gateway: &str, jobs: &[(String, Option<i64>)]) -> Result<()> {
        for (job, token) in jobs.iter().filter(|(_, token)| token.is_some()) {
            self.execute("DELETE FROM leases WHERE job = $1 AND token = $2", params![job, token])?;
        }
        self.execute(
            "DELETE FROM gateways WHERE id NOT IN (SELECT id FROM live_gateways)",
            params![],
        )?;
        self.execute(
            "DELETE FROM leases WHERE gateway NOT IN (SELECT id FROM gateways)",
            params![],
        )?;
        self.execute(
            "DELETE FROM failed_jobs WHERE job NOT IN (SELECT job FROM leases)",
            params![],
        )?;
        let leases = jobs.iter().map(|(job, _)| new_row![job, gateway, fastrand::i64(..)]);
        self.insert_rows("leases (job, gateway, token)", "ON CONFLICT DO NOTHING", leases.collect())
    }

    /// The running gateways by their ids, the oldest first. A store that is not shared has no such list.
    pub fn gateways(&self) -> Result<Vec<(String, Profile)>> {
        if !self.is_shared {
            return Ok(Vec::new());
        }
        let mut gateways: Vec<(_, Profile)> =
            self.rows("SELECT id, profile FROM live_gateways", params![], |row| {
                Ok((row.get(0)?, serde_json::from_str(&row.get::<String>(1)?).map_err(unreadable)?))
            })?;
        gateways.sort_by_key(|(_, profile)| profile.started_at);
        Ok(gateways)
    }

    pub fn gateway_statuses(&self) -> Result<Vec<GatewayStatus>> {
        let each =
            self.gateways()?.into_iter().map(|(id, Profile { name, version, started_at, .. })| {
                let leases = self.column(
                    "SELECT job FROM leases WHERE gateway = $1 ORDER BY job",
                    params![id],
                )?;
                Ok(GatewayStatus { name, version, started_at, leases })
            });
        each.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gateway_has_more_apps_only_if_it_lacks_nothing_that_the_other_has() {
        let names = |list: &str| list.split_whitespace().map(str::to_owned).collect();
        let profile = |(apps, with_orders)| Profile {
            name: String::new(),
            version: String::new(),
            started_at: Timestamp(Default::default()),
            destinations: Vec::new(),
            apps: names(apps),
            apps_with_orders: names(with_orders),
            apps_with_listings: BTreeSet::new(),
        };
        for (first, second, has_more) in [
            (("a b", ""), ("a", ""), true),
            (("a", "a"), ("a", ""), true),
            (("a", "a"), ("a", "a"), false),
            (("a b", ""), ("a", "a"), false),
            (("a b", ""), ("c", ""), false),
        ] {
            assert_eq!(profile(first).has_more_apps_than(&profile(second)), has_more);
            // Two gateways never take a lease from each other in turns.
            assert!(!profile(second).has_more_apps_than(&profile(first)));
        }
    }
}
