//! Where eBay sends a seller back to. The `state` alone says who it is, and nothing here logs it or the code.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use askama::Template;
use tracing::warn;
use url::Url;

use crate::{
    context::Context,
    http::{self, Response},
    secret::Fingerprint,
    sellers::{Error, consent, signup},
    store::{Consent, ConsentOutcome},
    text,
};

const LOG_PAUSE: Duration = Duration::from_secs(10);

#[derive(Template)]
#[template(path = "consent.html")]
struct Page {
    title: &'static str,
    text: &'static str,
}

const CONNECTED: Page =
    Page { title: "Your eBay account is connected", text: "You can close this page." };
const DECLINED: Page = Page {
    title: "Your eBay account is not connected",
    text: "You declined. You can close this page.",
};
const FAILED: Page = Page {
    title: "Your eBay account could not be connected",
    text: "Ask for a new link, and try again.",
};
const UNKNOWN: Page = Page {
    title: "This link has been used or has expired",
    text: "If you have connected your account with it, you are done. Otherwise ask for a new link. If you were asked to send back the address of this page, copy it now.",
};

impl Page {
    fn of(outcome: ConsentOutcome) -> Self {
        match outcome {
            ConsentOutcome::Connected => CONNECTED,
            ConsentOutcome::Declined => DECLINED,
            ConsentOutcome::Failed => FAILED,
        }
    }
}

pub async fn handle(context: Arc<Context>, query: String) -> Response {
    // A task of its own stores the token even if the browser goes away.
    let answer = tokio::spawn(async move { answer(&context, &query).await }).await;
    let headers = [
        ("cache-control", "no-store"),
        ("referrer-policy", "no-referrer"),
        ("content-security-policy", "default-src 'none'; style-src 'unsafe-inline'"),
    ];
    headers.iter().fold(answer.unwrap_or_else(|_| show(500, FAILED)), |it, (name, value)| {
        http::with_header(it, name, value)
    })
}

async fn answer(context: &Arc<Context>, query: &str) -> Response {
    let get = |name| http::parameter(query, name);
    // OAuth's word for a refusal by the user is no failure.
    let ebay_error = get("error").filter(|it| it != "access_denied");
    let Some(state) = get("state") else {
        // eBay may leave the state out when the seller declines.
        return match (get("code"), ebay_error, get("isAuthSuccessful").or(get("error"))) {
            (None, Some(error), _) => {
                log_ebay_error(None, &error);
                show(200, FAILED)
            }
            (None, None, Some(_)) => show(200, DECLINED),
            _ => show(400, UNKNOWN),
        };
    };
    let state = Fingerprint::of(state.as_bytes());
    let mut consent = match context.store.take_consent(state).await {
        Ok(Some(Consent { outcome: Some(outcome), .. })) => return show(200, Page::of(outcome)),
        Ok(Some(consent)) => consent,
        Ok(None) => return show(400, UNKNOWN),
        Err(_) => return show(503, FAILED),
    };
    let (app, environment, return_to) = (
        consent.app.clone(),
        consent.environment,
        consent.return_to.take().and_then(|it| Url::parse(&it).ok()),
    );
    let (outcome, reason) = match (get("code"), ebay_error) {
        (None, None) => (ConsentOutcome::Declined, None),
        (None, Some(error)) => {
            log_ebay_error(Some(&app), &error);
            (ConsentOutcome::Failed, Some("ebay_error"))
        }
        (Some(code), _) => match connect(context, consent, &code).await {
            Ok(()) => (ConsentOutcome::Connected, None),
            Err(error) => {
                warn!(
                    app,
                    error = loggable(&error, &code),
                    "cannot connect a seller who has given consent"
                );
                (ConsentOutcome::Failed, Some(reason(&error)))
            }
        },
    };
    let page = Page::of(outcome);
    let Some(mut url) = return_to else {
        // If this fails, a reload only says that the link has been used.
        let (name, scopes) = Default::default();
        let ended =
            Consent { app, environment, name, scopes, return_to: None, outcome: Some(outcome) };
        let _ = context.store.put_consent(state, &ended).await;
        return show(200, page);
    };
    url.query_pairs_mut()
        .append_pair("status", outcome.as_str())
        .extend_pairs(reason.map(|it| ("reason", it)));
    http::with_header(show(303, page), "location", url.as_str())
}

async fn connect(context: &Arc<Context>, consent: Consent, code: &str) -> Result<(), Error> {
    let client =
        context.app(&consent.app).filter(|it| it.ebay.app.environment == consent.environment);
    let ebay = &client.ok_or(Error::NoApp)?.ebay;
    let token = consent::finish(ebay, code, consent.scopes).await?;
    signup::connect(context, ebay, consent.name, token).await.map(drop)
}

/// Anyone can send an error with no state, so that is logged once in a while, and only as a short word.
fn log_ebay_error(app: Option<&str>, error: &str) {
    static LOGGED_AT: Mutex<Option<Instant>> = Mutex::new(None);
    let mut logged_at = LOGGED_AT.lock().unwrap_or_else(PoisonError::into_inner);
    if app.is_some() || logged_at.is_none_or(|it| it.elapsed() > LOG_PAUSE) {
        *logged_at = Some(Instant::now());
        let error = String::from_iter(
            error.chars().filter(|c| c.is_ascii_alphabetic() || *c == '_').take(40),
        );
        warn!(
            app,
            error, "eBay's consent page reports an error; check the RuName and the keyset's scopes"
        );
    }
}

/// The word that `return_to` gets.
fn reason(error: &Error) -> &'static str {
    match error {
        Error::NameTaken => "name_taken",
        Error::HasOtherName(_) => "account_has_other_name",
        Error::Erased => "account_erased",
        Error::CodeRejected | Error::TokenRejected => "consent_rejected",
        Error::Ebay(_) => "ebay_unavailable",

        _ => "gateway_error",
    }
}

fn loggable(error: &Error, code: &str) -> String {
    match error {
        // The name may be personal.
        Error::HasOtherName(_) => {
            "the eBay account is already a seller under another name".to_owned()
        }
        _ => text::printable(&text::masked(&error.to_string(), [code])),
    }
}

fn show(status: u16, page: Page) -> Response {
    http::answer(status, "text/html; charset=utf-8", page.render().unwrap_or_default())
}
