//! Filling an empty schema with the rows of another engine's store.

use std::{collections::BTreeMap, ops::ControlFlow};

use super::content::BODIES;
use crate::store::{
    Error, Query, Result,
    engine::Transaction,
    new_row, params,
    sql::{NewRow, OwnedValue, Value},
};

/// What is not copied row by row: the server's own, and what triggers or `bodies` give.
const SKIPPED: [&str; 6] =
    ["store", "gateways", "live_gateways", "leases", "unverified_totals", "bodies"];

/// Rows are sent once they have this many bytes.
const MAX_WAITING: usize = 4 << 20;

/// Sends one table's rows in batches.
struct Loader<'a> {
    target: &'a dyn Transaction,
    into: &'a str,
    on_conflict: &'a str,
    rows: Vec<NewRow>,
    bytes: usize,
}

impl<'a> Loader<'a> {
    fn new(target: &'a dyn Transaction, into: &'a str, on_conflict: &'a str) -> Self {
        Self { target, into, on_conflict, rows: Vec::new(), bytes: 0 }
    }

    fn add(&mut self, row: NewRow) -> Result<()> {
        let size = |value: &OwnedValue| match value {
            OwnedValue::Text(it) => it.len(),
            OwnedValue::Bytes(it) => it.len(),
            _ => 0,
        };
        self.bytes += size_of_val(&row[..]) + row.iter().map(size).sum::<usize>();
        self.rows.push(row);
        if self.bytes > MAX_WAITING { self.send() } else { Ok(()) }
    }

    fn send(&mut self) -> Result<()> {
        self.bytes = 0;
        self.target.insert_rows(self.into, self.on_conflict, std::mem::take(&mut self.rows))?;
        self.target.run("SELECT", params![]).map(drop)
    }
}

struct Column {
    name: String,
    is_boolean: bool,
    is_identity: bool,
}

fn tables(target: &dyn Transaction) -> Result<BTreeMap<String, Vec<Column>>> {
    let sql = "SELECT table_name::text, column_name::text, data_type = 'boolean', is_identity = 'YES'
               FROM information_schema.columns WHERE table_schema = current_schema() ORDER BY ordinal_position";
    let mut tables = BTreeMap::<String, Vec<_>>::new();
    for (table, name, is_boolean, is_identity) in
        target.rows(sql, params![], |row| row.try_into())?
    {
        tables.entry(table).or_default().push(Column { name, is_boolean, is_identity });
    }
    tables.retain(|table, _| !SKIPPED.contains(&&**table));
    Ok(tables)
}

/// `progress` gets the rows that have been copied, and how many there are.
pub fn fill(
    target: &dyn Transaction,
    source: &dyn Transaction,
    progress: &dyn Fn(u64, u64),
) -> Result<u64> {
    let is_used = "SELECT 1 FROM bodies UNION ALL SELECT 1 FROM events UNION ALL SELECT 1 FROM erasures UNION ALL SELECT 1 FROM live_gateways LIMIT 1";
    if target.exists(is_used, params![])? {
        return Err(Error::NotEmpty);
    }
    source.flush_tombstones()?;
    let (tables, mut total, mut done) = (tables(target)?, 0, 0);
    for table in tables.keys().map(String::as_str).chain(["bodies"]) {
        total += source.value(&format!("SELECT count(*) FROM {table}"), params![])?.unwrap_or(0);
    }
    let mut count = || {
        done += 1;
        progress(done, total);
        Ok(ControlFlow::Continue(()))
    };
    for (table, columns) in &tables {
        target.execute(&format!("DELETE FROM {table}"), params![])?;
        let names = Vec::from_iter(columns.iter().map(|it| &*it.name)).join(", ");
        // The other engine's index of users may have an entry in two generations.
        let on_conflict = if table == "user_index" { "ON CONFLICT DO NOTHING" } else { "" };
        let into = format!("{table} ({names})");
        let mut loader = Loader::new(target, &into, on_conflict);
        source.each_row(&format!("SELECT {names} FROM {table}"), params![], &mut |row| {
            let values = columns.iter().enumerate().map(|(position, column)| {
                match row.0.value(position)? {
                    Value::Integer(it) if column.is_boolean => Ok(OwnedValue::Bool(it != 0)),
                    value => Ok(value.into()),
                }
            });
            loader.add(values.collect::<Result<_>>()?)?;
            count()
        })?;
        loader.send()?;
        for Column { name, .. } in columns.iter().filter(|it| it.is_identity) {
            target.execute(
                &format!("SELECT setval(pg_get_serial_sequence($1, $2), max({name})) FROM {table}"),
                params![table, name],
            )?;
        }
    }
    let mut loader = Loader::new(target, BODIES, "");
    source.each_row("SELECT seq, users FROM bodies", params![], &mut |row| {
        let (seq, users): (i64, Vec<u8>) = row.try_into()?;
        loader.add(new_row![seq, users, source.bodies(&[seq], usize::MAX)?.pop().flatten()])?;
        count()
    })?;
    loader.send()?;
    // Only a new body shows which numbers the other engine has given out.
    let last_seq = source.put_body(None, b"", &[])?;
    source.drop_unindexed(&[last_seq])?;
    target.run("UPDATE store SET last_seq = $1", params![last_seq]).map(|_| total)
}
