//! `baygate simulate`.

mod listing;
mod order;
mod remote;

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use self::remote::Remote;
use super::{Global, done_if, process, terminal};
use crate::{
    config::{App, Config, Invalid, is_loopback, read_text, web_url},
    ebay::http_client,
    event::{Environment, Protocol},
    notification::{
        catalogue::{self, ORDER_MARKED_PAID},
        platform::SIMULATED_HEADER,
    },
    simulator::{Assumptions, Draft, Keyset, Signer, Simulator},
};

const SALES: [&str; 6] = [
    "ORDER_CONFIRMATION",
    "AUCTION_ENDED",
    "FixedPriceTransaction",
    "AuctionCheckoutComplete",
    "ItemMarkedPaid",
    "EndOfAuction",
];

/// Simulate eBay: send an event of any type to the running gateway, or drive an order or a listing
#[derive(clap::Args)]
#[command(
    subcommand_negates_reqs = true,
    after_help = "\
SOAP is signed with the app's keyset. JSON is signed with a new key, which the gateway asks
`api_url` for. So `api_url` must be a loopback address, where this command then answers.

Examples:
  baygate simulate order new
  baygate simulate listing new --sku MUG
  baygate simulate ebay.order.refunded
  baygate simulate FixedPriceTransaction
  baygate simulate ebay.return.closed --protocol commerce
  baygate simulate MARKETPLACE_ACCOUNT_DELETION --forged
  baygate simulate --keep      serve eBay's APIs, for trying the other commands"
)]
pub struct Args {
    #[command(subcommand)]
    subject: Option<Subject>,
    /// eBay's event names or topics, or types
    #[arg(value_name = "EVENT", required_unless_present_any = ["file", "all", "keep"])]
    events: Vec<String>,
    /// Send every event of the catalogue
    #[arg(long)]
    all: bool,
    /// Send this body, with @TIMESTAMP@, @SIGNATURE@ and @ID@ filled in
    #[arg(long)]
    file: Option<PathBuf>,
    /// Choose the protocol, for a type that comes by both
    #[arg(long, value_parser = ["platform", "commerce"])]
    protocol: Option<String>,
    /// Sign with a wrong key. The gateway is then expected to refuse
    #[arg(long)]
    forged: bool,
    /// The app, if there are several
    #[arg(long, global = true)]
    app: Option<String>,
    /// The gateway's address [default: from `server.listen`]
    #[arg(long, value_parser = web_url)]
    url: Option<url::Url>,
    /// Allow a production app. Its consumers cannot tell the event from a real one
    #[arg(long)]
    production: bool,
    /// Keep serving eBay's APIs at `api_url` until Ctrl-C
    #[arg(long)]
    keep: bool,
}

#[derive(clap::Subcommand)]
enum Subject {
    Order(order::Args),
    Listing(listing::Args),
    /// Choose how the simulated eBay behaves where the real one is not known. What you leave out is reset
    Assume(Assumptions),
    /// Take the simulated eBay's APIs down. Buyers can still buy
    Outage {
        /// For how long, such as 30s, and a week at most. With 0s, it is back at once
        #[arg(long = "for", value_name = "TIME", value_parser = humantime::parse_duration)]
        length: std::time::Duration,
    },
}

