//! Listings, auctions, offers, watch lists and campaigns.

use super::{order::trading_order, specifics};
use crate::{
    event::{Auction, Bid, Campaign, Listing, Offer, User, Variation, Watchlist},
    notification::payload::field::{Field, non_empty},
};

/// From an `ItemType`.
pub fn trading_listing(item: Field) -> Listing {
    let (selling, details) = (item.get("SellingStatus"), item.get("ListingDetails"));
    let pictures = item.get("PictureDetails");
    let format = item.get("ListingType").code().map(|code| match &*code {
        "chinese" => "auction".to_owned(),
        "fixed_price_item" | "stores_fixed_price" => "fixed_price".to_owned(),
        _ => code,
    });
    let takes_bids = format.as_deref() == Some("auction");
    let takes_offers = item.get("BestOfferDetails/BestOfferEnabled").flag() == Some(true);
    Listing {
        item_id: item.get("ItemID").text(),
        title: item.get("Title").title(),
        sku: item.get("SKU").text(),
        price: selling.get("CurrentPrice").or(item.get("StartPrice")).money(),
        minimum_bid: selling.get("MinimumToBid").money().filter(|_| takes_bids),
        seller: item.get("Seller").trading_user(),
        status: selling.get("ListingStatus").code(),
        buying_options: (format.into_iter())
            .chain(takes_offers.then(|| "best_offer".to_owned()))
            .collect(),
        quantity: item.get("Quantity").count(),
        quantity_sold: selling.get("QuantitySold").count(),
        quantity_available: quantity_available(item),
        availability: None,
        priority: None,
        variations: item.get("Variations/Variation").list(|variation| Variation {
            sku: variation.get("SKU").text(),
            specifics: specifics(variation),
            price: variation.get("StartPrice").money(),
            quantity: variation.get("Quantity").count(),
            quantity_sold: variation.get("SellingStatus/QuantitySold").count(),
            quantity_available: quantity_available(variation),
            ..Variation::default()
        }),
        category_id: item.get("PrimaryCategory/CategoryID").text(),
        marketplace: item.get("Site").text(),
        url: details.get("ViewItemURL").text(),
        starts_at: details.get("StartTime").time(),
        ends_at: details.get("EndTime").time(),
        end_reason: details.get("EndingReason").code(),
        on_hold: selling.get("ListingOnHold").flag() == Some(true),
        image_url: pictures.get("PictureURL").or(pictures.get("GalleryURL")).text(),
        relisted_from: item.get("RelistParentID").text(),
        sold_total: None,
    }
}

/// eBay's `Quantity` counts the sold ones too.
fn quantity_available(item: Field) -> Option<u64> {
    item.get("QuantityAvailable").count().or_else(|| {
        let sold = item.get("SellingStatus/QuantitySold").count()?;
        item.get("Quantity").count()?.checked_sub(sold)
    })
}

pub fn topic_listing(data: Field) -> Option<Listing> {
    non_empty(Listing {
        item_id: item_id(data),
        price: data.get("price").money(),
        minimum_bid: data.get("minimumBidPrice").money(),
        seller: data.get("seller").or(data.get("user")).topic_user(),
        buying_options: data.get("buyingOptions").each().filter_map(Field::code).collect(),
        availability: data.get("availability").code(),
        priority: data.get("priorityListing").flag(),
        category_id: data.get("categoryId").text(),
        marketplace: data.get("listingMarketplaceId").text(),
        ..Listing::default()
    })
}

/// The Buy APIs write a listing's id as `v1|<item id>|<variation id>`.
fn item_id(data: Field) -> Option<String> {
    let id = data.get("itemId").or(data.get("listingId")).text()?;
    match id.split('|').collect::<Vec<_>>()[..] {
        ["v1", item, _] if !item.is_empty() => Some(item.to_owned()),
        _ => Some(id),
    }
}

pub fn trading_auction(kind: &str, root: Field, recipient: Option<&User>) -> Option<Auction> {
    let item = root.get("Item");
    let listing = non_empty(trading_listing(item))?;
    let selling = item.get("SellingStatus");
    let bid_count = selling.get("BidCount").count();
    let bidder = selling.get("HighBidder").trading_user();
    let order = trading_order(root).filter(|order| !order.line_items.is_empty());
    let buyer = match kind.rsplit('.').next() {
        Some("bid_placed" | "outbid" | "won" | "lost") => recipient.cloned(),
        _ => order.as_ref().and_then(|order| order.buyer.clone()),
    };
    // Before the first bid, the current price is the seller's opening one.
    let has_bid = bidder.is_some() || bid_count > Some(0);
    non_empty(Auction {
        item_id: listing.item_id,
        title: listing.title,
        sku: listing.sku,
        seller: listing.seller,
        buyer,
        high_bid: non_empty(Bid {
            bidder,
            amount: selling.get("CurrentPrice").money().filter(|_| has_bid),
        }),
        bid_count,
        minimum_bid: selling.get("MinimumToBid").money(),
        ends_at: listing.ends_at,
        order,
    })
}

pub fn topic_auction(data: Field) -> Option<Auction> {
    non_empty(Auction {
        item_id: item_id(data),
        seller: data.get("seller").topic_user(),
        buyer: data.get("buyer").topic_user(),
        ..Auction::default()
    })
}

pub fn trading_offer(root: Field) -> Option<Offer> {
    let offers = root.get("ItemBestOffersArray/ItemBestOffers");
    let item = root.get("Item").or(offers.get("Item"));
    let offer = (root.get("BestOfferArray/BestOffer")).or(offers.get("BestOfferArray/BestOffer"));
    let kind = offer.get("BestOfferCodeType").code();
    non_empty(Offer {
        offer_id: offer.get("BestOfferID").text(),
        item_id: item.get("ItemID").text(),
        title: item.get("Title").title(),
        kind: kind.map(|kind| kind.replace("best_offer", "offer")),
        status: offer.get("Status").code(),
        buyer: offer.get("Buyer").trading_user(),
        seller: item.get("Seller").trading_user(),
        price: offer.get("Price").money(),
        quantity: offer.get("Quantity").count(),
        buyer_note: offer.get("BuyerMessage").text(),
        seller_note: offer.get("SellerMessage").text(),
        expires_at: offer.get("ExpirationTime").time(),
    })
}

pub fn topic_offer(data: Field) -> Option<Offer> {
    non_empty(Offer {
        offer_id: data.get("offerId").text(),
        item_id: item_id(data),
        kind: data.get("offerType").code(),
        status: data.get("status").code(),
        buyer: data.get("buyer").topic_user(),
        seller: data.get("seller").topic_user(),
        ..Offer::default()
    })
}

pub fn trading_watchlist(root: Field) -> Option<Watchlist> {
    let items = root.get("WatchList/ItemArray/Item").or(root.get("Item"));
    non_empty(Watchlist { listings: items.list(trading_listing) })
}

pub fn topic_campaign(data: Field) -> Option<Campaign> {
    non_empty(Campaign {
        campaign_id: data.get("campaignId").text(),
        seller: data.get("user").topic_user(),
        budget_status: data.get("budgetStatus").code(),
    })
}
