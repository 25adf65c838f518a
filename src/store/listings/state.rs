//! What was last read of each listing, and the units that have been reported sold.

use std::collections::{BTreeSet, HashMap};

use super::{sku_key, sku_keys};
use crate::{
    model::{
        Priority,
        listing::{ListingState, SoldTotals},
        task::{NewTask, OnRepeat, RECHECK, TaskKind},
    },
    store::{Db, Query, Record, Result, Row, Store, new_row, params, sql::Pending, unreadable},
};

const RECENT: std::time::Duration = std::time::Duration::from_hours(50);

/// One moment of some listings and of their SKUs.
pub struct KnownListings {
    /// By the listing's id.
    pub states: HashMap<String, ListingState>,
    pub sold_totals: SoldTotals,
}

/// A listing that has or had a SKU.
pub struct SkuListing {
    pub sku: String,
    pub item_id: String,
    pub has_ended: bool,
    pub is_from_offers: bool,
    /// Whether one of the last sweeps has found it, or it has changed since.
    pub is_recent: bool,
    /// What it last had of that SKU, unless the variation is removed.
    pub available: Option<u64>,
}

/// What is stored together, and only if all the old values still hold.
#[derive(Default)]
pub struct ListingChanges {
    /// The old and the new state, by the listing's id.
    pub states: HashMap<String, (Option<ListingState>, ListingState)>,
    /// The old and the new total, by SKU.
    pub sold_totals: HashMap<String, (u64, u64)>,
    pub records: Vec<Record>,
    /// For the listings that have changed. Each replaces one that waits.
    pub rechecks: Vec<NewTask>,
    /// For those that eBay gave only in part. One that waits stays as it is, so its waits go on growing.
    pub retries: Vec<NewTask>,
}

impl Store {
    /// With the totals of these SKUs, and of those that the listings had.
    pub async fn known_listings(
        &self,
        seller: i64,
        item_ids: Vec<String>,
        skus: Vec<String>,
        priority: Priority,
    ) -> Result<KnownListings> {
        self.read_at(priority, move |db| {
            let states = HashMap::from_iter(db.wait(db.ask_listings(seller, &item_ids)?)?);
            let former_skus = states.values().flat_map(ListingState::skus);
            let skus = BTreeSet::from_iter(former_skus.chain(skus.iter().map(String::as_str)));
            Ok(KnownListings { sold_totals: db.sold_totals(seller, skus)?, states })
        })
        .await
    }

    /// False, and nothing stored, if another task or process was faster. For a seller who has been removed,
    /// it stores nothing and is true.
    pub async fn advance_listings(
        &self,
        seller: i64,
        changes: ListingChanges,
        priority: Priority,
    ) -> Result<bool> {
        if changes.states.is_empty() && changes.retries.is_empty() {
            return Ok(true);
        }
        let bytes = changes.records.iter().map(Record::size).sum();
        self.admit(priority, bytes).await?;
        let is_stored =
            self.write_at(priority, move |db| db.advance_listings(seller, &changes)).await?;
        if bytes > 0 {
            self.announce_work();
        }
        Ok(is_stored)
    }

    /// The listings that have been seen with any of these SKUs, the newest first.
    pub async fn listings_with_skus(
        &self,
        seller: i64,
        skus: Vec<String>,
        priority: Priority,
    ) -> Result<Vec<SkuListing>> {
        self.read_at(priority, move |db| db.listings_with_skus(seller, &skus)).await
    }
}

pub(super) fn read_state(row: &Row, position: usize) -> Result<ListingState> {
    serde_json::from_str(&row.get::<String>(position)?).map_err(unreadable)
}

