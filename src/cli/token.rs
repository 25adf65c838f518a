//! `baygate token`, and the writing of `.env`.

use std::{fs, io, io::Write, os::unix::fs::MetadataExt, path::Path};

use anyhow::{Context, Result};

use super::{Global, terminal};
use crate::{
    config::{Invalid, Sources, dotenv, read_text, variable_of},
    secret::Secret,
};

pub const VERIFICATION_TOKEN: &str = "apps.default.commerce.verification_token";

/// Print a fresh verification token
#[derive(clap::Args)]
#[command(after_help = "Example:\n  baygate token --write")]
pub struct Args {
    /// Also store it in .env, in place of the one that is there
    #[arg(long)]
    write: bool,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<()> {
        let (token, name) = (Secret::random(), variable_of(VERIFICATION_TOKEN));
        if self.write {
            default_sources(global.config.as_deref())?;
            write_dotenv(&[(name.clone(), token.expose().to_owned())])?;
            terminal::tell(format_args!(
                "Stored in .env as {name}. Restart the gateway, then give it to eBay's portal."
            ));
        }
        Ok(terminal::say(token.expose())?)
    }
}

/// The settings, unless writing the default app's variables would add a second, broken app.
pub fn default_sources(file: Option<&Path>) -> Result<Sources, Invalid> {
    let sources = Sources::gather(file);
    if sources.lacks_default_app() {
        return Err(Invalid::because(
            "the settings have no app `default`; put what `baygate token` prints into your app's table",
        ));
    }
    Ok(sources)
}

/// Replaces the file in one step, by one that only its owner can read.
pub fn write_dotenv(variables: &[(String, String)]) -> Result<()> {
    let write = || {
        let path = fs::canonicalize(".env").unwrap_or("./.env".into());
        let old = match read_text(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
            other => other?,
        };
        let mut draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(Path::new(".")))?;
        if let Ok(old) = path.metadata() {
            std::os::unix::fs::fchown(&draft, Some(old.uid()), None)?;
            if old.mode() & 0o077 != 0 {
                terminal::tell(".env is now readable by its owner alone.");
            }
        }
        draft.write_all(dotenv::with(&old, variables).as_bytes())?;
        draft.as_file().sync_all()?;
        draft.persist(&path)?;
        io::Result::Ok(())
    };
    write().context("cannot write .env")
}
