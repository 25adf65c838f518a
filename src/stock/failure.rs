//! Why an entry does not reach eBay, and what the application can do about it.

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    SkuNotFound,
    ListingNotFound,
    ListingEnded,
    ListingScheduled,
    NotFixedPrice,
    HasVariations,
    SoldTotalAhead,
    ZeroRefused,
    SeveralWarehouses,
    MissingScope,
    Refused,
    NotShown,
    SellerRemoved,
    GaveUp,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub reason: Reason,
    /// The listing that it is about, if it is about one.
    pub item_id: Option<String>,
    pub ebay_error: Option<String>,
}

impl From<Reason> for Failure {
    fn from(reason: Reason) -> Self {
        Self { reason, item_id: None, ebay_error: None }
    }
}

impl Reason {
    pub fn as_str(self) -> &'static str {
        self.words().0
    }

    pub fn advice(self) -> &'static str {
        self.words().1
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::SkuNotFound => (
                "sku_not_found",
                "No listing that you meant has exactly this SKU. Check its letter case. eBay may have removed a variation that was at 0.",
            ),
            Self::ListingNotFound => {
                ("listing_not_found", "eBay shows this seller no listing with this id.")
            }
            Self::ListingEnded => (
                "listing_ended",
                "The listing has ended. Relist it at eBay, and send the quantity again.",
            ),
            Self::ListingScheduled => (
                "listing_scheduled",
                "The listing has not started. Send the quantity again when it has.",
            ),
            Self::NotFixedPrice => (
                "not_fixed_price",
                "The listing has no fixed price, and baygate never changes an auction. Change or end it at eBay.",
            ),
            Self::HasVariations => {
                ("has_variations", "The listing has variations. Send the SKU of each.")
            }
            Self::SoldTotalAhead => (
                "sold_total_ahead",
                "This `sold_total` is above baygate's. If its store was restored, or the seller was added anew, import the listings again.",
            ),
            Self::ZeroRefused => (
                "zero_refused",
                "eBay does not take 0, so the item is still for sale. Turn on out-of-stock control at eBay, or send `or_end`. A listing with another variation in stock is never ended.",
            ),
            Self::SeveralWarehouses => (
                "several_warehouses",
                "eBay has this SKU in several warehouses. Set their quantities with the Inventory API, through baygate's proxy.",
            ),
            Self::MissingScope => (
                "missing_scope",
                "The seller's token lacks `sell.listing` or `sell.inventory`. Let the seller consent again.",
            ),
            Self::Refused => (
                "refused",
                "eBay refuses this quantity. Correct what it names, and send the quantity again.",
            ),
            Self::NotShown => (
                "not_shown",
                "eBay has taken the quantity several times, and does not show it. Check the listing in Seller Hub.",
            ),
            Self::SellerRemoved => {
                ("seller_removed", "The seller was removed before the quantity reached eBay.")
            }
            Self::GaveUp => (
                "gave_up",
                "baygate has tried for three days. See `baygate status`, and send the quantity again.",
            ),
        }
    }
}
