//! Tests through the real binary, a real RabbitMQ and a real browser. `scripts/test` installs what
//! they need.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::print_stderr)]

mod answers;
mod api;
mod calls;
mod catalogue;
mod cluster;
mod commands;
mod consent;
mod console;
mod delivery;
mod dev;
mod doctor;
mod ebay_material;
mod erasure;
mod erasure_model;
mod examples;
mod faults;
mod fetching;
mod first_run;
mod full_disk;
mod harness;
mod https;
mod init;
mod keys;
mod limits;
mod listing_model;
mod listings;
mod mail;
mod neighbours;
mod order_cases;
mod order_histories;
mod order_polling;
mod order_values;
mod orders;
mod packages;
mod postgres;
mod proxy;
mod reconcile;
mod released;
mod released_types;
mod sellers;
mod settings;
mod shipment_model;
mod shipments;
mod signup;
mod sqlite;
mod stock;
mod stock_model;
mod subscriptions;
mod token_keys;
mod upgrade;
mod variants;
mod webhooks;
