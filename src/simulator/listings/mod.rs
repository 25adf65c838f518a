//! The simulator's listings, and what a sale or a cancellation does to them.

pub(super) mod actions;
mod graphql_writes;
mod inventory;
mod json;
mod search;
mod writes;

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

pub use self::writes::{StockFault, StockWrite};
use super::{Draft, Ebay, Line, Order, World};
use crate::event::Timestamp;

/// The listing of the fixtures.
pub(super) const FIXTURE_ITEM: &str = "110588541086";

/// What eBay's documents leave open. The simulator plays each either way.
#[derive(Clone, Default, clap::Args, Serialize, Deserialize)]
pub struct Assumptions {
    /// Each read of listings shows them as they were up to this long ago, such as 5s
    #[arg(long, value_parser = humantime::parse_duration, default_value = "0s", value_name = "TIME")]
    pub lag: Duration,
    /// A sale does not count as a modification, and gives no LISTING notification unless it ends the listing
    #[arg(long)]
    pub sale_is_no_modification: bool,
    /// A cancellation lowers the count of sold units, and puts them back on sale
    #[arg(long)]
    pub cancellation_lowers_count: bool,
    /// A search by SKU does not find variations
    #[arg(long)]
    pub search_misses_variations: bool,
    /// Prices are JSON numbers and not strings, and a page's cursor is no number
    #[arg(long)]
    pub other_formats: bool,
    /// The seller has out-of-stock control, so a listing stays active at 0
    #[arg(long)]
    pub out_of_stock_control: bool,
    /// Without that control, what GraphQL does with 0 for a listing or a variation
    #[arg(long, default_value = "refused")]
    pub zero: Zero,
    /// GraphQL refuses a SKU that two listings have, and does not just take the older one
    #[arg(long)]
    pub shared_sku_is_refused: bool,
    /// GraphQL does not show the listings of the Inventory API
    #[arg(long)]
    pub hides_inventory_listings: bool,
    /// A listing of the Inventory API stays at 0, though its offer takes and shows a new quantity
    #[arg(long)]
    pub stays_out_of_stock: bool,
    /// Each write of stock is applied, and gets an error all the same
    #[arg(long)]
    pub fails_after_writes: bool,
    /// Each write of stock is applied only this long after its answer
    #[arg(long, value_parser = humantime::parse_duration, default_value = "0s", value_name = "TIME")]
    pub write_delay: Duration,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
pub enum Zero {
    #[default]
    Refused,
    /// A variation stays, and a listing with nothing left ends
    Taken,
    /// A variation is removed, and 0 for the last thing of a listing is refused, as in the Trading API
    Removes,
}

#[derive(Default)]
pub struct State {
    pub assume: Assumptions,
    /// Whether every read lags by the whole of `assume.lag`, and not by a random part.
    pub always_lags: bool,
    /// By the seller's username.
    pub by_seller: HashMap<String, BTreeMap<u64, Listing>>,
    /// The next calls that write stock go wrong in these ways, the last first.
    pub faults: Vec<StockFault>,
    /// Where this is set, it gets each quantity that eBay has taken.
    pub writes: Option<Vec<StockWrite>>,
    /// What offers show that their listings do not, by the ids of the listing and the variation.
    offered: HashMap<(u64, u64), u32>,
    /// The writes that have yet to land, each with its time.
    late: Vec<(DateTime<Utc>, writes::Change)>,
    /// By the listing's id, while reads lag.
    earlier: HashMap<u64, Vec<Change>>,
}

/// When a listing changed, and what it was before.
type Change = (DateTime<Utc>, Option<Listing>);

#[derive(Clone, Debug)]
pub struct Listing {
    pub id: u64,
    pub title: String,
    /// That of a listing with variations. Any other has its SKU in its one item.
    pub sku: Option<String>,
    pub items: Vec<Item>,
    pub is_auction: bool,
    /// Whether it was made through the Inventory API.
    pub is_inventory: bool,
    /// For such a listing, in how many warehouses its SKUs are.
    pub warehouses: u32,
    /// Today's, by any API.
    pub revisions: u32,
    pub created_at: DateTime<Utc>,
    pub starts_at: DateTime<Utc>,
    pub modified_at: DateTime<Utc>,
    pub ended_at: Option<DateTime<Utc>>,
    pub end_reason: Option<&'static str>,
    pub relisted_from: Option<u64>,
    pub on_hold: bool,
    /// What eBay's answers lack.
    pub gap: Option<Gap>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Item {
    /// 0 unless it is a variation.
    pub variation_id: u64,
    pub sku: Option<String>,
    /// In cents.
    pub price: i64,
    pub available: u32,
    pub sold: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gap {
    /// The quantities are null, and no error says so.
    Quantities,
    /// Each of these is null, with an entry in `errors`.
    Skus,
    Terms,
    Details,
    /// No search finds it.
    Hidden,
}

impl Listing {
    /// An enamel mug for 19.90 EUR.
    pub fn single(sku: Option<&str>, available: u32, now: DateTime<Utc>) -> Self {
        Self {
            id: 0,
            title: "Enamel mug, 0.3 l".to_owned(),
            sku: None,
            items: vec![Item {
                variation_id: 0,
                sku: sku.map(str::to_owned),
                price: 1990,
                available,
                sold: 0,
            }],
            is_auction: false,
            is_inventory: false,
            warehouses: 0,
            revisions: 0,
            created_at: now,
            starts_at: now,
            modified_at: now,
            ended_at: None,
            end_reason: None,
            relisted_from: None,
            on_hold: false,
            gap: None,
        }
    }

    /// Each variation has a SKU and a quantity.
    pub fn with_variations(variations: &[(&str, u32)], now: DateTime<Utc>) -> Self {
        let mut listing = Self { items: Vec::new(), ..Self::single(None, 0, now) };
        variations.iter().for_each(|(sku, available)| listing.add_variation(sku, *available, 1990));
        listing
    }

    pub fn add_variation(&mut self, sku: &str, available: u32, price: i64) {
        let variation_id = fastrand::u64(400_000_000_000..700_000_000_000);
        self.items.push(Item {
            variation_id,
            sku: Some(sku.to_owned()),
            price,
            available,
            sold: 0,
        });
    }

    pub fn has_variations(&self) -> bool {
        self.items.iter().any(|item| item.variation_id != 0)
    }

    pub fn position_of(&self, sku: &str) -> Option<usize> {
        self.items.iter().position(|item| item.sku.as_deref() == Some(sku))
    }

    pub fn status(&self, now: DateTime<Utc>) -> &'static str {
        match self.ended_at {
            Some(_) => "ended",
            None if self.starts_at > now => "scheduled",
            None => "active",
        }
    }

    pub fn end(&mut self, now: DateTime<Utc>) {
        (self.ended_at, self.end_reason) = (Some(now), Some("NOT_AVAILABLE"));
    }

    /// It has the old quantities, and nothing sold.
    pub fn relisted(&self, now: DateTime<Utc>) -> Self {
        let items = self.items.iter().map(|item| Item {
            sold: 0,
            variation_id: if item.variation_id == 0 { 0 } else { item.variation_id + 1 },
            ..item.clone()
        });
        let (title, sku, is_inventory) = (self.title.clone(), self.sku.clone(), self.is_inventory);
        Self {
            title,
            sku,
            is_inventory,
            items: items.collect(),
            relisted_from: Some(self.id),
            ..Self::single(None, 0, now)
        }
    }
}

impl State {
    /// With its seller.
    pub fn find(&self, id: u64) -> Option<(&str, &Listing)> {
        self.by_seller.iter().find_map(|(seller, listings)| Some((&**seller, listings.get(&id)?)))
    }

