//! A gateway that verifies eBay's notifications, stores them and publishes them as typed events.
//!
//! The library's public interface is [`event`], for consumers. With `default-features = false` it
//! is all that is compiled.

pub mod event;

// For the binary, the tests and the benchmark. They can change in any release.
#[cfg(feature = "gateway")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "gateway")]
#[doc(hidden)]
pub mod simulator;

#[cfg(feature = "gateway")]
mod calls;
#[cfg(feature = "gateway")]
mod config;
#[cfg(feature = "gateway")]
mod context;
#[cfg(feature = "gateway")]
mod ebay;
#[cfg(feature = "gateway")]
mod gateway;
#[cfg(feature = "gateway")]
mod http;
#[cfg(feature = "gateway")]
mod intake;
#[cfg(feature = "gateway")]
mod jobs;
#[cfg(feature = "gateway")]
mod listings;
#[cfg(feature = "gateway")]
mod metrics;
#[cfg(feature = "gateway")]
mod model;
#[cfg(feature = "gateway")]
mod notification;
#[cfg(feature = "gateway")]
mod operator;
#[cfg(feature = "gateway")]
mod orders;
#[cfg(feature = "gateway")]
mod reconcile;
#[cfg(feature = "gateway")]
mod relay;
#[cfg(feature = "gateway")]
mod secret;
#[cfg(feature = "gateway")]
mod sellers;
#[cfg(feature = "gateway")]
mod server;
#[cfg(feature = "gateway")]
mod stock;
#[cfg(feature = "gateway")]
mod store;
#[cfg(feature = "gateway")]
mod tasks;
#[cfg(feature = "gateway")]
mod text;

#[cfg(test)]
#[cfg(feature = "gateway")]
mod tests;
