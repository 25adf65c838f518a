//! Access tokens, for the application and for sellers, and a seller's consent.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{Arc, PoisonError},
    time::Duration,
};

use serde::Deserialize;
use tokio::{sync::Mutex, time::Instant};
use url::Url;

use super::{Answer, Client, Error, Result, Tries, scopes, throttle::Throttle};
use crate::{
    event::Timestamp,
    http,
    model::{
        Priority, Seller, Token,
        quota::{Api, Purpose},
    },
    secret::{Credential, Secret},
};

/// How long an access token lasts, unless eBay says otherwise.
const ACCESS_LIFETIME: Duration = Duration::from_hours(2);

/// The wait after eBay has failed to say which of the application's scopes it grants.
const SCOPES_RETRY: Duration = Duration::from_mins(1);

/// Each seller's grant and its last use, by the seller's id and the version of the token. An entry goes
/// when it has been unused for a token's lifetime.
pub(super) type SellerGrants = std::sync::Mutex<HashMap<(i64, i64), (Grant, Instant)>>;

/// On whose behalf a call is made, with the access token that was last issued for that.
#[derive(Clone)]
pub struct Grant {
    credential: Option<Credential>,
    /// What the application's token is asked for, separated by spaces.
    scopes: Arc<str>,
    cache: Arc<Mutex<Cache>>,
    /// Which part of the budget its calls draw on.
    pub(super) purpose: Purpose,
}

#[derive(Default)]
struct Cache {
    access: Option<Access>,
    /// One for each priority, so that what lower work runs into does not hold up higher work.
    throttles: [Throttle; Priority::ALL.len()],
}

struct Access {
    token: Secret,
    good_until: Instant,
    expires_at: Instant,
}

#[derive(Default, Deserialize)]
struct Tokens {
    access_token: Option<Secret>,
    expires_in: Option<u32>,
    refresh_token: Option<Secret>,
    refresh_token_expires_in: Option<u32>,
    error: Option<String>,
    error_description: Option<String>,
}

impl Grant {
    pub(super) fn application() -> Self {
        Self {
            credential: None,
            scopes: scopes::BASE.into(),
            cache: Arc::default(),
            purpose: Purpose::Request,
        }
    }

    pub fn seller(credential: Credential) -> Self {
        Self { credential: Some(credential), ..Self::application() }
    }

    pub fn with_purpose(self, purpose: Purpose) -> Self {
        Self { purpose, ..self }
    }

    pub(super) fn auth_n_auth(&self) -> Option<&Secret> {
        match &self.credential {
            Some(Credential::AuthNAuth(token)) => Some(token),
            _ => None,
        }
    }
}

impl Client {
    /// Asks for the application's token, which shows whether eBay knows the keyset.
    pub async fn try_keyset(&self) -> Result<()> {
        self.access(&self.own, Tries::Several, None).await.map(drop)
    }

    /// The application's grant for topics that need these scopes. eBay issues no token at all if the
    /// keyset lacks one of them, so this leaves out those that it refuses.
    pub async fn application_grant(&self, mut wanted: BTreeSet<&str>) -> Result<Grant> {
        let with = |more: &BTreeSet<&str>| {
            let all = Vec::from_iter([scopes::BASE].into_iter().chain(more.iter().copied()));
            Grant { scopes: all.join(" ").into(), ..Grant::application() }
        };
        let is_issued = async |grant: &Grant| match self.access(grant, Tries::Several, None).await {
            Err(error) if error.status() == Some(400) => Ok(false),
            other => other.map(|_| true),
        };
        wanted.remove(scopes::BASE);
        let grant = with(&wanted);
        if !wanted.is_empty() && is_issued(&grant).await? {
            return Ok(grant);
        }
        let mut granted = BTreeSet::new();
        for scope in wanted {
            if is_issued(&with(&[scope].into())).await? {
                granted.insert(scope);
            }
        }
        Ok(if granted.is_empty() { self.own.clone() } else { with(&granted) })
    }

    /// The grant for the application's own calls through the proxy. With more scopes it is a token of its own,
    /// so nothing that happens to it touches the gateway's.
    pub async fn proxy_grant(&self, scopes: &[String]) -> Result<Grant> {
        if scopes.is_empty() {
            return Ok(self.own_grant(Purpose::Application));
        }
        let mut scoped = self.scoped.lock().await;
        scoped.take_if(|(_, until)| *until < Instant::now());
        let (grant, _) = match &mut *scoped {
            Some(known) => known,
            unknown => {
                let grant =
                    self.application_grant(scopes.iter().map(String::as_str).collect()).await;
                let lifetime = if grant.is_ok() { ACCESS_LIFETIME } else { SCOPES_RETRY };
                unknown.insert((grant, Instant::now() + lifetime))
            }
        };
        grant.clone().map(|it| it.with_purpose(Purpose::Application))
    }

