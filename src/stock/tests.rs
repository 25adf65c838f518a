use chrono::{DateTime, TimeDelta, Utc};

use super::{
    apply::decide_all,
    file,
    progress::Progress,
    rules::Decision,
    targets::View,
    write::{Model, Way},
};
use crate::{
    ebay::StockAnswer,
    event::{Listing, Timestamp, Variation},
    listings::Reading,
    model::stock::{PastWrite, StockEntry},
    store::SkuListing,
};

fn at(seconds: i64) -> DateTime<Utc> {
    DateTime::from_timestamp(1_800_000_000 + seconds, 0).unwrap()
}

/// `SKU@item=quantity/sold_total`, and then `!` for `or_end`.
fn entry(text: &str) -> StockEntry {
    let (name, numbers) = text.trim_end_matches('!').split_once('=').unwrap();
    let (sku, item_id) = name.split_once('@').unwrap_or((name, ""));
    let (quantity, sold_total) = numbers.split_once('/').unwrap_or((numbers, "0"));
    let [sku, item_id] = [sku, item_id].map(|it| Some(it.to_owned()).filter(|it| !it.is_empty()));
    StockEntry {
        sku,
        item_id,
        quantity: quantity.parse().unwrap(),
        sold_total: sold_total.parse().ok(),
        or_end: text.ends_with('!'),
    }
}

/// Listings with `;` between them. Each has its id, its items as `SKU:available:sold`, and words for what is special.
/// All that is sold has been reported.
fn read(view: &mut View, listings: &str) {
    view.readings.clear();
    view.stored.sold_totals.clear();
    for words in listings
        .split(';')
        .map(|it| Vec::from_iter(it.split_whitespace()))
        .filter(|it| !it.is_empty())
    {
        let (item_id, has) = (words[0].to_owned(), |word| words.contains(&word));
        let mut items = Vec::from_iter(words.iter().filter(|it| it.contains(':')).map(|item| {
            let [sku, available, sold] = Vec::from_iter(item.split(':')).try_into().unwrap();
            *view.stored.sold_totals.entry(sku.to_owned()).or_default() +=
                sold.parse::<u64>().unwrap();
            let (quantity_available, quantity_sold) = (available.parse().ok(), sold.parse().ok());
            Variation {
                sku: Some(sku.to_owned()),
                quantity_available,
                quantity_sold,
                ..Variation::default()
            }
        }));
        view.known.retain(|it| {
            it.item_id != item_id || items.iter().all(|item| item.sku.as_ref() != Some(&it.sku))
        });
        view.known
            .iter_mut()
            .filter(|it| it.item_id == item_id)
            .for_each(|removed| removed.available = None);
        view.known.extend(items.iter().map(|it| SkuListing {
            sku: it.sku.clone().unwrap(),
            item_id: item_id.clone(),
            has_ended: has("ended"),
            is_from_offers: has("offers"),
            is_recent: true,
            available: it.quantity_available,
        }));
        let own = if items.len() == 1 && !has("variations") {
            items.remove(0)
        } else {
            Variation::default()
        };
        let listing = Listing {
            sku: own.sku,
            quantity_available: own.quantity_available,
            quantity_sold: own.quantity_sold,
            variations: items,
            status: ["ended", "scheduled"]
                .into_iter()
                .find(|it| has(it))
                .or(Some("active"))
                .map(str::to_owned),
            buying_options: vec![if has("auction") { "auction" } else { "fixed_price" }.to_owned()],
            ..Listing::default()
        };
        let (is_partial, is_from_offers) = (has("partial"), has("offers"));
        let is_current = !is_partial && !has("doubted");
        view.readings.push(Reading {
            item_id,
            listing,
            is_partial,
            is_current,
            is_from_offers,
            has_sale: false,
            reported: own.quantity_sold.unwrap_or(0),
            published: 0,
        });
    }
}

fn words(decision: &Decision) -> String {
    match decision {
        Decision::Write(writes) => {
            let each = writes.iter().map(|it| {
                let offer =
                    if it.model != Model::Usual && it.way != Way::End { "offer or " } else { "" };
                format!("{offer}{:?} {}={}", it.way, it.item_id, it.logged.quantity).to_lowercase()
            });
            Vec::from_iter(each).join(", ")
        }
        Decision::Wait(_, waiting) => format!("wait {}", waiting.words().0),
        Decision::Applied(Some(_)) => "applied".to_owned(),
        Decision::Applied(None) => "done".to_owned(),
        Decision::Replaced => "replaced".to_owned(),
        Decision::Fail(failure) => failure.reason.as_str().to_owned(),
    }
}

