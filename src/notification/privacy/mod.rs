//! Whom a notification names, and what is left of an event without them. No I/O.

mod erased;
mod redact;
mod unverified;

use serde_json::Value;
use sha2::{Digest, Sha256};

pub use self::{
    erased::{ErasedUser, Match, Mentions, Owner},
    redact::redact,
    unverified::in_unverified,
};
use crate::{
    event::{Environment, Event, Protocol, User, is_empty},
    notification::{catalogue, payload::Node},
};

/// No identifier of eBay's is longer.
const MAX_IDENTIFIER: usize = 256;
/// How many texts of a document of unknown shape are indexed one by one.
const MAX_TEXTS: usize = 512;

/// A payer or payee of this type is a company such as PayPal.
const PARTNER: &str = "eBayPartner";

/// The hash of a user id, EIAS token or username, within one environment. It is the same on every
/// gateway and in every release.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UserHash(pub i64);

impl UserHash {
    /// Stands for a document with too many texts to index. Every erasure deletes it.
    pub const ANYONE: Self = Self(0);

    /// The three kinds share one space, because eBay puts ids and usernames in each other's fields.
    pub fn of(environment: Environment, identifier: &str) -> Option<Self> {
        let identifier = identifier.trim();
        if !(1..=MAX_IDENTIFIER).contains(&identifier.len()) {
            return None;
        }
        let digest = Sha256::new()
            .chain_update(environment.as_str())
            .chain_update(":")
            .chain_update(identifier.to_lowercase())
            .finalize();
        digest.first_chunk().map(|bytes| Self(i64::from_be_bytes(*bytes)))
    }

    pub fn to_hex(self) -> String {
        format!("{:016x}", self.0)
    }

    pub fn from_hex(text: &str) -> Option<Self> {
        u64::from_str_radix(text, 16).ok().map(|it| Self(it.cast_signed()))
    }

    pub fn pack(hashes: &[Self]) -> Vec<u8> {
        hashes.iter().flat_map(|hash| hash.0.to_be_bytes()).collect()
    }

    pub fn unpack(bytes: &[u8]) -> Vec<Self> {
        bytes.as_chunks().0.iter().map(|bytes| Self(i64::from_be_bytes(*bytes))).collect()
    }
}

pub fn in_user(environment: Environment, user: &User) -> Vec<UserHash> {
    let identifiers = [&user.username, &user.user_id, &user.eias_token].into_iter().flatten();
    distinct(environment, identifiers)
}

/// Everyone whom an event names, with its payload if that is still `xml`. For a deletion, that is the
/// deleted user alone.
pub fn in_event(event: &Event, xml: Option<Node>) -> Vec<UserHash> {
    let (origin, typed) = (&event.data.origin, &event.data.typed);
    if event.kind == catalogue::ACCOUNT_DELETED {
        return typed.account.iter().flat_map(|user| in_user(origin.environment, user)).collect();
    }
    let payload = event.data.payload.as_ref().unwrap_or(&Value::Null);
    // A poll's payload need not name the seller.
    let recipient =
        event.data.recipient.iter().flat_map(|it| [&it.username, &it.user_id, &it.eias_token]);
    let mut texts: Vec<_> = recipient.flatten().map(String::as_str).collect();
    // A topic that is not known may name a user under any key.
    if origin.protocol == Protocol::Commerce && is_empty(typed) {
        collect(payload, true, &mut texts);
        texts.truncate(MAX_TEXTS);
    }
    collect(payload, false, &mut texts);
    xml.into_iter().for_each(|node| collect_xml(node, "", &mut texts));
    distinct(origin.environment, texts)
}

/// The same for the `data` of a stored event, which may have been redacted.
fn names_in(environment: Environment, data: &Value) -> Vec<UserHash> {
    let is_typed = |key: &String| !matches!(&**key, "origin" | "recipient" | "payload");
    let mut texts = Vec::new();
    if data["origin"]["protocol"] == "commerce"
        && !data.as_object().is_some_and(|it| it.keys().any(is_typed))
    {
        collect(&data["payload"], true, &mut texts);
    }
    // `origin.seller` is the operator's word, and no username.
    let members = data.as_object().into_iter().flatten().filter(|(key, _)| *key != "origin");
    members.for_each(|(_, member)| collect(member, false, &mut texts));
    distinct(environment, texts)
}

