//! What eBay says about an OAuth token beyond its username: its scopes, its expiry and the user id.

use crate::{
    ebay::{self, Client, Grant, scopes},
    event::{Timestamp, User},
    quota::Priority,
    secret::Credential,
    store::{self, Seller, Store, Token},
};

/// Fills in what is not known yet. Fails only where asking again later could help.
pub async fn learn(
    ebay: &Client,
    grant: &Grant,
    user: &mut User,
    token: &mut Token,
) -> Result<(), ebay::Error> {
    if matches!(token.credential, Credential::AuthNAuth(_)) {
        return Ok(());
    }
    if token.scopes.is_none() {
        unless_temporary(ebay.introspect(token, Priority::Normal).await)?;
    }
    if user.user_id.is_none() && !scopes::lacks(token, scopes::IDENTITY) {
        // The sandbox answers with a made-up user. Some applications get the id in place of the name.
        let is_same =
            |name: &str| user.username.as_ref().is_some_and(|it| it.eq_ignore_ascii_case(name));
        let identity = unless_temporary(ebay.identity(grant).await)?;
        let identity = identity
            .filter(|it| it.username.as_deref().is_none_or(is_same) || is_same(&it.user_id));
        user.user_id = identity.map(|identity| identity.user_id);
    }
    // Where eBay does not list the scopes, only a call shows whether orders can be read.
    if token.scopes.is_none() && ebay.app.whole_orders {
        let minute_ago = Timestamp(ebay.now() - chrono::TimeDelta::minutes(1));
        match ebay.changed_orders(grant, [minute_ago; 2], 0).await {
            Err(error) if error.is_missing_scope() => token.scopes = Some(proven_scopes(user)),
            other => drop(unless_temporary(other)?),
        }
    }
    Ok(())
}

/// Records eBay's refusal to show orders, and returns whether that ended whole orders for the seller.
/// A token that is known to have the scope keeps it: one answer may be a fault at eBay.
pub async fn deny_orders(store: &Store, seller: &Seller) -> Result<bool, store::Error> {
    if seller.token.scopes.is_some() {
        return Ok(false);
    }
    let mut seller = Seller { whole_orders_since: None, ..seller.clone() };
    seller.token.scopes = Some(proven_scopes(&seller.user));
    store.update_seller(seller).await.map(|()| true)
}

fn proven_scopes(user: &User) -> Vec<String> {
    user.user_id.iter().map(|_| scopes::IDENTITY.to_owned()).collect()
}

fn unless_temporary<T>(answer: Result<T, ebay::Error>) -> Result<Option<T>, ebay::Error> {
    match answer {
        Err(error) if error.is_temporary() => Err(error),
        other => Ok(other.ok()),
    }
}
