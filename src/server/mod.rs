//! The two listeners: the public one for eBay, and the admin one for the operator.

pub mod admin;
mod consent;
pub mod public;
