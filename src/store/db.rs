//! One transaction, with what the store's subjects share during it.

use std::{collections::HashMap, ops::Deref, time::Duration};

use chrono::TimeDelta;
use uuid::Uuid;

use super::{
    engine::{IndexEntry, NewBody, Transaction},
    error::Result,
    sealing::SealingKeys,
    sql::{FromValue, Pending, Query, ToValue, params},
};
use crate::{event::Timestamp, model::Clock, notification::privacy::UserHash};

/// What outlives the transactions.
pub struct DbContext {
    pub keys: SealingKeys,
    pub clock: Clock,
    pub is_shared: bool,
}

pub struct Db<'a> {
    transaction: &'a dyn Transaction,
    pub keys: &'a SealingKeys,
    pub now: Timestamp,
    pub is_shared: bool,
}

impl<'a> Deref for Db<'a> {
    type Target = dyn Transaction + 'a;

    fn deref(&self) -> &Self::Target {
        self.transaction
    }
}

/// The users whom each of some bodies names, by its `seq`.
pub type BodyUsers = HashMap<i64, Vec<UserHash>>;

pub fn entries(seq: i64, hashes: &[UserHash]) -> impl Iterator<Item = IndexEntry> {
    hashes.iter().map(move |&hash| (seq, hash))
}

/// The hashes as a list parameter, each once.
pub fn hash_list(hashes: impl IntoIterator<Item = UserHash>) -> Vec<i64> {
    let mut list = Vec::from_iter(hashes.into_iter().map(|hash| hash.0));
    list.sort_unstable();
    list.dedup();
    list
}

/// Gathers the `seq`s that have the same key, so that one statement can change them all.
pub fn grouped<K: PartialEq>(all: impl IntoIterator<Item = (K, i64)>) -> Vec<(K, Vec<i64>)> {
    let mut groups: Vec<(K, Vec<i64>)> = Vec::new();
    for (key, seq) in all {
        match groups.iter_mut().find(|(known, _)| *known == key) {
            Some((_, seqs)) => seqs.push(seq),
            None => groups.push((key, vec![seq])),
        }
    }
    groups
}

impl<'a> Db<'a> {
    pub fn new(transaction: &'a dyn Transaction, context: &'a DbContext) -> Self {
        let DbContext { keys, clock, is_shared } = context;
        Self { transaction, keys, now: Timestamp(clock.now()), is_shared: *is_shared }
    }

    pub fn ago(&self, span: Duration) -> Timestamp {
        let time = TimeDelta::from_std(span).ok().and_then(|it| self.now.0.checked_sub_signed(it));
        Timestamp(time.unwrap_or_default())
    }

    /// A number or a time that has a name and no table of its own.
    pub fn meta<T: FromValue>(&self, name: &str) -> Result<Option<T>> {
        self.value("SELECT value FROM meta WHERE name = $1", params![name])
    }

    pub fn set_meta(&self, name: &str, value: impl ToValue) -> Result<()> {
        let sql = "INSERT INTO meta (name, value) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = $2";
        self.execute(sql, params![name, value])
    }

    pub fn add_to_meta(&self, name: &str, count: usize) -> Result<()> {
        let sql = "INSERT INTO meta (name, value) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = meta.value + $2";
        self.execute(sql, params![name, count])
    }

    pub fn meta_text(&self, name: &str) -> Result<Option<String>> {
        self.value("SELECT value FROM meta_texts WHERE name = $1", params![name])
    }

    pub fn set_meta_text(&self, name: &str, value: &str) -> Result<()> {
        let sql = "INSERT INTO meta_texts (name, value) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = $2";
        self.execute(sql, params![name, value])
    }

    pub fn seq_of(&self, id: Uuid) -> Result<Option<i64>> {
        Ok(self.wait(self.seqs_of(&[id])?)?.pop().map(|(_, seq)| seq))
    }

    pub fn body(&self, seq: i64) -> Result<Option<Vec<u8>>> {
        Ok(self.bodies(&[seq], usize::MAX)?.pop().flatten())
    }

    /// Returns the `seq` of each.
    pub fn put_indexed_bodies(&self, bodies: &[NewBody]) -> Result<Vec<i64>> {
        let seqs = self.put_packed_bodies(bodies)?;
        let all = seqs.iter().zip(bodies).flat_map(|(&seq, body)| entries(seq, body.users));
        self.index(&Vec::from_iter(all)).map(|()| seqs)
    }

    pub fn index_body(&self, seq: i64, hashes: &[UserHash]) -> Result<()> {
        self.index(&Vec::from_iter(entries(seq, hashes)))
    }

    pub fn ask_users_in(&self, seqs: &[i64]) -> Result<Pending<(i64, Vec<UserHash>)>> {
        let sql = format!("SELECT seq, users FROM bodies WHERE {}", self.in_list("seq", "$1"));
        self.ask_for(&sql, seqs, |row| Ok((row.get(0)?, UserHash::unpack(&row.get::<Vec<u8>>(1)?))))
    }

    pub fn users_in(&self, seq: i64) -> Result<Vec<UserHash>> {
        Ok(self.wait(self.ask_users_in(&[seq])?)?.pop().map(|(_, users)| users).unwrap_or_default())
    }

    pub fn drop_bodies(&self, seqs: &[i64]) -> Result<()> {
        let users = self.wait(self.ask_users_in(seqs)?)?;
        self.unindex(&Vec::from_iter(users.iter().flat_map(|(seq, users)| entries(*seq, users))))?;
        self.drop_unindexed(seqs)
    }
}
