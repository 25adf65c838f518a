//! A seller's consent: the page that asks for it, and the token that comes of it.

use std::collections::BTreeMap;

use tracing::warn;
use url::Url;

use super::Error;
use crate::{
    config::App,
    ebay::{
        self, Client,
        notification::{Topic, find_topics},
        scopes,
    },
    model::Token,
    secret::Secret,
    store::{Consent, Store},
    text::NOTICE,
};

/// How much a consent page asks for. One scope that the keyset lacks fails the whole page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// All that the settings need.
    Full,
    /// Only what orders and shipments need.
    Basic,
}

impl Extent {
    pub fn basic_if(is_basic: bool) -> Self {
        if is_basic { Self::Basic } else { Self::Full }
    }
}

/// The scopes that consent asks of a seller with these topics, each with what brings it. Those for whole
/// orders are always among them, since a scope cannot be added later.
pub fn scopes(app: &App, topics: &[Topic], extent: Extent) -> BTreeMap<String, Vec<String>> {
    let own = scopes::OWN.into_iter().chain(scopes::by_setting(app));
    let own = own.map(|(scope, cause)| (scope, cause.to_owned()));
    let of_topics = topics.iter().filter(|it| it.is_per_user()).flat_map(|topic| {
        let cause = format!("the topic {} in `subscriptions.topics`", topic.topic_id);
        topic.authorization_scopes.iter().map(move |scope| (&**scope, cause.clone()))
    });
    let mut causes = BTreeMap::<_, Vec<_>>::new();
    for (scope, cause) in own.chain(of_topics) {
        if extent == Extent::Full || scopes::is_basic(scope) {
            causes.entry(scope.to_owned()).or_default().push(cause);
        }
    }
    causes
}

/// eBay's page on which the seller agrees, and the scopes that it asks for.
pub async fn begin(
    ebay: &Client,
    name: &str,
    extent: Extent,
    state: &Secret,
) -> Result<(Url, Vec<String>), Error> {
    let redirect_uri = redirect_uri(ebay)?;
    let desired = &ebay.app.subscriptions.of_seller(name).topics;
    let topics = if desired.is_empty() { Vec::new() } else { ebay.topics().await? };
    let (topics, missing) = find_topics(&topics, desired);
    missing.iter().for_each(|text| warn!(target: NOTICE, app = ebay.app.name, "{text}"));
    let scopes = Vec::from_iter(scopes(&ebay.app, &topics, extent).into_keys());
    Ok((ebay.consent_url(redirect_uri, &scopes, state.expose()), scopes))
}

/// The same page for a seller who comes back to the gateway, and from there goes on to `return_to`.
pub async fn link(
    store: &Store,
    ebay: &Client,
    name: String,
    extent: Extent,
    return_to: Option<Url>,
) -> Result<Url, Error> {
    super::check_name(&name)?;
    let state = Secret::random();
    let (url, scopes) = begin(ebay, &name, extent, &state).await?;
    let (app, environment) = (ebay.app.name.clone(), ebay.app.environment);
    let consent = Consent {
        app,
        environment,
        name,
        scopes,
        return_to: return_to.map(String::from),
        outcome: None,
    };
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
