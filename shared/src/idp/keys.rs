//! An issuer's public keys.

use serde_json::Value;

use super::fetched::Via;
use super::{Issuers, discovery};
use crate::claims::Claims;
use crate::config::Trust;
use crate::jws::{PublicKey, Unverified};
use crate::{Error, Result, quote};

/// The claims of `jwt`, if the issuer signed it.
pub(super) async fn check_signature(
    issuers: &Issuers,
    trust: &Trust,
    jwt: Unverified<'_>,
    via: Via,
) -> Result<Claims> {
    let cache = &issuers.of(trust)?.keys;
    let mut keys = cache.get(issuers, fetch(issuers, trust)).await?;
    let mut jwt = match jwt.verify(keys.iter()) {
        Ok(claims) => return Ok(claims),
        Err(jwt) => jwt,
    };
    let is_named = |keys: &[PublicKey], kid: Option<&str>| {
        kid.is_some() && keys.iter().any(|key| key.kid.as_deref() == kid)
    };
    if !is_named(&keys, jwt.kid()) {
        // The issuer may have rotated its keys.
        keys = cache.again(issuers, keys, via, fetch(issuers, trust)).await?;
        jwt = match jwt.verify(keys.iter()) {
            Ok(claims) => return Ok(claims),
            Err(jwt) => jwt,
        };
    }
    if keys.is_empty() {
        return Err(Error::unavailable(format!("{} publishes no signing key", trust.name)));
    }
    Err(Error::unauthenticated(match jwt.kid().filter(|kid| !is_named(&keys, Some(kid))) {
        Some(kid) => format!(
            "the JWT's signature is from the key {}, which {} does not publish",
            quote(kid),
            trust.name
        ),
        None => format!("the JWT's signature does not match the keys of {}", trust.name),
    }))
}

/// Skips the entries that cannot verify a signature, and keeps the rest.
async fn fetch(issuers: &Issuers, trust: &Trust) -> Result<Vec<PublicKey>> {
    let what = format!("the key set of {}", trust.name);
    let set =
        discovery::fetch_json(issuers, &discovery::jwks_uri(issuers, trust).await?, &what).await?;
    let entries = set.get("keys").and_then(Value::as_array);
    let entries =
        entries.ok_or_else(|| Error::unavailable(format!("{what} has no list of keys")))?;
    // Entra marks a key with the issuer that it signs for.
    let is_ours = |entry: &&Value| {
        let issuer = entry.get("issuer").and_then(Value::as_str);
        issuer.is_none_or(|issuer| {
            issuer.contains("{tenantid}") || trust.issuers.iter().any(|own| own == issuer)
        })
    };
    Ok(entries.iter().filter(is_ours).filter_map(PublicKey::from_jwk).collect())
}