/// Each try is its second, what eBay shows, the decision, and after `>` eBay's answer to its writes.
#[track_caller]
fn play(mut view: View, text: &str, tries: &[(i64, &str, &str)]) {
    let mut entries = [(entry(text), Progress::default())];
    for (second, listings, expected) in tries {
        let (expected, answer) = expected.split_once(" > ").unwrap_or((expected, ""));
        read(&mut view, listings);
        let decision = decide_all(&mut entries, [5].into_iter(), &mut view, at(*second)).remove(0);
        assert_eq!(words(&decision), expected, "{text} at {second} with {listings}");
        let answer = match answer {
            "" => Some(StockAnswer::Accepted),
            "lost" => None,
            "no" | "offer no" => Some(StockAnswer::Refused("no".to_owned())),
            "fault" => Some(StockAnswer::Fault("fault".to_owned())),
            "scope" => Some(StockAnswer::MissingScope("scope".to_owned())),
            "invalid" => Some(StockAnswer::Invalid("invalid".to_owned())),
            "limit" => Some(StockAnswer::RevisionLimit("limit".to_owned())),
            other => panic!("{other}"),
        };
        let was_inventory =
            tries.iter().any(|(at, _, text)| at == second && text.ends_with("offer no"));
        decision
            .writes()
            .iter()
            .for_each(|write| entries[0].1.record(write, answer.as_ref(), was_inventory));
    }
}

fn view() -> View {
    View { has_baseline: true, ..View::default() }
}

/// With a write of another entry to the listing 1, so many seconds before the first try.
fn after_write(quantity: u64, age: i64, times: usize) -> View {
    let mut view = view();
    for _ in 0..times {
        let write = PastWrite { variation: None, quantity, sold: 0, at: Timestamp(at(-age)) };
        view.stored.logs.entry("1".to_owned()).or_default().add(write, true);
    }
    view
}

#[test]
fn the_first_read_decides_what_goes_where() {
    #[rustfmt::skip]
    let cases = [
        ("A=7", "1 A:5:0", "graphql 1=7"),
        ("A=7/1", "1 A:5:3", "applied"),
        ("A=7/0", "1 A:2:3", "graphql 1=4"),
        ("A=2/0", "1 A:2:3", "graphql 1=0"),
        ("A=7/4", "1 A:5:3", "sold_total_ahead"),
        ("A=0/4", "1 A:5:3", "graphql 1=0"),
        ("A=7", "1 A:5:0; 2 A:0:2 ended; 3 A:1:0 auction; 4 a:1:0; 5 A:1:0 scheduled", "applied"),
        ("A=7", "1 A:5:0; 2 A:7:0; 3 A:1:0", "graphql 1=7, graphql 3=7"),
        ("A@3=7", "1 A:5:1; 3 A:1:0", "graphql 3=6"),
        ("@1=7", "1 A:5:1; 3 A:1:1", "applied"),
        ("B=7", "1 A:5:0 B:5:0", "graphql 1=7"),
        ("B=7", "1 A:5:0 B:5:0; 2 B:7:0", "trading 1=7"),
        ("B=7", "1 A:5:0 B:5:0; 2 B:1:0 auction", "trading 1=7"),
        ("B=7", "1 A:5:0 B:5:0; 2 B:1:0 ended", "graphql 1=7"),
        ("A=7", "1 A:5:0 variations offers", "offer or graphql 1=7"),
        ("@1=7", "1 A:5:0 B:5:0", "has_variations"),
        ("A=0!", "1 A:1:0 auction", "not_fixed_price"),
        ("A=7", "1 A:5:0; 2 A:5:0 ended partial", "wait partial_read"),
        ("A=0", "1 A:5:0 partial", "graphql 1=0"),
        ("A=5", "1 A:5:0 doubted", "graphql 1=5"),
    ];
    for (entry, listings, expected) in cases {
        play(view(), entry, &[(0, listings, expected)]);
    }
    play(View::default(), "B=0", &[(0, "1 A:5:0 B:5:0", "trading 1=0")]);
}

