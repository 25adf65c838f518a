//! The read before the writes.

use std::collections::BTreeSet;

use super::{progress::Progress, targets::View};
use crate::{
    context::Context,
    listings::{Error, Found, Listings},
    model::{Priority, Seller, stock::StockEntry},
};

/// For up to 200 entries. It is mostly one call to eBay.
pub async fn read(
    context: &Context,
    seller: &Seller,
    listings: &Listings<'_>,
    entries: &[(StockEntry, Progress)],
    priority: Priority,
) -> Result<View, Error> {
    let store = &context.store;
    let item_ids = distinct(entries.iter().filter_map(|(entry, _)| entry.item_id.as_deref()));
    let mut skus = distinct(entries.iter().filter_map(|(entry, _)| entry.sku.as_deref()));
    // An entry that has only a listing's id also allows for the sales of that listing's SKU elsewhere.
    let bare = distinct(
        entries
            .iter()
            .filter(|(entry, _)| entry.sku.is_none())
            .filter_map(|(entry, _)| entry.item_id.as_deref()),
    );
    if !bare.is_empty() {
        let states = store.known_listings(seller.id, bare, Vec::new(), priority).await?.states;
        let singles = states
            .values()
            .filter(|state| !state.has_variations)
            .filter_map(|state| state.skus().pop_first());
        skus = distinct(singles.chain(skus.iter().map(String::as_str)));
    }
    let known = store.listings_with_skus(seller.id, skus.clone(), priority).await?;
    let Found { readings, unanswered } = listings.by_skus(&skus, &item_ids, &known).await?;
    let mut view = View {
        readings,
        unanswered,
        known,
        has_baseline: seller.swept_at.is_some(),
        ..View::default()
    };

    let lost = entries.iter().filter(|(entry, progress)| {
        progress.is_grace_over(context.now())
            && view.targets(entry).is_empty()
            && !view.has_gap(entry, &[])
    });
    let lost = distinct(lost.filter_map(|(entry, _)| entry.sku.as_deref()));
    let further = listings.search_further(&lost, &view.readings).await?;
    view.readings.extend(further.readings);
    view.unanswered.extend(further.unanswered);

    let targets = Vec::from_iter(entries.iter().flat_map(|(entry, _)| view.targets(entry)));
    let may_end =
        entries.iter().filter(|(entry, _)| entry.or_end).flat_map(|(entry, _)| view.targets(entry));
    let keys = BTreeSet::from_iter(
        targets.iter().flat_map(|it| it.keys()).chain(may_end.flat_map(|it| it.neighbour_keys())),
    );
    let wanted = [
        distinct(targets.iter().filter_map(|it| it.sku).chain(skus.iter().map(String::as_str))),
        distinct(targets.iter().map(|it| it.item_id())),
        keys.into_iter().collect(),
    ];
    view.stored = store.stock_state(seller.id, wanted, priority).await?;
    Ok(view)
}

fn distinct<'a>(texts: impl Iterator<Item = &'a str>) -> Vec<String> {
    BTreeSet::from_iter(texts).into_iter().map(str::to_owned).collect()
}
