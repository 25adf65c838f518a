//! One transaction, with what the store's subjects share during it.

use std::{cell::Cell, ops::Deref, time::Duration};

use chrono::TimeDelta;

use super::{
    engine::Transaction,
    error::Result,
    sealing::SealingKeys,
    sql::{FromValue, Query, ToValue, params},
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
    pub wants_scrub: Cell<bool>,
}

impl<'a> Deref for Db<'a> {
    type Target = dyn Transaction + 'a;

    fn deref(&self) -> &Self::Target {
        self.transaction
    }
}

impl<'a> Db<'a> {
    pub fn new(
        transaction: &'a dyn Transaction,
        DbContext { keys, clock, is_shared }: &'a DbContext,
    ) -> Self {
        Self {
            transaction,
            keys,
            now: Timestamp(clock.now()),
            is_shared: *is_shared,
            wants_scrub: false.into(),
        }
    }

    pub fn ago(&self, span: Duration) -> Timestamp {
        let time = TimeDelta::from_std(span).ok().and_then(|it| self.now.0.checked_sub_signed(it));
        Timestamp(time.unwrap_or_default())
    }

    /// A number or a time that has a name and no table of its own.
    pub fn meta<T: FromValue>(&self, name: &str) -> Result<Option<T>> {
        self.value("SELECT value FROM meta WHERE name = ?", params![name])
    }

    pub fn set_meta(&self, name: &str, value: impl ToValue) -> Result<()> {
        let sql = "INSERT INTO meta VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET value = ?2";
        self.execute(sql, params![name, value])
    }

    pub fn add_to_meta(&self, name: &str, count: usize) -> Result<()> {
        let sql = "INSERT INTO meta VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET value = meta.value + ?2";
        self.execute(sql, params![name, count])
    }

    pub fn meta_text(&self, name: &str) -> Result<Option<String>> {
        self.value("SELECT value FROM meta_texts WHERE name = ?", params![name])
    }

    pub fn set_meta_text(&self, name: &str, value: &str) -> Result<()> {
        let sql =
            "INSERT INTO meta_texts VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET value = ?2";
        self.execute(sql, params![name, value])
    }

    pub fn users_in(&self, seq: i64) -> Result<Vec<UserHash>> {
        let packed: Option<Vec<u8>> =
            self.value("SELECT users FROM bodies WHERE seq = ?", params![seq])?;
        Ok(UserHash::unpack(&packed.unwrap_or_default()))
    }

    pub fn unindex_body(&self, seq: i64) -> Result<()> {
        let users = self.users_in(seq)?;
        self.in_bulk(|| users.into_iter().try_for_each(|hash| self.unindex(seq, hash)))
    }

    pub fn drop_body(&self, seq: i64) -> Result<()> {
        self.unindex_body(seq)?;
        self.drop_unindexed(seq)
    }
}
