//! The typed members. Each file reads its families from both protocols, side by side: `trading_…`
//! from a SOAP payload, `topic_…` from a JSON one.

mod after_sale;
mod community;
pub mod line_ids;
mod listing;
mod order;

pub use self::{
    listing::trading_listing,
    order::{add_sums_of_lines, sale},
};
use super::field::{Field, non_empty};
use crate::{
    event::{Specific, Typed, User},
    notification::catalogue,
};

/// The longest `subject`. eBay's ids are far shorter.
const MAX_SUBJECT: usize = 100;

pub fn from_trading(kind: &str, root: Field, recipient: Option<&User>) -> Typed {
    let mut typed = Typed::default();
    match catalogue::family(kind) {
        "account" => {
            typed.account = recipient.cloned();
            typed.revocation = community::trading_revocation(root);
        }
        "auction" => typed.auction = listing::trading_auction(kind, root, recipient),
        "case" => typed.case = after_sale::trading_case(root, recipient),
        "dispute" => typed.dispute = after_sale::trading_dispute(root.get("Dispute")),
        "feedback" => typed.feedback = community::trading_feedback(kind, root, recipient),
        "listing" => typed.listing = non_empty(listing::trading_listing(root.get("Item"))),
        "message" => typed.message = community::trading_message(root),
        "offer" => typed.offer = listing::trading_offer(root),
        "order" => typed.order = order::trading_order(root),
        "quote" => typed.quote = order::trading_quote(root),
        "reputation" => typed.reputation = community::trading_reputation(root.get("User")),
        "return" => typed.r#return = after_sale::trading_return(root, recipient),
        "watchlist" => typed.watchlist = listing::trading_watchlist(root),
        _ => {}
    }
    typed
}

pub fn from_topic(kind: &str, data: Field) -> Typed {
    let mut typed = Typed::default();
    match catalogue::family(kind) {
        "account" => {
            typed.account = data.topic_user();
            typed.revocation = community::topic_revocation(data);
        }
        "auction" => typed.auction = listing::topic_auction(data),
        "campaign" => typed.campaign = listing::topic_campaign(data),
        "cancellation" => typed.cancellation = after_sale::topic_cancellation(data),
        "feedback" => typed.feedback = community::topic_feedback(data),
        "inquiry" => typed.inquiry = after_sale::topic_inquiry(data),
        "listing" => typed.listing = listing::topic_listing(data),
        "message" => typed.message = community::topic_message(data),
        "offer" => typed.offer = listing::topic_offer(data),
        "order" if kind == "ebay.order.shipped" => typed.order = order::topic_shipment(data),
        "order" => typed.order = order::topic_confirmation(data),
        "quote" => typed.quote = order::topic_quote(data),
        "reputation" => typed.reputation = community::topic_reputation(data.get("user")),
        "return" => typed.r#return = after_sale::topic_return(data),
        _ => {}
    }
    typed
}

/// Both names recur deeper in a payload, where they are somebody else's.
pub fn trading_recipient(root: Field) -> Option<User> {
    let eias_token = root.get("EIASToken").or(root.get("TokenStatus/EIASToken"));
    root.get("RecipientUserID").username_with(eias_token)
}

/// JSON names no recipient, but most topics go to one party alone. The rest get none.
pub fn topic_recipient(kind: &str, data: Field, typed: &Typed) -> Option<User> {
    let user = match (catalogue::family(kind), kind) {
        // eBay sends these to bidders, buyers and senders too.
        (_, "ebay.auction.ended" | "ebay.order.shipped" | "ebay.message.received") => return None,
        // LISTING has a `user`. The other listing topics go to applications, and have a `seller`.
        ("listing", _) => return data.get("user").topic_user(),
        (_, "ebay.account.authorization_revoked") => &typed.account,
        (_, "ebay.auction.bid_received") => &typed.auction.as_ref()?.seller,
        (_, "ebay.auction.bid_placed" | "ebay.auction.outbid" | "ebay.auction.won") => {
            &typed.auction.as_ref()?.buyer
        }
        (_, "ebay.feedback.left") => &typed.feedback.as_ref()?.author,
        (_, "ebay.feedback.received") => &typed.feedback.as_ref()?.recipient,
        ("campaign", _) => &typed.campaign.as_ref()?.seller,
        ("cancellation", _) => &typed.cancellation.as_ref()?.seller,
        ("inquiry", _) => &typed.inquiry.as_ref()?.seller,
        ("message", _) => &typed.message.as_ref()?.recipient,
        ("order", _) => &typed.order.as_ref()?.seller,
        ("reputation", _) => &typed.reputation.as_ref()?.user,
        ("return", _) => &typed.r#return.as_ref()?.seller,
        _ => return None,
    };
    user.clone()
}

/// The id of what the event is about, provided that it looks like an id.
pub fn subject(typed: &Typed) -> Option<String> {
    // A SKU is the seller's own text, and may have spaces or any letter.
    if let Some(sku) = typed.stock.as_ref().and_then(|it| it.sku.as_ref())
        && !sku.contains(char::is_control)
    {
        return Some(sku.clone());
    }
    let id = None
        .or_else(|| typed.auction.as_ref()?.item_id.as_ref())
        .or_else(|| typed.campaign.as_ref()?.campaign_id.as_ref())
        .or_else(|| typed.cancellation.as_ref()?.cancellation_id.as_ref())
        .or_else(|| typed.case.as_ref()?.case_id.as_ref())
        .or_else(|| typed.dispute.as_ref()?.dispute_id.as_ref())
        .or_else(|| typed.feedback.as_ref()?.feedback_id.as_ref())
        .or_else(|| typed.inquiry.as_ref()?.inquiry_id.as_ref())
        .or_else(|| typed.listing.as_ref()?.item_id.as_ref())
        .or_else(|| typed.message.as_ref()?.message_id.as_ref())
        .or_else(|| typed.offer.as_ref()?.offer_id.as_ref())
        .or_else(|| typed.order.as_ref()?.order_id.as_ref())
        .or_else(|| typed.order.as_ref()?.line_items.first()?.line_item_id.as_ref())
        .or_else(|| typed.order.as_ref()?.line_items.first()?.item_id.as_ref())
        .or_else(|| typed.quote.as_ref()?.line_items.first()?.item_id.as_ref())
        .or_else(|| typed.r#return.as_ref()?.return_id.as_ref())
        .or_else(|| typed.stock.as_ref()?.item_id.as_ref())
        .or_else(|| typed.watchlist.as_ref()?.listings.first()?.item_id.as_ref())?;
    (id.len() <= MAX_SUBJECT && id.bytes().all(|byte| byte.is_ascii_graphic())).then(|| id.clone())
}

/// What sets a variation apart, in a listing or in a sale.
fn specifics(variation: Field) -> Vec<Specific> {
    let pairs = variation.get("VariationSpecifics/NameValueList");
    pairs.list(|pair| Specific { name: pair.get("Name").text(), value: pair.get("Value").text() })
}
