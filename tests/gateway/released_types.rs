//! The public Rust types of the last release. This stops compiling when one goes or changes.

use baygate::event::*;

macro_rules! has_fields {
    ($($name:ident { $($field:ident: $kind:ty),* })*) => {$(
        const _: fn(&$name) = |value| {
            has_traits(value);
            $(let _: &$kind = &value.$field;)*
        };
    )*};
}

fn has_traits<T>(_: &T)
where
    T: Clone
        + std::fmt::Debug
        + PartialEq
        + serde::Serialize
        + serde::de::DeserializeOwned
        + Send
        + Sync,
{
}

has_fields! {
    Return { return_id: Option<String>, status: Option<String>, requested_by: Option<String>,
        buyer: Option<User>, seller: Option<User>, line_items: Vec<LineReference>,
        fulfillment_status: Option<String>, refund_status: Option<String>,
        tracking_number: Option<String>, url: Option<String>, actions: Vec<String>,
        response_due_at: Option<Timestamp>, created_at: Option<Timestamp>,
        closed_at: Option<Timestamp> }
    Inquiry { inquiry_id: Option<String>, kind: Option<String>, status: Option<String>,
        requested_by: Option<String>, seller: Option<User>, line_items: Vec<LineReference>,
        case_status: Option<String>, refund_status: Option<String>, actions: Vec<String>,
        response_due_at: Option<Timestamp>, created_at: Option<Timestamp>,
        closed_at: Option<Timestamp> }
    Cancellation { cancellation_id: Option<String>, status: Option<String>,
        requested_by: Option<String>, seller: Option<User>, line_items: Vec<LineReference>,
        actions: Vec<String>, response_due_at: Option<Timestamp>, created_at: Option<Timestamp>,
        closed_at: Option<Timestamp> }
    Case { case_id: Option<String>, kind: Option<String>, status: Option<String>,
        buyer: Option<User>, seller: Option<User>, line_items: Vec<LineReference>,
        created_at: Option<Timestamp> }
    Dispute { dispute_id: Option<String>, reason: Option<String>, status: Option<String>,
        buyer: Option<User>, seller: Option<User>, line_items: Vec<LineReference>,
        created_at: Option<Timestamp> }
    LineReference { order_id: Option<String>, item_id: Option<String>,
        transaction_id: Option<String>, line_item_id: Option<String> }
    Money { value: String, currency: Option<String> }
    User { username: Option<String>, user_id: Option<String>, eias_token: Option<String> }
    Address { name: Option<String>, company: Option<String>, street1: Option<String>,
        street2: Option<String>, city: Option<String>, region: Option<String>,
        postal_code: Option<String>, country: Option<String>, phone: Option<String>,
        reference: Option<String> }
    Specific { name: Option<String>, value: Option<String> }
    Revocation { reason: Option<String>, revoked_at: Option<Timestamp> }
    Message { message_id: Option<String>, conversation_id: Option<String>, item_id: Option<String>,
        sender: Option<User>, recipient: Option<User>, subject: Option<String>,
        body: Option<String>, read: Option<bool>, attachments: Vec<Attachment>,
        created_at: Option<Timestamp> }
    Attachment { name: Option<String>, url: Option<String>, kind: Option<String> }
    Feedback { feedback_id: Option<String>, rating: Option<String>, author: Option<User>,
        recipient: Option<User>, recipient_role: Option<String>, comment: Option<String>,
        reply: Option<String>, follow_up: Option<String>, item_id: Option<String>,
        transaction_id: Option<String>, line_item_id: Option<String>, title: Option<String>,
        price: Option<Money>, created_at: Option<Timestamp> }
    Reputation { user: Option<User>, star: Option<String>, score: Option<i64>,
        positive_percent: Option<String> }
    Seller { name: Option<String>, user: Option<User>, reason: Option<String> }
    Listing { item_id: Option<String>, title: Option<String>, sku: Option<String>,
        price: Option<Money>, minimum_bid: Option<Money>, seller: Option<User>,
        status: Option<String>, buying_options: Vec<String>, quantity: Option<u64>,
        quantity_sold: Option<u64>, quantity_available: Option<u64>, availability: Option<String>,
        priority: Option<bool>, variations: Vec<Variation>, category_id: Option<String>,
        marketplace: Option<String>, url: Option<String>, starts_at: Option<Timestamp>,
        ends_at: Option<Timestamp>, end_reason: Option<String>, on_hold: bool,
        image_url: Option<String>, relisted_from: Option<String>, sold_total: Option<u64> }
    Variation { sku: Option<String>, specifics: Vec<Specific>, price: Option<Money>,
        quantity: Option<u64>, quantity_sold: Option<u64>, quantity_available: Option<u64>,
        variation_id: Option<String>, sold_total: Option<u64> }
    Stock { sku: Option<String>, item_id: Option<String>, variation_id: Option<String>,
        units: Option<u64>, sold_total: Option<u64>, quantity_available: Option<u64>,
        quantity: Option<u64>, reason: Option<String>, advice: Option<String>,
        ebay_error: Option<String> }
    Auction { item_id: Option<String>, title: Option<String>, sku: Option<String>,
        seller: Option<User>, buyer: Option<User>, high_bid: Option<Bid>, bid_count: Option<u64>,
        minimum_bid: Option<Money>, ends_at: Option<Timestamp>, order: Option<Order> }
    Bid { bidder: Option<User>, amount: Option<Money> }
    Offer { offer_id: Option<String>, item_id: Option<String>, title: Option<String>,
        kind: Option<String>, status: Option<String>, buyer: Option<User>, seller: Option<User>,
        price: Option<Money>, quantity: Option<u64>, buyer_note: Option<String>,
        seller_note: Option<String>, expires_at: Option<Timestamp> }
    Watchlist { listings: Vec<Listing> }
    Campaign { campaign_id: Option<String>, seller: Option<User>, budget_status: Option<String> }
    Event { specversion: String, id: String, source: String, kind: String, time: Timestamp,
        subject: Option<String>, datacontenttype: String, data: Data }
    Data { origin: Origin, recipient: Option<User>, typed: Typed,
        payload: Option<serde_json::Value>, redacted: bool }
    Origin { seller: Option<String>, protocol: Protocol, event: Option<String>, app: String,
        environment: Environment, verified_by: VerifiedBy, received_at: Timestamp,
        notification_id: Option<String>, schema_version: Option<String>, attempt: Option<u64>,
        deprecated: Option<bool>, correlation_id: Option<String>,
        external_user_data: Option<String>, caused_by: Option<String> }
    Typed { account: Option<User>, revocation: Option<Revocation>, auction: Option<Auction>,
        campaign: Option<Campaign>, cancellation: Option<Cancellation>, case: Option<Case>,
        dispute: Option<Dispute>, feedback: Option<Feedback>, inquiry: Option<Inquiry>,
        listing: Option<Listing>, message: Option<Message>, offer: Option<Offer>,
        order: Option<Order>, quote: Option<Quote>, reputation: Option<Reputation>,
        r#return: Option<Return>, seller: Option<Seller>, shipment_failure: Option<ShipmentFailure>,
        stock: Option<Stock>, watchlist: Option<Watchlist> }
    Order { order_id: Option<String>, status: Option<String>, cancel_state: Option<String>,
        cancel_reason: Option<String>, cancel_initiator: Option<String>,
        marketplace: Option<String>, sales_record: Option<String>, buyer: Option<User>,
        buyer_tax_id: Option<TaxId>, buyer_email: Option<String>, buyer_note: Option<String>,
        seller: Option<User>, line_items: Vec<LineItem>, line_count: Option<u64>,
        amount_paid: Option<Money>, total: Option<Money>, subtotal: Option<Money>,
        discount: Option<Money>, tax: Option<Money>, tax_collected_by_ebay: Option<Money>,
        tax_references: Vec<TaxReference>, fees: Option<Money>, import_charges: Option<Money>,
        adjustment: Option<Money>, refunds: Vec<Refund>, fulfillment_state: Option<String>,
        fulfillment_method: Option<String>, pickup_location: Option<String>, programs: Vec<String>,
        payment: Option<Payment>, shipping_address: Option<Address>, final_address: Option<Address>,
        billing_address: Option<Address>, shipment: Option<Shipment>, created_at: Option<Timestamp>,
        cancelled_at: Option<Timestamp>, modified_at: Option<Timestamp> }
    TaxId { value: Option<String>, kind: Option<String>, country: Option<String> }
    TaxReference { name: Option<String>, value: Option<String> }
    Refund { refund_id: Option<String>, refunded_at: Option<Timestamp>, amount: Option<Money> }
    LineItem { item_id: Option<String>, transaction_id: Option<String>,
        line_item_id: Option<String>, variation_id: Option<String>, sku: Option<String>,
        title: Option<String>, specifics: Vec<Specific>, quantity: Option<u64>,
        unit_price: Option<Money>, subtotal: Option<Money>, discount: Option<Money>,
        shipping_cost: Option<Money>, tax: Option<Money>, total: Option<Money>,
        refunded: Option<Money>, refunded_in_full: bool, fulfillment_state: Option<String>,
        location: Option<ItemLocation>, gift: Option<Gift>, compatibility: Vec<Specific> }
    ItemLocation { name: Option<String>, postal_code: Option<String>, country: Option<String> }
    Gift { message: Option<String>, sender_name: Option<String>, recipient_email: Option<String> }
    Payment { state: Option<String>, method: Option<String>, paid_at: Option<Timestamp> }
    Shipment { service: Option<String>, carrier: Option<String>, cost: Option<Money>,
        ship_by: Option<Timestamp>, deliver_from: Option<Timestamp>, deliver_by: Option<Timestamp>,
        shipped_at: Option<Timestamp>, tracking: Vec<Tracking> }
    Tracking { carrier: Option<String>, number: Option<String>, service: Option<String>,
        shipped_at: Option<Timestamp>, line_item_ids: Vec<String> }
    Quote { buyer: Option<User>, line_items: Vec<QuoteLine> }
    QuoteLine { item_id: Option<String>, transaction_id: Option<String>,
        commitment_id: Option<String>, quantity: Option<u64> }
    ShipmentFailure { shipment_id: Option<String>, reason: Option<String>,
        ebay_error_id: Option<u64>, advice: Option<String> }
}

#[test]
fn the_enums_and_the_timestamp_keep_their_text() {
    let protocols = [Protocol::Platform, Protocol::Commerce, Protocol::Poll];
    assert_eq!(protocols.map(Protocol::as_str), ["platform", "commerce", "poll"]);
    let environments = [Environment::Production, Environment::Sandbox];
    assert_eq!(environments.map(Environment::as_str), ["production", "sandbox"]);
    let proofs =
        [VerifiedBy::Signature, VerifiedBy::UrlToken, VerifiedBy::Operator, VerifiedBy::Api];
    assert_eq!(proofs.map(VerifiedBy::as_str), ["signature", "url_token", "operator", "api"]);
    assert_eq!(Timestamp(chrono::DateTime::UNIX_EPOCH).to_string(), "1970-01-01T00:00:00.000Z");
}
