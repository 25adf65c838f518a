//! What all parts of a process share: the settings, the store, the metrics and the clients for eBay.

use std::{collections::HashMap, sync::Arc};

use anyhow::Result;
use chrono::{DateTime, Utc};
use tokio::sync::Semaphore;

use crate::{
    config::{Config, Invalid},
    ebay::{Budget, Client, Keyring},
    http,
    metrics::Metrics,
    model::Seller,
    store::{self, Store},
};

pub const MAX_CALLS: usize = 1024;
const MAX_LARGE_ANSWERS: usize = 16;
const MAX_CALL_BYTES: usize = 64 << 20;

pub struct Context {
    pub config: Config,
    pub store: Store,
    pub metrics: Arc<Metrics>,
    pub apps: Vec<AppClient>,
    /// The application's calls to eBay that may be under way, and the bytes that their bodies may hold.
    pub calls: Arc<Semaphore>,
    pub call_bytes: http::Budget,
    /// For the large answers that the proxy holds whole, to rewrite their links.
    pub large_answers: Arc<Semaphore>,
}

/// One app's way to eBay.
pub struct AppClient {
    pub ebay: Arc<Client>,
    /// Apps with the same `api_url` share it.
    pub keyring: Arc<Keyring>,
}

impl Context {
    pub async fn new(config: Config, store: Store) -> Result<Arc<Self>> {
        let metrics = Arc::new(Metrics::default());
        let (mut keyrings, mut apps) = (HashMap::new(), Vec::new());
        for app in &config.apps {
            store.register(&app.name, app.environment, &app.exchange).await?;
            let keyring =
                Keyring::load(&app.api_url, config.key_cache, store.clone(), metrics.clone())
                    .await?;
            let keyring = keyrings.entry(&app.api_url).or_insert(Arc::new(keyring)).clone();
            let budget = Budget { store: store.clone(), share: config.reconcile.quota_share };
            apps.push(AppClient { ebay: Client::new(app.clone(), Some(budget))?.into(), keyring });
        }
        // On the public listener, they leave eBay half of the connections.
        let most = if config.admin.public_api {
            MAX_CALLS.min(config.limits.connections.div_ceil(2))
        } else {
            MAX_CALLS
        };
        let (calls, call_bytes) = (Semaphore::new(most).into(), http::Budget::new(MAX_CALL_BYTES));
        let large_answers = Semaphore::new(MAX_LARGE_ANSWERS).into();
        Ok(Arc::new(Self { config, store, metrics, apps, calls, call_bytes, large_answers }))
    }

    pub fn now(&self) -> DateTime<Utc> {
        self.store.now()
    }

    /// For each app that calls eBay with no command or poll to do this first.
    pub async fn refresh_limits(&self) -> Result<(), store::Error> {
        let has_api = self.config.admin.api_token.is_some();
        for client in self
            .apps
            .iter()
            .filter(|it| has_api || it.ebay.app.whole_orders || it.ebay.app.whole_listings)
        {
            client.ebay.refresh_limits().await?;
        }
        Ok(())
    }

    pub fn app(&self, name: &str) -> Option<&AppClient> {
        self.apps.iter().find(|client| client.ebay.app.name == name)
    }

    /// `None` if the settings no longer have the seller's app.
    pub fn client_of(&self, seller: &Seller) -> Option<&Client> {
        Some(&*self.app(&seller.app)?.ebay)
            .filter(|ebay| ebay.app.environment == seller.environment)
    }

    /// The client of the app with this name, or without a name those of all apps.
    pub fn select(&self, name: Option<&str>) -> Result<Vec<&Client>, Invalid> {
        let apps = self.config.select(name)?.into_iter();
        Ok(apps.filter_map(|app| Some(&*self.app(&app.name)?.ebay)).collect())
    }

    /// The client of the app with this name, or of the only app.
    pub fn select_one(&self, name: Option<&str>) -> Result<&Client, Invalid> {
        let client = self.app(&self.config.select_one(name)?.name);
        client.map(|client| &*client.ebay).ok_or_else(|| Invalid::because("there is no such app"))
    }
}
