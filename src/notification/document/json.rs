//! JSON into a [`Value`], with numbers' digits and the order of keys kept.

use serde_json::Value;

use super::Bounds;
use crate::{
    notification::refusal::{Reason, Refusal},
    text,
};

pub fn parse(bytes: &[u8], bounds: Bounds) -> Result<Value, Refusal> {
    let text = text::decode(bytes, None).map_err(|error| Reason::BadEncoding.because(error))?;
    measure(text.as_bytes(), bounds)?;
    serde_json::from_str(&text).or_else(|_| serde_json::from_str(&mend_surrogates(&text))).map_err(
        |error| {
            let (line, column) = (error.line(), error.column());
            Reason::Malformed.because(format_args!("bad JSON at line {line}, column {column}"))
        },
    )
}

/// Reads a stored event. Arrays can make it twice as deep as the XML that it came from.
pub fn parse_own(bytes: &[u8]) -> serde_json::Result<Value> {
    let mut reader = serde_json::Deserializer::from_slice(bytes);
    reader.disable_recursion_limit();
    serde::Deserialize::deserialize(&mut reader)
}

/// Applies the bounds before any value is built.
fn measure(json: &[u8], bounds: Bounds) -> Result<(), Reason> {
    let (mut depth, mut values) = (0_usize, 0);
    let mut bytes = json.iter();
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => {
                while bytes.find(|byte| matches!(byte, b'"' | b'\\')) == Some(&b'\\') {
                    bytes.next();
                }
            }
            b'{' | b'[' => (depth, values) = (depth + 1, values + 1),
            b'}' | b']' => depth = depth.saturating_sub(1),
            b',' => values += 1,
            _ => {}
        }
        if depth > bounds.depth {
            return Err(Reason::TooDeep);
        }
        if values > bounds.elements {
            return Err(Reason::TooManyElements);
        }
    }
    Ok(())
}

/// Replaces the escape of half a surrogate pair, which JSON's grammar allows and serde_json does
/// not. A sender that cuts a message in the middle of an emoji writes one.
fn mend_surrogates(json: &str) -> String {
    let unit = |text: &str| u16::from_str_radix(text.strip_prefix("\\u")?.get(..4)?, 16).ok();
    let mut mended = String::with_capacity(json.len());
    let mut rest = json;
    while let Some(at) = rest.find('\\') {
        let (before, escape) = rest.split_at(at);
        let (length, whole) = match (unit(escape), escape.get(6..).and_then(unit)) {
            (Some(0xD800..=0xDBFF), Some(0xDC00..=0xDFFF)) => (12, true),
            (Some(0xD800..=0xDFFF), _) => (6, false),
            _ if escape.starts_with("\\\\") => (2, true),
            _ => (1, true),
        };
        mended.push_str(before);
        mended.push_str(if whole { &escape[..length] } else { "\\ufffd" });
        rest = &escape[length..];
    }
    mended + rest
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(json: &str) -> Result<Value, Reason> {
        let bounds = Bounds { depth: 2, elements: 4 };
        parse(json.as_bytes(), bounds).map_err(|refusal| refusal.reason)
    }

    #[test]
    fn bounds_count_structure_and_not_text() {
        assert!(read(r#"[["[[\"[,,,,\\"]]"#).is_ok());
        assert_eq!(read("[[[]]]"), Err(Reason::TooDeep));
        assert!(read("[1,2,3,4]").is_ok());
        assert_eq!(read("[1,2,3,4,5]"), Err(Reason::TooManyElements));
    }

    #[test]
    fn half_an_emoji_costs_one_character() {
        let value = read(r#""\ud83d\ude00 \\ud83d \ud83d""#).unwrap();
        assert_eq!(value, "😀 \\ud83d \u{fffd}");
    }
}
