//! Taking events in.

use std::sync::Arc;

use uuid::Uuid;

use super::record::{Content, Record};
use crate::{
    event::{Environment, Timestamp},
    notification::{catalogue::AUTHORIZATION_REVOKED, privacy::Match},
    store::{Cause, Db, Progress, Result, State, Store, params},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stored {
    New(Uuid),
    Duplicate(Uuid),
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
        let stored = self.write(move |db| db.insert(&record)).await?;
        if names_orders {
            self.0.fetch_added.notify_one();
        }
        self.announce_work();
        Ok(stored)
    }

    /// Stores polled events in this order, except those that add nothing to what was published.
    pub async fn insert_polled(&self, records: Vec<Record>) -> Result<Vec<Stored>> {
        self.admit(records.iter().map(Record::size).sum()).await?;
        let records = Arc::new(records);
        loop {
            let records = records.clone();
            let attempt = self.write(move |db| {
                (db.flush_keys()? == Progress::Done).then(|| db.insert_all(&records)).transpose()
            });
            if let Some(stored) = attempt.await? {
                self.announce_work();
                return Ok(stored);
            }
        }
    }

    /// The JSON that each of these would be stored as, redacted where it is about an erased user.
    pub async fn preview(&self, records: Vec<Record>) -> Result<Vec<Vec<u8>>> {
        self.write(move |db| {
            let each = records.iter().map(|record| {
                let erased = Vec::from_iter(
                    db.erased_in(record)?.into_iter().flat_map(|found| found.hashes),
                );
                Ok(record.content(None, &erased)?.json.into_owned())
            });
            each.collect()
        })
        .await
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
        let (app, exchange) = (app.to_owned(), exchange.to_owned());
        let sql = "INSERT INTO apps VALUES (?1, ?2, ?3)
                   ON CONFLICT (name, environment) DO UPDATE SET exchange = ?3 WHERE apps.exchange != ?3";
        self.write(move |db| db.run(sql, params![app, environment, exchange]).map(drop)).await
    }
}

impl Db<'_> {
    pub fn insert_all(&self, records: &[Record]) -> Result<Vec<Stored>> {
        records.iter().map(|record| self.insert(record)).collect()
    }

    pub fn insert(&self, record: &Record) -> Result<Stored> {
        let &Record {
            id, ref app, environment, ref kind, protocol, ref subject, received_at, ..
        } = record;
        if self.seq_of(id)?.is_some()
            || (record.is_known_by_keys() && !self.merge_keys(&record.keys)?)
        {
            return Ok(Stored::Duplicate(id));
        } else if !record.is_known_by_keys() {
            self.queue_keys(&record.keys)?;
        }
        if kind == AUTHORIZATION_REVOKED {
            self.flag_for_token_check(&record.users)?;
        }
        let (seq, is_redacted) = self.put_content(record)?;
        self.index_id(seq, id)?;
        self.run(
            "INSERT INTO events (seq, id, app, environment, type, protocol, subject, received_at, state, redacted)
             VALUES (?, ?, ?, ?, ?, ?, ?, ?, 'waiting', ?)",
            params![seq, id, app, environment, kind, protocol.as_str(), subject, received_at, u32::from(is_redacted)],
        )?;
        self.count_arrival(protocol.as_str(), received_at, Some(seq))?;
        if let Some(orders) = &record.orders_to_fetch {
            self.add_fetches((app, environment), orders, id)?;
        }
        if !self.owe(seq, kind, app)? {
            self.summarize(seq, State::Unwanted)?;
            self.forget_deletion(seq, kind)?;
        }
        Ok(Stored::New(id))
    }

    /// Returns the body's `seq`, and whether it is redacted.
    fn put_content(&self, record: &Record) -> Result<(i64, bool)> {
        if let Some(user) = &record.deleted_user {
            self.count_arrival("deletion", record.received_at, None)?;
            self.erase(user, Cause::Deletion, Some(record.id))?;
            // Not indexed: no erasure may touch a deletion before it is delivered.
            return Ok((self.put_packed_body(&record.kind, &record.json, &record.users)?, false));
        }
        let seller = record
            .recipient
            .as_ref()
            .map(|user| self.note_event_for((&record.app, record.environment), user));
        let mut erased = Vec::new();
        for found in self.erased_in(record)? {
            self.follow_ties(&found, record.environment, None)?;
            erased.extend(found.hashes);
        }
        let Content { json, hashes, is_redacted } =
            record.content(seller.transpose()?.flatten().as_deref(), &erased)?;
        let seq = self.put_packed_body(&record.kind, &json, &hashes)?;
        self.index(seq, &hashes).map(|()| (seq, is_redacted))
    }

    fn erased_in(&self, record: &Record) -> Result<Vec<Match>> {
        self.find_erased(&[&*record.users, &record.order_terms].concat(), || record.mentions())
    }

    pub fn count_arrival(&self, what: &str, at: Timestamp, seq: Option<i64>) -> Result<()> {
        let sql = "INSERT INTO hourly_counts AS old VALUES (?1, ?2 / 3600000, 1, ?2, ?3) ON CONFLICT (what, hour)
                   DO UPDATE SET count = old.count + 1, last_at = CASE WHEN old.last_at > ?2 THEN old.last_at ELSE ?2 END";
        self.run(sql, params![what, at, seq]).map(drop)
    }
}