    /// The moment that a read now shows.
    pub(super) fn shown_at(&self, now: DateTime<Utc>) -> Timestamp {
        Timestamp(
            now - self.assume.lag.mul_f64(if self.always_lags { 1.0 } else { fastrand::f64() }),
        )
    }

    /// What GraphQL shows of a seller's listings, as they were at this time.
    fn shown(&self, seller: &str, time: Timestamp) -> impl Iterator<Item = &Listing> {
        let is_hidden = |listing: &Listing| {
            listing.gap == Some(Gap::Hidden)
                || (listing.is_inventory && self.assume.hides_inventory_listings)
        };
        self.as_they_were(seller, time).filter(move |listing| !is_hidden(listing))
    }

    fn as_they_were(
        &self,
        seller: &str,
        Timestamp(time): Timestamp,
    ) -> impl Iterator<Item = &Listing> {
        let listings = self.by_seller.get(seller).into_iter().flat_map(BTreeMap::values);
        listings.filter_map(move |listing| {
            let mut later_changes =
                self.earlier.get(&listing.id).into_iter().flatten().filter(|(at, _)| *at > time);
            later_changes.next().map_or(Some(listing), |(_, before)| before.as_ref())
        })
    }

    pub fn put(&mut self, seller: &str, listing: Listing, now: DateTime<Utc>) {
        let id = listing.id;
        let before = self.by_seller.entry(seller.to_owned()).or_default().insert(id, listing);
        if !self.assume.lag.is_zero() {
            let changes = self.earlier.entry(id).or_default();
            changes.retain(|(at, _)| *at + self.assume.lag > now - TimeDelta::seconds(1));
            changes.push((now, before));
        }
    }

