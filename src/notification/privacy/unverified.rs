//! The users in a body that was refused or is held, and that may not even parse.

use std::borrow::Cow;

use super::{MAX_IDENTIFIER, MAX_TEXTS, UserHash, collect, distinct, names_user};
use crate::{
    event::Environment,
    notification::document::{
        Bounds, json,
        xml::{self, Element},
    },
};

/// A body that parses and names users as eBay does is trusted about that. In any other, every whole
/// text may be a user.
pub fn in_unverified(environment: Environment, body: &[u8], bounds: Bounds) -> Vec<UserHash> {
    let text = xml::decode(body, None).unwrap_or_else(|_| lossy(body));
    let mut texts = Vec::new();
    let mut hashes = if let Ok(root) = xml::parse(&text, bounds) {
        in_element(&root, &mut texts);
        distinct(environment, texts)
    } else if let Ok(value) = json::parse(body, bounds) {
        collect(&value, false, &mut texts);
        let has_no_user = texts.is_empty();
        // Its keys are no users, whatever its values are.
        collect(&value, has_no_user, &mut texts);
        return bounded(distinct(environment, texts));
    } else {
        Vec::new()
    };
    if hashes.is_empty() {
        let candidates = element_texts(&text).chain(json_strings(&text));
        let words = candidates.filter(|it| it.split_whitespace().take(2).count() == 1);
        let mut seen = std::collections::HashSet::new();
        let unseen =
            words.filter(|it| it.trim().len() <= MAX_IDENTIFIER && seen.insert(it.clone()));
        hashes = distinct(environment, unseen.take(4 * MAX_TEXTS));
        hashes.extend((seen.len() == 4 * MAX_TEXTS).then_some(UserHash::ANYONE));
    }
    bounded(hashes)
}

fn bounded(hashes: Vec<UserHash>) -> Vec<UserHash> {
    if hashes.len() > MAX_TEXTS { vec![UserHash::ANYONE] } else { hashes }
}

/// Without its zero bytes, broken UTF-16 still shows its ASCII.
fn lossy(body: &[u8]) -> Cow<'static, str> {
    String::from_utf8_lossy(body).replace('\0', "").into()
}

fn in_element<'a>(element: &'a Element, texts: &mut Vec<&'a str>) {
    let attributes = element.attributes.iter().map(|(name, value)| (*name, &**value));
    let all = attributes.chain([(element.name, &*element.text)]);
    texts.extend(all.filter_map(|(name, text)| names_user(name).then_some(text)));
    element.children.iter().for_each(|child| in_element(child, texts));
}

/// What follows each tag, also in a document that was cut off.
fn element_texts(text: &str) -> impl Iterator<Item = Cow<'_, str>> {
    text.split('<').filter_map(|part| match part.strip_prefix("![CDATA[") {
        Some(data) => data.split("]]>").next().map(Cow::Borrowed),
        None => {
            let (_, text) = part.split_once('>')?;
            Some(quick_xml::escape::unescape(text).unwrap_or(text.into()))
        }
    })
}

/// What stands between any two quotes, since one lost quote would turn the rest inside out.
fn json_strings(text: &str) -> impl Iterator<Item = Cow<'_, str>> {
    text.split('"').map(|part| {
        let unescaped = part.contains('\\').then(|| serde_json::from_str(&format!("\"{part}\"")));
        unescaped.and_then(Result::ok).map_or(Cow::Borrowed(part), Cow::Owned)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(body: &str, identifier: &str) -> bool {
        let environment = Environment::Production;
        let hashes = in_unverified(environment, body.as_bytes(), Bounds::default());
        hashes.contains(&UserHash::of(environment, identifier).unwrap())
    }

    #[test]
    fn a_whole_text_counts_in_a_body_that_does_not_parse() {
        let bodies = [
            "<a><b> An/na </b><c",
            "<a><b>an&#47;na",
            "<a><b><![CDATA[an/na]]></a>",
            r#"{"x: "an\/na", "#,
            "<junk><who>an/na</who></junk>",
        ];
        for body in bodies {
            assert!(names(body, "an/na"), "{body}");
        }
    }

    #[test]
    fn a_part_of_a_text_never_counts() {
        assert!(!names("<a><b>anna_2</b><b>from anna</b", "anna"));
        assert!(!names(r#"{"anna": "bert"}"#, "anna") && names(r#"{"anna": "bert"}"#, "bert"));
        assert!(!names("<a><UserID>bert</UserID><Title>anna</Title></a>", "anna"));
    }

    #[test]
    fn a_body_with_too_many_texts_may_name_anyone() {
        let body: String = (0..600).map(|n| format!("<a>u{n}")).collect();
        let hashes = in_unverified(Environment::Sandbox, body.as_bytes(), Bounds::default());
        assert_eq!(hashes, [UserHash::ANYONE]);
    }
}
