//! The payload as a JSON tree, built in the plainest way. These are the bytes that have been released, so
//! the tests hold [`Node`](super::Node) against it.

use serde_json::{Map, Value, map::Entry};

use super::{MAX_EXACT, shapes::*};
use crate::notification::document::xml::Element;

/// The content of a payload root.
pub fn of_root(root: &Element) -> Value {
    of_type(root, &format!("{}Type", root.name))
}

/// The content of an element whose type in the Trading schema is known.
pub fn of_type(element: &Element, name: &str) -> Value {
    object(element, SCHEMA.named(name), element.text.trim_ascii().is_empty())
}

fn value(element: &Element, shape: Shape) -> Value {
    let is_leaf = element.children.is_empty();
    let is_plain = is_leaf && element.attributes.is_empty();
    let trimmed = element.text.trim_ascii();
    match shape {
        Shape::Complex(position) if !is_plain || trimmed.is_empty() => {
            object(element, SCHEMA.at(position), trimmed.is_empty())
        }
        Shape::Valued => object(element, None, !is_leaf && trimmed.is_empty()),
        _ if !is_plain => object(element, None, !is_leaf && trimmed.is_empty()),
        Shape::Boolean if matches!(trimmed, "true" | "1") => true.into(),
        Shape::Boolean if matches!(trimmed, "false" | "0") => false.into(),
        Shape::Count if let Some(count) = exact(trimmed) => count.into(),
        _ => (*element.text).into(),
    }
}

fn object(element: &Element, slots: Option<&Slots>, textless: bool) -> Value {
    let mut map = Map::with_capacity(element.attributes.len() + element.children.len() + 1);
    if !textless {
        map.insert("value".to_owned(), (*element.text).into());
    }
    for (name, text) in &element.attributes {
        add(&mut map, name, (**text).into(), false);
    }
    for child in &element.children {
        let slot = slots.and_then(|slots| slots.get(child.name));
        let Slot { shape, repeats } = slot.copied().unwrap_or(UNLISTED);
        add(&mut map, child.name, value(child, shape), repeats);
    }
    map.into()
}

/// A name that comes twice becomes an array, whatever the schema says, so nothing is lost.
fn add(map: &mut Map<String, Value>, name: &str, value: Value, repeats: bool) {
    match map.entry(name) {
        Entry::Vacant(entry) => {
            entry.insert(if repeats { vec![value].into() } else { value });
        }
        Entry::Occupied(entry) => match entry.into_mut() {
            Value::Array(values) => values.push(value),
            first => *first = vec![first.take(), value].into(),
        },
    }
}

/// The integer that is written just so.
fn exact(text: &str) -> Option<i64> {
    let number: i64 = text.parse().ok()?;
    (number.unsigned_abs() <= MAX_EXACT && number.to_string() == text).then_some(number)
}
