//! What an erasure does to one stored document, and what it learns from it. No I/O.

use serde_json::Value;

use crate::{
    event::Environment,
    notification::{
        document::json,
        privacy::{self, ErasedUser, Match, Mentions, UserHash},
        references,
    },
    store::{ENVIRONMENTS, Result, unreadable},
};

/// For an event that names the user.
pub enum Verdict {
    Erase,
    /// With the new content and what that is indexed by.
    Redact(Vec<u8>, Vec<UserHash>),
    AlreadyRedacted,
}

/// An event that a destination is still owed is redacted, and any other is erased. `None` if it is not
/// about the user.
pub fn judge_event(
    user: &ErasedUser,
    environment: Environment,
    content: &[u8],
    is_owed: bool,
) -> Result<Option<(Verdict, Match)>> {
    let event = json::parse_own(content).map_err(unreadable)?;
    let Some(found) = user.find_in(&Mentions::in_event(environment, &event)) else {
        return Ok(None);
    };
    if !is_owed {
        return Ok(Some((Verdict::Erase, found)));
    }
    let (json, users) = privacy::redact(content, environment, &found.hashes).map_err(unreadable)?;
    if json == content {
        return Ok(Some((Verdict::AlreadyRedacted, found)));
    }
    let terms = serde_json::from_slice(&json).map(|event| references::search_terms(&event));
    Ok(Some((Verdict::Redact(json, [users, terms.unwrap_or_default()].concat()), found)))
}

/// Whether a seller, a refusal or a held notification goes with the user. `hashes` are its own.
pub fn takes_other(user: &ErasedUser, content: &[u8], hashes: &[UserHash]) -> bool {
    // A notification follows a line of its own. Only the environment of its hashes finds a user in it.
    let body = content.splitn(2, |&byte| byte == b'\n').last().unwrap_or_default();
    let document: Value = serde_json::from_slice(body).unwrap_or_default();
    let is_named = |environment| {
        user.find_in(&Mentions::in_json(environment, &document, hashes.to_vec())).is_some()
    };
    hashes.contains(&UserHash::ANYONE) || ENVIRONMENTS.into_iter().all(is_named)
}

/// What a document ties to an erased user, and no tombstone covers yet.
pub struct Ties {
    pub identifiers: ErasedUser,
    /// The ids of the user's orders, with their hashes.
    pub orders: Vec<(String, UserHash)>,
}

impl Ties {
    pub fn is_empty(&self) -> bool {
        self.identifiers.tombstones().next().is_none() && self.orders.is_empty()
    }
}

/// Each of the `erased` stands for one tombstone.
pub fn new_ties(found: &Match, erased: &[ErasedUser]) -> Ties {
    let mut identifiers = ErasedUser { owner: found.tied.owner, ..ErasedUser::default() };
    for (hash, owner) in found.tied.tombstones() {
        let new = ErasedUser::from_tombstone(hash, owner);
        if !erased.iter().any(|it| *it == new || it.identifiers.contains(&hash)) {
            identifiers.identifiers.extend(new.identifiers);
            identifiers.usernames.extend(new.usernames);
        }
    }
    let is_erased = |order| erased.iter().any(|it| it.tombstones().any(|(hash, _)| hash == order));
    Ties {
        identifiers,
        orders: found.orders.iter().filter(|(_, hash)| !is_erased(*hash)).cloned().collect(),
    }
}
