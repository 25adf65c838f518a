//! `baygate orders`.

use anyhow::{Context as _, Result, bail};
use chrono::{DateTime, Utc};
use serde_json::{Value, json};

use super::{
    Global,
    paging::pages,
    sellers::{SellerChoice, only_seller},
    terminal::{self, clock},
};
use crate::{
    config::Invalid,
    ebay::fulfillment::PAGE_SIZE,
    event::Timestamp,
    model::{Parcel, ParcelLine, Shipment, ShipmentState},
    notification::references::is_order_id,
    operator,
    orders::{
        Reading,
        history::{History, Position},
        search, shipments,
    },
    store::{ID_RETENTION, WaitingFetch},
    text,
};

const UNKNOWN_ORDER: &str =
    "eBay does not know this order. It shows an order only after checkout, and only to its seller";

/// Read, fetch and ship orders
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  baygate orders list                                the orders that wait to be fetched
  baygate orders list --seller shop --since 30d      a seller's orders, from eBay
  baygate orders show 30-14567-89012
  baygate orders ship 30-14567-89012 --carrier DHL --tracking-number 00340434161094042557
  baygate orders withdraw 30-14567-89012 00340434161094042557
  baygate orders fetch 30-14567-89012 --seller shop --since 10d")]
pub struct Args {
    #[command(flatten)]
    choice: SellerChoice,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the orders that wait to be fetched. With --since, list a seller's orders from eBay instead
    List {
        /// The orders that were made since: a span such as 30d, or a date. Nothing is published
        #[arg(long, value_name = "TIME", value_parser = operator::time)]
        since: Option<Timestamp>,
        /// Only those that were made before
        #[arg(long, value_name = "TIME", value_parser = operator::time, requires = "since")]
        until: Option<Timestamp>,
        /// How many at most; 0 for all
        #[arg(long, short = 'n', default_value_t = 50)]
        limit: usize,
    },
    /// Print an order as eBay has it now. Nothing is published
    Show {
        /// eBay's id for the order
        order_id: String,
    },
    /// Fetch one order from eBay now, and publish the steps that have not been published
    Fetch {
        /// eBay's id for the order
        order_id: String,
        /// Also publish steps from before whole orders were on, back to this time: a span such as 3d, or a date
        #[arg(long, value_name = "TIME", value_parser = operator::time)]
        since: Option<Timestamp>,
    },
    /// Store a shipment, which `baygate serve` then sends to eBay
    Ship {
        /// eBay's id for the order
        order_id: String,
        /// Such as DHL or "Royal Mail"
        #[arg(long)]
        carrier: Option<String>,
        /// Leave it out for a parcel with no tracking
        #[arg(long, value_name = "NUMBER")]
        tracking_number: Option<String>,
        /// A line in the parcel [default: all that are neither shipped nor refunded]
        #[arg(long = "line", value_name = "ID[:QUANTITY]", value_parser = line)]
        line_items: Vec<ParcelLine>,
        /// When it was sent [default: now]
        #[arg(long, value_name = "TIME", value_parser = operator::time)]
        shipped_at: Option<Timestamp>,
    },
    /// Stop a shipment that eBay does not have yet, or dismiss one that has failed
    Withdraw {
        /// eBay's id for the order
        order_id: String,
        /// The shipment's id or its tracking number [default: the only one that is pending or has failed]
        shipment: Option<String>,
    },
    /// List an order's shipments, or without an order those that wait or have failed
    Shipments {
        /// eBay's id for the order
        order_id: Option<String>,
    },
}

