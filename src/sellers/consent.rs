//! A seller's consent: the page that asks for it, and the token that comes of it.

use tracing::warn;
use url::Url;

use super::Error;
use crate::{
    ebay::{self, Client, notification::find_topics, scopes},
    model::Token,
    secret::Secret,
    store::{Consent, Store},
    text::NOTICE,
};

/// eBay's page on which the seller agrees, and the scopes that it asks for: those of this seller's
/// topics, and always those for whole orders, since a scope cannot be added later.
pub async fn begin(ebay: &Client, name: &str, state: &Secret) -> Result<(Url, Vec<String>), Error> {
    let redirect_uri = redirect_uri(ebay)?;
    let always = [scopes::BASE, scopes::SUBSCRIPTIONS, scopes::ORDERS, scopes::IDENTITY];
    let mut scopes =
        Vec::from_iter(always.into_iter().chain(scopes::of_app(&ebay.app)).map(str::to_owned));
    let desired = &ebay.app.subscriptions.of_seller(name).topics;
    let topics = if desired.is_empty() { Vec::new() } else { ebay.topics().await? };
    let (topics, missing) = find_topics(&topics, desired);
    missing.iter().for_each(|text| warn!(target: NOTICE, app = ebay.app.name, "{text}"));
    scopes.extend(
        topics.into_iter().filter(|it| it.is_per_user()).flat_map(|it| it.authorization_scopes),
    );
    scopes.sort();
    scopes.dedup();
    Ok((ebay.consent_url(redirect_uri, &scopes, state.expose()), scopes))
}

/// The same page for a seller who comes back to the gateway, and from there goes on to `return_to`.
pub async fn link(
    store: &Store,
    ebay: &Client,
    name: String,
    return_to: Option<Url>,
) -> Result<Url, Error> {
    super::check_name(&name)?;
    let state = Secret::random();
    let (url, scopes) = begin(ebay, &name, &state).await?;
    let (app, environment) = (ebay.app.name.clone(), ebay.app.environment);
    let consent =
        Consent { app, environment, name, scopes, return_to: return_to.map(String::from) };
    store.put_consent(state.fingerprint(), &consent).await?;
    Ok(url)
}

/// Trades the code with which the seller came back for a token.
pub async fn finish(ebay: &Client, code: &str, scopes: Vec<String>) -> Result<Token, Error> {
    match ebay.redeem(code, redirect_uri(ebay)?).await {
        Err(ebay::Error::Credential) => Err(Error::CodeRejected),
        other => Ok(Token { scopes: Some(scopes), ..other? }),
    }
}

fn redirect_uri(ebay: &Client) -> Result<&str, Error> {
    ebay.app.redirect_uri.as_deref().ok_or(Error::NoRuName)
}
