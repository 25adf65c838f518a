//! Creating the schema, and bringing it to the current format.

use std::time::Duration;

use super::{Postgres, session::Session};
use crate::store::{Access, Error, Query, Result, params, sql::Statements};

/// The format is the number of these that have been applied. A released one is never changed.
pub const MIGRATIONS: &[&str] = &[include_str!("format_1.sql"), include_str!("format_2.sql")];
const OLDEST_SERVER: i64 = 140_000;
const TIMEOUT: Duration = Duration::from_mins(10);

impl Postgres {
    /// Of the gateways that start together, one migrates and the others wait for it.
    pub(super) fn migrate(&self, access: Access) -> Result<()> {
        let (connection, place, schema) = (self.pool.get()?, &self.pool.place, &self.schema);
        let look = Session::new(&connection, super::READ_TIMEOUT);
        if look.value("SELECT current_setting('server_version_num')::bigint", params![])?
            < Some(OLDEST_SERVER)
        {
            return Err(Error::Unavailable(
                place.clone(),
                "baygate needs version 14 or later".to_owned(),
            ));
        }
        match self.format(&look)? {
            0 if access == Access::Existing => {
                return Err(Error::NoSchema(place.clone(), schema.clone()));
            }
            format if format < MIGRATIONS.len() => {
                let session = Session::new(&connection, TIMEOUT);
                session.execute(super::BEGIN_WRITE, params![])?;
                for lock in self.locks {
                    session.execute("SELECT pg_advisory_xact_lock($1)", params![lock])?;
                }
                let sql = "SELECT set_config('search_path', quote_ident($1), true)";
                session.execute(sql, params![schema])?;
                // `IF NOT EXISTS` would need the right to create it, even where it exists.
                if !session
                    .exists("SELECT 1 FROM pg_namespace WHERE nspname = $1", params![schema])?
                {
                    session.execute(&format!(r#"CREATE SCHEMA "{schema}""#), params![])?;
                }
                for migration in MIGRATIONS.iter().skip(self.format(&session)?) {
                    connection.run_script(migration, TIMEOUT)?;
                }
                session.execute("UPDATE store SET format = $1", params![MIGRATIONS.len()])?;
                session.run("COMMIT", params![])?;
            }
            _ => {}
        }
        connection.give_back();
        Ok(())
    }

    fn format(&self, session: &Session) -> Result<usize> {
        let sql = "SELECT 1 FROM pg_tables WHERE schemaname = $1 AND tablename = 'store'";
        if !session.exists(sql, params![self.schema])? {
            return Ok(0);
        }
        let format = session
            .value(&format!(r#"SELECT format FROM "{}".store"#, self.schema), params![])?
            .unwrap_or(0);
        if format > MIGRATIONS.len() {
            Err(Error::NewerDatabase(self.pool.place.clone()))
        } else {
            Ok(format)
        }
    }
}
