//! Whether all is well.

use chrono::{DateTime, TimeDelta, Utc};
use serde::Serialize;

use super::{Problem, SellerHealth, Subject, ago, counted};
use crate::{
    config::Config,
    event::{Environment, Timestamp},
    model::{
        ShipmentState,
        stock::EntryState,
        task::{FETCH, LISTING, RECHECK, SHIPMENT, STOCK, SUBSCRIBE, SWEEP},
    },
    store::{self, State, Status, Store, TaskStatus},
};

const DAY: i64 = 24 * 60;

#[derive(Serialize)]
pub struct Health {
    #[serde(flatten)]
    pub status: Status,
    #[serde(flatten)]
    pub sellers: SellerHealth,
    /// What needs attention, each with its cure.
    pub attention: Vec<Problem>,
    /// What the operator should know, though it does not fail `status`.
    pub warnings: Vec<Problem>,
}

/// A status, with what it takes to judge it.
struct Reading<'a> {
    status: &'a Status,
    config: &'a Config,
    now: DateTime<Utc>,
}

impl Health {
    pub async fn of(store: &Store, config: &Config) -> Result<Self, store::Error> {
        let status = store.status().await?;
        let apps = Vec::from_iter(config.apps.iter().map(|app| &**app));
        let sellers = SellerHealth::of(store, config, &apps).await?;
        let (reading, counts) =
            (Reading { status: &status, config, now: store.now() }, store.seller_counts().await?);
        let about_sellers =
            |lines: &[String]| Vec::from_iter(lines.iter().map(|it| Subject::Sellers.problem(it)));
        let unwritable = store.write_error().await.map(|error| {
            Subject::Settings.problem(format!("The store cannot be written: {error}."))
        });
        let attention = [
            reading.gateway(),
            Vec::from_iter(unwritable),
            reading.space(),
            reading.delivery(),
            reading.intake(),
            reading.tasks(),
            reading.sales_without_token(&counts, false),
            about_sellers(&sellers.attention),
        ];
        let warnings = [
            about_sellers(&sellers.warnings),
            reading.failures(),
            reading.sales_without_token(&counts, true),
            reading.sellers_without_app(&counts),
        ];
        Ok(Self { attention: attention.concat(), warnings: warnings.concat(), sellers, status })
    }

    /// When each kind of notification last came, and when eBay was last polled, in words.
    pub fn arrivals(&self) -> [(&'static str, String); 4] {
        let last = |kind| self.status.last.get(kind).copied();
        [
            ("SOAP", last("platform")),
            ("JSON", last("commerce")),
            ("deletion", last("deletion")),
            ("poll", self.sellers.last_poll_at),
        ]
        .map(|(name, time)| (name, time.map_or("never".to_owned(), ago)))
    }
}

/// The sellers in the store, by app and environment.
type SellerCounts = [(String, Environment, u64)];

impl Reading<'_> {
    fn older(&self, time: Option<Timestamp>, minutes: i64) -> Option<Timestamp> {
        time.filter(|it| self.now - it.0 > TimeDelta::minutes(minutes))
    }

    fn newer(&self, time: Option<Timestamp>, minutes: i64) -> Option<Timestamp> {
        time.filter(|it| self.now - it.0 <= TimeDelta::minutes(minutes))
    }

    fn gateway(&self) -> Vec<Problem> {
        let status = self.status;
        let stopped = (!status.serving).then(|| {
            Subject::Settings.problem("No gateway is running on this store. Start `baygate serve`.")
        });
        let jobs = status.failed_jobs.iter().map(|(job, error)| {
            Subject::Settings.problem(format!("The gateway cannot {job}: {error}."))
        });
        stopped.into_iter().chain(status.restored_to.map(Problem::of_restore)).chain(jobs).collect()
    }

