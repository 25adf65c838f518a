//! The store at a glance, for `status`, the console and the metrics.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::{
    Db, DestinationState, DestinationStatus, Query, Result, State, Store,
    gateways::GatewayStatus,
    orders::{shipments::ShipmentStatus, waiting::FetchStatus},
    params,
    room::SpaceStatus,
    unverified::HELD,
};
use crate::{
    config::{AMQP, STDOUT},
    event::Timestamp,
    model::quota::Usage,
    secret::Fingerprint,
};

#[derive(Clone, Debug, Serialize)]
pub struct Status {
    pub serving: bool,
    /// Only a shared store lists them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub gateways: Vec<GatewayStatus>,
    /// Where the relay publishes, or why it cannot. Absent when no gateway runs, or only webhooks.
    pub broker: Option<String>,
    /// Whether events can be published there.
    pub broker_up: bool,
    pub destinations: Vec<DestinationStatus>,
    pub backlog: u64,
    /// The arrival of the oldest event that waits. Replays do not count.
    pub backlog_since: Option<Timestamp>,
    pub unrouted: u64,
    /// The types of the unrouted events.
    pub unrouted_types: BTreeSet<String>,
    pub set_aside: u64,
    pub held: u64,
    pub held_since: Option<Timestamp>,
    pub refused: u64,
    pub refused_by_reason: BTreeMap<String, u64>,
    /// When the last `platform`, `commerce`, `poll`, `deletion` and `refused` came.
    pub last: BTreeMap<String, Timestamp>,
    /// When a seller was last suspended, or removed after 30 days of that.
    pub seller_rejected_at: Option<Timestamp>,
    pub seller_removed_at: Option<Timestamp>,
    /// The background jobs whose last run failed, each with its error.
    pub failed_jobs: BTreeMap<String, String>,
    pub sellers_suspended: u64,
    #[serde(flatten)]
    pub fetches: FetchStatus,
    #[serde(flatten)]
    pub shipments: ShipmentStatus,
    /// Today's calls to eBay, by app.
    pub api_usage: BTreeMap<String, Vec<Usage>>,
    pub created_at: Option<Timestamp>,
    pub erasures: u64,
    pub store_bytes: u64,
    #[serde(flatten)]
    pub space: SpaceStatus,
}

/// The arrivals of one hour.
#[derive(Clone, Copy, Debug)]
pub struct Hour {
    pub start: Timestamp,
    pub events: u64,
    pub refused: u64,
}

impl Store {
    pub async fn status(&self) -> Result<Status> {
        let (serving, store_bytes) =
            self.with_engine(|engine| Ok((engine.is_served()?, engine.bytes()?))).await?;
        let room = self.0.engine.room();
        self.read(move |db| {
            db.together(|| {
                let totals = db.rows(
                    "SELECT reason, count FROM unverified_totals WHERE count > 0",
                    params![],
                    |row| row.try_into(),
                )?;
                let mut totals: BTreeMap<String, u64> = totals.into_iter().collect();
                let last = db.rows(
                    "SELECT what, max(last_at) FROM hourly_counts GROUP BY what",
                    params![],
                    |row| row.try_into(),
                )?;
                let seller_removed_at = db.meta("seller_rejected")?;
                let failed_jobs = db.rows(
                    "SELECT job, error FROM failed_jobs WHERE ?",
                    params![serving],
                    |row| row.try_into(),
                )?;
                let mut api_usage = BTreeMap::<_, Vec<_>>::new();
                for (app, usage) in db.all_usage()? {
                    api_usage.entry(app).or_default().push(usage);
                }
                let destinations = db.destination_statuses(serving)?;
                let broker = destinations.iter().find(|it| {
                    matches!(&*it.name, AMQP | STDOUT) && it.state != DestinationState::Removed
                });
                Ok(Status {
                sellers_suspended: db.count_suspended_sellers()?,
                fetches: db.fetch_status()?,
                shipments: db.shipment_status()?,
                api_usage,
 serving,
gateways: db.gateway_statuses()?,
                broker: broker.and_then(|it| it.detail.clone()),
                broker_up: serving && broker.is_none_or(|it| it.state == DestinationState::Up),
                backlog: db.count(State::Waiting)? + db.count(State::Replaying)?,
                backlog_since: db.value(
                    "SELECT received_at FROM events WHERE state = 'waiting' ORDER BY seq LIMIT 1",
                    params![],
                )?,
                unrouted: destinations.iter().map(|it| it.unrouted).sum(),
                unrouted_types: destinations
                    .iter()
                    .flat_map(|it| it.unrouted_types.clone())
                    .collect(),
                set_aside: destinations.iter().map(|it| it.set_aside).sum(),
                destinations,
                held: totals.remove(HELD).unwrap_or(0),
                held_since: db.value(
                    "SELECT received_at FROM unverified WHERE reason = ? ORDER BY seq LIMIT 1",
                    params![HELD],
                )?,
                refused: totals.values().sum(),
                refused_by_reason: totals,
                last: last.into_iter().collect(),
                seller_rejected_at: (db
                    .value("SELECT max(suspended_at) FROM sellers", params![])?)
                .max(seller_removed_at),
                seller_removed_at,
                failed_jobs: failed_jobs.into_iter().collect(),
                created_at: db.meta("created")?,
                erasures: db.last_erasure()? as u64,
                store_bytes,
                space: db.space_status(room)?,
 })
            })
        })
        .await
    }

