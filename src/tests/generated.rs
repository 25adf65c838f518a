//! The files that follow from the types and the tables. A test fails when one is stale, and
//! `BLESS=1 cargo test` writes it anew.

use std::{fmt::Write, fs, path::Path};

use schemars::{Schema, generate::SchemaSettings, transform::RecursiveTransform};
use serde_json::{Value, json};

use crate::{
    event::{Event, Protocol, Typed},
    notification::{
        catalogue::{self, Entry},
        refusal::Reason,
    },
};

pub fn check(file: &str, fresh: impl FnOnce(&str) -> String) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(file);
    let old = fs::read_to_string(&path).unwrap_or_default();
    let new = fresh(&old);
    if std::env::var_os("BLESS").is_some() {
        fs::write(path, new).unwrap();
    } else {
        assert!(old == new, "{file} is stale; run `BLESS=1 cargo test --lib`");
    }
}

/// A page with a new table between the marks of this name.
fn with_table(page: &str, name: &str, table: &str) -> String {
    let (start, end) = (format!("<!-- generated: {name} -->\n"), "<!-- end -->");
    let (head, rest) = page.split_once(&start).unwrap();
    format!("{head}{start}{table}{}", &rest[rest.find(end).unwrap()..])
}

fn all_members() -> Vec<String> {
    let schema = schemars::schema_for!(Typed);
    schema.get("properties").unwrap().as_object().unwrap().keys().cloned().collect()
}

/// The typed members that an event of this family can have.
pub fn members(family: &str) -> Vec<String> {
    let fits = |name: &String| {
        name == family
            || [("account", "revocation"), ("order", "shipment_failure")].contains(&(family, name))
    };
    all_members().into_iter().filter(fits).collect()
}

/// What eBay did not say is left out, so nothing is ever null.
fn never_null(schema: &mut Schema) {
    if let Some(Value::Array(types)) = schema.get("type") {
        schema.insert("type".to_owned(), types[0].clone());
    }
    if let Some(Value::Array(choices)) = schema.remove("anyOf") {
        schema.ensure_object().extend(choices[0].as_object().unwrap().clone());
    }
    if schema.get("type") == Some(&json!("integer")) {
        schema.remove("format");
    }
}

pub fn event_schema() -> Value {
    let settings = SchemaSettings::draft2020_12()
        .for_serialize()
        .with_transform(RecursiveTransform(never_null));
    let mut schema = settings.into_generator().into_root_schema_for::<Event>().to_value();
    schema["properties"]["specversion"]["const"] = json!("1.0");
    schema["properties"]["type"]["pattern"] = json!(r"^ebay\.[a-z_]+(\.[a-z_]+)?$");
    let families = all_members()
        .into_iter()
        .filter(|it| catalogue::kinds().any(|kind| catalogue::family(kind) == it));
    let choices = families.map(|family| {
        let others: Vec<_> =
            all_members().into_iter().filter(|it| !members(&family).contains(it)).collect();
        let member = &schema["$defs"]["Data"]["properties"][&family];
        json!({
            "if": {"properties": {"type": {"pattern": format!(r"^ebay\.{family}\.")}}},
            "then": {"properties": {"data": {
                "properties": {&family: member},
                "propertyNames": {"not": {"enum": others}},
            }}},
        })
    });
    schema["allOf"] = choices.collect();
    schema
}

fn sources(kind: &str, protocol: Protocol) -> String {
    let describe = |entry: &Entry| {
        let when: String =
            entry.when.iter().map(|(key, value)| format!(" {key}={value}")).collect();
        let has_choices = catalogue::named(protocol, entry.name).count() > 1;
        let notes = [
            (when.is_empty() && has_choices, " otherwise"),
            (entry.payload.is_none(), " °"),
            (entry.deprecated, " †"),
        ];
        let notes: String =
            notes.iter().filter(|(holds, _)| *holds).map(|(_, note)| *note).collect();
        let end = entry.ends.map(|day| format!(" (until {day})")).unwrap_or_default();
        format!("{}{when}{notes}{end}", entry.name)
    };
    let rows = catalogue::entries().iter().filter(|it| it.kind == kind && it.protocol == protocol);
    rows.map(describe).collect::<Vec<_>>().join(", ")
}

#[test]
fn the_event_schema_is_fresh() {
    check("schemas/event.schema.json", |_| format!("{:#}\n", event_schema()));
}

