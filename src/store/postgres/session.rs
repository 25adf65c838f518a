//! One transaction. Each round trip costs time while the lock is held, so a statement waits until its
//! answer is needed, and then goes with all that waits.

use std::{
    cell::{Cell, RefCell},
    ops::ControlFlow,
    time::Duration,
};

use tokio_postgres::types::Type;

use super::{
    connection::{Answer, Connection},
    statement::Statement,
};
use crate::store::{
    Error, Result, Row,
    sql::{Columns, NewRow, Params, RowReader, Statements, Value},
    unreadable,
};

pub struct Session<'a> {
    connection: &'a Connection<'a>,
    timeout: Duration,
    pub is_snapshot: bool,
    /// A script that goes ahead of the first statements.
    pub opening: Cell<Option<String>>,
    /// What has not been sent yet. A query has its reader.
    waiting: RefCell<Vec<(Statement, Option<RowReader>)>>,
    pub has_changed: Cell<bool>,
    /// What `begin_write` has returned, and the last `seq` that has been given out since.
    pub first_seq: Cell<Option<i64>>,
    pub last_seq: Cell<Option<i64>>,
}

impl<'a> Session<'a> {
    pub fn new(connection: &'a Connection<'a>, timeout: Duration) -> Self {
        let (is_snapshot, opening, waiting, has_changed, first_seq, last_seq) = Default::default();
        Self {
            connection,
            timeout,
            is_snapshot,
            opening,
            waiting,
            has_changed,
            first_seq,
            last_seq,
        }
    }

    fn queue(&self, statement: Statement, reader: Option<RowReader>) -> Result<()> {
        // The server would refuse it too, and log that as an error.
        if self.is_snapshot && statement.is_change() {
            return Err(Error::ReadOnly);
        }
        self.waiting.borrow_mut().push((statement, reader));
        Ok(())
    }

    /// Sends all that waits, and returns the last answer.
    pub fn send(&self) -> Result<Answer> {
        let (statements, readers): (Vec<_>, Vec<_>) = self.waiting.take().into_iter().unzip();
        let (first_seq, mut answers) =
            self.connection.send(self.opening.take().as_deref(), &statements, self.timeout)?;
        self.first_seq.update(|known| known.or(first_seq));
        for ((statement, reader), answer) in statements.iter().zip(readers).zip(&answers) {
            if let Some(mut reader) = reader {
                answer.rows.iter().try_for_each(|row| reader(&Row(row)))?;
            }
            self.has_changed.update(|it| it || (answer.count > 0 && statement.is_change()));
        }
        Ok(answers.pop().unwrap_or_default())
    }
}

impl Statements for Session<'_> {
    fn run(&self, sql: &str, params: Params) -> Result<usize> {
        self.execute(sql, params)?;
        Ok(self.send()?.count as usize)
    }

    fn execute(&self, sql: &str, params: Params) -> Result<()> {
        self.queue(Statement::new(sql, params), None)
    }

    fn insert_rows(&self, into: &str, on_conflict: &str, rows: Vec<NewRow>) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        self.queue(Statement::insert(into, on_conflict, rows), None)
    }

    fn each_row(
        &self,
        sql: &str,
        params: Params,
        each: &mut dyn FnMut(&Row) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.execute(sql, params)?;
        for row in &self.send()?.rows {
            if each(&Row(row))?.is_break() {
                break;
            }
        }
        Ok(())
    }

    fn queue_query(&self, sql: &str, params: Params, reader: RowReader) -> Result<()> {
        self.queue(Statement::new(sql, params), Some(reader))
    }

    fn flush_queries(&self) -> Result<()> {
        let has_query = self.waiting.borrow().iter().any(|(_, reader)| reader.is_some());
        if has_query { self.send().map(drop) } else { Ok(()) }
    }

    fn in_list(&self, column: &str, list: &str) -> String {
        format!("{column} = ANY({list})")
    }

    fn ordered_join(&self) -> &'static str {
        "JOIN"
    }

    fn by_index(&self, table: &str, _: Option<&str>) -> String {
        table.to_owned()
    }
}

impl Columns for tokio_postgres::Row {
    fn value(&self, position: usize) -> Result<Value<'_>> {
        let value = match self.columns().get(position).map(|column| column.type_()) {
            Some(&Type::INT8) => self.try_get(position).map(|it: Option<_>| it.map(Value::Integer)),
            Some(&Type::BOOL) => self.try_get(position).map(|it: Option<_>| it.map(Value::Bool)),
            Some(&Type::BYTEA) => self.try_get(position).map(|it: Option<_>| it.map(Value::Bytes)),
            _ => self.try_get(position).map(|it: Option<_>| it.map(Value::Text)),
        };
        Ok(value.map_err(unreadable)?.unwrap_or(Value::Null))
    }

    fn position(&self, name: &str) -> Result<usize> {
        let position = self.columns().iter().position(|column| column.name() == name);
        position.ok_or_else(|| unreadable(format_args!("there is no column {name}")))
    }
}
