//! Unit tests that span several modules.

mod generated;
mod orders;
mod properties;
mod strict_schema;

pub use self::generated::check as check_generated;
