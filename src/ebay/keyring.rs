//! eBay's public keys under one `api_url`. Anyone can name a key, so look-ups have a budget.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use tokio::time::{Instant, timeout};
use tracing::{info, warn};

use super::{Client, Error};
use crate::{
    metrics::Metrics,
    notification::commerce::{KeyDocument, KeyId, PublicKey},
    store::{self, Store},
};

/// Look-ups that may fail in a burst, and how fast they come back: 7,200 of eBay's 10,000 a day.
const BURST: u32 = 20;
const REFILL: Duration = Duration::from_secs(12);
/// How long a request waits for a key. eBay gives it 3 seconds in all.
const KEY_TIMEOUT: Duration = Duration::from_secs(2);
/// How long it waits to hear whether an expired key still holds.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(1);
/// How long an id is not asked for again: after eBay could not be asked, with and without an expired
/// key to go on with, after it knew no such key, and after an answer that was of no use.
const PAUSE_STALE: Duration = Duration::from_secs(30);
const PAUSE_FAILED: Duration = Duration::from_secs(5);
const PAUSE_UNKNOWN: Duration = Duration::from_mins(1);
const PAUSE_UNUSABLE: Duration = Duration::from_mins(5);
/// How long an app asks for nothing after eBay has rejected its keyset. It leaves other apps budget.
const PAUSE_KEYSET: Duration = Duration::from_secs(25);

#[derive(Clone)]
pub enum Lookup {
    Found(Arc<PublicKey>),
    /// eBay knows no such key.
    Unknown,
    /// eBay's answer about this id was of no use, which says nothing about others.
    Unusable,
    /// eBay cannot be asked now.
    Unavailable,
}

/// Who wants a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// A request that must be answered. It leaves the last of the budget to what is held.
    Request,
    Held,
    /// Only what is known without asking.
    Known,
}

pub struct Keyring {
    api_url: String,
    cache: Duration,
    store: Store,
    metrics: Arc<Metrics>,
    state: Mutex<State>,
}

/// Each map is bounded by the budget, or by the number of keys that eBay has.
struct State {
    /// With the time at which each expires.
    keys: HashMap<KeyId, (Arc<PublicKey>, Instant)>,
    /// The last answer, and how long it is reused.
    misses: HashMap<KeyId, (Lookup, Instant)>,
    under_way: HashMap<KeyId, Shared<BoxFuture<'static, Lookup>>>,
    /// The apps whose keyset eBay has rejected, and how long they make no call.
    rejected: HashMap<String, Instant>,
    /// When the budget is whole again.
    repaid_at: Instant,
}

