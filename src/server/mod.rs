//! The two listeners: the public one for eBay, and the admin one for the operator.

pub mod admin;
mod api;
mod consent;
mod console;
mod guard;
pub mod public;
mod query;
