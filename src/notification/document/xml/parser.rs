//! Builds the tree from quick-xml's events, and from the tags that [`plain`] reads in between.

use std::{borrow::Cow, io::BufRead};

use quick_xml::{
    Reader, XmlVersion,
    escape::resolve_xml_entity,
    events::{BytesStart, Event, attributes::Attributes},
    name::{NamespaceResolver, QName, ResolveResult},
};

use super::{
    EBAY_NAMESPACE, Element, Namespace, SOAP_NAMESPACE,
    plain::{self, Tag},
};
use crate::notification::{
    document::Bounds,
    refusal::{Reason, Refusal},
};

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

/// An element whose end tag has not come yet.
struct Open<'a> {
    element: Element<'a>,
    /// With its prefix, as the end tag must repeat it.
    full_name: &'a str,
    /// Where its children begin among those of all open elements.
    first_child: usize,
    /// Whether the shortcut has read its start tag, which the resolver of namespaces then has not seen.
    is_plain: bool,
}

/// The part of the tree that has been read.
struct Tree<'a> {
    bounds: Bounds,
    open: Vec<Open<'a>>,
    /// The children of all open elements share one list, so that each element's own is allocated once.
    /// In the end it holds the root.
    children: Vec<Element<'a>>,
    /// How many elements and attributes there are.
    size: usize,
}

impl<'a> Tree<'a> {
    fn start(&mut self, element: Element<'a>, full_name: &'a str, is_plain: bool) {
        self.open.push(Open { element, full_name, first_child: self.children.len(), is_plain });
    }

    /// Returns whether the element was plain, if there was any.
    fn end(&mut self) -> Option<bool> {
        let Open { mut element, first_child, is_plain, .. } = self.open.pop()?;
        element.children = self.children.split_off(first_child);
        if !element.children.is_empty() && element.text.trim_ascii().is_empty() {
            element.text = Cow::Borrowed("");
        }
        self.children.push(element);
        Some(is_plain)
    }

    /// Whether white space that is followed by `next` only lays out the children of the open element.
    fn is_indented(&self, next: &str) -> bool {
        let Some(parent) = self.open.last().filter(|it| it.element.text.is_empty()) else {
            return false;
        };
        match next.as_bytes() {
            [b'<', b'!' | b'?', ..] | [] => false,
            [b'<', b'/', ..] => self.children.len() > parent.first_child,
            [first, ..] => *first == b'<',
        }
    }

    /// Takes plain tags for as long as they come and fit the bounds. Returns what follows them.
    fn take_plain(&mut self, mut source: &'a str, namespace: Namespace) -> &'a str {
        while let Some(parent) = self.open.last().filter(|it| it.element.text.is_empty())
            && let Some((tag, rest)) = plain::tag(source)
        {
            match tag {
                Tag::Start { name, attribute, text } => {
                    let size = self.size + 1 + usize::from(attribute.is_some());
                    if self.open.len() == self.bounds.depth || size > self.bounds.elements {
                        break;
                    }
                    self.size = size;
                    let element = Element {
                        namespace,
                        name,
                        attributes: attribute
                            .map_or(Vec::new(), |(name, value)| vec![(name, value.into())]),
                        text: text.unwrap_or_default().into(),
                        children: Vec::new(),
                    };
                    match text {
                        Some(_) => self.children.push(element),
                        None => self.start(element, name, true),
                    }
                }
                Tag::End(name) => {
                    let has_children = self.children.len() > parent.first_child;
                    if !(parent.is_plain && has_children && name == parent.full_name) {
                        break;
                    }
                    self.end();
                }
            }
            source = rest;
        }
        source
    }
}

/// Reads a whole document. No entity is ever expanded but XML's own five.
pub fn parse(document: &str, bounds: Bounds) -> Result<Element<'_>, Refusal> {
    parse_with(document, bounds, true)
}