    /// The seller's grant. All callers share it, and so share one access token for its lifetime.
    pub fn grant(&self, seller: &Seller, purpose: Purpose) -> Grant {
        let mut grants = self.seller_grants.lock().unwrap_or_else(PoisonError::into_inner);
        let grant = grants
            .remove(&(seller.id, seller.token_version))
            .map(|(grant, _)| grant)
            .unwrap_or_else(|| {
                let now = Instant::now();
                grants.retain(|_, (_, used_at)| now - *used_at < ACCESS_LIFETIME);
                Grant::seller(seller.token.credential.clone())
            });
        grants.insert((seller.id, seller.token_version), (grant.clone(), Instant::now()));
        grant.with_purpose(purpose)
    }

    /// Makes this the seller's grant, once eBay has accepted it.
    pub fn adopt_grant(&self, seller: &Seller, grant: &Grant) {
        let mut grants = self.seller_grants.lock().unwrap_or_else(PoisonError::into_inner);
        grants.insert((seller.id, seller.token_version), (grant.clone(), Instant::now()));
    }

    /// Makes a call with an access token, and once more with a new one if `rejects` says so. A
    /// seller's token counts as rejected when the new one fails too.
    pub(super) async fn authorized<T, F: Future<Output = Result<T>>>(
        &self,
        grant: &Grant,
        tries: Tries,
        rejects: fn(&Error) -> bool,
        call: impl Fn(Secret) -> F,
    ) -> Result<T> {
        let is_rejected = |answer: &Result<T>| answer.as_ref().is_err_and(rejects);
        match self.with_renewal(grant, tries, is_rejected, call).await {
            Err(error) if grant.credential.is_some() && rejects(&error) => Err(Error::Credential),
            other => other,
        }
    }

    pub(super) async fn with_renewal<T, F: Future<Output = Result<T>>>(
        &self,
        grant: &Grant,
        tries: Tries,
        is_rejected: impl Fn(&Result<T>) -> bool,
        call: impl Fn(Secret) -> F,
    ) -> Result<T> {
        let token = self.access(grant, tries, None).await?;
        let first = call(token.clone()).await;
        if !is_rejected(&first) {
            return first;
        }
        let renewed = self.access(grant, tries, Some(&token)).await?;
        if renewed.fingerprint() == token.fingerprint() {
            return first;
        }
        let second = call(renewed).await;
        if is_rejected(&second) {
            grant.cache.lock().await.throttles[grant.purpose.priority() as usize].pause_renewals();
        }
        second
    }

    /// An access token that is good for at least this long, and when it expires.
    pub async fn lend(&self, grant: &Grant, at_least: Duration) -> Result<(Secret, Timestamp)> {
        for _ in 0..2 {
            self.access(grant, Tries::Once, None).await?;
            let access = &mut grant.cache.lock().await.access;
            access.take_if(|it| it.expires_at < Instant::now() + at_least);
            if let Some(Access { token, expires_at, .. }) = &*access {
                return Ok((token.clone(), Timestamp(self.now() + (*expires_at - Instant::now()))));
            }
        }
        Err(Error::Unreadable("its access token expires within minutes".to_owned()))
    }

    /// The application's own access, for calls with this purpose.
    pub fn own_grant(&self, purpose: Purpose) -> Grant {
        self.own.clone().with_purpose(purpose)
    }

    /// The lock is held across the request, so that many callers cause one.
    pub(super) async fn access(
        &self,
        grant: &Grant,
        tries: Tries,
        rejected: Option<&Secret>,
    ) -> Result<Secret> {
        let (priority, now) = (grant.purpose.priority(), Instant::now());
        let Cache { access, throttles } = &mut *grant.cache.lock().await;
        let throttle = &mut throttles[priority as usize];
        let is_rejected = |it: &Access| {
            rejected.is_some_and(|token| token.fingerprint() == it.token.fingerprint())
        };
        let is_early = access.as_ref().is_some_and(|it| now < it.good_until);
        if let Some(current) =
            access.as_ref().filter(|it| is_early && !(is_rejected(it) && throttle.allows_renewal()))
        {
            return Ok(current.token.clone());
        }
        let brake = || self.refresh_brake.lock().unwrap_or_else(PoisonError::into_inner);
        let refreshed = match throttle.last_error() {
            Some(error)
                if throttle.is_backing_off()
                    || (priority == Priority::Low && !brake().take_permit()) =>
            {
                Err(error.clone())
            }
            _ => {
                self.refresh(grant, tries).await.inspect_err(|error| throttle.record_failure(error))
            }
        };
        match refreshed {
            Ok(new) => {
                if throttle.last_error().is_some() {
                    brake().return_permit();
                }
                brake().record_success();
                throttle.record_renewal(is_early);
                throttles.iter_mut().for_each(Throttle::forget_failures);
                Ok(access.insert(new).token.clone())
            }
            // A token is replaced some time before it expires, so the old one may still do.
            Err(error) => {
                let usable = access
                    .as_ref()
                    .filter(|it| error.is_temporary() && now < it.expires_at && !is_rejected(it));
                usable.map(|it| it.token.clone()).ok_or(error)
            }
        }
    }

