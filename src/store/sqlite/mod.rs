//! The engine for one file on a local disk. `schema.sql` shows its tables.
//!
//! Any number of processes may have the file open. Only one of them serves.

mod bodies;
mod event_ids;
mod file;
mod layout;
mod log;
mod migration;
mod segments;
mod space;
mod statements;
mod tombstones;
mod user_index;

use std::{
    fs::File,
    io::ErrorKind,
    mem::ManuallyDrop,
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
    time::Duration,
};

use rusqlite::{Connection, TransactionBehavior};

use self::{
    file::Files,
    layout::{DATABASE, PAGE_SIZE, WAL, failed},
    log::Log,
    space::Space,
    statements::Session,
};
use super::{
    Access, Progress, Query, Result,
    engine::{Chore, Claim, Engine, Room, Work},
    params,
};
use crate::config::StoreSettings;

/// How long emptying the log waits for readers, while it holds up intake.
const READER_TIMEOUT: Duration = Duration::from_millis(5);

/// How often the log is copied beside the writer, before the writer stops for the rest.
const PASSES: usize = 2;

/// The fields are dropped in this order: the last connection to close folds the log into the database.
pub struct Sqlite {
    dir: PathBuf,
    readers: Mutex<Vec<Connection>>,
    /// This lock is fair, so upkeep gets its turn between two busy transactions.
    writer: tokio::sync::Mutex<Connection>,
    log: Log,
    files: Files,
    space: Space,
    /// It is locked for each checkpoint. It is never closed, since closing any
    /// descriptor of the database would drop the locks that SQLite has on it in this process.
    database_file: Mutex<Option<ManuallyDrop<File>>>,
    lock: Option<File>,
}

impl Sqlite {
    pub fn open(settings: &StoreSettings, access: Access) -> Result<Self> {
        let dir = settings.dir.clone();
        let (writer, space, lock) = file::open(&dir, settings.max_size, access)?;
        let (readers, database_file) = Default::default();
        Ok(Self {
            log: Log::take_over(&writer, &dir)?,
            files: Files::of(&dir),
            dir,
            readers,
            writer: writer.into(),
            space,
            database_file,
            lock,
        })
    }

    fn with_reader<T>(&self, work: impl FnOnce(&mut Connection) -> Result<T>) -> Result<T> {
        self.files.last_check()?;
        let idle = || self.readers.lock().unwrap_or_else(PoisonError::into_inner);
        let spare = idle().pop();
        let mut connection = spare.map_or_else(|| file::reader(&self.dir), Ok)?;
        let value = work(&mut connection);
        idle().push(connection);
        value
    }

    fn transact(
        &self,
        connection: &mut Connection,
        work: impl FnOnce(&Session) -> Result<()>,
    ) -> Result<bool> {
        self.files.check(connection)?;
        self.space.measure(connection)?;
        let changes = connection.total_changes();
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let session = Session::new(&transaction);
        let worked = work(&session).and_then(|()| session.flush_tail());
        drop(session);
        let committed = worked.and_then(|()| Ok(transaction.commit()?));
        let has_changed = connection.total_changes() != changes;
        self.log.note(connection, has_changed)?;
        if has_changed {
            // If this fails, so does the next transaction.
            let _ = self.space.measure(connection);
        }
        // Nothing is acknowledged that went into a file which a restart would not find.
        committed.and_then(|()| self.files.check(connection)).map(|()| has_changed)
    }

    /// A longer log makes for fewer writes, since a page that is in it twice is copied once.
    fn has_long_log(&self) -> Result<bool> {
        let (pages, copied): (i64, i64) = self.with_reader(|it| {
            Ok(it.query_row("PRAGMA wal_checkpoint(NOOP)", [], |row| {
                Ok((row.get(1)?, row.get(2)?))
            })?)
        })?;
        Ok(pages - copied >= self.space.max_log() / 2 / PAGE_SIZE as i64)
    }

