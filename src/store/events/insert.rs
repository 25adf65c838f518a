//! Taking events in.

use std::ops::ControlFlow::{Break, Continue};

use rusqlite::params;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{
    event::{Environment, Event, Protocol, Timestamp, User},
    notification::{
        catalogue::{ACCOUNT_DELETED, AUTHORIZATION_REVOKED},
        dedup::{self, DedupKey},
        document::json,
        privacy::{self, ErasedUser, Mentions, UserHash},
        references::{self, NamedOrders},
    },
    store::{Cause, Db, Progress, Result, Sql, Store, delivery::destinations::WANTS, unreadable},
};

/// Where an event is on its way to a destination. The least finished comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Waiting,
    /// Delivered before, and waiting again behind whatever is new.
    Replaying,
    /// No queue took it. It is sent again until one does.
    Unrouted,
    /// The broker can never take it, or a webhook has refused it for days.
    SetAside,
    Delivered,
    /// No destination wants it.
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

    pub fn is_settled(self) -> bool {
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
    users: Vec<UserHash>,
    /// Whom it asks to erase, if it is a deletion.
    deleted_user: Option<ErasedUser>,
    /// If this is one of the app's sellers, the event gets that seller's name.
    recipient: Option<User>,
    order_terms: Vec<UserHash>,
    search_terms: Vec<UserHash>,
    keys: Vec<DedupKey>,
    orders_to_fetch: Option<NamedOrders>,
    /// Users who are left out whether or not their erasure is remembered.
    hidden_users: Vec<UserHash>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stored {
    New(Uuid),
    Duplicate(Uuid),
}

impl Record {
    /// For a notification in an app that fetches whole orders.
    pub fn with_fetches(event: Event) -> Result<Self> {
        Ok(Self { orders_to_fetch: references::named_orders(&event), ..Self::new(event)? })
    }

    /// It is stored redacted, as if this user had been erased.
    pub fn without_user(self, user: &User) -> Self {
        let mut hidden_users = privacy::in_user(self.environment, user);
        // The address has to go even where the event does not say whose it is.
        hidden_users.push(UserHash::ANYONE);
        Self { hidden_users, ..self }
    }

    /// Only the writer knows the seller, and it has no time to write the JSON again. No text before
    /// `origin` can hold a bare quote, so the first match is the right one.
    fn set_seller(&mut self, name: &str) {
        const ORIGIN: &[u8] = br#""origin":{"#;
        if let Some(end) =
            self.json.windows(ORIGIN.len()).position(|it| it == ORIGIN).map(|it| it + ORIGIN.len())
        {
            self.json.splice(
                end..end,
                format!(r#""seller":{},"#, serde_json::Value::from(name)).into_bytes(),
            );
            self.search_terms.extend(references::seller_term(self.environment, name));
        }
    }

    pub fn size(&self) -> usize {
        self.json.len()
    }

    pub fn new(event: Event) -> Result<Self> {
        let deleted_user = (event.kind == ACCOUNT_DELETED).then(|| {
            ErasedUser::of(
                event.data.origin.environment,
                &event.data.typed.account.clone().unwrap_or_default(),
            )
        });
        Ok(Self {
            recipient: (event.data.recipient.as_ref().or(event
                .data
                .typed
                .order
                .as_ref()
                .and_then(|it| it.seller.as_ref())))
            .filter(|_| deleted_user.is_none())
            .cloned(),
            deleted_user,
            order_terms: references::order_terms(&event),
            search_terms: references::search_terms(&event),
            orders_to_fetch: None,
            hidden_users: Vec::new(),
            keys: dedup::keys(&event),
            id: event.id.parse().map_err(unreadable)?,
            json: serde_json::to_vec(&event).map_err(unreadable)?,
            users: privacy::in_event(&event),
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
        if let Err(full) = self.admit(record.size()).await {
            return if self.knows(record.id).await? {
                Ok(Stored::Duplicate(record.id))
            } else {
                Err(full)
            };
        }
        let names_orders = record.orders_to_fetch.is_some();
        let stored = self.write(|db| db.insert(record)).await?;
        if names_orders {
            self.0.fetch_added.notify_one();
        }
        self.announce_work();
        Ok(stored)
    }

    /// Stores polled events in this order, except those that add nothing to what was published.
    pub async fn insert_polled(&self, mut records: Vec<Record>) -> Result<Vec<Stored>> {
        self.admit(records.iter().map(Record::size).sum()).await?;
        loop {
            let attempt = self.write(|db| match db.flush_keys()? {
                Progress::Done => {
                    records.into_iter().map(|it| db.insert(it)).collect::<Sql<_>>().map(Break)
                }
                Progress::More => Ok(Continue(records)),
            });
            match attempt.await? {
                Break(stored) => {
                    self.announce_work();
                    return Ok(stored);
                }
                Continue(again) => records = again,
            }
        }
    }

    pub async fn knows(&self, id: Uuid) -> Result<bool> {
        self.write(move |db| Ok(db.seq_of(id)?.is_some())).await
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

/// Owes an event to each destination that wants it. With `OR FAIL`, SQLite keeps no copy of the pages
/// to undo just this statement; a failure ends the whole transaction anyway.
static OWE: std::sync::LazyLock<String> = std::sync::LazyLock::new(|| {
    format!(
        "INSERT OR FAIL INTO outbox (seq, destination, state)
         SELECT ?, name, 'waiting' FROM (SELECT ? AS type, ? AS app), destinations WHERE {WANTS}"
    )
});

impl Db<'_> {
    pub fn insert(&self, mut record: Record) -> Sql<Stored> {
        if self.seq_of(record.id)?.is_some() {
            return Ok(Stored::Duplicate(record.id));
        } else if record.protocol != Protocol::Poll || record.keys.is_empty() {
            self.queue_keys(&record.keys)?;
        } else if !self.upsert_keys(&record.keys)? {
            return Ok(Stored::Duplicate(record.id));
        }
        if let Some(orders) = &record.orders_to_fetch {
            self.add_fetches((&record.app, record.environment), orders, record.id)?;
        }
        if let Some(user) = &record.recipient
            && let Some(name) = self.note_event_for((&record.app, record.environment), user)?
        {
            record.set_seller(&name);
        }
        let mut erased = record.hidden_users;
        let seq = if let Some(user) = &record.deleted_user {
            // Not indexed: no erasure may touch a deletion before it is delivered.
            self.count_arrival("deletion", record.received_at, None)?;
            self.erase(user, Cause::Deletion, Some(record.id))?;
            self.put_event_body(&record.kind, &record.json, &record.users)?
        } else {
            if record.kind == AUTHORIZATION_REVOKED {
                self.flag_for_token_check(&record.users)?;
            }
            let mentions = || {
                Ok(Mentions::in_event(
                    record.environment,
                    &json::parse_own(&record.json).map_err(unreadable)?,
                ))
            };
            for found in
                self.find_erased(&[&*record.users, &record.order_terms].concat(), mentions)?
            {
                self.follow_ties(&found, record.environment, None)?;
                erased.extend(found.hashes);
            }
            if !erased.is_empty() {
                (record.json, record.users) =
                    privacy::redact(&record.json, record.environment, &erased)
                        .map_err(unreadable)?;
            }
            let hashes = [record.users, record.search_terms].concat();
            let seq = self.put_event_body(&record.kind, &record.json, &hashes)?;
            self.index(seq, &hashes).map(|()| seq)?
        };
        self.index_id(seq, record.id)?;
        self.run(
            "INSERT INTO events
                 (seq, id, app, environment, type, protocol, subject, received_at, state, redacted)
             VALUES (?, ?, ?, ?, ?, ?, ?, ?, 'waiting', ?)",
            params![
                seq,
                record.id.as_bytes(),
                record.app,
                record.environment,
                record.kind,
                record.protocol.as_str(),
                record.subject,
                record.received_at,
                !erased.is_empty()
            ],
        )?;
        self.count_arrival(record.protocol.as_str(), record.received_at, Some(seq))?;
        if self.run(&OWE, params![seq, record.kind, record.app])? == 0 {
            self.summarize(seq, State::Unwanted)?;
            self.forget_deletion(seq, &record.kind)?;
        }
        Ok(Stored::New(record.id))
    }

    pub fn count_arrival(&self, what: &str, at: Timestamp, seq: Option<i64>) -> Sql<()> {
        let sql = "INSERT INTO hourly_counts VALUES (?1, ?2 / 3600000, 1, ?2, ?3)
                   ON CONFLICT DO UPDATE SET count = count + 1, last_at = max(last_at, ?2)";
        self.run(sql, params![what, at, seq]).map(drop)
    }
}
