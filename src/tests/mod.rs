//! Unit tests that span several modules.

mod generated;
mod orders;
mod properties;

pub use self::generated::check as check_generated;
