//! Making eBay agree with an app's `subscriptions` table.
//!
//! A plan is always the difference between the settings and what eBay has now. So applying twice is
//! idle, and applying after a failure does what is left.

mod commerce;
mod platform;

use std::fmt::Display;

use serde::Serialize;

pub use self::commerce::find_topic;
use crate::{
    ebay::{
        self, Client, Grant,
        notification::{Caller, Destination, Topic},
        preferences,
    },
    intake::Intake,
    store::{self, Seller},
};

/// An app with its sellers, who are known by their position.
pub struct Parties<'a> {
    intake: &'a Intake,
    pub ebay: &'a Client,
    pub sellers: Vec<(Seller, Grant)>,
}

#[derive(Default)]
pub struct Plan {
    pub steps: Vec<Step>,
    /// What eBay has beyond the settings, and keeps without `--prune`.
    pub extras: Vec<Line>,
    /// What could not be planned. The rest is planned all the same.
    pub problems: Vec<Line>,
    prune: bool,
    /// The id of the app's destination, once there is one.
    destination: Option<String>,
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
    RemoveDestination(String),
    Subscribe(Option<String>, Topic),
    Unsubscribe(String),
    Application(preferences::Application),
    Seller([preferences::Seller; 2]),
}

impl<'a> Parties<'a> {
    pub async fn of(intake: &'a Intake, ebay: &'a Client) -> Result<Self, store::Error> {
        let sellers = intake.store.sellers(&ebay.app.name, ebay.app.environment).await?;
        let sellers = sellers.into_iter().map(|it| (it.clone(), Grant::seller(it.credential)));
        Ok(Self { intake, ebay, sellers: sellers.collect() })
    }

    pub async fn plan(&self, prune: bool) -> Plan {
        let mut plan = Plan { prune, ..Plan::default() };
        self.plan_platform(&mut plan).await;
        if let Err(error) = self.plan_commerce(&mut plan).await {
            plan.problems.push(self.line(None, error));
        }
        plan
    }

    /// Takes every step, whether or not the one before it failed, and reports each.
    pub async fn apply(&self, mut plan: Plan, mut report: impl FnMut(&Line, Option<String>)) {
        for step in std::mem::take(&mut plan.steps) {
            let failure = self.take(&step, &mut plan.destination).await.err();
            if let Some(error) = failure.as_ref().and_then(anyhow::Error::downcast_ref) {
                self.heed(step.seller, error).await;
            }
            report(&step.line, failure.map(|error| error.to_string()));
        }
    }

    async fn take(&self, step: &Step, destination: &mut Option<String>) -> anyhow::Result<()> {
        let (ebay, caller) = (self.ebay, self.caller(step.seller));
        match (&step.change, caller, &ebay.app.commerce, &*destination) {
            (Change::AlertEmail(email), ..) => ebay.set_alert_email(email).await?,
            (Change::Destination(old), _, Some(commerce), _) => {
                *destination = Some(ebay.put_destination(old.as_ref(), commerce).await?);
            }
            (Change::RemoveDestination(id), ..) => ebay.delete_destination(id).await?,
            (Change::Subscribe(id, topic), .., Some(destination)) => {
                ebay.put_subscription(caller, id.as_deref(), topic, destination).await?;
            }
            (Change::Unsubscribe(id), ..) => ebay.delete_subscription(caller, id).await?,
            (Change::Application(new), Some(seller), ..) => {
                ebay.set_application_preferences(seller, new).await?;
            }
            (Change::Seller([old, new]), Some(seller), ..) => {
                ebay.set_seller_preferences(seller, old, new).await?;
            }
            _ => anyhow::bail!("it needs a step that has failed"),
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
    pub async fn as_any_seller<T>(
        &self,
        call: impl AsyncFn(&Grant) -> Result<T, ebay::Error>,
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

    fn caller(&self, seller: Option<usize>) -> Caller<'_> {
        self.sellers.get(seller?).map(|(_, grant)| grant)
    }

    fn line(&self, seller: Option<usize>, text: impl Display) -> Line {
        let seller = seller.and_then(|index| self.sellers.get(index));
        let (app, seller) = (self.ebay.app.name.clone(), seller.map(|(it, _)| it.name.clone()));
        Line { app, seller, text: self.ebay.app.masked(&text.to_string()) }
    }

    /// A line about an error. A token that eBay has rejected goes.
    async fn failure(&self, seller: Option<usize>, error: ebay::Error) -> Line {
        self.heed(seller, &error).await;
        self.line(seller, error)
    }

    async fn heed(&self, seller: Option<usize>, error: &ebay::Error) {
        if let Some((seller, _)) = seller.and_then(|index| self.sellers.get(index)) {
            // If the store fails, the next rejection removes it.
            let _ = self.intake.heed(seller, error).await;
        }
    }

    fn step(&self, seller: Option<usize>, text: impl Display, change: Change) -> Step {
        Step { line: self.line(seller, text), seller, change }
    }
}

fn listed<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    names.into_iter().map(String::as_str).collect::<Vec<_>>().join(", ")
}
