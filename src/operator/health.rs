//! Whether all is well.

use chrono::TimeDelta;
use serde::Serialize;

use super::{SellerHealth, ago, counted};
use crate::{
    config::{AMQP, Config, STDOUT},
    event::{Environment, Timestamp},
    model::task::{FETCH, LISTING, RECHECK, SHIPMENT, STOCK, SUBSCRIBE, SWEEP},
    store::{self, DestinationState, DestinationStatus, Status, Store, TaskStatus},
};

#[derive(Serialize)]
pub struct Health {
    #[serde(flatten)]
    pub status: Status,
    #[serde(flatten)]
    pub sellers: SellerHealth,
    /// What needs attention, each with its cure.
    pub attention: Vec<String>,
    /// What the operator should know, though it does not fail `status`.
    pub warnings: Vec<String>,
}

impl Health {
    pub async fn of(store: &Store, config: &Config) -> Result<Self, store::Error> {
        let status = store.status().await?;
        let older = |time: Option<Timestamp>, minutes| {
            time.filter(|it| store.now() - it.0 > TimeDelta::minutes(minutes))
        };
        let last = |kind| status.last.get(kind).copied();
        let expects_deletions = (config.apps.iter())
            .any(|app| app.environment == Environment::Production && app.commerce.is_some());
        let sellers =
            SellerHealth::of(store, config, &Vec::from_iter(config.apps.iter().map(|app| &**app)))
                .await?;
        let attention = [
            (!status.serving).then(|| "No gateway is running on this store. Start `baygate serve`.".to_owned()),
            status.restored_to.map(restore_steps),
            store.write_error().await.map(|error| format!("The store cannot be written: {error}.")),
            status.space.store_low.then(|| {
                let free = bytesize::ByteSize(status.space.store_free_bytes.unwrap_or(0));
                format!("The store is low on space, with {free} left. Make room on its disk, raise `store.max_size`, or shorten `store.retention`.")
            }),
            status.space.expired_early_at.filter(|&at| older(Some(at), 60).is_none()).map(|at| {
                let events = counted(status.space.expired_early, "delivered event");
                format!("For lack of space, the content of {events} was given up, last {}. They cannot be replayed.", ago(at))
            }),
            (status.broker.as_ref().filter(|_| !status.broker_up)).map(|why| format!("Events wait in the store: {why}.")),
            older(status.backlog_since, 1).map(|since| format!("The oldest waiting event came {}.", ago(since))),
            (status.unrouted > 0).then(|| {
                let types = Vec::from_iter(status.unrouted_types.iter().map(String::as_str)).join(", ");
                format!("No queue has taken {}: {types}. Bind a queue to each type, or list the type in `amqp.optional`.", counted(status.unrouted, "event"))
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
            status.fetches.order_fetch_error.as_ref().map(|error| format!("An order cannot be fetched, and the gateway keeps trying: {error}. See `baygate orders list`.")),
            older(status.shipments.shipments_pending_since, 10).map(|since| {
                format!("A shipment from {} has not reached eBay, and the gateway keeps trying. `baygate orders shipments` says why.", ago(since))
            }),
            older(status.stock.stock_pending_since, 5).map(|since| {
                format!("A quantity from {} has not reached eBay, and the gateway keeps trying. `baygate stock list --state pending` says why.", ago(since))
            }),
            status.seller_removed_at.filter(|&at| older(Some(at), 7 * 24 * 60).is_none()).map(|at| {
                format!("A seller was removed {}, because eBay rejected the token. Add the seller again, then run `baygate reconcile --since`.", ago(at))
            }),
        ];
        let (mut warnings, mut tokenless) = (sellers.warnings.clone(), Vec::new());
        if let failed @ 1.. = status.shipments.shipments_failed {
            warnings.push(format!(
                "{} failed in the last 24 hours. `baygate orders shipments` says why.",
                counted(failed, "shipment")
            ));
        }
        if let failed @ 1.. = status.stock.stock_failed {
            warnings.push(format!(
                "The stock of {} has not reached eBay in the last 24 hours. `baygate stock list --state failed` says why.",
                counted(failed, "item")
            ));
        }
        for app in config.apps.iter().filter(|app| app.whole_orders) {
            let last = status.fetches.orders_without_token_at.get(&app.name).copied();
            let Some(at) = last.filter(|&at| older(Some(at), 24 * 60).is_none()) else { continue };
            let has_seller =
                !store.sellers_after(&app.name, app.environment, 0, 1).await?.is_empty();
            if has_seller { &mut warnings } else { &mut tokenless }.push(format!(
                "A sale of `{}` gave no `ebay.order.paid` {}, because its seller has no token for orders. \
                 Run `baygate sellers add NAME`, then `baygate reconcile --since 1d`.",
                app.name,
                ago(at)
            ));
        }
        for (name, environment, count) in store.seller_counts().await? {
            if !config.apps.iter().any(|app| app.name == name && app.environment == environment) {
                warnings.push(format!(
                    "The store has {} of `{name}` ({environment}). The settings have no such app, so no order of theirs comes. \
                     Check the app's name and its `environment`.",
                    counted(count, "seller")
                ));
            }
        }
        let jobs = status
            .failed_jobs
            .iter()
            .map(|(job, error)| format!("The gateway cannot {job}: {error}."));
        let tasks = status.tasks.iter().filter_map(|(kind, tasks)| problem_of_tasks(kind, tasks));
        let destinations = status.destinations.iter().flat_map(problems_of);
        let deletions = config.apps_without_deletions().map(|app| {
            format!("No destination wants the account deletions of `{app}`. Add `ebay.account.deleted` to a webhook's `types`.")
        });
        let attention = attention
            .into_iter()
            .flatten()
            .chain(tasks)
            .chain(destinations)
            .chain(deletions)
            .chain(tokenless)
            .chain(sellers.attention.clone())
            .chain(jobs);
        Ok(Self { attention: attention.collect(), warnings, sellers, status })
    }

    /// When the last of each kind came, in words.
    pub fn arrivals(&self) -> [(&'static str, String); 4] {
        [("SOAP", "platform"), ("JSON", "commerce"), ("deletion", "deletion"), ("poll", "poll")]
            .map(|(name, kind)| {
                (name, self.status.last.get(kind).map_or("never".to_owned(), |&at| ago(at)))
            })
    }
}

pub fn restore_steps(time: Timestamp) -> String {
    let time = time.0.format("%Y-%m-%dT%H:%M");
    format!(
        "This store was restored, and knows nothing after {time} UTC. Run `baygate erase --import` with your newest export, \
         and then `baygate reconcile --since {time}`. Connect the newer sellers again. Let your application import its \
         listings, and send its stock and its newer shipments again. docs/restoring.md explains each step. \
         When you are done, or if you only moved the store, run `baygate store recovered`."
    )
}

/// Any kind of task shows here, unless it has a line of its own above.
fn problem_of_tasks(kind: &str, tasks: &TaskStatus) -> Option<String> {
    let waiting = counted(tasks.pending, &format!("`{kind}` task"));
    let has_own_line = [FETCH, LISTING, RECHECK, SHIPMENT, STOCK, SUBSCRIBE, SWEEP]
        .iter()
        .any(|it| it.name == kind);
    match (&tasks.limit, &tasks.error) {
        (Some(limit), _) if kind != FETCH.name => {
            Some(format!("A daily limit holds up {waiting}: {limit}."))
        }
        (_, Some(error)) if !has_own_line => {
            Some(format!("The gateway keeps trying {waiting}: {error}."))
        }
        _ => None,
    }
}

/// What needs attention at one destination. A broker that is down has its own line.
pub fn problems_of(destination: &DestinationStatus) -> impl Iterator<Item = String> + use<> {
    let DestinationStatus { name, state, set_aside, .. } = destination;
    let (detail, is_webhook) =
        (destination.detail.as_deref().unwrap_or_default(), !matches!(&**name, AMQP | STDOUT));
    let state = match state {
        DestinationState::Down if is_webhook => Some(format!(
            "The webhook `{name}` fails: {detail}. Its events wait, and follow as soon as it answers."
        )),
        DestinationState::Paused => Some(format!(
            "The webhook `{name}` is paused, because {detail}. Its events wait for `baygate webhooks resume {name}`."
        )),
        DestinationState::Removed => Some(format!(
            "The settings no longer have `{name}`, which is owed {}. Put it back, or run `baygate webhooks discard {name}`.",
            counted(destination.owed(), "event")
        )),
        _ => None,
    };
    let who = if is_webhook { format!("The webhook `{name}`") } else { "The broker".to_owned() };
    let set_aside = (*set_aside > 0).then(|| {
        format!("{who} cannot accept {}. `baygate events show ID` gives the reason. Fix that, then replay the event.", counted(*set_aside, "event"))
    });
    state.into_iter().chain(set_aside)
}
