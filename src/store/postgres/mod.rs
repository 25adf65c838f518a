//! The engine for a PostgreSQL that any number of gateways share. Its tables are those of
//! `../sqlite/schema.sql`, and the last part of `format_1.sql` adds the gateways and their leases.
//!
//! - Writers take turns by locks that last for a transaction. So the store's rules hold across gateways
//!   just as they do in one. New events and the outcomes of deliveries have a lock each, and every other
//!   write takes both. Readers take none.
//! - A gateway that freezes with a lock loses its connection to the first one that waits.
//! - Nothing outlives a transaction, so a pooler may give each another connection.

mod connection;
mod content;
pub mod copy;

mod migration;
mod session;
mod statement;
mod tls;

use std::{
    path::Path,
    time::{Duration, Instant},
};

use self::{connection::Pool, migration::MIGRATIONS, session::Session};
use super::{
    Access, Error, Progress, Query, Result,
    engine::{Chore, Claim, Engine, Room, Scope, Work},
    params,
    restore::RESTORED,
    sql::{FromValue, Params, Statements},
    unreadable,
};
use crate::{config::Database, event::Timestamp, notification::dedup};

/// Each statement must see what was committed before the lock was taken.
const BEGIN_WRITE: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";
const BEGIN_READ: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";
/// For one round trip. A write also waits this long for the lock.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
const READ_TIMEOUT: Duration = Duration::from_secs(30);
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Postgres {
    pool: Pool,
    schema: String,
    /// For outcomes, and for inserts. They are taken in this order, so a wait for the first holds up no
    /// other gateway's intake.
    locks: [i64; 2],
}

impl Postgres {
    pub fn open(database: &Database, access: Access) -> Result<Self> {
        let schema = database.schema.clone();
        let locks = ["baygate outcomes", "baygate"].map(|name| dedup::hash(&[name, &schema]));
        let engine = Self { pool: Pool::new(database)?, schema, locks };
        engine.migrate(access)?;
        engine.notice_restore().map(|()| engine)
    }

