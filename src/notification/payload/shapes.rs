//! What the Trading schema says of each element, from `shapes.tsv`.

use std::sync::LazyLock;

use foldhash::HashMap;

#[derive(Clone, Copy)]
pub enum Shape {
    Text,
    Boolean,
    Count,
    /// Text that can have attributes.
    Valued,
    /// Child elements, by the name of their type.
    Complex(&'static str),
}

#[derive(Clone, Copy)]
pub struct Slot {
    pub shape: Shape,
    pub repeats: bool,
}

pub const UNLISTED: Slot = Slot { shape: Shape::Text, repeats: false };

pub type Slots = HashMap<&'static str, Slot>;

pub static TYPES: LazyLock<HashMap<&'static str, Slots>> = LazyLock::new(|| {
    let mut types = HashMap::<_, Slots>::default();
    let rows = include_str!("shapes.tsv").lines();
    for row in rows.filter(|row| !row.starts_with('#')) {
        if let [parent, element, shape, occurs] = row.split('\t').collect::<Vec<_>>()[..] {
            let shape = match shape {
                "text" => Shape::Text,
                "boolean" => Shape::Boolean,
                "count" => Shape::Count,
                "valued" => Shape::Valued,
                name => Shape::Complex(name),
            };
            let repeats = occurs == "many";
            let slots = types.entry(parent).or_default();
            slots.insert(element, Slot { shape, repeats });
        }
    }
    types
});
