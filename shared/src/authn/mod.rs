//! Who is this? A [`Credential`] becomes an [`Identity`], or a refusal that names the failed check.
//!
//! Every credential is reduced to a [`Source`], the record behind it, and one function turns a
//! source into an identity. So a JWT ends with its token or session, and no credential has a way
//! in of its own. A result is cached for `cache_seconds` from before the read that gave it.

mod catalog;
mod credential;
mod enrol;
mod evidence;
mod external;
mod identity;
mod opaque;
mod recheck;
pub mod refresh;
mod resolve;
mod snapshot;
mod sync;

use std::sync::Mutex;

pub use credential::Credential;
pub use identity::{Identity, Source, TokenFacts};
pub use opaque::{Opaque, OpaqueKind};
pub use recheck::{new_session, would_sign_in_help};
pub use resolve::{resolve, rights_of};
pub use snapshot::published_keys;

use crate::cache::Cache;
use crate::clock::Time;
use crate::crypto;
use crate::jws::Unverified;
use crate::store::{ADMIN_TOKEN, Token};
use crate::{Error, Kind, Result, Services, quote, signing};
use resolve::Proof;

pub(crate) struct Caches {
    /// By a hash of the credential, or of what several credentials have in common.
    outcomes: Cache<[u8; 32], Result<Identity>>,
    /// By subject, the date of the newest provider's token that this instance has admitted.
    newest_tokens: Cache<String, Time>,
    snapshot: Mutex<Option<snapshot::Snapshot>>,
}

impl Default for Caches {
    fn default() -> Self {
        Self {
            outcomes: Cache::new(2048),
            newest_tokens: Cache::new(2048),
            snapshot: Mutex::default(),
        }
    }
}

pub async fn authenticate(services: &Services, credential: &Credential<'_>) -> Result<Identity> {
    let (kind, text) = credential.parts();
    let key = crypto::fingerprint(&[kind, text]);
    if let Some(outcome) = services.identities.outcomes.get(&key, services.now()) {
        return outcome;
    }
    // Boxed, so that the common case above does not carry the state of all the others.
    Box::pin(remember(services, key, async {
        match credential {
            Credential::AccessToken(text) => {
                let token = Opaque::parse(OpaqueKind::AccessToken, text)?;
                resolve::token(services, token.owner, token.record, Proof::Hash(crypto::hash(text)))
                    .await
            }
            Credential::Cookie(text) => {
                let cookie = Opaque::parse(OpaqueKind::Cookie, text)?;
                resolve::session(
                    services,
                    cookie.owner,
                    cookie.record,
                    Proof::Hash(crypto::hash(text)),
                )
                .await
            }
            Credential::Password(text) => password(services, text).await,
            Credential::Jwt(text) => {
                let jwt = Unverified::parse(text)?;
                match jwt.unverified_claims().text("iss") == Some(services.public_url.as_str()) {
                    true => own_jwt(services, jwt).await,
                    false => external::authenticate(services, jwt).await,
                }
            }
        }
    }))
    .await
}

/// Runs `work` unless its outcome is cached under `key`. An outage is never cached.
async fn remember(
    services: &Services,
    key: [u8; 32],
    work: impl Future<Output = Result<Identity>>,
) -> Result<Identity> {
    let now = services.now();
    if let Some(outcome) = services.identities.outcomes.get(&key, now) {
        return outcome;
    }
    let outcome = work.await;
    let until = match &outcome {
        Ok(identity) => identity.fresh_until,
        Err(error) if error.kind == Kind::Unavailable => now,
        Err(_) => now.plus(services.config.cache_seconds),
    };
    services.identities.outcomes.insert(key, outcome.clone(), now, until);
    outcome
}

async fn password(services: &Services, text: &str) -> Result<Identity> {
    let snapshot = snapshot::recent(services).await?;
    match snapshot.keys.system.admin.as_ref().filter(|admin| admin.matches(text)) {
        Some(admin) => {
            resolve::token(
                services,
                admin.owner,
                Token::slot(ADMIN_TOKEN),
                Proof::Secret(admin.secret),
            )
            .await
        }
        None => Err(credential::unrecognised()),
    }
}

async fn own_jwt(services: &Services, jwt: Unverified<'_>) -> Result<Identity> {
    let (now, claims) = (services.now(), jwt.unverified_claims());
    let expiry = claims.check_times(now)?;
    if claims.text("aud") != Some(signing::CLIENT_ID) {
        let found = quote(&claims.list("aud").join(", "));
        return Err(Error::unauthenticated(format!(
            "the JWT's audience is {found}, not '{}'",
            signing::CLIENT_ID
        )));
    }
    let source = claims.get("src").and_then(|source| serde::Deserialize::deserialize(source).ok());
    let Some(source @ (Source::Token { .. } | Source::Session { .. })) = source else {
        return Err(Error::unauthenticated("the JWT names no token or session as its source"));
    };
    let check = |snapshot: &snapshot::Snapshot| match jwt.is_signed_by(snapshot.keys.live(now)) {
        true => Ok(snapshot.read_at.plus(services.config.cache_seconds)),
        false => Err(Error::unauthenticated(
            "the JWT's signature is not from one of this gateway's keys",
        )),
    };
    let knows_key = |snapshot: &snapshot::Snapshot| {
        snapshot.keys.live(now).any(|key| key.kid.as_deref() == jwt.kid())
    };
    let (identity, key_trusted_until) = match snapshot::cached(services).filter(knows_key) {
        Some(snapshot) => {
            let until = check(&snapshot)?;
            (
                remember(services, source.cache_key(), resolve::source(services, &source)).await?,
                until,
            )
        }
        // The keys come in the same round trip as the records, which are not used until they verify.
        None => {
            let read = snapshot::read(services, source.keys(), true).await?;
            let until = check(&read.snapshot)?;
            (
                remember(services, source.cache_key(), resolve::from_read(services, &source, read))
                    .await?,
                until,
            )
        }
    };
    Ok(identity.until(expiry.min(key_trusted_until)))
}