fn line(text: &str) -> Result<ParcelLine, &'static str> {
    let (id, quantity) =
        text.split_once(':').map_or((text, None), |(id, quantity)| (id, Some(quantity.parse())));
    Ok(ParcelLine {
        line_item_id: id.to_owned(),
        quantity: quantity.transpose().map_err(|_| "the quantity must be a whole number")?,
    })
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let Self { choice: SellerChoice { seller, app }, action } = self;
        match action {
            Action::List { since: None, limit, .. } => {
                let (_, store) = global.store()?;
                let is_wanted = |it: &&WaitingFetch| {
                    app.as_ref().is_none_or(|name| *name == it.app)
                        && seller.as_ref().is_none_or(|name| {
                            it.seller.as_ref().is_some_and(|it| it.eq_ignore_ascii_case(name))
                        })
                };
                let print = |rows: &[WaitingFetch]| {
                    print_fetches(global, &Vec::from_iter(rows.iter().filter(is_wanted).cloned()))
                };
                pages(
                    limit,
                    async |page| store.waiting_fetches(page).await,
                    |it| it.position,
                    print,
                )
                .await
            }
            Action::List { since, until, limit } => {
                let context = global.context(app.as_deref()).await?;
                let (ebay, seller) = only_seller(&context, app, seller).await?;
                let history = History::new(&context, ebay, &seller);
                list(global, &history, Position { since, until, ..Position::default() }, limit)
                    .await
            }
            Action::Show { order_id } => {
                let context = global.context(app.as_deref()).await?;
                let (ebay, seller) = only_seller(&context, app, seller).await?;
                let order = History::new(&context, ebay, &seller)
                    .order(checked(&order_id)?)
                    .await?
                    .context(UNKNOWN_ORDER)?;
                global.print(&order, text::printable_json(&format!("{order:#}")))
            }
            Action::Fetch { order_id, since } => fetch(global, order_id, seller, app, since).await,
            Action::Ship { order_id, carrier, tracking_number, line_items, shipped_at } => {
                let context = global.context(app.as_deref()).await?;
                let (ebay, seller) = only_seller(&context, app, seller).await?;
                let parcel = Parcel { carrier, tracking_number, line_items, shipped_at };
                let shipment =
                    match shipments::submit(&context, ebay, &seller, order_id.trim(), parcel).await
                    {
                        Err(error @ (shipments::Error::Invalid(_) | shipments::Error::Off(_))) => {
                            bail!(Invalid::because(error))
                        }
                        other => other?,
                    };
                let when = if context.store.is_served().await? {
                    ""
                } else {
                    " It goes to eBay when `baygate serve` runs."
                };
                global.print(
                    &shipment,
                    format_args!(
                        "The shipment {} is {}.{when}",
                        shipment.id,
                        shipment.state.as_str()
                    ),
                )
            }
            Action::Withdraw { order_id, shipment } => {
                withdraw(global, checked(&order_id)?, shipment, seller, app).await
            }
            Action::Shipments { order_id } => {
                let (_, store) = global.store()?;
                let shipments = match order_id {
                    Some(order_id) => store.shipments_of(order_id.trim().to_owned()).await?,
                    None => store.unsent_shipments(1000).await?,
                };
                print_shipments(global, &shipments)
            }
        }
    }
}

fn checked(order_id: &str) -> Result<&str, Invalid> {
    Some(order_id.trim())
        .filter(|it| is_order_id(it))
        .ok_or_else(|| Invalid::because("an order's id looks like 30-14567-89012"))
}

async fn list(
    global: &Global,
    history: &History<'_>,
    mut position: Position,
    limit: usize,
) -> Result<()> {
    let mut left = if limit == 0 { usize::MAX } else { limit };
    loop {
        let (orders, next) = history.page(position, PAGE_SIZE.min(left)).await?;
        let cells = [
            "/order_id",
            "/created_at",
            "/total/value",
            "/total/currency",
            "/payment/state",
            "/fulfillment_state",
        ];
        let head = ["order", "created", "total", "currency", "payment", "fulfillment"];
        global.list(&orders, "There is no such order.", head, |order| {
            cells.map(|pointer| {
                order.pointer(pointer).and_then(Value::as_str).unwrap_or("-").to_owned()
            })
        })?;
        left = left.saturating_sub(orders.len());
        match next {
            Some(next) if left > 0 => position = next,
            Some(_) => break terminal::tell("There are more; raise --limit."),
            None => break,
        }
    }
    Ok(())
}

