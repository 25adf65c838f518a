//! XML into a tree that borrows from the text, with namespaces resolved and references replaced.

use std::{borrow::Cow, io::BufRead};

use encoding_rs::Encoding;
use quick_xml::{
    Reader, XmlVersion,
    escape::resolve_xml_entity,
    events::{BytesStart, Event},
    name::{NamespaceResolver, QName, ResolveResult},
};

use super::Bounds;
use crate::{
    notification::refusal::{Reason, Refusal},
    text,
};

pub const SOAP_NAMESPACE: &str = "http://schemas.xmlsoap.org/soap/envelope/";
pub const EBAY_NAMESPACE: &str = "urn:ebay:apis:eBLBaseComponents";

/// The namespaces that matter here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Namespace {
    None,
    Soap,
    Ebay,
    Other,
}

impl Namespace {
    /// `None` for a prefix that is not declared.
    fn of(resolved: &ResolveResult) -> Option<Self> {
        match resolved {
            ResolveResult::Unbound => Some(Self::None),
            ResolveResult::Bound(uri) if uri.0 == EBAY_NAMESPACE => Some(Self::Ebay),
            ResolveResult::Bound(uri) if uri.0 == SOAP_NAMESPACE => Some(Self::Soap),
            ResolveResult::Bound(_) => Some(Self::Other),
            ResolveResult::Unknown(_) => None,
        }
    }
}

#[derive(Debug)]
pub struct Element<'a> {
    pub namespace: Namespace,
    /// The local name.
    pub name: &'a str,
    /// By local name, without namespace declarations.
    pub attributes: Vec<(String, String)>,
    /// The element's own text. Between child elements, mere white space counts as none.
    pub text: Cow<'a, str>,
    pub children: Vec<Element<'a>>,
}

impl<'a> Element<'a> {
    /// The children with this local name.
    pub fn all(&self, name: &str) -> impl Iterator<Item = &Element<'a>> {
        self.children.iter().filter(move |child| child.name == name)
    }

    /// The first child's trimmed text, unless it is empty.
    pub fn text_of(&self, name: &str) -> Option<&str> {
        let text = self.all(name).next()?.text.trim();
        (!text.is_empty()).then_some(text)
    }

    fn append(&mut self, text: Cow<'a, str>) {
        if self.text.is_empty() {
            self.text = text;
        } else {
            self.text.to_mut().push_str(&text);
        }
    }
}

/// An element whose end tag has not come yet.
struct Open<'a> {
    element: Element<'a>,
    /// Where its children begin among those of all open elements.
    first_child: usize,
}

impl Open<'_> {
    /// Whether white space that is followed by `next` only lays out this element's children.
    fn is_indented(&self, next: &str, children: usize) -> bool {
        let has_no_text = self.element.text.is_empty();
        match next.as_bytes() {
            [b'<', b'!' | b'?', ..] | [] => false,
            [b'<', b'/', ..] => has_no_text && children > self.first_child,
            [first, ..] => has_no_text && *first == b'<',
        }
    }
}

/// Decodes by the byte-order mark, else by the XML declaration, else as UTF-8. Where that fails and
/// nothing was declared, the `charset` of the Content-Type gets its turn.
pub fn decode<'a>(bytes: &'a [u8], content_type: Option<&str>) -> Result<Cow<'a, str>, Refusal> {
    let start = String::from_utf8_lossy(&bytes[..bytes.len().min(256)]);
    let declaration = start.trim_start().strip_prefix("<?xml");
    let declared = declaration
        .and_then(|rest| rest.split("?>").next())
        .and_then(|declaration| encoding_after("encoding", declaration));
    text::decode(bytes, declared)
        .or_else(|error| match declared {
            None => text::decode(bytes, encoding_after("charset", content_type.unwrap_or(""))),
            Some(_) => Err(error),
        })
        .map_err(|error| Reason::BadEncoding.because(error))
}

fn encoding_after(parameter: &str, text: &str) -> Option<&'static Encoding> {
    let text = text.to_ascii_lowercase();
    let (_, rest) = text.split_once(parameter)?;
    let mut words = rest.split(['=', '"', '\'', ';', ' ', '\t', '\r', '\n']);
    Encoding::for_label(words.find(|word| !word.is_empty())?.as_bytes())
}

/// Reads a whole document. No entity is ever expanded but XML's own five.
pub fn parse(document: &str, bounds: Bounds) -> Result<Element<'_>, Refusal> {
    parse_with(document, bounds, plain_leaf)
}

/// The name and the text of `<Name>text</Name>` at the start of `source`, and the bytes up to its end.
type Leaf<'a> = (&'a str, &'a str, usize);

