//! Deciding whether a document names an erased user, and what else it tells about that user.

use serde_json::{Map, Value};

use super::{UserHash, distinct, names_in};
use crate::{
    event::{Environment, User},
    notification::references::{is_order_id, search_term},
};

/// The ids of a user that never pass to someone else, as far as they are known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Owner {
    pub user_id: Option<UserHash>,
    pub eias_token: Option<UserHash>,
}

/// What an erasure looks for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ErasedUser {
    /// These match wherever they stand: ids, tokens, the user's orders, and whatever came without
    /// its kind, from an operator or an earlier release.
    pub identifiers: Vec<UserHash>,
    /// These match unless a document shows that they are now another user's.
    pub usernames: Vec<UserHash>,
    pub owner: Owner,
}

/// The users and the orders in one document.
#[derive(Debug)]
pub struct Mentions {
    hashes: Vec<UserHash>,
    users: Vec<Mention>,
    orders: Vec<(String, UserHash)>,
}

/// Identifiers that a document gives together.
#[derive(Debug)]
struct Mention {
    username: Option<UserHash>,
    owner: Owner,
    is_buyer: bool,
}

/// How a document is about an erased user.
#[derive(Debug)]
pub struct Match {
    /// What to redact.
    pub hashes: Vec<UserHash>,
    /// The user's other identifiers, which the document ties to the known ones.
    pub tied: ErasedUser,
    /// The ids of the orders that the user has bought, with their hashes.
    pub orders: Vec<(String, UserHash)>,
}

impl Owner {
    fn hashes(self) -> impl Iterator<Item = UserHash> {
        self.user_id.into_iter().chain(self.eias_token)
    }

    fn is_other_than(self, other: Self) -> bool {
        let differ =
            |ours: Option<_>, theirs| ours.zip(theirs).is_some_and(|(ours, theirs)| ours != theirs);
        differ(self.user_id, other.user_id) || differ(self.eias_token, other.eias_token)
    }

    /// Nothing if neither id is known, else 16 bytes with zeros for one that is not.
    pub fn pack(self) -> Vec<u8> {
        let both = [self.user_id, self.eias_token].map(|it| it.unwrap_or(UserHash(0)));
        if self == Self::default() { Vec::new() } else { UserHash::pack(&both) }
    }

    pub fn unpack(bytes: &[u8]) -> Self {
        let hashes = UserHash::unpack(bytes);
        let [user_id, eias_token] = [0, 1].map(|n| hashes.get(n).copied().filter(|it| it.0 != 0));
        Self { user_id, eias_token }
    }
}

impl ErasedUser {
    pub fn of(environment: Environment, user: &User) -> Self {
        let Mention { username, owner, .. } = Mention::of(
            environment,
            [&user.username, &user.user_id, &user.eias_token].map(Option::as_deref),
        );
        Self {
            identifiers: owner.hashes().collect(),
            usernames: username.into_iter().collect(),
            owner,
        }
    }

    pub fn known_by(identifiers: Vec<UserHash>) -> Self {
        Self { identifiers, ..Self::default() }
    }

    /// What one tombstone stands for.
    pub fn from_tombstone(hash: UserHash, owner: Owner) -> Self {
        if owner == Owner::default() {
            Self::known_by(vec![hash])
        } else {
            Self { usernames: vec![hash], owner, ..Self::default() }
        }
    }

    /// Each hash, with the owner that it matches only for.
    pub fn tombstones(&self) -> impl Iterator<Item = (UserHash, Owner)> {
        let unconditional = self.identifiers.iter().map(|&hash| (hash, Owner::default()));
        unconditional.chain(self.usernames.iter().map(|&hash| (hash, self.owner)))
    }

    pub fn hashes(&self) -> Vec<UserHash> {
        self.tombstones().map(|(hash, _)| hash).collect()
    }

