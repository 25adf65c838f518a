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

/// Consent always asks for these.
pub const OWN: [(&str, &str); 4] = [
    (BASE, "always, for the Trading API"),
    (SUBSCRIPTIONS, "always, to subscribe the seller"),
    (ORDERS, "always, for whole orders"),
    (IDENTITY, "always, to learn who the seller is"),
];

/// Every production keyset has these, by their short names.
pub const USUAL: [&str; 20] = [
    "api_scope",
    "commerce.identity.readonly",
    "commerce.notification.subscription",
    "commerce.notification.subscription.readonly",
    "sell.account",
    "sell.account.readonly",
    "sell.analytics.readonly",
    "sell.edelivery",
    "sell.finances",
    "sell.fulfillment",
    "sell.fulfillment.readonly",
    "sell.inventory",
    "sell.inventory.readonly",
    "sell.marketing",
    "sell.marketing.readonly",
    "sell.payment.dispute",
    "sell.reputation",
    "sell.reputation.readonly",
    "sell.stores",
    "sell.stores.readonly",
];
/// These exist, but they are new, or eBay grants them on request or only in the sandbox.
pub const RARE: [&str; 27] = [
    "buy.deal",
    "buy.guest.order",
    "buy.item.bulk",
    "buy.item.feed",
    "buy.item.stream",
    "buy.marketing",
    "buy.marketplace.insights",
    "buy.offer.auction",
    "buy.order.readonly",
    "buy.product.feed",
    "buy.shopping.cart",
    "buy.watchlist.read",
    "commerce.catalog.readonly",
    "commerce.feedback",
    "commerce.identity.address.readonly",
    "commerce.identity.email.readonly",
    "commerce.identity.name.readonly",
    "commerce.identity.phone.readonly",
    "commerce.identity.status.readonly",
    "commerce.message",
    "commerce.vero",
    "sell.cancellation.read",
    "sell.inventory.mapping",
    "sell.item.draft",
    "sell.listing",
    "sell.listing.read",
    "sell.marketplace.insights.readonly",
];

/// `sell.inventory` for its URL.
pub fn short(scope: &str) -> &str {
    scope.rsplit('/').next().unwrap_or(scope)
}

/// Whether the token is known not to allow this. A scope for writing also allows reading.
pub fn lacks(token: &Token, scope: &str) -> bool {
    let for_writing = scope.strip_suffix(".readonly").or(scope.strip_suffix(".read"));
    let allows = |granted: &String| granted == scope || Some(&**granted) == for_writing;
    !token.credential.is_oauth()
        || token.scopes.as_ref().is_some_and(|granted| !granted.iter().any(allows))
}

/// Whether orders and shipments need it.
pub fn is_basic(scope: &str) -> bool {
    scope == SHIPMENTS || OWN.iter().any(|(own, _)| *own == scope)
}

/// The scopes of the app's calls, and those for listings and stock, each with the setting that brings it.
pub fn by_setting(app: &App) -> impl Iterator<Item = (&str, &'static str)> {
    let for_reading = app.whole_listings.then_some((LISTINGS, "`listings`"));
    let has_stock = app.whole_listings && app.calls.is_some();
    let for_stock = [LISTING_WRITES, INVENTORY].into_iter().filter(move |_| has_stock);
    (app.call_scopes().map(|scope| (scope, "`calls.scopes`")))
        .chain(for_reading)
        .chain(for_stock.map(|scope| (scope, "`listings` with `calls`, for stock")))
}

pub fn of_app(app: &App) -> impl Iterator<Item = &str> {
    by_setting(app).map(|(scope, _)| scope)
}

/// The scopes for whole orders and for the app's settings that only a new consent can bring.
pub fn missing(token: &Token, app: Option<&App>) -> Vec<String> {
    let wanted = distinct([ORDERS, IDENTITY].into_iter().chain(app.into_iter().flat_map(of_app)));
    wanted.into_iter().filter(|scope| lacks(token, scope)).map(str::to_owned).collect()
}
