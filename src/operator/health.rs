//! Whether all is well.

use chrono::{TimeDelta, Utc};
use serde::Serialize;

use super::{ago, counted};
use crate::{
    config::Config,
    event::{Environment, Timestamp},
    store::{self, Status, Store},
};

#[derive(Serialize)]
pub struct Health {
    #[serde(flatten)]
    pub status: Status,
    /// What needs attention, each with its cure.
    pub attention: Vec<String>,
}

impl Health {
    pub async fn of(store: &Store, config: &Config) -> Result<Self, store::Error> {
        let it = store.status().await?;
        let older = |time: Option<Timestamp>, minutes| {
            time.filter(|it| Utc::now() - it.0 > TimeDelta::minutes(minutes))
        };
        let last = |kind| it.last.get(kind).copied();
        let expects_deletions = (config.apps.iter())
            .any(|app| app.environment == Environment::Production && app.commerce.is_some());
        let attention = [
            (!it.serving).then(|| "No gateway runs on this store. Start `baygate serve`.".to_owned()),
            (!store.is_writable()).then(|| "The store cannot be written. Make room on its disk.".to_owned()),
            (it.broker.as_ref().filter(|_| !it.broker_up)).map(|why| format!("Events wait in the store: {why}.")),
            older(it.backlog_since, 1).map(|since| format!("The oldest waiting event came {}.", ago(since))),
            (it.unrouted > 0).then(|| {
                format!("No queue has taken {}. Bind one, or list the type in `amqp.optional`.", counted(it.unrouted, "event"))
            }),
            (it.set_aside > 0).then(|| {
                format!("The broker cannot take {}. Mend what the history of each says, then replay.", counted(it.set_aside, "event"))
            }),
            (it.held > 0).then(|| {
                format!("eBay's key is missing for {}. Run `baygate doctor`.", counted(it.held, "held notification"))
            }),
            (it.refused > 0 && older(last("refused"), 24 * 60).is_none()).then(|| {
                format!("{} kept, the last within a day. Retry what is real, and discard the rest.", counted(it.refused, "refusal"))
            }),
            older(last("deletion").or(it.created_at), 6 * 60).filter(|_| expects_deletions).map(|since| {
                format!("No account deletion since {}, and eBay sends them all day. Run `baygate doctor`.", ago(since))
            }),
            it.seller_rejected_at.filter(|&at| older(Some(at), 7 * 24 * 60).is_none()).map(|at| {
                format!("eBay rejected a seller's token {}, so the seller is removed. Add them again, then run `baygate reconcile --since`.", ago(at))
            }),
        ];
        Ok(Self { attention: attention.into_iter().flatten().collect(), status: it })
    }

    /// When the last of each kind came, in words.
    pub fn arrivals(&self) -> [(&'static str, String); 4] {
        [("SOAP", "platform"), ("JSON", "commerce"), ("deletion", "deletion"), ("poll", "poll")]
            .map(|(name, kind)| {
                (name, self.status.last.get(kind).map_or("never".to_owned(), |&at| ago(at)))
            })
    }
}
