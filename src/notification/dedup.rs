//! What an event says about an order's line or a listing, so that polling does not publish it again.

use sha2::{Digest, Sha256};

use super::catalogue::LISTING_UPDATED;
use crate::event::{Event, Listing, Money, Order};

/// One thing that an event says: a hash of what it is about, and a hash of its value.
#[derive(Clone, Copy, Debug)]
pub struct DedupKey {
    pub about: i64,
    pub value: i64,
    /// One bit for each part that the event lacks. An event that supplies such a part is new.
    pub missing: u32,
}

impl DedupKey {
    /// What is known once this is published too. `None` if it adds nothing to `known`.
    pub fn added_to(self, known: Option<Self>) -> Option<Self> {
        let Some(known) = known else { return Some(self) };
        let missing = self.missing & known.missing;
        (self.value != known.value || missing != known.missing).then_some(Self { missing, ..self })
    }
}

pub fn keys(event: &Event) -> Vec<DedupKey> {
    let (origin, typed) = (&event.data.origin, &event.data.typed);
    let key = |about: [&str; 3], value: &str| DedupKey {
        about: hash(&[origin.environment.as_str(), &origin.app, about[0], about[1], about[2]]),
        value: hash(&[value]),
        missing: 0,
    };
    // An order's id can change, so its lines are what is known again.
    let lines = |kind, order: Option<&Order>| {
        let lines = order.into_iter().flat_map(|order| &order.line_items);
        let missing = order.filter(|_| kind == "ebay.order.confirmed").map_or(0, missing_parts);
        let keys = lines.filter_map(|line| {
            let sale = line.transaction_id.as_ref().or(line.line_item_id.as_ref())?;
            Some(DedupKey { missing, ..key([kind, line.item_id.as_ref()?, sale], "") })
        });
        keys.collect()
    };
    let listing = typed.listing.as_ref().and_then(|it| Some((it, it.item_id.as_deref()?)));
    match (event.kind.as_str(), listing) {
        (kind @ ("ebay.order.created" | "ebay.order.confirmed" | "ebay.order.shipped"), _) => {
            lines(kind, typed.order.as_ref())
        }
        ("ebay.auction.ended", _) => {
            lines("ebay.order.created", typed.auction.as_ref().and_then(|it| it.order.as_ref()))
        }
        // A whole listing is compared with its own state, whatever a notification has said.
        (LISTING_UPDATED, _) => Vec::new(),
        (kind @ "ebay.listing.ended", Some((_, id))) => vec![key([kind, id, ""], "")],
        (_, Some((listing, id))) => {
            terms(listing).map(|(name, value)| key(["listing", id, name], &value)).collect()
        }
        _ => Vec::new(),
    }
}

/// One bit for each part that a shop needs, and that this confirmation lacks.
fn missing_parts(order: &Order) -> u32 {
    u32::from(!order.is_paid()) | u32::from(!order.has_address()) << 1
}

/// What a seller revises. Each stands alone, since a poll has fewer fields than a notification.
fn terms(listing: &Listing) -> impl Iterator<Item = (&'static str, String)> {
    let takes_bids = listing.buying_options.iter().any(|option| option == "auction");
    let variations = listing.variations.iter().map(|variation| {
        let (sku, price) =
            (variation.sku.as_deref().unwrap_or_default(), amount(variation.price.as_ref()));
        format!("{sku} {} {}\n", price.unwrap_or_default(), variation.quantity.unwrap_or_default())
    });
    let terms = [
        ("title", listing.title.clone()),
        ("sku", listing.sku.clone()),
        ("price", amount(listing.price.as_ref()).filter(|_| !takes_bids)),
        ("quantity", listing.quantity.map(|quantity| quantity.to_string())),
        ("variations", Some(variations.collect::<String>()).filter(|all| !all.is_empty())),
    ];
    terms.into_iter().filter_map(|(name, value)| Some((name, value?)))
}

/// The same for `19.9` and `19.90`.
pub fn amount(money: Option<&Money>) -> Option<String> {
    let value = &money?.value;
    let (whole, fraction) = value.split_once('.').unwrap_or((value, ""));
    Some(format!("{whole}.{}", fraction.trim_end_matches('0')))
}

pub fn hash(parts: &[&str]) -> i64 {
    let digest =
        parts.iter().fold(Sha256::new(), |hash, part| hash.chain_update(part).chain_update([0]));
    digest.finalize().first_chunk().map_or(0, |bytes| i64::from_be_bytes(*bytes))
}
