//! How values read on a page.

use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

pub use crate::operator::clock;
use crate::{
    event::{Money, Timestamp},
    operator::{ago, counted},
    server::query::Query,
};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

pub fn age(time: &Timestamp) -> String {
    ago(*time)
}

pub fn size(bytes: &u64) -> bytesize::ByteSize {
    bytesize::ByteSize(*bytes)
}

/// `7 days`, or `2h 30m`.
pub fn span(duration: &Duration) -> String {
    match duration.as_secs() {
        seconds @ 1.. if seconds % 86_400 == 0 => counted(seconds / 86_400, "day"),
        _ => humantime::format_duration(*duration).to_string(),
    }
}

/// eBay writes `44.8`, and people write `44.80`.
pub fn money(Money { value, currency }: &Money) -> String {
    let (whole, cents) = value.split_once('.').unwrap_or((value, ""));
    format!("{whole}.{cents:0<2} {}", currency.as_deref().unwrap_or_default())
}

/// For a part of a path, or a value in a query.
pub fn encoded(text: &str) -> String {
    utf8_percent_encode(text, ESCAPED).to_string()
}

/// What a button has just done. A page never repeats a text from its address.
pub fn notice(query: &Query) -> Option<&'static str> {
    Some(match &*query.get("done")? {
        "resumed" => "The webhook is resumed, and its events are tried now.",
        "discarded" => "Discarded.",
        "recovered" => "The restore is marked as dealt with.",
        "withdrawn" => "The shipment is withdrawn, and is not sent to eBay.",
        "dismissed" => "The failed shipment is dismissed.",
        "too_late" => {
            "Nothing was withdrawn: eBay has this parcel, or may have it. Correct it in Seller Hub."
        }
        "repeated" => "This replay is queued already, and was not queued a second time.",
        "no_replay" => {
            "Nothing was queued. The event is on its way already, or its content is gone."
        }
        _ => return None,
    })
}
