//! Bringing a store from an earlier format to the current one.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use bytesize::ByteSize;
use rusqlite::{
    Batch, Connection, Statement, TransactionBehavior, fallible_iterator::FallibleIterator,
};
use tracing::info;

use super::space;
use crate::{
    store::{Error, Result},
    text::NOTICE,
};

/// The format is the number of these that have been applied. A released one is never changed.
/// A statement with two parameters works on the events, and is run for one range of `seq` at a time.
pub const MIGRATIONS: &[&str] = &[
    include_str!("format_1.sql"),
    include_str!("format_2.sql"),
    include_str!("format_3.sql"),
    include_str!("format_4.sql"),
];
const RANGE: i64 = 10_000;
const REPORT_EVERY: Duration = Duration::from_secs(1);

/// Migrates a store that has data, and logs how far that is.
pub fn upgrade(connection: &mut Connection, format: usize, dir: &Path) -> Result<()> {
    let sql = "SELECT (SELECT count(*) FROM events), (SELECT count(*) FROM tombstones)";
    let (events, tombstones): (u64, u64) = connection.query_row(sql, [], |row| row.try_into())?;
    // Each row that changes is written to the log, and then to the database.
    let count = |table| {
        connection
            .query_row(&format!("SELECT count(*) FROM {table}"), [], |row| row.get::<_, u64>(0))
    };
    let needed = 1_000_000
        + match format {
            1 => events * 1000 + tombstones * 100,
            2 => (count("orders")? + count("order_fetches")?) * 1500,
            _ => (count("shipments")? + count("order_fetches")? + count("sellers")?) * 1500,
        };
    let free = space::volume(dir).map_err(|it| Error::File(dir.to_owned(), it.into()))?.1 as u64;
    if free < needed {
        return Err(Error::NoRoomToMigrate(dir.to_owned(), ByteSize(needed), ByteSize(free)));
    }
    info!(target: NOTICE, events, "upgrading the store; if this is interrupted, the store stays as it was");
    let mut reported_at = Instant::now();
    migrate(connection, MIGRATIONS, |percent| {
        if reported_at.elapsed() >= REPORT_EVERY {
            info!(target: NOTICE, "upgrading the store: {percent}% of the events");
            reported_at = Instant::now();
        }
    })?;
    connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
    info!(target: NOTICE, "the store has format {} now", MIGRATIONS.len());
    Ok(())
}

/// Applies what is missing, all or nothing.
pub fn migrate(
    connection: &mut Connection,
    migrations: &[&str],
    mut progress: impl FnMut(i64),
) -> rusqlite::Result<()> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let format = transaction.pragma_query_value(None, "user_version", |row| row.get(0))?;
    for (done, migration) in migrations.iter().enumerate().skip(format) {
        let mut statements = Batch::new(&transaction, migration);
        while let Some(mut statement) = statements.next()? {
            match statement.parameter_count() {
                0 => drop(statement.query([])?.next()?),
                _ => run_in_ranges(&transaction, &mut statement, &mut progress)?,
            }
        }
        transaction.pragma_update(None, "user_version", done + 1)?;
    }
    transaction.commit()
}

fn run_in_ranges(
    connection: &Connection,
    statement: &mut Statement,
    mut progress: impl FnMut(i64),
) -> rusqlite::Result<()> {
    let sql = "SELECT coalesce((SELECT min(seq) FROM old_events), 0), coalesce((SELECT max(seq) FROM old_events), 0)";
    let (first, last): (i64, i64) = connection.query_row(sql, [], |row| row.try_into())?;
    for start in (first..=last).step_by(RANGE as usize) {
        progress((start - first) * 100 / (last - first + 1));
        statement.execute([start, start + RANGE - 1])?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_schema_file_shows_the_tables_as_they_are() {
        let mut connection = Connection::open_in_memory().unwrap();
        migrate(&mut connection, MIGRATIONS, drop).unwrap();
        let sql =
            "SELECT group_concat(sql || ';', char(10) ORDER BY tbl_name, type != 'table', name)
                   FROM sqlite_schema WHERE name NOT LIKE 'sqlite%'";
        let schema: String = connection.query_row(sql, [], |row| row.get(0)).unwrap();
        let schema =
            schema.replace("\nCREATE TABLE", "\n\nCREATE TABLE").replace("\n, ", ",\n    ");
        let head = "-- Generated from the migrations. Times are milliseconds since 1970, and hashes have 8 bytes.";
        crate::tests::check_generated("src/store/sqlite/schema.sql", |_| {
            format!("{head}\n\n{schema}\n")
        });
    }

    #[test]
    fn migrations_are_applied_once_and_all_or_nothing() {
        let mut connection = Connection::open_in_memory().unwrap();
        let first = "CREATE TABLE t (a); INSERT INTO t VALUES (1)";
        let second = "UPDATE t SET a = a + 1";
        let state = |connection: &Connection| -> (u32, u32) {
            let sql = "SELECT a, user_version FROM t, pragma_user_version";
            connection.query_row(sql, [], |row| row.try_into()).unwrap()
        };
        migrate(&mut connection, &[first], drop).unwrap();
        migrate(&mut connection, &[first, second, "nonsense"], drop).unwrap_err();
        assert_eq!(state(&connection), (1, 1));
        migrate(&mut connection, &[first, second], drop).unwrap();
        migrate(&mut connection, &[first, second], drop).unwrap();
        assert_eq!(state(&connection), (2, 2));
    }
}
