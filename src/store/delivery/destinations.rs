//! The destinations: which there are, what each wants, and how each is doing.

use std::{collections::BTreeSet, time::Duration};

use serde::Serialize;

use super::{
    outcomes::End,
    rules::{self, Due},
};
use crate::{
    config::Destination,
    event::Timestamp,
    model::Priority,
    store::{
        CHUNK, Db, FailingEvent, Hold, Progress, Query, Result, Row, State, Store, params,
        sql::Pending,
    },
};

/// A webhook that asks for a shorter wait does not count as down for that.
const BRIEF_WAIT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Default, Serialize)]
pub struct DestinationStatus {
    pub name: String,
    pub state: DestinationState,
    /// Why it is down or paused. For a broker that is up, its address.
    pub detail: Option<String>,
    pub backlog: u64,
    /// The arrival of the oldest event that waits. Replays do not count.
    pub backlog_since: Option<Timestamp>,
    pub unrouted: u64,
    #[serde(skip)]
    pub unrouted_types: BTreeSet<String>,
    pub set_aside: u64,
    pub last_delivery_at: Option<Timestamp>,
    /// The time before which the webhook has asked for no request.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waits_until: Option<Timestamp>,
    /// The oldest event whose last try has failed.
    #[serde(skip)]
    pub failing: Option<FailingEvent>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum DestinationState {
    Up,
    Down,
    Paused,
    /// The settings no longer have it, but it is still owed events.
    Removed,
    /// No gateway delivers to it now.
    #[default]
    Stopped,
}

impl DestinationState {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Down => "down",
            Self::Paused => "paused",
            Self::Removed => "removed",
            Self::Stopped => "stopped",
        }
    }
}

impl DestinationStatus {
    pub fn owed(&self) -> u64 {
        self.backlog + self.unrouted + self.set_aside
    }
}

impl Store {
    /// Makes these, and those of the other gateways, the active destinations. This writes nothing if nothing
    /// is new. A new one inherits a small backlog at once, and a large one in [`pass_on_backlog`](Self::pass_on_backlog).
    pub async fn set_destinations(&self, destinations: Vec<Destination>) -> Result<()> {
        self.write(move |db| {
            let others = db.gateways()?.into_iter().flat_map(|(_, profile)| profile.destinations);
            let destinations = rules::merged(destinations.iter().cloned().chain(others));
            destinations.iter().try_for_each(|destination| db.activate(destination))?;
            let names = Vec::from_iter(destinations.iter().map(|it| it.name.clone()));
            let sql = format!(
                "UPDATE destinations SET is_active = FALSE WHERE is_active AND NOT {}",
                db.in_list("name", "$1")
            );
            db.execute(&sql, params![names])?;
            for _ in 0..=names.len() {
                if db.pass_on_backlog()? == Progress::Done {
                    break;
                }
            }
            Ok(())
        })
        .await
    }

    /// Leaves a destination's state where commands can read it.
    pub async fn report_destination(
        &self,
        name: String,
        is_up: bool,
        detail: Option<String>,
    ) -> Result<()> {
        let sql = "UPDATE destinations SET is_up = $1, detail = $2 WHERE name = $3";
        self.write_at(Priority::High, move |db| db.execute(sql, params![is_up, detail, name])).await
    }

    pub async fn pause(&self, name: String, reason: &'static str) -> Result<()> {
        let sql = "INSERT INTO destinations (name, is_active, paused) VALUES ($1, FALSE, $2) ON CONFLICT (name) DO UPDATE SET paused = $2";
        self.write_at(Priority::High, move |db| db.execute(sql, params![name, reason])).await
    }

    /// Ends a pause, and every wait.
    pub async fn resume(&self, name: String) -> Result<()> {
        let (sql, paused) = ("UPDATE destinations SET paused = NULL WHERE name = $1", name.clone());
        self.write_at(Priority::High, move |db| db.execute(sql, params![paused])).await?;
        self.end_wait(name).await
    }

    pub async fn last_delivery(&self, name: String) -> Result<Option<Timestamp>> {
        self.read(move |db| {
            db.value("SELECT succeeded_at FROM destinations WHERE name = $1", params![name])
        })
        .await
    }

    /// Gives up all that a destination is owed.
    pub async fn discard_owed(&self, name: String) -> Result<()> {
        self.write_chunks(move |db| db.discard_owed(&name, Some("an operator discarded it"))).await
    }
}

/// From the first three columns: `name`, `types` and `apps`.
pub(super) fn read_destination(row: &Row) -> Result<Destination> {
    let words =
        |text: Option<String>| text.map(|it| it.split_whitespace().map(str::to_owned).collect());
    Ok(Destination { name: row.get(0)?, types: words(row.get(1)?), apps: words(row.get(2)?) })
}

