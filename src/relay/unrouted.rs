//! Retrying the events that no queue took.
//!
//! The oldest event of each route stands for all the others, so a round costs one message for each
//! route, however many wait. Routes that turn out to be bound are drained in the order of arrival.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;
use tracing::warn;

use crate::store::{DeliveryOutcome, Error, Hold, Outgoing, Route, Store};

const EVERY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct UnroutedRetry {
    started: Option<Instant>,
    /// With the position of each one's oldest event, in that order.
    untried: VecDeque<(i64, Route)>,
    open: Vec<Route>,
    /// The routes that have been logged.
    logged: Vec<Route>,
}

impl UnroutedRetry {
    /// Nothing, if a round has ended and the next is not due.
    pub async fn next(
        &mut self,
        store: &Store,
        to: &'static str,
        limit: usize,
    ) -> Result<Vec<Outgoing>, Error> {
        if self.untried.is_empty()
            && self.open.is_empty()
            && self.started.is_none_or(|at| at.elapsed() >= EVERY)
        {
            self.started = Some(Instant::now());
            self.untried = store
                .route_heads(to, Hold::Unrouted)
                .await?
                .into_iter()
                .map(|it| (it.seq, it.route))
                .collect();
        }
        if !self.open.is_empty() {
            let before = self.untried.front().map_or(i64::MAX, |(seq, _)| *seq);
            let batch =
                store.held_on((to, Hold::Unrouted), self.open.clone(), before, limit).await?;
            if !batch.is_empty() {
                return Ok(batch);
            }
        }
        let Some((_, route)) = self.untried.pop_front() else {
            self.open.clear();
            return Ok(Vec::new());
        };
        self.open.push(route.clone());
        store.held_on((to, Hold::Unrouted), vec![route], i64::MAX, 1).await
    }

    pub fn record(&mut self, outcomes: &[(Outgoing, DeliveryOutcome)]) {
        for (Outgoing { route, kind, exchange, .. }, outcome) in outcomes {
            if matches!(outcome, DeliveryOutcome::Unrouted(_) | DeliveryOutcome::Rejected(_)) {
                self.open.retain(|open| open != route);
            }
            let DeliveryOutcome::Unrouted(why) = outcome else { continue };
            if !self.logged.contains(route) {
                self.logged.push(route.clone());
                warn!(
                    r#type = kind,
                    exchange,
                    why,
                    "no queue takes this type, so its events are kept; bind one, or list it in `amqp.optional`"
                );
            }
        }
    }
}
