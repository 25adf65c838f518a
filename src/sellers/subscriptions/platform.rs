//! The plan for Platform Notifications: the application's preferences, then each seller's.

use std::collections::BTreeSet;

use super::{Change, Line, Plan, Planner, Step, listed};
use crate::ebay::preferences::{Application, SellerPreferences};

/// eBay sends the EBP events only to a seller who has this `ExternalUserData`.
const EBP_MARK: &str = "eBP notification";
const NO_SELLER: &str = "eBay needs a seller's token to read or set SOAP preferences; run `baygate sellers add NAME` first";

impl Planner<'_> {
    pub(super) async fn plan_platform(&self, plan: &mut Plan) {
        let (app, desired) = (&self.ebay.app, &self.ebay.app.subscriptions);
        let wants_events = desired.all().any(|it| !it.events.is_empty());
        if app.platform.is_none() {
            let problem =
                "`events` are SOAP notifications, which the app does not receive; set `dev_id`";
            return plan.problems.extend(wants_events.then(|| self.line(None, problem)));
        }
        // A seller who is connected for JSON topics alone must not depend on the Trading API.
        if !wants_events && !self.has_all_sellers && !plan.prune {
            return;
        }
        plan.warnings.extend(desired.retirements().into_iter().map(|text| self.line(None, text)));
        let (seller, old) = match self
            .as_any_seller(|it| self.ebay.application_preferences(it))
            .await
        {
            Some(Ok(found)) => found,
            Some(Err(error)) => return plan.problems.push(self.line(None, error)),
            None => return plan.problems.extend(wants_events.then(|| self.line(None, NO_SELLER))),
        };
        if !wants_events && desired.application_url.is_none() && old.url.is_none() {
            return;
        }
        let new = self.application(&old, plan);
        if new.url.is_none() {
            let problem = "eBay has no URL for SOAP events; set `subscriptions.application_url`";
            return plan.problems.push(self.line(None, problem));
        } else if new != old {
            let [before, after] = [&old, &new].map(describe);
            let changes = after.into_iter().filter(|line| !before.contains(line));
            let line =
                self.line(None, format_args!("set {}", listed(&changes.collect::<Vec<_>>())));
            plan.steps.push(Step { line, seller: Some(seller), change: Change::Application(new) });
        }
        for (index, (seller, grant)) in
            self.progress("reading SOAP events", self.sellers.iter().enumerate().collect())
        {
            match self.ebay.seller_preferences(grant).await {
                Ok(old) => self.plan_seller(index, &seller.name, old, plan),
                Err(error) => plan.problems.push(self.line(Some(index), error)),
            }
        }
    }

    fn application(&self, old: &Application, plan: &mut Plan) -> Application {
        let (app, desired) = (&self.ebay.app, &self.ebay.app.subscriptions);
        let mut delivery_urls = old.delivery_urls.clone();
        for (name, (_, enabled)) in delivery_urls.iter_mut().filter(|(_, (_, enabled))| *enabled) {
            *enabled = !(plan.prune && self.has_all_sellers);
            if !plan.prune && !desired.delivery_urls.contains_key(name) {
                plan.extras.push(self.line(None, format_args!("the delivery URL {name}")));
            }
        }
        // A delivery URL may be another program's, which must not learn the token.
        let is_ours = |url: &str| {
            let route = url.split('?').next().unwrap_or(url).trim_end_matches('/');
            app.application_url().is_some_and(|ours| ours.trim_end_matches('/') == route)
        };
        delivery_urls.extend(desired.delivery_urls.iter().map(|(name, url)| {
            (name.clone(), (if is_ours(url) { app.with_url_token(url) } else { url.clone() }, true))
        }));
        Application {
            url: app.desired_url(old.url.as_deref()).or(old.url.clone()),
            enabled: true,
            alert_email: desired.alert_email.clone().or(old.alert_email.clone()),
            payload_version: Some(desired.payload_version.to_string()),
            delivery_urls,
        }
    }

    fn plan_seller(&self, index: usize, name: &str, old: SellerPreferences, plan: &mut Plan) {
        let (desired, seller) = (self.ebay.app.subscriptions.of_seller(name), Some(index));
        let mut changes = Vec::new();
        let mut merge = |what, old: &BTreeSet<String>, wanted: &[String]| {
            let wanted = BTreeSet::from_iter(wanted.iter().cloned());
            let (missing, extra) = (&wanted - old, old - &wanted);
            changes.extend(
                (!missing.is_empty()).then(|| format!("enable the {what} {}", listed(&missing))),
            );
            match (extra.is_empty(), plan.prune) {
                (true, _) => {}
                (false, true) => changes.push(format!("disable the {what} {}", listed(&extra))),
                (false, false) => plan
                    .extras
                    .push(self.line(seller, format_args!("the {what} {}", listed(&extra)))),
            }
            if plan.prune { wanted } else { &wanted | old }
        };
        let events = merge("events", &old.events, &desired.events);
        let deliver_to = merge("delivery URLs", &old.deliver_to, &desired.deliver_to);
        let mut data = desired.external_user_data.clone();
        if desired.events.iter().any(|it| it.starts_with("EBP"))
            && *data.get_or_insert(EBP_MARK.to_owned()) != EBP_MARK
        {
            let problem =
                format!("EBP events need the `external_user_data` \"{EBP_MARK}\"; remove yours");
            return plan.problems.push(self.line(seller, problem));
        }
        if let Some(data) = data.as_ref().filter(|_| data != old.external_user_data) {
            changes.push(format!("set ExternalUserData \"{data}\""));
        }
        if !changes.is_empty() {
            let new = SellerPreferences { events, deliver_to, external_user_data: data };
            plan.steps.push(self.step(seller, changes.join("; "), Change::Seller([old, new])));
        }
    }

    pub(super) async fn show_platform(&self, [found, problems]: &mut [Vec<Line>; 2]) {
        if self.ebay.app.platform.is_none() {
            return;
        }
        match self.as_any_seller(|it| self.ebay.application_preferences(it)).await {
            Some(Ok((_, preferences))) => {
                found.extend(describe(&preferences).iter().map(|line| self.line(None, line)))
            }
            Some(Err(error)) => problems.push(self.line(None, error)),
            None => found.push(self.line(None, NO_SELLER)),
        }
        for (index, (_, grant)) in self.sellers.iter().enumerate() {
            match self.ebay.seller_preferences(grant).await {
                Ok(preferences) => {
                    let lines = (preferences.events.iter().map(|event| format!("event {event}")))
                        .chain(
                            preferences.deliver_to.iter().map(|name| format!("delivers to {name}")),
                        )
                        .chain(
                            preferences
                                .external_user_data
                                .iter()
                                .map(|data| format!("ExternalUserData \"{data}\"")),
                        );
                    found.extend(lines.map(|line| self.line(Some(index), line)));
                }
                Err(error) => problems.push(self.line(Some(index), error)),
            }
        }
    }
}

fn describe(preferences: &Application) -> Vec<String> {
    let state = |enabled| if enabled { "enabled" } else { "disabled" };
    let fields = [
        ("ApplicationURL", &preferences.url),
        ("AlertEmail", &preferences.alert_email),
        ("PayloadVersion", &preferences.payload_version),
    ];
    let fields =
        fields.into_iter().filter_map(|(name, value)| Some(format!("{name} {}", value.as_ref()?)));
    let urls = preferences
        .delivery_urls
        .iter()
        .map(|(name, (url, on))| format!("delivery URL {name} {url} {}", state(*on)));
    fields.chain([format!("SOAP delivery {}", state(preferences.enabled))]).chain(urls).collect()
}