    /// The last 24 hours, the present one last.
    pub async fn hours(&self) -> Result<Vec<Hour>> {
        let sql = "SELECT ?1 * 3600000,
                       CAST(coalesce(sum(count) FILTER (WHERE what != 'refused'), 0) AS BIGINT),
                       CAST(coalesce(sum(count) FILTER (WHERE what = 'refused'), 0) AS BIGINT)
                   FROM hourly_counts WHERE what IN ('platform', 'commerce', 'poll', 'refused') AND hour = ?1";
        self.read(|db| {
            db.together(|| {
                let now = db.now.0.timestamp() / 3600;
                let hours = (now - 23..=now).map(|hour| {
                    db.row(sql, params![hour], |row| {
                        Ok(Hour { start: row.get(0)?, events: row.get(1)?, refused: row.get(2)? })
                    })
                });
                hours.filter_map(Result::transpose).collect()
            })
        })
        .await
    }

    /// Records why a background job failed, or with `None` that it works.
    pub async fn set_job_error(
        &self,
        job: std::sync::Arc<str>,
        error: Option<String>,
    ) -> Result<()> {
        self.write(move |db| match &error {
            Some(error) => db.run("INSERT INTO failed_jobs VALUES (?1, ?2) ON CONFLICT (job) DO UPDATE SET error = ?2", params![&*job, error]),
            None => db.run("DELETE FROM failed_jobs WHERE job = ?", params![&*job]),
        })
        .await
        .map(drop)
    }

    /// Forgets the failures of an earlier run of the gateway, which may have had other jobs.
    pub async fn record_start(&self) -> Result<()> {
        self.write(|db| {
            db.set_meta("started", db.now)?;
            db.execute("DELETE FROM failed_jobs", params![])
        })
        .await
    }

    /// Records that a notification was signed with this app's Dev ID.
    pub async fn set_proven_dev_id(&self, app: &str, dev_id: Fingerprint) -> Result<()> {
        let name = format!("dev_id {app}");
        self.write(move |db| db.set_meta_text(&name, &hex::encode(dev_id.to_bytes()))).await
    }

    pub async fn is_proven_dev_id(&self, app: &str, dev_id: Fingerprint) -> Result<bool> {
        let name = format!("dev_id {app}");
        self.read(move |db| Ok(db.meta_text(&name)? == Some(hex::encode(dev_id.to_bytes())))).await
    }
}

impl Db<'_> {
    fn count(&self, state: State) -> Result<u64> {
        let sql = "SELECT count(*) FROM events INDEXED BY events_by_state WHERE state = ?";
        Ok(self.value(sql, params![state])?.unwrap_or(0))
    }
}
