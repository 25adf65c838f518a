//! The OAuth scopes that the gateway needs.

use crate::{config::App, model::Token, notification::payload::field::distinct};

pub const BASE: &str = "https://api.ebay.com/oauth/api_scope";
pub const SUBSCRIPTIONS: &str =
    "https://api.ebay.com/oauth/api_scope/commerce.notification.subscription";
pub const ORDERS: &str = "https://api.ebay.com/oauth/api_scope/sell.fulfillment.readonly";
pub const SHIPMENTS: &str = "https://api.ebay.com/oauth/api_scope/sell.fulfillment";
pub const IDENTITY: &str = "https://api.ebay.com/oauth/api_scope/commerce.identity.readonly";
pub const LISTINGS: &str = "https://api.ebay.com/oauth/api_scope/sell.listing.read";
pub const LISTING_WRITES: &str = "https://api.ebay.com/oauth/api_scope/sell.listing";
pub const INVENTORY: &str = "https://api.ebay.com/oauth/api_scope/sell.inventory";

/// Whether the token is known not to allow this. A scope for writing also allows reading.
pub fn lacks(token: &Token, scope: &str) -> bool {
    let for_writing = scope.strip_suffix(".readonly").or(scope.strip_suffix(".read"));
    let allows = |granted: &String| granted == scope || Some(&**granted) == for_writing;
    !token.credential.is_oauth()
        || token.scopes.as_ref().is_some_and(|granted| !granted.iter().any(allows))
}

/// What the app's settings ask for: the scopes of its calls, and those for listings and stock.
pub fn of_app(app: &App) -> impl Iterator<Item = &str> {
    let for_listings: &[&str] = match (app.whole_listings, &app.calls) {
        (false, _) => &[],
        (true, None) => &[LISTINGS],
        (true, Some(_)) => &[LISTINGS, LISTING_WRITES, INVENTORY],
    };
    app.call_scopes().chain(for_listings.iter().copied())
}

/// The scopes for whole orders and for the app's settings that only a new consent can bring.
pub fn missing(token: &Token, app: Option<&App>) -> Vec<String> {
    let wanted = distinct([ORDERS, IDENTITY].into_iter().chain(app.into_iter().flat_map(of_app)));
    wanted.into_iter().filter(|scope| lacks(token, scope)).map(str::to_owned).collect()
}
