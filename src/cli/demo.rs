//! `baygate demo`: the real gateway and the simulator, with a store and an exchange of their own.

use std::{
    fs,
    net::{Ipv4Addr, SocketAddr, TcpListener},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use chrono::{TimeDelta, Utc};
use futures_util::StreamExt;
use lapin::{
    Channel, Consumer, ExchangeKind,
    options::{BasicConsumeOptions, ExchangeDeleteOptions, QueueDeclareOptions},
    types::FieldTable,
};
use tokio::time::{sleep, timeout};

use super::{
    process,
    terminal::{self, tell},
};
use crate::{
    config::{Amqp, App, BrokerUrl, Config, Invalid, new_webhook_secret, web_url},
    context,
    event::{Protocol, Timestamp},
    gateway::Gateway,
    intake::Intake,
    model::Token,
    operator,
    orders::steps,
    relay::amqp::Broker,
    secret::{Credential, Secret},
    sellers,
    simulator::{Draft, Keyset, Notice, Signer, Simulator},
    store::{Filter, Ingress, Page, Received, Store},
};

const SALE: &str = "FixedPriceTransaction";
const DELETION: &str = "MARKETPLACE_ACCOUNT_DELETION";
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(20);
/// Long enough to start a receiver with the secret that the demo has printed.
const WEBHOOK_TIMEOUT: Duration = Duration::from_mins(5);

/// Run the gateway against a simulated eBay. It needs no settings, broker or network
#[derive(clap::Args)]
#[command(after_help = "\
Events go to stdout, and explanations to stderr. With AMQP_URL they pass through that broker.

Examples:
  baygate demo
  AMQP_URL=amqp://127.0.0.1 baygate demo
  baygate demo --webhook http://127.0.0.1:3000/ebay
  baygate demo --keep")]
pub struct Args {
    /// Fill the console with a day of traffic, and serve until Ctrl-C
    #[arg(long)]
    keep: bool,
    /// Send the events to this URL, signed with WEBHOOK_SECRET. Without that, the demo makes a secret and prints it
    #[arg(long, value_name = "URL", value_parser = web_url)]
    webhook: Option<url::Url>,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let (stop, dir) =
            (process::stop_signal()?, tempfile::Builder::new().prefix("baygate-demo-").tempdir()?);
        let keyset = Keyset { app_id: "Demo-SBX".to_owned(), dev_id: random(), cert_id: random() };
        let ebay = Simulator::start((Ipv4Addr::LOCALHOST, 0).into(), Signer::new(keyset))?;
        let webhook = self.webhook.as_ref().map(webhook_settings).unwrap_or_default();
        let (text, file) = (settings(&ebay)? + &webhook, dir.path().join("config.toml"));
        fs::write(&file, &text)?;
        let mut config = Config::from_toml(&text)?;
        config.store.dir = dir.path().join("data");
        if let Some(url) = std::env::var("AMQP_URL").ok().filter(|url| !url.trim().is_empty()) {
            let url = BrokerUrl::parse(url.split(',').next().unwrap_or_default().trim());
            config
                .amqp
                .urls
                .push(url.map_err(|why| Invalid::because(format_args!("AMQP_URL {why}")))?);
        }
        let app = config.select_one(None)?.clone();
        let mut queue = Queue::open(&config.amqp, &app.exchange)
            .await
            .context("cannot use the broker in AMQP_URL")?;
        let gateway = Gateway::start(config).await?;
        let (intake, console) = (gateway.intake.clone(), gateway.admin);
        tell(format_args!(
            "The gateway listens at http://{}, and the simulated eBay at {}",
            gateway.public, ebay.url
        ));

        let story = async {
            if self.keep {
                fill(&intake.context, &ebay).await?;
            }
            tour(&intake.context, console, &ebay, &app).await?;
            let count =
                intake.context.store.events(Filter::default(), Page::first(10_000)).await?.len();
            let timeout_for =
                if self.webhook.is_some() { WEBHOOK_TIMEOUT } else { DELIVERY_TIMEOUT };
            let delivered = async {
                until_delivered(&intake.context.store).await?;
                match &mut queue {
                    Some(queue) => queue.print(count).await,
                    None => Ok(()),
                }
            };
            timeout(timeout_for, delivered)
                .await
                .ok()
                .context("the events have not come out")??;
            let way = match (&queue, &self.webhook) {
                (_, Some(_)) => "reached your webhook",
                (Some(_), None) => "came back from a queue",
                (None, None) => "are on stdout",
            };
            tell(format_args!(
                "{count} events {way}. The duplicate and the forgeries gave no event."
            ));
            if self.keep {
                tell(format_args!(
                    "\nConsole: http://{console}/\nCommands: add --config {}\nCtrl-C ends the demo.",
                    file.display()
                ));
                match &mut queue {
                    Some(queue) => queue.print(usize::MAX).await?,
                    None => std::future::pending().await,
                }
            }
            anyhow::Ok(())
        };
        let mut outcome = Ok(());
        let ended = gateway
            .run_until(async {
                tokio::select! { it = story => outcome = it, () = stop => {} }
            })
            .await;
        if let Some(queue) = queue {
            queue.close().await;
        }
        outcome.and(ended)
    }
}

