//! An event in the form in which it is stored. No I/O.

use std::borrow::Cow;

use uuid::Uuid;

use crate::{
    config::App,
    event::{Environment, Event, Protocol, Timestamp, User},
    notification::{
        catalogue::ACCOUNT_DELETED,
        dedup::{self, DedupKey},
        document::json,
        payload::{self, Node},
        privacy::{self, ErasedUser, Match, Mentions, UserHash},
        references::{self, NamedListings, NamedOrders},
    },
    store::{Result, unreadable},
};

/// An index takes no key of any length. The event itself keeps its whole subject.
const MAX_SUBJECT: usize = 1024;

/// It is made outside the writer's thread.
pub struct Record {
    pub(in crate::store) id: Uuid,
    pub(in crate::store) app: String,
    pub(in crate::store) environment: Environment,
    pub(super) kind: String,
    pub(super) protocol: Protocol,
    pub(super) subject: Option<String>,
    pub(super) received_at: Timestamp,
    pub(super) json: Vec<u8>,
    pub(super) users: Vec<UserHash>,
    /// Whom it asks to erase, if it is a deletion.
    pub(super) deleted_user: Option<ErasedUser>,
    /// If exactly one of these is a seller of the app, the event gets that seller's name.
    pub(super) parties: Vec<User>,
    pub(super) order_terms: Vec<UserHash>,
    pub(super) search_terms: Vec<UserHash>,
    tracking_terms: Vec<UserHash>,
    pub(super) keys: Vec<DedupKey>,
    pub(in crate::store) orders_to_fetch: Option<NamedOrders>,
    pub(in crate::store) listings_to_read: Option<NamedListings>,
    /// Users who are left out whether or not their erasure is remembered.
    pub(super) hidden_users: Vec<UserHash>,
}

pub(super) struct Content<'a> {
    pub json: Cow<'a, [u8]>,
    /// What it is indexed by.
    pub hashes: Vec<UserHash>,
    pub is_redacted: bool,
}

/// Only the writer knows the seller, and it has no time to write the JSON again. No text before
/// `origin` can hold a bare quote, so the first match is the right one.
fn with_seller(json: &[u8], name: &str) -> Option<Vec<u8>> {
    const ORIGIN: &[u8] = br#""origin":{"#;
    let (head, tail) =
        json.split_at(json.windows(ORIGIN.len()).position(|it| it == ORIGIN)? + ORIGIN.len());
    Some(
        [head, format!(r#""seller":{},"#, serde_json::Value::from(name)).as_bytes(), tail].concat(),
    )
}

/// The users for whom the event may have come. eBay tells both the sender and the recipient of a message.
fn parties(Event { data, .. }: &Event) -> Vec<User> {
    let named =
        data.recipient.as_ref().or(data.typed.order.as_ref().and_then(|it| it.seller.as_ref()));
    match (named, &data.typed.message) {
        (None, Some(message)) => {
            [&message.sender, &message.recipient].into_iter().flatten().cloned().collect()
        }
        _ => Vec::from_iter(named.cloned()),
    }
}

impl Record {
    /// For a notification, whose payload may still be `xml`.
    pub fn of_notification(event: Event, xml: Option<Node>, app: &App) -> Result<Self> {
        let orders_to_fetch =
            app.whole_orders.then(|| references::named_orders(&event, xml)).flatten();
        let listings_to_read =
            app.whole_listings.then(|| references::named_listings(&event)).flatten();
        Ok(Self { orders_to_fetch, listings_to_read, ..Self::with_payload(event, xml)? })
    }

    /// It is stored redacted, as if this user had been erased.
    pub fn without_user(self, user: &User) -> Self {
        let mut hidden_users = privacy::in_user(self.environment, user);
        // The address has to go even where the event does not say whose it is.
        hidden_users.push(UserHash::ANYONE);
        Self { hidden_users, ..self }
    }

    /// Whether only its keys can show that it is new. Otherwise its id does.
    pub(super) fn is_known_by_keys(&self) -> bool {
        self.protocol == Protocol::Poll && !self.keys.is_empty()
    }

    pub(in crate::store) fn app(&self) -> (&str, Environment) {
        (&self.app, self.environment)
    }

    /// The hashes whose tombstones apply to it. None applies to a deletion.
    pub(super) fn erasable_by(&self) -> impl Iterator<Item = UserHash> {
        self.users.iter().chain(&self.order_terms).copied().filter(|_| self.deleted_user.is_none())
    }

    /// How it is about any of these users. Its JSON is parsed only if it has one of their hashes.
    pub(super) fn matches(&self, erased: &[ErasedUser]) -> Result<Vec<Match>> {
        let is_named = |user: &&ErasedUser| {
            user.tombstones().any(|(hash, _)| self.erasable_by().any(|it| it == hash))
        };
        let named = Vec::from_iter(erased.iter().filter(is_named));
        if named.is_empty() {
            return Ok(Vec::new());
        }
        let mentions =
            Mentions::in_event(self.environment, &json::parse_own(&self.json).map_err(unreadable)?);
        Ok(named.iter().filter_map(|user| user.find_in(&mentions)).collect())
    }

    /// What is stored of it, given the name of its seller and how it is about erased users.
    pub(super) fn content(&self, seller: Option<&str>, matches: &[Match]) -> Result<Content<'_>> {
        let mut json = seller
            .and_then(|name| with_seller(&self.json, name))
            .map_or(Cow::from(&self.json), Cow::from);
        let erased = self.hidden_users.iter().chain(matches.iter().flat_map(|found| &found.hashes));
        let (erased, mut hashes) = (Vec::from_iter(erased.copied()), self.users.clone());
        if erased.is_empty() {
            hashes.extend(&self.tracking_terms);
        } else {
            let (redacted, users) =
                privacy::redact(&json, self.environment, &erased).map_err(unreadable)?;
            (json, hashes) = (redacted.into(), users);
        }
        hashes.extend(&self.search_terms);
        hashes.extend(seller.and_then(|name| references::seller_term(self.environment, name)));
        Ok(Content { json, hashes, is_redacted: !erased.is_empty() })
    }

    pub fn size(&self) -> usize {
        self.json.len()
    }

    pub fn new(event: Event) -> Result<Self> {
        Self::with_payload(event, None)
    }

    fn with_payload(event: Event, xml: Option<Node>) -> Result<Self> {
        let deleted_user = (event.kind == ACCOUNT_DELETED).then(|| {
            ErasedUser::of(
                event.data.origin.environment,
                &event.data.typed.account.clone().unwrap_or_default(),
            )
        });
        Ok(Self {
            parties: if deleted_user.is_none() { parties(&event) } else { Vec::new() },
            deleted_user,
            order_terms: references::order_terms(&event),
            search_terms: references::search_terms(&event),
            tracking_terms: references::tracking_terms(&event),
            orders_to_fetch: None,
            listings_to_read: None,
            hidden_users: Vec::new(),
            keys: dedup::keys(&event),
            id: event.id.parse().map_err(unreadable)?,
            json: payload::write_event(&event, xml).map_err(unreadable)?,
            users: privacy::in_event(&event, xml),
            app: event.data.origin.app,
            environment: event.data.origin.environment,
            kind: event.kind,
            protocol: event.data.origin.protocol,
            subject: event.subject.map(|it| it[..it.floor_char_boundary(MAX_SUBJECT)].to_owned()),
            received_at: event.data.origin.received_at,
        })
    }
}
