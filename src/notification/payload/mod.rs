//! Trading XML as JSON, shaped by eBay's schema so that a consumer meets the same shape every time.
//!
//! No JSON tree is built. A [`Node`] is a view of the XML, which can be read and written as if it were one.

pub mod field;
mod shapes;
mod writer;

use self::shapes::{SCHEMA, Shape, Slot, Slots, UNLISTED};
pub use self::writer::write_event;
use crate::notification::document::{json, xml::Element};

/// The largest integer that every JSON reader keeps exact.
const MAX_EXACT: u64 = (1 << 53) - 1;

#[derive(Clone, Copy)]
pub enum Node<'a> {
    Text(&'a str),
    Boolean(bool),
    /// The digits of an integer.
    Count(&'a str),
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
            Shape::Count if is_exact(trimmed) => Self::Count(trimmed),
            _ => Self::Text(&element.text),
        }
    }

    pub fn to_json(self) -> Vec<u8> {
        let mut json = Vec::new();
        writer::write_node(self, &mut json);
        json
    }

    pub fn to_value(self) -> serde_json::Value {
        // What has just been written can be read.
        json::parse_own(&self.to_json()).unwrap_or_default()
    }
}

/// Whether it is an integer that JSON would write just so.
fn is_exact(text: &str) -> bool {
    let digits = text.strip_prefix('-').unwrap_or(text);
    let is_shortest = text == "0" || !digits.starts_with(['0', '+']);
    is_shortest && digits.parse().is_ok_and(|it: u64| it <= MAX_EXACT)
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

/// The first with this name, or else the first with this name in another letter case.
#[inline]
fn best_match<'a, T>(named: impl Iterator<Item = (&'a str, T)>, name: &str) -> Option<T> {
    let mut similar = None;
    for (key, item) in named {
        // Most names are told apart by their length.
        if key.len() == name.len() && key.eq_ignore_ascii_case(name) {
            if key == name {
                return Some(item);
            }
            similar.get_or_insert(item);
        }
    }
    similar
}

impl<'a> Member<'a> {
    fn of_child(child: &'a Element, slots: Option<&'static Slots>) -> Self {
        Self { name: child.name, content: Content::Child(child, slots) }
    }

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
        let children = element.children.iter().map(move |child| Member::of_child(child, slots));
        own.into_iter().chain(attributes).chain(children)
    }

    /// The best match for this name.
    pub fn member(self, name: &str) -> Option<Member<'a>> {
        // Most objects have nothing but children.
        if !self.has_text && self.element.attributes.is_empty() {
            let children = self.element.children.iter().map(|child| (child.name, child));
            return best_match(children, name).map(|child| Member::of_child(child, self.slots));
        }
        best_match(self.members().map(|member| (member.name, member)), name)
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

#[cfg(test)]
mod tests;
#[cfg(test)]
pub mod tree;
