//! Acting on a simulator in another process, and playing the types that only the gateway itself makes.

use std::{sync::Arc, time::Duration};

use anyhow::{Context as _, Result, bail, ensure};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::local_url;
use crate::{
    cli::Global,
    config::{Invalid, is_loopback},
    context::Context,
    ebay::{Client, http_client},
    event::{Protocol, VerifiedBy},
    model::{Feed, Parcel, ParcelLine, Seller, Token, stock::StockEntry},
    notification::catalogue::{
        self, LISTING_UPDATED, ORDER_PAID, SELLER_CONNECTED, SELLER_SUSPENDED, SHIPMENT_FAILED,
        STOCK_FAILED, STOCK_SOLD,
    },
    notification::{commerce, normalize},
    orders::{shipments, steps},
    secret::Credential,
    sellers,
    simulator::{
        Action, Instruction, ListingAction, ListingInstruction, Model, Outcome, Purchase, Terms,
    },
    stock,
    store::{EventRow, Filter, Page},
};

const WAIT: Duration = Duration::from_secs(30);

/// The simulator at the app's `api_url`, and the store of the gateway that it serves.
pub struct Remote {
    context: Arc<Context>,
    app: String,
}

impl Remote {
    pub async fn new(global: &Global, app: Option<&str>) -> Result<Self> {
        let config = global.config()?;
        let app = config.select_one(app)?;
        ensure!(
            is_loopback(&app.api_url),
            Invalid::because(
                "these settings lead to eBay itself; run `baygate dev`, and add --dev to this command"
            )
        );
        Ok(Self { context: global.context(Some(&app.name)).await?, app: app.name.clone() })
    }

    pub fn ebay(&self) -> Result<&Client> {
        Ok(self.context.select_one(Some(&self.app))?)
    }

    pub async fn put(&self, path: &str, body: Value) -> Result<Value> {
        let url = self.ebay()?.app.api_url.join(path)?;
        let answer = http_client(&url).build()?.put(url).json(&body).send().await;
        let answer = answer
            .ok()
            .context("no simulator answers; start `baygate dev`, or `baygate simulate --keep`")?;
        if answer.status() != 200 {
            bail!("{}", answer.text().await?.trim());
        }
        Ok(answer.json().await?)
    }

    /// The one with this name, or the first. The app must have whole orders, or whole listings.
    pub async fn seller(&self, feed: Feed, name: Option<&str>) -> Result<Seller> {
        let (store, ebay) = (&self.context.store, self.ebay()?);
        ensure!(
            ebay.app.is_whole(feed),
            Invalid::because(format_args!(
                "this needs whole {0}; add the table `[apps.{1}.{0}]`",
                feed.as_str(),
                self.app
            ))
        );
        match name {
            Some(name) => Ok(sellers::find(store, ebay, name).await?),
            None => store
                .sellers_after(&self.app, ebay.app.environment, 0, 1)
                .await?
                .pop()
                .context("there is no seller; run `baygate sellers add shop`"),
        }
    }

    pub fn endpoint(&self) -> Result<Option<String>> {
        let base = local_url(&self.context.config)?;
        Ok(self
            .ebay()?
            .app
            .commerce
            .as_ref()
            .map(|it| format!("{}{}", base.as_str().trim_end_matches('/'), it.path)))
    }

    /// Where a sale of this seller goes as SOAP, if the settings subscribe to that.
    fn soap_url(&self, seller: &Seller) -> Result<Option<String>> {
        let (app, base) = (&self.ebay()?.app, local_url(&self.context.config)?);
        let events = &app.subscriptions.of_seller(&seller.name).events;
        let platform =
            app.platform.as_ref().filter(|_| events.iter().any(|it| it == "FixedPriceTransaction"));
        Ok(platform.map(|it| {
            app.with_url_token(&format!("{}{}", base.as_str().trim_end_matches('/'), it.path))
        }))
    }

