//! Text from outside: decoding it, showing it safely, and guessing what a typing error meant.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// The log's target for a line that the commands show too.
pub const NOTICE: &str = "baygate::notice";

/// Bytes that are not text in the encoding that they claim.
#[derive(Debug, thiserror::Error)]
#[error("the bytes are not valid {0}")]
pub struct Undecodable(&'static str);

/// Decodes by the byte-order mark, else as `declared`, else as UTF-8. Never replaces a character.
pub fn decode<'a>(
    bytes: &'a [u8],
    declared: Option<&'static Encoding>,
) -> Result<Cow<'a, str>, Undecodable> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| match bytes {
        // All our formats begin in ASCII, which betrays UTF-16 even without a mark.
        [1..=127, 0, ..] => (UTF_16LE, 0),
        [0, 1..=127, ..] => (UTF_16BE, 0),
        // A declaration that was readable as ASCII cannot be right about UTF-16.
        _ => (declared.map_or(UTF_8, Encoding::output_encoding), 0),
    });
    encoding
        .decode_without_bom_handling_and_without_replacement(&bytes[mark..])
        .ok_or(Undecodable(encoding.name()))
}

/// Escapes whatever could move a terminal's cursor, break a log line or reorder the text around it.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unprintable(c) {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown
}

/// Like [`printable`], for a text that is shown on lines of its own.
pub fn printable_lines(text: &str) -> String {
    text.lines().map(|line| printable(&line.replace('\t', "    "))).collect::<Vec<_>>().join("\n")
}

/// The same JSON, with escapes for what [`printable`] escapes and JSON allows bare.
pub fn printable_json(json: &str) -> Cow<'_, str> {
    let is_bare = |c: char| c >= '\x7f' && is_unprintable(c);
    if is_surely_printable(json.as_bytes()) {
        return json.into();
    }
    let mut shown = String::with_capacity(json.len());
    for part in json.split_inclusive(is_bare) {
        match part.chars().next_back().filter(|&c| is_bare(c)) {
            Some(c) => {
                shown += &format!("{}\\u{:04x}", &part[..part.len() - c.len_utf8()], u32::from(c))
            }
            None => shown += part,
        }
    }
    shown.into()
}

/// Whether JSON lacks the first byte of every character that [`printable_json`] escapes.
pub fn is_surely_printable(json: &[u8]) -> bool {
    memchr::memchr3(0x7f, 0xc2, 0xe2, json).is_none()
}

pub fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Without the white space and the quotes, straight or smart, that come with pasted text.
pub fn unquoted(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || "\"'‘’‚“”„«»\u{200b}\u{feff}".contains(c))
}

/// Puts stars for each secret.
pub fn masked<'a>(text: &str, secrets: impl IntoIterator<Item = &'a str>) -> String {
    let secrets = secrets.into_iter().filter(|secret| !secret.is_empty());
    secrets.fold(text.to_owned(), |text, secret| text.replace(secret, "***"))
}

/// The candidate that differs least from `typed`.
pub fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed = typed.to_lowercase();
    known
        .into_iter()
        .min_by_key(|candidate| strsim::damerau_levenshtein(&typed, &candidate.to_lowercase()))
}

/// An error with all its causes, as one line.
pub fn causes(error: &dyn std::error::Error) -> String {
    let mut line = error.to_string();
    for cause in std::iter::successors(error.source(), |error| error.source()) {
        let cause = cause.to_string();
        if !line.contains(&cause) {
            line = format!("{line}: {cause}");
        }
    }
    printable(&line)
}

/// A tracking number without white space and hyphens, of whatever kind a word processor has made them.
pub fn compact(text: &str) -> String {
    text.replace(
        |c: char| {
            c.is_whitespace()
                || matches!(
                    c,
                    '-' | '\u{ad}' | '\u{200b}' | '\u{2010}'..='\u{2015}' | '\u{2212}' | '\u{feff}'
                )
        },
        "",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn utf16_is_read_with_and_without_a_mark() {
        for bytes in [&b"\xff\xfea\0\xe4\0"[..], b"a\0\xe4\0", b"\0a\0\xe4"] {
            assert_eq!(decode(bytes, None).unwrap(), "aä");
        }
    }

    #[test]
    fn a_legacy_encoding_is_never_guessed() {
        let error = decode(b"K\xf6ln", None).unwrap_err();
        assert_eq!(error.to_string(), "the bytes are not valid UTF-8");
    }

    #[test]
    fn escapes_and_line_breaks_do_not_reach_a_terminal() {
        assert_eq!(printable("ä\x1b[2J\n\u{9b}\u{202e}"), r"ä\u{1b}[2J\n\u{9b}\u{202e}");
    }
}
