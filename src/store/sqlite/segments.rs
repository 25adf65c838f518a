//! Small event bodies, packed side by side.
//!
//! A padded row takes at least a page. A segment is one padded row that holds many bodies. It is
//! only ever written in place, and a dropped body is overwritten with zeros, so SQLite makes no copy.
//!
//! Space comes back only when a whole segment is empty. So each event type fills segments of its
//! own: events of one type tend to be delivered, and to expire, together.

use rusqlite::{MAIN_DB, blob::Blob};

use super::{
    layout::{LOCAL, OVERFLOW, PAGE_SIZE},
    statements::Session,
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
        let (sql, length) =
            ("SELECT id, used, room FROM segments WHERE open_for = ?", content.len());
        let (segment, start) =
            match self.row(sql, params![kind], |row| <(_, usize, usize)>::try_from(row))? {
                Some((id, used, room)) if used + length <= room => (id, used),
                full => {
                    let room = full.map_or(MAX_PACKED, |(_, _, room)| MAX_ROOM.min(2 * room));
                    (self.open_segment(kind, room)?, 0)
                }
            };
        let sql = "UPDATE segments SET used = ?, bodies = bodies + 1 WHERE id = ?";
        self.run(sql, params![start + length, segment])?;
        self.run("INSERT INTO extents VALUES (?, ?, ?, ?)", params![seq, segment, start, length])?;
        self.overwrite(Extent { segment, start, length }, content)
    }

    fn open_segment(&self, kind: &str, room: usize) -> Result<i64> {
        self.run("UPDATE segments SET open_for = NULL WHERE open_for = ?", params![kind])?;
        self.run("INSERT INTO segments VALUES (NULL, ?, ?, 0, 0)", params![kind, room])?;
        let id = self.connection.last_insert_rowid();
        self.run("INSERT INTO segment_bytes VALUES (?, zeroblob(?))", params![id, LOCAL + room])?;
        Ok(id)
    }

    /// `None` if this body is not packed.
    pub fn unpack(&self, seq: i64) -> Result<Option<Vec<u8>>> {
        let Some(extent) = self.extent(seq)? else { return Ok(None) };
        let mut content = vec![0; extent.length];
        self.blob(extent.segment, true)?.read_at_exact(&mut content, LOCAL + extent.start)?;
        Ok(Some(content))
    }

    /// Replaces a body where it lies. False if it is not packed, or if `content` is longer.
    pub fn repack(&self, seq: i64, content: &[u8]) -> Result<bool> {
        let Some(extent) = self.extent(seq)?.filter(|it| it.length >= content.len()) else {
            return Ok(false);
        };
        self.run("UPDATE extents SET length = ? WHERE seq = ?", params![content.len(), seq])?;
        self.count_dropped(extent.length + PAGE_SIZE);
        self.overwrite(extent, content).map(|()| true)
    }

    /// Overwrites a body and frees its place. False if it is not packed.
    pub fn release(&self, seq: i64) -> Result<bool> {
        let Some(extent) = self.extent(seq)? else { return Ok(false) };
        self.run("DELETE FROM extents WHERE seq = ?", params![seq])?;
        let sql = "SELECT room FROM segments WHERE id = ? AND bodies = 1 AND open_for IS NULL";
        if let Some(room) = self.value(sql, params![extent.segment])? {
            self.count_dropped(room);
            self.run("DELETE FROM segments WHERE id = ?", params![extent.segment])?;
            self.run("DELETE FROM segment_bytes WHERE id = ?", params![extent.segment])?;
        } else {
            self.count_dropped(extent.length + PAGE_SIZE);
            // An open segment that is empty is filled again from its start.
            let sql = "UPDATE segments SET bodies = bodies - 1, used = iif(bodies = 1, 0, used) WHERE id = ?";
            self.run(sql, params![extent.segment])?;
            self.overwrite(extent, &[])?;
        }
        Ok(true)
    }

    fn extent(&self, seq: i64) -> Result<Option<Extent>> {
        self.row("SELECT segment, start, length FROM extents WHERE seq = ?", params![seq], |row| {
            Ok(Extent { segment: row.get(0)?, start: row.get(1)?, length: row.get(2)? })
        })
    }

    /// Puts `content` at the start of the extent, and zeros in the rest of it.
    fn overwrite(&self, extent: Extent, content: &[u8]) -> Result<()> {
        let mut bytes = content.to_vec();
        bytes.resize(extent.length, 0);
        let mut blob = self.blob(extent.segment, false)?;
        blob.write_at(&bytes, LOCAL + extent.start)?;
        Ok(blob.close()?)
    }

    fn blob(&self, segment: i64, is_read_only: bool) -> Result<Blob<'_>> {
        Ok(self.connection.blob_open(MAIN_DB, c"segment_bytes", c"bytes", segment, is_read_only)?)
    }
}
