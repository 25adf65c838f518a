//! Takes a SOAP envelope apart, so that what is verified and what is read are the same element.

use crate::notification::{
    catalogue,
    document::{
        Bounds,
        xml::{self, Element, Namespace},
    },
    refusal::{Reason, Refusal},
};

const SIGNATURE: &str = "NotificationSignature";
const EVENT_NAME: &str = "NotificationEventName";

/// A notification's parts, not yet verified.
pub struct Envelope<'a> {
    event: Option<String>,
    signature: Option<String>,
    payload: Element<'a>,
}

/// Shows neither the signature nor personal data.
impl std::fmt::Debug for Envelope<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Envelope").finish_non_exhaustive()
    }
}

impl<'a> Envelope<'a> {
    pub fn parse(document: &'a str, bounds: Bounds) -> Result<Self, Refusal> {
        let lacks = |what| Reason::NotANotification.because(format_args!("it lacks {what}"));
        let root = xml::parse(document, bounds)?;
        if (root.namespace, root.name) != (Namespace::Soap, "Envelope") {
            return Err(lacks("the Envelope"));
        }
        let (headers, rest): (Vec<_>, Vec<_>) =
            root.children.into_iter().partition(|it| it.name == "Header");
        let header = single(headers, "Header")?.filter(|it| it.namespace == Namespace::Soap);
        let body = single(rest.into_iter().filter(|it| it.name == "Body"), "Body")?
            .filter(|body| body.namespace == Namespace::Soap)
            .ok_or_else(|| lacks("the Body"))?;
        let mut payload = single(body.children, "payload root")?
            // eBay leaves the namespace out in unsigned events, and at times in signed ones.
            .filter(|root| matches!(root.namespace, Namespace::Ebay | Namespace::None))
            .ok_or_else(|| lacks("a payload in eBay's namespace"))?;
        single(payload.all("Timestamp"), "Timestamp")?;

        let credentials = header.iter().flat_map(|it| it.all("RequesterCredentials"));
        let signatures =
            credentials.chain([&payload]).flat_map(|parent| parent.all(SIGNATURE)).filter(
                |signature| [Namespace::Ebay, payload.namespace].contains(&signature.namespace),
            );
        let signature = agreed(signatures, SIGNATURE)?;
        let event = agreed(payload.all(EVENT_NAME), EVENT_NAME)?;
        remove_signatures(&mut payload);
        Ok(Self { event, signature, payload })
    }

    /// eBay's name for the event.
    pub fn event(&self) -> Option<&str> {
        self.event.as_deref()
    }

    /// The payload root, without any signature.
    pub fn payload(&self) -> &Element<'a> {
        &self.payload
    }

    /// Whether it came with a signature, good or not.
    pub fn is_signed(&self) -> bool {
        self.signature.is_some()
    }

    pub(super) fn signature(&self) -> Option<&str> {
        self.signature.as_deref()
    }

    /// The Timestamp's text as it came.
    pub(super) fn timestamp(&self) -> Option<&str> {
        let timestamp = self.payload.all("Timestamp").next()?;
        (timestamp.namespace == self.payload.namespace).then_some(&*timestamp.text)
    }

    /// Checks the event's name against a SOAPAction, or takes it from there if the body has none.
    pub(super) fn name_by(&mut self, soap_action: Option<&str>) -> Result<(), Reason> {
        let url = soap_action.unwrap_or_default();
        let url = url.trim_matches(|c: char| c.is_whitespace() || "\"'/".contains(c));
        let action = url.rsplit('/').next().unwrap_or_default();
        let same = |name| {
            catalogue::usual_spelling(name).eq_ignore_ascii_case(catalogue::usual_spelling(action))
        };
        match &self.event {
            _ if action.is_empty() => {}
            Some(name) if same(name) => {}
            Some(_) => return Err(Reason::ActionMismatch),
            None => self.event = Some(action.to_owned()),
        }
        Ok(())
    }
}

fn single<T>(items: impl IntoIterator<Item = T>, what: &str) -> Result<Option<T>, Refusal> {
    let mut items = items.into_iter();
    match (items.next(), items.next()) {
        (first, None) => Ok(first),
        _ => Err(Reason::AmbiguousEnvelope.because(format_args!("a second {what}"))),
    }
}

/// The text that all these elements have, empty ones aside.
fn agreed<'e>(
    elements: impl Iterator<Item = &'e Element<'e>>,
    what: &str,
) -> Result<Option<String>, Refusal> {
    let mut texts: Vec<_> = elements.map(|element| element.text.trim()).collect();
    texts.retain(|text| !text.is_empty());
    texts.dedup();
    Ok(single(texts, what)?.map(str::to_owned))
}

fn remove_signatures(element: &mut Element) {
    element.children.retain(|child| child.name != SIGNATURE);
    element.children.iter_mut().for_each(remove_signatures);
}
