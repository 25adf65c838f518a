//! The table `[store]`.

use std::{path::PathBuf, time::Duration};

use bytesize::ByteSize;

use super::{
    Database,
    reader::{Table, duration, size},
};
use crate::secret::Secret;

const DAY: Duration = Duration::from_hours(24);

#[derive(Clone, Debug, Default)]
pub struct StoreSettings {
    pub dir: PathBuf,
    /// Where this is set, the store is there and not in `dir`.
    pub database: Option<Database>,
    pub retention: Duration,
    /// How long an erasure's record is kept.
    pub audit_retention: Duration,
    pub max_size: Option<usize>,
    /// Encrypts sellers' tokens. The previous key only decrypts them.
    pub key: Option<Secret>,
    pub previous_key: Option<Secret>,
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
            retention: table.get("retention", duration(0)).unwrap_or(7 * DAY),
            audit_retention: table.get("audit_retention", duration(1)).unwrap_or(3 * 365 * DAY),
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
