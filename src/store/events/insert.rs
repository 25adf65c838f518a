//! Taking events in.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use uuid::Uuid;

use super::{
    lookup::{Known, Lookup},
    record::{Content, Record},
};
use crate::{
    event::{Environment, Timestamp},
    model::{
        Priority,
        task::{CHECK, FETCH, LISTING, NewTask},
    },
    notification::{catalogue::AUTHORIZATION_REVOKED, privacy::Match},
    store::{
        CHUNK, Cause, Db, Progress, Result, State, Store, db::entries, engine::NewBody,
        erasure::rules::new_ties, new_row, params, sellers::lookup::SellerKey,
    },
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stored {
    New(Uuid),
    Duplicate(Uuid),
}

impl Store {
    /// Stores a notification's event unless its id is known.
    pub async fn insert(&self, record: Record) -> Result<Stored> {
        if let Err(full) = self.admit(Priority::Intake, record.size()).await {
            return if self.knows(record.id).await? {
                Ok(Stored::Duplicate(record.id))
            } else {
                Err(full)
            };
        }
        let kinds = [
            record.orders_to_fetch.as_ref().map(|_| FETCH),
            record.listings_to_read.as_ref().map(|_| LISTING),
        ];
        let stored = self.0.writer.insert(record).await?;
        kinds.into_iter().flatten().for_each(|kind| self.0.task_added.wake(kind));
        self.announce_work();
        Ok(stored)
    }

    /// Stores polled events in this order, except those that add nothing to what was published.
    pub async fn insert_polled(&self, records: Vec<Record>) -> Result<Vec<Stored>> {
        self.admit(Priority::Low, records.iter().map(Record::size).sum()).await?;
        let (records, mut stored) = (Arc::new(records), Vec::new());
        while stored.len() < records.len() {
            let (records, done) = (records.clone(), stored.len());
            let chunk = self.write(move |db| match db.flush_keys()? {
                Progress::Done => db.insert_all(records.iter().skip(done).take(CHUNK / 2)),
                Progress::More => Ok(Vec::new()),
            });
            stored.extend(chunk.await?);
            self.announce_work();
        }
        Ok(stored)
    }

    /// The JSON that each of these would be stored as, redacted where it is about an erased user.
    pub async fn preview(&self, records: Vec<Record>) -> Result<Vec<Vec<u8>>> {
        let hashes = Vec::from_iter(records.iter().flat_map(Record::erasable_by));
        let erased =
            self.write_if_needed(Priority::Low, move |db| db.erased_among(&hashes)).await?;
        let each = records
            .iter()
            .map(|record| Ok(record.content(None, &record.matches(&erased)?)?.json.into_owned()));
        each.collect()
    }

    pub async fn knows(&self, id: Uuid) -> Result<bool> {
        self.write_at(Priority::Intake, move |db| Ok(db.seq_of(id)?.is_some())).await
    }

    /// Notes where an app's events go.
    pub async fn register(
        &self,
        app: &str,
        environment: Environment,
        exchange: &str,
    ) -> Result<()> {
        let (app, exchange) = (app.to_owned(), exchange.to_owned());
        let sql = "INSERT INTO apps (name, environment, exchange) VALUES ($1, $2, $3)
                   ON CONFLICT (name, environment) DO UPDATE SET exchange = $3 WHERE apps.exchange != $3";
        self.write(move |db| db.execute(sql, params![app, environment, exchange])).await
    }
}

/// An event that is not stored yet.
struct NewEvent<'a> {
    record: &'a Record,
    content: Content<'a>,
    seller: Option<&'a SellerKey>,
    destinations: Vec<&'a str>,
}

/// What came, when, and the `seq` of its event.
type Arrival<'a> = (&'a str, Timestamp, Option<i64>);

impl NewEvent<'_> {
    fn state(&self) -> State {
        if self.destinations.is_empty() { State::Unwanted } else { State::Waiting }
    }
}

