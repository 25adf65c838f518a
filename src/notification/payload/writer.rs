//! Writing a payload as JSON, with the bytes that serde_json would give.

use foldhash::{HashMap, HashMapExt};

use super::{Content, Member, Node, Object};
use crate::event::Event;

/// Among this many members, a name is found sooner without hashing.
const FEW: usize = 24;

/// The JSON of an event, with `xml` as its payload if there is any.
pub fn write_event(event: &Event, xml: Option<Node>) -> serde_json::Result<Vec<u8>> {
    let mut json = Vec::with_capacity(if xml.is_some() { 8 << 10 } else { 1 << 10 });
    serde_json::to_writer(&mut json, event)?;
    if let Some(payload) = xml {
        // `data` is an event's last member, and `payload` is the last of `data`.
        json.truncate(json.len() - "}}".len());
        json.extend_from_slice(br#","payload":"#);
        write_node(payload, &mut json);
        json.extend_from_slice(b"}}");
    }
    Ok(json)
}

pub fn write_node(node: Node, json: &mut Vec<u8>) {
    match node {
        Node::Text(text) => write_text(text, json),
        Node::Boolean(value) => {
            json.extend_from_slice(if value { "true" } else { "false" }.as_bytes())
        }
        Node::Count(digits) => json.extend_from_slice(digits.as_bytes()),
        Node::Object(object) => write_object(object, json),
    }
}

fn write_text(text: &str, json: &mut Vec<u8>) {
    if text.bytes().any(|byte| matches!(byte, ..b' ' | b'"' | b'\\')) {
        json.extend_from_slice(serde_json::Value::from(text).to_string().as_bytes());
    } else {
        write_quoted(text, json);
    }
}

#[inline]
fn write_quoted(text: &str, json: &mut Vec<u8>) {
    json.push(b'"');
    json.extend_from_slice(text.as_bytes());
    json.push(b'"');
}

fn write_object(object: Object, json: &mut Vec<u8>) {
    json.push(b'{');
    for (position, (first, later)) in by_name(object).into_iter().enumerate() {
        if position > 0 {
            json.push(b',');
        }
        match first.content {
            // The parser lets no element's name have a character that needs an escape.
            Content::Child(..) => write_quoted(first.name, json),
            Content::Text(_) => write_text(first.name, json),
        }
        json.push(b':');
        match first.shaped() {
            (node, false) if later.is_empty() => write_node(node, json),
            (node, _) => {
                json.push(b'[');
                write_node(node, json);
                for node in later {
                    json.push(b',');
                    write_node(node, json);
                }
                json.push(b']');
            }
        }
    }
    json.push(b'}');
}

/// For each name, its first member and the nodes of its later ones.
fn by_name(object: Object<'_>) -> Vec<(Member<'_>, Vec<Node<'_>>)> {
    let room = object.members().size_hint().0;
    let mut names = Vec::<(Member, Vec<Node>)>::with_capacity(room);
    let mut positions = (room > FEW).then(|| HashMap::with_capacity(room));
    object.members().for_each(|member| {
        let position = match &mut positions {
            Some(positions) => *positions.entry(member.name).or_insert(names.len()),
            None => names.iter().take_while(|(first, _)| first.name != member.name).count(),
        };
        match names.get_mut(position) {
            Some((_, later)) => later.push(member.node()),
            None => names.push((member, Vec::new())),
        }
    });
    names
}
