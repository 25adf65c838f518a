//! Unit tests that span several modules.

mod generated;
mod properties;
