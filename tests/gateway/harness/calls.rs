use baygate::simulator::{Listing, Parcel};
use futures_util::{StreamExt, stream};

use super::{API_TOKEN, Site, Value, json, long_ago, order_id, text, until};

pub const SELLER: &str = "/api/v1/sellers/a_seller";

/// It waits for longer than any call of the gateway's takes in a test.
pub fn patient_client() -> reqwest::Client {
    let builder = reqwest::Client::builder().no_proxy().tls_certs_only([]);
    let builder = builder.redirect(reqwest::redirect::Policy::none());
    builder.timeout(std::time::Duration::from_secs(90)).build().unwrap()
}

impl Site {
    /// Turns on the API, and calls to eBay with the scopes that the simulator's calls need.
    pub fn allow_calls(mut self) -> Self {
        self.set("admin.api_token", API_TOKEN).set("app.calls.enabled", true);
        self.set("app.calls.scopes", "sell.fulfillment,sell.inventory,sell.finances");
        self
    }

    /// As `with_orders`, with calls allowed.
    pub async fn with_calls() -> Self {
        Self::new().allow_calls().serving_orders().await
    }

    /// A listing of `a_seller` that the Inventory API has made.
    pub fn inventory_listing(&self, sku: &str, available: u32) -> u64 {
        self.ebay.add_listing(
            "a_seller",
            Listing { is_inventory: true, ..Listing::single(Some(sku), available, long_ago()) },
        )
    }

    /// What eBay has of the first item of a listing.
    pub fn available(&self, id: u64) -> u32 {
        self.ebay.listing(id).unwrap().items[0].available
    }

    /// A call to `path` at eBay, as `a_seller`.
    pub fn call(&self, method: &str, path: &str) -> reqwest::RequestBuilder {
        let url = self.admin(&format!("{SELLER}/ebay{path}"));
        patient_client().request(method.parse().unwrap(), url).bearer_auth(API_TOKEN)
    }

    pub async fn ship(&self, order: u64, parcel: Value) -> (u16, Value) {
        self.api("POST", &format!("{SELLER}/orders/{}/shipments", order_id(order)), parcel).await
    }

    /// `shipment` is as the API gave it. Returns the status.
    pub async fn withdraw(&self, shipment: &Value) -> u16 {
        let path = format!(
            "{SELLER}/orders/{}/shipments/{}",
            text(&shipment["order_id"]),
            text(&shipment["id"])
        );
        let (status, answer) = self.api("DELETE", &path, Value::Null).await;
        assert_eq!(status == 200, answer["state"] == "withdrawn");
        status
    }

    /// Hands in a parcel for each of so many new orders, which no notification names. Returns the orders.
    pub async fn ship_many(&self, count: usize) -> Vec<u64> {
        let (orders, client) = (
            Vec::from_iter((0..count).map(|_| self.ebay.place_order("a_seller", "a_buyer"))),
            patient_client(),
        );
        let ship = async |order: &u64| {
            let request =
                client.post(self.admin(&format!("{SELLER}/orders/{}/shipments", order_id(*order))));
            let parcel = json!({"carrier": "DHL", "tracking_number": order.to_string()});
            assert_eq!(
                request.bearer_auth(API_TOKEN).json(&parcel).send().await.unwrap().status(),
                202
            );
        };
        stream::iter(&orders).for_each_concurrent(8, ship).await;
        orders
    }

    /// Waits until the gateway knows this daily limit.
    pub async fn until_fulfillment_limit(&self, limit: u64) {
        let query = "SELECT max(daily_limit) FROM api_usage WHERE api = 'fulfillment'";
        until("the limits", async || self.value(query).await == limit.to_string()).await;
    }

    /// The calls to the Fulfillment API that eBay has counted.
    pub fn fulfillment_calls(&self) -> u64 {
        let world = self.ebay.world();
        world
            .limits
            .used
            .iter()
            .filter(|((name, _), _)| *name == "sell.fulfillment")
            .map(|(_, calls)| calls)
            .sum()
    }

    pub async fn shipments(&self, order: u64) -> Vec<Value> {
        let path = format!("{SELLER}/orders/{}/shipments", order_id(order));
        self.api("GET", &path, Value::Null).await.1["shipments"].as_array().unwrap().clone()
    }

    /// Waits until the order's last shipment has this value, and returns it.
    pub async fn until_shipment(&self, order: u64, field: &str, value: &str) -> Value {
        let last = async || self.shipments(order).await.pop().unwrap_or_default();
        until(&format!("a shipment with {field} {value}"), async || last().await[field] == value)
            .await;
        last().await
    }

    /// What eBay has, whether or not it shows it yet.
    pub fn parcels(&self, order: u64) -> Vec<Parcel> {
        let world = self.ebay.world();
        world
            .fulfillment
            .orders
            .values()
            .flatten()
            .find(|it| it.id == order)
            .unwrap()
            .parcels
            .clone()
    }
}
