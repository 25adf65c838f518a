//! Stock back to eBay. A quantity that is accepted is on the disk. It then reaches eBay, less what eBay has sold
//! meanwhile, or it gives `ebay.stock.failed`, unless a newer one replaces it.

mod apply;
mod calls;
mod failure;
pub mod file;
mod progress;
pub mod request;
mod rules;
mod steps;
mod targets;
#[cfg(test)]
mod tests;
mod view;
mod write;

use std::collections::{HashMap, HashSet};

use serde::Serialize;

pub use self::apply::ApplyStock;
use self::{
    progress::Progress,
    rules::Decision,
    write::{Model, Way},
};
use crate::{
    context::Context,
    ebay::{Client, graphql::listings::PAGE_SIZE, scopes},
    event::Timestamp,
    listings::{Listings, import},
    model::{
        Priority, Seller,
        quota::Purpose,
        stock::{EntryState, StockData, StockEntry, StockRow},
        task::{NewTask, STOCK},
    },
    store,
};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Calls(#[from] crate::calls::Error),
    #[error(transparent)]
    Listings(#[from] import::Error),
    #[error(
        "the seller's token lacks the scope `sell.listing`; get new consent with `baygate sellers add NAME`"
    )]
    MissingScope,
    #[error(
        "baygate has not read all of this seller's listings yet, nor those of `{0}`, so it cannot allow for their sales; try again in a minute"
    )]
    NoBaseline(String),
    #[error(transparent)]
    Store(#[from] store::Error),
}

impl Error {
    fn is_missing_scope(&self) -> bool {
        matches!(self, Self::MissingScope | Self::Listings(import::Error::MissingScope))
    }
}

/// The seller's listings, if the settings and the token allow writing to them.
fn require<'a>(
    context: &'a Context,
    ebay: &'a Client,
    seller: &'a Seller,
    purpose: Purpose,
) -> Result<Listings<'a>, Error> {
    crate::calls::settings(ebay)?;
    let listings = import::require(context, ebay, seller, purpose)?;
    if scopes::lacks(&seller.token, scopes::LISTING_WRITES) {
        Err(Error::MissingScope)
    } else {
        Ok(listings)
    }
}

/// Stores all the entries or none, and returns them. Of several for one SKU and listing, the last counts.
pub async fn submit(
    context: &Context,
    ebay: &Client,
    seller: &Seller,
    entries: Vec<StockEntry>,
) -> Result<Vec<StockRow>, Error> {
    require(context, ebay, seller, Purpose::Stock)?;
    let (entries, now) = (complete(context, seller, entries).await?, Timestamp(context.now()));
    let tasks = entries.iter().map(|(entry, priority)| NewTask {
        key: entry.key(),
        priority: Some(*priority),
        data: Some(
            serde_json::json!(StockData::<Progress> { entry: entry.clone(), progress: None })
                .to_string(),
        ),
        ..NewTask::new((&seller.app, seller.environment), seller.id, now)
    });
    context.store.add_stock(seller.id, tasks.collect()).await?;
    let rows = entries.into_iter().map(|(entry, _)| StockRow {
        position: 0,
        seller: seller.id,
        entry,
        state: EntryState::Pending,
        reason: None,
        error: None,
        submitted_at: now,
    });
    Ok(rows.collect())
}

