//! Settings that load, and yet cannot give what they ask for.

use super::{Finding, fail, ok, warn};
use crate::{
    config::{App, Config},
    ebay::{
        Client,
        notification::{Topic, find_topics},
        scopes,
    },
    event::Protocol,
    model::Seller,
    notification::{catalogue, pattern::Pattern},
    operator::{counted, listed},
    sellers::{
        consent::{self, Extent},
        subscriptions::Planner,
    },
    text,
};

/// Each seller costs a few calls.
const MAX_SELLERS_READ: usize = 5;
const RU_NAME: &str = "Set `redirect_uri` to the keyset's RuName, such as Jane_Doe-JaneDoe-shop-abcde. eBay's portal shows it under User Tokens.";

/// Whether something in the settings works only with a seller's token.
fn needs_sellers(app: &App) -> bool {
    let is_subscribed = app.subscriptions.all().any(|it| !it.is_empty());
    app.whole_orders || app.whole_listings || app.calls.is_some() || is_subscribed
}

pub fn ru_name(app: &App, has_sellers: bool) -> Option<Finding> {
    let missing = "there is no RuName, so no seller can give consent";
    match app.redirect_uri.as_deref() {
        Some(name) if name.contains(['/', ':']) => Some(fail(
            "`redirect_uri` is a URL, and eBay's consent page takes only a RuName",
            format_args!("{RU_NAME} Enter the URL there, as the RuName's accepted URL."),
        )),
        Some(_) => app.consent_url().map(|url| {
            ok(format_args!(
                "for consent links, the RuName's accepted and declined URL must be {url}"
            ))
        }),
        None if needs_sellers(app) && !has_sellers => Some(fail(missing, RU_NAME)),
        None => (needs_sellers(app) || app.platform.is_some()).then(|| warn(missing, RU_NAME)),
    }
}

/// `at_ebay` are the keyset's topics, where eBay has listed them.
pub fn topics(app: &App, at_ebay: Option<&[Topic]>) -> Vec<Finding> {
    let mut names = Vec::from_iter(app.subscriptions.all().flat_map(|it| &it.topics));
    names.sort();
    names.dedup();
    let is_offered = |name: &str| at_ebay.map(|all| all.iter().any(|it| it.topic_id == name));
    let finding = |name: &String| {
        let is_known = |protocol| catalogue::named(protocol, name).next().is_some();
        match is_offered(name) {
            Some(true) => None,
            None if is_known(Protocol::Commerce) => None,
            _ if is_known(Protocol::Commerce) => Some(warn(
                format_args!("eBay does not offer the topic {name} to this keyset"),
                "The sandbox lacks some topics. Set `reconcile.every`, so that polling finds the orders.",
            )),
            _ if is_known(Protocol::Platform) => Some(fail(
                format_args!("{name} is a SOAP event, and no topic"),
                "Move it from `subscriptions.topics` to `subscriptions.events`.",
            )),
            _ => {
                let known =
                    catalogue::entries().iter().filter(|it| it.protocol == Protocol::Commerce);
                let nearest = text::nearest(name, known.map(|it| it.name)).unwrap_or_default();
                Some(fail(
                    format_args!("there is no topic {name}"),
                    format_args!("Correct it in `subscriptions.topics`. The nearest is {nearest}."),
                ))
            }
        }
    };
    names.into_iter().filter_map(finding).collect()
}

/// Each scope that consent asks for, and the mistakes among them and among the application's own.
pub fn scopes(app: &App, at_ebay: Option<&[Topic]>) -> Vec<Finding> {
    let names = app.subscriptions.all().flat_map(|it| &it.topics);
    let (mut topics, _) = find_topics(at_ebay.unwrap_or_default(), names);
    topics.sort_by(|a, b| a.topic_id.cmp(&b.topic_id));
    topics.dedup_by(|a, b| a.topic_id == b.topic_id);
    let asked = consent::scopes(app, &topics, Extent::Full);
    let mut findings = Vec::from_iter(asked.iter().map(|(scope, causes)| {
        let (name, causes) = (scopes::short(scope), causes.join("; "));
        let is_ebays = topics.iter().any(|it| it.authorization_scopes.contains(scope));
        let note = if scopes::USUAL.contains(&name) { "" } else { ". Some keysets lack it" };
        let mistake = unknown_scope(name, "calls.scopes").filter(|_| !is_ebays);
        mistake.unwrap_or_else(|| ok(format_args!("consent asks for {name}: {causes}{note}")))
    }));
    if asked.keys().any(|scope| !scopes::USUAL.contains(&scopes::short(scope))) {
        findings.push(ok(
            "one scope that the keyset lacks fails eBay's whole page; `baygate sellers link NAME --basic` then asks for fewer",
        ));
    }
    let own = app.calls.iter().flat_map(|calls| &calls.application_scopes);
    findings
        .extend(own.filter_map(|it| unknown_scope(scopes::short(it), "calls.application_scopes")));
    if app.calls.is_some() && app.whole_orders && !asked.contains_key(scopes::SHIPMENTS) {
        findings.push(warn(
            "consent does not ask for sell.fulfillment, so every shipment fails",
            "Add it to `calls.scopes`.",
        ));
    }
    findings
}

