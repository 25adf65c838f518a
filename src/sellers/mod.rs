//! The sellers who have given an app their token: adding them, their consent, and checking tokens.

pub mod consent;
pub mod tokens;

use crate::{
    ebay::{self, Client, Grant},
    event::{Timestamp, User},
    secret::Credential,
    store::{self, NewSeller, Seller, Store},
};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("a seller's name has at most 64 letters, digits and `-_.*`")]
    BadName,
    #[error("there is no such seller; see `baygate sellers list`")]
    NotFound,
    #[error(
        "eBay rejects this token; check that it is complete, and for this keyset and environment"
    )]
    TokenRejected,
    #[error("this user was erased within the last 30 days, so baygate stores nothing of theirs")]
    Erased,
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
pub async fn identify(
    ebay: &Client,
    name: String,
    credential: Credential,
) -> Result<NewSeller, Error> {
    let user: User = match ebay.user(&Grant::seller(credential.clone())).await {
        Err(ebay::Error::Credential) => return Err(Error::TokenRejected),
        other => other?,
    };
    let (app, environment) = (ebay.app.name.clone(), ebay.app.environment);
    Ok(NewSeller { app, environment, name, user, credential, added_at: Timestamp(ebay.now()) })
}

/// Stores the seller, in place of any with the same name.
pub async fn add(store: &Store, seller: NewSeller) -> Result<(), Error> {
    if store.put_seller(seller).await? { Ok(()) } else { Err(Error::Erased) }
}

/// The seller with this name, in any letter case.
pub async fn find(store: &Store, ebay: &Client, name: &str) -> Result<Option<Seller>, Error> {
    let sellers = store.sellers(&ebay.app.name, ebay.app.environment).await?;
    Ok(sellers.into_iter().find(|seller| seller.name.eq_ignore_ascii_case(name)))
}

pub async fn remove(store: &Store, ebay: &Client, name: &str) -> Result<(), Error> {
    store.remove_seller(find(store, ebay, name).await?.ok_or(Error::NotFound)?.id).await?;
    store.scrub().await?;
    Ok(())
}
