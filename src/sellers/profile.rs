//! What eBay says about a token: whose it is, its scopes and its expiry.

use std::time::Duration;

use tokio::time::timeout;

use crate::{
    ebay::{self, Client, Grant, fulfillment::Identity, scopes},
    event::{Timestamp, User},
    model::{Seller, Token, quota::Purpose},
    secret::Credential,
    store::{self, Store},
};

/// How long the Trading API gets before the Identity API is asked.
const TRADING_WAIT: Duration = Duration::from_secs(10);

/// Whose token this is. While the Trading API does not answer, the Identity API does, but without
/// the EIAS token. The Trading API's failure then comes with the user.
pub async fn owner(
    ebay: &Client,
    grant: &Grant,
    token: &Token,
) -> Result<(User, Option<ebay::Error>), ebay::Error> {
    if scopes::lacks(token, scopes::IDENTITY) {
        return Ok((ebay.user(grant).await?, None));
    }
    let failure = match timeout(TRADING_WAIT, ebay.user(grant)).await {
        Ok(Ok(user)) => return Ok((user, None)),
        Ok(Err(error @ (ebay::Error::Credential | ebay::Error::Keyset | ebay::Error::Locked))) => {
            return Err(error);
        }
        Ok(Err(error)) => error,
        Err(_) => ebay::Error::Unreachable {
            host: ebay.app.api_url.authority().to_owned(),
            cause: "the Trading API does not answer".to_owned(),
            was_sent: true,
        },
    };
    match ebay.identity(grant).await {
        Ok(Identity { user_id, username }) => {
            let username = username.or(Some(user_id.clone()));
            Ok((User { username, user_id: Some(user_id), eias_token: None }, Some(failure)))
        }
        Err(ebay::Error::Credential) => Err(ebay::Error::Credential),
        Err(_) => Err(failure),
    }
}

/// The stored user, with what eBay says now.
pub fn updated(stored: &User, answered: User) -> User {
    match (&stored.eias_token, &answered.eias_token) {
        // The Identity API adds nothing to what the Trading API has said.
        (Some(_), None) => stored.clone(),
        // The sandbox's Identity API has made up the stored user.
        (None, Some(_)) if stored.username != answered.username => answered,
        _ => User { user_id: answered.user_id.clone().or(stored.user_id.clone()), ..answered },
    }
}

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
        unless_temporary(ebay.introspect(token, Purpose::Request).await)?;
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
