//! The files under `store.dir`: creating, checking, locking and copying them.

use std::{
    fs::{self, DirBuilder, File, Permissions, TryLockError},
    io,
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use rusqlite::{
    Connection, ErrorCode, OpenFlags,
    backup::{Backup, StepResult},
    config::DbConfig,
};

use super::{
    layout::{DATABASE, PAGE_SIZE, SHM, WAL, failed},
    migration::{self, MIGRATIONS},
    space::Space,
};
use crate::store::{Access, Error, Result, restore::RESTORED};

const LOCK: &str = "serve.lock";
const APPLICATION_ID: i32 = i32::from_be_bytes(*b"bayg");

/// Notices when the files that SQLite has open are no longer those in the folder.
pub struct Files {
    dir: PathBuf,
    inodes: [Option<(u64, u64)>; 3],
    are_replaced: AtomicBool,
}

impl Files {
    pub fn of(dir: &Path) -> Self {
        Self { dir: dir.to_owned(), inodes: Self::inodes(dir), are_replaced: false.into() }
    }

    fn inodes(dir: &Path) -> [Option<(u64, u64)>; 3] {
        [DATABASE, WAL, SHM]
            .map(|name| dir.join(name).metadata().ok().map(|it| (it.dev(), it.ino())))
    }

    pub fn check(&self, connection: &Connection) -> Result<()> {
        if Self::inodes(&self.dir) != self.inodes && !self.are_replaced.swap(true, Relaxed) {
            // A deleted log can still be read here, so this saves what it has into the database.
            let _ = connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)");
        }
        self.last_check()
    }

    pub fn last_check(&self) -> Result<()> {
        if self.are_replaced.load(Relaxed) {
            Err(Error::Replaced(self.dir.clone()))
        } else {
            Ok(())
        }
    }
}

/// The writer's connection, the store's space, and for a server the lock that it must hold.
pub fn open(
    dir: &Path,
    max_size: Option<usize>,
    access: Access,
) -> Result<(Connection, Space, Option<File>)> {
    let path = dir.join(DATABASE);
    let damaged = |why: &str| Error::Damaged(path.clone(), why.to_owned());
    if !path.try_exists().map_err(failed(dir))? {
        if dir.join(WAL).metadata().is_ok_and(|wal| wal.len() > 0) {
            return Err(damaged("only its log is there"));
        } else if matches!(access, Access::Existing | Access::Move) {
            return Err(Error::Missing(dir.to_owned()));
        }
        create(dir)?;
    }
    // Closing any descriptor of the file would drop SQLite's locks, so it is opened only by SQLite.
    let metadata = path.metadata().map_err(failed(&path))?;
    // SQLite would take an empty file for a new database, and delete the log beside it.
    if metadata.len() == 0 {
        return Err(damaged("it is empty"));
    }
    let lock =
        matches!(access, Access::Serve | Access::Move).then(|| take_lock(dir)).transpose()?;
    // On a full volume, even opening needs some of the reserve.
    let space = Space::new(dir, max_size).map_err(failed(dir))?;
    let mut connection = connect(&path)?;
    // Until it is known to be ours, not even closing may write to it.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    let format = match identify(&connection) {
        Ok((APPLICATION_ID, format)) if format <= MIGRATIONS.len() => format,
        Ok((APPLICATION_ID, format)) => return Err(Error::Newer(path, format)),
        Ok(_) => return Err(damaged("it is another program's database")),
        Err(error) => {
            return Err(match error.sqlite_error_code() {
                Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt) => {
                    damaged(&error.to_string())
                }
                _ => failed(&path)(io::Error::other(error)),
            });
        }
    };
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
    for name in [DATABASE, WAL, SHM] {
        let file = dir.join(name);
        if file.metadata().is_ok_and(|it| it.permissions().mode() & 0o077 != 0) {
            fs::set_permissions(&file, Permissions::from_mode(0o600)).map_err(failed(&file))?;
        }
    }
    let (log_bytes, log_pages) = (space.max_log(), space.max_log() / PAGE_SIZE as i64);
    connection.execute_batch(&format!(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
         PRAGMA secure_delete = ON; PRAGMA cache_size = -2048;
         PRAGMA wal_autocheckpoint = {log_pages}; PRAGMA journal_size_limit = {log_bytes};"
    ))?;
    if format < MIGRATIONS.len() {
        // An older server must not have the format changed under it.
        let _alone = lock.is_none().then(|| take_lock(dir)).transpose()?;
        migration::upgrade(&mut connection, format, dir)?;
    }
    space.measure(&connection)?;
    Ok((connection, space, lock))
}

