//! Taking events in.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use uuid::Uuid;

use super::record::{Content, Record};
use crate::{
    config::Destination,
    event::{Environment, Timestamp},
    notification::{
        catalogue::AUTHORIZATION_REVOKED,
        privacy::{Match, UserHash},
    },
    store::{Cause, Db, Progress, Query, Result, State, Store, params},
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
        let stored = self.0.writer.insert(record).await?;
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
                (db.flush_keys()? == Progress::Done)
                    .then(|| db.insert_all(records.iter()))
                    .transpose()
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
        self.write(move |db| db.execute(sql, params![app, environment, exchange])).await
    }
}

/// What the store knows that bears on a new event.
enum Findings {
    Duplicate,
    /// With the last body that names its user.
    Deletion(Option<i64>),
    Other {
        seller: Option<(i64, String)>,
        erased: Vec<Match>,
    },
}

/// What the events of one batch have changed so far.
#[derive(Default)]
struct Batch<'a> {
    ids: HashSet<Uuid>,
    named: HashSet<UserHash>,
    deleted: HashSet<UserHash>,
    /// An event of an erased user extends the erasure to whatever it ties to that user.
    has_followed_ties: bool,
    last_erasure: i64,
    arrivals: Vec<Arrival<'a>>,
}

/// What came, when, and the `seq` of its event.
type Arrival<'a> = (&'a str, Timestamp, Option<i64>);

impl Batch<'_> {
    /// Notes the event. Returns whether what was found for it before the batch began may be out of date.
    fn note(&mut self, record: &Record) -> bool {
        let (own, others, hashes) = match &record.deleted_user {
            Some(user) => (&mut self.deleted, &self.named, user.hashes()),
            None => (&mut self.named, &self.deleted, record.users.clone()),
        };
        let meets_another = hashes.iter().any(|hash| others.contains(hash));
        own.extend(hashes);
        !self.ids.insert(record.id) || meets_another || self.has_followed_ties
    }
}