/// Four of five elements are as plain as this, and the full reader takes several times as long for one.
fn plain_leaf(source: &str) -> Option<Leaf<'_>> {
    let indent = source.bytes().position(|byte| !matches!(byte, b' ' | b'\t' | b'\r' | b'\n'))?;
    let tag = source.get(indent..)?.strip_prefix('<')?;
    let (name, rest) =
        tag.split_at_checked(tag.bytes().position(|byte| !byte.is_ascii_alphanumeric())?)?;
    let rest = rest.strip_prefix('>').filter(|_| !name.is_empty())?;
    let (text, rest) =
        rest.split_at_checked(rest.bytes().position(|byte| matches!(byte, b'<' | b'&' | b'\r'))?)?;
    let rest = rest.strip_prefix("</")?.strip_prefix(name)?.strip_prefix('>')?;
    Some((name, text, source.len() - rest.len()))
}

fn parse_with(
    document: &str,
    bounds: Bounds,
    shortcut: impl Fn(&str) -> Option<Leaf<'_>>,
) -> Result<Element<'_>, Refusal> {
    // quick-xml would skip a byte-order mark without counting it, and so shift every position.
    let document = document.trim_start_matches('\u{feff}');
    let (mut reader, mut namespaces) = (Reader::from_str(document), NamespaceResolver::default());
    reader.config_mut().expand_empty_elements = true;
    // The children of all open elements share one list, so that each element's own is allocated once.
    let (mut open, mut children) = (Vec::<Open>::new(), Vec::with_capacity(128));
    let mut root = None;
    let mut elements = 0;
    let mut high_surrogate: Option<u32> = None;
    // Whether the reader is between two tags, and has no event left over from the first.
    let mut is_after_tag = false;
    loop {
        let mut at = usize::try_from(reader.buffer_position()).unwrap_or(usize::MAX);
        if std::mem::take(&mut is_after_tag)
            && open.len() < bounds.depth
            && open.last().is_some_and(|parent| parent.element.text.is_empty())
            && let Some(namespace) = Namespace::of(&namespaces.resolve_element(QName("a")).0)
        {
            while elements < bounds.elements
                && let Some((name, text, length)) = document.get(at..).and_then(&shortcut)
            {
                children.push(Element {
                    namespace,
                    name,
                    attributes: Vec::new(),
                    text: text.into(),
                    children: Vec::new(),
                });
                reader.stream().consume(length);
                (at, elements) = (at + length, elements + 1);
            }
        }
        let malformed = |what: &str| {
            let lines = document.bytes().take(at).filter(|&byte| byte == b'\n');
            Reason::Malformed.because(format_args!("{what} in line {}", lines.count() + 1))
        };
        let next = document.get(at..).unwrap_or_default().trim_ascii_start();
        // Half of all events would be indentation.
        reader.config_mut().trim_text_start =
            open.last().is_some_and(|it| it.is_indented(next, children.len()));
        let event = reader.read_event();
        let pending = high_surrogate.take();
        let text = match event.as_ref().map_err(|_| malformed("bad XML"))? {
            Event::Start(_) if root.is_some() => return Err(malformed("a second root")),
            Event::Start(_) if open.len() == bounds.depth => return Err(Reason::TooDeep.into()),
            Event::Start(tag) => {
                namespaces.push(tag).map_err(|_| malformed("bad XML"))?;
                let (namespace, _) = namespaces.resolve_element(tag.name());
                is_after_tag = next.as_bytes().get(1 + tag.len()) == Some(&b'>');
                let room = bounds.elements.saturating_sub(elements);
                let element =
                    begin(tag, &namespace, next, room).ok_or_else(|| malformed("a bad tag"))?;
                elements += 1 + element.attributes.len();
                if elements > bounds.elements {
                    return Err(Reason::TooManyElements.into());
                }
                open.push(Open { element, first_child: children.len() });
                continue;
            }
            Event::End(_) => {
                let Open { mut element, first_child } =
                    open.pop().ok_or_else(|| malformed("a stray end tag"))?;
                element.children = children.drain(first_child..).collect();
                namespaces.pop();
                is_after_tag = true;
                if !element.children.is_empty() && element.text.trim_ascii().is_empty() {
                    element.text = Cow::Borrowed("");
                }

                if open.is_empty() {
                    root = Some(element);
                } else {
                    children.push(element);
                }
                continue;
            }
            Event::Text(text) => text.xml10_content(),
            Event::CData(text) => text.xml10_content(),
            Event::GeneralRef(name) => {
                match (resolve_xml_entity(name), pending, code_point(name)) {
                    (Some(text), ..) => text.into(),
                    // Some Java writers give each half of a surrogate pair its own reference.
                    (_, Some(high), Some(low @ 0xDC00..=0xDFFF)) => {
                        open.last_mut().and_then(|it| it.element.text.to_mut().pop());
                        character(0x10000 + ((high - 0xD800) << 10) + (low - 0xDC00))
                    }
                    (.., Some(code)) => {
                        high_surrogate = Some(code).filter(|it| (0xD800..0xDC00).contains(it));
                        character(code)
                    }
                    (.., None) => return Err(malformed("an unknown entity")),
                }
            }
            Event::DocType(_) => return Err(Reason::DtdForbidden.into()),
            Event::Eof => return root.ok_or_else(|| malformed("an early end")),
            Event::Comment(_) | Event::Decl(_) | Event::PI(_) | Event::Empty(_) => continue,
        };
        match open.last_mut() {
            Some(Open { element, .. }) => element.append(text),
            None if text.trim().is_empty() => {}
            None => return Err(malformed("text outside the root")),
        }
    }
}

