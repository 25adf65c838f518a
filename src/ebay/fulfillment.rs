//! The Fulfillment API, which has the whole of each order, and the Identity API.

use reqwest::Method;
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use super::{Client, Error, Grant, Result, Tries, rest::Call};
use crate::{event::Timestamp, http, model::quota::Api};

/// The most orders that eBay gives in one answer.
pub const PAGE_SIZE: usize = 200;
/// Without it, totals lack the tax that eBay collects.
const TAX_BREAKDOWN: (&str, &str) = ("fieldGroups", "TAX_BREAKDOWN");
const INVALID_ORDER_ID: u64 = 32_100;

pub struct OrderPage {
    pub orders: Vec<Value>,
    pub total: Option<usize>,
    pub is_last: bool,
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
        let url = self.parcels_url(order_id);
        let answer =
            self.call(seller, Tries::Once, Call::get(Api::Fulfillment, url)).await?.json()?;
        check_list(&answer, "fulfillments", 0).map(|()| answer)
    }

    /// Tells eBay of a parcel. It has no idempotency key, so this is never repeated, and a success has no body.
    pub async fn create_parcel(&self, seller: &Grant, order_id: &str, parcel: Value) -> Result<()> {
        let call = Call {
            method: Method::POST,
            body: Some(parcel),
            ..Call::get(Api::Fulfillment, self.parcels_url(order_id))
        };
        self.call(seller, Tries::Once, call).await.map(drop)
    }

    fn parcels_url(&self, order_id: &str) -> Url {
        http::with_segment(
            &http::with_segment(&self.url("sell/fulfillment/v1/order"), order_id),
            "shipping_fulfillment",
        )
    }

    /// One page of the orders whose last change lies in this span.
    pub async fn changed_orders(
        &self,
        seller: &Grant,
        span: [Timestamp; 2],
        offset: usize,
    ) -> Result<OrderPage> {
        self.order_page(seller, ("lastmodifieddate", span), offset, PAGE_SIZE).await
    }

    /// One page of the orders that were made in this span.
    pub async fn created_orders(
        &self,
        seller: &Grant,
        span: [Timestamp; 2],
        offset: usize,
        limit: usize,
    ) -> Result<OrderPage> {
        self.order_page(seller, ("creationdate", span), offset, limit).await
    }

    async fn order_page(
        &self,
        seller: &Grant,
        (date, [from, to]): (&str, [Timestamp; 2]),
        offset: usize,
        limit: usize,
    ) -> Result<OrderPage> {
        let mut url = self.url("sell/fulfillment/v1/order");
        url.query_pairs_mut()
            .append_pair("filter", &format!("{date}:[{from}..{to}]"))
            .append_pair("limit", &limit.to_string())
            .append_pair("offset", &offset.to_string())
            .extend_pairs([TAX_BREAKDOWN]);
        let mut page =
            self.call(seller, Tries::Several, Call::get(Api::Fulfillment, url)).await?.json()?;
        check_list(&page, "orders", offset)?;
        let orders = page["orders"].as_array_mut().map(std::mem::take).unwrap_or_default();
        let total = page["total"].as_u64().map(|it| it as usize);
        let has_more = page["next"].as_str().is_some_and(|link| !link.is_empty())
            || total > Some(offset + orders.len());
        Ok(OrderPage { is_last: !has_more || orders.is_empty(), orders, total })
    }

    pub async fn identity(&self, seller: &Grant) -> Result<Identity> {
        let path = ["commerce", "identity", "v1", "user", ""];
        let url = path
            .iter()
            .fold(self.app.identity_url.clone(), |url, part| http::with_segment(&url, part));
        self.call(seller, Tries::Once, Call::get(Api::Identity, url)).await?.json()
    }
}

/// A 200 is no proof of an empty list. That has the list or its `total`, and no errors.
fn check_list(answer: &Value, name: &str, offset: usize) -> Result<()> {
    let has_entries = |name: &str| answer[name].as_array().is_some_and(|all| !all.is_empty());
    let is_empty =
        answer["total"].as_u64().map_or(answer[name].is_array(), |total| total <= offset as u64);
    if !has_entries("errors") && (has_entries(name) || is_empty) {
        return Ok(());
    }
    let id = answer["errors"][0]["errorId"].as_u64().map(|id| format!(", and has the error {id}"));
    Err(Error::Unreadable(format!("it is no list of {name}{}", id.unwrap_or_default())))
}