impl Args {
    pub async fn run(mut self, global: &Global) -> Result<()> {
        let config = global.config()?;
        let app = config.select_one(self.app.as_deref())?;
        if !self.forged {
            self.events.iter().for_each(|name| warn_if_unsubscribed(&config, app, name));
        }
        let is_played = |name: &mut String| {
            self.protocol.is_none() && !self.forged && Remote::is_needed_for(name, app.whole_orders)
        };
        let (played, mut drafts) =
            (Vec::from_iter(self.events.extract_if(.., is_played)), self.drafts()?);
        let needs_remote = self.subject.is_some() || !played.is_empty();
        let remote =
            if needs_remote { Some(Remote::new(global, self.app.as_deref()).await?) } else { None };
        let makes_events = needs_remote || !drafts.is_empty();
        if app.environment == Environment::Production && !self.production && makes_events {
            bail!(Invalid::because(
                "this is a production app, so real consumers would get a made-up event; add --production if you mean it"
            ));
        }
        if let Some(remote) = remote {
            match self.subject {
                Some(Subject::Order(args)) => return args.run(global, &remote).await,
                Some(Subject::Listing(args)) => return args.run(global, &remote).await,
                Some(Subject::Assume(assumptions)) => {
                    remote.put("simulator/assumptions", json!(assumptions)).await?;
                    return global.print(&assumptions, "The simulated eBay now behaves so.");
                }
                Some(Subject::Outage { length }) => {
                    remote
                        .put(
                            "simulator/outage",
                            json!(u64::try_from(length.as_millis()).unwrap_or(u64::MAX)),
                        )
                        .await?;
                    let words = match length.is_zero() {
                        true => "The simulated eBay is up.".to_owned(),
                        false => format!(
                            "The simulated eBay is down for {}.",
                            humantime::format_duration(length)
                        ),
                    };
                    return global.print(&json!({"seconds": length.as_secs()}), words);
                }
                None => {}
            }
            for kind in played {
                let event = remote.play(&kind).await?;
                let id = event["id"].as_str().unwrap_or_default();
                global.print(&json!({"event": event}), format_args!("{kind} {id}"))?;
            }
        }
        let stop = self.keep.then(process::stop_signal).transpose()?;
        let signer = Signer::new(keyset(app));
        let forger = self.forged.then(|| signer.forger());
        let needs_api = self.keep || drafts.iter().any(|it| it.protocol == Protocol::Commerce);
        let simulator =
            if needs_api { serve(app, signer, self.keep).await? } else { aside(signer)? };

        simulator.world().graphql.name_ample_limits();
        simulator.world().oauth.return_url =
            app.consent_url().and_then(|it| it.parse().ok()).filter(is_loopback);
        if app.whole_orders && is_loopback(&app.api_url) && !self.forged {
            place_order(app, simulator.signer.next_id(), &mut drafts).await?;
        }
        let base = self.url.map_or_else(|| local_url(&config), Ok)?;
        let client = http_client(&base).build()?;
        let mut as_expected = true;
        for draft in &drafts {
            let path = match draft.protocol {
                Protocol::Commerce => app.commerce.as_ref().map(|it| &it.path),
                _ => app.platform.as_ref().map(|it| &it.path),
            };
            let problem = format!(
                "the app does not receive the protocol `{}`; choose with --protocol",
                draft.protocol
            );
            let url = format!(
                "{}{}",
                base.as_str().trim_end_matches('/'),
                path.context(Invalid::because(problem))?
            );
            let url =
                if draft.protocol == Protocol::Platform { app.with_url_token(&url) } else { url };
            let mut notice = forger.as_ref().unwrap_or(&simulator.signer).sign(draft);
            if !is_loopback(&app.api_url) {
                notice.headers.push((SIMULATED_HEADER, "true".to_owned()));
            }
            let answer = notice.post(&client, &url).await;
            let (status, body) = answer.with_context(|| {
                format!("no gateway answers at {base}; start `baygate serve`, or give --url")
            })?;
            let answer: Value = serde_json::from_str(&body).unwrap_or_default();
            global.print(
                &json!({"status": status, "answer": answer}),
                format_args!("{status} {body}"),
            )?;
            as_expected &= if self.forged { matches!(status, 403 | 412) } else { status == 200 };
        }
        if let Some(stop) = stop {
            terminal::tell(format_args!("Simulating eBay at {} until Ctrl-C.", simulator.url));
            stop.await;
        }
        done_if(as_expected)
    }

    fn drafts(&self) -> Result<Vec<Draft>> {
        let protocol =
            self.protocol.as_ref().map(|it| serde_json::from_value(json!(it))).transpose()?;
        let named = self.events.iter().map(|name| {
            let name = if name == ORDER_MARKED_PAID { "ItemMarkedPaid" } else { name };
            Draft::named(name, protocol).map_err(Invalid::because)
        });
        let mut drafts = named.collect::<Result<Vec<_>, _>>()?;
        if self.all {
            drafts.extend(
                Draft::all()
                    .map(|(_, it)| it)
                    .filter(|it| protocol.is_none_or(|only| it.protocol == only)),
            );
        }
        if let Some(file) = &self.file {
            let text =
                read_text(file).with_context(|| format!("cannot read {}", file.display()))?;
            drafts.push(Draft::from_text(text));
        }
        ensure!(
            !(self.forged && !self.all && drafts.iter().any(Draft::is_unsigned)),
            Invalid::because("eBay does not sign this event, so there is no signature to forge")
        );
        drafts.retain(|it| !(self.forged && it.is_unsigned()));
        Ok(drafts)
    }
}

