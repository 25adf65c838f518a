//! What was bought.

use super::{Address, Money, Specific, Timestamp, User};

sparse! {
    /// A purchase, or those lines of it that the notification tells of.
    pub struct Order {
        /// The order's id. It can change when the order is paid; the line items' ids do not.
        pub order_id: Option<String>,
        /// eBay's status of the order, such as `active`, `completed` or `cancelled`.
        pub status: Option<String>,
        /// Who bought.
        pub buyer: Option<User>,
        /// The buyer's e-mail address, or eBay's alias for it.
        pub buyer_email: Option<String>,
        /// What the buyer wrote at checkout.
        pub buyer_note: Option<String>,
        /// Who sold.
        pub seller: Option<User>,
        /// What was bought. A notification may tell of one line of a longer order.
        pub line_items: Vec<LineItem>,
        /// The number of lines in the whole order.
        pub line_count: Option<u64>,
        /// eBay's `AmountPaid`, which is filled before payment too. See `payment`.
        pub amount_paid: Option<Money>,
        /// The total of the whole order.
        pub total: Option<Money>,
        /// How far the payment is.
        pub payment: Option<Payment>,
        /// Where the seller sends it: the buyer, or eBay's hub for international shipping.
        pub shipping_address: Option<Address>,
        /// How it is sent.
        pub shipment: Option<Shipment>,
        /// When it was bought.
        pub created_at: Option<Timestamp>,
    }

    /// One listing, or one variation of it, in the quantity that was bought.
    pub struct LineItem {
        /// The listing's id.
        pub item_id: Option<String>,
        /// The id of this purchase of the listing.
        pub transaction_id: Option<String>,
        /// eBay's id for the line. SOAP spells it `<item_id>-<transaction_id>`, and JSON does not.
        pub line_item_id: Option<String>,
        /// The SKU of the variation, else of the listing.
        pub sku: Option<String>,
        /// The listing's title.
        pub title: Option<String>,
        /// Which variation was bought.
        pub specifics: Vec<Specific>,
        /// How many were bought.
        pub quantity: Option<u64>,
        /// The price of one in this purchase.
        pub unit_price: Option<Money>,
        /// The tax on this line.
        pub tax: Option<Money>,
    }

    /// The state of an order's payment.
    pub struct Payment {
        /// `unpaid`, `pending`, `failed`, or `paid` once eBay gives a time of payment.
        pub state: Option<String>,
        /// eBay's name for the means of payment.
        pub method: Option<String>,
        /// When it was paid.
        pub paid_at: Option<Timestamp>,
    }

    /// How an order is sent.
    pub struct Shipment {
        /// eBay's code for the service that the buyer chose.
        pub service: Option<String>,
        /// What the buyer is charged for it.
        pub cost: Option<Money>,
        /// When it was sent.
        pub shipped_at: Option<Timestamp>,
        /// One entry for each parcel.
        pub tracking: Vec<Tracking>,
    }

    /// A parcel on its way.
    pub struct Tracking {
        /// The carrier.
        pub carrier: Option<String>,
        /// The carrier's tracking number.
        pub number: Option<String>,
    }

    /// A buyer's request for the total before paying.
    pub struct Quote {
        /// Who asks.
        pub buyer: Option<User>,
        /// What the buyer has committed to.
        pub line_items: Vec<QuoteLine>,
    }

    /// One commitment to buy.
    pub struct QuoteLine {
        /// The listing's id.
        pub item_id: Option<String>,
        /// The id of the purchase (SOAP).
        pub transaction_id: Option<String>,
        /// The id of the commitment (JSON).
        pub commitment_id: Option<String>,
        /// How many.
        pub quantity: Option<u64>,
    }
}