    /// Moves the log into the database. The bulk is copied beside the writer, which then stops only for
    /// what has come meanwhile. SQLite's own checkpoint, in the writer, is the last resort.
    fn fold_log(&self, mode: &str) -> Result<Progress> {
        let checkpoint = |connection: &Connection, mode| {
            Ok(Progress::more_if(connection.query_row(
                &format!("PRAGMA wal_checkpoint({mode})"),
                [],
                |row| row.get(0),
            )?))
        };
        let path = self.dir.join(DATABASE);
        let mut file = self.database_file.lock().unwrap_or_else(PoisonError::into_inner);
        let file = match &mut *file {
            Some(open) => open,
            none => none.insert(ManuallyDrop::new(File::open(&path).map_err(failed(&path))?)),
        };
        // Each pass takes what came during the one before, and so leaves the writer far less.
        for _ in 0..PASSES {
            self.with_reader(|reader| checkpoint(reader, "PASSIVE"))?;
            // SQLite syncs only after a pass that has caught up, which would leave all of that to the writer.
            file.sync_data().map_err(failed(&path))?;
        }
        let mut writer = self.writer.blocking_lock();
        writer.busy_timeout(READER_TIMEOUT)?;
        let progress = checkpoint(&writer, mode);
        writer.busy_handler(Some(file::wait_for_other_process))?;
        progress
    }

    /// This also keeps the log short where space is low.
    fn keep_reserve(&self) -> Result<Progress> {
        self.write(&mut |_| Ok(()))?;
        if self.room().is_low && self.space.size_of(WAL) > self.space.max_log() {
            self.fold_log("TRUNCATE")?;
        }
        match self.space.refill() {
            // Such a file system still has the free part of the reserve.
            Err(error) if error.kind() != ErrorKind::Unsupported => Err(failed(&self.dir)(error)),
            _ => Ok(Progress::Done),
        }
    }

    /// Shortens the file by some pages, unless few are free: new events will soon fill those. What the
    /// file gave back to a full volume, another program might take.
    fn shrink(&self) -> Result<Progress> {
        let sql = "SELECT 1 FROM pragma_freelist_count, pragma_page_count WHERE freelist_count > max(page_count / 10, 128)";
        let mut is_sparse = false;
        self.write(&mut |transaction| {
            is_sparse = !self.space.is_volume_full() && transaction.exists(sql, params![])?;
            if is_sparse {
                transaction.rows("PRAGMA incremental_vacuum(128)", params![], |_| Ok(()))?;
            }
            Ok(())
        })?;
        Ok(Progress::more_if(is_sparse))
    }
}

impl Engine for Sqlite {
    fn write(&self, work: Work) -> Result<bool> {
        self.transact(&mut self.writer.blocking_lock(), |session| work(session))
    }

    fn sync(&self) -> Result<()> {
        self.log.sync(|| self.fold_log("TRUNCATE"))
    }

    fn read(&self, work: Work) -> Result<()> {
        self.with_reader(|reader| work(&Session::new(&*reader.transaction()?)))
    }

    fn maintain(&self, chore: Chore) -> Result<Progress> {
        match chore {
            Chore::Checkpoint if self.has_long_log()? => self.fold_log("PASSIVE"),
            Chore::Checkpoint => Ok(Progress::Done),
            Chore::KeepReserve => self.keep_reserve(),
            Chore::Shrink => self.shrink(),
            Chore::Scrub => self.fold_log("TRUNCATE"),
        }
    }

    fn take_room(&self, bytes: usize, claim: Claim) -> bool {
        self.space.take(bytes, claim)
    }

    fn room(&self) -> Room {
        self.space.room()
    }

    fn bytes(&self) -> Result<u64> {
        Ok((self.space.size_of(DATABASE) + self.space.size_of(WAL)) as u64)
    }

    fn is_served(&self) -> Result<bool> {
        Ok(self.lock.is_some() || file::is_locked(&self.dir))
    }

    fn backup(&self, target: &Path) -> Result<u64> {
        self.with_reader(|reader| file::back_up(reader, target))
    }

    fn check_integrity(&self) -> Result<Option<String>> {
        let problem = self
            .with_reader(|reader| Session::new(reader).value("PRAGMA quick_check(1)", params![]))?;
        Ok(problem.filter(|it: &String| it != "ok"))
    }
}

#[cfg(test)]
impl Sqlite {
    /// Runs a test in one transaction on a new store. Returns its closed folder too.
    fn try_out<T>(test: impl FnOnce(&Session) -> Result<T>) -> (tempfile::TempDir, T) {
        let (dir, mut value) = (tempfile::tempdir().unwrap(), None);
        let sqlite = Self::open(
            &StoreSettings { dir: dir.path().into(), ..Default::default() },
            Access::Create,
        )
        .unwrap();
        sqlite
            .transact(&mut sqlite.writer.blocking_lock(), |session| {
                test(session).map(|it| value = Some(it))
            })
            .unwrap();
        (dir, value.unwrap())
    }
}
