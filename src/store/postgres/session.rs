//! One transaction. Each round trip costs time while the lock is held, so a statement waits until its
//! answer is needed, and then goes with all that waits.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    ops::ControlFlow,
    rc::Rc,
    time::{Duration, Instant},
};

use tokio_postgres::types::Type;

use super::{
    connection::{Answer, Connection},
    dialect::{Param, Statement},
};
use crate::store::{
    Error, Result, Row,
    sql::{Columns, Params, Statements, Value},
    unreadable,
};

/// Waiting statements are sent once they have this many bytes.
const MAX_WAITING: usize = 4 << 20;

type Rows = Rc<Vec<tokio_postgres::Row>>;

pub struct Session<'a> {
    connection: &'a Connection<'a>,
    timeout: Duration,
    pub is_snapshot: bool,
    waiting: RefCell<Waiting>,
    /// Set while reads are made together.
    reads: RefCell<Option<Reads>>,
    pub started: Instant,
    pub has_changed: Cell<bool>,
    /// What `begin_write` has returned, and the last `seq` that has been given out since.
    pub first_seq: Cell<Option<i64>>,
    pub last_seq: Cell<Option<i64>>,
}

/// Each text, with the parameters of each time that it is to run.
type Groups = Vec<(String, Vec<Vec<Param>>)>;

#[derive(Default)]
struct Waiting {
    groups: Groups,
    /// The first group that a new statement may join.
    bulk_from: Option<usize>,
    bytes: usize,
}

#[derive(Default)]
struct Reads {
    answered: HashMap<String, HashMap<Vec<Param>, Rows>>,
    asked: Groups,
}

fn add(groups: &mut Groups, from: usize, sql: &str, params: Vec<Param>) {
    match groups.iter_mut().skip(from).find(|(text, _)| text == sql) {
        // An upsert fails if it meets one row twice.
        Some((_, rows)) if sql.contains("DO UPDATE") && rows.contains(&params) => {}
        Some((_, rows)) => rows.push(params),
        None => groups.push((sql.to_owned(), vec![params])),
    }
}

impl<'a> Session<'a> {
    pub fn new(connection: &'a Connection<'a>, timeout: Duration) -> Self {
        let (waiting, reads, has_changed, first_seq, last_seq) = Default::default();
        Self {
            connection,
            timeout,
            is_snapshot: false,
            waiting,
            reads,
            started: Instant::now(),
            has_changed,
            first_seq,
            last_seq,
        }
    }

    /// Sends what waits, and then these. Returns their answers.
    pub fn send(&self, more: Groups) -> Result<Vec<Answer>> {
        let mut waiting = self.waiting.borrow_mut();
        (waiting.bulk_from, waiting.bytes) = (waiting.bulk_from.map(|_| 0), 0);
        let earlier = waiting.groups.len();
        let statements = Vec::from_iter(
            waiting.groups.drain(..).chain(more).map(|(sql, rows)| Statement::for_each(&sql, rows)),
        );
        // The server would refuse it too, and log that as an error.
        if self.is_snapshot && statements.iter().any(Statement::is_change) {
            return Err(Error::ReadOnly);
        }
        let mut answers = self.connection.send(&statements, self.timeout)?;
        for (statement, answer) in statements.iter().zip(&answers) {
            if let Some(row) =
                answer.rows.first().filter(|_| statement.sql.contains(".begin_write("))
            {
                self.first_seq.set(Some(Row(row).get(0)?));
            }
            self.has_changed.update(|it| it || (answer.count > 0 && statement.is_change()));
        }
        Ok(answers.split_off(earlier))
    }

    fn answer(&self, sql: &str, params: Params) -> Result<Answer> {
        Ok(self.send(vec![(sql.to_owned(), vec![Param::all(params)])])?.pop().unwrap_or_default())
    }

    /// While reads are made together, a query that has not been answered yet has no rows.
    fn rows_of(&self, sql: &str, params: Params) -> Result<Rows> {
        let mut reads = self.reads.borrow_mut();
        let Some(Reads { answered, asked }) = &mut *reads else {
            return Ok(self.answer(sql, params)?.rows.into());
        };
        let rows = answered
            .entry(sql.to_owned())
            .or_default()
            .entry(Param::all(params))
            .or_insert_with_key(|params| {
                add(asked, 0, sql, params.clone());
                Rows::default()
            });
        Ok(rows.clone())
    }

    /// False if nothing was asked.
    fn answer_reads(&self) -> Result<bool> {
        let mut reads = self.reads.borrow_mut();
        let Some(Reads { answered, asked }) = reads.as_mut().filter(|it| !it.asked.is_empty())
        else {
            return Ok(false);
        };
        let answers = self.send(asked.clone())?;
        for ((sql, each), answer) in asked.drain(..).zip(answers) {
            let mut rows = Vec::from_iter(each.iter().map(|_| Vec::new()));
            for row in answer.rows {
                let number: usize =
                    if each.len() == 1 { 1 } else { Row(&row).get(row.len() - 1)? };
                rows.get_mut(number - 1)
                    .ok_or_else(|| unreadable("a row answers no query"))?
                    .push(row);
            }
            answered
                .entry(sql)
                .or_default()
                .extend(each.into_iter().zip(rows.into_iter().map(Rc::new)));
        }
        Ok(true)
    }
}

impl Statements for Session<'_> {
    fn run(&self, sql: &str, params: Params) -> Result<usize> {
        Ok(self.answer(sql, params)?.count as usize)
    }

    fn execute(&self, sql: &str, params: Params) -> Result<()> {
        let (mut waiting, params) = (self.waiting.borrow_mut(), Param::all(params));
        waiting.bytes += params.iter().map(Param::size).sum::<usize>();
        let (from, is_full) =
            (waiting.bulk_from.unwrap_or(usize::MAX), waiting.bytes > MAX_WAITING);
        add(&mut waiting.groups, from, sql, params);
        drop(waiting);
        if is_full { self.send(Vec::new()).map(drop) } else { Ok(()) }
    }

    fn each_row(
        &self,
        sql: &str,
        params: Params,
        each: &mut dyn FnMut(&Row) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        for row in self.rows_of(sql, params)?.iter() {
            if each(&Row(row))?.is_break() {
                break;
            }
        }
        Ok(())
    }

    fn read_together(&self, reads: &mut dyn FnMut()) -> Result<()> {
        if self.reads.borrow().is_some() {
            reads();
            return Ok(());
        }
        self.reads.replace(Some(Reads::default()));
        let ended = loop {
            reads();
            match self.answer_reads() {
                Ok(true) => {}
                ended => break ended.map(drop),
            }
        };
        self.reads.take();
        ended
    }

    fn set_bulk(&self, is_on: bool) -> bool {
        let mut waiting = self.waiting.borrow_mut();
        let from = is_on.then(|| waiting.bulk_from.unwrap_or(waiting.groups.len()));
        std::mem::replace(&mut waiting.bulk_from, from).is_some()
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
