//! A shortcut for the plainest tags, which nearly all of eBay's are. The full reader takes several times
//! as long for one. What is not recognised here is left to it, and so is every error.

/// The name has no prefix, and no text needs a change.
pub enum Tag<'a> {
    /// With `text`, the whole element: `<Name>text</Name>`.
    Start {
        name: &'a str,
        attribute: Option<(&'a str, &'a str)>,
        text: Option<&'a str>,
    },
    End(&'a str),
}

/// The tag that follows the white space at the start of `source`, and what follows the tag.
pub fn tag(source: &str) -> Option<(Tag<'_>, &str)> {
    let (_, rest) = split_after(source, &SPACE)?;
    let rest = skip(rest, b'<')?;
    if let Some(rest) = skip(rest, b'/') {
        let (name, rest) = name(rest)?;
        return Some((Tag::End(name), skip(rest, b'>')?));
    }
    let (name, mut rest) = name(rest)?;
    let mut attribute = None;
    if let Some(after_space) = skip(rest, b' ') {
        let (key, after_key) = self::name(after_space).filter(|(key, _)| *key != "xmlns")?;
        let (value, after_value) = split_after(skip(skip(after_key, b'=')?, b'"')?, &NAME)?;
        (attribute, rest) = (Some((key, value)), skip(after_value, b'"')?);
    }
    let rest = skip(rest, b'>')?;
    Some(match text_of(name, rest) {
        Some((text, rest)) => (Tag::Start { name, attribute, text: Some(text) }, rest),
        None => (Tag::Start { name, attribute, text: None }, rest),
    })
}

/// The text up to the end tag of `name`, and what follows that tag.
fn text_of<'a>(name: &str, source: &'a str) -> Option<(&'a str, &'a str)> {
    let length = memchr::memchr3(b'<', b'&', b'\r', source.as_bytes())?;
    let (text, rest) = source.split_at_checked(length)?;
    let rest = skip(skip(rest, b'<')?, b'/')?.strip_prefix(name)?;
    Some((text, skip(rest, b'>')?))
}

#[inline(always)]
fn name(source: &str) -> Option<(&str, &str)> {
    split_after(source, &NAME).filter(|(name, _)| !name.is_empty())
}

#[inline(always)]
fn skip(source: &str, byte: u8) -> Option<&str> {
    source.get(1..).filter(|_| source.as_bytes().first() == Some(&byte))
}

#[inline(always)]
fn split_after<'a>(source: &'a str, set: &ByteSet) -> Option<(&'a str, &'a str)> {
    source.split_at_checked(source.bytes().position(|byte| !set[usize::from(byte)])?)
}

type ByteSet = [bool; 256];

const SPACE: ByteSet = byte_set(b" \t\r\n");
const NAME: ByteSet = byte_set(b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789");

const fn byte_set(mut bytes: &[u8]) -> ByteSet {
    let mut set = [false; 256];
    while let [byte, rest @ ..] = bytes {
        (set[*byte as usize], bytes) = (true, rest);
    }
    set
}