#[test]
fn the_asyncapi_document_is_fresh() {
    let mut document = json!({
        "asyncapi": "3.0.0",
        "info": {
            "title": "baygate",
            "version": env!("CARGO_PKG_VERSION"),
            "description": "eBay's notifications on a topic exchange: `ebay`, or for a sandbox app `ebay.sandbox`. The routing key is the event's type.",
        },
        "defaultContentType": "application/cloudevents+json",
        "components": {
            "messages": {"event": {
                "description": "The AMQP `message_id` is the event's `id`, and the AMQP `type` its `type`.",
                "headers": {"type": "object", "properties": {
                    "x-baygate-replay": {"type": "integer", "description": "Only on a replay: 1 for the first, 2 for the second, and so on."},
                }},
                "payload": {"$ref": "./event.schema.json"},
            }},
            "channelBindings": {"exchange": {"amqp": {
                "is": "routingKey",
                "exchange": {"name": "ebay", "type": "topic", "durable": true, "autoDelete": false},
                "bindingVersion": "0.3.0",
            }}},
            "operationBindings": {"persistent": {"amqp": {"deliveryMode": 2, "mandatory": true, "bindingVersion": "0.3.0"}}},
        },
    });
    for kind in catalogue::kinds() {
        let rows =
            catalogue::entries().iter().filter(|it| it.kind == kind && kind != catalogue::UNKNOWN);
        let mut names: Vec<_> = rows.map(|it| it.name).collect();
        names.dedup();
        let from =
            if names.is_empty() { "any other name or topic".to_owned() } else { names.join(", ") };
        document["channels"][kind] = json!({
            "address": kind,
            "description": format!("From {from}."),
            "messages": {"event": {"$ref": "#/components/messages/event"}},
            "bindings": {"$ref": "#/components/channelBindings/exchange"},
        });
        document["operations"][kind] = json!({
            "action": "send",
            "channel": {"$ref": format!("#/channels/{kind}")},
            "bindings": {"$ref": "#/components/operationBindings/persistent"},
        });
    }
    check("schemas/asyncapi.json", |_| format!("{document:#}\n"));
}

fn retirements() -> String {
    let mut entries: Vec<_> =
        catalogue::entries().iter().filter(|it| it.retirement().is_some()).collect();
    entries.sort_by_key(|it| (it.ends.is_none(), it.ends, it.successor));
    let mut table = "| SOAP event | ends | JSON successor | type that you stop getting |\n\
                     | --- | --- | --- | --- |\n"
        .to_owned();
    for group in
        entries.chunk_by(|one, other| (one.ends, one.successor) == (other.ends, other.successor))
    {
        let end = group[0].ends.map_or("no date yet".to_owned(), |day| day.to_string());
        let names = Vec::from_iter(group.iter().map(|it| it.name)).join(", ");
        let lost = group.iter().filter(|it| it.successor.is_none() || it.is_lost_with_json());
        let lost = Vec::from_iter(lost.map(|it| format!("`{}`", it.kind))).join(", ");
        writeln!(table, "| {names} | {end} | {} | {lost} |", group[0].successor.unwrap_or("none"))
            .unwrap();
    }
    table
}

#[test]
fn the_table_of_types_is_fresh() {
    let mut table = "| type | SOAP event | JSON topic |\n| --- | --- | --- |\n".to_owned();
    for kind in catalogue::kinds() {
        let is_own =
            catalogue::entries().iter().any(|it| it.kind == kind && it.protocol == Protocol::Poll);
        let mark = if is_own { " ‡" } else { "" };
        let [soap, json] = [Protocol::Platform, Protocol::Commerce].map(|it| sources(kind, it));
        writeln!(table, "| `{kind}`{mark} | {soap} | {json} |").unwrap();
    }
    check("docs/events.md", |page| {
        with_table(&with_table(page, "types", &table), "retirements", &retirements())
    });
}

#[test]
fn the_table_of_reasons_is_fresh() {
    let mut table = "| reason | status | cause | cure |\n| --- | --- | --- | --- |\n".to_owned();
    for reason in Reason::ALL {
        writeln!(
            table,
            "| `{}` | {} | {} | {} |",
            reason.code(),
            reason.status(),
            reason.cause(),
            reason.cure()
        )
        .unwrap();
    }
    check("docs/refusals.md", |page| with_table(page, "reasons", &table));
}

#[test]
fn each_known_payload_has_a_fixture() {
    for entry in catalogue::entries()
        .iter()
        .filter(|it| it.payload.is_some() && it.kind != catalogue::UNKNOWN)
    {
        let ending = if entry.protocol == Protocol::Commerce { "json" } else { "xml" };
        let path = format!(
            "{}/fixtures/{}/{}.{ending}",
            env!("CARGO_MANIFEST_DIR"),
            entry.protocol,
            entry.name
        );
        assert!(Path::new(&path).exists(), "{path} is missing");
    }
}
