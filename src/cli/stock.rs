//! `baygate stock`.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, ensure};
use serde_json::json;

use super::{
    Global, done_if,
    paging::pages,
    sellers::{SellerChoice, only_seller},
    terminal::{self, clock, or_dash},
};
use crate::{
    config::Invalid,
    model::stock::{EntryState, StockEntry, StockRow},
    operator::counted,
    stock::{self, Preview, file, request},
    store::StockFilter,
};

const MAX_FILE: u64 = 32 << 20;

/// Set quantities at eBay, and see what has become of them
#[derive(clap::Args)]
#[command(after_help = "\
`set` stores the quantities, and the running gateway takes them to eBay. A file is CSV with a header,
or JSON as the API takes it. Its columns are sku, item_id, quantity, sold_total and or_end.

Examples:
  baygate stock set MUG-BLUE 7 --sold-total 12
  baygate stock set --item 286410077121 0 --or-end
  baygate stock set --file stock.csv --dry-run
  baygate stock list --state failed")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    choice: SellerChoice,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Hand in one quantity, or a file of them
    Set(Set),
    /// List the entries, the newest first
    List {
        #[arg(long)]
        sku: Option<String>,
        #[arg(long)]
        state: Option<EntryState>,
        /// The most entries to print, or 0 for all
        #[arg(long, default_value_t = 50)]
        limit: usize,
    },
}

#[derive(clap::Args)]
#[command(
    override_usage = "baygate stock set [SKU] QUANTITY [OPTIONS]\n       baygate stock set --file FILE [OPTIONS]"
)]
struct Set {
    /// The SKU and what you have left of it. With --item, the SKU may be left out
    #[arg(value_name = "SKU QUANTITY", num_args = 1..=2, required_unless_present = "file", allow_negative_numbers = true)]
    words: Vec<String>,
    /// Only the listing with this id
    #[arg(long, value_name = "ID")]
    item: Option<String>,
    /// The highest sold_total that the quantity allows for [default: baygate's, now]
    #[arg(long, value_name = "UNITS")]
    sold_total: Option<u64>,
    /// End the listing if eBay will not take 0
    #[arg(long)]
    or_end: bool,
    /// A CSV or JSON file, or - for stdin
    #[arg(long, conflicts_with_all = ["words", "item", "sold_total"])]
    file: Option<PathBuf>,
    /// Read from eBay, and show what would be written. It exits with 1 if an entry would fail
    #[arg(long)]
    dry_run: bool,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let SellerChoice { seller, app } = self.choice;
        let context = global.context(app.as_deref()).await?;
        let (ebay, seller) = only_seller(&context, app, seller).await?;
        let set = match self.action {
            Action::Set(set) => set,
            Action::List { sku, state, limit } => {
                let filter = StockFilter { seller: Some(seller.id), sku, state };
                let read = async |page| context.store.stock(filter.clone(), page).await;
                return pages(limit, read, |row| row.position, |rows| print_rows(global, rows))
                    .await;
            }
        };
        let entries = set.entries()?;
        if set.dry_run {
            let previews = stock::dry_run(&context, ebay, &seller, entries).await?;
            print_previews(global, &previews)?;
            return done_if(previews.iter().all(|it| !it.would_fail));
        }
        let mut stored = 0;
        for entries in entries.chunks(request::MAX_ENTRIES) {
            let rows = stock::submit(&context, ebay, &seller, entries.to_vec()).await;
            let rows = if stored == 0 {
                rows?
            } else {
                rows.with_context(|| format!("only the first {stored} entries are stored"))?
            };
            stored += rows.len();
            if global.json {
                print_rows(global, &rows)?;
            }
        }
        let next = if context.store.is_served().await? {
            "`baygate stock list` shows what becomes of it."
        } else {
            "It waits until you start `baygate serve`."
        };
        terminal::tell(format_args!("Stored the stock of {}. {next}", counted(stored, "item")));
        Ok(())
    }
}

impl Set {
    fn entries(&self) -> Result<Vec<StockEntry>> {
        if let Some(path) = &self.file {
            let parsed = file::parse(&read(path)?)
                .map_err(|why| Invalid::because(format_args!("{}: {why}", path.display())))?;
            if !parsed.ignored.is_empty() {
                terminal::tell(format_args!(
                    "These columns are not read: {}.",
                    parsed.ignored.join(", ")
                ));
            }
            return Ok(parsed
                .entries
                .into_iter()
                .map(|entry| StockEntry { or_end: entry.or_end || self.or_end, ..entry })
                .collect());
        }
        let (quantity, sku) =
            self.words.split_last().map(|(quantity, rest)| (quantity, rest.first())).unzip();
        ensure!(
            sku.flatten().is_some() || self.item.is_some(),
            Invalid::because("give a SKU and a quantity, such as `baygate stock set MUG-BLUE 7`")
        );
        let [sku, item_id] =
            [sku.flatten(), self.item.as_ref()].map(|text| text.map(|it| it.trim()));
        let item = json!({"sku": sku, "item_id": item_id, "quantity": quantity, "sold_total": self.sold_total, "or_end": self.or_end});
        Ok(vec![request::entry(&item).map_err(Invalid::because)?])
    }
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let unreadable =
        |error| Invalid::because(format_args!("cannot read {}: {error}", path.display()));
    let source: Box<dyn Read> = if path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(path).map_err(unreadable)?)
    };
    let mut bytes = Vec::new();
    source.take(MAX_FILE + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    ensure!(bytes.len() as u64 <= MAX_FILE, Invalid::because("the file has over 32 MiB; split it"));
    Ok(bytes)
}

fn print_rows(global: &Global, rows: &[StockRow]) -> Result<()> {
    global.list(
        rows,
        "There is no such entry.",
        ["sku", "item", "quantity", "handed in", "state", "problem"],
        |row| {
            let StockEntry { sku, item_id, quantity, .. } = &row.entry;
            [
                or_dash(sku),
                or_dash(item_id),
                quantity.to_string(),
                clock(row.submitted_at),
                row.state.as_str().to_owned(),
                row.error.clone().unwrap_or_default(),
            ]
        },
    )
}

fn print_previews(global: &Global, previews: &[Preview]) -> Result<()> {
    global.list(
        previews,
        "There is no entry.",
        ["sku", "item", "at ebay", "would write", "note"],
        |it| {
            let note = match (it.api, it.reason.unwrap_or_default().replace('_', " ")) {
                (Some(api), _) => format!("by {api}"),
                (None, reason) if it.would_fail => format!("would fail: {reason}"),
                (None, reason) => reason,
            };
            [
                or_dash(&it.sku),
                or_dash(&it.item_id),
                or_dash(&it.available),
                or_dash(&it.write),
                note,
            ]
        },
    )
}