fn webhook_settings(url: &url::Url) -> String {
    let secret = std::env::var("WEBHOOK_SECRET").ok().filter(|it| !it.is_empty());
    let secret = secret.unwrap_or_else(|| new_webhook_secret().expose().to_owned());
    tell(format_args!("Your receiver verifies the requests with WEBHOOK_SECRET={secret}"));
    let [url, secret] = [url.to_string(), secret].map(toml::Value::from);
    format!("\n[[webhooks]]\nname = \"demo\"\nurl = {url}\nsecret = {secret}\n")
}

/// Says so when a destination fails meanwhile.
async fn until_delivered(store: &Store) -> Result<()> {
    let mut told = Vec::new();
    loop {
        let status = store.status().await?;
        if status.backlog == 0 {
            return Ok(());
        }
        let problems = Vec::from_iter(
            status
                .destinations
                .iter()
                .flat_map(operator::Problem::of_destination)
                .map(|it| it.to_string()),
        );
        problems.iter().filter(|line| !told.contains(*line)).for_each(tell);
        told = problems;
        sleep(Duration::from_millis(10)).await;
    }
}

fn random() -> String {
    Secret::random().expose().to_owned()
}

fn settings(ebay: &Simulator) -> Result<String> {
    let Keyset { app_id, dev_id, cert_id } = &ebay.signer.keyset;
    // The endpoint is hashed, so the port has to be known before the gateway starts.
    let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
    let (api_url, exchange, api_token, url_token, verification_token) =
        (&ebay.url, &random()[..12], random(), random(), random());
    Ok(format!(
        r#"server.listen = "{address}"
admin.listen = "127.0.0.1:0"
admin.api_token = "{api_token}"
amqp.share_erasures = false

[apps.demo]
environment = "sandbox"
app_id = "{app_id}"
dev_id = "{dev_id}"
cert_id = "{cert_id}"
api_url = "{api_url}"
exchange = "baygate.demo.{exchange}"
orders.enabled = true
calls.enabled = true
subscriptions = {{topics = ["ORDER_CONFIRMATION", "ITEM_MARKED_SHIPPED"], alert_email = "demo@example.com"}}
platform.path = "/demo/notify"
platform.url_token = "{url_token}"
commerce.path = "/demo/deletion"
commerce.endpoint = "http://{address}/demo/deletion"
commerce.verification_token = "{verification_token}"
"#
    ))
}

