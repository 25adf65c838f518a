//! The seam between what is kept and the database that keeps it. An engine's calls block.

use std::path::Path;

use uuid::Uuid;

use super::{
    error::Result,
    sql::{Pending, Statements},
};
use crate::{
    event::Timestamp,
    notification::privacy::{ErasedUser, UserHash},
};

pub type Work<'a> = &'a mut dyn FnMut(&dyn Transaction) -> Result<()>;

pub trait Engine: Send + Sync {
    /// Runs `work` while no other process writes, and commits it. Returns whether it changed anything.
    fn write(&self, work: Work) -> Result<bool>;
    /// The same, but a write with the other narrow scope may run meanwhile.
    fn write_within(&self, _: Scope, work: Work) -> Result<bool> {
        self.write(work)
    }
    /// Makes durable all that a write has seen or done so far, unless its commit has done that.
    fn sync(&self) -> Result<()> {
        Ok(())
    }
    /// Runs `work` on a snapshot.
    fn read(&self, work: Work) -> Result<()>;
    fn maintain(&self, chore: Chore) -> Result<Progress>;
    /// Takes room for new content, if there is enough.
    fn take_room(&self, bytes: usize, claim: Claim) -> bool;
    fn room(&self) -> Room;
    fn bytes(&self) -> Result<u64>;
    /// Whether a `serve` has this store, in this process or another.
    fn is_served(&self) -> Result<bool>;
    /// On a shared store, renews a gateway's leases. The answer is JSON. It lists the gateways and their
    /// leases only if their digest is not `known`.
    fn heartbeat(&self, _gateway: &str, _profile: &str, _known: &str) -> Result<Option<String>> {
        Ok(None)
    }
    /// Copies one moment of the store into the folder `target`, and returns the size of the copy.
    fn backup(&self, target: &Path) -> Result<u64>;
    /// Why the data is not safe there, if the database knows a reason. This may read all of it.
    fn check_integrity(&self) -> Result<Option<String>>;
}

/// What a write may change. Neither of the two narrow ones changes anything that the other relies on.
#[derive(Clone, Copy)]
pub enum Scope {
    Everything,
    /// It only stores new events.
    Inserts,
    /// It only records the outcomes of deliveries.
    Outcomes,
}

pub trait Transaction: Statements + Bodies + UserIndex + EventIds + Tombstones {}

impl<T: Statements + Bodies + UserIndex + EventIds + Tombstones> Transaction for T {}

/// One of many small bodies of a kind, such as an event's type.
pub struct NewBody<'a> {
    pub kind: &'a str,
    pub content: &'a [u8],
    pub users: &'a [UserHash],
}

/// Where every personal byte is. A body's `seq` is also that of the row that owns it, and grows with
/// each new body. `users` are those whom it names, but only [`UserIndex`] finds it by them.
pub trait Bodies {
    /// Under a new `seq`, unless one is given. Its content can be read as `bodies.content`.
    fn put_body(&self, seq: Option<i64>, content: &[u8], users: &[UserHash]) -> Result<i64>;
    /// Only [`bodies`](Self::bodies) can read these.
    fn put_packed_bodies(&self, bodies: &[NewBody]) -> Result<Vec<i64>>;
    fn replace_body(&self, seq: i64, content: &[u8], users: &[UserHash]) -> Result<()>;
    /// The first of these, up to the one with which they reach `bytes`.
    fn bodies(&self, seqs: &[i64], bytes: usize) -> Result<Vec<Option<Vec<u8>>>>;
    fn drop_unindexed(&self, seqs: &[i64]) -> Result<()>;
    /// How many of these, from the first, one transaction may drop or replace. At least one.
    fn droppable(&self, seqs: &[i64]) -> Result<usize>;
    /// Asks for [`Chore::Scrub`], because something personal has been deleted.
    fn want_scrub(&self) -> Result<()>;
}

/// A body's `seq`, and a hash by which it is found.
pub type IndexEntry = (i64, UserHash);

/// Finds bodies by the users whom they name, and by search terms.
pub trait UserIndex {
    /// The entries of one body come together.
    fn index(&self, entries: &[IndexEntry]) -> Result<()>;
    fn unindex(&self, entries: &[IndexEntry]) -> Result<()>;
    /// For each of the hashes, its last `limit` entries up to `last_seq`, in no order.
    fn naming(
        &self,
        hashes: &[UserHash],
        last_seq: i64,
        limit: usize,
    ) -> Result<Pending<IndexEntry>>;
    /// Conditions that split `user_index (hash, seq)` into parts. Within one, a hash's rows are in the order of `seq`.
    fn index_parts(&self) -> &'static [&'static str];
}

pub trait EventIds {
    /// Those that are known, each with its event's `seq`.
    fn seqs_of(&self, ids: &[Uuid]) -> Result<Pending<(Uuid, i64)>>;
    /// It comes before the event's row is inserted.
    fn index_id(&self, seq: i64, id: Uuid) -> Result<()>;
    /// It comes before the event's row is deleted.
    fn unindex_id(&self, seq: i64) -> Result<()>;
}

pub trait Tombstones {
    /// They may be missing from the table `tombstones` until the next flush.
    fn add_tombstones(&self, users: &[(&ErasedUser, Timestamp)]) -> Result<()>;
    fn flush_tombstones(&self) -> Result<()>;
    /// Queues an erasure for the gateways that have stores of their own.
    fn share_erasure(&self, user: &ErasedUser, at: Timestamp) -> Result<()>;
}

/// Upkeep that only the engine knows how to do.
#[derive(Clone, Copy, Debug)]
pub enum Chore {
    /// Moves the log into the database, if it has grown long.
    Checkpoint,
    /// Keeps the room that delivery and erasure need on a full disk.
    KeepReserve,
    /// Gives back some unused space.
    Shrink,
    /// Removes the last copies of what has been deleted. There is more to do while a reader keeps them.
    Scrub,
}

/// What room is wanted for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    Ordinary,
    /// Held notifications cannot be dropped, so they have a share of their own.
    Held,
}

#[derive(Clone, Copy)]
pub struct Room {
    /// What intake may still add before old content is given up, if the engine can tell.
    pub free_bytes: Option<u64>,
    pub is_low: bool,
}

/// How far a job is that works in chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Done,
    More,
}

impl Progress {
    pub(super) fn more_if(has_more: bool) -> Self {
        if has_more { Self::More } else { Self::Done }
    }
}

/// What a process wants with the store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Creates it if need be, and keeps other servers out unless it is shared.
    Serve,
    /// Creates it if need be.
    Create,
    Existing,
    /// Keeps all servers out, and opens it even if it has been moved.
    Move,
}
