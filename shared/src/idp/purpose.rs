//! What a JWT was issued for, and to whom. A good signature says neither, so this is the one place
//! that keeps another issuer's token from working where it was not meant to.

use crate::claims::Claims;
use crate::config::{Preset, Provider};
use crate::jws::Unverified;
use crate::store::own_id_token;
use crate::{Error, Result, crypto, quote};

/// Starts the nonce of every sign-in of ours, so that its ID token can be told without a record.
const NONCE_MARK: &str = "postern-";
/// Where issuers name the client that a token was issued to.
const CLIENT_CLAIMS: [&str; 4] = ["azp", "client_id", "cid", "appid"];

/// Whom a provider's token was issued to, which bounds what it may do.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Holder {
    /// Our own client, one that the config lists, or a program that speaks for itself.
    Trusted,
    /// Another client, which asked for our API, or one that shares the token with us. It can bring a user and their roles.
    Guest(String),
    /// Another client, whose token names our client by the way. It changes nothing.
    Bystander(String),
}

impl Holder {
    pub(super) fn of(provider: &Provider, claims: &Claims) -> Result<Self> {
        let is_for_our_api = claims.list("aud").iter().any(|audience| {
            *audience != provider.client_id && provider.trust.audiences.contains(audience)
        });
        let Some(client) = client_of(claims)? else {
            return Self::of_unnamed(provider, claims, is_for_our_api);
        };
        // Entra names an API by its client id, and gives a token for it only to those who ask.
        let asked_for_us = provider.preset == Some(Preset::Entra) || is_for_our_api;
        match &provider.clients {
            _ if client == provider.client_id => Ok(Self::Trusted),
            Some(listed) if listed.contains(&client) => Ok(Self::Trusted),
            Some(_) => Err(Error::unauthenticated(format!(
                "the JWT was issued to the client {}, which is not among the clients of {}",
                quote(&client),
                provider.trust.name
            ))),
            None if speaks_for_itself(provider, claims, &client) => Ok(Self::Trusted),
            // Listing a client among the audiences is how Cognito's tokens are admitted.
            None if provider.trust.audiences.contains(&client) => Ok(Self::Trusted),
            None if asked_for_us => Ok(Self::Guest(client)),
            None => Ok(Self::Bystander(client)),
        }
    }

    /// A token that names no client could be any of its audiences'.
    fn of_unnamed(provider: &Provider, claims: &Claims, is_for_our_api: bool) -> Result<Self> {
        if let Some(listed) = &provider.clients {
            // An ID token for one client names it as its audience alone.
            let is_listed = |only: &String| *only == provider.client_id || listed.contains(only);
            if !matches!(claims.list("aud").as_slice(), [only] if is_listed(only)) {
                return Err(Error::unauthenticated(format!(
                    "the JWT names no client (azp), and {} admits only listed clients",
                    provider.trust.name
                )));
            }
        }
        match untrusted_audience(provider, claims) {
            Some(other) if is_id_token(claims) => Err(shared_id_token(&other)),
            Some(other) if !is_for_our_api => Ok(Self::Guest(other)),
            _ => Ok(Self::Trusted),
        }
    }

    pub(crate) fn unlisted_client(&self) -> Option<&str> {
        match self {
            Self::Trusted => None,
            Self::Guest(client) | Self::Bystander(client) => Some(client),
        }
    }
}

/// The nonce for a new sign-in.
pub fn new_nonce() -> Result<String> {
    Ok([NONCE_MARK, &crypto::random_text()?].concat())
}

pub(super) fn has_our_nonce(claims: &Claims) -> bool {
    claims.text("nonce").is_some_and(|nonce| nonce.starts_with(NONCE_MARK))
}

/// Refuses a JWT that no caller may present, whoever issued it.
pub(super) fn check_bearer(jwt: &Unverified) -> Result<()> {
    check_kind(jwt, &["at+jwt", "id+jwt", "id_token+jwt"])?;
    if jwt.unverified_claims().get("cnf").is_some() {
        return Err(Error::unauthenticated(
            "the JWT is bound to a key (cnf), and so is no bearer token",
        ));
    }
    if has_our_nonce(jwt.unverified_claims()) {
        return Err(own_id_token());
    }
    Ok(())
}

