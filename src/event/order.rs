//! What was bought.

use super::{Address, Money, Specific, Timestamp, User};

sparse! {
    /// A purchase, or those lines of it that the notification covers.
    pub struct Order {
        /// The order's id. It can change when the order is paid; the line items' ids do not.
        pub order_id: Option<String>,
        /// eBay's status of the order, such as `active`, `completed` or `cancelled`.
        pub status: Option<String>,
        /// How far a request to cancel is: `requested`, `declined` or `completed`. Absent where
        /// there is no request.
        pub cancel_state: Option<String>,
        /// Why the order is to be cancelled, in eBay's word, such as `out_of_stock_or_cannot_fulfill`.
        pub cancel_reason: Option<String>,
        /// Who asked to cancel it, such as `buyer` or `seller`.
        pub cancel_initiator: Option<String>,
        /// Where it was listed, such as `EBAY_DE`.
        pub marketplace: Option<String>,
        /// The number that the seller sees in Seller Hub.
        pub sales_record: Option<String>,
        /// Who bought.
        pub buyer: Option<User>,
        /// The buyer's tax number, for the invoice.
        pub buyer_tax_id: Option<TaxId>,
        /// The buyer's e-mail address, or eBay's alias for it.
        pub buyer_email: Option<String>,
        /// What the buyer wrote at checkout.
        pub buyer_note: Option<String>,
        /// Who sold.
        pub seller: Option<User>,
        /// What was bought. A notification may have only one line of a longer order.
        pub line_items: Vec<LineItem>,
        /// The number of lines in the whole order.
        pub line_count: Option<u64>,
        /// eBay's `AmountPaid` for the whole order. It is filled before payment too; see `payment`.
        pub amount_paid: Option<Money>,
        /// What the buyer paid for the whole order, with the tax that eBay collects.
        pub total: Option<Money>,
        /// The price of all lines of the order, before discounts.
        pub subtotal: Option<Money>,
        /// The discount on the items of the whole order, as a positive amount.
        pub discount: Option<Money>,
        /// The tax on the whole order.
        pub tax: Option<Money>,
        /// The part of `tax` that eBay remits.
        pub tax_collected_by_ebay: Option<Money>,
        /// eBay's tax numbers for the customs label.
        pub tax_references: Vec<TaxReference>,
        /// Special fees that the buyer paid, such as for recycling. They are not in `tax`.
        pub fees: Option<Money>,
        /// What the buyer paid for importing the goods.
        pub import_charges: Option<Money>,
        /// A change of the price after the sale. It is negative where the buyer pays less.
        pub adjustment: Option<Money>,
        /// The refunds so far, the oldest first.
        pub refunds: Vec<Refund>,
        /// How much is shipped: `not_started`, `in_progress` or `fulfilled`.
        pub fulfillment_state: Option<String>,
        /// `ship`, `pickup`, `digital`, `by_ebay`, `seller_defined`, or another word of eBay's. Send a
        /// parcel only for `ship`.
        pub fulfillment_method: Option<String>,
        /// The seller's key of the store where the buyer picks it up.
        pub pickup_location: Option<String>,
        /// eBay's programs that apply: `global_shipping`, `international_shipping`,
        /// `authenticity_guarantee`, `ebay_shipping`, `ebay_fulfillment` and `vault`.
        pub programs: Vec<String>,
        /// How far the payment is.
        pub payment: Option<Payment>,
        /// Where the seller sends it: the buyer, or eBay's hub for international shipping.
        pub shipping_address: Option<Address>,
        /// The buyer's address, where the parcel goes by way of a hub. Do not send the parcel there.
        pub final_address: Option<Address>,
        /// The address with which the buyer is registered, for the invoice.
        pub billing_address: Option<Address>,
        /// How it is sent.
        pub shipment: Option<Shipment>,
        /// When it was bought.
        pub created_at: Option<Timestamp>,
        /// When the cancellation was completed.
        pub cancelled_at: Option<Timestamp>,
        /// eBay's time of the last change.
        pub modified_at: Option<Timestamp>,
    }

    /// A buyer's tax number.
    pub struct TaxId {
        /// The number.
        pub value: Option<String>,
        /// eBay's word for its kind, such as `codice_fiscale`, `nif` or `vatin`.
        #[serde(rename = "type")]
        pub kind: Option<String>,
        /// The ISO 3166 code of the country that issued it.
        pub country: Option<String>,
    }

    /// A number under which eBay remits the tax that it has collected.
    pub struct TaxReference {
        /// The scheme, such as `IOSS`, `VOEC` or `ABN`.
        pub name: Option<String>,
        /// eBay's number in that scheme.
        pub value: Option<String>,
    }

    /// Money that went back to the buyer.
    pub struct Refund {
        /// The refund's id.
        pub refund_id: Option<String>,
        /// When it was made.
        pub refunded_at: Option<Timestamp>,
        /// What the buyer got back, as a positive amount. Absent where eBay gives only the seller's part.
        /// The tax that eBay collected is in it only if this one refund covers a whole line or order.
        pub amount: Option<Money>,
    }

    /// One listing, or one variation of it, in the quantity that was bought.
    pub struct LineItem {
        /// The listing's id.
        pub item_id: Option<String>,
        /// The id of this purchase of the listing.
        pub transaction_id: Option<String>,
        /// eBay's id for the line: `<item_id>-<transaction_id>`.
        pub line_item_id: Option<String>,
        /// The id of the variation that was bought.
        pub variation_id: Option<String>,
        /// The SKU of the variation, else of the listing.
        pub sku: Option<String>,
        /// The listing's title.
        pub title: Option<String>,
        /// Which variation was bought.
        pub specifics: Vec<Specific>,
        /// How many were bought.
        pub quantity: Option<u64>,
        /// The price of one in this purchase. Absent where `subtotal` does not divide exactly.
        pub unit_price: Option<Money>,
        /// The price of all units, before discounts.
        pub subtotal: Option<Money>,
        /// The discount on this line's items, as a positive amount.
        pub discount: Option<Money>,
        /// This line's part of what the buyer is charged for shipping.
        pub shipping_cost: Option<Money>,
        /// The tax on this line, whether the seller or eBay collects it.
        pub tax: Option<Money>,
        /// What the buyer paid for this line, with shipping and tax.
        pub total: Option<Money>,
        /// What the buyer has got back for this line.
        pub refunded: Option<Money>,
        /// Whether the buyer has got back the price of this line's items. Do not ship such a line.
        pub refunded_in_full: bool,
        /// How much of it is shipped: `not_started`, `in_progress` or `fulfilled`.
        pub fulfillment_state: Option<String>,
        /// Where the item is sent from.
        pub location: Option<ItemLocation>,
        /// Present if it was bought as a gift.
        pub gift: Option<Gift>,
        /// The buyer's vehicle, which a part has to fit.
        pub compatibility: Vec<Specific>,
    }

    /// Where an item is.
    pub struct ItemLocation {
        /// The town or region, as the seller wrote it.
        pub name: Option<String>,
        /// The postal code.
        pub postal_code: Option<String>,
        /// The ISO 3166 code of the country.
        pub country: Option<String>,
    }

    /// What goes with a gift.
    pub struct Gift {
        /// The buyer's message to the recipient.
        pub message: Option<String>,
        /// The name under which the buyer sends it.
        pub sender_name: Option<String>,
        /// Where a digital gift card is to be sent.
        pub recipient_email: Option<String>,
    }

    /// The state of an order's payment.
    pub struct Payment {
        /// `unpaid`, `pending`, `failed`, `paid`, or `refunded` after a refund in full. It stays
        /// `paid` after a partial refund.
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
        /// eBay's code for the carrier that the buyer chose.
        pub carrier: Option<String>,
        /// What the buyer is charged for shipping the whole order.
        pub cost: Option<Money>,
        /// The earliest deadline for sending any line.
        pub ship_by: Option<Timestamp>,
        /// The earliest time of delivery that the buyer was told.
        pub deliver_from: Option<Timestamp>,
        /// The latest time of delivery that the buyer was told.
        pub deliver_by: Option<Timestamp>,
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
        /// eBay's code for the service, which it may give in place of the carrier.
        pub service: Option<String>,
        /// When this parcel was sent.
        pub shipped_at: Option<Timestamp>,
        /// The `line_item_id` of each line in this parcel.
        pub line_item_ids: Vec<String>,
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

sparse! {
    /// Why a shipment that baygate had accepted did not reach eBay.
    pub struct ShipmentFailure {
        /// The `id` that the API gave the shipment.
        pub shipment_id: Option<String>,
        /// Such as `tracking_refused`, `unknown_line` or `gave_up`.
        pub reason: Option<String>,
        /// eBay's number for its refusal.
        pub ebay_error_id: Option<u64>,
        /// What to do about it, in English.
        pub advice: Option<String>,
    }
}