/// Gives each entry a `sold_total`, and the priority that it has by what was last read.
async fn complete(
    context: &Context,
    seller: &Seller,
    mut entries: Vec<StockEntry>,
) -> Result<Vec<(StockEntry, Priority)>, Error> {
    let mut keys = HashSet::new();
    entries.reverse();
    entries.retain(|entry| keys.insert(entry.key()));
    entries.reverse();
    let skus = Vec::from_iter(entries.iter().filter_map(|entry| entry.sku.clone()));
    let item_ids = entries
        .iter()
        .filter(|entry| entry.sku.is_none())
        .filter_map(|entry| entry.item_id.clone())
        .collect();
    let known =
        context.store.known_listings(seller.id, item_ids, skus.clone(), STOCK.priority).await?;
    let mut most_by_sku = HashMap::<_, u64>::new();
    for listing in context.store.listings_with_skus(seller.id, skus, STOCK.priority).await? {
        let most = most_by_sku.entry(listing.sku).or_default();
        *most = (*most).max(listing.available.filter(|_| !listing.has_ended).unwrap_or(0));
    }
    let completed = entries.into_iter().map(|entry| {
        let state = entry.item_id.as_ref().and_then(|id| known.states.get(id));
        let item = state.and_then(|state| state.items.first());
        let (available, sku) = match &entry.sku {
            Some(sku) => (most_by_sku.get(sku).copied(), Some(sku)),
            None => (item.and_then(|item| item.available), item.and_then(|item| item.sku.as_ref())),
        };
        if available.is_none() && entry.quantity > 0 && seller.swept_at.is_none() {
            return Err(Error::NoBaseline(entry.sku.or(entry.item_id).unwrap_or_default()));
        }
        let total = sku
            .map_or(state.map(|it| it.sold_total), |sku| known.sold_totals.get(sku).copied())
            .unwrap_or(0);
        let sold_total = entry.sold_total.unwrap_or(total);
        let quantity = entry.quantity.saturating_sub(total.saturating_sub(sold_total));
        let is_decrease = available.map_or(quantity == 0, |available| quantity < available);
        let priority = if is_decrease || quantity == 0 { Priority::Medium } else { Priority::Low };
        // A listing that was never read may have a SKU with a total.
        let is_known = entry.sku.is_some() || state.is_some();
        Ok((
            StockEntry { sold_total: entry.sold_total.or(is_known.then_some(total)), ..entry },
            priority,
        ))
    });
    completed.collect()
}

/// What an entry would do to one listing, or why it would do nothing.
#[derive(Serialize)]
pub struct Preview {
    pub sku: Option<String>,
    pub item_id: Option<String>,
    /// What eBay shows now.
    pub available: Option<u64>,
    /// What would be written, and through which API first.
    pub write: Option<u64>,
    pub api: Option<&'static str>,
    /// Why nothing would be written.
    pub reason: Option<&'static str>,
    pub would_fail: bool,
}

/// Reads from eBay, and stores no entry.
pub async fn dry_run(
    context: &Context,
    ebay: &Client,
    seller: &Seller,
    entries: Vec<StockEntry>,
) -> Result<Vec<Preview>, Error> {
    let listings = require(context, ebay, seller, Purpose::Request)?;
    let (entries, mut previews) = (complete(context, seller, entries).await?, Vec::new());
    let positions =
        HashMap::<_, _>::from_iter(entries.iter().map(|(entry, _)| entry.key()).zip(0..));
    for entries in entries.chunks(PAGE_SIZE) {
        let mut entries = Vec::from_iter(
            entries.iter().map(|(entry, _)| (entry.clone(), Progress::after_grace(context.now()))),
        );
        let view = view::read(context, seller, &listings, &entries, Priority::Low).await;
        let mut view = view.map_err(import::Error::Read)?;
        // These entries would be newer than all that are stored.
        view.stored.positions.clone_from(&positions);
        let own_positions =
            Vec::from_iter(entries.iter().map(|(entry, _)| positions[&entry.key()]));
        let decisions =
            apply::decide_all(&mut entries, own_positions.into_iter(), &mut view, context.now());
        for ((entry, _), decision) in entries.into_iter().zip(decisions) {
            previews.extend(preview(entry, decision));
        }
    }
    Ok(previews)
}

fn preview(StockEntry { sku, item_id, .. }: StockEntry, decision: Decision) -> Vec<Preview> {
    let nothing = Preview {
        sku,
        item_id,
        available: None,
        write: None,
        api: None,
        reason: None,
        would_fail: false,
    };
    let (reason, would_fail) = match decision {
        Decision::Write(writes) => {
            let previews = writes.into_iter().map(|write| Preview {
                api: Some(match write.way {
                    _ if write.model == Model::Inventory => "inventory",
                    Way::Trading => "trading",
                    Way::GraphQl | Way::End => "graphql",
                }),
                sku: write.sku,
                item_id: Some(write.item_id),
                available: write.available,
                write: Some(write.logged.quantity),
                ..nothing
            });
            return previews.collect();
        }
        Decision::Applied(_) => ("already_shown", false),
        Decision::Replaced => ("replaced", false),
        Decision::Wait(_, waiting) => (waiting.words().0, false),
        Decision::Fail(failure) => (failure.reason.as_str(), true),
    };
    vec![Preview { reason: Some(reason), would_fail, ..nothing }]
}
