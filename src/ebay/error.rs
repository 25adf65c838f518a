//! What can go wrong with a call to eBay, each as a sentence with its cure.

use crate::model::quota::Api;

pub(super) const MISSING_SCOPE: u64 = 1100;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot reach {host}: {cause}. Check the network and `api_url`")]
    Unreachable { host: String, cause: String, was_sent: bool },
    #[error(
        "eBay's daily limit for `{}` calls is used up, or the gateway's share of it. It starts again at midnight Pacific time; see `reconcile.quota_share`",
        .0.as_str()
    )]
    OverBudget(Api),
    #[error(
        "eBay's limit for the GraphQL field `{field}` is used up. It starts again in {seconds} seconds"
    )]
    FieldLimit { field: String, seconds: i64 },
    #[error(
        "eBay rejects the keyset. Check `app_id` and `cert_id`, and that they are of the app's `environment`"
    )]
    Keyset,
    #[error(
        "eBay rejects the seller's token. Check that it belongs to this keyset, or get a new one with `baygate sellers add`"
    )]
    Credential,
    #[error(
        "this needs an OAuth token, but the seller has an Auth'n'Auth token. Add the seller again without --token"
    )]
    NeedsOauth,
    #[error(
        "the seller's token cannot be decrypted. Set `store.key` or `store.previous_key` to the key that encrypted it"
    )]
    Locked,
    #[error("eBay answers {status}{}: {message}. {}", id.map(|id| format!(" with error {id}")).unwrap_or_default(), cure(*status, *id))]
    Api { status: u16, id: Option<u64>, message: String },
    #[error("eBay's answer cannot be read: {0}. Check that `api_url` is eBay's API")]
    Unreadable(String),
    #[error("eBay's answer is too large. Ask for a shorter time span")]
    TooLarge,
    #[error(
        "eBay refuses the call, which has no digital signature because eBay gave no key for one: {0}"
    )]
    Unsigned(Box<Self>),
}

impl Error {
    /// eBay's number for the error.
    pub fn id(&self) -> Option<u64> {
        match self {
            Self::Api { id, .. } => *id,
            _ => None,
        }
    }

    /// Whether the same call may work with another seller's token.
    pub fn may_be_the_sellers(&self) -> bool {
        matches!(self, Self::Credential | Self::Locked | Self::Api { status: 200 | 400..=403, .. })
            && !self.is_over_quota()
    }

    /// Whether the application's daily limit is used up, for all of its sellers.
    pub fn is_over_quota(&self) -> bool {
        matches!(self, Self::OverBudget(_) | Self::FieldLimit { .. })
            || self.status() == Some(429)
            || matches!(self.id(), Some(518 | 2001))
    }

    pub fn is_missing_scope(&self) -> bool {
        self.id() == Some(MISSING_SCOPE)
    }

    /// Whether the same call may work later.
    pub fn is_temporary(&self) -> bool {
        matches!(self, Self::Unreachable { .. })
            || self.is_over_quota()
            || self.status() >= Some(500)
    }

    pub fn status(&self) -> Option<u16> {
        match self {
            Self::Api { status, .. } => Some(*status),
            _ => None,
        }
    }
}

fn cure(status: u16, id: Option<u64>) -> &'static str {
    match (status, id.unwrap_or(0)) {
        (_, 195_020) => "The challenge failed; `baygate doctor` finds out why",
        (_, 195_003 | 195_026) => "Set `subscriptions.alert_email`, and apply again",
        (_, 195_021 | 195_012) => "It exists already; run `baygate subscriptions apply` again",
        (_, 195_024) => "Another subscription uses it; remove that first",
        (_, 195_015) => "The destination is not enabled; apply again once `baygate doctor` passes",
        (_, 195_002) => "Check the name in `subscriptions.topics`",
        (_, 195_011 | 1100) => {
            "The token lacks a scope; for a seller's topic, give consent again with `baygate sellers add`"
        }
        (429, _) | (_, 2001 | 518) => {
            "The daily limit of calls is used up; it starts again at midnight Pacific time"
        }
        (401, _) => "Check the keyset, and that it is of the app's `environment`",
        (500.., _) | (_, 10_007) => "This is a fault at eBay; try again later",
        (300..=399, _) => "Redirects are not followed; check `api_url`",
        _ => "Fix that, and try again",
    }
}
