//! Writing `.env` and `config.toml`, for `init` and `token`.

use std::{
    fs::File,
    io::{self, Write},
    os::unix::fs::MetadataExt,
    path::Path,
};

use anyhow::{Context, Result};

use super::terminal::tell;
use crate::config::{Invalid, Sources, dotenv, read_text};

/// Fails where the default app's variables would add a second, broken app.
pub fn require_default_app(sources: &Sources) -> Result<(), Invalid> {
    if sources.lacks_default_app() {
        return Err(Invalid::because(
            "the settings have no app `default`; put what `baygate token` prints into your app's table",
        ));
    }
    Ok(())
}

/// Sets these variables in a `.env` file, and leaves its other lines as they are.
pub fn write_dotenv(path: &Path, variables: &[(String, String)]) -> Result<()> {
    edit(path, |old| dotenv::with(old, variables))?;
    if path.metadata().is_ok_and(|file| file.mode() & 0o004 != 0) {
        let path = path.display();
        tell(format_args!(
            "warning: every user can read {path}, and it holds secrets. `chmod o-r {path}` ends that."
        ));
    }
    Ok(())
}

/// Rewrites a file, or creates one that only its owner can read.
///
/// Another program may share the file. It is overwritten in place, because only that keeps its
/// owner, group, mode and access lists. A copy of the new text stays behind if the write fails.
pub fn edit(path: &Path, change: impl FnOnce(&str) -> String) -> Result<()> {
    let write = || {
        let old = match read_text(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            other => Some(other?),
        };
        let text = change(old.as_deref().unwrap_or_default());
        let folder = path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(".".as_ref());
        let mut copy = tempfile::Builder::new().prefix(".baygate-").tempfile_in(folder)?;
        copy.write_all(text.as_bytes())?;
        copy.as_file().sync_all()?;
        if old.is_none() {
            copy.persist(path)?;
            return Ok(());
        }
        let mut file = File::options().write(true).open(path)?;
        let written = file.write_all(text.as_bytes());
        let written =
            written.and_then(|()| file.set_len(text.len() as u64)).and_then(|()| file.sync_all());
        copy.disable_cleanup(written.is_err());
        written.with_context(|| format!("its new text is in {}", copy.path().display()))
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