    /// The simulator sends a notification in any case, so say where eBay would not.
    pub fn warn_if_unsubscribed(&self, notification: &Value) -> Result<()> {
        let topic = notification["metadata"]["topic"].as_str().unwrap_or_default();
        super::warn_if_unsubscribed(&self.context.config, &self.ebay()?.app, topic);
        Ok(())
    }

    /// The store erases a deletion as soon as it is delivered. So this makes its event again, as the gateway did.
    pub async fn until_deletion(&self, notification: &Value, after: i64) -> Result<Value> {
        let row = self.until_row(catalogue::ACCOUNT_DELETED, None, after, true).await?;
        let bounds = self.context.config.limits.bounds;
        let body = commerce::Notification::released(notification.to_string().as_bytes(), bounds)?;
        let mut event = normalize::commerce(body, self.ebay()?.app.arrival(row.received_at.0));
        event.data.origin.verified_by = VerifiedBy::Signature;
        Ok(json!(event))
    }

    pub async fn act(
        &self,
        action: Action,
        order_id: Option<String>,
        seller: &Seller,
    ) -> Result<Outcome> {
        let instruction = Instruction {
            action,
            order_id,
            seller: seller.user.username.clone().unwrap_or_default(),
            endpoint: self.endpoint()?,
            soap_url: self.soap_url(seller)?,
        };
        Ok(serde_json::from_value(self.put("simulator/actions", json!(instruction)).await?)?)
    }

    /// Returns the listing's id, and whether anything has changed.
    pub async fn act_on_listing(
        &self,
        action: ListingAction,
        item_id: Option<u64>,
        sku: Option<String>,
        seller: &Seller,
    ) -> Result<(u64, bool)> {
        let (seller, endpoint) =
            (seller.user.username.clone().unwrap_or_default(), self.endpoint()?);
        let instruction = ListingInstruction { action, item_id, sku, seller, endpoint };
        Ok(serde_json::from_value(self.put("simulator/listings", json!(instruction)).await?)?)
    }

    pub async fn last_event(&self) -> Result<i64> {
        Ok(self
            .context
            .store
            .events(Filter::default(), Page::first(1))
            .await?
            .first()
            .map_or(0, |row| row.seq))
    }

    pub async fn until_event(
        &self,
        kind: &str,
        subject: Option<&str>,
        after: i64,
        is_delivered: bool,
    ) -> Result<Value> {
        let row = self.until_row(kind, subject, after, is_delivered).await?;
        Ok(json!(self.context.store.event(row.id.parse()?).await?.and_then(|it| it.event)))
    }

    async fn until_row(
        &self,
        kind: &str,
        subject: Option<&str>,
        after: i64,
        is_delivered: bool,
    ) -> Result<EventRow> {
        let (store, mut is_stored) = (&self.context.store, false);
        let filter = Filter { subject: subject.map(str::to_owned), ..Filter::default() };
        let found = timeout(WAIT, async {
            loop {
                let rows = store.events(filter.clone(), Page::first(100)).await?;
                let row = rows.into_iter().find(|row| row.seq > after && row.kind == kind);
                is_stored = row.is_some();
                if let Some(row) = row.filter(|row| row.state.is_settled() || !is_delivered) {
                    return anyhow::Ok(row);
                }
                sleep(Duration::from_millis(25)).await;
            }
        });
        found.await.ok().with_context(|| match is_stored {
            true => format!("{kind} is stored, but has not been delivered; `baygate status` says why"),
            false => format!("no {kind} has come; check that the gateway runs, and that `reconcile.every` is a few seconds"),
        })?
    }

    /// Whether no notification gives this type, so that it takes [`play`](Self::play).
    pub fn is_needed_for(kind: &str, has_whole_orders: bool) -> bool {
        let is_own =
            catalogue::entries().iter().any(|it| it.kind == kind && it.protocol == Protocol::Poll);
        is_own && kind != catalogue::ORDER_MARKED_PAID && (has_whole_orders || kind != ORDER_PAID)
    }

