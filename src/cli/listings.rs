//! `baygate listings`.

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};

use super::{
    Global,
    sellers::{SellerChoice, only_seller},
    terminal::{self, or_dash},
};
use crate::{
    ebay::graphql::listings::{PAGE_SIZE, Status},
    event::{Listing, Money},
    listings::{Position, import::Import},
};

/// Read a seller's listings from eBay
#[derive(clap::Args)]
#[command(after_help = "\
What these commands read is compared like any other read, so they also publish the changes that they find.

Examples:
  baygate listings list --sku MUG-BLUE
  baygate listings list --limit 0 --json > listings.jsonl
  baygate listings show 110588541086")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    choice: SellerChoice,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List them, the oldest first
    List {
        /// Only those with exactly this SKU, or with a variation that has it
        #[arg(long)]
        sku: Option<String>,
        #[arg(long, default_value = "active")]
        status: Status,
        /// The most listings to print, or 0 for all
        #[arg(long, default_value_t = 50)]
        limit: usize,
    },
    /// Show one listing, with its variations
    Show { item_id: String },
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let SellerChoice { seller, app } = self.choice;
        let context = global.context(app.as_deref()).await?;
        let (ebay, seller) = only_seller(&context, app, seller).await?;
        let import = Import::new(&context, ebay, &seller)?;
        match self.action {
            Action::List { sku, status, limit } => {
                list(global, &import, sku.as_deref().map(str::trim), status, limit).await
            }
            Action::Show { item_id } => {
                let listing = import.listing(item_id.trim()).await?;
                show(
                    global,
                    &listing.context(
                        "eBay shows no such listing of this seller; see `baygate listings list`",
                    )?,
                )
            }
        }
    }
}

async fn list(
    global: &Global,
    import: &Import<'_>,
    sku: Option<&str>,
    status: Status,
    limit: usize,
) -> Result<()> {
    let (mut position, mut left) =
        (Position::first(status), if limit == 0 { usize::MAX } else { limit });
    // All pages of a search must have one size.
    let size = PAGE_SIZE.min(left);
    let progress = ProgressBar::new(0)
        .with_style(ProgressStyle::with_template("{wide_bar} {pos}/{len} listings, {eta} left")?);
    loop {
        let (mut listings, next) = import.page(sku, position.clone(), size).await?;
        let has_more = next.is_some() || listings.len() > left;
        listings.truncate(left);
        left -= listings.len();
        if !listings.is_empty() || (position.is_first() && !has_more) {
            let head = ["item", "sku", "price", "available", "sold", "title"];
            progress
                .suspend(|| global.list(&listings, "There is no such listing.", head, cells))?;
        }
        match next.filter(|_| left > 0) {
            Some(next) => position = next,
            None => {
                progress.finish_and_clear();
                if has_more {
                    terminal::tell("There are more; raise --limit.");
                }
                return Ok(());
            }
        }
        let total = position.total().unwrap_or(0).max(progress.length().unwrap_or(0));
        progress.set_length(if limit == 0 { total } else { total.min(limit as u64) });
        progress.inc(listings.len() as u64);
    }
}

fn cells(listing: &Listing) -> [String; 6] {
    let sku = match listing.variations.len() {
        0 => or_dash(&listing.sku),
        count => format!("({})", crate::operator::counted(count, "variation")),
    };
    let [available, sold] =
        [listing.quantity_available, listing.quantity_sold].map(|it| or_dash(&it));
    [
        or_dash(&listing.item_id),
        sku,
        price(&listing.price),
        available,
        sold,
        or_dash(&listing.title),
    ]
}

fn show(global: &Global, listing: &Listing) -> Result<()> {
    if global.json {
        return terminal::say_json(listing);
    }
    let hold = if listing.on_hold { ", on hold" } else { "" };
    let rows = [
        ("item", or_dash(&listing.item_id)),
        ("title", or_dash(&listing.title)),
        ("sku", or_dash(&listing.sku)),
        ("status", or_dash(&listing.status) + hold),
        ("price", price(&listing.price)),
        ("available", or_dash(&listing.quantity_available)),
        ("sold", or_dash(&listing.quantity_sold)),
        ("sold total", or_dash(&listing.sold_total)),
        ("url", or_dash(&listing.url)),
    ];
    terminal::table(None, rows.into_iter().map(|(name, value)| [name.to_owned(), value]))?;
    if listing.variations.is_empty() {
        return Ok(());
    }
    terminal::say("")?;
    let rows = listing.variations.iter().map(|it| {
        let specifics = it
            .specifics
            .iter()
            .map(|pair| format!("{}: {}", or_dash(&pair.name), or_dash(&pair.value)));
        let [available, sold, total] =
            [it.quantity_available, it.quantity_sold, it.sold_total].map(|it| or_dash(&it));
        [
            or_dash(&it.sku),
            price(&it.price),
            available,
            sold,
            total,
            Vec::from_iter(specifics).join(", "),
        ]
    });
    Ok(terminal::table(
        Some(["sku", "price", "available", "sold", "sold total", "variation"]),
        rows,
    )?)
}

fn price(money: &Option<Money>) -> String {
    or_dash(
        &money
            .as_ref()
            .map(|it| format!("{} {}", it.value, it.currency.as_deref().unwrap_or_default())),
    )
}
