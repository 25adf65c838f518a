//! The table `[store]`.

use std::{fmt, path::PathBuf, time::Duration};

use bytesize::ByteSize;
use percent_encoding::percent_decode_str;
use tokio_postgres::config::Host;

use super::reader::{self, Parsed, Table, duration, size};
use crate::secret::Secret;

const EXAMPLE: &str = "must be like postgres://user:password@host/database, with `@`, `/`, `?` and `#` in the password percent-encoded";
/// Hosts put these into their URLs for other programs.
const FOREIGN_PARAMETERS: [&str; 5] =
    ["connection_limit", "pgbouncer", "pool_timeout", "schema", "supa"];

#[derive(Clone, Debug, Default)]
pub struct StoreSettings {
    pub dir: PathBuf,
    /// Where this is set, the store is there and not in `dir`.
    pub database: Option<Database>,
    pub retention: Duration,
    pub max_size: Option<usize>,
    /// Encrypts sellers' tokens. The previous key only decrypts them.
    pub key: Option<Secret>,
    pub previous_key: Option<Secret>,
}

#[derive(Clone)]
pub struct Database {
    pub server: tokio_postgres::Config,
    pub verification: Verification,
    pub ca: Option<Authority>,
    pub schema: String,
}

/// What is checked of the server's certificate.
#[derive(Clone, Copy, PartialEq, Eq)]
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

impl StoreSettings {
    pub(super) fn read(table: &Table) -> Self {
        let key = |text: &str| match text.chars().count() {
            32.. => Ok(Secret::from(text.to_owned())),
            _ => Err("must have at least 32 characters; `baygate token` makes one".to_owned()),
        };
        if table.has("previous_key") {
            table.require("key", "the new key");
        }
        let settings = Self {
            key: table.secret("key", key),
            previous_key: table.secret("previous_key", key),
            dir: table.path("dir").unwrap_or_else(|| table.beside_file("data".into())),
            database: Database::read(table),
            retention: table.get("retention", duration(0)).unwrap_or(Duration::from_hours(7 * 24)),
            max_size: table.get("max_size", size(ByteSize::mib(8)..=ByteSize::tib(1024))),
        };
        if settings.database.is_some() {
            table.require(
                "key",
                "what `baygate token` prints, so that the database gets no plain token",
            );
            if settings.max_size.is_some() {
                table.problem("max_size", "has no effect with `store.url`; remove it");
            }
        }
        settings
    }

    /// Where the store is, with no secret.
    pub fn place(&self) -> String {
        self.database.as_ref().map_or_else(|| self.dir.display().to_string(), Database::place)
    }
}

impl Database {
    fn read(table: &Table) -> Option<Self> {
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

    /// No message quotes the URL, which holds the password.
    pub fn parse(url: &str) -> Parsed<Self> {
        let url = reader::text(url)?;
        let (base, query) = url.split_once('?').unwrap_or((&url, ""));
        let (mut kept, mut verification, mut ca) = (Vec::new(), Verification::None, None);
        for parameter in query.split('&').filter(|it| !it.is_empty()) {
            match parameter.split_once('=').ok_or(EXAMPLE)? {
                ("sslmode", mode @ ("verify-ca" | "verify-full")) => {
                    verification =
                        if mode == "verify-ca" { Verification::Chain } else { Verification::Name };
                    kept.push("sslmode=require");
                }
                ("sslmode", "allow") | ("sslrootcert", "system") => {}
                ("sslrootcert", path) => {
                    ca = Some(Authority::File(
                        percent_decode_str(path).decode_utf8_lossy().as_ref().into(),
                    ))
                }
                (name, _) if FOREIGN_PARAMETERS.contains(&name) => {}
                _ => kept.push(parameter),
            }
        }
        let rest = ["postgres://", "postgresql://"]
            .iter()
            .find_map(|scheme| base.strip_prefix(scheme))
            .ok_or(EXAMPLE)?;
        // An `@` anywhere else would put a part of the password into the host's or the database's name.
        if rest.matches('@').count() > 1
            || rest.split_once('/').is_some_and(|(_, path)| path.contains('@'))
            || query.contains('@')
        {
            return Err(EXAMPLE.to_owned());
        }
        base.parse::<tokio_postgres::Config>().map_err(|_| EXAMPLE)?;
        let server = format!("{base}?{}", kept.join("&")).parse::<tokio_postgres::Config>();
        let mut server = server.map_err(|error| {
            format!("has a parameter that baygate cannot use: {}", crate::text::causes(&error))
        })?;
        if server.get_hosts().is_empty() {
            return Err(EXAMPLE.to_owned());
        } else if server.get_hosts().len() > 1 {
            server.target_session_attrs(tokio_postgres::config::TargetSessionAttrs::ReadWrite);
            server.connect_timeout(
                server.get_connect_timeout().copied().unwrap_or(Duration::from_secs(3)),
            );
        }
        if server.get_application_name().is_none() {
            server.application_name("baygate");
        }
        Ok(Self { server, verification, ca, schema: "baygate".to_owned() })
    }

    pub fn place(&self) -> String {
        let host = match self.server.get_hosts().first() {
            Some(Host::Tcp(name)) => name.clone(),
            Some(Host::Unix(path)) => path.display().to_string(),
            None => String::new(),
        };
        let (port, name) = (
            self.server.get_ports().first().unwrap_or(&5432),
            self.server.get_dbname().or(self.server.get_user()),
        );
        format!("PostgreSQL at {host}:{port}/{}", name.unwrap_or_default())
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.place())
    }
}
