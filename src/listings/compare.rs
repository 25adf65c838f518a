//! Comparing a listing with what was last read of it. No I/O.
//!
//! eBay gives a listing no version, and its reads may lag. But the count of sold units nearly always rises. So
//! a higher count is believed at once, and a lower one marks the whole reading as old until it has lasted.

use chrono::TimeDelta;

use crate::{
    event::{Listing, Stock, Timestamp, Variation},
    model::listing::{ItemState, ListingState, SoldTotals},
    notification::{dedup, normalize::FetchedListing},
};

/// How far eBay's reads are taken to lag at most.
pub const LAG: TimeDelta = TimeDelta::minutes(1);
/// A listing that ended earlier may have been known and forgotten, so it never counts as new.
const OLDEST_NEW: TimeDelta = TimeDelta::days(90);
/// Twice the variations that a listing can have. The oldest removed ones are forgotten first.
const MAX_ITEMS: usize = 500;
/// A state from further in the future was stored under a wrong clock.
const CLOCK_TOLERANCE: TimeDelta = TimeDelta::seconds(1);

#[derive(Clone, Copy)]
pub struct Times {
    /// Since when whole listings apply to the seller.
    pub since: Timestamp,
    /// Whether a sweep has since read all that the seller had.
    pub has_baseline: bool,
    /// When the read began.
    pub read_at: Timestamp,
    pub now: Timestamp,
}

#[derive(Debug)]
pub struct Comparison {
    /// `None` if it stays as it is.
    pub state: Option<ListingState>,
    /// The reading, with the last known quantities wherever its own are missing or not believed.
    pub listing: Listing,
    /// Whether its quantities are what eBay shows now, as far as a read can tell.
    pub is_current: bool,
    /// Whether it is to be published.
    pub is_updated: bool,
    /// Each with the position of its item in the reading.
    pub sales: Vec<(usize, Stock)>,
}

/// Adds the sales to `sold_totals`.
pub fn compare(
    last: Option<&ListingState>,
    fetched: &FetchedListing,
    sold_totals: &mut SoldTotals,
    times: Times,
) -> Comparison {
    let Some(mut state) = last.cloned().or_else(|| first_sight(fetched, times)) else {
        let listing = believed(fetched, &ListingState::default(), sold_totals);
        return Comparison {
            state: None,
            listing,
            is_current: false,
            is_updated: false,
            sales: Vec::new(),
        };
    };
    let is_overtaken = state
        .read_at
        .is_some_and(|time| times.read_at <= time && time.0 <= times.now.0 + CLOCK_TOLERANCE);
    let (mut advanced, mut sales) = (state.clone(), Vec::new());
    // A read that was this slow may be from before a fall that is believed by now.
    let is_too_old = is_overtaken && times.now.0 - times.read_at.0 > LAG / 2;
    let is_in_doubt =
        !is_too_old && count_sales(&mut advanced, fetched, sold_totals, &mut sales, times);
    let is_newest = !sales.is_empty() || !is_overtaken;
    if is_newest {
        state = advanced;
    }
    let is_believed = is_newest && (!sales.is_empty() || !is_in_doubt);
    let listing = believed(fetched, &state, sold_totals);
    let mut is_updated = false;
    // A hold can withhold details for weeks, so what is left is then the listing.
    if is_believed && (!fetched.is_partial || listing.on_hold) {
        let is_silent = state.is_baseline && state.digest.is_none() && state.sold_total == 0;
        let digest = Some(digest(&listing));
        is_updated = digest != state.digest && !is_silent;
        (state.digest, state.status) = (digest, listing.status.clone());
        state.is_baseline &= fetched.is_partial;
    } else if is_believed && fetched.is_from_offers {
        state.status.clone_from(&listing.status);
    }
    let state = (Some(&state) != last).then(|| {
        // An event's time tells a consumer which is the last, so it always rises.
        let later = state
            .read_at
            .filter(|_| is_overtaken)
            .map(|it| Timestamp(it.0 + TimeDelta::milliseconds(1)));
        ListingState { read_at: later.or(Some(times.read_at)), ..state }
    });
    let has_quantities = fetched.items.iter().all(|item| item.quantity_available.is_some());
    let is_current =
        !is_in_doubt && has_quantities && (!fetched.is_partial || fetched.is_from_offers);
    Comparison { state, listing, is_current, is_updated, sales }
}

