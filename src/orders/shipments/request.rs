//! A shipment as people type it, made into one that eBay takes. No I/O.

use std::collections::HashSet;

use chrono::{NaiveDate, NaiveTime};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::carriers;
use crate::text::compact;
use crate::{event::Timestamp, model::Parcel};

const MAX_TEXT: usize = 64;
const MAX_LINES: usize = 200;
/// No carrier groups the characters of a number in parts this long.
const WHOLE_NUMBER: usize = 10;
/// That of USPS, with its routing code, has 34.
const LONGEST_NUMBER: usize = 39;

const BAD_BODY: &str = r#"the body must be like {"carrier": "DHL", "tracking_number": "0034"}"#;
const BAD_CARRIER: &str = r#"`carrier` must be one line of at most 64 characters, such as "DHL""#;
const BAD_NUMBER: &str = r#"`tracking_number` must be a string of at most 64 letters and digits, beside spaces and hyphens, such as "1Z999AA10123456784""#;
const TWO_NUMBERS: &str = r#"`tracking_number` holds two numbers; send a shipment for each, with one such as "1Z999AA10123456784""#;
const BAD_LINES: &str = r#"`line_items` must be like [{"line_item_id": "110554208701-10045678901", "quantity": 1}], with the ids of the order's event"#;
const REPEATED_LINE: &str = r#"`line_items` can name each line once, and at most 200; for several units give a quantity, such as "quantity": 2"#;
const BAD_QUANTITY: &str =
    r#"a `quantity` must be at least 1, such as "quantity": 2; leave it out for the whole line"#;
const BAD_TIME: &str = r#"`shipped_at` must be a day such as "2026-12-24", or a time with its zone such as "2026-12-24T09:15:00Z""#;

/// Reads the body of a request. A field that is null is absent, and each error names its field.
pub fn parse(body: &str) -> Result<Parcel, String> {
    // An empty body would ship everything, and is more likely a mistake than `{}` is.
    let fields: Map<String, Value> =
        serde_json::from_str(body).map_err(|error| format!("{BAD_BODY}: {error}"))?;
    let mut parcel = Parcel::default();
    for (name, value) in fields.iter().filter(|(_, value)| !value.is_null()) {
        let text = |problem| value.as_str().map(str::to_owned).ok_or(problem);
        match &**name {
            "carrier" => parcel.carrier = Some(text(BAD_CARRIER)?),
            "tracking_number" => parcel.tracking_number = Some(text(BAD_NUMBER)?),
            "line_items" => {
                parcel.line_items =
                    Vec::deserialize(value).map_err(|error| format!("{BAD_LINES}: {error}"))?
            }
            "shipped_at" => parcel.shipped_at = Some(day_or_time(value).ok_or(BAD_TIME)?),
            _ => {
                return Err(format!(
                    "unknown field `{name}`; {BAD_BODY}, and may also have `line_items` and `shipped_at`"
                ));
            }
        }
    }
    Ok(parcel)
}

fn day_or_time(value: &Value) -> Option<Timestamp> {
    let day = value.as_str()?.trim().parse::<NaiveDate>().ok();
    day.map(|day| Timestamp(day.and_time(NaiveTime::MIN).and_utc()))
        .or_else(|| Timestamp::deserialize(value).ok())
}

/// Whether it has two parts that are each as long as a number, or two halves that begin alike, or is in
/// groups and longer than any number.
fn is_two_numbers(typed: &str) -> bool {
    let parts = Vec::from_iter(
        typed
            .split(|c: char| c.is_whitespace() || ",;/|".contains(c))
            .map(compact)
            .filter(|it| !it.is_empty()),
    );
    // USPS prints 420 and the ZIP code before its number.
    let is_routing = |part: &&String| part.starts_with("420") && part.len() == 12;
    let (first, second) = parts.split_at(parts.len() / 2);
    let (first, second) = (first.concat(), second.concat());
    parts.iter().skip_while(is_routing).filter(|part| part.len() >= WHOLE_NUMBER).count() > 1
        || (parts.concat().len() > LONGEST_NUMBER && compact(typed) != typed.trim())
        || (first.len() >= WHOLE_NUMBER
            && first.len() == second.len()
            && first.get(..4) == second.get(..4))
}

