//! Events: taking them in, and finding them.

mod dedup_keys;
pub mod insert;
mod lookup;
pub mod query;
pub mod record;
