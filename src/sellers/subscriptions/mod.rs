//! Making eBay agree with an app's `subscriptions` table.
//!
//! A plan is always the difference between the settings and what eBay has now. So applying twice is
//! idle, and applying after a failure does what is left. Nothing here changes a stored seller.

mod commerce;
mod platform;

use std::fmt::Display;

use indicatif::ProgressBar;
use serde::Serialize;

use crate::{
    ebay::{
        self, Client, Grant,
        notification::{Caller, Destination, Topic},
        preferences,
    },
    event::Protocol,
    model::{Seller, quota::Purpose},
    store::{self, Store},
};

const CHALLENGE_FAILED: u64 = 195_020;

/// An app with its sellers, who are known by their position.
pub struct Planner<'a> {
    pub ebay: &'a Client,
    pub sellers: Vec<(Seller, Grant)>,
    /// Counts the calls that are made for each seller. It is hidden unless a command shows it.
    pub progress: ProgressBar,
    /// With only one of the app's sellers, nothing that others may need is pruned.
    has_all_sellers: bool,
}

#[derive(Default)]
pub struct Plan {
    pub steps: Vec<Step>,
    /// What eBay has beyond the settings, and keeps without `--prune`.
    pub extras: Vec<Line>,
    /// What could not be planned. The rest is planned all the same.
    pub problems: Vec<Line>,
    /// What eBay has deprecated or is going to end.
    pub warnings: Vec<Line>,
    prune: bool,
    /// The id of the app's destination, once there is one.
    destination: Option<String>,
    /// The application's access, with the scopes of its topics.
    application: Option<Grant>,
}

pub struct Step {
    pub line: Line,
    seller: Option<usize>,
    change: Change,
}

/// A sentence about the application, or about one seller.
#[derive(Clone, Serialize)]
pub struct Line {
    pub app: String,
    pub seller: Option<String>,
    pub text: String,
}

enum Change {
    AlertEmail(String),
    Destination(Option<Destination>),
    RemoveDestination(Destination),
    Subscribe(Option<String>, Topic),
    Unsubscribe(String),
    Application(preferences::Application),
    Seller([preferences::SellerPreferences; 2]),
}

impl<'a> Planner<'a> {
    pub async fn of(store: &Store, ebay: &'a Client) -> Result<Self, store::Error> {
        let sellers = store.sellers(&ebay.app.name, ebay.app.environment).await?;
        if !sellers.is_empty() {
            ebay.refresh_limits().await?;
        }
        Ok(Self::new(ebay, sellers, true))
    }

    /// Its calls do not grow with the number of the app's sellers.
    pub fn of_one(ebay: &'a Client, seller: Seller) -> Self {
        Self::new(ebay, vec![seller], false)
    }

    /// What `apply` would do for the application and for these sellers. The app may have others.
    pub async fn preview(ebay: &'a Client, sellers: Vec<Seller>) -> Plan {
        Self::new(ebay, sellers, true).plan(false).await
    }

    fn new(ebay: &'a Client, sellers: Vec<Seller>, has_all_sellers: bool) -> Self {
        let grants: Vec<_> =
            sellers.iter().map(|seller| ebay.grant(seller, Purpose::Request)).collect();
        Self {
            ebay,
            sellers: sellers.into_iter().zip(grants).collect(),
            progress: ProgressBar::hidden(),
            has_all_sellers,
        }
    }

