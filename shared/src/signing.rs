//! Postern's own JWTs, and the key that signs them.

use std::sync::{Arc, Mutex};

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use aws_lc_rs::signature::{KeyPair as _, RSA_PKCS1_SHA256};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::authn::{self, Identity};
use crate::cache::lock;
use crate::clock::Time;
use crate::crypto::{self, Id};
use crate::jws::{PublicKey, Unverified};
use crate::secrets::{ExposeSecret, SecretString, Stage};
use crate::store::PublishedKey;
use crate::{Error, Result, Services};

/// The audience of our JWTs, and the id of the one public client.
pub const CLIENT_ID: &str = "osmo";
/// How long an instance may go on signing with a key that has been replaced.
pub const KEY_CACHE_SECONDS: i64 = 60;

pub struct SigningKey {
    pair: KeyPair,
    pub public: PublishedKey,
}

pub struct Jwt {
    pub text: String,
    pub expires_at: Time,
}

/// What the first JWT of a session tells its client about the sign-in.
#[derive(Default)]
pub struct Echo {
    pub nonce: Option<String>,
    pub auth_time: Option<Time>,
}

/// The current key, and until when it may be used without asking again.
#[derive(Default)]
pub(crate) struct Signer(Mutex<Option<(Time, Arc<SigningKey>)>>);

/// The secret's format.
#[derive(Serialize, Deserialize)]
struct Saved {
    rsa_pkcs8: String,
}

impl SigningKey {
    /// A new key, in the form that the secret holds.
    pub fn generate() -> Result<SecretString> {
        let der = KeyPair::generate(KeySize::Rsa2048).and_then(|pair| pair.as_der());
        let der =
            der.map_err(|error| Error::outage("a signing key cannot be generated", &error))?;
        Ok(json!(Saved { rsa_pkcs8: crypto::encode(der.as_ref()) }).to_string().into())
    }

    /// None if the secret holds something else, such as the placeholder it was created with.
    pub fn parse(secret: &SecretString) -> Option<Self> {
        let saved: Saved = serde_json::from_str(secret.expose_secret()).ok()?;
        let pair = KeyPair::from_pkcs8(&crypto::decode(&saved.rsa_pkcs8)?).ok()?;
        let n = crypto::encode(pair.public_key().modulus().big_endian_without_leading_zero());
        let e = crypto::encode(pair.public_key().exponent().big_endian_without_leading_zero());
        // The thumbprint of RFC 7638, so one id always means one key.
        let kid = crypto::hash(format!(r#"{{"e":"{e}","kty":"RSA","n":"{n}"}}"#));
        Some(Self { pair, public: PublishedKey { kid, n, e, retires_at: None, revoked: false } })
    }

    pub fn sign(&self, claims: &Value) -> Result<String> {
        let header = json!({"alg": "RS256", "typ": "JWT", "kid": self.public.kid});
        let signed = format!(
            "{}.{}",
            crypto::encode(header.to_string()),
            crypto::encode(claims.to_string())
        );
        let mut signature = vec![0; self.pair.public_modulus_len()];
        self.pair
            .sign(
                &RSA_PKCS1_SHA256,
                &aws_lc_rs::rand::SystemRandom::new(),
                signed.as_bytes(),
                &mut signature,
            )
            .map_err(|error| Error::outage("signing failed", &error))?;
        Ok(format!("{signed}.{}", crypto::encode(signature)))
    }

    /// Checks that what this key signs verifies under `published`.
    pub fn check_against(&self, published: &PublishedKey) -> Result<()> {
        let jwt = self.sign(&json!({}))?;
        match Unverified::parse(&jwt)?.is_signed_by(&PublicKey::from_jwk(&published.to_jwk())) {
            true => Ok(()),
            false => {
                Err(Error::unavailable("the published key does not verify the signing key's JWTs"))
            }
        }
    }

    /// The key to sign with. It is always one that verifiers can find.
    pub async fn current(services: &Services) -> Result<Arc<Self>> {
        let now = services.now();
        let cached = lock(&services.signer.0).clone().filter(|(until, _)| now < *until);
        if let Some((_, key)) = cached
            && authn::published_keys(services, false)
                .await?
                .iter()
                .any(|live| live.kid == key.public.kid)
        {
            return Ok(key);
        }
        let secret = services
            .secrets
            .store
            .read(&services.secrets.names.signing_key, Stage::Current)
            .await?;
        let key = secret.and_then(|version| Self::parse(&version.value));
        let key =
            Arc::new(key.ok_or_else(|| {
                Error::unavailable("there is no signing key yet; run the bootstrap")
            })?);
        if !authn::published_keys(services, true)
            .await?
            .iter()
            .any(|live| live.kid == key.public.kid)
        {
            return Err(Error::unavailable("the signing key is not published yet"));
        }
        *lock(&services.signer.0) = Some((now.plus(KEY_CACHE_SECONDS), key.clone()));
        Ok(key)
    }

    /// A JWT that stands for `identity` for as long as its token or session lasts.
    pub fn issue(&self, services: &Services, identity: &Identity, echo: Echo) -> Result<Jwt> {
        // Verifiers that read the roles claim get a whole list or none. A long one would not fit
        // the gateway's header limit beside the roles header, which is made from it anyway.
        const ROLES_CLAIM_BYTES: usize = 2000;
        let now = Time::from_unix(services.now().unix());
        let expires_at = now.plus(services.config.tokens.jwt_seconds).min(identity.ends_at);
        let roles = identity.rights.names().filter(|name| *name != crate::policy::DEFAULT_ROLE);
        let optional = [
            (
                "roles",
                (identity.roles_header.len() <= ROLES_CLAIM_BYTES)
                    .then(|| json!(roles.collect::<Vec<_>>())),
            ),
            ("osmo_token_name", identity.token.as_ref().map(|token| json!(token.name))),
            ("nonce", echo.nonce.map(Value::from)),
            ("auth_time", echo.auth_time.map(|time| time.unix().into())),
        ];
        let mut claims = json!({
            "iss": services.public_url.as_str(),
            "aud": CLIENT_ID,
            "sub": identity.source.owner(),
            "jti": Id::random()?,
            "iat": now.unix(),
            "nbf": now.unix(),
            "exp": expires_at.unix(),
            "unique_name": identity.user,
            "name": identity.user,
            "src": identity.source,
        });
        if let Some(claims) = claims.as_object_mut() {
            claims.extend(
                optional.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))),
            );
        }
        Ok(Jwt { text: self.sign(&claims)?, expires_at })
    }
}

impl PublishedKey {
    pub fn to_jwk(&self) -> Value {
        json!({"kty": "RSA", "use": "sig", "alg": "RS256", "kid": self.kid, "n": self.n, "e": self.e})
    }
}