/// `None` if the reading is too poor to tell whether the listing is new.
fn first_sight(
    fetched: &FetchedListing,
    Times { since, has_baseline, now, .. }: Times,
) -> Option<ListingState> {
    let has_ended = fetched.listing.status.as_deref()? == "ended";
    let ended_at = fetched.listing.ends_at.or(fetched.created_at);
    let is_baseline = match fetched.created_at {
        _ if has_ended && ended_at.is_none_or(|time| time.0 < now.0 - OLDEST_NEW) => true,
        Some(created_at) => created_at < since,
        None if fetched.is_partial => return None,
        None => has_ended || !has_baseline,
    };
    Some(ListingState { is_baseline, ..ListingState::default() })
}

/// Takes the reading's quantities into the state. Returns whether a count has fallen and is not believed yet.
fn count_sales(
    state: &mut ListingState,
    fetched: &FetchedListing,
    sold_totals: &mut SoldTotals,
    sales: &mut Vec<(usize, Stock)>,
    Times { read_at, now, .. }: Times,
) -> bool {
    let (mut places, mut is_in_doubt) = (places(state, fetched), false);
    for (position, (item, place)) in fetched.items.iter().zip(&mut places).enumerate() {
        let former_sku = place.and_then(|place| state.items[place].sku.clone());
        let sku = item.sku.clone().or(former_sku.filter(|_| fetched.is_partial));
        // The SKU may be what the error has hidden, and a sale must not be reported without it.
        let Some(sold) = item.quantity_sold.filter(|_| sku.is_some() || !fetched.is_partial) else {
            continue;
        };
        let place = *place.get_or_insert_with(|| {
            state.items.push(ItemState {
                sold: if state.is_baseline { sold } else { 0 },
                ..ItemState::default()
            });
            state.items.len() - 1
        });
        let known = &mut state.items[place];
        if sold < known.sold {
            known.fall.take_if(|(lowest, time)| sold < *lowest || time.0 > now.0 + CLOCK_TOLERANCE);
            let (_, fell_at) = known.fall.get_or_insert((sold, read_at));
            if read_at.0 - fell_at.0 < LAG {
                is_in_doubt = true;
                continue;
            }
        }
        let units = sold.saturating_sub(known.sold);
        *known = ItemState {
            variation_id: item.variation_id.clone().or(known.variation_id.take()),
            sku,
            available: item
                .quantity_available
                .or(known.available.map(|it| it.saturating_sub(units))),
            sold,
            fall: None,
            is_removed: false,
        };
        if units > 0 {
            state.sold_total = state.sold_total.saturating_add(units);
            let total = known.sku.clone().map(|sku| sold_totals.entry(sku).or_default());
            let total = total.map(|total| {
                *total = total.saturating_add(units);
                *total
            });
            let stock = Stock {
                sku: known.sku.clone(),
                item_id: Some(fetched.item_id.clone()),
                variation_id: known.variation_id.clone(),
                units: Some(units),
                sold_total: total.or(Some(state.sold_total)),
                quantity_available: item.quantity_available,
                ..Stock::default()
            };
            sales.push((position, stock));
        }
    }
    if !fetched.items.is_empty() {
        (state.has_variations, state.is_from_offers) =
            (fetched.has_variations, fetched.is_from_offers);
    }
    if !fetched.is_partial && !is_in_doubt {
        let absent =
            state.items.iter_mut().enumerate().filter(|(place, _)| !places.contains(&Some(*place)));
        absent.for_each(|(_, item)| item.is_removed = true);
        let excess = state.items.len().saturating_sub(MAX_ITEMS);
        state.items.extract_if(.., |item| item.is_removed).take(excess).for_each(drop);
    }
    is_in_doubt
}

