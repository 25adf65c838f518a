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
    relay::amqp::{Broker, NO_DELIVERY_LIMIT, QueueState},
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
    let (mut findings, mut queues) = (Vec::new(), &amqp.queues[..]);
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
        // All URLs lead to one cluster.
        for queue in std::mem::take(&mut queues) {
            findings.extend(delivery_limit(amqp, &broker, &queue.name).await);
        }
        broker.close().await;
    }
    findings
}

/// AMQP does not show a queue's arguments or policy, only whether a declaration would be refused.
async fn delivery_limit(amqp: &Amqp, broker: &Broker, name: &str) -> Option<Finding> {
    broker.queue_state(name).await.ok().filter(|state| *state == QueueState::Different)?;
    if let Ok(queue) = management(amqp, "queues", &[name]).await {
        let (policy, arguments) = (&queue["effective_policy_definition"], &queue["arguments"]);
        let is_unlimited = policy["delivery-limit"]
            .as_i64()
            .is_some_and(|it| it < 0 || it >= NO_DELIVERY_LIMIT.into());
        if is_unlimited
            || policy["dead-letter-exchange"].is_string()
            || arguments["x-dead-letter-exchange"].is_string()
        {
            return Some(ok(format_args!("`{name}` keeps an event that its consumer fails on")));
        }
    }
    let pattern =
        String::from_iter(name.chars().map(|c| if c.is_alphanumeric() { c } else { '.' }));
    Some(warn(
        format_args!(
            "on RabbitMQ 4, `{name}` drops an event after its consumer has failed 20 times, unless a policy prevents that"
        ),
        format_args!(
            "Run `rabbitmqctl set_policy --apply-to queues keep-{pattern} '^{pattern}$' '{{\"delivery-limit\":{NO_DELIVERY_LIMIT}}}'`, \
             or give the queue a dead-letter exchange. With `amqp.management_url`, doctor can see the policy."
        ),
    ))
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
    if amqp.management_url.is_some() {
        return Some(match bound(amqp, &app.exchange).await {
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

async fn management(amqp: &Amqp, kind: &str, path: &[&str]) -> Result<Value> {
    let (base, url) =
        amqp.management_url.as_ref().zip(amqp.urls.first()).context("no broker is named")?;
    let (uri, start) = (&url.0, ["api", kind, &url.0.vhost]);
    let url =
        start.iter().chain(path).fold(base.clone(), |url, part| http::with_segment(&url, part));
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
    Ok(answer.await.map_err(reqwest::Error::without_url)?)
}

/// The first queue or exchange whose binding takes deletions.
async fn bound(amqp: &Amqp, exchange: &str) -> Result<Option<String>> {
    let bindings = management(amqp, "exchanges", &[exchange, "bindings", "source"]).await?;
    Ok(bindings.as_array().into_iter().flatten().find_map(|binding| {
        let pattern = binding["routing_key"].as_str()?.parse().ok()?;
        binding["destination"].as_str().filter(|_| takes_deletions(&pattern)).map(str::to_owned)
    }))
}
