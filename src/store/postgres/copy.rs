//! Filling an empty schema with the rows of another engine's store.

use std::{collections::BTreeMap, ops::ControlFlow};

use crate::store::{
    Error, Query, Result,
    engine::Transaction,
    params,
    sql::{ToValue, Value},
};

/// What is not copied row by row: the server's own, and what triggers or `bodies` give.
const SKIPPED: [&str; 6] =
    ["store", "gateways", "live_gateways", "leases", "unverified_totals", "bodies"];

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
        let conflict = if table == "user_index" { " ON CONFLICT DO NOTHING" } else { "" };
        let insert = format!(
            "INSERT INTO {table} ({names}) VALUES ({}){conflict}",
            vec!["?"; columns.len()].join(", ")
        );
        target.in_bulk(|| {
            source.each_row(&format!("SELECT {names} FROM {table}"), params![], &mut |row| {
                let values = columns.iter().enumerate().map(|(position, column)| {
                    match row.0.value(position)? {
                        Value::Integer(it) if column.is_boolean => Ok(Value::Bool(it != 0)),
                        value => Ok(value),
                    }
                });
                let values = values.collect::<Result<Vec<_>>>()?;
                target.execute(
                    &insert,
                    &Vec::from_iter(values.iter().map(|it| it as &dyn ToValue)),
                )?;
                count()
            })
        })?;
        for Column { name, .. } in columns.iter().filter(|it| it.is_identity) {
            target.execute(
                &format!("SELECT setval(pg_get_serial_sequence(?, ?), max({name})) FROM {table}"),
                params![table, name],
            )?;
        }
    }
    target.in_bulk(|| {
        source.each_row("SELECT seq, users FROM bodies", params![], &mut |row| {
            let (seq, users): (i64, Vec<u8>) = row.try_into()?;
            target.execute(
                "INSERT INTO bodies VALUES (?, ?, ?)",
                params![seq, users, source.body(seq)?],
            )?;
            count()
        })
    })?;
    // Only a new body shows which numbers the other engine has given out.
    let last_seq = source.put_body(None, b"", &[])?;
    source.drop_unindexed(last_seq)?;
    target.run("UPDATE store SET last_seq = ?", params![last_seq]).map(|_| total)
}
