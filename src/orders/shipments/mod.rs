//! Shipments back to eBay. One that is accepted is on the disk, and reaches eBay or gives
//! `ebay.order.shipment_failed`.
//!
//! eBay has no idempotency key. So each try first reads the order's parcels, and after a try whose
//! outcome is unknown, the next ones only read for a while.

mod request;
mod rules;
mod send;

pub use self::send::SendShipment;
use crate::{
    calls,
    context::Context,
    ebay::{Client, scopes},
    event::Timestamp,
    model::{Parcel, Seller, Shipment, ShipmentState},
    notification::{normalize::identity, references::is_order_id},
    store,
};

/// The most that one order can have.
const MAX_SHIPMENTS: usize = 200;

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
        "the order already has this shipment, with other lines, quantities or another carrier; eBay cannot change a parcel"
    )]
    Conflict,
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
    let key = format!("{} {}", seller.name.to_lowercase(), parcel.key());
    let id = identity::of_shipment(order_id, &key, ebay.app.arrival(now));
    let others = of_order(context, seller, order_id).await?;
    if others.len() >= MAX_SHIPMENTS && others.iter().all(|it| it.id != id) {
        return Err(Error::Invalid("an order can have at most 200 shipments"));
    }
    let new = Shipment {
        id,
        order_id: order_id.to_owned(),
        state: ShipmentState::Pending,
        reason: None,
        error: None,
        parcel: parcel.clone(),
        submitted_at: Timestamp(now),
        attempts: 0,

        app: seller.app.clone(),
        environment: seller.environment,
        seller: seller.id,
        unsure_until: None,
    };
    let stored = context.store.add_shipment(new).await?;
    if stored.parcel.agrees_with(&parcel) { Ok(stored) } else { Err(Error::Conflict) }
}

pub async fn of_order(
    context: &Context,
    seller: &Seller,
    order_id: &str,
) -> Result<Vec<Shipment>, store::Error> {
    let mut shipments = context.store.shipments_of(order_id.to_owned()).await?;
    shipments.retain(|shipment| shipment.seller == seller.id);
    Ok(shipments)
}
