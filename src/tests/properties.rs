//! Seeded properties of all that reads a stranger's bytes.

use std::sync::LazyLock;

use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::Utc;
use proptest::{prelude::*, sample::Index, test_runner::RngSeed};
use serde_json::Value;

use crate::{
    event::{Environment, Event},
    notification::{
        commerce::{self, PublicKey, Signature},
        document::{Bounds, xml},
        normalize::{self, Arrival},
        payload::{self, field::Field},
        platform::{self, Envelope},
        privacy,
        references::named_orders,
    },
    simulator::{Draft, Keyset, Notice, Signer},
};

static SIGNER: LazyLock<Signer> = LazyLock::new(|| {
    Signer::new(Keyset { app_id: "a".into(), dev_id: "d".into(), cert_id: "c".into() })
});
static DRAFTS: LazyLock<Vec<Draft>> = LazyLock::new(|| Draft::all().map(|(_, it)| it).collect());
static DELETION: LazyLock<Notice> =
    LazyLock::new(|| SIGNER.sign(&Draft::named("ebay.account.deleted", None).unwrap()));

/// Where, how many bytes to cut, and what to put there.
type Edit = (Index, usize, Vec<u8>);

fn edits() -> impl Strategy<Value = Vec<Edit>> {
    let pieces = [
        "<",
        ">",
        "</a>",
        "<a>",
        "<a/>",
        "&",
        "&#xD800;",
        "&#0;",
        "<![CDATA[",
        "]]>",
        "<!--",
        "<!DOCTYPE a>",
        "\"",
        "{",
        "}",
        "[",
        "]",
        ",",
        "null",
        "1e999",
        "-",
        "\\ud83d",
        "é",
        "\u{feff}",
        " xmlns=''",
        "",
        "9999999999",
    ];
    let piece = prop::sample::select(pieces.to_vec()).prop_map(|it| it.as_bytes().to_vec());
    let insert = prop_oneof![3 => piece, 1 => prop::collection::vec(any::<u8>(), 0..4)];
    prop::collection::vec((any::<Index>(), 0..12_usize, insert), 1..4)
}

fn edited(bytes: &[u8], edits: &[Edit]) -> Vec<u8> {
    edits.iter().fold(bytes.to_vec(), |mut bytes, (at, cut, insert)| {
        let at = at.index(bytes.len() + 1);
        bytes.splice(at..bytes.len().min(at + cut), insert.iter().copied());
        bytes
    })
}

/// The event, once it has come out the same straight from the XML as by way of a JSON tree.
fn by_both_paths(notification: &platform::Notification, arrival: Arrival) -> Event {
    let tree = payload::tree::of_root(notification.payload());
    let mut expected = normalize::read_platform(notification, Field::of(&tree), arrival);
    expected.data.payload = Some(tree);

    let (event, xml) = normalize::platform(notification, arrival);
    let written = payload::write_event(&event, Some(xml)).unwrap();
    assert_eq!(String::from_utf8(written).unwrap(), serde_json::to_string(&expected).unwrap());
    assert_eq!(privacy::in_event(&event, Some(xml)), privacy::in_event(&expected, None));
    assert_eq!(
        format!("{:?}", named_orders(&event, Some(xml))),
        format!("{:?}", named_orders(&expected, None))
    );
    expected
}

/// Repeats, moves, drops, empties or respells elements without children, so the XML stays well-formed.
fn rearranged(text: &str, edits: &[(Index, Index, u8)]) -> String {
    let mut parts = Vec::from_iter(text.split_inclusive('>').map(str::to_owned));
    for (which, place, how) in edits {
        let is_leaf = |at: &usize| {
            parts[*at].contains("</")
                && !parts[at - 1].contains("</")
                && !parts[at - 1].ends_with("/>")
        };
        let leaves = Vec::from_iter((1..parts.len()).filter(is_leaf));
        let (at, place) = (*which.get(&leaves), *place.get(&leaves) + 1);
        let (start, rest) = (parts[at - 1].clone(), parts[at].clone());
        let end = &rest[rest.rfind("</").unwrap()..];
        match how {
            0 => parts[at] += &(start + &rest),
            1 => parts[place - 1] += &(start + &rest),
            2 => parts[at - 1..=at].fill("<!-- -->".to_owned()),
            3 => parts[at] = end.to_owned(),
            4 => parts[at] = format!("<value>1</value><type>eBayPartner</type>{end}"),
            5 => parts[at - 1] = start.replace('>', " value='0' UserID='u'>"),
            _ => parts[at - 1] = (start.clone() + &rest).to_lowercase() + &start,
        }
    }
    parts.concat()
}

