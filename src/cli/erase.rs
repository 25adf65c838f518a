//! `baygate erase`.

use std::{
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::{
    Global,
    paging::pages,
    terminal::{self, clock},
};
use crate::{
    config::{Config, Invalid},
    event::Timestamp,
    notification::privacy::{ErasedUser, Owner, UserHash},
    operator::ErasureCheck,
    store::{Access, Cause, Erasure, Page, Progress, Store, Tombstone},
    text,
};

/// About ten million hashes.
const MAX_IMPORT: u64 = 1 << 30;

/// Erase one user by hand, list or check the erasures, or carry them to another store
#[derive(clap::Args)]
#[command(after_help = "\
Give every identifier that you know. SOAP events name a user by username, and some JSON events only by id.

Examples:
  baygate erase a_buyer b4Kd9vTn1cE
  baygate erase --list
  echo '{\"users\": [{\"username\": \"a_buyer\"}]}' | baygate erase --check
  baygate erase --export > erasures.jsonl
  baygate erase --import erasures.jsonl")]
#[command(group = clap::ArgGroup::new("action").required(true).args(["identifiers", "list", "check", "export", "import"]))]
pub struct Args {
    /// The user's username, user id and EIAS token
    #[arg(value_name = "IDENTIFIER")]
    identifiers: Vec<String>,
    /// Any app in the user's environment. Needed if you have both production and sandbox apps
    #[arg(long)]
    app: Option<String>,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
    /// List the erasures, the newest first
    #[arg(long)]
    list: bool,
    /// Say which of up to 1,000 users were erased in the last 30 days [default: read them from stdin]
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "-")]
    check: Option<PathBuf>,
    /// Print the erasures of the last 30 days as hashes
    #[arg(long)]
    export: bool,
    /// Apply what --export has printed, after a restore or on a new gateway. - reads stdin
    #[arg(long, value_name = "FILE")]
    import: Option<PathBuf>,
    /// How many to list; 0 for all
    #[arg(long, short = 'n', default_value_t = 50)]
    limit: usize,
}

/// One line of an export.
#[derive(Serialize, Deserialize)]
struct Line {
    at: Timestamp,
    hash: String,
    /// For a username, the hashes of the user id and the EIAS token that it belonged to.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    owner: String,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let config = global.config()?;
        let tombstones = self.import.as_deref().map(read_export).transpose()?;
        let store = Store::open(
            &config.store,
            if tombstones.is_some() { Access::Create } else { Access::Existing },
        )?;
        let print = |rows: &[Erasure]| {
            let head =
                ["id", "at", "cause", "erased", "redacted", "refusals", "sellers", "deletion"];
            global.list(rows, "Nobody has been erased.", head, |erasure| {
                [
                    erasure.id.to_string(),
                    clock(erasure.at),
                    erasure.cause.as_str().to_owned(),
                    erasure.events_erased.to_string(),
                    erasure.events_redacted.to_string(),
                    erasure.unverified_erased.to_string(),
                    erasure.sellers_erased.to_string(),
                    erasure.event_id.clone().unwrap_or("-".to_owned()),
                ]
            })
        };
        if self.list {
            return pages(self.limit, async |page| store.erasures(page).await, |row| row.id, print)
                .await;
        } else if self.export {
            return export(&store).await;
        } else if let Some(path) = &self.check {
            let request = read(path, ErasureCheck::MAX_BYTES as u64, "1 MiB")?;
            let users = ErasureCheck::parse(&request).map_err(Invalid::because)?;
            let environment = config.environment(self.app.as_deref())?;
            return terminal::say_json(&ErasureCheck::of(&store, environment, &users).await?);
        }
        let id = match tombstones {
            Some(tombstones) => store.import_tombstones(&tombstones).await?,
            None => store.erase(vec![self.confirmed_user(&config)?], Cause::Operator).await?,
        };
        if store.scrub().await? == Progress::More {
            terminal::tell(
                "Another process is reading the store. The last bytes are erased when it has finished.",
            );
        }
        print(&store.erasures(Page { before: id + 1, limit: 1 }).await?)
    }

    fn confirmed_user(&self, config: &Config) -> Result<ErasedUser> {
        let environment = config.environment(self.app.as_deref())?;
        let user: Option<_> =
            self.identifiers.iter().map(|it| UserHash::of(environment, it)).collect();
        let user = user.context(Invalid::because("an identifier is empty or too long"))?;
        terminal::confirm(
            format_args!("Erase this {environment} user permanently, on every gateway?"),
            self.yes,
        )?;
        Ok(ErasedUser::known_by(user))
    }
}

async fn export(store: &Store) -> Result<()> {
    let mut page = store.tombstones(None).await?;
    while let Some(&last) = page.last() {
        for Tombstone { hash, owner, at } in page {
            terminal::say_json(&Line {
                at,
                hash: hash.to_hex(),
                owner: hex::encode(owner.pack()),
            })?;
        }
        page = store.tombstones(Some(last)).await?;
    }
    Ok(())
}

/// `-` is stdin.
fn read(path: &Path, most: u64, in_words: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let file = std::fs::File::open(if path == "-" { Path::new("/dev/stdin") } else { path });
    (file.and_then(|it| it.take(most + 1).read_to_end(&mut bytes)))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        bytes.len() as u64 <= most,
        Invalid::because(format_args!("the file is larger than {in_words}; split it"))
    );
    Ok(bytes)
}

/// Nothing is applied unless every line can be read.
fn read_export(path: &Path) -> Result<Vec<Tombstone>> {
    let bytes = read(path, MAX_IMPORT, "1 GiB")?;
    let parse = |text: &str| {
        let Line { at, hash, owner } = serde_json::from_str(text).ok()?;
        let owner = hex::decode(owner).ok().filter(|bytes| matches!(bytes.len(), 0 | 16))?;
        Some(Tombstone {
            hash: UserHash::from_hex(&hash).filter(|_| hash.len() == 16)?,
            owner: Owner::unpack(&owner),
            at,
        })
    };
    let text = text::decode(&bytes, None)?;
    let lines = text.split(['\n', '\r']).filter(|line| !line.trim().is_empty()).zip(1..);
    let wrong = |number| {
        Invalid::because(format_args!(
            "entry {number} of {} is not from `baygate erase --export`; nothing was imported",
            path.display()
        ))
    };
    Ok(lines
        .map(|(line, number)| parse(line).ok_or_else(|| wrong(number)))
        .collect::<Result<_, _>>()?)
}
