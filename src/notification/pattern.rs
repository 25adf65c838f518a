//! AMQP topic patterns, in which `*` stands for one word and `#` for any number.

use std::{fmt, str::FromStr};

use crate::{notification::catalogue, text};

/// A pattern that matches at least one event type.
#[derive(Clone, Debug)]
pub struct Pattern {
    text: String,
    kinds: Vec<&'static str>,
}

impl Pattern {
    /// The types that it matches.
    pub fn kinds(&self) -> &[&'static str] {
        &self.kinds
    }
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let pattern: Vec<_> = text.split('.').collect();
        let kinds: Vec<_> = catalogue::kinds().filter(|kind| matches(&pattern, kind)).collect();
        if kinds.is_empty() || text.len() > 255 {
            let nearest = text::nearest(text, catalogue::kinds()).unwrap_or_default();
            return Err(format!(
                "matches no event type; the nearest is `{nearest}`. `*` stands for one word and \
                 `#` for any number, as in `ebay.order.#`"
            ));
        }
        Ok(Self { text: text.to_owned(), kinds })
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

fn matches(pattern: &[&str], kind: &str) -> bool {
    let words: Vec<_> = kind.split('.').collect();
    // Bit n is set when the pattern so far can stand for the first n words.
    let reached = pattern.iter().fold(1_u32, |reached, &part| {
        let each = (0..=words.len()).filter(|n| reached >> n & 1 == 1);
        each.fold(0, |next, n| match words.get(n) {
            _ if part == "#" => next | u32::MAX << n,
            Some(&word) if part == "*" || part == word => next | 2 << n,
            _ => next,
        })
    });
    reached >> words.len() & 1 == 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_is_one_word_and_a_hash_any_number() {
        let fits =
            |pattern: &str| matches(&pattern.split('.').collect::<Vec<_>>(), "ebay.order.created");
        for pattern in ["#", "ebay.#", "*.*.created", "#.order.#", "ebay.order.created.#"] {
            assert!(fits(pattern), "{pattern}");
        }
        for pattern in ["", "*", "ebay.*", "ebay.order", "ebay.order.created.*", "ebay.ord*.#"] {
            assert!(!fits(pattern), "{pattern}");
        }
    }
}