/// Fails unless the gateway answers each as it must.
async fn tour(
    context: &context::Context,
    admin: SocketAddr,
    ebay: &Simulator,
    app: &App,
) -> Result<()> {
    let (commerce, soap_url) =
        app.commerce.as_ref().zip(app.application_url()).context("the demo's app is incomplete")?;
    ensure!(
        ebay.challenge(&commerce.endpoint, commerce.verification_token.expose()).await,
        "the challenge failed"
    );
    tell("  200  the challenge, with the right hash");
    let send = async |what: &str, notice: &Notice, expected: u16| {
        let (protocol, url) = match notice.protocol {
            Protocol::Commerce => ("JSON", commerce.endpoint.clone()),
            _ => ("SOAP", app.with_url_token(&soap_url)),
        };
        let (status, body) = notice.post(&ebay.client, &url).await?;
        let answer: serde_json::Value = serde_json::from_str(&body)?;
        let word = answer["status"].as_str().or(answer["reason"].as_str()).unwrap_or_default();
        tell(format_args!("  {status}  {protocol} {what}: {word}"));
        ensure!(status == expected, "the answer should have been {expected}");
        Ok(())
    };
    let named = |name| Draft::named(name, None).map_err(anyhow::Error::msg);
    let token =
        ebay.world().oauth.grant("a_seller", &["sell.fulfillment", "commerce.identity.readonly"]);
    let token =
        Token { credential: Credential::Refresh(token.into()), scopes: None, expires_at: None };
    // This leaves out ebay.seller.connected, so that the sale is the first event.
    let seller = sellers::identify(context.select_one(None)?, "shop".to_owned(), token).await?;
    context.store.put_seller(seller, None).await?;

    let id = ebay.place_order("a_seller", "a_buyer");
    let about_order = |name| {
        ebay.about_order(id, name).map(|it| ebay.signer.sign(&it)).map_err(anyhow::Error::msg)
    };
    let fetched = async |outcome: &str| {
        let fetching = async {
            while context.store.status().await?.fetches.orders_to_fetch > 0 {
                sleep(Duration::from_millis(10)).await;
            }
            anyhow::Ok(())
        };
        timeout(DELIVERY_TIMEOUT, fetching).await.ok().context("the order was not fetched")??;
        tell(format_args!("       baygate fetched the order: {outcome}"));
        anyhow::Ok(())
    };
    let sale = about_order(SALE)?;
    send(SALE, &sale, 200).await?;
    fetched("one ebay.order.paid, with both lines and the address").await?;
    send("ORDER_CONFIRMATION", &about_order("ORDER_CONFIRMATION")?, 200).await?;
    fetched("nothing is new, so there is no second ebay.order.paid").await?;
    ship(context, admin, ebay, &format!("30-14567-{id}")).await?;
    send("ITEM_MARKED_SHIPPED", &about_order("ITEM_MARKED_SHIPPED")?, 200).await?;
    fetched("nothing is new, so there is no second ebay.order.fulfilled").await?;
    for name in ["NEW_MESSAGE", DELETION] {
        send(name, &ebay.signer.sign(&named(name)?), 200).await?;
    }
    let forger = ebay.signer.forger();
    send(&format!("{SALE}, once more"), &sale, 200).await?;
    send(&format!("{SALE}, forged"), &forger.sign(&named(SALE)?), 403).await?;
    send(&format!("{DELETION}, forged"), &forger.sign(&named(DELETION)?), 412).await
}

/// Plays the shop, which has packed the order.
async fn ship(
    context: &context::Context,
    admin: SocketAddr,
    ebay: &Simulator,
    order_id: &str,
) -> Result<()> {
    let token = context.config.admin.api_token.as_ref().context("the demo has no API")?;
    let path = format!("/api/v1/sellers/shop/orders/{order_id}/shipments");
    let request = ebay.client.post(format!("http://{admin}{path}")).bearer_auth(token.expose());
    let parcel = serde_json::json!({"carrier": "DHL", "tracking_number": "00340434161094042557"});
    let status = request.json(&parcel).send().await?.error_for_status()?.status().as_u16();
    tell(format_args!("  {status}  the shop's POST {path}"));
    let filter = Filter { subject: Some(order_id.to_owned()), ..Filter::default() };
    let fulfilled = async {
        while context
            .store
            .events(filter.clone(), Page::first(1))
            .await?
            .iter()
            .all(|it| it.kind != steps::FULFILLED)
        {
            sleep(Duration::from_millis(10)).await;
        }
        anyhow::Ok(())
    };
    timeout(DELIVERY_TIMEOUT, fulfilled)
        .await
        .ok()
        .context("the shipment did not reach eBay")??;
    tell("       baygate told eBay: ebay.order.fulfilled, with the tracking number");
    Ok(())
}

