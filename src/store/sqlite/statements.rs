//! Running the store's statements on a connection.

use std::{cell::Cell, ops::ControlFlow, sync::Arc};

use rusqlite::{CachedStatement, Connection, blob::Blob, types::ValueRef};

use crate::store::{
    Error, Result, Row,
    sql::{Columns, Params, Statements, Value},
    unreadable,
};

/// A connection, for the length of one transaction.
pub struct Session<'a> {
    pub connection: &'a Connection,
    /// The bytes of the bodies that it has dropped. Each is overwritten, and so needs room in the log.
    pub dropped: Cell<usize>,
    /// The segment that was used last. Opening one costs more than reading or writing a body.
    pub segment: Cell<Option<OpenSegment<'a>>>,
    pub tail: Cell<Option<Tail>>,
    pub are_tombstones_flushed: Cell<bool>,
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
        let (dropped, segment, tail, are_tombstones_flushed) = Default::default();
        Self { connection, dropped, segment, tail, are_tombstones_flushed }
    }

    pub fn count_dropped(&self, bytes: usize) {
        self.dropped.set(self.dropped.get() + bytes);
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
        for (param, position) in params.iter().zip(1..) {
            match param.to_value() {
                Value::Null => statement.raw_bind_parameter(position, rusqlite::types::Null),
                Value::Bool(it) => statement.raw_bind_parameter(position, it),
                Value::Integer(it) => statement.raw_bind_parameter(position, it),
                Value::Text(it) => statement.raw_bind_parameter(position, it),
                Value::Bytes(it) => statement.raw_bind_parameter(position, it),
            }?;
        }
        Ok(statement)
    }
}

impl Statements for Session<'_> {
    fn run(&self, sql: &str, params: Params) -> Result<usize> {
        Ok(self.bound(sql, params)?.raw_execute()?)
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
