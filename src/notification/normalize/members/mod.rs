//! The typed members. Each file reads its families from both protocols, side by side: `trading_…`
//! from a SOAP payload, `topic_…` from a JSON one.

mod after_sale;
mod community;
pub mod line_ids;
mod listing;
mod order;

pub use self::{listing::trading_listing, order::sale};
use super::field::{Field, said};
use crate::{
    event::{Specific, Typed, User},
    notification::catalogue,
};

/// The longest `subject`. eBay's ids are far shorter.
const MAX_SUBJECT: usize = 100;

pub fn from_trading(kind: &str, root: Field, recipient: Option<&User>) -> Typed {
    let mut it = Typed::default();
    match catalogue::family(kind) {
        "account" => {
            it.account = recipient.cloned();
            it.revocation = community::trading_revocation(root);
        }
        "auction" => it.auction = listing::trading_auction(kind, root, recipient),
        "case" => it.case = after_sale::trading_case(root, recipient),
        "dispute" => it.dispute = after_sale::trading_dispute(root.get("Dispute")),
        "feedback" => it.feedback = community::trading_feedback(kind, root, recipient),
        "listing" => it.listing = said(listing::trading_listing(root.get("Item"))),
        "message" => it.message = community::trading_message(root),
        "offer" => it.offer = listing::trading_offer(root),
        "order" => it.order = order::trading_order(root),
        "quote" => it.quote = order::trading_quote(root),
        "reputation" => it.reputation = community::trading_reputation(root.get("User")),
        "return" => it.r#return = after_sale::trading_return(root, recipient),
        "watchlist" => it.watchlist = listing::trading_watchlist(root),
        _ => {}
    }
    it
}

pub fn from_topic(kind: &str, data: Field) -> Typed {
    let mut it = Typed::default();
    match catalogue::family(kind) {
        "account" => {
            it.account = data.topic_user();
            it.revocation = community::topic_revocation(data);
        }
        "auction" => it.auction = listing::topic_auction(data),
        "campaign" => it.campaign = listing::topic_campaign(data),
        "cancellation" => it.cancellation = after_sale::topic_cancellation(data),
        "feedback" => it.feedback = community::topic_feedback(data),
        "inquiry" => it.inquiry = after_sale::topic_inquiry(data),
        "listing" => it.listing = listing::topic_listing(data),
        "message" => it.message = community::topic_message(data),
        "offer" => it.offer = listing::topic_offer(data),
        "order" if kind == "ebay.order.shipped" => it.order = order::topic_shipment(data),
        "order" => it.order = order::topic_confirmation(data),
        "quote" => it.quote = order::topic_quote(data),
        "reputation" => it.reputation = community::topic_reputation(data.get("user")),
        "return" => it.r#return = after_sale::topic_return(data),
        _ => {}
    }
    it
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
pub fn subject(it: &Typed) -> Option<String> {
    let id = None
        .or_else(|| it.auction.as_ref()?.item_id.as_ref())
        .or_else(|| it.campaign.as_ref()?.campaign_id.as_ref())
        .or_else(|| it.cancellation.as_ref()?.cancellation_id.as_ref())
        .or_else(|| it.case.as_ref()?.case_id.as_ref())
        .or_else(|| it.dispute.as_ref()?.dispute_id.as_ref())
        .or_else(|| it.feedback.as_ref()?.feedback_id.as_ref())
        .or_else(|| it.inquiry.as_ref()?.inquiry_id.as_ref())
        .or_else(|| it.listing.as_ref()?.item_id.as_ref())
        .or_else(|| it.message.as_ref()?.message_id.as_ref())
        .or_else(|| it.offer.as_ref()?.offer_id.as_ref())
        .or_else(|| it.order.as_ref()?.order_id.as_ref())
        .or_else(|| it.order.as_ref()?.line_items.first()?.line_item_id.as_ref())
        .or_else(|| it.order.as_ref()?.line_items.first()?.item_id.as_ref())
        .or_else(|| it.quote.as_ref()?.line_items.first()?.item_id.as_ref())
        .or_else(|| it.r#return.as_ref()?.return_id.as_ref())
        .or_else(|| it.watchlist.as_ref()?.listings.first()?.item_id.as_ref())?;
    (id.len() <= MAX_SUBJECT && id.bytes().all(|byte| byte.is_ascii_graphic())).then(|| id.clone())
}

/// What sets a variation apart, in a listing or in a sale.
fn specifics(variation: Field) -> Vec<Specific> {
    let pairs = variation.get("VariationSpecifics/NameValueList");
    pairs.list(|pair| Specific { name: pair.get("Name").text(), value: pair.get("Value").text() })
}
