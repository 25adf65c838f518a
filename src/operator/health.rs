//! Whether all is well.

use std::collections::BTreeMap;

use chrono::{TimeDelta, Utc};
use serde::Serialize;

use super::{ago, counted};
use crate::{
    config::Config,
    event::{Environment, Timestamp},
    store::{self, Seller, Status, Store},
};

#[derive(Serialize)]
pub struct Health {
    #[serde(flatten)]
    pub status: Status,
    /// As `app/name`.
    pub suspended_sellers: Vec<String>,
    /// What needs attention, each with its cure.
    pub attention: Vec<String>,
}

impl Health {
    pub async fn of(store: &Store, config: &Config) -> Result<Self, store::Error> {
        let status = store.status().await?;
        let older = |time: Option<Timestamp>, minutes| {
            time.filter(|it| Utc::now() - it.0 > TimeDelta::minutes(minutes))
        };
        let last = |kind| status.last.get(kind).copied();
        let expects_deletions = (config.apps.iter())
            .any(|app| app.environment == Environment::Production && app.commerce.is_some());
        let mut failing = store.failing_sellers().await?;
        failing.retain(|seller| {
            config
                .apps
                .iter()
                .any(|app| app.name == seller.app && app.environment == seller.environment)
        });
        let (suspended, unpolled): (Vec<_>, Vec<_>) =
            failing.iter().partition(|seller| seller.suspended_at.is_some());
        let suspended_sellers: Vec<_> = suspended.into_iter().map(full_name).collect();
        let attention = [
            (!status.serving).then(|| "No gateway is running on this store. Start `baygate serve`.".to_owned()),
            (!store.is_writable()).then(|| "The store cannot be written. Make room on its disk.".to_owned()),
            (status.broker.as_ref().filter(|_| !status.broker_up)).map(|why| format!("Events wait in the store: {why}.")),
            older(status.backlog_since, 1).map(|since| format!("The oldest waiting event came {}.", ago(since))),
            (status.unrouted > 0).then(|| {
                let types = Vec::from_iter(status.unrouted_types.iter().map(String::as_str)).join(", ");
                format!("No queue has taken {}: {types}. Bind a queue to each type, or list the type in `amqp.optional`.", counted(status.unrouted, "event"))
            }),
            (status.set_aside > 0).then(|| {
                format!("The broker cannot accept {}. `baygate events show ID` gives the reason. Fix that, then replay the event.", counted(status.set_aside, "event"))
            }),
            (status.held > 0).then(|| {
                format!("eBay's key is missing for {}. Run `baygate doctor`.", counted(status.held, "held notification"))
            }),
            (status.refused > 0 && older(last("refused"), 24 * 60).is_none()).then(|| {
                format!("{} kept, the latest from the last 24 hours. See `baygate refused list`. Retry those that came from eBay, and discard the rest.", counted(status.refused, "refusal"))
            }),
            older(last("deletion").or(status.created_at), 6 * 60).filter(|_| expects_deletions).map(|since| {
                format!("No account deletion since {}, and eBay sends them all day. Run `baygate doctor`.", ago(since))
            }),
            (!suspended_sellers.is_empty()).then(|| {
                format!("Suspended, because eBay rejects the token: {}. Check the keyset, or get a new token with `baygate sellers add NAME`. The gateway keeps trying the old one for 30 days.", suspended_sellers.join(", "))
            }),
            status.seller_removed_at.filter(|&at| older(Some(at), 7 * 24 * 60).is_none()).map(|at| {
                format!("A seller was removed {}, because eBay rejected the token. Add the seller again, then run `baygate reconcile --since`.", ago(at))
            }),
        ];
        let jobs = status
            .failed_jobs
            .iter()
            .map(|(job, error)| format!("The gateway cannot {job}: {error}."));
        let attention = attention.into_iter().flatten().chain(poll_failures(&unpolled)).chain(jobs);
        Ok(Self { attention: attention.collect(), suspended_sellers, status })
    }

    /// When the last of each kind came, in words.
    pub fn arrivals(&self) -> [(&'static str, String); 4] {
        [("SOAP", "platform"), ("JSON", "commerce"), ("deletion", "deletion"), ("poll", "poll")]
            .map(|(name, kind)| {
                (name, self.status.last.get(kind).map_or("never".to_owned(), |&at| ago(at)))
            })
    }
}

fn full_name(seller: &Seller) -> String {
    format!("{}/{}", seller.app, seller.name)
}

/// One line for each distinct error.
fn poll_failures(sellers: &[&Seller]) -> impl Iterator<Item = String> + use<> {
    let mut names_by_error = BTreeMap::<_, Vec<_>>::new();
    for seller in sellers {
        let error = seller.poll_error.clone().unwrap_or_default();
        names_by_error.entry(error).or_default().push(full_name(seller));
    }
    names_by_error.into_iter().map(|(error, names)| {
        format!(
            "The last poll failed for {}: {error}. `baygate reconcile` tries again.",
            names.join(", ")
        )
    })
}
