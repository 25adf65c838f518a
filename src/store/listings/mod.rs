//! Whole listings: what was last read of them, which are to be read, and when they are forgotten.

mod forgetting;
pub mod reads;
pub mod state;

/// A SKU is the seller's own text. As a key, its hash has a fixed size and suits every database.
fn sku_key(sku: &str) -> i64 {
    crate::notification::dedup::hash(&[sku])
}

fn sku_keys<'a>(skus: impl IntoIterator<Item = &'a str>) -> Vec<i64> {
    skus.into_iter().map(sku_key).collect()
}
