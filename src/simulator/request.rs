//! Checks that several of the simulator's Trading calls make on a request.

use chrono::{DateTime, TimeDelta, Utc};

use crate::{
    ebay::trading::Xml,
    notification::document::{self, xml::Element},
};

/// eBay's error code and its message.
pub(super) type Failure = (u32, &'static str);
pub(super) type Answer = Result<Xml, Failure>;

pub(super) fn require(holds: bool, otherwise: &'static str) -> Result<(), Failure> {
    if holds { Ok(()) } else { Err((37, otherwise)) }
}

/// Two times that are at most so many hours apart.
pub(super) fn span(
    request: &Element,
    names: [&str; 2],
    hours: i64,
) -> Result<[DateTime<Utc>; 2], Failure> {
    match names.map(|name| request.text_of(name).and_then(document::parse_time)) {
        [Some(from), Some(to)] if from <= to && to - from <= TimeDelta::hours(hours) => {
            Ok([from, to])
        }
        _ => Err((37, "The time span is missing or too long.")),
    }
}
