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
    /// Child elements, by the position of their type in the schema.
    Complex(usize),
}

#[derive(Clone, Copy)]
pub struct Slot {
    pub shape: Shape,
    pub repeats: bool,
}

pub const UNLISTED: Slot = Slot { shape: Shape::Text, repeats: false };

pub type Slots = HashMap<&'static str, Slot>;

pub static SCHEMA: LazyLock<Schema> = LazyLock::new(Schema::read);

#[derive(Default)]
pub struct Schema {
    positions: HashMap<&'static str, usize>,
    types: Vec<Slots>,
}

impl Schema {
    fn read() -> Self {
        let mut schema = Self::default();
        for row in include_str!("shapes.tsv").lines().filter(|row| !row.starts_with('#')) {
            if let [parent, element, shape, occurs] = row.split('\t').collect::<Vec<_>>()[..] {
                let shape = match shape {
                    "text" => Shape::Text,
                    "boolean" => Shape::Boolean,
                    "count" => Shape::Count,
                    "valued" => Shape::Valued,
                    name => Shape::Complex(schema.add_type(name)),
                };
                let parent = schema.add_type(parent);
                schema.types[parent].insert(element, Slot { shape, repeats: occurs == "many" });
            }
        }
        schema
    }

    fn add_type(&mut self, name: &'static str) -> usize {
        *self.positions.entry(name).or_insert_with(|| {
            self.types.push(Slots::default());
            self.types.len() - 1
        })
    }

    pub fn named(&self, name: &str) -> Option<&Slots> {
        self.at(*self.positions.get(name)?)
    }

    pub fn at(&self, position: usize) -> Option<&Slots> {
        self.types.get(position)
    }
}
