//! `store.url`, and the keys that go with it. The URL is often copied from an application, so it may be
//! in the dialect of libpq, node-postgres, Prisma, SQLAlchemy or JDBC. No message quotes it, since it
//! holds the password.

use std::{fmt, path::PathBuf, time::Duration};

use percent_encoding::percent_decode_str;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};

use super::reader::{self, Parsed, Table};

const EXAMPLE: &str = "must be like postgres://user:password@host/database, with `@`, `/`, `?` and `#` in the password percent-encoded";
const SCHEMES: [&str; 4] = ["postgres", "postgresql", "pgsql", "postgis"];
/// These are for other programs' pools and schemas. `uselibpqcompat` asks for what baygate does anyway.
const FOREIGN_PARAMETERS: [&str; 12] = [
    "charset",
    "connection_limit",
    "currentSchema",
    "pgbouncer",
    "pool",
    "pool_timeout",
    "prepared_statement_cache_size",
    "schema",
    "serverVersion",
    "statement_cache_size",
    "supa",
    "uselibpqcompat",
];

#[derive(Clone)]
pub struct Database {
    pub server: tokio_postgres::Config,
    pub verification: Verification,
    pub ca: Option<Authority>,
    pub schema: String,
}

/// What is checked of the server's certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verification {
    None,
    Chain,
    Name,
}

#[derive(Clone)]
pub enum Authority {
    File(PathBuf),
    Pem(String),
}

/// A URL's query, with the values still percent-encoded. Of a name that comes twice, the last counts.
struct Parameters<'a>(Vec<(&'a str, &'a str)>);

impl Database {
    pub(super) fn read(table: &Table) -> Option<Self> {
        let schema = table.get("schema", |text| {
            let is_plain =
                text.bytes().all(|it| it.is_ascii_lowercase() || it.is_ascii_digit() || it == b'_');
            match is_plain && (1..=63).contains(&text.len()) {
                true => Ok(text.to_owned()),
                false => Err("must be up to 63 small letters, digits and `_`".to_owned()),
            }
        });
        let ca = match table.get("ca", |text| Ok(text.to_owned())) {
            Some(text) if text.contains("-----BEGIN") => {
                Some(Authority::Pem(text.replace("\\n", "\n")))
            }
            _ => table.path("ca").map(Authority::File),
        };
        let mut database = table.secret("url", Self::parse)?;
        (database.ca, database.schema) = (ca.or(database.ca), schema.unwrap_or(database.schema));
        if database.ca.is_some() && database.verification == Verification::None {
            database.verification = Verification::Chain;
        }
        Some(database)
    }

    pub fn parse(url: &str) -> Parsed<Self> {
        let url = reader::text(url)?;
        let (base, query) = url.split_once('?').unwrap_or((&url, ""));
        let (scheme, rest) = base.split_once("://").ok_or(EXAMPLE)?;
        let scheme = scheme.trim_start_matches("jdbc:").split('+').next().unwrap_or_default();
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        // An `@` anywhere else would put a part of the password into the host's or the database's name.
        let has_stray_at =
            authority.matches('@').count() > 1 || path.contains('@') || query.contains('@');
        if !SCHEMES.contains(&scheme) || has_stray_at {
            return Err(EXAMPLE.to_owned());
        }
        let written: tokio_postgres::Config =
            format!("postgres://{rest}").parse().map_err(|_| EXAMPLE)?;

        let mut parameters = Parameters::of(query)?;
        let (hosts, ports) = (parameters.take("host"), parameters.take("port"));
        let (mode, verification, ca) = parameters.take_tls()?;
        let user = &authority[..authority.find('@').map_or(0, |at| at + 1)];
        let server = format!("postgres://{user}{path}?{parameters}").parse();
        let mut server: tokio_postgres::Config = server.map_err(|error| {
            format!("has a parameter that baygate cannot use: {}", crate::text::causes(&error))
        })?;
        add_hosts(&mut server, &written, hosts.as_deref(), ports.as_deref())?;
        // As for libpq, `sslmode` does not apply to a socket.
        let is_local = server.get_hosts().iter().all(|host| matches!(host, Host::Unix(_)));
        server.ssl_mode(if is_local { SslMode::Disable } else { mode });
        if server.get_application_name().is_none() {
            server.application_name("baygate");
        }
        Ok(Self { server, verification, ca, schema: "baygate".to_owned() })
    }

