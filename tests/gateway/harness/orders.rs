use baygate::simulator::Order;
use chrono::{DateTime, Utc};

use super::{CONFIRMATION, Site, Value, text, until};

pub const PAID: &str = "ebay.order.paid";

/// The id that the simulator gives the order that it knows by this number.
pub fn order_id(order: u64) -> String {
    format!("30-14567-{order}")
}

impl Site {
    /// A running gateway with whole orders on and one seller, `a_seller`.
    pub async fn with_orders() -> Self {
        Self::new().serving_orders().await
    }

    pub async fn serving_orders(mut self) -> Self {
        self.set("app.orders.enabled", true).set("reconcile.listings_every", "off");
        self.set("reconcile.lag", "0s").start().await;
        self.add_seller("a_seller").await;
        self
    }

    /// A second gateway, with a store of its own and the same eBay.
    pub fn beside(&self) -> Self {
        let mut other = Self::new();
        other.ebay = self.ebay.clone();
        other.set("app.api_url", &self.ebay.url);
        other
    }

    /// Sends the notification of this name about an order, and returns the id of its event.
    pub async fn notify_of(&self, order: u64, name: &str) -> String {
        self.send(&self.ebay.about_order(order, name).unwrap()).await
    }

    /// Changes an order at eBay, and has a notification name it.
    pub async fn change_and_notify(
        &self,
        order: u64,
        change: impl FnOnce(&mut Order, DateTime<Utc>),
    ) {
        self.ebay.change_order(order, change);
        self.notify_of(order, CONFIRMATION).await;
    }

    /// Sells the usual order with these changes.
    pub async fn sell(&self, change: impl FnOnce(&mut Order, DateTime<Utc>)) -> u64 {
        let order = self.ebay.place_order("a_seller", "a_buyer");
        self.change_and_notify(order, change).await;
        order
    }

    /// The events that have come from fetching this order so far.
    pub fn steps(&self, order: u64) -> Vec<Value> {
        // A kill can cut a line short. That event comes again.
        let mut events: Vec<Value> =
            self.read("events").lines().flat_map(serde_json::from_str).collect();
        events.retain(|event| {
            event["data"]["origin"]["verified_by"] == "api"
                && event["data"]["order"]["order_id"] == order_id(order)
        });
        events
    }

    pub async fn until_step(&self, order: u64, kind: &str) -> Value {
        let find = || self.steps(order).into_iter().find(|event| event["type"] == kind);
        until(kind, async || find().is_some()).await;
        find().unwrap()
    }

    /// The last words of the types of an order's steps, once nothing waits any more.
    pub async fn final_steps(&self, order: u64) -> Vec<String> {
        self.until_status("orders_to_fetch", 0).await;
        self.until_status("backlog", 0).await;
        self.steps(order).iter().map(|it| text(&it["type"]).replace("ebay.order.", "")).collect()
    }
}
