//! What can go wrong after a sale.

use super::{Timestamp, User};

sparse! {
    /// A buyer's return.
    pub struct Return {
        /// The return's id.
        pub return_id: Option<String>,
        /// eBay's status. The two protocols use different words.
        pub status: Option<String>,
        /// Who asked for it: `buyer` or `seller`.
        pub requested_by: Option<String>,
        /// Who bought.
        pub buyer: Option<User>,
        /// Who sold.
        pub seller: Option<User>,
        /// What is returned.
        pub line_items: Vec<LineReference>,
        /// eBay's status of the parcel on its way back.
        pub fulfillment_status: Option<String>,
        /// eBay's status of the refund.
        pub refund_status: Option<String>,
        /// The tracking number of the parcel on its way back.
        pub tracking_number: Option<String>,
        /// The return's page on eBay.
        pub url: Option<String>,
        /// What the seller can do now.
        pub actions: Vec<String>,
        /// When the seller's response is due.
        pub response_due_at: Option<Timestamp>,
        /// When it was opened.
        pub created_at: Option<Timestamp>,
        /// When it was closed.
        pub closed_at: Option<Timestamp>,
    }

    /// A buyer's inquiry, as when an order has not arrived.
    pub struct Inquiry {
        /// The inquiry's id.
        pub inquiry_id: Option<String>,
        /// eBay's word for what it is about.
        pub kind: Option<String>,
        /// eBay's status.
        pub status: Option<String>,
        /// Who opened it: `buyer` or `seller`.
        pub requested_by: Option<String>,
        /// Who sold.
        pub seller: Option<User>,
        /// What it is about.
        pub line_items: Vec<LineReference>,
        /// eBay's status of the case that it became.
        pub case_status: Option<String>,
        /// eBay's status of the refund.
        pub refund_status: Option<String>,
        /// What the seller can do now.
        pub actions: Vec<String>,
        /// When the seller's response is due.
        pub response_due_at: Option<Timestamp>,
        /// When it was opened.
        pub created_at: Option<Timestamp>,
        /// When it was closed.
        pub closed_at: Option<Timestamp>,
    }

    /// A request to cancel an order.
    pub struct Cancellation {
        /// The cancellation's id.
        pub cancellation_id: Option<String>,
        /// eBay's status.
        pub status: Option<String>,
        /// Who asked for it: `buyer` or `seller`.
        pub requested_by: Option<String>,
        /// Who sold.
        pub seller: Option<User>,
        /// What would be cancelled.
        pub line_items: Vec<LineReference>,
        /// What the seller can do now.
        pub actions: Vec<String>,
        /// When the seller's response is due.
        pub response_due_at: Option<Timestamp>,
        /// When it was requested.
        pub created_at: Option<Timestamp>,
        /// When it was closed.
        pub closed_at: Option<Timestamp>,
    }

    /// A case under eBay's Money Back Guarantee.
    pub struct Case {
        /// The case's id.
        pub case_id: Option<String>,
        /// eBay's word for what it is about, such as `ebp_inr` for an item not received.
        pub kind: Option<String>,
        /// eBay's status.
        pub status: Option<String>,
        /// Who bought.
        pub buyer: Option<User>,
        /// Who sold.
        pub seller: Option<User>,
        /// What it is about.
        pub line_items: Vec<LineReference>,
        /// When it was opened.
        pub created_at: Option<Timestamp>,
    }

    /// A dispute of the kind that came before inquiries and cases.
    pub struct Dispute {
        /// The dispute's id.
        pub dispute_id: Option<String>,
        /// Why it was opened, such as `item_not_received`.
        pub reason: Option<String>,
        /// eBay's status.
        pub status: Option<String>,
        /// Who bought.
        pub buyer: Option<User>,
        /// Who sold.
        pub seller: Option<User>,
        /// What it is about.
        pub line_items: Vec<LineReference>,
        /// When it was opened.
        pub created_at: Option<Timestamp>,
    }

    /// One line of an order, by whichever ids eBay gave.
    pub struct LineReference {
        /// The order's id.
        pub order_id: Option<String>,
        /// The listing's id.
        pub item_id: Option<String>,
        /// The id of the purchase.
        pub transaction_id: Option<String>,
        /// eBay's id for the line.
        pub line_item_id: Option<String>,
    }
}
