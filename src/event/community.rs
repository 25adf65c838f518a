//! Users, and what they say to and about each other.

use super::{Money, Timestamp, User};

sparse! {
    /// The end of the application's access to an account.
    pub struct Revocation {
        /// Who ended it, such as `revoked_by_user`, `revoked_by_ebay` or `revoked_by_app`.
        pub reason: Option<String>,
        /// When.
        pub revoked_at: Option<Timestamp>,
    }

    /// A message in a user's eBay inbox.
    pub struct Message {
        /// The message's id.
        pub message_id: Option<String>,
        /// The id of its conversation (JSON).
        pub conversation_id: Option<String>,
        /// The id of the listing that it is about.
        pub item_id: Option<String>,
        /// Who wrote it.
        pub sender: Option<User>,
        /// To whom.
        pub recipient: Option<User>,
        /// The subject line.
        pub subject: Option<String>,
        /// The text. It can be HTML, written by a stranger.
        pub body: Option<String>,
        /// Whether it has been read.
        pub read: Option<bool>,
        /// The attached files.
        pub attachments: Vec<Attachment>,
        /// When it was sent.
        pub created_at: Option<Timestamp>,
    }

    /// A file attached to a message.
    pub struct Attachment {
        /// The file's name.
        pub name: Option<String>,
        /// Where eBay keeps it.
        pub url: Option<String>,
        /// eBay's word for what it is, such as `image`.
        pub kind: Option<String>,
    }

    /// One party's verdict on a purchase.
    pub struct Feedback {
        /// The feedback's id.
        pub feedback_id: Option<String>,
        /// `positive`, `neutral`, `negative` or another of eBay's.
        pub rating: Option<String>,
        /// Who left it.
        pub author: Option<User>,
        /// Whom it is about.
        pub recipient: Option<User>,
        /// The recipient's part in the purchase: `buyer` or `seller`.
        pub recipient_role: Option<String>,
        /// The author's comment.
        pub comment: Option<String>,
        /// The recipient's reply.
        pub reply: Option<String>,
        /// The author's follow-up.
        pub follow_up: Option<String>,
        /// The listing's id.
        pub item_id: Option<String>,
        /// The id of the purchase.
        pub transaction_id: Option<String>,
        /// eBay's id for the order's line.
        pub line_item_id: Option<String>,
        /// The listing's title.
        pub title: Option<String>,
        /// The listing's price.
        pub price: Option<Money>,
        /// When it was left.
        pub created_at: Option<Timestamp>,
    }

    /// A user's feedback standing.
    pub struct Reputation {
        /// Whose it is.
        pub user: Option<User>,
        /// The star that eBay shows, such as `purple` or `yellow_shooting`.
        pub star: Option<String>,
        /// The feedback score, which can be negative.
        pub score: Option<i64>,
        /// The share of positive feedback, as a decimal number from 0 to 100.
        pub positive_percent: Option<String>,
    }
}

sparse! {
    /// An eBay account that has given the application its token.
    pub struct Seller {
        /// Your name for the seller.
        pub name: Option<String>,
        /// The account at eBay.
        pub user: Option<User>,
        /// Why the seller is suspended: `token_rejected`.
        pub reason: Option<String>,
    }
}
