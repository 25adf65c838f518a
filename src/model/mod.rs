//! What the store and the clients for eBay both speak of. No I/O.

pub mod quota;
mod seller;

pub use self::seller::{Feed, FeedState, NewSeller, Seller, Token};
