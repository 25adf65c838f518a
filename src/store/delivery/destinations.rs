//! The destinations: which there are, what each wants, and how each is doing.

use std::collections::BTreeSet;

use serde::Serialize;

use super::{
    outcomes::End,
    rules::{self, Due},
};
use crate::{
    config::{Destination, STDOUT},
    event::Timestamp,
    store::{CHUNK, Db, Hold, Progress, Query, Result, State, Store, params},
};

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
    /// Makes these, and those of the other gateways, the active destinations. A new one starts with what still waits anywhere, and
    /// what waits for stdout passes to the first real ones. This writes nothing if nothing is new.
    pub async fn set_destinations(&self, destinations: Vec<Destination>) -> Result<()> {
        self.write(move |db| {
            let others = db.gateways()?.into_iter().flat_map(|(_, profile)| profile.destinations);
            let destinations = rules::merged(destinations.iter().cloned().chain(others));
            let before: Vec<String> =
                db.column("SELECT name FROM destinations WHERE is_active", params![])?;
            for destination in &destinations {
                db.activate(destination, !before.contains(&destination.name))?;
            }
            for name in before.iter().filter(|name| destinations.iter().all(|it| it.name != **name))
            {
                db.run("UPDATE destinations SET is_active = FALSE WHERE name = ?", params![name])?;
                // Version 0.1 sent to stdout what had waited for a broker that was then taken out of the settings.
                let sql = "SELECT 1 FROM destinations WHERE name = ? AND detail = 'format 1'";
                let passes_on = name == STDOUT
                    || (destinations.iter().any(|it| it.name == STDOUT)
                        && db.exists(sql, params![name])?);
                while passes_on && db.discard_owed(name, None)? == Progress::More {}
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
        let sql = "UPDATE destinations SET is_up = ?, detail = ? WHERE name = ?";
        self.write(move |db| db.execute(sql, params![is_up, detail, name])).await
    }

    /// Pauses a destination for this reason, or with `None` resumes it.
    pub async fn set_paused(&self, name: String, reason: Option<&'static str>) -> Result<()> {
        let sql = "INSERT INTO destinations (name, is_active, paused) VALUES (?1, FALSE, ?2) ON CONFLICT (name) DO UPDATE SET paused = ?2";
        self.write(move |db| db.execute(sql, params![name, reason])).await
    }

    pub async fn last_delivery(&self, name: String) -> Result<Option<Timestamp>> {
        self.read(move |db| {
            db.value("SELECT succeeded_at FROM destinations WHERE name = ?", params![name])
        })
        .await
    }

    /// Gives up all that a destination is owed.
    pub async fn discard_owed(&self, name: String) -> Result<()> {
        self.write_chunks(move |db| db.discard_owed(&name, Some("an operator discarded it"))).await
    }
}

impl Db<'_> {
    /// The active ones.
    pub fn destinations(&self) -> Result<Vec<Destination>> {
        let words = |text: Option<String>| {
            text.map(|it| it.split_whitespace().map(str::to_owned).collect())
        };
        self.rows(
            "SELECT name, types, apps FROM destinations WHERE is_active ORDER BY name",
            params![],
            |row| {
                Ok(Destination {
                    name: row.get(0)?,
                    types: words(row.get(1)?),
                    apps: words(row.get(2)?),
                })
            },
        )
    }

    /// Owes a stored event to a destination, unless that is owed it already.
    pub fn owe_again(&self, seq: i64, to: &str, state: State) -> Result<()> {
        let sql = "INSERT INTO outbox (seq, destination, state, replays)
                   VALUES (?1, ?2, ?3, (SELECT replays FROM events WHERE seq = ?1)) ON CONFLICT DO NOTHING";
        self.execute(sql, params![seq, to, state])
    }

    fn activate(&self, destination: &Destination, is_new: bool) -> Result<()> {
        let Destination { name, types, apps } = destination;
        let words = |list: &Option<Vec<String>>| {
            list.as_ref().map(|words| format!(" {} ", words.join(" ")))
        };
        let sql = "INSERT INTO destinations AS old (name, types, apps) VALUES (?1, ?2, ?3)
                   ON CONFLICT (name) DO UPDATE SET is_active = TRUE, types = ?2, apps = ?3
                   WHERE NOT old.is_active OR old.types IS DISTINCT FROM ?2 OR old.apps IS DISTINCT FROM ?3";
        self.run(sql, params![name, words(types), words(apps)])?;
        for state in State::ALL.into_iter().filter(|state| is_new && !state.is_settled()) {
            let mut after = Some(0);
            while let Some(seq) = after {
                after = self.pass_on(destination, state, seq)?;
            }
        }
        Ok(())
    }

    /// Owes a new destination the next events in this state, and returns the position of the last.
    fn pass_on(&self, to: &Destination, state: State, after: i64) -> Result<Option<i64>> {
        let sql = "SELECT seq, type, app, EXISTS (SELECT 1 FROM receipts WHERE seq = events.seq AND destination = ?1),
                       EXISTS (SELECT 1 FROM outbox WHERE seq = events.seq AND destination = ?2)
                   FROM events INDEXED BY events_by_state WHERE state = ?3 AND seq > ?4 ORDER BY seq LIMIT 1000";
        let events = self.rows(sql, params![to.name, STDOUT, state, after], |row| {
            <(i64, String, String, bool, bool)>::try_from(row)
        })?;
        let mut changed = Vec::new();
        self.in_bulk(|| {
            for (seq, _, _, has_had_it, is_owed_to_stdout) in
                events.iter().filter(|(_, kind, app, ..)| to.wants(kind, app))
            {
                if let Some(inherited) = rules::inherited(state, *has_had_it, *is_owed_to_stdout) {
                    self.owe_again(*seq, &to.name, inherited)?;
                    changed.extend((inherited != state).then_some(*seq));
                }
            }
            Ok(())
        })?;
        self.summarize(&changed)?;
        Ok(events.last().map(|event| event.0))
    }

    /// Does one chunk. Without a `note`, the deliveries leave no receipt.
    fn discard_owed(&self, name: &str, note: Option<&str>) -> Result<Progress> {
        let sql = "SELECT seq, type, attempts, outbox.state FROM (
                       SELECT seq FROM outbox INDEXED BY outbox_due WHERE destination = ?1 AND route IS NULL
                       UNION ALL SELECT seq FROM outbox INDEXED BY outbox_routes WHERE destination = ?1 AND route IS NOT NULL
                       LIMIT ?2
                   ) AS owed CROSS JOIN outbox USING (seq) CROSS JOIN events USING (seq) WHERE destination = ?1";
        let owed =
            self.rows(sql, params![name, CHUNK], |row| <(i64, String, u32, State)>::try_from(row))?;
        let ends = owed.iter().map(|&(seq, ref kind, attempts, state)| match state {
            State::Replaying => End { seq, kind, state: State::Delivered, receipt: None },
            _ => End { seq, kind, state: State::Unwanted, receipt: note.map(|_| (attempts, note)) },
        });
        self.end_deliveries(name, self.standings(name, &Vec::from_iter(ends))?)?;
        Ok(Progress::more_if(owed.len() == CHUNK))
    }

    /// The active destinations, and the removed ones that are owed something.
    pub fn destination_statuses(&self, is_serving: bool) -> Result<Vec<DestinationStatus>> {
        let sql = "SELECT name, is_active, is_up, paused, detail, succeeded_at FROM destinations ORDER BY name";
        let mut statuses = self.rows(sql, params![], |row| {
            let (name, is_active, is_up, paused, detail, last_delivery_at): (
                String,
                bool,
                bool,
                Option<String>,
                Option<String>,
                _,
            ) = row.try_into()?;
            let (state, detail) = match paused {
                _ if !is_active => (DestinationState::Removed, None),
                Some(reason) => (DestinationState::Paused, Some(reason)),
                None if !is_serving => (DestinationState::Stopped, None),
                None if is_up => (DestinationState::Up, detail),
                None => (DestinationState::Down, detail),
            };
            Ok(DestinationStatus { state, detail, last_delivery_at, ..self.backlog_of(name)? })
        })?;
        statuses.retain(|it| it.state != DestinationState::Removed || it.owed() > 0);
        Ok(statuses)
    }

    fn backlog_of(&self, name: String) -> Result<DestinationStatus> {
        let due = "FROM outbox INDEXED BY outbox_due WHERE route IS NULL AND destination = ?1 AND state = ?2";
        let in_state = |state: State| {
            self.value::<u64>(&format!("SELECT count(*) {due}"), params![name, state])
        };
        let on_routes = |hold| {
            let sql = "SELECT count(*) FROM outbox INDEXED BY outbox_routes
                       WHERE route IS NOT NULL AND destination = ? AND (state = 'unrouted') = ?";
            self.value::<u64>(sql, params![name, hold == Hold::Unrouted])
        };
        // A parked event is younger than the one that it waits for.
        let oldest = format!(
            "SELECT min(seq) {due} AND due_at = ?3 UNION SELECT min(seq) {due} AND due_at > ?3"
        );
        let oldest: Vec<Option<i64>> =
            self.column(&oldest, params![name, State::Waiting, Due::First])?;
        let stalled = self.route_heads(&name, Hold::Rejected)?.into_iter().map(|head| head.seq);
        let oldest = oldest.into_iter().flatten().chain(stalled).min();
        let backlog =
            [in_state(State::Waiting)?, in_state(State::Replaying)?, on_routes(Hold::Rejected)?];
        Ok(DestinationStatus {
            backlog: backlog.into_iter().flatten().sum(),
            backlog_since: self
                .value("SELECT received_at FROM events WHERE seq = ?", params![oldest])?,
            unrouted: on_routes(Hold::Unrouted)?.unwrap_or(0),
            unrouted_types: self
                .route_heads(&name, Hold::Unrouted)?
                .into_iter()
                .map(|head| head.kind)
                .collect(),
            set_aside: in_state(State::SetAside)?.unwrap_or(0),
            name,
            ..DestinationStatus::default()
        })
    }
}
