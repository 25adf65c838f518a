//! The room on the store's volume and under `store.max_size`.
//!
//! Delivery, erasure and expiry need space too, so intake must leave them a reserve of two equal
//! parts. One stays free, for the log. The other is a file, which no other program can take, and
//! which is given up bit by bit when the volume is full all the same.

use std::{
    fs::File,
    io,
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed},
};

use rusqlite::{Connection, params};
use serde::Serialize;
use tracing::warn;

use crate::{
    event::Timestamp,
    store::{
        Db, Error, Result, Sql, Store,
        sqlite::{
            bodies::PAGE_SIZE,
            file::{self, DATABASE, WAL},
        },
    },
};

const RESERVE: &str = "reserve";
/// Each part of the reserve is an eighth of the capacity, up to this.
const MAX_PART: i64 = 64 << 20;
/// Space is low below a tenth of the capacity, up to this.
const MAX_LOW: i64 = 512 << 20;
/// What an event needs beside its content.
const OVERHEAD: i64 = 8 << 10;

pub struct Space {
    dir: PathBuf,
    max_size: i64,
    /// The volume's size or `store.max_size`, whichever is less.
    capacity: i64,
    /// The bytes that intake may still add.
    room: AtomicI64,
    is_volume_full: AtomicBool,
    /// Whether intake has found no room, even after giving up old content.
    is_refusing: AtomicBool,
}

#[derive(Clone, Debug, Serialize)]
pub struct SpaceStatus {
    /// What intake may still add before old content is given up.
    pub store_free_bytes: u64,
    pub store_low: bool,
    /// The delivered events whose content was given up early, in the life of the store, and when last.
    pub expired_early: u64,
    pub expired_early_at: Option<Timestamp>,
}

/// The size of the volume, and the bytes of it that this user can still take.
pub fn volume(dir: &Path) -> io::Result<(i64, i64)> {
    let stats = rustix::fs::statvfs(dir)?;
    let bytes = |blocks: u64| {
        i64::try_from(blocks.saturating_mul(stats.f_frsize)).unwrap_or(i64::MAX).min(1 << 60)
    };
    // Some network file systems do not say.
    Ok(if stats.f_blocks == 0 {
        (1 << 60, 1 << 60)
    } else {
        (bytes(stats.f_blocks), bytes(stats.f_bavail))
    })
}

impl Space {
    pub fn new(dir: &Path, max_size: Option<usize>) -> io::Result<Self> {
        let max_size = max_size.map_or(1 << 60, |size| size as i64);
        let (room, is_volume_full, is_refusing) = Default::default();
        let space = Self {
            dir: dir.to_owned(),
            max_size,
            capacity: volume(dir)?.0.min(max_size),
            room,
            is_volume_full,
            is_refusing,
        };
        space.release_if_needed()?;
        Ok(space)
    }

    fn part(&self) -> i64 {
        (self.capacity / 8).min(MAX_PART)
    }

    /// The most bytes of the log. Folding it into the database needs no more than the reserve has.
    pub fn max_log(&self) -> i64 {
        self.part() / 2
    }

    fn size_of(&self, name: &str) -> i64 {
        self.dir.join(name).metadata().map_or(0, |it| it.size() as i64)
    }

    fn reserve_file(&self) -> io::Result<File> {
        File::options()
            .create(true)
            .truncate(false)
            .write(true)
            .mode(0o600)
            .open(self.dir.join(RESERVE))
    }

    /// Returns the bytes that are then free on the volume, and those in the reserve file.
    fn release_if_needed(&self) -> io::Result<(i64, i64)> {
        let (free, held) = (volume(&self.dir)?.1, self.size_of(RESERVE));
        let released = (self.part() / 2 - free).max(held - self.part()).clamp(0, held);
        if released > 0 {
            self.reserve_file()?.set_len((held - released) as u64)?;
        }
        Ok((free + released, held - released))
    }

    /// Grows the reserve file again, as far as that leaves the log its room.
    pub fn refill(&self) -> io::Result<()> {
        let (free, held) = self.release_if_needed()?;
        let size = (free + held - self.part() * 3 / 4).min(self.part());
        if size > held {
            rustix::fs::fallocate(
                self.reserve_file()?,
                rustix::fs::FallocateFlags::empty(),
                0,
                size as u64,
            )?;
        }
        Ok(())
    }