impl Db<'_> {
    /// The active ones.
    pub fn ask_destinations(&self) -> Result<Pending<Destination>> {
        self.ask(
            "SELECT name, types, apps FROM destinations WHERE is_active ORDER BY name",
            params![],
            read_destination,
        )
    }

    /// One that was not active is to inherit all events up to the present one.
    fn activate(&self, Destination { name, types, apps }: &Destination) -> Result<()> {
        let words = |list: &Option<Vec<String>>| {
            list.as_ref().map(|words| format!(" {} ", words.join(" ")))
        };
        let sql = "INSERT INTO destinations AS old (name, types, apps, inherits_until)
                   VALUES ($1, $2, $3, coalesce((SELECT max(seq) FROM events), 0))
                   ON CONFLICT (name) DO UPDATE SET is_active = TRUE, types = excluded.types, apps = excluded.apps,
                       inherits_after = CASE WHEN old.is_active THEN old.inherits_after ELSE 0 END,
                       inherits_until = CASE WHEN old.is_active THEN old.inherits_until ELSE excluded.inherits_until END
                   WHERE NOT old.is_active OR old.types IS DISTINCT FROM excluded.types OR old.apps IS DISTINCT FROM excluded.apps";
        self.execute(sql, params![name, words(types), words(apps)])
    }

    /// Does one chunk. Without a `note`, the deliveries leave no receipt.
    pub(super) fn discard_owed(&self, name: &str, note: Option<&str>) -> Result<Progress> {
        let sql = &format!(
            "SELECT seq, type, attempts, owed.state FROM (
                 SELECT seq, attempts, state FROM {} WHERE destination = $1 AND route IS NULL
                 UNION ALL SELECT seq, attempts, state FROM {} WHERE destination = $1 AND route IS NOT NULL
                 LIMIT $2
             ) AS owed {} events USING (seq)",
            self.outbox_by("outbox_due"),
            self.outbox_by("outbox_routes"),
            self.ordered_join()
        );
        let owed =
            self.rows(sql, params![name, CHUNK], |row| <(i64, String, u32, State)>::try_from(row))?;
        let ends = owed.iter().map(|&(seq, ref kind, attempts, state)| match state {
            State::Replaying => End { seq, kind, state: State::Delivered, receipt: None },
            _ => End { seq, kind, state: State::Unwanted, receipt: note.map(|_| (attempts, note)) },
        });
        self.end_deliveries(name, &Vec::from_iter(ends))?;
        Ok(Progress::more_if(owed.len() == CHUNK))
    }

    /// The active destinations, and the removed ones that are owed something.
    pub fn destination_statuses(&self, is_serving: bool) -> Result<Vec<DestinationStatus>> {
        let sql = "SELECT name, is_active, is_up, paused, detail, succeeded_at, quiet_until FROM destinations ORDER BY name";
        let mut statuses = self.rows(sql, params![], |row| {
            let (name, is_active, is_up, paused, detail, last_delivery_at): (
                String,
                bool,
                bool,
                Option<String>,
                Option<String>,
                _,
            ) = row.try_into()?;
            let waits_until = row.get::<Option<Timestamp>>(6)?.filter(|time| *time > self.now);
            let (state, detail) = match paused {
                _ if !is_active => (DestinationState::Removed, None),
                Some(reason) => (DestinationState::Paused, Some(reason)),
                None if !is_serving => (DestinationState::Stopped, None),
                None if is_up && waits_until > Some(Timestamp(self.now.0 + BRIEF_WAIT)) => {
                    (DestinationState::Down, Some("it has answered with Retry-After".to_owned()))
                }
                None if is_up => (DestinationState::Up, detail),
                None => (DestinationState::Down, detail),
            };
            Ok(DestinationStatus {
                state,
                detail,
                last_delivery_at,
                waits_until,
                ..self.backlog_of(name)?
            })
        })?;
        statuses.retain(|it| it.state != DestinationState::Removed || it.owed() > 0);
        Ok(statuses)
    }

    fn backlog_of(&self, name: String) -> Result<DestinationStatus> {
        let due = format!(
            "FROM {} WHERE route IS NULL AND destination = $1",
            self.outbox_by("outbox_due")
        );
        let held = format!(
            "FROM {} WHERE route IS NOT NULL AND destination = $1",
            self.outbox_by("outbox_routes")
        );
        // A parked event is younger than the one that it waits for.
        let sql = format!(
            "SELECT (SELECT count(*) {due} AND state IN ('waiting', 'replaying'))
                     + (SELECT count(*) {held} AND (state = 'unrouted') = FALSE),
                 (SELECT count(*) {held} AND (state = 'unrouted') = TRUE), (SELECT count(*) {due} AND state = 'set_aside'),
                 (SELECT min(seq) {due} AND state = 'waiting' AND due_at = $2),
                 (SELECT min(seq) {due} AND state = 'waiting' AND due_at > $2),
                 (SELECT min(seq) {due} AND state = 'replaying' AND due_at > $2)"
        );
        let (backlog, unrouted, set_aside, untried, failed, failed_replay): (
            _,
            _,
            _,
            Option<i64>,
            Option<i64>,
            _,
        ) = self.row(&sql, params![name, Due::First], |row| row.try_into())?.unwrap_or_default();
        let stalled = self.route_heads(&name, Hold::Rejected)?.first().map(|head| head.seq);
        let oldest = [stalled, untried, failed].into_iter().flatten().min();
        let failing =
            stalled.or(failed).or(failed_replay).map(|seq| self.failing_event(seq, &name));
        Ok(DestinationStatus {
            failing: failing.transpose()?.flatten(),
            backlog,
            backlog_since: self
                .value("SELECT received_at FROM events WHERE seq = $1", params![oldest])?,
            unrouted,
            unrouted_types: self
                .route_heads(&name, Hold::Unrouted)?
                .into_iter()
                .map(|head| head.kind)
                .collect(),
            set_aside,
            name,
            ..DestinationStatus::default()
        })
    }
}
