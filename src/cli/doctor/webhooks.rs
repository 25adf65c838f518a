//! The webhooks. A request would reach the user's code, so this only connects.

use std::time::Duration;

use tokio::{net::TcpStream, time::timeout};

use super::{Finding, fail, ok, warn_with_fix};
use crate::{
    config::{Config, Webhook},
    operator::Problem,
    store::Store,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

pub async fn check(config: &Config, store: Option<&Store>) -> Vec<Finding> {
    let mut findings = Vec::new();
    for webhook in &config.webhooks {
        findings.push(connect(webhook).await);
    }
    if let Some(store) = store
        && let Ok(status) = store.status().await
    {
        findings.extend(
            status
                .destinations
                .iter()
                .flat_map(Problem::of_destination)
                .map(|line| warn_with_fix(&line.to_string())),
        );
    }
    findings.extend(config.apps_without_deletions().map(|app| {
        fail(
            format_args!("no destination wants ebay.account.deleted of `{app}`"),
            "Add it to a webhook's `types`.",
        )
    }));
    findings
}

async fn connect(webhook: &Webhook) -> Finding {
    let (name, url) = (webhook.name(), &webhook.url);
    let address = (
        url.host_str().unwrap_or_default().trim_matches(['[', ']']),
        url.port_or_known_default().unwrap_or(0),
    );
    match timeout(CONNECT_TIMEOUT, TcpStream::connect(address))
        .await
        .unwrap_or_else(|late| Err(late.into()))
    {
        Ok(_) => ok(format_args!(
            "`{name}` accepts connections; `baygate webhooks test {name}` sends it a request"
        )),
        Err(error) => fail(
            format_args!("cannot connect to `{name}`: {error}"),
            "Start your receiver, and check the webhook's `url`.",
        ),
    }
}