    pub fn place(&self) -> String {
        let host = self.server.get_hosts().first().map(name_of).unwrap_or_default();
        let port = self.server.get_ports().first().unwrap_or(&5432);
        let name = self.server.get_dbname().or(self.server.get_user());
        format!("PostgreSQL at {host}:{port}/{}", name.unwrap_or_default())
    }
}

fn name_of(host: &Host) -> String {
    match host {
        Host::Tcp(name) => name.clone(),
        Host::Unix(path) => path.display().to_string(),
    }
}

/// The query's `hosts` and `ports` take the place of those that are `written` before the path.
fn add_hosts(
    server: &mut tokio_postgres::Config,
    written: &tokio_postgres::Config,
    hosts: Option<&str>,
    ports: Option<&str>,
) -> Parsed<()> {
    let hosts: Vec<_> = match hosts {
        Some(hosts) => hosts.split(',').map(str::to_owned).collect(),
        None => written.get_hosts().iter().map(name_of).collect(),
    };
    let ports = match ports {
        Some(ports) => ports.split(',').map(str::parse).collect::<Result<_, _>>(),
        None => Ok(written.get_ports().to_vec()),
    };
    let ports: Vec<u16> = ports.map_err(|_| "has a `port` that is no number")?;
    if hosts.is_empty() || hosts.iter().any(String::is_empty) {
        return Err(EXAMPLE.to_owned());
    } else if ports.len() > 1 && ports.len() != hosts.len() {
        return Err("must have one port, or one for each host".to_owned());
    } else if hosts.len() > 1 {
        server.target_session_attrs(TargetSessionAttrs::ReadWrite);
        let timeout = server.get_connect_timeout().copied();
        server.connect_timeout(timeout.unwrap_or(Duration::from_secs(3)));
    }
    for host in hosts {
        server.host(host);
    }
    for port in ports {
        server.port(port);
    }
    Ok(())
}

impl<'a> Parameters<'a> {
    fn of(query: &'a str) -> Parsed<Self> {
        let pairs = query.split('&').filter(|it| !it.is_empty()).map(|it| it.split_once('='));
        let mut pairs: Vec<_> = pairs.collect::<Option<_>>().ok_or(EXAMPLE)?;
        pairs.retain(|(name, _)| !FOREIGN_PARAMETERS.contains(name));
        Ok(Self(pairs))
    }

    fn take(&mut self, name: &str) -> Option<String> {
        let (_, value) = self.0.extract_if(.., |(key, _)| *key == name).last()?;
        Some(percent_decode_str(value).decode_utf8_lossy().into_owned())
    }

    /// Where programs disagree on a word, it has the stricter meaning, so that nothing is checked less than
    /// the user thinks. The exception is `require`, which means what it means to libpq.
    fn take_tls(&mut self) -> Parsed<(SslMode, Verification, Option<Authority>)> {
        let [sslmode, ssl, accept, root] =
            ["sslmode", "ssl", "sslaccept", "sslrootcert"].map(|name| self.take(name));
        let word = sslmode.or(ssl).map(|it| it.to_ascii_lowercase());
        let (mode, verification) = match word.as_deref() {
            None | Some("allow" | "prefer") => (SslMode::Prefer, Verification::None),
            Some("disable" | "false" | "0") => (SslMode::Disable, Verification::None),
            Some("require" | "no-verify") => (SslMode::Require, Verification::None),
            Some("verify-ca") => (SslMode::Require, Verification::Chain),
            Some("verify-full" | "true" | "1") => (SslMode::Require, Verification::Name),
            Some(_) => {
                return Err("has an `sslmode` or `ssl` that is none of disable, prefer, require, no-verify, verify-ca and verify-full".to_owned());
            }
        };
        let is_unchecked = mode == SslMode::Disable || word.as_deref() == Some("no-verify");
        let is_system = root.as_deref() == Some("system");
        let is_strict = is_system || accept.as_deref() == Some("strict");
        let ca = root.filter(|_| !is_system).map(|path| Authority::File(path.into()));
        match (is_strict, is_unchecked) {
            (true, true) => Err("both asks to verify the server's certificate and turns that off; keep only `sslmode=verify-full`".to_owned()),
            (true, false) => Ok((SslMode::Require, Verification::Name, ca)),
            (false, _) => Ok((mode, verification, ca.filter(|_| !is_unchecked))),
        }
    }
}

