//! Small event bodies, packed side by side.
//!
//! A padded row takes at least a page. A segment is one padded row that holds many bodies. It is
//! only ever written in place, and a dropped body is overwritten with zeros, so SQLite makes no copy.
//!
//! Space comes back only when a whole segment is empty. So each event type fills segments of its
//! own: events of one type tend to be delivered, and to expire, together.

use rusqlite::{MAIN_DB, blob::Blob};

use super::{
    layout::{LOCAL, OVERFLOW},
    statements::{OpenSegment, Session, Tail},
};
use crate::store::{Query, Result, params, sql::Statements};

/// The largest body that is packed, and the room in a type's first segment.
pub const MAX_PACKED: usize = 2 * OVERFLOW;
/// Each further segment has twice the room, up to this.
const MAX_ROOM: usize = 16 * OVERFLOW;

/// Where a body lies.
#[derive(Clone, Copy)]
struct Extent {
    segment: i64,
    start: usize,
    length: usize,
}

impl Session<'_> {
    /// `content` must be no longer than [`MAX_PACKED`].
    pub fn pack(&self, seq: i64, kind: &str, content: &[u8]) -> Result<()> {
        let mut tail = match self.tail.take() {
            Some(tail) if tail.kind == kind && tail.end() + content.len() <= tail.room => tail,
            other => {
                other.into_iter().try_for_each(|tail| self.write_out(tail))?;
                self.tail_for(kind, content.len())?
            }
        };
        self.run(
            "INSERT INTO extents (seq, segment, start, length) VALUES ($1, $2, $3, $4)",
            params![seq, tail.segment, tail.end(), content.len()],
        )?;
        tail.bytes.extend_from_slice(content);
        tail.bodies += 1;
        self.tail.set(Some(tail));
        Ok(())
    }

    /// An empty tail with room for `length` bytes.
    fn tail_for(&self, kind: &str, length: usize) -> Result<Tail> {
        let sql = "SELECT id, used, room FROM segments WHERE open_for = $1";
        let (segment, start, room) =
            match self.row(sql, params![kind], |row| <(_, usize, usize)>::try_from(row))? {
                Some(open @ (_, used, room)) if used + length <= room => open,
                full => {
                    let room = full.map_or(MAX_PACKED, |(_, _, room)| MAX_ROOM.min(2 * room));
                    (self.open_segment(kind, room)?, 0, room)
                }
            };
        Ok(Tail {
            kind: kind.to_owned(),
            segment,
            start,
            room,
            bytes: Vec::with_capacity(MAX_ROOM),
            bodies: 0,
        })
    }

    /// This must come before the commit.
    pub fn flush_tail(&self) -> Result<()> {
        self.tail.take().map_or(Ok(()), |tail| self.write_out(tail))
    }

    fn write_out(&self, tail: Tail) -> Result<()> {
        let sql = "UPDATE segments SET used = $1, bodies = bodies + $2 WHERE id = $3";
        self.run(sql, params![tail.end(), tail.bodies, tail.segment])?;
        self.with_blob(tail.segment, true, |blob| blob.write_at(&tail.bytes, LOCAL + tail.start))
    }

    fn open_segment(&self, kind: &str, room: usize) -> Result<i64> {
        self.run("UPDATE segments SET open_for = NULL WHERE open_for = $1", params![kind])?;
        self.run(
            "INSERT INTO segments (open_for, room, used, bodies) VALUES ( $1, $2, 0, 0)",
            params![kind, room],
        )?;
        let id = self.connection.last_insert_rowid();
        self.run(
            "INSERT INTO segment_bytes (id, bytes) VALUES ($1, zeroblob($2))",
            params![id, LOCAL + room],
        )?;
        Ok(id)
    }

    /// `None` if this body is not packed.
    pub fn unpack(&self, seq: i64) -> Result<Option<Vec<u8>>> {
        let Some(extent) = self.extent(seq)? else { return Ok(None) };
        let mut content = vec![0; extent.length];
        self.with_blob(extent.segment, false, |blob| {
            blob.read_at_exact(&mut content, LOCAL + extent.start)
        })?;
        Ok(Some(content))
    }

    /// Replaces a body where it lies. False if it is not packed, or if `content` is longer.
    pub fn repack(&self, seq: i64, content: &[u8]) -> Result<bool> {
        let Some(extent) = self.extent(seq)?.filter(|it| it.length >= content.len()) else {
            return Ok(false);
        };
        self.run("UPDATE extents SET length = $1 WHERE seq = $2", params![content.len(), seq])?;

        self.overwrite(extent, content).map(|()| true)
    }

    /// Overwrites a body and frees its place, if it is packed.
    pub fn release(&self, seq: i64) -> Result<()> {
        let Some(extent) = self.extent(seq)? else { return Ok(()) };
        self.run("DELETE FROM extents WHERE seq = $1", params![seq])?;
        let sql = "SELECT 1 FROM segments WHERE id = $1 AND bodies = 1 AND open_for IS NULL";
        if self.exists(sql, params![extent.segment])? {
            self.segment.take();
            self.run("DELETE FROM segments WHERE id = $1", params![extent.segment])?;
            self.run("DELETE FROM segment_bytes WHERE id = $1", params![extent.segment])?;
        } else {
            // An open segment that is empty is filled again from its start.
            let sql = "UPDATE segments SET bodies = bodies - 1, used = iif(bodies = 1, 0, used) WHERE id = $1";
            self.run(sql, params![extent.segment])?;
            self.overwrite(extent, &[])?;
        }
        Ok(())
    }

    fn extent(&self, seq: i64) -> Result<Option<Extent>> {
        self.flush_tail()?;
        self.row("SELECT segment, start, length FROM extents WHERE seq = $1", params![seq], |row| {
            Ok(Extent { segment: row.get(0)?, start: row.get(1)?, length: row.get(2)? })
        })
    }

    /// Puts `content` at the start of the extent, and zeros in the rest of it.
    fn overwrite(&self, extent: Extent, content: &[u8]) -> Result<()> {
        let mut bytes = content.to_vec();
        bytes.resize(extent.length, 0);
        self.with_blob(extent.segment, true, |blob| blob.write_at(&bytes, LOCAL + extent.start))
    }

    fn with_blob(
        &self,
        id: i64,
        is_writable: bool,
        work: impl FnOnce(&mut Blob) -> rusqlite::Result<()>,
    ) -> Result<()> {
        let mut segment = match self
            .segment
            .take()
            .filter(|it| it.id == id && (it.is_writable || !is_writable))
        {
            Some(open) => open,
            None => {
                let blob = self.connection.blob_open(
                    MAIN_DB,
                    c"segment_bytes",
                    c"bytes",
                    id,
                    !is_writable,
                )?;
                OpenSegment { id, is_writable, blob }
            }
        };
        work(&mut segment.blob)?;
        self.segment.set(Some(segment));
        Ok(())
    }
}
