//! Statements, their parameters and their rows, in a form that no engine owns.
//!
//! Outside an engine's folder, SQL keeps to what SQLite and PostgreSQL share, and each gets the text as it
//! is written. Parameters are `$1`, `$2` and so on.
//!
//! On PostgreSQL each answer costs a round trip, during which a write keeps intake waiting. So a loop does
//! not ask for one row after the other. There are three ways to do much in one round trip:
//!
//! - a list as one parameter, with [`Statements::in_list`];
//! - many new rows, with [`Statements::insert_rows`];
//! - several statements: [`Statements::execute`] and [`Query::ask`] do not wait for their answers.

use std::{cell::RefCell, ops::ControlFlow, rc::Rc};

use chrono::DateTime;
use uuid::Uuid;

use super::error::{Result, unreadable};
use crate::{
    event::{Environment, Timestamp},
    model::quota::Api,
    notification::privacy::UserHash,
};

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Null,
    Bool(bool),
    Integer(i64),
    Text(&'a str),
    Bytes(&'a [u8]),
    /// The lists are for [`Statements::in_list`].
    Integers(&'a [i64]),
    Texts(&'a [String]),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OwnedValue {
    Null,
    Bool(bool),
    Integer(i64),
    Text(String),
    Bytes(Vec<u8>),
    List(Vec<OwnedValue>),
}

impl From<Value<'_>> for OwnedValue {
    fn from(value: Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Bool(it) => Self::Bool(it),
            Value::Integer(it) => Self::Integer(it),
            Value::Text(it) => Self::Text(it.to_owned()),
            Value::Bytes(it) => Self::Bytes(it.to_vec()),
            Value::Integers(all) => Self::List(all.iter().copied().map(Self::Integer).collect()),
            Value::Texts(all) => Self::List(all.iter().cloned().map(Self::Text).collect()),
        }
    }
}

pub trait ToValue {
    fn to_value(&self) -> Value<'_>;
}

pub trait FromValue: Sized {
    /// `None` if the value is of another kind.
    fn from_value(value: Value) -> Option<Self>;
}

pub type Params<'a> = &'a [&'a dyn ToValue];

macro_rules! params {
    ($($value:expr),* $(,)?) => {
        &[$(&$value as &dyn $crate::store::sql::ToValue),*]
    };
}
pub(super) use params;

pub type NewRow = Vec<OwnedValue>;

macro_rules! new_row {
    ($($value:expr),* $(,)?) => {
        vec![$($crate::store::sql::ToValue::to_value(&$value).into()),*]
    };
}
pub(super) use new_row;

/// One row, as an engine has it.
pub trait Columns {
    fn value(&self, position: usize) -> Result<Value<'_>>;
    fn position(&self, name: &str) -> Result<usize>;
}

pub struct Row<'a>(pub &'a dyn Columns);

impl Row<'_> {
    pub fn get<T: FromValue>(&self, position: usize) -> Result<T> {
        T::from_value(self.0.value(position)?).ok_or_else(|| {
            unreadable(format_args!("column {position} is no {}", std::any::type_name::<T>()))
        })
    }

    pub fn named<T: FromValue>(&self, name: &str) -> Result<T> {
        self.get(self.0.position(name)?)
    }
}

pub type RowReader = Box<dyn FnMut(&Row) -> Result<()>>;

/// What an engine must do with a statement. Statements take effect in the order of these calls.
pub trait Statements {
    /// Returns the number of rows changed.
    fn run(&self, sql: &str, params: Params) -> Result<usize>;
    /// Like `run`, but it may wait for the next statement, which then has its error.
    fn execute(&self, sql: &str, params: Params) -> Result<()>;
    /// `into` is a table with its columns. No two of the rows may conflict with each other, unless the
    /// clause `on_conflict` does nothing about it.
    fn insert_rows(&self, into: &str, on_conflict: &str, rows: Vec<NewRow>) -> Result<()>;
    fn each_row(
        &self,
        sql: &str,
        params: Params,
        each: &mut dyn FnMut(&Row) -> Result<ControlFlow<()>>,
    ) -> Result<()>;
    /// `reader` gets the rows at the latest during [`flush_queries`](Self::flush_queries).
    fn queue_query(&self, sql: &str, params: Params, reader: RowReader) -> Result<()>;
    fn flush_queries(&self) -> Result<()>;
    /// The condition that `column` has one of the values in the list parameter `list`, such as `$1`.
    fn in_list(&self, column: &str, list: &str) -> String;
    /// A table to select from, by this index or by its primary key, for a planner that needs to be told.
    fn by_index(&self, table: &str, index: Option<&str>) -> String;
    /// The keyword for a join that looks up the right table for each row of the left one.
    fn ordered_join(&self) -> &'static str;
}

