//! `baygate simulate order`.

use anyhow::Result;
use serde_json::json;

use super::remote::Remote;
use crate::{
    cli::Global,
    model::Feed,
    notification::catalogue,
    simulator::{Action, Outcome},
};

/// Make an order at the simulated eBay, and act on it
#[derive(clap::Args)]
#[command(after_help = "\
It needs `baygate dev`, or `baygate serve` with `baygate simulate --keep`.

Examples:
  baygate simulate order new
  baygate simulate order new --line MUG:2:19.90 --line TRAY --country FR --wait --json
  baygate simulate order new --scenario unpaid
  baygate simulate order new --created 40d
  baygate simulate order return --line MUG
  baygate simulate order refund --amount 4.50
  baygate simulate order cancel --request --order 30-14567-89012")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// The order to act on [default: the newest]
    #[arg(long, global = true, value_name = "ID")]
    order: Option<String>,
    /// Your name for the seller of a new order [default: the first]
    #[arg(long, global = true)]
    seller: Option<String>,
    /// Wait up to 30 seconds until the event has been delivered. With --json, print it
    #[arg(long, global = true)]
    wait: bool,
}

impl Args {
    pub async fn run(self, global: &Global, remote: &Remote) -> Result<()> {
        let after = remote.last_event().await?;
        let seller = remote.seller(Feed::Orders, self.seller.as_deref()).await?;
        let mut outcome = remote.act(self.action, self.order, &seller).await?;
        let notification = outcome.notification.take();
        notification.iter().try_for_each(|it| remote.warn_if_unsubscribed(it))?;
        let (mut row, Outcome { order_id, gives, sold, .. }) = (json!(outcome), &outcome);
        let mut words = match gives {
            Some(kind) if self.wait => {
                let subject = Some(&**order_id).filter(|_| catalogue::family(kind) == "order");
                row["event"] = match &notification {
                    Some(body) if kind == catalogue::ACCOUNT_DELETED => {
                        remote.until_deletion(body, after).await?
                    }
                    _ => remote.until_event(kind, subject, after, true).await?,
                };
                format!("{order_id}: {kind} has been delivered.")
            }
            Some(kind) => format!("{order_id}: {kind} follows."),
            None if sold.is_empty() => format!("{order_id}: no event follows."),
            None => format!("{order_id}: no event about the order follows."),
        };
        for subject in sold.iter().filter(|_| seller.whole_listings_since.is_some()) {
            let kind = catalogue::STOCK_SOLD;
            if self.wait {
                remote.until_event(kind, Some(subject), after, true).await?;
            }
            words += &format!(
                "\n{subject}: {kind} {}.",
                if self.wait { "has been delivered" } else { "follows" }
            );
        }
        global.print(&row, words)
    }
}
