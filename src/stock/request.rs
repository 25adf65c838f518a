//! Reading entries from JSON, with an error that names the entry and the field. No I/O.

use serde_json::Value;

use crate::{
    ebay::graphql::listings::MAX_SKU, model::stock::StockEntry,
    notification::references::is_item_id, text,
};

pub const MAX_ENTRIES: usize = 1000;
/// eBay's quantities have 32 bits.
const MAX_QUANTITY: u64 = i32::MAX as u64;
pub const FIELDS: [&str; 5] = ["sku", "item_id", "quantity", "sold_total", "or_end"];
const EXAMPLE: &str = r#"{"items": [{"sku": "MUG-BLUE", "quantity": 7, "sold_total": 12}]}"#;

/// The body of a request to the API.
pub fn parse(body: &str) -> Result<Vec<StockEntry>, String> {
    let body: Value = serde_json::from_str(body)
        .map_err(|error| format!("the body must be JSON like {EXAMPLE}: {error}"))?;
    let items =
        body["items"].as_array().filter(|_| body.as_object().is_some_and(|it| it.len() == 1));
    let items =
        items.ok_or_else(|| format!("the body must have only the list `items`, like {EXAMPLE}"))?;
    if items.len() > MAX_ENTRIES {
        return Err(format!("a request has at most {MAX_ENTRIES} items; send the rest in another"));
    }
    items
        .iter()
        .enumerate()
        .map(|(index, item)| entry(item).map_err(|why| format!("items[{index}]: {why}")))
        .collect()
}

/// A field that is null is left out. A number may be written as text, and an id as a number.
pub fn entry(item: &Value) -> Result<StockEntry, String> {
    let fields = item.as_object().ok_or("an item must be an object, with `sku` and `quantity`")?;
    if let Some(name) = fields.keys().find(|name| !FIELDS.contains(&name.as_str())) {
        let nearest = text::nearest(name, FIELDS).unwrap_or_default();
        return Err(format!(
            "there is no field `{}`; did you mean `{nearest}`?",
            String::from_iter(name.chars().take(40))
        ));
    }
    let text = |name: &str| match &item[name] {
        Value::Null => Ok(None),
        Value::String(text) => Ok(Some(text.clone())),
        Value::Number(number) => Ok(Some(number.to_string())),
        _ => Err(format!("`{name}` must be a text or a number")),
    };
    let count = |name: &str, most: u64| {
        let count = |text: String| {
            let whole = text
                .strip_suffix(".0")
                .unwrap_or(&text)
                .parse()
                .ok()
                .filter(|count| *count <= most);
            whole.ok_or_else(|| format!("`{name}` must be a whole number from 0 to {most}, with no separators; send 0 for less than nothing"))
        };
        text(name)?.map(count).transpose()
    };
    let (sku, item_id) =
        (text("sku")?.filter(|it| !it.is_empty()), text("item_id")?.filter(|it| !it.is_empty()));
    if sku.is_none() && item_id.is_none() {
        return Err("`sku` or `item_id` is needed".to_owned());
    } else if sku.as_ref().is_some_and(|sku| {
        sku.chars().count() > MAX_SKU || sku.contains(char::is_control) || sku.trim() != sku
    }) {
        return Err(format!(
            "`sku` must have at most {MAX_SKU} characters, no control character, and no space at either end"
        ));
    } else if item_id.as_ref().is_some_and(|id| !is_item_id(id)) {
        return Err(
            "`item_id` must be a listing's id with all its digits, such as 286410077121".to_owned()
        );
    }
    Ok(StockEntry {
        sku,
        item_id,
        quantity: count("quantity", MAX_QUANTITY)?.ok_or("`quantity` is needed")?,
        sold_total: count("sold_total", i64::MAX as u64)?,
        or_end: match item["or_end"] {
            Value::Null => false,
            Value::Bool(flag) => flag,
            _ => return Err("`or_end` must be true or false".to_owned()),
        },
    })
}