    /// Ends all that the sellers are subscribed to. A token that eBay rejects can end nothing, and is no failure.
    pub async fn unsubscribe(&self) -> Result<(), ebay::Error> {
        for (index, (_, grant)) in self.sellers.iter().enumerate() {
            match self.unsubscribe_seller(index, grant).await {
                Ok(()) | Err(ebay::Error::Credential) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    async fn unsubscribe_seller(&self, index: usize, grant: &Grant) -> Result<(), ebay::Error> {
        let ebay = self.ebay;
        if ebay.app.platform.is_some() {
            let old = ebay.seller_preferences(grant).await?;
            if !old.events.is_empty() {
                ebay.set_seller_preferences(grant, &old, &Default::default()).await?;
            }
        }
        if ebay.app.commerce.is_some() {
            for subscription in self.subscriptions_of(Some(index), true).await? {
                ebay.delete_subscription(Some(grant), &subscription.subscription_id).await?;
            }
        }
        Ok(())
    }

    pub async fn plan(&self, prune: bool) -> Plan {
        self.plan_for(&[Protocol::Platform, Protocol::Commerce], prune).await
    }

    pub async fn plan_for(&self, protocols: &[Protocol], prune: bool) -> Plan {
        let mut plan = Plan { prune, ..Plan::default() };
        if protocols.contains(&Protocol::Platform) {
            self.plan_platform(&mut plan).await;
        }
        if protocols.contains(&Protocol::Commerce)
            && let Err(error) = self.plan_commerce(&mut plan).await
        {
            plan.problems.push(self.line(None, error));
        }
        plan
    }

    /// Takes every step, whether or not the one before it failed, and reports each.
    pub async fn apply(&self, mut plan: Plan, mut report: impl FnMut(&Line, Option<String>)) {
        for step in self.progress("applying", std::mem::take(&mut plan.steps)) {
            let failure = self.take(&step, &mut plan).await.err();
            report(&step.line, failure.map(|error| error.to_string()));
        }
    }

    async fn take(&self, step: &Step, plan: &mut Plan) -> anyhow::Result<()> {
        let Plan { destination, application, .. } = plan;
        let (ebay, caller) = (self.ebay, self.caller(step.seller));
        match (&step.change, caller, &ebay.app.commerce, &*destination) {
            (Change::AlertEmail(email), ..) => ebay.set_alert_email(email).await?,
            (Change::Destination(old), _, Some(commerce), _) => {
                *destination = Some(ebay.put_destination(old.as_ref(), commerce).await?);
            }
            (Change::RemoveDestination(old), ..) => match ebay.delete_destination(old).await {
                Err(error) if error.id() == Some(CHALLENGE_FAILED) => anyhow::bail!(
                    "eBay must disable it first, and does that only if the old endpoint answers its \
                     challenge. Bring the endpoint back for a moment, or prune again once eBay has \
                     marked it down"
                ),
                other => other?,
            },
            (Change::Subscribe(id, topic), .., Some(destination)) => {
                ebay.put_subscription(
                    caller.or(application.as_ref()),
                    id.as_deref(),
                    topic,
                    destination,
                )
                .await?;
            }
            (Change::Unsubscribe(id), ..) => ebay.delete_subscription(caller, id).await?,
            (Change::Application(new), Some(seller), ..) => {
                ebay.set_application_preferences(seller, new).await?;
            }
            (Change::Seller([old, new]), Some(seller), ..) => {
                ebay.set_seller_preferences(seller, old, new).await?;
            }
            _ => anyhow::bail!("skipped, because an earlier step failed"),
        }
        Ok(())
    }

    /// What eBay has now, and what could not be asked.
    pub async fn show(&self) -> [Vec<Line>; 2] {
        let mut found = [Vec::new(), Vec::new()];
        self.show_platform(&mut found).await;
        if let Err(error) = self.show_commerce(&mut found).await {
            found[1].push(self.line(None, error));
        }
        found
    }

    /// Makes a call about the application with the token of the first seller for whom it works.
    /// `None` if there is no seller.
    pub async fn as_any_seller<'s, T, F: Future<Output = Result<T, ebay::Error>>>(
        &'s self,
        call: impl Fn(&'s Grant) -> F,
    ) -> Option<Result<(usize, T), ebay::Error>> {
        let mut last = None;
        for (index, (_, grant)) in self.sellers.iter().enumerate() {
            last = Some(call(grant).await.map(|value| (index, value)));
            if !matches!(&last, Some(Err(error)) if error.may_be_the_sellers()) {
                break;
            }
        }
        last
    }

    /// Starts the progress bar anew, to count these.
    fn progress<T>(
        &self,
        what: &'static str,
        items: Vec<T>,
    ) -> indicatif::ProgressBarIter<std::vec::IntoIter<T>> {
        self.progress.reset();
        self.progress.set_length(items.len() as u64);
        self.progress.set_message(what);
        self.progress.wrap_iter(items.into_iter())
    }

    fn caller(&self, seller: Option<usize>) -> Caller<'_> {
        self.sellers.get(seller?).map(|(_, grant)| grant)
    }

    fn line(&self, seller: Option<usize>, text: impl Display) -> Line {
        let seller = seller.and_then(|index| self.sellers.get(index));
        let (app, seller) = (self.ebay.app.name.clone(), seller.map(|(it, _)| it.name.clone()));
        Line { app, seller, text: self.ebay.app.masked(&text.to_string()) }
    }

    fn step(&self, seller: Option<usize>, text: impl Display, change: Change) -> Step {
        Step { line: self.line(seller, text), seller, change }
    }
}

fn listed<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    names.into_iter().map(String::as_str).collect::<Vec<_>>().join(", ")
}
