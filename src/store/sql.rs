//! Statements, their parameters and their rows, in a form that no engine owns.
//!
//! Outside an engine's folder, SQL keeps to what SQLite and PostgreSQL share. It may have parameters
//! as `?` and `?1`, and SQLite's hints for the planner: `INDEXED BY`, `NOT INDEXED` and `CROSS JOIN`.

use std::ops::ControlFlow;

use chrono::DateTime;
use uuid::Uuid;

use super::error::{Result, unreadable};
use crate::{
    event::{Environment, Timestamp},
    model::quota::Api,
    notification::{privacy::UserHash, references::Expectation},
};

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Null,
    Bool(bool),
    Integer(i64),
    Text(&'a str),
    Bytes(&'a [u8]),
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

/// What an engine must do with a statement.
pub trait Statements {
    /// Returns the number of rows changed.
    fn run(&self, sql: &str, params: Params) -> Result<usize>;
    /// Like `run`, but it may wait for the next statement, which then has its error.
    fn execute(&self, sql: &str, params: Params) -> Result<()> {
        self.run(sql, params).map(drop)
    }
    fn each_row(
        &self,
        sql: &str,
        params: Params,
        each: &mut dyn FnMut(&Row) -> Result<ControlFlow<()>>,
    ) -> Result<()>;
    /// See [`Query::together`].
    fn read_together(&self, reads: &mut dyn FnMut()) -> Result<()> {
        reads();
        Ok(())
    }
    /// See [`Query::in_bulk`]. Returns what it was before.
    fn set_bulk(&self, is_on: bool) -> bool {
        is_on
    }
}

/// The usual ways to read rows, and two that save round trips.
pub trait Query: Statements {
    /// `reads` may be run several times, at first with no rows as answers, so that the engine learns
    /// what it asks. Only the last run counts, so it must have no other effect than its result.
    fn together<T>(&self, reads: impl Fn() -> Result<T>) -> Result<T> {
        let mut value = Err(super::Error::Closed);
        self.read_together(&mut || value = reads()).and(value)
    }

    /// What `writes` gives to `execute` between two answers may be sorted by its text, each text at its
    /// first place. Statements with one text must not change one row in different ways, and an upsert
    /// must take what differs between them from `excluded`.
    fn in_bulk<T>(&self, writes: impl FnOnce() -> Result<T>) -> Result<T> {
        let was_on = self.set_bulk(true);
        let value = writes();
        self.set_bulk(was_on);
        value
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

stored_as_word!(Environment, Api, Expectation);
