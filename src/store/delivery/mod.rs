//! What each destination is owed, and what became of it.

pub mod destinations;
pub mod outbox;
pub mod outcomes;
pub mod replay;
