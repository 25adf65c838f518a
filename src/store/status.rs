//! The store at a glance, for `status`, the console and the metrics.

use std::collections::{BTreeMap, BTreeSet};

use chrono::DateTime;
use serde::Serialize;

use super::{
    Db, DestinationState, DestinationStatus, Query, Result, Store, TaskStatus,
    engine::Room,
    gateways::GatewayStatus,
    orders::{fetches::FetchStatus, shipments::ShipmentStatus},
    params,
    restore::RESTORED,
    room::SpaceStatus,
    stock::StockStatus,
    unverified::HELD,
};
use crate::{
    config::{AMQP, STDOUT},
    event::Timestamp,
    model::{
        Priority,
        quota::Usage,
        task::{FETCH, SHIPMENT, STOCK, TaskKind},
    },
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
    #[serde(flatten)]
    pub stock: StockStatus,
    /// By kind.
    pub tasks: BTreeMap<String, TaskStatus>,
    /// Today's calls to eBay, by app.
    pub api_usage: BTreeMap<String, Vec<Usage>>,
    pub created_at: Option<Timestamp>,
    /// The time to which a restore has put the store back, until the operator has dealt with that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restored_to: Option<Timestamp>,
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
        let mut status = self.read(move |db| db.status(serving, store_bytes, room)).await?;
        self.add_unsaved_calls(&mut status.api_usage);
        Ok(status)
    }

    /// The last 24 hours, the present one last.
    pub async fn hours(&self) -> Result<Vec<Hour>> {
        let sql = "SELECT hour, what = 'refused', count FROM hourly_counts
                   WHERE what IN ('platform', 'commerce', 'poll', 'refused') AND hour > $1";
        self.read(|db| {
            let now = db.now.0.timestamp() / 3600;
            let counts =
                db.rows(sql, params![now - 24], |row| <(i64, bool, u64)>::try_from(row))?;
            let sum = |hour, is_refused| {
                counts.iter().filter(|it| (it.0, it.1) == (hour, is_refused)).map(|it| it.2).sum()
            };
            let hours = (now - 23..=now).map(|hour| Hour {
                start: Timestamp(DateTime::from_timestamp(hour * 3600, 0).unwrap_or_default()),
                events: sum(hour, false),
                refused: sum(hour, true),
            });
            Ok(hours.collect())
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
            Some(error) => db.run("INSERT INTO failed_jobs (job, error) VALUES ($1, $2) ON CONFLICT (job) DO UPDATE SET error = $2", params![&*job, error]),
            None => db.run("DELETE FROM failed_jobs WHERE job = $1", params![&*job]),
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
        self.write_at(Priority::Intake, move |db| {
            db.set_meta_text(&name, &hex::encode(dev_id.to_bytes()))
        })
        .await
    }

    pub async fn is_proven_dev_id(&self, app: &str, dev_id: Fingerprint) -> Result<bool> {
        let name = format!("dev_id {app}");
        self.read(move |db| Ok(db.meta_text(&name)? == Some(hex::encode(dev_id.to_bytes())))).await
    }
}

impl Db<'_> {
    fn status(&self, serving: bool, store_bytes: u64, room: Room) -> Result<Status> {
        let totals = self.ask(
            "SELECT reason, count FROM unverified_totals WHERE count > 0",
            params![],
            |row| row.try_into(),
        )?;
        let last = self.ask(
            "SELECT what, max(last_at) FROM hourly_counts GROUP BY what",
            params![],
            |row| row.try_into(),
        )?;
        let failed_jobs =
            self.ask("SELECT job, error FROM failed_jobs WHERE $1", params![serving], |row| {
                row.try_into()
            })?;
        let last_erasure = self.ask_last_erasure()?;
        let events = self.by_index("events", Some("events_by_state"));
        let sql = format!(
            "SELECT (SELECT count(*) FROM {events} WHERE state IN ('waiting', 'replaying')),
                 (SELECT received_at FROM {events} WHERE state = 'waiting' ORDER BY seq LIMIT 1),
                 (SELECT received_at FROM unverified WHERE reason = $1 ORDER BY seq LIMIT 1),
                 max(suspended_at), count(suspended_at)
             FROM sellers"
        );
        let (backlog, backlog_since, held_since, suspended_at, sellers_suspended): (
            _,
            _,
            _,
            Option<_>,
            _,
        ) = self.row(&sql, params![HELD], |row| row.try_into())?.unwrap_or_default();
        let mut totals = BTreeMap::<String, u64>::from_iter(self.wait(totals)?);
        let (seller_removed_at, tasks) = (self.meta("seller_rejected")?, self.task_statuses()?);
        let tasks_of = |kind: TaskKind| tasks.get(kind.name).cloned().unwrap_or_default();
        let destinations = self.destination_statuses(serving)?;
        let broker = destinations
            .iter()
            .find(|it| matches!(&*it.name, AMQP | STDOUT) && it.state != DestinationState::Removed);
        Ok(Status {
            serving,
            gateways: self.gateway_statuses()?,
            broker: broker.and_then(|it| it.detail.clone()),
            broker_up: serving && broker.is_none_or(|it| it.state == DestinationState::Up),
            backlog,
            backlog_since,
            unrouted: destinations.iter().map(|it| it.unrouted).sum(),
            unrouted_types: destinations.iter().flat_map(|it| it.unrouted_types.clone()).collect(),
            set_aside: destinations.iter().map(|it| it.set_aside).sum(),
            destinations,
            held: totals.remove(HELD).unwrap_or(0),
            held_since,
            refused: totals.values().sum(),
            refused_by_reason: totals,
            last: self.wait(last)?.into_iter().collect(),
            seller_rejected_at: suspended_at.max(seller_removed_at),
            seller_removed_at,
            failed_jobs: self.wait(failed_jobs)?.into_iter().collect(),
            sellers_suspended,
            fetches: self.fetch_status(tasks_of(FETCH))?,
            shipments: tasks_of(SHIPMENT).into(),
            stock: tasks_of(STOCK).into(),
            tasks,
            api_usage: self.all_usage()?,
            created_at: self.meta("created")?,
            restored_to: self.meta(RESTORED)?,
            erasures: self.wait(last_erasure)?.pop().unwrap_or(0) as u64,
            store_bytes,
            space: self.space_status(room)?,
        })
    }
}