/// `name` is a type, or eBay's name for a notification.
fn warn_if_unsubscribed(config: &Config, app: &App, name: &str) {
    let entries = catalogue::entries().iter();
    let notification = entries
        .clone()
        .find(|it| it.protocol != Protocol::Poll && it.name.eq_ignore_ascii_case(name));
    let cure = match notification {
        Some(entry) if app.is_source(entry) => return,
        Some(entry) => {
            let list = if entry.protocol == Protocol::Commerce { "topics" } else { "events" };
            format!("To get it, put {} in `subscriptions.{list}`", entry.name)
        }
        None if config.gives(app, name) || !catalogue::kinds().any(|kind| kind == name) => return,
        None => app.cure_for(&[name]),
    };
    terminal::tell(format_args!(
        "warning: with these settings, the real eBay would give no {name}. {cure}."
    ));
}

fn keyset(app: &App) -> Keyset {
    let keyset = &app.keyset;
    let dev_id = keyset.dev_id.as_ref().map(|it| it.expose().to_owned()).unwrap_or_default();
    Keyset { app_id: keyset.app_id.clone(), dev_id, cert_id: keyset.cert_id.expose().to_owned() }
}

/// Makes the signer's key known at `api_url`.
async fn serve(app: &App, signer: Signer, alone: bool) -> Result<Simulator> {
    let url = &app.api_url;
    ensure!(
        is_loopback(url) && url.scheme() == "http",
        Invalid::because(
            "the gateway trusts only keys from `api_url`; to simulate JSON, set it to a free loopback address, such as \"http://127.0.0.1:8099\""
        )
    );
    let (key_url, document) =
        (url.join(&format!("simulator/keys/{}", signer.key_id))?, signer.key_document());
    let handed = http_client(url).build()?.put(key_url).json(&document).send().await;
    if !alone && handed.is_ok_and(|answer| answer.status() == 200) {
        return aside(signer);
    }
    let address = url.socket_addrs(|| None)?.into_iter().min_by_key(SocketAddr::is_ipv6);
    Simulator::start(address.context("`api_url` has no address")?, signer)
        .with_context(|| format!("cannot listen at {url}"))
}

/// Makes the drafts that name an order all name one, which the simulator at `api_url` then has.
async fn place_order(app: &App, id: u64, drafts: &mut [Draft]) -> Result<()> {
    let is_any = |names: &[&str]| {
        drafts.iter().any(|draft| names.iter().any(|name| draft.text.contains(name)))
    };
    // Only a sale is to give `ebay.order.paid`.
    let state = match () {
        () if is_any(&SALES) => "paid",
        () if is_any(&["CANCELLATION_COMPLETED"]) => "cancelled",
        () => "past",
    };
    let mut about_orders =
        drafts.iter_mut().filter(|it| it.text.contains("30-14567-@ID@")).peekable();
    if about_orders.peek().is_some() {
        let url = app.api_url.join(&format!("simulator/orders/{id}?{state}"))?;
        if http_client(&url).build()?.put(url).send().await.is_err() {
            terminal::tell(
                "The gateway cannot fetch this order unless `baygate simulate --keep` is running.",
            );
        }
    }
    for draft in about_orders {
        *draft = draft
            .clone()
            .with("30-14567-@ID@", format_args!("30-14567-{id}"))
            .with("10563@ID@", format_args!("10563{id}"));
    }
    Ok(())
}

/// A simulator that nobody will ask.
fn aside(signer: Signer) -> Result<Simulator> {
    Simulator::start((Ipv4Addr::LOCALHOST, 0).into(), signer)
}

/// The public listener, as this machine reaches it.
fn local_url(config: &Config) -> Result<url::Url> {
    ensure!(
        config.tls.is_none(),
        Invalid::because("the gateway speaks HTTPS, so give its name with --url")
    );
    let mut address = config.listen;
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    Ok(format!("http://{address}").parse()?)
}