#[test]
fn for_each_listing_the_newest_entry_wins() {
    for (key, position, expected) in [
        ("A\t1", 6, "graphql 2=7"),
        ("\t1", 6, "graphql 2=7"),
        ("A\t1", 4, "graphql 1=7, graphql 2=7"),
    ] {
        let mut view = view();
        view.stored.positions.insert(key.to_owned(), position);
        play(view, "A=7", &[(0, "1 A:5:0; 2 A:5:0", expected)]);
    }
    let mut view = view();
    view.stored.positions.insert("A\t".to_owned(), 6);
    play(view, "A@1=7", &[(0, "1 A:5:0", "replaced")]);
}

#[test]
fn each_history_of_reads_and_answers_has_its_decisions() {
    type Tries<'a> = &'a [(i64, &'a str, &'a str)];
    #[rustfmt::skip]
    let histories: &[(&str, Tries)] = &[
        // A sale after the write needs nothing, and one before it a correction.
        ("A=7", &[(0, "1 A:5:0", "graphql 1=7"), (1, "1 A:6:1", "applied"), (121, "1 A:4:3", "done")]),
        ("A=7", &[(0, "1 A:5:0", "graphql 1=7"), (1, "1 A:7:1", "graphql 1=6"), (2, "1 A:6:1", "applied")]),
        ("A=7", &[(0, "1 A:5:0", "graphql 1=7"), (1, "1 A:7:0", "applied"), (121, "1 A:7:1", "graphql 1=6"), (122, "1 A:6:1", "applied")]),
        // The seller's own change stands, and so does a listing that turns up later.
        ("A=7", &[(0, "1 A:5:0", "graphql 1=7"), (1, "1 A:7:0", "applied"), (121, "1 A:9:0; 2 A:1:0", "done")]),
        ("A=7", &[(0, "1 A:5:0", "graphql 1=7"), (1, "1 A:20:0", "wait not_shown"), (60, "1 A:20:0", "done")]),
        // A read that lags is waited for, and a write that never shows is repeated three times.
        ("A=7", &[(0, "1 A:5:0", "graphql 1=7"), (59, "1 A:5:0", "wait not_shown"), (60, "1 A:5:0", "graphql 1=7"),
            (120, "1 A:5:0", "graphql 1=7"), (180, "1 A:5:0", "graphql 1=7"), (240, "1 A:5:0", "not_shown")]),
        ("A=7", &[(0, "1 A:5:0", "graphql 1=7 > lost"), (1, "1 A:7:0", "applied")]),
        ("A=7", &[(0, "1 A:5:0", "graphql 1=7 > lost"), (1, "1 A:4:1", "graphql 1=6")]),
        ("A=7", &[(0, "1 A:5:0", "graphql 1=7 > no"), (1, "1 A:5:0", "offer or graphql 1=7 > no"), (2, "1 A:5:0", "wait refused"),
            (4, "1 A:5:0", "offer or graphql 1=7 > no"), (19, "1 A:5:0", "offer or graphql 1=7 > no"), (28, "1 A:5:0", "wait refused"), (29, "1 A:5:0", "refused")]),
        ("B=7", &[(0, "1 A:1:0 B:5:0", "graphql 1=7 > no"), (1, "1 A:1:0 B:5:0", "offer or trading 1=7")]),
        ("A=7", &[(0, "1 A:5:0", "graphql 1=7 > limit"), (60, "1 A:5:0", "wait revision_limit"), (86_400, "1 A:5:0", "offer or graphql 1=7")]),
        // Only two refusals of 0 end a listing: no fault, no missing scope, and none by the wrong API.
        ("A=0!", &[(0, "1 A:5:0", "graphql 1=0 > no"), (1, "1 A:5:0", "offer or graphql 1=0 > no"), (2, "1 A:5:0", "end 1=0"), (3, "1 A:5:0 ended", "done")]),
        ("A=0", &[(0, "1 A:5:0", "graphql 1=0 > no"), (1, "1 A:5:0", "offer or graphql 1=0 > no"), (2, "1 A:5:0", "wait refused"), (11, "1 A:5:0", "zero_refused")]),
        ("A=0!", &[(0, "1 A:5:0", "graphql 1=0 > fault"), (1, "1 A:5:0", "offer or graphql 1=0 > lost"), (2, "1 A:5:0", "offer or graphql 1=0 > no"), (3, "1 A:5:0", "offer or graphql 1=0")]),
        ("A=0!", &[(0, "1 A:5:0", "graphql 1=0 > scope"), (1, "1 A:5:0", "offer or graphql 1=0 > scope"), (5, "1 A:5:0", "offer or graphql 1=0 > scope"),
            (20, "1 A:5:0", "offer or graphql 1=0 > scope"), (30, "1 A:5:0", "missing_scope")]),
        ("A=0!", &[(0, "1 A:5:0", "graphql 1=0 > no"), (1, "1 A:5:0", "offer or graphql 1=0 > offer no"), (2, "1 A:5:0", "offer or graphql 1=0 > offer no"),
            (3, "1 A:5:0", "wait refused"), (8, "1 A:0:0", "applied")]),
        ("A=0!", &[(0, "1 A:5:0", "graphql 1=0 > invalid"), (1, "1 A:5:0", "offer or graphql 1=0 > invalid"), (5, "1 A:5:0", "offer or graphql 1=0 > invalid"),
            (20, "1 A:5:0", "offer or graphql 1=0 > invalid"), (30, "1 A:5:0", "refused")]),
        ("A=0!", &[(0, "1 A:5:0", "graphql 1=0 > no"), (1, "1 A:5:0", "offer or graphql 1=0 > no"), (2, "1 A:5:0 doubted", "wait refused")]),
        ("B=0!", &[(0, "1 A:1:0 B:5:0", "graphql 1=0 > no"), (1, "1 A:1:0 B:5:0", "offer or trading 1=0 > no"), (11, "1 A:1:0 B:5:0", "zero_refused")]),
        // What is not for sale needs no 0, but a listing that one read lacks may still be for sale.
        ("B=0", &[(0, "1 A:1:0 B:5:0", "graphql 1=0"), (1, "1 A:1:0 variations", "done")]),
        ("A=0", &[(0, "1 A:5:0 ended", "wait not_found"), (10, "1 A:5:0 ended", "done")]),
        ("A=0", &[(0, "1 A:5:0", "graphql 1=0"), (1, "", "wait not_found"), (11, "", "sku_not_found")]),
        ("A=0", &[(0, "1 A:0:0; 2 A:5:0", "graphql 2=0 > lost"), (1, "1 A:0:0", "wait not_found"), (61, "1 A:0:0", "listing_not_found")]),
        ("A=0", &[(0, "1 A:0:0; 2 A:5:0 auction partial", "wait partial_read"), (99, "1 A:0:0; 2 A:5:0 auction partial", "wait partial_read"), (100, "1 A:0:0; 2 A:5:0", "graphql 2=0")]),
        // An entry for a listing that was never read allows for what its SKU had sold before.
        ("@2=5/", &[(0, "1 A:0:40 ended; 2 A:9:1", "graphql 2=4"), (1, "1 A:0:40 ended; 2 A:4:2", "graphql 2=3")]),
        ("A=7", &[(0, "1 A:5:0 ended", "wait not_found"), (3, "1 A:5:0 ended; 2 A:5:0", "graphql 2=7")]),
        ("A=7", &[(0, "1 A:5:0 ended", "wait not_found"), (10, "1 A:5:0 ended", "listing_ended")]),
        ("A=7", &[(0, "1 A:5:0 scheduled", "wait not_found"), (10, "1 A:5:0 scheduled", "listing_scheduled")]),
    ];
    histories.iter().for_each(|(entry, tries)| play(view(), entry, tries));
}