/// Where the state has each item of the reading. A variation keeps its id when its SKU changes. One with a new
/// id and the SKU of one that was there a moment ago is taken for that, since to count it from zero might report
/// its units twice.
fn places(state: &ListingState, fetched: &FetchedListing) -> Vec<Option<usize>> {
    let tests: [fn(&ItemState, &Variation) -> bool; 3] = [
        |known, item| item.variation_id.is_some() && known.variation_id == item.variation_id,
        |known, item| {
            let is_successor =
                known.is_removed && known.variation_id.is_some() && item.variation_id.is_some();
            item.sku.is_some() && known.sku == item.sku && !is_successor
        },
        |known, item| {
            item.variation_id.is_none()
                && known.variation_id.is_none()
                && (item.sku.is_none() || known.sku.is_none())
        },
    ];
    if !fetched.has_variations && !state.has_variations && fetched.items.len() == 1 {
        return vec![state.items.iter().position(|known| !known.is_removed)];
    }
    let (mut places, mut is_taken) =
        (vec![None; fetched.items.len()], vec![false; state.items.len()]);
    for is_same in tests {
        for (item, place) in
            fetched.items.iter().zip(&mut places).filter(|(_, place)| place.is_none())
        {
            *place = (0..state.items.len())
                .find(|&place| !is_taken[place] && is_same(&state.items[place], item));
            place.iter().for_each(|&place| is_taken[place] = true);
        }
    }
    places
}

/// The quantities and `sold_total` are of one moment, so a shop that imports them misses no sale.
fn believed(fetched: &FetchedListing, state: &ListingState, sold_totals: &SoldTotals) -> Listing {
    let with_state = |item: Variation, known: Option<&ItemState>| {
        let sku = item.sku.clone().or(known.and_then(|it| it.sku.clone()));
        let sold_total = Some(
            sku.as_ref().map_or(state.sold_total, |sku| sold_totals.get(sku).copied().unwrap_or(0)),
        );
        // Its sales are not counted yet, so no total goes with its quantities.
        let Some(known) = known else {
            return Variation {
                quantity: None,
                quantity_sold: None,
                quantity_available: None,
                ..item
            };
        };
        Variation {
            sku,
            variation_id: item.variation_id.or(known.variation_id.clone()),
            quantity: known.available.map(|available| available.saturating_add(known.sold)),
            quantity_sold: Some(known.sold),
            quantity_available: known.available,
            sold_total,
            ..item
        }
    };
    let read = fetched.items.iter().zip(places(state, fetched));
    let mut items = Vec::from_iter(
        read.map(|(item, place)| with_state(item.clone(), place.map(|it| &state.items[it]))),
    );
    if items.is_empty() {
        let present = state.items.iter().filter(|known| !known.is_removed);
        items.extend(present.map(|known| with_state(Variation::default(), Some(known))));
    }
    let sum = |count: fn(&Variation) -> Option<u64>| {
        items.iter().map(count).reduce(|sum, count| Some(sum?.saturating_add(count?))).flatten()
    };
    let listing = Listing {
        status: fetched.listing.status.clone().or(state.status.clone()),
        quantity: sum(|item| item.quantity),
        quantity_sold: sum(|item| item.quantity_sold),
        quantity_available: sum(|item| item.quantity_available),
        ..fetched.listing.clone()
    };
    if fetched.has_variations || (fetched.items.is_empty() && state.has_variations) {
        return Listing { variations: items, sold_total: Some(state.sold_total), ..listing };
    }
    let item = items.pop().unwrap_or_default();
    Listing { sku: item.sku, sold_total: item.sold_total, ..listing }
}

/// It is stored, so a change to what goes into it publishes every listing again.
fn digest(listing: &Listing) -> i64 {
    let price = |money: &Option<crate::event::Money>| {
        (dedup::amount(money.as_ref()), money.as_ref().and_then(|it| it.currency.clone()))
    };
    let mut parts = Vec::from_iter(listing.variations.iter().map(|it| {
        let mut specifics =
            Vec::from_iter(it.specifics.iter().map(|pair| (&pair.name, &pair.value)));
        specifics.sort();
        serde_json::json!([
            it.sku,
            specifics,
            price(&it.price),
            it.quantity_available,
            it.quantity_sold
        ])
        .to_string()
    }));
    parts.sort();
    let Listing { title, sku, quantity_available, quantity_sold, status, on_hold, .. } = listing;
    let own = serde_json::json!([
        title,
        sku,
        price(&listing.price),
        quantity_available,
        quantity_sold,
        status,
        on_hold
    ]);
    parts.push(own.to_string());
    dedup::hash(&Vec::from_iter(parts.iter().map(String::as_str)))
}
