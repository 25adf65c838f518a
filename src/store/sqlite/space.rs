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

use rusqlite::Connection;

use super::layout::{DATABASE, PAGE_SIZE, WAL};
use crate::store::{
    Result,
    engine::{Claim, Room},
};

const RESERVE: &str = "reserve";
/// Each part of the reserve is an eighth of the capacity, up to this.
const MAX_PART: i64 = 64 << 20;
/// Space is low below a tenth of the capacity, up to this.
const MAX_LOW: i64 = 512 << 20;
/// Held notifications have a 32nd of the capacity to themselves, up to this.
const MAX_HELD: i64 = 128 << 20;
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
    /// What is left of the share for held notifications. It is not part of `room`.
    room_to_hold: AtomicI64,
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
        let (room, is_volume_full, room_to_hold) = Default::default();
        let space = Self {
            dir: dir.to_owned(),
            max_size,
            capacity: volume(dir)?.0.min(max_size),
            room,
            is_volume_full,
            room_to_hold,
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

    pub fn size_of(&self, name: &str) -> i64 {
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
    pub fn measure(&self, connection: &Connection) -> Result<()> {
        let number =
            |sql| connection.prepare_cached(sql)?.query_row([], |row| row.get::<_, i64>(0));
        let (size, unused) = (
            number("PRAGMA page_count")? * PAGE_SIZE as i64,
            number("PRAGMA freelist_count")? * PAGE_SIZE as i64,
        );
        // If the folder cannot be read, the next write says so.
        let Ok((free, held)) = self.release_if_needed() else { return Ok(()) };
        let (log, growth) = (self.size_of(WAL), (size - self.size_of(DATABASE)).max(0));
        let spare = free + held + log.min(self.part()) - growth - 2 * self.part();
        // Even a full volume has room in the file's unused pages, of which the other work needs some.
        let on_volume = spare.max(-self.part() / 64) + unused;
        let under_max_size = self.max_size - self.part() - log.max(self.part()) - (size - unused);
        let sql = "SELECT coalesce(sum(bytes + count * 4096), 0) FROM unverified_totals WHERE reason = 'held'";
        let (room, to_hold) = (
            on_volume.min(under_max_size),
            ((self.capacity / 32).min(MAX_HELD) - number(sql)?).max(0),
        );
        self.room.store(room - to_hold, Relaxed);
        self.room_to_hold.store(to_hold.min(room), Relaxed);
        self.is_volume_full.store(spare < self.low_mark(), Relaxed);
        Ok(())
    }

    /// Takes room for a body of this size, if there is enough.
    pub fn take(&self, bytes: usize, claim: Claim) -> bool {
        let needed = bytes as i64 + OVERHEAD;
        let take_from = |room: &AtomicI64, keep: i64| {
            room.fetch_update(Relaxed, Relaxed, |room| {
                (room - needed >= keep).then_some(room - needed)
            })
            .is_ok()
        };
        match claim {
            Claim::Ordinary => take_from(&self.room, 0),
            // Only a raised `limits.held_bytes` can outgrow the largest share.
            Claim::Held => {
                take_from(&self.room_to_hold, 0)
                    || (self.capacity / 32 > MAX_HELD && take_from(&self.room, 4 * MAX_LOW))
            }
        }
    }

    fn low_mark(&self) -> i64 {
        (self.capacity / 10).min(MAX_LOW)
    }

    pub fn is_volume_full(&self) -> bool {
        self.is_volume_full.load(Relaxed)
    }

    pub fn room(&self) -> Room {
        let room = self.room.load(Relaxed);
        Room { free_bytes: Some(room.max(0) as u64), is_low: room < self.low_mark() }
    }
}
