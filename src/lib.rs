//! x
mod catalogue;
mod commerce;
mod document;
pub mod event;
mod normalize;
mod platform;
mod refusal;
mod secret;
mod text;
