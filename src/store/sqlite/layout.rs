//! The names of the files under `store.dir`, and the sizes that SQLite's file format gives a page.

use std::{io, path::Path, sync::Arc};

use crate::store::Error;

pub const DATABASE: &str = "baygate.db";
pub const WAL: &str = "baygate.db-wal";
pub const SHM: &str = "baygate.db-shm";

pub const PAGE_SIZE: usize = 4096;
/// The bytes of content in an overflow page.
pub const OVERFLOW: usize = PAGE_SIZE - 4;
/// By the file format, a row that overflows keeps this many bytes in the tree, and as many more as it
/// takes to fill its last overflow page.
pub const LOCAL: usize = (PAGE_SIZE - 12) * 32 / 255 - 23;

pub fn failed(path: &Path) -> impl Fn(io::Error) -> Error {
    move |error| Error::File(path.to_owned(), Arc::new(error))
}