    /// Does at eBay what leads to an event of this type, and returns that event.
    pub async fn play(&self, kind: &str) -> Result<Value> {
        let (context, ebay, after) = (&self.context, self.ebay()?, self.last_event().await?);
        if kind == SELLER_CONNECTED || kind == SELLER_SUSPENDED {
            return self.play_seller(kind, after).await;
        } else if [LISTING_UPDATED, STOCK_SOLD, STOCK_FAILED].contains(&kind) {
            return self.play_listing(kind, after).await;
        }
        let seller = self.seller(Feed::Orders, None).await?;
        let Outcome { order_id, .. } =
            self.act(Action::New(Purchase::default()), None, &seller).await?;
        self.until_event(ORDER_PAID, Some(&order_id), after, false).await?;
        let action = match kind {
            steps::FULFILLED => {
                Some(Action::Ship { carrier: "DHL".to_owned(), tracking_number: None })
            }
            steps::REFUNDED => Some(Action::Refund { amount: None, line: None }),
            steps::CANCELLED => Some(Action::Cancel { request: false, decline: false }),
            steps::UPDATED => Some(Action::ChangeAddress { street: None }),
            _ => None,
        };
        if let Some(action) = action {
            self.act(action, Some(order_id.clone()), &seller).await?;
        } else if kind == SHIPMENT_FAILED {
            let line_items = vec![ParcelLine { line_item_id: "1".to_owned(), quantity: None }];
            shipments::submit(
                context,
                ebay,
                &seller,
                &order_id,
                Parcel { line_items, ..Parcel::default() },
            )
            .await?;
        }
        self.until_event(kind, Some(&order_id), after, false).await
    }

    /// With a new listing.
    async fn play_listing(&self, kind: &str, after: i64) -> Result<Value> {
        let (seller, sku) = (
            self.seller(Feed::Listings, None).await?,
            format!("SKU-{}", fastrand::u32(..1_000_000)),
        );
        let action = ListingAction::New { terms: Terms::default(), model: Model::Trading };
        let (item_id, _) = self.act_on_listing(action, None, Some(sku.clone()), &seller).await?;
        if kind == LISTING_UPDATED {
            return self.until_event(kind, Some(&item_id.to_string()), after, false).await;
        }
        if kind == STOCK_SOLD {
            self.act(Action::New(Purchase::of_sku(sku.clone())), None, &seller).await?;
        } else {
            let entry = StockEntry {
                sku: Some(sku.clone()),
                quantity: 7,
                sold_total: Some(12),
                ..StockEntry::default()
            };
            self.until_event(LISTING_UPDATED, Some(&item_id.to_string()), after, false).await?;
            stock::submit(&self.context, self.ebay()?, &seller, vec![entry]).await?;
        }
        self.until_event(kind, Some(&sku), after, false).await
    }

    /// With a new seller, who is removed again after a suspension.
    async fn play_seller(&self, kind: &str, after: i64) -> Result<Value> {
        let (context, ebay, name) =
            (&self.context, self.ebay()?, format!("seller_{}", fastrand::u32(..1_000_000)));
        let token = self.put(&format!("simulator/sellers/{name}"), Value::Null).await?;
        let credential = Credential::Refresh(token.as_str().unwrap_or_default().to_owned().into());
        let new = sellers::identify(
            ebay,
            name.clone(),
            Token { credential, scopes: None, expires_at: None },
        )
        .await?;
        let (seller, _) = sellers::add(context, ebay, new).await?;
        if kind == SELLER_CONNECTED {
            return self.until_event(kind, None, after, false).await;
        }
        self.put(&format!("simulator/sellers/{name}/revocation"), json!(self.endpoint()?)).await?;
        let event = self.until_event(kind, None, after, false).await;
        sellers::remove(&context.store, &seller).await?;
        event
    }
}