impl Db<'_> {
    fn listings_with_skus(&self, seller: i64, skus: &[String]) -> Result<Vec<SkuListing>> {
        let sql = format!(
            "SELECT item_id, state, seen_at > $3 FROM listings WHERE seller = $1
                 AND item_id IN (SELECT item_id FROM listing_skus WHERE seller = $1 AND {}) ORDER BY item_id DESC",
            self.in_list("sku", "$2")
        );
        let skus = BTreeSet::from_iter(skus.iter().map(String::as_str));
        let listings = self.rows(
            &sql,
            params![seller, sku_keys(skus.iter().copied()), self.ago(RECENT)],
            |row| {
                let (item_id, state, is_recent): (String, _, _) =
                    (row.get(0)?, read_state(row, 1)?, row.get(2)?);
                let items = state.items.iter().filter_map(|item| {
                    Some(SkuListing {
                        sku: item.sku.clone().filter(|sku| skus.contains(&**sku))?,
                        item_id: item_id.clone(),
                        has_ended: state.has_ended(),
                        is_from_offers: state.is_from_offers,
                        is_recent,
                        available: item.available.filter(|_| !item.is_removed),
                    })
                });
                Ok(Vec::from_iter(items))
            },
        )?;
        Ok(listings.into_iter().flatten().collect())
    }

    fn ask_listings(
        &self,
        seller: i64,
        item_ids: &[String],
    ) -> Result<Pending<(String, ListingState)>> {
        let sql = format!(
            "SELECT item_id, state FROM listings WHERE seller = $1 AND {}",
            self.in_list("item_id", "$2")
        );
        self.ask(&sql, params![seller, item_ids.to_vec()], |row| {
            Ok((row.get(0)?, read_state(row, 1)?))
        })
    }

    pub(in crate::store) fn sold_totals<'a>(
        &self,
        seller: i64,
        skus: impl IntoIterator<Item = &'a str>,
    ) -> Result<SoldTotals> {
        let by_key = HashMap::<_, _>::from_iter(skus.into_iter().map(|sku| (sku_key(sku), sku)));
        if by_key.is_empty() {
            return Ok(SoldTotals::new());
        }
        let sql = format!(
            "SELECT sku, sold_total FROM sold_totals WHERE seller = $1 AND {}",
            self.in_list("sku", "$2")
        );
        let keys = Vec::from_iter(by_key.keys().copied());
        let totals = self.rows(&sql, params![seller, keys], |row| <(i64, u64)>::try_from(row))?;
        Ok(totals
            .into_iter()
            .filter_map(|(key, total)| Some(((*by_key.get(&key)?).to_owned(), total)))
            .collect())
    }

    fn advance_listings(&self, seller: i64, changes: &ListingChanges) -> Result<bool> {
        let records = Vec::from_iter(&changes.records);
        let lookup = (!records.is_empty()).then(|| self.look_up(&records)).transpose()?;
        let sellers =
            self.ask("SELECT seq FROM sellers WHERE seq = $1", params![seller], |row| {
                row.get::<i64>(0)
            })?;
        let states = self.ask_listings(seller, &Vec::from_iter(changes.states.keys().cloned()))?;
        let totals = self.sold_totals(seller, changes.sold_totals.keys().map(String::as_str))?;
        let states = HashMap::<_, _>::from_iter(self.wait(states)?);
        if self.wait(sellers)?.is_empty() {
            return Ok(true);
        } else if changes
            .states
            .iter()
            .any(|(item_id, (old, _))| states.get(item_id) != old.as_ref())
            || changes
                .sold_totals
                .iter()
                .any(|(sku, (old, _))| totals.get(sku).unwrap_or(&0) != old)
        {
            return Ok(false);
        }
        self.put_listings(seller, changes)?;
        let totals = changes
            .sold_totals
            .iter()
            .map(|(sku, (_, total))| new_row![seller, sku_key(sku), total]);
        self.insert_rows(
            "sold_totals (seller, sku, sold_total)",
            "ON CONFLICT (seller, sku) DO UPDATE SET sold_total = excluded.sold_total",
            totals.collect(),
        )?;
        self.add_tasks(RECHECK, changes.rechecks.clone())?;
        self.add_tasks(
            TaskKind { on_repeat: OnRepeat::KeepFirst, ..RECHECK },
            changes.retries.clone(),
        )?;
        lookup.map(|lookup| self.insert_after(lookup, &records)).transpose().map(|_| true)
    }

    fn put_listings(&self, seller: i64, changes: &ListingChanges) -> Result<()> {
        let (mut listings, mut new_skus) = (Vec::new(), Vec::new());
        for (item_id, (old, new)) in &changes.states {
            let state = serde_json::to_string(new).map_err(unreadable)?;
            listings.push(new_row![seller, item_id, state, new.has_ended(), self.now]);
            let (before, after) =
                (old.as_ref().map(ListingState::skus).unwrap_or_default(), new.skus());
            new_skus.extend(
                after.difference(&before).map(|sku| new_row![seller, sku_key(sku), item_id]),
            );
            self.unindex_skus(seller, item_id, before.difference(&after).copied())?;
        }
        self.insert_rows(
            "listings (seller, item_id, state, has_ended, seen_at)",
            "ON CONFLICT (seller, item_id) DO UPDATE SET state = excluded.state, has_ended = excluded.has_ended, seen_at = excluded.seen_at",
            listings,
        )?;
        self.insert_rows("listing_skus (seller, sku, item_id)", "ON CONFLICT DO NOTHING", new_skus)
    }

    pub(super) fn unindex_skus<'a>(
        &self,
        seller: i64,
        item_id: &str,
        skus: impl IntoIterator<Item = &'a str>,
    ) -> Result<()> {
        let keys = sku_keys(skus);
        if keys.is_empty() {
            return Ok(());
        }
        let sql = format!(
            "DELETE FROM listing_skus WHERE seller = $1 AND item_id = $2 AND {}",
            self.in_list("sku", "$3")
        );
        self.execute(&sql, params![seller, item_id, keys])
    }
}
