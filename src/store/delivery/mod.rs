//! What each destination is owed, and what became of it.

pub mod destinations;
mod inheritance;
pub mod outbox;
pub mod outcomes;
mod replay;
pub mod rules;
