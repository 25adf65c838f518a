//! XML into a tree that borrows from the text, with namespaces resolved and references replaced.

mod parser;
mod plain;

use std::borrow::Cow;

use encoding_rs::Encoding;

pub use self::parser::parse;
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

#[derive(Debug)]
pub struct Element<'a> {
    pub namespace: Namespace,
    /// The local name.
    pub name: &'a str,
    /// By local name, without namespace declarations.
    pub attributes: Vec<(&'a str, Cow<'a, str>)>,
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_charset_parameter_is_the_last_resort() {
        let latin = Some("text/xml; Charset=\"ISO-8859-1\"");
        assert_eq!(decode(b"<a>\xe4</a>", latin).unwrap(), "<a>ä</a>");
        assert_eq!(decode("<a>ä</a>".as_bytes(), latin).unwrap(), "<a>ä</a>");
    }
}