    /// The writer calls this around each transaction.
    pub fn measure(&self, connection: &Connection) -> Sql<()> {
        let pages = |sql| connection.prepare_cached(sql)?.query_row([], |row| row.get::<_, i64>(0));
        let (size, unused) = (
            pages("PRAGMA page_count")? * PAGE_SIZE as i64,
            pages("PRAGMA freelist_count")? * PAGE_SIZE as i64,
        );
        // If the folder cannot be read, the next write says so.
        let Ok((free, held)) = self.release_if_needed() else { return Ok(()) };
        let (log, growth) = (self.size_of(WAL), (size - self.size_of(DATABASE)).max(0));
        let spare = free + held + log.min(self.part()) - growth - 2 * self.part();
        // Even a full volume has room in the file's unused pages, of which the other work needs some.
        let on_volume = spare.max(-self.part() / 64) + unused;
        let under_max_size = self.max_size - self.part() - log.max(self.part()) - (size - unused);
        self.room.store(on_volume.min(under_max_size), Relaxed);
        self.is_volume_full.store(spare < self.low_mark(), Relaxed);
        Ok(())
    }

    /// Takes room for a body of this size, if there is enough.
    pub fn take(&self, bytes: usize) -> bool {
        let needed = bytes as i64 + OVERHEAD;
        self.room
            .fetch_update(Relaxed, Relaxed, |room| (room >= needed).then_some(room - needed))
            .is_ok()
    }

    fn low_mark(&self) -> i64 {
        (self.capacity / 10).min(MAX_LOW)
    }

    pub fn is_volume_full(&self) -> bool {
        self.is_volume_full.load(Relaxed)
    }

    pub fn is_low(&self) -> bool {
        self.room.load(Relaxed) < self.low_mark()
    }

    pub fn is_refusing(&self) -> bool {
        self.is_refusing.load(Relaxed)
    }
}

impl Store {
    /// Takes room for new content. A new order matters more than replaying an old one, so this gives
    /// up the content of the oldest delivered events before it fails.
    pub async fn admit(&self, bytes: usize) -> Result<()> {
        let (space, mut is_measured) = (&self.0.space, false);
        while bytes > 0 && !space.take(bytes) {
            // The first turn only measures, since room may have come from outside.
            let may_drop = std::mem::replace(&mut is_measured, true);
            let dropped =
                self.write(move |db| if may_drop { db.expire_early() } else { Ok(true) }).await?;
            if !dropped && !space.take(bytes) {
                space.is_refusing.store(true, Relaxed);
                return Err(Error::Full);
            } else if !dropped {
                break;
            }
        }
        space.is_refusing.store(false, Relaxed);
        Ok(())
    }

    /// Whether a notification of this size could be stored. It is written and taken back, and no
    /// content is given up for it.
    pub async fn try_write(&self, bytes: usize) -> Result<()> {
        let has_history = self
            .write(|db| {
                db.value::<bool>(
                    "SELECT 1 FROM events WHERE settled_at NOT NULL AND gone IS NULL",
                    [],
                )
            })
            .await?;
        let has_room = self.0.space.take(bytes);
        self.0.space.is_refusing.store(!has_room && has_history.is_none(), Relaxed);
        let bytes = if has_room { bytes } else { has_history.map(|_| 1).ok_or(Error::Full)? };
        self.write(move |db| db.drop_unindexed(db.put_unindexed(None, &vec![b' '; bytes], &[])?))
            .await
    }

    /// For a server to call every second. It keeps the reserve, and the log short where space is low.
    pub async fn tend_space(&self) -> Result<()> {
        let space = &self.0.space;
        self.write(|_| Ok(())).await?;
        if space.is_low() && space.size_of(WAL) > space.max_log() {
            self.empty_log().await?;
        }
        match space.refill() {
            // Such a file system still has the free part of the reserve.
            Err(error) if error.kind() == io::ErrorKind::Unsupported => Ok(()),
            other => other.map_err(file::failed(&space.dir)),
        }
    }

    pub fn is_low_on_space(&self) -> bool {
        self.0.space.is_low()
    }
}

impl Db<'_> {
    /// False if no delivered event has content any more.
    fn expire_early(&self) -> Sql<bool> {
        let count = self.drop_oldest_bodies(self.now)?;
        if count > 0 {
            let last: Option<Timestamp> = self.meta("expired_early_at")?;
            if last.is_none_or(|time| time < self.ago(std::time::Duration::from_hours(1))) {
                warn!(
                    "space is short, so the content of the oldest delivered events is given up; make room, or raise `store.max_size`"
                );
            }
            let sql = "INSERT INTO meta VALUES ('expired_early', ?1), ('expired_early_at', ?2)
                       ON CONFLICT DO UPDATE SET value = iif(name = 'expired_early', value + ?1, ?2)";
            self.run(sql, params![count, self.now])?;
        }
        Ok(count > 0)
    }

    pub fn space_status(&self, space: &Space) -> Sql<SpaceStatus> {
        Ok(SpaceStatus {
            store_free_bytes: space.room.load(Relaxed).max(0) as u64,
            store_low: space.is_low(),
            expired_early: self.meta("expired_early")?.unwrap_or(0),
            expired_early_at: self.meta("expired_early_at")?,
        })
    }
}
