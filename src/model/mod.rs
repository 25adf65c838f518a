//! What the store and the clients for eBay both speak of. No I/O.

mod clock;
pub mod listing;
mod order;
mod priority;
pub mod quota;
mod seller;
mod shipment;
pub mod stock;
pub mod task;

pub use self::{
    clock::Clock,
    order::{CancelState, FulfillmentState, PaymentState},
    priority::Priority,
    seller::{Feed, FeedState, NewSeller, Seller, SellerTask, Token},
    shipment::{Parcel, ParcelLine, Shipment, ShipmentProgress, ShipmentState},
};
