//! Running the store's statements on a connection.

use std::{cell::Cell, ops::ControlFlow, rc::Rc, sync::Arc};

use rusqlite::{
    CachedStatement, Connection,
    blob::Blob,
    types::{self, ValueRef},
};

use crate::store::{
    Error, Result, Row,
    sql::{Columns, NewRow, OwnedValue, Params, RowReader, Statements, Value},
    unreadable,
};

/// A connection, for the length of one transaction.
pub struct Session<'a> {
    pub connection: &'a Connection,

    /// The segment that was used last. Opening one costs more than reading or writing a body.
    pub segment: Cell<Option<OpenSegment<'a>>>,
    pub tail: Cell<Option<Tail>>,
    pub are_tombstones_flushed: Cell<bool>,
    pub wants_scrub: Cell<bool>,
}

/// The bodies that a transaction has added to a segment. A run of one type, such as deletions, is written once.
pub struct Tail {
    pub kind: String,
    pub segment: i64,
    pub start: usize,
    pub room: usize,
    pub bytes: Vec<u8>,
    pub bodies: usize,
}

impl Tail {
    pub fn end(&self) -> usize {
        self.start + self.bytes.len()
    }
}

pub struct OpenSegment<'a> {
    pub id: i64,
    pub is_writable: bool,
    pub blob: Blob<'a>,
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sql(Arc::new(error))
    }
}

impl<'a> Session<'a> {
    pub fn new(connection: &'a Connection) -> Self {
        let (segment, tail, are_tombstones_flushed, wants_scrub) = Default::default();
        Self { connection, segment, tail, are_tombstones_flushed, wants_scrub }
    }

    /// Returns the new row's `rowid`.
    pub fn insert_row(&self, sql: &str, params: Params) -> Result<i64> {
        self.run(sql, params).map(|_| self.connection.last_insert_rowid())
    }

    fn bound(&self, sql: &str, params: Params) -> Result<CachedStatement<'_>> {
        let mut statement = self.connection.prepare_cached(sql)?;
        if statement.parameter_count() != params.len() {
            return Err(rusqlite::Error::InvalidParameterCount(
                params.len(),
                statement.parameter_count(),
            )
            .into());
        }
        // To SQLite, `$2` is a name. Its position is that of its first use.
        for position in 1..=params.len() {
            let number =
                statement.parameter_name(position).and_then(|name| name.get(1..)?.parse().ok());
            let param = number.and_then(|number: usize| params.get(number.checked_sub(1)?));
            let param =
                param.ok_or(rusqlite::Error::InvalidParameterCount(position, params.len()))?;
            match param.to_value() {
                Value::Text(it) => statement.raw_bind_parameter(position, it)?,
                Value::Bytes(it) => statement.raw_bind_parameter(position, it)?,
                other => bind(&mut statement, position, other.into())?,
            }
        }
        Ok(statement)
    }
}

fn bind(
    statement: &mut CachedStatement,
    position: usize,
    value: OwnedValue,
) -> rusqlite::Result<()> {
    let scalar = |value| match value {
        OwnedValue::Null | OwnedValue::List(_) => types::Value::Null,
        OwnedValue::Bool(it) => it.into(),
        OwnedValue::Integer(it) => it.into(),
        OwnedValue::Text(it) => it.into(),
        OwnedValue::Bytes(it) => it.into(),
    };
    match value {
        OwnedValue::List(all) => statement
            .raw_bind_parameter(position, Rc::new(Vec::from_iter(all.into_iter().map(scalar)))),
        value => statement.raw_bind_parameter(position, scalar(value)),
    }
}

/// A statement costs no round trip here, so each runs at once.
impl Statements for Session<'_> {
    fn run(&self, sql: &str, params: Params) -> Result<usize> {
        Ok(self.bound(sql, params)?.raw_execute()?)
    }

    fn execute(&self, sql: &str, params: Params) -> Result<()> {
        self.run(sql, params).map(drop)
    }

    fn insert_rows(&self, into: &str, on_conflict: &str, rows: Vec<NewRow>) -> Result<()> {
        let Some(first) = rows.first() else { return Ok(()) };
        let places = vec!["?"; first.len()].join(", ");
        let sql = format!("INSERT INTO {into} VALUES ({places}) {on_conflict}");
        let mut statement = self.connection.prepare_cached(&sql)?;
        for row in rows {
            row.into_iter()
                .zip(1..)
                .try_for_each(|(value, position)| bind(&mut statement, position, value))?;
            statement.raw_execute()?;
        }
        Ok(())
    }

    fn queue_query(&self, sql: &str, params: Params, mut reader: RowReader) -> Result<()> {
        self.each_row(sql, params, &mut |row| reader(row).map(ControlFlow::Continue))
    }

    fn flush_queries(&self) -> Result<()> {
        Ok(())
    }

    fn in_list(&self, column: &str, list: &str) -> String {
        format!("{column} IN rarray({list})")
    }

    fn ordered_join(&self) -> &'static str {
        "CROSS JOIN"
    }

    /// SQLite has no statistics to choose by.
    fn by_index(&self, table: &str, index: Option<&str>) -> String {
        index
            .map_or_else(|| format!("{table} NOT INDEXED"), |it| format!("{table} INDEXED BY {it}"))
    }

    fn each_row(
        &self,
        sql: &str,
        params: Params,
        each: &mut dyn FnMut(&Row) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut statement = self.bound(sql, params)?;
        let mut rows = statement.raw_query();
        while let Some(row) = rows.next()?
            && each(&Row(row))?.is_continue()
        {}
        Ok(())
    }
}

impl Columns for rusqlite::Row<'_> {
    fn value(&self, position: usize) -> Result<Value<'_>> {
        Ok(match self.get_ref(position)? {
            ValueRef::Null => Value::Null,
            ValueRef::Integer(it) => Value::Integer(it),
            ValueRef::Text(it) => Value::Text(str::from_utf8(it).map_err(unreadable)?),
            ValueRef::Blob(it) => Value::Bytes(it),
            ValueRef::Real(_) => return Err(unreadable("it is a fraction")),
        })
    }

    fn position(&self, name: &str) -> Result<usize> {
        Ok(self.as_ref().column_index(name)?)
    }
}
