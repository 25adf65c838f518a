//! The interface of the last release, as `fixtures/released` records it. These tests fail when a
//! part of it goes or changes, and not when one is added. `BLESS` does not touch those files.

use std::{collections::BTreeSet, fs};

use crate::harness::*;

fn released(name: &str) -> String {
    fs::read_to_string(repository("fixtures/released").join(name)).unwrap()
}

/// Whether `new` has every field of `old`, with the same value.
fn extends(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (_, Value::Object(old)) => old.iter().all(|(key, old)| extends(&new[key], old)),
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| extends(new, old))
        }
        _ => new == old,
    }
}

/// The path of each key, with the JSON type of its value unless that is null.
fn keys(path: &str, value: &Value, found: &mut BTreeSet<String>) {
    let kind = match value {
        Value::Object(map) => {
            return map.iter().for_each(|(key, it)| keys(&format!("{path}/{key}"), it, found));
        }
        Value::Array(items) => {
            items.iter().for_each(|item| keys(&format!("{path}/*"), item, found));
            "array"
        }
        Value::Null => "",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
    };
    found.extend([path.to_owned(), format!("{path}\t{kind}").trim_end().to_owned()]);
}

#[tokio::test]
async fn every_command_keeps_its_flags() {
    let site = Site::bare();
    for (command, flags) in
        released("commands.tsv").lines().map(|row| row.split_once('\t').unwrap())
    {
        let help = site.run(&format!("{command} --help")).await.ok();
        let words: BTreeSet<_> = help.split([' ', ',', '\n']).collect();
        assert!(flags.split(' ').all(|flag| words.contains(flag)), "{command}: {flags} in {help}");
    }
}

#[tokio::test]
async fn on_sqlite_every_setting_is_still_read() {
    let site = Site::bare();
    site.write("config.toml", released("settings.toml"));
    site.run("status").await.ends(1, &["there is no store"]);
}

/// `api::` ties the document to the binary.
#[test]
fn every_route_of_the_api_is_still_there() {
    let document: Value =
        serde_json::from_slice(&fs::read(repository("schemas/openapi.json")).unwrap()).unwrap();
    for (method, path) in released("routes.tsv").lines().map(|row| row.split_once('\t').unwrap()) {
        assert!(document["paths"][path][method].is_object(), "{method} {path}");
    }
}

#[test]
fn each_fixture_keeps_its_event_id_and_fields() {
    for line in json_lines(&released("events.jsonl")) {
        let (name, old) = line.as_object().unwrap().iter().next().unwrap();
        // `catalogue::each_fixture_gives_its_expected_event` ties this snapshot to the binary.
        let snapshot = fs::read(repository(&format!("fixtures/expected/{name}.json"))).unwrap();
        assert!(extends(&serde_json::from_slice(&snapshot).unwrap(), old), "{name}");
    }
}

#[test]
fn each_notification_keeps_its_type() {
    let catalogue =
        fs::read_to_string(repository("src/notification/catalogue/catalogue.tsv")).unwrap();
    let rows = catalogue
        .lines()
        .map(|row| row.split('\t').collect::<Vec<_>>())
        .filter(|row| row.len() > 5);
    let rows: BTreeSet<_> = rows.map(|row| [row[0], row[1], row[2], row[5]].join("\t")).collect();
    for row in released("types.tsv").lines().filter(|row| !row.starts_with("ebay.unknown")) {
        assert!(rows.contains(row), "{row}");
    }
}

#[tokio::test]
async fn on_sqlite_every_metric_and_every_key_of_the_json_output_is_still_there() {
    let site = Site::with_sellers(&["a_seller"]).await;
    site.ebay.world().trading.application.insert("ApplicationURL".into(), site.url("/ebay/notify"));
    site.ebay.world().trading.sellers.entry("a_seller".into()).or_default().external_user_data =
        Some("x".into());
    site.ebay
        .world()
        .trading
        .marks
        .push((baygate::event::Timestamp(chrono::Utc::now()), "MarkDown"));
    site.subscribe_to("topics = ['AUTHORIZATION_REVOCATION']\nevents = ['ItemSold']");
    let sale = site.notify(SALE).await;
    site.notify(DELETION).await;
    for _ in 0..2 {
        site.post(&site.ebay.signer.forger().sign(&draft(SALE))).await;
    }
    site.until_status("erasures", 1).await;
    site.events().await;
    let refusal = site.rows("refused list").await[0]["id"].to_string();
    let commands = [
        "status",
        "events list",
        "events show EVENT",
        "events replay EVENT --yes",
        "refused list",
        "refused show REFUSAL",
        "refused retry REFUSAL",
        "refused release REFUSAL",
        "refused discard --all --yes",
        "erase --list",
        "sellers list",
        "subscriptions plan",
        "usage",
        "reconcile",
        "doctor",
        "backup copy",
        "simulate ItemSold",
    ];
    let mut found = BTreeSet::new();
    for command in commands {
        let arguments = command.replace("EVENT", &sale).replace("REFUSAL", &refusal);
        for mut row in json_lines(&site.run(&format!("{arguments} --json")).await.out) {
            row.as_object_mut().unwrap().retain(|key, _| key != "event");
            keys(&format!("{command}: "), &row, &mut found);
        }
    }
    let metrics = client().get(site.admin("/metrics")).send().await.unwrap().text().await.unwrap();
    for line in metrics.lines().filter(|line| !line.starts_with("# HELP")) {
        found.insert(
            if line.starts_with('#') { line } else { line.rsplit_once(' ').unwrap().0 }.to_owned(),
        );
    }
    let manual = fs::read_to_string(repository("docs/monitoring.md")).unwrap();
    for line in metrics.lines().filter_map(|line| line.strip_prefix("# TYPE baygate_")) {
        assert!(
            manual.contains(&format!("`{}`", line.split(' ').next().unwrap())),
            "the docs lack {line}"
        );
    }
    let expected = released("output.txt");
    assert_eq!(Vec::from_iter(expected.lines().filter(|line| !found.contains(*line))), [""; 0]);
}
