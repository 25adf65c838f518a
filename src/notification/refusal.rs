//! Why a notification is refused: a stable code, its HTTP status, and what to do about it.

use std::fmt;

macro_rules! reasons {
    ($($variant:ident $code:literal $status:literal $cause:literal $cure:literal)*) => {
        /// The same code appears in the answer, the log, the metrics and the store.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Reason { $($variant,)* }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn code(self) -> &'static str {
                match self { $(Self::$variant => $code,)* }
            }

            pub fn status(self) -> u16 {
                match self { $(Self::$variant => $status,)* }
            }

            pub fn cause(self) -> &'static str {
                match self { $(Self::$variant => $cause,)* }
            }

            /// What to do if the notification was a real one.
            pub fn cure(self) -> &'static str {
                match self { $(Self::$variant => $cure,)* }
            }
        }
    };
}

reasons! {
    Malformed "malformed" 400
        "The body is not well-formed."
        "Check that no proxy alters bodies, and that each protocol is sent to its own path."
    BadEncoding "bad_encoding" 400
        "The body is not in any known encoding."
        "Send UTF-8, or declare the encoding that is used."
    DtdForbidden "dtd_forbidden" 400
        "The body has a DTD, which SOAP forbids."
        "Nothing to do: eBay never sends this."
    TooDeep "too_deep" 400
        "The body is nested too deeply."
        "Raise `limits.depth`."
    TooManyElements "too_many_elements" 400
        "The body has too many elements."
        "Raise `limits.elements`."
    NotANotification "not_a_notification" 400
        "The body is not a SOAP 1.1 envelope with an eBay payload."
        "Check that no proxy alters bodies."
    AmbiguousEnvelope "ambiguous_envelope" 400
        "The envelope repeats an element that must appear only once."
        "Nothing to do: eBay never sends this."
    ActionMismatch "action_mismatch" 400
        "SOAPAction and the body name different events."
        "Check that no proxy rewrites the SOAPAction header."
    ChallengeCodeMissing "challenge_code_missing" 400
        "The request has no challenge_code."
        "Add `?challenge_code=123` to try the challenge."
    UrlTokenMissing "url_token_missing" 403
        "The URL lacks the token."
        "Append `platform.url_token` to the ApplicationURL that eBay has."
    UrlTokenWrong "url_token_wrong" 403
        "The token in the URL is not this app's."
        "Set `platform.url_token`, or `platform.previous_url_token`, to the last segment of the ApplicationURL that eBay has."
    UrlTokenRequired "url_token_required" 403
        "eBay does not sign this event, and the app has no URL token to verify it with."
        "Set `platform.url_token` and append it to the ApplicationURL that eBay has."
    UnsignedMail "unsigned_mail" 403
        "eBay does not sign this event, and mail has no URL token to verify it with."
        "Let eBay send returns and cases to the URL, not by mail."
    SoapSignatureMissing "soap_signature_missing" 403
        "The envelope lacks the NotificationSignature or its Timestamp."
        "Nothing to do: eBay always signs this event."
    SoapSignatureWrong "soap_signature_wrong" 403
        "The NotificationSignature was not made with this app's keyset."
        "Check `dev_id`, `app_id` and `cert_id`. After a rotation, set `previous_cert_id`."
    TimestampOutOfWindow "timestamp_out_of_window" 403
        "The signature is good, but the Timestamp is too far from the gateway's time."
        "Check the clock, or raise `platform.max_skew`."
    SignatureMissing "signature_missing" 412
        "The X-EBAY-SIGNATURE header is missing."
        "Check that no proxy drops the header."
    SignatureMalformed "signature_malformed" 412
        "The X-EBAY-SIGNATURE header cannot be read."
        "Check that no proxy alters the header."
    SignatureWrong "signature_wrong" 412
        "The signature does not match the body."
        "Check that no proxy reformats bodies: the raw bytes are signed."
    KeyUnknown "key_unknown" 412
        "eBay knows no key with the signature's id."
        "Check the app's `environment`: production and the sandbox have different keys."
    TooLarge "too_large" 413
        "The body is too large."
        "Raise `limits.soap_body` or `limits.json_body`."
    TooSlow "too_slow" 408
        "The body did not arrive in time."
        "Check the network, or raise `limits.request_time`."
    Incomplete "incomplete" 400
        "The connection ended before the body did."
        "Check the network and any proxy."
    NotFound "not_found" 404
        "No app has this path."
        "Compare the URL that eBay has with `platform.path` and `commerce.path`."
    MethodNotAllowed "method_not_allowed" 405
        "This path does not allow this method."
        "Send notifications with POST."
    KeyUnavailable "key_unavailable" 503
        "baygate cannot fetch the key from eBay, and cannot hold the notification."
        "Check `app_id`, `cert_id` and the connection to `api_url`. The log has eBay's answer."
    Overloaded "overloaded" 503
        "Too many connections or bytes are in flight."
        "Raise `limits.connections` or `limits.bytes_in_flight`."
    StoreUnavailable "store_unavailable" 503
        "The store cannot save the notification."
        "Make room on the disk of `store.dir`, or check the database of `store.url`. The log has the error."
}

impl Reason {
    pub fn from_code(code: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|it| it.code() == code)
    }

    /// `detail` goes into the answer, so it must quote nothing from the request.
    pub fn because(self, detail: impl fmt::Display) -> Refusal {
        Refusal { reason: self, detail: Some(detail.to_string()) }
    }
}

/// A reason, with what is special about this case.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub reason: Reason,
    pub detail: Option<String>,
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        Self { reason, detail: None }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cause = self.reason.cause();
        match &self.detail {
            Some(detail) => write!(f, "{}: {detail}.", cause.trim_end_matches('.')),
            None => f.write_str(cause),
        }
    }
}

impl std::error::Error for Refusal {}
