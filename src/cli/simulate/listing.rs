//! `baygate simulate listing`.

use anyhow::Result;
use serde_json::json;

use super::remote::Remote;
use crate::{
    cli::Global, model::Feed, notification::catalogue::LISTING_UPDATED, simulator::ListingAction,
};

/// Make a listing at the simulated eBay, and act on it
#[derive(clap::Args)]
#[command(after_help = "\
It needs `baygate dev`, or `baygate serve` with `baygate simulate --keep`.

Examples:
  baygate simulate listing new --sku JACKET --quantity 1
  baygate simulate order new --line JACKET --scenario unpaid
  baygate simulate listing relist --sku JACKET --quantity 2
  baygate simulate listing new --variation MUG-BLUE:5 --variation MUG-RED:3:21.50 --model inventory
  baygate simulate listing revise --variation MUG-RED:8 --wait --json")]
pub struct Args {
    #[command(subcommand)]
    action: ListingAction,
    /// The SKU of a new listing, or of the one to act on [default: the newest listing]
    #[arg(long, global = true)]
    sku: Option<String>,
    /// The id of the listing to act on
    #[arg(long, global = true, value_name = "ID")]
    item: Option<u64>,
    /// Your name for the seller [default: the first]
    #[arg(long, global = true)]
    seller: Option<String>,
    /// Wait up to 30 seconds until the event has been delivered. With --json, print it
    #[arg(long, global = true)]
    wait: bool,
}

impl Args {
    pub async fn run(self, global: &Global, remote: &Remote) -> Result<()> {
        let after = remote.last_event().await?;
        let seller = remote.seller(Feed::Listings, self.seller.as_deref()).await?;
        let (item_id, has_changed) =
            remote.act_on_listing(self.action, self.item, self.sku, &seller).await?;
        let item_id = item_id.to_string();
        let mut row = json!({"item_id": item_id, "gives": has_changed.then_some(LISTING_UPDATED)});
        let words = if !has_changed {
            format!("{item_id}: nothing has changed, so no {LISTING_UPDATED} follows.")
        } else if self.wait {
            row["event"] = remote.until_event(LISTING_UPDATED, Some(&item_id), after, true).await?;
            format!("{item_id}: {LISTING_UPDATED} has been delivered.")
        } else {
            format!("{item_id}: {LISTING_UPDATED} follows.")
        };
        global.print(&row, words)
    }
}
