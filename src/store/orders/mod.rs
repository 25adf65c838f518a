//! The orders that are to be fetched, what has been published of each, and their shipments.

pub mod fetches;
pub mod shipments;
pub mod state;
pub mod traces;
