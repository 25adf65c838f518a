//! The Fulfillment API, which has the whole of each order, and the Identity API.

use serde::Deserialize;
use serde_json::Value;

use super::{Client, Error, Grant, Result, Tries, rest::Call};
use crate::{event::Timestamp, http, model::quota::Api};

/// The most orders that eBay gives in one answer.
const PAGE_SIZE: usize = 200;
/// Without it, totals lack the tax that eBay collects.
const TAX_BREAKDOWN: (&str, &str) = ("fieldGroups", "TAX_BREAKDOWN");
const INVALID_ORDER_ID: u64 = 32_100;

#[derive(Deserialize)]
pub struct OrderPage {
    #[serde(default)]
    pub orders: Vec<Value>,
    pub total: Option<usize>,
    pub next: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Identity {
    pub user_id: String,
    pub username: Option<String>,
}

impl Client {
    /// `None` if eBay does not know the order, or not yet. The caller decides about retries.
    pub async fn order(
        &self,
        seller: &Grant,
        order_id: &str,
        marketplace: &str,
    ) -> Result<Option<Value>> {
        let mut url = http::with_segment(&self.url("sell/fulfillment/v1/order"), order_id);
        url.query_pairs_mut().extend_pairs([TAX_BREAKDOWN]);
        let call = Call { marketplace: Some(marketplace), ..Call::get(Api::Fulfillment, url) };
        match self.call(seller, Tries::Once, call).await {
            Err(error) if error.status() == Some(404) || error.id() == Some(INVALID_ORDER_ID) => {
                Ok(None)
            }
            answer => match answer?.json::<Value>()? {
                order if order["orderId"].is_string() => Ok(Some(order)),
                _ => Err(Error::Unreadable("it is not an order".to_owned())),
            },
        }
    }

    /// The order's parcels, with their tracking numbers.
    pub async fn parcels(&self, seller: &Grant, order_id: &str) -> Result<Value> {
        let url = http::with_segment(&self.url("sell/fulfillment/v1/order"), order_id);
        let url = http::with_segment(&url, "shipping_fulfillment");
        self.call(seller, Tries::Once, Call::get(Api::Fulfillment, url)).await?.json()
    }

    /// One page of the orders whose last change lies in this span.
    pub async fn changed_orders(
        &self,
        seller: &Grant,
        [from, to]: [Timestamp; 2],
        offset: usize,
    ) -> Result<OrderPage> {
        let mut url = self.url("sell/fulfillment/v1/order");
        url.query_pairs_mut()
            .append_pair("filter", &format!("lastmodifieddate:[{from}..{to}]"))
            .append_pair("limit", &PAGE_SIZE.to_string())
            .append_pair("offset", &offset.to_string())
            .extend_pairs([TAX_BREAKDOWN]);
        self.call(seller, Tries::Several, Call::get(Api::Fulfillment, url)).await?.json()
    }

    pub async fn identity(&self, seller: &Grant) -> Result<Identity> {
        let path = ["commerce", "identity", "v1", "user", ""];
        let url = path
            .iter()
            .fold(self.app.identity_url.clone(), |url, part| http::with_segment(&url, part));
        self.call(seller, Tries::Once, Call::get(Api::Identity, url)).await?.json()
    }
}
