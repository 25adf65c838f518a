//! Syncing the write-ahead log. SQLite would do it within each commit, and no transaction could run meanwhile.

use std::{
    fs::File,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst},
};

use rusqlite::Connection;

use super::layout::{WAL, failed};
use crate::store::{Error, Progress, Result};

pub struct Log {
    path: PathBuf,
    /// SQLite holds no lock on this file, so closing it is harmless.
    file: File,
    /// It changes when another process commits, which may not have synced yet.
    data_version: AtomicI64,
    is_dirty: AtomicBool,
    /// After a sync has failed, the kernel calls the pages clean, and no later sync would write them.
    has_gap: AtomicBool,
}

impl Log {
    /// From now on `connection` commits without a sync. It still syncs around each checkpoint.
    pub fn take_over(connection: &Connection, dir: &Path) -> Result<Self> {
        connection.execute_batch("PRAGMA synchronous = NORMAL")?;
        let path = dir.join(WAL);
        let file = File::options().write(true).open(&path).map_err(failed(&path))?;
        // The log may be new.
        super::file::sync(dir)?;
        Ok(Self {
            path,
            file,
            data_version: 0.into(),
            is_dirty: true.into(),
            has_gap: false.into(),
        })
    }

    /// This follows each transaction.
    pub fn note(&self, connection: &Connection, has_changed: bool) -> Result<()> {
        self.is_dirty.fetch_or(has_changed, SeqCst);
        let version =
            connection.prepare_cached("PRAGMA data_version")?.query_row([], |row| row.get(0))?;
        self.is_dirty.fetch_or(self.data_version.swap(version, SeqCst) != version, SeqCst);
        Ok(())
    }

    /// `empty` moves the whole log into the database, which is the only way past a failed sync.
    pub fn sync(&self, empty: impl FnOnce() -> Result<Progress>) -> Result<()> {
        if self.has_gap.load(SeqCst) && empty()? == Progress::More {
            return Err(Error::Busy);
        }
        let synced = if self.is_dirty.swap(false, SeqCst) { self.file.sync_data() } else { Ok(()) };
        self.has_gap.store(synced.is_err(), SeqCst);
        synced.map_err(failed(&self.path))
    }
}