/// The whole catalogue, as if it had come over the last day, so that the console has a chart.
async fn fill(context: &context::Context, ebay: &Simulator) -> Result<()> {
    // The simulator does not have the orders that these notifications name, so none is to be fetched.
    let app = Arc::new(App { whole_orders: false, ..App::clone(context.config.select_one(None)?) });
    let config = Config { apps: vec![app.clone()], ..context.config.clone() };
    let intake = Intake::new(context::Context::new(config, context.store.clone()).await?);
    let client = intake.context.app(&app.name).context("the demo has no app")?;
    let busy = [4, 3, 2, 1, 1, 2, 3, 5, 7, 8, 9, 8, 10, 9, 8, 9, 11, 12, 10, 8, 7, 6, 5];
    let hours =
        (1..24).rev().zip(busy).flat_map(|(ago, count)| (0..count).map(move |n| ago * 60 - n));
    for (minutes, (_, draft)) in hours.zip(Draft::all()) {
        let at = Utc::now() - TimeDelta::minutes(minutes);
        let Notice { protocol, headers, body } = ebay.signer.sign_at(&draft, at);
        let received = Received {
            way: if protocol == Protocol::Commerce { Ingress::Commerce } else { Ingress::Platform },
            at: Timestamp(at),
            headers: headers.into_iter().map(|(name, value)| (name.to_owned(), value)).collect(),
            url_token: app.url_token().map(Secret::fingerprint),
            body: body.into(),
        };
        intake.receive(client, received).await;
    }
    Ok(())
}

/// A queue that ends with its connection, on the demo's exchange.
struct Queue {
    broker: Broker,
    channel: Channel,
    exchange: String,
    inbox: Consumer,
}

impl Queue {
    async fn open(amqp: &Amqp, exchange: &str) -> Result<Option<Self>> {
        let Some(url) = amqp.urls.first() else { return Ok(None) };
        let broker = Broker::connect(url, amqp).await?;
        let channel = broker.channel().await?;
        broker.exchange(&channel, exchange, ExchangeKind::Topic, false).await?;
        let options = QueueDeclareOptions { exclusive: true, ..QueueDeclareOptions::default() };
        broker.ask(channel.queue_declare(exchange.into(), options, FieldTable::default())).await?;
        broker.bind(&channel, exchange, exchange, "#").await?;
        let options = BasicConsumeOptions { no_ack: true, ..BasicConsumeOptions::default() };
        let inbox = broker
            .ask(channel.basic_consume(exchange.into(), "".into(), options, FieldTable::default()))
            .await?;
        Ok(Some(Self { broker, channel, exchange: exchange.to_owned(), inbox }))
    }

    async fn print(&mut self, count: usize) -> Result<()> {
        for _ in 0..count {
            let delivery = self.inbox.next().await.context("the queue is gone")??;
            terminal::say_json(&crate::notification::document::json::parse_own(&delivery.data)?)?;
        }
        Ok(())
    }

    async fn close(self) {
        let delete = self
            .channel
            .exchange_delete(self.exchange.as_str().into(), ExchangeDeleteOptions::default());
        if self.broker.ask(delete).await.is_err() {
            tell(format_args!("The exchange {} is left on the broker.", self.exchange));
        }
        self.broker.close().await;
    }
}
