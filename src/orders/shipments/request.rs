//! A shipment as people type it, made into one that eBay takes. No I/O.

use std::collections::HashSet;

use crate::model::Parcel;

const MAX_TEXT: usize = 64;
const MAX_LINES: usize = 200;
/// eBay's code for a carrier that it does not list.
const OTHER: &str = "Other";
/// eBay's spelling of the common carriers. Its list differs by site, so any other is passed on.
const CARRIERS: &str = "USPS UPS FedEx DHL DHLEXPRESS DHLGlobalMail UPSMailInnovations ONTRACK RoyalMail Parcelforce \
    Hermes Yodel DPD GLS TNT DeutschePost LAPOSTE Colissimo Chronopost MondialRelay PosteItaliane Bartolini SDA Correos \
    Seur MRW PostNL BPost AnPost SwissPost OsterreichischePostAG PocztaPolska AustraliaPost StarTrack CanPar JapanPost \
    ChinaPost HongKongPost FourPX YANWEN Other";

/// Without white space and hyphens, of whatever kind a word processor has made them.
pub fn compact(text: &str) -> String {
    text.replace(
        |c: char| {
            c.is_whitespace()
                || matches!(
                    c,
                    '-' | '\u{ad}' | '\u{200b}' | '\u{2010}'..='\u{2015}' | '\u{2212}' | '\u{feff}'
                )
        },
        "",
    )
}

fn carrier_code(name: &str) -> &str {
    let key = compact(name).replace(['_', '.'], "");
    CARRIERS.split(' ').find(|code| code.eq_ignore_ascii_case(&key)).unwrap_or(name)
}

pub fn clean(
    Parcel { carrier, tracking_number, mut line_items, shipped_at }: Parcel,
) -> Result<Parcel, &'static str> {
    let tracking_number = tracking_number.map(|it| compact(&it)).filter(|it| !it.is_empty());
    if tracking_number.as_ref().is_some_and(|it| {
        it.len() > MAX_TEXT || !it.bytes().all(|byte| byte.is_ascii_alphanumeric())
    }) {
        return Err(
            "`tracking_number` can have at most 64 letters and digits, beside spaces and hyphens",
        );
    }
    let carrier = carrier.as_deref().map(str::trim).filter(|it| !it.is_empty());
    if carrier.is_some_and(|it| it.len() > MAX_TEXT || it.contains(char::is_control)) {
        return Err("`carrier` can have at most 64 characters, on one line");
    }
    // eBay takes both or neither.
    let carrier = tracking_number.as_ref().map(|_| carrier.map_or(OTHER, carrier_code).to_owned());
    let mut seen = HashSet::new();
    for line in &mut line_items {
        line.line_item_id = line.line_item_id.trim().to_owned();
        if line.transaction_id().is_empty() || line.line_item_id.len() > MAX_TEXT {
            return Err("each `line_item_id` must be that of a line in the order's event");
        } else if !seen.insert(line.transaction_id().to_owned()) || seen.len() > MAX_LINES {
            return Err("`line_items` can name each line once, and at most 200");
        } else if line.quantity == Some(0) {
            return Err("a `quantity` must be at least 1; leave it out for the whole line");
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
            ([" Canada Post ", "1"], Some(["Canada Post", "1"])),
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
}