/// Refuses an ID token from the token endpoint that is not for our client alone.
pub(super) fn check_id_token(provider: &Provider, jwt: &Unverified) -> Result<()> {
    check_kind(jwt, &["id+jwt", "id_token+jwt"])?;
    match client_in(jwt.unverified_claims(), "azp")? {
        Some(party) if party == provider.client_id => Ok(()),
        Some(party) => Err(Error::unauthenticated(format!(
            "the ID token was issued to another client, {}",
            quote(&party)
        ))),
        None => untrusted_audience(provider, jwt.unverified_claims())
            .map_or(Ok(()), |other| Err(shared_id_token(&other))),
    }
}

pub(super) fn check_logout_token(jwt: &Unverified) -> Result<()> {
    check_media_type(jwt, &["logout+jwt"])
}

fn check_kind(jwt: &Unverified, media_types: &[&str]) -> Result<()> {
    const OTHER_KINDS: [&str; 5] = ["refresh", "refresh_token", "offline", "logout", "dpop"];
    let claims = jwt.unverified_claims();
    if claims.get("events").is_some_and(|events| events.is_object()) {
        return Err(Error::unauthenticated("the JWT is a logout token or another security event"));
    }
    for claim in ["typ", "token_use", "token_type"] {
        let kind = claims.text(claim).unwrap_or_default();
        if OTHER_KINDS.iter().any(|other| other.eq_ignore_ascii_case(kind)) {
            return Err(other_purpose(claim, kind));
        }
    }
    check_media_type(jwt, media_types)
}

/// RFC 8725, section 3.11. A plain type, such as `JWT`, claims no purpose.
fn check_media_type(jwt: &Unverified, accepted: &[&str]) -> Result<()> {
    let given = jwt.media_type().unwrap_or_default();
    let lower_case = given.trim().to_ascii_lowercase();
    let media_type = lower_case.trim_start_matches("application/");
    if media_type.contains('+') && !accepted.contains(&media_type) {
        return Err(other_purpose("typ", &given));
    }
    Ok(())
}

fn client_of(claims: &Claims) -> Result<Option<String>> {
    CLIENT_CLAIMS.iter().find_map(|claim| client_in(claims, claim).transpose()).transpose()
}

fn client_in(claims: &Claims, claim: &str) -> Result<Option<String>> {
    Ok(claims.one_name(&[claim.to_owned()])?.map(|(_, client)| client))
}

fn untrusted_audience(provider: &Provider, claims: &Claims) -> Option<String> {
    let trusted = provider.trust.audiences.iter().chain(provider.clients.iter().flatten());
    let trusted: Vec<&String> = trusted.chain([&provider.client_id]).collect();
    claims.list("aud").into_iter().find(|audience| !trusted.contains(&audience))
}

/// OpenID Connect Core, section 3.1.3.7.
fn shared_id_token(audience: &str) -> Error {
    Error::unauthenticated(format!(
        "the ID token has the untrusted audience {}, and no azp",
        quote(audience)
    ))
}

fn is_id_token(claims: &Claims) -> bool {
    let has_any = |names: &[&str]| names.iter().any(|claim| claims.get(claim).is_some());
    has_any(&["nonce", "at_hash", "c_hash"])
        || (has_any(&["auth_time", "amr", "sid"]) && !has_any(&["scope", "scp"]))
        || claims.text("typ") == Some("ID")
        || claims.text("token_use") == Some("id")
}

/// Whether the token's subject is the client itself, so that no person's rights are being borrowed.
fn speaks_for_itself(provider: &Provider, claims: &Claims, client: &str) -> bool {
    let sub = claims.text("sub").unwrap_or_default();
    match provider.preset {
        _ if sub == client => true,
        Some(Preset::Auth0) => sub.strip_suffix("@clients") == Some(client),
        Some(Preset::Entra) => claims.text("oid") == Some(sub),
        Some(Preset::Keycloak) => claims
            .text("preferred_username")
            .and_then(|name| name.strip_prefix("service-account-"))
            .is_some_and(|name| name.eq_ignore_ascii_case(client)),
        _ => false,
    }
}

fn other_purpose(claim: &str, kind: &str) -> Error {
    Error::unauthenticated(format!(
        "the JWT's {claim} is {}, so it has another purpose",
        quote(kind)
    ))
}
