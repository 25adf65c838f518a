//! Webhooks: a signed POST for each event, several at a time, and each subject in order.

mod endpoint;
mod retry;
mod worker;

pub use self::endpoint::{Endpoint, Reply};
pub(super) use self::worker::Setup;
