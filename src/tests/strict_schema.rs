//! `schemas/event.strict.schema.json`, from which users generate their types. It is the open schema,
//! made into a union by `type`.

use serde_json::{Map, Value, json};

use super::generated::{check, event_schema, members};
use crate::{
    event::Protocol,
    notification::catalogue::{self, LISTING_UPDATED, SHIPMENT_FAILED, STOCK_FAILED, STOCK_SOLD},
};

/// What eBay gives for every order, and what a redaction keeps.
const WHOLE_ORDER: [&str; 7] = [
    "order_id",
    "fulfillment_method",
    "line_items",
    "line_count",
    "total",
    "payment",
    "created_at",
];
const WHOLE_LINE: [&str; 2] = ["line_item_id", "quantity"];

fn reference(name: &str) -> Value {
    json!({"$ref": format!("#/$defs/{name}")})
}

/// The name of a type's variant, and the members that it always has.
fn variant(kind: &'static str) -> (String, Vec<(String, Option<&'static str>)>) {
    let is_step = catalogue::entries()
        .iter()
        .any(|it| it.kind == kind && it.protocol == Protocol::Poll && it.name == "getOrder");
    let family = catalogue::family(kind);
    match kind {
        _ if is_step => ("OrderStep".to_owned(), vec![("order".to_owned(), Some("WholeOrder"))]),
        LISTING_UPDATED => {
            ("WholeListing".to_owned(), vec![("listing".to_owned(), Some("WholeListing"))])
        }
        STOCK_SOLD => ("StockSold".to_owned(), vec![("stock".to_owned(), Some("SoldStock"))]),
        STOCK_FAILED => ("StockFailed".to_owned(), vec![("stock".to_owned(), Some("FailedStock"))]),
        SHIPMENT_FAILED => (
            "ShipmentFailed".to_owned(),
            vec![("order".to_owned(), None), ("shipment_failure".to_owned(), None)],
        ),
        _ if members(family).iter().any(|it| it == family) => {
            (family[..1].to_uppercase() + &family[1..], vec![(family.to_owned(), None)])
        }
        _ => ("Untyped".to_owned(), Vec::new()),
    }
}

/// A generator makes a second type of a `$ref` that has a description beside it.
fn tidy(schema: &mut Value) {
    match schema {
        Value::Object(map) if map.contains_key("$ref") => map.retain(|key, _| key == "$ref"),
        Value::Object(map) => map.values_mut().for_each(tidy),
        Value::Array(all) => all.iter_mut().for_each(tidy),
        _ => {}
    }
}

fn strict_schema() -> Value {
    let mut open = event_schema();
    let mut definitions = open["$defs"].as_object().unwrap().clone();
    let (data, envelope) = (definitions.shift_remove("Data").unwrap(), open["properties"].take());
    definitions["Money"]["properties"]["value"]["pattern"] = json!(r"^-?[0-9]+(\.[0-9]+)?$");
    for (whole, name, required) in [
        ("WholeOrder", "Order", &WHOLE_ORDER[..]),
        ("WholeLineItem", "LineItem", &WHOLE_LINE),
        ("WholeListing", "Listing", &["item_id"]),
        ("FailedStock", "Stock", &["quantity", "reason", "advice"]),
        ("SoldStock", "Stock", &["item_id", "units", "sold_total"]),
    ] {
        let mut definition = definitions[name].clone();
        definition["required"] = json!(required);
        definitions.insert(whole.to_owned(), definition);
    }
    definitions["WholeOrder"]["description"] = json!("An order as eBay's API gives it.");
    definitions["WholeListing"]["description"] = json!("A listing as eBay's API gives it.");
    definitions["WholeOrder"]["properties"]["line_items"]["items"] = reference("WholeLineItem");

    let mut variants = Map::new();
    for kind in catalogue::kinds() {
        let (name, required) = variant(kind);
        let event = variants.entry(format!("{name}Event")).or_insert_with(|| {
            let mut own = data.clone();
            let is_kept = |key: &String| {
                ["origin", "recipient", "payload", "redacted"].contains(&&**key)
                    || required.iter().any(|(member, _)| {
                        member == key || (member == "account" && key == "revocation")
                    })
            };
            own["properties"].as_object_mut().unwrap().retain(|key, _| is_kept(key));
            for (member, definition) in &required {
                own["required"].as_array_mut().unwrap().push(json!(member));
                definition.iter().for_each(|it| own["properties"][member] = reference(it));
            }
            definitions.insert(format!("{name}Data"), own);
            let mut properties = envelope.clone();
            (properties["type"], properties["data"]) =
                (json!({"type": "string", "enum": []}), reference(&format!("{name}Data")));
            json!({"type": "object", "properties": properties, "required": open["required"]})
        });
        event["properties"]["type"]["enum"].as_array_mut().unwrap().push(json!(kind));
    }
    let mut test = variants["UntypedEvent"].clone();
    test["description"] = json!("What `baygate webhooks test` sends.");
    test["properties"]["type"]["enum"] = json!(["baygate.webhook.test"]);
    test["properties"]["data"] = json!({"type": "object"});
    variants.insert("WebhookTestEvent".to_owned(), test);

    let choices = Vec::from_iter(variants.keys().map(|name| reference(name)));
    definitions.extend(variants);
    let mut schema = json!({
        "$schema": open["$schema"],
        "title": "Event",
        "description": "The events of an app with whole orders. Later releases add types and fields, so generate code from this, and refuse no event by it.",
        "oneOf": choices,
        "$defs": definitions,
    });
    tidy(&mut schema);
    schema
}

#[test]
fn the_strict_schema_is_fresh() {
    check("schemas/event.strict.schema.json", |_| format!("{:#}\n", strict_schema()));
}
