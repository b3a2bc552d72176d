//! The checks on another issuer's JWT, by what it is presented as.

use super::fetched::Via;
use super::keys::check_signature;
use super::{Issuers, purpose};
use crate::claims::Claims;
use crate::clock::Time;
use crate::config::{Provider, Trust, Workload};
use crate::crypto::Id;
use crate::jws::Unverified;
use crate::store::Logout;
use crate::{Error, Result, quote};

const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";
/// How long after its `iat` a logout token is honoured.
const LOGOUT_SECONDS: i64 = 600;

#[derive(Clone, Copy)]
pub(crate) enum Sender<'a> {
    Provider(&'a Provider),
    Workload(&'a Workload),
}

pub(crate) struct Verified {
    pub(crate) id: Id,
    pub(crate) claims: Claims,
    pub(crate) expires_at: Time,
}

impl<'a> Sender<'a> {
    fn trust(self) -> &'a Trust {
        match self {
            Self::Provider(provider) => &provider.trust,
            Self::Workload(workload) => &workload.trust,
        }
    }
}

pub(crate) async fn verify_bearer<'a>(
    issuers: &'a Issuers,
    jwt: Unverified<'_>,
) -> Result<(Sender<'a>, Verified)> {
    let config = &issuers.config;
    let workloads = config.workloads.iter().map(Sender::Workload);
    let senders = config.providers.iter().map(Sender::Provider).chain(workloads);
    let sender = choose(jwt.unverified_claims(), senders, |sender| {
        (sender.trust(), &sender.trust().audiences)
    })?;
    purpose::check_bearer(&jwt)?;
    Ok((sender, verify(issuers, sender.trust(), jwt, Via::Caller).await?))
}

/// An ID token from the token endpoint. Its audience is our client, whatever bearers may name.
pub(super) async fn verify_id_token(
    issuers: &Issuers,
    provider: &Provider,
    token: &str,
) -> Result<Verified> {
    let jwt = Unverified::parse(token)?;
    choose(jwt.unverified_claims(), [provider], for_client)?;
    purpose::check_id_token(provider, &jwt)?;
    verify(issuers, &provider.trust, jwt, Via::TokenEndpoint).await
}

/// OpenID Connect Back-Channel Logout 1.0, section 2.6.
pub async fn verify_logout(issuers: &Issuers, token: &str) -> Result<Logout> {
    let jwt = Unverified::parse(token)?;
    let provider = choose(jwt.unverified_claims(), &issuers.config.providers, for_client)?;
    purpose::check_logout_token(&jwt)?;
    let claims = check_signature(issuers, &provider.trust, jwt, Via::Caller).await?;
    let now = issuers.clock.now();
    // Early versions of the specification had no `exp`, and some providers still send none.
    if claims.get("exp").is_some() {
        claims.check_times(now)?;
    }
    let issued_at = claims.time("iat")?.filter(|issued| now < issued.plus(LOGOUT_SECONDS));
    let issued_at = issued_at
        .ok_or_else(|| Error::unauthenticated("the logout token's iat is missing or too old"))?;
    let event = claims.get("events").and_then(|events| events.get(LOGOUT_EVENT));
    let (sub, sid) = (claims.scalar("sub"), claims.scalar("sid"));
    if !event.is_some_and(|event| event.is_object())
        || claims.get("nonce").is_some()
        || (sub.is_none() && sid.is_none())
    {
        return Err(Error::unauthenticated(
            "a logout token has the logout event, a sub or sid, and no nonce",
        ));
    }
    // A token for all of a person's sessions must not, if it is sent again, end those begun since.
    // The margin is for clocks.
    let until = if sid.is_some() { now } else { now.min(issued_at.plus(5)) };
    Ok(Logout { provider: provider.trust.name.clone(), sub, sid, until })
}

async fn verify(
    issuers: &Issuers,
    trust: &Trust,
    jwt: Unverified<'_>,
    via: Via,
) -> Result<Verified> {
    let (id, expires_at) = (jwt.id(), jwt.unverified_claims().check_times(issuers.clock.now())?);
    Ok(Verified { id, expires_at, claims: check_signature(issuers, trust, jwt, via).await? })
}

fn for_client(provider: &Provider) -> (&Trust, &[String]) {
    (&provider.trust, std::slice::from_ref(&provider.client_id))
}

/// The candidate whose issuer and audience the claims name.
fn choose<'a, T: Copy>(
    claims: &Claims,
    candidates: impl IntoIterator<Item = T>,
    expects: impl Fn(T) -> (&'a Trust, &'a [String]),
) -> Result<T> {
    let issuer =
        claims.text("iss").ok_or_else(|| Error::unauthenticated("the JWT has no issuer"))?;
    let (mut others, mut audiences) = (Vec::new(), Vec::new());
    let found = claims.list("aud");
    for candidate in candidates {
        let (trust, wanted) = expects(candidate);
        if !trust.issuers.iter().any(|known| known == issuer) {
            others.extend(&trust.issuers);
            continue;
        }
        let token_use = claims.text("token_use").filter(|_| trust.audience_in_client_id);
        if trust.audience_in_client_id && !matches!(token_use, Some("id" | "access")) {
            return Err(Error::unauthenticated("the JWT's token_use is neither id nor access"));
        }
        let client = claims.scalar("client_id").filter(|_| token_use == Some("access"));
        if found.iter().chain(&client).any(|audience| wanted.contains(audience)) {
            return Ok(candidate);
        }
        audiences.extend(wanted);
    }
    let message = if audiences.is_empty() {
        format!("the JWT's issuer {} is not trusted; expected {}", quote(issuer), listed(others))
    } else {
        format!("the JWT's audience is {}; expected {}", listed(&found), listed(audiences))
    };
    Err(Error::unauthenticated(message))
}

fn listed<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    let quoted: Vec<_> = names.into_iter().take(10).map(|name| quote(name)).collect();
    if quoted.is_empty() { "none".into() } else { quoted.join(" or ") }
}
