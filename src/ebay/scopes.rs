//! The OAuth scopes that the gateway needs.

use crate::model::Token;

pub const BASE: &str = "https://api.ebay.com/oauth/api_scope";
pub const SUBSCRIPTIONS: &str =
    "https://api.ebay.com/oauth/api_scope/commerce.notification.subscription";
pub const ORDERS: &str = "https://api.ebay.com/oauth/api_scope/sell.fulfillment.readonly";
pub const IDENTITY: &str = "https://api.ebay.com/oauth/api_scope/commerce.identity.readonly";

/// Whether the token is known not to allow this. A scope for writing also allows reading.
pub fn lacks(token: &Token, scope: &str) -> bool {
    let allows =
        |granted: &String| granted == scope || Some(&**granted) == scope.strip_suffix(".readonly");
    !token.credential.is_oauth()
        || token.scopes.as_ref().is_some_and(|granted| !granted.iter().any(allows))
}

/// The scopes for whole orders that only a new consent can bring.
pub fn missing(token: &Token) -> Vec<&'static str> {
    [ORDERS, IDENTITY].into_iter().filter(|scope| lacks(token, scope)).collect()
}