    pub(super) fn change<T>(
        &mut self,
        id: u64,
        now: DateTime<Utc>,
        change: impl FnOnce(&mut Listing) -> T,
    ) -> Option<T> {
        let (seller, mut listing) =
            self.find(id).map(|(seller, listing)| (seller.to_owned(), listing.clone()))?;
        let result = change(&mut listing);
        self.put(&seller, listing, now);
        Some(result)
    }

    /// The newest of the seller's listings with this SKU, and an active one before any other.
    pub(super) fn with_sku(
        &self,
        seller: &str,
        sku: &str,
        now: DateTime<Utc>,
    ) -> Option<(&Listing, usize)> {
        let listings =
            self.by_seller.get(seller)?.values().filter_map(|it| Some((it, it.position_of(sku)?)));
        listings.max_by_key(|(listing, position)| {
            (listing.status(now) == "active", listing.items[*position].available > 0)
        })
    }

    /// Takes the units of each line that is of a listing, for all lines or for none.
    pub(super) fn sell(&mut self, lines: &[Line], now: DateTime<Utc>) -> Result<(), String> {
        let mut changed = HashMap::new();
        for line in lines {
            let Some((seller, listing)) = line.item_id.parse().ok().and_then(|id| self.find(id))
            else {
                continue;
            };
            let (_, listing) =
                changed.entry(listing.id).or_insert((seller.to_owned(), listing.clone()));
            let (name, status) =
                (line.sku.as_deref().unwrap_or(&line.item_id), listing.status(now));
            let item = listing
                .items
                .iter_mut()
                .find(|item| is_of(line, item))
                .filter(|_| status == "active" && !listing.on_hold);
            let item = item.ok_or_else(|| {
                format!("{name} is not for sale; its listing has ended, or has not started")
            })?;
            item.available = (item.available.checked_sub(line.quantity))
                .ok_or_else(|| format!("eBay has only {} of {name}", item.available))?;
            item.sold += line.quantity;
        }
        for (seller, mut listing) in changed.into_values() {
            let is_sold_out = listing.items.iter().all(|item| item.available == 0);
            listing.ended_at = (is_sold_out && !self.assume.out_of_stock_control).then_some(now);
            if !self.assume.sale_is_no_modification {
                listing.modified_at = now;
            }
            self.put(&seller, listing, now);
        }
        Ok(())
    }

