//! Platform Notifications: a SOAP envelope in, a verified [`Notification`] or a refusal out.
//!
//! The signature covers the Timestamp and not the body. Whoever sees one can forge any body until
//! the window closes, so it is cut out here and never reaches an event or a log.

mod envelope;

use std::time::Duration;

use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::{DateTime, Utc};
use md5::{Digest, Md5};
use subtle::ConstantTimeEq;

pub use self::envelope::Envelope;
use crate::{
    event::VerifiedBy,
    notification::{
        catalogue,
        document::{self, xml::Element},
        refusal::{Reason, Refusal},
    },
    secret::{Fingerprint, Secret},
};

/// Marks what `baygate simulate` sends to a gateway that talks to the real eBay.
pub const SIMULATED_HEADER: &str = "x-baygate-simulated";

/// What one app's notifications are checked against.
#[derive(Clone, Debug)]
pub struct Verifier {
    pub app_id: String,
    pub dev_id: Secret,
    /// The current Cert ID, and during a rotation the previous one.
    pub cert_ids: Vec<Secret>,
    /// Likewise. Empty where the app has no URL token.
    pub url_tokens: Vec<Secret>,
    pub max_skew: Duration,
}

/// What came with an envelope.
#[derive(Clone, Copy, Debug)]
pub struct Delivery<'a> {
    pub soap_action: Option<&'a str>,
    pub url_token: Option<Fingerprint>,
    pub arrived: DateTime<Utc>,
}

/// A verified notification. Only this module can make one.
#[derive(Debug)]
pub struct Notification<'a> {
    envelope: Envelope<'a>,
    verified_by: VerifiedBy,
}

#[derive(Debug)]
pub enum Verdict<'a> {
    Fresh(Notification<'a>),
    /// Well signed, but outside the window: good only for recognising a redelivery.
    Late(Envelope<'a>, Refusal),
}

impl Verifier {
    /// The part of [`verify`](Self::verify) that needs no parsing, for turning junk away cheaply.
    pub fn check_url_token(&self, sent: Option<Fingerprint>) -> Result<(), Reason> {
        match sent {
            None if self.url_tokens.is_empty() => Ok(()),
            None => Err(Reason::UrlTokenMissing),
            Some(sent) if self.url_tokens.iter().any(|it| it.fingerprint() == sent) => Ok(()),
            Some(_) => Err(Reason::UrlTokenWrong),
        }
    }

    pub fn verify<'a>(
        &self,
        mut envelope: Envelope<'a>,
        delivery: Delivery,
    ) -> Result<Verdict<'a>, Refusal> {
        self.check_url_token(delivery.url_token)?;
        let named = envelope.name_by(delivery.soap_action);
        let verified_by = match envelope.signature() {
            Some(signature) => self.check_signature(signature, &envelope)?,
            None => self.check_unsigned(&envelope)?,
        };
        named?;
        if verified_by == VerifiedBy::Signature
            && let Err(refusal) = self.check_window(&envelope, delivery.arrived)
        {
            return Ok(Verdict::Late(envelope, refusal));
        }
        Ok(Verdict::Fresh(Notification { envelope, verified_by }))
    }

    fn check_signature(&self, sent: &str, envelope: &Envelope) -> Result<VerifiedBy, Reason> {
        let timestamp = envelope.timestamp().ok_or(Reason::SoapSignatureMissing)?;
        let sent: String = sent.split_ascii_whitespace().collect();
        let fits = |timestamp: &str, cert_id: &Secret| {
            let digest = Md5::new()
                .chain_update(timestamp)
                .chain_update(self.dev_id.expose())
                .chain_update(&self.app_id)
                .chain_update(cert_id.expose())
                .finalize();
            let expected = BASE64_STANDARD.encode(digest);
            bool::from(expected.as_bytes().ct_eq(sent.as_bytes()))
        };
        // The text is hashed as it came. Failing that, something on the way may have indented it.
        let mut cert_ids = self.cert_ids.iter();
        if cert_ids.any(|cert_id| fits(timestamp, cert_id) || fits(timestamp.trim(), cert_id)) {
            Ok(VerifiedBy::Signature)
        } else {
            Err(Reason::SoapSignatureWrong)
        }
    }

    fn check_unsigned(&self, envelope: &Envelope) -> Result<VerifiedBy, Reason> {
        if envelope.payload().name != catalogue::UNSIGNED_ROOT
            || envelope.event().is_some_and(catalogue::is_signed)
        {
            Err(Reason::SoapSignatureMissing)
        } else if self.url_tokens.is_empty() {
            Err(Reason::UrlTokenRequired)
        } else {
            Ok(VerifiedBy::UrlToken)
        }
    }

    fn check_window(&self, envelope: &Envelope, arrived: DateTime<Utc>) -> Result<(), Refusal> {
        let reason = Reason::TimestampOutOfWindow;
        let sent = envelope.timestamp().and_then(document::parse_time);
        let sent = sent.ok_or_else(|| reason.because("it is not a time"))?;
        let skew = (arrived - sent).abs().to_std().unwrap_or(Duration::MAX);
        if skew <= self.max_skew {
            return Ok(());
        }
        let side = if sent < arrived { "behind" } else { "ahead" };
        Err(reason.because(format_args!("it is {} s {side}", skew.as_secs())))
    }
}

impl<'a> Notification<'a> {
    /// Accepts an envelope unverified, because an operator released it.
    pub fn released(mut envelope: Envelope<'a>, soap_action: Option<&str>) -> Self {
        // Where the two names differ, the body's stays.
        let _ = envelope.name_by(soap_action);
        Self { envelope, verified_by: VerifiedBy::Operator }
    }

    pub fn envelope(&self) -> &Envelope<'a> {
        &self.envelope
    }

    pub fn payload(&self) -> &Element<'a> {
        self.envelope.payload()
    }

    pub fn verified_by(&self) -> VerifiedBy {
        self.verified_by
    }
}
