//! The OAuth scopes that the gateway needs.

use crate::{config::App, model::Token};

pub const BASE: &str = "https://api.ebay.com/oauth/api_scope";
pub const SUBSCRIPTIONS: &str =
    "https://api.ebay.com/oauth/api_scope/commerce.notification.subscription";
pub const ORDERS: &str = "https://api.ebay.com/oauth/api_scope/sell.fulfillment.readonly";
pub const SHIPMENTS: &str = "https://api.ebay.com/oauth/api_scope/sell.fulfillment";
pub const IDENTITY: &str = "https://api.ebay.com/oauth/api_scope/commerce.identity.readonly";

/// Whether the token is known not to allow this. A scope for writing also allows reading.
pub fn lacks(token: &Token, scope: &str) -> bool {
    let allows =
        |granted: &String| granted == scope || Some(&**granted) == scope.strip_suffix(".readonly");
    !token.credential.is_oauth()
        || token.scopes.as_ref().is_some_and(|granted| !granted.iter().any(allows))
}

/// The scopes for whole orders and for the application's calls that only a new consent can bring.
pub fn missing(token: &Token, app: Option<&App>) -> Vec<String> {
    let mut wanted = vec![ORDERS, IDENTITY];
    wanted.extend(
        app.into_iter().flat_map(App::call_scopes).filter(|it| ![ORDERS, IDENTITY].contains(it)),
    );
    wanted.into_iter().filter(|scope| lacks(token, scope)).map(str::to_owned).collect()
}