    /// A restore from a dump makes the tables anew, so their object ids are no longer those that were saved.
    fn notice_restore(&self) -> Result<()> {
        let (schema, oid) = (&self.schema, "to_regclass(quote_ident($1) || '.store')::oid::bigint");
        let sql = format!(r#"SELECT value = {oid} FROM "{schema}".meta WHERE name = 'store oid'"#);
        if self.query_alone(&sql, params![schema], READ_TIMEOUT)? == Some(true) {
            return Ok(());
        }
        let mark = format!(
            "INSERT INTO meta SELECT $2, coalesce((SELECT max(last_at) FROM hourly_counts), (SELECT value FROM meta WHERE name = 'created'))
             FROM meta WHERE name = 'store oid' AND value <> {oid} ON CONFLICT DO NOTHING"
        );
        let save = format!(
            "INSERT INTO meta VALUES ('store oid', {oid}) ON CONFLICT (name) DO UPDATE SET value = excluded.value"
        );
        let noted = self.write(&mut |transaction| {
            transaction.execute(&mark, params![schema, RESTORED])?;
            transaction.execute(&save, params![schema])
        });
        noted.map(drop)
    }

    pub fn now(&self) -> Result<Timestamp> {
        let now = self.query_alone(
            &format!(r#"SELECT "{}".now_ms()"#, self.schema),
            params![],
            READ_TIMEOUT,
        )?;
        now.ok_or_else(|| unreadable("the server does not give its time"))
    }

    /// With no locks it only reads. With the error comes whether it may have been committed all the same.
    fn transact(&self, locks: &[i64], work: Work) -> std::result::Result<bool, (Error, bool)> {
        let is_write = !locks.is_empty();
        let connection = self.pool.get().map_err(|error| (error, false))?;
        let mut session =
            Session::new(&connection, if is_write { WRITE_TIMEOUT } else { READ_TIMEOUT });
        session.is_snapshot = !is_write;
        session.opening.set(Some(self.opening(locks)));
        let mut may_have_committed = false;
        let ended = (|| {
            work(&session)?;
            session.last_seq.get().map_or(Ok(()), |seq| {
                session.execute("UPDATE store SET last_seq = $1", params![seq])
            })?;
            may_have_committed = is_write;
            session.run("COMMIT", params![]).map(|_| session.has_changed.get())
        })();
        let is_lost = matches!(ended, Err(Error::Unavailable(..)));
        let is_open = ended.is_err() && session.opening.take().is_none();
        if !is_open || (!is_lost && connection.run_script("ROLLBACK", WRITE_TIMEOUT).is_ok()) {
            connection.give_back();
        }
        ended.map_err(|error| (error, is_lost && may_have_committed))
    }

    /// The script that begins a transaction. The server sends one packet for a script, but one for each
    /// statement with parameters, and hosts charge for them. The schema's name has no character to escape.
    fn opening(&self, locks: &[i64]) -> String {
        let (schema, format) = (&self.schema, MIGRATIONS.len());
        if locks.is_empty() {
            return format!(r#"{BEGIN_READ}; SELECT "{schema}".begin_read('{schema}', {format})"#);
        }
        locks.iter().fold(BEGIN_WRITE.to_owned(), |script, lock| {
            format!(r#"{script}; SELECT "{schema}".begin_write('{schema}', {format}, {lock})"#)
        })
    }

    /// Waits for the locks, and tries once more on a new connection if one breaks early.
    fn persist(&self, locks: &[i64], work: Work) -> Result<bool> {
        let (started, mut is_retry) = (Instant::now(), false);
        loop {
            match self.transact(locks, work) {
                Err((Error::Busy, _)) if started.elapsed() < WRITE_TIMEOUT => {
                    self.evict_frozen_writer()
                }
                Err((Error::Unavailable(..), false))
                    if !is_retry && started.elapsed() < WRITE_TIMEOUT =>
                {
                    is_retry = true
                }
                ended => return ended.map_err(|(error, _)| error),
            }
        }
    }

    /// A user may end their own sessions. Another user's ends by its timeout for idle transactions.
    fn evict_frozen_writer(&self) {
        let sql = "SELECT count(pg_terminate_backend(pid)) FROM pg_locks JOIN pg_stat_activity USING (pid)
                   WHERE locktype = 'advisory' AND granted AND objsubid = 1 AND (classid::bigint << 32 | objid::bigint) IN ($1, $2)
                       AND datname = current_database() AND usename = session_user
                       AND wait_event_type = 'Client' AND query_start < clock_timestamp() - interval '800ms'";
        let _ =
            self.query_alone::<i64>(sql, params![self.locks[0], self.locks[1]], HEARTBEAT_TIMEOUT);
    }

    /// One statement, which is its own transaction and gives one value.
    fn query_alone<T: FromValue>(
        &self,
        sql: &str,
        params: Params,
        timeout: Duration,
    ) -> Result<Option<T>> {
        let connection = self.pool.get()?;
        let value = Session::new(&connection, timeout).value(sql, params)?;
        connection.give_back();
        Ok(value)
    }
}

impl Engine for Postgres {
    fn write(&self, work: Work) -> Result<bool> {
        self.persist(&self.locks, work)
    }

    fn write_within(&self, scope: Scope, work: Work) -> Result<bool> {
        let [outcomes, inserts] = self.locks;
        match scope {
            Scope::Everything => self.write(work),
            Scope::Inserts => self.persist(&[inserts], work),
            Scope::Outcomes => self.persist(&[outcomes], work),
        }
    }

    fn read(&self, work: Work) -> Result<()> {
        self.persist(&[], work).map(drop)
    }

    /// The server does its own upkeep.
    fn maintain(&self, _: Chore) -> Result<Progress> {
        Ok(Progress::Done)
    }

    fn take_room(&self, _: usize, _: Claim) -> bool {
        true
    }

    fn room(&self) -> Room {
        Room { free_bytes: None, is_low: false }
    }

    fn bytes(&self) -> Result<u64> {
        let sql = "SELECT CAST(sum(pg_total_relation_size(oid)) AS BIGINT) FROM pg_class
                   WHERE relkind = 'r' AND relnamespace = to_regnamespace(quote_ident($1))";
        Ok(self.query_alone(sql, params![self.schema], READ_TIMEOUT)?.unwrap_or(0))
    }

    fn is_served(&self) -> Result<bool> {
        let sql = format!(r#"SELECT id FROM "{}".live_gateways LIMIT 1"#, self.schema);
        Ok(self.query_alone::<String>(&sql, params![], READ_TIMEOUT)?.is_some())
    }

    fn heartbeat(&self, gateway: &str, profile: &str, known: &str) -> Result<Option<String>> {
        let sql = format!(r#"SELECT "{}".heartbeat($1, $2, $3, $4, $5) AS h"#, self.schema);
        self.query_alone(
            &sql,
            params![self.schema, MIGRATIONS.len(), gateway, profile, known],
            HEARTBEAT_TIMEOUT,
        )
    }

    fn backup(&self, _: &Path) -> Result<u64> {
        Err(Error::NoBackup(self.schema.clone()))
    }

    fn check_integrity(&self) -> Result<Option<String>> {
        let sql = "SELECT 'a crash of the server can lose what eBay got a 200 for, because `' || name || '` is off'
                   FROM pg_settings WHERE name = 'fsync' AND setting = 'off'";
        self.query_alone(sql, params![], READ_TIMEOUT)
    }
}
