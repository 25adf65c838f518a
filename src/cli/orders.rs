//! `baygate orders`.

use anyhow::{Result, bail, ensure};
use serde_json::json;

use super::{Global, events::pages, terminal::clock};
use crate::{
    config::Invalid, event::Timestamp, model::quota::Priority,
    notification::references::is_order_id, operator, orders::Orders, sellers, store::WaitingFetch,
};

/// Without --seller, up to this many sellers are asked for the order, one call each.
const MAX_SELLERS_ASKED: usize = 10;

/// Work with whole orders
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  baygate orders list
  baygate orders fetch 30-14567-89012
  baygate orders fetch 30-14567-89012 --seller shop --since 10d")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the orders that wait to be fetched, each with its last error and its next try
    List {
        /// How many at most; 0 for all
        #[arg(long, short = 'n', default_value_t = 50)]
        limit: usize,
    },
    /// Fetch one order from eBay now, and publish the steps that have not been published
    Fetch {
        /// eBay's id for the order
        order_id: String,
        /// Your name for the seller. Needed if you have more than 10
        #[arg(long)]
        seller: Option<String>,
        /// The app, if there are several
        #[arg(long)]
        app: Option<String>,
        /// Also publish steps from before whole orders were on, back to this time: a span such as 3d, or a date
        #[arg(long, value_name = "TIME", value_parser = operator::time)]
        since: Option<Timestamp>,
    },
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let (order_id, seller, app, since) = match self.action {
            Action::Fetch { order_id, seller, app, since } => (order_id, seller, app, since),
            Action::List { limit } => {
                let (_, store) = global.store()?;
                let read = async |page| store.waiting_fetches(page).await;
                return pages(limit, read, |it| it.position, |rows| print_fetches(global, rows))
                    .await;
            }
        };
        let (context, order_id) = (global.context(app.as_deref()).await?, order_id.trim());
        let ebay = context.select_one(app.as_deref())?;
        let app = &ebay.app;
        ensure!(is_order_id(order_id), Invalid::because("an order's id looks like 30-14567-89012"));
        ensure!(
            app.whole_orders,
            Invalid::because(format_args!(
                "whole orders are off; add the table `[apps.{}.orders]`",
                app.name
            ))
        );
        sellers::apply_settings(&context.store, ebay).await?;
        let mut sellers = context.store.sellers(&app.name, app.environment).await?;
        sellers.retain(|it| {
            it.whole_orders_since.is_some()
                && seller.as_ref().is_none_or(|name| it.name.eq_ignore_ascii_case(name))
        });
        ensure!(
            !sellers.is_empty(),
            Invalid::because(
                "no such seller has a token that can fetch orders; see `baygate sellers list`"
            )
        );
        ensure!(
            sellers.len() <= MAX_SELLERS_ASKED,
            Invalid::because("say whose order it is with --seller")
        );
        let mut failure = None;
        for seller in &sellers {
            let published = match Orders::new(&context, ebay, seller, Priority::Normal, since)
                .fetch(order_id, None)
                .await
            {
                Ok(Some(reading)) => reading.published,
                other => {
                    failure = other.err().or(failure);
                    continue;
                }
            };
            let lines: Vec<_> =
                published.iter().map(|it| format!("Published {} as {}.", it.kind, it.id)).collect();
            let words = match &lines[..] {
                [] => "Nothing new to publish. For steps from before whole orders were on, add --since.".to_owned(),
                _ => lines.join("\n"),
            };
            let row = json!({"app": app.name, "seller": seller.name, "order_id": order_id, "published": published});
            return global.print(&row, words);
        }
        match failure {
            Some(error) => Err(error.into()),
            None => bail!(
                "eBay does not know this order. It shows an order only after checkout, and only to its seller"
            ),
        }
    }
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