/// The rows of a query that may still be on its way. [`Query::wait`] gives them.
#[must_use]
pub struct Pending<T>(Rc<RefCell<Vec<T>>>);

impl<T> From<Vec<T>> for Pending<T> {
    fn from(rows: Vec<T>) -> Self {
        Self(Rc::new(rows.into()))
    }
}

/// The usual ways to read rows.
pub trait Query: Statements {
    /// Starts a query. All that is asked before the next wait shares one round trip.
    fn ask<T: 'static>(
        &self,
        sql: &str,
        params: Params,
        read: fn(&Row) -> Result<T>,
    ) -> Result<Pending<T>> {
        let pending = Pending::from(Vec::new());
        let rows = pending.0.clone();
        let reader = move |row: &Row| read(row).map(|it| rows.borrow_mut().push(it));
        self.queue_query(sql, params, Box::new(reader)).map(|()| pending)
    }

    /// Like `ask`, for a query whose only parameter is a list. An empty list needs no query.
    fn ask_for<T: 'static>(
        &self,
        sql: &str,
        list: &[i64],
        read: fn(&Row) -> Result<T>,
    ) -> Result<Pending<T>> {
        if list.is_empty() { Ok(Vec::new().into()) } else { self.ask(sql, params![list], read) }
    }

    fn wait<T>(&self, pending: Pending<T>) -> Result<Vec<T>> {
        self.flush_queries().map(|()| pending.0.take())
    }

    /// Like `execute`, for a statement whose only parameter is a list. An empty list needs no statement.
    fn execute_for(&self, sql: &str, list: &[i64]) -> Result<()> {
        if list.is_empty() { Ok(()) } else { self.execute(sql, params![list]) }
    }

    /// Deletes the rows whose `column` has one of these values.
    fn delete(&self, table: &str, column: &str, list: &[i64]) -> Result<()> {
        self.execute_for(&format!("DELETE FROM {table} WHERE {}", self.in_list(column, "$1")), list)
    }

    fn rows<T>(
        &self,
        sql: &str,
        params: Params,
        mut read: impl FnMut(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut rows = Vec::new();
        self.each_row(sql, params, &mut |row| {
            read(row).map(|it| rows.push(it)).map(ControlFlow::Continue)
        })?;
        Ok(rows)
    }

    fn row<T>(
        &self,
        sql: &str,
        params: Params,
        mut read: impl FnMut(&Row) -> Result<T>,
    ) -> Result<Option<T>> {
        let mut first = None;
        self.each_row(sql, params, &mut |row| {
            read(row).map(|it| first = Some(it)).map(ControlFlow::Break)
        })?;
        Ok(first)
    }

    fn column<T: FromValue>(&self, sql: &str, params: Params) -> Result<Vec<T>> {
        self.rows(sql, params, |row| row.get(0))
    }

    /// The first column of the first row. `None` also for NULL.
    fn value<T: FromValue>(&self, sql: &str, params: Params) -> Result<Option<T>> {
        Ok(self.row(sql, params, |row| row.get(0))?.flatten())
    }

    fn exists(&self, sql: &str, params: Params) -> Result<bool> {
        Ok(self.row(sql, params, |_| Ok(()))?.is_some())
    }
}

impl<T: Statements + ?Sized> Query for T {}