pub fn reader(dir: &Path) -> Result<Connection> {
    let connection = connect(&dir.join(DATABASE))?;
    connection.execute_batch(
        "PRAGMA query_only = ON; PRAGMA fullfsync = ON; PRAGMA cache_size = -512;",
    )?;
    Ok(connection)
}

fn connect(path: &Path) -> Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let mut connection = Connection::open_with_flags(path, flags)
        .map_err(|error| failed(path)(io::Error::other(error)))?;
    connection.busy_handler(Some(wait_for_other_process))?;
    connection.set_prepared_statement_cache_capacity(200);
    rusqlite::vtab::array::load_module(&connection)?;
    // Otherwise SQLite compiles a statement with a range or a limit again for each new value.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    Ok(connection)
}

/// SQLite's own handler backs off to 100 ms, and would starve beside a busy server.
pub fn wait_for_other_process(attempts: i32) -> bool {
    thread::sleep(Duration::from_micros(500));
    attempts < 10_000
}

/// The application id and the format. Reading the schema as well shows most damage.
fn identify(connection: &Connection) -> rusqlite::Result<(i32, usize)> {
    // Sorting must not spill personal data into a temporary file.
    connection.execute_batch("PRAGMA temp_store = MEMORY")?;
    let sql = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
               FROM pragma_application_id, pragma_user_version";
    connection.query_row(sql, [], |row| Ok((row.get(0)?, row.get(1)?)))
}

/// The store appears whole or not at all, so whatever is there and cannot be read is damage.
fn create(dir: &Path) -> Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(dir).map_err(failed(dir))?;
    let draft = tempfile::NamedTempFile::new_in(dir).map_err(failed(dir))?.into_temp_path();
    let mut connection = connect(&draft)?;
    connection.execute_batch(&format!(
        "PRAGMA page_size = {PAGE_SIZE}; PRAGMA auto_vacuum = INCREMENTAL;
         PRAGMA application_id = {APPLICATION_ID};"
    ))?;
    migration::migrate(&mut connection, MIGRATIONS, drop)?;
    connection.execute_batch("PRAGMA journal_mode = WAL")?;
    drop(connection);
    match draft.persist_noclobber(dir.join(DATABASE)) {
        Err(raced) if raced.error.kind() == io::ErrorKind::AlreadyExists => {}
        other => other.map_err(|it| failed(dir)(it.error))?,
    }
    // The folder is new too, so its own entry needs a sync. Its parent may not be ours to read.
    let _ = sync(&dir.join(".."));
    sync(dir)
}

pub fn sync(path: &Path) -> Result<()> {
    File::open(path).and_then(|file| file.sync_all()).map_err(failed(path))
}

fn take_lock(dir: &Path) -> Result<File> {
    let path = dir.join(LOCK);
    let file = File::options().create(true).append(true).mode(0o600).open(&path);
    let file = file.map_err(failed(&path))?;
    // `status` holds the lock for a moment to see whether a server does.
    for _ in 0..50 {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) => thread::sleep(Duration::from_millis(10)),
            Err(TryLockError::Error(error)) => return Err(failed(&path)(error)),
        }
    }
    Err(Error::Locked(dir.to_owned()))
}

pub fn is_locked(dir: &Path) -> bool {
    File::open(dir.join(LOCK))
        .is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

pub fn back_up(source: &Connection, target: &Path) -> Result<u64> {
    let path = target.join(DATABASE);
    if [&path, &target.join(WAL)].iter().any(|file| file.exists()) {
        return Err(failed(&path)(io::ErrorKind::AlreadyExists.into()));
    }
    DirBuilder::new().recursive(true).mode(0o700).create(target).map_err(failed(target))?;
    let draft = tempfile::NamedTempFile::new_in(target).map_err(failed(target))?.into_temp_path();
    let (mut copy, started_at) = (connect(&draft)?, chrono::Utc::now().timestamp_millis());
    // One step, so one snapshot. A copy in several would start again at every write.
    if !matches!(Backup::new(source, &mut copy)?.step(-1)?, StepResult::Done) {
        return Err(failed(target)(io::Error::other("the store is busy; try again")));
    }
    copy.execute("INSERT OR IGNORE INTO meta VALUES (?1, ?2)", (RESTORED, started_at))?;
    copy.close().map_err(|(_, error)| error)?;
    sync(&draft)?;
    draft.persist_noclobber(&path).map_err(|it| failed(&path)(it.error))?;
    sync(target)?;
    Ok(path.metadata().map_err(failed(&path))?.len())
}
