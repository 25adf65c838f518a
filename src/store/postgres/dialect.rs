//! The store's statements, as PostgreSQL takes them. No I/O.

use bytes::BytesMut;
use tokio_postgres::types::{IsNull, ToSql, Type, to_sql_checked};

use crate::store::sql::{Params, Value};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Param {
    Null,
    Bool(bool),
    Integer(i64),
    Text(String),
    Bytes(Vec<u8>),
    Array(Vec<Param>),
}

impl Param {
    pub fn all(params: Params) -> Vec<Self> {
        let each = params.iter().map(|param| match param.to_value() {
            Value::Null => Self::Null,
            Value::Bool(it) => Self::Bool(it),
            Value::Integer(it) => Self::Integer(it),
            // PostgreSQL's text cannot hold a NUL.
            Value::Text(it) => Self::Text(it.replace('\0', "\u{fffd}")),
            Value::Bytes(it) => Self::Bytes(it.to_vec()),
        });
        each.collect()
    }

    pub fn size(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Text(it) => it.len(),
                Self::Bytes(it) => it.len(),
                _ => 0,
            }
    }

    pub fn kind(&self) -> Type {
        match self {
            Self::Bool(_) => Type::BOOL,
            Self::Integer(_) => Type::INT8,
            Self::Bytes(_) => Type::BYTEA,
            Self::Text(_) | Self::Null => Type::TEXT,
            Self::Array(all) => match all.iter().find(|it| **it != Self::Null) {
                Some(Self::Bool(_)) => Type::BOOL_ARRAY,
                Some(Self::Integer(_)) => Type::INT8_ARRAY,
                Some(Self::Bytes(_)) => Type::BYTEA_ARRAY,
                _ => Type::TEXT_ARRAY,
            },
        }
    }
}

impl ToSql for Param {
    fn to_sql(
        &self,
        kind: &Type,
        out: &mut BytesMut,
    ) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        match self {
            Self::Null => Ok(IsNull::Yes),
            Self::Bool(it) => it.to_sql(kind, out),
            Self::Integer(it) => it.to_sql(kind, out),
            Self::Text(it) => it.to_sql(kind, out),
            Self::Bytes(it) => it.to_sql(kind, out),
            Self::Array(it) => it.to_sql(kind, out),
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

#[derive(Debug)]
pub struct Statement {
    pub sql: String,
    pub params: Vec<Param>,
}

impl Statement {
    pub fn is_change(&self) -> bool {
        ["INSERT", "UPDATE", "DELETE"].iter().any(|verb| self.sql.starts_with(verb))
    }

    /// One statement that does what `sql` does for each of `rows`. With several, a query's last column
    /// says which of them a row is for, from 1.
    pub fn for_each(sql: &str, rows: Vec<Vec<Param>>) -> Self {
        let (count, width) = (rows.len(), rows.first().map_or(0, Vec::len));
        let mut columns = vec![Vec::with_capacity(count); width];
        for row in rows {
            columns.iter_mut().zip(row).for_each(|(column, value)| column.push(value));
        }
        let (mut params, mut arrays, mut names) = (Vec::new(), Vec::new(), String::new());
        // What is the same in all rows stays one value, which the planner can use.
        let places = Vec::from_iter(columns.into_iter().map(|mut column| {
            let place = params.len() + 1;
            if column.iter().skip(1).any(|it| *it != column[0]) {
                params.push(Param::Array(column));
                arrays.push(format!("${place}"));
                names += &format!("p{place}, ");
                return format!("bulk.p{place}");
            }
            match column.swap_remove(0) {
                // As a literal, it takes whatever type its place has.
                Param::Null => return "NULL".to_owned(),
                value => params.push(value),
            }
            format!("${place}")
        }));
        let sql = with_places(&without_hints(sql), &places);
        let bulk = match arrays.is_empty() {
            _ if count == 1 => return Self { sql, params },
            true => format!("generate_series(1::bigint, {count}) AS bulk (n)"),
            false => format!("unnest({}) WITH ORDINALITY AS bulk ({names}n)", arrays.join(", ")),
        };
        Self { sql: over(&sql, &bulk), params }
    }
}

fn without_hints(sql: &str) -> String {
    let (mut words, mut kept) = (sql.split_whitespace().peekable(), Vec::new());
    while let Some(word) = words.next() {
        match (word, words.peek().copied()) {
            ("INDEXED", Some("BY")) => _ = words.nth(1),
            ("NOT", Some("INDEXED")) => _ = words.next(),
            ("CROSS", Some("JOIN")) => {}
            _ => kept.push(word),
        }
    }
    kept.join(" ")
}

/// As in SQLite, a bare `?` follows the highest number so far.
fn with_places(sql: &str, places: &[String]) -> String {
    let mut parts = sql.split('?');
    let (mut text, mut highest) = (parts.next().unwrap_or_default().to_owned(), 0);
    for part in parts {
        let rest = part.trim_start_matches(|c: char| c.is_ascii_digit());
        let number: usize = part[..part.len() - rest.len()].parse().unwrap_or(highest + 1);
        highest = highest.max(number);
        text += places.get(number.wrapping_sub(1)).map_or("?", String::as_str);
        text += rest;
    }
    text
}

/// `OFFSET 0` has each row looked up by itself, however small the planner believes the table to be.
fn over(sql: &str, bulk: &str) -> String {
    if let Some((head, rest)) = sql.split_once(" VALUES (").filter(|_| sql.starts_with("INSERT")) {
        let (values, conflict) = rest.split_at(rest.find(" ON CONFLICT").unwrap_or(rest.len()));
        return format!(
            "{head} SELECT {} FROM {bulk}{conflict}",
            values.strip_suffix(')').unwrap_or(values)
        );
    }
    let (head, condition) = sql.split_once(" WHERE ").unwrap_or((sql, "TRUE"));
    let (table, keyword) = match Vec::from_iter(head.splitn(3, ' '))[..] {
        ["UPDATE", table, _] => (table, "FROM"),
        ["DELETE", "FROM", table] => (table, "USING"),
        _ => {
            return format!(
                "SELECT one.*, bulk.n FROM {bulk}, LATERAL (SELECT * FROM ({sql}) AS one OFFSET 0) AS one"
            );
        }
    };
    let targets = format!(
        "SELECT * FROM {bulk}, LATERAL (SELECT ctid AS target FROM {table} WHERE {condition} OFFSET 0) AS one"
    );
    format!("{head} {keyword} ({targets}) AS bulk WHERE {table}.ctid = bulk.target")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::params;

    #[test]
    fn hints_go_and_parameters_get_their_numbers() {
        let sql =
            "SELECT ? FROM a INDEXED BY x CROSS JOIN b NOT INDEXED\n WHERE ?3 = ?1 AND ?2 = ?";
        let statement =
            Statement::for_each(sql, vec![Param::all(params![7_i64, None::<i64>, "a\0", true])]);
        assert_eq!(statement.sql, "SELECT $1 FROM a JOIN b WHERE $2 = $1 AND NULL = $3");
        assert_eq!(
            statement.params,
            [Param::Integer(7), Param::Text("a\u{fffd}".into()), Param::Bool(true)]
        );
    }
}