/// Takes bytes as far as they go by either protocol, as if an operator had released them.
fn digest(bytes: &[u8]) {
    let (bounds, environment) = (Bounds::default(), Environment::Sandbox);
    let arrival = Arrival { app: "app", environment, whole_orders: false, at: Utc::now() };
    privacy::in_unverified(environment, bytes, bounds);
    let text = xml::decode(bytes, None).unwrap_or_default();
    let soap = Envelope::parse(&text, bounds)
        .map(|it| by_both_paths(&platform::Notification::released(it, None), arrival));
    let json =
        commerce::Notification::released(bytes, bounds).map(|it| normalize::commerce(it, arrival));
    for event in soap.into_iter().chain(json) {
        named_orders(&event, None);
        let stored = serde_json::to_vec(&event).unwrap();
        let (redacted, _) =
            privacy::redact(&stored, environment, &privacy::in_event(&event, None)).unwrap();
        for json in [stored, redacted] {
            assert_eq!(serde_json::from_slice::<Event>(&json).unwrap().id, event.id);
        }
    }
}

fn is_accepted(body: &[u8], header: &str) -> bool {
    let key = PublicKey::parse(&serde_json::from_value(SIGNER.key_document()).unwrap()).unwrap();
    let signature = Signature::parse(Some(header));
    signature
        .is_ok_and(|it| commerce::Notification::verify(body, &it, &key, Bounds::default()).is_ok())
}

fn header() -> &'static str {
    &DELETION.headers[1].1
}

#[test]
fn the_unchanged_notification_is_accepted() {
    assert!(is_accepted(&DELETION.body, header()));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_damaged_notification_panics(which: Index, edits in edits()) {
        let text = which.get(&DRAFTS).text.replace("@TIMESTAMP@", "2026-11-17T09:15:33.456Z");
        digest(&edited(text.as_bytes(), &edits));
    }

    #[test]
    fn an_event_is_the_same_straight_from_the_xml(which: Index, edits in prop::collection::vec((any::<Index>(), any::<Index>(), 0..7_u8), 0..6)) {
        let envelopes = Vec::from_iter(DRAFTS.iter().filter(|it| it.text.matches("</").count() > 40));
        let text = which.get(&envelopes).text.replace("@TIMESTAMP@", "2026-11-17T09:15:33.456Z");
        let text = rearranged(&text, &edits);
        prop_assume!(Envelope::parse(&text, Bounds::default()).is_ok());
        digest(text.as_bytes());
    }

    #[test]
    fn no_bytes_panic(bytes: Vec<u8>) {
        digest(&bytes);
        prop_assert!(!is_accepted(&DELETION.body, &BASE64_STANDARD.encode(&bytes)));
        prop_assert!(!is_accepted(&DELETION.body, &String::from_utf8_lossy(&bytes)));
    }

    #[test]
    fn no_changed_body_is_accepted(edits in edits()) {
        let body = edited(&DELETION.body, &edits);
        prop_assert_eq!(is_accepted(&body, header()), body == DELETION.body);
    }

    #[test]
    fn no_changed_signature_is_accepted(edits in edits()) {
        let mut fields: Value = serde_json::from_slice(&BASE64_STANDARD.decode(header()).unwrap()).unwrap();
        let good = BASE64_STANDARD.decode(fields["signature"].as_str().unwrap()).unwrap();
        let changed = edited(&good, &edits);
        fields["signature"] = BASE64_STANDARD.encode(&changed).into();
        prop_assert_eq!(is_accepted(&DELETION.body, &BASE64_STANDARD.encode(fields.to_string())), changed == good);
    }

    #[test]
    fn no_damaged_header_lets_another_body_in(edits in edits()) {
        let header = BASE64_STANDARD.encode(edited(&BASE64_STANDARD.decode(header()).unwrap(), &edits));
        prop_assert!(!is_accepted(b"[]", &header));
    }
}