async fn fetch(
    global: &Global,
    order_id: String,
    seller: Option<String>,
    app: Option<String>,
    since: Option<Timestamp>,
) -> Result<()> {
    let (context, order_id) = (global.context(app.as_deref()).await?, checked(&order_id)?);
    let ebay = context.select_one(app.as_deref())?;
    let sellers = search::candidates(&context, ebay, seller.as_deref()).await?;
    let (seller, Reading { published, fetched }) =
        search::fetch(&context, ebay, &sellers, order_id, since).await?.context(UNKNOWN_ORDER)?;
    let lines: Vec<_> =
        published.iter().map(|it| format!("Published {} as {}.", it.kind, it.id)).collect();
    let words = match &lines[..] {
        [] => {
            let start = seller.whole_orders_since.into_iter().chain(since).min();
            format!(
                "Nothing new to publish.{}",
                why_left_out(fetched.order.created_at, start, since.is_some(), ebay.now())
            )
        }
        _ => lines.join("\n"),
    };
    let row = json!({"app": ebay.app.name, "seller": seller.name, "order_id": order_id, "published": published});
    global.print(&row, words)
}

/// Why an order that was made at this time may have steps that are not published.
fn why_left_out(
    created_at: Option<Timestamp>,
    start: Option<Timestamp>,
    has_since: bool,
    now: DateTime<Utc>,
) -> String {
    let Some(created_at) = created_at else { return String::new() };
    let made = format!(" The order was made at {}", clock(created_at));
    if created_at.0 < now - ID_RETENTION {
        format!(
            "{made}, and baygate publishes no step that is older than 30 days. `baygate orders show` prints the order."
        )
    } else if start.is_none_or(|start| start <= created_at) {
        String::new()
    } else if has_since {
        format!("{made}. For its first steps, give an earlier time.")
    } else {
        format!("{made}, before whole orders were on. For its first steps, add --since.")
    }
}

async fn withdraw(
    global: &Global,
    order_id: &str,
    which: Option<String>,
    seller: Option<String>,
    app: Option<String>,
) -> Result<()> {
    let context = global.context(app.as_deref()).await?;
    let mut all = context.store.shipments_of(order_id.to_owned()).await?;
    // Without these options it also finds the shipment of a seller who has been removed.
    if seller.is_some() || app.is_some() {
        let (_, seller) = only_seller(&context, app, seller).await?;
        all.retain(|it| it.seller == seller.id);
    }
    let is_meant = |it: &&Shipment| match which.as_deref().map(str::trim) {
        Some(text) => {
            text.parse() == Ok(it.id) || it.parcel.key() == text::compact(text).to_uppercase()
        }
        None => {
            all.len() == 1 || matches!(it.state, ShipmentState::Pending | ShipmentState::Failed)
        }
    };
    let shipment = match Vec::from_iter(all.iter().filter(is_meant))[..] {
        [] => bail!("the order has no such shipment; see `baygate orders shipments {order_id}`"),
        [only] => shipments::withdraw(&context.store, only).await?,
        ref several => {
            let ids = Vec::from_iter(several.iter().map(|it| it.id.to_string())).join(", ");
            bail!(Invalid::because(format_args!("say which shipment you mean, by its id: {ids}")))
        }
    };
    global.print(&shipment, format_args!("The shipment {} is withdrawn.", shipment.id))
}

pub fn print_fetches(global: &Global, fetches: &[WaitingFetch]) -> Result<()> {
    let head = ["order", "seller", "noted", "tries", "next try", "why it waits"];
    global.list(fetches, "No order waits to be fetched.", head, |it| {
        let seller = it.seller.clone().unwrap_or("-".to_owned());
        [
            it.order_id.clone(),
            seller,
            clock(it.noted_at),
            it.attempts.to_string(),
            clock(it.next_attempt_at),
            it.reason.clone(),
        ]
    })
}

fn print_shipments(global: &Global, shipments: &[Shipment]) -> Result<()> {
    let head = ["order", "handed in", "carrier", "number", "state", "problem"];
    global.list(shipments, "There is no such shipment.", head, |it| {
        let [carrier, number, error] = [&it.parcel.carrier, &it.parcel.tracking_number, &it.error]
            .map(|it| it.clone().unwrap_or("-".to_owned()));
        [
            it.order_id.clone(),
            clock(it.submitted_at),
            carrier,
            number,
            it.state.as_str().to_owned(),
            error,
        ]
    })
}
