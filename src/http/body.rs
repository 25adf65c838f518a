//! Reading a request's body within its bounds.

use std::time::Duration;

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use http_body_util::BodyExt;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::notification::refusal::Reason;

/// What every request may have without drawing on the budget. Most notifications are smaller, so
/// large uploads cannot shut them out.
const FREE: usize = 64 << 10;

/// The bytes that all bodies together may hold in memory.
pub struct Budget(Semaphore);

impl Budget {
    pub fn new(bytes: usize) -> Self {
        Self(Semaphore::new(bytes))
    }
}

/// The body, and its share of the budget, to be held for as long as the body is. Only bytes that
/// have arrived count: an announced length costs its sender nothing.
pub async fn read_body(
    mut body: Body,
    most: usize,
    time: Duration,
    budget: &Budget,
) -> Result<(Bytes, SemaphorePermit<'_>), Reason> {
    if body.size_hint().lower() > most as u64 {
        return Err(Reason::TooLarge);
    }
    let draw = |bytes: usize| {
        let bytes = bytes.try_into().map_err(|_| Reason::TooLarge)?;
        budget.0.try_acquire_many(bytes).map_err(|_| Reason::Overloaded)
    };
    let read = async {
        let (mut bytes, mut share) = (Vec::new(), draw(0)?);
        while let Some(frame) = body.frame().await {
            let Ok(data) = frame.map_err(|_| Reason::Incomplete)?.into_data() else { continue };
            let length = bytes.len() + data.len();
            if length > most {
                return Err(Reason::TooLarge);
            }
            share.merge(draw(length.saturating_sub(FREE) - share.num_permits())?);
            bytes.extend_from_slice(&data);
        }
        Ok((bytes.into(), share))
    };
    tokio::time::timeout(time, read).await.unwrap_or(Err(Reason::TooSlow))
}
