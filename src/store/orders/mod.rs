//! The orders that are to be fetched, and what has been published of each order.

pub mod fetches;
pub mod state;
pub mod waiting;
