//! A statement and its parameters, as they go to the server. No I/O.

use bytes::BytesMut;
use tokio_postgres::types::{Format, IsNull, ToSql, Type, to_sql_checked};

use crate::store::sql::{NewRow, OwnedValue, Params};

#[derive(Debug)]
pub struct Statement {
    pub sql: String,
    pub params: Vec<OwnedValue>,
}

impl Statement {
    pub fn new(sql: &str, params: Params) -> Self {
        Self { sql: sql.to_owned(), params: params.iter().map(|it| it.to_value().into()).collect() }
    }

    /// Each column travels as one array, so the server plans one statement however many rows there are.
    pub fn insert(into: &str, on_conflict: &str, rows: Vec<NewRow>) -> Self {
        let mut columns = vec![Vec::new(); rows.first().map_or(0, Vec::len)];
        for row in rows {
            columns.iter_mut().zip(row).for_each(|(column, value)| column.push(value));
        }
        let mut params = Vec::new();
        let values = Vec::from_iter(columns.into_iter().map(|column| {
            // An array of nothing but NULL has no type.
            if column.iter().all(|value| *value == OwnedValue::Null) {
                return "NULL".to_owned();
            }
            params.push(OwnedValue::List(column));
            format!("unnest(${})", params.len())
        }));
        Self {
            sql: format!("INSERT INTO {into} SELECT {} {on_conflict}", values.join(", ")),
            params,
        }
    }

    pub fn is_change(&self) -> bool {
        ["INSERT", "UPDATE", "DELETE"].iter().any(|verb| self.sql.starts_with(verb))
    }
}

/// The server works out the type of a NULL, or of an empty list, from its place.
pub fn type_of(value: &OwnedValue) -> Type {
    match value {
        OwnedValue::Null => Type::UNKNOWN,
        OwnedValue::Bool(_) => Type::BOOL,
        OwnedValue::Integer(_) => Type::INT8,
        OwnedValue::Text(_) => Type::TEXT,
        OwnedValue::Bytes(_) => Type::BYTEA,
        OwnedValue::List(all) => match all.iter().find(|it| **it != OwnedValue::Null) {
            Some(OwnedValue::Bool(_)) => Type::BOOL_ARRAY,
            Some(OwnedValue::Integer(_)) => Type::INT8_ARRAY,
            Some(OwnedValue::Bytes(_)) => Type::BYTEA_ARRAY,
            Some(_) => Type::TEXT_ARRAY,
            None => Type::UNKNOWN,
        },
    }
}

impl ToSql for OwnedValue {
    fn to_sql(
        &self,
        kind: &Type,
        out: &mut BytesMut,
    ) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        match self {
            Self::Null => Ok(IsNull::Yes),
            Self::Bool(it) => it.to_sql(kind, out),
            Self::Integer(it) => it.to_sql(kind, out),
            // PostgreSQL's text cannot hold a NUL.
            Self::Text(it) => it.replace('\0', "\u{fffd}").to_sql(kind, out),
            Self::Bytes(it) => it.to_sql(kind, out),
            Self::List(all) if all.is_empty() => "{}".to_sql(kind, out),
            Self::List(all) => all.to_sql(kind, out),
        }
    }

    /// In binary form, even an empty list would have to name its type.
    fn encode_format(&self, _: &Type) -> Format {
        if matches!(self, Self::List(all) if all.is_empty()) {
            Format::Text
        } else {
            Format::Binary
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}