impl fmt::Display for Parameters<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pairs = self.0.iter().map(|(name, value)| format!("{name}={value}"));
        f.write_str(&Vec::from_iter(pairs).join("&"))
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Database")
            .field("place", &self.place())
            .field("verification", &self.verification)
            .field("has_ca", &self.ca.is_some())
            .field("schema", &self.schema)
            .finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The hosts, the ports, the mode, what is verified, and whether the URL names an authority.
    fn meaning(url: &str) -> Parsed<String> {
        let Database { server, verification, ca, .. } = Database::parse(url)?;
        let hosts = Vec::from_iter(server.get_hosts().iter().map(name_of)).join(",");
        let (ports, mode) = (server.get_ports(), server.get_ssl_mode());
        Ok(format!("{hosts} {ports:?} {mode:?} {verification:?}{}", ca.map_or("", |_| " ca")))
    }

    #[test]
    fn a_query_means_what_it_means_to_the_application_that_has_it() {
        let cases = [
            ("", "db [5432] Prefer None"),
            ("sslrootcert=system", "db [5432] Require Name"),
            ("sslrootcert=system&sslmode=require", "db [5432] Require Name"),
            ("sslmode=require&uselibpqcompat=true", "db [5432] Require None"),
            ("sslmode=require&sslrootcert=ca.pem", "db [5432] Require None ca"),
            ("sslmode=no-verify&sslrootcert=ca.pem", "db [5432] Require None"),
            ("sslmode=verify-ca", "db [5432] Require Chain"),
            ("ssl=true", "db [5432] Require Name"),
            ("ssl=True&sslmode=require", "db [5432] Require None"),
            ("ssl=require", "db [5432] Require None"),
            ("ssl=false", "db [5432] Disable None"),
            ("sslmode=require&sslaccept=strict", "db [5432] Require Name"),
            ("port=5433", "db [5433] Prefer None"),
            ("host=a,b&port=1,2", "a,b [1, 2] Prefer None"),
            ("host=/cloudsql/x&sslmode=require", "/cloudsql/x [5432] Disable None"),
            ("host=%2Fcloudsql%2Fp%3Ar%3Ai", "/cloudsql/p:r:i [5432] Disable None"),
        ];
        for (query, expected) in cases {
            assert_eq!(meaning(&format!("postgres://u:p@db/shop?{query}")).unwrap(), expected);
        }
    }

    #[test]
    fn other_schemes_and_hosts_are_read() {
        let cases = [
            ("postgresql+asyncpg://u:p@db:6543/shop", "db [6543] Prefer None"),
            ("jdbc:postgresql://db/shop?user=u&password=p", "db [5432] Prefer None"),
            ("postgres://u@a:1,[::1]:2/shop", "a,::1 [1, 2] Prefer None"),
            ("postgres:///shop?host=/run/postgresql", "/run/postgresql [] Disable None"),
            ("postgres://u:p@db", "db [5432] Prefer None"),
        ];
        for (url, expected) in cases {
            assert_eq!(meaning(url).unwrap(), expected);
        }
        let server = Database::parse("postgres://us%40r:p%2Fw@db/shop?port=1").unwrap().server;
        let login = (server.get_user(), server.get_password(), server.get_dbname());
        assert_eq!(login, (Some("us@r"), Some(&b"p/w"[..]), Some("shop")));
    }

    #[test]
    fn a_url_that_contradicts_itself_or_lacks_a_host_is_refused() {
        let cases = [
            ("postgres://db/shop?sslrootcert=system&sslmode=disable", "turns that off"),
            ("postgres://db/shop?ssl=maybe", "none of"),
            ("postgres://db/shop?port=x", "no number"),
            ("postgres://db/shop?port=1,2", "one for each host"),
            ("postgres:///shop", "must be like"),
        ];
        for (url, cause) in cases {
            assert!(meaning(url).is_err_and(|it| it.contains(cause)), "{url}");
        }
    }
}