#[test]
fn an_older_write_is_known_again_and_undone_three_times_at_most() {
    // The read may be from before that write.
    play(after_write(9, 5, 1), "A=2", &[(0, "1 A:2:0", "graphql 1=2")]);
    play(after_write(9, 5, 1), "A=8/1", &[(0, "1 A:8:1", "applied")]);
    play(
        after_write(9, 5, 1),
        "A=2",
        &[(0, "1 A:5:0", "graphql 1=2"), (1, "1 A:9:0", "graphql 1=2")],
    );
    play(after_write(9, 700, 1), "A=2", &[(0, "1 A:2:0", "applied"), (120, "1 A:9:0", "done")]);
    let mut tries = vec![(0, "1 A:2:0", "applied")];
    tries.extend([120, 241, 362].into_iter().flat_map(|second| {
        [(second, "1 A:9:0", "graphql 1=2"), (second + 1, "1 A:2:0", "applied")]
    }));
    tries.push((483, "1 A:9:0", "done"));
    play(after_write(9, 61, 1), "A=2", &tries);
}

#[test]
fn a_listing_is_not_ended_while_another_variation_is_being_filled() {
    let refused = [
        (0, "1 A:0:0 B:5:0", "graphql 1=0 > no"),
        (1, "1 A:0:0 B:5:0", "offer or trading 1=0 > no"),
    ];
    let mut waiting = view();
    waiting.stored.restocks.insert("A\t".to_owned());
    play(waiting, "B=0!", &[&refused[..], &[(30, "1 A:0:0 B:5:0", "wait refused")]].concat());
    for (second, expected) in [(-5, "zero_refused"), (2, "offer or trading 1=0"), (-90, "end 1=0")]
    {
        let (mut written, at) = (view(), Timestamp(at(second)));
        let write = PastWrite { variation: Some("A".to_owned()), quantity: 5, sold: 0, at };
        written.stored.logs.entry("1".to_owned()).or_default().add(write, true);
        play(written, "B=0!", &[&refused[..], &[(11, "1 A:0:0 B:5:0", expected)]].concat());
    }
}

