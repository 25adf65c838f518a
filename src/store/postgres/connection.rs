//! The pool, round trips on its connections, and what their errors mean.

use std::{
    io,
    pin::pin,
    sync::{Arc, LazyLock},
    time::Duration,
};

use deadpool_postgres::{Manager, Object, PoolError};
use futures_util::{
    TryStreamExt,
    future::{join, join_all},
};
use tokio::{
    runtime::{Builder, Runtime},
    task::yield_now,
};
use tokio_postgres::{Row, SimpleQueryMessage, error::SqlState};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{
    statement::{Statement, type_of},
    tls,
};
use crate::{
    config::Database,
    store::{Error, READERS, Result},
    text,
};

/// The readers', the two writers' and the heartbeat's.
const CONNECTIONS: usize = READERS + 3;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// The store's calls block. The thread of a waiting call drives the connections, which saves each answer a
/// change of thread.
static RUNTIME: LazyLock<io::Result<Runtime>> =
    LazyLock::new(|| Builder::new_current_thread().enable_all().build());

pub struct Pool {
    pool: deadpool_postgres::Pool,
    runtime: &'static Runtime,
    /// The server and the database, with no secret.
    pub place: String,
}

/// It is closed when it is dropped, unless it is given back with no transaction open.
pub struct Connection<'a> {
    pool: &'a Pool,
    client: Option<Object>,
}

#[derive(Default)]
pub struct Answer {
    pub rows: Vec<Row>,
    /// The rows that were changed or read.
    pub count: u64,
}

impl Pool {
    pub fn new(database: &Database) -> Result<Self> {
        let place = database.place();
        let failed = |cause: String| Error::Unavailable(place.clone(), cause);
        let runtime = RUNTIME.as_ref().map_err(|error| failed(error.to_string()))?;
        let tls = tls::client(database)
            .map_err(|error| failed(format!("{error:#}; check `store.ca`")))?;
        let manager = Manager::new(database.server.clone(), MakeRustlsConnect::new(tls));
        let pool = deadpool_postgres::Pool::builder(manager).max_size(CONNECTIONS).build();
        Ok(Self { pool: pool.map_err(|error| failed(error.to_string()))?, runtime, place })
    }

    pub fn get(&self) -> Result<Connection<'_>> {
        self.catch_up();
        match self.within(CONNECT_TIMEOUT, self.pool.get())? {
            Ok(client) => Ok(Connection { pool: self, client: Some(client) }),
            Err(PoolError::Backend(error)) => {
                Err(Error::Unavailable(self.place.clone(), explain(&error)))
            }
            Err(error) => Err(Error::Unavailable(self.place.clone(), error.to_string())),
        }
    }

    /// Between calls nothing drives the connections. This closes those that were dropped, which frees their
    /// locks, and notices those that the server has closed.
    fn catch_up(&self) {
        // The first turn polls the sockets, and the second runs their tasks.
        self.runtime.block_on(async {
            yield_now().await;
            yield_now().await;
        });
    }

    fn within<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Result<T> {
        self.runtime.block_on(async { tokio::time::timeout(limit, work).await }).map_err(|_| {
            // The idle connections most likely lead nowhere too.
            self.pool.retain(|_, _| false);
            Error::Unavailable(
                self.place.clone(),
                "it does not answer in time; check the server and the network".to_owned(),
            )
        })
    }

    fn error(&self, error: tokio_postgres::Error) -> Error {
        let code = error.code().map(SqlState::code);
        match code {
            Some("BG001") => Error::NewerDatabase(self.place.clone()),
            Some("BG002") => Error::LeaseLost,
            Some("55P03") => Error::Busy,
            // The classes of errors that are about one statement or its data.
            Some(code)
                if code != "42501"
                    && ["21", "22", "23", "42", "54", "P0"]
                        .iter()
                        .any(|it| code.starts_with(it)) =>
            {
                Error::Sql(Arc::new(io::Error::other(explain(&error))))
            }
            _ => Error::Unavailable(self.place.clone(), explain(&error)),
        }
    }
}

impl Connection<'_> {
    /// Sends all at once, the script first. Returns the number in the script's last row, and the answers to
    /// the statements. The first error is the cause of any others.
    pub fn send(
        &self,
        script: Option<&str>,
        statements: &[Statement],
        timeout: Duration,
    ) -> Result<(Option<i64>, Vec<Answer>)> {
        let client = self.client.as_ref().ok_or(Error::Closed)?;
        let number = async {
            let Some(script) = script else { return Ok(None) };
            client.simple_query(script).await.map(|messages| last_number(&messages))
        };
        let answers = statements.iter().map(async |Statement { sql, params }| {
            // It is not prepared under a name, which a pooler's next connection would not know.
            let mut rows =
                pin!(client.query_typed_raw(sql, params.iter().map(|it| (it, type_of(it)))).await?);
            Ok(Answer {
                rows: rows.as_mut().try_collect().await?,
                count: rows.rows_affected().unwrap_or(0),
            })
        });
        let (number, answers) = self.pool.within(timeout, join(number, join_all(answers)))?;
        let (answers, failed) = (std::result::Result::from_iter(answers), |it| self.pool.error(it));
        Ok((number.map_err(failed)?, answers.map_err(failed)?))
    }

    /// For several statements with no parameters.
    pub fn run_script(&self, sql: &str, timeout: Duration) -> Result<()> {
        let client = self.client.as_ref().ok_or(Error::Closed)?;
        self.pool
            .within(timeout, client.batch_execute(sql))?
            .map_err(|error| self.pool.error(error))
    }

    pub fn give_back(mut self) {
        self.client = None;
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        if let Some(client) = self.client.take() {
            drop(Object::take(client));
            self.pool.catch_up();
        }
    }
}

fn last_number(messages: &[SimpleQueryMessage]) -> Option<i64> {
    messages.iter().rev().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.try_get(0).ok()??.parse().ok(),
        _ => None,
    })
}

/// The cause and the cure. The details of the server's errors may quote data, so they are left out.
fn explain(error: &tokio_postgres::Error) -> String {
    let cause =
        error.as_db_error().map_or_else(|| text::causes(error), |it| it.message().to_owned());
    let cure = match error.code().map(SqlState::code) {
        Some("28P01" | "28000") => "check the user, the password and `sslmode` in `store.url`",
        Some("3D000") => "create the database, or correct its name in `store.url`",
        Some("42501") => {
            "let this user create a schema in the database, or own the one that `store.schema` names"
        }
        Some("42P07") => "set `store.schema` to a schema that only baygate uses",
        Some("53100") => "make room on the server's disk",
        Some(_) => return cause,
        None if cause.contains("certificate") => tls::cure(&cause),
        None if cause.contains("TLS") => {
            "turn on TLS at the server, or change `sslmode` in `store.url`"
        }
        None if cause.contains("password") => "put the password into `store.url`",
        None => "check that the server runs, and the host and the port in `store.url`",
    };
    format!("{cause}; {cure}")
}
