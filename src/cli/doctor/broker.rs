//! The broker, and whether a queue takes deletions.

use anyhow::{Context, Result};
use lapin::ExchangeKind;
use serde_json::Value;

use super::{Finding, fail, ok, warn};
use crate::{
    config::{Amqp, App},
    ebay::http_client,
    http,
    notification::{catalogue::ACCOUNT_DELETED, pattern::Pattern},
    relay::amqp::Broker,
    store::{Filter, Page, State, Store},
    text,
};

pub async fn connections(amqp: &Amqp) -> Vec<Finding> {
    if amqp.urls.is_empty() {
        return vec![warn(
            "no broker is named, so events go to stdout",
            "Set `amqp.urls` (AMQP_URL), or add a webhook.",
        )];
    }
    let mut findings = Vec::new();
    for url in &amqp.urls {
        let broker = match Broker::connect(url, amqp).await {
            Ok(broker) => broker,
            Err(error) => {
                let cure = "Start RabbitMQ, and check the host, user, password and virtual host in `amqp.urls`.";
                findings.push(fail(
                    format_args!("cannot connect to {url}: {}", text::causes(&*error)),
                    cure,
                ));
                continue;
            }
        };
        for name in &amqp.exchanges {
            let found = async {
                broker.exchange(&broker.channel().await?, name, ExchangeKind::Topic, true).await
            };
            findings.push(match found.await {
                Ok(()) => ok(format_args!("{url} has the exchange `{name}`")),
                Err(error) => fail(format_args!("{url}: {error}"), "Start `baygate serve`, which declares it, or declare it as a durable topic exchange."),
            });
        }
        broker.close().await;
    }
    findings
}

/// AMQP cannot list bindings, and a trial message would reach a consumer. So without the management
/// API this goes by the last real deletion, and then by the settings.
pub async fn deletions(amqp: &Amqp, app: &App, store: Option<&Store>) -> Option<Finding> {
    amqp.urls.first().and(app.commerce.as_ref())?;
    let bind = format!(
        "Bind a queue to `{}` with {ACCOUNT_DELETED}, or declare one under `[[amqp.queues]]`.",
        app.exchange
    );
    let untaken = fail(format_args!("no queue takes {ACCOUNT_DELETED}"), &bind);
    if let Some(url) = &amqp.management_url {
        return Some(match bound(amqp, url, &app.exchange).await {
            Ok(Some(name)) => ok(format_args!("`{name}` takes {ACCOUNT_DELETED}")),
            Ok(None) => untaken,
            Err(error) => fail(
                format_args!("cannot list the bindings: {}", text::causes(&*error)),
                "Check `amqp.management_url`, and that the broker's user has the `management` tag.",
            ),
        });
    }
    let types = Vec::from_iter(ACCOUNT_DELETED.parse().ok());
    let states = vec![State::Delivered, State::Unrouted, State::Unwanted];
    let filter = Filter { types, states, app: Some(app.name.clone()), ..Filter::default() };
    let last = match store {
        Some(store) => store.events(filter, Page::first(1)).await.unwrap_or_default().pop(),
        None => None,
    };
    let mut queues = amqp.queues.iter().filter(|it| amqp.declare && it.exchange == app.exchange);
    Some(
        match (last.map(|it| it.state), queues.find(|it| it.bindings.iter().any(takes_deletions))) {
            (Some(State::Delivered), _) => {
                ok(format_args!("a queue took the last {ACCOUNT_DELETED}"))
            }
            (Some(_), _) => untaken,
            (None, Some(queue)) => {
                ok(format_args!("`{}` is declared to take {ACCOUNT_DELETED}", queue.name))
            }
            (None, None) => warn(
                format_args!(
                    "no queue is known to take {ACCOUNT_DELETED}, and no deletion has arrived yet to test that"
                ),
                format_args!("{bind} With `amqp.management_url`, doctor can see the bindings."),
            ),
        },
    )
}

fn takes_deletions(pattern: &Pattern) -> bool {
    pattern.kinds().contains(&ACCOUNT_DELETED)
}

/// The first queue or exchange whose binding takes deletions.
async fn bound(amqp: &Amqp, base: &url::Url, exchange: &str) -> Result<Option<String>> {
    let uri = &amqp.urls.first().context("no broker is named")?.0;
    let path = ["api", "exchanges", &uri.vhost, exchange, "bindings", "source"];
    let url = path.iter().fold(base.clone(), |url, part| http::with_segment(&url, part));
    let (client, user) = (http_client(base).build()?, &uri.authority.userinfo);
    let answer = async {
        client
            .get(url)
            .basic_auth(&user.username, Some(&user.password))
            .send()
            .await?
            .error_for_status()?
            .json()
            .await
    };
    let bindings: Vec<Value> = answer.await.map_err(reqwest::Error::without_url)?;
    Ok(bindings.iter().find_map(|binding| {
        let pattern = binding["routing_key"].as_str()?.parse().ok()?;
        binding["destination"].as_str().filter(|_| takes_deletions(&pattern)).map(str::to_owned)
    }))
}
