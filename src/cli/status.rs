//! `baygate status`.

use anyhow::Result;

use super::{Global, done_if, terminal};
use crate::{
    config::{AMQP, STDOUT},
    operator::{Health, ago, counted},
};

pub async fn run(global: &Global) -> Result<()> {
    let (config, store) = global.store()?;
    let health = Health::of(&store, &config).await?;
    if global.json {
        terminal::say_json(&health)?;
        return done_if(health.attention.is_empty());
    }
    let status = &health.status;
    let broker = status
        .broker
        .as_ref()
        .map(|text| format!("{}: {text}", if status.broker_up { "up" } else { "down" }));
    let oldest = status.backlog_since.map(|since| format!(", the oldest from {}", ago(since)));
    let rows = [
        ("gateway", if status.serving { "running" } else { "stopped" }.to_owned()),
        (
            "broker",
            broker.unwrap_or(
                if config.stream().is_some() { "not connected" } else { "none" }.to_owned(),
            ),
        ),
        ("backlog", format!("{}{}", status.backlog, oldest.unwrap_or_default())),
        ("unrouted", status.unrouted.to_string()),
        ("set aside", status.set_aside.to_string()),
        ("held", status.held.to_string()),
        ("refused", status.refused.to_string()),
        ("store", bytesize::ByteSize(status.store_bytes).to_string()),
    ];
    let fetches = &status.fetches;
    let orders = config.apps.iter().any(|app| app.whole_orders).then(|| {
        let text = format!(
            "{} to fetch; so far {} given up, and {} of sellers without a token",
            fetches.orders_to_fetch, fetches.orders_given_up, fetches.orders_without_token
        );
        ["orders".to_owned(), text]
    });
    let shipments = config.apps.iter().any(|app| app.calls.is_some()).then(|| {
        let (pending, failed) =
            (status.shipments.shipments_pending, status.shipments.shipments_failed);
        [
            "shipments".to_owned(),
            format!("{pending} pending, and {failed} failed in the last 24 hours"),
        ]
    });
    let listings = config.apps.iter().any(|app| app.whole_listings).then(|| {
        let baseline = match health.sellers.sellers_without_baseline.len() {
            0 => String::new(),
            count => format!("; the baseline of {} is not complete", counted(count, "seller")),
        };
        ["listings".to_owned(), format!("swept once a day{baseline}")]
    });
    let stock =
        config.apps.iter().any(|app| app.whole_listings && app.calls.is_some()).then(|| {
            let (pending, failed) = (status.stock.stock_pending, status.stock.stock_failed);
            [
                "stock".to_owned(),
                format!("{pending} pending, and {failed} failed in the last 24 hours"),
            ]
        });
    let tasks = status.tasks.iter().map(|(kind, tasks)| format!("{} {kind}", tasks.pending));
    let tasks = (!status.tasks.is_empty())
        .then(|| ["pending tasks".to_owned(), Vec::from_iter(tasks).join(", ")]);
    let polling =
        health.sellers.polling.iter().map(|row| [format!("polling {}", row.app), row.to_string()]);
    let calls = status.api_usage.iter().map(|(app, usages)| {
        let counts = usages.iter().filter(|it| it.used + it.used_by_others > 0).map(|it| {
            format!("{} {} of {}", it.api.as_str(), it.used + it.used_by_others, it.limit)
        });
        [format!("calls today {app}"), counts.collect::<Vec<_>>().join(", ")]
    });
    let webhooks = status.destinations.iter().filter(|it| !matches!(&*it.name, AMQP | STDOUT));
    let webhooks = webhooks.map(|it| {
        [format!("webhook {}", it.name), format!("{}, {} waiting", it.state.as_str(), it.backlog)]
    });
    let gateways = status.gateways.iter().map(|it| {
        let leases =
            if it.leases.is_empty() { "no lease".to_owned() } else { it.leases.join(", ") };
        [
            format!("gateway {}", it.name),
            format!("{}, started {}; holds: {leases}", it.version, ago(it.started_at)),
        ]
    });
    let more = gateways
        .chain(webhooks)
        .chain(orders)
        .chain(shipments)
        .chain(listings)
        .chain(stock)
        .chain(tasks)
        .chain(polling)
        .chain(calls.filter(|[_, counts]| !counts.is_empty()));
    let arrivals = health.arrivals().map(|(name, when)| [format!("last {name}"), when]);
    terminal::table(
        None,
        rows.map(|(name, value)| [name.to_owned(), value]).into_iter().chain(more).chain(arrivals),
    )?;
    for (title, lines) in [("Needs attention", &health.attention), ("Warnings", &health.warnings)] {
        if !lines.is_empty() {
            terminal::say(format_args!("\n{title}:"))?;
            lines.iter().try_for_each(|line| terminal::say(format_args!("- {line}")))?;
        }
    }
    if health.attention.is_empty() && health.warnings.is_empty() {
        terminal::say("\nAll is well.")?;
    }
    done_if(health.attention.is_empty())
}