macro_rules! tuples {
    ($(($($name:ident $position:tt),+))+) => {$(
        impl<$($name: FromValue),+> TryFrom<&Row<'_>> for ($($name),+) {
            type Error = super::Error;

            fn try_from(row: &Row) -> Result<Self> {
                Ok(($(row.get($position)?),+))
            }
        }
    )+};
}

tuples!((A 0, B 1) (A 0, B 1, C 2) (A 0, B 1, C 2, D 3) (A 0, B 1, C 2, D 3, E 4) (A 0, B 1, C 2, D 3, E 4, F 5));

macro_rules! to_value {
    ($($name:ty: |$it:ident| $value:expr;)+) => {$(
        impl ToValue for $name {
            fn to_value(&self) -> Value<'_> {
                let $it = self;
                $value
            }
        }
    )+};
}

to_value! {
    bool: |it| Value::Bool(*it);
    i64: |it| Value::Integer(*it);
    u32: |it| Value::Integer((*it).into());
    u64: |it| Value::Integer((*it).try_into().unwrap_or(i64::MAX));
    usize: |it| Value::Integer((*it).try_into().unwrap_or(i64::MAX));
    str: |it| Value::Text(it);
    String: |it| Value::Text(it);
    [u8]: |it| Value::Bytes(it);
    [u8; 32]: |it| Value::Bytes(it);
    Vec<u8>: |it| Value::Bytes(it);
    [i64]: |it| Value::Integers(it);
    Vec<i64>: |it| Value::Integers(it);
    Vec<String>: |it| Value::Texts(it);
    Uuid: |it| Value::Bytes(it.as_bytes());
    Timestamp: |it| Value::Integer(it.0.timestamp_millis());
    UserHash: |it| Value::Integer(it.0);
}

impl ToValue for Value<'_> {
    fn to_value(&self) -> Value<'_> {
        *self
    }
}

impl<T: ToValue + ?Sized> ToValue for &T {
    fn to_value(&self) -> Value<'_> {
        (**self).to_value()
    }
}

impl<T: ToValue> ToValue for Option<T> {
    fn to_value(&self) -> Value<'_> {
        self.as_ref().map_or(Value::Null, T::to_value)
    }
}

macro_rules! from_value {
    ($($name:ty: $($pattern:pat => $value:expr),+;)+) => {$(
        impl FromValue for $name {
            fn from_value(value: Value) -> Option<Self> {
                match value {
                    $($pattern => $value,)+
                    _ => None,
                }
            }
        }
    )+};
}

from_value! {
    bool: Value::Bool(it) => Some(it), Value::Integer(it) => Some(it != 0);
    i64: Value::Integer(it) => Some(it);
    u32: Value::Integer(it) => it.try_into().ok();
    u64: Value::Integer(it) => it.try_into().ok();
    usize: Value::Integer(it) => it.try_into().ok();
    String: Value::Text(it) => Some(it.to_owned());
    Vec<u8>: Value::Bytes(it) => Some(it.to_vec());
    Uuid: Value::Bytes(it) => Uuid::from_slice(it).ok();
    Timestamp: Value::Integer(it) => DateTime::from_timestamp_millis(it).map(Timestamp);
    UserHash: Value::Integer(it) => Some(UserHash(it));
}

impl<T: FromValue> FromValue for Option<T> {
    fn from_value(value: Value) -> Option<Self> {
        if matches!(value, Value::Null) { Some(None) } else { T::from_value(value).map(Some) }
    }
}

/// Stores an enum as the word that serde has for it.
macro_rules! stored_as_word {
    ($($name:ty),*) => {$(
        impl $crate::store::sql::ToValue for $name {
            fn to_value(&self) -> $crate::store::sql::Value<'_> {
                $crate::store::sql::Value::Text(self.as_str())
            }
        }

        impl $crate::store::sql::FromValue for $name {
            fn from_value(value: $crate::store::sql::Value) -> Option<Self> {
                let $crate::store::sql::Value::Text(word) = value else { return None };
                let word = serde::de::value::StrDeserializer::<serde::de::value::Error>::new(word);
                serde::Deserialize::deserialize(word).ok()
            }
        }
    )*};
}
pub(super) use stored_as_word;

stored_as_word!(Environment, Api);