impl Keyring {
    pub async fn load(
        api_url: &url::Url,
        cache: Duration,
        store: Store,
        metrics: Arc<Metrics>,
    ) -> Result<Self, store::Error> {
        let now = Instant::now();
        let keys =
            store.keys(api_url.to_string()).await?.into_iter().filter_map(|(id, document, at)| {
                let key = PublicKey::parse(&serde_json::from_str(&document).ok()?)?;
                let age = (store.now() - at.0).to_std().unwrap_or(cache);
                Some((KeyId::new(&id)?, (Arc::new(key), now + cache.saturating_sub(age))))
            });
        let state = State {
            keys: keys.collect(),
            misses: HashMap::new(),
            under_way: HashMap::new(),
            rejected: HashMap::new(),
            repaid_at: now,
        };
        Ok(Self { api_url: api_url.to_string(), cache, store, metrics, state: Mutex::new(state) })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub async fn get(self: &Arc<Self>, id: &KeyId, client: &Arc<Client>, need: Need) -> Lookup {
        let (stale, fetch) = {
            let (mut state, now) = (self.state(), Instant::now());
            let stale = match (state.keys.get(id), state.misses.get(id)) {
                (Some((key, expires)), _) if now < *expires || need == Need::Known => {
                    return Lookup::Found(key.clone());
                }
                (None, Some((miss, until))) if now < *until => return miss.clone(),
                (stale, _) => stale.map(|(key, _)| key.clone()),
            };
            let fetch = match state.under_way.get(id) {
                _ if need == Need::Known => return Lookup::Unavailable,
                Some(fetch) => fetch.clone(),
                None if state.rejected.get(&client.app.name).is_some_and(|until| now < *until) => {
                    return stale.map_or(Lookup::Unavailable, Lookup::Found);
                }
                None => {
                    // Only eBay can add to the known keys, so refreshing them needs no budget.
                    if stale.is_none() && !state.spend(now, need) {
                        self.metrics.key_lookup("over_budget");
                        return Lookup::Unavailable;
                    }
                    // A task of its own, since it is to go on when the request stops waiting.
                    let task = tokio::spawn(self.clone().fetch(id.clone(), client.clone()));
                    let fetch = task.map(|it| it.unwrap_or(Lookup::Unavailable)).boxed().shared();
                    state.under_way.insert(id.clone(), fetch.clone());
                    fetch
                }
            };
            (stale, fetch)
        };
        match (stale, need) {
            (Some(key), _) => timeout(REFRESH_TIMEOUT, fetch).await.unwrap_or(Lookup::Found(key)),
            (None, Need::Request) => {
                timeout(KEY_TIMEOUT, fetch).await.unwrap_or(Lookup::Unavailable)
            }
            (None, _) => fetch.await,
        }
    }

    async fn fetch(self: Arc<Self>, id: KeyId, client: Arc<Client>) -> Lookup {
        let answer = client.public_key(&id).await.and_then(|document: KeyDocument| {
            let key = PublicKey::parse(&document);
            Ok((
                key.ok_or_else(|| Error::Unreadable("it holds no P-256 key".to_owned()))?,
                document,
            ))
        });
        let (app, key_id) = (&client.app.name, id.as_str());
        let (lookup, outcome, document) = match answer {
            Ok((key, document)) => {
                info!(app, key_id, "fetched a key from eBay");
                (Lookup::Found(key.into()), "found", serde_json::to_string(&document).ok())
            }
            // Any proxy can say 404. Only eBay's own error code makes a key unknown.
            Err(error) if error.id() == Some(195_001) => (Lookup::Unknown, "unknown", None),
            Err(error) => {
                warn!(app, %error, "cannot fetch a key");
                if matches!(error, Error::Keyset) {
                    let mut state = self.state();
                    state.rejected.insert(app.clone(), Instant::now() + PAUSE_KEYSET);
                    state.under_way.remove(&id);
                    self.metrics.key_lookup("failed");
                    // That says nothing about the key, which another app may well get.
                    return state
                        .keys
                        .get(&id)
                        .map_or(Lookup::Unavailable, |(key, _)| Lookup::Found(key.clone()));
                }
                let about_id = error.status() == Some(400);
                (if about_id { Lookup::Unusable } else { Lookup::Unavailable }, "failed", None)
            }
        };
        self.metrics.key_lookup(outcome);
        if outcome != "failed"
            && let Err(error) =
                self.store.set_key(self.api_url.clone(), key_id.to_owned(), document).await
        {
            warn!(%error, "cannot store a key");
        }
        self.state().record(id, lookup, self.cache)
    }
}

impl State {
    fn spend(&mut self, now: Instant, need: Need) -> bool {
        let allowed = if need == Need::Held { BURST } else { BURST - 1 };
        let repaid_at = self.repaid_at.max(now) + REFILL;
        let affordable = repaid_at <= now + REFILL * allowed;
        if affordable {
            self.repaid_at = repaid_at;
        }
        affordable
    }

    /// Returns what those who wait are to go on with.
    fn record(&mut self, id: KeyId, lookup: Lookup, cache: Duration) -> Lookup {
        let now = Instant::now();
        self.under_way.remove(&id);
        self.misses.retain(|_, (_, until)| now < *until);
        let pause = match (&lookup, self.keys.remove(&id)) {
            (Lookup::Found(key), known) => {
                if known.is_none() {
                    self.repaid_at = self.repaid_at.checked_sub(REFILL).unwrap_or(now);
                }
                self.keys.insert(id, (key.clone(), now + cache));
                return lookup;
            }
            (Lookup::Unknown, _) => PAUSE_UNKNOWN,
            (_, Some((key, _))) => {
                self.keys.insert(id, (key.clone(), now + PAUSE_STALE));
                return Lookup::Found(key);
            }
            (Lookup::Unusable, None) => PAUSE_UNUSABLE,
            (Lookup::Unavailable, None) => PAUSE_FAILED,
        };
        self.misses.insert(id, (lookup.clone(), now + pause));
        lookup
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_day_of_made_up_ids_stays_inside_the_quota() {
        let start = Instant::now();
        let mut state = State {
            keys: HashMap::new(),
            misses: HashMap::new(),
            under_way: HashMap::new(),
            rejected: HashMap::new(),
            repaid_at: start,
        };
        assert_eq!((0..100).filter(|_| state.spend(start, Need::Request)).count(), 19);
        assert!(state.spend(start, Need::Held), "the last one is kept for what is held");
        let seconds = (1..=86_400).map(|second| start + Duration::from_secs(second));
        assert_eq!(seconds.filter(|&now| state.spend(now, Need::Held)).count(), 7200);
    }
}
