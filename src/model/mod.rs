//! What the store and the clients for eBay both speak of. No I/O.

mod clock;
mod order;
pub mod quota;
mod seller;
mod shipment;

pub use self::{
    clock::Clock,
    order::{CancelState, FulfillmentState, PaymentState},
    seller::{Feed, FeedState, NewSeller, Seller, SellerJob, Token},
    shipment::{Parcel, ParcelLine, Shipment, ShipmentState},
};