    fn space(&self) -> Vec<Problem> {
        let space = &self.status.space;
        let lines = [
            space.store_low.then(|| {
                let free = bytesize::ByteSize(space.store_free_bytes.unwrap_or(0));
                format!("The store is low on space, with {free} left. Make room on its disk, raise `store.max_size`, or shorten `store.retention`.")
            }),
            self.newer(space.expired_early_at, 60).map(|at| {
                let events = counted(space.expired_early, "delivered event");
                format!("For lack of space, the content of {events} was given up, last {}. They cannot be replayed.", ago(at))
            }),
        ];
        lines.into_iter().flatten().map(|line| Subject::Settings.problem(line)).collect()
    }

    fn delivery(&self) -> Vec<Problem> {
        let status = self.status;
        let waiting = [
            status
                .broker
                .as_ref()
                .filter(|_| !status.broker_up)
                .map(|why| format!("Events wait in the store: {why}.")),
            self.older(status.backlog_since, 1).map(|since| {
                let slowest = status.destinations.iter().find(|it| it.backlog_since == Some(since));
                let whose =
                    slowest.map(|it| format!(", and is owed to `{}`", it.name)).unwrap_or_default();
                format!("The oldest waiting event came {}{whose}.", ago(since))
            }),
        ];
        let waiting =
            waiting.into_iter().flatten().map(|line| Subject::Events(State::Waiting).problem(line));
        let unrouted = (status.unrouted > 0).then(|| {
            let types = Vec::from_iter(status.unrouted_types.iter().map(String::as_str)).join(", ");
            Subject::Events(State::Unrouted).problem(format!(
                "No queue has taken {}: {types}. Bind a queue to each type, or list the type in `amqp.optional`.",
                counted(status.unrouted, "event")
            ))
        });
        let deletions = self.config.apps_without_deletions().map(|app| {
            Subject::Settings.problem(format!(
                "No destination wants the account deletions of `{app}`. Add `ebay.account.deleted` to a webhook's `types`."
            ))
        });
        let destinations = status.destinations.iter().flat_map(Problem::of_destination);
        destinations.chain(waiting).chain(unrouted).chain(deletions).collect()
    }

    fn intake(&self) -> Vec<Problem> {
        let (status, last) = (self.status, |kind| self.status.last.get(kind).copied());
        let expects_deletions = (self.config.apps.iter())
            .any(|app| app.environment == Environment::Production && app.commerce.is_some());
        let problems = [
            (status.held > 0).then(|| {
                let held = counted(status.held, "held notification");
                Subject::Settings.problem(format!("eBay's key is missing for {held}. Run `baygate doctor`."))
            }),
            (status.refused > 0 && self.older(last("refused"), DAY).is_none()).then(|| {
                let reasons = Vec::from_iter(status.refused_by_reason.keys().map(String::as_str)).join(", ");
                Subject::Refusals
                    .problem(format!(
                        "{} kept, the latest from the last 24 hours: {reasons}. Retry those that came from eBay, and discard the rest.",
                        counted(status.refused, "refusal")
                    ))
                    .in_shell("See `baygate refused list`.")
            }),
            self.older(last("deletion").or(status.created_at), 6 * 60).filter(|_| expects_deletions).map(|since| {
                Subject::Settings.problem(format!("No account deletion since {}, and eBay sends them all day. Run `baygate doctor`.", ago(since)))
            }),
            self.newer(status.seller_removed_at, 7 * DAY).map(|at| {
                Subject::Sellers.problem(format!(
                    "A seller was removed {}, because eBay rejected the token. Add the seller again, then run `baygate reconcile --since`.",
                    ago(at)
                ))
            }),
        ];
        problems.into_iter().flatten().collect()
    }

    fn tasks(&self) -> Vec<Problem> {
        let status = self.status;
        let problems = [
            status.fetches.order_fetch_error.as_ref().map(|error| {
                Subject::Fetches
                    .problem(format!(
                        "An order cannot be fetched, and the gateway keeps trying: {error}."
                    ))
                    .in_shell("See `baygate orders list`.")
            }),
            self.older(status.shipments.shipments_pending_since, 10).map(|since| {
                Subject::Shipments(ShipmentState::Pending)
                    .problem(format!(
                        "A shipment from {} has not reached eBay, and the gateway keeps trying.",
                        ago(since)
                    ))
                    .in_shell("`baygate orders shipments` says why.")
            }),
            self.older(status.stock.stock_pending_since, 5).map(|since| {
                Subject::Stock(EntryState::Pending)
                    .problem(format!(
                        "A quantity from {} has not reached eBay, and the gateway keeps trying.",
                        ago(since)
                    ))
                    .in_shell("`baygate stock list --state pending` says why.")
            }),
        ];
        let others = status.tasks.iter().filter_map(|(kind, tasks)| problem_of_tasks(kind, tasks));
        problems.into_iter().flatten().chain(others).collect()
    }

