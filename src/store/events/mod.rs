//! Events: taking them in, and finding them.

mod dedup_keys;
pub mod insert;
pub mod query;
pub mod record;
