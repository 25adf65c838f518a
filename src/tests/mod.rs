//! Unit tests that span several modules.

mod generated;
mod orders;
mod properties;