/// `source` begins at the tag. At most `room` attributes are read, which is enough to see an excess.
fn begin<'a>(
    tag: &BytesStart,
    namespace: &ResolveResult,
    source: &'a str,
    room: usize,
) -> Option<Element<'a>> {
    let namespace = Namespace::of(namespace)?;
    // The reader lends a name only for as long as its event lives, so take it from the source.
    let end = 1 + tag.name().0.len();
    let name = source.get(end - tag.local_name().as_ref().len()..end)?;
    let mut attributes = Vec::new();
    for attribute in tag.attributes() {
        let attribute = attribute.ok()?;
        if attribute.key.as_namespace_binding().is_none() {
            let value = attribute.normalized_value(XmlVersion::Implicit1_0).ok()?;
            let name = attribute.key.local_name().as_ref().to_owned();
            attributes.push((name, value.into_owned()));
        }
        if attributes.len() >= room {
            break;
        }
    }
    is_name(name).then(|| Element {
        namespace,
        name,
        attributes,
        text: Cow::Borrowed(""),
        children: Vec::new(),
    })
}

fn is_name(name: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || byte > 127 || b"_-.".contains(&byte);
    !name.is_empty() && name.bytes().all(allowed)
}

fn code_point(reference: &str) -> Option<u32> {
    let digits = reference.strip_prefix('#')?;
    match digits.strip_prefix('x') {
        Some(hex) => u32::from_str_radix(hex, 16).ok(),
        None => digits.parse().ok(),
    }
}

fn character(code: u32) -> Cow<'static, str> {
    let character = char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER);
    character.to_string().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text_of(document: &str) -> Result<String, Reason> {
        match parse(document, Bounds::default()) {
            Ok(root) => Ok(root.text.into_owned()),
            Err(refusal) => Err(refusal.reason),
        }
    }

    #[test]
    fn text_is_joined_across_references_comments_and_cdata() {
        let document = "<a>x &amp;<!-- no --> &#228;<![CDATA[<y>]]>\r\nz</a>";
        assert_eq!(text_of(document).unwrap(), "x & ä<y>\nz");
    }

    #[test]
    fn a_surrogate_pair_of_references_is_one_character() {
        let document = "<a>&#55357;&#56832; &#xD83D;!</a>";
        assert_eq!(text_of(document).unwrap(), "😀 \u{fffd}!");
    }

    #[test]
    fn what_is_not_well_formed_is_refused() {
        let broken = [
            "",
            "<a>",
            "</a>",
            "<a></b>",
            "<a/><a/>",
            "<a/>x",
            "<p:a/>",
            "<a>&x;</a>",
            "<a>&</a>",
            "<a b/>",
            "<></>",
            r#"<a b="1" b="2"/>"#,
        ];
        for document in broken {
            assert_eq!(text_of(document), Err(Reason::Malformed), "{document}");
        }
    }

    #[test]
    fn the_shortcut_for_plain_leaves_changes_nothing() {
        let leaves = [
            "<a>x</a>",
            "<b> </b>",
            "<a></a>",
            "<a>ä\r\n</a>",
            "<a>&lt;</a>",
            "<a/>",
            "<a b='/'/>",
            "<p:a>x</p:a>",
            "<a>x</a >",
        ];
        let between =
            ["\n  ", "\r\n", "\x0c", "x", "&amp;", "<!-- -->", "<![CDATA[ ]]>", "<a>x</b>", "<"];
        let parents = [
            "<c>",
            "<c xmlns=''>",
            "<c xmlns='urn:ebay:apis:eBLBaseComponents'>",
            "<c xmlns='o' xmlns:p='p'>",
        ];
        let (mut random, mut well_formed) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let (mut document, mut depth) = (parents[3].to_owned(), 1);
            for _ in 0..random.usize(..12) {
                let (choices, step): (&[_], _) = match random.u8(..8) {
                    0 => (&parents, 1),
                    1 if depth > 1 => (&["</c>"], -1),
                    2 | 3 => (&between, 0),
                    _ => (&leaves, 0),
                };
                document += random.choice(choices).unwrap();
                depth += step;
            }
            document += &"</c>".repeat(depth as usize);
            let bounds = Bounds { depth: 3, elements: 9 };
            let expected = parse_with(&document, bounds, |_| None);
            well_formed += usize::from(expected.is_ok());
            assert_eq!(
                format!("{:?}", parse(&document, bounds)),
                format!("{expected:?}"),
                "{document}"
            );
        }
        assert!(well_formed > 10_000);
    }

    #[test]
    fn the_charset_parameter_is_the_last_resort() {
        let latin = Some("text/xml; Charset=\"ISO-8859-1\"");
        assert_eq!(decode(b"<a>\xe4</a>", latin).unwrap(), "<a>ä</a>");
        assert_eq!(decode("<a>ä</a>".as_bytes(), latin).unwrap(), "<a>ä</a>");
    }
}