    pub fn find_in(&self, document: &Mentions) -> Option<Match> {
        let is_anothers = |name: &UserHash| {
            document
                .users
                .iter()
                .any(|user| user.username == Some(*name) && user.owner.is_other_than(self.owner))
        };
        let names = self.usernames.iter().filter(|name| !is_anothers(name));
        let hashes: Vec<_> = self.identifiers.iter().chain(names).copied().collect();
        let order_hashes = document.orders.iter().map(|(_, hash)| hash);
        document.hashes.iter().chain(order_hashes).find(|hash| hashes.contains(hash))?;

        let (mut tied, mut is_buyer) = (Self { owner: self.owner, ..Self::default() }, false);
        for user in &document.users {
            if user.owner.hashes().chain(user.username).any(|hash| hashes.contains(&hash)) {
                tied.identifiers.extend(user.owner.hashes().filter(|hash| !hashes.contains(hash)));
                tied.usernames.extend(user.username.filter(|name| !hashes.contains(name)));
                tied.owner.user_id = tied.owner.user_id.or(user.owner.user_id);
                tied.owner.eias_token = tied.owner.eias_token.or(user.owner.eias_token);
                is_buyer |= user.is_buyer;
            }
        }
        let orders = if is_buyer { document.orders.clone() } else { Vec::new() };
        Some(Match { hashes: [hashes, tied.hashes()].concat(), tied, orders })
    }
}

impl Mention {
    fn of(environment: Environment, texts: [Option<&str>; 3]) -> Self {
        let [username, user_id, eias_token] = texts.map(|text| distinct(environment, text).pop());
        // eBay at times puts the name in both fields.
        let user_id = user_id.filter(|id| Some(*id) != username);
        Self { username, owner: Owner { user_id, eias_token }, is_buyer: false }
    }

    /// By our names for the fields, or by eBay's in JSON or SOAP.
    fn read(environment: Environment, object: &Map<String, Value>) -> Self {
        let keys: [&[&str]; 3] = [
            &["username", "UserID"],
            &["user_id", "userId"],
            &["eias_token", "eiasToken", "EIASToken"],
        ];
        Self::of(
            environment,
            keys.map(|names| names.iter().find_map(|name| object.get(*name)?.as_str())),
        )
    }
}

impl Mentions {
    /// `event` is the JSON of a whole or a redacted event.
    pub fn in_event(environment: Environment, event: &Value) -> Self {
        let data = &event["data"];
        let mut mentions = Self::in_json(environment, data, names_in(environment, data));
        let members = data.as_object().into_iter().flatten().filter(|(key, _)| *key != "payload");
        let mut ids = Vec::new();
        for (key, member) in members {
            visit(key, member, &mut |_, object| {
                ids.extend(object.get("order_id").and_then(Value::as_str))
            });
        }
        ids.retain(|id| is_order_id(id));
        mentions.orders.extend(
            ids.into_iter().filter_map(|id| Some((id.to_owned(), search_term(environment, id)?))),
        );
        mentions
    }

    pub fn into_order_ids(self) -> impl Iterator<Item = String> {
        self.orders.into_iter().map(|(id, _)| id)
    }

    /// For any other document, in which `hashes` have been found.
    pub fn in_json(environment: Environment, document: &Value, hashes: Vec<UserHash>) -> Self {
        let mut users = Vec::new();
        visit("", document, &mut |key, object| {
            users.push(Mention { is_buyer: key == "buyer", ..Mention::read(environment, object) })
        });
        users.retain(|user| user.username.is_some() || user.owner != Owner::default());
        Self { hashes, users, orders: Vec::new() }
    }
}

/// Shows each object to `each`, with the key that it stands under.
fn visit<'a>(key: &str, value: &'a Value, each: &mut impl FnMut(&str, &'a Map<String, Value>)) {
    match value {
        Value::Array(items) => items.iter().for_each(|item| visit(key, item, each)),
        Value::Object(object) => {
            each(key, object);
            object.iter().for_each(|(key, item)| visit(key, item, each));
        }
        _ => {}
    }
}