    pub(super) fn cancel(&mut self, lines: &[Line], now: DateTime<Utc>) {
        let Assumptions { cancellation_lowers_count, sale_is_no_modification, .. } = self.assume;
        for line in lines.iter().filter(|_| cancellation_lowers_count) {
            self.change(line.item_id.parse().unwrap_or(0), now, |listing| {
                for item in listing.items.iter_mut().filter(|item| is_of(line, item)) {
                    (item.sold, item.available) =
                        (item.sold.saturating_sub(line.quantity), item.available + line.quantity);
                }
                if !sale_is_no_modification {
                    listing.modified_at = now;
                }
            });
        }
    }
}

fn is_of(line: &Line, item: &Item) -> bool {
    line.variation_id.as_deref().unwrap_or("0") == item.variation_id.to_string()
}

impl Line {
    pub(super) fn of_listing(listing: &Listing, position: usize, quantity: u32) -> Option<Self> {
        let item = listing.items.get(position)?;
        Some(Self {
            item_id: listing.id.to_string(),
            variation_id: (item.variation_id != 0).then(|| item.variation_id.to_string()),
            sku: item.sku.clone(),
            title: listing.title.clone(),
            quantity,
            cost: item.price.saturating_mul(quantity.into()),
            ..Self::default()
        })
    }
}

/// None of these sends a notification.
impl Ebay {
    /// Returns its id.
    pub fn add_listing(&self, seller: &str, listing: Listing) -> u64 {
        let (id, mut world) = (self.signer.next_id(), self.world());
        let now = world.now();
        world.listings.put(seller, Listing { id, ..listing }, now);
        id
    }

    /// What eBay has, whether or not it shows it yet.
    pub fn listing(&self, id: u64) -> Option<Listing> {
        self.world().listings.find(id).map(|(_, listing)| listing.clone())
    }

    /// `change` gets the listing and eBay's time.
    pub fn change_listing(&self, id: u64, change: impl FnOnce(&mut Listing, DateTime<Utc>)) {
        let mut world = self.world();
        let now = world.now();
        world.listings.change(id, now, |listing| {
            listing.modified_at = now;
            change(listing, now);
        });
    }

    /// Buys the item at this position of a listing, and returns what the id of the paid order ends in.
    pub fn buy(&self, id: u64, position: usize, quantity: u32) -> Result<u64, String> {
        let (order_id, mut world) = (self.signer.next_id(), self.world());
        let (now, World { listings, fulfillment, .. }) = (world.now(), &mut *world);
        let (seller, listing) = listings.find(id).ok_or("there is no such listing")?;
        let line =
            Line::of_listing(listing, position, quantity).ok_or("there is no such variation")?;
        let (seller, order) = (
            seller.to_owned(),
            Order { lines: vec![line], ..Order::paid(order_id, "a_buyer", now) },
        );
        listings.sell(&order.lines, now)?;
        fulfillment.place(&seller, order);
        Ok(order_id)
    }

    pub fn cancel_order(&self, id: u64) {
        let mut lines = Vec::new();
        self.change_order(id, |order, now| {
            order.cancel(now);
            lines.clone_from(&order.lines);
        });
        let mut world = self.world();
        let now = world.now();
        world.listings.cancel(&lines, now);
    }

    /// The topic LISTING, whose `reason` is CREATED, UPDATED or ENDED. Each call gives a new notification.
    pub fn about_listing(&self, id: u64, reason: &str) -> Result<Draft, String> {
        let seller = self.world().listings.find(id).ok_or("there is no such listing")?.0.to_owned();
        Ok(Draft::named("LISTING", None)?
            .with(FIXTURE_ITEM, id)
            .with("CREATED", reason)
            .with_user("a_seller", &seller))
    }
}
