//! What a new app starts with. `init` writes it and `dev` runs it, so what works in one works in the other.

/// Below the app's table: whole orders and listings, shipments and stock. No SOAP event is among the
/// subscriptions, since eBay is ending those.
pub const APP: [(&str, &str); 6] = [
    (
        "subscriptions.topics",
        "ORDER_CONFIRMATION,ITEM_MARKED_SHIPPED,ORDER_CANCELLATION_ACTIVITY,LISTING,AUTHORIZATION_REVOCATION",
    ),
    ("orders.enabled", "true"),
    ("listings.enabled", "true"),
    ("calls.enabled", "true"),
    ("calls.scopes", "sell.fulfillment,sell.inventory"),
    ("calls.rewrite_links", "true"),
];
