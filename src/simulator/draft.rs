//! Notifications before they are signed. The files in `fixtures/` are their templates.

use include_dir::{Dir, include_dir};
use serde_json::{Value, json};

use crate::{
    event::Protocol,
    notification::{
        catalogue::{self, Entry},
        document::xml::{EBAY_NAMESPACE, SOAP_NAMESPACE},
    },
    text,
};

static PLATFORM: Dir = include_dir!("$CARGO_MANIFEST_DIR/fixtures/platform");
static COMMERCE: Dir = include_dir!("$CARGO_MANIFEST_DIR/fixtures/commerce");

/// A body in which `@TIMESTAMP@`, `@SIGNATURE@` and `@ID@` are still to be filled in.
#[derive(Clone, Debug)]
pub struct Draft {
    pub protocol: Protocol,
    pub text: String,
}

impl Draft {
    /// By eBay's event name or topic, or by the type that it becomes.
    pub fn named(name: &str, protocol: Option<Protocol>) -> Result<Self, String> {
        let entries = catalogue::entries().iter().filter(|it| it.protocol != Protocol::Poll);
        let entries = entries.filter(|it| protocol.is_none_or(|protocol| it.protocol == protocol));
        let of_kind = entries.clone().filter(|it| it.kind == name);
        if let Some(entry) = of_kind.min_by_key(|it| (it.payload.is_none(), it.deprecated)) {
            return Ok(Self::of(entry));
        }
        if let Some(entry) = entries.clone().find(|it| it.name.eq_ignore_ascii_case(name)) {
            return Ok(Self::template(entry));
        }
        let nearest = text::nearest(name, entries.flat_map(|it| [it.name, it.kind]));
        Err(format!("there is no event `{name}`; the nearest is `{}`", nearest.unwrap_or_default()))
    }

    /// One for each row of the catalogue that has a type of its own, with that type.
    pub fn all() -> impl Iterator<Item = (&'static str, Self)> {
        let typed = catalogue::entries()
            .iter()
            .filter(|it| it.kind != catalogue::UNKNOWN && it.protocol != Protocol::Poll);
        typed.map(|entry| (entry.kind, Self::of(entry)))
    }

    pub fn from_text(text: impl Into<String>) -> Self {
        let text = text.into();
        let is_json = text.trim_start().starts_with(['{', '[']);
        Self { protocol: if is_json { Protocol::Commerce } else { Protocol::Platform }, text }
    }

    /// Whether it is one of the SOAP events that eBay does not sign.
    pub fn is_unsigned(&self) -> bool {
        self.protocol == Protocol::Platform && !self.text.contains("@SIGNATURE@")
    }

    pub fn with(self, old: &str, new: impl std::fmt::Display) -> Self {
        Self { text: self.text.replace(old, &new.to_string()), ..self }
    }

    /// The template, with the fields that choose this row and no other.
    fn of(entry: &Entry) -> Self {
        let draft = Self::template(entry);
        let Ok(mut body) = serde_json::from_str::<Value>(&draft.text) else { return draft };
        if let Some(data) = body["notification"]["data"].as_object_mut() {
            for (key, _) in catalogue::named(entry.protocol, entry.name).flat_map(|it| &it.when) {
                data.shift_remove(*key);
            }
            data.extend(entry.when.iter().map(|&(key, value)| (key.to_owned(), value.into())));
        }
        Self::from_text(body.to_string())
    }

    /// Where eBay's payload is not known, the template is bare.
    fn template(&Entry { protocol, name, payload, .. }: &Entry) -> Self {
        let file = PLATFORM.get_file(format!("{name}.xml"));
        let file = file.or_else(|| COMMERCE.get_file(format!("{name}.json")));
        let root = payload.unwrap_or("GetItemResponse");
        Self::from_text(match file.and_then(|file| file.contents_utf8()) {
            Some(text) => text.to_owned(),
            None if protocol == Protocol::Commerce => json!({
                "metadata": {"topic": name, "schemaVersion": "1.0", "deprecated": false},
                "notification": {"notificationId": "simulated_@ID@", "eventDate": "@TIMESTAMP@", "data": {}},
            })
            .to_string(),
            None => format!(
                "<s:Envelope xmlns:s='{SOAP_NAMESPACE}' xmlns='{EBAY_NAMESPACE}'><s:Header>\
                 <RequesterCredentials><NotificationSignature>@SIGNATURE@</NotificationSignature>\
                 </RequesterCredentials></s:Header><s:Body><{root}>\
                 <Timestamp>@TIMESTAMP@</Timestamp><CorrelationID>@ID@</CorrelationID>\
                 <NotificationEventName>{name}</NotificationEventName>\
                 <RecipientUserID>a_seller</RecipientUserID></{root}></s:Body></s:Envelope>"
            ),
        })
    }
}
