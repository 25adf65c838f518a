//! The seller's token, who the seller is, polling through the Trading API, subscriptions, and limits.

use std::collections::BTreeSet;

use chrono::TimeDelta;

use super::{
    Probe,
    report::{Assumption, Report, unless},
};
use crate::{
    ebay::{Client, scopes},
    event::Timestamp,
    model::{
        Seller,
        quota::{Api, Purpose},
    },
    operator::counted,
    sellers::subscriptions::Planner,
};

const TOKEN: Assumption = Assumption {
    check: "token.accepted",
    text: "eBay accepts the token",
    otherwise: "Nothing can be read for this seller. Check the keyset, or get a new token with `baygate sellers add NAME`.",
};
const SCOPES: Assumption = Assumption {
    check: "token.scopes",
    text: "the token has each scope that the settings need",
    otherwise: "What needs those scopes fails for this seller. Get new consent with `baygate sellers add NAME`.",
};
const IDENTITY: Assumption = Assumption {
    check: "seller.identity",
    text: "the Identity API gives the seller's user id",
    otherwise: "JSON notifications may not be matched to this seller. Add the seller again. In the sandbox, eBay's answer is made up.",
};
const USER: Assumption = Assumption {
    check: "seller.user",
    text: "the Trading API gives the seller's name and EIAS token",
    otherwise: "SOAP notifications and deletions may not be matched to this seller. Add the seller again.",
};
const POLLED_ORDERS: Assumption = Assumption {
    check: "polling.orders",
    text: "GetOrders gives a list",
    otherwise: "Polling finds no lost order. Turn on whole orders, which do not need this call.",
};
const POLLED_LISTINGS: Assumption = Assumption {
    check: "polling.listings",
    text: "GetSellerEvents gives a list",
    otherwise: "Polling finds no changed listing. Turn on whole listings, which do not need this call.",
};
const SUBSCRIPTIONS: Assumption = Assumption {
    check: "subscriptions",
    text: "eBay has the subscriptions of the settings",
    otherwise: "Notifications are missing. `baygate subscriptions plan` has the details.",
};
const LIMITS: Assumption = Assumption {
    check: "limits.rest",
    text: "eBay lists the daily limits under the names that baygate knows",
    otherwise: "baygate goes by eBay's published limits, and cannot see your other programs' calls. Please pass this report on to baygate's developers.",
};
const GRAPHQL_LIMITS: Assumption = Assumption {
    check: "limits.graphql",
    text: "eBay lists the limits for reading listings and setting stock",
    otherwise: "baygate assumes 5,000 calls a day for each, which may be too few or too many. Please pass this report on to baygate's developers.",
};

/// Whether the token works. The seller gets the scopes that eBay names for it.
pub(super) async fn token(ebay: &Client, seller: &mut Seller, report: &mut Report) -> bool {
    let grant = ebay.grant(seller, Purpose::Request);
    let answer = match seller.token.credential.is_oauth() {
        true => ebay.lend(&grant, Default::default()).await.map(drop),
        false => ebay.user(&grant).await.map(drop),
    };
    if report.call(TOKEN, answer).is_none() {
        return false;
    }
    let introspected = match seller.token.credential.is_oauth() {
        true => ebay.introspect(&mut seller.token, Purpose::Request).await,
        false => Ok(()),
    };
    if report.answer(SCOPES, introspected).is_some() {
        let needed =
            scopes::of_app(&ebay.app).chain(ebay.app.whole_orders.then_some(scopes::ORDERS));
        let missing = needed.filter(|scope| scopes::lacks(&seller.token, scope));
        let missing = BTreeSet::from_iter(missing.map(scopes::short));
        report.expect(SCOPES, missing.iter().map(|name| format!("it lacks {name}")).collect());
    }
    true
}

impl Probe<'_> {
    pub(super) async fn identity(&self, report: &mut Report) {
        let known = &self.seller.user;
        if let Some(why) = self.lack_of(scopes::IDENTITY) {
            report.skip(&[IDENTITY], &why);
        } else if let Some(identity) =
            report.answer(IDENTITY, self.ebay.identity(&self.grant).await)
        {
            let is_same = known.user_id.as_ref().is_none_or(|id| *id == identity.user_id);
            report
                .expect(IDENTITY, unless([(is_same, "it is not the one that baygate has stored")]));
        }
        if let Some(user) = report.answer(USER, self.ebay.user(&self.grant).await) {
            let faults = unless([
                (user.eias_token.is_some(), "it has no EIAS token"),
                (self.seller.is_account(&user), "it is not the account that baygate has stored"),
            ]);
            report.expect(USER, faults);
        }
    }

    /// Only an app without whole orders or listings polls in this way.
    pub(super) async fn polling(&self, report: &mut Report) {
        let (app, reconcile, now) = (&self.ebay.app, self.config.reconcile, self.ebay.now());
        let last_day = [now - TimeDelta::days(1), now].map(Timestamp);
        if reconcile.every.is_some()
            && (!app.whole_orders || self.lack_of(scopes::ORDERS).is_some())
        {
            report.call(POLLED_ORDERS, self.ebay.orders(&self.grant, last_day, 1).await);
        }
        if reconcile.listings_every.is_some()
            && (!app.whole_listings || self.lack_of(scopes::LISTINGS).is_some())
        {
            report
                .call(POLLED_LISTINGS, self.ebay.seller_events(&self.grant, last_day, false).await);
        }
    }

    pub(super) async fn subscriptions(&self, report: &mut Report) {
        if self.ebay.app.subscriptions.of_seller(&self.seller.name).is_empty() {
            return report.skip(&[SUBSCRIPTIONS], "the settings have none");
        } else if self.ebay.app.commerce.is_some()
            && report.answer(SUBSCRIPTIONS, self.ebay.topics().await).is_none()
        {
            return;
        }
        // The plan's lines hold URLs and addresses, so only their numbers are shown.
        let plan = Planner::preview(self.ebay, vec![self.seller.clone()]).await;
        let (steps, problems) = (plan.steps.len(), plan.problems.len());
        let faults = unless([
            (steps == 0, &format!("{} not applied", counted(steps, "change"))),
            (problems == 0, &counted(problems, "problem")),
        ]);
        report.expect(SUBSCRIPTIONS, faults);
    }

    pub(super) async fn limits(&self, report: &mut Report) {
        let (app, has_calls) = (&self.ebay.app, self.ebay.app.calls.is_some());
        let missing = |needed: &[(Api, bool)], listed: Vec<Api>| {
            let missing = needed.iter().filter(|(api, is_used)| *is_used && !listed.contains(api));
            Vec::from_iter(missing.map(|(api, _)| format!("none for `{}`", api.as_str())))
        };
        if let Some((rates, _)) = report.answer(LIMITS, self.ebay.daily_rates().await) {
            let needed = [
                (Api::Trading, true),
                (Api::Notification, app.commerce.is_some()),
                (Api::Fulfillment, app.whole_orders || has_calls),
                (Api::Inventory, app.whole_listings && has_calls),
            ];
            report.expect(LIMITS, missing(&needed, rates.iter().map(|it| it.api).collect()));
        }
        if !app.whole_listings {
            report.skip(&[GRAPHQL_LIMITS], "whole listings are off");
        } else if let Some(listed) = report.answer(GRAPHQL_LIMITS, self.ebay.limited_apis().await) {
            report.expect(
                GRAPHQL_LIMITS,
                missing(&[(Api::Listings, true), (Api::Stock, has_calls)], listed),
            );
        }
    }
}
