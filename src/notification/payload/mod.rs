//! Trading XML as JSON, shaped by eBay's schema so that a consumer meets the same shape every time.
//!
//! No JSON tree is built. A [`Node`] is a view of the XML, which can be read and serialized as if it were one.

pub mod field;
mod shapes;

use foldhash::{HashMap, HashMapExt};
use serde::{Serialize, Serializer, ser::SerializeMap};

use self::shapes::{SCHEMA, Shape, Slot, Slots, UNLISTED};
use crate::{event::Event, notification::document::xml::Element};

/// The largest integer that every JSON reader keeps exact.
const MAX_EXACT: u64 = (1 << 53) - 1;
/// Among this many members, a name is found sooner without hashing.
const FEW: usize = 24;

#[derive(Clone, Copy)]
pub enum Node<'a> {
    Text(&'a str),
    Boolean(bool),
    /// With the text that spells it.
    Count(i64, &'a str),
    Object(Object<'a>),
}

/// Its members are the element's text as `value`, then its attributes, then its children. Those with one
/// name make an array, whatever the schema says, so nothing is lost.
#[derive(Clone, Copy)]
pub struct Object<'a> {
    element: &'a Element<'a>,
    slots: Option<&'static Slots>,
    has_text: bool,
}

impl<'a> Node<'a> {
    /// The content of a payload root.
    pub fn of_root(root: &'a Element) -> Self {
        Self::of_type(root, &format!("{}Type", root.name))
    }

    /// The content of an element whose type in the Trading schema is known.
    pub fn of_type(element: &'a Element, name: &str) -> Self {
        let has_text = !element.text.trim_ascii().is_empty();
        Self::Object(Object { element, slots: SCHEMA.named(name), has_text })
    }

    fn new(element: &'a Element, shape: Shape) -> Self {
        let is_leaf = element.children.is_empty();
        let is_plain = is_leaf && element.attributes.is_empty();
        let trimmed = element.text.trim_ascii();
        match shape {
            Shape::Complex(position) if !is_plain || trimmed.is_empty() => Self::Object(Object {
                element,
                slots: SCHEMA.at(position),
                has_text: !trimmed.is_empty(),
            }),
            _ if !is_plain || matches!(shape, Shape::Valued) => Self::Object(Object {
                element,
                slots: None,
                has_text: is_leaf || !trimmed.is_empty(),
            }),
            Shape::Boolean if matches!(trimmed, "true" | "1") => Self::Boolean(true),
            Shape::Boolean if matches!(trimmed, "false" | "0") => Self::Boolean(false),
            Shape::Count if let Some(count) = exact(trimmed) => Self::Count(count, trimmed),
            _ => Self::Text(&element.text),
        }
    }

    pub fn to_value(self) -> serde_json::Value {
        // Only a key that is no string could fail.
        serde_json::to_value(self).unwrap_or_default()
    }
}

/// The JSON of an event, with `xml` as its payload if there is any.
pub fn write_event(event: &Event, xml: Option<Node>) -> serde_json::Result<Vec<u8>> {
    let mut json = Vec::with_capacity(if xml.is_some() { 8 << 10 } else { 1 << 10 });
    serde_json::to_writer(&mut json, event)?;
    if let Some(payload) = xml {
        // `data` is an event's last member, and `payload` is the last of `data`.
        json.truncate(json.len() - "}}".len());
        json.extend(br#","payload":"#);
        serde_json::to_writer(&mut json, &payload)?;
        json.extend(b"}}");
    }
    Ok(json)
}

/// The integer that is written just so.
fn exact(text: &str) -> Option<i64> {
    let number: i64 = text.parse().ok()?;
    (number.unsigned_abs() <= MAX_EXACT && number.to_string() == text).then_some(number)
}

/// One text, attribute or child of an object.
#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub name: &'a str,
    content: Content<'a>,
}

#[derive(Clone, Copy)]
enum Content<'a> {
    Text(&'a str),
    /// With the slots of its parent.
    Child(&'a Element<'a>, Option<&'static Slots>),
}

impl<'a> Member<'a> {
    pub fn node(self) -> Node<'a> {
        self.shaped().0
    }

    /// Whether it has neither attributes nor children.
    pub fn is_plain(self) -> bool {
        !matches!(self.content, Content::Child(child, _) if !child.attributes.is_empty() || !child.children.is_empty())
    }

    /// Also says whether the schema lets it repeat.
    fn shaped(self) -> (Node<'a>, bool) {
        match self.content {
            Content::Text(text) => (Node::Text(text), false),
            Content::Child(child, slots) => {
                let Slot { shape, repeats } =
                    slots.and_then(|it| it.get(child.name)).copied().unwrap_or(UNLISTED);
                (Node::new(child, shape), repeats)
            }
        }
    }
}

impl<'a> Object<'a> {
    pub fn members(self) -> impl DoubleEndedIterator<Item = Member<'a>> + Clone {
        let Self { element, slots, has_text } = self;
        let text = |name, text| Member { name, content: Content::Text(text) };
        let own = has_text.then(|| text("value", &*element.text));
        let attributes = element.attributes.iter().map(move |(name, value)| text(name, value));
        let children = element
            .children
            .iter()
            .map(move |child| Member { name: child.name, content: Content::Child(child, slots) });
        own.into_iter().chain(attributes).chain(children)
    }

    /// The first member with this name, or else with this name in another letter case.
    pub fn member(self, name: &[u8]) -> Option<Member<'a>> {
        let mut similar = None;
        let same = self.members().find(|member| {
            let key = member.name.as_bytes();
            if key.len() != name.len() {
                return false;
            } else if similar.is_none() && key != name && key.eq_ignore_ascii_case(name) {
                similar = Some(*member);
            }
            key == name
        });
        same.or(similar)
    }

    /// The member with this name, if it is a single text.
    pub fn text(self, name: &str) -> Option<&'a str> {
        let mut named = self.members().filter(|it| it.name == name);
        match (named.next()?.shaped(), named.next()) {
            ((Node::Text(text), false), None) => Some(text),
            _ => None,
        }
    }
}

impl Serialize for Node<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self::Text(text) => serializer.serialize_str(text),
            Self::Boolean(value) => serializer.serialize_bool(value),
            Self::Count(count, _) => serializer.serialize_i64(count),
            Self::Object(object) => object.serialize(serializer),
        }
    }
}

impl Serialize for Object<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        // For each name, its first member and the nodes of its later ones.
        let room = self.members().size_hint().0;
        let mut keys = Vec::<(Member, Vec<Node>)>::with_capacity(room);
        let mut positions = (room > FEW).then(|| HashMap::with_capacity(room));
        self.members().for_each(|member| {
            let position = match &mut positions {
                Some(positions) => *positions.entry(member.name).or_insert(keys.len()),
                None => keys.iter().take_while(|(first, _)| first.name != member.name).count(),
            };
            match keys.get_mut(position) {
                Some((_, later)) => later.push(member.node()),
                None => keys.push((member, Vec::new())),
            }
        });
        let mut map = serializer.serialize_map(Some(keys.len()))?;
        for (first, mut nodes) in keys {
            match first.shaped() {
                (node, false) if nodes.is_empty() => map.serialize_entry(first.name, &node)?,
                (node, _) => {
                    nodes.insert(0, node);
                    map.serialize_entry(first.name, &nodes)?;
                }
            }
        }
        map.end()
    }
}

#[cfg(test)]
mod tests;
#[cfg(test)]
pub mod tree;
