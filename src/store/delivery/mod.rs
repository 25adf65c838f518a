//! What each destination is owed, and what became of it.

pub mod destinations;
mod inheritance;
pub mod outbox;
pub mod outcomes;
pub mod progress;
mod replay;
pub mod rules;
