//! A JWT that Postern signed. It only names a token or a session, which must still stand.

use serde::Deserialize;

use super::snapshot::Keys;
use super::{KeyAge, Principal, Prover, Records};
use crate::claims::Claims;
use crate::clock::Time;
use crate::jws::Unverified;
use crate::{Error, Result, quote};

/// The audience of our JWTs, and the id of the one public client.
pub const CLIENT_ID: &str = "osmo";

pub(crate) struct OwnJwt {
    pub(crate) principal: Principal,
    /// When it expires, or its key must be looked at again.
    pub(crate) trusted_until: Time,
    /// The principal's records, if they came in the same round trip as the keys.
    pub(crate) records: Option<Records>,
}

impl Prover {
    pub(crate) fn claims_to_be_ours(&self, jwt: &Unverified) -> bool {
        jwt.unverified_claims().text("iss") == Some(self.public_url.as_str())
    }

    pub(crate) async fn verify_own_jwt(&self, jwt: Unverified<'_>) -> Result<OwnJwt> {
        let now = self.clock.now();
        let expiry = jwt.unverified_claims().check_times(now)?;
        let principal = principal_in(jwt.unverified_claims())?;
        let has_its_key = |keys: &Keys| keys.live(now).any(|key| key.kid.as_deref() == jwt.kid());
        let (snapshot, records) = match self.cached_snapshot() {
            Some(snapshot) if has_its_key(&snapshot.keys) => (snapshot, None),
            _ => {
                let records = self.read(principal.keys(), KeyAge::Current).await?;
                (records.snapshot.clone(), Some(records))
            }
        };
        if !jwt.is_signed_by(snapshot.keys.live(now)) {
            let message = "the JWT's signature is not from one of this gateway's keys";
            return Err(Error::unauthenticated(message));
        }
        Ok(OwnJwt { principal, trusted_until: expiry.min(snapshot.fresh_until), records })
    }
}

fn principal_in(claims: &Claims) -> Result<Principal> {
    if claims.text("aud") != Some(CLIENT_ID) {
        let found = quote(&claims.list("aud").join(", "));
        let message = format!("the JWT's audience is {found}, not '{CLIENT_ID}'");
        return Err(Error::unauthenticated(message));
    }
    match claims.get("src").map(Principal::deserialize) {
        Some(Ok(principal @ (Principal::Token { .. } | Principal::Session { .. }))) => {
            Ok(principal)
        }
        _ => Err(Error::unauthenticated("the JWT names no token or session as its source")),
    }
}
