//! What is SQLite's own.

pub mod bodies;
mod checkpoint;
pub mod event_ids;
pub mod file;
mod migration;
mod segments;
pub mod space;
pub mod user_index;
pub mod writer;
