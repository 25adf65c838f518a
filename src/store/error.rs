//! What can go wrong with the store, each as a sentence with its cure.

use std::{fmt::Display, path::PathBuf, sync::Arc};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the store failed: {0}")]
    Sql(Arc<dyn std::error::Error + Send + Sync>),
    #[error("the store has a value that baygate cannot read: {0}")]
    Unreadable(String),
    #[error("a snapshot of the store was written to; please report this")]
    ReadOnly,
    #[error("a write to the store panicked; please report this")]
    Panicked,
    #[error("cannot use {0}: {1}; check `store.dir`, and that this user owns it")]
    File(PathBuf, Arc<std::io::Error>),
    #[error(
        "there is no store in {0}; start `baygate serve` once, or check `store.dir` and --config"
    )]
    Missing(PathBuf),
    #[error("another `baygate serve` is using {0}; stop it, or give each its own `store.dir`")]
    Locked(PathBuf),
    #[error("{0} has format {1}, which only a newer baygate can open; it is left as it is")]
    Newer(PathBuf, usize),
    #[error(
        "{0} is damaged or is not a baygate store ({1}); it is left as it is. Restore a backup, \
         or move the folder away to start with an empty store"
    )]
    Damaged(PathBuf, String),
    #[error(
        "the store is full; make room on its disk, raise `store.max_size`, or let the waiting events be delivered"
    )]
    Full,
    #[error("the files in {0} were removed or replaced while baygate had them open; restart it")]
    Replaced(PathBuf),
    #[error(
        "upgrading the store in {0} needs {1} of free space, and its disk has {2}; make room. Nothing was changed"
    )]
    NoRoomToMigrate(PathBuf, bytesize::ByteSize, bytesize::ByteSize),
    #[error("cannot use {0}: {1}")]
    Unavailable(String, String),
    #[error("another process has kept the store to itself for too long; try again")]
    Busy,
    #[error("another gateway has taken this job over")]
    LeaseLost,
    #[error(
        "{0} has no schema `{1}`; start `baygate serve` once, or check `store.url` and `store.schema`"
    )]
    NoSchema(String, String),
    #[error("a newer baygate has upgraded the store in {0}; upgrade this one too")]
    NewerDatabase(String),
    #[error("the store is in PostgreSQL; back it up with `pg_dump --schema={0}`")]
    NoBackup(String),
    #[error(
        "this store has been moved to {0}; set `store.url`. If the copy was interrupted, run `baygate store copy` again"
    )]
    Moved(String),
    #[error(
        "the database already has a store, or a gateway runs on it; stop that, or set `store.schema` to a new one. Nothing was copied"
    )]
    NotEmpty,
    #[error("the store's writer has ended; restart baygate")]
    Closed,
}

pub fn unreadable(why: impl Display) -> Error {
    Error::Unreadable(why.to_string())
}