impl Db<'_> {
    pub fn insert(&self, record: &Record) -> Result<()> {
        self.insert_all([record]).map(drop)
    }

    /// The same as one after the other. But it reads for many of them first, and then writes for them.
    pub fn insert_all<'a>(
        &self,
        records: impl IntoIterator<Item = &'a Record>,
    ) -> Result<Vec<Stored>> {
        let records = Vec::from_iter(records);
        if records.is_empty() {
            Ok(Vec::new())
        } else {
            self.insert_after(self.look_up(&records)?, &records)
        }
    }

    /// For a caller whose own queries share a round trip with the `lookup` for these records.
    pub fn insert_after(&self, lookup: Lookup, records: &[&Record]) -> Result<Vec<Stored>> {
        let mut stored = self.insert_first(records, lookup.wait(self)?)?;
        while let rest @ [_, ..] = &records[stored.len()..] {
            stored.extend(self.insert_first(rest, self.look_up(rest)?.wait(self)?)?);
        }
        Ok(stored)
    }

    /// Stores the first of these, as many as `known` stays true for. That is at least one.
    fn insert_first(&self, records: &[&Record], mut known: Known) -> Result<Vec<Stored>> {
        let (mut stored, mut events, mut ids) = (Vec::new(), Vec::new(), HashSet::new());
        for &record in &records[..known.count] {
            if known.ids.contains(&record.id) || ids.contains(&record.id) {
                stored.push(Stored::Duplicate(record.id));
                continue;
            }
            // An event of an erased user extends the erasure to whatever it ties to that user.
            let matches = record.matches(&known.erased)?;
            let has_ties = matches.iter().any(|found| !new_ties(found, &known.erased).is_empty());
            if has_ties && !stored.is_empty() {
                break;
            } else if record.is_known_by_keys() && !known.keys.add(&record.keys, self.now) {
                stored.push(Stored::Duplicate(record.id));
                continue;
            }
            let mut sellers = record
                .parties
                .iter()
                .filter_map(|user| known.sellers.find(record.app(), user).next());
            let seller = sellers.next().filter(|first| sellers.all(|other| other.id == first.id));
            let wanting =
                known.destinations.iter().filter(|it| it.wants(&record.kind, &record.app));
            events.push(NewEvent {
                record,
                content: record.content(seller.map(|it| &*it.name), &matches)?,
                seller,
                destinations: wanting.map(|it| &*it.name).collect(),
            });
            ids.insert(record.id);
            stored.push(Stored::New(record.id));
            if has_ties {
                let in_record = |found: Match| (found, record.environment, None);
                self.follow_ties(&Vec::from_iter(matches.into_iter().map(in_record)))?;
                break;
            }
        }
        let seqs = self.store_events(&events)?;
        self.save_keys(&known.keys)?;
        self.erase_deleted_users(&events, &known)?;
        let new =
            Vec::from_iter(events.iter().zip(seqs).map(|(it, seq)| (it.record, seq, it.state())));
        self.add_fetches(&new, &known.sellers)?;
        self.add_listing_reads(events.iter().map(|it| it.record), &known.sellers)?;

        // A revocation may be a replay of another application's, so it only has the tokens checked.
        let revocations = events.iter().filter(|it| it.record.kind == AUTHORIZATION_REVOKED);
        let revoked = revocations.flat_map(|it| known.sellers.with_any(&it.record.users));
        let checks = revoked.map(|it| NewTask::new((&it.app, it.environment), it.id, self.now));
        self.add_tasks(CHECK, checks.collect()).map(|()| stored)
    }

    /// Returns the `seq` of each.
    fn store_events(&self, events: &[NewEvent]) -> Result<Vec<i64>> {
        let bodies = events.iter().map(|NewEvent { record, content, .. }| NewBody {
            kind: &record.kind,
            content: &content.json,
            users: &content.hashes,
        });
        let seqs = self.put_packed_bodies(&Vec::from_iter(bodies))?;
        let (mut rows, mut owed, mut index, mut arrivals, mut forgotten) =
            <(Vec<_>, Vec<_>, Vec<_>, Vec<_>, Vec<_>)>::default();
        for (event, &seq) in events.iter().zip(&seqs) {
            let Record { id, app, environment, kind, protocol, subject, received_at, .. } =
                event.record;
            let (state, is_deletion) = (event.state(), event.record.deleted_user.is_some());
            // No erasure may touch a deletion before it is delivered, so its body is not indexed.
            if is_deletion {
                arrivals.push(("deletion", *received_at, None));
            } else {
                index.extend(entries(seq, &event.content.hashes));
            }
            let gone = (is_deletion && state.is_settled()).then_some("erased");
            forgotten.extend(gone.map(|_| seq));
            self.index_id(seq, *id)?;
            let (settled_at, redacted) =
                (state.is_settled().then_some(self.now), u32::from(event.content.is_redacted));
            rows.push(new_row![
                seq,
                id,
                app,
                environment,
                kind,
                protocol.as_str(),
                subject,
                received_at,
                state,
                settled_at,
                redacted,
                gone
            ]);
            owed.extend(event.destinations.iter().map(|to| new_row![seq, to, State::Waiting]));
            arrivals.push((protocol.as_str(), *received_at, Some(seq)));
        }
        self.index(&index)?;
        self.insert_rows(
            "events (seq, id, app, environment, type, protocol, subject, received_at, state, settled_at, redacted, gone)",
            "",
            rows,
        )?;
        self.insert_rows("outbox (seq, destination, state)", "", owed)?;
        self.forget_deletions(&forgotten)?;
        self.count_arrivals(&arrivals)?;
        self.note_events_for(events.iter().filter_map(|event| event.seller))?;
        let notified = events.iter().filter(|event| !event.record.is_known_by_keys());
        self.queue_keys(notified.flat_map(|event| &event.record.keys)).map(|()| seqs)
    }

    fn erase_deleted_users(&self, events: &[NewEvent], known: &Known) -> Result<()> {
        let deletions = events
            .iter()
            .filter_map(|it| Some((it.record.deleted_user.as_ref()?, Some(it.record.id))));
        let deletions = Vec::from_iter(deletions);
        let exclusions = self.record_erasures(known.last_erasure, &deletions, Cause::Deletion)?;
        self.exclude_from(&known.last_naming, &exclusions)
    }

    pub fn count_arrivals(&self, arrivals: &[Arrival]) -> Result<()> {
        let mut hours = BTreeMap::new();
        for &(what, at, seq) in arrivals {
            let (count, last_at, _) =
                hours.entry((what, at.0.timestamp() / 3600)).or_insert((0_u32, at, seq));
            (*count, *last_at) = (*count + 1, at.max(*last_at));
        }
        let rows = hours
            .into_iter()
            .map(|((what, hour), (count, at, seq))| new_row![what, hour, count, at, seq]);
        self.insert_rows(
            "hourly_counts AS old (what, hour, count, last_at, first_seq)",
            "ON CONFLICT (what, hour) DO UPDATE SET count = old.count + excluded.count,
                 last_at = CASE WHEN old.last_at > excluded.last_at THEN old.last_at ELSE excluded.last_at END",
            rows.collect(),
        )
    }
}
