//! From the bytes that eBay sent to an event. Nothing in here does I/O.
//!
//! [`platform`] and [`commerce`] verify, [`normalize`] makes the event, and [`privacy`] finds and
//! removes the users in it. The other modules are what those share.

pub mod catalogue;
pub mod commerce;
pub mod dedup;
pub mod document;
pub mod normalize;
pub mod pattern;
pub mod payload;
pub mod platform;
pub mod privacy;
pub mod references;
pub mod refusal;