impl Db<'_> {
    pub fn insert(&self, record: &Record) -> Result<()> {
        self.insert_all([record]).map(drop)
    }

    /// The same as one after the other. But it reads for all of them first, and then writes for all.
    pub fn insert_all<'a>(
        &self,
        records: impl IntoIterator<Item = &'a Record>,
    ) -> Result<Vec<Stored>> {
        let records = Vec::from_iter(records);
        let has_deletion = records.iter().any(|it| it.deleted_user.is_some());
        let sellers_for = |record: &&Record| match &record.orders_to_fetch {
            Some(orders) => self.find_sellers((&record.app, record.environment), &orders.seller),
            None => Ok(Vec::new()),
        };
        let (order_sellers, findings, destinations, last_erasure) = self.together(|| {
            Ok((
                records.iter().map(sellers_for).collect::<Result<Vec<_>>>()?,
                records.iter().map(|record| self.find_for(record)).collect::<Result<Vec<_>>>()?,
                if records.is_empty() { Vec::new() } else { self.destinations()? },
                if has_deletion { self.last_erasure()? } else { 0 },
            ))
        })?;
        let mut batch = Batch { last_erasure, ..Batch::default() };
        let stored = self.in_bulk(|| {
            let each = records.iter().zip(findings).map(|(record, findings)| {
                let findings = if batch.note(record) { self.find_for(record)? } else { findings };
                self.store_event(record, findings, &destinations, &mut batch)
            });
            each.collect::<Result<Vec<_>>>()
        })?;
        self.count_arrivals(&batch.arrivals)?;
        for ((record, sellers), stored) in records.iter().zip(order_sellers).zip(&stored) {
            if matches!(stored, Stored::New(_)) {
                self.add_fetches(record, &sellers)?;
            }
        }
        Ok(stored)
    }

    fn find_for(&self, record: &Record) -> Result<Findings> {
        if self.seq_of(record.id)?.is_some() {
            return Ok(Findings::Duplicate);
        } else if let Some(user) = &record.deleted_user {
            return Ok(Findings::Deletion(self.last_naming(user, i64::MAX)?.map(|(seq, _)| seq)));
        }
        let seller = record
            .recipient
            .as_ref()
            .map(|user| self.seller_who_is((&record.app, record.environment), user));
        Ok(Findings::Other {
            seller: seller.transpose()?.flatten(),
            erased: self.erased_in(record)?,
        })
    }

    fn store_event(
        &self,
        record: &Record,
        findings: Findings,
        destinations: &[Destination],
        batch: &mut Batch<'static>,
    ) -> Result<Stored> {
        let &Record {
            id, ref app, environment, ref kind, protocol, ref subject, received_at, ..
        } = record;
        let (seq, is_redacted) = match findings {
            Findings::Duplicate => return Ok(Stored::Duplicate(id)),
            _ if record.is_known_by_keys() && !self.merge_keys(&record.keys)? => {
                return Ok(Stored::Duplicate(id));
            }
            Findings::Deletion(last_seq) => (self.put_deletion(record, last_seq, batch)?, false),
            Findings::Other { seller, erased } => {
                batch.has_followed_ties |= !erased.is_empty();
                self.put_content(record, seller, erased)?
            }
        };
        if !record.is_known_by_keys() {
            self.queue_keys(&record.keys)?;
        }
        if kind == AUTHORIZATION_REVOKED {
            self.flag_for_token_check(&record.users)?;
        }
        self.index_id(seq, id)?;
        let wanting = Vec::from_iter(destinations.iter().filter(|it| it.wants(kind, app)));
        let (state, settled_at) = if wanting.is_empty() {
            (State::Unwanted, Some(self.now))
        } else {
            (State::Waiting, None)
        };
        let gone = self.forget_deletion(seq, kind, state)?;
        self.execute(
            "INSERT INTO events (seq, id, app, environment, type, protocol, subject, received_at, state, settled_at, redacted, gone)
             VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            params![seq, id, app, environment, kind, protocol.as_str(), subject, received_at, state, settled_at, u32::from(is_redacted), gone],
        )?;
        for to in wanting {
            self.execute(
                "INSERT INTO outbox (seq, destination, state) VALUES (?, ?, 'waiting')",
                params![seq, to.name],
            )?;
        }
        batch.arrivals.push((protocol.as_str(), received_at, Some(seq)));
        Ok(Stored::New(id))
    }

    /// Its body is not indexed: no erasure may touch a deletion before it is delivered.
    fn put_deletion(
        &self,
        record: &Record,
        last_seq: Option<i64>,
        batch: &mut Batch,
    ) -> Result<i64> {
        if let Some(user) = &record.deleted_user {
            batch.arrivals.push(("deletion", record.received_at, None));
            batch.last_erasure += 1;
            self.record_erasure(batch.last_erasure, user, Cause::Deletion, Some(record.id))?;
            self.exclude_from(last_seq, user, self.now, Some(batch.last_erasure))?;
        }
        self.put_packed_body(&record.kind, &record.json, &record.users)
    }

    /// Returns the body's `seq`, and whether it is redacted.
    fn put_content(
        &self,
        record: &Record,
        seller: Option<(i64, String)>,
        erased: Vec<Match>,
    ) -> Result<(i64, bool)> {
        seller.iter().try_for_each(|(id, _)| self.note_event_for(*id))?;
        erased.iter().try_for_each(|found| self.follow_ties(found, record.environment, None))?;
        let erased = Vec::from_iter(erased.into_iter().flat_map(|found| found.hashes));
        let Content { json, hashes, is_redacted } =
            record.content(seller.as_ref().map(|(_, name)| &**name), &erased)?;
        let seq = self.put_packed_body(&record.kind, &json, &hashes)?;
        self.index(seq, &hashes).map(|()| (seq, is_redacted))
    }

    fn erased_in(&self, record: &Record) -> Result<Vec<Match>> {
        self.find_erased(&[&*record.users, &record.order_terms].concat(), || record.mentions())
    }

    pub fn count_arrivals(&self, arrivals: &[Arrival]) -> Result<()> {
        let mut hours = BTreeMap::new();
        for &(what, at, seq) in arrivals {
            let (count, last_at, _) =
                hours.entry((what, at.0.timestamp() / 3600)).or_insert((0_u32, at, seq));
            (*count, *last_at) = (*count + 1, at.max(*last_at));
        }
        let sql = "INSERT INTO hourly_counts AS old VALUES (?, ?, ?, ?, ?) ON CONFLICT (what, hour)
                   DO UPDATE SET count = old.count + excluded.count,
                       last_at = CASE WHEN old.last_at > excluded.last_at THEN old.last_at ELSE excluded.last_at END";
        self.in_bulk(|| {
            hours.into_iter().try_for_each(|((what, hour), (count, at, seq))| {
                self.execute(sql, params![what, hour, count, at, seq])
            })
        })
    }
}
