//! The erasures that other gateways have sent while this one was away. Until they are applied, a stored
//! event may have the data of a deleted user, so every destination waits for them, for a bounded time.

use std::time::Duration;

use tokio::{
    sync::watch,
    time::{Instant, timeout_at},
};

/// How long destinations wait for the broker, and then for each message.
const PATIENCE: Duration = Duration::from_secs(10);

/// `None` while none is missed. Otherwise the time up to which destinations wait.
#[derive(Clone)]
pub struct MissedErasures(watch::Sender<Option<Instant>>);

impl MissedErasures {
    pub fn new(are_shared: bool) -> Self {
        Self(watch::Sender::new(are_shared.then(|| Instant::now() + PATIENCE)))
    }

    /// Some may be missed from now on. Nobody waits for them while no broker answers.
    pub fn lose_link(&self) {
        self.0.send_modify(|until| _ = until.get_or_insert_with(Instant::now));
    }

    /// The broker answers, so those that are missed will soon come.
    pub fn expect(&self) {
        self.0.send_modify(|until| *until = until.map(|_| Instant::now() + PATIENCE));
    }

    pub fn catch_up(&self) {
        self.0.send_replace(None);
    }

    pub fn is_awaited(&self) -> bool {
        self.0.borrow().is_some_and(|until| Instant::now() < until)
    }

    pub async fn wait(&self) {
        let mut state = self.0.subscribe();
        while let Some(until) = { *state.borrow_and_update() }
            && Instant::now() < until
        {
            let _ = timeout_at(until, state.changed()).await;
        }
    }
}
