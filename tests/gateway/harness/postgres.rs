use std::process::Stdio;

use tokio::process::{Child, Command};

use super::{Daemon, Site, free_port, listens, repository, tool, until};

pub const STORE_KEY: &str = "a 5ecret key that is long enough to be taken";

/// A private server, with its files in a folder that goes with it.
pub struct Postgres {
    pub port: u16,
    pub dir: tempfile::TempDir,
    daemon: Option<Daemon>,
}

pub fn store_url(port: u16) -> String {
    format!("postgres://baygate:pg-5ecret@127.0.0.1:{port}/shop")
}

async fn psql(url: &str, sql: &str) -> String {
    tool(Command::new("psql").args(["-XqAt", "-v", "ON_ERROR_STOP=1", "-c", sql, url]))
        .await
        .trim()
        .to_owned()
}

impl Postgres {
    pub fn stopped() -> Self {
        super::failure::remember_panics();
        super::need("postgres");
        // Its user must be able to reach the folder.
        Self { port: free_port(), dir: tempfile::tempdir_in("/var/tmp").unwrap(), daemon: None }
    }

    pub async fn running(settings: &[&str]) -> Self {
        let mut it = Self::stopped();
        it.start(settings, None).await;
        it
    }

    pub async fn start(&mut self, settings: &[&str], primary: Option<u16>) {
        let mut command = Daemon::command(repository("scripts/postgres"));
        command.arg(self.dir.path()).arg(self.port.to_string()).args(settings);
        command.envs(primary.map(|port| ("PRIMARY", port.to_string())));
        self.daemon = Some(Daemon::start(&mut command, &self.dir.path().join("log")));
        let mut is_ready = Command::new("pg_isready");
        is_ready.args(["-q", "-h", "127.0.0.1", "-U", "postgres", "-p", &self.port.to_string()]);
        until("PostgreSQL", async || is_ready.status().await.expect("run scripts/test").success())
            .await;
    }

    /// Ends all its processes at once, with nothing written back.
    pub async fn crash(&mut self) {
        let pids = std::fs::read_to_string(self.dir.path().join("data/postmaster.pid")).unwrap();
        super::signal("QUIT", pids.lines().next().unwrap()).await;
        until("the server's end", async || !self.dir.path().join("data/postmaster.pid").exists())
            .await;
        self.daemon = None;
    }

    pub fn url(&self) -> String {
        store_url(self.port)
    }

    /// As the superuser.
    pub async fn sql(&self, sql: &str) -> String {
        psql(&format!("postgres://postgres@127.0.0.1:{}/shop", self.port), sql).await
    }

    /// Takes a lock, and holds it until the process that is returned is dropped.
    pub async fn hold(&self, lock: &str) -> Child {
        let mut psql = Command::new("psql");
        psql.args([
            "-Xqo/dev/null",
            "-c",
            &format!("{lock}; SELECT 1 AS held_by_the_test"),
            "-f-",
            &self.url(),
        ]);
        let holder = psql.stdin(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        until("the lock to be taken", async || self.is_held().await).await;
        holder
    }

    pub async fn is_held(&self) -> bool {
        self.sql("SELECT count(*) FROM pg_stat_activity WHERE state ~ 'idle' AND query ~ 'held_by_the_test$'").await == "1"
    }

    /// A PgBouncer in transaction mode before it, with fewer connections than one gateway has.
    pub async fn pooler(&self) -> (u16, Daemon) {
        super::need("pgbouncer");
        let (port, file) = (free_port(), |name: &str| self.dir.path().join(name));
        std::fs::write(file("users"), r#""baygate" "pg-5ecret""#).unwrap();
        let settings = format!(
            "[databases]\nshop = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             pool_mode = transaction\ndefault_pool_size = 4\nserver_round_robin = 1\nauth_type = scram-sha-256\nauth_file = {}\n\
             server_reset_query_always = 1\n",
            self.port,
            file("users").display()
        );
        std::fs::write(file("pgbouncer.ini"), settings).unwrap();
        let mut command = Daemon::command("/usr/sbin/pgbouncer");
        command
            .args(rustix::process::geteuid().is_root().then_some("-unobody"))
            .arg(file("pgbouncer.ini"));
        let daemon = Daemon::start(&mut command, &file("log"));
        until("PgBouncer", async || listens(port).await).await;
        (port, daemon)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = std::fs::read_to_string(self.dir.path().join("log")).unwrap_or_default();
            super::failure::show_log("PostgreSQL", &log);
        }
    }
}

impl Site {
    pub fn store_in(&mut self, url: impl ToString) -> &mut Self {
        self.set("store.url", url).set("store.key", STORE_KEY)
    }

    fn database_url(&self) -> Option<(&str, &str)> {
        let schema =
            self.environment.get("BAYGATE_STORE__SCHEMA").map_or("baygate", String::as_str);
        Some((self.environment.get("BAYGATE_STORE__URL")?, schema))
    }

    pub fn is_on_postgres(&self) -> bool {
        self.database_url().is_some()
    }

    /// Changes the store behind the gateway's back.
    pub async fn sql(&self, statements: &str) {
        match self.is_on_postgres() {
            true => _ = self.value(statements).await,
            false => self.database().execute_batch(statements).unwrap(),
        }
    }

    /// The one value that a query gives, as text.
    pub async fn value(&self, query: &str) -> String {
        match self.database_url() {
            Some((url, schema)) => psql(url, &format!("SET search_path = {schema}; {query}")).await,
            None => {
                let sql = format!("SELECT coalesce(CAST(({query}) AS TEXT), '')");
                self.database().query_row(&sql, [], |row| row.get(0)).unwrap()
            }
        }
    }

    /// Takes a backup as the docs say for the engine.
    pub async fn back_up(&self, name: &str) {
        match self.database_url() {
            Some((url, schema)) => {
                _ = tool(
                    Command::new("pg_dump")
                        .args(["--schema", schema, url, "-f"])
                        .arg(self.path(name)),
                )
                .await
            }
            None => _ = self.run(&format!("backup {name}")).await.ok(),
        }
    }

    pub async fn restore(&self, name: &str) {
        let Some((url, schema)) = self.database_url() else {
            std::fs::remove_dir_all(self.path("data")).unwrap();
            return std::fs::rename(self.path(name), self.path("data")).unwrap();
        };
        let drop = format!("DROP SCHEMA {schema} CASCADE");
        tool(
            Command::new("psql")
                .args(["-Xq", "-v", "ON_ERROR_STOP=1", url, "-c", &drop, "-f"])
                .arg(self.path(name)),
        )
        .await;
    }

    /// All rows in lower case, with bytes as text. `None` if the store is not in PostgreSQL.
    pub async fn dump(&self) -> Option<String> {
        let (url, schema) = self.database_url()?;
        let mut command = Command::new("pg_dump");
        command.env("PGOPTIONS", "-c bytea_output=escape").args([
            "--data-only",
            "--schema",
            schema,
            url,
        ]);
        Some(tool(&mut command).await.to_lowercase())
    }
}
