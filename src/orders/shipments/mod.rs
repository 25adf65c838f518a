//! Shipments back to eBay. One that is accepted is on the disk. eBay then shows it, or it gives
//! `ebay.order.shipment_failed`, unless it is withdrawn first.
//!
//! eBay has no idempotency key. So each try first reads the order's parcels, and after a try whose
//! outcome is unknown, the next ones only read for a while.

mod carriers;
mod lines;
mod refusal;
mod repeats;
mod request;
mod rules;
mod send;
#[cfg(test)]
mod tests;

use uuid::Uuid;

pub use self::{request::parse, send::SendShipment};
use crate::{
    calls,
    context::Context,
    ebay::{Client, scopes},
    event::{Order, Timestamp},
    model::{Parcel, Seller, Shipment, ShipmentProgress, ShipmentState},
    notification::{normalize::identity, references::is_order_id},
    store::{self, Store},
};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Off(#[from] calls::Error),
    #[error("{0}")]
    Invalid(&'static str),
    #[error(
        "the seller's token lacks the scope sell.fulfillment; list it in `calls.scopes`, and let the seller consent again"
    )]
    MissingScope,
    #[error(
        "the shipment {0} already has some of these lines under this `tracking_number`, with other lines, quantities or another carrier; withdraw it if it is pending, or name only the lines that it does not have"
    )]
    Conflict(Uuid),
    #[error("the order has no such shipment")]
    NotFound,
    #[error(
        "eBay has this parcel, or may have it; correct it in Seller Hub, or with the Trading API's CompleteSale"
    )]
    TooLate,
    #[error(transparent)]
    Store(#[from] store::Error),
}

/// Stores a shipment, unless the order has the same one already. Returns the one that is stored.
pub async fn submit(
    context: &Context,
    ebay: &Client,
    seller: &Seller,
    order_id: &str,
    parcel: Parcel,
) -> Result<Shipment, Error> {
    calls::settings(ebay)?;
    if !is_order_id(order_id) {
        return Err(Error::Invalid("an order's id looks like 30-14567-89012"));
    } else if scopes::lacks(&seller.token, scopes::SHIPMENTS) {
        return Err(Error::MissingScope);
    }
    let (parcel, now) = (request::clean(parcel).map_err(Error::Invalid)?, context.now());
    // Under a wrong seller, it must not take the place of the right one's.
    let [id, spare_id] = [parcel.key(), parcel.key_with_lines()].map(|key| {
        identity::of_shipment(
            order_id,
            &format!("{} {key}", seller.name.to_lowercase()),
            ebay.app.arrival(now),
        )
    });
    let new = Shipment {
        id,
        order_id: order_id.to_owned(),
        state: ShipmentState::Pending,
        settled: false,
        reason: None,
        error: None,
        parcel,
        submitted_at: Timestamp(now),
        attempts: 0,
        app: seller.app.clone(),
        environment: seller.environment,
        seller: seller.id,
        unsure_until: None,
        progress: ShipmentProgress::default(),
    };
    context
        .store
        .add_shipment(new, move |new, others| repeats::admit(new, spare_id, others))
        .await?
}

pub async fn of_order(
    store: &Store,
    seller: &Seller,
    order_id: &str,
) -> Result<Vec<Shipment>, store::Error> {
    let mut shipments = store.shipments_of(order_id.to_owned()).await?;
    shipments.retain(|shipment| shipment.seller == seller.id);
    Ok(shipments)
}

/// Stops a pending shipment of which eBay has had no write, or dismisses a failed one.
pub async fn withdraw(store: &Store, shipment: &Shipment) -> Result<Shipment, Error> {
    let now = store.withdraw_shipment(shipment).await?.ok_or(Error::NotFound)?;
    if now.state == ShipmentState::Withdrawn { Ok(now) } else { Err(Error::TooLate) }
}

/// Marks the order's failed shipments that no longer need attention.
pub(super) async fn settle(
    store: &Store,
    seller: &Seller,
    order: &Order,
) -> Result<(), store::Error> {
    if !order.is_void() && !order.is_under_way() {
        return Ok(());
    }
    for shipment in of_order(store, seller, order.order_id.as_deref().unwrap_or_default()).await? {
        if shipment.state == ShipmentState::Failed
            && !shipment.settled
            && lines::is_settled(&shipment, order)
        {
            store.settle_shipment(&shipment).await?;
        }
    }
    Ok(())
}