    async fn refresh(&self, grant: &Grant, tries: Tries) -> Result<Access> {
        let now = Instant::now();
        let (api, form) = match &grant.credential {
            None => (
                Api::ApplicationTokens,
                [("grant_type", "client_credentials"), ("scope", &*grant.scopes)],
            ),
            Some(Credential::Refresh(token)) => (
                Api::SellerTokens,
                [("grant_type", "refresh_token"), ("refresh_token", token.expose())],
            ),
            Some(Credential::AuthNAuth(_)) => return Err(Error::NeedsOauth),
            Some(Credential::Locked { .. }) => return Err(Error::Locked),
        };
        let tokens: Tokens =
            self.post_form("token", &form, (api, grant.purpose), tries).await?.json()?;
        let token =
            tokens.access_token.ok_or_else(|| Error::Unreadable("it has no token".to_owned()))?;
        let life = tokens.expires_in.map_or(ACCESS_LIFETIME, |it| Duration::from_secs(it.into()));
        Ok(Access { token, good_until: now + life * 9 / 10, expires_at: now + life })
    }

    /// A call that the keyset authenticates. The second pair of `form` is the one with a secret.
    async fn post_form(
        &self,
        path: &str,
        form: &[(&str, &str)],
        (api, purpose): (Api, Purpose),
        tries: Tries,
    ) -> Result<Answer> {
        let (keyset, url) = (&self.app.keyset, self.url(&format!("identity/v1/oauth2/{path}")));
        for cert_id in keyset.cert_ids() {
            let request = || {
                self.http
                    .post(url.clone())
                    .basic_auth(&keyset.app_id, Some(cert_id.expose()))
                    .form(form)
            };
            let answer = self.send(api, purpose, tries, request).await?;
            let tokens: Tokens = answer.json().unwrap_or_default();
            match (answer.status, tokens.error.as_deref()) {
                (200, _) => return Ok(answer),
                (401, _) | (_, Some("invalid_client")) => {}
                (400, Some("invalid_grant")) => return Err(Error::Credential),
                (status, error) => {
                    let message = tokens.error_description.as_deref().or(error).unwrap_or_default();
                    let sent = form.get(1).map(|(_, value)| *value);
                    return Err(self.api_error(status, None, message, sent));
                }
            }
        }
        Err(Error::Keyset)
    }

    /// The page on which a seller gives consent.
    pub fn consent_url(&self, redirect_uri: &str, scopes: &[String], state: &str) -> Url {
        let mut url =
            http::with_segment(&http::with_segment(&self.app.auth_url, "oauth2"), "authorize");
        url.query_pairs_mut()
            .append_pair("client_id", &self.app.keyset.app_id)
            .append_pair("response_type", "code")
            .append_pair("redirect_uri", redirect_uri)
            .append_pair("scope", &scopes.join(" "))
            .append_pair("state", state);
        // A plus sign in a value is encoded by now, and `%20` is a space to every reader.
        url.set_query(url.query().map(|query| query.replace('+', "%20")).as_deref());
        url
    }

    /// Trades the code from a seller's consent for a refresh token.
    pub async fn redeem(&self, code: &str, redirect_uri: &str) -> Result<Token> {
        let form =
            [("grant_type", "authorization_code"), ("code", code), ("redirect_uri", redirect_uri)];
        let answer = self
            .post_form("token", &form, (Api::ConsentCodes, Purpose::Request), Tries::Several)
            .await?;
        let Tokens { refresh_token, refresh_token_expires_in, .. } = answer.json()?;
        let token =
            refresh_token.ok_or_else(|| Error::Unreadable("it has no refresh token".to_owned()))?;
        let expires_at = refresh_token_expires_in
            .map(|seconds| Timestamp(self.now() + Duration::from_secs(seconds.into())));
        Ok(Token { credential: Credential::Refresh(token), scopes: None, expires_at })
    }

    /// Asks eBay for the scopes and the expiry of a refresh token, and fills in what it says.
    pub async fn introspect(&self, token: &mut Token, purpose: Purpose) -> Result<()> {
        #[derive(Deserialize)]
        struct Introspection {
            scope: Option<String>,
            exp: Option<i64>,
        }

        let Credential::Refresh(secret) = &token.credential else { return Err(Error::NeedsOauth) };
        let form = [("token_type_hint", "refresh_token"), ("token", secret.expose())];
        let answer = self
            .post_form("token/introspect", &form, (Api::SellerTokens, purpose), Tries::Once)
            .await?;
        let Introspection { scope, exp } = answer.json()?;
        token.scopes = scope.map(|all| all.split_whitespace().map(str::to_owned).collect());
        token.expires_at = exp
            .and_then(|seconds| chrono::DateTime::from_timestamp(seconds, 0))
            .map(Timestamp)
            .or(token.expires_at);
        Ok(())
    }
}
