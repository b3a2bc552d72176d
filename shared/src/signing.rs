//! Postern's own JWTs, and the key that signs them.

use std::sync::{Arc, Mutex};

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use jsonwebtoken::jwk::{AlgorithmParameters, Jwk, ThumbprintHash};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use pkcs8::PrivateKeyInfo;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::authn::{CLIENT_ID, Identity, KeyAge, Prover};
use crate::cache::lock;
use crate::clock::Time;
use crate::crypto::{self, Id};
use crate::jws::{PublicKey, Unverified};
use crate::policy::DEFAULT_ROLE;
use crate::secrets::{ExposeSecret, SecretString, Secrets, Stage};
use crate::store::PublishedKey;
use crate::{Error, Result};

/// How long an instance may go on signing with a key that has been replaced.
pub const KEY_CACHE_SECONDS: i64 = 60;
/// Verifiers that read the roles claim get a whole list or none. A long one would not fit the
/// gateway's header limit beside the roles header, which is made from it anyway.
const ROLES_CLAIM_BYTES: usize = 2000;

pub struct Signer {
    pub(crate) prover: Arc<Prover>,
    pub(crate) secrets: Arc<Secrets>,
    /// The current key, and until when it may be used without asking again.
    pub(crate) cached: Mutex<Option<(Time, Arc<SigningKey>)>>,
}

pub struct SigningKey {
    private: EncodingKey,
    pub public: PublishedKey,
}

pub struct Jwt {
    pub text: String,
    pub expires_at: Time,
}

/// What the first JWT of a session tells its client about the sign-in.
#[derive(Default)]
pub struct SignInClaims {
    pub nonce: Option<String>,
    pub auth_time: Option<Time>,
}

/// The secret's format.
#[derive(Serialize, Deserialize)]
struct Saved {
    rsa_pkcs8: String,
}

impl Signer {
    /// The key to sign with. It is always one that verifiers can find.
    pub async fn key(&self) -> Result<Arc<SigningKey>> {
        let now = self.prover.clock.now();
        let cached = lock(&self.cached).clone().filter(|(until, _)| now < *until);
        if let Some((_, key)) = cached
            && self.is_published(&key, KeyAge::Recent).await?
        {
            return Ok(key);
        }
        let secret =
            self.secrets.store.read(&self.secrets.names.signing_key, Stage::Current).await?;
        let key = secret.and_then(|version| SigningKey::parse(&version.value)).map(Arc::new);
        let key =
            key.ok_or(Error::unavailable("there is no signing key yet; run the bootstrap"))?;
        if !self.is_published(&key, KeyAge::Current).await? {
            return Err(Error::unavailable("the signing key is not published yet"));
        }
        *lock(&self.cached) = Some((now.plus(KEY_CACHE_SECONDS), key.clone()));
        Ok(key)
    }

    /// A JWT that stands for `identity` for as long as its token or session lasts.
    pub fn issue(
        &self,
        key: &SigningKey,
        identity: &Identity,
        sign_in: SignInClaims,
    ) -> Result<Jwt> {
        let Prover { config, public_url, clock, .. } = &*self.prover;
        let now = Time::from_unix(clock.now().unix());
        let expires_at = now.plus(config.tokens.jwt_seconds).min(identity.ends_at);
        let roles: Vec<_> = identity.rights.names().filter(|name| *name != DEFAULT_ROLE).collect();
        let mut claims = json!({
            "iss": public_url.as_str(),
            "aud": CLIENT_ID,
            "sub": identity.principal.owner(),
            "jti": Id::random()?,
            "iat": now.unix(),
            "nbf": now.unix(),
            "exp": expires_at.unix(),
            "unique_name": identity.user,
            "name": identity.user,
            "src": identity.principal,
            "roles": (identity.roles_header.len() <= ROLES_CLAIM_BYTES).then_some(roles),
            "osmo_token_name": identity.token.as_ref().map(|token| &token.name),
            "nonce": sign_in.nonce,
            "auth_time": sign_in.auth_time.map(Time::unix),
        });
        if let Some(claims) = claims.as_object_mut() {
            claims.retain(|_, value| !value.is_null());
        }
        Ok(Jwt { text: key.sign(&claims)?, expires_at })
    }

    async fn is_published(&self, key: &SigningKey, age: KeyAge) -> Result<bool> {
        Ok(self.prover.published_keys(age).await?.iter().any(|live| live.kid == key.public.kid))
    }
}

impl SigningKey {
    /// A new key, in the form that the secret holds. `jsonwebtoken` does not make keys.
    pub fn generate() -> Result<SecretString> {
        let der = KeyPair::generate(KeySize::Rsa2048).and_then(|pair| pair.as_der());
        let der =
            der.map_err(|error| Error::outage("a signing key cannot be generated", &error))?;
        Ok(json!(Saved { rsa_pkcs8: crypto::encode(der.as_ref()) }).to_string().into())
    }

    /// None if the secret holds something else, such as the placeholder it was created with.
    pub fn parse(secret: &SecretString) -> Option<Self> {
        let saved: Saved = serde_json::from_str(secret.expose_secret()).ok()?;
        let der = crypto::decode(&saved.rsa_pkcs8)?;
        let private = EncodingKey::from_rsa_der(PrivateKeyInfo::try_from(&*der).ok()?.private_key);
        let jwk = Jwk::from_encoding_key(&private, Algorithm::RS256).ok()?;
        // The thumbprint of RFC 7638, so one id always means one key.
        let kid = jwk.thumbprint(ThumbprintHash::SHA256).ok()?;
        let AlgorithmParameters::RSA(rsa) = jwk.algorithm else { return None };
        let public = PublishedKey { kid, n: rsa.n, e: rsa.e, retires_at: None, revoked: false };
        Some(Self { private, public })
    }

    pub fn sign(&self, claims: &Value) -> Result<String> {
        let header = Header { kid: Some(self.public.kid.clone()), ..Header::new(Algorithm::RS256) };
        jsonwebtoken::encode(&header, claims, &self.private)
            .map_err(|error| Error::outage("signing failed", &error))
    }

    /// Checks that what this key signs verifies under `published`.
    pub fn check_against(&self, published: &PublishedKey) -> Result<()> {
        let jwt = self.sign(&json!({}))?;
        if Unverified::parse(&jwt)?.is_signed_by(&PublicKey::from_jwk(&published.to_jwk())) {
            return Ok(());
        }
        Err(Error::unavailable("the published key does not verify the signing key's JWTs"))
    }
}