pub fn clean(
    Parcel { carrier, tracking_number, mut line_items, shipped_at }: Parcel,
) -> Result<Parcel, &'static str> {
    if tracking_number.as_deref().is_some_and(is_two_numbers) {
        return Err(TWO_NUMBERS);
    }
    let tracking_number = tracking_number.map(|it| compact(&it)).filter(|it| !it.is_empty());
    if tracking_number.as_ref().is_some_and(|it| {
        it.len() > MAX_TEXT || !it.bytes().all(|byte| byte.is_ascii_alphanumeric())
    }) {
        return Err(BAD_NUMBER);
    }
    let carrier = carrier.as_deref().map(str::trim).filter(|it| !it.is_empty());
    if carrier.is_some_and(|it| it.len() > MAX_TEXT || it.contains(char::is_control)) {
        return Err(BAD_CARRIER);
    }
    // eBay takes both or neither. Its list of carriers differs by site, so an unknown one is passed on.
    let carrier = carrier.map_or(carriers::OTHER, |name| carriers::code(name).unwrap_or(name));
    let carrier = tracking_number.as_ref().map(|_| carrier.to_owned());
    let mut seen = HashSet::new();
    for line in &mut line_items {
        line.line_item_id = line.line_item_id.trim().to_owned();
        if line.transaction_id().is_empty() || line.line_item_id.len() > MAX_TEXT {
            return Err(BAD_LINES);
        } else if !seen.insert(line.transaction_id().to_owned()) || seen.len() > MAX_LINES {
            return Err(REPEATED_LINE);
        } else if line.quantity == Some(0) {
            return Err(BAD_QUANTITY);
        }
    }
    Ok(Parcel { carrier, tracking_number, line_items, shipped_at })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_carrier_and_a_number_come_both_or_not_at_all_and_in_ebays_spelling() {
        for (typed, expected) in [
            (["royal mail", "AB 12-34\u{a0}5\u{2013}GB"], Some(["RoyalMail", "AB12345GB"])),
            (["DHL_Express", "1"], Some(["DHLEXPRESS", "1"])),
            ([" Bike Courier ", "1"], Some(["Bike Courier", "1"])),
            (["", "1"], Some(["Other", "1"])),
            (["DHL", " - "], None),
        ] {
            let [carrier, tracking_number] = typed.map(|it| Some(it.to_owned()));
            let parcel = clean(Parcel { carrier, tracking_number, ..Parcel::default() }).unwrap();
            assert_eq!(
                [parcel.carrier.as_deref(), parcel.tracking_number.as_deref()],
                expected.map_or([None; 2], |it| it.map(Some))
            );
        }
    }

    #[test]
    fn two_numbers_are_told_from_one_in_groups() {
        for (typed, expected) in [
            ("9400111200007001100011 9400111200007001100028", true),
            ("1Z999AA10123456784,\n1Z999AA10123456791", true),
            ("AB123456785GB 00340434161094042557", true),
            ("9400 1112 0000 7001 1000 11 9400 1112 0000 7001 1000 28", true),
            ("9400 1112 0000 7001 1000 11 9405 5112 0000 7001 1000 28", true),
            ("9400111200007001100011-9400111200007001100028", true),
            ("9400 1112 0000 7001 1000 11", false),
            ("420902101234 9400111200007001100011", false),
            ("1Z 999 AA1 01 2345 6784", false),
            ("JJD 0002233573349014", false),
            ("", false),
        ] {
            assert_eq!(is_two_numbers(typed), expected, "{typed}");
        }
    }
}