fn parse_with(
    document: &str,
    bounds: Bounds,
    takes_shortcut: bool,
) -> Result<Element<'_>, Refusal> {
    // quick-xml would skip a byte-order mark without counting it, and so shift every position.
    let document = document.trim_start_matches('\u{feff}');
    let (mut reader, mut namespaces) = (Reader::from_str(document), NamespaceResolver::default());
    // The reader does not see every tag, so end tags are checked here.
    reader.config_mut().check_end_names = false;
    reader.config_mut().allow_unmatched_ends = true;
    let mut tree = Tree { bounds, open: Vec::new(), children: Vec::with_capacity(128), size: 0 };
    let mut high_surrogate: Option<u32> = None;
    let mut is_after_tag = false;
    loop {
        let at = usize::try_from(reader.buffer_position()).unwrap_or(usize::MAX);
        let mut rest = document.get(at..).unwrap_or_default();
        if std::mem::take(&mut is_after_tag)
            && takes_shortcut
            && let Some(namespace) = Namespace::of(&namespaces.resolve_element(QName("a")).0)
        {
            let after = tree.take_plain(rest, namespace);
            reader.stream().consume(rest.len() - after.len());
            rest = after;
        }
        let malformed = |what: &str| {
            let read = document.bytes().take(document.len() - rest.len());
            let line = read.filter(|&byte| byte == b'\n').count() + 1;
            Reason::Malformed.because(format_args!("{what} in line {line}"))
        };
        let next = rest.trim_ascii_start();
        reader.config_mut().trim_text_start = tree.is_indented(next);
        let event = reader.read_event().map_err(|_| malformed("bad XML"))?;
        let pending = high_surrogate.take();
        let has_root = tree.open.is_empty() && !tree.children.is_empty();
        let text = match &event {
            Event::Start(_) | Event::Empty(_) if has_root => {
                return Err(malformed("a second root"));
            }
            Event::Start(_) | Event::Empty(_) if tree.open.len() == bounds.depth => {
                return Err(Reason::TooDeep.into());
            }
            Event::Start(tag) | Event::Empty(tag) => {
                namespaces.push(tag).map_err(|_| malformed("bad XML"))?;
                let (namespace, _) = namespaces.resolve_element(tag.name());
                let room = bounds.elements.saturating_sub(tree.size);
                let (element, full_name) =
                    begin(tag, &namespace, next, room).ok_or_else(|| malformed("a bad tag"))?;
                tree.size += 1 + element.attributes.len();
                if tree.size > bounds.elements {
                    return Err(Reason::TooManyElements.into());
                }
                tree.start(element, full_name, false);
                if matches!(event, Event::Empty(_)) {
                    tree.end();
                    namespaces.pop();
                }
                is_after_tag = true;
                continue;
            }
            Event::End(tag) => {
                if tree.open.last().is_none_or(|it| it.full_name != tag.name().0) {
                    return Err(malformed("a stray end tag"));
                } else if tree.end() == Some(false) {
                    namespaces.pop();
                }
                is_after_tag = true;
                continue;
            }
            Event::Text(text) => text.xml10_content(),
            Event::CData(text) => text.xml10_content(),
            Event::GeneralRef(name) => {
                match (resolve_xml_entity(name), pending, code_point(name)) {
                    (Some(text), ..) => text.into(),
                    // Some Java writers give each half of a surrogate pair its own reference.
                    (_, Some(high), Some(low @ 0xDC00..=0xDFFF)) => {
                        tree.open.last_mut().and_then(|it| it.element.text.to_mut().pop());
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
            Event::Eof => {
                let root = tree.children.pop().filter(|_| has_root);
                return root.ok_or_else(|| malformed("an early end"));
            }
            Event::Comment(_) | Event::Decl(_) | Event::PI(_) => continue,
        };
        match tree.open.last_mut().map(|it| &mut it.element.text) {
            Some(own) if own.is_empty() => *own = text,
            Some(own) => own.to_mut().push_str(&text),
            None if text.trim().is_empty() => {}
            None => return Err(malformed("text outside the root")),
        }
    }
}

/// The element, and its name with the prefix. `source` begins at the tag. At most `room` attributes are read,
/// which is enough to see an excess.
fn begin<'a>(
    tag: &BytesStart,
    namespace: &ResolveResult,
    source: &'a str,
    room: usize,
) -> Option<(Element<'a>, &'a str)> {
    let namespace = Namespace::of(namespace)?;
    // The reader lends a tag only for as long as its event lives, so take it from the source.
    let (content, name_length) = (source.get(1..=tag.len())?, tag.name().0.len());
    let full_name = content.get(..name_length)?;
    let name = QName(full_name).local_name().into_inner();
    let mut attributes = Vec::new();
    for attribute in Attributes::new(content, name_length) {
        let attribute = attribute.ok()?;
        if attribute.key.as_namespace_binding().is_none() {
            let value = attribute.normalized_value(XmlVersion::Implicit1_0).ok()?;
            attributes.push((attribute.key.local_name().into_inner(), value));
        }
        if attributes.len() >= room {
            break;
        }
    }
    let element = Element { namespace, name, attributes, text: "".into(), children: Vec::new() };
    is_name(name).then_some((element, full_name))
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
            "<a><b><c>x</c></a></b>",
            "<p:a xmlns:p='p'></a>",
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
    fn the_shortcut_for_plain_tags_changes_nothing() {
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
            r#"<a b="c">x</a>"#,
            r#"<a b="">&lt;</a>"#,
            r#"<a xmlns="o">x</a>"#,
            r#"<a b="c" d="&lt;"></a>"#,
            "<a>\r\n</a>",
        ];
        let between = [
            "\n  ",
            "\r\n",
            "\x0c",
            "x",
            "&amp;",
            "<!-- -->",
            "<![CDATA[ ]]>",
            "<a>x</b>",
            "<",
            "</a>",
            "\u{feff}",
        ];
        let parents = [
            "<c>",
            r#"<c b="c">"#,
            "<c xmlns=''>",
            "<c xmlns='urn:ebay:apis:eBLBaseComponents'>",
            "<c xmlns='o' xmlns:p='p'>",
        ];
        let (mut random, mut well_formed) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let (mut document, mut depth) = (parents[4].to_owned(), 1);
            for _ in 0..random.usize(..12) {
                let (choices, step): (&[_], _) = match random.u8(..8) {
                    0 => (&parents, 1),
                    1 if depth > 1 => (&["</c>", "</c >"], -1),
                    2 | 3 => (&between, 0),
                    _ => (&leaves, 0),
                };
                document += random.choice(choices).unwrap();
                depth += step;
            }
            document += &"</c>".repeat(depth as usize);
            let bounds = Bounds { depth: 3, elements: 9 };
            let expected = parse_with(&document, bounds, false);
            well_formed += usize::from(expected.is_ok());
            assert_eq!(
                format!("{:?}", parse(&document, bounds)),
                format!("{expected:?}"),
                "{document}"
            );
        }
        assert!(well_formed > 10_000);
    }
}
