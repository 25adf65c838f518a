//! What only eBay can tell: whether it knows the keyset, its time, and whether it still delivers.

use std::time::Duration;

use chrono::{TimeDelta, Utc};

use super::{
    Finding, fail, ok,
    routes::{difference, spellings},
    warn,
};
use crate::{
    config::App,
    ebay::{Client, Error, Grant, notification::ENABLED},
    event::{Environment, Timestamp},
    model::Seller,
    store::Store,
};

/// A clock that is off by more has stopped being set.
const DRIFT: Duration = Duration::from_secs(30);
const APPLY: &str = "Fix what made deliveries fail, then run `baygate subscriptions apply`.";

/// Also whether eBay has accepted it.
pub async fn keyset(ebay: &Client) -> (Vec<Finding>, bool) {
    let (app, mut findings) = (&ebay.app, Vec::new());
    // eBay writes the environment into both ids.
    let (mark, other) = match app.environment {
        Environment::Production => ("SBX-", Environment::Sandbox),
        Environment::Sandbox => ("PRD-", Environment::Production),
    };
    if app.keyset.app_id.contains(&format!("-{mark}"))
        || app.keyset.cert_id.expose().starts_with(mark)
    {
        let text =
            format!("this is a {other} keyset, and the app's environment is {}", app.environment);
        findings.push(fail(
            text,
            format_args!("Set `environment = \"{other}\"`, or use the other keyset."),
        ));
    }
    let tried = ebay.try_keyset().await;
    findings.push(match &tried {
        Ok(()) => ok(format_args!("{} issues a token for it", app.api_url.authority())),
        Err(Error::Keyset) => fail(
            "eBay rejects the keyset",
            "Check `app_id`, `cert_id` and `environment`. A production keyset works only once its deletion endpoint is saved in eBay's portal.",
        ),
        Err(error) => unanswered(error),
    });
    (findings, tried.is_ok())
}

/// eBay has no call that checks the Dev ID. Only a signed SOAP notification proves it.
pub async fn dev_id(app: &App, store: Option<&Store>) -> Option<Finding> {
    let dev_id = app.platform.as_ref()?.verifier.dev_id.fingerprint();
    Some(match store {
        Some(store) if store.is_proven_dev_id(&app.name, dev_id).await.unwrap_or(false) => {
            ok("a signed SOAP notification has proved the Dev ID")
        }
        _ if !app.expects_soap() => return None,
        _ => warn(
            "doctor cannot check the Dev ID until a signed SOAP notification arrives",
            "Compare `dev_id` with eBay's portal. If it is wrong, `baygate refused list` shows soap_signature_wrong.",
        ),
    })
}

pub async fn clock(ebay: &Client) -> Vec<Finding> {
    // The keyset's check has said why eBay does not answer.
    let Ok(Some(theirs)) = ebay.time().await else { return Vec::new() };
    let offset = Utc::now() - theirs;
    let (skew, side) = (
        offset.abs().to_std().unwrap_or_default(),
        if offset > TimeDelta::zero() { "ahead of" } else { "behind" },
    );
    let (text, cure) = (
        format!("the clock is {} s {side} eBay's", skew.as_secs()),
        "Set the clock, and turn on NTP.",
    );
    vec![match &ebay.app.platform {
        Some(platform) if skew > platform.verifier.max_skew / 2 => fail(text, cure),
        _ if skew > DRIFT => warn(text, cure),
        _ => ok(format_args!("it is within {} s of eBay's", DRIFT.as_secs())),
    }]
}

pub async fn marks(ebay: &Client, sellers: &[Seller]) -> Vec<Finding> {
    let mut findings = destination(ebay).await.unwrap_or_else(|error| vec![unanswered(&error)]);
    if ebay.app.platform.is_none() {
        return findings;
    }
    let mut finding = warn(
        "doctor needs a seller's token to read the SOAP preferences at eBay",
        "Run `baygate sellers add NAME`.",
    );
    if sellers.is_empty() && !ebay.app.expects_soap() {
        return findings;
    }
    for seller in sellers {
        let checked = application(ebay, &Grant::seller(seller.token.credential.clone())).await;
        let is_answered = !checked.as_ref().is_err_and(Error::may_be_the_sellers);
        finding = checked.unwrap_or_else(|error| unanswered(&error));
        if is_answered {
            break;
        }
    }
    findings.push(finding);
    findings
}

async fn destination(ebay: &Client) -> Result<Vec<Finding>, Error> {
    let Some(ours) = ebay.app.commerce.as_ref().map(|it| &it.endpoint) else {
        return Ok(Vec::new());
    };
    let findings = ebay.destinations().await?.into_iter().map(|destination| {
        match &destination.delivery_config.endpoint {
            theirs if theirs == ours && destination.status == ENABLED => {
                ok("the destination is enabled")
            }
            theirs if theirs == ours => {
                fail(format_args!("eBay has the destination as {}", destination.status), APPLY)
            }
            theirs if spellings(ours).any(|it| it == *theirs) => fail(
                format_args!(
                    "eBay has {theirs}, which differs from `commerce.endpoint` {}",
                    difference(ours, theirs)
                ),
                "Make the two the same, letter for letter.",
            ),
            theirs => warn(
                format_args!("eBay also has the destination {theirs}"),
                "If it is an old one, run `baygate subscriptions apply --prune`.",
            ),
        }
    });
    Ok(findings.collect())
}

async fn application(ebay: &Client, seller: &Grant) -> Result<Finding, Error> {
    let preferences = ebay.application_preferences(seller).await?;
    // Usage has a small quota, and eBay may retire it.
    let usage = ebay.usage(seller, Timestamp(Default::default())).await;
    let is_down = usage.is_ok_and(|it| it.marks.last().is_some_and(|mark| mark.down));
    let wanted = ebay.app.desired_url(preferences.url.as_deref());
    Ok(match &preferences.url {
        None if !ebay.app.expects_soap() => ok("eBay sends no SOAP, and the settings ask for none"),
        None => warn("eBay has no ApplicationURL yet", "Run `baygate subscriptions apply`."),
        Some(_) if is_down => fail("eBay has marked the application down", APPLY),
        Some(_) if !preferences.enabled => fail("SOAP delivery is disabled at eBay", APPLY),
        Some(url) if wanted.is_some_and(|it| it != *url) => fail(
            format_args!("eBay sends SOAP to another URL or token: {url}"),
            "Run `baygate subscriptions apply`.",
        ),
        Some(url) => ok(format_args!("eBay sends SOAP to {url}")),
    })
}

/// Each of these errors is a sentence that ends in its cure.
fn unanswered(error: &Error) -> Finding {
    let text = error.to_string();
    let (cause, cure) = text.rsplit_once(". ").unwrap_or((&text, "Try again"));
    fail(cause, format_args!("{cure}."))
}
