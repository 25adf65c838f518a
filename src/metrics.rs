//! Prometheus metrics. Every label's values come from a fixed list or from the settings.

use std::{collections::BTreeMap, sync::atomic::AtomicU64, time::Duration};

use chrono::Utc;
use prometheus_client::{
    encoding::prometheus_text::encode,
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::Gauge,
        histogram::Histogram,
    },
    registry::Registry,
};

use crate::{
    event::Timestamp,
    notification::refusal::Reason,
    store::{DestinationState, DestinationStatus, Status, TaskStatus},
};

type Labelled<M, const N: usize> = Family<[(&'static str, &'static str); N], M>;

type GaugeByApi = Family<[(&'static str, String); 2], Gauge<u64, AtomicU64>>;

const PROTOCOLS: [&str; 3] = ["platform", "commerce", "poll"];
const OUTCOMES: [&str; 4] = ["stored", "duplicate", "held", "refused"];
const LOOKUPS: [&str; 4] = ["found", "unknown", "failed", "over_budget"];
const OFFERS: [&str; 5] = ["delivered", "unrouted", "unwanted", "set_aside", "rejected"];

/// What this process has counted since it started.
pub struct Metrics {
    notifications: Labelled<Counter, 2>,
    refusals: Labelled<Counter, 1>,
    key_lookups: Labelled<Counter, 1>,
    offers: Labelled<Counter, 1>,
    webhook_requests: Family<[(&'static str, String); 2], Counter>,
    poll_failures: Counter,
    unbalanced_orders: Counter,
    answers: Histogram,
}

impl Default for Metrics {
    /// Every series starts at zero, or `increase()` would miss its first step.
    fn default() -> Self {
        let metrics = Self {
            notifications: Family::default(),
            refusals: Family::default(),
            key_lookups: Family::default(),
            offers: Family::default(),
            webhook_requests: Family::default(),
            poll_failures: Counter::default(),
            unbalanced_orders: Counter::default(),
            answers: Histogram::new([0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.0, 3.0]),
        };
        for (protocol, outcome) in
            PROTOCOLS.iter().flat_map(|protocol| OUTCOMES.map(|it| (protocol, it)))
        {
            drop(
                metrics
                    .notifications
                    .get_or_create(&[("protocol", protocol), ("outcome", outcome)]),
            );
        }
        Reason::ALL
            .iter()
            .for_each(|reason| drop(metrics.refusals.get_or_create(&[("reason", reason.code())])));
        for (family, outcomes) in [(&metrics.key_lookups, &LOOKUPS[..]), (&metrics.offers, &OFFERS)]
        {
            outcomes.iter().for_each(|outcome| drop(family.get_or_create(&[("outcome", outcome)])));
        }
        metrics
    }
}

impl Metrics {
    pub fn notification(&self, protocol: &'static str, outcome: &'static str) {
        self.notifications.get_or_create(&[("protocol", protocol), ("outcome", outcome)]).inc();
    }

    pub fn refusal(&self, reason: Reason) {
        self.refusals.get_or_create(&[("reason", reason.code())]).inc();
    }

    pub fn key_lookup(&self, outcome: &'static str) {
        self.key_lookups.get_or_create(&[("outcome", outcome)]).inc();
    }

    pub fn offer(&self, outcome: &'static str) {
        self.offers.get_or_create(&[("outcome", outcome)]).inc();
    }

    pub fn add_webhook(&self, name: &str) {
        for outcome in ["delivered", "failed", "set_aside"] {
            drop(
                self.webhook_requests
                    .get_or_create(&[("destination", name.into()), ("outcome", outcome.into())]),
            );
        }
    }

    pub fn webhook_request(&self, name: &str, outcome: &str) {
        self.webhook_requests
            .get_or_create(&[("destination", name.into()), ("outcome", outcome.into())])
            .inc();
    }

    pub fn poll_failure(&self) {
        self.poll_failures.inc();
    }

    pub fn unbalanced_order(&self) {
        self.unbalanced_orders.inc();
    }

    pub fn answered_in(&self, time: Duration) {
        self.answers.observe(time.as_secs_f64());
    }

    /// These, with the store's figures, in Prometheus's text format.
    pub fn render(&self, status: &Status, writable: bool) -> String {
        let mut registry = Registry::with_prefix("baygate");
        registry.register(
            "notifications",
            "Notifications by protocol and outcome",
            self.notifications.clone(),
        );
        registry.register("refusals", "Refused requests by reason", self.refusals.clone());
        registry.register(
            "answer_seconds",
            "Time from a notification's headers to its answer",
            self.answers.clone(),
        );
        registry.register(
            "key_lookups",
            "Look-ups of eBay's keys by outcome",
            self.key_lookups.clone(),
        );
        registry.register("offers", "Events offered to the broker by outcome", self.offers.clone());
        registry.register(
            "poll_failures",
            "Polls of a seller that failed",
            self.poll_failures.clone(),
        );
        registry.register(
            "orders_unbalanced",
            "Paid orders whose amounts at eBay do not add up",
            self.unbalanced_orders.clone(),
        );
        registry.register(
            "erasures",
            "Erasures in the life of the store",
            ConstCounter::new(status.erasures),
        );
        registry.register(
            "expired_early",
            "Delivered events whose content was given up for lack of space",
            ConstCounter::new(status.space.expired_early),
        );
        registry.register(
            "orders_given_up",
            "Orders that were never fetched, in the life of the store",
            ConstCounter::new(status.fetches.orders_given_up),
        );
        registry.register(
            "orders_without_token",
            "Notifications about an order that no seller's token can fetch",
            ConstCounter::new(status.fetches.orders_without_token),
        );
        let [calls, others, limits]: [GaugeByApi; 3] = Default::default();
        for (app, usage) in
            status.api_usage.iter().flat_map(|(app, all)| all.iter().map(move |it| (app, it)))
        {
            let labels = [("app", app.clone()), ("api", usage.api.as_str().to_owned())];
            calls.get_or_create(&labels).set(usage.used);
            others.get_or_create(&labels).set(usage.used_by_others);
            limits.get_or_create(&labels).set(usage.limit);
        }
        registry.register("api_calls_today", "Calls to eBay since midnight Pacific time", calls);
        registry.register(
            "api_other_calls_today",
            "The application's own calls, as far as they are known",
            others,
        );
        registry.register("api_daily_limit", "eBay's daily limit of calls", limits);
        registry.register(
            "webhook_requests",
            "Requests to webhooks by outcome",
            self.webhook_requests.clone(),
        );
        register_destinations(&mut registry, &status.destinations);
        let gauges = [
            ("backlog", "Events that wait for any destination", status.backlog),
            (
                "backlog_age_seconds",
                "Age of the oldest event that waits",
                age(status.backlog_since),
            ),
            ("unrouted", "Events that no queue has taken", status.unrouted),
            ("set_aside", "Events that a destination cannot take", status.set_aside),
            ("held", "Notifications that wait for a key", status.held),
            ("refused", "Refusals that are kept", status.refused),
            ("broker_up", "Whether events can be published", status.broker_up.into()),
            ("store_up", "Whether the last write to the store succeeded", writable.into()),
            ("orders_to_fetch", "Orders that wait to be fetched", status.fetches.orders_to_fetch),
            (
                "order_fetch_failing",
                "Whether an order has failed to be fetched for over a minute",
                status.fetches.order_fetch_error.is_some().into(),
            ),
            (
                "shipments_pending",
                "Shipments that wait to be sent to eBay",
                status.shipments.shipments_pending,
            ),
            (
                "shipments_pending_age_seconds",
                "Age of the oldest of those",
                age(status.shipments.shipments_pending_since),
            ),
            (
                "shipments_failed",
                "Shipments that have failed in the last 24 hours",
                status.shipments.shipments_failed,
            ),
            ("stock_pending", "Quantities that eBay does not show yet", status.stock.stock_pending),
            (
                "stock_pending_age_seconds",
                "Age of the oldest of those",
                age(status.stock.stock_pending_since),
            ),
            (
                "stock_failed",
                "Quantities that have failed in the last 24 hours",
                status.stock.stock_failed,
            ),
            ("sellers_suspended", "Sellers whose token eBay rejects", status.sellers_suspended),
            ("store_bytes", "Size of the store", status.store_bytes),
            (
                "store_low",
                "Whether the room for new events is nearly used up",
                status.space.store_low.into(),
            ),
        ];
        let room = status
            .space
            .store_free_bytes
            .map(|bytes| ("store_free_bytes", "Room for new events", bytes));
        let gateways =
            ("gateways", "Gateways that serve this store", status.gateways.len().max(1) as u64);
        for (name, help, value) in gauges.into_iter().chain(room).chain([gateways]) {
            let gauge = Gauge::<u64, AtomicU64>::default();
            gauge.set(value);
            registry.register(name, help, gauge);
        }
        register_tasks(&mut registry, &status.tasks);
        let last = Labelled::<Gauge, 1>::default();
        for kind in PROTOCOLS.into_iter().chain(["deletion"]) {
            last.get_or_create(&[("kind", kind)])
                .set(status.last.get(kind).map_or(0, |at| at.0.timestamp()));
        }
        registry.register(
            "last_arrival_timestamp_seconds",
            "When the last of a kind came, or 0",
            last,
        );
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = encode(&mut text, &registry);
        text
    }
}

fn age(since: Option<Timestamp>) -> u64 {
    since.map_or(0, |it| (Utc::now() - it.0).num_seconds().max(0) as u64)
}

fn register_tasks(registry: &mut Registry, kinds: &BTreeMap<String, TaskStatus>) {
    let mut register = |name, help, value: fn(&TaskStatus) -> u64| {
        let gauges = Family::<[(&str, String); 1], Gauge<u64, AtomicU64>>::default();
        for (kind, tasks) in kinds {
            gauges.get_or_create(&[("kind", kind.clone())]).set(value(tasks));
        }
        registry.register(name, help, gauges);
    };
    register("tasks_pending", "Tasks that wait, by kind", |it| it.pending);
    register("tasks_pending_age_seconds", "Age of the oldest of those", |it| age(it.pending_since));
    register("tasks_over_limit", "Whether a daily limit holds up any of those", |it| {
        it.limit.is_some().into()
    });
    register("tasks_failed", "Tasks that have failed in the last 24 hours", |it| it.failed);
}

fn register_destinations(registry: &mut Registry, destinations: &[DestinationStatus]) {
    let mut register = |name, help, value: fn(&DestinationStatus) -> u64| {
        let gauges = Family::<[(&str, String); 1], Gauge<u64, AtomicU64>>::default();
        for destination in destinations {
            gauges
                .get_or_create(&[("destination", destination.name.clone())])
                .set(value(destination));
        }
        registry.register(name, help, gauges);
    };
    register("destination_up", "Whether events can be delivered there", |it| {
        (it.state == DestinationState::Up).into()
    });
    register("destination_backlog", "Events that wait for it", |it| it.backlog);
    register("destination_backlog_age_seconds", "Age of the oldest of those", |it| {
        age(it.backlog_since)
    });
    register("destination_set_aside", "Events that it cannot take", |it| it.set_aside);
}