    fn failures(&self) -> Vec<Problem> {
        let (shipments, stock) =
            (self.status.shipments.shipments_failed, self.status.stock.stock_failed);
        let problems = [
            (shipments > 0).then(|| {
                Subject::Shipments(ShipmentState::Failed)
                    .problem(format!(
                        "{} failed in the last 24 hours.",
                        counted(shipments, "shipment")
                    ))
                    .in_shell("`baygate orders shipments` says why.")
            }),
            (stock > 0).then(|| {
                Subject::Stock(EntryState::Failed)
                    .problem(format!(
                        "The stock of {} has not reached eBay in the last 24 hours.",
                        counted(stock, "item")
                    ))
                    .in_shell("`baygate stock list --state failed` says why.")
            }),
        ];
        // One failure may be a hiccup. From the second on, the event needs attention.
        let events = self
            .status
            .destinations
            .iter()
            .filter_map(|it| Problem::of_failing_event(it, |attempts| attempts == 1));
        problems.into_iter().flatten().chain(events).collect()
    }

    /// For the apps that have sellers, or for those that have none.
    fn sales_without_token(&self, counts: &SellerCounts, has_sellers: bool) -> Vec<Problem> {
        let apps = self.config.apps.iter().filter(|app| {
            let is_counted = counts
                .iter()
                .any(|(name, environment, _)| (name, *environment) == (&app.name, app.environment));
            app.whole_orders && is_counted == has_sellers
        });
        let problems = apps.filter_map(|app| {
            let at = self.newer(self.status.fetches.orders_without_token_at.get(&app.name).copied(), DAY)?;
            Some(Subject::Sellers.problem(format!(
                "A sale of `{}` gave no `ebay.order.paid` {}, because its seller has no token for orders. \
                 Run `baygate sellers add NAME`, then `baygate reconcile --since 1d`.",
                app.name,
                ago(at)
            )))
        });
        problems.collect()
    }

    fn sellers_without_app(&self, counts: &SellerCounts) -> Vec<Problem> {
        let strays = counts.iter().filter(|(name, environment, _)| {
            !self.config.apps.iter().any(|app| (name, *environment) == (&app.name, app.environment))
        });
        let problems = strays.map(|(name, environment, count)| {
            Subject::Settings.problem(format!(
                "The store has {} of `{name}` ({environment}). The settings have no such app, so no order of theirs comes. \
                 Check the app's name and its `environment`.",
                counted(*count, "seller")
            ))
        });
        problems.collect()
    }
}

/// Any kind of task shows here, unless it has a line of its own above.
fn problem_of_tasks(kind: &str, tasks: &TaskStatus) -> Option<Problem> {
    let waiting = counted(tasks.pending, &format!("`{kind}` task"));
    let has_own_line = [FETCH, LISTING, RECHECK, SHIPMENT, STOCK, SUBSCRIBE, SWEEP]
        .iter()
        .any(|it| it.name == kind);
    let subject = match kind {
        _ if kind == SHIPMENT.name => Subject::Shipments(ShipmentState::Pending),
        _ if kind == STOCK.name => Subject::Stock(EntryState::Pending),
        _ => Subject::Sellers,
    };
    Some(subject.problem(match (&tasks.limit, &tasks.error) {
        (Some(limit), _) if kind != FETCH.name => {
            format!("A daily limit holds up {waiting}: {limit}.")
        }
        (_, Some(error)) if !has_own_line => {
            format!("The gateway keeps trying {waiting}: {error}.")
        }
        _ => return None,
    }))
}
