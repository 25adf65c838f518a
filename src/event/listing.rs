//! What is for sale, and the bids and offers for it.

use super::{Money, Order, Specific, Timestamp, User};

sparse! {
    /// A listing.
    pub struct Listing {
        /// The listing's id.
        pub item_id: Option<String>,
        /// Its title.
        pub title: Option<String>,
        /// The seller's SKU.
        pub sku: Option<String>,
        /// The current price, in the listing's own currency.
        pub price: Option<Money>,
        /// The least that the next bid can be.
        pub minimum_bid: Option<Money>,
        /// Who sells.
        pub seller: Option<User>,
        /// eBay's status, such as `active`, `ended` or `completed`.
        pub status: Option<String>,
        /// How it can be bought: `fixed_price`, `auction`, `best_offer` or another of eBay's.
        pub buying_options: Vec<String>,
        /// How many were listed in all, the sold ones included.
        pub quantity: Option<u64>,
        /// How many have been sold.
        pub quantity_sold: Option<u64>,
        /// How many are left.
        pub quantity_available: Option<u64>,
        /// eBay's word for whether it can be bought, such as `available`.
        pub availability: Option<String>,
        /// Whether it is promoted as a priority listing.
        pub priority: Option<bool>,
        /// Its variations.
        pub variations: Vec<Variation>,
        /// The id of its primary category.
        pub category_id: Option<String>,
        /// The eBay site, as eBay names it: `Germany` by SOAP, `EBAY_DE` by JSON.
        pub marketplace: Option<String>,
        /// Its page on eBay.
        pub url: Option<String>,
        /// When it started or will start.
        pub starts_at: Option<Timestamp>,
        /// When it ended or will end.
        pub ends_at: Option<Timestamp>,
        /// Why it was ended early, such as `not_available`.
        pub end_reason: Option<String>,
        /// Whether eBay has put it on hold. eBay may then withhold its details.
        pub on_hold: bool,
        /// Its first picture.
        pub image_url: Option<String>,
        /// The id of the listing of which it is a relist.
        pub relisted_from: Option<String>,
        /// In a whole listing, the units that baygate has reported sold for its SKU. Where it has
        /// variations or no SKU, those for the listing.
        pub sold_total: Option<u64>,
    }

    /// One variation of a listing.
    pub struct Variation {
        /// The seller's SKU.
        pub sku: Option<String>,
        /// What sets it apart.
        pub specifics: Vec<Specific>,
        /// Its price.
        pub price: Option<Money>,
        /// How many were listed in all, the sold ones included.
        pub quantity: Option<u64>,
        /// How many have been sold.
        pub quantity_sold: Option<u64>,
        /// How many are left.
        pub quantity_available: Option<u64>,
        /// eBay's id for it, as an order's line has it. SOAP does not give it.
        pub variation_id: Option<String>,
        /// In a whole listing, the units that baygate has reported sold for its SKU.
        pub sold_total: Option<u64>,
    }

    /// The units of one listing, or of one of its variations.
    pub struct Stock {
        /// The seller's SKU.
        pub sku: Option<String>,
        /// The listing's id.
        pub item_id: Option<String>,
        /// The variation's id.
        pub variation_id: Option<String>,
        /// How many have been sold since the last such event, paid or not.
        pub units: Option<u64>,
        /// All the units that baygate has reported sold for this SKU of this seller, these included.
        /// Without a SKU, those for the listing.
        pub sold_total: Option<u64>,
        /// How many the listing or the variation has left.
        pub quantity_available: Option<u64>,
        /// In `ebay.stock.failed`, the quantity that you asked for.
        pub quantity: Option<u64>,
        /// Why it has not reached eBay, as a word such as `sku_not_found`.
        pub reason: Option<String>,
        /// What to do about that, in plain words.
        pub advice: Option<String>,
        /// eBay's own words, if it has refused.
        pub ebay_error: Option<String>,
    }

    /// An auction.
    pub struct Auction {
        /// The listing's id.
        pub item_id: Option<String>,
        /// Its title.
        pub title: Option<String>,
        /// The seller's SKU.
        pub sku: Option<String>,
        /// Who sells.
        pub seller: Option<User>,
        /// The buyer who bid, was outbid, won or lost.
        pub buyer: Option<User>,
        /// The highest bid.
        pub high_bid: Option<Bid>,
        /// How many bids there are.
        pub bid_count: Option<u64>,
        /// The least that the next bid can be.
        pub minimum_bid: Option<Money>,
        /// When it ended or will end.
        pub ends_at: Option<Timestamp>,
        /// The purchase in which it ended.
        pub order: Option<Order>,
    }

    /// A bid.
    pub struct Bid {
        /// Who bid.
        pub bidder: Option<User>,
        /// The price at which it stands.
        pub amount: Option<Money>,
    }

    /// A price proposed by a buyer or a seller.
    pub struct Offer {
        /// The offer's id.
        pub offer_id: Option<String>,
        /// The listing's id.
        pub item_id: Option<String>,
        /// The listing's title.
        pub title: Option<String>,
        /// `buyer_offer`, `buyer_counter_offer`, `seller_offer` or `seller_counter_offer`.
        pub kind: Option<String>,
        /// eBay's status, such as `pending`, `accepted`, `declined` or `expired`.
        pub status: Option<String>,
        /// Who would buy.
        pub buyer: Option<User>,
        /// Who would sell.
        pub seller: Option<User>,
        /// The proposed price of one.
        pub price: Option<Money>,
        /// For how many.
        pub quantity: Option<u64>,
        /// What the buyer wrote with it.
        pub buyer_note: Option<String>,
        /// What the seller wrote with it.
        pub seller_note: Option<String>,
        /// When it lapses.
        pub expires_at: Option<Timestamp>,
    }

    /// The part of a user's watch list that the event is about.
    pub struct Watchlist {
        /// The listings.
        pub listings: Vec<Listing>,
    }

    /// A Promoted Listings campaign.
    pub struct Campaign {
        /// The campaign's id.
        pub campaign_id: Option<String>,
        /// Whose it is.
        pub seller: Option<User>,
        /// eBay's word for the state of its budget, such as `out_of_budget`.
        pub budget_status: Option<String>,
    }
}