/// What eBay writes in a user's field where it means no user: a mask, a flag, a role, or itself.
fn is_placeholder(text: &str) -> bool {
    let text = text.trim();
    text.contains("**")
        || matches!(text, "true" | "false" | "BUYER" | "SELLER" | "SYSTEM")
        || ["ebay", "invalid request"].iter().any(|word| text.eq_ignore_ascii_case(word))
}

/// Whether eBay's schemas, or ours, keep a user's identifier under this name.
fn names_user(key: &str) -> bool {
    // This is asked of every field of every event, so the last letter decides most cases at once.
    let key = key.as_bytes();
    let endings: &[&str] = match key.last().map(u8::to_ascii_lowercase) {
        Some(b'd') => &[
            "userid",
            "user_id",
            "senderid",
            "recipientid",
            "otherpartyid",
            "buyerid",
            "sellerid",
            "bidderid",
        ],
        Some(b'e') => &["username", "sendtoname", "buyername", "loginname", "payee"],
        Some(b'n') => &["eiastoken", "eias_token"],
        Some(b'r') => &["user", "sender", "payer", "buyer", "seller", "bidder"],
        Some(b's') => &["eias"],
        Some(b't') => &["recipient"],
        _ => &[],
    };
    let ends_with = |ending: &&str| {
        let start = key.len().checked_sub(ending.len());
        start.is_some_and(|start| {
            key[start..]
                .iter()
                .zip(ending.bytes())
                .all(|(it, lower)| it.to_ascii_lowercase() == lower)
        })
    };
    // These hold free text, as in MessageToBuyer.
    let free_text = ["tobuyer", "toseller", "forbuyer", "frombuyer", "fromseller"];
    endings.iter().any(ends_with) && !free_text.iter().any(ends_with)
}

/// The texts under keys that name a user, or with `all` every text.
fn collect<'a>(value: &'a Value, all: bool, texts: &mut Vec<&'a str>) {
    fn walk<'a>(value: &'a Value, key: &str, all: bool, texts: &mut Vec<&'a str>) {
        match value {
            Value::String(text) if all || names_user(key) => texts.push(text),
            Value::Number(number) if names_user(key) => texts.push(number.as_str()),
            Value::Array(items) => items.iter().for_each(|item| walk(item, key, all, texts)),
            Value::Object(map)
                if names_user(key) && map.get("type").is_some_and(|it| it == PARTNER) => {}
            Value::Object(map) => {
                for (name, item) in map {
                    walk(item, if name == "value" { key } else { name }, all, texts);
                }
            }
            _ => {}
        }
    }
    walk(value, "", all, texts);
}

/// What [`collect`] finds in the JSON of this node.
fn collect_xml<'a>(node: Node<'a>, key: &str, texts: &mut Vec<&'a str>) {
    match node {
        Node::Text(text) | Node::Count(text) if names_user(key) => texts.push(text),
        Node::Object(object) if names_user(key) && object.text("type") == Some(PARTNER) => {}
        Node::Object(object) => {
            for member in object.members() {
                let key = if member.name == "value" { key } else { member.name };
                if !member.is_plain() || names_user(key) {
                    collect_xml(member.node(), key, texts);
                }
            }
        }
        _ => {}
    }
}

fn distinct(
    environment: Environment,
    texts: impl IntoIterator<Item = impl AsRef<str>>,
) -> Vec<UserHash> {
    let texts = texts.into_iter().filter(|text| !is_placeholder(text.as_ref()));
    let hashes = texts.filter_map(|text| UserHash::of(environment, text.as_ref()));
    let mut hashes: Vec<_> = hashes.collect();
    hashes.sort_unstable();
    hashes.dedup();
    hashes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_hash_is_the_start_of_a_sha256_that_never_changes() {
        // printf production:some_user | openssl sha256
        let expected = UserHash(0x6a570cc1ccedfb99_u64 as i64);
        assert_eq!(UserHash::of(Environment::Production, " Some_User\n"), Some(expected));
        assert_ne!(UserHash::of(Environment::Sandbox, "some_user"), Some(expected));
        assert_eq!(UserHash::of(Environment::Production, " "), None);
    }
}
