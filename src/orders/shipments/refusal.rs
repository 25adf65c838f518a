//! Why a shipment will never be sent, each with what to do about it.

use crate::ebay;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub reason: &'static str,
    pub advice: &'static str,
    pub ebay_error_id: Option<u64>,
}

const fn refusal(reason: &'static str, advice: &'static str) -> Refusal {
    Refusal { reason, advice, ebay_error_id: None }
}

pub const SELLER_REMOVED: Refusal =
    refusal("seller_removed", "Connect the seller again, and send the shipment again.");
pub const ORDER_NOT_FOUND: Refusal =
    refusal("order_not_found", "Check the order's id, and that it is this seller's order.");
pub const ORDER_CANCELLED: Refusal = refusal(
    "order_cancelled",
    "The order is cancelled. Keep the parcel back, or write to the buyer if it has left.",
);
pub const ORDER_REFUNDED: Refusal = refusal(
    "order_refunded",
    "The order is refunded in full. Keep the parcel back, or write to the buyer if it has left.",
);
pub const UNKNOWN_LINE: Refusal =
    refusal("unknown_line", "Name each line once, by the `line_item_id` in the order's event.");
pub const TOO_MANY_UNITS: Refusal =
    refusal("quantity_too_large", "Ship at most as many of a line as were bought.");
pub const NOTHING_TO_SHIP: Refusal = refusal(
    "nothing_to_ship",
    "Every line is shipped or refunded. To add a parcel all the same, name its lines.",
);
pub const NOT_SHOWN: Refusal = refusal(
    "not_shown",
    "eBay took the parcel, but has not shown it for two minutes. Send it again: baygate first looks whether eBay has it.",
);
pub const GAVE_UP: Refusal = refusal(
    "gave_up",
    "It could not be sent for three days. Send it again: baygate first looks whether eBay has it.",
);
pub const TRACKING_REFUSED: Refusal = refusal(
    "tracking_refused",
    "Check the number, and that no other buyer has it. Then try the carrier `Other`.",
);
pub const GLOBAL_SHIPPING: Refusal = refusal(
    "global_shipping_lines",
    "eBay refuses this Global Shipping line even by itself. Enter the parcel in Seller Hub.",
);

impl Refusal {
    /// For eBay's answer to a write. `None` if that says nothing about the parcel.
    pub fn of(error: &ebay::Error) -> Option<Self> {
        let refused = match (error.status(), error.id()) {
            _ if error.is_over_quota() => return None,
            (_, Some(1100)) => refusal(
                "missing_scope",
                "Let the seller consent again, with the scope sell.fulfillment.",
            ),
            (_, Some(32_200 | 32_210)) => UNKNOWN_LINE,
            (_, Some(32_300)) => TRACKING_REFUSED,
            (_, Some(32_400)) => refusal(
                "account_suspended",
                "eBay has suspended the account. Send the shipment again when that has ended.",
            ),
            (_, Some(32_500)) => refusal(
                "date_refused",
                "Give a `shipped_at` between the sale and now, or leave it out.",
            ),
            (_, Some(34_100)) => refusal(
                "too_many_parcels",
                "The order has as many tracking numbers as eBay allows. Send the buyer this one in a message.",
            ),
            (_, Some(34_200 | 34_300)) => GLOBAL_SHIPPING,
            (_, Some(34_500)) => refusal(
                "already_shipped",
                "Change the order's parcel in Seller Hub, or with CompleteSale.",
            ),
            (Some(400), _) | (Some(401..500), Some(_)) => refusal(
                "refused",
                "Look up eBay's error id, correct the shipment, and send it again.",
            ),
            _ => return None,
        };
        Some(Self { ebay_error_id: error.id(), ..refused })
    }
}