/// eBay adds scopes, so only one that is nearly a known one is taken for a typing error.
fn unknown_scope(name: &str, key: &str) -> Option<Finding> {
    let nearest = text::nearest(name, scopes::USUAL.into_iter().chain(scopes::RARE))?;
    match strsim::damerau_levenshtein(&name.to_lowercase(), nearest) {
        _ if name == nearest => None,
        ..=2 => Some(fail(
            format_args!("there is no scope {name}, and eBay refuses a request that has it"),
            format_args!("Write {nearest} in `{key}`."),
        )),
        _ => Some(warn(
            format_args!("baygate does not know the scope {name}"),
            format_args!(
                "Check that eBay's portal lists it for this keyset, or take it out of `{key}`."
            ),
        )),
    }
}

/// The patterns of webhooks and queues for which no event can come.
pub fn destinations(config: &Config) -> Vec<Finding> {
    let check = |place: String, patterns: &[Pattern], is_for: &dyn Fn(&App) -> bool| {
        let apps = Vec::from_iter(config.apps.iter().filter(|app| is_for(app)));
        let is_given = |kind: &&str| apps.iter().any(|app| config.gives(app, kind));
        let in_vain = patterns.iter().filter(|it| !it.kinds().iter().any(is_given));
        Vec::from_iter(in_vain.filter_map(|pattern| {
            Some(warn(
                format_args!("{place} wants {pattern}, which no subscription or feature in the settings gives"),
                format_args!("{}.", apps.first()?.cure_for(pattern.kinds())),
            ))
        }))
    };
    let webhooks = config.webhooks.iter().flat_map(|webhook| {
        let apps = webhook.destination.apps.as_ref();
        let is_for = |app: &App| apps.is_none_or(|names| names.contains(&app.name));
        check(format!("the webhook `{}`", webhook.name()), &webhook.patterns, &is_for)
    });
    let queues = config.amqp.queues.iter().flat_map(|queue| {
        let is_for = |app: &App| app.exchange == queue.exchange;
        check(format!("the queue `{}`", queue.name), &queue.bindings, &is_for)
    });
    webhooks.chain(queues).collect()
}

/// The ways in which an order can never get to the application, or a shipment to eBay.
pub fn features(config: &Config, app: &App, sellers: &[Seller]) -> Vec<Finding> {
    let names_orders =
        ["ebay.order.confirmed", "ebay.order.created"].iter().any(|it| config.gives(app, it));
    let is_subscribed = app.subscriptions.all().any(|it| !it.is_empty());
    let cannot_ship = |it: &&Seller| app.call_scopes().any(|scope| scopes::lacks(&it.token, scope));
    let lacking = Vec::from_iter(sellers.iter().filter(cannot_ship).map(|it| it.name.clone()));
    let findings = [
        (sellers.is_empty() && needs_sellers(app)).then(|| {
            warn(
                "no seller is connected yet, so no order can come",
                "Run `baygate sellers add NAME`.",
            )
        }),
        (app.whole_orders && is_subscribed && !names_orders && config.reconcile.every.is_none())
            .then(|| {
                fail(
                    "whole orders are on, but no subscription reports a sale, and polling is off",
                    "Put ORDER_CONFIRMATION in `subscriptions.topics`, and set `reconcile.every`.",
                )
            }),
        (app.calls.is_some() && config.admin.api_token.is_none()).then(|| {
            warn(
                "`calls` is on, but the API is off",
                "Set `admin.api_token` to what `baygate token` prints.",
            )
        }),
        (!lacking.is_empty()).then(|| {
            warn(
                format_args!("the token lacks a scope of `calls.scopes` for {}", listed(&lacking)),
                "`baygate sellers list` names it. Get new consent with `baygate sellers add NAME`.",
            )
        }),
    ];
    findings.into_iter().flatten().collect()
}

/// Whether eBay has what the settings subscribe to.
pub async fn applied(ebay: &Client, sellers: &[Seller]) -> Vec<Finding> {
    if ebay.app.subscriptions.all().all(|it| it.is_empty()) {
        return Vec::new();
    }
    let active = sellers.iter().filter(|it| it.suspended_at.is_none());
    let sample = Vec::from_iter(active.clone().rev().take(MAX_SELLERS_READ).cloned());
    let extent = match active.count() > sample.len() {
        true => format!(", for the application and {}", counted(sample.len(), "seller")),
        false => String::new(),
    };
    let plan = Planner::preview(ebay, sample).await;
    let whose = |seller: &Option<String>| {
        seller.as_ref().map(|it| format!(" for {it}")).unwrap_or_default()
    };
    let steps = plan.steps.iter().map(|step| {
        warn(
            format_args!("not applied yet{}: {}", whose(&step.line.seller), step.line.text),
            "Run `baygate subscriptions apply`.",
        )
    });
    let problems = plan.problems.iter().map(|line| {
        warn(
            format_args!("cannot be applied{}: {}", whose(&line.seller), line.text),
            "Deal with that, and run `baygate subscriptions apply`.",
        )
    });
    let mut findings = Vec::from_iter(steps.chain(problems));
    if findings.is_empty() {
        findings.push(ok(format_args!("eBay has the subscriptions of the settings{extent}")));
    }
    findings
}
