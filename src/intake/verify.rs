//! From what was received to what is stored, by the protocol's rules.

use std::sync::Arc;

use uuid::Uuid;

use super::{Trust, unavailable};
use crate::{
    config::App,
    context::AppClient,
    ebay::{Lookup, Need},
    event::VerifiedBy,
    notification::{
        commerce::{self, PublicKey, Signature},
        document::{Bounds, xml},
        normalize::{self, identity},
        payload::Node,
        platform::{self, Delivery, Envelope, Verdict},
        refusal::{Reason, Refusal},
    },
    store::{Ingress, Received, Record},
};

pub enum Verified {
    Fresh {
        record: Box<Record>,
        proves_dev_id: bool,
    },
    /// Well signed but too old. It counts only if an event with this id is stored already.
    Late(Uuid, Refusal),
}

pub type Key = (Signature, Arc<PublicKey>);

pub fn signature(received: &Received) -> Result<Signature, Refusal> {
    Signature::parse(received.header("x-ebay-signature"))
}

/// The key that a JSON notification names. This is the only step that may have to wait.
pub async fn key(
    client: &AppClient,
    received: &Received,
    trust: Trust,
    need: Need,
) -> Result<Option<Key>, Refusal> {
    if received.way != Ingress::Commerce || matches!(trust, Trust::Operator) {
        return Ok(None);
    }
    let signature = signature(received)?;
    match client.keyring.get(&signature.key_id, &client.ebay, need).await {
        Lookup::Found(key) => Ok(Some((signature, key))),
        Lookup::Unknown => Err(Reason::KeyUnknown.into()),
        Lookup::Unusable | Lookup::Unavailable => Err(Reason::KeyUnavailable.into()),
    }
}

pub fn read(
    app: &App,
    received: &Received,
    trust: Trust,
    key: Option<Key>,
    bounds: Bounds,
) -> Result<Verified, Refusal> {
    let arrival = app.arrival(received.at.0);
    let fresh = |event, xml: Option<Node>, proves_dev_id| {
        let record = Record::of_notification(event, xml, app).map_err(unavailable)?;
        Ok(Verified::Fresh { record: record.into(), proves_dev_id })
    };
    if received.way == Ingress::Commerce {
        let notification = match (key, trust) {
            (Some((signature, key)), _) => {
                commerce::Notification::verify(&received.body, &signature, &key, bounds)?
            }
            (None, Trust::Operator) => commerce::Notification::released(&received.body, bounds)?,
            (None, Trust::Proof { .. }) => return Err(Reason::KeyUnavailable.into()),
        };
        return fresh(normalize::commerce(notification, arrival), None, false);
    }

    let soap_action = received.header("soapaction");
    let verifier = match trust {
        Trust::Operator => None,
        Trust::Proof { max_skew } => {
            let platform = app.platform.as_ref().ok_or(Reason::NotFound)?;
            let mut verifier = platform.verifier.clone();
            if received.way == Ingress::Mail {
                (verifier.url_tokens, verifier.max_skew) = (Vec::new(), platform.mail_max_skew);
            }
            verifier.max_skew = max_skew.unwrap_or(verifier.max_skew);
            verifier.check_url_token(received.url_token)?;
            Some(verifier)
        }
    };
    let document = xml::decode(&received.body, received.header("content-type"))?;
    let envelope = Envelope::parse(&document, bounds)?;
    let delivery = Delivery { soap_action, url_token: received.url_token, arrived: arrival.at };
    let verdict = match verifier {
        Some(verifier) => verifier.verify(envelope, delivery),
        None => Ok(Verdict::Fresh(platform::Notification::released(envelope, soap_action))),
    };
    match verdict {
        Ok(Verdict::Fresh(notification)) => {
            // `baygate simulate` signs with the gateway's own settings, right or wrong.
            let is_ours = received.header(platform::SIMULATED_HEADER).is_some();
            let is_signed = notification.verified_by() == VerifiedBy::Signature;
            let (event, payload) = normalize::platform(&notification, arrival);
            fresh(event, Some(payload), is_signed && !is_ours)
        }
        Ok(Verdict::Late(envelope, refusal)) => {
            Ok(Verified::Late(identity::of_envelope(&envelope, arrival), refusal))
        }
        Err(refusal)
            if refusal.reason == Reason::UrlTokenRequired && received.way == Ingress::Mail =>
        {
            Err(Reason::UnsignedMail.into())
        }
        Err(refusal) => Err(refusal),
    }
}
