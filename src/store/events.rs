//! Taking events in.

use std::ops::ControlFlow::{Break, Continue};

use rusqlite::params;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Db, Result, Sql, Store, unreadable};
use crate::{
    event::{Environment, Event, Protocol, Timestamp},
    notification::{
        catalogue::{ACCOUNT_DELETED, AUTHORIZATION_REVOKED},
        dedup::{self, Fact},
        privacy::{self, Mention},
    },
};

/// Where an event is on its way to the broker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Waiting,
    /// Delivered before, and waiting again behind whatever is new.
    Replaying,
    /// No queue took it. It is offered again until one does.
    Unrouted,
    /// The broker can never take it.
    SetAside,
    Delivered,
    /// No queue took it, and its type is optional.
    Unwanted,
}

impl State {
    pub const ALL: [Self; 6] = [
        Self::Waiting,
        Self::Replaying,
        Self::Unrouted,
        Self::SetAside,
        Self::Delivered,
        Self::Unwanted,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Waiting => "waiting",
            Self::Replaying => "replaying",
            Self::Unrouted => "unrouted",
            Self::SetAside => "set_aside",
            Self::Delivered => "delivered",
            Self::Unwanted => "unwanted",
        }
    }

    pub(super) fn is_settled(self) -> bool {
        matches!(self, Self::Delivered | Self::Unwanted)
    }
}

/// An event in the form in which it is stored. It is made outside the writer's thread.
pub struct Record {
    id: Uuid,
    app: String,
    environment: Environment,
    kind: String,
    protocol: Protocol,
    subject: Option<String>,
    received_at: Timestamp,
    json: Vec<u8>,
    named: Vec<Mention>,
    facts: Vec<Fact>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stored {
    New(Uuid),
    Duplicate(Uuid),
}

impl Record {
    pub fn new(event: Event) -> Result<Self> {
        Ok(Self {
            facts: dedup::keys(&event),
            id: event.id.parse().map_err(unreadable)?,
            json: serde_json::to_vec(&event).map_err(unreadable)?,
            named: privacy::in_event(&event),
            app: event.data.origin.app,
            environment: event.data.origin.environment,
            kind: event.kind,
            protocol: event.data.origin.protocol,
            subject: event.subject,
            received_at: event.data.origin.received_at,
        })
    }
}

impl Store {
    /// Stores a notification's event unless its id is known.
    pub async fn insert(&self, record: Record) -> Result<Stored> {
        let stored = self.write(|db| db.insert(record)).await?;
        self.0.owed.notify_one();
        Ok(stored)
    }

    /// Stores polled events in this order, except those that add nothing to what was published.
    pub async fn insert_polled(&self, mut records: Vec<Record>) -> Result<Vec<Stored>> {
        loop {
            let attempt = self.write(|db| match db.catch_up()? {
                true => records.into_iter().map(|it| db.insert(it)).collect::<Sql<_>>().map(Break),
                false => Ok(Continue(records)),
            });
            match attempt.await? {
                Break(stored) => {
                    self.0.owed.notify_one();
                    return Ok(stored);
                }
                Continue(again) => records = again,
            }
        }
    }

    pub async fn knows(&self, id: Uuid) -> Result<bool> {
        self.write(move |db| db.knows(id)).await
    }

    /// Notes where an app's events go.
    pub async fn register(
        &self,
        app: &str,
        environment: Environment,
        exchange: &str,
    ) -> Result<()> {
        let row = (app.to_owned(), environment, exchange.to_owned());
        let sql = "INSERT INTO apps VALUES (?1, ?2, ?3)
                   ON CONFLICT DO UPDATE SET exchange = ?3 WHERE exchange != ?3";
        self.write(|db| db.run(sql, row).map(drop)).await
    }
}

impl Db<'_> {
    fn knows(&self, id: Uuid) -> Sql<bool> {
        Ok(self.value::<i64>("SELECT seq FROM events WHERE id = ?", [id.as_bytes()])?.is_some())
    }

    fn insert(&self, mut it: Record) -> Sql<Stored> {
        if self.knows(it.id)? {
            return Ok(Stored::Duplicate(it.id));
        } else if it.protocol != Protocol::Poll || it.facts.is_empty() {
            self.note(&it.facts)?;
        } else if !self.learn(&it.facts)? {
            return Ok(Stored::Duplicate(it.id));
        }
        let mut erased = Vec::new();
        let seq = if it.kind == ACCOUNT_DELETED {
            // Not indexed: no erasure may touch a deletion before it is delivered.
            self.tally("deletion", it.received_at, None)?;
            self.put_unindexed(None, &it.json, &it.named)?
        } else {
            if it.kind == AUTHORIZATION_REVOKED {
                self.doubt_sellers(&it.named)?;
            }
            erased = self.erased_among(&it.named)?;
            if !erased.is_empty() {
                (it.json, it.named) =
                    privacy::redact(&it.json, it.environment, &erased).map_err(unreadable)?;
            }
            self.put_body(None, &it.json, &it.named)?
        };
        self.run(
            "INSERT INTO events
                 (seq, id, app, environment, type, protocol, subject, received_at, state, redacted)
             VALUES (?, ?, ?, ?, ?, ?, ?, ?, 'waiting', ?)",
            params![
                seq,
                it.id.as_bytes(),
                it.app,
                it.environment,
                it.kind,
                it.protocol.as_str(),
                it.subject,
                it.received_at,
                !erased.is_empty()
            ],
        )?;
        self.tally(it.protocol.as_str(), it.received_at, Some(seq))?;
        Ok(Stored::New(it.id))
    }

    pub(super) fn tally(&self, what: &str, at: Timestamp, seq: Option<i64>) -> Sql<()> {
        let sql = "INSERT INTO tallies VALUES (?1, ?2 / 3600000, 1, ?2, ?3)
                   ON CONFLICT DO UPDATE SET count = count + 1, last_at = max(last_at, ?2)";
        self.run(sql, params![what, at, seq]).map(drop)
    }
}
