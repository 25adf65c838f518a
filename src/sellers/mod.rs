//! The sellers who have given an app their token: adding them, their consent, and checking tokens.

pub mod consent;
pub mod profile;
pub mod signup;
pub mod subscriptions;
pub mod tokens;

use crate::{
    context::Context,
    ebay::{self, Client, Grant, scopes},
    event::Timestamp,
    jobs::Limits,
    model::{Feed, NewSeller, Seller, Token},
    store::{self, Put, Store},
    tasks::change_event,
};

/// For the sellers who are checked, or subscribed, at one time.
const AT_ONCE: Limits = Limits::of(8);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("a seller's name has at most 64 letters, digits and `-_.*`, such as `shop`")]
    BadName,
    #[error("there is no such seller; see `baygate sellers list`")]
    NotFound,
    #[error(
        "eBay rejects this token; check that it is complete, and for this keyset and environment"
    )]
    TokenRejected,
    #[error("eBay rejects the code, which works once and only for a few minutes; start again")]
    CodeRejected,
    #[error("consent needs the keyset's RuName; set `redirect_uri` (EBAY_REDIRECT_URI)")]
    NoRuName,
    #[error("the settings no longer have the app")]
    NoApp,
    #[error("this user was erased within the last 30 days, so baygate stores nothing of theirs")]
    Erased,
    #[error(
        "this name belongs to another eBay account; choose another name, or remove that seller first"
    )]
    NameTaken,
    #[error(
        "this eBay account is already the seller `{0}`; use that name, or remove that seller first"
    )]
    HasOtherName(String),
    #[error(transparent)]
    Ebay(#[from] ebay::Error),
    #[error(transparent)]
    Store(#[from] store::Error),
}

pub fn check_name(name: &str) -> Result<(), Error> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.*".contains(&byte);
    let is_valid = (1..=64).contains(&name.len()) && name.bytes().all(is_allowed);
    if is_valid { Ok(()) } else { Err(Error::BadName) }
}

/// Asks eBay whose token this is.
pub async fn identify(ebay: &Client, name: String, mut token: Token) -> Result<NewSeller, Error> {
    let grant = Grant::seller(token.credential.clone());
    let (mut user, postponed) = match profile::owner(ebay, &grant, &token).await {
        Err(ebay::Error::Credential) => return Err(Error::TokenRejected),
        other => other?,
    };
    let added_at = Timestamp(ebay.now());
    let needs_check =
        profile::learn(ebay, &grant, &mut user, &mut token).await.is_err() || postponed.is_some();
    let (app, environment) = (ebay.app.name.clone(), ebay.app.environment);
    let (has_whole_orders, has_whole_listings) =
        (can_fetch_orders(ebay, &token), can_read_listings(ebay, &token));
    Ok(NewSeller {
        app,
        environment,
        name,
        user,
        token,
        added_at,
        has_whole_orders,
        has_whole_listings,
        needs_check,
        may_replace: false,
        subscribe_at: None,
    })
}

pub fn can_fetch_orders(ebay: &Client, token: &Token) -> bool {
    ebay.app.whole_orders && !scopes::lacks(token, scopes::ORDERS)
}

fn can_read_listings(ebay: &Client, token: &Token) -> bool {
    ebay.app.whole_listings && !scopes::lacks(token, scopes::LISTINGS)
}

/// Starts or ends whole orders and whole listings for each of the app's sellers, as the settings now say.
/// Nothing from before the start is published, so that turning this on brings no `paid` for old orders.
pub async fn apply_settings(
    store: &Store,
    ebay: &Client,
    feeds: &[Feed],
) -> Result<(), store::Error> {
    let sellers = store.sellers(&ebay.app.name, ebay.app.environment).await?;
    for &feed in feeds {
        let can_apply = if feed == Feed::Orders { can_fetch_orders } else { can_read_listings };
        let changed = sellers
            .iter()
            .filter(|it| can_apply(ebay, &it.token) != it.whole_since(feed).is_some());
        let (starting, ending): (Vec<_>, Vec<_>) =
            changed.partition(|it| it.whole_since(feed).is_none());
        let ending =
            if store.is_whole_elsewhere(feed, &ebay.app.name) { Vec::new() } else { ending };
        for (sellers, apply) in [(starting, true), (ending, false)] {
            store.set_whole(feed, sellers.iter().map(|seller| seller.id).collect(), apply).await?;
        }
    }
    Ok(())
}

/// Stores the seller. Returns the seller, and whether the account is new and has not just got a new token.
pub async fn add(
    context: &Context,
    ebay: &Client,
    seller: NewSeller,
) -> Result<(Seller, bool), Error> {
    let event = change_event(context, ebay, &seller.name, &seller.user, None)?;
    let (id, is_new) = match context.store.put_seller(seller, event).await? {
        Put::Added(id) => (id, true),
        Put::Renewed(id) => (id, false),
        Put::Erased => return Err(Error::Erased),
        Put::NameTaken => return Err(Error::NameTaken),
        Put::HasOtherName(name) => return Err(Error::HasOtherName(name)),
    };
    Ok((context.store.seller(id).await?.ok_or(Error::NotFound)?, is_new))
}

/// The seller with this name, in any letter case.
pub async fn find(store: &Store, ebay: &Client, name: &str) -> Result<Seller, Error> {
    store.seller_named(&ebay.app.name, ebay.app.environment, name).await?.ok_or(Error::NotFound)
}

pub async fn remove(store: &Store, seller: &Seller) -> Result<(), Error> {
    store.remove_seller(seller.id).await?;
    store.scrub().await?;
    Ok(())
}
