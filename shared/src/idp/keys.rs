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
    let has_its_kid = |keys: &[PublicKey]| {
        jwt.kid().is_some() && keys.iter().any(|key| key.kid.as_deref() == jwt.kid())
    };
    let mut is_signed = jwt.is_signed_by(keys.iter());
    if !is_signed && !has_its_kid(&keys) {
        // The issuer may have rotated its keys.
        keys = cache.again(issuers, keys, via, fetch(issuers, trust)).await?;
        is_signed = jwt.is_signed_by(keys.iter());
    }
    if is_signed {
        return Ok(jwt.into_unverified_claims());
    }
    let name = &trust.name;
    if keys.is_empty() {
        return Err(Error::unavailable(format!("{name} publishes no signing key")));
    }
    Err(Error::unauthenticated(match jwt.kid().filter(|_| !has_its_kid(&keys)).map(quote) {
        Some(kid) => {
            format!("the JWT's signature is from the key {kid}, which {name} does not publish")
        }
        None => format!("the JWT's signature does not match the keys of {name}"),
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
