//! The plan for the Notification API, in the order that eBay demands: the configuration, the
//! destination, the subscriptions.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};

use super::{Change, Line, Plan, Planner};
use crate::{
    config::Commerce,
    ebay::{
        self,
        notification::{Destination, ENABLED, Subscription, Topic, find_topics},
        scopes,
    },
};

/// It is a legal duty and is set up in eBay's portal, so not even `--prune` removes it.
const DELETION: &str = "MARKETPLACE_ACCOUNT_DELETION";

impl Planner<'_> {
    pub(super) async fn plan_commerce(&self, plan: &mut Plan) -> Result<()> {
        let desired = &self.ebay.app.subscriptions;
        let names: BTreeSet<_> = desired.all().flat_map(|it| &it.topics).collect();
        let Some(commerce) = &self.ebay.app.commerce else {
            ensure!(
                names.is_empty(),
                "`topics` are JSON notifications, which the app does not receive; set `commerce.endpoint`"
            );
            return Ok(());
        };
        let known = self.ebay.topics().await?;
        let (topics, missing) = find_topics(&known, names);
        plan.warnings.extend(missing.into_iter().map(|text| self.line(None, text)));
        for topic in topics.iter().filter(|it| !it.is_readable(it.best_version())) {
            let (name, version) = (&topic.topic_id, topic.best_version());
            let text = format!(
                "eBay offers {name} only from schema version {version}, which baygate does not know; check its events"
            );
            plan.warnings.push(self.line(None, text));
        }
        if self.has_all_sellers {
            let scopes = topics
                .iter()
                .filter(|it| !it.is_per_user())
                .flat_map(|it| &it.authorization_scopes);
            plan.application =
                Some(self.ebay.application_grant(scopes.map(String::as_str).collect()).await?);
        }
        let (ours, others): (Vec<_>, Vec<_>) = (self.ebay.destinations().await?.into_iter())
            .partition(|it| it.delivery_config.endpoint == commerce.endpoint);
        if !topics.is_empty() || !ours.is_empty() {
            self.plan_destination(commerce, ours.into_iter().next(), plan).await?;
        }
        if let Some(topic) = topics.iter().find(|it| it.is_per_user() && self.sellers.is_empty()) {
            let problem = format!(
                "{} is subscribed for each seller; run `baygate sellers add NAME`",
                topic.topic_id
            );
            plan.problems.push(self.line(None, problem));
        }
        let mut in_use = Vec::new();
        let everyone =
            self.everyone().filter(|seller| seller.is_some() || self.has_all_sellers).collect();
        for seller in self.progress("reading JSON topics", everyone) {
            let name = seller.and_then(|index| self.sellers.get(index)).map(|(it, _)| &it.name);
            let wanted = topics.iter().filter(|topic| match name {
                Some(name) => {
                    topic.is_per_user() && desired.of_seller(name).topics.contains(&topic.topic_id)
                }
                None => !topic.is_per_user(),
            });
            let mut wanted: Vec<_> = wanted.collect();
            // After a basic consent, trying again would not help. `status` names the scopes that the seller lacks.
            if !self.has_all_sellers
                && let Some((seller, _)) = self.sellers.first()
            {
                let is_left_out = |scope: &String| {
                    !scopes::is_basic(scope) && scopes::lacks(&seller.token, scope)
                };
                wanted.retain(|topic| !topic.authorization_scopes.iter().any(is_left_out));
            }
            match self.subscriptions(seller, wanted.is_empty()).await {
                Ok(old) => {
                    self.warn_of_old_schemas(seller, &known, &old, plan);
                    in_use.extend(self.plan_topics(seller, &wanted, old, plan));
                }
                Err(problem) => plan.problems.push(problem),
            }
        }
        for destination in others.into_iter().filter(|_| self.has_all_sellers) {
            let what = format!("the destination {}", destination.delivery_config.endpoint);
            if !plan.prune {
                plan.extras.push(self.line(None, what));
            } else if !in_use.contains(&destination.destination_id) {
                plan.steps.push(self.step(
                    None,
                    format_args!("remove {what}"),
                    Change::RemoveDestination(destination),
                ));
            }
        }
        Ok(())
    }

    async fn plan_destination(
        &self,
        commerce: &Commerce,
        old: Option<Destination>,
        plan: &mut Plan,
    ) -> Result<()> {
        let email = self.ebay.alert_email().await?;
        let wanted = self.ebay.app.subscriptions.alert_email.as_ref().or(email.as_ref());
        let wanted = wanted
            .context("eBay wants an address for its alerts; set `subscriptions.alert_email`")?;
        if email.as_ref() != Some(wanted) {
            plan.steps.push(self.step(
                None,
                format_args!("send JSON alerts to {wanted}"),
                Change::AlertEmail(wanted.clone()),
            ));
        }
        plan.destination = old.as_ref().map(|it| it.destination_id.clone());
        let token = old.as_ref().and_then(|it| it.delivery_config.verification_token.as_ref());
        let verb = match &old {
            None => "create".to_owned(),
            Some(old) if old.status != ENABLED => format!("enable, as it is {},", old.status),
            _ if token.is_some_and(|token| {
                token.fingerprint() != commerce.verification_token.fingerprint()
            }) =>
            {
                "give the new token to".to_owned()
            }
            _ => return Ok(()),
        };
        let text = format!("{verb} the destination {}", commerce.endpoint);
        plan.steps.push(self.step(None, text, Change::Destination(old)));
        Ok(())
    }

    fn warn_of_old_schemas(
        &self,
        seller: Option<usize>,
        topics: &[Topic],
        subscriptions: &[Subscription],
        plan: &mut Plan,
    ) {
        plan.warnings.extend(subscriptions.iter().filter_map(|subscription| {
            let topic = topics.iter().find(|it| it.topic_id == subscription.topic_id)?;
            let (name, version) = (&topic.topic_id, topic.outdated_version(subscription)?);
            let text =
                format!("the subscription to {name} uses the deprecated schema version {version}");
            Some(self.line(seller, text))
        }));
    }

    /// Returns the destinations of the subscriptions that are left alone.
    fn plan_topics(
        &self,
        seller: Option<usize>,
        wanted: &[&Topic],
        mut old: Vec<Subscription>,
        plan: &mut Plan,
    ) -> Vec<String> {
        for &topic in wanted {
            let old = old.extract_if(.., |it| it.topic_id == topic.topic_id).next();
            let (name, best) = (&topic.topic_id, topic.best_version());
            let text = match &old {
                None => format!("subscribe to {name}"),
                Some(old) if old.status != ENABLED => format!("enable the subscription to {name}"),
                Some(old) if Some(&old.destination_id) != plan.destination.as_ref() => {
                    format!("move {name} to this endpoint")
                }
                Some(old)
                    if let Some(version) =
                        old.version().filter(|it| *it != best && !topic.is_readable(it)) =>
                {
                    format!(
                        "move {name} from schema version {version}, which baygate cannot read, to {best}"
                    )
                }
                Some(old) => match topic.outdated_version(old).filter(|version| *version != best) {
                    Some(version) => {
                        format!(
                            "move {name} from the deprecated schema version {version} to {best}"
                        )
                    }
                    None => continue,
                },
            };
            let change = Change::Subscribe(old.map(|it| it.subscription_id), topic.clone());
            plan.steps.push(self.step(seller, text, change));
        }
        let mut kept = Vec::new();
        for Subscription { subscription_id, topic_id, destination_id, .. } in old {
            let what = format!("the subscription to {topic_id}");
            if topic_id == DELETION {
                kept.push(destination_id);
            } else if plan.prune {
                plan.steps.push(self.step(
                    seller,
                    format_args!("remove {what}"),
                    Change::Unsubscribe(subscription_id),
                ));
            } else {
                plan.extras.push(self.line(seller, what));
            }
        }
        kept
    }

    pub(super) async fn show_commerce(&self, [found, problems]: &mut [Vec<Line>; 2]) -> Result<()> {
        if self.ebay.app.commerce.is_none() {
            return Ok(());
        }
        let email = self.ebay.alert_email().await?;
        found.extend(email.map(|email| self.line(None, format_args!("JSON alerts to {email}"))));
        let destinations = self.ebay.destinations().await?;
        for Destination { delivery_config, status, .. } in &destinations {
            found.push(
                self.line(None, format_args!("destination {} {status}", delivery_config.endpoint)),
            );
        }
        for seller in self.everyone() {
            match self.subscriptions(seller, true).await {
                Ok(all) => found.extend(all.iter().map(|subscription| {
                    let to = destinations
                        .iter()
                        .find(|to| to.destination_id == subscription.destination_id);
                    let to =
                        to.map_or(&subscription.destination_id, |to| &to.delivery_config.endpoint);
                    self.line(
                        seller,
                        format_args!(
                            "topic {} {} to {to}",
                            subscription.topic_id, subscription.status
                        ),
                    )
                })),
                Err(problem) => problems.push(problem),
            }
        }
        Ok(())
    }

    /// Has eBay send a test notification for each subscription, or for those to one topic.
    pub async fn test(&self, topic: Option<&str>) -> [Vec<Line>; 2] {
        let (mut asked, mut problems) = (Vec::new(), Vec::new());
        for seller in self.everyone() {
            let all = self.subscriptions(seller, true).await.map_err(|it| problems.push(it));
            for subscription in all
                .iter()
                .flatten()
                .filter(|it| topic.is_none_or(|name| it.topic_id.eq_ignore_ascii_case(name)))
            {
                match self
                    .ebay
                    .test_subscription(self.caller(seller), &subscription.subscription_id)
                    .await
                {
                    Ok(()) => asked.push(self.line(
                        seller,
                        format_args!("eBay sends a test of {}", subscription.topic_id),
                    )),
                    Err(error) => problems.push(self.line(seller, error)),
                }
            }
        }
        if asked.is_empty() && problems.is_empty() {
            problems.push(self.line(None, "there is no such subscription; eBay has tests only for JSON topics that are applied"));
        }
        [asked, problems]
    }

    /// The application, then each seller.
    fn everyone(&self) -> impl Iterator<Item = Option<usize>> {
        [None].into_iter().chain((0..self.sellers.len()).map(Some))
    }

    async fn subscriptions(
        &self,
        seller: Option<usize>,
        optional: bool,
    ) -> Result<Vec<Subscription>, Line> {
        self.subscriptions_of(seller, optional).await.map_err(|error| self.line(seller, error))
    }

    /// Where it is `optional`, a seller whose token is not for this API simply has none.
    pub(super) async fn subscriptions_of(
        &self,
        seller: Option<usize>,
        optional: bool,
    ) -> Result<Vec<Subscription>, ebay::Error> {
        match self.ebay.subscriptions(self.caller(seller)).await {
            Err(ebay::Error::NeedsOauth | ebay::Error::Api { status: 403, .. })
                if optional && seller.is_some() =>
            {
                Ok(Vec::new())
            }
            other => other,
        }
    }
}
