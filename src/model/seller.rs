//! A seller who has given an app their token.

use crate::{
    event::{Environment, Timestamp, User},
    secret::Credential,
};

#[derive(Clone, Debug)]
pub struct Seller {
    /// It stays when the seller gets a new token.
    pub id: i64,
    /// It rises with each new token. What was learnt with an older token is not stored.
    pub token_version: i64,
    pub app: String,
    pub environment: Environment,
    /// The operator's name for the seller. It may be personal, so only a suspension logs it.
    pub name: String,
    pub user: User,
    pub token: Token,
    pub added_at: Timestamp,
    pub orders: FeedState,
    pub listings: FeedState,
    /// Since when whole orders apply: the app has them on, and the token is not known to lack the scope.
    pub whole_orders_since: Option<Timestamp>,
    /// The same for whole listings.
    pub whole_listings_since: Option<Timestamp>,
    /// When the last sweep of the listings began that has ended. `None` until the baseline is complete.
    pub swept_at: Option<Timestamp>,
    /// When eBay first rejected the token. `None` for an active seller.
    pub suspended_at: Option<Timestamp>,
    /// Set while the token is to be checked with eBay.
    pub check: Option<SellerTask>,
    /// Set while the gateway has yet to subscribe the seller.
    pub subscription: Option<SellerTask>,
    pub last_event_at: Option<Timestamp>,
    /// Whether the token is stored otherwise than `store.key` asks for.
    pub needs_encrypting: bool,
}

/// A task that waits for one seller.
#[derive(Clone, Debug)]
pub struct SellerTask {
    pub version: i64,
    pub error: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Token {
    pub credential: Credential,
    /// `None` where eBay has not said.
    pub scopes: Option<Vec<String>>,
    pub expires_at: Option<Timestamp>,
}

#[derive(Clone, Debug)]
pub struct FeedState {
    /// All changes up to this time have been read.
    pub until: Timestamp,
    /// When the last poll began that the daily limit did not cut short.
    pub polled_at: Option<Timestamp>,
    /// Why the last poll failed.
    pub error: Option<String>,
}

/// A seller whose token eBay has just accepted.
pub struct NewSeller {
    pub app: String,
    pub environment: Environment,
    pub name: String,
    pub user: User,
    pub token: Token,
    /// By eBay's clock. Polling starts here.
    pub added_at: Timestamp,
    pub has_whole_orders: bool,
    pub has_whole_listings: bool,
    /// Whether eBay is to be asked again for what it did not say about the token.
    pub needs_check: bool,
    /// Whether the name may be taken from another account.
    pub may_replace: bool,
    /// When the gateway is to subscribe the seller, unless that is done by then.
    pub subscribe_at: Option<Timestamp>,
}

/// What is polled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feed {
    Orders,
    Listings,
}

impl Feed {
    pub const ALL: [Self; 2] = [Self::Orders, Self::Listings];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Orders => "orders",
            Self::Listings => "listings",
        }
    }
}

impl Seller {
    pub fn feed(&self, feed: Feed) -> &FeedState {
        match feed {
            Feed::Orders => &self.orders,
            Feed::Listings => &self.listings,
        }
    }

    /// Since when whole orders, or whole listings, apply.
    pub fn whole_since(&self, feed: Feed) -> Option<Timestamp> {
        match feed {
            Feed::Orders => self.whole_orders_since,
            Feed::Listings => self.whole_listings_since,
        }
    }

    pub fn state(&self) -> &'static str {
        if self.suspended_at.is_some() { "suspended" } else { "active" }
    }

    /// A username can change, so an id decides where both sides have it.
    pub fn is_account(&self, user: &User) -> bool {
        let same = |ours: &Option<String>, theirs: &Option<String>| {
            Some(ours.as_ref()? == theirs.as_ref()?)
        };
        (same(&self.user.eias_token, &user.eias_token).or(same(&self.user.user_id, &user.user_id)))
            .unwrap_or(self.user.username == user.username)
    }
}
