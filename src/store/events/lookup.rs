//! What the store knows that bears on some new events, read in one round trip.

use std::collections::HashSet;

use uuid::Uuid;

use super::{dedup_keys::KnownKeys, record::Record};
use crate::{
    config::Destination,
    notification::{
        catalogue::AUTHORIZATION_REVOKED,
        dedup::DedupKey,
        privacy::{self, ErasedUser, UserHash},
    },
    store::{
        Db, Query, Result,
        engine::IndexEntry,
        sellers::lookup::{SellerKey, SellerKeys},
        sql::Pending,
    },
};

/// The queries for a [`Known`].
pub struct Lookup {
    count: usize,
    ids: Pending<(Uuid, i64)>,
    erased: Pending<ErasedUser>,
    sellers: Pending<SellerKey>,
    keys: Pending<DedupKey>,
    destinations: Pending<Destination>,
    last_erasure: Pending<i64>,
    last_naming: Pending<IndexEntry>,
}

pub struct Known {
    /// How many of the records it is about.
    pub count: usize,
    pub ids: HashSet<Uuid>,
    pub erased: Vec<ErasedUser>,
    pub sellers: SellerKeys,
    pub keys: KnownKeys,
    pub destinations: Vec<Destination>,
    /// Where there are deletions: the id of the last erasure, and the last bodies that name their users.
    pub last_erasure: i64,
    pub last_naming: Vec<IndexEntry>,
}

/// The first of these, up to where a deletion and an event about its user would meet.
fn independent<'a>(records: &'a [&'a Record]) -> &'a [&'a Record] {
    let (mut named, mut deleted) = (HashSet::new(), HashSet::new());
    let first_to_meet = records.iter().position(|record| {
        let (own, others, hashes) = match &record.deleted_user {
            Some(user) => (&mut deleted, &named, user.hashes()),
            None => (&mut named, &deleted, record.users.clone()),
        };
        let meets_another = hashes.iter().any(|hash| others.contains(hash));
        own.extend(hashes);
        meets_another
    });
    &records[..first_to_meet.unwrap_or(records.len())]
}

/// The hashes under which the sellers are found that storing this record has to know.
fn seller_hashes(record: &Record) -> Vec<UserHash> {
    let users = record.parties.iter().chain(record.orders_to_fetch.as_ref().map(|it| &it.seller));
    let users = users.chain(record.listings_to_read.as_ref().map(|it| &it.seller));
    let revoked = record.users.iter().copied().filter(|_| record.kind == AUTHORIZATION_REVOKED);
    users.flat_map(|user| privacy::in_user(record.environment, user)).chain(revoked).collect()
}

impl Db<'_> {
    pub fn look_up(&self, records: &[&Record]) -> Result<Lookup> {
        let records = independent(records);
        let deleted = Vec::from_iter(records.iter().filter_map(|it| it.deleted_user.as_ref()));
        let polled = records.iter().filter(|it| it.is_known_by_keys());
        Ok(Lookup {
            count: records.len(),
            ids: self.seqs_of(&Vec::from_iter(records.iter().map(|it| it.id)))?,
            erased: self.ask_erased(records.iter().flat_map(|it| it.erasable_by()))?,
            sellers: self.ask_seller_keys(records.iter().flat_map(|it| seller_hashes(it)))?,
            keys: self.ask_keys(polled.flat_map(|it| &it.keys))?,
            destinations: self.ask_destinations()?,
            last_erasure: if deleted.is_empty() {
                Vec::new().into()
            } else {
                self.ask_last_erasure()?
            },
            last_naming: self.ask_last_naming(deleted)?,
        })
    }
}

impl Lookup {
    pub fn wait(self, db: &Db) -> Result<Known> {
        Ok(Known {
            count: self.count,
            ids: db.wait(self.ids)?.into_iter().map(|(id, _)| id).collect(),
            erased: db.wait(self.erased)?,
            sellers: SellerKeys(db.wait(self.sellers)?),
            keys: KnownKeys::new(db.wait(self.keys)?),
            destinations: db.wait(self.destinations)?,
            last_erasure: db.wait(self.last_erasure)?.pop().unwrap_or(0),
            last_naming: db.wait(self.last_naming)?,
        })
    }
}