#[test]
fn the_last_25_revisions_of_a_day_are_kept_for_decreases() {
    play(after_write(5, 3600, 224), "A=7", &[(0, "1 A:5:0", "graphql 1=7")]);
    play(after_write(5, 3600, 249), "A=3", &[(0, "1 A:5:0", "graphql 1=3")]);
    play(after_write(5, 3600, 249), "A=3", &[(0, "1 A:5:0 doubted", "graphql 1=3")]);
    let day = TimeDelta::hours(25).num_seconds();
    play(
        after_write(5, 3600, 225),
        "A=7",
        &[(0, "1 A:5:0", "wait revision_limit"), (day, "1 A:5:0", "graphql 1=7")],
    );
}

#[test]
fn a_file_as_people_save_it_has_the_entries_of_a_clean_one() {
    let expected = [entry("007 grün=7/12"), entry("@286410077121=0/3!")];
    let clean = "sku,item_id,quantity,sold_total,or_end\n007 grün,,7,12,\n,286410077121,0,3,true\n";
    let items = r#"{"sku": "007 grün", "quantity": 7, "sold_total": 12}, {"item_id": 286410077121, "quantity": "0", "sold_total": 3.0, "or_end": true}"#;
    let texts = [
        clean.to_owned(),
        format!("\u{feff}{}", clean.replace('\n', "\r\n")),
        clean.replace('\n', "\r"),
        format!("sep=;\nStock of 2026, by hand\n\n{};;;;\n", clean.replace(',', ";").replace(";7;", ";7,00;")),
        clean.replace(',', "\t").replace("true", "Yes"),
        clean.replace(',', " , ").replace("007 grün", "=\"007 grün\"").replace("2864", "'2864"),
        "Note,Or end,Qty,Custom label (SKU),Item number,Sold total\n\"a\nb\",no,7.0,007 grün,,12,,\n,x,0,,286410077121,3".to_owned(),
        format!(r#"{{"items": [{items}]}}"#),
        format!("\u{feff}[{items}]"),
        items.replace("}, {", "}\r\n{"),
    ];
    let encoded = [
        clean.chars().map(|c| c as u8).collect(),
        Vec::from_iter(clean.encode_utf16().flat_map(u16::to_le_bytes)),
    ];
    for bytes in texts.map(String::into_bytes).into_iter().chain(encoded) {
        assert_eq!(
            file::parse(&bytes).map(|it| it.entries).as_deref(),
            Ok(&expected[..]),
            "{}",
            String::from_utf8_lossy(&bytes)
        );
    }
}

#[test]
fn what_could_be_read_in_two_ways_is_an_error_that_names_its_line() {
    for (content, expected) in [
        ("sku;quantity\nA;1.000", "line 2: `quantity` must be"),
        ("sku,quantity\nA,1\n\n\nB,1,000", "line 5 has more cells"),
        ("sku,quantity\nA,", "line 2: `quantity` is needed"),
        ("item_id,quantity\n2.8641E+11,1", "line 2: `item_id` must be"),
        ("sku,quantity,stock\nA,1,2", "two columns mean `quantity`"),
        ("A,1\nB,2", "it has no header"),
        ("sku,quantity\n", "it has no entries"),
        ("PK\x03\x04", "save it as CSV"),
    ] {
        assert!(file::parse(content.as_bytes()).err().unwrap().contains(expected), "{content}");
    }
}
